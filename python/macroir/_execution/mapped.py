"""Sends a memory-mapped array to a worker as its place in its file, which the worker then maps."""

import io
import mmap
import os
import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from .._files import mapping_of, require_unshrunk

_CHUNK = 1 << 20  # entries
_maps: WeakValueDictionary[tuple, np.memmap] = WeakValueDictionary()  # of this process, by path and version


class NotShared(Exception):
    """A worker cannot map a file. The argument says which, and why."""


@dataclass(frozen=True)
class _Place:
    """Where an array of one dimension lies in a file. The offset and the stride are in bytes."""

    path: str
    dtype: str
    offset: int
    stride: int
    length: int
    version: tuple[int, int]  # the file's size and the time of its last change

    def array(self) -> np.ndarray:
        try:
            if _version(self.path) == self.version:
                if (whole := _maps.get(key := (self.path, self.version))) is None:
                    whole = _maps[key] = np.memmap(self.path, np.uint8, "r")
                return np.ndarray((self.length,), self.dtype, whole, self.offset, (self.stride,))
        except OSError as error:
            raise NotShared(f"{self.path}: {error.strerror}") from None
        except (ValueError, TypeError):
            pass  # It is too short.
        raise NotShared(f"{self.path}: it has another size or date there")


def _version(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def _place_of(array: np.ndarray) -> _Place | None:
    """None if the array is not what some file holds now, as with a copy-on-write map or a deleted file."""
    root = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not (isinstance(root, np.memmap) and isinstance(root.base, mmap.mmap)):
        return None
    if array.ndim != 1 or not len(array) or root.filename is None or root.mode == "c":
        return None
    require_unshrunk(root)
    if root.mode != "r":
        root.flush()  # Other machines see only what has been written out.
    offset = root.offset + array.ctypes.data - root.ctypes.data
    try:
        path = str(root.filename)
        place = _Place(path, array.dtype.str, offset, array.strides[0], len(array), _version(path))
        found = place.array()
    except (NotShared, OSError):
        return None
    # Another file may have taken the name since the array was mapped.
    chunks = (slice(start, start + _CHUNK) for start in range(0, len(array), _CHUNK))
    with releasing_pages():
        return place if all(found[chunk].tobytes() == array[chunk].tobytes() for chunk in chunks) else None


@contextmanager
def releasing_pages() -> Iterator[None]:
    """Keep giving back the pages that were read from the mapped files, which stay in the system's cache.

    Dask counts them as a worker's memory, and would kill a worker that reads more than its limit.
    """
    done = threading.Event()

    def release() -> None:
        ended = False
        while not ended:
            ended = done.wait(0.03)
            for reference in _maps.valuerefs() if hasattr(mmap, "MADV_DONTNEED") else ():
                if mapping := mapping_of(reference()):
                    mapping.madvise(mmap.MADV_DONTNEED)

    threading.Thread(target=release, daemon=True).start()
    try:
        yield
    finally:
        done.set()


class _Pickler(pickle.Pickler):
    found_a_map = False

    def reducer_override(self, value: Any) -> Any:
        if not (isinstance(value, np.ndarray) and (place := _place_of(value))):
            return NotImplemented
        self.found_a_map = True
        return _Place.array, (place,)


class Mapped:
    """A pickled object that refers to files. It is unpickled on first use, in each process that it reaches.

    Dask copies an object from one worker to another by pickling it again, which would copy the arrays.
    """

    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return Mapped, (self.pickled,)

    @cached_property
    def value(self) -> Any:
        return pickle.loads(self.pickled)


def pack(shared: Any) -> bytes:
    """The pickle of an object, or that of a `Mapped` one if it holds memory-mapped arrays."""
    pickler = _Pickler(stream := io.BytesIO())
    pickler.dump(shared)
    return pickle.dumps(Mapped(stream.getvalue())) if pickler.found_a_map else stream.getvalue()
