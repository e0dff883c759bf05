"""Profile likelihoods: the target maximised over all coordinates but one, as a function of that one.

Reference: Venzon and Moolgavkar (1988), A method for computing profile-likelihood-based confidence
intervals, Applied Statistics 37, 87.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import special

from .bfgs import maximize
from .modes import Mode
from .target import Target
from .tasks import SERIAL, Task, TaskMap


def z_score(level: float) -> float:
    """The half-width, in standard deviations, of the central interval with probability `level`."""
    return float(special.ndtri((1 + level) / 2))


@dataclass(frozen=True, eq=False)
class ProfileCurve:
    """How far the profile lies below the mode (`drops`) at increasing `positions`, and the interval.

    An end of the interval is NaN if the profile does not fall far enough on that side.
    """

    positions: np.ndarray
    drops: np.ndarray
    low: float
    high: float


def profile(
    target: Target, mode: Mode, indices: Sequence[int], *, level: float, task_map: TaskMap = SERIAL
) -> list[ProfileCurve]:
    """The profile of each of these coordinates around a polished mode, with its interval at `level`."""
    if not indices:
        return []
    depth, curvature = (z_score(level) + 0.5) ** 2 / 2, mode.measured
    tasks = [
        ProfileSide(mode.point, curvature.covariance, curvature.scales, index=index, sign=sign, depth=depth)
        for index in indices
        for sign in (-1, 1)
    ]
    sides = task_map.stage("profiling", target, tasks)
    curves = []
    for index, below, above in zip(indices, sides[::2], sides[1::2], strict=True):
        halves = [
            (np.append(mode.point[index], side.positions), np.append(0, mode.log_posterior - side.values))
            for side in (below, above)
        ]
        low, high = (_interval_end(positions, drops, level) for positions, drops in halves)
        positions, drops = (np.append(left[:0:-1], right) for left, right in zip(*halves, strict=True))
        curves.append(ProfileCurve(positions, drops, low, high))
    return curves


def _interval_end(positions: np.ndarray, drops: np.ndarray, level: float) -> float:
    """Where one side of a profile, starting at the mode, first leaves the interval; NaN if it never does."""
    # If the profile is a parabola, these are linear in the position, so interpolating them is exact.
    scores, limit = np.sqrt(2 * np.maximum(drops, 0)), z_score(level)
    if not (scores > limit).any():
        return math.nan
    index = int(np.argmax(scores > limit))
    return float(np.interp(limit, scores[index - 1 : index + 1], positions[index - 1 : index + 1]))


def conditional(covariance: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
    """For a Gaussian: the regression of each coordinate on this one, and the covariance with it fixed.

    A little is added to the diagonal of that covariance, to keep it positive definite.
    """
    regression = covariance[index] / covariance[index, index]
    remaining = covariance - np.outer(regression, covariance[index])
    return regression, remaining + np.diag(1e-6 * covariance.diagonal())


@dataclass(frozen=True, eq=False)
class Side:
    """The points of a profile on one side of the mode, going outwards."""

    positions: np.ndarray = field(metadata={"stored_as": "position"})
    values: np.ndarray = field(metadata={"stored_as": "value"})


@dataclass(frozen=True, eq=False)
class ProfileSide(Task[Side]):
    """Steps coordinate `index` away from the mode, in the direction `sign`, until the fall is `depth`."""

    point: np.ndarray
    covariance: np.ndarray
    scales: np.ndarray
    index: int
    sign: int
    depth: float

    stored_name = "profile_side"
    result_type = Side

    def run(self, target: Target) -> Side:
        point, index, scales = self.point, self.index, self.scales
        top = target.value_and_gradient(point)[0]
        tangent, covariance = conditional(self.covariance, index)
        climb = partial(maximize, target, scales=scales, covariance=covariance, fixed=index)
        step = self.sign * min(0.5 * math.sqrt(self.covariance[index, index]), 0.5 * scales[index])
        positions: list[float] = []
        values: list[float] = []
        for _ in range(25):
            start = target.clip(point + step * tangent)
            if start[index] == point[index]:
                break
            end = climb(start, tolerance=1e-3, iterations=100).end
            if not math.isfinite(end.log_posterior):
                break
            tangent = (end.point - point) / (end.point - point)[index]
            nearly_flat = (values[-1] if values else top) - end.log_posterior < 0.1
            positions.append(end.point[index])
            values.append(end.log_posterior)
            if top - end.log_posterior > self.depth:
                break
            point, step = end.point, self.sign * min(abs(step) * (1.5 if nearly_flat else 1), scales[index])
        return Side(np.array(positions), np.array(values))
