"""The least-squares fit of a scheme's mean current, against which every other fit is checked.

The filter predicts each interval from those before it. A scheme can therefore have a high likelihood while
its own mean is nowhere near the data, by passing the difference off as channel noise. The error of that mean
is compared with the least that the scheme can reach, and the least-squares fit is also tried as a start.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._algorithms.bfgs import maximize
from .._algorithms.modes import Mode, Search, merge
from .._algorithms.search import Ends, Hop, step_scales
from .._algorithms.target import Target
from .._algorithms.tasks import Task
from .._diagnostics.data import MeanError
from .._likelihood.term import Trait
from .job import Job
from .target import LikelihoodTarget, SquaredError

_TASKS_PER_ROUND = 4
_SHARE_OF_SEARCH = 1 / 4  # the most random starts, for each ascent of the main search
_BUDGET = 4e9  # for those starts, in the units of `Hints.cost`


def is_worth_a_search(job: Job, search: Search) -> bool:
    """Whether a global search was made, and for something other than least squares."""
    scheme = job.like.model._scheme
    is_least_squares = (
        job.like.has(Trait.LEAST_SQUARES) and not scheme.slow_noise.size + scheme.rising_noise.size
    )
    return search.ascents > 1 and not is_least_squares


def find_least_squares(job: Job, search: Search, starts: Sequence[np.ndarray]) -> Mode:
    """The best point of the squared error, from the search's best mode and from those `starts`.

    After a global search, some random starts are tried too. Their number is in proportion to that search's,
    and they end early if several in a row bring nothing new.
    """
    errors, mode = job.target.squared_error, search.best.point
    scales = np.maximum(step_scales(errors, mode), errors.hints.scales * errors.prior.has_prior)
    best = _descend(errors, mode, scales, -math.inf)
    for start in starts:
        # From close to the mode, the descent would end where it has just ended.
        if (np.abs(start - mode) > scales / 2)[errors.affects_mean].any():
            best = max(best, _descend(errors, start, scales, best.log_posterior), key=_height)
    if is_worth_a_search(job, search):
        rounds = math.ceil(search.ascents * _SHARE_OF_SEARCH / _TASKS_PER_ROUND)
    else:
        rounds = 0
    idle, before = 0, job.evaluations
    with job.progress("least squares", rounds * _TASKS_PER_ROUND) as progress:
        for index in range(rounds):
            hops = [
                Hop(job.seed, chain, round=index + 1, centre=starts[0], scales=scales, best=best, ascents=1)
                for chain in range(_TASKS_PER_ROUND)
            ]
            results = job(job.target, [_OnSquaredError(hop) for hop in hops], progress.advance)
            ends = max(results, key=lambda ends: ends.values[0])
            idle = 0 if ends.values[0] > best.log_posterior + 10 * _tolerance(errors) else idle + 1
            if not idle:
                best = _descend(errors, ends.points[0], scales, -math.inf)
            if idle >= 3 or (idle and (job.evaluations - before) * job.target.hints.cost > _BUDGET):
                break
    # The descents cannot have fitted the noises, and may have left them anywhere.
    return replace(best, point=np.where(errors.affects_mean, best.point, starts[0]))


def with_ascent_from(job: Job, search: Search, start: np.ndarray) -> Search:
    """The rough search with one more ascent, unless that only reaches a mode which it has already."""
    target = job.target.approximation
    scales = step_scales(target, start)
    task = Hop(job.seed, chain=0, round=0, centre=start, scales=scales, best=search.best, ascents=1)
    (ends,) = job.stage("climbing from least squares", job.target, [task])
    height, best = float(ends.values[0]), search.best.log_posterior
    if not (math.isfinite(height) and (ends.converged[0] or height > best)):
        return search
    reached = Mode(height, point=ends.points[0], found=1, chains=frozenset([search.chains]))
    modes = merge(target, [*search.modes, reached], by_height=True)
    if len(modes) <= len(search.modes) and height < best + 0.1:
        return search
    evaluations = search.evaluations + int(ends.evaluations[0])
    return replace(search, modes=tuple(modes), ascents=search.ascents + 1, evaluations=evaluations)


def mean_error(target: LikelihoodTarget, best: Mode, least: Mode) -> MeanError:
    """Compare the own mean of the polished `best` mode with that of the least-squares point."""
    errors = target.squared_error
    rms, lowest = errors.rms(best.point), errors.rms(least.point)
    # Polishing may have taken the mode below the point that was found from its rough position.
    return MeanError(rms, min(rms, lowest), target.space.named(least.point if lowest < rms else best.point))


def _height(mode: Mode) -> float:
    return mode.log_posterior


def _tolerance(errors: SquaredError) -> float:
    """A gain of this much lowers the root mean square error by at most one part in 100,000, or is noise."""
    return max(3e-3, 1e-5 * errors.hints.observations)


def _descend(errors: SquaredError, start: np.ndarray, scales: np.ndarray, to_beat: float) -> Mode:
    return maximize(errors, start, scales=scales, tolerance=_tolerance(errors), to_beat=to_beat).end


@dataclass(frozen=True, eq=False)
class _OnSquaredError(Task[Ends]):
    """Runs a `Hop` on the squared error that belongs to a job's target, which is all that a worker has."""

    hop: Hop

    stored_name = "_least_squares_hop"
    result_type = Ends

    def stored_key(self) -> tuple:
        return self.hop.stored_key()

    def run(self, target: Target) -> Ends:
        assert isinstance(target, LikelihoodTarget)
        return self.hop.run(target.squared_error)
