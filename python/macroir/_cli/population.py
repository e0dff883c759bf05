"""Fit every cell of a study, and compare its groups."""

from argparse import ArgumentParser, Namespace

from .._errors import within
from .._experiment import values
from . import fit, options, run_options
from .flags import add, add_repeated


def configure(parser: ArgumentParser) -> None:
    add(parser, "--by LABEL", "the label whose values are the groups, each compared with the first")
    add_repeated(parser, "--exclude NAME", "leave this recording or cell out of the groups")
    text = "also compare the scheme's time constants at these levels, as in V=-80,0"
    add_repeated(parser, "--time-constants NAME=LEVELS", text)
    fit.add_fit_options(parser, "population.json, its tables as CSV, report.html and its figures")


def run(arguments: Namespace) -> options.Output:
    from .._report.folder import POPULATION_FILES, save_result
    from .._workflows.population import population

    levels: dict[str, list[float]] = {}
    with within("--time-constants"):
        for name, text in values.pairs(arguments.time_constants):
            levels.setdefault(name, []).extend(map(values.number, text.split(",")))
    (like,) = likes = options.load_likelihoods([arguments.model], arguments)
    with run_options.running(arguments, likes, POPULATION_FILES) as settings:
        settings |= {key: getattr(arguments, key) for key in ("by", "exclude", "priors", "profile", "level")}
        result = population(like, time_constants=levels or None, **settings)
        if arguments.out is not None:
            save_result(result, arguments.out, figures=arguments.figures)
    return result.to_dict(), repr(result) + run_options.mention(arguments)
