"""Reads the files of AxoGraph (.axgd and .axgx).

A file is a list of columns: the time, and then the channels of each episode in turn. Numbers are big-endian.
The reference is AxoGraph's own description, AxoGraph_ReadWrite.h.
"""

import re
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _units
from ..._errors import InputError, shown
from ..data_file import DataFile
from ..tables.timing import even_step
from .binary import Content, array, damaged, open_content, printable, require, scaled, slice_of, text
from .clipping import clipping_of
from .signals import NO_UNIT_OF_TIME, Series, Signal, grouped_by_unit, is_sampling_interval, without_round_off

_PLAIN_TYPES = {4: ">i2", 5: ">i4", 6: ">f4", 7: ">f8"}  # by the column's type
_SERIES, _SCALED = 9, 10  # the types that store a first value and an increment, and integers with a scale
# For each version of a trace's header: its size, and the offset of its group's number.
_TRACE_HEADERS = {1: (156, 12), 2: (160, 16)}


@dataclass(frozen=True)
class _Column:
    name: str
    unit: str | None
    samples: np.ndarray | None = None
    increment: float | None = None  # in place of the samples, if they rise evenly
    counts: np.ndarray | None = None  # the integers that are stored, unless those are floats

    @property
    def is_untitled(self) -> bool:
        return not self.unit and bool(re.fullmatch(r"(Column ?\d+)?", self.name))


class _Cursor:
    """Reads a file from its start to its end."""

    def __init__(self, content: Content) -> None:
        self.content, self.position = content, 0

    def take(self, size: int) -> bytes:
        self.position += size
        return slice_of(self.content, self.position - size, size, "its columns")

    def number(self, form: str) -> Any:
        return struct.unpack(f">{form}", self.take(struct.calcsize(f">{form}")))[0]

    def string(self) -> str:
        """Read a string of AxoGraph X. A negative length marks an empty one."""
        return printable(self.take(max(self.number("i"), 0)).decode("utf-16-be", "replace").split("\0")[0])

    def samples(self, count: int, dtype: str) -> np.ndarray:
        found = array(self.content, self.position, count, dtype, "its columns")
        self.position += found.nbytes
        return found


def is_axograph(file: DataFile) -> bool:
    """Return whether the file begins with a signature of AxoGraph, and a version."""
    return file.head.startswith((b"AxGr\0", b"axgx\0", b"AxGx\0"))


def read_axograph(file: DataFile) -> list[Series]:
    """Read an AxoGraph file, which holds one series."""
    if not is_axograph(file):
        raise InputError("it does not begin as an AxoGraph file does")
    cursor = _Cursor(open_content(file.path))
    is_old = cursor.take(4) == b"AxGr"
    version, count = (cursor.number("h" if is_old else "i") for _ in range(2))
    if (version not in (1, 2)) if is_old else version < 3:
        raise InputError(f"version {version} of AxoGraph's format is not known")
    require(cursor.content, cursor.position, 12 * count, "its columns")
    with np.errstate(all="ignore"):
        columns = [_old_column(cursor, version, n == 0) if is_old else _column(cursor) for n in range(count)]
    # Each column is sampled at the times of the last column of times before it.
    times: dict[int, tuple[float, str | None]] = {}
    for index, column in enumerate(columns):
        if index == 0 or column.samples is None or _units.kind(column.unit) == "time":
            base = (_step(column), column.unit)
        else:
            times[index] = base
    groups = {} if is_old else _display_groups(cursor, version)
    channels = []
    for members in _channels({index: columns[index] for index in times}, groups):
        first = columns[members[0]]
        sweeps = [np.asarray(columns[index].samples, dtype=np.float32) for index in members]
        steps, units = zip(*(times[index] for index in members), strict=True)
        cautions = [] if units[0] else [NO_UNIT_OF_TIME]
        clipped = clipping_of([columns[index].counts for index in members])
        channels.append(Signal(first.name, first.unit, sweeps, steps, cautions=cautions, clipped=clipped))
    return [Series(file.path.stem, grouped_by_unit(channels))] if channels else []


def _old_column(cursor: _Cursor, version: int, is_first: bool) -> _Column:
    count, title = cursor.number("i"), cursor.take(80)
    name, unit = _units.split_header(text(title[1 : 1 + title[0]]))
    if version == 1:
        return _Column(name, unit, cursor.samples(count, ">f4"))
    scale = cursor.number("f")
    if is_first:  # That number was the first time.
        return _Column(name, unit, increment=cursor.number("f"))
    counts = cursor.samples(count, ">i2")
    return _Column(name, unit, scaled(counts, scale), counts=counts)


def _column(cursor: _Cursor) -> _Column:
    count, kind = cursor.number("i"), cursor.number("i")
    name, unit = _units.split_header(cursor.string())
    if kind in _PLAIN_TYPES:
        samples = cursor.samples(count, _PLAIN_TYPES[kind])
        return _Column(name, unit, samples, counts=samples if samples.dtype.kind == "i" else None)
    if kind not in (_SERIES, _SCALED):
        raise InputError(f"the column {shown(name)} has the type {kind}, which is not known")
    first, second = cursor.number("d"), cursor.number("d")
    if kind == _SERIES:
        return _Column(name, unit, increment=second)
    counts = cursor.samples(count, ">i2")
    return _Column(name, unit, scaled(counts, gain=first, offset=second), counts=counts)


def _step(column: _Column) -> float:
    """Return the sampling interval in seconds, from a column of times."""
    if column.unit and not _units.can_measure(column.unit, "time"):
        raise InputError(f"it is a graph against {column.name} ({column.unit}), and not against time")
    step = column.increment
    if column.samples is not None and len(column.samples) > 1:
        with np.errstate(all="ignore"):
            times = column.samples.astype(float)
            gaps = np.diff(times)
            # Times that were added up in single precision drift by more than their own round-off.
            step = even_step(times) or (float(gaps.mean()) if np.ptp(gaps) < 2e-3 * gaps.mean() else None)
    if step is None:
        raise InputError(f"the times in the column {shown(column.name)} do not rise evenly")
    if not is_sampling_interval(step):
        raise damaged(f"its sampling interval is {step:g}")
    return float(f"{without_round_off(step) * _units.factor(column.unit, 's'):.12g}")


def _display_groups(cursor: _Cursor, version: int) -> dict[int, int]:
    """Return the group in which AxoGraph draws each column. This section of a file is optional."""
    groups = {}
    try:
        cursor.string(), cursor.string()  # These are the comment and the notes.
        for _ in range(cursor.number("i")):
            size, offset = _TRACE_HEADERS[cursor.number("i") if version >= 6 else 1]
            header = cursor.take(size)
            groups[struct.unpack_from(">i", header, 4)[0]] = struct.unpack_from(">i", header, offset)[0]
    except (InputError, KeyError):
        return {}
    return groups


def _channels(columns: dict[int, _Column], groups: dict[int, int]) -> list[list[int]]:
    """Return the columns of each channel, which are its episodes.

    A later episode either repeats the titles of the first or has none. Columns with the same title are
    different channels only if AxoGraph draws them in different groups.
    """
    indices = list(columns)
    per_episode = next((n for n, index in enumerate(indices) if columns[index].is_untitled), 0)
    untitled = [index for index in indices if columns[index].is_untitled]
    grouped = all(index in groups for index in indices)
    first_in_group = {groups[index]: index for index in reversed(indices)} if grouped else {}
    channels: dict[tuple, list[int]] = {}
    placed = 0
    for index in indices:
        like = index
        if columns[index].is_untitled:
            if grouped and not columns[first_in_group[groups[index]]].is_untitled:
                like = first_in_group[groups[index]]
            elif per_episode and len(untitled) % per_episode == 0:
                like = indices[placed % per_episode]
            elif per_episode:
                raise InputError(
                    f"its {len(untitled)} untitled columns are not whole episodes of {per_episode} channels"
                )
            placed += 1
        key = (columns[like].name, columns[like].unit, groups[like] if grouped else None)
        channels.setdefault(key, []).append(index)
    return list(channels.values())
