"""One sweep: its currents, and its schedule of durations and stimuli.

An *interval* is the time over which one value of the current was averaged. It consists of one or more
*pieces*, in each of which the stimuli are constant. A *run* is a series of identical intervals, which is
stored only once, so that the schedule of 10⁸ even samples takes almost no memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._frozen import Frozen
from .sums import running_sum

CHUNK = 1 << 20  # A long array may be a memory-mapped file, so it is read this many values at a time.


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the concatenation of arange(start, start + count) for each pair."""
    offsets = np.cumsum(counts) - counts
    return np.repeat(starts - offsets, counts) + np.arange(counts.sum())


def changes(columns: Sequence[np.ndarray], length: int) -> np.ndarray:
    """Return 0 and each index at which some column differs from the row before. A scalar never differs."""
    found = [np.zeros(1, dtype=np.int64)]
    varying = [column for column in columns if column.ndim]
    for start in range(0, length - 1 if varying else 0, CHUNK):
        blocks = [column[start : start + CHUNK + 1] for column in varying]
        found.append(start + 1 + np.flatnonzero(np.any([b[1:] != b[:-1] for b in blocks], axis=0)))
    return np.concatenate(found)


def piece_starts(duration: np.ndarray) -> np.ndarray:
    """Return the start time of each piece, and the end of the last."""
    return running_sum(duration)


@dataclass(frozen=True, eq=False)
class Schedule(Frozen):
    """The durations and stimuli of a sweep, run-length encoded.

    Run r is the interval made of the pieces ``first[r]:first[r + 1]``, repeated ``repeat[r]`` times.
    """

    duration: np.ndarray  # (pieces,)
    levels: np.ndarray  # (pieces, stimuli)
    first: np.ndarray  # (runs + 1,)
    repeat: np.ndarray  # (runs,)

    @classmethod
    def from_pieces(
        cls,
        count: int,
        duration: np.ndarray,
        stimuli: Sequence[np.ndarray],
        begins_interval: np.ndarray | None = None,
    ) -> "Schedule":
        """Encode `count` pieces. `duration` and each stimulus is a scalar or has a value for each piece.

        `begins_interval` marks the first piece of each interval. By default every piece is an interval.
        """
        kept = changes([duration, *stimuli], count)
        if begins_interval is not None:
            # Only intervals of one piece are merged into runs. So every piece of a longer interval is
            # stored, and so is the piece after it, which begins a new run.
            stored = ~(begins_interval & np.append(begins_interval[1:], True))
            stored[1:] |= stored[:-1].copy()
            stored[kept] = True
            kept = np.flatnonzero(stored)
        first = np.arange(len(kept)) if begins_interval is None else np.flatnonzero(begins_interval[kept])
        levels = np.empty((len(kept), len(stimuli)))
        for s, column in enumerate(stimuli):
            levels[:, s] = column[kept] if column.ndim else column
        durations = np.broadcast_to(duration, count)[kept].astype(float)
        return cls(durations, levels, np.append(first, len(kept)), np.diff(kept, append=count)[first])

    @classmethod
    def joined(cls, schedules: Sequence["Schedule"]) -> "Schedule":
        """The schedules one after the other. Equal runs that meet become one."""
        duration, levels, repeat = (
            np.concatenate([getattr(s, key) for s in schedules]) for key in ("duration", "levels", "repeat")
        )
        counts = np.concatenate([np.diff(s.first) for s in schedules])
        first = np.append(0, np.cumsum(counts))
        # A run of several pieces gets a number that no neighbour has.
        marks = np.where(counts > 1, np.arange(len(counts)), -1)
        runs = changes([marks, duration[first[:-1]], *levels[first[:-1]].T], len(counts))
        return cls(duration, levels, first, repeat).of_runs(runs, np.add.reduceat(repeat, runs))

    def of_runs(self, runs: np.ndarray, repeat: np.ndarray) -> "Schedule":
        """These runs, each repeated so often."""
        counts = self.first[runs + 1] - self.first[runs]
        pieces = ranges(self.first[runs], counts)
        return Schedule(self.duration[pieces], self.levels[pieces], np.append(0, np.cumsum(counts)), repeat)

    def between(self, first: int, end: int) -> "Schedule":
        """The intervals from `first` up to `end`."""
        ends = np.cumsum(self.repeat)
        runs = np.arange(np.searchsorted(ends, first, "right"), np.searchsorted(ends, end) + 1)
        return self.of_runs(runs, np.diff(np.minimum(ends[runs], end), prepend=first))

    @property
    def intervals(self) -> int:
        """The number of intervals."""
        return int(self.repeat.sum())

    @property
    def run_duration(self) -> np.ndarray:
        """The length of one interval of each run."""
        return np.add.reduceat(self.duration, self.first[:-1])

    @property
    def length(self) -> float:
        """The duration of the whole sweep."""
        return float(self.run_duration @ self.repeat)

    def pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Expand the runs, and return each piece's duration, its levels, and the index of its interval."""
        counts = np.repeat(np.diff(self.first), self.repeat)
        index = ranges(np.repeat(self.first[:-1], self.repeat), counts)
        return self.duration[index], self.levels[index], np.repeat(np.arange(len(counts)), counts)

    def edges(self) -> np.ndarray:
        """Return the start time of each interval, and the end of the last."""
        step = self.run_duration
        starts = running_sum(step, self.repeat)
        within = ranges(np.zeros_like(self.repeat), self.repeat) * np.repeat(step, self.repeat)
        return np.append(np.repeat(starts[:-1], self.repeat) + within, starts[-1])

    def mean_levels(self) -> np.ndarray:
        """Return each interval's time average of the stimuli, with shape (intervals, stimuli)."""
        means = self.levels[self.first[:-1]]
        total = self.run_duration
        mixed = (np.diff(self.first) > 1) & (total > 0)
        weighted = np.add.reduceat(self.levels * self.duration[:, None], self.first[:-1])
        means[mixed] = weighted[mixed] / total[mixed, None]
        return np.repeat(means, self.repeat, axis=0)


@dataclass(frozen=True, eq=False)
class Sweep(Frozen):
    """A continuous stretch of recording, at whose start the channels are in the model's initial state."""

    schedule: Schedule
    current: np.ndarray | None  # (intervals,), NaN where unobserved; None if there are only stimuli
