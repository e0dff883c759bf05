"""The modes that a search has found, and when two of them are one."""

from dataclasses import dataclass

import numpy as np

from .objective import Objective


@dataclass
class Peak:
    point: np.ndarray
    value: float
    found: int = 1  # ascents that ended here
    chains: frozenset[int] = frozenset()
    # Set by the polish.
    converged: bool = False
    covariance: np.ndarray = None  # type: ignore[assignment]
    polish: dict[str, np.ndarray] = None  # type: ignore[assignment]


@dataclass
class Landscape:
    peaks: list[Peak]  # best first
    ascents: int
    chains: int
    evaluations: int
    mirrors: list[np.ndarray]

    def polished(self) -> list[Peak]:
        return [peak for peak in self.peaks if peak.polish is not None]


def connected(objective: Objective, a: Peak, b: Peak) -> bool:
    return bool(objective.values((a.point + b.point)[None] / 2)[0] > min(a.value, b.value) - 1)


def merge(objective: Objective, peaks: list[Peak], by_height: bool = True) -> list[Peak]:
    """Ends at one height are one mode, since a ridge may curve. So are nearby ones with no valley between."""
    merged: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.value):
        for other in merged:
            gap = other.value - peak.value
            if (by_height and gap < 0.02) or (gap < 1 and connected(objective, other, peak)):
                other.found, other.chains = other.found + peak.found, other.chains | peak.chains
                break
        else:
            merged.append(Peak(**vars(peak)))
    return merged
