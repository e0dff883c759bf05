"""Local maximisation by the BFGS quasi-Newton method, within bounds.

SciPy's L-BFGS-B is not used because the global search needs three things that it lacks: backtracking from
points where the target is −inf, a limit on the length of a step, and a start from a known curvature.

Reference: Nocedal and Wright, Numerical Optimization, chapter 6.
"""

import math
from dataclasses import dataclass

import numpy as np

from .modes import Mode
from .target import Target

_PATIENCE = 8  # An ascent is abandoned if this many times its recent gain would not reach the value to beat.


@dataclass(frozen=True, eq=False)
class Ascent:
    """The outcome of one local maximisation."""

    end: Mode
    initial_value: float
    evaluations: int


def maximize(
    target: Target,
    start: np.ndarray,
    *,
    scales: np.ndarray,
    tolerance: float = 0.03,
    iterations: int | None = None,
    covariance: np.ndarray | None = None,
    fixed: int | None = None,
    to_beat: float = -math.inf,
    least_steps: int = 4,
) -> Ascent:
    """Climb from `start` to a local maximum.

    Parameters
    ----------
    scales
        The typical size of a step in each coordinate.
    tolerance
        The ascent has converged when it expects to gain less than this. The default tells modes apart.
    iterations
        The most steps to take. By default it grows with the number of coordinates.
    covariance
        A first guess at the inverse of minus the Hessian. Without one, the first step follows the gradient.
    fixed
        The index of a coordinate that stays at its starting value.
    to_beat
        The ascent is abandoned once it clearly will not reach this value.
    least_steps
        So many steps must together gain little. One will do if `covariance` is known to be good.
    """
    iterations = 150 + 10 * target.roles if iterations is None else iterations
    state = _Optimizer(target, start, scales, covariance, fixed)
    history, converged, window = [state.value], False, max(10, target.roles)
    while math.isfinite(state.value) and len(history) <= iterations:
        steepest_ascent = state.covariance is None
        direction = state.direction()
        slope = state.gradient @ direction
        if slope <= 0 or not state.line_search(direction, slope):
            if steepest_ascent or 0 <= slope < tolerance:
                converged = True
                break
            state.covariance = None  # The estimated curvature misleads, so start again from the gradient.
            continue
        history.append(state.value)
        gain = state.value - history[max(0, len(history) - 1 - window)]
        latest_gain = state.value - history[max(0, len(history) - 1 - least_steps)]
        settled = (slope < tolerance / 10 and latest_gain < tolerance) or gain < tolerance
        if len(history) > least_steps and not steepest_ascent and settled:
            converged = True
            break
        if len(history) > window and state.value + _PATIENCE * gain < to_beat:
            break
    return Ascent(Mode(state.value, point=state.point, converged=converged), history[0], state.evaluations)


class _Optimizer:
    """The working state of one call of `maximize`."""

    def __init__(
        self,
        target: Target,
        start: np.ndarray,
        scales: np.ndarray,
        covariance: np.ndarray | None,
        fixed: int | None,
    ) -> None:
        self.target, self.scales = target, scales
        self.covariance = None if covariance is None else covariance.copy()
        # One of n copies sees only an nth of the data, and so has about an nth of the curvature.
        self.copies = np.bincount(target.families)[target.families]
        self.point = target.clip(start)
        is_fixed = np.arange(len(start)) == fixed
        self.low, self.high = (np.where(is_fixed, self.point, bound) for bound in (target.low, target.high))
        self.longest_step = np.where(target.hints.logarithmic, 2, 10 * scales)
        self.value, self.gradient = target.value_and_gradient(self.point)
        self.evaluations = 1

    def direction(self) -> np.ndarray:
        """The quasi-Newton step, with the coordinates that it would push through a bound held still."""
        gradient = self.gradient
        at_low, at_high = self.point <= self.low, self.point >= self.high
        held = (at_low & (gradient <= 0)) | (at_high & (gradient >= 0))
        if self.covariance is None:
            scaled = np.where(held, 0, gradient * self.scales * self.copies)
            return self.scales * scaled / (np.abs(scaled).max(initial=0) or 1)
        direction = self.covariance @ gradient
        while (at_low | at_high).any():
            direction = self.covariance @ np.where(held, 0, gradient)
            if held.any():
                # Conditioning on the held coordinates gives the best step in the others.
                block = self.covariance[np.ix_(held, held)]
                direction -= self.covariance[:, held] @ np.linalg.lstsq(block, direction[held], rcond=None)[0]
                direction[held] = 0
            outward = (at_low & (direction < 0)) | (at_high & (direction > 0))
            if not outward.any():
                break
            held |= outward
        return direction

    def line_search(self, direction: np.ndarray, slope: float) -> bool:
        """Move along `direction` to a point that satisfies Armijo's condition; False if none is found."""
        longest = 1 / np.abs(direction / self.longest_step).max()
        length, best = min(1.0, longest), None
        for trial in range(25):
            point = np.clip(self.point + length * direction, self.low, self.high)
            value, gradient = self.target.value_and_gradient(point)
            self.evaluations += 1
            needed = best[1] if best else self.value + 1e-4 * max(0.0, self.gradient @ (point - self.point))
            if value > needed:
                still_steep = gradient @ direction > 0.9 * slope and length < longest and (best or trial == 0)
                best = point, value, gradient
                if not still_steep:
                    break
                length = min(4 * length, longest)
            elif best or length * slope < 1e-13 * abs(self.value):
                break
            else:
                # Backtrack to the top of the parabola that has both values and the initial slope.
                top = 0.5 / (1 + (self.value - value) / (length * slope)) if value < self.value else 0.5
                length *= min(0.5, max(0.1, top))
        if best is None:
            return False
        self._update_covariance(best[0] - self.point, self.gradient - best[2])
        self.point, self.value, self.gradient = best
        return True

    def _update_covariance(self, s: np.ndarray, y: np.ndarray) -> None:
        """The BFGS update, for a step s over which the gradient fell by y."""
        y = np.where((s == 0) & ((self.point <= self.low) | (self.point >= self.high)), 0, y)
        sy = s @ y
        if not sy > 1e-10 * np.linalg.norm(s / self.scales) * np.linalg.norm(y * self.scales):
            return
        if self.covariance is None:
            size = np.sum((y * self.scales) ** 2 * self.copies)
            self.covariance = np.diag(self.scales**2 * self.copies * sy / size)
        Hy = self.covariance @ y
        # The curvature falls by orders of magnitude on the way up. Plain BFGS is slow to follow that, so
        # the whole matrix is rescaled first.
        if (growth := sy / (y @ Hy)) > 1:
            self.covariance *= growth
            Hy = Hy * growth
        w = s / sy
        # With hundreds of local parameters, a new matrix at each step would cost as much as the likelihood.
        left, right = np.column_stack([w * (sy + y @ Hy) - Hy, -w]), np.array([w, Hy])
        for rows in (slice(first, first + 32) for first in range(0, len(s), 32)):
            self.covariance[rows] += left[rows] @ right
