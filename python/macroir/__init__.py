"""Kinetic mechanisms, rates and their uncertainty from ion-channel recordings."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._data.dwells import Dwells
from ._data.protocol import Protocol
from ._data.recording import Recording
from ._errors import InputError, MacroirWarning
from ._likelihood.likelihood import Likelihood
from ._likelihood.macroscopic.advance import advance
from ._likelihood.macroscopic.belief import Belief
from ._likelihood.macroscopic.filtered import Filtered
from ._likelihood.macroscopic.simulate import simulate
from ._model.model import Model
from ._model.parameter import Parameter
from ._native import instruction_set
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import plot, toolkit
    from ._data.idealize.idealize import Idealized, idealize
    from ._experiment.loading import read_experiment
    from ._io.contents import list_series
    from ._io.dwell_files import read_dwells
    from ._io.read import read
    from ._likelihood.dwells.discrete import smooth_discrete
    from ._likelihood.dwells.distributions import dwell_distributions
    from ._likelihood.dwells.simulate import simulate_channel
    from ._likelihood.dwells.smooth import smooth
    from ._likelihood.dwells.smoothed import Smoothed
    from ._likelihood.macroscopic.add_noise import add_noise
    from ._likelihood.macroscopic.prediction import PredictedCurrent
    from ._report.folder import save_result
    from ._report.page import report
    from ._results.curves import Curve, curves
    from ._results.draws import summary
    from ._results.evidence import Comparison, Evidence
    from ._results.fit import Fit
    from ._results.loading import load_result
    from ._results.predict import predict
    from ._results.relaxations import Relaxations, open_probability, relaxations
    from ._workflows.compare import compare
    from ._workflows.evidence import evidence
    from ._workflows.fit import fit
    from ._workflows.posterior import Posterior
    from ._workflows.sample import sample

__all__ = [
    "Belief",
    "Comparison",
    "Curve",
    "Dwells",
    "Evidence",
    "Filtered",
    "Fit",
    "Idealized",
    "InputError",
    "Likelihood",
    "MacroirWarning",
    "Model",
    "Parameter",
    "Posterior",
    "PredictedCurrent",
    "Protocol",
    "Recording",
    "Relaxations",
    "Smoothed",
    "add_noise",
    "advance",
    "compare",
    "curves",
    "dwell_distributions",
    "evidence",
    "fit",
    "idealize",
    "instruction_set",
    "list_series",
    "load_result",
    "open_probability",
    "plot",
    "predict",
    "read",
    "read_dwells",
    "read_experiment",
    "relaxations",
    "report",
    "sample",
    "save_result",
    "simulate",
    "simulate_channel",
    "smooth",
    "smooth_discrete",
    "summary",
    "toolkit",
]

# These are imported on first use, so that a program which only needs a likelihood loads only numpy.
_LAZY = {
    "add_noise": "_likelihood.macroscopic.add_noise",
    "Smoothed": "_likelihood.dwells.smoothed",
    "smooth": "_likelihood.dwells.smooth",
    "simulate_channel": "_likelihood.dwells.simulate",
    "smooth_discrete": "_likelihood.dwells.discrete",
    "dwell_distributions": "_likelihood.dwells.distributions",
    "idealize": "_data.idealize.idealize",
    "Idealized": "_data.idealize.idealize",
    "read": "_io.read",
    "read_dwells": "_io.dwell_files",
    "read_experiment": "_experiment.loading",
    "list_series": "_io.contents",
    "load_result": "_results.loading",
    "save_result": "_report.folder",
    "fit": "_workflows.fit",
    "Fit": "_results.fit",
    "predict": "_results.predict",
    "PredictedCurrent": "_likelihood.macroscopic.prediction",
    "curves": "_results.curves",
    "Curve": "_results.curves",
    "relaxations": "_results.relaxations",
    "Relaxations": "_results.relaxations",
    "open_probability": "_results.relaxations",
    "report": "_report.page",
    "sample": "_workflows.sample",
    "summary": "_results.draws",
    "evidence": "_workflows.evidence",
    "compare": "_workflows.compare",
    "Evidence": "_results.evidence",
    "Comparison": "_results.evidence",
    "Posterior": "_workflows.posterior",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "toolkit"):
        return _import_module(f"{__name__}.{name}")
    if name in _LAZY:
        return getattr(_import_module(f"{__name__}.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
