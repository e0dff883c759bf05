"""Search for the schemes that explain the data best."""

from argparse import ArgumentParser, Namespace

from .._files import note_inputs
from .._likelihood.options import METHODS
from .._model.model import Model
from .._printing import printable
from . import options, run_options
from .flags import add, add_data_options, load_all

_LIMITS = {
    "max_states": "the most states (default: 7)",
    "max_open": "the most open states (default: any number)",
    "max_bindings": "the most ligands that a state holds (default: 4)",
    "max_loops": "the most independent loops (default: 2)",
}


def configure(parser: ArgumentParser) -> None:
    add(parser, "data DATA", "files of recordings or of dwell lists", nargs="+")
    text = "start from this scheme, and keep its current, noises and local parameters (default: from nothing)"
    add(parser, "--start MODEL", text, dest="model")
    for name, text in _LIMITS.items():
        add(parser, f"--{name.replace('_', '-')} COUNT", text, type=int)
    add(parser, "--method", "that of the likelihood (default: clamp)", choices=list(METHODS), default="clamp")
    options.add_threads(parser)
    add_data_options(parser)
    run_options.add_output(parser, "discovery.json, report.html, and scheme-1.toml and so on")


def run(arguments: Namespace) -> options.Output:
    from .._report.folder import DISCOVERY_FILES, save_result
    from .._workflows.discover import discover

    start = Model.load(arguments.model) if arguments.model else None
    data = load_all(arguments, [start] if start else [])
    note_inputs(start._file if start else None, *(path for item in data for path in item._files))
    limits = {name: limit for name in _LIMITS if (limit := getattr(arguments, name)) is not None}
    with run_options.running(arguments, [], DISCOVERY_FILES) as settings:
        result = discover(data, start, method=arguments.method, **limits, **settings)
        if arguments.out is not None:
            save_result(result, arguments.out, figures=arguments.figures)
        text = repr(result) + run_options.mention(arguments)
        if any(warning.code == "interrupted" for warning in result.warnings):
            print(printable(text))
            raise KeyboardInterrupt  # This keeps the checkpoint.
    return result.to_dict(), text
