"""Finds the hum of the mains: a comb of spectral lines whose frequency is a little off, and wanders.

The lines are measured in overlapping windows, on the differences between neighbouring samples. Those have a
flatter spectrum than the current, and its steps show in them as outliers that can be left out. Only lines
that stand clear of the spectrum around them count, so that the channels' own current is not subtracted.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _units
from .._errors import InputError
from .acquisition import common, is_observed, row_interval
from .base import Data
from .schedule import Sweep

MAINS = (50.0, 60.0)  # Hz
LEAST_CYCLES = 5  # in a sweep
_CYCLES = 100  # in a window; over longer times the mains are not steady enough for the high harmonics
_OFF, _WANDER = 0.02, 0.002  # how far the frequency may be from the nominal one, and from its own mean
_MOST_HARMONICS, _MOST_WINDOWS = 100, 40
_PADDING = 4


@dataclass(frozen=True, eq=False)
class Hum:
    """`waves` has the hum at each sample of each sweep."""

    frequency: float
    rms: float
    waves: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class _Window:
    """Frequencies are in cycles per sample."""

    sweep: int
    rows: slice
    trace: np.ndarray

    def tapered(self) -> np.ndarray:
        """The differences, scaled so that their Fourier sum is a line's complex amplitude."""
        change = np.diff(np.asarray(self.trace[self.rows], dtype=float), prepend=np.nan)
        if np.isnan(change).mean() > 0.5:
            return np.zeros(len(change))
        change -= np.nanmedian(change)
        weight = np.hanning(len(change)) * (np.abs(change) <= 7 * np.nanmedian(np.abs(change)))
        return np.nan_to_num(change) * weight * (2 / max(weight.sum(), 1))

    def prominence(self, lines: np.ndarray) -> np.ndarray:
        """The power at these frequencies, over that around them. The last axis has neighbouring ones."""
        tapered = self.tapered()
        size = _PADDING * 2 ** math.ceil(math.log2(len(tapered)))
        power = np.abs(np.fft.rfft(tapered, size)) ** 2
        centres = lines.mean(axis=-1, keepdims=True)
        # The spectrum may be steep, so the two sides are equally wide.
        reach = np.minimum(max(centres.min() / 2, 8 / len(tapered)), centres)
        around = power.take(((centres + reach * np.linspace(-1, 1, 65)) * size).astype(int), mode="clip")
        usual = np.median(around, axis=-1, keepdims=True) / math.log(2)
        return power.take((lines * size + 0.5).astype(int), mode="clip") / (usual + 1e-300)

    def wave(self, fundamental: float, harmonics: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The sum of these shares of the lines, at the frequency near this one that they have here."""
        tapered = self.tapered()
        time = np.arange(len(tapered)) - (len(tapered) - 1) / 2
        lines = _comb(fundamental, _WANDER, harmonics, len(time))
        evidence = _evidence(self.prominence(lines))
        place = evidence.sum(axis=0).argmax()
        fundamental, weights = lines[0, place] / harmonics[0], evidence[:, place] * harmonics**2 + 1e-300
        # Between the spectrum's bins, the frequency shows in how each line's phase turns along the window.
        turning = []
        for line in self._lines(time, fundamental, harmonics):
            whole, weighted = _fourier(line, tapered), _fourier(line, tapered * time)
            turning.append((weighted * whole.conjugate()).imag / (abs(whole) ** 2 + 1e-300))
        slope = 2 * np.pi * np.average(time**2, weights=np.hanning(len(time)))
        change = np.average(turning / harmonics, weights=weights) / slope
        fundamental += np.clip(change, -0.5 / len(time), 0.5 / len(time))
        gains = shares / (1 - np.exp(-2j * np.pi * fundamental * harmonics))
        pairs = zip(gains, self._lines(time, fundamental, harmonics), strict=True)
        return sum(((gain * _fourier(line, tapered) * line).real for gain, line in pairs), 0 * time)

    @staticmethod
    def _lines(time: np.ndarray, fundamental: float, harmonics: np.ndarray) -> Iterator[np.ndarray]:
        first = line = np.exp(2j * np.pi * fundamental * time)
        for harmonic in range(1, harmonics[-1] + 1):
            if harmonic in harmonics:
                yield line
            line = line * first


def _fourier(line: np.ndarray, x: np.ndarray) -> complex:
    return np.sum(line * x).conjugate()  # A dot product would wait for threads on a busy machine.


def _windows(traces: Sequence[np.ndarray], length: int) -> Iterator[_Window]:
    for sweep, trace in enumerate(traces):
        if len(trace) * _CYCLES >= length * LEAST_CYCLES:
            size = min(length, len(trace))
            starts = np.linspace(0, len(trace) - size, math.ceil(2 * (len(trace) - size) / size) + 1)
            yield from (_Window(sweep, slice(start, start + size), trace) for start in starts.astype(int))


def _comb(middle: float, spread: float, harmonics: np.ndarray, samples: int) -> np.ndarray:
    """The harmonics, in rows, of frequencies that are close enough together to resolve the highest."""
    steps = math.ceil(_PADDING * spread * middle * harmonics[-1] * samples)
    return np.outer(harmonics, middle * (1 + np.linspace(-spread, spread, 1 + 2 * steps)))


def _evidence(prominence: np.ndarray) -> np.ndarray:
    """The log-likelihood ratio for a line in one window's spectrum."""
    return np.maximum(prominence, 1) - 1 - np.log(np.maximum(prominence, 1))


def find_hum(traces: Sequence[np.ndarray], rate: float, nominal: Sequence[float] = MAINS) -> Hum | None:
    """The hum near one of these frequencies in sweeps that are sampled at `rate`, if any stands out."""
    windows = list(_windows(traces, int(_CYCLES * rate / nominal[0])))
    counts = [min(_MOST_HARMONICS, int(0.48 * rate / frequency)) for frequency in nominal]
    if not windows or not min(counts):
        return None
    some, best = windows[:: 1 + len(windows) // _MOST_WINDOWS], 0.0
    for frequency, count in zip(nominal, counts, strict=True):
        lines = _comb(
            frequency / rate, _OFF, np.arange(1, count + 1), max(w.rows.stop - w.rows.start for w in some)
        )
        pooled = sum((window.prominence(lines) for window in some), 0 * lines) / len(some)
        # A line must be twice as high as its surroundings too, since those are not quite flat.
        evidence = len(some) * _evidence(pooled) * (pooled > 2)
        place = int(evidence.sum(axis=0).argmax())
        # Any high line, such as a power supply's, is near some harmonic, and so are its own harmonics.
        clear = 1 + np.flatnonzero(evidence[:, place] > 12)
        is_comb = (evidence[:3, place] > 6).any() or (len(clear) >= 4 and np.gcd.reduce(clear) <= 2)
        if (strongest := evidence[:, place].max()) > max(best, 25) and is_comb:
            best, fundamental = strongest, lines[0, place]
            harmonics = 1 + np.flatnonzero(evidence[:, place] > 6)
            shares = 1 - 1 / pooled[harmonics - 1, place]  # of a line's height that is not noise
    if not best:
        return None

    waves, weights = ([np.zeros(len(trace)) for trace in traces] for _ in range(2))
    for window in windows:
        wave = window.wave(fundamental, harmonics, shares)
        blend = (np.hanning(len(wave)) + 1e-6) * wave.any()
        waves[window.sweep][window.rows] += blend * wave
        weights[window.sweep][window.rows] += blend
    waves = [wave / np.maximum(weight, 1e-9) for wave, weight in zip(waves, weights, strict=True)]
    rms = math.sqrt(sum(np.sum(wave**2) for wave in waves) / sum(map(len, waves)))
    return Hum(float(fundamental * rate), rms, waves)


def without_hum(data: Data, frequency: float | str) -> Data:
    """The recording less its hum near this frequency, or for "auto" near that of any mains."""
    is_auto = isinstance(frequency, str) and frequency.strip().casefold() == "auto"
    nominal = MAINS if is_auto else (_units.frequency(frequency, "the hum's frequency"),)
    if not data._has_current:
        raise InputError("there is no 'current' column, so there is no hum to subtract")
    if "time" not in data.units:
        raise InputError("hum can be found only if the unit of the recording's time is stated (`unit`)")
    steps = [step for sweep in data._sweeps if (step := row_interval(sweep)) or is_observed(sweep)]
    if not steps or (step := common(steps)) is None:
        raise InputError("hum can be found only in evenly spaced samples, so subtract it before you bin them")
    rate, traces = (
        _units.factor("s", data.units["time"]) / step,
        [np.asarray(s.current) for s in data._sweeps],
    )
    if rate < 2.1 * max(nominal) or max(map(len, traces)) < LEAST_CYCLES * rate / nominal[0]:
        raise InputError(
            f"hum at {nominal[0]:g} Hz can be found only in sweeps of at least {LEAST_CYCLES} of its cycles, "
            "with more than two samples in each"
        )
    if (hum := find_hum(traces, rate, nominal)) is None:
        near = " or ".join(f"{each:g}" for each in nominal)
        data._warn("no-hum", f"no hum near {near} Hz stands out from the spectrum, so nothing was subtracted")
        return data
    pairs = zip(data._sweeps, traces, hum.waves, strict=True)
    return data._of(Sweep(sweep.schedule, trace - wave) for sweep, trace, wave in pairs)
