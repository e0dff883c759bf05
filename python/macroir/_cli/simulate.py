"""Simulate a recording under a protocol."""

from argparse import ArgumentParser, Namespace

from .. import _checks as check
from .._data.protocol import resampled
from .._data.recording import Recording
from .._errors import within
from .._files import protect
from .._likelihood.macroscopic.simulate import simulate
from .._printing import counted
from . import options
from .flags import add, add_data_options, load_one


def configure(parser: ArgumentParser) -> None:
    add(parser, "model MODEL", options.MODEL_HELP)
    text = "a table of durations and stimuli, or a recording whose timing and stimuli are copied"
    add(parser, "data PROTOCOL", text)
    add(parser, "--out FILE", "the table to write; gzipped if it ends in .gz", required=True)
    text = "the sampling interval, as in 0.1ms (default: one interval for each row of the table)"
    add(parser, "--step TIME", text)
    options.add_set(parser)
    options.add_seed(parser, None)
    options.add_threads(parser)
    add_data_options(parser)


def run(arguments: Namespace) -> options.Output:
    model = options.load_model(arguments.model, arguments)
    protect(arguments.out, [model._file, arguments.data, arguments.protocol])
    seed = check.seed_value(arguments.seed)

    def in_steps(table: Recording) -> Recording:
        with within(f"{arguments.data}: --step {arguments.step}"):
            return resampled(table, arguments.step)

    protocol = load_one(arguments, [model], Recording, None if arguments.step is None else in_steps)
    data = simulate(model, protocol, seed, threads=arguments.threads)
    data.save(arguments.out)
    result = {"out": arguments.out, "seed": seed, "sweeps": len(data), "intervals": data.intervals}
    size = f"{counted(len(data), 'sweep')}, {counted(data.intervals, 'interval')}"
    return result, f"wrote {size} to {arguments.out} (seed {seed})"
