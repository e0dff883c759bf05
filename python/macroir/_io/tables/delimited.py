"""Reads the rows of a delimited text file into columns.

`csv` splits the rows. Once a long table has shown its form, `numpy.loadtxt` reads its plain chunks faster.
"""

import csv
import io
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._data.cells import is_numeric
from ..._errors import InputError, listed, shown, warn
from .header import delimiters, find_header, is_blank, is_comment, split_line
from .numbers import decimal_mark, to_numbers
from .sheet import Column, Renames, Sheet, TableKind, name_columns

# This many characters are parsed at a time, so that a long table's cells are never all in memory as text.
_CHUNK = 1 << 18
# NumPy's parser reads labels into this type. A label that fills it may have been cut, so it is read again.
_LABEL = "U16"


def _split_cells(
    chunk: str, delimiter: str, *, width: int, first_line: int, allow_short_rows: bool
) -> tuple[list[str], np.ndarray]:
    """Return the chunk's cells, row after row, and the line number of each row."""
    lines = chunk.split("\n")
    cells: list[str] = []
    numbers = []
    reader = csv.reader(io.StringIO(chunk), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for index, row in enumerate(map(str.split, lines) if delimiter == " " else reader):
            at = index if delimiter == " " else reader.line_num - 1
            if not lines[at][:1].isdigit() and (is_blank(lines[at]) or is_comment(lines[at])):
                continue
            if len(row) != width:
                is_short = len(row) < width
                if (is_short and not allow_short_rows) or "".join(row[width:]).strip():
                    hint = "a cell has no header, or a decimal comma needs another delimiter"
                    raise InputError(
                        f"line {first_line + at}: the row has {len(row)} cells but the header has {width}; "
                        + ("the file may be cut short" if is_short else hint)
                    )
                row = (row + [""] * width)[:width]
            cells += row
            numbers.append(at)
    except csv.Error as error:
        raise InputError(
            f"line {first_line + reader.line_num - 1}: the quoting is broken ({error})"
        ) from None
    return cells, first_line + np.array(numbers, dtype=np.int64)


def _load_plain(
    chunk: str, delimiter: str, dtypes: list[str], *, mark: str | None, has_gaps: bool
) -> list[np.ndarray] | None:
    """Return the chunk's columns, or None if anything in it is unusual. `mark` is the decimal mark so far."""
    if '"' in chunk or "#" in chunk or (mark != "." and "." in chunk):
        return None
    if mark == ",":
        chunk = chunk.replace(",", ".")
    if has_gaps:
        # An empty first cell may begin an empty row, which must not become a row of missing values.
        if f"\n{delimiter}" in f"\n{chunk}":
            return None
        for after in (delimiter, delimiter, "\n"):
            chunk = f"{chunk}\n".replace(delimiter + after, f"{delimiter}nan{after}")[:-1]
    lines = chunk.split("\n")
    if not lines[0].strip():
        return None
    try:
        dtype = [(f"c{i}", kind) for i, kind in enumerate(dtypes)]
        table = np.loadtxt(lines, dtype=dtype, comments=None, delimiter=delimiter.strip(" ") or None, ndmin=1)
    except ValueError:
        return None
    columns = [table[name] for name, _ in dtype]
    for i in (i for i, kind in enumerate(dtypes) if kind == _LABEL):
        longest = int(np.char.str_len(columns[i]).max(initial=1))
        labels = np.char.strip(columns[i].astype(f"U{longest}"))
        if longest == int(_LABEL[1:]):
            return None
        columns[i] = np.char.replace(labels, ".", ",") if mark == "," else labels
    return columns if len(table) == len(lines) else None


def _chunks(text: str, start: int) -> Iterator[str]:
    """Yield the text from `start` on, in chunks of whole lines."""
    stop = len(text) - text.endswith("\n")
    while start < stop:
        end = text.find("\n", min(start + _CHUNK, stop))
        end = stop if end < 0 else end
        yield text[start:end]
        start = end + 1


def read_sheet(text: str, renames: Renames, kind: TableKind, *, first_line: int = 1) -> Sheet:
    """Find the header of this kind of table, and read the rows below it into columns.

    `first_line` is the line of the file on which the text begins.
    """
    names, delimiter, end, _ = find_header(text, renames, kind)
    columns, start, line = name_columns(names, renames), end + 1, text.count("\n", 0, end + 1) + first_line
    while not columns[-1].header:
        columns.pop()
    width = len(columns)
    values: dict[int, list[np.ndarray]] = {i: [] for i, column in enumerate(columns) if column.name}
    numeric = {i for i in values if columns[i].key not in kind.label_keys}
    # A column of text, such as notes, is left out. Its first error is kept in case a number turns up in it.
    errors: dict[int, InputError] = {}
    has_number: set[int] = set()
    lines: list[np.ndarray] = []
    mark, has_gaps = None, False
    allow_short_rows = kind.allows_short_rows(columns)
    for chunk in _chunks(text, start):
        dtypes = [
            "f8" if i in numeric - errors.keys() else _LABEL if i in values else "U1" for i in range(width)
        ]
        parsed = _load_plain(chunk, delimiter, dtypes, mark=mark, has_gaps=has_gaps) if lines else None
        # An empty label is no missing number, and a number among the notes needs its error.
        if parsed and not (
            (has_gaps and any((parsed[i] == "nan").any() for i in values.keys() - numeric))
            or any(is_numeric(note) for i in errors for note in set(parsed[i].tolist()))
        ):
            for i in values.keys() - errors.keys():
                values[i].append(np.ascontiguousarray(parsed[i]))
            has_number |= {i for i in numeric - has_number - errors.keys() if np.isfinite(parsed[i]).any()}
            lines.append(line + np.arange(len(parsed[0])))
            line += len(parsed[0])
            continue
        cells, numbers = _split_cells(
            chunk, delimiter, width=width, first_line=line, allow_short_rows=allow_short_rows
        )
        line += chunk.count("\n") + 1
        lines.append(numbers)
        rows = Sheet([], numbers)
        has_gaps = has_gaps or (delimiter != " " and "" in cells)
        mark = mark or decimal_mark([cell for i in sorted(numeric) for cell in cells[i::width]], delimiter)
        for i, arrays in values.items():
            column_cells = cells[i::width]
            if i not in numeric:
                arrays.append(_labels(column_cells, rows, columns[i]))
                continue
            if i not in has_number and any(map(is_numeric, set(column_cells))):
                has_number.add(i)
            try:
                arrays.append(to_numbers(column_cells, mark or ".", partial(rows.place, columns[i])))
            except InputError as error:
                errors.setdefault(i, error)
            if i in errors and (i in has_number or kind.must_be_numeric(columns[i])):
                raise errors[i]
    if not sum(map(len, lines)):
        raise InputError(f"the table has a header ({listed(c.header for c in columns)}) but no rows")
    kept = [i for i in values if i not in numeric or i in has_number or kind.must_be_numeric(columns[i])]
    for i in kept:
        columns[i].values = np.concatenate(values.pop(i))
    return Sheet([columns[i] for i in kept], np.concatenate(lines))


def _labels(cells: list[str], rows: Sheet, column: Column) -> np.ndarray:
    # In a NumPy array every label takes as much memory as the longest, so their length is limited.
    if max(map(len, cells), default=0) > 100:
        raise rows.error(cells.index(max(cells, key=len)), column, "a label is limited to 100 characters")
    return np.array(list(map(str.strip, cells)), dtype=str)


def warn_if_cut_short(text: str, name: str) -> None:
    """Warn if a text without a final line break ends in what looks like the start of a number.

    A cut anywhere else leaves a short row, which is refused. `name` is the file's name.
    """
    lines = text[-_CHUNK:].split("\n")[-200:]
    if len(lines) < 12 or is_blank(lines[-1]):
        return
    delimiter = delimiters(lines[-2])[0]
    *above, last_row = (split_line(line, delimiter) or [""] for line in lines[1:])
    last = last_row[-1].strip()
    numbers = [row[-1].strip() for row in above if len(row) == len(last_row) and is_numeric(row[-1])]
    is_shortest = len(numbers) >= 10 and len(last) < min(map(len, numbers))
    if is_shortest and any(number.startswith(last[:1]) for number in numbers):
        warn(
            "cut-short",
            f"{name}: it ends in {shown(last)} without a line break, and may be cut short; if that number "
            "is whole, add a line break",
        )
