"""Finds the header of a delimited text file and reads its columns, however it was saved."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .. import _units
from .._errors import InputError, listed, shown, unknown
from .numbers import BadCell, decimal_mark, is_missing, is_numeric, to_numbers

_CHUNK = 1 << 20  # characters read at a time, so that a long table is never held as Python strings
_DELIMITERS = ("\t", ";", ",", "|", " ")
_TITLE_ROWS = 200

Renames = Mapping[str, str | None]


@dataclass
class Column:
    header: str  # as in the file
    name: str
    unit: str | None
    values: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def key(self) -> str:
        return " ".join(self.name.casefold().replace("_", " ").split())


@dataclass
class Sheet:
    columns: list[Column]
    lines: np.ndarray  # the line of the file that each row is on
    word: str = "line"

    def error(self, row: int, column: Column, problem: str) -> InputError:
        return InputError(f"{self.word} {self.lines[row]}, column {shown(column.header)}: {problem}")

    def refuse(self, bad: np.ndarray, column: Column, problem: str) -> None:
        """Raise at the first row marked bad. {} in `problem` stands for its value."""
        for row in np.flatnonzero(bad)[:1]:
            raise self.error(row, column, problem.replace("{}", str(column.values[row])))

    def finite(self, column: Column) -> np.ndarray:
        self.refuse(np.isnan(column.values), column, "the value is missing")
        self.refuse(np.isinf(column.values), column, "the value is infinite")
        return column.values

    def durations(self, column: Column) -> np.ndarray:
        self.refuse(self.finite(column) < 0, column, "the duration {} is negative")
        return column.values

    def sweeps(self, column: Column | None) -> list[slice]:
        """The rows of each sweep, given the column of labels."""
        if column is None:
            return [slice(0, len(self.lines))]
        labels = column.values
        self.refuse(labels == "", column, "the label is missing")
        starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
        _, first = np.unique(labels[starts], return_index=True)
        for row in np.delete(starts, first)[:1]:
            raise self.error(
                row, column, f"sweep {shown(labels[row])} starts again; keep each sweep's rows together"
            )
        return [slice(a, b) for a, b in itertools.pairwise([*starts, len(labels)])]


def name_columns(headers: Sequence[str], renames: Renames, strict: bool = True) -> list[Column]:
    """Split each header into name and unit, and apply the user's renames. A dropped column has no name."""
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


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.findall(r"\S+(?: +[(\[][^\s)\]]*[)\]])?", line)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\xa0')


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not is_missing(re.split("[,;\t]", line)[0])


def find_header(
    text: str, renames: Renames, is_header: Callable[[list[Column]], bool], needs: str
) -> tuple[list[Column], str, int, int]:
    """The columns, the delimiter, and the offset and line number at which the rows begin."""
    matches = itertools.islice(re.finditer(r"[^\n]+", text), 50 * _TITLE_ROWS)
    lines = list(itertools.islice((match for match in matches if not _is_blank(match[0])), _TITLE_ROWS))
    found = None
    for index, line in enumerate(lines):
        below = [match for match in lines[index + 1 : index + 20] if not _is_comment(match[0])][:2]
        for delimiter in sorted(_DELIMITERS, key=lambda d: (d not in line[0]) + 2 * (d == " ")):
            headers = _cells(line[0].lstrip("#"), delimiter)
            columns = name_columns(headers, renames, strict=False)
            if not is_header(columns):
                continue
            rows = [_cells(match[0], delimiter) for match in below]
            last = line
            if (
                rows
                and any(_units.kind(cell.strip(" ()[]")) for cell in rows[0])
                and not any(map(is_numeric, rows[0]))
            ):
                units = [cell.strip(" ()[]") for cell in rows.pop(0)]
                headers = [
                    _units.with_unit(h, u) for h, u in itertools.zip_longest(headers, units, fillvalue="")
                ]
                last = below[0]
            candidate = headers, delimiter, last.end() + 1
            if (
                rows
                and any(is_numeric(cell) or (cell and is_missing(cell)) for cell in rows[0])
                and len(rows[0]) >= len(headers)
            ):
                return (
                    name_columns(headers, renames),
                    delimiter,
                    last.end() + 1,
                    text.count("\n", 0, last.end()) + 2,
                )
            if found is None or len(headers) > len(found[0]):
                found = candidate
    if found is None or (
        found[1] == " " and len(found[0]) > 1 and not is_header(name_columns(found[0][:1], renames, False))
    ):
        start = shown(lines[0][0]) if lines else "no text"
        raise InputError(
            f"no header row was found that names {needs}; the table starts with {start}. "
            "Use the columns option to rename others"
        )
    return name_columns(found[0], renames), found[1], found[2], text.count("\n", 0, found[2] - 1) + 2


def _split(
    chunk: str, delimiter: str, width: int, first_line: int, ragged: bool
) -> tuple[list[str], np.ndarray]:
    """The chunk's cells, row after row, and the line of each row."""
    lines = chunk.split("\n")
    regular = delimiter != " " and '"' not in chunk and "#" not in chunk
    if (
        regular
        and set(map(str.count, lines, itertools.repeat(delimiter))) == {width - 1}
        and not re.search(r"(?m)^[ \t,;|\xa0]*$", chunk)
    ):
        return chunk.replace("\n", delimiter).split(delimiter), first_line + np.arange(len(lines))
    cells: list[str] = []
    numbers = []
    reader = (
        None
        if delimiter == " "
        else csv.reader(io.StringIO(chunk), delimiter=delimiter, skipinitialspace=True, strict=True)
    )
    try:
        for index, row in enumerate(reader or map(str.split, lines)):
            at = reader.line_num - 1 if reader else index
            if _is_blank(lines[at]) or _is_comment(lines[at]):
                continue
            if (len(row) < width and not ragged) or "".join(row[width:]).strip():
                hint = (
                    "the file may be cut short"
                    if len(row) < width
                    else "a decimal comma needs another delimiter"
                )
                raise InputError(
                    f"line {first_line + at}: the row has {len(row)} cells but the header has {width}; {hint}"
                )
            cells += row[:width] + [""] * (width - len(row))
            numbers.append(first_line + at)
    except csv.Error as error:
        raise InputError(
            f"line {first_line + (reader.line_num - 1 if reader else 0)}: the quoting is broken ({error})"
        ) from None
    return cells, np.array(numbers, dtype=np.int64)


def _chunks(text: str, start: int) -> Iterator[str]:
    stop = len(text) - text.endswith("\n")
    while start < stop:
        end = text.find("\n", min(start + _CHUNK, stop))
        end = stop if end < 0 else end
        yield text[start:end]
        start = end + 1


def read_sheet(
    text: str,
    renames: Renames,
    is_header: Callable[[list[Column]], bool],
    needs: str,
    labels: Collection[str],
    essential: Callable[[Column], bool],
    ragged: Callable[[list[Column]], bool] = lambda columns: False,
) -> Sheet:
    """Columns whose key is in `labels` stay text.

    Others without any number are left out, unless essential.
    """
    columns, delimiter, start, line = find_header(text, renames, is_header, needs)
    while not columns[-1].header:
        columns.pop()
    width = len(columns)
    parts: dict[int, list[np.ndarray]] = {i: [] for i, column in enumerate(columns) if column.name}
    numeric = [i for i in parts if columns[i].key not in labels]
    errors: dict[int, InputError] = {}  # of columns that have held only words so far
    has_number: set[int] = set()
    lines, mark = [], None
    last_cells: list[str] = []
    for chunk in _chunks(text, start):
        cells, numbers = _split(chunk, delimiter, width, line, ragged(columns))
        line += chunk.count("\n") + 1
        lines.append(numbers)
        mark = mark or decimal_mark([cell for i in numeric for cell in cells[i::width]], delimiter)
        for i, part in parts.items():
            own = cells[i::width]
            if i not in numeric:
                part.append(_labels(own, numbers, columns[i]))
                continue
            if i not in has_number and any(map(is_numeric, own)):
                has_number.add(i)
            try:
                part.append(to_numbers(own, mark or "."))
            except BadCell as bad:
                errors.setdefault(i, Sheet(columns, numbers).error(bad.index, columns[i], bad.problem))
            if i in errors and (i in has_number or essential(columns[i])):
                raise errors[i]
        if width - 1 in numeric:
            last_cells = [*last_cells, *cells[width - 1 :: width][-200:]][-200:]
    if not sum(map(len, lines)):
        raise InputError(f"the table has a header ({listed(c.header for c in columns)}) but no rows")
    if (
        not text.endswith("\n")
        and len(last_cells) > 10
        and len(last_cells[-1]) < min(map(len, last_cells[:-1])) - 1
    ):
        raise InputError(
            f"line {line - 1}: the file seems to be cut short: it ends in {shown(last_cells[-1])}, "
            "which is shorter than "
            "the cells above. If it is whole, add a line break at its end"
        )
    kept = [i for i in parts if i not in numeric or i in has_number or essential(columns[i])]
    for i in kept:
        columns[i].values = np.concatenate(parts.pop(i))
    return Sheet([columns[i] for i in kept], np.concatenate(lines))


def _labels(cells: list[str], lines: np.ndarray, column: Column) -> np.ndarray:
    # Each label takes the room of the longest.
    if max(map(len, cells), default=0) > 100:
        raise Sheet([], lines).error(
            int(np.argmax([len(c) for c in cells])), column, "a label is limited to 100 characters"
        )
    return np.array(list(map(str.strip, cells)), dtype=str)
