"""Recognises a table whose columns are sweeps, each headed by its level, such as "-40 mV" or "10 uM ATP"."""

import re
from typing import NamedTuple

import numpy as np

from ... import _units
from ..._data.cells import is_numeric
from ..._errors import InputError, listed, shown
from .sheet import Column

_LEVEL = re.compile(
    r"(?<![\d.,])([-+]? ?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?)[ _]?([^\W\d_]+(?:/[lL])?)"
)
# These words around a level say nothing of the stimulus. pandas adds ".1" to a header that is repeated.
_FILLER = re.compile(
    r"\b(?:(?:sweep|trace|episode|i) ?#? ?\d*|im|current|at|to|step)\b|\.\d+$|[=:@,()\[\]]", re.IGNORECASE
)


class _Level(NamedTuple):
    value: float
    unit: str
    stimulus: str  # what else the header says, such as the name of the ligand
    current_unit: str | None


def _level(column: Column) -> _Level | None:
    """Return the voltage or the concentration in this column's header, if it has exactly one."""
    is_current = _units.is_current(column.unit)
    text = re.sub("[−–]", "-", column.name[:200])
    if not is_current:
        # In "-40 (mV)" the unit belongs to the number, but in "V1 (mV)" it does not.
        text = f"{text} {column.unit or ''}" if is_numeric(text) else _units.with_unit(text, column.unit)
    found = [m for m in _LEVEL.finditer(text) if _units.kind(m[2]) in ("voltage", "concentration")]
    if len(found) != 1:
        return None
    (match,) = found
    before, number = text[: match.start()], match[1].replace(" ", "")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", number):
        raise InputError(f"column {shown(column.header)}: the comma may mark decimals or thousands")
    value = float(number.replace(",", "."))
    if _units.kind(match[2]) == "concentration" and before:
        value = abs(value)  # The sign in "ATP-10uM" is a hyphen.
    words = _FILLER.sub(" ", f"{before} {text[match.end() :]}".replace("_", " ")).split()
    unit = column.unit if is_current else next(filter(_units.is_current, words[-1:]), None)
    name = " ".join(word for word in words if word != unit).strip(" -")
    return _Level(value, match[2], name, unit) if np.isfinite(value) else None


def is_level(column: Column) -> bool:
    return _level(column) is not None


def as_numbered(columns: list[Column]) -> list[Column] | None:
    """Return the columns with each level as a column of current and a column of its stimulus, numbered alike.

    Return None if the table is not of this kind.
    """
    levels = {column: level for column in columns if (level := _level(column))}
    stated = [level for level in levels.values() if level.current_unit]
    if stated:
        # Beside currents at several voltages, a column such as "K 140 mM" is no sweep.
        kind = _units.kind(stated[0].unit)
        levels = {
            c: level for c, level in levels.items() if level.current_unit or _units.kind(level.unit) == kind
        }
    if not levels:
        return None
    first = next(iter(levels.values()))
    is_alone = len(levels) == 1 and not any(
        is_numeric(c.name) and c.unit == first.current_unit for c in columns
    )
    if is_alone and (first.stimulus or first.current_unit):
        return None  # One such column is an ordinary current or stimulus with a descriptive name.
    kind = _units.kind(first.unit)
    for column in columns:
        if is_numeric(column.name) and column not in levels:
            # Zero is the same in any unit, so people leave its unit out.
            if column.name.strip("+-0.,"):
                raise InputError(f"column {shown(column.header)} needs a unit, as the other levels have")
            levels[column] = first._replace(value=0.0, current_unit=column.unit)
    names = {level.stimulus.casefold(): level.stimulus for level in levels.values() if level.stimulus}
    if len(names) > 1 or any(_units.kind(level.unit) != kind for level in levels.values()):
        raise InputError(
            f"columns {listed(shown(column.header) for column in levels)} are not levels of one stimulus; "
            "rename or drop some with `columns`"
        )
    name = "V" if kind == "voltage" else next(iter(names.values()), _units.UNNAMED_LIGAND)
    result = []
    for index, (column, level) in enumerate((c, levels[c]) for c in columns if c in levels):
        value = np.broadcast_to(level.value * _units.factor(level.unit, first.unit), column.values.shape)
        unit = level.current_unit or (stated[0].current_unit if stated else None)
        result.append(Column(column.header, "current", unit, column.values, sweep=index))
        result.append(Column(column.header, name, first.unit, value, sweep=index))
    return [column for column in columns if column not in levels] + result
