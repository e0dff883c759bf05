"""Mixtures of exponential densities: fitting one to dwell times, and the critical times between its parts."""

from dataclasses import dataclass

import numpy as np

from ..._frozen import Frozen

_MOST_COMPONENTS = 8


@dataclass(frozen=True)
class CriticalTime:
    """A shut time that separates the components up to `faster` from those from `slower` on.

    At `time`, equally many shut times are put on the wrong side in each direction, so the errors in the
    number of groups cancel. `misclassified` is the share of all shut times that are on the wrong side.
    """

    faster: float
    slower: float
    time: float
    misclassified: float


@dataclass(frozen=True, eq=False)
class Mixture(Frozen):
    """The density Σ area / time_constant × exp(−(t − start) / time_constant), for t from `start` on.

    The time constants are in ascending order. Those of a scheme that is not reversible may be complex, and
    its areas negative. If the density is no sum of exponentials, both arrays are empty.
    """

    time_constants: np.ndarray
    areas: np.ndarray
    mean: float
    start: float = 0.0

    def scaled(self, factor: float) -> "Mixture":
        """The same in another unit of time."""
        return Mixture(self.time_constants * factor, self.areas, self.mean * factor, self.start * factor)

    def density(self, times: np.ndarray) -> np.ndarray:
        return (
            np.exp(-np.divide.outer(times - self.start, self.time_constants))
            @ (self.areas / self.time_constants)
        ).real

    def survival(self, time: float) -> float:
        """The share of the dwells that are longer than this."""
        return float((self.areas @ np.exp(-(time - self.start) / self.time_constants)).real)

    def critical_times(self) -> tuple[CriticalTime, ...]:
        """One for each gap between the components, leaving out any component with a negligible area."""
        if np.iscomplexobj(self.areas) or (self.areas < -1e-9).any():
            return ()
        taus, areas = self.time_constants[self.areas > 1e-6], self.areas[self.areas > 1e-6]
        found = []
        for split in range(1, len(taus)):
            # Bisection on a logarithmic scale, since the time constants span many decades.
            low, high = taus[0] * 1e-7, taus[-1] * 100
            for _ in range(60):
                time = np.sqrt(low * high)
                too_long = areas[:split] @ np.exp(-time / taus[:split])
                too_short = -areas[split:] @ np.expm1(-time / taus[split:])
                low, high = (time, high) if too_long > too_short else (low, time)
            found.append(
                CriticalTime(
                    float(taus[split - 1]),
                    float(taus[split]),
                    float(self.start + time),
                    float(too_long + too_short),
                )
            )
        return tuple(found)


def fit_mixture(lengths: np.ndarray, start: float) -> Mixture:
    """Fit as many exponentials as the Bayesian information criterion allows, to dwells of `start` or more.

    The likelihood is maximised by expectation-maximisation. To make that quick, the dwells in each of some
    hundred narrow bins are replaced by their mean.
    """
    excess = np.maximum(lengths - start, 0)
    scale = excess.mean()
    if not scale > 0:
        return Mixture(np.empty(0), np.empty(0), float(start), start)
    # A component far shorter than the shortest dwell would only fit the rounding of the times.
    shortest = max(start / 5, 1e-9 * scale)
    bins = np.unique(np.floor(20 * np.log(excess + shortest)), return_inverse=True)[1]
    counts = np.bincount(bins)
    times = np.bincount(bins, excess) / counts

    def maximised(taus: np.ndarray, areas: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        loglik = -np.inf
        for _ in range(2000):
            logs = np.log(areas / taus) - np.divide.outer(times, taus)
            largest = logs.max(axis=1)
            shares = np.exp(logs - largest[:, None])
            totals = shares.sum(axis=1)
            before, loglik = loglik, float(counts @ (largest + np.log(totals)))
            if loglik - before < 1e-5:
                break
            members = np.maximum((counts / totals) @ shares, 1e-30)
            taus, areas = (
                np.maximum((counts * times / totals) @ shares / members, shortest),
                members / counts.sum(),
            )
        return loglik, taus, areas

    best = maximised(np.array([scale]), np.ones(1))
    for size in range(2, _MOST_COMPONENTS + 1):
        # Each component is split in turn, and the best of these starts is kept.
        _, taus, areas = best
        halves = [np.where(np.arange(size - 1) == k, 0.5, 1) for k in range(size - 1)]
        starts = [
            (np.append(taus * half, 2 * taus[k]), np.append(areas * half, areas[k] / 2))
            for k, half in enumerate(halves)
        ]
        larger = max((maximised(*start) for start in starts), key=lambda found: found[0])
        if larger[0] - best[0] < np.log(len(lengths) + 1):
            break
        best = larger
    order = np.argsort(best[1])
    return Mixture(best[1][order], best[2][order], float(lengths.mean()), start)
