"""The options of the commands that search: where to start, where to run and where to write."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from .._errors import InputError, optional
from .._execution.checkpoint import discard
from .._files import note_inputs, write_text
from .._likelihood.likelihood import Likelihood, compiled
from .._model.parameter import split_copy
from .._printing import command_line
from . import options
from .flags import add


def add_level(parser: ArgumentParser) -> None:
    add(parser, "--level", "the confidence level of the intervals (default: 0.9)", type=float, default=0.9)


def add_output(parser: ArgumentParser, files: str) -> None:
    text = f"write {files} in this folder; an interrupted run resumes from its checkpoint there"
    add(parser, "--out DIR", text)
    options.add_figures(parser)
    options.add_seed(parser)
    add_scheduler(parser)


def add_run_options(parser: ArgumentParser, files: str, takes_start: bool = True) -> None:
    add_output(parser, files)
    text = (
        "begin the search at the model's values (default) or at the priors' medians, or skip it and "
        "take the modes from an earlier fit.json, comparison.json or posterior.nc"
    )
    if takes_start:
        add(parser, "--start model|prior|FILE", text, default="model")
    text = "how thorough the search is; 0 makes one local optimisation (default: 1)"
    add(parser, "--effort", text, type=float, default=1.0)


def add_scheduler(parser: ArgumentParser) -> None:
    add(parser, "--scheduler ADDRESS", "run on the Dask cluster whose scheduler is at this address")


def _start(arguments: Namespace) -> Any:
    """The `start` argument of the function that the command calls."""
    # A model holds one value for all the copies of a local parameter, so those of --set go here instead.
    given = options.set_values(arguments)
    if copies := {name: value for name, value in given.items() if split_copy(name)[1] is not None}:
        if arguments.start != "model":
            raise InputError(
                f"--set {next(iter(copies))} gives a starting value, "
                f"which --start {arguments.start} would ignore"
            )
        return copies
    if (path := arguments.start) in ("model", "prior"):
        return path
    if not os.path.exists(path):
        raise InputError(f"--start {path}: no such file; give model, prior, or the file of an earlier result")
    from .._results.loading import load_result

    note_inputs(path)
    return load_result(path)


def mention(arguments: Namespace) -> str:
    """The line that tells where the report is."""
    return f"\n\nreport: {Path(arguments.out, 'report.html')}" if arguments.out else ""


def cluster(arguments: Namespace) -> AbstractContextManager[Any]:
    """The Dask client that --scheduler asks for, or else None, to be used in a `with` block."""
    if not arguments.scheduler:
        return nullcontext()
    try:
        return optional("distributed", "cluster").Client(arguments.scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {arguments.scheduler}: no Dask scheduler answers there ({error})"
        ) from None


@contextmanager
def running(
    arguments: Namespace, likes: Sequence[Likelihood], files: Sequence[str]
) -> Iterator[dict[str, Any]]:
    """Yield the keyword arguments that fit, sample and compare share.

    Before the long work, this checks that these `files` can be written in the output folder. When the block
    has finished, the command line is saved beside them and the checkpoint is removed.
    """
    from .._report.folder import prepare_folder

    settings = {name: getattr(arguments, name) for name in ("effort", "seed", "threads") if name in arguments}
    checkpoint = None
    if "start" in arguments:
        settings["start"] = _start(arguments)
    note_inputs(*(path for like in likes for path in compiled(like).files))
    if arguments.figures and arguments.out is None:
        raise InputError("--figures needs --out")
    if arguments.out is not None:
        checkpoint = (
            prepare_folder(arguments.out, [*files, "command.txt"], ()) / f"{arguments.command}-checkpoint"
        )
    with cluster(arguments) as executor:
        yield settings | {"executor": executor, "checkpoint": checkpoint}
    if checkpoint:
        write_text(checkpoint.with_name("command.txt"), command_line(["macroir", *arguments.words]) + "\n")
        discard([*(path for path in checkpoint.glob("*") if path.name.isdecimal()), checkpoint])
