"""The options of the commands that search: where to start, where to run and where to write."""

import os
import re
import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from .._errors import InputError, listed, optional, warn
from .._execution.checkpoint import discard
from .._files import PathLike, as_path, protect, write_text
from . import options

_RESULT = re.compile(r"fit\.json|parameters\.csv|fitted(-\d+)?\.toml|posterior\.nc|comparison\.json")


def add_level(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--level", type=float, default=0.9, help="the confidence level of the intervals (default: 0.9)"
    )


def add_run_options(parser: ArgumentParser, files: str) -> None:
    parser.add_argument(
        "--out",
        metavar="DIR",
        help=f"write {files} in this folder; an interrupted run resumes from its checkpoint there",
    )
    parser.add_argument(
        "--start",
        metavar="model|prior|FILE",
        default="model",
        help="begin the search at the model's values (default) or at the priors' medians, or skip it and "
        "take the modes from an earlier fit.json, comparison.json or posterior.nc",
    )
    parser.add_argument(
        "--effort",
        type=float,
        default=1.0,
        help="how thorough the search is; 0 makes one local optimisation (default: 1)",
    )
    options.add_seed(parser)
    add_scheduler(parser)


def add_scheduler(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on the Dask cluster whose scheduler is at this address"
    )


def prepare_folder(
    arguments: Namespace, names: Iterable[str], inputs: Iterable[PathLike | None]
) -> Path | None:
    """Make the output folder, and check before the long work that the files in `names` can be written."""
    if arguments.out is None:
        return None
    folder, names = as_path(arguments.out), [*names, "command.txt"]
    inputs = [*inputs, getattr(arguments, "protocol", None), _start_file(arguments)]
    for name in names:
        protect(folder / name, inputs)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: the folder cannot be made: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: the folder cannot be written to")
    if stale := sorted(
        path.name for path in folder.iterdir() if _RESULT.fullmatch(path.name) and path.name not in names
    ):
        warn(f"{folder} holds {listed(stale)} from an earlier run, which this one will not update")
    return folder


def _start_file(arguments: Namespace) -> str | None:
    start = getattr(arguments, "start", "model")
    return None if start in ("model", "prior") else start


def _start(arguments: Namespace) -> Any:
    """The `start` argument of the function that the command calls."""
    # A model holds one value for all the copies of a local parameter, so those of --set go here instead.
    if copies := {name: value for name, value in options.set_values(arguments).items() if "[" in name}:
        if arguments.start != "model":
            raise InputError(
                f"--set {next(iter(copies))} gives a starting value, "
                f"which --start {arguments.start} would ignore"
            )
        return copies
    if (path := _start_file(arguments)) is None:
        return arguments.start
    if not os.path.exists(path):
        raise InputError(f"--start {path}: no such file; give model, prior, or the file of an earlier result")
    from .._results.loading import load_result

    return load_result(path)


def mention(folder: Path | None) -> str:
    """The line that tells where the report is."""
    return f"\n\nreport: {folder / 'report.html'}" if folder else ""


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
def running(arguments: Namespace) -> Iterator[dict[str, Any]]:
    """Yield the keyword arguments that fit, sample and compare share.

    When the block has finished, the command line is saved beside the results and the checkpoint is removed.
    """
    settings = {name: getattr(arguments, name) for name in ("effort", "seed", "threads")}
    settings["start"] = _start(arguments)
    checkpoint = None if arguments.out is None else Path(arguments.out, f"{arguments.command}-checkpoint")
    with cluster(arguments) as executor:
        yield settings | {"executor": executor, "checkpoint": checkpoint}
    if checkpoint:
        write_text(checkpoint.with_name("command.txt"), shlex.join(["macroir", *arguments.words]) + "\n")
        discard(
            [*(checkpoint / str(index) for index in range(len(getattr(arguments, "models", ())))), checkpoint]
        )
