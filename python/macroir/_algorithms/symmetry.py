"""Permutations of the coordinates that leave the likelihood unchanged, or nearly so.

Such a permutation takes each mode to another, its mirror image. In mixture models the same effect is called
label switching. A permutation is an array `order`, and the image of a point is `point[order]`.

Reference: Stephens (2000), Dealing with label switching in mixture models, J. R. Stat. Soc. B 62, 795.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from .streams import SYMMETRY_PROBE
from .target import Target
from .tasks import Task

_MOST_PAIRS = 24
_MOST_KNOWN = 64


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
    drawn = target.prior.quantiles(
        rng.uniform(0.1, 0.9, (4, size))
    ) + 0.01 * target.hints.scales * rng.random(size)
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
            if any(np.array_equal(order, known) for known in compositions(found, _MOST_KNOWN)):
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
            free = [
                other
                for other in (k, *np.flatnonzero(matches[k]))
                if matches[k, other] and other not in order
            ]
            order[k] = free[0] if free else -1
        if (order >= 0).all():
            yield order


def compositions(orders: Sequence[np.ndarray], most: int) -> list[np.ndarray]:
    """The group that these permutations generate, without the identity, cut off at `most` + 1 members."""
    group = [tuple(range(len(orders[0])))] if orders else []
    for known in group:
        for order in orders:
            if len(group) <= most + 1 and (new := tuple(np.array(known)[order].tolist())) not in group:
                group.append(new)
    return [np.array(order) for order in group[1:]]


@dataclass(frozen=True, eq=False)
class Swapped:
    """Changed copies of a point, and the target's value at each."""

    points: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class TrySwaps(Task[Swapped]):
    """Looks for approximate symmetries, which lead close to another mode of similar height.

    For example, the time to pass through a series of irreversible steps does not depend on their order. If
    the steps are seldom reversed, each order of their rates is then a mode.
    """

    point: np.ndarray

    stored_name = "swapped"
    result_type = Swapped

    def stored_key(self) -> tuple:
        return (self.point,)

    def run(self, target: Target) -> Swapped:
        pairs = list(itertools.combinations(np.flatnonzero(_exchangeable(target)), 2))
        points = np.tile(self.point, (len(pairs), 1))
        for row, (i, j) in zip(points, pairs, strict=True):
            row[[i, j]] = row[[j, i]]
        return Swapped(points, target.approximation.values(points))


@dataclass(frozen=True, eq=False)
class TryCrossovers(Task[Swapped]):
    """Gives a mode one coordinate at a time from other modes.

    If several parts of a model each have two solutions, every combination of them is a mode. The search is
    likely to meet each solution, but not each combination. `sds` are the mode's standard deviations.
    """

    point: np.ndarray
    sds: np.ndarray
    donors: np.ndarray

    stored_name = "_crossovers"
    result_type = Swapped
    revision = 2

    def stored_key(self) -> tuple:
        return self.point, self.sds, self.donors

    def run(self, target: Target) -> Swapped:
        points = []
        for index, column in enumerate(self.donors.T):
            taken = [self.point[index]]
            for value in column:
                if np.abs(value - taken).min() > 4 * self.sds[index]:
                    taken.append(value)
                    points.append(np.where(np.arange(len(self.point)) == index, value, self.point))
        rows = np.reshape(points, (-1, len(self.point)))
        return Swapped(rows, target.approximation.values(rows))
