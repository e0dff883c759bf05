"""Fit a model to recordings, and write a report."""

from argparse import ArgumentParser, Namespace

from .._likelihood.likelihood import compiled
from . import options, run_options
from .flags import add, add_repeated


def configure(parser: ArgumentParser) -> None:
    add_fit_options(
        parser,
        "fit.json, parameters.csv, report.html and fitted.toml (fitted-0.toml, ... with local parameters)",
    )


def add_fit_options(parser: ArgumentParser, files: str) -> None:
    options.add_likelihood(parser)
    text = "ignore the priors, and maximise the likelihood alone"
    add(parser, "--no-priors", text, dest="priors", action="store_false")
    add_repeated(parser, "--profile NAME", "compute the profile likelihood of this parameter")
    run_options.add_level(parser)
    run_options.add_run_options(parser, files)


def run(arguments: Namespace) -> options.Output:
    from .._report.folder import fit_files, save_result
    from .._workflows.fit import fit

    (like,) = likes = options.load_likelihoods([arguments.model], arguments)
    with run_options.running(arguments, likes, fit_files(len(compiled(like).slots.by_model))) as settings:
        result = fit(
            like, priors=arguments.priors, profile=arguments.profile, level=arguments.level, **settings
        )
        if arguments.out is not None:
            save_result(result, arguments.out, figures=arguments.figures)
    return result.to_dict(), result._summary() + run_options.mention(arguments)
