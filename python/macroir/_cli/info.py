"""Say what a recording or a model holds."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from .._data.recording import Recording
from .._files import read_text
from .._model.model import Model
from .._printing import counted, text_table
from .data_options import add_data_options, load_data
from .options import Output


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=f"a recording, a model file, or a built-in scheme: {', '.join(Model.builtins())}")
    add_data_options(parser)


def run(arguments: Namespace) -> Output:
    name = arguments.file
    if name.lower().endswith(".toml") or not (os.path.exists(name) or "." in name or os.sep in name):
        model = Model.load(name)
        return model.to_dict(), read_text(Path(model._file or name)).rstrip()
    return describe(load_data(name, arguments))


def describe(data: Recording) -> Output:
    sweeps = [{"samples": s.intervals, "observed": s.observed, "duration": float(s._sweeps[0].schedule.run_duration @ s._sweeps[0].schedule.repeat)} for s in data]
    levels = np.concatenate([sweep.schedule.levels for sweep in data._sweeps])
    result = {
        "sweeps": sweeps,
        "rate": data.rate,
        "current_unit": data.units.get("current"),
        "time_unit": data.units.get("time"),
        "stimuli": {name: data.units.get(name) for name in data._names},
    }

    def span(values: object, unit: str | None = "") -> str:
        low, high = np.min(np.asarray(values)), np.max(np.asarray(values))
        return f"{low:,.7g}{f' to {high:,.7g}' if f'{high:.7g}' != f'{low:.7g}' else ''} {unit or ''}".strip()

    rows = [
        ("sweeps", f"{len(data)}"),
        ("samples per sweep", span([sweep["samples"] for sweep in sweeps])),
        ("length of a sweep", span([sweep["duration"] for sweep in sweeps], data.units.get("time"))),
        ("observed", f"{data.observed:,} of {data.intervals:,}"),
        ("sampling", f"{data.rate:.7g} Hz" if data.rate else "intervals of " + span(data.duration, data.units.get("time"))),
        ("current", span(data.current[~np.isnan(data.current)], data.units.get("current")) if data.observed else "none"),
    ]
    for name, column in zip(data._names, levels.T, strict=True):
        rows.append((f"stimulus {name}", f"{span(column, data.units.get(name))}, {counted(len(np.unique(column)), 'level')}"))
    return result, text_table(rows)
