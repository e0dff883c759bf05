"""Reads columns that are already numbers: data frames, mappings of arrays, and NumPy's files."""

import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from ... import _checks as check
from ..._errors import InputError, shown
from ..._files import check_unpacked_size
from . import roles
from .sheet import Column, Renames, Sheet, name_columns

# A header that promises a huge array gives one of the last two.
_DAMAGE = (OSError, ValueError, TypeError, EOFError, MemoryError, OverflowError)
_MOST_FILLED = 20_000_000  # the values that a row and a column may be spread over, without a matrix


def load_numpy(path: Path) -> Any:
    """Return a .npy file's array, memory-mapped, or a .npz file's arrays. Nothing is ever unpickled."""
    try:
        if path.suffix.lower() != ".npz":
            return np.load(path, mmap_mode="r", allow_pickle=False)
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            members = archive.zip.infolist()
            # zipfile keeps to the stated sizes, but only in the two ways of storing that NumPy uses.
            if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
                raise InputError("it is compressed in a way that NumPy does not use")
            size, packed = sum(member.file_size for member in members), path.stat().st_size
            check_unpacked_size(size, packed, read_whole=size > packed)
            return dict(archive)
    except InputError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, TokenError) as error:
        raise InputError(
            f"cannot be read as NumPy arrays of numbers; it may be cut short or damaged ({error})"
        ) from None


def as_columns(source: Any) -> list[tuple[str, Any]]:
    """Return the name and the values of each column. A plain array is the current."""
    if isinstance(source, np.ndarray):
        return (
            [(name, source[name]) for name in source.dtype.names]
            if source.dtype.names
            else [("current", source)]
        )
    if isinstance(source, Mapping):
        return [(str(name), values) for name, values in source.items()]
    if any(getattr(getattr(source, "index", None), "names", ())):
        source = source.reset_index()  # A named index of a pandas frame, often the time, is a column too.
    if hasattr(source, "items"):
        return [(str(name), values) for name, values in source.items()]
    return [(str(name), source[name]) for name in source.columns]


def _values(column: Column, given: Any) -> np.ndarray | None:
    """Return the column as an array, or None if it holds text and is not needed."""
    if column.key in roles.LABELS:
        return np.asarray(given).astype(str)
    if hasattr(given, "isna") and given.dtype.kind in "iuf":
        given = given.astype(float)
    if np.asarray(given).dtype.kind == "m":
        column.unit = "s"
        return np.asarray(given) / np.timedelta64(1, "s")
    try:
        return check.numeric(given, f"column {shown(column.header)}").astype(float)
    except InputError:
        if roles.must_be_numeric(column):
            raise
        return None


def to_sheet(pairs: list[tuple[str, Any]], renames: Renames) -> Sheet:
    """Make a sheet. A single number fills its column, and an array of two dimensions has a row per sweep."""
    columns = []
    for column, (_, given) in zip(name_columns([name for name, _ in pairs], renames), pairs, strict=True):
        if (
            column.name
            and not column.name.startswith("Unnamed: ")
            and (values := _values(column, given)) is not None
        ):
            column.values = values
            columns.append(column)
    try:
        shape = np.broadcast_shapes(*(column.values.shape for column in columns))
    except ValueError:
        raise InputError(
            "the columns' shapes do not match: " + ", ".join(f"{c.header} {c.values.shape}" for c in columns)
        ) from None
    if len(shape) not in (1, 2) or 0 in shape or (len(shape) == 2 and shape[0] > shape[1]):
        raise InputError(
            f"the data have shape {shape}, but must be one sweep, "
            "or a row per sweep with more samples than sweeps"
        )
    if math.prod(shape) > max(_MOST_FILLED, *(column.values.size for column in columns)):
        raise InputError(f"a row and a column together have the shape {shape}, but no array has")
    if len(shape) == 2 and not any(column.key == "sweep" for column in columns):
        columns.append(Column("sweep", "sweep", None, np.arange(shape[0]).astype(str)[:, None]))
    for column in columns:
        column.values = np.broadcast_to(column.values, shape).ravel()
    return Sheet(columns, np.arange(np.prod(shape)), word="row")
