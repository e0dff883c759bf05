"""Reads Igor Pro's binary waves (.ibw) and packed experiments (.pxp) through igor2."""

import os
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import _units
from ..._errors import InputError, Notice, optional
from ..data_file import DataFile
from .binary import Content, open_content, require, slice_of, text
from .clipping import clipping_of
from .foreign import foreign_reader
from .signals import Series, Signal, is_sampling_interval, without_round_off

# For each version of a wave: the size of its first header, and the place and number of the sizes in that of
# the sections that follow.
_WAVE_HEADERS = {1: (8, 2, 1), 2: (16, 2, 2), 3: (20, 2, 3), 5: (64, 4, 13)}
_WAVE_RECORD = 3  # the type of a record that holds a wave, in a packed experiment


def read_wave(file: DataFile) -> list[Series]:
    """Read a binary wave, which is one channel."""
    _check_wave(open_content(file.path))
    with foreign_reader("igor2", "an Igor wave"):
        signal = _signal(optional("igor2.binarywave", "formats").load(str(file.path))["wave"])
    if signal.problem:
        raise InputError(signal.problem)
    return [Series(file.path.stem, [signal])]


def read_experiment(file: DataFile) -> list[Series]:
    """Read the waves of a packed experiment as channels, with a series for each sampling rate."""
    _check_experiment(open_content(file.path))
    found: dict[float, Series] = {}
    with foreign_reader("igor2", "an Igor experiment"):
        _, folders = optional("igor2.packed", "formats").load(str(file.path))
        for signal in map(_signal, _waves(folders)):
            step = float(signal.steps[0])
            found.setdefault(step, Series(f"{1 / step:.7g} Hz", [])).channels.append(signal)
    return list(found.values())


def _check_wave(content: Content) -> None:
    """Check the sizes in a wave's header. igor2 would trust them, and can spend minutes on a wrong one."""
    require(content, 0, 2, "the header")
    order = "<" if content[0] else ">"
    (version,) = struct.unpack_from(f"{order}h", content)
    if version not in _WAVE_HEADERS:
        raise InputError(f"it is not an Igor wave of version 1 to 5, for it begins with the number {version}")
    header, offset, count = _WAVE_HEADERS[version]
    sizes = struct.unpack_from(f"{order}{count}I", slice_of(content, 0, header, "the header"), offset)
    require(content, header, sum(sizes), "the wave")


def _check_experiment(content: Content) -> None:
    """Check the size of each record, whose header has its type, its version and that size."""
    position, order = 0, "<" if content[0] else ">"
    while position < len(content):
        kind, _, size = struct.unpack(f"{order}HhI", slice_of(content, position, 8, "a record"))
        require(content, position + 8, size, "a record")
        if kind & 0x7FFF == _WAVE_RECORD:
            _check_wave(content[position + 8 : position + 8 + size])
        position += 8 + size


def _waves(folder: dict) -> Iterator[dict]:
    """Yield the waves in a data folder and in those below it, in the order of their names."""
    for _, item in sorted(folder.items(), key=lambda pair: os.fsencode(pair[0])):
        if isinstance(item, dict):
            yield from _waves(item)
        elif hasattr(item, "wave"):
            yield item.wave["wave"]


def _unit(short: Any, extended: bytes) -> str | None:
    """A unit of up to three characters is in the header, and a longer one comes after the samples."""
    return text(extended or np.asarray(short, dtype="S1").tobytes()).strip("?") or None


def _signal(wave: dict) -> Signal:
    """Return a wave as a channel. A matrix has a sweep in each column."""
    header, samples = wave["wave_header"], np.asarray(wave["wData"])
    if "sfA" in header:
        # The long units of all the dimensions are stored one after the other.
        rows = wave.get("dimension_units", b"")[: wave["bin_header"]["dimEUnitsSize"][0]]
        step, time = float(header["sfA"][0]), _unit(header["dimUnits"][0], rows)
    else:
        step, time = float(header["hsA"]), _unit(header["xUnits"], b"")
    name, unit = text(header["bname"]), _unit(header["dataUnits"], wave.get("data_units", b""))
    if (time and not _units.can_measure(time, "time")) or not is_sampling_interval(step):
        problem = f"the wave is not a function of time, for its points are {step:g} {time or 'units'} apart"
        return Signal(name, unit, [np.empty(0)], [1.0], problem=problem)
    seconds = without_round_off(step * _units.factor(time, "s"))
    if samples.dtype.kind not in "iuf" or samples.ndim not in (1, 2) or not samples.size:
        return Signal(name, unit, [np.empty(0)], [seconds], problem="the wave holds no rows of real numbers")
    sweeps = list(samples.reshape(len(samples), -1).T)
    signal = Signal(name, unit, sweeps, [seconds] * len(sweeps))
    low, high = float(header["botFullScale"]), float(header["topFullScale"])
    if samples.dtype.kind != "f":
        signal.clipped = clipping_of(sweeps)
    elif header["fsValid"] and 0 < high - low < np.inf:
        with np.errstate(all="ignore"):
            signal.clipped = clipping_of([((sweep - low) / (high - low) - 0.5) * 65536 for sweep in sweeps])
    if not time:
        problem = (
            f"the wave {name} has no unit of time, so its interval of {step:.7g} is taken to be in seconds"
        )
        advice = 'if it is not, give the unit, as in `units={"time": "ms"}`'
        signal.cautions.append(Notice("assumed-unit", f"{problem}; {advice}"))
    return signal
