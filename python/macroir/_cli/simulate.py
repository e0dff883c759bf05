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
from .flags import add_data_options, load_one


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=options.MODEL_HELP)
    parser.add_argument(
        "data",
        metavar="PROTOCOL",
        help="a table of durations and stimuli, or a recording whose timing and stimuli are copied",
    )
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="the table to write; gzipped if it ends in .gz"
    )
    parser.add_argument(
        "--step",
        metavar="TIME",
        help="the sampling interval, as in 0.1ms (default: one interval for each row of the table)",
    )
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
    return (
        result,
        f"wrote {counted(len(data), 'sweep')}, "
        f"{counted(data.intervals, 'interval')} to {arguments.out} (seed {seed})",
    )
