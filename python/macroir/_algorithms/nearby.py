"""The second stage of a thorough search, which looks for more modes near those that are known.

Basin hopping changes many coordinates of the best point at once. That loses the fit, and so seldom finds the
modes that lie along one curved ridge. Here a single coordinate is moved while the others are optimised, as in
a profile likelihood, and is then released. Any high mode can be the start, because the way to the best one
often leads through lesser ones. Each chain starts only from modes that it has reached itself, so the chains
remain independent replicates.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .bfgs import Ascent, maximize
from .curvature import information, invert
from .modes import Mode, Search, connected, merge, separate_ties
from .search import Ends, rounds_for
from .settings import DEFAULTS, Settings
from .target import Target
from .tasks import SERIAL, Streams, Task, TaskMap

_MOVES = ("along a ridge", "to a draw from the prior", "along a ridge", "to a draw from the prior", "perturb")
_DEPTH = 8  # An ascent is abandoned if it will end this many log units below its source.


def search_nearby(
    target: Target,
    search: Search,
    *,
    effort: float = 1.0,
    settings: Settings = DEFAULTS,
    seed: int = 0,
    task_map: TaskMap = SERIAL,
) -> Search:
    """The result of `basin_hopping` with more modes, unless that made only one ascent.

    It goes on for as long again as it took to find the latest high mode, and until two chains have reached
    each of the highest.
    """
    if search.chains < 2:
        return search
    known = _Known(target.approximation, search, settings)
    # It takes a few rounds before the lesser modes have their turn as sources.
    usual_rounds = max(3, rounds_for(target.roles, effort, len(_MOVES)))
    most_rounds = 6 * usual_rounds
    is_simple = len(known.within(_DEPTH)) == 1 and search.best.found >= 0.75 * search.ascents
    least_rounds = 1 if is_simple else usual_rounds
    ascents = evaluations = 0
    with task_map.progress("searching nearby", least_rounds * len(known.chains)) as progress:
        for rounds in range(1, most_rounds + 1):
            progress.expect(max(least_rounds, rounds) * len(known.chains))
            sources = {chain: known.source_for(chain) for chain in known.chains}
            tasks = [
                Leave(seed, chain, rounds, known.modes[number].point) for chain, number in sources.items()
            ]
            for task, ends in zip(tasks, task_map(target, tasks, progress.advance), strict=True):
                if known.add(ends, task.chain, sources[task.chain]):
                    least_rounds = min(2 * rounds + usual_rounds, most_rounds)
                ascents += len(_MOVES)
                evaluations += int(ends.evaluations.sum())
            progress.note(f"best {known.height:.2f}")
            if (
                evaluations * known.target.hints.cost * (rounds + 1) / rounds
                > settings.nearby_budget * effort
            ):
                break  # One more round would overrun the budget.
            if rounds >= least_rounds and all(len(mode.chains) > 1 for mode in known.within(1)):
                break
    return replace(
        search,
        modes=tuple(merge(known.target, known.modes.values(), by_height=True)),
        ascents=search.ascents + ascents,
        evaluations=search.evaluations + evaluations,
    )


class _Known:
    """The modes so far, under numbers that do not change, and how often each chain has started from each."""

    def __init__(self, target: Target, search: Search, settings: Settings) -> None:
        self.target, self.settings = target, settings
        self.modes = dict(enumerate(separate_ties(search.modes)))
        self.chains = sorted(frozenset().union(*(mode.chains for mode in self.modes.values())))
        self.uses: Counter[tuple[int, int]] = Counter()
        self.numbers = itertools.count(len(self.modes))
        self.not_new = set(self.modes)

    @property
    def height(self) -> float:
        return max(mode.log_posterior for mode in self.modes.values())

    def within(self, depth: float) -> list[Mode]:
        floor = self.height - depth
        return [mode for mode in self.modes.values() if mode.log_posterior > floor]

    def source_for(self, chain: int) -> int:
        ranks = {
            number: mode.log_posterior - self.settings.wear * self.uses[chain, number]
            for number, mode in self.modes.items()
            if chain in mode.chains
        }
        return max(ranks, key=ranks.__getitem__)

    def add(self, ends: Ends, chain: int, source: int) -> bool:
        """Take in the result of `Leave`, and say whether it has shown a new high mode.

        An ascent may stall on a plateau and seem to have converged. So a mode is believed once it has been
        reached twice, or has stood the test of being a source.
        """
        first, *others = ends.modes(chain)
        if not math.isfinite(first.log_posterior):
            self.uses[chain, source] += 1
            return False
        # The first ascent only continues those that reached the source.
        before = self.modes.pop(source, None) or replace(first, found=0)
        home = self._place(replace(first, found=before.found, chains=before.chains), source)
        self.uses[chain, home] += 1
        believed = {home}
        for end, converged in zip(others, ends.converged[1:], strict=True):
            if converged or end.log_posterior > first.log_posterior:
                number = self._place(end, next(self.numbers), uncounted=home)
                believed |= {number} if self.modes[number].found > 1 else set()
        new = believed - self.not_new
        self.not_new |= believed
        return any(
            self.modes[number].log_posterior > self.height - self.settings.new_mode_depth for number in new
        )

    def _place(self, end: Mode, number: int, uncounted: int | None = None) -> int:
        """Merge an end with its mode, or else keep it under `number`. Returns where it is."""
        gaps = {other: abs(mode.log_posterior - end.log_posterior) for other, mode in self.modes.items()}
        for other in sorted((other for other in gaps if gaps[other] < 1), key=gaps.__getitem__):
            if connected(self.target, mode := self.modes[other], end):
                # A return to the source says nothing of how easily that mode is found.
                found = mode.found + (0 if other == uncounted else end.found)
                higher = end if end.log_posterior > mode.log_posterior else mode
                self.modes[other] = replace(higher, found=found, chains=mode.chains | end.chains)
                return other
        self.modes[number] = end
        return number


@dataclass(frozen=True, eq=False)
class Leave(Task[Ends]):
    """One round of one chain: converges a mode, and then climbs from each kind of move away from it."""

    seed: int
    chain: int
    round: int
    source: np.ndarray

    stored_name = "_leave"
    result_type = Ends
    revision = 2

    def stored_key(self) -> tuple:
        return Streams.NEARBY.at(self.seed, self.chain, self.round).key, self.source

    def run(self, target: Target) -> Ends:
        target, rng = target.approximation, Streams.NEARBY.at(self.seed, self.chain, self.round).generator()
        around = _Surroundings(target, self.source)
        return Ends.of([around.first, *(around.leave(move, rng) for move in _MOVES)])


class _Surroundings:
    """A mode with its covariance, which gives the moves their directions and the ascents a head start."""

    def __init__(self, target: Target, point: np.ndarray) -> None:
        self.target = target
        total, _, self.scales = information(target, point)
        value, gradient = target.value_and_gradient(point)
        on_bound = target.on_bound(point)
        self.covariance = invert(total, scales=self.scales, gradient=gradient, on_bound=on_bound, damped=True)
        self.floor = value - _DEPTH
        self.first = self._climb(point, self.covariance, spent=2 * len(point) + 1)
        self.point = self.first.end.point

    def leave(self, move: str, rng: np.random.Generator) -> Ascent:
        scores = rng.standard_normal(len(self.point))
        if move == "perturb":
            return self._climb(self.point + 1.5 * self.scales * scores, None, spent=0)
        index = int(rng.integers(len(self.point)))
        if move == "to a draw from the prior" and self.target.prior.has_prior[index]:
            distance = (self.target.prior.quantiles(special.ndtr(1.5 * scores)) - self.point)[index]
            steps = 3 if abs(distance) > 5 * self.scales[index] else 2
            return self._drag(index, distance, steps=steps, lead=False)
        distance = min(rng.uniform(5, 12) * math.sqrt(self.covariance[index, index]), 6 * self.scales[index])
        return self._drag(index, math.copysign(distance, scores[index]), steps=3, lead=True)

    def _drag(self, index: int, distance: float, *, steps: int, lead: bool) -> Ascent:
        """Move one coordinate in steps, with the others roughly optimised after each, and then climb.

        With `lead`, the others first move as the ridge is expected to.
        """
        point, spent = self.point, 0
        climb = partial(maximize, self.target, scales=self.scales, covariance=self.covariance, fixed=index)
        step = self.covariance[index] / self.covariance[index, index] * distance / steps
        for _ in range(steps):
            step = lead * step / max(1, np.abs(step / self.scales).max() / 2)
            step[index] = distance / steps
            ascent = climb(point + step, tolerance=0.3, iterations=12)
            spent += ascent.evaluations
            if not math.isfinite(ascent.end.log_posterior):
                break
            point, step = ascent.end.point, ascent.end.point - point
            if ascent.end.log_posterior < self.floor - 100:
                break  # There is no ridge to follow here.
        return self._climb(point, self.covariance, spent=spent)

    def _climb(self, start: np.ndarray, covariance: np.ndarray | None, *, spent: int) -> Ascent:
        ascent = maximize(self.target, start, scales=self.scales, covariance=covariance, to_beat=self.floor)
        return replace(ascent, evaluations=ascent.evaluations + spent)
