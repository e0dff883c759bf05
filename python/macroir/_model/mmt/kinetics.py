"""Finds the Hodgkin-Huxley gates and the Markov schemes in the differential equations of a Myokit model."""

from dataclasses import dataclass

import numpy as np

from ..._errors import InputError, listed, within
from ..entries import arrow
from .equations import (
    Coefficient,
    Expander,
    NotPolynomial,
    Polynomial,
    Translator,
    Variable,
    coefficient_text,
    has_dimension,
    negated,
    plus,
    reached_from,
)
from .guards import millivolt, value_of

_RANGE = np.arange(-150.3, 100, 5)  # in mV, over which a gate's steady state is checked
_NEGLIGIBLE = 1e-5  # Initial values are often written with only six digits.


@dataclass(frozen=True)
class Subscheme:
    """A gate or a Markov scheme, which moves independently of the others."""

    variables: dict[Variable, str]  # our name for each of Myokit's variables; a gate has just one
    conformations: list[str]  # those names, and for a gate that of its other side
    rates: dict[str, str]
    total: float = 1.0  # the variables are this many times the fractions in their conformations

    @property
    def states(self) -> dict[str, str]:
        """Our name for each variable, by its full name."""
        return {variable.qname(): name for variable, name in self.variables.items()}

    @property
    def is_gate(self) -> bool:
        return len(self.variables) == 1

    def initial_fractions(self) -> dict[str, float]:
        """Return the file's initial value of each conformation, with 0 for what is only round-off."""
        values = {name: _initial_value(variable) for variable, name in self.variables.items()}
        values = dict.fromkeys(self.conformations, 1 - sum(values.values())) | values
        return {name: value if value > _NEGLIGIBLE else 0.0 for name, value in values.items()}


def _initial_value(variable: Variable) -> float:
    return variable.initial_value(True) if variable.is_state() else variable.rhs().eval()


def _may_be_fraction(variable: Variable, voltage: Variable) -> bool:
    """Return whether this is a state without a unit that relaxes, and is no concentration or the like.

    Initial values are often careless, so one far from 0 to 1 is allowed if only the voltage moves the state.
    """
    if not variable.is_state() or variable is voltage or has_dimension(variable):
        return False
    inputs = {other for other in reached_from(variable, voltage) if other.is_state() or other is voltage}
    return variable in inputs and (-0.5 <= _initial_value(variable) <= 1.5 or inputs == {variable, voltage})


def is_gating(variable: Variable, voltage: Variable) -> bool:
    """Return whether the variable is the fraction in some state, whose derivative is linear in it."""
    if not _may_be_fraction(variable, voltage):
        return False
    try:
        return max(map(len, Expander(Translator(voltage), {variable}).of_variable(variable)), default=0) == 1
    except NotPolynomial:
        return False
    except InputError:
        return True  # A function that cannot be translated is reported if this variable is needed.


def refuse_nonlinear_gates(current: Variable, gating: list[Variable], voltage: Variable) -> None:
    """Refuse a state that is a gate in all but its equation, and must not be held as a concentration is.

    Such a state multiplies the whole current, or follows the voltage without being fed by a gated current.
    """
    needed = [other for variable in (current, *gating) for other in reached_from(variable, voltage)]
    for state in dict.fromkeys(needed):
        if state in gating or not _may_be_fraction(state, voltage):
            continue
        inputs = reached_from(state, voltage)
        arbitrary = dict.fromkeys(gating, 0.1) | {voltage: 12.3 * millivolt(voltage)}
        shut, half = (value_of(current.rhs(), arbitrary | {state: x}) for x in (0.0, 0.5))
        if shut == 0 != half or (voltage in inputs and set(inputs).isdisjoint(gating)):
            raise InputError(
                f"the speed of the gate {state.qname()} depends on the gate itself, so its equation is not "
                "linear, and is not that of independent channels"
            )


def gating_behind(current: Variable, gating: list[Variable], translator: Translator) -> list[Variable]:
    """Return the variables of the gates and Markov schemes that a current depends on, in the file's order.

    A file may leave one state of a scheme without a differential equation, as 1 minus all the others. That
    variable is included.
    """
    found: set[Variable] = set()
    reached: dict[Variable, None] = {}
    waiting = [current]
    while waiting:
        for variable in reached_from(waiting.pop(), translator.voltage):
            reached[variable] = None
            if variable in gating and variable not in found:
                found.add(variable)
                waiting.append(variable)
    # A state that leads nowhere appears in no other equation, but its own equation names the others.
    for variable in gating:
        sources = [other for other in reached_from(variable, translator.voltage) if other in found]
        if any(other.parent() is variable.parent() for other in sources):
            found.add(variable)
    states = [variable for variable in gating if variable in found]
    expander = Expander(Translator(translator.voltage), found)
    return states + [v for v in reached if v.is_intermediary() and _is_remainder(v, expander)]


def _is_remainder(variable: Variable, expander: Expander) -> bool:
    try:
        polynomial = dict(expander.of_variable(variable))
    except InputError:
        return False
    if polynomial.pop((), None) != {(): 1} or len(polynomial) < 2:
        return False
    return all(len(names) == 1 and coefficient == {(): -1} for names, coefficient in polynomial.items())


def find_subschemes(variables: list[Variable], translator: Translator) -> list[Subscheme]:
    """Sort the gating variables into independent subschemes, and read their rates from the equations."""
    expander = Expander(translator, set(variables))
    equations = {}
    for variable in variables:
        with within(f"the equation of {variable.qname()} is not that of a gate or of a Markov scheme"):
            polynomial = expander.of_variable(variable)
            if any(
                len(names) > 1 for names in polynomial
            ):  # A block that needs an open gate may lack its drug.
                polynomial = Expander(translator, set(variables), drops_zeros=True).of_variable(variable)
        equations[variable.qname()] = polynomial
    label = {name: name for name in equations}
    for name, polynomial in equations.items():
        if any(len(names) > 1 for names in polynomial):
            raise InputError(f"the equation of {name} is not linear in the states, so it is no Markov scheme")
        joined = {label[name], *(label[names[0]] for names in polynomial if names)}
        label = {other: name if old in joined else old for other, old in label.items()}
    subschemes = []
    for group in dict.fromkeys(label.values()):
        members = [variable for variable in variables if label[variable.qname()] == group]
        names = {variable: translator.name(variable) for variable in members}
        if len(members) == 1:
            subschemes.append(_gate(names, equations[members[0].qname()], translator))
        else:
            subschemes.append(_markov_scheme(names, equations))
    return subschemes


def _gate(names: dict[Variable, str], derivative: Polynomial, translator: Translator) -> Subscheme:
    """Read dx/dt = alpha * (1 - x) - beta * x, which is alpha at x = 0 and -beta at x = 1."""
    ((variable, name),), voltage = names.items(), translator.voltage
    opening, closing = (
        sign
        * np.array([value_of(variable.rhs(), {variable: x, voltage: V}) for V in _RANGE * millivolt(voltage)])
        for sign, x in ((1, 0.0), (-1, 1.0))
    )
    with np.errstate(all="ignore"):
        steady = np.nan_to_num(opening / (opening + closing), posinf=0, neginf=0)
    # Fitted steady states often stray a little outside 0 to 1, where one of the rates would be negative.
    total = 1 + float(f"{2 * (steady.max() - 1):.1g}") if steady.max() > 1 + 1e-12 else 1.0
    alpha = derivative.get((), {})
    if total != 1:
        alpha = {(*factors, f"/{total!r}"): number for factors, number in alpha.items()}
    beta = negated(plus(alpha, derivative.get((variable.qname(),), {})))
    other = translator.unique(f"not_{name}")
    rates = {arrow(other, name): coefficient_text(alpha), arrow(name, other): coefficient_text(beta)}
    if -1e-9 < steady.min() < 0:
        rates[arrow(other, name)] = f"max(0, {coefficient_text(alpha)})"
    return Subscheme(names, [name, other], rates, total)


def _markov_scheme(variables: dict[Variable, str], equations: dict[str, Polynomial]) -> Subscheme:
    """Read dx_j/dt = Σ_i x_i Q_ij, in which the coefficient of x_i is the rate from i to j."""
    names = {variable.qname(): name for variable, name in variables.items()}
    remainders = [variable.qname() for variable in variables if not variable.is_state()]
    states = [name for name in names if name not in remainders]
    if len(remainders) > 1 or any(() in equations[state] for state in states):
        raise InputError(
            f"the equations of {listed(names)} are not those of a Markov scheme, where each term is a rate "
            "times a state; if one state is 1 minus the others, make it a variable of its own"
        )
    rates: dict[str, str] = {}
    for source in names:
        row: dict[str, Coefficient] = {target: equations[target].get((source,), {}) for target in states}
        for remainder in remainders:
            row[remainder] = negated(plus(*row.values()))
        del row[source]
        rates |= {arrow(names[source], names[j]): coefficient_text(rate) for j, rate in row.items() if rate}
    total = sum(map(_initial_value, variables))
    if not total > _NEGLIGIBLE:
        raise InputError(
            f"the initial values of {listed(names)} add up to {total:g}, so there are no channels"
        )
    return Subscheme(variables, list(names.values()), rates, total if abs(total - 1) > _NEGLIGIBLE else 1.0)
