"""Draw from the posterior of a model's parameters."""

from argparse import ArgumentParser, Namespace

from .._printing import text_table
from . import options, run_options
from .flags import add


def configure(parser: ArgumentParser) -> None:
    options.add_likelihood(parser)
    text = "the number of draws in each chain (default: until the chains converge, up to 3000)"
    add(parser, "--draws", text, type=int)
    add(parser, "--tune", "the number of warm-up steps in each chain (default: 200)", type=int, default=200)
    add(parser, "--chains", "the number of chains in each mode (default: 4)", type=int, default=4)
    text = "the acceptance rate that the step size is tuned to; raise it if steps diverge (default: 0.8)"
    add(parser, "--target-accept", text, type=float, default=0.8)
    run_options.add_level(parser)
    run_options.add_run_options(parser, "posterior.nc, parameters.csv and report.html")


def run(arguments: Namespace) -> options.Output:
    from .._report.folder import DRAWS_FILES, save_result
    from .._results.draws import summary, summary_rows, verdict
    from .._workflows.sample import sample

    (like,) = likes = options.load_likelihoods([arguments.model], arguments)
    given = {name: getattr(arguments, name) for name in ("draws", "tune", "chains", "target_accept", "level")}
    with run_options.running(arguments, likes, DRAWS_FILES) as settings:
        draws = sample(like, **given, **settings)
        if arguments.out is not None:
            save_result(draws, arguments.out, like, figures=arguments.figures)
    found = summary(draws)
    return found, f"{text_table(summary_rows(draws))}\n\n{verdict(found)}" + run_options.mention(arguments)
