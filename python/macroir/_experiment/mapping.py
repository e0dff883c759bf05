"""Writes one long sweep as a .npy file that can be memory-mapped, and an experiment file for it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from .. import _units
from .._data.recording import Recording
from .._data.schedule import Schedule
from .._data.whole_cell import UNITS
from .._errors import InputError, within
from .._files import PathLike, csv_header, csv_rows, protect, replacing, write_text
from .._io.read import read_in_windows
from .entries import find_entries
from .loading import load, reading_keywords
from .options import PREPARING, READING

# With any other option, the whole recording must be prepared at once.
_BY_WINDOWS = {*READING, "stimulus", "column", "unit", "lowpass"} - {"protocol"}


def save_array(source: PathLike, path: PathLike, **options: Any) -> int:
    """Write a recording's current as a ``.npy`` file, which macroir maps into memory and need not read.

    A long table or ABF file is converted piece by piece, in little memory. The rate, the units, the filter
    and the stimuli go into an experiment file beside it, whose name adds ``.toml``.

    Parameters
    ----------
    source
        A file of one evenly sampled sweep.
    path
        The file to write, whose name ends in ``.npy``.
    **options
        Data options, as for `read_experiment`. With a `protocol`, `sweeps` or any preparation but `lowpass`,
        the source is read whole.

    Returns
    -------
    int
        The number of samples.
    """
    entries = find_entries([source], options)
    if len(entries) > 1:
        raise InputError(f"{source}: a .npy file holds one sweep, but this lists {len(entries)} files")
    (entry,) = entries
    schedules: list[Schedule] = []
    given = {name: value for name, value in entry.settings.items() if value is not None}
    pieces: Iterator[Any]
    data: Any
    if given.keys() <= _BY_WINDOWS:
        pieces = read_in_windows(entry.path, **reading_keywords(given))
    else:
        pieces = iter(load(entries, Recording))
    inputs, beside = [source, entry.path, given.get("protocol")], [f"{path}.toml", f"{path}.stimuli.csv"]
    for other in beside:
        protect(other, inputs)
    with replacing(path, inputs) as temporary, open(temporary, "wb") as file:
        _write_header(file, 0)
        for data in pieces:
            with within(entry.path):
                schedules.append(_checked(data, schedules))
            np.asarray(data.current, "<f8").tofile(file)
        schedule = Schedule.joined(schedules)
        file.seek(0)
        _write_header(file, schedule.intervals)  # NumPy leaves room in it for the number to grow.
        if "lowpass" in given and not data.lowpass:
            data = PREPARING["lowpass"].step(data, given["lowpass"], given)  # type: ignore[misc]
        description = _description(data, schedule, Path(path).name)
        if "protocol" in description:
            write_text(beside[1], _steps(data, schedule), inputs)
        write_text(beside[0], tomlkit.dumps({"format": 1, "data": [description]}), inputs)
    return schedule.intervals


def _write_header(file: Any, count: int) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (count,)})


def _checked(data: Recording, earlier: Sequence[Schedule]) -> Schedule:
    if len(data) > 1:
        raise InputError("a .npy file holds one sweep, and this has several; choose one with `sweeps`")
    if not data._has_current or data.averaged.max() > 1:
        raise InputError("a .npy file holds the current of a single sweep, and not a protocol or an average")
    if "time" not in data.units:
        raise InputError('the times have no unit; state it, as in `units={"time": "ms"}`')
    schedule = data._sweeps[0].schedule
    if data.rate is None or (
        earlier and not np.isclose(schedule.run_duration[0], earlier[0].run_duration[0], 1e-6, 0)
    ):
        raise InputError("a .npy file has one sampling rate, but these times are uneven")
    return schedule


def _description(data: Recording, schedule: Schedule, name: str) -> dict[str, Any]:
    """The keys of the experiment file."""
    seconds = float(schedule.run_duration[0] * _units.factor(data.units["time"], "s"))
    keys: dict[str, Any] = {"file": name, "rate": float(f"{1 / seconds:.12g}")}
    if "current" in data.units:
        keys["unit"] = [f"current={data.units['current']}"]
    if data.sample_rate not in (None, data.rate):
        keys["sample-rate"] = data.sample_rate
    if data.lowpass:
        keys["lowpass"] = [f"{lowpass.cutoff_hz!r}Hz:{lowpass.poles}" for lowpass in data.lowpass]
    for key, value in vars(data.whole_cell).items() if data.whole_cell else ():
        keys[key.replace("_", "-")] = f"{value!r}{UNITS[key]}" if key in UNITS else value
    if data._names:
        keys["protocol"] = f"{name}.stimuli.csv"
    return keys


def _steps(data: Recording, schedule: Schedule) -> Iterator[str]:
    """A table of the stimuli, with a row for each change."""
    duration = schedule.duration * np.repeat(schedule.repeat, np.diff(schedule.first))
    duration[-1] *= 2  # The protocol must not end before the sweep does, even by round-off.
    names = [_units.with_unit(name, data.units.get(name)) for name in data._names]
    yield csv_header([_units.with_unit("duration", data.units["time"]), *names])
    yield from csv_rows([duration, *schedule.levels.T])
