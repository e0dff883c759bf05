"""Follows the current levels of a trace, whose baseline may drift.

The levels are evenly spaced, one amplitude apart. So the current modulo the amplitude is the same at every
level, and the baseline can be followed without knowing how many channels are open.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d
from scipy.special import ndtr

from .amplitude import SD_PER_MEDIAN, STEADY


@dataclass(frozen=True, eq=False)
class Baseline:
    """The current of one level along a sweep, as straight lines between points."""

    times: np.ndarray
    values: np.ndarray

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.values)

    def shifted(self, change: float) -> "Baseline":
        return replace(self, values=self.values + change)


@dataclass(frozen=True)
class Level:
    """One of the evenly spaced levels. `index` counts amplitudes from the baseline."""

    index: int
    samples: int
    settled: int  # those of its samples that are away from any transition
    noise: float


def block_means(times: np.ndarray, blocks: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    """The mean time and the mean of each column, in every block that has enough samples."""
    counts = np.bincount(blocks)
    enough = counts >= max(1, counts.max(initial=0) // 10)
    return [np.bincount(blocks, column)[enough] / counts[enough] for column in (times, *columns)]


def blocks_of(times: np.ndarray, length: int, window: float) -> np.ndarray:
    return times * max(1, round(length / window)) // length


def through_blocks(times: np.ndarray, values: np.ndarray, length: int) -> Baseline:
    """The baseline through these points, carried on in a straight line for half a step at each end."""
    if len(times) < 2:
        return Baseline(np.zeros(1), values if len(values) else np.zeros(1))
    first = (
        max(-1.0, times[0] - (times[1] - times[0]) / 2),
        min(length, times[-1] + (times[-1] - times[-2]) / 2),
    )
    slopes = np.diff(values)[[0, -1]] / np.diff(times)[[0, -1]]
    ends = values[[0, -1]] + slopes * (first - times[[0, -1]])
    return Baseline(
        np.concatenate([first[:1], times, first[1:]]), np.concatenate([ends[:1], values, ends[1:]])
    )


def window_for(traces: Sequence[np.ndarray], amplitude: float, correlation: int) -> float:
    """How many samples the baseline needs. The more the levels overlap, the less each sample says of it."""
    samples = np.concatenate([x[::correlation] for x in traces])[: 2500 * STEADY]
    phases = np.exp(2j * np.pi / amplitude * samples[~np.isnan(samples)])
    blocks = np.array_split(phases, max(1, len(phases) // STEADY))
    coherence = np.mean([abs(block.mean()) ** 2 - 1 / len(block) for block in blocks])
    return correlation * max(STEADY, 30 / max(coherence, 1e-4))


class LevelTracker:
    """Fits current = baseline(t) + amplitude × level to the sweeps, where the level is a whole number.

    Which level is the shut one is left open: at first, level 0 is just the one nearest to zero.
    """

    def __init__(
        self,
        traces: Sequence[np.ndarray],
        amplitude: float,
        *,
        window: float,
        correlation: int,
        is_faint: bool,
    ) -> None:
        """If the levels are faint, blocks are pooled, even across sweeps, until the baseline is smooth."""
        self.amplitude, self.window, self.lengths = amplitude, window, [len(x) for x in traces]
        # This many samples are left out on each side of a transition.
        self.margin = max(2, -(-4 // correlation))
        # One sample in each correlation time tells nearly all.
        self.times = [np.arange(0, len(x), correlation)[~np.isnan(x[::correlation])] for x in traces]
        self.currents = [x[times] for x, times in zip(traces, self.times, strict=True)]
        self.blocks = [blocks_of(t, n, window) for t, n in zip(self.times, self.lengths, strict=True)]
        self.baselines: list[Baseline] = []
        means = [
            self._block_means(sweep, np.ones(len(x), dtype=bool), np.cos(angle), np.sin(angle))
            for sweep, x in enumerate(self.currents)
            for angle in [2 * np.pi / amplitude * x]
        ]
        for self.pooled in (1, 5, 15) if is_faint else (1,):
            _, cosine, sine = uniform_filter1d(np.hstack(means), self.pooled)
            if np.abs(np.diff(np.unwrap(np.arctan2(sine, cosine)))).max(initial=0) < np.pi / 2:
                break
        angles = np.split(np.arctan2(sine, cosine), np.cumsum([len(times) for times, *_ in means])[:-1])
        for sweep, (times, *_) in enumerate(means):
            values = np.unwrap(angles[sweep]) * amplitude / (2 * np.pi)
            # Each sweep's baseline goes on from that of the one before.
            before = self.baselines[-1].values[-1:] if self.baselines else np.zeros(1)
            values = (
                values + amplitude * np.round((before - values[:1]) / amplitude) if len(values) else before
            )
            self.baselines.append(through_blocks(times, values, self.lengths[sweep]))

    def _block_means(self, sweep: int, used: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
        return block_means(*(x[used] for x in (self.times[sweep], self.blocks[sweep], *columns)))

    def _residuals(self, sweep: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sample's level, its distance from that level, and whether it is away from all transitions."""
        relative = self.currents[sweep] - self.baselines[sweep](self.times[sweep])
        level = np.round(relative / self.amplitude)
        width = 2 * self.margin + 1
        is_settled = maximum_filter1d(level, width) == minimum_filter1d(level, width)
        if is_settled.sum() < len(level) / 5:  # In a busy patch, every sample is beside a transition.
            is_settled[:] = True
        return level, relative - level * self.amplitude, is_settled

    def refine(self, *, fit_amplitude: bool) -> None:
        """Improve the amplitude and the baselines by least squares, on the samples that are near a level."""
        fits = [self._residuals(sweep) for sweep in range(len(self.lengths))]
        distances = np.concatenate([np.abs(residual[settled]) for _, residual, settled in fits])
        if not len(distances):
            return
        # Brief events that do not reach the threshold would pull a level towards the other, so they are cut
        # off.
        limit = max(2 * SD_PER_MEDIAN * np.median(distances), self.amplitude / 20)
        fits = [(level, residual, settled & (np.abs(residual) < limit)) for level, residual, settled in fits]
        covariance = variance = 0.0
        for (level, residual, used), blocks in zip(fits, self.blocks, strict=True):
            # Only the differences within a block count, since each block has its own baseline.
            block = blocks[used]
            centred = (
                level[used] - (np.bincount(block, level[used]) / np.maximum(np.bincount(block), 1))[block]
            )
            covariance, variance = covariance + centred @ residual[used], variance + centred @ centred
        if fit_amplitude and variance > 1:
            self.amplitude += covariance / variance
        for sweep, (level, _, used) in enumerate(fits):
            if used.any():
                times, values = self._block_means(sweep, used, self.currents[sweep] - level * self.amplitude)
                self.baselines[sweep] = through_blocks(times, values, self.lengths[sweep])

    def align_across_breaks(self) -> None:
        """Where the baseline changed between sweeps or during a long gap, match the levels on both sides.

        Such a change is known only up to a whole number of amplitudes, which this settles.
        """
        earlier: Counter[int] = Counter()
        shift, last = 0, None
        for sweep, baseline in enumerate(self.baselines):
            level, _, settled = self._residuals(sweep)
            times, values = self.times[sweep], baseline.values.copy()
            for rows in np.split(np.arange(len(times)), 1 + np.flatnonzero(np.diff(times) > self.window)):
                if not len(rows):
                    continue
                first, final = times[rows[[0, -1]]]
                counts = Counter(level[rows][settled[rows]].astype(int).tolist())
                occupied = {k: n for k, n in counts.items() if n > max(2, counts.total() / 500)}
                change = 0 if last is None else abs(float(baseline(first)) - last) / self.amplitude
                # Without any change, a new level is more likely to be a second channel.
                if change > 0.1 and occupied and earlier:
                    shift = _best_shift(occupied, earlier, so_far=shift, by_occupancy=change > 0.25)
                earlier.update({k - shift: n for k, n in occupied.items()})
                moved = baseline.times >= (first if rows[0] else -np.inf)
                values[moved] = baseline.values[moved] + shift * self.amplitude
                last = float(baseline(final))
            self.baselines[sweep] = replace(baseline, values=values)

    def occupied(self) -> list[Level]:
        """The neighbouring levels that the current reaches, in ascending order."""
        level, residual, settled = map(
            np.concatenate, zip(*map(self._residuals, range(len(self.lengths))), strict=True)
        )

        def describe(index: int) -> Level:
            there = level == index
            calm = there & settled
            distances = np.abs(residual[calm if calm.sum() >= 10 else there])
            return Level(
                index, int(there.sum()), int(calm.sum()), SD_PER_MEDIAN * float(np.median(distances))
            )

        indices, counts = np.unique(level, return_counts=True)
        found = [describe(int(indices[counts.argmax()]))]
        for side in (-1, 1):
            while True:
                # Noise takes the current halfway to the next level far more often than all the way.
                last = found[0 if side < 0 else -1]
                reached = np.sum((level == last.index + side) & (side * residual > -self.amplitude / 4))
                noise = 1.1 * max(found, key=lambda other: other.samples).noise + 1e-9 * self.amplitude
                if reached < 3 + 3 * last.samples * ndtr(-0.75 * self.amplitude / noise):
                    break
                found.insert(0 if side < 0 else len(found), describe(last.index + side))
        return found


def _best_shift(occupied: dict[int, int], earlier: Counter[int], *, so_far: int, by_occupancy: bool) -> int:
    """The number of levels to take from `occupied` so that most of them are among the `earlier` ones."""

    def merit(shift: int) -> tuple[int, int, int]:
        shared = [n * earlier[k - shift] for k, n in occupied.items() if k - shift in earlier]
        return len(shared), by_occupancy * sum(shared), -abs(shift - so_far)

    return max(sorted({k - other for k in occupied for other in earlier}), key=merit)
