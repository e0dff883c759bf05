"""The Recording class."""

import mmap
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _units
from .._errors import InputError, listed, shown, within
from .._files import PathLike, csv_header, csv_rows, write_text
from .._frozen import Frozen
from .._printing import counted
from .schedule import CHUNK, Schedule, Sweep, changes

RESERVED = ("current", "duration", "time", "interval", "sweep")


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
        For intervals of several pieces: a label per piece. Consecutive pieces with one label are one interval.
        `duration` and `stimuli` are then given per piece.
    units
        The unit of ``"current"``, of ``"time"`` and of any stimulus. Numbers without one are in the model's.

    Indexing selects sweeps, and ``len`` counts them. `Recording.combine` joins them.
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
        levels = {name: check.numeric(value, f"stimulus {name}") for name, value in check.table(stimuli, "stimuli").items()}
        sweep = _make_sweep(current, check.numeric(duration, "duration"), levels, interval)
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
        return parts[0]._with(sweeps)

    @property
    def current(self) -> np.ndarray:
        """Each interval's current, sweep after sweep. NaN is unobserved, as is all of a protocol."""
        parts = [np.full(s.schedule.intervals, np.nan) if s.current is None else s.current for s in self._sweeps]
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
        return sum(int(np.count_nonzero(~np.isnan(c[i : i + CHUNK]))) for c in currents for i in range(0, len(c), CHUNK))

    @property
    def rate(self) -> float | None:
        """The sampling rate in Hz, or None if the intervals are uneven or time has no unit."""
        steps = np.concatenate([sweep.schedule.run_duration for sweep in self._sweeps])
        if "time" not in self.units or steps.min() == 0 or np.ptp(steps) > 1e-9 * steps[0]:
            return None
        return float(f"{1 / (np.median(steps) * _units.factor(self.units['time'], 's')):.12g}")

    def save(self, path: PathLike) -> None:
        """Write the recording as a table, gzipped if the name ends in ``.gz``."""
        write_text(path, self._table(), [self._file])

    def __len__(self) -> int:
        return len(self._sweeps)

    def __getitem__(self, index: int | slice | Sequence[int]) -> "Recording":
        chosen = np.atleast_1d(np.arange(len(self))[list(index) if isinstance(index, tuple) else index])
        if not len(chosen):
            raise InputError("no sweep is selected")
        return self._with([self._sweeps[i] for i in chosen])

    def __iter__(self) -> Iterator["Recording"]:
        return (self._with([sweep]) for sweep in self._sweeps)

    def __repr__(self) -> str:
        stimuli = listed(_units.with_unit(name, self.units.get(name)) for name in self._names)
        kind = "Recording" if self._has_current else "Recording without currents"
        return f"<{kind}: {counted(len(self), 'sweep')}, {counted(self.intervals, 'interval')}; stimuli: {stimuli}>"

    @property
    def _has_current(self) -> bool:
        return self._sweeps[0].current is not None

    def _sizes(self) -> list[int]:
        return [sweep.schedule.intervals for sweep in self._sweeps]

    def _content(self) -> tuple:
        return self._names, sorted(self.units.items()), self._sweeps

    def _with(self, sweeps: Iterable[Sweep] | None = None, **fields: Any) -> "Recording":
        other = object.__new__(Recording)
        other._set(**vars(self) | fields | {"_sweeps": self._sweeps if sweeps is None else tuple(sweeps)})
        return other

    def _from_file(self, path: PathLike) -> "Recording":
        return self._with(_source=str(path), _file=os.path.abspath(path))

    def _converted(self, like: "Recording") -> Sequence[Sweep]:
        if set(self._names) != set(like._names):
            raise InputError(f"its stimuli are {listed(self._names)}, not {listed(like._names)}")
        if self._has_current != like._has_current:
            raise InputError("only one of them has currents")
        if set(self.units) != set(like.units):
            raise InputError(f"only one of them has a unit for {listed(sorted(set(self.units) ^ set(like.units)))}")
        if self.units == like.units and self._names == like._names:
            return self._sweeps
        keys = ("time", "current", *like._names)
        time, current, *stimuli = (_units.factor(self.units.get(key), like.units.get(key)) for key in keys)
        order = [self._names.index(name) for name in like._names]
        return [
            Sweep(
                Schedule(s.schedule.duration * time, s.schedule.levels[:, order] * stimuli, s.schedule.first, s.schedule.repeat),
                None if s.current is None else s.current.astype(float) * current,
            )
            for s in self._sweeps
        ]

    def _table(self) -> Iterator[str]:
        pieced = any(len(s.schedule.duration) > len(s.schedule.repeat) for s in self._sweeps)
        labels = ["sweep"] * (len(self) > 1) + ["interval"] * pieced
        names = ["duration", *self._names] + ["current"] * self._has_current
        yield csv_header(labels + [_units.with_unit(n, self.units.get("time" if n == "duration" else n)) for n in names])
        for index, sweep in enumerate(self._sweeps):
            duration, levels, interval = sweep.schedule.pieces()
            columns = [np.full(len(interval), index)] * (len(self) > 1) + [interval] * pieced + [duration, *levels.T]
            yield from csv_rows(columns if sweep.current is None else [*columns, sweep.current[interval]])


def checked_units(units: Mapping[str, str | None] | None, stimuli: Iterable[str]) -> dict[str, str]:
    names = list(stimuli)
    for name in names:
        if name.casefold() in RESERVED or not name.strip():
            raise InputError(f"a stimulus cannot be called {shown(name)}")
    given = check.table(units, "units", ["time", "current", *names])
    given = {key: check.text(unit, f"the unit of {key}") for key, unit in given.items() if unit not in (None, "")}
    for key in {"time", "current"} & set(given):
        with within(key):
            _units.require_kind(given[key], key)
    return given


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _samples(current: ArrayLike) -> np.ndarray:
    samples = check.numeric(current, "current")
    if samples.ndim != 1:
        raise InputError(f"current must be one sweep, not an array of shape {samples.shape}; Recording.combine joins sweeps")
    borrowed = _is_mapped(samples) or not samples.flags.writeable
    if not (borrowed and samples.dtype in (np.float64, np.float32, np.int16)):
        samples = samples.astype(float)
    for start in range(0, len(samples), CHUNK):
        for index in np.flatnonzero(np.isinf(samples[start : start + CHUNK]))[:1]:
            raise InputError(f"current is infinite at interval {start + index}; use NaN where it was not observed")
    return samples


def _make_sweep(
    current: ArrayLike | None, duration: np.ndarray, stimuli: dict[str, np.ndarray], interval: ArrayLike | None
) -> Sweep:
    samples = None if current is None else _samples(current)
    columns = {"duration": duration} | {f"stimulus {name}": levels for name, levels in stimuli.items()}
    opens = None
    if interval is not None:
        labels = np.asarray(interval)
        if labels.ndim != 1 or not len(labels):
            raise InputError("interval must hold one label per piece")
        count, opens = len(labels), np.zeros(len(labels), dtype=bool)
        opens[changes([labels], count)] = True
    elif samples is not None:
        count = len(samples)
    else:
        count = next((len(column) for column in columns.values() if column.ndim), 1)
    row = "interval" if opens is None else "piece"
    if count == 0:
        raise InputError("the recording has no interval")
    for name, column in columns.items():
        if column.shape not in ((), (count,)):
            raise InputError(f"{name} must be a number or one per {row} ({count}), not of shape {column.shape}")
        for start in range(0, count if column.ndim else 1, CHUNK):
            part = np.atleast_1d(column)[start : start + CHUNK]
            for index in np.flatnonzero(~np.isfinite(part) | ((part < 0) & (name == "duration")))[:1]:
                problem = "negative" if np.isfinite(part[index]) else "not finite"
                raise InputError(f"{name} is {problem} ({part[index]:g}) at {row} {start + index}")

    schedule = Schedule.from_pieces(count, duration, list(stimuli.values()), opens)
    if samples is not None:
        if len(samples) != schedule.intervals:
            raise InputError(f"current has {len(samples)} values, but the labels make {schedule.intervals} intervals")
        if (instant := schedule.run_duration == 0).any():
            for index in np.flatnonzero(np.repeat(instant, schedule.repeat) & ~np.isnan(samples))[:1]:
                raise InputError(f"interval {index} has a current but its duration is zero")
    return Sweep(schedule, samples)
