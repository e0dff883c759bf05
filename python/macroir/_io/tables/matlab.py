"""Reads the arrays of numbers in a MATLAB file (.mat), whose names are then those of a table's columns."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError, optional
from ..._files import check_unpacked_size
from ..data_file import DataFile
from ..instruments.binary import open_content
from ..instruments.foreign import check_hdf5, foreign_reader

_HEADER_BYTES = 128
_COMPRESSED = 15  # the type of an element that zlib has packed
_NUMERIC = ("double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))


def is_matlab(file: DataFile) -> bool:
    """Return whether the file has the header of version 5 or later, or may be of version 4, without one."""
    return (file.head.startswith(b"MATLAB ") or file.path.suffix.lower() == ".mat") and b"\0" in file.head


def is_from_neo(file: DataFile) -> bool:
    """Return whether this is a MATLAB file with the one structure in which neo saves its objects."""
    if not is_matlab(file) or _is_hdf5(file):
        return False
    with foreign_reader("SciPy", "a MATLAB file"):
        return [(name, kind) for name, _, kind in _variables(file)] == [("block", "struct")]


def load_matlab(file: DataFile) -> dict[str, np.ndarray]:
    """Return the variables, and the fields of structures, in the shapes that `frames.to_sheet` takes."""
    with foreign_reader("h5py" if _is_hdf5(file) else "SciPy", "a MATLAB file"):
        found = list(_from_hdf5(file.path) if _is_hdf5(file) else _from_version_5(file))
    found = [
        (path, np.squeeze(values)) for path, values in found if values.size and values.dtype.kind in "iuf"
    ]
    if not any(values.ndim for _, values in found):
        raise InputError("it holds no vector or matrix of real numbers; cell arrays and tables are not read")
    # A field needs the name of its structure only if another has the same name.
    is_distinct = len({path[-1] for path, _ in found}) == len(found)
    # A matrix has more samples than sweeps, whichever way round it was saved.
    arrays = {
        path[-1] if is_distinct else ".".join(path): v.T if v.ndim == 2 and len(v) > v.shape[1] else v
        for path, v in found
    }
    sweeps = {len(values) for values in arrays.values() if values.ndim == 2 and len(values) < values.shape[1]}
    return {name: v[:, None] if v.ndim == 1 and len(v) in sweeps else v for name, v in arrays.items()}


def _is_hdf5(file: DataFile) -> bool:
    """Version 7.3 is HDF5, behind a header of its own."""
    return b"\x89HDF" in (file.head[:4], file.head[512:516])


def _variables(file: DataFile) -> list[tuple[str, tuple[int, ...], str]]:
    """Return the name, shape and class of each variable, after checking how far they unpack."""
    from scipy.io import whosmat

    content, order = open_content(file.path), {b"IM": "<", b"MI": ">"}.get(file.head[126:_HEADER_BYTES])
    position, unpacked = _HEADER_BYTES, 0
    while order and position + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        start, position = position + 8, position + 8 + size
        if position > len(content):
            raise InputError("the file is cut short or damaged: a variable goes on past its end")
        stream = zlib.decompressobj()
        for block in range(start, position, 1 << 14) if kind == _COMPRESSED else ():
            unpacked += len(stream.decompress(content[block : min(block + (1 << 14), position)]))
            check_unpacked_size(unpacked, block)
    return whosmat(str(file.path), appendmat=False)


def _from_version_5(file: DataFile) -> Iterator[tuple[list[str], np.ndarray]]:
    from scipy.io import loadmat

    def arrays(path: list[str], value: Any) -> Iterator[tuple[list[str], np.ndarray]]:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from arrays([*path, field], value[field].flat[0])
        elif isinstance(value, np.ndarray):
            yield path, value

    names = [
        n for n, shape, kind in _variables(file) if kind in _NUMERIC or (kind, shape) == ("struct", (1, 1))
    ]
    variables = loadmat(str(file.path), appendmat=False, variable_names=names)
    for name in names:
        yield from arrays([name], variables[name])


def _from_hdf5(path: Path) -> list[tuple[list[str], np.ndarray]]:
    found = []

    def add(name: str, item: Any) -> None:
        kind = np.asarray(item.attrs.get("MATLAB_class", "double"), dtype="S").item().decode()
        # The group #refs# holds the contents of cell arrays. An empty array is stored as its shape.
        is_variable = hasattr(item, "dtype") and name[0] != "#" and not item.attrs.get("MATLAB_empty")
        if is_variable and kind in _NUMERIC and "MATLAB_sparse" not in item.parent.attrs:
            found.append((name.split("/"), np.asarray(item).T))

    check_hdf5(path)
    with optional("h5py", "formats").File(path, "r") as content:
        content.visititems(add)
    return found
