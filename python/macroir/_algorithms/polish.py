"""Polishing: converging the best modes of a search, measuring their curvature, and adding those they imply.

A symmetry is a permutation of the coordinates that leaves the likelihood unchanged, or nearly so. It takes
each mode to another, its mirror image. In mixture models the same effect is called label switching. A
permutation is an array `order`, and the image of a point is `point[order]`.

References:
Nocedal and Wright, Numerical Optimization, chapters 3 and 6.
Stephens (2000), Dealing with label switching in mixture models, J. R. Stat. Soc. B 62, 795.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .bfgs import maximize
from .curvature import Curvature, information, invert
from .modes import MOST_MODES, Mode, Search, connected, merge
from .settings import DEFAULTS, Settings
from .target import Target
from .tasks import SERIAL, SYMMETRY_PROBE, Evaluated, Task, TaskMap

_FEW = 8  # An optimisation polishes at most so many modes, and a point is compared with the nearest so many.
_MOST_PAIRS = 24  # of coordinates that are tried at each point, since each pair costs two gradients


def polish(
    target: Target,
    search: Search,
    *,
    all_modes: bool = False,
    settings: Settings = DEFAULTS,
    task_map: TaskMap = SERIAL,
) -> Search:
    """The search with its best modes polished, and their mirror images added.

    An optimisation needs only the close rivals of the best mode, which are up to eight within 2 log units.
    An integral needs `all_modes`: the best eight within `mode_depth`, and any others within `close_depth`.
    """
    approximation, height = target.approximation, search.best.log_posterior
    depth, depth_after_few, most = (
        (settings.mode_depth, settings.close_depth, MOST_MODES) if all_modes else (2, 0, _FEW)
    )
    wanted = sum(
        mode.log_posterior > height - (depth if rank < _FEW else depth_after_few)
        for rank, mode in enumerate(search.modes)
    )
    count = min(wanted, most)
    symmetries = find_symmetries(approximation, search.best.point)
    leaders, leader_evaluations = _polish_each(target, search.modes[:count], task_map)

    # Ties are distinct modes, unless the leader is on a ridge, where they probably lie on the same ridge.
    others: list[Mode] = []
    for index, leader in enumerate(leaders):
        if leader.ties and (all_modes or not leader.measured.has_flat_direction):
            others += leader.ties
            leaders[index] = leader.without_ties()
    others += _mirror_images(
        approximation, leaders + others, symmetries, floor=height - depth - 10, most=most + 1 - len(others)
    )
    complete = wanted <= most and all(
        mode.log_posterior < height - settings.close_depth for mode in others[most:]
    )
    others, other_evaluations = _polish_each(target, others[:most], task_map)

    by_height = not (all_modes or symmetries) and leaders[0].measured.has_flat_direction
    polished = replace(
        search,
        modes=tuple(merge(target, leaders + others, by_height=by_height)),
        evaluations=search.evaluations + leader_evaluations + other_evaluations,
        symmetries=symmetries,
        complete=complete,
    )
    if all_modes:
        polished = _add_implied_modes(target, _share_chains(approximation, polished), settings, task_map)
    return replace(polished, modes=polished.modes + search.modes[count:])


def _mirror_images(
    target: Target, modes: Sequence[Mode], symmetries: Sequence[np.ndarray], *, floor: float, most: int
) -> list[Mode]:
    """Up to `most` images of the modes that are higher than `floor` and not yet among them."""
    images: list[Mode] = []
    group = compositions(symmetries)
    for mode in modes:
        for order in group:
            if len(images) >= most:
                return images
            point = target.clip(mode.point[order])
            image = Mode(target.value(point), point=point, chains=mode.chains)
            if image.log_posterior > floor and not any(
                connected(target, known, image) for known in (*modes, *images)
            ):
                images.append(image)
    return images


def _share_chains(target: Target, search: Search) -> Search:
    """Credit each mode to the chains that reached any of its mirror images."""
    modes = list(search.modes)
    for mode in search.modes:
        for order in compositions(search.symmetries):
            image = Mode(mode.log_posterior - 1, point=mode.point[order])
            if (known := _mode_at(target, modes, image)) is not None:
                modes[modes.index(known)] = replace(known, chains=known.chains | mode.chains)
    return replace(search, modes=tuple(modes))


def _mode_at(target: Target, modes: Sequence[Mode], start: Mode) -> Mode | None:
    """The mode that a point belongs to, if it is one of the few nearest."""
    distances = [np.linalg.norm((mode.point - start.point) / target.hints.scales) for mode in modes]
    return next((modes[i] for i in np.argsort(distances)[:_FEW] if connected(target, modes[i], start)), None)


def _chains_with_value(donors: Sequence[Mode], point: np.ndarray, source: Mode) -> frozenset[int]:
    """The chains that led to the coordinate which a crossover gave `source`, and which it needs as well."""
    index = int(np.abs(point - source.point).argmax())
    reach = 2 * np.sqrt(source.measured.covariance[index, index])
    return frozenset().union(
        *(donor.chains for donor in donors if abs(donor.point[index] - point[index]) <= reach)
    )


def _add_implied_modes(target: Target, search: Search, settings: Settings, task_map: TaskMap) -> Search:
    """Add the modes that a swap or a crossover of high modes leads to, and repeat from the new ones."""
    approximation, close = target.approximation, settings.close_depth
    modes, evaluations, complete = list(search.modes), search.evaluations, search.complete
    tried: list[Mode] = []
    sources = list(modes)
    while sources := [mode for mode in sources if mode.log_posterior > modes[0].log_posterior - close]:
        height = approximation.value(modes[0].point)
        high = [mode for mode in modes if mode.log_posterior > modes[0].log_posterior - close]
        donors = np.array([mode.point for mode in high])
        tasks: list[Task[Evaluated]] = [TrySwaps(mode.point) for mode in sources]
        if len(donors) > 1:
            tasks += [
                TryCrossovers(m.point, np.sqrt(m.measured.covariance.diagonal()), donors) for m in sources
            ]
        results = task_map.stage("combining modes", target, tasks)
        starts: list[Mode] = []
        implied: set[Mode] = set()
        chains: defaultdict[Mode, frozenset[int]] = defaultdict(frozenset)
        for source, task, swapped in zip(2 * sources, tasks, results, strict=False):
            evaluations += len(swapped.values)
            for index in np.argsort(-swapped.values)[: (swapped.values > height - settings.swap_depth).sum()]:
                point, credited = swapped.points[index], source.chains
                if isinstance(task, TryCrossovers):
                    credited = min(credited, _chains_with_value(high, point, source), key=len)
                start = Mode(swapped.values[index], point=point, chains=credited)
                if connected(approximation, source, start):
                    continue
                if (known := _mode_at(approximation, [*modes, *tried, *starts], start)) is None:
                    starts.append(start)
                    continue
                chains[known] |= credited
                if source.found and isinstance(task, TrySwaps):
                    implied.add(known)
        modes, starts = (
            [replace(m, implied=m.implied or m in implied, chains=m.chains | chains[m]) for m in group]
            for group in (modes, starts)
        )
        room = max(0, MOST_MODES - len(tried))
        complete &= all(start.log_posterior < height - close for start in starts[room:])
        tried += starts[:room]
        new, spent = _polish_each(target, starts[:room], task_map)
        evaluations += spent
        known_points = {mode.point.tobytes() for mode in modes}
        modes = merge(target, modes + new, by_height=False)
        sources = [mode for mode in modes if not mode.found and mode.point.tobytes() not in known_points]
    return replace(search, modes=tuple(modes), evaluations=evaluations, complete=complete)


def _polish_each(target: Target, modes: Sequence[Mode], task_map: TaskMap) -> tuple[list[Mode], int]:
    """The polished modes, and the number of evaluations that they took."""
    results = task_map.stage("polishing", target, [Polish(mode.point) for mode in modes])
    polished = [
        replace(mode, log_posterior=end.value, point=end.point, converged=end.converged, curvature=end)
        for mode, end in zip(modes, results, strict=True)
    ]
    return polished, sum(result.evaluations for result in results)


@dataclass(frozen=True, eq=False)
class Polished(Curvature):
    """A converged point, with the curvature there."""

    point: np.ndarray
    value: float
    converged: bool
    evaluations: int


@dataclass(frozen=True, eq=False)
class Polish(Task[Polished]):
    """Measures the curvature and climbs from it by turns, until a Newton step would gain nothing more."""

    point: np.ndarray

    stored_name = "_polish"
    result_type = Polished

    def run(self, target: Target) -> Polished:
        # The first curvature only guides an ascent, so the approximation's is good enough.
        point, evaluations, measured_on = self.point, 0, target.approximation
        for attempt in range(5):
            total, prior, scales = information(measured_on, point)
            value, gradient = target.value_and_gradient(point)
            evaluations += 2 * len(point) + 1
            on_bound = target.on_bound(point)
            damped = invert(total, scales=scales, gradient=gradient, on_bound=on_bound, damped=True)
            gain = expected_gain(target, point, gradient, damped)
            if measured_on is target and attempt > 0 and (gain < 1e-3 or attempt == 4):
                break
            iterations = 100 + 10 * len(point)
            ascent = maximize(
                target, point, scales=scales, covariance=damped, tolerance=1e-5, iterations=iterations
            )
            evaluations += ascent.evaluations
            if measured_on is target and ascent.end.log_posterior - value < 1e-7:
                break
            point, measured_on = ascent.end.point, target
        covariance = invert(total, scales=scales, gradient=gradient, on_bound=on_bound)
        converged = gain < 0.05
        return Polished(total, prior, scales, covariance, point, value, converged, evaluations)


def expected_gain(target: Target, point: np.ndarray, gradient: np.ndarray, covariance: np.ndarray) -> float:
    """What a Newton step would gain, without the slopes that lead through a bound."""
    inward = np.where(target.on_bound(point), np.minimum(gradient, 0), gradient)
    inward = np.where(point <= target.low, np.maximum(gradient, 0), inward)
    return float(inward @ covariance @ inward / 2)


def _exchangeable(target: Target) -> np.ndarray:
    return target.hints.multimodal & target.hints.logarithmic


def find_symmetries(target: Target, near: np.ndarray) -> tuple[np.ndarray, ...]:
    """The target's known symmetries, and any others that take one multimodal coordinate to another.

    At a point where all the coordinates are equal, two that a symmetry relates have equal derivatives. Moving
    first the one and then the other gives two gradients, which are the same numbers in the order of that
    symmetry. Each such guess is tested at random points between `near` and the prior.
    """
    found, logarithmic = list(target.symmetries), target.hints.logarithmic
    rng, size = SYMMETRY_PROBE.generator(), len(near)
    # The first is close to `near`. A linear coordinate moves only towards the prior, where it is valid.
    drawn = target.prior.quantiles(rng.uniform(0.1, 0.9, (4, size)))
    drawn = drawn + 0.01 * target.hints.scales * rng.random(size)
    tests = near + (drawn - near) * np.array([[0.05], [0.3], [0.6], [1]])
    tests = target.clip(tests + 0.3 * logarithmic * rng.standard_normal(tests.shape))
    originals = target.logliks(tests)
    tests, originals = tests[np.isfinite(originals)], originals[np.isfinite(originals)]
    # No one value suits every coordinate. A factor in an exponent, for example, must be small.
    points = [np.where(_exchangeable(target), 0.7, near)]
    for value in (1.0, 0.02, 1e-4):
        equal = np.where(logarithmic, math.log(value), value)
        points += [np.where(target.hints.multimodal, equal, near), equal]
    for point in points if size > 1 and len(tests) else ():
        for order in _guesses(target, point):
            if any(np.array_equal(order, known) for known in compositions(found)):
                continue
            errors = np.abs(target.logliks(tests[:, order]) / originals - 1)
            if errors[0] < 1e-9 and errors.max() < 1e-6:
                found.append(order)
    return tuple(found)


def _guesses(target: Target, point: np.ndarray) -> Iterator[np.ndarray]:
    @cache
    def slopes(moved: int | None) -> np.ndarray:
        shift = np.where(target.hints.logarithmic, 0.3, 0.3 * point) * (np.arange(len(point)) == moved)
        return target.loglik_and_gradient(point + shift)[1]

    def alike(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (np.abs(a[:, None] - b) <= 1e-7 * np.abs(b)) & (point[:, None] == point)

    candidates = target.hints.multimodal & (slopes(None) != 0)
    pairs = np.argwhere(np.triu(alike(slopes(None), slopes(None)), 1) & candidates & candidates[:, None])
    for i, j in pairs[:_MOST_PAIRS]:
        matches, order = alike(slopes(j), slopes(i)), np.full(len(point), -1)
        order[j] = i
        # Where several coordinates are alike, each keeps its place if it can.
        for k in sorted(np.flatnonzero(order < 0), key=lambda k: not matches[k, k]):
            choices = (k, *np.flatnonzero(matches[k]))
            order[k] = next((other for other in choices if matches[k, other] and other not in order), -1)
        if (order >= 0).all():
            yield order


def compositions(orders: Sequence[np.ndarray], most: int = MOST_MODES) -> list[np.ndarray]:
    """The group that these permutations generate, without the identity, cut off at `most` + 1 members."""
    group = [tuple(range(len(orders[0])))] if orders else []
    for known in group:
        for order in orders:
            if len(group) <= most + 1 and (new := tuple(np.array(known)[order].tolist())) not in group:
                group.append(new)
    return [np.array(order) for order in group[1:]]


@dataclass(frozen=True, eq=False)
class TrySwaps(Task[Evaluated]):
    """Looks for approximate symmetries, which lead close to another mode of similar height.

    For example, the time to pass through a series of irreversible steps does not depend on their order. If
    the steps are seldom reversed, each order of their rates is then a mode.
    """

    point: np.ndarray

    stored_name = "swapped"
    result_type = Evaluated

    def run(self, target: Target) -> Evaluated:
        pairs = list(itertools.combinations(np.flatnonzero(_exchangeable(target)), 2))
        points = np.tile(self.point, (len(pairs), 1))
        for row, (i, j) in zip(points, pairs, strict=True):
            row[[i, j]] = row[[j, i]]
        return Evaluated(points, target.approximation.values(points))


@dataclass(frozen=True, eq=False)
class TryCrossovers(Task[Evaluated]):
    """Gives a mode one coordinate at a time from other modes.

    If several rates of a model each have two solutions, every combination of them is a mode. The search is
    likely to meet each solution, but not each combination. `sds` are the mode's standard deviations.
    """

    point: np.ndarray
    sds: np.ndarray
    donors: np.ndarray

    stored_name = "_crossovers"
    result_type = Evaluated
    revision = 2

    def run(self, target: Target) -> Evaluated:
        points = []
        for index, column in enumerate(self.donors.T):
            taken = [self.point[index]]
            for value in column:
                if np.abs(value - taken).min() > 4 * self.sds[index]:
                    taken.append(value)
                    points.append(np.where(np.arange(len(self.point)) == index, value, self.point))
        rows = np.reshape(points, (-1, len(self.point)))
        return Evaluated(rows, target.approximation.values(rows))
