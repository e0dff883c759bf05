"""Parses a spreadsheet's numbers, with their decimal commas, thousands separators and missing values."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from ..._data.cells import is_numeric
from ..._errors import InputError, shown

_MISSING = {"", "nan", "na", "n/a", "n.a.", "null", "none", "-", "--", "---", "–", "—", "?", ".", "<na>"}
_MISSING |= {"#n/a", "#na", "#nv", "#n/d", "#n/b", "#num!", "#value!", "#div/0!", "#null!"}
# In a number such as "1,234" the mark may be a decimal mark or a thousands separator.
_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def is_missing(cell: str) -> bool:
    """Return whether the cell is empty or holds one of the usual words for a missing value."""
    return cell.strip().casefold() in _MISSING


def decimal_mark(cells: Sequence[str], delimiter: str) -> str | None:
    """Return the decimal mark of these cells, "." or ",", or None if they have neither.

    The first number that can be read in only one way decides. If every number with a comma is ambiguous, it
    is an error, except between semicolons, which spreadsheets use where the comma is the decimal mark.
    """
    joined = "".join(cells)
    if "," not in joined:
        return "." if "." in joined else None
    ambiguous = None
    for cell in map(str.strip, cells):
        marks = [c for c in cell if c in ".,"]
        if not marks or not is_numeric(cell):
            continue
        if _THOUSANDS.fullmatch(cell):
            ambiguous = cell if "," in cell else ambiguous
        elif len(marks) > 1 and len(set(marks)) == 1:
            return "." if marks[0] == "," else ","
        else:
            return marks[-1]
    if ambiguous is None:
        return "." if "." in joined else None
    if delimiter == ";":
        return ","
    raise InputError(
        f"{shown(ambiguous)} is ambiguous: its comma may mark decimals or thousands; "
        "save the table with decimal points and no thousands separators"
    )


def _to_number(cell: str, mark: str) -> float:
    if is_missing(cell):
        return np.nan
    text = cell.strip().replace("−", "-")
    whole, _, rest = text.partition(mark)
    if re.fullmatch(r"[-+]?[1-9][0-9]{0,2}([.,' \xa0\u202f][0-9]{3})+", whole):
        whole = re.sub(r"[^-+0-9]", "", whole)
    if "_" in text or "." in whole:
        raise ValueError
    return float(f"{whole}.{rest}" if mark in text else whole)


def to_numbers(cells: Sequence[str], mark: str, place: Callable[[int], str]) -> np.ndarray:
    """Return the cells' values, with NaN where one is missing.

    `mark` is the decimal mark, and `place` says where the cell of an index is, for errors.
    """
    joined = "\0".join(cells)
    # Most columns can go straight through float(). That would also accept "1_000", which a table must not.
    if "_" not in joined and (mark == "." or "." not in joined):
        plain = cells if mark == "." else joined.replace(",", ".").split("\0")
        for attempt in (plain, ("nan" if is_missing(cell) else cell for cell in plain)):
            with suppress(ValueError):
                return np.fromiter(map(float, attempt), float, len(cells))
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            values[index] = _to_number(cell, mark)
        except ValueError:
            style = f" in a table whose decimal mark is {shown(mark)}" if is_numeric(cell) else ""
            raise InputError(f"{place(index)}: {shown(cell.strip())} is not a number{style}") from None
    return values
