"""The result of a fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._algorithms.modes import Mode
from .._data.named import Identity
from .._errors import InputError, Notice, within
from .._files import PathLike, reading_document, write_document
from .._frozen import Frozen
from .._likelihood.compiled import CompiledLikelihood, Data
from .._likelihood.likelihood import Likelihood, as_list, compiled, public
from .._likelihood.options import METHODS, make_options
from .._likelihood.slots import Slots
from .._likelihood.term import Trait
from .._model.model import Model
from .._model.parameter import split_copy
from .._printing import counted, data_frame, text_table
from . import arrowhead, fitted_data, tables
from .fitted_data import FittedRecording
from .propagation import quantile
from .stored import NOT_STORED, mode_from_entry, mode_to_entry, restore, save_docs, to_entry

_MODE_KEYS = ("loglik", "log_posterior", "found", "values")
_MATRICES = ("covariance", "sandwich_covariance", "jackknife_covariance")
MIXED = ("mixed", "mixed_low", "mixed_high")
_JACKKNIFE = "from the jackknife over the cells; those within assume that the cells are all alike"
_MEAN = ", for which the number of channels and their current count only as a product"


@dataclass(frozen=True)
class Estimate:
    """A fitted parameter, or a quantity that is derived from the parameters.

    Attributes
    ----------
    value
        The value at the best mode.
    low, high
        The confidence interval from the curvature at that mode. For the method ``mean`` it is the sandwich's.
        For a joint fit of several cells it is the jackknife's, which allows for their differing.
    sandwich_low, sandwich_high
        The interval from the sandwich estimator, which does not assume that the model is right. These are NaN
        if the data are too few.
    determined
        False if the data alone leave the parameter vague, however much its prior narrows the interval.
    within_low, within_high
        Where the jackknife gives `low` and `high`, the interval if the cells were all alike. Otherwise None.
    mixed, mixed_low, mixed_high
        If three or more cells of a joint fit disagree, a shared parameter's mean over them and its interval,
        from a mixed-effects fit. Otherwise None, as they are for the method ``mean``.
    """

    value: float
    low: float
    high: float
    sandwich_low: float
    sandwich_high: float
    determined: bool
    within_low: float | None = None
    within_high: float | None = None
    mixed: float | None = None
    mixed_low: float | None = None
    mixed_high: float | None = None

    def _cells(self) -> tuple[str, list[str]]:
        """The value and the ends of its interval, as text."""
        if not self.determined or tables.is_boundless(self.low, self.high):
            return tables.rounded(self.value, abs(self.value) / 10), [tables.NOT_DETERMINED, ""]
        error = tables.error_of(self.value, self.low, self.high)
        return tables.rounded(self.value, error), tables.interval_cells(self.value, self.low, self.high)

    def _mixed_cells(self) -> list[str]:
        if self.mixed is None or self.mixed_low is None or self.mixed_high is None:
            return ["", "", ""]
        value, ends = replace(self, value=self.mixed, low=self.mixed_low, high=self.mixed_high)._cells()
        return [value, *ends]


@dataclass(frozen=True, eq=False)
class Profile(Frozen):
    """The profile likelihood of one parameter.

    Attributes
    ----------
    values
        Values of the parameter, in increasing order.
    drops
        How far the log posterior, maximised over the other parameters, lies below the best at each value.
    low, high
        The confidence interval. An end is NaN if the profile does not fall far enough on that side.
    """

    values: Sequence[float]
    drops: Sequence[float]
    low: float
    high: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Frozen):
    """The result of `fit`. Printing it gives a table.

    Attributes
    ----------
    model
        The model with the fitted values. A local parameter has the value of its first copy; see `models`.
    parameters
        For each free parameter, its `value`, the interval `low` to `high`, the interval `sandwich_low` to
        `sandwich_high`, and whether the data have `determined` it.
    loglik
        The log-likelihood at the best mode.
    log_posterior
        `loglik` plus the log density of the priors that were used.
    converged
        Whether the best mode was reached to within 0.05 log units.
    covariance, sandwich_covariance
        The covariance of the estimates, from the curvature and from the sandwich estimator. The rows are in
        the order of `parameters`, and refer to the logarithm of each log-scale parameter.
    jackknife_covariance, jackknife_degrees
        If the jackknife over cells gives the intervals, its covariance and its degrees of freedom.
    modes
        The distinct modes, best first. Each has its `loglik`, `log_posterior` and `values`, and the number of
        ascents that `found` it.
    undetermined
        The parameters and combinations that the data do not determine, in words.
    profiles
        For each parameter that was profiled, the `drops` of the log posterior at several `values`, and the
        interval `low` to `high`.
    warnings
        The diagnostics, in words. Each has a `code`.
    level
        The confidence level of all the intervals.
    method, options, priors, seed
        The settings of the likelihood and of the fit.
    observed
        The number of observations.
    ascents
        The number of local optimisations in the search. It is zero if the modes came from an earlier result.
    evaluations
        The number of evaluations of the gradient.
    likelihood
        The likelihood that was fitted. After `load` it is None, unless `load` was given the data.
    derived
        For each ``[derived]`` quantity of the model that uses no stimulus, the same as in `parameters`.
    mean_rms
        The unweighted root mean square error of the fitted scheme's own mean current (see `predict`) over
        the observed intervals, in the model's unit. It is None without currents, and in older results.
    least_squares_rms
        The least such error that the free parameters were found to reach, within their bounds and without
        their priors. It is never above `mean_rms`.
    recordings
        The `name`, `cell`, `labels`, `lowpass` and `sample_rate` of each recording or dwell list, in the
        order of the copies of a local parameter. An older result has them only once it is given its data.
    """

    model: Model
    parameters: Mapping[str, Estimate]
    loglik: float
    log_posterior: float
    converged: bool
    covariance: np.ndarray
    sandwich_covariance: np.ndarray
    modes: tuple[Mode, ...]
    undetermined: tuple[str, ...]
    profiles: Mapping[str, Profile]
    warnings: tuple[Notice, ...]
    level: float
    method: str
    options: Mapping[str, Any]
    priors: bool
    seed: int
    observed: int
    ascents: int
    evaluations: int
    _data_fingerprint: str
    likelihood: Likelihood | None = field(default=None, metadata=NOT_STORED)
    derived: Mapping[str, Estimate] = field(default_factory=dict)
    mean_rms: float | None = None
    least_squares_rms: float | None = None
    _least_squares_values: Mapping[str, float] | None = None
    _sweeps: Sequence[int] = ()  # the number in each recording
    recordings: tuple[FittedRecording, ...] = ()
    _owners: Mapping[str, str] = field(default_factory=dict)  # of each copy of a parameter or quantity
    jackknife_covariance: np.ndarray | None = None
    jackknife_degrees: int | None = None
    _clamp: str | None = None  # what an ideal clamp ignores, if the resistance is known

    @property
    def values(self) -> dict[str, float]:
        """The fitted values, in the form that a likelihood takes."""
        return {name: estimate.value for name, estimate in self.parameters.items()}

    @property
    def models(self) -> list[Model]:
        """The fitted model of each recording, or of each sweep if a free parameter is local to a sweep.

        The list has just one if no free parameter is local.
        """
        slots = self._slots()
        return [
            self.model.with_values(slots.values_of(row)) for row in slots.vector(self.values)[slots.by_model]
        ]

    @property
    def correlation(self) -> np.ndarray:
        """The correlation matrix of the estimates, from `covariance`."""
        sd = np.sqrt(self.covariance.diagonal())
        return self.covariance / np.outer(sd, sd)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self.parameters) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return math.log(self.observed) * len(self.parameters) - 2 * self.loglik

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the likelihood, with the model as its file's text."""
        return to_entry(self) | {
            "model": str(self.model),
            "parameters": {name: to_entry(estimate) for name, estimate in self.parameters.items()},
            "derived": {name: to_entry(estimate) for name, estimate in self.derived.items()},
            "modes": [mode_to_entry(mode, _MODE_KEYS) for mode in self.modes],
            "profiles": {name: to_entry(profile) for name, profile in self.profiles.items()},
            "recordings": [recording.to_dict() for recording in self.recordings],
            "correlation": self.correlation,
            "aic": self.aic,
            "bic": self.bic,
        }

    @save_docs
    def save(self, path: PathLike) -> None:
        """Write the result as JSON. With many local parameters, the covariances are stored compactly."""
        write_document(path, "fit", self._to_stored(), self._inputs())

    def _to_stored(self) -> dict[str, Any]:
        body = self.to_dict()
        if blocks := arrowhead.local_blocks(self._slots()):
            body |= {key: arrowhead.packed(body[key], blocks) for key in _MATRICES if body[key] is not None}
            body |= {"format": 2, "correlation": None}
        return body

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each parameter and derived quantity, indexed by its name."""
        estimates = {**self.parameters, **self.derived}
        rows = [
            {
                "parameter": name,
                **vars(e),
                "unit": tables.unit_of(self.model, name),
                "of": self._owners.get(name),
            }
            for name, e in estimates.items()
        ]
        return data_frame(rows).set_index("parameter").dropna(axis=1, how="all")

    @save_docs
    def save_table(self, path: PathLike) -> None:
        """Write the estimates and the derived quantities as a CSV table, rounded to suit their errors."""
        tables.write_csv(path, self._rows(), self._inputs())

    @classmethod
    def load(cls, path: PathLike, data: Data | Sequence[Data] | None = None) -> "Fit":
        """Read a result that `save` wrote.

        Parameters
        ----------
        path
            The JSON file, which may come from an earlier release.
        data
            The data that were fitted, prepared in the same way but in any order. They get the fit's low-pass
            filter if they state none. With them the result can be plotted and reported. By default it is
            loaded without data.
        """
        with reading_document(path, "fit", newest=2) as body:
            result = cls._from_dict(body)
        with within(path):
            return result if data is None else result._attached(data)

    @classmethod
    def _from_dict(cls, body: dict[str, Any]) -> "Fit":
        def matrix(entry: Any) -> np.ndarray:
            return arrowhead.unpacked(entry, len(body["parameters"]))

        def estimates(entries: dict[str, Any]) -> dict[str, Estimate]:
            return {name: restore(Estimate, entry) for name, entry in entries.items()}

        def optional_number(value: Any) -> float | None:
            return None if value is None else check.number(value, "a root mean square error")

        for key in ("loglik", "log_posterior", "level"):
            check.number(body[key], key)
        check.choice(body["method"], "method", METHODS)
        return restore(
            cls,
            body,
            model=Model._restore,
            parameters=estimates,
            derived=estimates,
            mean_rms=optional_number,
            least_squares_rms=optional_number,
            _least_squares_values=lambda values: None if values is None else dict(values),
            modes=lambda entries: [mode_from_entry(entry, required=_MODE_KEYS) for entry in entries],
            profiles=lambda entries: {name: restore(Profile, entry) for name, entry in entries.items()},
            recordings=fitted_data.from_entries,
            _owners=dict,
            covariance=matrix,
            sandwich_covariance=matrix,
            jackknife_covariance=lambda entry: None if entry is None else matrix(entry),
        )

    def _attached(self, data: Likelihood | Data | Sequence[Data]) -> "Fit":
        """A copy that holds the likelihood of these data, which must be those that were fitted."""
        model, given = (
            (data.model, data.data) if isinstance(data, Likelihood) else (self.model, as_list(data))
        )
        found = fitted_data.as_fitted(self._data_fingerprint, self.recordings, given)
        options = make_options(self.method, dict(self.options), len(model.states))
        # The fit may have shortened the sub-steps.
        same_options = (
            not isinstance(data, Likelihood)
            or replace(compiled(data).options, halvings=options.halvings) == options
        )
        if not same_options or without_free_values(self.model) != without_free_values(model):
            raise InputError("this result was made with another model or method")
        like = CompiledLikelihood(model, found, options)
        return self._with(
            likelihood=public(like),
            _owners=self._owners or like.slots.owners,
            recordings=self.recordings or fitted_data.describe(found),
            _sweeps=list(map(len, found)),
        )

    def _inputs(self) -> list[str | None]:
        return compiled(self.likelihood).files if self.likelihood else []

    def _slots(self) -> Slots:
        # The first release did not store the numbers of sweeps, but had no parameter for each sweep either.
        copies = max(split_copy(name)[1] or 0 for name in self.parameters) + 1
        sweeps = self._sweeps or [1] * copies
        unnamed = [Identity(f"recording {index}") for index in range(len(sweeps))]
        return Slots(self.model, sweeps, fitted_data.identities_of(self.recordings) or unnamed)

    def _with_owners(self, rows: list[list[str]]) -> list[list[str]]:
        """A table of parameters with a column that says whose each local one is, if the data have names."""
        if not self._owners or not any(recording.name or recording.labels for recording in self.recordings):
            return rows
        return [[*rows[0], "of"], *([*row, self._owners.get(row[0], "")] for row in rows[1:])]

    @property
    def _is_least_squares(self) -> bool:
        return Trait.LEAST_SQUARES in METHODS[self.method]

    def _spread(self, level: float) -> tuple[np.ndarray, float]:
        """The covariance behind `low` and `high`, and the quantile that goes with it at this level."""
        if self.jackknife_covariance is not None:
            return self.jackknife_covariance, quantile(level, self.jackknife_degrees)
        return self.sandwich_covariance if self._is_least_squares else self.covariance, quantile(level)

    def __repr__(self) -> str:
        above, below = ([f"Warning: {text}" for text in group] for group in split_warnings(self.warnings))
        return "\n\n".join([*above, self._summary(), *below])

    def _rows(self) -> list[list[str]]:
        """The table of the parameters and then the derived quantities, with its header."""
        level = f"{100 * self.level:g}%"
        rows = [["parameter", "value", "unit", f"{level} low", f"{level} high"]]
        second = "sandwich" if self.jackknife_covariance is None else "within"
        rows[0] += [f"{second} low", f"{second} high", "profile low", "profile high"]
        rows[0] += ["mixed effects", "mixed low", "mixed high"]
        for name, estimate in {**self.parameters, **self.derived}.items():
            value, interval = estimate._cells()
            limits = np.array([getattr(estimate, f"{second}_{end}") for end in ("low", "high")], dtype=float)
            robust = tables.interval_cells(estimate.value, *limits)
            if (self._is_least_squares and second == "sandwich") or interval[0] == tables.NOT_DETERMINED:
                robust = ["", ""]
            profile = self.profiles.get(name)
            ends = tables.interval_cells(estimate.value, profile.low, profile.high) if profile else ["", ""]
            mixed = estimate._mixed_cells()
            rows.append([name, value, tables.unit_of(self.model, name), *interval, *robust, *ends, *mixed])
        return self._with_owners(tables.without_empty_columns(rows, optional=[2, *range(5, 12)]))

    def _facts(self) -> list[tuple[str, str]]:
        units = self.model.units
        if self.ascents:
            search = f"; {self.modes[0].found} of {counted(self.ascents, 'ascent')} reached the best"
        else:
            search = ", from an earlier result"
        return [
            ("model", f"{self.model.name}, by the method {self.method}" + _MEAN * self._is_least_squares),
            ("observations", f"{self.observed:,}"),
            ("units", f"{units['time']} and {units['current']}, also for data that state none"),
            ("log-likelihood", f"{self.loglik:.4f}" + ("" if self.converged else " (not converged)")),
            *self._error_of_the_mean(),
            *([("ideal clamp", self._clamp)] if self._clamp else []),
            ("AIC, BIC", f"{self.aic:.2f}, {self.bic:.2f}"),
            *[("intervals", _JACKKNIFE)] * (self.jackknife_covariance is not None),
            ("search", counted(len(self.modes), "mode") + search),
        ]

    def _error_of_the_mean(self) -> list[tuple[str, str]]:
        if self.mean_rms is None or self.least_squares_rms is None:
            return []
        error = f"{self.mean_rms:.4g} {self.model.units['current']} rms from the data"
        return [("its own mean", f"{error}; least squares reaches {self.least_squares_rms:.4g}")]

    def _summary(self) -> str:
        return f"{text_table(self._facts())}\n\n{text_table(self._rows())}"


def split_warnings(warnings: Sequence[Notice]) -> tuple[list[Notice], list[Notice]]:
    """The warnings that should be read before any number, and the others."""
    first = [warning for warning in warnings if warning.code == "misses-the-data"]
    return first, [warning for warning in warnings if warning not in first]


def without_free_values(model: Model) -> dict[str, Any]:
    """A description of a model that neither fitting nor renaming it changes."""
    parameters = {name: p if p.fixed else replace(p, value=0) for name, p in model.parameters.items()}
    return model.to_dict() | {"name": None, "parameters": list(parameters.items())}
