"""Reads neo's objects, and any other file format that neo can open."""

from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, MissingExtra, optional
from ..data_file import DataFile
from ..tables.matlab import is_matlab
from .clipping import clipping_of
from .foreign import check_hdf5, foreign_reader
from .signals import Series, Signal, without_round_off

SUFFIXES = (".smr", ".smrx")
# Files with these suffixes go to the readers of tables even if they are binary, for those have better errors.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xls", ".xlsx", ".ods", ".npy", ".npz")
# These readers of neo would run code from the file, or guess at a layout that the file does not state.
_UNSAFE = ("Pickle", "RawBinarySignal", "Ascii", "Example")


class _Channel(NamedTuple):
    name: str
    unit: str
    step: float  # the sampling interval in seconds


def is_other_binary(file: DataFile) -> bool:
    """Return whether the file is binary and not named as a table, so that neo is worth trying."""
    return file.path.suffix.lower() not in _TABLE_SUFFIXES and not is_matlab(file) and not file.start


def is_neo(source: Any) -> bool:
    """Return whether this is a neo object or a list of them, without importing neo."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    return any(kind.__module__.startswith("neo.") for kind in type(first).__mro__)


def read_neo(file: DataFile) -> list[Series]:
    """Try each of neo's readers that suits the file, and raise the last one's error if all fail."""
    path = file.path
    with foreign_reader("neo", "a recording"):
        neo = optional("neo", "formats")
        if file.head.startswith(b"\x89HDF"):
            check_hdf5(path)
        try:
            readers = [io for io in neo.io.list_candidate_ios(path) if not io.__name__.startswith(_UNSAFE)]
        except ValueError:
            readers = []
        if not readers:
            raise InputError("this is not a text file, nor in a format that neo knows")
        for reader in readers:
            try:
                opened = reader(str(path))
                return from_neo(opened.read(lazy=False), _scalings(opened))
            except ImportError as error:
                advice = f"pip install {error.name}" if error.name else str(error)
                problem: Exception = MissingExtra(
                    f"{path}: neo needs another package for this format: {advice}"
                )
            except Exception as error:
                problem = error
        raise problem


def _scalings(reader: Any) -> dict[str, tuple[float, float]]:
    """Return by name the gain and the offset of each channel that a raw reader found stored in 16 bits."""
    header = getattr(reader, "header", None)
    channels = header.get("signal_channels", ()) if isinstance(header, dict) else ()
    names = [channel["name"] for channel in channels]
    found = {}
    for channel in channels:
        dtype, gain = np.dtype(channel["dtype"]), float(channel["gain"])
        if dtype.name in ("int16", "uint16") and gain and names.count(channel["name"]) == 1:
            middle = 32768 if dtype.kind == "u" else 0
            found[str(channel["name"])] = gain, float(channel["offset"]) + middle * gain
    return found


def _counts(samples: np.ndarray, scaling: tuple[float, float] | None) -> np.ndarray | None:
    if scaling:
        return np.rint((samples - scaling[1]) / scaling[0]).astype(np.int32)
    return samples if samples.dtype.kind in "iu" else None


def _signals(segment: Any) -> list[tuple[_Channel, np.ndarray]]:
    """Return each channel of a segment or of a lone signal, with its samples."""
    found = []
    for signal in getattr(segment, "analogsignals", [segment]):
        if not hasattr(signal, "sampling_period"):
            raise InputError(f"expected a neo Block, Segment or AnalogSignal, not {type(signal).__name__}")
        signal = signal.load() if hasattr(signal, "load") else signal
        step = without_round_off(float(signal.sampling_period.rescale("s")))
        names = signal.array_annotations.get("channel_names", [signal.name or "signal"] * signal.shape[1])
        found += [
            (_Channel(str(name), signal.dimensionality.string, step), samples)
            for name, samples in zip(names, signal.magnitude.T, strict=True)
        ]
    return found


def from_neo(source: Any, scalings: dict[str, tuple[float, float]] | None = None) -> list[Series]:
    """Make a series of each neo Block, with a sweep for each of its Segments.

    Segments that differ in their channels, and channels that differ in their rates, go in separate series.
    """
    items = list(source) if isinstance(source, list | tuple) else [source]
    blocks = (
        [(block.name, block.segments) for block in items]
        if hasattr(items[0], "segments")
        else [(None, items)]
    )
    found: dict[tuple, Series] = {}
    for number, (name, segments) in enumerate(blocks):
        for segment in segments:
            signals = _signals(segment)
            for step in dict.fromkeys(key.step for key, _ in signals):
                keys, samples = zip(
                    *((key, sweep) for key, sweep in signals if key.step == step), strict=True
                )
                if (number, keys) not in found:
                    channels = [Signal(key.name, key.unit, sweeps=[], steps=[]) for key in keys]
                    found[number, keys] = Series(str(name or f"block {number}"), channels)
                for channel, sweep in zip(found[number, keys].channels, samples, strict=True):
                    channel.sweeps, channel.steps = [*channel.sweeps, sweep], [*channel.steps, step]
    for channel in (channel for series in found.values() for channel in series.channels):
        channel.clipped = clipping_of(
            [_counts(s, (scalings or {}).get(channel.name)) for s in channel.sweeps]
        )
    return list(found.values())
