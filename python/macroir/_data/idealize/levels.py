"""Finds the current levels of a single-channel trace, whose baseline may drift.

The levels are evenly spaced, one amplitude apart. So the amplitude shows in the differences between nearby
samples, whatever the drift. And the current modulo the amplitude is the same at every level, so the baseline
can be followed without knowing when the channel is open.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, minimum_filter1d, uniform_filter1d

from ..._errors import InputError
from .events import excursions

NO_OPENINGS = (
    "no openings stand out from the noise, or no event lasts long enough to show its full size. If there "
    "are some, give their amplitude (`amplitude`), or filter the trace more (`gaussian`)"
)
_MOST_SAMPLES = 500_000  # Statistics of a longer trace are taken from about this many, evenly spread.
_SD_PER_MEDIAN = 1.4826  # A normal variable's standard deviation, over the median of its absolute value.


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
    noise: float


def _differences(traces: Sequence[np.ndarray], lag: int) -> np.ndarray:
    stride = 1 + sum(map(len, traces)) // _MOST_SAMPLES
    found = np.abs(np.concatenate([x[lag::stride] - x[:-lag:stride] for x in traces]))
    return found[~np.isnan(found)]


def dithered(traces: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """The traces with a coarse digitiser's steps smoothed out, so that those are not taken for levels."""
    values = np.unique(np.concatenate([x[:: 1 + sum(map(len, traces)) // _MOST_SAMPLES] for x in traces]))
    steps = np.diff(values[~np.isnan(values)])
    # A trace with very few values is already idealised, and one with many has no coarse steps.
    if not 4 <= len(steps) <= 200 or np.median(steps) > 1.01 * steps.min():
        return traces
    rng = np.random.default_rng(0)
    return [x + steps.min() * rng.uniform(-0.5, 0.5, len(x)) for x in traces]


def _spread(traces: Sequence[np.ndarray], lag: int) -> float:
    """The noise's standard deviation, judged by the differences at this lag."""
    differences = _differences(traces, lag)
    # A low quantile ignores the transitions. For normal noise, this one is at 0.2533 standard deviations.
    return float(np.quantile(differences, 0.2)) / (0.2533 * np.sqrt(2)) if len(differences) else 0.0


def correlation_time(traces: Sequence[np.ndarray]) -> int:
    """Roughly the number of samples over which the noise is correlated."""
    lag, spread = 1, _spread(traces, 1)
    while lag < 64 and (wider := _spread(traces, 2 * lag)) > 1.35 * spread:
        lag, spread = 2 * lag, wider
    return lag


def _second_peak(differences: np.ndarray, noise: float) -> float | None:
    """The place of the highest peak in the distribution of the differences, apart from the one at zero."""
    if len(differences) < 20 or not (top := float(np.sort(differences)[-10])) > 0:
        return None
    # A trace without noise has spikes for peaks, so the bins cannot be in proportion to the noise alone.
    width = max(noise / 4, top / 2000)
    bins = np.bincount((differences[differences <= top + 8 * width] / width).astype(int))
    density = gaussian_filter1d(np.append(bins, np.zeros(20)), 3)
    valley = np.minimum.accumulate(density)
    # A peak must stand clear of the counting error. The smoothing averages about ten bins.
    clear = (density > 1.3 * valley) & (np.sqrt(10 * density) - np.sqrt(10 * valley) > 3)
    return (np.argmax(density * clear) + 0.5) * width if clear.any() else None


def find_amplitude(traces: Sequence[np.ndarray], correlation: int) -> float | None:
    """The size of the step between neighbouring levels, roughly and without its sign, if there is one."""
    # If the peaks overlap, averaging the samples may separate them.
    for width in (1, 4 * correlation, 16 * correlation):
        smoothed = traces if width == 1 else [_running_mean(x, width) for x in traces]
        lag = max(width, correlation)
        differences = np.concatenate([_differences(smoothed, lag * factor) for factor in (4, 16, 64)])
        # Differences within a correlation time repeat each other, and would make noise look like a peak.
        repeats = max(1, lag // (1 + sum(map(len, traces)) // _MOST_SAMPLES))
        # Rapid gating makes the noise seem larger than it is, so finer bins are tried as well.
        for share in (1, 0.4):
            if peak := _second_peak(differences[::repeats], share * _spread(smoothed, lag)):
                return peak
    return _height_of_longest_events(traces, correlation)


def _height_of_longest_events(traces: Sequence[np.ndarray], correlation: int) -> float | None:
    """The amplitude of events that are rare and brief, so that only the longest reach their full height."""
    pieces = [
        piece - np.median(piece)
        for x in traces
        for piece in np.array_split(x[~np.isnan(x)], 1 + len(x) // (200 * correlation))
        if len(piece)
    ]
    y = np.concatenate(pieces)
    threshold = 5 * _SD_PER_MEDIAN * np.median(np.abs(y))
    if np.sum(y < -threshold) > np.sum(y > threshold):
        y = -y
    starts, ends = excursions(y, threshold)
    longest = np.argsort(ends - starts)[-max(3, len(starts) // 30) :]
    # Noise and spikes do not stay beyond the threshold for several correlation times.
    if len(longest) < 3 or np.median((ends - starts)[longest]) < 3 * correlation:
        return None
    return float(np.median(y[((starts + ends)[longest] / 2).astype(int)]))


def _running_mean(x: np.ndarray, width: int) -> np.ndarray:
    missing = np.isnan(x)
    return np.where(
        maximum_filter1d(missing, width), np.nan, uniform_filter1d(np.where(missing, 0, x), width)
    )


def _through_blocks(times: np.ndarray, values: np.ndarray, length: int) -> Baseline:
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


class LevelTracker:
    """Fits current = baseline(t) + amplitude × level to the sweeps, where the level is a whole number.

    Which level is the shut one is left open: at first, level 0 is just the one nearest to zero.
    """

    def __init__(
        self, traces: Sequence[np.ndarray], amplitude: float, *, window: float, correlation: int
    ) -> None:
        self.amplitude, self.window, self.lengths = amplitude, window, [len(x) for x in traces]
        # This many samples are left out on each side of a transition.
        self.margin = max(2, -(-4 // correlation))
        # One sample in each correlation time tells nearly all.
        self.times = [np.arange(0, len(x), correlation)[~np.isnan(x[::correlation])] for x in traces]
        self.currents = [x[times] for x, times in zip(traces, self.times, strict=True)]
        self.blocks = [
            t * max(1, round(n / window)) // n for t, n in zip(self.times, self.lengths, strict=True)
        ]
        self.baselines: list[Baseline] = []
        for sweep, x in enumerate(self.currents):
            angle = 2 * np.pi / amplitude * x
            times, cosine, sine = self._block_means(
                sweep, np.ones(len(x), dtype=bool), np.cos(angle), np.sin(angle)
            )
            values = np.unwrap(np.arctan2(sine, cosine)) * amplitude / (2 * np.pi)
            # Each sweep's baseline goes on from that of the one before.
            before = self.baselines[-1].values[-1:] if self.baselines else np.zeros(1)
            values = (
                values + amplitude * np.round((before - values[:1]) / amplitude) if len(values) else before
            )
            self.baselines.append(_through_blocks(times, values, self.lengths[sweep]))

    def _block_means(self, sweep: int, used: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
        """The mean time and the mean of each column, in every block that has enough of the used samples."""
        blocks = self.blocks[sweep][used]
        counts = np.bincount(blocks)
        enough = counts >= max(1, counts.max(initial=0) // 10)
        return [
            np.bincount(blocks, column[used])[enough] / counts[enough]
            for column in (self.times[sweep], *columns)
        ]

    def _residuals(self, sweep: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sample's level, its distance from that level, and whether it is away from all transitions."""
        relative = self.currents[sweep] - self.baselines[sweep](self.times[sweep])
        level = np.round(relative / self.amplitude)
        width = 2 * self.margin + 1
        is_settled = maximum_filter1d(level, width) == minimum_filter1d(level, width)
        return level, relative - level * self.amplitude, is_settled

    def refine(self, *, fit_amplitude: bool) -> None:
        """Improve the amplitude and the baselines by least squares, on the samples that are near a level."""
        fits = [self._residuals(sweep) for sweep in range(len(self.lengths))]
        distances = np.concatenate([np.abs(residual[settled]) for _, residual, settled in fits])
        if not len(distances):
            return
        # Brief events that do not reach the threshold would pull a level towards the other, so they are cut
        # off.
        limit = max(2 * _SD_PER_MEDIAN * np.median(distances), self.amplitude / 20)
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
                self.baselines[sweep] = _through_blocks(times, values, self.lengths[sweep])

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

    def with_briefly_visited(self, only: Level) -> list[Level]:
        """The only occupied level and, in ascending order, its neighbour if brief events clearly reach it."""
        level = np.concatenate([self._residuals(sweep)[0] for sweep in range(len(self.lengths))])
        below, above = (np.sum(level == only.index + side) for side in (-1, 1))
        # Noise goes both ways equally often.
        if abs(above - below) <= 5 * np.sqrt(above + below):
            return [only]
        neighbour = replace(only, index=only.index + (1 if above > below else -1), samples=1)
        return [only, neighbour] if above > below else [neighbour, only]

    def occupied(self) -> list[Level]:
        """The neighbouring levels at which the current really stays, in ascending order."""
        level, residual, settled = map(
            np.concatenate, zip(*map(self._residuals, range(len(self.lengths))), strict=True)
        )
        if not settled.any():
            raise InputError(
                "the current never stays at one level; the amplitude may be wrong, or the trace too noisy"
            )
        indices, counts = np.unique(level[settled], return_counts=True)
        count = dict(zip(indices.astype(int).tolist(), counts.tolist(), strict=True))
        low = high = max(count, key=count.__getitem__)
        # A rare third level may be an artefact. It is still marked later, but has no say in which level is
        # shut.
        while (best := max(count.get(low - 1, 0), count.get(high + 1, 0))) > (
            settled.sum() / 500 if low < high else 0
        ):
            low, high = (low - 1, high) if count.get(low - 1) == best else (low, high + 1)
        return [
            Level(k, count[k], _SD_PER_MEDIAN * float(np.median(np.abs(residual[settled & (level == k)]))))
            for k in range(low, high + 1)
        ]


def _best_shift(occupied: dict[int, int], earlier: Counter[int], *, so_far: int, by_occupancy: bool) -> int:
    """The number of levels to take from `occupied` so that most of them are among the `earlier` ones."""

    def merit(shift: int) -> tuple[int, int, int]:
        shared = [n * earlier[k - shift] for k, n in occupied.items() if k - shift in earlier]
        return len(shared), by_occupancy * sum(shared), -abs(shift - so_far)

    return max(sorted({k - other for k in occupied for other in earlier}), key=merit)


def guess_shut_level(
    levels: Sequence[Level], baseline: Baseline, amplitude: float
) -> tuple[Level, str | None]:
    """Choose between the lowest and the highest level. Also return the reason, if the choice is in doubt."""
    ends = levels[0], levels[-1]

    def distance_from_zero(level: Level) -> float:
        return float(abs(baseline.values[0] + level.index * amplitude))

    nearer, quieter = min(ends, key=distance_from_zero), min(ends, key=lambda level: level.noise)
    noisier = ends[quieter is ends[0]]
    noise_tells = noisier.noise > quieter.noise * (1.1 + 4 / np.sqrt(min(level.samples for level in ends)))
    rarer, commoner = sorted(ends, key=lambda level: level.samples)
    if distance_from_zero(nearer) < 0.3 * amplitude:
        if noise_tells and nearer is noisier:
            return nearer, "it is at zero, although it is the noisier"
        # A leak can bring the open level near to zero.
        if nearer is rarer and not noise_tells and distance_from_zero(nearer) > 0.1 * amplitude:
            return nearer, "it is the nearer to zero"
        return nearer, None
    if noise_tells:
        return quieter, "it is the less noisy"
    if len(levels) > 2 or commoner.samples > 20 * rarer.samples:
        return commoner, "the current is there more often"
    return nearer, "it is the nearer to zero"
