"""The global search: independent chains of basin hopping.

Each chain repeatedly changes its best point at random (see `starts`), runs a local optimisation from there,
called an ascent, and keeps the result if it is better. The search ends when the chains agree.

Reference: Wales and Doye (1997), Global optimization by basin-hopping and the lowest energy structures of
Lennard-Jones clusters containing up to 110 atoms, J. Phys. Chem. A 101, 5111.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._errors import InputError
from .bfgs import Ascent, maximize
from .curvature import conditional_sd
from .modes import Mode, Search, merge
from .starts import next_start
from .streams import Streams
from .target import Target
from .tasks import SERIAL, Task, TaskMap

_ASCENTS_PER_TASK = 4
# The most arithmetic at effort 1, in units of `Hints.cost`; it takes some minutes. A limit on the time
# itself would make the result depend on the machine.
_BUDGET = 4e10


def basin_hopping(
    target: Target,
    start: np.ndarray,
    *,
    effort: float = 1.0,
    all_modes: bool = False,
    ascents_per_task: int = _ASCENTS_PER_TASK,
    seed: int = 0,
    task_map: TaskMap = SERIAL,
) -> Search:
    """Locate the modes roughly, on the target's approximation. Pass the result to `polish.polish`.

    Parameters
    ----------
    start
        Where the first ascent begins.
    effort
        The work grows about in proportion to this. Zero makes a single ascent.
    all_modes
        Whether every high mode is wanted, as for an integral, and not just the best. The search then goes on
        for longer while it still finds new ones.
    ascents_per_task
        How many ascents each chain makes between the checks of whether the search can stop.
    """
    approximation = target.approximation
    scales = step_scales(approximation, start)
    chains = max(2, math.ceil(4 * math.sqrt(effort))) if effort else 1
    per_task = ascents_per_task if effort else 1
    usual_rounds = rounds_for(len(start), effort, per_task)
    bests: list[Mode | None] = [None] * chains
    modes: list[Mode] = []
    ascents = evaluations = 0
    with task_map.progress("searching", usual_rounds * chains) as progress:
        for rounds in range(1, 3 * usual_rounds + 1 if effort else 2):
            progress.expect(max(usual_rounds, rounds) * chains)
            tasks = [
                Hop(seed, chain, round=rounds - 1, centre=start, scales=scales, best=best, ascents=per_task)
                for chain, best in enumerate(bests)
            ]
            for chain, ends in enumerate(task_map(target, tasks, progress.advance)):
                bests[chain], reached = _modes_reached(ends, chain, bests[chain])
                modes += reached
                ascents += per_task
                evaluations += int(ends.evaluations.sum())
            modes = merge(approximation, modes, by_height=True)
            if not modes:
                continue
            progress.note(f"best {modes[0].log_posterior:.2f}")
            if evaluations * approximation.hints.cost * (rounds + 1) / rounds > _BUDGET * effort:
                break  # One more round would overrun the budget.
            if all_modes and rounds < max(3, 1.5 * usual_rounds) and _some_reached_once(modes):
                continue
            top = [mode for mode in modes if mode.log_posterior > modes[0].log_posterior - 1]
            success = sum(mode.found for mode in top) / ascents
            reached_top = {chain for mode in top for own in (mode, *mode.ties) for chain in own.chains}
            chains_agree = len(reached_top) >= max(2, chains / 2)
            if success >= 0.75 or (rounds >= usual_rounds and chains_agree):
                break
    if not modes:
        raise _nothing_finite(target, start)
    return Search(tuple(modes), ascents=ascents, chains=chains, evaluations=evaluations)


def rounds_for(coordinates: int, effort: float, ascents_per_round: int) -> int:
    """The usual number of rounds of each chain."""
    return max(1, round(1.5 * coordinates * math.sqrt(effort) / ascents_per_round))


def from_points(target: Target, points: np.ndarray) -> Search:
    """Take these rough locations of the modes in place of a search. Pass the result to `polish.polish`."""
    points = target.clip(points)
    values = target.approximation.values(points).tolist()
    modes = [Mode(v, point=point) for v, point in zip(values, points, strict=True) if math.isfinite(v)]
    if not modes:
        raise _nothing_finite(target, points[0])
    return Search(tuple(sorted(modes, key=lambda mode: -mode.log_posterior)), evaluations=len(points))


@dataclass(frozen=True, eq=False)
class Ends:
    """Where some ascents ended, with a row or an entry for each."""

    points: np.ndarray = field(metadata={"stored_as": "point"})
    values: np.ndarray = field(metadata={"stored_as": "value"})
    converged: np.ndarray
    evaluations: np.ndarray

    @classmethod
    def of(cls, ascents: Sequence[Ascent]) -> "Ends":
        return cls(
            points=np.array([ascent.end.point for ascent in ascents]),
            values=np.array([ascent.end.log_posterior for ascent in ascents]),
            converged=np.array([ascent.end.converged for ascent in ascents]),
            evaluations=np.array([ascent.evaluations for ascent in ascents]),
        )


@dataclass(frozen=True, eq=False)
class Hop(Task[Ends]):
    """One round of one chain: a few ascents, each starting from a random change to the best point so far."""

    seed: int
    chain: int
    round: int
    centre: np.ndarray
    scales: np.ndarray
    best: Mode | None
    ascents: int

    stored_name = "_hop"
    result_type = Ends

    def stored_key(self) -> tuple:
        stream = Streams.SEARCH.at(self.seed, self.chain, self.round)
        return stream.key, self.centre, self.scales, *self._best_point_and_value(), self.ascents

    def run(self, target: Target) -> Ends:
        target, rng = target.approximation, Streams.SEARCH.at(self.seed, self.chain, self.round).generator()
        best, height = self._best_point_and_value()
        ascents = []
        for index in range(self.ascents):
            if self.chain == self.round == index == 0:
                start = self.centre
            else:
                start = next_start(target, rng, best=best, centre=self.centre, scales=self.scales)
            iterations = 150 + 10 * len(start)
            ascent = maximize(
                target, start, scales=self.scales, tolerance=0.03, iterations=iterations, to_beat=height
            )
            ascents.append(ascent)
            if ascent.end.log_posterior > height:
                best, height = ascent.end.point, ascent.end.log_posterior
        return Ends.of(ascents)

    def _best_point_and_value(self) -> tuple[np.ndarray | None, float]:
        return (self.best.point, self.best.log_posterior) if self.best else (None, -math.inf)


def step_scales(target: Target, start: np.ndarray) -> np.ndarray:
    """The hinted scales. Those that are only guesses become the spread that one observation would leave."""
    hints = target.hints
    if not (hints.unscaled.any() and math.isfinite(target.value(start))):
        return hints.scales
    sd = conditional_sd(target, start, which=hints.unscaled, widest=1e6 * hints.scales)
    return np.where(hints.unscaled, sd * math.sqrt(hints.observations + 1), hints.scales)


def _modes_reached(ends: Ends, chain: int, best: Mode | None) -> tuple[Mode | None, list[Mode]]:
    """The chain's best point after these ascents, and those of their ends that count as modes."""
    modes = []
    for point, value, converged in zip(ends.points, ends.values.tolist(), ends.converged, strict=True):
        mode = Mode(value, point=point, found=1, chains=frozenset([chain]))
        height = best.log_posterior if best else -math.inf
        # An abandoned ascent has not reached a mode, but it is kept if it is about as high as the best.
        if converged or (math.isfinite(value) and value > height - 1):
            modes.append(mode)
        if value > height:
            best = mode
    return best, modes


def _some_reached_once(modes: Sequence[Mode]) -> bool:
    """Whether a high mode was reached by only one ascent, which suggests others that none has reached."""
    high = [mode for mode in modes if mode.log_posterior > modes[0].log_posterior - 3]
    return any(own.found == 1 for mode in high for own in (mode.without_ties(), *mode.ties))


def _nothing_finite(target: Target, start: np.ndarray) -> InputError:
    reason = target.why_not_finite(start)
    return InputError(f"{target.name}: the likelihood could not be computed at any start: {reason}")
