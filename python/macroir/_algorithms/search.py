"""The global search: independent chains of basin hopping.

Each chain repeatedly changes its best point at random (`next_start`), runs a local optimisation from there,
called an ascent, and keeps the result if it is better. The search ends when the chains agree.

Reference: Wales and Doye (1997), Global optimization by basin-hopping and the lowest energy structures of
Lennard-Jones clusters containing up to 110 atoms, J. Phys. Chem. A 101, 5111.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .._errors import InputError
from .bfgs import Ascent, maximize
from .curvature import conditional_sd
from .modes import Mode, Search, merge, separate_ties
from .settings import DEFAULTS, Settings
from .target import Target
from .tasks import SERIAL, Streams, Task, TaskMap

# No one move is best on every target, so one is chosen at random, with these probabilities.
_MOVES = {"restart": 0.3, "redraw any": 0.25, "redraw half": 0.2, "redraw a few": 0.1, "perturb": 0.15}
_REDRAWN_FRACTION = {"redraw any": 0.4, "redraw half": 0.5, "redraw a few": 0.25}
_WITHIN_BOUNDS = 0.75  # the share of draws that range over the bounds, for coordinates that have only those


def basin_hopping(
    target: Target,
    start: np.ndarray,
    *,
    effort: float = 1.0,
    all_modes: bool = False,
    ascents_per_task: int = 4,
    settings: Settings = DEFAULTS,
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
    usual_rounds = rounds_for(target.roles, effort, per_task)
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
            if (
                evaluations * approximation.hints.cost * (rounds + 1) / rounds
                > settings.search_budget * effort
            ):
                break  # One more round would overrun the budget.
            if all_modes and rounds < max(3, 1.5 * usual_rounds) and _some_reached_once(modes):
                continue
            top = [mode for mode in modes if mode.log_posterior > modes[0].log_posterior - 1]
            success = sum(mode.found for mode in top) / ascents
            reached_top = {chain for mode in separate_ties(top) for chain in mode.chains}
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

    def modes(self, chain: int) -> list[Mode]:
        """Each end as a mode that this chain has found once."""
        pairs = zip(self.points, self.values.tolist(), strict=True)
        return [Mode(value, point=point, found=1, chains=frozenset([chain])) for point, value in pairs]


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
            ascent = maximize(target, start, scales=self.scales, to_beat=height)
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
    for mode, converged in zip(ends.modes(chain), ends.converged, strict=True):
        value, height = mode.log_posterior, best.log_posterior if best else -math.inf
        # An abandoned ascent has not reached a mode, but it is kept if it is about as high as the best.
        if converged or (math.isfinite(value) and value > height - 1):
            modes.append(mode)
        if value > height:
            best = mode
    return best, modes


def _some_reached_once(modes: Sequence[Mode]) -> bool:
    """Whether a high mode was reached by only one ascent, which suggests others that none has reached."""
    high = [mode for mode in modes if mode.log_posterior > modes[0].log_posterior - 3]
    return any(mode.found == 1 for mode in separate_ties(high))


def _nothing_finite(target: Target, start: np.ndarray) -> InputError:
    reason = target.why_not_finite(start)
    return InputError(f"{target.name}: the likelihood could not be computed at any start: {reason}")


def next_start(
    target: Target,
    rng: np.random.Generator,
    *,
    best: np.ndarray | None,
    centre: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """A new draw from the prior, or the chain's `best` point with some coordinates changed.

    Coordinates without a prior are drawn within their bounds, or around `centre` with the spread `scales` if
    they are linear. The members of a family change together.
    """
    size, families = target.roles, target.families
    multimodal = np.bincount(families, target.hints.multimodal) > 0

    def from_prior(by_family: np.ndarray) -> np.ndarray:
        standard_scores = by_family[families]
        around_centre = centre + np.where(target.hints.logarithmic, 2.5, scales) * standard_scores
        quantiles = target.prior.quantiles(special.ndtr(standard_scores))
        return np.where(target.prior.has_prior, quantiles, around_centre)

    move = "restart" if best is None else rng.choice(list(_MOVES), p=list(_MOVES.values()))
    drawn = from_prior(rng.standard_normal(size) * (1 if move == "redraw any" else 0.5))
    if best is None or move == "restart":
        start, changed = drawn, np.arange(size)
    else:
        changed = np.flatnonzero(multimodal) if move != "redraw any" and multimodal.any() else np.arange(size)
        if move == "perturb":
            # The pull towards the prior's median leads off plateaus, where a coordinate has no effect.
            drawn = (
                0.6 * best + 0.4 * from_prior(np.zeros(size)) + scales * rng.standard_normal(size)[families]
            )
        else:
            changed = rng.choice(changed, math.ceil(_REDRAWN_FRACTION[move] * len(changed)), replace=False)
        start = np.where(np.isin(families, changed), drawn, best)
    hints = target.hints
    bounded = hints.bounded & hints.multimodal & ~target.prior.has_prior & np.isin(families, changed)
    if bounded.any() and move != "perturb" and rng.random() < _WITHIN_BOUNDS:
        return _within_bounds(target, rng, start, np.unique(families[bounded]))
    return _limit_stiffness(target, start, centre)


def _within_bounds(
    target: Target, rng: np.random.Generator, start: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """Draw the `chosen` families anew, uniformly within their bounds, among the points that are plausible.

    Hardly any draw of all at once would be. So they are drawn in turn, and kept if that does no harm.
    """
    start, excess = target.clip(start), target.implausibility(target.clip(start))
    for family in rng.choice(chosen, 12 * len(chosen)):
        members, trial = target.families == family, start.copy()
        trial[members] = target.low[members] + rng.random() * (target.high - target.low)[members]
        if (found := target.implausibility(trial)) <= excess:
            start, excess = trial, found
    return start


def _limit_stiffness(target: Target, start: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Move the coordinates that have no prior back towards `centre` while the target is far stiffer.

    Their spread is only a guess. If one of them is an exponent, a modest change in it can reach points
    where each evaluation is slow and useless.
    """
    guessed = ~target.prior.has_prior
    for _ in range(6 if guessed.any() else 0):
        if target.stiffness(start) <= 1e3 * target.stiffness(centre):
            break
        start = np.where(guessed, (start + centre) / 2, start)
    return start
