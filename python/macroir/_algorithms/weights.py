"""Diagnostics of importance weights.

References:
Vehtari et al. (2024), Pareto smoothed importance sampling, J. Mach. Learn. Res. 25(72), 1.
Zhang and Stephens (2009), A new and efficient estimation method for the generalized Pareto distribution,
Technometrics 51, 316.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special


def effective_size(weights: np.ndarray) -> float:
    """The number of independent draws that these weighted ones are worth: (Σw)² / Σw²."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def not_negligible(weights: np.ndarray) -> np.ndarray:
    """Which of these normalised weights are worth fitting to. All the others add up to under 0.1%."""
    return weights > 1e-3 / len(weights)


def tempering_power(log_weights: np.ndarray, least: float) -> float:
    """A power of at most 1 that evens out the weights until their effective size is at least `least`."""
    for power in 0.85 ** np.arange(60):
        if effective_size(special.softmax(power * log_weights)) >= least:
            break
    return float(power)


def jackknife_error(estimates: Sequence[float] | np.ndarray) -> float:
    """The standard error of an estimate, from its values with each independent replicate left out in turn."""
    return math.sqrt((np.size(estimates) - 1) * np.var(estimates))


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape k of a generalised Pareto distribution fitted to the largest weights, as in PSIS.

    The weights have a finite variance if k is under 0.5, and their mean cannot be trusted if it is over 0.7.
    The result is zero if the largest weights are all equal, and infinite if too few stand out to be fitted.
    """
    count = len(log_weights)
    tail_size = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    largest = np.exp(np.sort(log_weights)[-tail_size - 1 :] - log_weights.max())
    threshold = max(largest[0], np.finfo(float).tiny)
    excesses = largest[largest > threshold] - threshold
    if len(excesses) < 5:
        return math.inf if len(excesses) else 0.0
    with np.errstate(all="ignore"):
        k = _zhang_stephens(excesses)
    # PSIS adds a weak prior, worth ten observations at k = 0.5.
    return (len(excesses) * k + 10 * 0.5) / (len(excesses) + 10) if math.isfinite(k) else math.inf


def _zhang_stephens(x: np.ndarray) -> float:
    """The shape of a generalised Pareto distribution, from a sample in increasing order.

    With θ = k / σ, the density is (θ / k) (1 + θx)^(−1 − 1/k), and for a given θ the likelihood is highest at
    k = mean log(1 + θx). The estimate of θ is its posterior mean under that profile likelihood. It is
    computed on a grid of quantiles of a prior whose scale is set by the sample's first quartile.
    """
    n = len(x)
    grid_size, quartile = 30 + math.isqrt(n), x[(n + 2) // 4 - 1]
    quantiles = (np.arange(grid_size) + 0.5) / grid_size
    thetas = (quantiles**-0.5 - 1) / (3 * quartile) - 1 / x[-1]
    shapes = np.log1p(np.outer(thetas, x)).mean(axis=1)
    profile_logliks = n * (np.log(thetas / shapes) - shapes - 1)
    return float(np.log1p(special.softmax(profile_logliks) @ thetas * x).mean())
