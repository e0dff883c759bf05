"""Reads the fields and samples of binary files, and never past their end."""

import mmap
import struct
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from ..._errors import InputError
from ..._files import decode, read_bytes

Content = bytes | mmap.mmap
# For each field of a record, its byte offset and its format in the notation of `struct`.
Layout = Mapping[str, tuple[int, str]]


def open_content(path: Path) -> Content:
    """Return a file's bytes. They are mapped into memory if possible, since most may never be needed."""
    try:
        with open(path, "rb") as stream:
            if stream.read(2) != b"\x1f\x8b":
                return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    except (OSError, ValueError):
        pass  # Reading it in the ordinary way either works or explains what is wrong.
    return read_bytes(path)


def damaged(problem: str) -> InputError:
    """Make the error for a file that contradicts its own format."""
    return InputError(f"the file is damaged: {problem}")


def require(content: Content, start: int, size: int, what: str) -> None:
    """Raise InputError unless the file has these bytes, which hold `what`."""
    if start < 0 or size < 0:
        raise damaged(f"it gives a negative place or size for {what}")
    if start + size > len(content):
        raise InputError(
            f"the file is cut short or damaged: it has {len(content):,} bytes, "
            f"but needs {start + size:,} for {what}"
        )


def slice_of(content: Content, start: int, size: int, what: str) -> bytes:
    """Return these bytes of the file."""
    require(content, start, size, what)
    return content[start : start + size]


def array(content: Content, start: int, count: int, dtype: str, what: str) -> np.ndarray:
    """Return a read-only view of `count` numbers in the file."""
    require(content, start, count * np.dtype(dtype).itemsize, what)
    return np.frombuffer(content, dtype, count, start)


def scaled(raw: np.ndarray, gain: float, offset: float = 0) -> np.ndarray:
    """Scale samples. Fingerprints depend on every bit, so each step must stay rounded to single precision."""
    samples = (raw * gain).astype(np.float32)
    return (samples.astype(float) + offset).astype(np.float32) if offset else samples


@lru_cache(maxsize=1024)  # A file repeats its few names in thousands of records.
def text(field: bytes) -> str:
    """Decode a name or a unit, which ends at a zero byte. Its encoding varies with the program's version."""
    return printable(decode(field.split(b"\0")[0]))


def printable(decoded: str) -> str:
    """Return a name or a unit without control characters, and with "u" for the micro sign."""
    return "".join(c for c in decoded.replace("µ", "u") if c.isprintable()).strip()


def fields(record: bytes, layout: Layout, order: str = "<") -> SimpleNamespace:
    """Unpack a record. A format with several values gives a tuple, and strings are decoded.

    Formats grow by adding fields at the end of their records. So a field that lies past the end is zero.
    """
    found = {}
    for name, (offset, form) in layout.items():
        size = struct.calcsize(order + form)
        values = struct.unpack(order + form, record[offset : offset + size].ljust(size, b"\0"))
        values = tuple(text(value) if isinstance(value, bytes) else value for value in values)
        found[name] = values[0] if len(values) == 1 else values
    return SimpleNamespace(**found)
