"""Shows the library's options as flags: in a command's arguments, and in the library's messages."""

import ast
import re
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from .. import _units
from .._data.dwells import Dwells
from .._data.recording import Recording
from .._errors import InputError, unknown, warn, within
from .._experiment import options
from .._experiment.entries import find_entries
from .._experiment.loading import Step, load
from .._likelihood.stimuli import unused_stimuli
from .._model.model import Model
from .._printing import command_line

# The other flags are Python's names with hyphens, and without the "with_" of a method.
_OTHER_NAMES = {
    "stimuli": "stimulus",
    "columns": "column",
    "units": "unit",
    "fixed": "fix",
    "without_hum": "hum",
}


def flag(name: str) -> str:
    name = name.removeprefix("with_")
    return "--" + _OTHER_NAMES.get(name, name).replace("_", "-")


def with_flags(message: str, known: Collection[str]) -> str:
    """Respell each `name`, `name=value` or `name(value)` in a message whose flag is among the `known`."""

    def respelled(match: re.Match[str]) -> str:
        option, written = flag(match[1]), match[2] or match[3]
        if option not in known or not written:
            return option if option in known else match[0]
        try:
            value = ast.literal_eval(written)
        except (ValueError, SyntaxError):
            return match[0]
        value = "=".join(map(str, value)) if isinstance(value, tuple) else value
        items = [f"{key}={item}" for key, item in value.items()] if isinstance(value, dict) else value
        return " ".join(
            command_line([option, str(i)]) for i in (items if isinstance(items, list) else [items])
        )

    return re.sub(r"`([a-z_]+)(?:=([^`]{1,999})|\(([^`]{1,999})\))?`", respelled, message)


class _Once(Action):
    """Refuses a repeated option, of which argparse would silently keep only the last."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, value: Any, flag: Any = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{flag} can be given only once")
        setattr(namespace, self.dest, value)


def add(parser: Any, usage: str, text: str, **settings: Any) -> None:
    """Add an argument to a parser or a group. `usage` is its name and any placeholder, as in "--out FILE"."""
    name, _, placeholder = usage.partition(" ")
    parser.add_argument(name, help=text, **settings | ({"metavar": placeholder} if placeholder else {}))


def add_repeated(parser: Any, usage: str, text: str) -> None:
    add(parser, usage, f"{text}; may be repeated", action="append", default=[])


def add_data_options(parser: ArgumentParser, *, recordings: bool = True) -> None:
    """Add the options for reading and preparing dwell lists and, unless told not to, recordings."""
    _add_table(
        parser.add_argument_group("reading the data"),
        options.FOR_ALL_DATA | (options.READING if recordings else {}),
    )
    replacing = "Each of these replaces the same setting in a saved table."
    _add_table(
        parser.add_argument_group("correcting a dwell list for missed events", replacing), options.FOR_DWELLS
    )
    if recordings:
        order = "The steps are taken in this order. A time is in the file's unit, or has its own, as in 5ms."
        _add_table(
            parser.add_argument_group("the instrument, and preparing a recording", order), options.PREPARING
        )


def _add_table(group: Any, table: Mapping[str, options.Option]) -> None:
    for name, option in table.items():
        action = {"refused": _Once, "last": "store"}.get(option.repeated, "append")
        text = with_flags(option.help, list(map(flag, table))) + "; may be repeated" * (action == "append")
        kind = {"action": action, "metavar": option.form} if option.form else {"action": "store_true"}
        group.add_argument(flag(name), default=None, help=text.replace("%", "%%"), **kind)


def data_options(arguments: Namespace) -> dict[str, Any]:
    """The data options that were given, as `read_experiment` takes them."""
    names = [name for name in options.OPTIONS if name not in options.WITHOUT_FLAG]
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def load_all(
    arguments: Namespace, models: Sequence[Model] = (), kind: type | None = None, first: Step | None = None
) -> list[Any]:
    """Read and prepare a command's data, as `load` does, and check their stimuli against these models.

    A stimulus that was given and that no model uses is probably misspelt. One in an experiment file gets only
    a warning, because that file may serve other models too.
    """
    paths = [arguments.data] if isinstance(arguments.data, str) else arguments.data
    entries = find_entries(paths, data_options(arguments))
    data = load(entries, kind, first)
    if not models:
        return data
    known = list(dict.fromkeys(name for model in models for name in model.stimuli))
    unused = [set.intersection(*(set(unused_stimuli(model, item)) for model in models)) for item in data]
    for header, _ in entries[0].overriding.get("stimulus", ()):
        if (name := _units.split_header(header)[0]) in set.intersection(*unused):
            raise InputError(f"--stimulus: {unknown('stimulus', name, known)}")
    places: dict[str, str | None] = {}
    for entry, names in zip(entries, unused, strict=True):
        for header, _ in entry.settings.get("stimulus", ()) if entry.place else ():
            if (name := _units.split_header(header)[0]) in names:
                places.setdefault(name, entry.place)
    for name, place in places.items():
        problem = unknown("stimulus", name, known)
        warn("ignored-stimulus", f"{place}: {problem} (it is ignored, since no model uses it)")
    return data


def load_one(
    arguments: Namespace, models: Sequence[Model] = (), kind: type | None = None, first: Step | None = None
) -> Any:
    """`load_all` for a command that works on one file. An experiment file's recordings are joined."""
    data = load_all(arguments, models, kind, first)
    if len(data) == 1:
        return data[0]
    with within(arguments.data):
        if any(isinstance(item, Dwells) for item in data):
            raise InputError(
                f"this command takes one dwell list, but the experiment file lists {len(data)} files"
            )
        return Recording.combine(data)._from_file(arguments.data)
