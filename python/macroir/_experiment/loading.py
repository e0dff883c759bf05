"""Reads the files of an experiment, and prepares each as its options say."""

from collections.abc import Callable, Sequence
from typing import Any

from .._data.dwells import Dwells
from .._data.recording import Recording
from .._errors import InputError, warn, within
from .._files import PathLike
from .._io.dwell_files import holds_dwells, read_dwells
from .._io.read import read, split_stimuli
from .entries import Entry, find_entries
from .options import FOR_DWELLS, FOR_RECORDINGS, PREPARING, READING, Settings, sweeps_to_read

Step = Callable[[Recording], Recording]


def read_experiment(path: PathLike | Sequence[PathLike], **options: Any) -> list[Recording | Dwells]:
    """Read and prepare all the data of an experiment, as the commands do.

    An experiment file is TOML, with a ``[[data]]`` entry for each file. Its keys are the data options, and
    those above the first entry apply to all.

    Parameters
    ----------
    path
        An experiment file, in which paths count from its own folder. It may also be a recording or a dwell
        list, or a list of any of these.
    **options
        Data options for all the files, which replace those of an experiment file. They are its keys, with
        underscores for hyphens, such as ``blank_steps="1 ms"``.

    Returns
    -------
    list of Recording or Dwells
        One for each entry or file, as `Likelihood` takes them.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("cell.csv").write_text("time (ms),current (pA)\\n0,-1.5\\n0.1,-20\\n0.2,-31\\n0.3,-35\\n")
    >>> _ = Path("day.toml").write_text('[[data]]\\nfile = "cell.csv"\\nstimulus = "ATP (uM)=10"')
    >>> macroir.read_experiment("day.toml", bin="0.2 ms")
    [<Recording: 1 sweep, 2 intervals; stimuli: ATP (uM)>]
    """
    return load(find_entries(path if isinstance(path, list | tuple) else [path], options))  # type: ignore[list-item]


def load(
    entries: Sequence[Entry], kind: type | None = None, first: Step | None = None
) -> list[Recording | Dwells]:
    """Read the entries as data of this `kind`, or of whichever they are. `first` precedes the preparation."""
    are_dwells = []
    for entry in entries:
        columns = dict(entry.settings.get("column", ()))
        are_dwells.append(kind is Dwells if kind else holds_dwells(entry.path, columns))
    _check_options(entries, are_dwells)
    found = []
    for entry, is_list in zip(entries, are_dwells, strict=True):
        given = entry.settings
        with within(entry.place):
            data: Any = _dwells(entry.path, given) if is_list else _recording(entry.path, given, first)
            labels = dict(given.get("labels", ()))
            if reserved := labels.keys() & {"name", "cell"}:
                raise InputError(
                    f"`{min(reserved)}` is an option of its own, and cannot be among the `labels`"
                )
            data = data.with_labels(given.get("name"), given.get("cell"), **labels)
            data = data.with_fixed(dict(given.get("set", ())))
        found.append(data._also_from(entry.experiment))
    return found


def _check_options(entries: Sequence[Entry], are_dwells: list[bool]) -> None:
    """Refuse an option that does not suit a file, unless it is shared with a file that it suits."""
    for index, (entry, is_list) in enumerate(zip(entries, are_dwells, strict=True)):
        for name in (name for name in (FOR_RECORDINGS if is_list else FOR_DWELLS) if name in entry.settings):
            problem = f"{entry.path}: `{name}` does not apply to a {'dwell list' if is_list else 'recording'}"
            if entry.particular.get(name) or len(set(are_dwells)) == 1:
                with within(entry.place):
                    raise InputError(problem)
            if is_list and index == are_dwells.index(True) and name in entry.overriding:
                warn("idle-option", f"{problem}, so only the recordings get it")


def _keywords(given: Settings) -> dict[str, Any]:
    """The keyword arguments that both `read` and `read_dwells` take, but for the sweeps."""
    stimuli, columns, units = (dict(given.get(name, ())) for name in ("stimulus", "column", "unit"))
    constants, sources = split_stimuli(stimuli)
    return {"stimuli": {**constants, **sources} or None, "columns": columns, "units": units}


def reading_keywords(given: Settings) -> dict[str, Any]:
    """The keyword arguments of `read`."""
    reading: dict[str, Any] = {name: given.get(name) for name in READING}
    reading["protocol_units"] = dict(given.get("protocol_units", ()))
    return reading | _keywords(given) | {"sweeps": sweeps_to_read(given)}


def _recording(path: str, given: Settings, first: Step | None) -> Recording:
    data = read(path, **reading_keywords(given))
    data = first(data) if first else data
    for name, option in PREPARING.items():
        if option.step and name in given:
            with within(f"{path}: `{name}`"):
                data = option.step(data, given[name], given)
    if other := given.get("subtract"):
        blocked = _recording(
            other, {name: value for name, value in given.items() if name != "subtract"}, first
        )
        with within(f"{path}: `subtract`"):
            data = data.subtract(blocked)
    return data


def _dwells(path: str, given: Settings) -> Dwells:
    keywords = _keywords(given)
    keywords["units"].pop("current", None)  # It is meant for any recordings that are read along with this.
    dwells = read_dwells(path, sweeps=given.get("sweeps"), **keywords)
    if not (changed := [name for name in FOR_DWELLS if name in given]):
        return dwells
    settings = {name: given.get(name, getattr(dwells, name)) for name in FOR_DWELLS}
    if settings["resolution"] is None:
        raise InputError(f"{path}: `{changed[0]}` needs `resolution`")
    return dwells.with_resolution(**{name: value for name, value in settings.items() if value is not None})
