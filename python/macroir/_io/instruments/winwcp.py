"""Reads the files of WinWCP (.wcp).

A header of KEY=value lines is followed by records, which are the sweeps. Each record has an analysis block,
with its own sampling interval and input ranges, and then the interleaved samples of its channels. The
reference is WinWCP's source, WCPFileUnit.pas.
"""

import math
import re
from types import SimpleNamespace

import numpy as np

from ..._errors import InputError, Notice, listed, shown
from ..data_file import DataFile
from .binary import Content, array, damaged, fields, open_content, require, slice_of, text
from .signals import Series, Signal, grouped_by_unit, is_sampling_interval, without_round_off

_SECTOR = 512
_LONGEST_HEADER = 64 * _SECTOR
_MOST_CHANNELS = 128
_STATUSES = (b"ACCE", b"REJE")  # A record begins with ACCEPTED or REJECTED.


class _Header:
    """The KEY=value lines at the start of the file."""

    def __init__(self, content: Content) -> None:
        head = content[:_LONGEST_HEADER]
        # The key NBH has counted bytes in some versions and sectors in others, so WinWCP looks for the first
        # record instead.
        starts = range(_SECTOR, len(head), _SECTOR)
        first = next((start for start in starts if head[start : start + 4].upper() in _STATUSES), None)
        pairs = (text(line).partition("=") for line in re.split(rb"[\r\n]+", head[: first or 2 * _SECTOR]))
        self.values = {key.strip(): value.lstrip("=").strip() for key, _, value in pairs}
        if "NC" not in self.values:
            raise InputError("it does not begin as a WinWCP file does")
        stated = self.count("NBH", 2 * _SECTOR)
        self.size = first or (stated if stated >= _SECTOR else stated * _SECTOR)

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and not self.values.get(key):
            return default
        try:
            # WinWCP writes the decimal mark of the computer's language.
            value = float(self.values.get(key, "").replace(",", "."))
        except ValueError:
            value = math.nan
        if not abs(value) < 1e15:
            raise damaged(f"{key} in its header is {shown(self.values.get(key, ''))}, and not a number")
        return value

    def count(self, key: str, default: int | None = None) -> int:
        value = self.number(key, default)
        if value < 0 or value != int(value):
            raise damaged(f"{key} in its header is {value:g}, and not a count")
        return int(value)


def read_winwcp(file: DataFile) -> list[Series]:
    """Read a WinWCP file, which holds one series."""
    content = open_content(file.path)
    header = _Header(content)
    count, analysis, data = (
        header.count("NC"),
        header.count("NBA", 2) * _SECTOR,
        header.count("NBD") * _SECTOR,
    )
    if not 0 < count <= _MOST_CHANNELS or not analysis or not data:
        raise damaged("its number of channels or the size of its records is not valid")
    size = data // 2 // count
    size = min(size, header.count("NP", size) or size)
    # If WinWCP is interrupted, the header's count of records stays at zero.
    sweeps = header.count("NR", 0) or (len(content) - header.size) // (analysis + data)
    if sweeps <= 0:
        raise InputError("it holds no records")
    require(content, header.size, sweeps * (analysis + data), f"its {sweeps:,} records")
    starts = range(header.size, header.size + sweeps * (analysis + data), analysis + data)
    records = [_analysis(slice_of(content, start, analysis, "a record"), header, count) for start in starts]
    raw = [array(content, start + analysis, size * count, "<i2", "a record") for start in starts]
    channels = [_channel(header, number, records, raw) for number in range(count)]
    return [Series(file.path.stem, grouped_by_unit(channels))]


def _analysis(block: bytes, header: _Header, count: int) -> SimpleNamespace:
    """Return a record's status, type, sampling interval and the input range of each channel in volts."""
    record = fields(block, {"status": (0, "8s"), "kind": (8, "4s"), "step": (20, "f")})
    ranges = np.frombuffer(block[24:].ljust(4 * count, b"\0"), "<f4", count).tolist()
    if block[:4].upper() not in _STATUSES:
        record.step, ranges = header.number("DT"), [header.number("AD")] * count
    # Before version 6, all channels had the range of the first.
    is_shared = 0 < header.number("VER", 0) < 6
    record.ranges = [abs(ranges[0] if is_shared or not volts else volts) for volts in ranges]
    if not is_sampling_interval(record.step):
        raise damaged(f"a record has a sampling interval of {record.step:g} s")
    return record


def _channel(header: _Header, number: int, records: list[SimpleNamespace], raw: list[np.ndarray]) -> Signal:
    count = header.count("NC")
    name = header.values.get(f"YN{number}") or f"Ch.{number}"
    # Versions that do not state the order of the samples used these.
    place = header.count(f"YO{number}", number if 0 < header.number("VER", 0) < 6 else count - 1 - number)
    volts_per_unit, full_scale = header.number(f"YG{number}"), header.count("ADCMAX", 0) or 2047
    gains = [record.ranges[number] / full_scale / (volts_per_unit or math.nan) for record in records]
    if place >= count or not all(1e-30 < abs(gain) < 1e30 for gain in gains):
        raise damaged(f"the place or the gain of the channel {name} is not valid")
    # Fingerprints depend on every bit, so the samples must stay in single precision.
    sweeps = [
        (samples[place::count] * gain).astype(np.float32) for samples, gain in zip(raw, gains, strict=True)
    ]
    unit = header.values.get(f"YU{number}") or None
    cautions = []
    for kind, marked in (
        ("rejected", [i for i, record in enumerate(records) if record.status.upper().startswith("REJE")]),
        ("leak pulses", [i for i, record in enumerate(records) if record.kind.upper() == "LEAK"]),
    ):
        if marked:
            problem = f"these sweeps are marked as {kind}, but are read with the rest: {listed(marked)}"
            cautions.append(Notice("marked-sweeps", problem))
    if header.number(f"YR{number}", 0) < 0 and (zero := header.number(f"YZ{number}", 0)):
        problem = f"WinWCP shows {name} relative to a zero level of {zero * gains[0]:.4g} {unit or ''}"
        cautions.append(Notice("zero-level", f"{problem}, which is not subtracted here"))
    return Signal(
        name, unit, sweeps, [without_round_off(record.step) for record in records], cautions=cautions
    )
