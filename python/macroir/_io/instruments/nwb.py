"""Reads Neurodata Without Borders files (.nwb) through pynwb.

NWB keeps each sweep of a patch-clamp recording as a time series of its own, and its stimulus as another. Here
the sweeps of one electrode under one protocol become a series.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ... import _units
from ..._data.whole_cell import WholeCell, recorded
from ..._errors import InputError, optional
from ..._files import check_unpacked_size
from ..data_file import DataFile
from ..tables.timing import even_step
from . import mies, neo
from .clipping import clipping_of
from .foreign import check_hdf5, foreign_reader
from .signals import Command, Series, Signal, Waveform, is_sampling_interval, without_round_off

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_SYMBOLS = {"current": "A", "voltage": "V"}


@dataclass(frozen=True)
class _Excerpt:
    """A time series, or the excerpt of one that the table of recordings selects."""

    source: Any
    rows: slice | None = None

    @property
    def size(self) -> int:
        return len(range(len(self.source.data))[self.rows or slice(None)])

    @cached_property
    def stored(self) -> np.ndarray:
        """The samples as they are in the file."""
        samples = np.asarray(self.source.data[self.rows or slice(None)])
        if samples.shape[1:] not in ((), (1,)):
            raise InputError(f"{self.source.name} is not a single row of samples")
        return samples.ravel()

    @property
    def counts(self) -> np.ndarray | None:
        return self.stored if self.stored.dtype.kind in "iu" else None

    @property
    def step(self) -> float:
        """The sampling interval in seconds, or NaN if the samples are not evenly spaced."""
        if self.source.rate:
            step = 1 / float(self.source.rate)
            return without_round_off(step) if is_sampling_interval(step) else math.nan
        if self.source.timestamps is None:
            return math.nan
        return (
            even_step(np.asarray(self.source.timestamps[self.rows or slice(None)], dtype=float)) or math.nan
        )

    @property
    def start(self) -> float:
        """The time of the first sample in seconds."""
        first = self.rows.start if self.rows else 0
        if self.source.rate:
            return float(self.source.starting_time or 0) + first / float(self.source.rate)
        return float(self.source.timestamps[first])


@dataclass(frozen=True)
class _Sweep:
    response: _Excerpt
    stimulus: _Excerpt | None


def read_nwb(file: DataFile) -> list[Series]:
    """Read the patch-clamp sweeps of an NWB file or, if it has none, its other currents and voltages."""
    pynwb = optional("pynwb", "formats")
    with foreign_reader("pynwb", "an NWB file"):
        try:
            check_hdf5(file.path)
            reader = pynwb.NWBHDF5IO(str(file.path), "r", load_namespaces=True)
        except OSError as error:
            if "truncated file" in str(error):
                raise InputError("the file is cut short: it is smaller than its header says") from None
            raise
        with reader:
            content = reader.read()
            others = [
                item
                for item in (*content.acquisition.values(), *content.stimulus.values())
                if isinstance(item, pynwb.TimeSeries) and not isinstance(item, pynwb.icephys.PatchClampSeries)
            ]
            # neo keeps the name of each signal's segment, which is its sweep, in the comments.
            is_from_neo = any('"segment"' in (item.comments or "") for item in others)
            if sweeps := _sweeps(content, pynwb.icephys):
                # The table of recordings can refer to the same samples any number of times.
                size = sum(sweep.response.size + (sweep.stimulus or sweep.response).size for sweep in sweeps)
                check_unpacked_size(size, file.path.stat().st_size)
                with optional("h5py", "formats").File(file.path, "r") as plain:
                    notebook = mies.Notebook(plain)
                groups = _grouped(sweeps, pynwb.icephys)
                return [_series(name, members, others, notebook) for name, members in groups]
            if not is_from_neo:
                channels = _other_channels(others)
                steps = dict.fromkeys(channel.steps[0] for channel in channels)
                return [
                    Series(
                        f"{1 / step:.7g} Hz", [channel for channel in channels if channel.steps[0] == step]
                    )
                    for step in steps
                ]
    return neo.read_neo(file)


def _sweeps(content: Any, icephys: Any) -> list[_Sweep]:
    """Pair each response with its stimulus: by the table of recordings, or else by electrode and number."""
    found = []
    if (table := content.intracellular_recordings) is not None and len(table):
        columns = (
            table.category_tables["responses"]["response"],
            table.category_tables["stimuli"]["stimulus"],
        )
        for row in range(len(table)):
            response, stimulus = (_selected(column[row]) for column in columns)
            if response:
                found.append(_Sweep(response, stimulus))
    listed = {id(sweep.response.source) for sweep in found}
    stimuli: dict[tuple[str, Any], list[_Excerpt]] = {}
    for item in content.stimulus.values():
        if isinstance(item, icephys.PatchClampSeries):
            stimuli.setdefault((item.electrode.name, item.sweep_number), []).append(_Excerpt(item))
    for item in content.acquisition.values():
        if isinstance(item, icephys.PatchClampSeries) and id(item) not in listed:
            response = _Excerpt(item)
            matches = stimuli.get((item.electrode.name, item.sweep_number), [])
            if len(matches) > 1:
                matches = [stimulus for stimulus in matches if stimulus.start == response.start]
            found.append(_Sweep(response, matches[0] if len(matches) == 1 else None))
    return found


def _selected(reference: Any) -> _Excerpt | None:
    """Return what a cell of the table of recordings refers to. A missing one has no or negative indices."""
    if reference.timeseries is None or reference.idx_start is None or reference.idx_start < 0:
        return None
    start = int(reference.idx_start)
    return _Excerpt(reference.timeseries, slice(start, start + int(reference.count)))


def _grouped(sweeps: list[_Sweep], icephys: Any) -> list[tuple[str, list[_Sweep]]]:
    """Return the name and the sweeps of each series, in the order in which they were recorded."""

    def order(sweep: _Sweep) -> tuple:
        source = sweep.response.source
        # The name's length comes before the name, so that sweep10 comes after sweep9.
        return int(source.sweep_number or 0), sweep.response.start, len(source.name), source.name

    # Some programs describe each sweep's stimulus in its own words, which then name no protocol.
    descriptions = {
        (sweep.response.source.electrode.name, sweep.response.source.stimulus_description) for sweep in sweeps
    }
    names_protocols = len(descriptions) < len(sweeps)
    groups: dict[tuple[str, str, bool], list[_Sweep]] = {}
    for sweep in sorted(sweeps, key=order):
        source = sweep.response.source
        protocol = source.stimulus_description if names_protocols else ""
        clamped = isinstance(source, icephys.VoltageClampSeries) or _units.kind(source.unit) == "current"
        groups.setdefault((source.electrode.name, "" if protocol == "N/A" else protocol, clamped), []).append(
            sweep
        )
    # Sweeps in current clamp are listed only if there are no others, to show why there is no current.
    wanted = [key for key in groups if key[2]] or list(groups)
    return [("/".join(filter(None, key[:2])), groups[key]) for key in wanted]


def _values(excerpts: Sequence[_Excerpt]) -> tuple[str | None, list[np.ndarray]]:
    """Return the unit and the samples of these excerpts. A value is data × conversion + offset.

    If the conversion is only a prefix, such as 1e-12 for picoamperes, the numbers stay as they are.
    """
    sources = [excerpt.source for excerpt in excerpts]
    raw = [excerpt.stored for excerpt in excerpts]
    symbol = _SYMBOLS.get(_units.kind(sources[0].unit) or "")
    unit = symbol or sources[0].unit or None
    scales = [float(source.conversion) * _units.factor(source.unit or None, unit) for source in sources]
    offsets = [float(source.offset or 0) * _units.factor(source.unit or None, unit) for source in sources]
    if symbol and not any(offsets):
        for prefix, size in _PREFIXES.items():
            # The conversion may have been stored in single precision.
            if all(math.isclose(scale, size, rel_tol=1e-7) for scale in scales):
                return prefix + symbol, raw
    return unit, [
        samples.astype(float) * scale + offset
        for samples, scale, offset in zip(raw, scales, offsets, strict=True)
    ]


def _series(name: str, sweeps: list[_Sweep], others: list[Any], notebook: mies.Notebook) -> Series:
    responses = [sweep.response for sweep in sweeps]
    unit, samples = _values(responses)
    counts = [response.counts for response in responses]
    for index, response in enumerate(responses):
        if counts[index] is None and notebook.wrote(response.source):
            samples[index] = mies.without_padding(samples[index])
            counts[index] = mies.counts(response.stored, response.source)
    steps = [response.step for response in responses]
    is_single = len(sweeps) == 1
    signal = Signal(
        responses[0].source.name if is_single else _units.kind(unit) or "response", unit, samples, steps
    )
    signal.clipped = clipping_of(counts)
    panels = {_front_panel(response.source) for response in responses}
    signal.whole_cell = panels.pop() if len(panels) == 1 else None
    if any(map(math.isnan, steps)):
        signal.problem = "its samples are not evenly spaced in time"
    series = Series(name, [signal])
    if stimuli := [sweep.stimulus for sweep in sweeps if sweep.stimulus]:
        reason = None
        try:
            unit, samples = _values(stimuli)
            if _units.kind(unit) == "voltage":
                pairs = [(sweep.response.source, sweep.stimulus.source) for sweep in sweeps if sweep.stimulus]
                holding = [notebook.holding_millivolts(*pair) * _units.factor("mV", unit) for pair in pairs]
                samples = [v.astype(float) + h if h else v for v, h in zip(samples, holding, strict=True)]
        except InputError as error:
            reason = str(error)
        reason = reason or _why_stimuli_do_not_fit(sweeps)
        command_name = stimuli[0].source.name if is_single else "stimulus"
        signal.command = Command(command_name, unit, partial(_waveform, samples, signal.sizes, reason))
        series.commands = [signal.command]
    if is_single:
        series.channels += [channel for channel in _other_channels(others) if channel.is_simultaneous(signal)]
    return series


def _front_panel(source: Any) -> WholeCell | None:
    def field(name: str) -> float:
        return float(getattr(source, name, None) or 0)

    resistance = field("whole_cell_series_resistance_comp") / 1e6
    correction, prediction = (field(f"resistance_comp_{key}") / 100 for key in ("correction", "prediction"))
    # A converter of HEKA's files stores a fraction for the percentage, and only the compensated resistance.
    if 0 < correction < 0.01:
        correction = prediction = 100 * correction
        resistance /= correction
    capacitance = field("whole_cell_capacitance_comp") * 1e12
    return recorded(
        resistance=resistance, capacitance=capacitance, correction=correction, prediction=prediction
    )


def _why_stimuli_do_not_fit(sweeps: list[_Sweep]) -> str | None:
    for index, sweep in enumerate(sweeps):
        if sweep.stimulus is None:
            return f"the file holds no stimulus for sweep {index}"
        if sweep.stimulus.step != sweep.response.step:
            return f"the stimulus of sweep {index} is sampled at another rate than the current"
        # A stimulus that serves many sweeps cannot start with each. But one that overlaps its own must.
        delay = abs(sweep.stimulus.start - sweep.response.start)
        if sweep.response.step < delay < len(sweep.response.source.data) * sweep.response.step * 0.999:
            return f"the stimulus of sweep {index} starts {delay * 1000:.3g} ms apart from the current"
    return None


def _waveform(samples: list[np.ndarray], sizes: list[int], obstacle: str | None) -> Waveform:
    """A sweep that was stopped early may have kept all of its stimulus, which is then cut to its size."""
    if obstacle:
        raise InputError(obstacle)
    cut = [levels[:size] for levels, size in zip(samples, sizes, strict=True)]
    return Waveform(cut, is_new=list(map(len, samples)) != sizes)


def _other_channels(sources: list[Any]) -> list[Signal]:
    """Return the plain time series that are one evenly sampled row of numbers, as channels of one sweep."""
    channels = []
    for source in sources:
        shape, excerpt = getattr(source.data, "shape", ()), _Excerpt(source)
        is_one_row = shape and shape[0] and shape[1:] in ((), (1,))
        if is_one_row and source.data.dtype.kind in "iuf" and excerpt.step > 0:
            unit, samples = _values([excerpt])
            channels.append(
                Signal(source.name, unit, samples, [excerpt.step], clipped=clipping_of([excerpt.counts]))
            )
    return channels
