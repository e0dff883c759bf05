"""Reads the columns in which `Recording.save` keeps the instrument, the sampling and the number averaged."""

import re
from dataclasses import replace
from typing import Any

from ... import _units
from ..._data import writing
from ..._data.acquisition import Lowpass, make_lowpass
from ..._data.recording import Recording
from ..._data.whole_cell import WholeCell, make_whole_cell
from ..._errors import InputError, shown, within
from .sheet import Column, Sheet

_NUMBERED = re.compile(rf"(?:{writing.CUTOFF_COLUMN}|{writing.POLES_COLUMN}) ([0-9]{{1,3}})")
_PLAIN = (
    writing.FORMAT_COLUMN,
    writing.RATE_COLUMN,
    writing.INTERVAL_COLUMN,
    writing.AVERAGED_COLUMN,
    *writing.PANEL_COLUMNS.values(),
)


def is_saved(column: Column) -> bool:
    """Return whether this is one of those columns, and so is not a stimulus."""
    return column.key in _PLAIN or _NUMBERED.fullmatch(column.key) is not None


class AcquisitionColumns:
    """Those of a sheet's columns that say how it was acquired. Most tables have none."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        keys = [column.key for column in sheet.columns if is_saved(column)]
        self.columns = {key: column for key in keys if (column := sheet.named(key))}
        if mark := self.columns.get(writing.FORMAT_COLUMN):
            version = self.sheet.constant(mark)
            if version not in writing.FORMATS:
                raise InputError(f"format {version:g} is not known to this version; upgrade macroir")

    def lowpass(self) -> tuple[Lowpass, ...]:
        """Return the filters, which are the same for all sweeps."""
        filters = []
        for number in sorted(
            {match[1] for key in self.columns if (match := _NUMBERED.fullmatch(key))}, key=int
        ):
            keys = f"{writing.CUTOFF_COLUMN} {number}", f"{writing.POLES_COLUMN} {number}"
            if not all(key in self.columns for key in keys):
                raise InputError(f"a filter needs both of the columns {shown(keys[0])} and {shown(keys[1])}")
            cutoff, poles = (self.columns[key] for key in keys)
            hertz, count = self._hertz(cutoff, self.sheet.constant(cutoff)), self.sheet.constant(poles)
            with within(f"column {shown(poles.header)}"):
                filters.append(make_lowpass(hertz, int(count) if count.is_integer() else count))
        return tuple(filters)

    def whole_cell(self) -> WholeCell | None:
        given: dict[str, Any] = {}
        for key, name in writing.PANEL_COLUMNS.items():
            if column := self.columns.get(name):
                value = float(self.sheet.constant(column))
                given[key] = bool(value) if key == "leak_subtracted" else f"{value!r} {column.unit or ''}"
        return make_whole_cell(WholeCell(), **given) if given else None

    def applied_to(self, sweep: Recording, rows: slice) -> Recording:
        """Return the recording of one sweep with the sampling and the number averaged that its rows state."""
        (acquisition,) = sweep._acquisitions
        if column := self.columns.get(writing.INTERVAL_COLUMN):
            length = self.sheet.constant(column, rows)
            with within(f"column {shown(column.header)}"):
                length *= _units.factor(column.unit, sweep.units.get("time"))
            acquisition = replace(acquisition, assumed_interval=length or None)
        if (column := self.columns.get(writing.RATE_COLUMN)) and (rate := self.sheet.constant(column, rows)):
            acquisition = acquisition.with_rate(self._hertz(column, rate))
        if column := self.columns.get(writing.AVERAGED_COLUMN):
            count = self.sheet.constant(column, rows)
            if not (count.is_integer() and 1 <= count <= 1e9):
                raise self.sheet.error(rows.start, column, f"{count:g} is not a number of sweeps")
            acquisition = replace(acquisition, averaged=int(count))
        return sweep._with(_acquisitions=(acquisition,))

    def _hertz(self, column: Column, value: float) -> float:
        in_hertz = (column.unit or "Hz").casefold() == "hz"
        return _units.frequency(
            value if in_hertz else f"{value} {column.unit}", f"column {shown(column.header)}"
        )
