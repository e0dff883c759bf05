"""Decides which columns of a recording table hold the time, the current, the labels and the stimuli.

A *long* table has one column of current, and its sweeps below one another. A *wide* table has a column of
current for each sweep.
"""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

from ... import _units
from ..._data.cells import is_numeric
from ..._errors import InputError
from . import levels, patchmaster
from .sheet import Column, single

LABELS = ("sweep", "interval")
# The first name of each role is the standard one. The others count only if no column has the standard name,
# and only if their unit suits the role.
_NAMES = {
    "time": ("time", "t", "times", "timestamp", "elapsed time", "elapsed", "start", "start time", "seconds"),
    "duration": ("duration", "dt", "durations"),
    "current": (
        *("current", "currents", "patch current", "membrane current"),
        *("i", "im", "i m", "imon", "i-mon", "i mon"),
    ),
}
# In a wide table, these names are followed by the sweep's number.
_SWEEP_NAMES = ("sweep", "trace", "episode", "section", *_NAMES["current"])
# Myokit names a variable component.name, and models call their currents IKr, i_Na and the like.
_QUALIFIED = re.compile(r"[A-Za-z]\w*\.([A-Za-z]\w*)")
_MODEL_CURRENT = re.compile(r"[iI](?:[A-Z_]\w*|to|f|ion|tot|total)?|[cC]urrent|I[a-z]{1,4}")
_ION_CURRENT = re.compile(r"(?:[iI]|[cC]urrent)[ _]?(?:Na|K|Ca|Cl)[A-Za-z]?")


def _stem(column: Column) -> str:
    """Return the name without a trailing number: "Trace" for "Trace #3"."""
    return column.name.rstrip("0123456789").rstrip(" #_.-") if column.name[-1:].isdigit() else column.name


def _name_and_unit(column: Column) -> tuple[str, str | None]:
    """Return the column's key and unit, also where the unit has no brackets, as in "time_ms"."""
    name, unit = _without_suffix(column.name)
    # A row of units below the header may repeat the unit.
    if unit and _units.same(unit, column.unit or unit):
        key = Column(column.header, name, unit).key
        if any(key in names for names in _NAMES.values()) or _is_named_as_current(name, unit):
            return key, unit
    return column.key, column.unit


def _without_suffix(name: str) -> tuple[str, str | None]:
    # After the name of a time or a current, these letters can only be hours and amperes.
    match = re.fullmatch(r"(.+?)[ _]([ah])", name)
    return (match[1], match[2]) if match else _units.split_suffix(name)


def _is_named_as_current(name: str, unit: str | None) -> bool:
    """Return whether this is an ion's current, such as "I_Na", or a numbered one with a unit of current."""
    if not _units.is_current(unit):
        return unit is None and _ION_CURRENT.fullmatch(name) is not None
    return _ION_CURRENT.fullmatch(name) is not None or name.casefold().rstrip("0123456789 #_") in _SWEEP_NAMES


def _named(columns: list[Column], role: str) -> list[Column]:
    """Return the columns whose names suit this role."""
    spelled = [(column, *_name_and_unit(column)) for column in columns]
    return [column for column, name, _ in spelled if name == role] or [
        c for c, name, unit in spelled if name in _NAMES[role] and (unit is None or _suits(unit, role))
    ]


def _suits(unit: str, role: str) -> bool:
    return _units.kind(unit) == "current" if role == "current" else _units.can_measure(unit, "time")


def _variable(column: Column) -> str:
    """Return "time" for Myokit's "engine.time", and nothing for a name without a component."""
    match = _QUALIFIED.fullmatch(column.name)
    return match[1] if match else ""


def myokit_times(columns: list[Column]) -> list[Column]:
    """Return the columns such as "engine.time", if nothing else gives the timing."""
    if _named(columns, "time") or _named(columns, "duration"):
        return []
    return [column for column in columns if _variable(column) in ("time", "Time", "t")]


def _densities(columns: list[Column]) -> list[Column]:
    """Return the columns in a unit such as pA/pF. If some are named as currents, only those count."""
    found = [c for c in columns if c.name and _units.kind(_name_and_unit(c)[1]) == "current density"]
    return [c for c in found if _name_and_unit(c)[0] in _NAMES["current"]] or found


def _numbered_currents(columns: list[Column]) -> list[Column]:
    """Return the columns such as "I1" or "Trace 2 (pA)"."""
    return [
        c
        for c in columns
        if _stem(c) != c.name
        and (_units.kind(c.unit) == "current" or (c.unit is None and _stem(c).casefold() in _SWEEP_NAMES))
    ]


def _currents(columns: list[Column]) -> list[Column]:
    """Return the columns of current, found by their names, else by their numbering, else by their unit."""
    named, numbered = _named(columns, "current"), _numbered_currents(columns)
    if named and numbered and all(_stem(c).casefold() == named[0].name.casefold() for c in numbered):
        both = {*named, *numbered}
        return [c for c in columns if c in both]
    found = named or numbered or [c for c in columns if _units.kind(c.unit) == "current" and c.name]
    if not found and myokit_times(columns):
        found = [c for c in columns if not c.unit and _MODEL_CURRENT.fullmatch(_variable(c))]
    found = found or _densities(columns)
    return found or [c for c in columns if not c.unit and _is_named_as_current(*_without_suffix(c.name))]


def without_unknown_units(columns: list[Column], given: Collection[str]) -> list[Column]:
    """Drop an unknown unit from the columns of "time" or "current", if the user has `given` theirs."""
    bare = {c: replace(c, unit=None) for c in columns if c.unit and not _units.kind(c.unit)}
    trial = [bare.get(column, column) for column in columns]
    supplied = _currents(trial) if "current" in given else []
    supplied += _named(trial, "time") + _named(trial, "duration") if "time" in given else []
    return [bare[column] if bare.get(column) in supplied else column for column in columns]


def has_plain_currents(columns: list[Column]) -> bool:
    """Return whether there is a current among the columns that no level, number or trace's label heads."""
    return bool(_currents([c for c in columns if not _holds_sweep(c) and not is_numeric(c.name)]))


def _holds_sweep(column: Column) -> bool:
    return patchmaster.is_trace(column) or levels.is_level(column)


def is_header(columns: list[Column], *, has_rate: bool) -> bool:
    """Return whether these names can head a recording. If the user gave the rate, it needs no times."""
    if _named(columns, "time") or _named(columns, "duration") or myokit_times(columns):
        return True
    # One level is not enough, because a title such as "ATP 10 uM" would pass for a header.
    is_sweep_per_column = any(map(patchmaster.is_trace, columns)) or sum(map(levels.is_level, columns)) > 1
    return has_rate and (bool(_currents(columns)) or is_sweep_per_column)


def must_be_numeric(column: Column) -> bool:
    """Return whether the header shows that this column is data, so that text in it is an error."""
    return column.key in _NAMES or column.unit is not None or bool(_numbered_currents([column]))


def is_wide(columns: list[Column]) -> bool:
    """Return whether each sweep has its own column of current."""
    return len(_currents(columns)) > 1 or sum(map(_holds_sweep, columns)) > 1


@dataclass
class Roles:
    """The column that has each role, or None if the table has no such column."""

    sweep: Column | None
    interval: Column | None
    time: Column | None
    duration: Column | None
    currents: list[Column]  # several when each sweep has a column
    stimuli: dict[str, list[Column]]  # for each name, one column for all sweeps or one for each sweep

    def sweep_numbers(self) -> list[str] | None:
        """Return the number in the header of each sweep's column, or None if they are not all numbered."""
        if any(patchmaster.is_trace(Column("", *_units.split_header(c.header))) for c in self.currents):
            numbers = [str(column.sweep) for column in self.currents]
        else:
            numbers = [column.name[len(_stem(column)) :].lstrip(" #_.-") for column in self.currents]
        return numbers if len(numbers) > 1 and all(numbers) and len(set(numbers)) == len(numbers) else None


def _split_numbered_suffixes(columns: list[Column], *, count: int) -> None:
    """Give columns such as "V1_mV" and "V2_mV" their unit, if there is one for each of `count` sweeps."""
    split = {c: Column(c.header, *_units.split_suffix(c.name)) for c in columns if c.unit is None}
    stems = Counter(_stem(bare) for bare in split.values() if bare.unit and _stem(bare) != bare.name)
    for column, bare in split.items():
        if bare.unit and stems[_stem(bare)] == count:
            column.name, column.unit = bare.name, bare.unit


def assign(columns: list[Column], *, has_rate: bool = False) -> Roles:
    """Give each column its role. Any column that has no other is a stimulus."""
    sweep, interval = (single([c for c in columns if c.key == label], label) for label in LABELS)
    duration = single(_named(columns, "duration"), "duration")
    times = _named(columns, "time") or ([] if has_rate else myokit_times(columns))
    # If the table has durations, a column T without a unit is more likely a temperature than the time.
    time = single([c for c in times if duration is None or c.unit or c.key == "time"], "time")
    currents = _currents(columns)
    used = {c for c in (sweep, interval, time, duration, *currents) if c is not None}
    for column in used:
        if _name_and_unit(column)[1] != column.unit:
            column.name, column.unit = _without_suffix(column.name)
    if len({_stem(column).casefold() for column in currents}) > 1:
        single(currents, "current")
    if len(currents) > 1 and sweep is not None:
        raise InputError("the table has both a sweep column and several columns of current")
    rest = [c for c in columns if c not in used and c.sweep is None]
    if len(currents) > 1:
        _split_numbered_suffixes(rest, count=len(currents))
    stems = Counter(map(_stem, rest))
    stimuli: dict[str, list[Column]] = {}
    place = {current.sweep: index for index, current in enumerate(currents)}
    for column in sorted(set(columns) - used - set(rest), key=lambda c: place[c.sweep]):
        stimuli.setdefault(column.name, []).append(column)
    for column in rest:
        per_sweep = len(currents) > 1 and stems[_stem(column)] == len(currents)
        group = stimuli.setdefault(_stem(column) if per_sweep else column.name, [])
        group.append(column)
        if not per_sweep:
            single(group, f"stimulus {column.name}")
    return Roles(
        sweep=sweep, interval=interval, time=time, duration=duration, currents=currents, stimuli=stimuli
    )
