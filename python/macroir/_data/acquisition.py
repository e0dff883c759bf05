"""How a recording was acquired: its low-pass filters, its sampling, and the number of sweeps averaged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from .. import _units
from .._errors import InputError, shown
from .._fingerprint import digest
from .schedule import CHUNK, Sweep

DEFAULT_POLES = 4
MOST_POLES = 8
_SAME = 1e-9  # Lengths that differ by less than this fraction differ only by round-off.


@dataclass(frozen=True)
class Lowpass:
    """An analogue Bessel low-pass filter, whose gain is −3 dB at `cutoff_hz`."""

    cutoff_hz: float
    poles: int = DEFAULT_POLES

    def __str__(self) -> str:
        return f"{_units.format_frequency(self.cutoff_hz)}, {self.poles}-pole"


def make_lowpass(cutoff: object, poles: object) -> Lowpass:
    """Check a cut-off frequency and a number of poles that a user gave."""
    if isinstance(poles, bool) or not isinstance(poles, Integral) or not 1 <= int(poles) <= MOST_POLES:
        raise InputError(
            f"a low-pass filter's poles must be a whole number from 1 to {MOST_POLES}, not {shown(poles)}; "
            "give filters in series one after the other"
        )
    return Lowpass(_units.frequency(cutoff, "a low-pass filter's cut-off"), int(poles))


@dataclass(frozen=True)
class Acquisition:
    """What is known of one sweep that its intervals no longer show once they are binned or averaged.

    The sampling is either stated or assumed, so at most one of the first two fields is set. They have
    different units because the time of a recording may have none, and is then in the unit of a model.
    """

    stated_rate: float | None = None  # in Hz, from the user or from an amplifier's file
    assumed_interval: float | None = None  # the length of the original rows, in the recording's unit of time
    averaged: int = 1  # the number of recorded sweeps whose mean this sweep is
    signature: str | None = None  # that of the sweep before it was prepared

    def rate(self, time_unit: str | None) -> float | None:
        """Return the digitiser's rate in Hz, if it is known, given the unit of the recording's time."""
        if self.assumed_interval is None or time_unit is None:
            return self.stated_rate
        return _units.factor("s", time_unit) / self.assumed_interval

    def interval(self, time_unit: str | None) -> float | None:
        """Return the length of one sample in the unit of the recording's time, if it is known."""
        if self.stated_rate is None or time_unit is None:
            return self.assumed_interval
        return _units.factor("s", time_unit) / self.stated_rate

    def with_rate(self, rate: float) -> "Acquisition":
        return replace(self, stated_rate=rate, assumed_interval=None)

    def slower(self, factor: int) -> "Acquisition":
        """Return this for a recording that keeps only one sample in so many."""
        rate = self.stated_rate and self.stated_rate / factor
        return replace(self.rescaled(factor), stated_rate=rate)

    def confirmed(self, time_unit: str | None) -> "Acquisition":
        """Return this with the assumed sampling as a stated one, for rows that are known to be samples."""
        rate = self.rate(time_unit)
        return self if rate is None else self.with_rate(rate)

    def rescaled(self, time_factor: float) -> "Acquisition":
        """Return this for a recording whose times have been multiplied by `time_factor`."""
        if self.assumed_interval is None:
            return self
        return replace(self, assumed_interval=self.assumed_interval * time_factor)


def signature(sweep: Sweep) -> str | None:
    """A short digest of some samples across the sweep, by which a fit knows it again. None if it has none."""
    if sweep.current is None:
        return None
    samples = sweep.current[:: len(sweep.current) // 256 + 1]
    return None if np.isnan(samples).all() else digest(len(sweep.current), samples)[:16]


def is_observed(sweep: Sweep) -> bool:
    """Return whether any interval has a current. A long sweep is read only as far as the first that has."""
    current = np.empty(0) if sweep.current is None else sweep.current
    return any(not np.isnan(current[i : i + CHUNK]).all() for i in range(0, len(current), CHUNK))


def row_interval(sweep: Sweep) -> float | None:
    """Return the length of the sweep's intervals if they are even, or else None.

    Unobserved intervals may have other lengths, since a gap or the time before a crop is one such interval.
    So one of them alone says nothing of the sampling, while several even ones count as a protocol's do.
    """
    if sweep.current is not None and len(sweep.current) == 1 and not is_observed(sweep):
        return None
    lengths, repeat = sweep.schedule.run_duration, sweep.schedule.repeat
    counted = lengths > 0
    if sweep.current is not None and np.ptp(lengths) > _SAME * lengths.max():
        counted &= np.logical_or.reduceat(~np.isnan(sweep.current), np.cumsum(repeat) - repeat)
    lengths, repeat = lengths[counted], repeat[counted]
    if not len(lengths) or np.ptp(lengths) > _SAME * lengths[0]:
        return None
    # The longest run is chosen because an interval that is a sum of pieces may carry round-off.
    return float(lengths[np.argmax(repeat)])


def same(a: float | None, b: float | None) -> bool:
    """Return whether two rates or lengths are equal but for round-off, or are both unknown."""
    return a is b if a is None or b is None else math.isclose(a, b, rel_tol=_SAME)


def common(values: Sequence[float | None]) -> float | None:
    """Return the value that all sweeps share, or None if they differ."""
    return values[0] if all(same(value, values[0]) for value in values) else None


def without_round_off(value: float | None) -> float | None:
    """Round to twelve digits, so that 1 / 0.0001 is 10000 whichever way it was computed."""
    return None if value is None else float(f"{value:.12g}")
