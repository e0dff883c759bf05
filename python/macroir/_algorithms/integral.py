"""The integral of a target over its modes, by the cheapest means that is good enough."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
from scipy import special

from .annealing import Annealed, anneal, systematic
from .importance import WeightedSample, importance_sample, laplace_mixture
from .modes import Search
from .settings import DEFAULTS, Settings
from .target import Target
from .tasks import SERIAL, Progress, Result, Streams, Task, TaskMap
from .weights import effective_size, jackknife_error

_POINTS_PER_TASK = 32


@dataclass(frozen=True, eq=False)
class Integral:
    """An estimate of the log evidence, with the components of its standard error.

    Attributes
    ----------
    sample
        The draws, which may be of the target's approximation.
    shares
        Each polished mode's fraction of the integral.
    correction, correction_error
        What the logarithm gains from the approximation to the target.
    search_error
        The error from modes that the search may have missed.
    """

    sample: WeightedSample | Annealed
    shares: np.ndarray
    correction: float
    correction_error: float
    search_error: float

    @property
    def log_evidence(self) -> float:
        return self.sample.log_evidence + self.correction

    @property
    def error(self) -> float:
        return math.hypot(self.sample.error, self.correction_error, self.search_error)

    @property
    def approximation_holds(self) -> bool:
        return self.correction_error < 0.1

    @property
    def chains_agree(self) -> bool:
        return self.search_error < 0.3

    @property
    def reliable(self) -> bool:
        return self.sample.reliable and self.approximation_holds and self.chains_agree


def integrate(
    target: Target,
    search: Search,
    *,
    draws: int,
    settings: Settings = DEFAULTS,
    seed: int = 0,
    task_map: TaskMap = SERIAL,
) -> Integral:
    """Integrate around the polished modes, with at most so many `draws` after the adaptation.

    Importance sampling comes first, and annealing follows if that is inefficient. Both work on the target's
    approximation if it is close, and some of their draws are then weighed by the target itself.
    """
    modes = search.polished
    cheap, cheap_map = cheapest(
        target, search, tolerance=settings.approximation_sd, seed=seed, task_map=task_map
    )
    can_anneal = draws >= settings.least_to_anneal and cheap.hints.exact_gradient
    drawn = importance_sample(
        cheap,
        modes,
        draws=draws,
        error=settings.sampling_error,
        stop_if_inefficient=can_anneal,
        settings=settings,
        seed=seed,
        task_map=cheap_map,
    )
    sample: WeightedSample | Annealed = drawn
    if can_anneal and (drawn.efficiency < settings.least_efficiency or not drawn.reliable):
        sample = anneal(
            cheap, drawn, effort=draws / 100_000, settings=settings, seed=seed, task_map=cheap_map
        )
    shares, correction, error = sample.shares(len(modes)), 0.0, 0.0
    if cheap is not target:
        correction, error, by_mode = _correct(target, sample, len(modes), settings, seed, task_map)
        shares = shares * by_mode / (shares @ by_mode)
    return Integral(sample, shares, correction, error, search_error(search, shares))


def search_error(search: Search, shares: np.ndarray) -> float:
    """The jackknife error over the search's chains, which are its independent replicates.

    Without one chain, the integral would lack the modes that no other chain led to.
    """
    if search.chains < 2:
        return 0.0
    # An ascent from another kind of start counts as one more chain.
    replicates = sorted(set(range(search.chains)).union(*(mode.chains for mode in search.polished)))
    lost = [shares @ [mode.chains == {chain} for mode in search.polished] for chain in replicates]
    return jackknife_error(np.log1p(-np.minimum(lost, 0.9)))


def cheapest(
    target: Target, search: Search, *, tolerance: float, seed: int = 0, task_map: TaskMap = SERIAL
) -> tuple[Target, TaskMap]:
    """The approximation with a map that runs tasks on it, or else the target with `task_map` itself.

    The approximation serves if, around the modes that matter, the difference between the two has a standard
    deviation under `tolerance`.
    """
    if target.approximation is target:
        return target, task_map
    rng = Streams.CORRECTION.at(seed, 0).generator()
    mixture = laplace_mixture(target, search.polished)
    points = np.vstack([mixture.centres, mixture.draw(2 * _POINTS_PER_TASK, rng)])
    values, differences = _compare(target, points, task_map)
    near = values > search.best.log_posterior - points.shape[1] - 5
    if near.sum() > 1 and np.isfinite(differences[near]).all() and differences[near].std() < tolerance:
        return target.approximation, _OnApproximationMap(target, task_map)
    return target, task_map


def _correct(
    target: Target,
    sample: WeightedSample | Annealed,
    modes: int,
    settings: Settings,
    seed: int,
    task_map: TaskMap,
) -> tuple[float, float, np.ndarray]:
    """The log mean of target / approximation over the sample, its error, and that mean within each mode."""
    with np.errstate(divide="ignore"):
        log_weights = np.log(sample.weights)
    for attempt, count in enumerate((8 * _POINTS_PER_TASK, 64 * _POINTS_PER_TASK), 1):
        chosen = systematic(log_weights, count, Streams.CORRECTION.at(seed, attempt).generator())
        differences = _compare(target, sample.points[chosen], task_map)[1]
        if not np.isfinite(differences).any():
            return 0.0, 1.0, np.ones(modes)
        ratios = special.softmax(differences) * count
        error = math.sqrt(max(0, 1 / effective_size(ratios) - 1 / count))
        if error < settings.correction_error:
            break
    labels = sample.modes[chosen]
    by_mode = (np.bincount(labels, ratios, modes) + 1) / (np.bincount(labels, minlength=modes) + 1)
    return float(special.logsumexp(differences) - math.log(count)), error, by_mode


def _compare(target: Target, points: np.ndarray, task_map: TaskMap) -> tuple[np.ndarray, np.ndarray]:
    tasks = [Compare(points[i : i + _POINTS_PER_TASK]) for i in range(0, len(points), _POINTS_PER_TASK)]
    batches = task_map.stage("checking the approximation", target, tasks)
    values = np.concatenate([batch.values for batch in batches])
    with np.errstate(invalid="ignore"):
        differences = values - np.concatenate([batch.approximate_values for batch in batches])
    return values, np.where(np.isfinite(differences), differences, -np.inf)


@dataclass(frozen=True, eq=False)
class Compared:
    values: np.ndarray
    approximate_values: np.ndarray


@dataclass(frozen=True, eq=False)
class Compare(Task[Compared]):
    """Evaluates the target and its approximation at some points."""

    points: np.ndarray

    stored_name = "_compare"
    result_type = Compared
    revision = 2

    def run(self, target: Target) -> Compared:
        return Compared(target.values(self.points), target.approximation.values(self.points))


class _OnApproximation(Task[Result]):
    """Runs a task on the approximation of the target that a worker has."""

    revision = 2

    def __init__(self, task: Task[Result]) -> None:
        self.task = task
        vars(self).update(stored_name=f"{task.stored_name} approximately", result_type=task.result_type)

    def stored_key(self) -> tuple:
        return self.task.stored_key()

    def run(self, target: Target) -> Result:
        return self.task.run(target.approximation)


class _OnApproximationMap(TaskMap):
    def __init__(self, target: Target, task_map: TaskMap) -> None:
        self.target, self.task_map = target, task_map

    def __call__(
        self, target: Target, tasks: Sequence[Task[Result]], done: Callable[[], None] = lambda: None
    ) -> list[Result]:
        return self.task_map(self.target, [_OnApproximation(task) for task in tasks], done)

    def expect(self, revision: int) -> None:
        self.task_map.expect(revision)

    def progress(self, label: str, total: int | None) -> AbstractContextManager[Progress]:
        return self.task_map.progress(label, total)
