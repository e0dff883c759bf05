"""Kinetic mechanisms, rates and their uncertainty from ion-channel recordings."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._data.dwells import Dwells as Dwells
from ._data.protocol import Protocol as Protocol
from ._data.recording import Recording as Recording
from ._errors import InputError as InputError
from ._errors import MacroirWarning as MacroirWarning
from ._likelihood.likelihood import Likelihood as Likelihood
from ._likelihood.macroscopic.belief import Belief as Belief
from ._likelihood.macroscopic.belief import advance as advance
from ._likelihood.macroscopic.filtered import Filtered as Filtered
from ._likelihood.macroscopic.simulate import simulate as simulate
from ._model.model import Model as Model
from ._model.parameter import Parameter as Parameter
from ._native import instruction_set as instruction_set
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import plot as plot
    from . import toolkit as toolkit
    from ._data.idealize.result import Idealized as Idealized
    from ._experiment.loading import read_experiment as read_experiment
    from ._experiment.mapping import save_array as save_array
    from ._io.contents import list_series as list_series
    from ._io.dwell_files import read_dwells as read_dwells
    from ._io.read import read as read
    from ._likelihood.dwells.discrete import smooth_discrete as smooth_discrete
    from ._likelihood.dwells.distributions import dwell_distributions as dwell_distributions
    from ._likelihood.dwells.simulate import simulate_channel as simulate_channel
    from ._likelihood.dwells.smoothed import Smoothed as Smoothed
    from ._likelihood.dwells.smoothed import smooth as smooth
    from ._likelihood.macroscopic.add_noise import add_noise as add_noise
    from ._likelihood.macroscopic.prediction import PredictedCurrent as PredictedCurrent
    from ._report.folder import save_result as save_result
    from ._report.page import report as report
    from ._results.channels import ChannelCount as ChannelCount
    from ._results.curves import Curve as Curve
    from ._results.curves import curves as curves
    from ._results.draws import summary as summary
    from ._results.evidence import Comparison as Comparison
    from ._results.evidence import Evidence as Evidence
    from ._results.fit import Fit as Fit
    from ._results.fluctuations import Fluctuations as Fluctuations
    from ._results.fluctuations import fluctuations as fluctuations
    from ._results.loading import load_result as load_result
    from ._results.population import Population as Population
    from ._results.predict import predict as predict
    from ._results.relaxations import Relaxations as Relaxations
    from ._results.relaxations import open_probability as open_probability
    from ._results.relaxations import relaxations as relaxations
    from ._workflows.channels import count_channels as count_channels
    from ._workflows.discover import discover as discover
    from ._workflows.evidence import compare as compare
    from ._workflows.evidence import evidence as evidence
    from ._workflows.fit import fit as fit
    from ._workflows.idealize import idealize as idealize
    from ._workflows.population import population as population
    from ._workflows.posterior import Posterior as Posterior
    from ._workflows.sample import sample as sample

# These are imported on first use, so that a program which only needs a likelihood loads only numpy.
_LAZY = {
    "add_noise": "_likelihood.macroscopic.add_noise",
    "Smoothed": "_likelihood.dwells.smoothed",
    "smooth": "_likelihood.dwells.smoothed",
    "simulate_channel": "_likelihood.dwells.simulate",
    "smooth_discrete": "_likelihood.dwells.discrete",
    "dwell_distributions": "_likelihood.dwells.distributions",
    "idealize": "_workflows.idealize",
    "Idealized": "_data.idealize.result",
    "count_channels": "_workflows.channels",
    "ChannelCount": "_results.channels",
    "discover": "_workflows.discover",
    "read": "_io.read",
    "read_dwells": "_io.dwell_files",
    "read_experiment": "_experiment.loading",
    "list_series": "_io.contents",
    "load_result": "_results.loading",
    "save_result": "_report.folder",
    "fit": "_workflows.fit",
    "Fit": "_results.fit",
    "save_array": "_experiment.mapping",
    "population": "_workflows.population",
    "Population": "_results.population",
    "fluctuations": "_results.fluctuations",
    "Fluctuations": "_results.fluctuations",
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
    "compare": "_workflows.evidence",
    "Evidence": "_results.evidence",
    "Comparison": "_results.evidence",
    "Posterior": "_workflows.posterior",
}
_IMPORTED = {name for name in globals() if not name.startswith("_")} - {"Any", "TYPE_CHECKING"}
__all__ = sorted([*_IMPORTED, *_LAZY, "plot", "toolkit"])


def __getattr__(name: str) -> Any:
    if name in ("plot", "toolkit"):
        return _import_module(f"{__name__}.{name}")
    if name in _LAZY:
        return getattr(_import_module(f"{__name__}.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
