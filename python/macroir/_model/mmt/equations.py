"""Translates Myokit's expressions into ours, and writes them as polynomials in the gating variables."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

from ..._errors import InputError
from ..cancelling import product_text
from .guards import Guard, find_guard

Variable = Any  # a myokit.Variable
Equation = Any  # a myokit.Expression
# A coefficient is a sum of terms, each a whole number times some factors that are given as text. Keeping the
# terms apart lets them cancel exactly, as alpha does in dx/dt = alpha * (1 - x) - beta * x at x = 1.
Coefficient = dict[tuple[str, ...], int]
# A polynomial has a coefficient for each product of gating variables, which is a sorted tuple of their names.
Polynomial = dict[tuple[str, ...], Coefficient]

_OPERATORS = {"Plus": "+", "Minus": "-", "Multiply": "*", "Divide": "/", "Power": "**"}
_FUNCTIONS = {"Exp": "exp", "Log": "log", "Log10": "log10", "Sqrt": "sqrt", "Abs": "abs"}
_SUMS: tuple[str, ...] = ("Plus", "Minus")
_PRODUCTS = ("Multiply", "Divide")
_MOST_TERMS = 2000


class NotPolynomial(InputError):
    """An expression is not a sum of products of the gating variables."""


def kind(equation: Equation) -> str:
    return type(equation).__name__


def has_dimension(variable: Variable) -> bool:
    """Return whether the file gives the variable a unit that is more than a plain number."""
    return variable.unit() is not None and any(variable.unit().exponents())


def used_by(variable: Variable) -> list[Variable]:
    """Return the variables that a variable's equation names, in a fixed order."""
    return sorted({name.var() for name in variable.rhs().references()}, key=lambda other: other.qname())


def reached_from(variable: Variable, voltage: Variable) -> list[Variable]:
    """Return all that a variable's equation depends on. The equations of states are not followed."""
    found: dict[Variable, None] = {}
    waiting = [variable]
    while waiting:
        for other in used_by(waiting.pop()):
            if other not in found:
                found[other] = None
                if not other.is_state() and other is not voltage:
                    waiting.append(other)
    return list(found)


def branches(equation: Equation) -> tuple[Equation, Equation, Equation]:
    """Return the first condition of an if or a piecewise, the value if it holds, and the value if not."""
    condition, chosen, *rest = equation
    return condition, chosen, rest[0] if len(rest) == 1 else type(equation)(*rest)


def plus(*coefficients: Coefficient) -> Coefficient:
    total: Counter[tuple[str, ...]] = Counter()
    for coefficient in coefficients:
        total.update(coefficient)
    return {factors: number for factors, number in total.items() if number}


def negated(coefficient: Coefficient) -> Coefficient:
    return {factors: -number for factors, number in coefficient.items()}


def coefficient_text(coefficient: Coefficient) -> str:
    text = ""
    for factors, number in sorted(coefficient.items(), key=lambda term: term[1] < 0):
        powers = [(factor.removeprefix("/"), -1 if factor.startswith("/") else 1) for factor in factors]
        sign = (" + " if number > 0 else " - ") if text else ("" if number > 0 else "-")
        text += sign + product_text(abs(number), powers)
    return text or "0"


class Translator:
    """Translates the equations of one model, and gives its variables names that are unique in ours."""

    def __init__(self, voltage: Variable, *, drops_guards: bool = False) -> None:
        self.voltage, self.drops_guards = voltage, drops_guards
        self.guards: dict[str, Guard] = {}  # those that were dropped, by their text
        self.names: dict[Variable, str] = {voltage: "V"}
        self._taken = {"V"}

    def unique(self, *choices: str) -> str:
        """Claim the first of these names that is free, or else the last with a number added."""
        numbered = (f"{choices[-1]}_{number}" for number in itertools.count(2))
        name = next(name for name in itertools.chain(choices, numbered) if name not in self._taken)
        self._taken.add(name)
        return name

    def name(self, variable: Variable) -> str:
        if variable not in self.names:
            path = variable.qname().split(".")
            self.names[variable] = self.unique("_".join(path[1:]), "_".join(path))
        return self.names[variable]

    def text(self, equation: Equation) -> str:
        """Return the expression in our notation."""
        what = kind(equation)
        if what == "Number":
            return repr(float(equation.value())).removesuffix(".0")
        if what == "Name":
            return self.name(equation.var())
        if what in ("If", "Piecewise"):
            return self._choice(equation)
        if what == "PrefixPlus":
            return self.text(equation[0])
        if what == "PrefixMinus":
            return f"-{self._operand(equation[0], _SUMS + _PRODUCTS)}"
        if what in _OPERATORS:
            left, right = ((), _SUMS) if what in _SUMS else (_SUMS, _SUMS + _PRODUCTS)
            if what == "Power":
                left = right = (*_SUMS, *_PRODUCTS, "Power", "PrefixMinus", "PrefixPlus")
            a, b = self._operand(equation[0], left), self._operand(equation[1], right)
            return f"{a} {_OPERATORS[what]} {b}"
        if what == "Log" and len(equation) == 2:
            return f"(log({self.text(equation[0])}) / log({self.text(equation[1])}))"
        if what in _FUNCTIONS:
            return f"{_FUNCTIONS[what]}({self.text(equation[0])})"
        raise InputError(f"{equation.code()[:80]} cannot be written in the expressions of a model file")

    def _operand(self, equation: Equation, looser: Collection[str]) -> str:
        text = self.text(equation)
        is_negative = text.startswith("-") and "Power" in looser
        needs_brackets = kind(equation) in looser or kind(equation) == "PrefixPlus" or is_negative
        return f"({text})" if needs_brackets else text

    def without_guard(self, equation: Equation) -> Equation | None:
        """Return the usual branch if the other is only there for its 0/0."""
        if self.drops_guards and (guard := find_guard(*branches(equation), self.voltage)):
            self.guards[equation.code()] = guard
            return guard.usual
        return None

    def _choice(self, equation: Equation) -> str:
        """Write "a if c else b" as a**c * b**(1 - c), where c is 0 or 1.

        Unlike c * a + (1 - c) * b, this is defined where the branch that is not taken is not.
        """
        if (usual := self.without_guard(equation)) is not None:
            return f"({self.text(usual)})"
        condition, chosen, rest = branches(equation)
        other, holds = self.text(rest), self.condition(condition)
        return f"(({self.text(chosen)}) ** {holds} * ({other}) ** (1 - {holds}))"

    def condition(self, equation: Equation) -> str:
        """Return an expression that is 1 where the condition holds, and 0 elsewhere."""
        what = kind(equation)
        if what == "Not":
            return f"(1 - {self.condition(equation[0])})"
        if what in ("And", "Or"):
            return f"{'min' if what == 'And' else 'max'}({', '.join(map(self.condition, equation))})"
        if what not in ("More", "Less", "NotEqual", "LessEqual", "MoreEqual", "Equal"):
            raise InputError(f"the condition {equation.code()[:80]} is not a comparison")
        a, b = (self._operand(side, _SUMS) for side in equation)
        excess = f"{b} - {a}" if what in ("Less", "MoreEqual") else f"{a} - {b}"
        # Any difference that floating-point numbers of ordinary size can have is scaled to beyond 1.
        step = f"min(1, max(0, 1e300 * {'abs' if what in ('NotEqual', 'Equal') else ''}({excess})))"
        return step if what in ("More", "Less", "NotEqual") else f"(1 - {step})"


class Expander:
    """Multiplies expressions out into polynomials in the `gating` variables.

    With `keeps_sums`, a factor without gating variables stays whole, as a driving force V - E should.
    With `drops_zeros`, a constant that is zero in the file removes the terms that it multiplies.
    """

    def __init__(
        self,
        translator: Translator,
        gating: Collection[Variable],
        *,
        keeps_sums: bool = False,
        drops_zeros: bool = False,
    ) -> None:
        self.translator, self.gating, self.keeps_sums = translator, gating, keeps_sums
        self.drops_zeros = drops_zeros
        self._polynomials: dict[Variable, Polynomial] = {}
        self._varies: dict[Variable, bool] = {}

    def of_variable(self, variable: Variable) -> Polynomial:
        """Return the right-hand side of the variable's equation, which for a state is its derivative."""
        if variable not in self._polynomials:
            self._polynomials[variable] = self._expand(variable.rhs())
        return self._polynomials[variable]

    def _is_constant(self, equation: Equation) -> bool:
        """Myokit takes a voltage that is given as a number for a constant too."""
        return equation.is_constant() and not equation.depends_on(self.translator.voltage.lhs(), deep=True)

    def _has_gating(self, equation: Equation) -> bool:
        return any(self._variable_has_gating(name.var()) for name in equation.references())

    def _variable_has_gating(self, variable: Variable) -> bool:
        if variable not in self._varies:
            is_input = variable.is_state() or variable is self.translator.voltage
            self._varies[variable] = variable in self.gating or (
                not is_input and self._has_gating(variable.rhs())
            )
        return self._varies[variable]

    def _expand(self, equation: Equation) -> Polynomial:
        what = kind(equation)
        if self.drops_zeros and self._is_constant(equation) and equation.eval() == 0:
            return {}
        if what in _SUMS:
            second = self._expand(equation[1])
            second = _negative(second) if what == "Minus" else second
            return _sum([*self._expand(equation[0]).items(), *second.items()])
        if what in ("PrefixPlus", "PrefixMinus"):
            inner = self._expand(equation[0])
            return _negative(inner) if what == "PrefixMinus" else inner
        if not self._has_gating(equation):
            return {(): {self._factors(equation): 1}}
        if what == "Name":
            variable = equation.var()
            return {(variable.qname(),): {(): 1}} if variable in self.gating else self.of_variable(variable)
        if what in ("If", "Piecewise") and not self._has_gating(equation[0]):
            return self._choice(equation)
        if what == "Multiply":
            return _product(*(self._factor(side) for side in equation))
        if what == "Divide" and not self._has_gating(equation[1]):
            return _product(self._expand(equation[0]), {(): {(f"/{self.translator.text(equation[1])}",): 1}})
        if (
            what == "Power"
            and self._is_constant(equation[1])
            and (power := equation[1].eval()) in range(1, 33)
        ):
            result = base = self._expand(equation[0])
            for _ in range(int(power) - 1):
                result = _product(result, base)
            return result
        raise NotPolynomial(f"{equation.code()[:80]} is not a sum of products of the gating variables")

    def _choice(self, equation: Equation) -> Polynomial:
        condition, chosen, other = branches(equation)
        if self._is_constant(condition):
            return self._expand(chosen if condition.eval() else other)
        if (usual := self.translator.without_guard(equation)) is not None:
            return self._expand(usual)
        holds = self.translator.condition(condition)
        first = _product(self._expand(chosen), {(): {(holds,): 1}})
        second = _product(self._expand(other), {(): {(f"1 - {holds}",): 1}})
        return _sum([*first.items(), *second.items()])

    def _factor(self, equation: Equation) -> Polynomial:
        if self.keeps_sums and kind(equation) in _SUMS and not self._has_gating(equation):
            return {(): {(self.translator.text(equation),): 1}}
        return self._expand(equation)

    def _factors(self, equation: Equation) -> tuple[str, ...]:
        if kind(equation) == "Multiply":
            return tuple(sorted(self._factors(equation[0]) + self._factors(equation[1])))
        text = self.translator.text(equation)
        return () if text == "1" else (text,)


def _negative(polynomial: Polynomial) -> Polynomial:
    return {variables: negated(coefficient) for variables, coefficient in polynomial.items()}


def _sum(terms: list[tuple[tuple[str, ...], Coefficient]]) -> Polynomial:
    total: Polynomial = {}
    for variables, coefficient in terms:
        total[variables] = plus(total.get(variables, {}), coefficient)
    return {variables: coefficient for variables, coefficient in total.items() if coefficient}


def _terms(polynomial: Polynomial) -> Iterator[tuple[tuple[str, ...], tuple[str, ...], int]]:
    for variables, coefficient in polynomial.items():
        for factors, number in coefficient.items():
            yield variables, factors, number


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    left, right = list(_terms(first)), list(_terms(second))
    if len(left) * len(right) > _MOST_TERMS:
        raise NotPolynomial(f"an equation has over {_MOST_TERMS:,} terms when it is multiplied out")
    pairs = itertools.product(left, right)
    return _sum([(tuple(sorted(x + y)), {tuple(sorted(f + g)): m * n}) for (x, f, m), (y, g, n) in pairs])
