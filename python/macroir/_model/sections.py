"""Checks the form of each section of a model's description, and puts it in a standard spelling."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from .. import _checks as check
from .. import _units as units
from .._checks import MAX_STATES
from .._errors import InputError, shown, unknown
from .._frozen import Frozen
from .entries import STAND_IN, Mistakes, read_expression, read_expressions, read_rates, read_table
from .expression import NAME
from .parameter import Parameter, needs_linear_scale, read_parameter, states_scale
from .parts import conformations_of, read_couplings, read_parts

# A new key is None or empty where it is not used, so that older models keep their fingerprints.
FORMAT = 1
KEYS = (
    *("name", "states", "reversible", "units", "stimuli", "parameters", "derived", "parts", "couplings"),
    *("rates", "currents", "open_noise", "recording", "cell", "initial", "classes"),
)
RECORDING_KEYS = ("channels", "baseline", "white_noise", "constant_noise", "sample_noise")
CELL_KEYS = ("resistance", "capacitance", "leak", "leak_reversal", "offset", "stray_capacitance")
# These keys of [recording] are lists of terms. Each term has a size and a time, under the keys given here.
NOISE_TERMS = {"slow_noise": ("variance", "time"), "rising_noise": ("intensity", "time")}
MAX_NOISE_TERMS = 16
# These name the columns of a recording or dwell table, so no stimulus may have them.
_COLUMNS = ("current", "duration", "time", "interval", "sweep", "class")


class Sections(Frozen):
    """The checked sections of a model file, as attributes. `Model` adds what can be done with them.

    The states, and the sections that refer to them, are spelled out: they have an entry for each state that
    the parts make, and an expression for each "?".
    """

    name: str
    states: tuple[str, ...]
    reversible: bool | None
    units: Mapping[str, str]
    stimuli: Mapping[str, str]
    parameters: Mapping[str, Parameter]
    derived: Mapping[str, str | float]
    parts: Mapping[str, Mapping[str, Any]]
    couplings: Mapping[str, Any]
    rates: Mapping[str, str | float]
    currents: Mapping[str, str | float]
    open_noise: Mapping[str, str | float]
    recording: Mapping[str, Any]
    cell: Mapping[str, str | float]
    initial: Mapping[str, Any]
    classes: Mapping[str, tuple[str, ...]]


def read_sections(description: Mapping[str, Any], mistakes: Mistakes) -> dict[str, Any]:
    """Return a value for each of `KEYS`, as written. What is faulty is noted, and left out or replaced."""
    version = description.get("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise InputError(
            f"format {shown(version)} is not known; this version of macroir reads format {FORMAT}"
        )
    for key in description:
        if key not in ("format", *KEYS):
            mistakes.add(str(unknown("key", key, ("format", *KEYS))))
    get = _without_misplaced_keys(description, mistakes).get
    sections: dict[str, Any] = {"name": "model", "reversible": None}
    with mistakes.noting():
        sections["name"] = check.text(get("name", "model"), "name")
    if get("reversible") is not None:
        with mistakes.noting():
            sections["reversible"] = check.flag(get("reversible"), "reversible")
    sections |= {
        "states": _states(get("states"), mistakes),
        "units": _units(get("units"), mistakes),
        "stimuli": _stimuli(get("stimuli"), mistakes),
        "parameters": _parameters(get("parameters"), mistakes),
        "derived": read_expressions(get("derived"), "[derived]", mistakes),
        "parts": read_parts(get("parts"), mistakes),
        "couplings": read_couplings(get("couplings"), mistakes),
    }
    if sections["states"] == [] and (get("parts") is None or get("parts") == {}):
        mistakes.add('the model has no states; list them, as in states = ["C", "O"], or give [parts]')
    sections |= {
        "rates": read_rates(get("rates"), "[rates]", mistakes, sections["states"] or ()),
        "currents": read_expressions(get("currents"), "[currents]", mistakes),
        "open_noise": read_expressions(get("open_noise"), "[open_noise]", mistakes),
        "recording": _recording(get("recording"), mistakes),
        "cell": read_expressions(get("cell"), "[cell]", mistakes, CELL_KEYS),
        "initial": _initial(get("initial"), mistakes),
        "classes": _classes(get("classes"), mistakes),
    }
    _check_names(sections, mistakes)
    return sections


def _without_misplaced_keys(table: Mapping[str, Any], mistakes: Mistakes, path: str = "") -> dict[str, Any]:
    """Note and drop `reversible` and `states` below a heading, where TOML takes them for its keys."""
    kept = {}
    for key, entry in table.items():
        # The type tells these from a parameter, say, that has the same name.
        is_top_key = (key, type(entry)) in (("reversible", bool), ("states", list))
        if is_top_key and path and (path, key) != ("classes", "states"):
            mistakes.add(f"[{path}] {key}: move this line to the top of the file, above the first [section]")
        elif type(entry) is dict and path in ("", "parts"):
            kept[key] = _without_misplaced_keys(entry, mistakes, f"{path}.{key}" if path else key)
        else:
            kept[key] = entry
    return kept


def _state_list(entry: Any, what: str, mistakes: Mistakes) -> list[str] | None:
    """Check a list of distinct state names. Return None if it is no such list."""
    with mistakes.noting():
        if not isinstance(entry, list | tuple):
            raise InputError(f"{what} must be a list of state names, not {shown(entry)}")
        if len(entry) > MAX_STATES:
            raise InputError(f"{what} lists {len(entry):,} states; the limit is {MAX_STATES}")
        names: dict[str, None] = {}
        for name in entry:
            if check.text(name, f"each of {what}") in names:
                mistakes.add(f"{what} lists {shown(name)} twice")
            names[str(name)] = None
        return list(names)
    return None


def _states(entry: Any, mistakes: Mistakes) -> list[str] | None:
    states = _state_list([] if entry is None else entry, "states", mistakes)
    for name in states or ():
        if not name or name != name.strip() or "->" in name or not name.isprintable():
            mistakes.add(
                f"states: {shown(name)} cannot name a state; use plain text without '->' or outer spaces"
            )
            states = None
    return states


def _units(entry: Any, mistakes: Mistakes) -> dict[str, str]:
    chosen = {"time": "s", "current": "pA"}
    for kind, unit in read_table(entry, "[units]", mistakes, ("time", "current")).items():
        with mistakes.noting(f"[units] {kind}"):
            units.require_kind(check.text(unit, "the unit"), kind)
            chosen[kind] = unit
    return chosen


def _stimuli(entry: Any, mistakes: Mistakes) -> dict[str, str]:
    stimuli = read_table(entry, "[stimuli]", mistakes)
    for name, unit in stimuli.items():
        with mistakes.noting():
            check.text(unit, f"[stimuli] {name}: the unit")
        if name.casefold() in _COLUMNS:
            mistakes.add(f"[stimuli] {name}: that is the name of a table's own column; choose another")
    return stimuli


def _parameters(entry: Any, mistakes: Mistakes) -> dict[str, Parameter]:
    parameters = {}
    for name, given in read_table(entry, "[parameters]", mistakes).items():
        with mistakes.noting(f"[parameters] {name}"):
            parameter = read_parameter(given)
            if needs_linear_scale(parameter) and not states_scale(given):
                parameter = replace(parameter, scale="linear")
            parameters[name] = parameter
        if name not in parameters:
            parameters[name] = Parameter(STAND_IN)
            mistakes.faulty_names.add(name)
    return parameters


def _recording(entry: Any, mistakes: Mistakes) -> dict[str, Any]:
    recording: dict[str, Any] = {}
    for key, value in read_table(entry, "[recording]", mistakes, (*RECORDING_KEYS, *NOISE_TERMS)).items():
        if key not in NOISE_TERMS:
            recording[key] = read_expression(value, f"[recording] {key}", mistakes)
            continue
        with mistakes.noting():
            if terms := _noise_terms(value, key, mistakes):
                recording[key] = terms
    return recording


def _noise_terms(entry: Any, key: str, mistakes: Mistakes) -> list[dict[str, str | float]]:
    names = NOISE_TERMS[key]
    if not isinstance(entry, list | tuple):
        form = f"[{{ {names[0]} = ..., {names[1]} = ... }}]"
        raise InputError(f"[recording] {key} must be a list of terms, as in {form}, not {shown(entry)}")
    if len(entry) > MAX_NOISE_TERMS:
        raise InputError(f"[recording] {key} has {len(entry):,} terms; the limit is {MAX_NOISE_TERMS}")
    terms = []
    for index, term in enumerate(entry):
        place, before = f"[recording] {key}[{index}]", len(mistakes)
        given = read_expressions(term, place, mistakes, names)
        if len(mistakes) == before and (missing := [name for name in names if name not in given]):
            mistakes.add(f"{place}: the term needs its {' and '.join(missing)}")
        terms.append({name: given.get(name, STAND_IN) for name in names})
    return terms


def _initial(entry: Any, mistakes: Mistakes) -> dict[str, Any]:
    initial = read_table(entry, "[initial]", mistakes, ("equilibrium_without", "occupancy"))
    if len(initial) > 1:
        mistakes.add("[initial] takes equilibrium_without or occupancy, not both")
    if "occupancy" in initial:
        return {"occupancy": read_expressions(initial["occupancy"], "[initial] occupancy", mistakes)}
    dropped = _state_list(initial.get("equilibrium_without", []), "[initial] equilibrium_without", mistakes)
    return {"equilibrium_without": dropped} if dropped else {}


def default_classes(states: Collection[str], currents: Collection[str]) -> dict[str, tuple[str, ...]]:
    """Return the shut class "0" and the open class "1", whose states are those listed under [currents]."""
    return {
        "0": tuple(state for state in states if state not in currents),
        "1": tuple(state for state in states if state in currents),
    }


def _classes(entry: Any, mistakes: Mistakes) -> dict[str, list[str]]:
    if isinstance(entry, dict):
        entry = {str(label) if isinstance(label, int) else label: members for label, members in entry.items()}
    classes = read_table(entry, "[classes]", mistakes)
    if "" in classes:
        mistakes.add("[classes]: a label cannot be empty, because an empty class marks a gap")
    return {
        label: _state_list(members, f"[classes] {label}", mistakes) or []
        for label, members in classes.items()
    }


def _check_names(sections: dict[str, Any], mistakes: Mistakes) -> None:
    """Check that the names that expressions can use are valid, and that each is defined only once."""
    seen: dict[str, str] = {}
    groups = {f"[{section}]": sections[section] for section in ("stimuli", "parameters", "derived")}
    groups |= {f"[parts.{name}]": conformations_of(part) for name, part in sections["parts"].items()}
    for section, names in groups.items():
        for name in names:
            if not NAME.fullmatch(name):
                mistakes.add(f"{section} {shown(name)}: a name has letters, digits and _, and no digit first")
                mistakes.faulty_names.add(name)
            if seen.setdefault(name, section) != section:
                mistakes.add(f"{section} {name}: the name is already used in {seen[name]}")
                mistakes.faulty_names.add(name)
