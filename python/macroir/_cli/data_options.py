"""The options that say how to read and prepare the data."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from typing import Any

from .._data.dwell_files import holds_dwells, read_dwells
from .._data.dwells import Dwells
from .._data.read import read
from .._data.recording import Recording
from .._errors import InputError, warn, within
from .values import pairs, to_indices, to_range

_FOR_CURRENTS = (
    "series",
    "channel",
    "protocol",
    "rate",
    "baseline",
    "blank",
    "blank_steps",
    "crop",
    "bin",
    "bin_growing",
    "bin_factor",
    "bin_longest",
)


def add_dwell_options(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("reading the data")
    group.add_argument("--sweeps", metavar="LIST", help="those to keep, from 0, as in 0,2,5-8")
    group.add_argument(
        "--stimulus",
        action="append",
        default=[],
        metavar="NAME=SOURCE",
        help="a constant, a recorded channel or 'command', as in 'ATP (uM)=10' or 'V=IN 1'",
    )
    group.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="OLD=NEW",
        help="rename a column, as in 'conc=ATP (uM)'; an empty NEW drops it",
    )
    group.add_argument(
        "--unit",
        action="append",
        default=[],
        metavar="NAME=UNIT",
        help="where the file has none, as in current=pA or time=ms",
    )
    return group


def add_data_options(parser: ArgumentParser) -> None:
    group = add_dwell_options(parser)
    group.add_argument("--series", type=_number_or_name, help="in a file that has several, by number or name")
    group.add_argument("--channel", type=_number_or_name, help="of the current, by number or name")
    group.add_argument(
        "--protocol", metavar="FILE", help="a table of stimuli to add, or MacroDR's file of steps"
    )
    group.add_argument(
        "--rate", type=float, metavar="HZ", help="the sampling rate, for a file that has no times"
    )
    group = parser.add_argument_group(
        "preparing it, in this order; a time is in the file's unit, or has its own, as in 5ms"
    )
    group.add_argument("--baseline", metavar="START:END", help="subtract each sweep's mean over this range")
    group.add_argument(
        "--blank",
        action="append",
        metavar="START:END",
        help="treat this range as unobserved; may be repeated",
    )
    group.add_argument("--blank-steps", metavar="TIME", help="blank so long after each step of a stimulus")
    group.add_argument("--crop", metavar="START:END", help="keep only this range")
    bins = group.add_mutually_exclusive_group()
    bins.add_argument("--bin", metavar="TIME", help="average into even intervals")
    bins.add_argument(
        "--bin-growing", metavar="TIME", help="average into intervals that grow from this after each step"
    )
    group.add_argument("--bin-factor", type=float, metavar="FACTOR", help="by which they grow (default: 1.2)")
    group.add_argument("--bin-longest", metavar="TIME", help="up to which they grow")


def _number_or_name(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _shared(arguments: Namespace) -> dict[str, Any]:
    stimuli: dict[str, Any] = pairs(arguments.stimulus, "--stimulus", "NAME=SOURCE")
    for name, source in stimuli.items():
        with suppress(ValueError):
            stimuli[name] = float(source)
    return {
        "stimuli": stimuli or None,
        "columns": pairs(arguments.column, "--column", "OLD=NEW"),
        "units": pairs(arguments.unit, "--unit", "NAME=UNIT"),
    }


def load_dwells(path: str, arguments: Namespace) -> Dwells:
    shared = _shared(arguments)
    shared["units"].pop("current", None)  # that is for the recordings beside it
    dwells = read_dwells(path, **shared)
    if arguments.sweeps is None:
        return dwells
    if max(chosen := to_indices(arguments.sweeps, "--sweeps"), default=0) >= len(dwells):
        raise InputError(
            f"{path}: --sweeps {arguments.sweeps} cannot be chosen from sweeps 0 to {len(dwells) - 1}"
        )
    return dwells[chosen]


def load_data(path: str, arguments: Namespace) -> Recording:
    growth = {"factor": arguments.bin_factor, "longest": arguments.bin_longest}
    growth = {name: value for name, value in growth.items() if value is not None}
    if growth and arguments.bin_growing is None:
        raise InputError(f"--bin-{next(iter(growth))} needs --bin-growing")
    data = read(
        path,
        **{name: getattr(arguments, name) for name in ("series", "channel", "protocol", "rate")},
        sweeps=None if arguments.sweeps is None else to_indices(arguments.sweeps, "--sweeps"),
        **_shared(arguments),
    )
    steps: list[tuple[str, Any]] = [
        ("baseline", lambda text: data.subtract_baseline(*to_range(text))),
        ("blank", lambda text: data.blank(*to_range(text))),
        ("blank_steps", lambda text: data.blank_steps(text)),
        ("crop", lambda text: data.crop(*to_range(text))),
        ("bin", lambda text: data.bin(text)),
        ("bin_growing", lambda text: data.bin_growing(text, **growth)),
    ]
    for name, step in steps:
        given = getattr(arguments, name)
        for text in [given] if isinstance(given, str) else given or []:
            with within(f"{path}: --{name.replace('_', '-')} {text}"):
                data = step(text)
    return data


def load_all(paths: list[str], arguments: Namespace) -> list[Recording | Dwells]:
    """Recordings and dwell lists. An option that the latter cannot take is never dropped in silence."""
    columns = _shared(arguments)["columns"]
    lists = [path for path in paths if holds_dwells(path, columns)]
    for name in _FOR_CURRENTS:
        if lists and getattr(arguments, name) is not None:
            problem = f"{lists[0]}: --{name.replace('_', '-')} does not apply to a dwell list"
            if len(lists) == len(paths):
                raise InputError(problem)
            warn(f"{problem}, so only the recordings get it")
    return [(load_dwells if path in lists else load_data)(path, arguments) for path in paths]
