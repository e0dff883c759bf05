"""The Recording class."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _units
from .._errors import InputError, listed, warn, within
from .._files import PathLike, write_table
from .._frozen import Frozen
from .._printing import counted
from . import prepare
from .arrays import checked_units, make_sweep
from .schedule import CHUNK, Schedule, Sweep
from .writing import table_text

if TYPE_CHECKING:
    from .protocol import Protocol

Time = float | str


class Recording(Frozen):
    """Sweeps of interval-averaged current, with the stimuli that produced them.

    Parameters
    ----------
    current
        One sweep: each interval's average current, NaN where it was not observed. None makes a protocol.
        A memory-mapped or read-only array of float64, float32 or int16 is used in place, without a copy.
    duration
        A number, or one per interval.
    stimuli
        For each name a number, or one per interval.
    interval
        For intervals of several pieces: a label per piece. Consecutive pieces with one label are one
        interval. `duration` and `stimuli` are then given per piece.
    units
        The unit of ``"current"``, of ``"time"`` and of any stimulus. Numbers without one are in the model's.

    Indexing selects sweeps, and ``len`` counts them. `Recording.combine` joins them.

    The methods that prepare a recording return a new one. Their times count from the start of each sweep, and
    are numbers in the recording's own unit or text such as ``"5 ms"``.
    """

    units: Mapping[str, str]
    _names: tuple[str, ...]
    _sweeps: tuple[Sweep, ...]
    _source: str | None = None  # the path as the user gave it, for messages
    _file: str | None = None  # the absolute path, so that it is never overwritten

    def __init__(
        self,
        current: ArrayLike | None,
        duration: ArrayLike,
        stimuli: Mapping[str, ArrayLike] | None = None,
        *,
        interval: ArrayLike | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        levels = {
            name: check.numeric(value, f"stimulus {name}")
            for name, value in check.table(stimuli, "stimuli").items()
        }
        sweep = make_sweep(current, check.numeric(duration, "duration"), levels, interval)
        self._set(units=checked_units(units, levels), _names=tuple(levels), _sweeps=(sweep,))

    @classmethod
    def combine(cls, recordings: Iterable["Recording"]) -> "Recording":
        """One recording with the sweeps of all these, in the units of the first."""
        parts = list(recordings)
        if not parts:
            raise InputError("there is no recording to combine")
        sweeps: list[Sweep] = []
        for index, part in enumerate(parts):
            check.instance(part, Recording, "each item to combine")
            with within(f"recording {index} cannot join the first"):
                sweeps += part._converted(parts[0])
        return parts[0]._of(sweeps)

    @property
    def current(self) -> np.ndarray:
        """Each interval's current, sweep after sweep. NaN is unobserved, as is all of a protocol."""
        parts = [
            np.full(s.schedule.intervals, np.nan) if s.current is None else s.current for s in self._sweeps
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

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
        currents = [sweep.current for sweep in self._sweeps if sweep.current is not None]
        return sum(
            int(np.count_nonzero(~np.isnan(c[i : i + CHUNK])))
            for c in currents
            for i in range(0, len(c), CHUNK)
        )

    @property
    def rate(self) -> float | None:
        """The sampling rate in Hz, or None if the intervals are uneven or time has no unit."""
        steps = np.concatenate([sweep.schedule.run_duration for sweep in self._sweeps])
        if "time" not in self.units or steps.min() == 0 or np.ptp(steps) > 1e-9 * steps[0]:
            return None
        return float(f"{1 / (np.median(steps) * _units.factor(self.units['time'], 's')):.12g}")

    def with_protocol(self, protocol: "Protocol") -> "Recording":
        """Add a protocol's stimuli, in place of any with the same names. An edge may fall inside an interval.

        The protocol has one sweep for all, or one for each.
        """
        if not hasattr(protocol, "_courses"):
            raise InputError(f"protocol must be a macroir.Protocol, not {type(protocol).__name__}")
        if len(protocol) not in (1, len(self)):
            raise InputError(
                f"the protocol has {counted(len(protocol), 'sweep')}, but the recording has {len(self)}"
            )
        if "time" not in self.units and protocol.time:
            raise InputError(
                f"the protocol's time is in {protocol.time}, but the recording's has no unit; give it one"
            )
        kept = [
            name
            for name in self._names
            if name.casefold() not in {new.casefold() for new in protocol.stimuli}
        ]
        columns = [self._names.index(name) for name in kept]
        factor = _units.factor(protocol.time or None, self.units.get("time"))
        courses = iter(protocol._courses * (len(self) // len(protocol)))
        units = {key: self.units.get(key) for key in ("time", "current", *kept)} | dict(protocol.stimuli)
        sweeps = self._each(lambda sweep: next(courses).onto(sweep, columns, factor))
        if protocol._changes() and not any(
            np.ptp(s.schedule.levels[:, len(kept) :], axis=0).any() for s in sweeps._sweeps
        ):
            self._warn(
                "each sweep ends before the protocol's first change; check that its times are meant to be "
                f"in {protocol.time or 'the unit of the recording'}"
            )
        return sweeps._with(
            _names=(*kept, *protocol.stimuli), units={key: unit for key, unit in units.items() if unit}
        )

    def crop(
        self, start: Time | None = None, end: Time | None = None, *, restart: bool = False
    ) -> "Recording":
        """Keep the intervals whose middle is in the range.

        What came before stays as one unobserved interval, because the channels remember it. With `restart`
        it is dropped, and the sweep begins anew from the model's initial state.
        """
        span = self._range(start, end)
        return self._each(lambda sweep: prepare.crop(sweep, *span, restart))

    def blank(self, start: Time | None = None, end: Time | None = None) -> "Recording":
        """Mark every interval that overlaps the range as unobserved."""
        starts, ends = np.array([self._range(start, end)]).T
        if not any(prepare.touching(sweep, starts, ends).any() for sweep in self._sweeps):
            raise InputError(f"no interval lies between {starts[0]:g} and {self._spelled(ends[0])}")
        return self._each(lambda sweep: prepare.blank(sweep, prepare.touching(sweep, starts, ends)))

    def blank_steps(self, duration: Time, *, threshold: float | None = None) -> "Recording":
        """Blank so long after each step of a stimulus, to hide capacitive spikes.

        A step is a change by more than `threshold`. By default that is any change of a stimulus with a few
        clean levels. For others it is 2% of the range, or more if there is noise.
        """
        length, least = self._length(duration, "duration"), _threshold(threshold)
        steps = [prepare.step_times(sweep.schedule, least) for sweep in self._sweeps]
        if not any(map(len, steps)):
            raise InputError("no stimulus has a step to blank after; add the protocol first")
        blanked = self._of(
            prepare.blank(s, prepare.touching(s, times, times + length))
            for s, times in zip(self._sweeps, steps, strict=True)
        )
        if 2 * blanked.observed < self.observed:
            self._warn(
                f"blanking {self._spelled(length)} after each of {counted(sum(map(len, steps)), 'step')} "
                "leaves only "
                f"{blanked.observed:,} of {self.observed:,} observations; check that time's unit, "
                "and the threshold"
            )
        return blanked

    def subtract_baseline(self, start: Time | None = None, end: Time | None = None) -> "Recording":
        """Subtract from each sweep its own mean current over the range."""
        span = self._range(start, end)

        def subtract(sweep: Sweep) -> Sweep:
            mean = prepare.mean_current(sweep, prepare.between(sweep, *span))
            return Sweep(sweep.schedule, np.asarray(sweep.current, dtype=float) - mean)

        return self._each(subtract)

    def bin(self, width: Time) -> "Recording":
        """Average into even intervals, each of whole samples and with all the pieces of its stimuli."""
        length = self._length(width, "width")
        binned = self._each(lambda sweep: prepare.merge(sweep, prepare.even_groups(sweep, length)))
        return self._checked_bins(binned, length, length)

    def bin_growing(
        self, first: Time, *, factor: float = 1.2, longest: Time | None = None, threshold: float | None = None
    ) -> "Recording":
        """Average into intervals that start at `first` after each step and grow by `factor`, up to `longest`.

        Steps are found as in `blank_steps`.
        """
        if check.number(factor, "factor") < 1:
            raise InputError(f"factor must be at least 1, not {factor:g}")
        widths = (
            self._length(first, "first"),
            factor,
            math.inf if longest is None else self._length(longest, "longest"),
        )
        binned = self._each(
            lambda sweep: prepare.merge(sweep, prepare.growing_groups(sweep, *widths, _threshold(threshold)))
        )
        return self._checked_bins(binned, widths[0], widths[2])

    def save(self, path: PathLike) -> None:
        """Write the recording as a table, gzipped if the name ends in ``.gz``."""
        write_table(path, table_text(self._sweeps, self._names, self.units), [self._file])

    def __len__(self) -> int:
        return len(self._sweeps)

    def __getitem__(self, index: int | slice | Sequence[int]) -> "Recording":
        chosen = np.atleast_1d(np.arange(len(self))[list(index) if isinstance(index, tuple) else index])
        if not len(chosen):
            raise InputError("no sweep is selected")
        return self._of([self._sweeps[i] for i in chosen])

    def __iter__(self) -> Iterator["Recording"]:
        return (self._of([sweep]) for sweep in self._sweeps)

    def __repr__(self) -> str:
        stimuli = listed(_units.with_unit(name, self.units.get(name)) for name in self._names)
        kind = "Recording" if self._has_current else "Recording without currents"
        return (
            f"<{kind}: {counted(len(self), 'sweep')}, {counted(self.intervals, 'interval')}; stimuli: "
            f"{stimuli}>"
        )

    @property
    def _has_current(self) -> bool:
        return self._sweeps[0].current is not None

    def _length(self, value: Time, what: str) -> float:
        return _units.length(value, self.units.get("time"), what)

    def _spelled(self, time: float) -> str:
        return f"{time:g} {self.units.get('time', '')}".rstrip()

    def _warn(self, problem: str) -> None:
        warn(f"{self._source}: {problem}" if self._source else problem)

    def _checked_bins(self, binned: "Recording", first: float, longest: float) -> "Recording":
        """A bare number in the wrong unit would otherwise pass unnoticed."""
        schedules = [sweep.schedule for sweep in self._sweeps]
        if first > 2 * max(s.run_duration @ s.repeat for s in schedules):
            self._warn(f"a bin of {self._spelled(first)} is longer than the whole sweep; check its unit")
        elif longest < 0.5 * min(
            s.run_duration.min(initial=np.inf, where=s.run_duration > 0) for s in schedules
        ):
            self._warn(
                f"a bin of {self._spelled(longest)} is shorter than a sample, so nothing is binned; "
                "check its unit"
            )
        return binned

    def _range(self, start: Time | None, end: Time | None) -> tuple[float, float]:
        unit = self.units.get("time")
        low = -math.inf if start is None else _units.instant(start, unit, "start")
        high = math.inf if end is None else _units.instant(end, unit, "end")
        if not low < high:
            raise InputError(f"the start ({low:g}) must come before the end ({high:g})")
        return low, high

    def _each(self, change: Callable[[Sweep], Sweep]) -> "Recording":
        sweeps = []
        for index, sweep in enumerate(self._sweeps):
            with within(f"sweep {index}"):
                sweeps.append(change(sweep))
        return self._of(sweeps)

    def _sizes(self) -> list[int]:
        return [sweep.schedule.intervals for sweep in self._sweeps]

    def _content(self) -> tuple:
        return self._names, sorted(self.units.items()), self._sweeps

    def _of(self, sweeps: Iterable[Sweep], **fields: Any) -> "Recording":
        return self._with(_sweeps=tuple(sweeps), **fields)

    def _from_file(self, path: PathLike) -> "Recording":
        return self._with(_source=str(path), _file=os.path.abspath(path))

    def _converted(self, like: "Recording") -> Sequence[Sweep]:
        if set(self._names) != set(like._names):
            raise InputError(f"its stimuli are {listed(self._names)}, not {listed(like._names)}")
        if self._has_current != like._has_current:
            raise InputError("only one of them has currents")
        if set(self.units) != set(like.units):
            raise InputError(
                f"only one of them has a unit for {listed(sorted(set(self.units) ^ set(like.units)))}"
            )
        if self.units == like.units and self._names == like._names:
            return self._sweeps
        keys = ("time", "current", *like._names)
        time, current, *stimuli = (_units.factor(self.units.get(key), like.units.get(key)) for key in keys)
        order = [self._names.index(name) for name in like._names]
        return [
            Sweep(
                Schedule(
                    s.schedule.duration * time,
                    s.schedule.levels[:, order] * stimuli,
                    s.schedule.first,
                    s.schedule.repeat,
                ),
                None if s.current is None else s.current.astype(float) * current,
            )
            for s in self._sweeps
        ]


def _threshold(value: float | None) -> float | None:
    return None if value is None else check.not_negative(value, "threshold")
