"""Show the distributions of a dwell list's open and shut times, and suggest critical times."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

from .._data.dwells import Dwells
from .._diagnostics.histograms import predicted_by
from .._errors import InputError
from .._files import protect
from .._likelihood.dwells.distributions import DwellDistributions, dwell_distributions
from . import options
from .flags import add, add_data_options, load_one


def configure(parser: ArgumentParser) -> None:
    add(parser, "data DWELLS", "a dwell table, or a .dwt or .scn file")
    add(parser, "--model MODEL", f"{options.MODEL_HELP}, whose prediction is shown as well")
    add(parser, "--plot FILE.png", "draw the histograms, the correlations and the stability")
    options.add_set(parser)
    add_data_options(parser, recordings=False)


def _as_json(found: DwellDistributions) -> dict[str, Any]:
    def numbers(values: np.ndarray) -> Any:
        return [str(value) for value in values.tolist()] if np.iscomplexobj(values) else values

    mixtures = {"open": found.open, "shut": found.shut}
    return {
        name: {"time_constants": numbers(m.time_constants), "areas": numbers(m.areas), "mean": m.mean}
        for name, m in mixtures.items()
    } | {"critical_times": [asdict(time) for time in found.critical_times], "time_unit": found.time_unit}


def run(arguments: Namespace) -> options.Output:
    if arguments.set and not arguments.model:
        raise InputError("--set needs --model")
    model = arguments.model and options.load_model(arguments.model, arguments)
    if arguments.plot:
        protect(arguments.plot, [arguments.data, model._file if model else None])
    dwells = load_one(arguments, kind=Dwells)
    fitted = dwell_distributions(dwells)
    ideal = predicted_by(model, dwells).ideal_distributions() if model else []
    if arguments.plot:
        from .._report import figures  # Importing matplotlib is slow, so it waits until it is needed.
        from .._report.dwell_section import dwell_figure

        figures.save(dwell_figure(dwells, model or None), arguments.plot)
    text = f"Exponentials fitted to the dwells ({dwells._settings_text()}):\n\n{fitted}"
    for at, distributions in ideal:
        text += f"\n\nThe ideal distributions of {model.name}{at}, with no event missed:\n\n{distributions}"
    return {"fitted": _as_json(fitted), "ideal": [_as_json(found) for _, found in ideal]}, text
