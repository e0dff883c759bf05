"""Divides a long table or ABF file into windows, each of which can be read as if it were a whole file."""

import gzip
import itertools
import zlib
from collections.abc import Iterator
from dataclasses import replace

from .._errors import InputError
from .._files import as_text, check_unpacked_size
from .data_file import DataFile
from .dwell_files import holds_dwells
from .formats import INSTRUMENT_FORMATS, find_format
from .instruments import abf
from .tables import table
from .tables.sheet import Renames

_BYTES = 1 << 23  # of a table
_HEAD = 1 << 20


def windows(file: DataFile, renames: Renames, rate: float | None) -> Iterator[tuple[DataFile, bool]]:
    """Each window, and whether the next one repeats its last row.

    A file that is small, or that cannot be divided, is its own only window.
    """
    head = replace(file, text_limit=_HEAD)
    if abf.is_abf(file):
        yield from ((replace(file, window=window), False) for window in abf.windows(file))
    elif (
        b"\0" in file.head
        or b"\n" not in file.head
        or not head.start
        or find_format(INSTRUMENT_FORMATS, head)
        or holds_dwells(file.path, renames)
    ):
        yield file, False
    else:
        yield from _of_table(file, table.header_lines(head.text, renames=renames, rate=rate))


def _of_table(file: DataFile, header_lines: int) -> Iterator[tuple[DataFile, bool]]:
    """The repeated row lets the reader check the step in time between two windows."""
    with open(file.path, "rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        try:
            header, repeated, line = b"".join(itertools.islice(stream, header_lines)), b"", 1
            rows = stream.read(_BYTES) + stream.readline(_HEAD)
            while True:
                check_unpacked_size(stream.tell(), raw.tell(), read_whole=False)
                later = stream.read(_BYTES) + stream.readline(_HEAD)
                if len(later) < _BYTES:  # A short end could not show its own sampling interval.
                    rows, later = rows + later, b""
                text = as_text(header + repeated + rows)
                yield replace(file, excerpt=text, first_line=line), bool(later)
                if not later:
                    return
                last = rows.rstrip().rfind(b"\n") + 1
                line += repeated.count(b"\n") + rows.count(b"\n", 0, last)
                repeated, rows = rows[last:], later
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"the gzip file is cut short or damaged ({error})") from None
