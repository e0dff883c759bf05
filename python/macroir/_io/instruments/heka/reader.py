"""Makes series from PatchMaster's tree of traces, whose levels are group, series, sweep and trace."""

from collections import Counter
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ...._errors import InputError, Notice
from ...data_file import DataFile
from ..binary import Content, array, damaged, require
from ..clipping import at_limits
from ..signals import Command, Filters, LazySweeps, Series, Signal, Waveform, is_sampling_interval
from . import stimulus
from .amplifier import amplifier_states, current_filters, front_panel, state_of
from .trees import Bundle, Node

_LABEL = {"label": (4, "32s")}
_SWEEP = {"SwStimCount": (40, "i"), "SwSweepCount": (44, "i")}
_TRACE = {
    "TrLabel": (4, "32s"),
    "TrData": (40, "i"),
    "TrDataPoints": (44, "i"),
    "TrDataKind": (64, "H"),
    "TrRecordingMode": (68, "B"),
    "TrAmplIndex": (69, "B"),
    "TrDataFormat": (70, "B"),
    "TrDataScaler": (72, "d"),
    "TrYUnit": (96, "8s"),
    "TrXInterval": (104, "d"),
    "TrXUnit": (120, "8s"),
    "TrBandwidth": (144, "d"),
    "TrLinkDAChannel": (216, "i"),
    "TrSourceChannel": (240, "i"),
    "TrInterleaveSize": (292, "i"),
    "TrInterleaveSkip": (296, "i"),
    "TrTrHolding": (408, "d"),
}
# In format 2000, two pairs of fields have 64 bits, and all that follows them moves.
_LONG_TRACE = {name: (offset + 8 * (offset > 44), form) for name, (offset, form) in _TRACE.items()} | {
    "TrData": (40, "q"),
    "TrDataPoints": (48, "q"),
    "TrInterleaveSize": (300, "q"),
    "TrInterleaveSkip": (308, "q"),
    "TrTrHolding": (424, "d"),
}
# These are bits of TrDataKind.
_LITTLE_ENDIAN, _LEAK, _VIRTUAL, _CURRENT_MONITOR, _VOLTAGE_MONITOR, _CLIPPED = 1, 2, 4, 8, 16, 32
_DATA_TYPES = {0: "i2", 1: "i4", 2: "f4", 3: "f8"}  # by TrDataFormat


class _Trace(NamedTuple):
    """One channel in one sweep."""

    record: SimpleNamespace
    stimulus: Node | None
    number: int  # the sweep's place among those of its stimulus, counted from 0


def is_heka(file: DataFile) -> bool:
    """Return whether the file begins with PatchMaster's signature, or is an older one with its tree."""
    if file.head.startswith((b"DAT1\0", b"DAT2\0")):
        return True
    is_raw = file.path.suffix.lower() == ".dat" and b"\0" in file.head
    return is_raw and any(file.path.with_suffix(suffix).is_file() for suffix in (".pul", ".PUL"))


def read_heka(file: DataFile) -> list[Series]:
    """Read every series that has sweeps. Each is named "group/series".

    What is unusual about one series is reported only when that series is used.
    """
    bundle = Bundle(file.path)
    groups = bundle.tree(".pul", levels=5).children
    # The samples can be used without these two trees.
    stimuli: list[Node] = []
    amplifiers = None
    with suppress(InputError):
        stimuli = bundle.tree(".pgf", levels=4).children
    with suppress(InputError):
        amplifiers = bundle.tree(".amp", levels=3)
    found = []
    for group in groups:
        for series in group.children:
            states = amplifier_states(series, amplifiers)
            channels = [
                _signal(bundle.content, traces, states, sweeps=len(series.children))
                for traces in _traces_by_channel(series, stimuli, long=bundle.has_long_offsets)
            ]
            if channels:
                found.append(Series(f"{group.fields(_LABEL).label}/{series.fields(_LABEL).label}", channels))
    return found


def _traces_by_channel(series: Node, stimuli: list[Node], *, long: bool) -> list[list[_Trace]]:
    """Match the traces of the sweeps by their labels, since not every sweep need have every trace."""
    channels: dict[tuple[str, str, int], list[_Trace]] = {}
    for position, node in enumerate(series.children):
        sweep = node.fields(_SWEEP)
        played = stimuli[sweep.SwStimCount - 1] if 0 < sweep.SwStimCount <= len(stimuli) else None
        # A sweep's own count still gives its level after earlier sweeps have been deleted.
        number = sweep.SwSweepCount - 1 if sweep.SwSweepCount > 0 else position
        seen: Counter[tuple[str, str]] = Counter()
        for child in node.children:
            record = child.fields(_LONG_TRACE if long else _TRACE)
            key = (record.TrLabel, record.TrYUnit)
            if record.TrDataPoints:
                channels.setdefault((*key, seen[key]), []).append(_Trace(record, played, number))
            seen[key] += 1
    return list(channels.values())


def _signal(content: Content, traces: list[_Trace], states: list[SimpleNamespace], *, sweeps: int) -> Signal:
    first = traces[0].record
    records = [trace.record for trace in traces]
    is_monitor = bool(first.TrDataKind & (_CURRENT_MONITOR | _VOLTAGE_MONITOR))
    signal = Signal(
        first.TrLabel,
        first.TrYUnit or None,
        LazySweeps([record.TrDataPoints for record in records], lambda i: _samples(content, records[i])),
        [float(f"{record.TrXInterval:.12g}") for record in records],
        amplifier=first.TrAmplIndex if is_monitor and first.TrAmplIndex else None,
        auxiliary=bool(first.TrDataKind & _LEAK),
        clipped=lambda i: (
            at_limits(_raw(content, records[i])) if records[i].TrDataFormat < 2 else np.arange(0)
        ),
        overloaded=frozenset(i for i, record in enumerate(records) if record.TrDataKind & _CLIPPED),
    )
    try:
        for record in records:
            _check(content, record)
        if sum(signal.sizes) > len(content):
            raise damaged("its sweeps claim more samples than the whole file holds")
    except InputError as error:
        signal.problem = str(error)
    if len(traces) < sweeps:
        problem = f"only {len(traces)} of the {sweeps} sweeps have a trace of {signal.name}"
        signal.cautions.append(Notice("missing-traces", problem))
    state = state_of(states, first.TrAmplIndex) if is_monitor else None
    if state and first.TrDataKind & _CURRENT_MONITOR and not first.TrDataKind & _VIRTUAL:
        signal.filters = current_filters(state, {record.TrBandwidth for record in records})
        signal.whole_cell = front_panel(state)
        if traces[0].stimulus and stimulus.was_compressed(traces[0].stimulus, first.TrSourceChannel):
            signal.filters = Filters(obstacle="PatchMaster's compression of the samples")
    find = partial(_stimulation, dac=state.sStimDac if state else None, several=len(states) > 1)
    unit = None
    with suppress(InputError):  # The same error is raised again if the command is wanted.
        stimulation = find(traces[0])
        unit = stimulation.unit
        if stimulus.skips_samples(stimulation):
            problem = (
                "a segment in the middle of each sweep was not stored, so the times after it are too early"
            )
            signal.cautions.append(Notice("unstored-segment", problem))

    def build() -> Waveform:
        # Naming the signal here would make a cycle, which keeps the file mapped, and so locked on Windows.
        if first.TrDataKind & _LEAK:
            raise InputError("the trace is the response to leak pulses, which are not rebuilt")
        return stimulus.rebuild([stimulus.StoredSweep(find(t), t.number, t.record) for t in traces])

    signal.command = Command("command", unit, build, is_wired=state is not None)
    return signal


def _stimulation(trace: _Trace, *, dac: int | None, several: bool) -> stimulus.Stimulation:
    """Return a trace's stimulus. `dac` is the output of its amplifier, which may be one of `several`."""
    if trace.stimulus is None:
        raise InputError("the file's record of the stimulus is missing or cannot be read")
    linked = trace.record.TrLinkDAChannel or 1
    return stimulus.find_stimulation(
        trace.stimulus, linked=linked, dac=dac, only_that_dac=several and dac is not None
    )


def _data_type(trace: SimpleNamespace) -> np.dtype:
    return np.dtype(("<" if trace.TrDataKind & _LITTLE_ENDIAN else ">") + _DATA_TYPES[trace.TrDataFormat])


def _is_interleaved(trace: SimpleNamespace) -> bool:
    return bool(trace.TrInterleaveSize and trace.TrInterleaveSkip)


def _check(content: Content, trace: SimpleNamespace) -> None:
    """Raise InputError unless the trace is a function of time whose samples are all in the file."""
    if trace.TrXUnit != "s":
        raise InputError(f"it is not a function of time, for its x axis is in {trace.TrXUnit or 'no unit'}")
    if trace.TrDataFormat not in _DATA_TYPES:
        raise InputError(f"its samples have the format {trace.TrDataFormat}, which is not known")
    if not is_sampling_interval(trace.TrXInterval) or not 0 < abs(trace.TrDataScaler) < 1e30:
        raise damaged("the sampling interval or the scale of a trace is not valid")
    size = trace.TrDataPoints * _data_type(trace).itemsize
    if _is_interleaved(trace) and size > 0:
        if not 0 < trace.TrInterleaveSize <= trace.TrInterleaveSkip:
            raise damaged("the blocks of a trace overlap")
        size += (size - 1) // trace.TrInterleaveSize * (trace.TrInterleaveSkip - trace.TrInterleaveSize)
    require(content, trace.TrData, size, "the samples")


def _samples(content: Content, trace: SimpleNamespace) -> np.ndarray:
    """Return the samples in SI units. PatchMaster's zero offset, which it subtracts for display, stays in."""
    with np.errstate(all="ignore"):
        return _raw(content, trace) * trace.TrDataScaler


def _raw(content: Content, trace: SimpleNamespace) -> np.ndarray:
    dtype = _data_type(trace)
    if _is_interleaved(trace):
        # A long recording is stored in blocks, with those of the other channels between them.
        size, block = trace.TrDataPoints * dtype.itemsize, trace.TrInterleaveSize
        places = (
            (trace.TrData + done // block * trace.TrInterleaveSkip, done) for done in range(0, size, block)
        )
        return np.frombuffer(
            b"".join(content[at : at + min(block, size - done)] for at, done in places), dtype
        )
    return array(content, trace.TrData, trace.TrDataPoints, dtype.str, "the samples")
