"""Rank schemes by their evidence for the same data."""

from argparse import ArgumentParser, Namespace

from . import options, run_options


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("models", metavar="MODEL", nargs="+", help=options.MODEL_HELP)
    parser.add_argument(
        "--data", required=True, nargs="+", metavar="DATA", help="the files of recordings or dwell lists"
    )
    parser.add_argument(
        "--algorithm",
        choices=("importance", "nested"),
        default="importance",
        help="estimate the evidence by importance sampling (default), or by nested sampling, "
        "which is a slow but independent check",
    )
    parser.add_argument(
        "--draws",
        type=int,
        help="the most draws of importance sampling (default: 100000), "
        "or the number of live points of nested sampling (default: 500)",
    )
    options.add_likelihood_options(parser)
    run_options.add_run_options(parser, "comparison.json and report.html")


def run(arguments: Namespace) -> options.Output:
    from .._report.folder import save_result
    from .._workflows.compare import compare

    likes = options.load_likelihoods(arguments.models, arguments)
    with run_options.running(arguments, likes, ["comparison.json"]) as settings:
        result = compare(likes, algorithm=arguments.algorithm, draws=arguments.draws, **settings)
        if arguments.out is not None:
            save_result(result, arguments.out)
    return result.to_dict(), repr(result) + run_options.mention(arguments)
