"""Reads the DWT files of QuB.

The file is text. A segment begins with a line ``Segment: i Dwells: n``, which may have further fields. Each
line after that holds a class and a duration in ms. Segments are not contiguous in time, so each is a sweep.
"""

import re
from dataclasses import dataclass

import numpy as np

from ..._data.cells import is_numeric
from ..._data.dwells import Dwells
from ..._errors import InputError, shown, warn
from ..data_file import DataFile
from ..tables.numbers import decimal_mark, to_numbers
from . import ParsedDwells

_SEGMENT = re.compile(r"\W*segment:?\s*\d+\W+dwells:?\s*(\d{1,12})", re.IGNORECASE)


@dataclass
class _Segment:
    line: int
    declared: int  # the number of dwells that its first line states
    found: int = 0


def is_dwt(file: DataFile) -> bool:
    """Return whether the file begins with the first line of a segment."""
    return _SEGMENT.match(file.text[:300]) is not None


def read_dwt(file: DataFile) -> ParsedDwells:
    """Read every segment. A wrong declared count is only a warning, because real files have them."""
    cells: list[str] = []
    lines: list[int] = []
    segments: list[_Segment] = []
    for number, line in enumerate(file.checked_text().split("\n"), 1):
        fields = line.split()
        if len(fields) == 2 and segments and not fields[0].lower().startswith("segment"):
            cells += fields
            lines.append(number)
            segments[-1].found += 1
        elif match := _SEGMENT.match(line[:300]):
            segments.append(_Segment(line=number, declared=int(match[1])))
        elif fields and segments:
            raise InputError(
                f"line {number}: expected a class and a duration, not {shown(line.strip())}; "
                "the file may be cut short"
            )
        elif fields and all(map(is_numeric, fields)):
            raise InputError(f"line {number}: a dwell comes before the first line 'Segment: 1 Dwells: n'")
    if not lines:
        raise InputError(
            "there are no dwells; a DWT file has a line 'Segment: 1 Dwells: n', "
            "then a class and a duration on each line"
        )
    mark = decimal_mark(cells, "\t") or "."
    table = to_numbers(cells, mark, lambda index: f"line {lines[index // 2]}").reshape(-1, 2)
    bad = ~np.isfinite(table).all(axis=1) | (table[:, 1] < 0)
    if bad.any():
        raise InputError(
            f"line {lines[np.argmax(bad)]}: the class and the duration must be numbers, "
            "and the duration not negative"
        )
    if wrong := next((segment for segment in segments if segment.declared != segment.found), None):
        hint = "; the file may be cut short" if wrong.found < wrong.declared else ""
        warn(
            "dwell-count",
            f"{file.name}: line {wrong.line}: the segment declares {wrong.declared:,} dwells "
            f"but has {wrong.found:,}, which were read{hint}",
        )
    sweep = np.repeat(np.arange(len(segments)), [segment.found for segment in segments])
    dwells = Dwells(table[:, 0], table[:, 1], sweep=sweep, units={"time": "ms"})
    return ParsedDwells(dwells, places=np.array(lines))
