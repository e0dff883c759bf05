"""Kinetic mechanisms, rates and their uncertainty from ion-channel recordings."""

from ._data.read import read
from ._data.recording import Recording
from ._errors import InputError, MacroirWarning
from ._likelihood.advance import advance
from ._likelihood.belief import Belief
from ._likelihood.filtered import Filtered
from ._likelihood.likelihood import Likelihood
from ._likelihood.simulate import simulate
from ._model.model import Model
from ._model.parameter import Parameter
from ._native import instruction_set

__version__ = "0.1.0"

__all__ = [
    "Belief",
    "Filtered",
    "InputError",
    "Likelihood",
    "MacroirWarning",
    "Model",
    "Parameter",
    "Recording",
    "advance",
    "instruction_set",
    "read",
    "simulate",
]
