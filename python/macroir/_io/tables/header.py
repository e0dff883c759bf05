"""Finds the delimiter and the header of a table, or names its columns as the user says if it has none."""

import csv
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from ... import _units
from ..._data.cells import is_numeric
from ..._errors import InputError, shown, warn
from .numbers import is_missing
from .sheet import Renames, TableKind, name_columns

_POSITION = re.compile(r"(?:column|col|#) ?([0-9]{1,5})", re.IGNORECASE)
_HOW_TO_NAME = 'name its columns by position, as in `columns={"#1": "time (ms)", "#2": "current (pA)"}`'
_TITLE_ROWS = 200  # The header is looked for in this many rows that are not empty.
_MOST_COLUMNS = 20_000  # This is more than a spreadsheet can hold.


class Header(NamedTuple):
    names: list[str]
    delimiter: str
    end: int  # the offset in the text of the line break after the header, or after its row of units
    # Without a header it is the offset just before the first row.
    has_rows: bool  # whether a row of numbers follows


def delimiters(line: str) -> list[str]:
    """Return the delimiters that this line may have, the likeliest first.

    `csv.Sniffer` would not do, for it knows nothing of titles and decimal commas.
    """
    ranked = sorted("\t;|,", key=lambda delimiter: delimiter not in line)
    # A space in a name or beside a comma separates nothing. But in "0,5 1,5" the commas are decimal marks.
    is_spaced = (
        " " in line.strip() and not re.search(r'[\t;|]|, | ,|",', line.strip()) and _is_data(line.split())
    )
    return [" ", *ranked] if is_spaced else [*ranked, " "]


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one of the lines at the top of a table, whose quoting may be broken if it is a title."""
    if delimiter == " ":
        # A unit in brackets stays with the name before it, as in "time (ms)".
        return re.findall(r"\S+(?: +[(\[][^\s)\]]*[)\]])?", line)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def is_blank(line: str) -> bool:
    """Return whether the line is empty but for delimiters, as a spreadsheet saves an empty row."""
    return not line.strip(' \t,;|"\xa0')


def is_comment(line: str) -> bool:
    """Return whether the line is a comment or a Markdown fence. A row that begins with #N/A is neither."""
    return line.startswith(("#", "```")) and not is_missing(re.split("[,;\t]", line)[0])


def _with_units(headers: list[str], row: list[str]) -> list[str]:
    """Return the headers with the units from the row below them."""
    joined = []
    for header, cell in zip(headers, itertools.chain(row, itertools.repeat("")), strict=False):
        (name, stated), unit = _units.split_header(header), cell.strip(" ()[]-")
        if stated and _units.kind(unit) and not _units.same(stated, unit):
            raise InputError(f"column {shown(header)} has another unit, {shown(unit)}, in the row below")
        joined.append(_units.with_unit(name, stated or unit))
    return joined


def _with_loose_units(words: list[str]) -> list[str]:
    """Join each unit to the word before it, for a header such as "time ms V mV" that spaces delimit."""
    names: list[str] = []
    for word in words:
        if names and " " not in names[-1] and _units.needs_no_brackets(word) and word != "V":
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _is_data(cells: Sequence[str]) -> bool:
    """Return whether this row holds only numbers and missing values. The unit nA is not taken for NA."""
    filled = [cell for cell in cells if cell.strip()]
    return bool(filled) and all(is_numeric(c) or (is_missing(c) and c.strip() != "nA") for c in filled)


def _is_spoilt_row(cells: Sequence[str], width: int) -> bool:
    """Return whether the line above the first row of numbers is such a row with a bad cell, and no title."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if len(filled) != width or _is_data(cells):
        return False
    return any(
        re.fullmatch(r"[-+−]?(inf|infinity|[\d.,．]+)|\w* ?[-+−(]?\d+[.,]\d+[-)]?", c, re.I) for c in filled
    )


def _is_data_row(lines: Sequence[str], delimiter: str) -> bool:
    """Return whether the first of these lines is data, and not the 0, 1, 2 with which pandas heads columns.

    Data can begin with 0, 1 too. It is taken for data if the first column goes on evenly from there.
    """
    rows = [split_line(line, delimiter) for line in lines]
    cells = [cell.strip() for cell in rows[0] if cell.strip()]
    if len(cells) < 2 or cells not in ([str(i + first) for i in range(len(cells))] for first in (0, 1)):
        return _is_data(cells)
    try:
        a, b, c = (float(row[0].replace(",", ".")) for row in rows)
    except (ValueError, IndexError):
        return bool(rows[0][0].strip()) and len(cells) == 2
    return not abs((c - b) - (b - a)) > 0.1 * abs(c - b)


def _is_one_column(lines: Sequence[str]) -> bool:
    """Return whether each row is one number. A comma is a decimal mark, unless a count precedes it."""
    if not all(re.fullmatch(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?", line.strip()) for line in lines):
        return False
    counts = [int(found[1]) for line in lines if (found := re.match(r"\s*(\d{1,18}),", line))]
    return len(counts) < len(lines) or any(a >= b for a, b in itertools.pairwise(counts))


def _column_names(cells: Sequence[str], renames: Renames) -> list[str]:
    """Return a header under which the renames apply: each column that the user named gets that key.

    A key is a position such as "#2", counted from 1, or the column's first value.
    """
    values = [cell.strip().casefold() for cell in cells]
    names = [f"column {index + 1}" for index in range(len(cells))]
    bare = [key for key in renames if not _POSITION.fullmatch(key.strip())]
    if all(values.count(key.casefold()) == 1 for key in bare):
        places = {key: values.index(key.casefold()) for key in bare}
    elif (
        all(re.fullmatch("[0-9]{1,5}", key) for key in bare) and len({"0", str(len(cells))} & set(bare)) == 1
    ):
        # Plain numbers are positions if the first or the last column shows where the count begins.
        places = {key: int(key) - ("0" not in bare) for key in bare}
    else:
        raise InputError(f"the table has no header, so {shown(bare[0])} names no column; {_HOW_TO_NAME}")
    places |= {key: int(match[1]) - 1 for key in renames if (match := _POSITION.fullmatch(key.strip()))}
    for key, place in places.items():
        if not 0 <= place < len(cells):
            raise InputError(f"there is no column {shown(key)}; the table's are #1 to #{len(cells)}")
        if names[place] in places and names[place] != key and places[names[place]] == place:
            raise InputError(f"{shown(key)} and {shown(names[place])} are the same column")
        names[place] = key
    return names


def _lone_header(name: str, title: str) -> str:
    """Return the header of a table's only column, with any unit that the line above it gives."""
    title = title.strip(' #"\t,;')
    unit = _units.split_header(title)[1] or re.split("[ _]", title)[-1]
    # A title such as "cell 3 a" does not end in a unit, so one letter counts only in brackets or alone.
    is_unit = _units.needs_no_brackets(unit) and (len(unit) > 1 or title == unit or not title.endswith(unit))
    return _units.with_unit(name, unit if is_unit else None)


def _without_header(lines: list[re.Match], renames: Renames, kind: TableKind) -> Header | None:
    """Name the columns of the first row of numbers, if the user has said enough. Rows above are titles."""
    rows = [line for line in lines if not is_comment(line[0])]
    for index, line in enumerate(rows):
        following = [match[0] for match in rows[index:]]
        is_lone = kind.lone_column is not None and len(renames) < 2
        delimiter = "\t" if is_lone and _is_one_column(following[:20]) else delimiters(line[0])[0]
        cells = split_line(line[0], delimiter)
        if not _is_data_row(following[:3], delimiter):
            continue
        # The first row may lack its last values, while the empty cells that pad every row are no columns.
        width = max(_filled_width(split_line(text, delimiter)) for text in following[:20])
        if width > _MOST_COLUMNS:
            return None
        if renames:
            names = _column_names((cells + [""] * width)[:width], renames)
        elif width == 1 and kind.lone_column:
            above = lines[: lines.index(line)]
            names = [_lone_header(kind.lone_column, above[-1][0] if above else "")]
        elif index == 0:
            hint = "" if width > 1 else ", or give the `rate` of one column of currents"
            raise InputError(f"no header row was found that names {kind.needs}; {_HOW_TO_NAME}{hint}")
        else:
            return None
        if kind.is_header(name_columns(names, renames)):
            if names == ["0"] and "." in "".join(following[1:2]):
                warn(
                    "first-row",
                    "the first row, 0, is read as a sample; if it is the header that pandas gives a column "
                    "without a name, delete it",
                )
            if index and _is_spoilt_row(split_line(rows[index - 1][0], delimiter), width):
                line = rows[index - 1]  # It is read as a row, so that its bad cell is named.
            return Header(names, delimiter, line.start() - 1, has_rows=True)
        raise InputError(f"the table has no header, and the names given do not include {kind.needs}")
    return None


def _filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _candidate(line: re.Match, below: list[re.Match], delimiter: str) -> Header:
    """Read this line as a header, together with a row of units if one follows it."""
    names, end = split_line(line[0].lstrip("#"), delimiter), line.end()
    rows = [split_line(match[0], delimiter) for match in below] + [[], []]
    if delimiter == " " and len(names) > len(rows[0]):
        names = _with_loose_units(names)
    if any(_units.kind(cell.strip(" ()[]")) for cell in rows[0]) and not any(map(is_numeric, rows[0])):
        names, end = _with_units(names, rows.pop(0)), below[0].end()
    numeric = any(is_numeric(cell) or (cell and is_missing(cell)) for cell in rows[0])
    return Header(names, delimiter, end, numeric and len(rows[0]) >= len(names))


def find_header(text: str, renames: Renames, kind: TableKind) -> Header:
    """Find the row that names the columns which this kind of table needs, and its delimiter.

    A title may contain the same words as a header. So the first such row with numbers below it is chosen or,
    if there is none, the one with the most cells. A row of numbers is never a header, even if the renames
    refer to its cells, unless it numbers the columns.
    """

    def qualifies(names: list[str]) -> bool:
        return kind.is_header(name_columns(names, renames, strict=False))

    matches = itertools.islice(re.finditer(r"[^\n]+", text), 50 * _TITLE_ROWS)
    lines = list(itertools.islice((match for match in matches if not is_blank(match[0])), _TITLE_ROWS))
    others = []
    for index, line in enumerate(lines):
        below = [match for match in lines[index + 1 : index + 20] if not is_comment(match[0])][:2]
        for delimiter in delimiters(line[0]):
            if len(cells := split_line(line[0].lstrip("#"), delimiter)) > _MOST_COLUMNS:
                number = text.count("\n", 0, line.start()) + 1
                raise InputError(
                    f"line {number}: the row has {len(cells):,} cells; the limit is {_MOST_COLUMNS:,}. "
                    "A table has a row per interval"
                )
            if qualifies(cells) and not _is_data_row([match[0] for match in (line, *below)], delimiter):
                header = _candidate(line, below, delimiter)
                if header.has_rows and qualifies(header.names):
                    return header
                if delimiter != " " and qualifies(header.names):
                    others.append(header)
    if not others:
        if saved := re.match(r'\s*{\s*"kind":\s*"macroir (\w{1,20})"', text):
            raise InputError(f"this is a saved {saved[1]}, not a table of data")
        # Renames that refer to a header's words are left to the error below, which shows that header.
        by_position = all(_is_data([key]) or _POSITION.fullmatch(key.strip()) for key in renames)
        if by_position and (header_of_user := _without_header(lines, renames, kind)):
            return header_of_user
        start = shown(lines[0][0]) if lines else "no text"
        raise InputError(
            f"no header row was found that names {kind.needs}; the table starts with {start}. "
            "Rename others with `columns`"
        )
    return max(others, key=lambda header: len(header.names))
