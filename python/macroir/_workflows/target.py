"""A likelihood and its model's priors, as the `Target` that the algorithms take."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _units
from .._algorithms.target import Hints, Target
from .._data.recording import Recording
from .._diagnostics.data import current_variance
from .._errors import Failure
from .._execution.runner import check_stop, stop_signal
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.kinetics import source_of
from .._likelihood.options import Options
from .._likelihood.term import Trait
from .._model.model import Model
from .space import Space

_ROUND_OFF = 1e-13  # A squared error is lost in round-off below this fraction of the data's variance.
_LEAST_FOR_THREADS, _LEAST_FOR_EXECUTOR = 2e6, 2e8  # Less work takes no longer than handing it out.
_LEAST_FOR_EIGENBASIS = 13  # With fewer states, the method clamp gains nothing from it.


class _Counter(threading.local):
    """The number of parameter sets that this thread has evaluated, for any target."""

    evaluations = 0


class _Division(threading.local):
    """The threads or the executor among which this thread may divide each evaluation."""

    threads = 1
    executor: Any = None


counter, division = _Counter(), _Division()


class LikelihoodTarget(Target):
    """The coordinates are those of `space`. With `priors` false, the target is the likelihood alone.

    An evaluation runs on one thread, unless there are too few tasks and `division` offers more.
    """

    def __init__(self, like: CompiledLikelihood, priors: bool = True) -> None:
        self.like, self.uses_priors = like, priors
        self.name = source_of(like.model)
        parameters = {name: like.slots.parameters[name] for name in like.names}
        self.prior = self.space = space = Space(parameters, self.name, priors)
        self.low, self.high = (space.point(bound) for bound in space.bounds.T)
        self.hints = Hints(
            scales=space.step_scales(),
            logarithmic=space.log_scale,
            # The parameters of the rates are what give a likelihood its several modes.
            multimodal=_affects(like, like.model._scheme.transitions[:, 2]),
            # Nothing in the model file says how large such a parameter is.
            unscaled=~space.log_scale & ~space.has_prior & (space.values == 0),
            observations=like.observed,
            cost=sum(term.work for term in like.observed_terms),
            exact_gradient=not like.has(Trait.GRADIENT_BY_DIFFERENCES),
            # Space puts a bound that is missing far away.
            bounded=np.maximum(-self.low, self.high) < np.where(space.log_scale, 100, np.inf),
        )

    @cached_property
    def families(self) -> np.ndarray:
        slots = self.like.slots
        return np.unique(slots.columns[slots.free], return_inverse=True)[1]

    def coordinates_at(self, rows: np.ndarray) -> np.ndarray:
        """For each of these observations and each family, the member that it uses, or −1 if that is held."""
        slots, terms = self.like.slots, self.like.terms
        ends = np.cumsum([sum(sum(data._sizes()) for data in term.data) for term in terms])
        by_term = slots.coordinates[[term.slots for term in terms]][:, np.unique(slots.columns[slots.free])]
        return by_term[np.searchsorted(ends, rows, "right")]

    @property
    def suits_executor(self) -> bool:
        """Whether one evaluation is worth dividing among an executor's workers."""
        return self.hints.cost > _LEAST_FOR_EXECUTOR and self.like.is_same_on_workers

    def division(self) -> dict[str, Any]:
        """The arguments that divide an evaluation on this thread."""
        if division.executor is not None and self.suits_executor:
            return {"executor": division.executor}
        return {"threads": division.threads if self.hints.cost > _LEAST_FOR_THREADS else 1}

    @property
    def model_point(self) -> np.ndarray:
        """The point of the values in the model."""
        return self.clip(self.space.point(self.space.values))

    def logliks(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([self.like.batch(rows, **self.division()) for rows in self._batches(points)])

    def logliks_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = [self.like.batch_gradient(rows, **self.division()) for rows in self._batches(points)]
        logliks, gradients = map(np.concatenate, zip(*found, strict=True))
        return logliks, self._chain_rule(gradients.reshape(points.shape), self.space.natural(points))

    def loglik_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        check_stop()
        counter.evaluations += 1
        values = self.space.natural(point)
        loglik, gradient = self.like.value_and_gradient(self.like.slots.vector(values), **self.division())
        return loglik, self._chain_rule(gradient, values)

    @property
    def approximation(self) -> "LikelihoodTarget":
        """By clamp for logit, in the eigenbasis for a large scheme, on a coarse grid, and without marks."""
        return self._cheaper or self

    @cached_property
    def _cheaper(self) -> "LikelihoodTarget | None":
        like, options = self.like, self.like.options
        if is_costly := like.has(Trait.GRADIENT_BY_DIFFERENCES):
            options = Options(**options.ends)
        is_large = len(like.model.states) >= _LEAST_FOR_EIGENBASIS
        if like.has(Trait.GRID | Trait.WHOLE_CHANNELS) or (
            is_large and (is_costly or like.has(Trait.EIGENBASIS))
        ):
            options = replace(options, rough=True)
        if options == like.options:
            return None
        return LikelihoodTarget(CompiledLikelihood(like.model, like.data, options), self.uses_priors)

    def stiffness(self, point: np.ndarray) -> float:
        """The fastest rate at the extremes of each stimulus, or infinity if some rate is invalid."""
        return float(self._fastest_rates(point).max())

    def implausibility(self, point: np.ndarray) -> float:
        """By how many factors of e the rates, each at its fastest, are too slow or too fast to be seen."""
        rates, (slowest, fastest) = self._fastest_rates(point), self._visible_rates
        rates = rates[rates > 0]
        return float(np.abs(np.log(rates / np.clip(rates, slowest, fastest))).sum())

    def _fastest_rates(self, point: np.ndarray) -> np.ndarray:
        vector = self.like.slots.vector(self.space.natural(point))
        try:
            matrices = [self.like.model._rate_matrices(vector[slots], at) for slots, at in self._extremes]
        except Failure:
            return np.array([math.inf])
        return np.concatenate(matrices).max(axis=0)

    @cached_property
    def _extremes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The distinct sets of levels at which a term's stimuli are least or greatest, with its slots."""
        found = {}
        for term in self.like.observed_terms:
            levels = term.levels[[0, *term.levels.argmin(axis=0), *term.levels.argmax(axis=0)]]
            found[levels.tobytes()] = term.slots, levels
        return list(found.values())

    @cached_property
    def _visible_rates(self) -> tuple[float, float]:
        """From about one transition in all the data, to a hundred in the average observation."""
        total = 0.0
        for data in self.like.data:
            lengths = (
                [s.schedule.length for s in data._sweeps] if isinstance(data, Recording) else data.duration
            )
            total += np.sum(lengths) * _units.factor(data.units.get("time"), self.like.model.units["time"])
        return 1 / total, 100 * self.like.observed / total

    def why_not_finite(self, point: np.ndarray) -> str | None:
        return self.like.why(self.like.slots.vector(self.space.natural(point)))

    def cancellation_check(self) -> Callable[[], None]:
        return partial(check_stop, stop_signal())

    @cached_property
    def squared_error(self) -> "SquaredError":
        """The target of a least-squares fit of the same scheme to the same currents."""
        return SquaredError(self.like)

    def _batches(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """The likelihood's vectors, in batches of about a second, between which a task can be cancelled."""
        # In finite differences, a row for a local value costs only its share of the data.
        work = len(points) * self.hints.cost * self.roles / len(self.low)
        count = max(1, min(len(points) // 8, int(work / 1e9)))
        for batch in np.array_split(points, count):
            check_stop()
            counter.evaluations += len(batch)
            yield self.like.slots.rows(self.space.natural(batch))

    def _chain_rule(self, gradients: np.ndarray, values: np.ndarray) -> np.ndarray:
        """From derivatives by the parameters to derivatives by the coordinates."""
        with np.errstate(all="ignore"):
            return np.where(self.space.log_scale, gradients * values, gradients)


class SquaredError(LikelihoodTarget):
    """The target −n/2 ln(mean squared error) of the scheme's own mean, over the n observed currents.

    Its maximum is the unweighted least-squares fit, without priors. It is the log-likelihood for errors of
    one unknown variance, so the optimiser's tolerances mean what they usually do. The core computes the
    error as the method mean's log-likelihood, for a copy of the model whose only noise is a constant one.
    """

    def __init__(self, like: CompiledLikelihood, rough: bool = False) -> None:
        self._source = like
        self._variance, self._count = current_variance(like), like.only(Trait.MEAN_CURRENT).observed
        description = like.model.to_dict()
        kept = {key: value for key, value in like.model.recording.items() if key in ("channels", "baseline")}
        model = Model._restore(description | {"recording": kept | {"constant_noise": self._variance}})
        data = tuple(_unweighted(item) if isinstance(item, Recording) else item for item in like.data)
        whole = CompiledLikelihood(
            model,
            data,
            Options(method="mean", rough=rough, halvings=like.options.halvings, **like.options.ends),
        )
        super().__init__(whole.only(Trait.MEAN_CURRENT), priors=False)
        scheme = model._scheme
        registers = [
            scheme.transitions[:, 2],
            scheme.currents,
            scheme.occupancy,
            scheme.cell[scheme.cell >= 0],
        ]
        self.affects_mean = _affects(whole, np.concatenate([*registers, [scheme.channels, scheme.baseline]]))
        # A narrow prior would give steps that are too short, so the search measures those scales as well.
        with_prior = self.affects_mean & ~self.space.log_scale & self.space.has_prior
        self.hints = replace(self.hints, unscaled=self.hints.unscaled | with_prior)

    @cached_property
    def _cheaper(self) -> "SquaredError | None":
        is_finer = self.like.has(Trait.GRID) and not self.like.options.rough
        return SquaredError(self._source, rough=True) if is_finer else None

    def logliks(self, points: np.ndarray) -> np.ndarray:
        return self._profiled(super().logliks(points))[0]

    def logliks_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logliks, gradients = super().logliks_and_gradients(points)
        values, slopes = self._profiled(logliks)
        return values, slopes[:, None] * gradients

    def loglik_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        loglik, gradient = super().loglik_and_gradient(point)
        value, slope = self._profiled(np.float64(loglik))
        return float(value), slope * gradient

    def rms(self, point: np.ndarray) -> float:
        """The root mean square error at a point, in the model's unit."""
        relative_error = math.exp(-2 * self.logliks(point[None])[0] / self._count) - _ROUND_OFF
        return math.sqrt(max(relative_error, 0) * self._variance)

    def _profiled(self, loglik: Any) -> tuple[np.ndarray, np.ndarray]:
        """The target, and its derivative by the log-likelihood at the fixed variance."""
        relative_error = -2 * (loglik / self._count) - math.log(2 * math.pi * self._variance)
        relative_error = np.maximum(relative_error, 0) + _ROUND_OFF
        return -self._count / 2 * np.log(relative_error), 1 / relative_error


def _unweighted(data: Recording) -> Recording:
    """The recording as if no sweep were an average, which would count for more than the others."""
    return data._with(_acquisitions=[replace(a, averaged=1) for a in data._acquisitions])


def _affects(like: CompiledLikelihood, registers: np.ndarray) -> np.ndarray:
    """Which free parameters these registers of the rate program depend on."""
    used = like.model._scheme.parameters_behind(registers.astype(int))
    return np.isin(like.slots.free, like.slots.by_sweep[:, used])
