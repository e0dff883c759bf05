"""The options that several commands share, and the models and likelihoods that are built from them."""

from argparse import ArgumentParser, Namespace
from collections.abc import Collection, Sequence
from dataclasses import fields
from typing import Any

from .._checks import FIGURE_FORMATS
from .._errors import InputError, unknown, within
from .._experiment import values
from .._likelihood.compiled import Data
from .._likelihood.likelihood import Likelihood
from .._likelihood.macroscopic.add_noise import KINDS, add_noise
from .._likelihood.options import FIRST_DWELL, LAST_DWELL, METHODS, Options
from .._model.model import Model
from .._model.parameter import split_copy
from .flags import add, add_data_options, add_repeated, load_all

# A command's result, as the object that --json prints and as the text that is printed otherwise.
Output = tuple[dict[str, Any], str]

MODEL_HELP = "a model file, or the name of a built-in scheme"


def add_set(parser: ArgumentParser) -> None:
    add_repeated(parser, "--set NAME=VALUE", "replace a parameter's value")


def add_model_changes(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("changing the model")
    add_repeated(group, "--fix NAME[=VALUE]", "hold a parameter at the model's value, or at this one")
    add_repeated(group, "--free NAME", "fit a fixed parameter")
    text = "give a parameter a copy for each recording, or for each sweep, cell or value of a label"
    add_repeated(group, "--local NAME[=sweep|cell|LABEL]", text)
    text = "let the number of channels follow a smooth trend through each cell's sweeps"
    add(group, "--run-down", text, action="store_true")
    text = f"add terms of instrument noise, scaled to the data: any of {','.join(KINDS)}"
    add(group, "--add-noise KINDS", text, action="append", default=[])


def add_seed(parser: ArgumentParser, default: int | None = 0) -> None:
    text = f"the seed of the random numbers (default: {'a new one' if default is None else default})"
    add(parser, "--seed", text, type=int, default=default)


def add_figures(parser: ArgumentParser) -> None:
    add(parser, "--figures", "also write the report's figures, in this format", choices=FIGURE_FORMATS)


def add_threads(parser: ArgumentParser) -> None:
    add(parser, "--threads", "the number of threads (default: one for each available core)", type=int)


def add_method(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the method of the Kalman filter")
    text = (
        "how to correct the estimated occupancy after each observation (default: clamp, which limits "
        "corrections that would make an occupancy negative; it is unrelated to voltage clamp). For the raw "
        "trace of 1 to 8 channels, use hmm"
    )
    add(group, "--method", text, choices=list(METHODS), default="clamp")
    text = "remove the negative eigenvalues that round-off leaves in the occupancy's covariance (slow)"
    add(group, "--clip-eigenvalues", text, action="store_true", default=None)
    add(group, "--p-min", "for --method trust: the smallest occupancy allowed (default: 1e-10)", type=float)
    text = (
        "for --method trust: reject an observation if less than this fraction of its correction "
        "can be applied (default: 1e-3)"
    )
    add(group, "--alpha-min", text, type=float)
    text = "for --method trust: leave rejected observations out of the likelihood"
    add(group, "--no-score-rejected", text, dest="score_rejected", action="store_false", default=None)
    text = (
        "for --method trust: keep the variance of each occupancy at or above "
        "kappa * p_min * (1 - p_min) (default: 0)"
    )
    add(group, "--kappa", text, type=float)
    text = "behind a series resistance: how often to halve the sub-steps (default: as a fit needs)"
    add(group, "--halvings", text, type=int)


def add_likelihood(parser: ArgumentParser) -> None:
    add(parser, "model MODEL", MODEL_HELP)
    add(parser, "data DATA", "files of recordings or of dwell lists", nargs="+")
    add_likelihood_options(parser)


def add_likelihood_options(parser: ArgumentParser) -> None:
    add_set(parser)
    add_model_changes(parser)
    add_threads(parser)
    add_method(parser)
    add_dwell_ends(parser)
    add_data_options(parser)


def add_dwell_ends(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("how a dwell list begins and ends (HJCFIT uses flux and jump)")
    text = (
        "initial (default): a sweep starts from the model's initial occupancy; "
        "flux: it starts with a jump into its first class, at equilibrium"
    )
    add(group, "--first-dwell", text, choices=FIRST_DWELL, default=FIRST_DWELL[0])
    text = "cut (default): the end of a sweep cuts its last dwell short; jump: it ends with a jump"
    add(group, "--last-dwell", text, choices=LAST_DWELL, default=LAST_DWELL[0])


def set_values(arguments: Namespace) -> dict[str, float]:
    """The parameter values that were given with --set, by name."""
    return _numbers(arguments.set, "--set")


def _numbers(items: list[str], flag: str) -> dict[str, float]:
    numbers = {}
    with within(flag):
        pairs = values.pairs(items)
    for name, text in pairs:
        with within(f"{flag} {name}"):
            numbers[name] = values.number(text)
    return numbers


def load_model(source: str, arguments: Namespace) -> Model:
    """Load a model, with the values of --set."""
    model, given = Model.load(source), set_values(arguments)
    with within("--set"):
        return model.with_values(given)


def changed_models(models: Sequence[Model], arguments: Namespace, data: Sequence[Data]) -> list[Model]:
    """The models after --add-noise and --run-down, and then --set, --fix, --free and --local.

    A name applies to the models that have it. One such as N[0] is a copy that only a likelihood has.
    """
    with within("--add-noise"):
        models = [
            add_noise(m, data, ",".join(arguments.add_noise)) if arguments.add_noise else m for m in models
        ]
    models = [model.with_run_down() if arguments.run_down else model for model in models]
    given = {name: value for name, value in set_values(arguments).items() if split_copy(name)[1] is None}
    held = _numbers([item for item in arguments.fix if "=" in item], "--fix")
    fixed = [item.partition("=")[0].strip() for item in arguments.fix]
    free = [n.strip() for n in arguments.free]
    local = {
        name.strip(): kind.strip() for name, _, kind in (item.partition("=") for item in arguments.local)
    }
    known = dict.fromkeys(name for model in models for name in model.parameters)
    for flag, names in {"--set": list(given), "--fix": fixed, "--free": free, "--local": list(local)}.items():
        if strangers := [name for name in names if name not in known]:
            raise InputError(f"{flag}: {unknown('parameter', strangers[0], known)}")
    if twice := held.keys() & given.keys():
        raise InputError(f"{min(twice)} is given a value by both --set and --fix")
    if twice := set(fixed) & set(free):
        raise InputError(f"{min(twice)} cannot be both fixed and free")

    def changed(model: Model) -> Model:
        def its(names: Collection[str]) -> list[str]:
            return [name for name in names if name in model.parameters]

        with within("--set or --fix"):
            model = model.with_values({name: (given | held)[name] for name in its(given | held)})
        for name in its(local):
            model = model.with_local(name, local[name] or True)
        return model.with_fixed(its(fixed)).with_free(its(free))

    return list(map(changed, models))


def load_likelihoods(sources: Sequence[str], arguments: Namespace) -> list[Likelihood]:
    """A likelihood of the command's data for each of these models."""
    models = [Model.load(source) for source in sources]
    data = load_all(arguments, models)
    given = {
        f.name: value for f in fields(Options) if (value := getattr(arguments, f.name, None)) is not None
    }
    return [Likelihood(model, data, **given) for model in changed_models(models, arguments, data)]
