"""Reads the files of WinWCP (.wcp) and of its sibling for continuous recordings, WinEDR (.edr).

Both begin with a header of KEY=value lines. In WinEDR the interleaved samples of the channels follow. WinWCP
has records, which are the sweeps. Each has an analysis block, with its own sampling interval and input
ranges, and then such samples. The references are the programs' sources, WCPFileUnit.pas and EDRFileUnit.pas.
"""

import math
import re
from types import SimpleNamespace

import numpy as np

from ..._errors import InputError, Notice, listed, shown
from ..data_file import DataFile
from .binary import array, damaged, fields, open_content, require, scaled, slice_of, text
from .clipping import clipping_of
from .signals import Series, Signal, grouped_by_unit, is_sampling_interval, without_round_off

_SECTOR = 512
_LONGEST_HEADER = 64 * _SECTOR
_EDR_HEADER = 4 * _SECTOR  # It is longer if the header says so.
_MOST_CHANNELS = 128
_STATUSES = (b"ACCE", b"REJE")  # A record begins with ACCEPTED or REJECTED.


class _Header:
    """The KEY=value lines at the start of the file."""

    def __init__(self, head: bytes, program: str) -> None:
        pairs = (text(line).partition("=") for line in re.split(rb"[\r\n]+", head))
        self.values = {key.strip(): value.lstrip("=").strip() for key, _, value in pairs}
        if "NC" not in self.values:
            raise InputError(f"it does not begin as a {program} file does")

    @property
    def full_scale(self) -> int:
        """The count that stands for the top of the input range."""
        return self.count("ADCMAX", 0) or 2047

    @property
    def largest_count(self) -> int:
        """The converter's largest count. Some versions have 32677 for 32767 as their full scale."""
        return (1 << (self.full_scale - 1).bit_length()) - 1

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
    # The key NBH has counted bytes in some versions and sectors in others, so WinWCP looks for the first
    # record instead.
    sectors = range(_SECTOR, _LONGEST_HEADER, _SECTOR)
    first = next((start for start in sectors if content[start : start + 4].upper() in _STATUSES), None)
    header = _Header(content[: first or 2 * _SECTOR], "WinWCP")
    stated = header.count("NBH", 2 * _SECTOR)
    first = first or (stated if stated >= _SECTOR else stated * _SECTOR)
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
    sweeps = header.count("NR", 0) or (len(content) - first) // (analysis + data)
    if sweeps <= 0:
        raise InputError("it holds no records")
    require(content, first, sweeps * (analysis + data), f"its {sweeps:,} records")
    starts = range(first, first + sweeps * (analysis + data), analysis + data)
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
    volts_per_unit, full_scale = header.number(f"YG{number}"), header.full_scale
    gains = [record.ranges[number] / full_scale / (volts_per_unit or math.nan) for record in records]
    if place >= count or not all(1e-30 < abs(gain) < 1e30 for gain in gains):
        raise damaged(f"the place or the gain of the channel {name} is not valid")
    counts = [samples[place::count] for samples in raw]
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
        name,
        unit,
        list(map(scaled, counts, gains)),
        [without_round_off(record.step) for record in records],
        cautions=cautions,
        clipped=clipping_of(counts, header.largest_count),
    )


def read_winedr(file: DataFile) -> list[Series]:
    """Read a WinEDR file, which holds one sweep."""
    content = open_content(file.path)
    start = _Header(content[:_EDR_HEADER], "WinEDR").count("NBH", _EDR_HEADER)
    header = _Header(slice_of(content, 0, start, "the header")[:_LONGEST_HEADER].split(b"\0")[0], "WinEDR")
    count = header.count("NC")
    places = [header.count(f"YO{number}", number) for number in range(min(count, _MOST_CHANNELS))]
    if not count or len(places) != count or sorted(places) != list(range(count)):
        raise damaged("its number of channels or their order is not valid")
    step = header.number("DT") * (1e-3 if header.values.get("TU") == "ms" else 1)
    if not is_sampling_interval(step):
        raise damaged(f"its sampling interval is {step:g} s")
    # If WinEDR is interrupted, the header's count of samples is zero, or more than were written.
    stored, promised = (len(content) - start) // 2 // count, header.count("NP", 0) // count
    if not (size := min(stored, promised or stored)):
        raise InputError("it holds no samples")
    problem = f"the file is cut short: it holds {stored:,} samples of the {promised:,} that its header states"
    cautions = [Notice("cut-short", problem)] if stored < promised else []
    raw = array(content, start, size * count, "<i2", "the samples")
    channels = []
    for number, place in enumerate(places):
        name, counts = header.values.get(f"YN{number}") or f"Ch{number}", raw[place::count]
        volts_per_unit = header.number(f"YCF{number}") * (header.number(f"YAG{number}", 1) or 1)
        gain = header.number("AD") / (volts_per_unit * (header.full_scale + 1) or math.nan)
        is_valid = 1e-30 < abs(gain) < 1e15
        channels.append(
            Signal(
                name,
                header.values.get(f"YU{number}") or None,
                [scaled(counts, gain, -header.number(f"YZ{number}", 0) * gain) if is_valid else counts],
                [without_round_off(step)],
                problem=None if is_valid else "its gain in the header is not valid",
                cautions=cautions,
                clipped=clipping_of([counts], header.largest_count),
            )
        )
    return [Series(file.path.stem, grouped_by_unit(channels))]
