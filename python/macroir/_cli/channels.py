"""Count the channels in a patch, and fit a model to its raw trace."""

from argparse import ArgumentParser, Namespace

from .._model.model import Model
from . import options, run_options
from .flags import add, add_data_options, load_all


def configure(parser: ArgumentParser) -> None:
    add(parser, "model MODEL", options.MODEL_HELP)
    add(parser, "data DATA", "the raw traces of one patch", nargs="+")
    options.add_set(parser)
    options.add_model_changes(parser)
    options.add_threads(parser)
    add_data_options(parser)
    text = "ignore the priors, and maximise the likelihood alone"
    add(parser, "--no-priors", text, dest="priors", action="store_false")
    run_options.add_level(parser)
    run_options.add_run_options(parser, "the files of `fit`", takes_start=False)


def run(arguments: Namespace) -> options.Output:
    from .._report.folder import fit_files, save_result
    from .._workflows.channels import count_channels

    model = Model.load(arguments.model)
    data = load_all(arguments, [model])
    (model,) = options.changed_models([model], arguments, data)
    with run_options.running(arguments, [], fit_files(1)) as settings:
        found = count_channels(model, data, priors=arguments.priors, level=arguments.level, **settings)
        if arguments.out is not None:
            save_result(found.fit, arguments.out, figures=arguments.figures)
    result = {name: getattr(found, name) for name in ("channels", "is_lower_bound", "logliks")}
    text = f"{found!r}\n\n{found.fit._summary()}{run_options.mention(arguments)}"
    return result | {"fit": found.fit.to_dict()}, text
