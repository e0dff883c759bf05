"""Kinetic mechanisms, rates and their uncertainty from ion-channel recordings."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._data.dwells import Dwells
from ._data.protocol import Protocol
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

if TYPE_CHECKING:
    from . import plot, toolkit
    from ._data.dwell_files import read_dwells
    from ._data.read import read
    from ._dwells.discrete import smooth_discrete
    from ._dwells.simulate import simulate_channel
    from ._dwells.smooth import smooth
    from ._dwells.smoothed import Smoothed
    from ._inference.compare import compare
    from ._inference.comparison import Comparison, Evidence
    from ._inference.draws import summary
    from ._inference.evidence import evidence
    from ._inference.fit import fit
    from ._inference.posterior import Posterior
    from ._inference.result import Fit
    from ._inference.sample import sample
    from ._report.page import report

__version__ = "0.1.0"

__all__ = [
    "Belief",
    "Comparison",
    "Dwells",
    "Evidence",
    "Filtered",
    "Fit",
    "InputError",
    "Likelihood",
    "MacroirWarning",
    "Model",
    "Parameter",
    "Posterior",
    "Protocol",
    "Recording",
    "Smoothed",
    "advance",
    "compare",
    "evidence",
    "fit",
    "instruction_set",
    "plot",
    "read",
    "read_dwells",
    "report",
    "sample",
    "simulate",
    "simulate_channel",
    "smooth",
    "smooth_discrete",
    "summary",
    "toolkit",
]

# Loaded on first use, so that a likelihood alone waits for neither these nor scipy and matplotlib.
_LAZY = {
    "Smoothed": "_dwells.smoothed",
    "smooth": "_dwells.smooth",
    "simulate_channel": "_dwells.simulate",
    "smooth_discrete": "_dwells.discrete",
    "read": "_data.read",
    "read_dwells": "_data.dwell_files",
    "fit": "_inference.fit",
    "Fit": "_inference.result",
    "report": "_report.page",
    "sample": "_inference.sample",
    "summary": "_inference.draws",
    "evidence": "_inference.evidence",
    "compare": "_inference.compare",
    "Evidence": "_inference.comparison",
    "Comparison": "_inference.comparison",
    "Posterior": "_inference.posterior",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "toolkit"):
        return _import_module(f"{__name__}.{name}")
    if name in _LAZY:
        return getattr(_import_module(f"{__name__}.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
