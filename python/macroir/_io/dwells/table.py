"""Reads the dwell table, which has the columns `class` and `duration`, and optionally `sweep` and stimuli.

The table of events from Clampfit's single-channel search is read as one. It has the columns `Level` (0 is
shut) and `Dwell Time (ms)`. Its many others are measurements of the event, and hold N/A where they do not
apply. `Trace` counts the sweeps, and the events' start times show where some were left out. The
table is often copied without its header, and is then known by the order of its columns.
"""

import itertools
import re
from dataclasses import replace
from typing import Any

import numpy as np

from ... import _units
from ..._data import dwells as saved
from ..._data.cells import is_numeric
from ..._data.dwells import Dwells
from ..._errors import InputError, shown
from ..tables.delimited import read_sheet
from ..tables.header import delimiters, find_header, split_line
from ..tables.numbers import is_missing
from ..tables.sheet import Column, Renames, Sheet, TableKind, name_columns
from . import ParsedDwells

_SETTINGS = (saved.RESOLUTION_COLUMN, saved.CRITICAL_TIME_COLUMN, saved.CHS_COLUMN)
_ADDED = (saved.FORMAT_COLUMN, saved.UNUSABLE_COLUMN, *_SETTINGS)  # the columns of format 2
_CLAMPFIT_NAMES = {
    **dict.fromkeys(("level", "class"), "class"),
    **dict.fromkeys(("dwell time", "dwelltime", "dwell"), "duration"),
    **dict.fromkeys(("trace", "sweep"), "sweep"),
    "event start time": "time",
}
_CLAMPFIT_PLACES = {1: "Trace", 3: "Level", 5: "Event Start Time (ms)", 9: "Dwell Time (ms)"}  # from 1
_SEARCHED_ROWS = 50
_NEEDED = {"class", "duration"}


def _is_plain(columns: list[Column]) -> bool:
    return {column.key for column in columns} >= _NEEDED


_DWELL_TABLE = TableKind(
    is_header=lambda columns: _is_plain(columns) or {_CLAMPFIT_NAMES.get(c.key) for c in columns} >= _NEEDED,
    needs="a 'class' and a 'duration' column, or Clampfit's 'Level' and 'Dwell Time'",
    must_be_numeric=lambda column: column.key in ("duration", *_ADDED) or bool(column.unit),
    label_keys=("class", "sweep"),
)


def _is_event(cells: list[str]) -> bool:
    """Return whether a row has a trace, a search, a level and a state, and a dwell that fits its times."""
    try:
        trace, search, level, start, end, dwell = (
            float(cells[i].replace(",", ".")) for i in (0, 1, 2, 4, 5, 8)
        )
    except (ValueError, IndexError):
        return False
    is_counted = all(number.is_integer() for number in (trace, search, level)) and not is_numeric(cells[3])
    return is_counted and dwell > 0 and abs(end - start - dwell) <= 0.02 * dwell + 1e-5 * abs(end)


def _with_header(text: str, renames: Renames) -> tuple[str, Renames, bool]:
    """Return the text with a header, the renames that apply to that, and whether it had to be added."""
    try:
        find_header(text, renames, _DWELL_TABLE)
        return text, renames, False
    except InputError:
        lines = list(itertools.islice(re.finditer(r".+", text[: 1 << 16]), _SEARCHED_ROWS))
        found = (
            (line, d) for line in lines for d in delimiters(line[0]) if _is_event(split_line(line[0], d))
        )
        if not (event := next(found, None)):
            raise
    delimiter = event[1]
    # A row with a bad cell above the first sound one is no title, and must get its error.
    numeric = (line for line in lines if sum(map(is_numeric, split_line(line[0], delimiter))) > 4)
    first = next(numeric, event[0]).start()
    places = range(1, len(split_line(event[0][0], delimiter)) + 1)
    names = {f"column{place}": _CLAMPFIT_PLACES.get(place) for place in places}
    header = delimiter.join(names)
    names |= {key.replace("#", "column"): name for key, name in renames.items()}
    return f"{text[:first]}{header}\n{text[first:]}", names, True


def is_dwell_table(text: str, renames: Renames) -> bool:
    """Return whether the dwell table's header names no current. Without that header it is an InputError."""
    text, renames, _ = _with_header(text, renames)
    header = find_header(text, renames, _DWELL_TABLE)
    return not any(column.key == "current" for column in name_columns(header.names, renames))


def _label(cell: str) -> str:
    if is_missing(cell):
        return ""
    # A number may have a decimal comma, and text an apostrophe that keeps a spreadsheet from running it.
    return cell.replace(",", ".") if is_numeric(cell) else cell.removeprefix("'")


def _saved_settings(sheet: Sheet, named: dict[str, Column | None], unit: str | None) -> dict[str, Any]:
    """Check the format's version, and return the arguments of `Dwells.with_resolution` that were saved."""
    if (column := named[saved.FORMAT_COLUMN]) and (version := sheet.constant(column)) != saved.FORMAT:
        raise InputError(
            f"format {version:g} of the dwell table is not known to this version; upgrade macroir"
        )
    resolution, critical_time, chs = (named[key] for key in _SETTINGS)
    if resolution is None:
        if other := critical_time or chs:
            raise InputError(f"the column {shown(other.header)} needs a column {saved.RESOLUTION_COLUMN!r}")
        return {}

    def time(column: Column) -> float:
        return sheet.constant(column) * _units.factor(column.unit, unit)

    return {
        "resolution": time(resolution),
        "critical_time": time(critical_time) if critical_time else None,
        "vectors": "chs" if chs and sheet.constant(chs) else "equilibrium",
    }


def _read_events(text: str, columns: list[Column], *, first_line: int) -> Sheet:
    """Read Clampfit's events as the columns of a dwell table. A sweep ends wherever events are missing."""
    names = {}
    for column in filter(lambda column: column.header, columns):
        renamed = column.name != _units.split_header(column.header.removeprefix("'"))[0]
        # Clampfit writes no stimuli, so only a column that the user has added or renamed is one.
        added = _units.kind(column.unit) in ("voltage", "concentration") and not column.key.startswith("amp")
        name = _CLAMPFIT_NAMES.get(column.key, column.name if renamed or added else None)
        names[column.header] = name and _units.with_unit(name, column.unit)
    # The start times are not needed, so a column of N/A is no error.
    kind = replace(_DWELL_TABLE, must_be_numeric=lambda column: column.key == "duration")
    sheet = read_sheet(text, names, kind, first_line=first_line)
    by_key = {column.key: column for column in sheet.columns}
    duration, start, trace = by_key["duration"], by_key.get("time"), by_key.get("sweep")
    breaks = np.zeros(len(sheet.lines), dtype=bool)
    if trace:
        breaks[1:] = trace.values[1:] != trace.values[:-1]
    if start:
        lengths = sheet.durations(duration)
        with np.errstate(all="ignore"):
            times = start.values * _units.factor(start.unit, duration.unit)
            # Start times have about six digits. A missing event is hardly shorter than the shortest listed.
            tolerance = 1e-5 * np.abs(times[1:]) + lengths[lengths > 0].min(initial=np.inf) / 2
            breaks[1:] |= np.abs(np.diff(times) - lengths[:-1]) > tolerance
    others = [column for column in sheet.columns if column.key != "sweep"]
    return replace(sheet, columns=[*others, Column("Trace", "sweep", None, np.cumsum(breaks).astype(str))])


def parse_table(text: str, renames: Renames) -> ParsedDwells:
    """Read the table. Every other column of numbers is a stimulus, except `time`, which is ignored."""
    text, renames, was_added = _with_header(text, renames)
    columns = name_columns(find_header(text, renames, _DWELL_TABLE).names, renames)
    if _is_plain(columns) and not was_added:
        sheet = read_sheet(text, renames, _DWELL_TABLE)
    else:
        sheet = _read_events(text, columns, first_line=0 if was_added else 1)
    named = {key: sheet.named(key) for key in ("class", "duration", "sweep", *_ADDED)}
    classes, duration = named["class"], named["duration"]
    assert classes and duration
    sweep = np.zeros(len(sheet.lines), dtype=int)
    for index, rows in enumerate(sheet.sweeps(named["sweep"])):
        sweep[rows] = index
    # An unused column holds only N/A.
    rest = [c for c in sheet.columns if c.key not in (*named, "time") and not np.isnan(c.values).all()]
    units = {"time": duration.unit} | {column.name: column.unit for column in rest}
    distinct, codes = np.unique(classes.values, return_inverse=True)
    stimuli = sheet.stimuli(rest)
    unusable = np.zeros(len(sweep), dtype=bool)
    if flags := named[saved.UNUSABLE_COLUMN]:
        sheet.refuse(~np.isin(sheet.finite(flags), (0, 1)), flags, "{} is neither 0 nor 1")
        unusable = flags.values == 1
    dwells = Dwells._flagged(
        np.array([_label(cell) for cell in distinct])[codes],
        sheet.durations(duration),
        stimuli,
        unusable=unusable,
        sweep=sweep,
        units={key: unit for key, unit in units.items() if unit},
    )
    return ParsedDwells(dwells, places=sheet.lines, settings=_saved_settings(sheet, named, duration.unit))
