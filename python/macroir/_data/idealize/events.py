"""Threshold crossings, and what a low-pass filter does to brief events.

The current is scaled so that shut is 0 and open is 1. The filter is taken to be Gaussian, which a Bessel
filter closely resembles. Its `width` is the standard deviation of its impulse response.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, ndtri

# A Gaussian filter's width times its cut-off frequency, and its rise time (at the steepest slope) over its
# width.
WIDTH_TIMES_CUTOFF = float(np.sqrt(np.log(2)) / (2 * np.pi))
RISE_PER_WIDTH = float(np.sqrt(2 * np.pi))


def width_of(cutoffs: Sequence[float]) -> float:
    """The width of filters in series, whose cut-offs are in cycles per sample."""
    return float(np.linalg.norm(WIDTH_TIMES_CUTOFF / np.array(cutoffs, dtype=float)))


def observed_runs(x: np.ndarray) -> list[slice]:
    """The runs of samples that were observed."""
    bounds = np.flatnonzero(np.diff(~np.isnan(x), prepend=False, append=False)).tolist()
    return [slice(start, end) for start, end in zip(bounds[::2], bounds[1::2], strict=True)]


def filtered(current: np.ndarray, width: float) -> np.ndarray:
    """The current after a Gaussian filter of this width, in samples. Unobserved samples stay so."""
    x = np.array(current, dtype=float)
    for run in observed_runs(x) if width else ():
        x[run] = gaussian_filter1d(x[run], width)
    return x


def crossings(y: np.ndarray, threshold: float) -> np.ndarray:
    """The start, the times at which a line through the samples crosses the threshold, and the end.

    Sample i stands for the time from i to i + 1.
    """
    above = y > threshold
    before = np.flatnonzero(above[1:] != above[:-1])
    return np.concatenate(
        [[0], before + 0.5 + (threshold - y[before]) / (y[before + 1] - y[before]), [len(y)]]
    )


def excursions(y: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the ends of the stretches above a threshold."""
    edges = crossings(y, threshold)[int(not y[0] > threshold) :]
    return edges[:-1:2], edges[1::2]


def measured_width(stretches: Sequence[np.ndarray]) -> float:
    """The filter's width, from the mean shape of isolated transitions. It is 0 if they are abrupt."""
    edges = [crossings(y, 0.5) for y in stretches]
    room = [np.minimum(np.diff(crossed)[:-1], np.diff(crossed)[1:]) for crossed in edges]
    if sum(map(len, room)) < 8:
        return 0.0
    least = np.sort(np.concatenate(room))[-min(2000, max(4, sum(map(len, room)) // 4))]
    offsets = np.linspace(0, 1, 60) ** 2 * min(least / 2, 200)
    rises = []
    for y, crossed, clear in zip(stretches, edges, room, strict=True):
        times = crossed[1:-1][clear >= least, None] - 0.5
        rise = _between_samples(y, times + offsets) - _between_samples(y, times - offsets)
        rises.append(rise * np.sign(rise.sum(axis=1, keepdims=True)))
    # Within one width on either side, a Gaussian filter's step response covers 68% of the step.
    width = np.interp(0.6827, np.maximum.accumulate(np.concatenate(rises).mean(axis=0)), offsets)
    # The straight lines between the samples give even an abrupt step a width of up to half a sample.
    return float(np.sqrt(width**2 - 1 / 6)) if width > 0.65 else 0.0


def _between_samples(y: np.ndarray, times: np.ndarray) -> np.ndarray:
    before = np.clip(times.astype(int), 0, max(len(y) - 2, 0))
    return y[before] + (times - before) * (y[np.minimum(before + 1, len(y) - 1)] - y[before])


def length_reaching(height: float, width: float) -> float:
    """The length of the event whose filtered peak just reaches this share of the amplitude."""
    return float(2 * width * ndtri((1 + height) / 2))


def true_lengths(measured: np.ndarray, width: float) -> np.ndarray:
    """The lengths of the events that stay beyond the threshold for the `measured` times.

    A brief event does not reach its full amplitude, so it crosses late and returns early. One of length w is
    at the threshold at the times ±m/2 for which Φ((m + w)/2σ) − Φ((m − w)/2σ) = ½, σ being the width.
    """
    if not width:
        return measured
    m = np.linspace(0, 8, 161)
    w = m + 1
    for _ in range(20):
        late, early = (m + w) / 2, (m - w) / 2
        slope = (np.exp(-(late**2) / 2) + np.exp(-(early**2) / 2)) / (2 * RISE_PER_WIDTH)
        w = w - (ndtr(late) - ndtr(early) - 0.5) / slope
    return measured + width * np.interp(measured / width, m, w - m, right=0)


def corrected_edges(edges: np.ndarray, width: float) -> np.ndarray:
    """Lengthen the brief events to their true lengths, at the cost of their neighbours."""
    lengths = np.diff(edges)
    half = (true_lengths(lengths, width) - lengths) / 2
    half[[0, -1]] = 0  # These two are cut short, and are no brief events.
    shifts = np.minimum(half[:-1], 0.49 * lengths[1:]) - np.minimum(half[1:], 0.49 * lengths[:-1])
    return np.concatenate([edges[:1], edges[1:-1] + shifts, edges[-1:]])


def safe_resolution(stretches: Sequence[np.ndarray], *, width: float, noise: float, events: int) -> float:
    """The shortest length from which on nearly every event is detected, and nearly none is noise."""
    # An event whose peak is 2.5 standard deviations beyond the threshold is detected 99 times in 100.
    detected = length_reaching(min(0.5 + 2.5 * noise, 0.95), width)
    # Noise crosses a threshold on the far side of the baseline as often as it does the real one.
    spans = [excursions(-y, 0.5) for y in stretches]
    false = np.sort(true_lengths(np.concatenate([end - start for start, end in spans]), width))
    tolerated = max(3, events // 500)
    return max(detected, 1.5, float(false[-tolerated]) if len(false) >= tolerated else 0)
