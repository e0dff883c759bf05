"""Compute a model's own mean current and its spread, for a recording or a protocol."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from .._data.dwells import Dwells
from .._data.protocol import resampled
from .._errors import InputError, within
from .._files import note_inputs, protect
from .._model.model import Model
from .._printing import counted, text_table
from . import options
from .flags import add, add_data_options, load_all

RESULTS = (".json", ".nc")


def configure(parser: ArgumentParser) -> None:
    text = f"{options.MODEL_HELP}; or a fit.json or posterior.nc, which adds the parameters' band"
    add(parser, "model MODEL", text)
    add(parser, "data DATA", "recordings, or tables of stimuli alone", nargs="+")
    add(parser, "--out FILE", "write a table of every interval; gzipped if it ends in .gz")
    add(parser, "--plot FILE", "draw the mean over the data, in a .png, .pdf or .svg file")
    text = "sample a table of stimuli at this interval, as in 0.1ms (default: one interval for each row)"
    add(parser, "--step TIME", text)
    add(
        parser, "--level", "the probability of the band (default: that of the result's intervals)", type=float
    )
    options.add_set(parser)
    add_data_options(parser)


def run(arguments: Namespace) -> options.Output:
    from .._results.predict import predict

    values, (source, model) = options.set_values(arguments), load_source(arguments.model)
    data = [_sampled(item, arguments.step) for item in load_all(arguments, [model])]
    note_inputs(arguments.model)
    for path in filter(None, [arguments.out, arguments.plot]):
        protect(path, ())
    with within("--set" if values and source is not model else None):
        found = predict(source, data, values=values or None, level=arguments.level, out=arguments.out)
    if arguments.plot:
        from .._report import currents, figures

        figures.save(currents.of_prediction(found), arguments.plot)

    unit, intervals = model.units["current"], sum(item.intervals for item in data)
    rows = [
        ("model", model.name),
        ("predicted", f"{counted(sum(map(len, data)), 'sweep')}, {counted(intervals, 'interval')}"),
        ("mean", f"from {np.nanmin(found.mean):.4g} to {np.nanmax(found.mean):.4g} {unit}"),
        ("sd", f"from {np.nanmin(found.sd):.4g} to {np.nanmax(found.sd):.4g} {unit}"),
    ]
    if found.rms is not None:
        rows.append(("error", f"{found.rms:.4g} {unit} rms, against the observed current"))
    rows += [("wrote", path) for path in filter(None, [arguments.out, arguments.plot])]
    keys = ("mean", "sd", "rms", "low", "high", "level", "sweep", "time")
    return {key: getattr(found, key) for key in keys} | {"units": model.units}, text_table(rows)


def load_source(path: str) -> tuple[Any, Model]:
    """What `predict` takes, and the model in it."""
    if not path.lower().endswith(RESULTS):
        return (model := Model.load(path)), model
    from .._results import draws
    from .._results.fit import Fit
    from .._results.loading import load_result

    result = load_result(path)
    if not isinstance(result, Fit) and not draws.is_draws(result):
        raise InputError(f"{path}: this is an evidence or a comparison, not a fit or a posterior")
    return result, (result if isinstance(result, Fit) else draws.stored_fit(result)).model


def _sampled(data: Any, step: str | None) -> Any:
    source = data._source
    if isinstance(data, Dwells):
        raise InputError(f"{source}: this is a dwell list, and has no current to predict")
    if step is None:
        return data
    with within(f"{source}: --step {step}"):
        if data._has_current:
            raise InputError("this file has currents, whose intervals are kept; use --bin for wider ones")
        sampled, rate = resampled(data, step), data._acquisitions[0].stated_rate
    return sampled.with_sample_rate(rate) if rate else sampled
