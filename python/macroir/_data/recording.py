"""Recording: sweeps of macroscopic current, with their stimuli."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _units
from .._docstrings import shared_parameters
from .._errors import InputError, listed
from .._files import PathLike, write_table
from .._legacy import combined, replayed
from .._printing import counted, data_frame
from . import combining, exchange, hum, leak, prepare
from .acquisition import Acquisition, row_interval, signature
from .arrays import checked_units, chosen_indices, indexed, make_sweep, with_samples
from .base import RecordingBase, Time
from .named import format_time
from .schedule import CHUNK, Sweep
from .time_course import ProtocolBase, with_stimuli
from .writing import recording_text

_range_docs = shared_parameters("""
    start
        The start of the range. The default is the start of the sweep.
    end
        The end of the range. The default is the end of the sweep.
    """)


class Recording(RecordingBase):
    """Sweeps of current, with the stimuli that produced them.

    Each value of the current is the average over an *interval*, which is one sample or a bin of several. The
    constructor makes one sweep, and `Recording.combine` joins sweeps. Indexing selects sweeps, and ``len``
    counts them.

    The methods that prepare a recording, such as `blank` and `bin`, return a new one. Their times count from
    the start of each sweep, and are numbers in the recording's unit of time or text such as ``"5 ms"``.

    Parameters
    ----------
    current
        The average current in each interval, or NaN where it was not observed. None makes a recording of
        stimuli alone, for `simulate`. A memory-mapped or read-only array of float64, float32 or int16 is used
        without a copy.
    duration
        The length of each interval, or one number for all.
    stimuli
        For each stimulus's name, its level in each interval, or one number for all. The default is none.
    interval
        Needed only if a stimulus changes within an interval. `duration` and `stimuli` then describe *pieces*
        of constant stimulus, and this has a label for each piece. Consecutive pieces with the same label form
        one interval. By default each piece is an interval.
    units
        The unit of ``"current"``, of ``"time"`` and of any stimulus. By default, numbers are in the model's
        units.
    sample_rate
        The digitiser's rate, in Hz or as text such as ``"20 kHz"``. By default even intervals are taken to be
        samples, so it is needed only if they are bins.

    Attributes
    ----------
    units
        The unit of the time, of the current and of each stimulus, where it is known.
    lowpass
        The low-pass filters that the current has passed, in series. Each has `cutoff_hz` and `poles`. There
        are none until `with_lowpass` adds them.
    whole_cell
        The settings of `with_whole_cell` in MΩ, pF and µs, or None without any.

    See Also
    --------
    read : Read a recording from a file.

    Examples
    --------
    >>> units = {"time": "ms", "current": "pA", "V": "mV"}
    >>> data = macroir.Recording([0.0, 2.0, 10.0, 14.0], 0.1, {"V": [-80, -80, 0, 0]}, units=units)
    >>> data.rate
    10000.0
    >>> data.bin("0.2 ms").current.round(6).tolist()
    [1.0, 12.0]
    """

    def __init__(
        self,
        current: ArrayLike | None,
        duration: ArrayLike,
        stimuli: Mapping[str, ArrayLike] | None = None,
        *,
        interval: ArrayLike | None = None,
        units: Mapping[str, str] | None = None,
        sample_rate: float | str | None = None,
    ) -> None:
        levels = {
            name: check.numeric(value, f"stimulus {name}")
            for name, value in check.table(stimuli, "stimuli").items()
        }
        sweep = make_sweep(current, check.numeric(duration, "duration"), levels, interval)
        acquisition = Acquisition(assumed_interval=row_interval(sweep), signature=signature(sweep))
        if sample_rate is not None:
            acquisition = acquisition.with_rate(_units.frequency(sample_rate, "the sample rate"))
        self._set(
            units=checked_units(units, levels),
            _names=tuple(levels),
            _sweeps=(sweep,),
            _acquisitions=(acquisition,),
        )

    @classmethod
    def combine(cls, recordings: Iterable["Recording"]) -> "Recording":
        """Join the sweeps of several recordings into one recording.

        Parameters
        ----------
        recordings
            Recordings with the same stimuli and the same low-pass filters. If they have a filter, they also
            need the same sample rate. All are converted to the units of the first. A name, a
            cell or a label is kept if they share it.
        """
        recordings = list(recordings)
        if not recordings:
            raise InputError("there is no recording to combine")
        for recording in recordings:
            check.instance(recording, Recording, "each item to combine")
        return combining.joined(recordings)._with(_as_released=combined(recordings))

    @property
    def current(self) -> np.ndarray:
        """The current in each interval, sweep after sweep. It is NaN where nothing was observed.

        Changing the array never changes the recording: for one sweep it is read-only, and otherwise it is a
        copy. `with_current` makes a recording with another current.
        """
        self._require_unshrunk()
        currents = [
            np.full(s.schedule.intervals, np.nan) if s.current is None else s.current for s in self._sweeps
        ]
        return currents[0] if len(currents) == 1 else np.concatenate(currents)

    @property
    def duration(self) -> np.ndarray:
        """Each interval's length."""
        return np.concatenate([np.repeat(s.schedule.run_duration, s.schedule.repeat) for s in self._sweeps])

    @property
    def time(self) -> np.ndarray:
        """Each interval's start, counted from the start of its sweep."""
        return np.concatenate([sweep.schedule.edges()[:-1] for sweep in self._sweeps])

    @property
    def sweep(self) -> np.ndarray:
        """The index of each interval's sweep."""
        return np.repeat(np.arange(len(self)), self._sizes())

    @property
    def stimuli(self) -> dict[str, np.ndarray]:
        """Each stimulus, averaged over each interval."""
        means = np.concatenate([sweep.schedule.mean_levels() for sweep in self._sweeps])
        return dict(zip(self._names, means.T, strict=True))

    @property
    def intervals(self) -> int:
        """The number of intervals in all sweeps."""
        return sum(self._sizes())

    @property
    def observed(self) -> int:
        """The number of intervals that have a current."""
        self._require_unshrunk()
        currents = [sweep.current for sweep in self._sweeps if sweep.current is not None]
        chunks = (c[i : i + CHUNK] for c in currents for i in range(0, len(c), CHUNK))
        return sum(int(np.count_nonzero(~np.isnan(chunk))) for chunk in chunks)

    @property
    def rate(self) -> float | None:
        """The intervals' rate in Hz, which binning lowers. It is None if they are uneven or have no unit."""
        steps = np.concatenate([sweep.schedule.run_duration for sweep in self._sweeps])
        if "time" not in self.units or steps.min() == 0 or np.ptp(steps) > 1e-9 * steps[0]:
            return None
        return float(f"{1 / (np.median(steps) * _units.factor(self.units['time'], 's')):.12g}")

    @property
    def sample_rate(self) -> float | None:
        """The digitiser's rate in Hz, which binning does not change.

        Unless it was stated, it is the rate of the original intervals. It is None if those were uneven, if
        time has no unit, or if the sweeps differ in it.
        """
        return self._sample_rate

    @property
    def averaged(self) -> np.ndarray:
        """For each sweep, the number of recorded sweeps whose mean it is. It is 1 before `average`."""
        return np.array([acquisition.averaged for acquisition in self._acquisitions])

    def with_lowpass(self, cutoff: float | str, poles: int | None = None) -> "Recording":
        """State that the current has passed an analogue Bessel low-pass filter, such as the amplifier's.

        The current is not changed. The likelihood and `simulate` pass the model's current through the same
        filter. Call this once for each of several filters in series. A second filter with the same cut-off
        gets a warning, and the file's own filter is never added twice.

        Parameters
        ----------
        cutoff
            The frequency at which the gain is −3 dB, in Hz or as text such as ``"2 kHz"``. The word
            ``"file"`` stands for the filter that the amplifier's file records.
        poles
            The number of poles, from 1 to 8. The default is 4, or for ``"file"`` what the file implies.

        Examples
        --------
        >>> data = macroir.Recording(np.zeros(100), 0.1, units={"time": "ms"}).with_lowpass("2 kHz").bin(1)
        >>> data.lowpass, data.sample_rate, data.rate
        ((Lowpass(cutoff_hz=2000.0, poles=4),), 10000.0, 1000.0)
        """
        return self._with_filters([(cutoff, poles)])

    def with_whole_cell(
        self,
        resistance: str | None = None,
        capacitance: str | None = None,
        correction: float | str | None = None,
        prediction: float | str | None = None,
        lag: str | None = None,
        leak_subtracted: bool | None = None,
    ) -> "Recording":
        """State the front panel of a whole-cell amplifier, so that the series resistance is modelled.

        The current is not changed. The cell has the panel's resistance and capacitance, unless the model's
        `cell` says otherwise. A setting that is left out stays as it was.

        Parameters
        ----------
        resistance
            The whole series resistance, as in ``"6 MOhm"``. The word ``"file"`` stands for all the settings
            that the amplifier's file records, which the other arguments then replace.
        capacitance
            The cancelled capacitance of the cell, as in ``"11 pF"``. By default none is cancelled.
        correction
            The fraction of the resistance that is compensated, as in 0.8 or ``"80%"``. The default is 0.
        prediction
            The fraction by which the charging of the membrane is hastened. The default is 0.
        lag
            The time constant of the correction, ``"10 us"`` by default.
        leak_subtracted
            Whether the leak and the capacitive transients were subtracted, as by P/4. The default is False.

        Examples
        --------
        >>> data = macroir.Recording(np.zeros(100), 0.1).with_whole_cell("6 MOhm", "11 pF", correction=0.8)
        >>> print(data.whole_cell)
        6 MΩ, 11 pF, correction 80%, lag 10 µs
        """
        from_file = isinstance(resistance, str) and resistance.strip().casefold() == "file"
        return self._with_panel(
            from_file,
            resistance=None if from_file else resistance,
            capacitance=capacitance,
            correction=correction,
            prediction=prediction,
            lag=lag,
            leak_subtracted=leak_subtracted,
        )

    @replayed
    def with_sample_rate(self, sample_rate: float | str) -> "Recording":
        """State the digitiser's rate, for intervals that are bins of several samples.

        Parameters
        ----------
        sample_rate
            In Hz, or text such as ``"20 kHz"``. The intervals keep their lengths.
        """
        rate = _units.frequency(sample_rate, "the sample rate")
        return self._with(_acquisitions=[acquisition.with_rate(rate) for acquisition in self._acquisitions])

    @replayed
    def with_current(self, current: ArrayLike) -> "Recording":
        """Return the recording with another current, and with everything else as it is.

        Parameters
        ----------
        current
            A value for each interval in the recording's unit, or NaN where nothing was observed. Give the
            sweeps one after the other as in `current`, or as the rows of an array if they are equally long.

        Examples
        --------
        >>> data = macroir.Recording([101.0, 103.0], 0.1)
        >>> data.with_current(data.current - 100).current.tolist()
        [1.0, 3.0]
        """
        return self._with_other_currents(with_samples(self._sweeps, current))

    @replayed
    def with_protocol(self, protocol: ProtocolBase) -> "Recording":
        """Add the stimuli of a protocol, which replace any with the same names.

        A step may fall inside an interval, which is then divided into pieces.

        Parameters
        ----------
        protocol
            A `Protocol` that lasts at least as long as the sweeps. It has either one sweep, which is used for
            all, or as many as the recording.
        """
        return with_stimuli(self, protocol)

    @replayed
    def with_exchange_time(self, rise_time: Time, stimulus: str | None = None) -> "Recording":
        """Let each jump of a concentration take the time that the solution needs to be exchanged.

        From the time of the jump, the concentration approaches its new level exponentially. Do this last,
        because `blank_steps` and `bin_growing` look for abrupt steps.

        Parameters
        ----------
        rise_time
            The time from 10% to 90% of a jump, as measured with an open pipette. It is 2.2 time constants.
        stimulus
            The name of the stimulus. The default is every stimulus that has the unit of a concentration.

        Examples
        --------
        >>> jump = macroir.Protocol({"ATP": "uM"}, time="ms").hold(1, ATP=0).hold(1, ATP=100).sample(0.5)
        >>> jump.with_exchange_time("1 ms").stimuli["ATP"].round().tolist()
        [0.0, 0.0, 39.0, 80.0]
        """
        tau = self._length(rise_time, "the exchange time") / exchange.TIME_CONSTANTS_PER_RISE
        if tau > max(sweep.schedule.run_duration @ sweep.schedule.repeat for sweep in self._sweeps):
            self._warn("doubtful-unit", "the exchange takes longer than the whole sweep; check its unit")
        data = self
        for column in exchange.exchanged_columns(self, stimulus and check.text(stimulus, "stimulus")):
            data = data._each(partial(exchange.exchanged, column=column, time_constant=tau))
        return data

    @replayed
    @_range_docs
    def crop(
        self, start: Time | None = None, end: Time | None = None, *, restart: bool = False
    ) -> "Recording":
        """Keep the intervals whose midpoint is in a range of time.

        Parameters
        ----------
        restart
            By default the time before the range stays as one unobserved interval, because its stimuli still
            affect the channels. If True it is dropped, and the sweep begins at the model's initial state.
        """
        span = self._range(start, end)
        return self._each(lambda sweep: prepare.crop(sweep, *span, restart=restart))

    @replayed
    @_range_docs
    def blank(self, start: Time | None = None, end: Time | None = None) -> "Recording":
        """Mark every interval that overlaps a range of time as unobserved, such as to hide an artefact."""
        starts, ends = np.array([self._range(start, end)]).T
        if not any(prepare.overlapping(sweep, starts, ends).any() for sweep in self._sweeps):
            raise InputError(f"no interval lies between {starts[0]:g} and {format_time(self, ends[0])}")
        return self._each(lambda sweep: prepare.blank(sweep, prepare.overlapping(sweep, starts, ends)))

    @replayed
    def blank_steps(self, duration: Time, *, threshold: float | None = None) -> "Recording":
        """Mark the time just after each step of a stimulus as unobserved, to hide capacitive transients.

        Parameters
        ----------
        duration
            How long to blank after each step.
        threshold
            A step is a change of a stimulus by more than this. By default any change counts if the stimulus
            has a few clean levels. Otherwise the default is 2% of its range, or more if it is noisy.
        """
        length, least = self._length(duration, "duration"), _threshold(threshold)
        steps = [prepare.step_times(sweep.schedule, least) for sweep in self._sweeps]
        if not any(map(len, steps)):
            if not self._names:
                cause = "the recording has no stimuli, so add the protocol first"
            elif least is not None:
                cause = f"{listed(self._names)} never changes by more than the threshold"
            else:
                cause = f"{listed(self._names)} is constant or changes only gradually in each sweep"
            raise InputError(f"no stimulus has a step to blank after; {cause}")
        blanked = self._of(
            prepare.blank(s, prepare.overlapping(s, times, times + length))
            for s, times in zip(self._sweeps, steps, strict=True)
        )
        if 2 * blanked.observed < self.observed:
            self._warn(
                "mostly-blanked",
                f"blanking {format_time(self, length)} after each of {counted(sum(map(len, steps)), 'step')} "
                f"leaves only {blanked.observed:,} of {self.observed:,} observations; check that time's "
                "unit, and the threshold",
            )
        return blanked

    @replayed
    @_range_docs
    def subtract_baseline(self, start: Time | None = None, end: Time | None = None) -> "Recording":
        """Subtract from each sweep its own mean current over a range of time."""
        span = self._range(start, end)

        def subtract(sweep: Sweep) -> Sweep:
            mean = prepare.mean_current(sweep, prepare.between(sweep, *span))
            return Sweep(sweep.schedule, np.asarray(sweep.current, dtype=float) - mean)

        return self._each(subtract)

    @replayed
    def without_hum(self, frequency: float | str = "auto") -> "Recording":
        """Subtract the hum of the mains, with those of its first 100 harmonics that stand out.

        Its size and phase may change over seconds and between sweeps. If there is none, a warning says so.

        Parameters
        ----------
        frequency
            The nominal frequency, such as ``"50 Hz"``; the true one may be 2% off. The default, ``"auto"``,
            tries 50 and 60 Hz.
        """
        return hum.without_hum(self, frequency)

    @replayed
    def subtract_leak(
        self,
        sweeps: int | Sequence[int] | slice | None = None,
        ranges: Sequence[tuple[Time | None, Time | None]] | None = None,
    ) -> "Recording":
        """Subtract the current that is linear in the voltage, as measured where the channels are closed.

        With `ranges`, a straight line is fitted to the current against the voltage, and is subtracted from
        every sweep. With `sweeps` alone, those sweeps are scaled to the steps of each of the others and are
        subtracted from it, as in the P/4 method. That also removes capacitive transients, and drops those
        sweeps. Either way adds noise that the sweeps share, and a warning says so.

        Parameters
        ----------
        sweeps
            The sweeps that measure the leak, counted from 0. With `ranges`, the default is all.
        ranges
            The (start, end) of each range of time that measures the leak. Leave out the capacitive
            transients. By default whole sweeps are used.
        """
        if sweeps is None and ranges is None:
            raise InputError("choose the sweeps or the ranges of time in which the channels are closed")
        if isinstance(sweeps, list | tuple) and any(isinstance(item, list | tuple | str) for item in sweeps):
            raise InputError("sweeps takes the numbers of sweeps; give times as ranges=[(start, end)]")
        chosen = sorted(set(chosen_indices(len(self), sweeps)))
        if ranges is None:
            return leak.subtract_scaled_sweeps(self, chosen)._with(_leak_subtracted=True)
        return leak.subtract_line(self, chosen, self._ranges(ranges))

    @replayed
    def subtract(self, other: "Recording") -> "Recording":
        """Subtract another recording of the same cell and protocol, such as one in a blocker.

        Parameters
        ----------
        other
            It has the same intervals and voltages, and as many sweeps or just one. Its noise adds to this
            one's, so leave the model's noise free.
        """
        check.instance(other, Recording, "other")
        return leak.subtract_recording(self, other)._with(_leak_subtracted=True)

    @replayed
    def with_junction(self, potential: float | str) -> "Recording":
        """Take a liquid junction potential off every voltage.

        Parameters
        ----------
        potential
            A number in the voltage's unit, or text such as ``"4.5 mV"``. A command of −80 mV becomes −84.5
            mV.
        """
        column, unit = leak.voltage_of(self)
        shift = _units.quantity(potential, unit, "the junction potential", of="voltage")
        if unit and abs(shift) * _units.factor(unit, "mV") > 50:
            raise InputError(
                f"a junction potential of {shift:g} {unit} is too large; give its unit, as in 4.5mV"
            )
        shifts = shift * (np.arange(len(self._names)) == column)
        return self._each(lambda s: Sweep(replace(s.schedule, levels=s.schedule.levels - shifts), s.current))

    @replayed
    def average(self) -> "Recording":
        """Replace the sweeps that have the same timing and stimuli by their mean.

        `averaged` tells how many sweeps are behind each mean, and the likelihood expects that much less
        noise. An interval of the mean is observed only if it was observed in all of them.

        Examples
        --------
        >>> sweeps = [macroir.Recording([i, 2 * i], 1, {"V": v}) for i, v in [(1, 0), (5, 40), (3, 0)]]
        >>> means = macroir.Recording.combine(sweeps).average()
        >>> means.averaged.tolist(), means[0].current.tolist()
        ([2, 1], [2.0, 4.0])
        """
        return combining.averaged(self)

    @replayed
    def decimate(self, factor: int) -> "Recording":
        """Keep only one sample in so many, without averaging, as a slower digitiser would have.

        Behind a stated low-pass filter, five samples for each cycle of its cut-off tell nearly all.

        Parameters
        ----------
        factor
            How many samples become one. Any that are left over at the end of a sweep are dropped.
        """
        factor, sample = check.integer(factor, "`decimate`", 1), self._sample_interval
        sweeps = self._each(lambda sweep: prepare.decimate(sweep, factor, sample))._sweeps
        return self._of(sweeps, _acquisitions=[each.slower(factor) for each in self._acquisitions])

    @replayed
    def bin(self, width: Time) -> "Recording":
        """Average the current into bins of equal width.

        A bin is made of whole intervals and keeps the time course of the stimuli within it. Observed and
        unobserved time are never mixed.

        Parameters
        ----------
        width
            The width of a bin.
        """
        length = self._length(width, "width")
        binned = self._each(lambda sweep: prepare.merge(sweep, prepare.even_groups(sweep, length)))
        self._warn_of_odd_bins(first=length, longest=length)
        return binned

    @replayed
    def bin_growing(
        self, first: Time, *, factor: float = 1.2, longest: Time | None = None, threshold: float | None = None
    ) -> "Recording":
        """Average the current into bins that are narrow just after each step of a stimulus, and then grow.

        This resolves the fast part of a response and needs few bins for its slow tail.

        Parameters
        ----------
        first
            The width of the first bin of the sweep, and of the first after each step.
        factor
            How many times wider each bin is than the one before. The default is 1.2.
        longest
            The greatest width of a bin. By default there is no limit.
        threshold
            A step is a change of a stimulus by more than this. The default is that of `blank_steps`.
        """
        if check.number(factor, "factor") < 1:
            raise InputError(f"factor must be at least 1, not {factor:g}")
        narrowest = self._length(first, "first")
        widest = math.inf if longest is None else self._length(longest, "longest")

        def bin_sweep(sweep: Sweep) -> Sweep:
            groups = prepare.growing_groups(
                sweep, first=narrowest, factor=factor, longest=widest, threshold=_threshold(threshold)
            )
            return prepare.merge(sweep, groups)

        binned = self._each(bin_sweep)
        self._warn_of_odd_bins(first=narrowest, longest=widest)
        return binned

    def save(self, path: PathLike) -> None:
        """Write the recording as a CSV table, which `read` reads back exactly.

        Parameters
        ----------
        path
            The file to write. It is gzipped if its name ends in ``.gz``, and cannot be the file that this
            recording was read from.
        """
        write_table(path, recording_text(self), self._files)

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each interval. Each header has its unit."""
        columns = {"time": self.time, "duration": self.duration, **self.stimuli, "current": self.current}
        units = {**self.units, "duration": self.units.get("time")}
        return data_frame(
            {"sweep": self.sweep} | {_units.with_unit(k, units.get(k)): v for k, v in columns.items()}
        )

    def __len__(self) -> int:
        return len(self._sweeps)

    @replayed
    def __getitem__(self, index: int | slice | Sequence[int]) -> "Recording":
        return self._chosen(indexed(len(self), index).tolist())

    def __iter__(self) -> Iterator["Recording"]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        stimuli = listed(_units.with_unit(name, self.units.get(name)) for name in self._names)
        filters = "".join(f"; low-pass: {lowpass}" for lowpass in self.lowpass)
        filters += f"; whole cell: {self.whole_cell}" * bool(self.whole_cell)
        kind = "Recording" if self._has_current else "Recording without currents"
        return (
            f"<{kind}: {counted(len(self), 'sweep')}, {counted(self.intervals, 'interval')}; stimuli: "
            f"{stimuli}{filters}>"
        )


def _threshold(value: float | None) -> float | None:
    return None if value is None else check.not_negative(value, "threshold")
