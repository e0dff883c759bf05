"""Find the probability of each hidden state of a single channel, from its dwells."""

from argparse import ArgumentParser, Namespace

import numpy as np

from .. import _units
from .._data.dwells import Dwells
from .._errors import InputError
from .._experiment.values import time_range
from .._files import csv_header, csv_rows, protect, write_table
from .._likelihood.dwells.smoothed import Smoothed, smooth
from .._printing import text_table
from . import options
from .flags import add, add_data_options, load_one


def configure(parser: ArgumentParser) -> None:
    add(parser, "model MODEL", options.MODEL_HELP)
    add(parser, "data DWELLS", "a dwell table, or a .dwt or .scn file")
    times = parser.add_mutually_exclusive_group()
    text = (
        "the times at which to give the probabilities, as in 0.5,800ms, with the sweeps end to end "
        "(default: the middle of each dwell)"
    )
    add(times, "--at T,T,...", text)
    add(times, "--step TIME", "give the probabilities at evenly spaced times, this far apart")
    add(parser, "--out FILE.csv", "write the probabilities as a table")
    add(parser, "--plot FILE.png", "draw the probabilities under the record")
    add(parser, "--window START:END", "the times that --plot draws (default: the first fifty dwells)")
    options.add_set(parser)
    options.add_dwell_ends(parser)
    add_data_options(parser, recordings=False)


def _requested_times(arguments: Namespace, result: Smoothed) -> np.ndarray:
    """The times that --at or --step ask for, or else the middle of each dwell."""
    unit = result.time_unit
    if arguments.at is not None:
        return np.array([_units.instant(text, unit, "--at") for text in arguments.at.split(",")])
    if arguments.step is not None:
        step = _units.length(arguments.step, unit, "--step")
        if result.edges[-1] / step > 1e8:
            raise InputError(f"--step {arguments.step} gives over 10⁸ times; use a longer step")
        return np.arange(int(result.edges[-1] / step) + 1) * step
    return (result.edges[:-1] + result.edges[1:]) / 2


def run(arguments: Namespace) -> options.Output:
    model = options.load_model(arguments.model, arguments)
    inputs, unit = [model._file, arguments.data], model.units["time"]
    if arguments.window and not arguments.plot:
        raise InputError("--window needs --plot")
    for path in filter(None, (arguments.out, arguments.plot)):
        protect(path, inputs)
    dwells = load_one(arguments, [model], Dwells)
    result = smooth(model, dwells, first_dwell=arguments.first_dwell, last_dwell=arguments.last_dwell)
    times = _requested_times(arguments, result)
    occupancy, header = result(times), [f"time ({result.time_unit})", *result.states]
    if arguments.plot:
        from .._report import figures  # Importing matplotlib is slow, so it waits until it is needed.

        window = [
            None if end is None else _units.instant(end, unit, "--window")
            for end in time_range(arguments.window or ":")
        ]
        figures.save(figures.of_smoothed(result, *window), arguments.plot)
    if arguments.out:
        write_table(arguments.out, [csv_header(header), *csv_rows([times, *occupancy.T])])

    shown = len(times) if arguments.at else 20
    rows = [
        [f"{t:.10g}", *(f"{p:.4f}" for p in row)] for t, row in zip(times[:shown], occupancy, strict=False)
    ]
    spent = result.time_in_states()
    text = f"log-likelihood  {result.loglik:.4f}\n\n" + text_table(
        [header, *rows, ["time in state", *spent.values()]]
    )
    if len(times) > shown and not arguments.out:
        text += f"\n\nThese are the first {shown} of {len(times):,} times; --out writes them all."
    found = {"loglik": result.loglik, "states": result.states, "times": times, "occupancy": occupancy}
    return found | {"time_in_states": spent}, text
