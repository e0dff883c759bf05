"""Matches the stimuli of a model with those of the data."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from .. import _units
from .._data.base import schedules, stimulus_names
from .._data.dwells import Dwells
from .._data.recording import Recording
from .._errors import InputError, listed, shown, within
from .._model.model import Model

# Amplifiers and people have many names for the voltage, and a patch has only one.
_VOLTAGE_NAMES = {"v", "vm", "em", "voltage", "potential", "membranepotential", "membranevoltage"}
_VOLTAGE_NAMES |= {"vcmd", "vcom", "vcomm", "vcommand", "command", "commandvoltage", "vclamp", "vtest"}
_VOLTAGE_NAMES |= {"vmem", "vmon"}


def _spelled_out(name: str, unit: str | None) -> tuple[str, str | None]:
    """Return a name in a standard spelling, and its unit: "V_mV" is v in mV, and "membrane.V" is v."""
    stem, suffix = _units.split_suffix(name)
    if qualified := re.fullmatch(r"[A-Za-z]\w*\.([A-Za-z]\w*)", stem):
        stem = qualified[1]
    return re.sub(r"[-_ \[\]]", "", stem).casefold(), unit or suffix


def _same_name(model: Model, name: str, names: Sequence[str]) -> list[str]:
    return [n for n in names if n == name] or [
        n for n in names if n.casefold() == name.casefold() and n not in model.stimuli
    ]


def _match(model: Model, name: str, names: Sequence[str], units: Mapping[str, str]) -> tuple[str, str | None]:
    """Return the column for one of the model's stimuli, and its unit. The first rule to fit wins."""
    kind = _units.kind(model.stimuli[name])
    is_only_voltage = kind == "voltage" and [_units.kind(u) for u in model.stimuli.values()].count(kind) == 1
    found = _same_name(model, name, names)
    if not found and is_only_voltage:
        found = [n for n in names if _units.kind(units.get(n)) == "voltage"]
    if len(found) == 1:
        return found[0], units.get(found[0])

    taken = {n for other in model.stimuli if other != name for n in _same_name(model, other, names)}
    spelled = {n: _spelled_out(n, units.get(n)) for n in names if n not in taken}
    stem = _spelled_out(name, None)[0]
    found = [n for n, (spelling, _) in spelled.items() if spelling == stem]
    if not found and (is_only_voltage or (stem in _VOLTAGE_NAMES and len(model.stimuli) == 1)):
        found = [
            n
            for n, (spelling, unit) in spelled.items()
            if spelling in _VOLTAGE_NAMES or _units.kind(unit) == "voltage"
        ]
    if not found and kind == "concentration":
        # A ligand is never guessed from another's name. But levels of no named ligand can only be those of
        # the one that the data otherwise lack.
        stems = {spelling for spelling, _ in (_spelled_out(n, None) for n in names)}
        lacking = [
            other
            for other, unit in model.stimuli.items()
            if _units.kind(unit) == kind and _spelled_out(other, None)[0] not in stems
        ]
        if lacking == [name]:
            found = [
                n for n, (spelling, unit) in spelled.items() if spelling == _units.UNNAMED_LIGAND and unit
            ]
    if len(found) != 1:
        raise _missing_stimulus(name, candidates=found, spare=list(spelled), names=names)
    return found[0], spelled[found[0]][1]


def _missing_stimulus(
    name: str, *, candidates: list[str], spare: list[str], names: Sequence[str]
) -> InputError:
    """Make the error, with advice that suits the data. `spare` are their stimuli that the model lacks."""
    problem = f"it could be any of {listed(candidates)}" if candidates else "there is no such column"
    rename = f"rename it to {name}, in its protocol's header or with `columns` or `stimuli`"
    if candidates:
        advice = f"Choose one and {rename}"
    elif spare:
        advice = f"If one of them is meant, {rename}. If {name} is constant, give it with `stimuli`"
    else:
        advice = "Give a constant (`stimuli`) or, for currents, a protocol that has this column (`protocol`)"
    return InputError(
        f"the model needs the stimulus {shown(name)}, but {problem}; the "
        f"stimuli here are: {listed(names)}. {advice}"
    )


def find_stimuli(model: Model, data: Recording | Dwells) -> tuple[list[int], np.ndarray]:
    """For each of the model's stimuli, its index in the data's and the factor to the model's unit."""
    names, indices, factors = stimulus_names(data), [], []
    for name, unit in model.stimuli.items():
        column, data_unit = _match(model, name, names, data.units)
        with within(f"stimulus {name}"):
            factors.append(_units.factor(data_unit, unit or None))
        indices.append(names.index(column))
    return indices, np.array(factors)


def mean_stimuli(model: Model, recordings: Sequence[Recording]) -> dict[str, np.ndarray]:
    """Each of the model's stimuli in its unit, averaged over each interval of the recordings."""
    levels = []
    for data in recordings:
        columns, factors = find_stimuli(model, data)
        levels += [schedule.mean_levels()[:, columns] * factors for schedule in schedules(data)]
    return dict(zip(model.stimuli, np.concatenate(levels).T, strict=True))


def units_assumed(model: Model, data: Recording | Dwells) -> dict[str, str]:
    """The unit of the time and of each stimulus, where the data state none.

    It is the model's, unless a stimulus's name ends in a unit, as in "V_mV".
    """
    units = {"time": model.units["time"]}
    for name, unit in model.stimuli.items():
        column, data_unit = _match(model, name, stimulus_names(data), data.units)
        units[column] = data_unit or unit
    return {name: unit for name, unit in units.items() if name not in data.units}


def warn_of_bare_times(model: Model, data: Recording | Dwells) -> None:
    """Warn if a protocol's times had no unit, and the recording's unit that they got is not the model's."""
    unit = data._unit_of_bare_times if isinstance(data, Recording) else None
    if unit and not _units.same(unit, model.units["time"]):
        data._warn(
            "assumed-unit",
            f"the protocol's times have no unit, and are taken to be in the recording's ({unit}), not the "
            f"model's ({model.units['time']}); state it in its header, or as "
            f"`protocol_units={ {'time': unit} }`",
        )


def warn_of_ignored_stimuli(model: Model, data: Recording | Dwells) -> None:
    if ignored := [name for name, varies in unused_stimuli(model, data).items() if varies]:
        data._warn(
            "ignored-stimulus",
            f"{model.name} has no stimulus {listed(ignored)}, so its changes are ignored. Add it to the "
            "model, or drop it from the data",
        )


def unused_stimuli(model: Model, data: Recording | Dwells) -> dict[str, bool]:
    """The data's stimuli that the model knows nothing of, and whether each one varies."""
    names = stimulus_names(data)
    with within(data._source):
        used, _ = find_stimuli(model, data)
    found = {}
    for index, name in enumerate(names):
        if index not in used:
            if isinstance(data, Recording):
                levels = [schedule.levels[:, index] for schedule in schedules(data)]
            else:
                levels = [data.stimuli[name]]
            found[name] = min(map(np.min, levels)) < max(map(np.max, levels))
    return found
