"""Estimate the unitary current and the number of channels from the variance of repeated sweeps."""

from argparse import ArgumentParser, Namespace
from functools import partial

from .._data.recording import Recording
from . import options, run_options
from .flags import add, add_data_options, load_all


def configure(parser: ArgumentParser) -> None:
    add(parser, "data DATA", "recordings of one patch, in their order", nargs="+")
    add(parser, "--plot FILE.png", "draw the variance against the mean")
    run_options.add_level(parser)
    options.add_seed(parser)
    add_data_options(parser)


def run(arguments: Namespace) -> options.Output:
    from .._results.fluctuations import fluctuations

    result = fluctuations(load_all(arguments, kind=Recording), level=arguments.level, seed=arguments.seed)
    if arguments.plot:
        from .._report import figures, summaries  # Importing matplotlib is slow.

        figures.save(figures.grid([partial(summaries.fluctuations, result)], 1, 5), arguments.plot)
    return result.to_dict(), repr(result)
