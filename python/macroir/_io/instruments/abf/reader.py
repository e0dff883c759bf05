"""Cuts the samples of an ABF file into sweeps, and scales them."""

import math
from functools import partial

import numpy as np

from ...._data.acquisition import Lowpass
from ...._data.schedule import CHUNK
from ...._data.whole_cell import recorded
from ...._errors import InputError, Notice
from ...data_file import DataFile
from ..binary import array, damaged, open_content
from ..clipping import at_limits
from ..signals import Filters, Series, Signal, Step, is_sampling_interval
from . import version1, version2, waveform
from .header import EPISODIC, GAP_FREE, VARIABLE_EVENTS, Header, Input

_DATA_TYPES = {0: "<i2", 1: "<f4"}  # by nDataFormat
# Adding an input's number to one of these gives the ID of a change of its gain during the recording.
_TELEGRAPH_GAIN, _CONDITIONER_GAIN = 100, 200
# A bypassed filter is stored as 100 kHz. No amplifier goes below 2 Hz, so a lower number is not a setting.
_LOWEST_CUTOFF, _BYPASSED = 2, 100_000
# The header does not give the order of a filter. That of Axon's amplifiers and conditioners has 4 poles.
_POLES = 4
_CURRENT_CLAMP = (1, 2)  # values of nTelegraphMode
_CONDITIONER_FILTERS = {2: "an RC", 4: "a Butterworth"}  # the values of nLowpassFilterType that are no Bessel
_INVALID_SCALING = "its gain or offset in the header is not valid"
_LATER_FILTERS = {
    1: "an adaptive",
    2: "a digital Bessel",
    3: "a boxcar",
    4: "a Butterworth",
    5: "a Chebyshev",
    6: "a Gaussian",
    7: "an RC",
    8: "an RC",
    9: "a notch",
}


def is_abf(file: DataFile) -> bool:
    """Return whether the file begins with the signature of ABF 1 or ABF 2."""
    return file.head.startswith((b"ABF ", b"ABF2"))


def _open(file: DataFile) -> tuple[Header, np.ndarray]:
    if not is_abf(file):
        raise InputError("it does not begin as an ABF file does; files older than pCLAMP 6 are not supported")
    content = open_content(file.path)
    header = (version2 if file.head.startswith(b"ABF2") else version1).read_header(content)
    if header.samples == 0:
        raise InputError("it holds a protocol, but no samples")
    if header.data_format not in _DATA_TYPES or header.data_start <= 0:
        raise damaged("the place or the type of its samples is not valid")
    return header, array(
        content, header.data_start, header.samples, _DATA_TYPES[header.data_format], "the samples"
    )


def windows(file: DataFile) -> list[slice | None]:
    """Return the windows in which a file of one gap-free sweep can be read, or else the whole as None."""
    header, raw = _open(file)
    if (
        header.mode != GAP_FREE
        or header.second_interval_us not in (0, header.interval_us)
        or len(_sweep_lengths(header)) > 1
    ):
        return [None]
    step = CHUNK * len(header.inputs)
    return [slice(first, first + step) for first in range(0, len(raw), step)]


def read_abf(file: DataFile) -> list[Series]:
    """Read an ABF file, which holds one series."""
    header, raw = _open(file)
    count = len(header.inputs)
    raw = raw[file.window] if file.window else raw
    lengths = [len(raw)] if file.window else _sweep_lengths(header)
    if any(length % count for length in lengths):
        raise damaged(f"a sweep's samples cannot be shared among its {count} channels")
    sizes = [length // count for length in lengths]
    steps, edges = _steps(header, sizes), np.cumsum(sizes)[:-1]
    channels = [
        Signal(
            channel.name or "?",
            channel.unit or None,
            np.split(_scaled(raw[index::count], header, channel), edges),
            steps,
            filters=_filters(header, channel),
            # ABF 2 has a field for the resistance too, but no file was found that shows its unit.
            whole_cell=recorded(capacitance=channel.telegraph_pf) if channel.telegraphed else None,
            problem=None if header.data_format or _scaling(header, channel) else _INVALID_SCALING,
            cautions=_cautions(header, channel),
            clipped=partial(_clipped, header, channel, np.split(raw[index::count], edges)),
        )
        for index, channel in enumerate(header.inputs)
    ]
    series = Series(file.path.stem, channels)
    if header.mode == EPISODIC:  # No other mode plays a waveform.
        series.commands = [waveform.command(header, output, sizes) for output in header.outputs]
        # The file does not say how the outputs were wired. By custom, the first drives the first amplifier.
        if series.commands and (currents := series.candidates(unit_is_given=True)):
            currents[0].command = series.commands[0]
    return [series]


def _sweep_lengths(header: Header) -> list[int]:
    """Return the number of samples in each sweep, over all channels."""
    total, planned = header.samples, header.samples_per_sweep
    starts, lengths = header.synch.T
    is_listed = lengths.sum() == total and bool((lengths > 0).all())
    if header.mode == GAP_FREE:
        return _between_pauses(header, starts, lengths) if is_listed else [total]
    if is_listed and len(lengths) >= header.sweeps:
        return lengths.tolist()
    is_as_planned = planned > 0 and header.sweeps in (0, math.ceil(total / planned))
    if header.mode == EPISODIC and is_as_planned and not header.has_slow_epochs:
        whole, rest = divmod(total, planned)
        return [planned] * whole + [rest] * (rest > 0)
    sweeps = max(header.sweeps, 1)
    if header.mode == VARIABLE_EVENTS and sweeps > 1 and not len(lengths):
        raise InputError("the file is cut short or damaged: the lengths of its sweeps are missing")
    if total % sweeps or len(set(lengths.tolist())) > 1:
        raise damaged("the lengths of its sweeps do not add up to the samples that it holds")
    return [total // sweeps] * sweeps


def _between_pauses(header: Header, starts: np.ndarray, lengths: np.ndarray) -> list[int]:
    """Return the lengths of the unbroken stretches of a gap-free recording, which can be paused."""
    sample_us = header.interval_us / len(header.inputs)
    unit_us = header.synch_unit_us or sample_us
    with np.errstate(all="ignore"):
        pauses = np.diff(starts) * unit_us - lengths[:-1] * sample_us
    resumed = np.flatnonzero(pauses > 2 * max(header.interval_us, unit_us)) + 1
    return np.add.reduceat(lengths, np.append(0, resumed)).tolist()


def _seconds(microseconds: float) -> float:
    if not is_sampling_interval(microseconds * 1e-6):
        raise damaged(f"its sampling interval is {microseconds:g} µs")
    digits, exponent = f"{microseconds:.6e}".split("e")  # Single precision has 7 digits.
    return float(f"{digits}e{int(exponent) - 6}")


def _steps(header: Header, sizes: list[int]) -> list[Step]:
    first = _seconds(header.interval_us)
    if strides := waveform.strides(header, sizes):
        # Rounding makes 250 times 4 µs the same number as 1 ms.
        slow = float(f"{first * max(int(lengths.max()) for lengths in strides):.12g}")
        return [np.where(lengths > 1, slow, first) for lengths in strides]
    if header.second_interval_us in (0, header.interval_us):
        return [first] * len(sizes)
    second, change = _seconds(header.second_interval_us), header.clock_change // len(header.inputs)
    steps = {size: np.where(np.arange(size) < change, first, second) for size in set(sizes)}
    return [first if size <= change else steps[size] for size in sizes]


def _scaling(header: Header, channel: Input) -> tuple[float, float] | None:
    """Return the gain and the offset that convert counts to the channel's unit, if they are valid."""
    # Fingerprints depend on every bit, so the order of these operations must not change.
    with np.errstate(all="ignore"):
        gain = (
            np.float64(1) / channel.volts_per_unit / (channel.conditioner_gain if header.conditioned else 1)
        )
        gain = gain / channel.digitiser_gain / (channel.telegraph_gain if channel.telegraphed else 1)
        gain = gain * header.range_volts / header.resolution
    offset = 0 + channel.offset - (channel.conditioner_offset if header.conditioned else 0)
    return (float(gain), offset) if 1e-30 < abs(gain) < 1e30 and abs(offset) < 1e30 else None


def _scaled(raw: np.ndarray, header: Header, channel: Input) -> np.ndarray:
    """Convert one channel's samples to its unit. For the same fingerprints, this is in single precision."""
    samples, scaling = raw.astype(np.float32), _scaling(header, channel)
    if header.data_format or not scaling:  # Floats were converted before they were saved.
        return samples
    return samples * np.float32(scaling[0]) + np.float32(scaling[1])


def _clipped(header: Header, channel: Input, sweeps: list[np.ndarray], sweep: int) -> np.ndarray:
    counts = sweeps[sweep]
    if header.data_format:
        gain, offset = _scaling(header, channel) or (math.nan, 0)
        with np.errstate(all="ignore"):
            counts = (counts - offset) / gain
    return at_limits(counts, header.resolution - 1)


def _filters(header: Header, channel: Input) -> Filters:
    if kind := _LATER_FILTERS.get(channel.later_lowpass_type):
        return Filters(obstacle=f"{kind} filter at {channel.later_lowpass_hz:g} Hz, applied after recording")
    found = []
    if channel.telegraphed and _LOWEST_CUTOFF <= channel.telegraph_hz < _BYPASSED:
        found.append(channel.telegraph_hz)
    if header.conditioned and _LOWEST_CUTOFF <= channel.conditioner_hz < _BYPASSED:
        if kind := _CONDITIONER_FILTERS.get(channel.conditioner_lowpass_type):
            return Filters(obstacle=f"{kind} filter at {channel.conditioner_hz:g} Hz")
        found.append(channel.conditioner_hz)
    return Filters(tuple(Lowpass(cutoff_hz=float(f"{hz:.7g}"), poles=_POLES) for hz in found))


def _cautions(header: Header, channel: Input) -> list[Notice]:
    found = []
    if header.changed(_TELEGRAPH_GAIN + channel.number, _CONDITIONER_GAIN + channel.number):
        problem = "was changed during the recording, but all its samples are scaled by the header's one gain"
        found.append(Notice("gain-changed", f"the gain of {channel.name} {problem}"))
    if channel.telegraphed and channel.telegraph_mode in _CURRENT_CLAMP and channel.unit.endswith("A"):
        problem = f"{channel.name} is either the injected current or a voltage with the wrong unit"
        found.append(Notice("current-clamp", f"the amplifier was in current clamp, so {problem}"))
    return found
