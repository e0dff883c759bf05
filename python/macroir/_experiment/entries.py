"""Lists the data files of an experiment, each with all the options that apply to it."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .. import _checks as check
from .._errors import InputError, shown, unknown, within
from .._files import PathLike, as_path, note_inputs, read_text
from .._io.pairing import natural_key
from .._model import toml
from .options import OPTIONS, Settings

FORMAT = 1
_KEYS = {name.replace("_", "-"): name for name in OPTIONS}
_WILDCARD = re.compile(r"[*?]")


@dataclass(frozen=True)
class Entry:
    """One data file and its options."""

    path: str
    settings: Settings
    overriding: Settings  # those of them that the caller gave for all the files
    particular: Settings  # those that an experiment file gave for this file alone
    experiment: str | None = None  # that file
    place: str | None = None  # where it lists this one, for errors


def has_experiment_suffix(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".toml")


def is_experiment(path: PathLike) -> bool:
    """Return whether this is an experiment file, for the commands that also take a model file."""
    try:
        text = read_text(as_path(path), head=1 << 20) if has_experiment_suffix(path) else ""
    except InputError:
        return False
    # The text is not parsed, so that a file with a mistake is explained by the reader that it was meant for.
    has_key = re.search(r"(?m)^[ \t]*(data|file)[ \t]*=", text) and not re.search(r"\b(rates|states)\b", text)
    return bool(has_key or re.search(r"(?m)^[ \t]*\[\[[ \t]*data[ \t]*\]\]", text))


def find_entries(paths: Sequence[PathLike], options: Mapping[str, Any]) -> list[Entry]:
    """The entries for any mixture of data files and experiment files. The `options` apply to them all."""
    given, found = _parsed({name: value for name, value in options.items() if value is not None}), []
    for path in paths:
        if has_experiment_suffix(as_path(path)):
            found += _listed_in(os.fspath(path), given)
        else:
            found.append(Entry(os.fspath(path), _merged({}, {}, given), given, {}))
    for entry in found:
        note_inputs(
            entry.path, entry.experiment, entry.settings.get("protocol"), entry.settings.get("subtract")
        )
    return found


def _listed_in(path: str, given: Settings) -> list[Entry]:
    folder, found = os.path.dirname(path), []
    with within(path):
        document = toml.loads(read_text(as_path(path), toml.MAX_BYTES))
        version, tables = document.pop("format", FORMAT), document.pop("data", None)
        if check.integer(version, "format") != FORMAT:
            raise InputError(f"format {shown(version)} is not known to this version; upgrade macroir")
        if not tables or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            model = "; this looks like a model file" if {"rates", "states"} & set(document) else ""
            raise InputError(
                f'an experiment file needs a [[data]] entry with file = "..." for each file{model}'
            )
        with within("above the first [[data]]"):
            shared = _from_table(document, folder)
    listed_by: dict[str, str] = {}
    for number, table in enumerate(tables, start=1):
        name = table.pop("file", None)
        place = f"{path}: [[data]] entry {number}" + (f" ({name[:200]})" if isinstance(name, str) else "")
        with within(place):
            particular = _from_table(table, folder, "file")
            if name is None:
                raise InputError('it has no file = "..."')
            for file in _matching_files(name, folder):
                if has_experiment_suffix(file):
                    raise InputError("an experiment file cannot list another")
                # Otherwise WT-* would silently put WT-drug-1 in two groups.
                other = listed_by.setdefault(os.path.normpath(file), name)
                if other != name and _WILDCARD.search(name + other):
                    raise InputError(f"{file} is also listed by {shown(other)}; narrow the pattern")
                found.append(Entry(file, _merged(shared, particular, given), given, particular, path, place))
    return found


def _matching_files(name: Any, folder: str) -> list[str]:
    """The file of that name, or else those that match it as a pattern, with cell 2 before cell 10."""
    try:
        return [_existing_file(name, "file", folder)]
    except InputError:
        if not isinstance(name, str) or not name.isprintable():
            raise
        # Brackets are only text, or a missing cell[1].abf would silently be read as cell1.abf.
        pattern = os.path.expanduser(name.replace("\\", "/")).replace("[", "[[]")
        matches = glob.glob(pattern, root_dir=folder or None)
        files = [os.path.join(folder, match) for match in sorted(sorted(matches), key=natural_key)]
        if not any(map(os.path.isfile, files)):
            raise
        return list(filter(os.path.isfile, files))


def _from_table(table: dict[str, Any], folder: str, *other_keys: str) -> Settings:
    options = {}
    for key, value in table.items():
        if key not in _KEYS:
            raise unknown("key", key, [*other_keys, *_KEYS])
        is_file = OPTIONS[_KEYS[key]].form == "FILE" and value is not False
        options[_KEYS[key]] = _existing_file(value, key, folder) if is_file else value
    return _parsed(options)


def _parsed(options: Mapping[str, Any]) -> Settings:
    """Parse the options that were given in one place. False switches a shared one off, and becomes None."""
    settings = {}
    for name, value in options.items():
        option = OPTIONS[check.choice(name, "option", OPTIONS)]
        with within(f"`{name}`"):
            settings[name] = None if value is False else option.parse(value)
        if settings[name] and option.replaces and settings.get(option.replaces):
            raise InputError(f"`{name}` is not allowed with `{option.replaces}`")
    return settings


def _merged(shared: Settings, particular: Settings, overriding: Settings) -> Settings:
    """Let the later options replace the earlier ones, or add to them."""
    merged: dict[str, Any] = {}
    for name, value in (*shared.items(), *particular.items(), *overriding.items()):
        option, before = OPTIONS[name], merged.pop(name, [])
        if value not in (None, []):
            merged[name] = before + value if option.repeated == "adding" else value
            merged.pop(option.replaces or "", None)
    for name in list(merged):
        if (needs := OPTIONS[name].needs) and not merged.keys() & needs:
            # A shared modifier, such as bin-factor, is left out where an entry has replaced what it modifies.
            if name in particular or name in overriding or not any(map(shared.get, needs)):
                raise InputError(f"`{name}` needs {' or '.join(f'`{need}`' for need in needs)}")
            del merged[name]
    return merged


def _existing_file(name: Any, key: str, folder: str) -> str:
    """Return the path of a file that is named relative to the experiment file's folder."""
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"{key} must be the name of one file, not {shown(name)}")
    if not name.isprintable():  # Between double quotes, the \n of C:\new is a line's end.
        raise InputError(f"{key}: {shown(name)} holds a control character; {toml.BACKSLASHES}")
    # A file that was written on Windows may have backslashes between its folders.
    for spelling in (name, name.replace("\\", "/")):
        if os.path.isfile(path := os.path.join(folder, os.path.expanduser(spelling))):
            return path
    raise InputError(
        f"{key}: there is no file {os.path.join(folder, name)}; paths count from the experiment file"
    )
