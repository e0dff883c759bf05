"""Reads Axon Text Files (ATF).

The first line has the word ATF, and the second the number of header records that follow it. Then comes a
table, whose columns are the time and then the signals of each sweep in turn. Cells are separated by tabs or
by commas, or by semicolons once a spreadsheet has saved the file.
"""

import re
from collections import Counter

import numpy as np

from ..._errors import InputError
from ..data_file import DataFile
from ..tables.delimited import read_sheet
from ..tables.header import delimiters, split_line
from ..tables.sheet import Column, TableKind
from .signals import NO_UNIT_OF_TIME, Series, Signal

_TABLE = TableKind(
    is_header=lambda columns: bool(columns) and columns[0].key == "time",
    needs="a 'Time' column",
    must_be_numeric=lambda _: True,
)
_SIGNATURE = re.compile(r'^ *"?ATF"?[\t ,;]+"?\d[^\n]*\n[\s,;]*"?\d+"?[\t ,;]+"?\d', re.MULTILINE)
_SIGNALS = re.compile(r'^ *"?Signals=.*', re.MULTILINE | re.IGNORECASE)
_EVENTS = re.compile(r'[\t,;] *"?Dwell Time', re.IGNORECASE)  # Clampfit also saves its dwell lists as ATF.
_SWEEP_NUMBER = re.compile(r"#\s*(\d{1,9})")


def is_atf(file: DataFile) -> bool:
    """Return whether the file begins with the word ATF, perhaps below added lines, and holds signals."""
    is_signed = file.start.startswith(("ATF\t", "ATF ")) or _SIGNATURE.search(file.start)
    return bool(is_signed) and not _EVENTS.search(file.start)


def read_atf(file: DataFile) -> list[Series]:
    """Read an ATF file, which holds one series. Its header records are passed over like a table's titles."""
    sheet = read_sheet(file.checked_text(), {}, _TABLE)
    time, *columns = sheet.columns
    if not columns:
        raise InputError("it has times, but no signals")
    step = sheet.seconds_per_row(time)
    cautions = [] if time.unit else [NO_UNIT_OF_TIME]
    # Two signals with the same name and unit are told apart by their place among the columns of one sweep.
    channels: dict[tuple[str, str | None, int], list[np.ndarray]] = {}
    seen: Counter[tuple[str, str | None, str]] = Counter()
    for name, column in zip(_signal_names(file.text, columns), columns, strict=True):
        key, number = (name, column.unit), _SWEEP_NUMBER.search(column.name)
        place = 0
        if number:
            place = seen[*key, number[1]]
            seen[*key, number[1]] += 1
        channels.setdefault((*key, place), []).append(column.values)
    signals = [
        Signal(name, unit, sweeps, [step] * len(sweeps), cautions=cautions)
        for (name, unit, _), sweeps in channels.items()
    ]
    return [Series(file.path.stem, signals)]


def _signal_names(text: str, columns: list[Column]) -> list[str]:
    """Return the name of each column's signal, from the header records or else from the column's title."""
    if record := _SIGNALS.search(text, 0, 1 << 20):
        for delimiter in delimiters(record[0]):
            names = [cell.strip() for cell in split_line(record[0], delimiter)[1:]]
            if delimiter != " " and len(names) >= len(columns):
                return names[: len(columns)]
    return [column.name.split("#")[0].strip() for column in columns]
