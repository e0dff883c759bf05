"""The size of the step between neighbouring levels of a trace, whatever its baseline does."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, uniform_filter1d

from .events import excursions

SD_PER_MEDIAN = 1.4826  # A normal variable's standard deviation, over the median of its absolute value.
STEADY = 200  # correlation times, over which the baseline is taken to be steady
_MOST_SAMPLES = 500_000  # Statistics of a longer trace are taken from about this many, evenly spread.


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


def spread(traces: Sequence[np.ndarray], lag: int, step: float | None = None) -> float:
    """The noise's standard deviation, judged by the differences at this lag, less any whole steps."""
    differences = _differences(traces, lag)
    if step:
        differences = np.abs(differences - step * np.round(differences / step))
    # A low quantile ignores the transitions. For normal noise, this one is at 0.2533 standard deviations.
    return float(np.quantile(differences, 0.2)) / (0.2533 * np.sqrt(2)) if len(differences) else 0.0


def correlation_time(traces: Sequence[np.ndarray], step: float | None = None) -> int:
    """Roughly the number of samples over which the noise is correlated.

    Rapid gating makes that seem longer, unless the step between the levels is given.
    """
    lag, noise = 1, spread(traces, 1, step)
    while lag < 64 and (wider := spread(traces, 2 * lag, step)) > 1.35 * noise:
        lag, noise = 2 * lag, wider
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


def _sorted_blocks(traces: Sequence[np.ndarray], correlation: int) -> np.ndarray:
    """Rows of samples that are close enough in time to share a baseline.

    One sample in each correlation time is used, since the others would make noise look like a peak.
    """
    samples = np.concatenate([x[::correlation] for x in traces])
    samples = samples[~np.isnan(samples)]
    size = max(1, min(STEADY, len(samples)))
    starts = np.arange(0, len(samples) - size + 1, size * (1 + len(samples) // _MOST_SAMPLES))
    return np.sort(samples[starts[:, None] + np.arange(size)])


def _from_commonest_level(blocks: np.ndarray) -> np.ndarray:
    """How far each sample is from the commonest current of its block, which is on some level."""
    width = blocks.shape[1] // 5
    densest = (blocks[:, width:] - blocks[:, :-width]).argmin(axis=1)
    return np.abs(blocks - blocks[np.arange(len(blocks)), densest + width // 2, None]).ravel()


def _period(blocks: np.ndarray) -> float | None:
    """The spacing of many levels that overlap, from a peak in the blocks' characteristic functions."""
    blocks = blocks[:: 1 + len(blocks) // 400]
    if len(blocks) < 10 or not (extent := np.median(blocks[:, -1] - blocks[:, 0])) > 0:
        return None
    cycles = np.arange(1, 16, 0.1) / extent
    angles = (2 * np.pi * (blocks - blocks[:, :1])).astype(np.float32)
    power = np.array(
        [
            np.mean(np.cos(f * angles).mean(axis=1) ** 2 + np.sin(f * angles).mean(axis=1) ** 2)
            for f in cycles.astype(np.float32)
        ]
    )
    valley = np.minimum.accumulate(power)
    clear = power > valley * (1.2 + 10 / np.sqrt(len(blocks)))
    return 1 / cycles[np.argmax(power * clear)] if clear.any() else None


def level_spacing(traces: Sequence[np.ndarray], correlation: int, is_raw: bool = True) -> float | None:
    """The step between levels that show as peaks in the distribution of the current, if any do."""
    if not traces or (blocks := _sorted_blocks(traces, correlation)).size < 20:
        return None
    distances, noise = _from_commonest_level(blocks), spread(traces, correlation)
    # Rapid gating makes the noise seem larger than it is, so finer bins are tried as well.
    peak = _second_peak(distances, noise) or _second_peak(distances, 0.4 * noise)
    return peak or (_period(blocks) if is_raw else None)


def find_amplitude(traces: Sequence[np.ndarray], correlation: int) -> tuple[float | None, int]:
    """The step, roughly and without its sign, if there is one; and how many samples to average to see it."""
    widths = 1, 4 * correlation, 16 * correlation
    for width in widths:
        if step := level_spacing(
            [running_mean(x, width) for x in traces], max(width, correlation), width == 1
        ):
            return step, width
    for width in widths:
        if step := _height_of_longest_events(
            [running_mean(x, width) for x in traces], max(width, correlation)
        ):
            return step, width
    return None, 1


def _height_of_longest_events(traces: Sequence[np.ndarray], correlation: int) -> float | None:
    """The amplitude of events that are too rare, brief or varied to make a peak."""
    pieces = [
        piece - np.median(piece)
        for x in traces
        for piece in np.array_split(x[~np.isnan(x)], 1 + len(x) // (STEADY * correlation))
        if len(piece)
    ]
    y = np.concatenate(pieces)
    threshold = 5 * SD_PER_MEDIAN * np.median(np.abs(y))
    if np.sum(y < -threshold) > np.sum(y > threshold):
        y = -y
    starts, ends = excursions(y, threshold)
    longest = np.argsort(ends - starts)[-max(3, len(starts) // 30) :]
    # Noise and spikes do not stay beyond the threshold for several correlation times.
    if len(longest) < 3 or np.median((ends - starts)[longest]) < 3 * correlation:
        return None
    return float(np.median(y[((starts + ends)[longest] / 2).astype(int)]))


def running_mean(x: np.ndarray, width: int) -> np.ndarray:
    if width == 1:
        return x
    missing = np.isnan(x)
    return np.where(
        maximum_filter1d(missing, width), np.nan, uniform_filter1d(np.where(missing, 0, x), width)
    )
