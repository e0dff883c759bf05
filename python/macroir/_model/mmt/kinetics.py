"""Finds the Hodgkin-Huxley gates and the Markov schemes in the differential equations of a Myokit model."""

from dataclasses import dataclass

from ..._errors import InputError, listed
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


@dataclass(frozen=True)
class Subscheme:
    """A gate or a Markov scheme, which moves independently of the others."""

    states: dict[str, str]  # our name for each of Myokit's variables, by its full name; a gate has just one
    rates: dict[str, str]
    exits: dict[str, str]  # for a Markov scheme, the file's total rate out of each state, to check the rates

    @property
    def is_gate(self) -> bool:
        return len(self.states) == 1


def is_gating(variable: Variable, voltage: Variable) -> bool:
    """Return whether the variable is the fraction in some state, and not a concentration or the like.

    It must be a state without a unit that starts between 0 and 1, and whose derivative is linear in itself.
    """
    if not variable.is_state() or variable is voltage:
        return False
    if has_dimension(variable) or not -1e-9 <= variable.initial_value(True) <= 1 + 1e-9:
        return False
    try:
        return max(map(len, Expander(Translator(voltage), {variable}).of_variable(variable)), default=0) == 1
    except NotPolynomial:
        return False
    except InputError:
        return True  # A function that cannot be translated is reported if this variable is needed.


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
    equations = {variable.qname(): expander.of_variable(variable) for variable in variables}
    label = {name: name for name in equations}
    for name, polynomial in equations.items():
        if any(len(names) > 1 for names in polynomial):
            raise InputError(f"the equation of {name} is not linear in the states, so it is no Markov scheme")
        joined = {label[name], *(label[names[0]] for names in polynomial if names)}
        label = {other: name if old in joined else old for other, old in label.items()}
    subschemes = []
    for group in dict.fromkeys(label.values()):
        members = [variable for variable in variables if label[variable.qname()] == group]
        names = {variable.qname(): translator.name(variable) for variable in members}
        if len(members) == 1:
            subschemes.append(_gate(names, equations[members[0].qname()], translator))
        else:
            remainders = [variable.qname() for variable in members if not variable.is_state()]
            subschemes.append(_markov_scheme(names, equations, remainders))
    return subschemes


def _gate(names: dict[str, str], derivative: Polynomial, translator: Translator) -> Subscheme:
    """Read dx/dt = alpha * (1 - x) - beta * x, which is alpha at x = 0 and -beta at x = 1."""
    ((full_name, name),) = names.items()
    alpha = derivative.get((), {})
    beta = negated(plus(alpha, derivative.get((full_name,), {})))
    other = translator.unique(f"not_{name}")
    rates = {arrow(other, name): coefficient_text(alpha), arrow(name, other): coefficient_text(beta)}
    return Subscheme(names, rates, {})


def _markov_scheme(
    names: dict[str, str], equations: dict[str, Polynomial], remainders: list[str]
) -> Subscheme:
    """Read dx_j/dt = Σ_i x_i Q_ij, in which the coefficient of x_i is the rate from i to j."""
    states = [name for name in names if name not in remainders]
    if len(remainders) > 1 or any(() in equations[state] for state in states):
        raise InputError(
            f"the equations of {listed(names)} are not those of a Markov scheme, where each term is a rate "
            "times a state; if one state is 1 minus the others, make it a variable of its own"
        )
    rates: dict[str, str] = {}
    exits = {}
    for source in names:
        row: dict[str, Coefficient] = {target: equations[target].get((source,), {}) for target in states}
        for remainder in remainders:
            row[remainder] = negated(plus(*row.values()))
        exits[names[source]] = coefficient_text(negated(row.pop(source)))
        rates |= {arrow(names[source], names[j]): coefficient_text(rate) for j, rate in row.items() if rate}
    return Subscheme(names, rates, exits)
