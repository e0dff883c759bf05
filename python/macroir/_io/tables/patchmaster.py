"""Reads the text that HEKA's PatchMaster exports.

PatchMaster labels a sweep as Sweep_group_series_sweep, and one channel of it as
Trace_group_series_sweep_trace. Its own export has a small table below each label. Tables made from its other
exports have a column for each trace, with the label as the header.
"""

import re
from typing import NamedTuple

import numpy as np

from ... import _units
from ..._errors import InputError, listed, shown, warn, within
from ..data_file import DataFile
from ..instruments.choosing import pick
from ..instruments.signals import Series, Signal
from .delimited import read_sheet
from .sheet import Column, Sheet, TableKind

_LABEL_LINE = re.compile(
    r'^[ \t"]*+(?:Series_\d+_\d+|(?:Sweep|Trace)_(\d{1,9}_\d{1,9})_(\d{1,9})(?:_\d+)?)\b[^\n]*', re.M | re.I
)
_EXPORT = re.compile(
    r'^[ \t"]*+(?:Sweep|Trace)_\d+_\d+_\d+[^\n]*+\n[\s,;"]*+(?:Index|Time)\b', re.MULTILINE | re.IGNORECASE
)
_TRACE = re.compile(r"trace (\d{1,9} \d{1,9}) (\d{1,9}) (\d{1,9})")
_BLOCK = TableKind(
    is_header=lambda columns: any(column.key == "time" for column in columns),
    needs="a 'Time' column",
    must_be_numeric=lambda column: True,
)
# PatchMaster writes amperes and volts. No current in A is this large, and none in pA or nA is always smaller.
_LARGEST_AMPERES = 1e-5
# For each channel's name and unit, this has the sampling interval and the samples of each sweep by its
# number.
_Channels = dict[tuple[str, str | None], dict[int, tuple[float, np.ndarray]]]


def is_export(file: DataFile) -> bool:
    """Return whether the file begins like PatchMaster's export: a sweep's label, and then a header.

    An export with only one sweep and one column of times is an ordinary table.
    """
    if not any(_LABEL_LINE.match(found[0]) for found in _EXPORT.finditer(file.start)):
        return False
    labels = [label for label in _LABEL_LINE.finditer(file.text) if label[1]]
    return len(labels) != 1 or len(re.findall(r"(?i)\btime\b", file.text[labels[0].end() :][:4096])) != 1


def read_export(file: DataFile) -> list[Series]:
    """Return each series of the export."""
    text = file.checked_text()
    labels = list(_LABEL_LINE.finditer(text))
    if re.search(r"E[-+]\d\Z", text[-3:]):
        raise InputError("the file is cut short: the exponent of its last number is not finished")
    found: dict[str, _Channels] = {}
    line, counted_to = 1, 0
    for label, end in zip(labels, [*(later.start() for later in labels[1:]), len(text)], strict=True):
        if not label[1]:
            continue
        line, counted_to = line + text.count("\n", counted_to, label.end()), label.end()
        with within(f"sweep {label[1]}_{label[2]}"):
            sheet = read_sheet(_without_quotes(text[label.end() : end]), {}, _BLOCK, first_line=line)
            for column, step in _channels(sheet):
                sweeps = found.setdefault(label[1], {}).setdefault((column.name, column.unit), {})
                if int(label[2]) in sweeps:
                    raise InputError(f"line {line}: it has the channel {shown(column.name)} twice")
                sweeps[int(label[2])] = step, column.values
    return [_series(f"Series_{name}", channels) for name, channels in found.items()]


def _without_quotes(block: str) -> str:
    """Remove the quotes from a sweep's header, which a spreadsheet doubles as spaces precede them."""
    return re.sub(r"[^\n]+", lambda header: header[0].replace('"', ""), block, count=1)


def _series(name: str, channels: _Channels) -> Series:
    if len({tuple(sweeps) for sweeps in channels.values()}) > 1:
        raise InputError(f"{name}: its sweeps do not all have the same channels; the file may be cut short")
    signals = []
    for key, sweeps in channels.items():
        steps, samples = zip(*sweeps.values(), strict=True)
        signals.append(Signal(*key, sweeps=samples, steps=steps))
    return Series(name, signals)


def _channels(sheet: Sheet) -> list[tuple[Column, float]]:
    """Return each channel of one sweep with its sampling interval in seconds, from the times to its left."""
    channels, step = [], None
    columns = [column for column in sheet.columns if column.key != "index"]
    if sum(column.key == "time" for column in columns) == 1:
        columns.sort(key=lambda column: column.key != "time")
    for column in columns:
        if column.key == "time":
            step = sheet.seconds_per_row(column)
        elif step is None:
            raise InputError(f"column {shown(column.header)} has no column of times before it")
        else:
            sheet.refuse(np.isinf(column.values), column, "the value is infinite")
            channels.append((column, step))
    if not channels:
        raise InputError("it has times but no signal")
    return channels


class _Group(NamedTuple):
    """The columns of one series, or of one channel in it."""

    name: str
    columns: list[Column]

    def __str__(self) -> str:
        return f"{self.name}: {listed((column.header for column in self.columns), 3)}"


def is_trace(column: Column) -> bool:
    """Return whether the column has a header such as Trace_1_1_1_1."""
    return _TRACE.fullmatch(column.key) is not None


def _field(column: Column, index: int) -> str:
    """Return the series (1), the sweep (2) or the trace (3) in a column's label."""
    match = _TRACE.fullmatch(column.key)
    assert match
    return match[index].replace(" ", "_")


def _grouped(columns: list[Column], field: int, prefix: str) -> list[_Group]:
    groups: dict[str, list[Column]] = {}
    for column in columns:
        groups.setdefault(prefix + _field(column, field), []).append(column)
    return [_Group(*item) for item in groups.items()]


def _unit(trace: _Group) -> str | None:
    """Return the trace's unit, which is the ampere if it has none and its numbers are that small."""
    if stated := trace.columns[0].unit:
        return stated
    largest = max(np.abs(np.nan_to_num(column.values)).max() for column in trace.columns)
    return "A" if 0 < largest < _LARGEST_AMPERES else None


def as_numbered(
    columns: list[Column], *, series: int | str | None, channel: int | str | None, name: str
) -> list[Column] | None:
    """Return the columns with one series' traces as a column of current, and of any voltage, for each sweep.

    Return None if the table is not of this kind. `name` is the file's name, for warnings.
    """
    labelled = sorted(filter(is_trace, columns), key=lambda column: int(_field(column, 2)))
    one_sweep = len({(_field(column, 1), _field(column, 2)) for column in labelled}) == 1
    one_current = sum(_units.is_current(column.unit) for column in labelled) == 1
    if not labelled or (one_sweep and one_current and series is None and channel is None):
        return None  # The units alone tell the current from the stimuli, as in any table.
    traces = _grouped(pick(_grouped(labelled, 1, "Series_"), series, "series").columns, 3, "trace ")
    currents = [trace for trace in traces if _units.is_current(_unit(trace))]
    current = pick(traces, channel, "channel", currents or [t for t in traces if not _unit(t)])
    sweeps = [int(_field(column, 2)) for column in current.columns]
    if len(set(sweeps)) < len(sweeps):
        raise InputError(f"two columns have the same label: {current}")
    result = [column for column in columns if not is_trace(column)]
    unit = _unit(current)
    result += [
        Column(c.header, "current", c.unit or unit, c.values, int(_field(c, 2))) for c in current.columns
    ]
    others = [trace for trace in traces if trace is not current and not _units.is_current(_unit(trace))]
    voltages = [trace for trace in others if _units.kind(_unit(trace)) == "voltage"]
    if len(voltages) == 1 and sorted(int(_field(c, 2)) for c in voltages[0].columns) == sorted(sweeps):
        result += [Column(c.header, "V", c.unit, c.values, int(_field(c, 2))) for c in voltages[0].columns]
        others = [trace for trace in others if trace is not voltages[0]]
    if others:
        warn(
            "unused-trace",
            f"{name}: {listed(trace.name for trace in others)} is left out, because it is not known to be "
            "the voltage of each sweep; give its columns a unit, or give a `protocol`",
        )
    return result
