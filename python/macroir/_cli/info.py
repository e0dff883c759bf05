"""Say what a recording, a dwell list, an experiment file or a model holds."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import _units
from .._data.base import schedules, stimulus_names
from .._data.dwells import Dwells
from .._data.recording import Recording
from .._errors import InputError, listed, within
from .._experiment.entries import is_experiment
from .._experiment.values import number_or_name, pairs
from .._files import as_path, read_text
from .._io.contents import common_filters, describe_series
from .._io.instruments.choosing import pick
from .._io.instruments.signals import Filters, Series, Signal, bandwidth
from .._io.read import open_instrument
from .._model.model import Model
from .._printing import counted, text_table
from .flags import add, add_data_options, load_all, load_one
from .options import Output


def configure(parser: ArgumentParser) -> None:
    text = (
        "a recording, a dwell list, an experiment file, a model file, or the name of a built-in scheme: "
        f"{', '.join(Model.builtins())}"
    )
    add(parser, "data FILE", text)
    add(parser, "--plot FILE.png", "draw the recording or the scheme in this file")
    add_data_options(parser)


def run(arguments: Namespace) -> Output:
    name = arguments.data
    subject: Model | Recording | Dwells | None
    is_builtin = not (os.path.exists(name) or "." in name or os.sep in name)
    if is_experiment(name):
        output = _describe_experiment(load_all(arguments))
        subject = load_one(arguments) if arguments.plot else None
    elif is_builtin or name.lower().endswith((".toml", ".mmt")):
        subject = Model.load(name)
        output = _describe_model(subject, name)
    else:
        subject, output = _describe_file(name, arguments)
    if arguments.plot:
        from .._report import diagram, figures

        if not isinstance(subject, Model | Recording):
            raise InputError(f"{name}: a dwell list is drawn by macroir histograms --plot or smooth --plot")
        if isinstance(subject, Recording):
            figure = figures.of_recording(subject)
        else:
            figure = figures.grid([partial(diagram.scheme, subject)], 1, 5)
        figures.save(figure, arguments.plot, [name])
    return output


def _describe_model(model: Model, name: str) -> Output:
    result: dict[str, Any] = {"model": str(model), "states": model.states, "stimuli": model.stimuli}
    result["balanced"] = model._expansion.balanced
    return result, f"{read_text(Path(model._file or name)).rstrip()}\n\n{model._explanation()}".rstrip()


def _describe_experiment(records: Sequence[Recording | Dwells]) -> Output:
    outputs = [
        _describe_dwells(data) if isinstance(data, Dwells) else _describe_recording(data, None)
        for data in records
    ]
    results, texts = [], []
    for data, (result, text) in zip(records, outputs, strict=True):
        results.append(result | {"name": data.name, "cell": data.cell, "labels": data.labels})
        labels = "".join(f", {key}: {value}" for key, value in data.labels.items())
        texts.append(f"{data.name} ({data._source}){labels}\n{text}")
    return (results[0] if len(results) == 1 else {}) | {"data": results}, "\n\n".join(texts)


def _describe_file(name: str, arguments: Namespace) -> tuple[Recording | Dwells | None, Output]:
    """Return the data in a file, or None if the user has yet to choose among them, and their description."""
    with within(name):
        all_series = open_instrument(as_path(name)) or []
        # The choices are listed in place of the error that any other command would give.
        choices = [] if arguments.plot else _open_choices(all_series, arguments)
    data = None if choices else load_all(arguments)[0]
    if data is None:
        result, text = _describe_choices(all_series, choices)
    elif isinstance(data, Dwells):
        result, text = _describe_dwells(data)
    else:
        result, text = _describe_recording(data, _recorded_filters(all_series, arguments))
    if all_series:
        result["series"] = list(map(describe_series, all_series))
        text += "\n\n" + text_table([("series", "holds"), *enumerate(all_series)])
        if outputs := dict.fromkeys(output for series in result["series"] for output in series["outputs"]):
            text += f"\n\noutputs with a waveform: {listed(outputs)}"
    return data, (result, text)


def _format_range(values: Any, unit: str | None = None) -> str:
    """Format the range of the values, or the one value if they are all the same."""
    low, high = f"{np.min(values):,.7g}", f"{np.max(values):,.7g}"
    return f"{low}{f' to {high}' if high != low else ''} {unit or ''}".strip()


def _choice(text: str | None) -> int | str | None:
    return None if text is None else number_or_name(text)


def _open_choices(all_series: list[Series], arguments: Namespace) -> list[Series]:
    """Return the series among which the user must still choose a current, or none if it is chosen."""
    if not all_series or (len(all_series) > 1 and arguments.series is None):
        return all_series
    series = pick(all_series, _choice(arguments.series), "series")
    return [series] if arguments.channel is None and len(_candidates(series, arguments)) != 1 else []


def _candidates(series: Series, arguments: Namespace) -> list[Signal]:
    return series.candidates(unit_is_given="current" in dict(pairs(arguments.unit or [])))


def _recorded_filters(all_series: list[Series], arguments: Namespace) -> Filters | None:
    """Return what an amplifier's file records about the filters of the chosen current."""
    if not all_series:
        return None
    series = pick(all_series, _choice(arguments.series), "series")
    return pick(
        series.channels, _choice(arguments.channel), "channel", _candidates(series, arguments)
    ).filters


def _format_filters(filters: Filters) -> str:
    if filters.obstacle:
        return f"{filters.obstacle}; it cannot be modelled"
    cutoff = bandwidth(filters.bessel)
    if cutoff is None:
        return "none"
    combined = f", together {_units.format_frequency(round(cutoff))}" if len(filters.bessel) > 1 else ""
    return " and ".join(map(str, filters.bessel)) + combined


def _describe_choices(all_series: list[Series], choices: list[Series]) -> Output:
    """Describe the series of a file among which the user has yet to choose a current."""
    channels = [channel for series in choices for channel in series.currents or series.channels]
    rates = {rate for channel in channels if not channel.problem for rate in channel.rates}
    units = {channel.unit for series in choices for channel in series.currents}
    sweeps = [
        {"samples": size, "series": index}
        for index, series in enumerate(all_series)
        if len(choices) > 1 or series is choices[0]
        for size in series.sizes
    ]
    filters = common_filters(choices)
    result: dict[str, Any] = {
        "sweeps": sweeps,
        "rate": min(rates) if len(rates) == 1 else None,
        "lowpass_hz": bandwidth(filters.bessel),
        "current_unit": units.pop() if len(units) == 1 else None,
        "stimuli": {},
    }
    rows = [
        ("sweeps", len(sweeps)),
        ("sampling", _format_range(list(rates), "Hz") if rates else "not known"),
        *([("low-pass filter in the file", _format_filters(filters))] if filters != Filters() else []),
        ("to go on", "choose with --series and --channel"),
    ]
    return result, text_table(rows)


def _describe_dwells(data: Dwells) -> Output:
    labels, counts = np.unique(data.classes, return_counts=True)
    stimuli = {name: data.units.get(name) for name in data.stimuli}
    sizes = data._sizes()
    result: dict[str, Any] = {"sweeps": [{"samples": size} for size in sizes]}
    result |= dict.fromkeys(["rate", "lowpass_hz", "current_unit"]) | {"stimuli": stimuli}
    rows = [("sweeps", len(data)), ("dwells per sweep", _format_range(sizes)), ("stimuli", listed(stimuli))]
    if data.resolution is not None:
        rows += [("missed events", data._settings_text()), ("groups", data.groups)]
        result |= {key: getattr(data, key) for key in ("resolution", "critical_time", "vectors", "groups")}
    for label, count in zip(labels, counts, strict=True):
        lengths = data.duration[data.classes == label]
        span = _format_range(lengths, data.units.get("time"))
        rows.append((f"class {label}" if label else "gaps", f"{counted(count, 'dwell')} of {span}"))
    return result | {
        "time_unit": data.units.get("time"),
        "classes": dict(zip(labels.tolist(), counts.tolist(), strict=True)),
    }, text_table(rows)


def _describe_recording(data: Recording, recorded: Filters | None) -> Output:
    """`recorded` is None unless the recording comes from an amplifier's file."""
    time, current = data.units.get("time"), data.units.get("current")
    lengths = [schedule.length for schedule in schedules(data)]
    sweeps = [
        {"samples": sweep.intervals, "observed": sweep.observed, "duration": t}
        for sweep, t in zip(data, lengths, strict=True)
    ]
    rows = [
        ("sweeps", f"{len(data)}"),
        ("samples per sweep", _format_range(data._sizes())),
        ("length of a sweep", _format_range(lengths, time)),
        ("observed", f"{data.observed:,} of {data.intervals:,}"),
        (
            "sampling",
            f"{data.rate:.7g} Hz" if data.rate else f"intervals of {_format_range(data.duration, time)}",
        ),
        (
            "current",
            _format_range([np.nanmin(data.current), np.nanmax(data.current)], current)
            if data.observed
            else "none",
        ),
    ]
    if data.sample_rate and data.sample_rate != data.rate:
        rows.append(("digitised at", f"{data.sample_rate:.7g} Hz"))
    if recorded is not None:
        hint = "; to use it, give --lowpass file" if recorded.bessel and not data.lowpass else ""
        rows.append(("low-pass filter in the file", _format_filters(recorded) + hint))
    if data.lowpass:
        rows.append(("low-pass filter in use", _format_filters(Filters(tuple(data.lowpass)))))
    if panel := data._recorded_whole_cell:
        hint = "; to use them, give --whole-cell file" + " --resistance" * (not panel.resistance)
        rows.append(("whole-cell settings in the file", f"{panel}{hint * (not data.whole_cell)}"))
    if data.whole_cell:
        rows.append(("whole-cell settings in use", str(data.whole_cell)))
    for name, levels in zip(
        stimulus_names(data), np.concatenate([schedule.levels for schedule in schedules(data)]).T, strict=True
    ):
        span = _format_range(levels, data.units.get(name))
        rows.append((f"stimulus {name}", f"{span}, {counted(len(np.unique(levels)), 'level')}"))
    stimuli = {name: data.units.get(name) for name in stimulus_names(data)}
    return {
        "sweeps": sweeps,
        "rate": data.rate,
        "sample_rate": data.sample_rate,
        "lowpass_hz": bandwidth(data._recorded_lowpass or data.lowpass),
        "whole_cell": (panel := data.whole_cell or panel) and vars(panel),
        "current_unit": current,
        "time_unit": time,
        "stimuli": stimuli,
    }, text_table(rows)
