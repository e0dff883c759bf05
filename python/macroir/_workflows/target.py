"""A likelihood and its model's priors, as the `Target` that the algorithms take."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._algorithms.target import Hints, Target
from .._data.recording import Recording
from .._diagnostics.own_mean import current_variance
from .._errors import Failure
from .._execution.runner import check_stop, stop_signal
from .._likelihood.likelihood import Likelihood
from .._likelihood.macroscopic.term import CurrentTerm
from .._likelihood.options import Options
from .._model.model import Model
from .space import Space

_ROUND_OFF = 1e-13  # A squared error is lost in round-off below this fraction of the data's variance.
_LEAST_FOR_EIGENBASIS = 13  # With fewer states, the method clamp gains nothing from it.


class _Counter(threading.local):
    """The number of parameter sets that this thread has evaluated, for any target."""

    evaluations = 0


counter = _Counter()


class LikelihoodTarget(Target):
    """The coordinates are those of `space`. With `priors` false, the target is the likelihood alone.

    Each evaluation runs on one thread, because the algorithms run their tasks in parallel.
    """

    def __init__(self, like: Likelihood, priors: bool = True) -> None:
        self.like, self.uses_priors = like, priors
        self.name = like.model._source or like.model.name
        parameters = {name: like._slots.parameters[name] for name in like.names}
        self.prior = self.space = space = Space(parameters, self.name, priors)
        self.low, self.high = (space.point(bound) for bound in space.bounds.T)
        self.hints = Hints(
            scales=space.step_scales(),
            logarithmic=space.log_scale,
            # The parameters of the rates are what give a likelihood its several modes.
            multimodal=_affects(like, like.model._scheme.transitions[:, 2]),
            # Nothing in the model file says how large such a parameter is.
            unscaled=~space.log_scale & ~space.has_prior & (space.values == 0),
            observations=like._observed,
            cost=like._work,
            exact_gradient=like.method != "logit",
        )

    @property
    def model_point(self) -> np.ndarray:
        """The point of the values in the model."""
        return self.clip(self.space.point(self.space.values))

    def logliks(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([self.like.batch(values, threads=1) for values in self._parts(points)])

    def logliks_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = [self.like.batch_value_and_grad(values, threads=1) for values in self._parts(points)]
        logliks, gradients = map(np.concatenate, zip(*parts, strict=True))
        return logliks, self._chain_rule(gradients.reshape(points.shape), self.space.natural(points))

    def loglik_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        check_stop()
        counter.evaluations += 1
        values = self.space.natural(point)
        loglik, gradient = self.like._value_and_gradient(self.like._slots.vector(values))
        return loglik, self._chain_rule(gradient, values)

    @property
    def approximation(self) -> "LikelihoodTarget":
        """The likelihood by clamp in place of logit, and for a large scheme in the eigenbasis."""
        return self._cheaper or self

    @cached_property
    def _cheaper(self) -> "LikelihoodTarget | None":
        like, options = self.like, self.like._options
        if like.method == "logit":
            options = Options(**options.ends)
        large = len(like.model.states) >= _LEAST_FOR_EIGENBASIS and like._recordings
        if large and options.method in ("clamp", "covariance"):
            options = replace(options, rough=True)
        if options == like._options:
            return None
        return LikelihoodTarget(Likelihood._of(like.model, like.data, options), self.uses_priors)

    def stiffness(self, point: np.ndarray) -> float:
        """The fastest rate at the extremes of each stimulus, or infinity if some rate is invalid."""
        like, fastest = self.like, 0.0
        vector = like._slots.vector(self.space.natural(point))
        for term, slots in like._terms:
            extremes = term.levels[[0, *term.levels.argmin(axis=0), *term.levels.argmax(axis=0)]]
            try:
                fastest = max(fastest, like.model._rate_matrices(vector[slots], extremes).max())
            except Failure:
                return math.inf
        return fastest

    def why_not_finite(self, point: np.ndarray) -> str | None:
        return self.like.why(self.space.natural(point))

    def cancellation_check(self) -> Callable[[], None]:
        return partial(check_stop, stop_signal())

    @cached_property
    def squared_error(self) -> "SquaredError":
        """The target of a least-squares fit of the same scheme to the same currents."""
        return SquaredError(self.like)

    def _parts(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """The parameters' values, in batches of about a second, between which a task can be cancelled."""
        count = max(1, min(len(points) // 8, int(len(points) * self.hints.cost / 1e9)))
        for part in np.array_split(points, count):
            check_stop()
            counter.evaluations += len(part)
            yield self.space.natural(part)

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

    def __init__(self, like: Likelihood) -> None:
        self._variance, self._count = current_variance(like), sum(own.observed for own in like._recordings)
        description = like.model.to_dict()
        kept = {key: value for key, value in like.model.recording.items() if key in ("channels", "baseline")}
        model = Model._restore(description | {"recording": kept | {"constant_noise": self._variance}})
        data = tuple(_unweighted(own) if isinstance(own, Recording) else own for own in like.data)
        whole = Likelihood._of(model, data, Options(method="mean", **like._options.ends))
        terms = tuple(pair for pair in whole._terms if isinstance(pair[0], CurrentTerm))
        super().__init__(whole._with(_terms=terms, _observed=self._count), priors=False)
        scheme = model._scheme
        registers = [scheme.transitions[:, 2], scheme.currents, scheme.occupancy]
        self.affects_mean = _affects(whole, np.concatenate([*registers, [scheme.channels, scheme.baseline]]))
        # A narrow prior would give steps that are too short, so the search measures those scales as well.
        with_prior = self.affects_mean & ~self.space.log_scale & self.space.has_prior
        self.hints = replace(self.hints, unscaled=self.hints.unscaled | with_prior)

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
    return data._with(_acquisitions=[replace(own, averaged=1) for own in data._acquisitions])


def _affects(like: Likelihood, registers: np.ndarray) -> np.ndarray:
    """Which free parameters these registers of the rate program depend on."""
    used = like.model._scheme.parameters_behind(registers.astype(int))
    return np.isin(like._slots.free, like._slots.by_sweep[:, used])
