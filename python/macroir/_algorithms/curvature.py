"""The curvature of a target, by finite differences of its exact gradient.

At a mode, the inverse of the curvature is the covariance of the Laplace (Gaussian) approximation.

Reference: Nocedal and Wright, Numerical Optimization, chapter 8.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .target import Target

# The least curvature, in units of the scales. No standard deviation then exceeds 100 scales.
FLATTEST = 1e-4


@dataclass(frozen=True, eq=False)
class Curvature:
    """The second derivatives of a target at one point.

    Attributes
    ----------
    information
        Minus the Hessian of the log posterior.
    prior_information
        The share of that which is due to the prior.
    scales
        For each coordinate, the size against which a direction counts as flat.
    covariance
        The inverse of `information`, made positive definite by `invert`.
    """

    information: np.ndarray = field(metadata={"stored_as": "total"})
    prior_information: np.ndarray = field(metadata={"stored_as": "prior"})
    scales: np.ndarray
    covariance: np.ndarray

    @property
    def has_flat_direction(self) -> bool:
        """Whether some direction has a standard deviation of over ten scales, as on a ridge."""
        return bool(np.linalg.eigvalsh(self.covariance / np.outer(self.scales, self.scales))[-1] > 100)


def information(target: Target, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `information`, `prior_information` and `scales` of a `Curvature`."""
    hints = target.hints
    widest = hints.scales * np.where(hints.logarithmic, 0.3, 100)
    sd = conditional_sd(target, point, which=np.ones(len(point), dtype=bool), widest=widest)

    def gradients(points: np.ndarray) -> np.ndarray:
        values, slopes = target.values_and_gradients(points)
        return np.where(np.isfinite(values)[:, None], slopes, np.nan)

    axes = np.arange(len(point))
    total = minus_hessian(target, gradients, point, sd / 10, axes)
    prior = minus_hessian(target, lambda points: target.prior.log_density(points)[1], point, sd / 10, axes)
    # A linear coordinate has no natural scale. Its own size serves, unless that happens to be near zero.
    linear_scales = np.maximum(np.abs(point), np.minimum(100 * sd, hints.scales))
    return total, prior, np.where(hints.logarithmic, 1, linear_scales)


def conditional_sd(target: Target, point: np.ndarray, *, which: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """The standard deviation of each coordinate in `which` with the others fixed, and at most `widest`.

    It is found roughly, by adjusting a step until the second difference over it is about 1.
    """
    chosen = np.flatnonzero(which)
    # The differences are taken towards the side with more room, in case the point is on a bound.
    side = np.where(target.high - point >= point - target.low, 1.0, -1.0)
    widest = np.minimum(widest, np.maximum(target.high - point, point - target.low) / 2)
    sd, value = np.minimum(1e-3 * target.hints.scales, widest), target.value(point)
    for _ in range(30):
        if not len(chosen):
            break
        shifts = np.diag(side * sd)[chosen]
        near, far = target.values(np.concatenate([point + shifts, point + 2 * shifts])).reshape(2, -1)
        with np.errstate(all="ignore"):
            factor = np.clip(np.nan_to_num(np.abs(value - 2 * near + far) ** -0.5, nan=0), 0.03, 30)
        before = sd[chosen]
        sd[chosen] = np.minimum(before * factor, widest[chosen])
        chosen = chosen[np.abs(np.log(sd[chosen] / before)) > 1]
    return sd


def minus_hessian(
    target: Target,
    gradients: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    steps: np.ndarray,
    axes: np.ndarray,
) -> np.ndarray:
    """Its rows and columns `axes`, by central differences of the gradients at rows of points.

    They become one-sided at a bound, or where a gradient is NaN.
    """
    shifts = (np.arange(len(point)) == axes[:, None]) * steps
    points = target.clip(np.vstack([point - shifts, point + shifts, point]))
    slopes = gradients(points)[:, axes]
    failed = np.isnan(slopes).any(axis=1)
    points[failed], slopes[failed] = point, np.nan_to_num(slopes[-1])
    (low, high), (below, above) = (x[:-1].reshape(2, len(axes), -1) for x in (points[:, axes], slopes))
    widths = (high - low).diagonal()
    rows = (below - above) / np.where(widths > 0, widths, np.inf)[:, None]
    return (rows + rows.T) / 2


def forward_hessian(
    target: Target, point: np.ndarray, steps: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, the gradient and minus the Hessian, by one-sided differences, which need short steps."""
    steps = np.where(point + steps > target.high, -steps, steps)
    values, slopes = target.values_and_gradients(np.vstack([point, point + np.diag(steps)]))
    rows = (slopes[0] - slopes[1:]) / steps[:, None] * np.isfinite(values[1:, None])
    return float(values[0]), slopes[0], (rows + rows.T) / 2


def invert(
    matrix: np.ndarray,
    *,
    scales: np.ndarray,
    gradient: np.ndarray,
    on_bound: np.ndarray,
    damped: bool = False,
) -> np.ndarray:
    """The covariance for an information matrix, with every curvature raised to at least `FLATTEST`.

    A coordinate on a bound is taken to be independent of the others. The density falls away from the bound
    at least as fast as its gradient says, so the squared gradient is added to its curvature.

    Along a flat direction a Newton step is mostly noise. If `damped`, such a direction is three scales wide.
    """
    if damped:
        matrix = matrix + np.diag(0.1 / scales**2)
    matrix = np.where(on_bound[:, None] | on_bound, 0, matrix) + np.diag(
        on_bound * (np.abs(matrix.diagonal()) + gradient**2)
    )
    curvatures, directions = np.linalg.eigh(matrix * np.outer(scales, scales))
    root = scales[:, None] * directions / np.sqrt(np.maximum(curvatures, FLATTEST))
    return root @ root.T
