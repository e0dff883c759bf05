"""Turns a worksheet of an Excel workbook into delimited text, which is then read like any other table."""

import itertools
import re
import zipfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from ..._errors import InputError, optional, warn
from ..instruments.choosing import pick
from ..instruments.foreign import foreign_reader

# A worksheet of a million rows, which is all that Excel allows, and five columns unpacks to about 200 MB.
_MOST_BYTES = 400 << 20
# Real worksheets are compressed about tenfold, so far more than that shows a file that is mostly padding.
_MOST_COMPRESSION = 150
_MOST_ROWS = 1 << 20
_MOST_CELLS = 20_000_000  # This counts the empty cells to the left of a filled one.
_LONGEST_CELL = 200  # Longer text is cut, since many cells can refer to one long text.
_HEAD_ROWS = 300  # These rows are enough to find a header.
_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_ADVICE = "save the worksheet as CSV"


class _Worksheet(NamedTuple):
    name: str
    cells: Any
    head: str

    def __str__(self) -> str:
        return self.name


def is_workbook(path: Path, head: bytes) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm") and head.startswith(b"PK\x03\x04")


def worksheet_text(
    path: Path,
    *,
    wanted: int | str | None = None,
    suits: Callable[[str], bool] | None = None,
    head_only: bool = False,
) -> str:
    """Return a worksheet's values with tabs between them, and with each row on the line of its number.

    If no worksheet is `wanted`, only one may hold numbers, or only one of those may have first rows that
    `suits` accepts.
    """
    with foreign_reader("openpyxl", "a spreadsheet"):
        has_uncalculated = _check_archive(path)
        openpyxl = optional("openpyxl", "formats")
        with (
            open(path, "rb") as file,
            closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book,
        ):
            sheets = [_Worksheet(cells.title, cells, _text(cells, _HEAD_ROWS)) for cells in book.worksheets]
            found = [sheet for sheet in sheets if re.search(r"(?m)(^|\t)-?[0-9]", sheet.head)]
            if not found and wanted is None:
                raise InputError("no worksheet of this spreadsheet holds numbers")
            if suits and len(found) > 1:
                found = [sheet for sheet in found if suits(sheet.head)] or found
            chosen = pick(sheets, wanted, "series", found)
            text = chosen.head if head_only else _text(chosen.cells, _MOST_ROWS + 1)
    if has_uncalculated and not head_only:
        warn(
            "formulas",
            f"{path}: some formulas have no stored result, and are read as empty cells; "
            "open the file in a spreadsheet program and save it again",
        )
    return text


def _check_archive(path: Path) -> bool:
    """Refuse a workbook that is too large to unpack, and return whether it has formulas without a result."""
    with zipfile.ZipFile(path) as archive:
        # The stated sizes can be trusted, because zipfile never returns more than that from a member.
        size = sum(member.file_size for member in archive.infolist())
        if size > min(_MOST_BYTES, max(10 << 20, _MOST_COMPRESSION * path.stat().st_size)):
            raise InputError(f"the spreadsheet unpacks to {size >> 20:,} MB, which is too large; {_ADVICE}")
        has_uncalculated = False
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"the spreadsheet is compressed in a way that Excel does not use; {_ADVICE}")
            is_sheet = member.filename.startswith("xl/worksheets/")
            with archive.open(member) as stream:
                while block := stream.read(1 << 20):
                    # An entity is XML's abbreviation, and can be nested so that it expands without limit.
                    if b"<!ENTITY" in block and not member.filename.startswith("xl/media/"):
                        raise InputError(
                            f"the spreadsheet defines XML entities, as Excel never does; {_ADVICE}"
                        )
                    has_uncalculated |= is_sheet and _UNCALCULATED.search(block) is not None
    return has_uncalculated


def _text(sheet: Any, rows: int) -> str:
    """Return the first rows of a worksheet as text, all with the same number of cells."""
    sheet.reset_dimensions()  # The stated size is often wrong, and rows beyond it would be lost.
    lines: list[str] = []
    widths, cells, characters = [], 0, 0
    for row in itertools.islice(sheet.iter_rows(values_only=True), rows):
        cells += len(row)
        if cells > _MOST_CELLS or characters > _MOST_BYTES or len(lines) == _MOST_ROWS:
            raise InputError(f"the worksheet {sheet.title} is too large; {_ADVICE}")
        line = "\t".join(["" if value is None else _cell(value) for value in row]).rstrip("\t")
        characters += len(line)
        lines.append(line)
        widths.append(line.count("\t"))
    widest = max(widths, default=0)
    if widest * sum(map(bool, lines)) > _MOST_CELLS:
        raise InputError(f"the worksheet {sheet.title} is too large; {_ADVICE}")
    return "".join(
        line + "\t" * (widest - width) + "\n" if line else "\n"
        for line, width in zip(lines, widths, strict=True)
    )


def _cell(value: Any) -> str:
    if type(value) in (int, float):
        return repr(value)
    text = " ".join(str(value)[:_LONGEST_CELL].replace("\0", "").split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
