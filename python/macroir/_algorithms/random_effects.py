"""Means, differences and slopes over cells that differ, from each cell's estimate y and its variance v.

    yᵢ ~ Normal(θ, vᵢ + τ²)      wᵢ = 1 / (vᵢ + τ²)

The spread τ is the restricted maximum-likelihood estimate. The variance of θ comes from the weighted
residuals, and the degrees of freedom from the effective number of cells, which one precise cell can dominate.
As the vᵢ vanish these become the t interval, Welch's test and ordinary regression.

If one cell is far more precise than the rest, τ is often estimated as zero, and that cell's own error then
sets the interval. So the variance and the degrees are also averaged over the posterior of τ, and the wider of
the two intervals is kept. They are the same if the vᵢ are equal, or vanish. A few cells may also agree by
chance, so no interval is narrower than their own errors make it.

References:
Hartung and Knapp (2001), A refined method for the meta-analysis of controlled clinical trials with binary
outcome, Stat. Med. 20, 3875.
Holm (1979), A simple sequentially rejective multiple test procedure, Scand. J. Statist. 6, 65.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special


@dataclass(frozen=True)
class Effect:
    """An estimate with Student's t. If the cells are too few to show their spread, only `value` is known."""

    value: float = math.nan
    variance: float = math.nan
    degrees: float = math.nan
    spread: float = math.nan

    def interval(self, level: float) -> tuple[float, float]:
        half_width = float(special.stdtrit(self.degrees, (1 + level) / 2)) * math.sqrt(self.variance)
        return self.value - half_width, self.value + half_width

    @property
    def p(self) -> float:
        """The two-sided probability of an estimate so far from zero."""
        return float(2 * special.stdtr(self.degrees, -abs(self.value) / math.sqrt(self.variance + 1e-300)))


def mean(y: np.ndarray, v: np.ndarray) -> Effect:
    if len(y) < 2:
        return Effect(*y.tolist())
    return _last_coefficient(np.ones((len(y), 1)), y, v)


def slope(x: np.ndarray, y: np.ndarray, v: np.ndarray) -> Effect:
    """That of a straight line through one point for each cell."""
    if len(set(x)) < 2:
        return Effect()
    if len(y) == 2:
        return Effect(float((y[1] - y[0]) / (x[1] - x[0])))
    return _last_coefficient(np.column_stack([np.ones(len(y)), x - x.mean()]), y, v)


def difference(first: Effect, second: Effect) -> Effect:
    """The second less the first, for different cells, with the degrees of Welch and Satterthwaite."""
    variance = first.variance + second.variance
    shares = sum((effect.variance / (variance + 1e-300)) ** 2 / effect.degrees for effect in (first, second))
    return Effect(second.value - first.value, variance, 1 / (shares + 1e-300))


def holm(p: np.ndarray) -> np.ndarray:
    """The probabilities, adjusted for making all of these tests. NaN is no test."""
    order, count = np.argsort(p), np.isfinite(p).sum()
    adjusted = np.empty(len(p))
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * (count - np.arange(len(p)))), 1)
    return adjusted


def _last_coefficient(X: np.ndarray, y: np.ndarray, v: np.ndarray) -> Effect:
    count, size = X.shape

    def solve(spreads: np.ndarray) -> tuple[np.ndarray, ...]:
        """The weights, information, coefficients and weighted sum of squares, for each value of τ."""
        w = 1 / (v + spreads[:, None] ** 2)
        information = np.einsum("gi,ia,ib->gab", w, X, X)
        coefficients = np.linalg.solve(information, ((w * y) @ X)[..., None])[..., 0]
        return w, information, coefficients, np.sum(w * (y - coefficients @ X.T) ** 2, axis=1)

    def deviance(spreads: np.ndarray) -> np.ndarray:
        w, information, _, squares = solve(np.atleast_1d(spreads))
        return squares + np.linalg.slogdet(information)[1] - np.log(w).sum(axis=1)

    # The restricted likelihood can have two maxima, so a grid finds the higher before it is refined.
    widest = 2 * float(np.ptp(y)) or 1.0
    v = np.maximum(v, (1e-7 * widest) ** 2)
    grid = widest * np.append(0, np.geomspace(1e-4, 3, 60))
    deviances = deviance(grid)
    best, spread = int(deviances.argmin()), 0.0
    if best:
        bounds = grid[best - 1], grid[min(best + 1, len(grid) - 1)]
        tolerance = {"xatol": 1e-7 * bounds[1]}
        spread = optimize.minimize_scalar(lambda x: deviance(x)[0], bounds=bounds, options=tolerance).x
    w, information, coefficients, squares = solve(np.append(spread, grid))
    values, variances = coefficients[:, -1], np.linalg.inv(information)[:, -1, -1] * squares / (count - size)
    degrees = np.maximum(1, w.sum(axis=1) ** 2 / (w**2).sum(axis=1) - size)
    # Jeffreys's prior, on a logarithmic grid.
    posterior = np.exp((deviances.min() - deviances) / 2) * grid**2 * np.linalg.norm(w[1:], axis=1)
    averaged = np.average([variances + (values - values[0]) ** 2, degrees], 1, np.append(0, posterior))
    least = np.linalg.inv(information[1])[-1, -1], math.inf  # The grid begins at τ = 0.
    effects = [
        Effect(float(values[0]), float(variance), float(freedom), float(spread))
        for variance, freedom in ((variances[0], degrees[0]), averaged, least)
    ]
    return max(effects, key=lambda effect: effect.interval(0.9)[1])
