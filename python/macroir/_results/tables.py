"""Tables of estimates as people read them: with units, and with as many digits as each error supports."""

import math
from collections.abc import Collection, Iterable, Sequence

from .._files import PathLike, csv_header, write_table
from .._model.model import Model
from .._model.parameter import split_copy

NOT_DETERMINED = "not determined"
_WIDEST = 1e4  # An interval whose ends differ by a larger factor says nothing.


def unit_of(model: Model, name: str) -> str:
    """The unit that a parameter, or a copy of one, states. It is empty if there is none."""
    parameter = model.parameters.get(split_copy(name)[0])
    return (parameter.unit or "") if parameter else ""


def rounded(number: float, error: float = math.nan) -> str:
    """A number to the second significant digit of its error, and to at least two digits of its own.

    Without an error it has five digits. NaN gives a dash.
    """
    if not math.isfinite(number):
        return "-" if math.isnan(number) else f"{number:g}"
    if number == 0:
        return "0"
    if not 0 < error < math.inf:
        return f"{number:.5g}"
    digits = min(max(_exponent(number, 2) - _exponent(error, 2) + 2, 2), 12)
    exponent = _exponent(number, digits)
    if not -4 <= exponent < 6:
        return f"{number:.{digits - 1}e}"
    decimals = digits - 1 - exponent
    return f"{round(number, decimals):.{max(decimals, 0)}f}"


def _exponent(number: float, digits: int) -> int:
    """The power of ten of a number, once it is rounded to so many digits."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])


def error_of(value: float, low: float, high: float) -> float:
    """The distance to the nearer end of an interval. An end that is the value, as on a bound, is ignored."""
    return min((side for side in (value - low, high - value) if side > 0), default=math.nan)


def is_boundless(low: float, high: float) -> bool:
    """Whether an interval is so wide that its ends are arbitrary."""
    small, large = sorted([abs(low), abs(high)])
    return math.isinf(low) or math.isinf(high) or ((low > 0 or high < 0) and large > _WIDEST * small)


def interval_cells(value: float, low: float, high: float) -> list[str]:
    """The two ends of an interval around a value."""
    if is_boundless(low, high):
        return [NOT_DETERMINED, ""]
    return [rounded(end, error_of(value, low, high)) for end in (low, high)]


def without_empty_columns(rows: Sequence[Sequence[str]], optional: Collection[int]) -> list[list[str]]:
    """The table without those of the `optional` columns that hold nothing but their header."""
    empty = [index for index in optional if not any(row[index] for row in rows[1:])]
    return [[cell for index, cell in enumerate(row) if index not in empty] for row in rows]


def write_csv(path: PathLike, rows: Sequence[Sequence[str]], inputs: Iterable[PathLike | None]) -> None:
    """Write a table. A dash becomes an empty cell, and text is quoted so that no spreadsheet runs it."""

    def text(cell: str) -> str:
        try:
            float(cell)
        except ValueError:
            return "" if cell == "-" else csv_header([cell])[:-1]
        return cell

    write_table(path, (",".join(map(text, row)) + "\n" for row in rows), inputs)
