"""Finds the long tails of a mode, by following the profile of each coordinate (see `profiles`).

Where a coordinate ceases to affect the likelihood, the posterior continues as a narrow ridge, at an angle to
the mode's own shape. Draws from around the mode almost never land on it, so importance sampling would miss
its mass without any sign of trouble. Components placed along the ridge prevent that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from .bfgs import maximize
from .curvature import information
from .mixture import Mixture
from .modes import Mode
from .profiles import conditional
from .settings import DEFAULTS, Settings
from .target import Target
from .tasks import SERIAL, Task, TaskMap

_MISS = 20  # A straight step should land within about this many log units of the ridge.
_MOST_STEPS = 40


def find_tails(
    target: Target,
    modes: Sequence[Mode],
    mixture: Mixture,
    *,
    settings: Settings = DEFAULTS,
    task_map: TaskMap = SERIAL,
) -> Mixture | None:
    """Components for the tails that `mixture`, which has one component for each mode, does not cover."""
    best, floor = modes[0], modes[0].log_posterior - settings.tail_depth
    owners, tasks = [], []
    for number, mode in enumerate(modes[: settings.tail_modes]):
        if mode.log_posterior > floor + 4:
            for index in range(len(mode.point)):
                for sign in (-1, 1):
                    shape, scales = mixture.shapes[number], mode.measured.scales
                    tasks.append(FollowTail(mode.point, shape, scales, index=index, sign=sign, floor=floor))
                    owners.append(number)
    candidates = [
        (owner, *candidate)
        for owner, tail in zip(owners, task_map.stage("following tails", target, tasks), strict=True)
        for candidate in zip(tail.points, tail.values, tail.shapes, strict=True)
    ]
    if not candidates:
        return None
    labels, points, values, shapes = map(np.array, zip(*candidates, strict=True))

    # Add the candidate with the largest importance weight, until none is far above the best mode's.
    usual_log_weight = best.log_posterior - mixture.log_density(best.point[None])[0]
    chosen: list[int] = []
    tails = None
    while len(chosen) < settings.tail_components:
        excess = values - mixture.blended(tails).log_density(points) - usual_log_weight
        excess[chosen] = -np.inf
        if excess.max() < 2:
            break
        chosen.append(int(excess.argmax()))
        masses = special.softmax(values[chosen] + np.linalg.slogdet(shapes[chosen])[1] / 2)
        tails = Mixture((masses + 1 / len(chosen)) / 2, points[chosen], shapes[chosen], labels[chosen])
    return tails


@dataclass(frozen=True, eq=False)
class Tail:
    """Points along a ridge, with the target's value and a scale matrix for each."""

    points: np.ndarray
    values: np.ndarray
    shapes: np.ndarray


@dataclass(frozen=True, eq=False)
class FollowTail(Task[Tail]):
    """Follows one side of a profile down to `floor`, keeping the points well above the mode's Gaussian."""

    point: np.ndarray
    covariance: np.ndarray
    scales: np.ndarray
    index: int
    sign: int
    floor: float

    stored_name = "_follow"
    result_type = Tail

    def run(self, target: Target) -> Tail:
        approximation, point, index = target.approximation, self.point, self.index
        sd, top = math.sqrt(self.covariance[index, index]), approximation.value(point)
        lowest, floor = top, self.floor + top - target.value(point)
        tangent, across = conditional(self.covariance, index)
        climb = partial(maximize, approximation, scales=self.scales, covariance=across, fixed=index)
        step = self.sign * 2 * sd
        points, values, shapes = [], [], []
        for _ in range(_MOST_STEPS):
            start = target.clip(point + step * tangent)
            if start[index] == point[index]:
                break
            ascent = climb(start, tolerance=0.05, iterations=60)
            value = ascent.end.log_posterior
            # One component cannot cover much of a bend, so a step that misses the ridge is shortened. The
            # miss grows as the fourth power of the step.
            miss = value - ascent.initial_value
            if value > floor and miss > 3 * _MISS and abs(step) > sd / 10:
                step *= max(0.25, (_MISS / miss) ** 0.25)
                continue
            # A profile that rises again has crossed into another mode.
            if not floor < value < lowest + 1:
                break
            move = ascent.end.point - point
            step *= 1.4 if lowest - value < 1 and miss < _MISS else 1
            point, tangent, lowest = ascent.end.point, move / move[index], min(lowest, value)
            offset = point - self.point
            if offset @ np.linalg.solve(self.covariance, offset) / 2 > top - value + 4:
                points.append(point)
                values.append(target.value(point))
                shapes.append(self._shape(information(approximation, point)[0], move))
        return Tail(np.array(points), np.array(values), np.array(shapes))

    def _shape(self, curvature: np.ndarray, move: np.ndarray) -> np.ndarray:
        """A scale matrix that is as long as the last `move` along the ridge.

        Its width across the ridge follows the local curvature, up to three times the mode's own width.
        """
        others = np.ix_(*2 * [np.arange(len(move)) != self.index])
        root = np.linalg.cholesky(self.covariance[others])
        curvatures, directions = np.linalg.eigh(root.T @ curvature[others] @ root)
        root = root @ directions / np.sqrt(np.maximum(curvatures, 1 / 9))
        shape = 0.5 * np.outer(move, move)
        shape[others] += root @ root.T
        return shape
