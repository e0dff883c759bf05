"""Reads the SCN files of DCPROGS.

The file is little-endian. It begins with three int32: the version, the offset of the data counted from 1, and
the number of dwells n. The data are n float32 durations in ms, n int16 amplitudes (0 is shut) and n bytes of
flags. Other bytes may follow them.
"""

import struct

import numpy as np

from ..._data.dwells import Dwells
from ..._errors import InputError
from ..._files import read_bytes
from ..data_file import DataFile
from . import ParsedDwells

_HEADER_BYTES = 12
_UNUSABLE = 8  # the flag of a dwell whose duration is not known
_VERSIONS = (103, -103, 104)  # A simulated record has the negative one.


def is_scn(file: DataFile) -> bool:
    """Return whether the file begins like an SCN file. The program SCAN itself calls its output SCAN.DAT."""
    version, offset, count = struct.unpack("<3i", file.head[:_HEADER_BYTES].ljust(_HEADER_BYTES, b"\0"))
    return version in _VERSIONS and _HEADER_BYTES < offset < 1 << 16 and count > 0


def read_scn(file: DataFile) -> ParsedDwells:
    """Read shut dwells as class 0 and all others as class 1. An unusable dwell ends a sweep."""
    data = read_bytes(file.path)
    _, offset, count = struct.unpack("<3i", data[:_HEADER_BYTES].ljust(_HEADER_BYTES, b"\0"))
    start = offset - 1
    if start < _HEADER_BYTES or count < 1:
        raise InputError("this is not an SCN file, or it holds no dwells")
    if (needed := start + 7 * count) > len(data):
        raise InputError(
            f"the file is cut short, or is not SCN: {count:,} dwells need {needed:,} bytes, "
            f"and it has {len(data):,}"
        )
    duration = np.frombuffer(data, "<f4", count=count, offset=start)
    is_open = np.frombuffer(data, "<i2", count=count, offset=start + 4 * count) != 0
    unusable = np.frombuffer(data, "u1", count=count, offset=start + 6 * count) & _UNUSABLE != 0
    with np.errstate(invalid="ignore"):
        bad = np.flatnonzero(~unusable & ~(np.isfinite(duration) & (duration >= 0)))
        if len(bad):
            raise InputError(f"stored dwell {bad[0]}: the duration is {duration[bad[0]]}")
        dwells = Dwells._flagged(
            is_open, duration, {}, unusable=unusable, sweep=np.zeros(count, int), units={"time": "ms"}
        )
    return ParsedDwells(dwells, places=np.arange(count), place_word="stored dwell")
