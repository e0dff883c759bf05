"""Polishing: converging the best modes of a search to full precision, and measuring their curvature.

It also adds the modes that exact and approximate symmetries imply (see `symmetry`).

Reference: Nocedal and Wright, Numerical Optimization, chapters 3 and 6.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .bfgs import maximize
from .curvature import Curvature, information, invert
from .modes import MOST_MODES, Mode, Search, connected, merge
from .symmetry import Swapped, TryCrossovers, TrySwaps, compositions, find_symmetries
from .target import Target
from .tasks import SERIAL, Task, TaskMap

_FEW = 8
# A mode this many log units below the best would need 150 times its volume to hold as much of the integral.
_CLOSE = 5
# A swapped point is worth an ascent if it is within this many log units of the best mode.
_SWAP_DEPTH = 15


def polish(target: Target, search: Search, *, all_modes: bool = False, task_map: TaskMap = SERIAL) -> Search:
    """The search with its best modes polished, and their mirror images added.

    An optimisation needs only the close rivals of the best mode, which are up to eight within 2 log units.
    An integral needs `all_modes`: the best eight within 12 log units, and any others within 5.
    """
    approximation, height = target.approximation, search.best.log_posterior
    depth, depth_after_few, most = (12, _CLOSE, MOST_MODES) if all_modes else (2, 0, _FEW)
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
    complete = wanted <= most and all(mode.log_posterior < height - _CLOSE for mode in others[most:])
    others, other_evaluations = _polish_each(target, others[:most], task_map)

    by_height = not (all_modes or symmetries) and leaders[0].measured.has_flat_direction
    polished = Search(
        tuple(merge(target, leaders + others, by_height=by_height)),
        ascents=search.ascents,
        chains=search.chains,
        evaluations=search.evaluations + leader_evaluations + other_evaluations,
        symmetries=symmetries,
        complete=complete,
    )
    if all_modes:
        polished = _add_implied_modes(target, _share_chains(approximation, polished), task_map)
    return replace(polished, modes=polished.modes + search.modes[count:])


def _mirror_images(
    target: Target, modes: Sequence[Mode], symmetries: Sequence[np.ndarray], *, floor: float, most: int
) -> list[Mode]:
    """Up to `most` images of the modes that are higher than `floor` and not yet among them."""
    images: list[Mode] = []
    group = compositions(symmetries, MOST_MODES)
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
        for order in compositions(search.symmetries, MOST_MODES):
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
    return frozenset().union(*(own.chains for own in donors if abs(own.point[index] - point[index]) <= reach))


def _add_implied_modes(target: Target, search: Search, task_map: TaskMap) -> Search:
    """Add the modes that a swap or a crossover of high modes leads to, and repeat from the new ones."""
    approximation = target.approximation
    modes, evaluations, complete = list(search.modes), search.evaluations, search.complete
    tried: list[Mode] = []
    sources = list(modes)
    while sources := [mode for mode in sources if mode.log_posterior > modes[0].log_posterior - _CLOSE]:
        height = approximation.value(modes[0].point)
        high = [mode for mode in modes if mode.log_posterior > modes[0].log_posterior - _CLOSE]
        donors = np.array([mode.point for mode in high])
        tasks: list[Task[Swapped]] = [TrySwaps(mode.point) for mode in sources]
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
            for index in np.argsort(-swapped.values)[: (swapped.values > height - _SWAP_DEPTH).sum()]:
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
        complete &= all(start.log_posterior < height - _CLOSE for start in starts[room:])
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
        replace(
            mode,
            log_posterior=result.value,
            point=result.point,
            converged=result.converged,
            curvature=Curvature(
                result.information, result.prior_information, result.scales, result.covariance
            ),
        )
        for mode, result in zip(modes, results, strict=True)
    ]
    return polished, sum(result.evaluations for result in results)


@dataclass(frozen=True, eq=False)
class Polished:
    """A converged point, with the fields of its `Curvature`."""

    point: np.ndarray
    value: float
    converged: bool
    evaluations: int
    information: np.ndarray = field(metadata={"stored_as": "total"})
    prior_information: np.ndarray = field(metadata={"stored_as": "prior"})
    scales: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, eq=False)
class Polish(Task[Polished]):
    """Measures the curvature and climbs from it by turns, until a Newton step would gain nothing more."""

    point: np.ndarray

    stored_name = "_polish"
    result_type = Polished

    def stored_key(self) -> tuple:
        return (self.point,)

    def run(self, target: Target) -> Polished:
        # The first curvature only guides an ascent, so the approximation's is good enough.
        point, evaluations, measured_on = self.point, 0, target.approximation
        for attempt in range(5):
            total, prior, scales = information(measured_on, point)
            value, gradient = target.value_and_gradient(point)
            evaluations += 2 * len(point) + 1
            on_bound = target.on_bound(point)
            inward = np.where(on_bound, np.minimum(gradient, 0), gradient)
            inward = np.where(point <= target.low, np.maximum(gradient, 0), inward)
            # Along a flat direction a Newton step is mostly noise, so damping limits it to a few scales.
            damping = np.diag(0.1 / scales**2)
            damped = invert(total + damping, scales=scales, gradient=gradient, on_bound=on_bound)
            expected_gain = inward @ damped @ inward / 2
            if measured_on is target and attempt > 0 and (expected_gain < 1e-3 or attempt == 4):
                break
            iterations = 100 + 10 * len(point)
            ascent = maximize(
                target, point, scales=scales, covariance=damped, tolerance=1e-5, iterations=iterations
            )
            evaluations += ascent.evaluations
            if measured_on is target and ascent.end.log_posterior - value < 1e-7:
                break
            point, measured_on = ascent.end.point, target
        return Polished(
            point=point,
            value=value,
            converged=bool(expected_gain < 0.05),
            evaluations=evaluations,
            information=total,
            prior_information=prior,
            scales=scales,
            covariance=invert(total, scales=scales, gradient=gradient, on_bound=on_bound),
        )
