"""Rank schemes by their evidence for the same data."""

from argparse import ArgumentParser, Namespace

from . import options, run_options
from .flags import add


def configure(parser: ArgumentParser) -> None:
    add(parser, "models MODEL", options.MODEL_HELP, nargs="+")
    add(parser, "--data DATA", "the files of recordings or dwell lists", required=True, nargs="+")
    text = (
        "estimate the evidence by importance sampling (default), or by nested sampling, "
        "which is a slow but independent check"
    )
    add(parser, "--algorithm", text, choices=("importance", "nested"), default="importance")
    text = (
        "the most draws of importance sampling (default: 100000), "
        "or the number of live points of nested sampling (default: 500)"
    )
    add(parser, "--draws", text, type=int)
    options.add_likelihood_options(parser)
    run_options.add_run_options(parser, "comparison.json and report.html")


def run(arguments: Namespace) -> options.Output:
    from .._report.folder import save_result
    from .._workflows.evidence import compare

    likes = options.load_likelihoods(arguments.models, arguments)
    with run_options.running(arguments, likes, ["comparison.json"]) as settings:
        result = compare(likes, algorithm=arguments.algorithm, draws=arguments.draws, **settings)
        if arguments.out is not None:
            save_result(result, arguments.out, figures=arguments.figures)
    return result.to_dict(), repr(result) + run_options.mention(arguments)
