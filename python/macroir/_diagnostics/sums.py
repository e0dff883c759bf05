"""The sums over the residuals that the checks need. Those of a long trace are added up chunk by chunk."""

from dataclasses import dataclass

import numpy as np

from .._likelihood.macroscopic.filtered import Filtered

LAGS = 10
BLOCK = 50  # the number of intervals that are averaged, to find a weak but lasting correlation


def _moments(z: np.ndarray) -> np.ndarray:
    return np.array([len(z), z.sum(), z @ z])


def lagged_sums(filtered: Filtered, lags: int, among: np.ndarray | None = None) -> np.ndarray:
    """For each lag from 0, the number of pairs within sweeps, and the sums of their means and products.

    `among` is a mask of the intervals that count, by default all.
    """
    z, sums = filtered.residual, np.zeros((lags + 1, 3))
    seen = np.isfinite(z) if among is None else np.isfinite(z) & among
    z, sums[0] = np.where(seen, z, 0), _moments(z[seen])
    for lag in range(1, min(lags, len(z) - 1) + 1 if seen.any() else 0):
        both = seen[lag:] & seen[:-lag] & (filtered.sweep[lag:] == filtered.sweep[:-lag])
        later = z[lag:] * both
        sums[lag] = np.count_nonzero(both), (later.sum() + z[:-lag] @ both) / 2, later @ z[:-lag]
    return sums


def correlations_of(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From `lagged_sums`, the autocorrelation at each lag from 1, and its number of pairs."""
    pairs, totals, products = sums.T
    mean = totals[0] / max(1, pairs[0])
    covariances = (products - 2 * mean * totals + mean**2 * pairs) / np.maximum(pairs, 1)
    return covariances[1:] / max(covariances[0], 1e-300), pairs[1:]


def quiet_intervals(filtered: Filtered) -> np.ndarray:
    """Where the channels add little, and so the instrument's noise shows best."""
    return np.isfinite(filtered.residual) & (filtered.gating_variance < 0.1 * filtered.variance)


@dataclass(frozen=True, eq=False)
class ResidualSums:
    """Each field has a first axis with an entry for each chunk."""

    lagged: np.ndarray  # over all the intervals
    quiet: np.ndarray  # the same over the quiet ones
    blocks: np.ndarray  # the number of blocks, and the sums of their means and of the squares of those
    outliers: np.ndarray  # beyond 6 standard deviations
    largest: np.ndarray
    clamped: np.ndarray

    @classmethod
    def of(cls, filtered: Filtered) -> "ResidualSums":
        z = filtered.residual[np.isfinite(filtered.residual)]
        fields = [
            lagged_sums(filtered, LAGS),
            lagged_sums(filtered, LAGS, quiet_intervals(filtered)),
            _moments(z[: len(z) // BLOCK * BLOCK].reshape(-1, BLOCK).mean(axis=1)),
            np.sum(np.abs(z) > 6),
            np.abs(z).max(initial=0),
            filtered.clamped.sum(),
        ]
        return cls(*(np.array([field]) for field in fields))

    @classmethod
    def joined(cls, chunks: list["ResidualSums"]) -> "ResidualSums":
        return cls(*map(np.concatenate, zip(*(vars(chunk).values() for chunk in chunks), strict=True)))
