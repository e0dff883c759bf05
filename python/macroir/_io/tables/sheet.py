"""A table as named columns, with errors that name the line and the column of a bad value."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ... import _units
from ..._errors import InputError, listed, shown, unknown
from .timing import even_step

Renames = Mapping[str, str | None]  # the user's new name for each column; None drops the column
_SWEEP_LABEL = re.compile(r"(sweep|episode) ?(#|no\.?|nr\.?|num|number|index|id)?")


@dataclass(eq=False)
class Column:
    """One column. The header "current (pA)" has the name "current" and the unit "pA"."""

    header: str  # as in the file
    name: str
    unit: str | None
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    sweep: int | None = None  # the only sweep that the column belongs to, if its header shows that

    @property
    def key(self) -> str:
        """The name in a standard spelling, for comparing: "Sweep_No." and "Episode" are both "sweep"."""
        key = " ".join(self.name.casefold().replace("_", " ").split())
        return "sweep" if _SWEEP_LABEL.fullmatch(key) else key


@dataclass(frozen=True)
class TableKind:
    """What the reader of delimited text must know about one kind of table, such as the dwell table."""

    is_header: Callable[[list[Column]], bool]  # whether a row with these names is the header
    needs: str  # the columns that the header must name, in words for the error if no row does
    # Text in such a column is an error. Any other column that holds no number at all is left out.
    must_be_numeric: Callable[[Column], bool]
    label_keys: tuple[str, ...] = ()  # the columns that are kept as text
    allows_short_rows: Callable[[list[Column]], bool] = lambda columns: False
    lone_column: str | None = None  # what a table's only column is, if it may come without a header


@dataclass
class Sheet:
    """The columns of a table, and where each row came from."""

    columns: list[Column]
    lines: np.ndarray  # the line of the file that each row is on
    word: str = "line"  # what `lines` counts, which is "row" in a data frame

    def place(self, column: Column, row: int) -> str:
        return f"{self.word} {self.lines[row]}, column {shown(column.header)}"

    def error(self, row: int, column: Column, problem: str) -> InputError:
        """Return the error for a problem in one cell."""
        return InputError(f"{self.place(column, row)}: {problem}")

    def refuse(self, bad: np.ndarray, column: Column, problem: str) -> None:
        """Raise an error at the first row marked `bad`, if any. In `problem`, {} stands for its value."""
        if bad.any():
            row = int(np.argmax(bad))
            raise self.error(row, column, problem.replace("{}", str(column.values[row])))

    def finite(self, column: Column) -> np.ndarray:
        """Return the column's values, none of which may be missing or infinite."""
        self.refuse(np.isnan(column.values), column, "the value is missing")
        self.refuse(np.isinf(column.values), column, "the value is infinite")
        return column.values

    def durations(self, column: Column) -> np.ndarray:
        """Return the column's values, which must be finite and not negative."""
        self.refuse(self.finite(column) < 0, column, "the duration {} is negative")
        return column.values

    def constant(self, column: Column, rows: slice | None = None) -> float:
        """Return the one value of a setting in these rows, which are a sweep's. The default is all rows."""
        where = "in the whole table" if rows is None else "within a sweep"
        rows = rows or slice(None)
        sheet, column = Sheet([], self.lines[rows], self.word), replace(column, values=column.values[rows])
        values = sheet.finite(column)
        sheet.refuse(values != values[0], column, f"the value must be the same {where}, but changes to {{}}")
        sheet.refuse((values < 0) | (values > 1e100), column, "the value {} is out of range")
        return float(np.abs(values[0]))

    def seconds_per_row(self, column: Column) -> float:
        """Return the sampling interval from a column of times, which must rise evenly."""
        times = self.finite(column)
        self.refuse(np.abs(times) > 1e100, column, "the time {} is too large")
        if len(times) < 2:
            raise self.error(0, column, "one time alone gives no sampling rate")
        if not (step := even_step(times)):
            gaps = np.diff(times)
            row = int(np.argmax(np.abs(gaps - np.median(gaps)))) + 1
            raise self.error(row, column, "the times of a sweep must rise evenly")
        return step * _units.factor(column.unit, "s")

    def stimuli(self, columns: Sequence[Column]) -> dict[str, np.ndarray]:
        """Return the levels in these columns by their names, which must differ."""
        found: dict[str, list[Column]] = {}
        for column in columns:
            found.setdefault(column.name, []).append(column)
            single(found[column.name], f"stimulus {column.name}")
        return {column.name: self.finite(column) for column in columns}

    def named(self, key: str) -> Column | None:
        """Return the only column with this key, or None."""
        return single([column for column in self.columns if column.key == key], key)

    def sweeps(self, column: Column | None) -> list[slice]:
        """Return the rows of each sweep, given the column of sweep labels if there is one."""
        if column is None:
            return [slice(0, len(self.lines))]
        labels = column.values
        self.refuse(labels == "", column, "the label is missing")
        starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
        _, first = np.unique(labels[starts], return_index=True)
        repeated = np.delete(starts, first)
        if len(repeated):
            row = repeated[0]
            raise self.error(
                row, column, f"sweep {shown(labels[row])} starts again; keep each sweep's rows together"
            )
        return [slice(a, b) for a, b in itertools.pairwise([*starts, len(labels)])]


def single(found: list[Column], role: str) -> Column | None:
    """Return the only column that was found for a role, or None. Several are an error."""
    if len(found) > 1:
        raise InputError(
            f"columns {listed(shown(c.header) for c in found)} could each be the {role}; "
            "rename or drop one with `columns`"
        )
    return found[0] if found else None


def name_columns(headers: Sequence[str], renames: Renames, *, strict: bool = True) -> list[Column]:
    """Split each header into a name and a unit, and apply the user's renames.

    A dropped column gets an empty name. If `strict`, it is an error to rename a column that does not exist.
    """
    columns = [Column(h.strip(), *_units.split_header(h.strip().removeprefix("'"))) for h in headers]
    for old, new in renames.items():
        found = [
            c
            for c in columns
            if old.casefold() in (c.header.casefold(), _units.split_header(c.header)[0].casefold())
        ]
        if not found and strict:
            raise unknown("column", old, [column.header for column in columns])
        for column in found:
            column.name, unit = _units.split_header(new or "")
            column.unit = unit or column.unit
    return columns
