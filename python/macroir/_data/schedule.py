"""The timing and stimuli of one sweep, stored as runs so that 10⁸ even samples take no memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._frozen import Frozen

CHUNK = 1 << 20  # long arrays may be mapped files, so they are only ever looked at in parts


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + count) for each pair."""
    offsets = np.cumsum(counts) - counts
    return np.repeat(starts - offsets, counts) + np.arange(counts.sum())


def changes(columns: Sequence[np.ndarray], length: int) -> np.ndarray:
    """Index 0, and each index at which some column differs from the row before. Scalars never do."""
    found = [np.zeros(1, dtype=np.int64)]
    varying = [column for column in columns if column.ndim]
    for start in range(0, length - 1 if varying else 0, CHUNK):
        parts = [column[start : start + CHUNK + 1] for column in varying]
        found.append(start + 1 + np.flatnonzero(np.any([part[1:] != part[:-1] for part in parts], axis=0)))
    return np.concatenate(found)


@dataclass(frozen=True, eq=False)
class Schedule(Frozen):
    """Run r is the interval made of pieces first[r] to first[r + 1], repeated repeat[r] times."""

    duration: np.ndarray  # (pieces,)
    levels: np.ndarray  # (pieces, stimuli)
    first: np.ndarray  # (runs + 1,)
    repeat: np.ndarray  # (runs,)

    @classmethod
    def from_pieces(
        cls, count: int, duration: np.ndarray, stimuli: Sequence[np.ndarray], opens: np.ndarray | None = None
    ) -> "Schedule":
        """Each array is a scalar or has `count` entries. `opens` marks the pieces that begin an interval."""
        kept = changes([duration, *stimuli], count)
        if opens is not None:
            # Only intervals of one piece are merged into runs.
            shared = ~(opens & np.append(opens[1:], True))
            shared[1:] |= shared[:-1].copy()
            shared[kept] = True
            kept = np.flatnonzero(shared)
        first = np.arange(len(kept)) if opens is None else np.flatnonzero(opens[kept])
        levels = np.empty((len(kept), len(stimuli)))
        for s, column in enumerate(stimuli):
            levels[:, s] = column[kept] if column.ndim else column
        durations = np.broadcast_to(duration, count)[kept].astype(float)
        return cls(durations, levels, np.append(first, len(kept)), np.diff(kept, append=count)[first])

    @property
    def intervals(self) -> int:
        return int(self.repeat.sum())

    @property
    def run_duration(self) -> np.ndarray:
        return np.add.reduceat(self.duration, self.first[:-1])

    def pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every piece in order: its duration, its levels, and the index of its interval."""
        counts = np.repeat(np.diff(self.first), self.repeat)
        index = ranges(np.repeat(self.first[:-1], self.repeat), counts)
        return self.duration[index], self.levels[index], np.repeat(np.arange(len(counts)), counts)

    def edges(self) -> np.ndarray:
        """The start of each interval, and the end of the last."""
        step = self.run_duration
        lengths = step.astype(np.longdouble) * self.repeat
        starts = np.append(0, np.cumsum(lengths)).astype(float)
        within = ranges(np.zeros_like(self.repeat), self.repeat) * np.repeat(step, self.repeat)
        return np.append(np.repeat(starts[:-1], self.repeat) + within, starts[-1])

    def mean_levels(self) -> np.ndarray:
        """Each interval's time average of the stimuli: (intervals, stimuli)."""
        means = self.levels[self.first[:-1]]
        total = self.run_duration
        mixed = (np.diff(self.first) > 1) & (total > 0)
        weighted = np.add.reduceat(self.levels * self.duration[:, None], self.first[:-1])
        means[mixed] = weighted[mixed] / total[mixed, None]
        return np.repeat(means, self.repeat, axis=0)


@dataclass(frozen=True, eq=False)
class Sweep(Frozen):
    schedule: Schedule
    current: np.ndarray | None  # None in a protocol
