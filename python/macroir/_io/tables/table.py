"""Turns the columns of a table into a recording or a protocol."""

import re
from dataclasses import replace

import numpy as np

from ... import _units
from ..._data.cells import is_numeric
from ..._data.protocol import Protocol, as_protocol
from ..._data.recording import Recording
from ..._errors import InputError, shown, warn, within
from . import levels, patchmaster, roles, saved
from .delimited import read_sheet
from .header import find_header
from .sheet import Column, Renames, Sheet, TableKind
from .timing import even_step, uneven_steps

_NO_LEVEL = re.compile("control|ctrl|wash|baseline|vehicle|blank|recovery", re.IGNORECASE)


def _kind(rate: float | None) -> TableKind:
    """Describe the recording table. With a sampling `rate`, it needs no times."""
    return TableKind(
        is_header=lambda columns: roles.is_header(columns, has_rate=rate is not None),
        needs="a 'time' or 'duration' column" if rate is None else "a 'current' column",
        must_be_numeric=lambda column: roles.must_be_numeric(column) or saved.is_saved(column),
        label_keys=roles.LABELS,
        allows_short_rows=roles.is_wide,
        lone_column=None if rate is None else "current",
    )


def parse_sheet(text: str, *, renames: Renames, rate: float | None, first_line: int = 1) -> Sheet:
    """Read the text of a recording table into columns."""
    return read_sheet(text, renames, _kind(rate), first_line=first_line)


def has_header(text: str, *, renames: Renames, rate: float | None) -> bool:
    """Return whether the text begins like a recording table."""
    try:
        return find_header(text, renames, _kind(rate)).has_rows
    except InputError:
        return False


def header_lines(text: str, *, renames: Renames, rate: float | None) -> int:
    """Return the number of lines before the first row."""
    return text.count("\n", 0, find_header(text, renames, _kind(rate)).end + 1)


def has_traces(sheet: Sheet) -> bool:
    """Return whether the columns have PatchMaster's labels, which offer a choice of series and channel."""
    return any(map(patchmaster.is_trace, sheet.columns)) and not roles.has_plain_currents(sheet.columns)


def with_sweep_columns(
    sheet: Sheet, *, series: int | str | None, channel: int | str | None, name: str
) -> Sheet:
    """Return the sheet with any columns that are headed by a level or by a trace's label as currents."""
    columns = sheet.columns
    if roles.has_plain_currents(columns):
        return sheet
    # A column with a unit of current is one, so only its kind of header can mark the sweeps.
    stated = [column for column in columns if _units.is_current(column.unit)]
    found = None
    if not stated or any(map(patchmaster.is_trace, stated)):
        found = patchmaster.as_numbered(columns, series=series, channel=channel, name=name)
    if not found and (not stated or any(map(levels.is_level, stated))):
        found = levels.as_numbered(columns)
        _refuse_sweep_without_level(found or [])
    numbered = [column for column in columns if is_numeric(column.name)]
    if not found and not stated and len(numbered) > 1:
        warn(
            "numbered-columns",
            f"{name}: the columns headed by plain numbers are read as sweeps, with no stimulus; "
            "if the numbers are levels, give each its unit, as in -40 mV",
        )
        found = [replace(c, name="current") if c in numbered else c for c in columns]
    return replace(sheet, columns=found or columns)


def _refuse_sweep_without_level(columns: list[Column]) -> None:
    """Refuse a column such as "control" among levels, which would otherwise be lost as an unused stimulus."""
    for name, (column, *_) in roles.assign([c for c in columns if not saved.is_saved(c)]).stimuli.items():
        if column.sweep is None and not column.unit and _NO_LEVEL.search(name):
            raise InputError(
                f"column {shown(column.header)} has neither a level nor a unit; "
                "with `columns`, give it its level, such as 0 uM, or drop it"
            )


def sweep_labels(sheet: Sheet) -> list[str] | None:
    """Return what the table calls each of its sweeps, or None if it does not label them."""
    found = roles.assign([column for column in sheet.columns if not saved.is_saved(column)])
    if found.sweep is None:
        return found.sweep_numbers()
    return [str(found.sweep.values[rows.start]) for rows in sheet.sweeps(found.sweep)]


def to_protocol(sheet: Sheet) -> Protocol:
    """Make a protocol. If the table gives start times, its last row lasts to the end of any recording."""
    found = roles.assign(sheet.columns)
    if open_ended := found.duration is None and found.time is not None:
        for rows in sheet.sweeps(found.sweep):
            if found.time and found.time.values[rows.start] != 0:
                raise sheet.error(rows.start, found.time, "a protocol must start at time 0")
    return as_protocol(to_recording(sheet, rate=None, name=None), open_ended)


def to_recording(sheet: Sheet, *, rate: float | None, name: str | None) -> Recording:
    """Make a recording. `name` is the file's name, for warnings.

    It is None when the table is a protocol, where the length of the last row is not in doubt.
    """
    found = roles.assign([c for c in sheet.columns if not saved.is_saved(c)], has_rate=rate is not None)
    acquisition = saved.AcquisitionColumns(sheet)
    timing = found.duration or found.time
    if timing is None and rate is None:
        raise InputError(
            "there is no 'time' or 'duration' column; give the sampling `rate`, or rename a column"
        )
    if timing is not None and rate is not None:
        raise InputError(
            f"a sampling rate was given, but column {shown(timing.header)} already sets the timing"
        )
    for column in (found.time, found.duration, *found.currents):
        if column and column.unit:
            with within(f"column {shown(column.header)}"):
                _units.require_kind(column.unit, "current" if column in found.currents else "time")
    for column in found.currents:
        if column.unit == "Na" or re.fullmatch("[iI]_(na|NA)", column.header.strip()):
            warn(
                "sodium-or-nanoamperes",
                f"{name}: column {shown(column.header)} is read in nanoamperes; if it is the sodium current "
                'in another unit, state that unit, as in `units={"current": "pA"}`',
            )
    if timing is None and len(sheet.columns) == 1:
        sheet.refuse(
            np.append(False, np.diff(sheet.lines) > 1),
            sheet.columns[0],
            "the empty line above may be a missing sample; write NaN there, or delete it",
        )

    sweeps = []
    for rows in sheet.sweeps(found.sweep):
        for index, current in enumerate(found.currents or [None]):
            filled = _filled_rows(rows, current) if current and len(found.currents) > 1 else rows
            sweep = _sweep(sheet, filled, found, index, rate=rate, name=name)
            sweeps.append(acquisition.applied_to(sweep, filled))
    filters = acquisition.lowpass()
    data = Recording.combine(sweeps)._with(
        lowpass=filters, _recorded_lowpass=filters, whole_cell=acquisition.whole_cell()
    )
    if name and found.currents and not data.observed:
        warn(
            "nothing-observed",
            f"{name}: column {shown(found.currents[0].header)} has no values, so nothing is observed",
        )
    return data


def _filled_rows(rows: slice, current: Column) -> slice:
    """Return the rows of one sweep of a wide table, where a shorter sweep's column ends in empty cells."""
    filled = np.flatnonzero(~np.isnan(current.values))
    return slice(0, max(filled[-1] + 1, 2)) if len(filled) else rows


def _sweep(
    sheet: Sheet, rows: slice, found: roles.Roles, index: int, *, rate: float | None, name: str | None
) -> Recording:
    """Make the sweep in these rows, and in the column of current with this index.

    Its timing comes from the durations, else from the times, else from the rate.
    """

    def cut(column: Column | None) -> Column | None:
        return column and replace(column, values=column.values[rows])

    sheet = Sheet([], sheet.lines[rows], sheet.word)
    time, lengths, interval = cut(found.time), cut(found.duration), cut(found.interval)
    current = cut(found.currents[index]) if found.currents else None
    stimuli = {
        key: column for key, group in found.stimuli.items() if (column := cut(group[index % len(group)]))
    }
    duration: np.ndarray | float
    if lengths:
        duration, unit = sheet.durations(lengths), lengths.unit
        if time:
            _check_times(sheet, time, duration * _units.factor(unit, time.unit))
            unit = unit or time.unit
    elif time:
        duration, unit = _steps(sheet, time, current, name), time.unit
    else:
        duration, unit = 1 / (rate or 1), "s"
    duration = np.broadcast_to(duration, len(sheet.lines))
    begins_interval = np.ones(len(duration), dtype=bool)
    if interval:
        labels = interval.values
        begins_interval[1:] = (labels[1:] != labels[:-1]) | (labels[1:] == "")
    units = {"time": unit, "current": current and current.unit} | {key: c.unit for key, c in stimuli.items()}
    return Recording(
        _currents(sheet, current, begins_interval, duration) if current else None,
        duration,
        {key: sheet.finite(column) for key, column in stimuli.items()},
        interval=None if begins_interval.all() else np.cumsum(begins_interval),
        units={key: unit for key, unit in units.items() if unit},
    )


def _currents(sheet: Sheet, column: Column, begins_interval: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """Return one current for each interval, after checking that all its rows agree."""
    values = column.values
    sheet.refuse(
        np.isinf(values), column, "the current is infinite; leave the cell empty if it was not observed"
    )
    before = np.roll(values, 1)
    differs = ~begins_interval & (values != before) & ~(np.isnan(values) & np.isnan(before))
    sheet.refuse(differs, column, "the rows of one interval must repeat its current, but this one has {}")
    zero_length = np.zeros_like(begins_interval)
    zero_length[begins_interval] = np.add.reduceat(duration, np.flatnonzero(begins_interval)) == 0
    sheet.refuse(
        zero_length & ~np.isnan(values), column, "the interval has a current but its duration is zero"
    )
    return values[begins_interval]


def _steps(sheet: Sheet, column: Column, current: Column | None, name: str | None) -> np.ndarray | float:
    """Turn start times into the length of each row, or into one length if they are even."""
    times = sheet.finite(column)
    if len(times) < 2:
        if name is None:
            return 1.0  # Any length will do, because a protocol's last row lasts for ever.
        raise sheet.error(0, column, "one time alone gives no length; use a duration column")
    sheet.refuse(np.abs(times) > 1e100, column, "the time {} is too large")
    problem = "the time {} is not after the one above; if a new sweep starts here, add a sweep column"
    sheet.refuse(np.append(False, np.diff(times) < 1e-100), column, problem)
    if (step := even_step(times)) is not None:
        return step
    steps = uneven_steps(times)
    if name and (current is None or not np.isnan(current.values[-1])):
        warn(
            "uneven-times",
            f"{name}: the times are uneven, so each row is taken to last until the next, and the last "
            "as long as the one before it; a duration column removes the doubt, and a row without a "
            "current marks a gap",
        )
    return np.append(steps, steps[-1])


def _check_times(sheet: Sheet, column: Column, duration: np.ndarray) -> None:
    """Check times against durations. They may be starts, midpoints or ends, but must leave no gap."""
    steps = np.diff(sheet.finite(column))
    before, after = duration[:-1], duration[1:]
    slack = 0.3 * np.maximum(before, after) + 1e-5 * np.abs(column.values[1:])
    misses = [np.abs(steps - expected) > slack for expected in (before, (before + after) / 2, after)]
    problem = (
        "the time {} does not follow from the durations; add a row without a current for a gap, "
        "or drop this column"
    )
    sheet.refuse(np.append(False, min(misses, key=np.sum)), column, problem)
