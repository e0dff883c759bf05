"""Chooses one channel of a Myokit model, and describes it with the keys of a model file."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ... import _checks as check
from ... import _units as units
from ..._errors import InputError, listed, optional, unknown, warn, within
from ..._files import read_text
from ..cancelling import Factoriser, product_text
from ..compiled import CompiledModel
from ..expression import names_in
from ..toml import MAX_BYTES
from .comparison import Comparison
from .equations import (
    Expander,
    Polynomial,
    Translator,
    Variable,
    coefficient_text,
    has_dimension,
    reached_from,
)
from .kinetics import Subscheme, find_subschemes, gating_behind, is_gating, refuse_nonlinear_gates
from .options import Options

_UNITS = {"time": ("ms", "s", "us"), "current": ("pA", "nA", "uA", "mA", "A"), "voltage": ("mV", "V")}
_STARTING_NOISE, _STARTING_CHANNELS = 1e-3, 1000
ASK_FOR_CHANNELS = (
    "a Myokit model gives the current of all channels together, and not their number N; "
    "give a value to start from, as in `channels=1000`"
)


Build = Callable[[dict[str, Any]], CompiledModel]


def describe(path: Path, options: Options, build: Build) -> dict[str, Any]:
    """Return the keys of a model file for the chosen channel."""
    myokit = optional("myokit", "formats")
    # Only the model's own section is given to the parser, which leaves out the protocol and the script.
    text = re.split(r"^\[\[(?:protocol|script)\]\]", read_text(path, MAX_BYTES), flags=re.MULTILINE)[0]
    try:
        return _describe(myokit.parse_model(text), options, path, build)
    except myokit.MyokitError as error:
        raise InputError(f"Myokit cannot read this model: {error}") from None
    except ArithmeticError as error:
        raise InputError(f"a constant of the model cannot be computed: {error}") from None
    except RecursionError:
        raise InputError("the model's equations are nested too deeply") from None


def _describe(
    model: Any, options: Options, path: Path, build: Build, *, drops_guards: bool = True
) -> dict[str, Any]:
    voltage = find_voltage(model)
    gating = [state for state in model.states() if is_gating(state, voltage)]
    current = choose_current(model, gating, voltage, options)
    channels = (
        _STARTING_CHANNELS if options.channels is None else check.positive(options.channels, "channels")
    )
    translator = Translator(voltage, drops_guards=drops_guards)
    count, noise = translator.unique("N"), translator.unique("noise")
    with within(current.qname()):
        variables = gating_behind(current, gating, translator)
        refuse_nonlinear_gates(current, variables, voltage)
        subschemes = find_subschemes(variables, translator)
        polynomial = dict(Expander(translator, set(variables), keeps_sums=True).of_variable(current))
        recording = {"channels": count, "white_noise": noise}
        if () in polynomial:
            recording["baseline"] = coefficient_text(polynomial.pop(()))
        description = _scheme(subschemes, polynomial, count)
        rates = [rate for subscheme in subschemes for rate in subscheme.rates.values()]
        currents = [*description["currents"].values(), recording.get("baseline", "0")]
        values, derived, held = _definitions([*rates, *currents], translator, variables)
        notes: list[tuple[str, str]] = []  # the code and the text of each warning
        voltage_unit = _unit(voltage, "voltage", None, notes)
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
    description |= {
        "name": f"{model.name() or path.stem}, {current.qname()}",
        "units": chosen_units,
        "stimuli": {"V": voltage_unit},
        "parameters": parameters | {count: channels, noise: _STARTING_NOISE},
        "derived": derived,
        "recording": recording,
    }
    with within(current.qname()):
        comparison = Comparison(build(description), subschemes, voltage)
        # A 0/0 of a form that is not cancelled needs its guard after all.
        needs_guards = not all(comparison.is_smooth_at(guard.level) for guard in translator.guards.values())
        if not needs_guards:
            comparison.check(current)
            if unoccupied := comparison.unoccupied_states():
                description["initial"] = {"equilibrium_without": unoccupied}
                text = (
                    f"sweeps start without {listed(unoccupied)}, which the file's initial values never "
                    f"lead to"
                )
                notes.append(("myokit-unoccupied", text))
    if needs_guards:
        return _describe(model, options, path, build, drops_guards=False)
    for code, text in notes + _corrections(subschemes, translator):
        warn(code, f"{path}: {text}")
    return description


def _corrections(subschemes: list[Subscheme], translator: Translator) -> list[tuple[str, str]]:
    """Return the code and the text of a warning for each thing in the file that is probably a slip."""
    notes = []
    for subscheme in subschemes:
        if subscheme.total != 1:
            names, total = listed(subscheme.states), f"{subscheme.total:.6g}"
            if subscheme.is_gate:
                cause = (
                    f"the steady state of {names} exceeds 1, so the gate is taken as a fraction of {total}"
                )
            else:
                cause = f"the initial values of {names} add up to {total}, and the equations keep that sum"
            notes.append(("myokit-total", f"{cause}; the current of one channel is scaled to match"))
    for equation, guard in translator.guards.items():
        if not math.isclose(guard.stated, guard.limit, rel_tol=1e-4):
            limit = f" ({guard.limit:.6g})" * math.isfinite(guard.limit)
            text = (
                f"{equation[:80]} gives {guard.stated:.6g} for the 0/0 at V = {guard.level:g}, which is not "
                f"the limit{limit}; the limit is used instead"
            )
            notes.append(("myokit-guard", text))
    return notes


def _scheme(subschemes: list[Subscheme], current: Polynomial, count: str) -> dict[str, Any]:
    """Return the states or parts, and the current of one channel.

    A gate that the current has to the power p is p independent copies, all of which must be open.
    """
    names = {full: name for subscheme in subschemes for full, name in subscheme.states.items()}
    if not current:
        raise InputError("with the file's constants, this current does not depend on any gate or state")
    totals = {full: subscheme.total for subscheme in subschemes for full in subscheme.states}
    sizes = {
        term: product_text(
            math.prod(totals[full] for full in term), [(coefficient_text(size), 1), (count, -1)]
        )
        for term, size in current.items()
    }
    owner = {full: index for index, subscheme in enumerate(subschemes) for full in subscheme.states}
    owners = {term: [owner[full] for full in term] for term in current}
    copies = [max(1, *(row.count(index) for row in owners.values())) for index in range(len(subschemes))]
    if copies == [1] and not subschemes[0].is_gate:
        currents = {names[state]: size for (state,), size in sizes.items()}
        return {"states": list(names.values()), "rates": subschemes[0].rates, "currents": currents}
    parts = {}
    for subscheme, number in zip(subschemes, copies, strict=True):
        suffix = "gate" if subscheme.is_gate else "scheme"
        parts[f"{subscheme.conformations[0]}_{suffix}"] = {"copies": number, **subscheme.rates}
    term, *others = current
    if not others and len(set(term)) == len(set(owners[term])):
        words = [names[x] + str(term.count(x)) * (term.count(x) > 1) for x in names if x in term]
        return {"parts": parts, "currents": {" ".join(words): sizes[term]}}
    terms = []
    for term, size in sizes.items():
        factors = [size]
        # Each factor is the chance that one more of the copies, chosen at random, is in that conformation.
        for place, (full, index) in enumerate(zip(term, owners[term], strict=True)):
            alike, left = term[:place].count(full), copies[index] - owners[term][:place].count(index)
            factors.append(names[full] if copies[index] == 1 else f"({names[full]} - {alike}) / {left}")
        terms.append(" * ".join(factors))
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
    if not currents and (total := model.label("cellular_current")) is not None:
        # The current of a ligand-gated channel need not depend on the voltage.
        currents = [total] if not set(reached_from(total, voltage)).isdisjoint(gating) else []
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
