"""Writes a channel as a Myokit model, and by way of that as CellML 2.0."""

import re
from collections.abc import Mapping

from ... import _units as units
from ..._errors import optional
from ..compiled import CompiledModel
from .equations import Equations, Language, number, remark, total

_KEYWORDS = "and or not in use as bind label infinity nan"
_LANGUAGE = Language(
    reserved=frozenset(f"{_KEYWORDS} engine membrane inputs time current".split()),
    # Near zero the closed forms lose their digits. With these limits, both branches are good to 1e-10.
    functions={
        "exprel": "if(abs({0}) < 1e-5, 1 + {0} / 2, (exp({0}) - 1) / {0})",
        "tanh": "if(abs({0}) < 1e-5, {0}, 1 - 2 / (exp(2 * {0}) + 1))",
        "min": "if({0} < {1}, {0}, {1})",
        "max": "if({0} > {1}, {0}, {1})",
    },
    quantity="{} [{}]",
    voltage="membrane.V",
    ligand="inputs.{}",
)
_START = "The initial values are for the parameters and the levels of the inputs that are written here."


def text(model: CompiledModel, stem: str, holding: Mapping[str, float | str] | None) -> str:
    """Return a Myokit model in which the channel is one component, under voltage clamp."""
    equations = Equations(model, stem, holding, _LANGUAGE)
    return "\n".join([*equations.header("#", _START), *_lines(equations), ""])


def cellml(model: CompiledModel, stem: str, holding: Mapping[str, float | str] | None) -> str:
    """Return the same model as CellML 2.0."""
    myokit, writer = optional("myokit", "formats"), optional("myokit.formats.cellml.v2", "formats")
    equations = Equations(model, stem, holding, _LANGUAGE)
    document = writer.Model.from_myokit_model(myokit.parse_model("\n".join(_lines(equations))))
    first_tag, rest = writer.write_string(document).decode().split("\n", 1)
    # A comment in XML cannot hold two hyphens in a row.
    header = [re.sub("-(?=-)", "- ", line) for line in equations.header(" ", _START)]
    return "\n".join([first_tag, "<!--", *header, "-->", rest])


def _variable(name: str, expression: str, unit: str = "1", suffix: str = "") -> str:
    return f"{name} = {expression}{suffix}\n    in [{unit}]"


def _lines(equations: Equations) -> list[str]:
    channel, states = equations.name, equations.states
    unit = "pA" if units.kind(equations.model.units["current"]) == "current" else "A/F"
    lines = ["[[model]]", f"name: {channel}"]
    lines += [f"{channel}.{s} = {number(p)}" for s, p in zip(states, equations.occupancy(), strict=True)]
    lines += ["", "[engine]", _variable("time", "0 [ms]", "ms", " bind time"), "", "[membrane]"]
    lines += [_variable("V", equations.quantity(equations.voltage, "mV"), "mV", " label membrane_potential")]
    # Only what another component uses gets a public interface in CellML.
    lines += [_variable("i_ion", f"{channel}.current", unit, " label cellular_current")]
    if equations.inputs:
        lines += ["", "[inputs]"]
        lines += [_variable(i.name, equations.quantity(i.level, i.unit), i.unit) for i in equations.inputs]
    lines += ["", f"[{channel}]"]
    for name, parameter in equations.parameters.items():
        lines.append(_variable(name, number(parameter.value), suffix=remark("#", parameter.unit)))
    lines += [_variable(name, expression) for name, expression in equations.definitions().items()]
    leaving: dict[str, list[str]] = {state: [] for state in states}
    arriving: dict[str, list[str]] = {state: [] for state in states}
    for (source, target), (name, expression) in equations.rates.items():
        lines.append(_variable(name, expression, "1/ms"))
        leaving[source].append(name)
        arriving[target].append(f"{name} * {source}")
    for state in states:
        gain = f"{total(arriving[state])} " if arriving[state] else ""
        lines.append(_variable(f"dot({state})", f"{gain}- {total(leaving[state] or ['0 [1/ms]'])} * {state}"))
    levels, current = equations.current(unit)
    return lines + [_variable(name, value, unit) for name, value in (levels | {"current": current}).items()]
