"""What a `Recording` holds, and the bookkeeping that its methods share."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np

from .. import _units
from .._errors import InputError, shown, within
from .._files import require_unshrunk
from .._legacy import replayed
from .acquisition import (
    DEFAULT_POLES,
    Acquisition,
    Lowpass,
    common,
    is_observed,
    make_lowpass,
    same,
    signature,
    without_round_off,
)
from .named import Named, format_time
from .schedule import Schedule, Sweep
from .whole_cell import WholeCell, make_whole_cell

Time = float | str  # a number in the recording's unit, or text such as "5 ms"


class RecordingBase(Named):
    """The fields and the private methods of a recording. `Recording` adds the public methods.

    The modules that combine, average and write recordings need only this class, so `Recording` can import
    them.
    """

    lowpass: tuple[Lowpass, ...] = ()
    whole_cell: WholeCell | None = None
    _names: tuple[str, ...]  # of the stimuli, in the order of each schedule's columns
    _sweeps: tuple[Sweep, ...]
    _acquisitions: tuple[Acquisition, ...]  # one for each sweep
    # The filters that the amplifier's file records. They have no effect until `with_lowpass` asks for them.
    _recorded_lowpass: tuple[Lowpass, ...] = ()
    _recorded_whole_cell: WholeCell | None = None  # likewise
    _leak_subtracted = False  # whether this package took the passive response off
    _is_simulated = False  # Its clamp is then known.
    # The unit that was given to the times of a protocol's table that stated none.
    _unit_of_bare_times: str | None = None

    @property
    def _has_current(self) -> bool:
        return self._sweeps[0].current is not None

    def _require_unshrunk(self) -> None:
        for sweep in self._sweeps:
            require_unshrunk(sweep.current)

    def _sampled(self) -> Sequence[Acquisition]:
        """Return the acquisitions that decide the sample rate: those of the observed sweeps, if any are."""
        self._require_unshrunk()
        pairs = zip(self._acquisitions, self._sweeps, strict=True)
        return [acquisition for acquisition, sweep in pairs if is_observed(sweep)] or self._acquisitions

    @property
    def _sample_rate(self) -> float | None:
        return without_round_off(common([a.rate(self.units.get("time")) for a in self._sampled()]))

    @property
    def _sample_interval(self) -> float | None:
        """The length of one sample in the recording's own unit of time, or None if that is not known."""
        return common([a.interval(self.units.get("time")) for a in self._sampled()])

    def _sample_interval_in(self, unit: str) -> float | None:
        """Return the length of one sample in a model's unit, which is also that of a time without a unit."""
        data_unit = self.units.get("time", unit)
        interval = common([a.interval(data_unit) for a in self._sampled()])
        return None if interval is None else interval * _units.factor(data_unit, unit)

    @replayed
    def _with_filters(self, given: Sequence[tuple[float | str, int | None]]) -> Self:
        """Return a copy with more filters, each given by the two arguments of `with_lowpass`."""
        filters = list(self.lowpass)
        for cutoff, poles in given:
            if isinstance(cutoff, str) and cutoff.strip().casefold() == "file":
                filters += self._filters_of_file(poles, in_use=filters)
                continue
            new = make_lowpass(cutoff, DEFAULT_POLES if poles is None else poles)
            if 1000 * new.cutoff_hz < (self._sample_rate or 0) and "hz" not in str(cutoff).casefold():
                self._warn(
                    "doubtful-unit",
                    f"a cut-off of {new.cutoff_hz:g} Hz is under a thousandth of the sample rate; "
                    f"if you meant kHz, write {new.cutoff_hz:g}kHz",
                )
            if any(same(lowpass.cutoff_hz, new.cutoff_hz) for lowpass in filters):
                self._warn(
                    "second-filter",
                    f"a low-pass filter at {_units.format_frequency(new.cutoff_hz)} is already in use, and "
                    "this adds another in series; leave it out unless the current really passed both",
                )
            filters.append(new)
        self._warn_if_rows_may_be_bins(filters, self.units.get("time"))
        return self._with(lowpass=filters)

    def _with_panel(self, from_file: bool, **given: Any) -> Self:
        """Return a copy with these arguments of `with_whole_cell`, in place of the file's or earlier ones."""
        base = self._recorded_whole_cell if from_file else self.whole_cell or WholeCell()
        if base is None or (from_file and not base.resistance and given.get("resistance") is None):
            held = f"only {base}" if base else "no single set of whole-cell settings"
            raise InputError(
                f"the file records {held}; give the amplifier's, as in `resistance='6MOhm'` and "
                "`capacitance='11pF'`"
            )
        return self._with(whole_cell=make_whole_cell(base, **given))

    def _filters_of_file(self, poles: int | None, *, in_use: Sequence[Lowpass]) -> list[Lowpass]:
        """Return the filters that the file records, but for those that are already in use."""
        if not self._recorded_lowpass:
            raise InputError(
                "the file records no low-pass filter; give the cut-off from the amplifier's settings, "
                "such as 2kHz"
            )
        new, unmatched = [], list(in_use)
        for recorded in self._recorded_lowpass:
            wanted = make_lowpass(recorded.cutoff_hz, recorded.poles if poles is None else poles)
            used = next(
                (lowpass for lowpass in unmatched if same(lowpass.cutoff_hz, recorded.cutoff_hz)), None
            )
            if used is None:
                new.append(wanted)
                continue
            unmatched.remove(used)
            if used.poles != wanted.poles:
                self._warn("second-filter", f"the file's filter is already in use as {used}, and stays so")
        return new

    def _warn_if_rows_may_be_bins(self, filters: Sequence[Lowpass], time_unit: str | None) -> None:
        """Warn if the sampling was only assumed, and is too slow for filters that were set to suit it."""
        rates = [a.rate(time_unit) for a in self._sampled() if a.stated_rate is None]
        slowest = min(filter(None, rates), default=math.inf)
        # The lowest cut-off is the one that the sampling has to suit.
        cutoff = min((lowpass.cutoff_hz for lowpass in filters), default=0)
        if cutoff > 0.5 * slowest * (1 + 1e-9):
            self._warn(
                "rows-may-be-bins",
                f"the cut-off of {_units.format_frequency(cutoff)} is over half of the rows' rate, "
                f"{_units.format_frequency(slowest)}. The rows are taken to be samples, but may be bins: "
                "state the digitiser's rate (`sample_rate`)",
            )

    def _of(self, sweeps: Iterable[Sweep], **fields: Any) -> Self:
        """Return a copy with a new sweep in place of each, and with any other fields that are given."""
        copy = self._with(_sweeps=tuple(sweeps), _as_released=None, **fields)
        assert len(copy._sweeps) == len(copy._acquisitions)
        return copy

    def _with_other_currents(self, sweeps: Sequence[Sweep], **fields: Any) -> Self:
        """`_of`, for currents that were not prepared from those which the recording has."""
        pairs = zip(self._acquisitions, sweeps, strict=True)
        acquisitions = [replace(acquisition, signature=signature(sweep)) for acquisition, sweep in pairs]
        return self._of(sweeps, _acquisitions=acquisitions, **fields)

    def _chosen(self, indices: Sequence[int]) -> Self:
        """Return a copy with only these sweeps."""
        return self._of(
            [self._sweeps[i] for i in indices], _acquisitions=[self._acquisitions[i] for i in indices]
        )

    def _each(self, change: Callable[[Sweep], Sweep]) -> Self:
        """Apply a function to each sweep, and name the sweep in any error."""
        self._require_unshrunk()
        sweeps = []
        for index, sweep in enumerate(self._sweeps):
            with within(f"sweep {index}"):
                sweeps.append(change(sweep))
        return self._of(sweeps)

    def _as_samples(self) -> Self:
        """Return a copy whose rows are known to be the digitiser's samples, as in an amplifier's file."""
        return self._with(_acquisitions=[a.confirmed(self.units.get("time")) for a in self._acquisitions])

    def _sizes(self) -> list[int]:
        """Return the number of intervals in each sweep."""
        return [sweep.schedule.intervals for sweep in self._sweeps]

    def _length(self, value: Time, what: str) -> float:
        return _units.length(value, self.units.get("time"), what)

    def _range(self, start: Time | None, end: Time | None) -> tuple[float, float]:
        unit = self.units.get("time")
        low = -math.inf if start is None else _units.instant(start, unit, "start")
        high = math.inf if end is None else _units.instant(end, unit, "end")
        if not low < high:
            raise InputError(f"the start ({low:g}) must come before the end ({high:g})")
        return low, high

    def _ranges(self, ranges: Any) -> list[tuple[float, float]]:
        """Check a list of (start, end). One such pair alone is accepted too."""
        sequence = list | tuple | np.ndarray
        is_list = isinstance(ranges, sequence) and len(ranges) and isinstance(ranges[0], sequence)
        pairs = ranges if is_list else [ranges]
        if not all(isinstance(pair, sequence) and len(pair) == 2 for pair in pairs):
            raise InputError(f"ranges must be a list of (start, end), not {shown(ranges)}")
        return [self._range(*pair) for pair in pairs]

    def _warn_of_odd_bins(self, *, first: float, longest: float) -> None:
        """Warn of bins that are far too wide or too narrow, as when a number was meant in another unit."""
        if first > 2 * max(s.length for s in schedules(self)):
            self._warn(
                "doubtful-unit",
                f"a bin of {format_time(self, first)} is longer than the whole sweep; check its unit",
            )
        elif longest < 0.5 * min(
            s.run_duration.min(initial=math.inf, where=s.run_duration > 0) for s in schedules(self)
        ):
            self._warn(
                "doubtful-unit",
                f"a bin of {format_time(self, longest)} is shorter than a sample, so nothing is binned; "
                "check its unit",
            )


Data = TypeVar("Data", bound=RecordingBase)


def schedules(data: RecordingBase) -> list[Schedule]:
    """The durations and stimuli of each sweep."""
    return [sweep.schedule for sweep in data._sweeps]


def stimulus_names(data: Any) -> list[str]:
    """The stimuli of a recording or a dwell list. Unlike `Recording.stimuli`, this averages nothing."""
    return list(data._names if isinstance(data, RecordingBase) else data.stimuli)
