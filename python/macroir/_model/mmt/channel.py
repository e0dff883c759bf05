"""Chooses one channel of a Myokit model, and describes it with the keys of a model file."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ... import _checks as check
from ... import _native
from ... import _units as units
from ..._errors import InputError, listed, optional, unknown, warn, within
from ..._files import read_text
from ..cancelling import Factoriser, product_text
from ..entries import Mistakes
from ..expression import names_in
from ..program import compile_sections
from ..toml import MAX_BYTES
from .equations import (
    Expander,
    Polynomial,
    Translator,
    Variable,
    coefficient_text,
    has_dimension,
    reached_from,
)
from .kinetics import Subscheme, find_subschemes, gating_behind, is_gating
from .options import Options

_UNITS = {"time": ("ms", "s", "us"), "current": ("pA", "nA", "uA", "mA", "A"), "voltage": ("mV", "V")}
_STARTING_NOISE, _STARTING_CHANNELS = 1e-3, 1000
ASK_FOR_CHANNELS = (
    "a Myokit model gives the current of all channels together, and not their number N; "
    "give a value to start from, as in `channels=1000`"
)


def describe(path: Path, options: Options) -> dict[str, Any]:
    """Return the keys of a model file for the chosen channel."""
    myokit = optional("myokit", "formats")
    # Only the model's own section is given to the parser, which leaves out the protocol and the script.
    text = re.split(r"^\[\[(?:protocol|script)\]\]", read_text(path, MAX_BYTES), flags=re.MULTILINE)[0]
    try:
        return _describe(myokit.parse_model(text), options, path)
    except myokit.MyokitError as error:
        raise InputError(f"Myokit cannot read this model: {error}") from None
    except ArithmeticError as error:
        raise InputError(f"a constant of the model cannot be computed: {error}") from None
    except RecursionError:
        raise InputError("the model's equations are nested too deeply") from None


def _describe(model: Any, options: Options, path: Path) -> dict[str, Any]:
    voltage = find_voltage(model)
    gating = [state for state in model.states() if is_gating(state, voltage)]
    current = choose_current(model, gating, voltage, options)
    channels = (
        _STARTING_CHANNELS if options.channels is None else check.positive(options.channels, "channels")
    )
    translator = Translator(voltage)
    count, noise = translator.unique("N"), translator.unique("noise")
    with within(current.qname()):
        variables = gating_behind(current, gating, translator)
        subschemes = find_subschemes(variables, translator)
        polynomial = dict(Expander(translator, set(variables), keeps_sums=True).of_variable(current))
        recording = {"channels": count, "white_noise": noise}
        if () in polynomial:
            recording["baseline"] = coefficient_text(polynomial.pop(()))
        description = _scheme(subschemes, polynomial, count)
        rates = [rate for subscheme in subschemes for rate in subscheme.rates.values()]
        exits = [rate for subscheme in subschemes for rate in subscheme.exits.values()]
        currents = [*description["currents"].values(), recording.get("baseline", "0")]
        values, derived, held = _definitions([*rates, *exits, *currents], translator, variables)
        notes: list[tuple[str, str]] = []  # the code and the text of each warning
        voltage_unit = _unit(voltage, "voltage", None, notes)
        for subscheme in subschemes:
            _check_exits(subscheme, values, derived, voltage_unit)
    # The conductance and the constants of the rates are left to be fitted. The reversal potential is not.
    free = _names_behind(rates, derived)
    factors = Factoriser(derived).product(currents[0]).powers
    free.update([name for name in values if factors.get(name) == 1][:1])
    parameters: dict[str, Any] = {
        name: {"value": value, "fixed": name not in free or name in held} for name, value in values.items()
    }
    chosen_units = {
        "time": _unit(model.time(), "time", options.time_unit, notes),
        "current": _unit(current, "current", options.current_unit, notes),
    }
    if options.channels is None:
        text = f"{ASK_FOR_CHANNELS}. Until then N is {_STARTING_CHANNELS}, which does not affect the mean"
        notes.append(("myokit-channels", text))
    if held:
        text = f"these are held at their initial values, as fixed parameters: {listed(held)}"
        notes.append(("myokit-held", text))
    if "*" in description["currents"]:
        text = (
            "the current is a sum over gates, read here as the levels of one kind of channel; the mean is "
            "the file's, but the fluctuations would differ for a mixture of kinds"
        )
        notes.append(("myokit-sum-of-gates", text))
    for code, text in notes:
        warn(code, f"{path}: {text}")
    return description | {
        "name": f"{model.name() or path.stem}, {current.qname()}",
        "units": chosen_units,
        "stimuli": {"V": voltage_unit},
        "parameters": parameters | {count: channels, noise: _STARTING_NOISE},
        "derived": derived,
        "recording": recording,
    }


def _scheme(subschemes: list[Subscheme], current: Polynomial, count: str) -> dict[str, Any]:
    """Return the states or parts, and the current of one channel.

    A gate that the current has to the power p is p independent copies, all of which must be open.
    """
    names = {full: name for subscheme in subschemes for full, name in subscheme.states.items()}
    if not current:
        raise InputError("this is not a current through gates or through the states of a Markov scheme")
    schemes = [subscheme.states for subscheme in subschemes if not subscheme.is_gate]
    if any(sum(name in states for name in term) > 1 for states in schemes for term in current):
        raise InputError("the current multiplies two states of one Markov scheme, which no channel can do")
    sizes = {
        term: product_text(1, [(coefficient_text(size), 1), (count, -1)]) for term, size in current.items()
    }
    first, *others = subschemes
    if not others and not first.is_gate:
        currents = {names[state]: size for (state,), size in sizes.items()}
        return {"states": list(names.values()), "rates": first.rates, "currents": currents}
    copies = {full: max(1, *(term.count(full) for term in current)) for full in names}
    parts = {}
    for subscheme in subschemes:
        full, name = next(iter(subscheme.states.items()))
        suffix = "gate" if subscheme.is_gate else "scheme"
        parts[f"{name}_{suffix}"] = {"copies": copies[full], **subscheme.rates}
    if len(current) == 1:
        ((term, size),) = sizes.items()
        words = [
            names[full] + (str(copies[full]) if copies[full] > 1 else "") for full in names if full in term
        ]
        return {"parts": parts, "currents": {" ".join(words): size}}
    # If k of a gate's n copies are open, the mean of k (k - 1) ... / (n (n - 1) ...) is the gate's power.
    terms = []
    for term, size in sizes.items():
        factors = [
            names[full] if copies[full] == 1 else f"({names[full]} - {i}) / {copies[full] - i}"
            for full in dict.fromkeys(term)
            for i in range(term.count(full))
        ]
        terms.append(" * ".join([size, *factors]))
    return {"parts": parts, "currents": {"*": " + ".join(terms)}}


def _definitions(
    expressions: list[str], translator: Translator, gating: list[Variable]
) -> tuple[dict[str, float], dict[str, str], list[str]]:
    """Return the constants and the derived quantities that the expressions need, each after those it uses.

    The third result names the constants that vary in Myokit's model, such as concentrations.
    """
    values: dict[str, float] = {}
    derived: dict[str, str] = {}
    held = []

    def define(expression: str) -> None:
        variables = {name: variable for variable, name in translator.names.items()}
        for name in names_in(expression):
            variable: Variable = variables.get(name)
            if variable in (None, translator.voltage, *gating) or name in values or name in derived:
                continue
            if variable.binding() == "time":
                raise InputError(f"the channel depends on {variable.qname()}, the time itself")
            if variable.is_state() or variable.is_bound():
                held.append(name)
                values[name] = variable.initial_value(True) if variable.is_state() else variable.rhs().eval()
            elif not variable.rhs().references():
                values[name] = variable.rhs().eval()
            else:
                try:
                    text = translator.text(variable.rhs())
                except InputError as error:
                    inputs = reached_from(variable, translator.voltage)
                    if translator.voltage in inputs or any(other.binding() == "time" for other in inputs):
                        raise InputError(f"{variable.qname()}: {error}") from None
                    # This is constant under voltage clamp, so its value will do in place of its equation.
                    held.append(name)
                    values[name] = variable.rhs().eval()
                    continue
                define(text)
                derived[name] = text

    for expression in expressions:
        define(expression)
    return dict(sorted(values.items())), derived, held


def _names_behind(expressions: list[str], derived: Mapping[str, str]) -> set[str]:
    """Return the names that the expressions use, also by way of `derived`, which is in working order."""
    names = {name for expression in expressions for name in names_in(expression)}
    for name in reversed(list(derived)):
        if name in names:
            names.update(names_in(derived[name]))
    return names


def _check_exits(
    subscheme: Subscheme, values: Mapping[str, float], derived: Mapping[str, str], voltage_unit: str
) -> None:
    """Check that what leaves each state of a Markov scheme is what arrives in the others."""
    if subscheme.is_gate:
        return
    states = list(subscheme.exits)
    # The exit rates stand in for the currents, so that each gets a register.
    sections = {"states": states, "parameters": values, "stimuli": ["V"], "derived": derived, "initial": {}}
    sections |= {"rates": subscheme.rates, "currents": subscheme.exits, "open_noise": {}, "recording": {}}
    mistakes = Mistakes()
    scheme = compile_sections(sections, [], mistakes)
    mistakes.raise_any()
    levels = np.array([[-0.0813], [-0.0271], [0.0233]]) * units.factor("V", voltage_unit)
    for registers in _native.core.registers(scheme, np.array(list(values.values()), dtype=float), levels):
        arrivals = np.bincount(scheme.transitions[:, 0], registers[scheme.transitions[:, 2]], len(states))
        wrong = ~np.isclose(arrivals, registers[scheme.currents], rtol=1e-9, atol=0, equal_nan=True)
        if wrong.any():
            raise InputError(
                f"what leaves the state {states[wrong.argmax()]} is not what arrives in the other states, "
                "so these equations are not those of a Markov scheme"
            )


def _unit(variable: Variable, kind: str, given: str | None, notes: list[tuple[str, str]]) -> str:
    """Return the unit that the file states, or else the given one, or else the usual one with a note."""
    parse_unit, stated = optional("myokit", "formats").parse_unit, variable.unit()
    known = [name for name in _UNITS[kind] if stated == parse_unit(name)]
    if given is not None:
        with within(f"{kind}_unit"):
            units.require_kind(check.text(given, "the unit"), kind)
            if known and not units.same(given, known[0]):
                raise InputError(f"the file states that {variable.qname()} is in {known[0]}, not {given}")
        return given
    if known:
        return known[0]
    usual = _UNITS[kind][0]
    if kind != "current" and has_dimension(variable):
        raise InputError(
            f"{variable.qname()} is in {stated}, but it must be in one of {listed(_UNITS[kind])}"
        )
    cure = "state it in the file" if kind == "voltage" else f'give `{kind}_unit="{usual}"`'
    found = "has no unit" if stated is None else f"is in {stated}, which is no unit of {kind}"
    text = f"{variable.qname()} {found}, so its numbers are read as {usual}; to choose the unit, {cure}"
    notes.append(("myokit-unit", text))
    return usual


def find_voltage(model: Any) -> Variable:
    if (labelled := model.label("membrane_potential")) is not None:
        return labelled
    named = [variable for variable in model.variables() if variable.name().lower() in ("v", "vm")]
    if len(named) != 1:
        raise InputError("the voltage cannot be told; add the line 'label membrane_potential' under it")
    return named[0]


def choose_current(model: Any, gating: list[Variable], voltage: Variable, options: Options) -> Variable:
    """Return the current that the options name, or the only one that fits them."""
    everything = {variable.qname(): variable for variable in model.variables()}
    component = None if options.component is None else check.text(options.component, "component")
    if options.current is not None:
        name = check.text(options.current, "current")
        name = f"{component}.{name}" if component and "." not in name else name
        if name not in everything:
            likely = _currents(everything.values(), gating, voltage)
            raise unknown("current", name, [variable.qname() for variable in likely] or everything)
        if everything[name].is_state() or not set(reached_from(everything[name], voltage)) & set(gating):
            raise InputError(
                f"{name} is not a current through gates or through the states of a Markov scheme"
            )
        return everything[name]
    currents = _currents(everything.values(), gating, voltage)
    if not currents:
        raise InputError(
            "no variable looks like a current through Hodgkin-Huxley gates or a Markov scheme; "
            'if there is one, give `current="component.name"`'
        )
    components = list(dict.fromkeys(variable.parent().name() for variable in currents))
    if component is not None:
        if component not in components:
            raise unknown("component with a current", component, components)
        currents, components = [v for v in currents if v.parent().name() == component], [component]
    if len(currents) == 1:
        return currents[0]
    if len(components) == len(currents):
        choices, keyword = components, "component"
    else:
        choices, keyword = [variable.qname() for variable in currents], "current"
    raise InputError(
        f'choose one {keyword} of {listed(choices, 60)}, as in `{keyword}="{choices[0]}"`'
        + (f". Also, {ASK_FOR_CHANNELS}" if options.channels is None else "")
    )


def _currents(variables: Iterable[Variable], gating: list[Variable], voltage: Variable) -> list[Variable]:
    """Return the variables that depend on both the voltage and some gating, but on no other such variable."""
    in_kinetics = {variable for state in gating for variable in reached_from(state, voltage)}
    behind = {
        variable: set(reached_from(variable, voltage))
        for variable in variables
        if variable.is_intermediary() and variable not in in_kinetics
    }
    driven = [v for v, used in behind.items() if voltage in used and not used.isdisjoint(gating)]
    # Beside a current that has a unit, a variable without one is a fraction, such as a weighted sum of gates.
    with_units = {variable.parent() for variable in driven if has_dimension(variable)}
    driven = [v for v in driven if has_dimension(v) or v.parent() not in with_units]
    return [variable for variable in driven if behind[variable].isdisjoint(driven)]
