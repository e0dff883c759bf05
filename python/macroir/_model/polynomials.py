"""Multiplies the nodes of a graph out into polynomials, so that different spellings can be compared.

The variables are nodes too: the inputs, functions such as exp(x), and sums that something is divided by.
"""

import math
from collections.abc import Iterable

from .graph import Graph

Monomial = tuple[tuple[int, int], ...]  # sorted pairs of a variable and its power, which may be negative
Polynomial = dict[Monomial, float]

_MOST_TERMS = 32  # A node with more is taken as a variable, which bounds the work for each node.
_HIGHEST_POWER = 8
_ROUND_OFF = 1e-14  # Decimals are inexact in binary, but 0.55 / 0.01 is meant to be 5.5 / 0.1.


def monomial_product(first: Monomial, second: Monomial, exponent: int = 1) -> Monomial:
    """Return the first times a power of the second."""
    powers = dict(first)
    for variable, power in second:
        powers[variable] = powers.get(variable, 0) + exponent * power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def _sum(terms: Iterable[tuple[Monomial, float]]) -> Polynomial:
    total: Polynomial = {}
    for monomial, number in terms:
        earlier = total.get(monomial, 0.0)
        total[monomial] = 0.0 if math.isclose(earlier, -number, rel_tol=_ROUND_OFF) else earlier + number
    return {monomial: number for monomial, number in total.items() if number}


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    return _sum((monomial_product(x, y), m * n) for x, m in first.items() for y, n in second.items())


def quotient(dividend: Polynomial, divisor: Polynomial) -> Polynomial | None:
    """Return the result of long division, or None if it leaves a remainder."""
    variables = sorted({variable for monomial in divisor for variable, _ in monomial})
    if not {variable for monomial in dividend for variable, _ in monomial}.issuperset(variables):
        return None

    def rank(monomial: Monomial) -> list[int]:
        return [dict(monomial).get(variable, 0) for variable in variables]

    leading = max(divisor, key=rank)
    result: Polynomial = {}
    for _ in range(2 * len(dividend)):
        highest = max(dividend, key=rank)
        monomial, number = monomial_product(highest, leading, -1), dividend[highest] / divisor[leading]
        result[monomial] = number
        dividend = _sum([*dividend.items(), *_product({monomial: -number}, divisor).items()])
        if not dividend:
            return result
    return None


class Polynomials:
    """Converts between the nodes of one graph and polynomials."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._known: dict[int, Polynomial] = {}

    def of(self, node: int) -> Polynomial:
        for needed in self.graph.behind([node], self._known):
            terms = self._expand(needed)
            # Numbers of an ordinary size cannot overflow or vanish in the next operation.
            is_usable = (
                terms and len(terms) <= _MOST_TERMS and all(1e-99 < abs(n) < 1e99 for n in terms.values())
            )
            self._known[needed] = (
                terms if is_usable or self.graph.constants.get(needed) == 0 else {((needed, 1),): 1}
            )
        return self._known[node]

    def whole_number(self, node: int) -> int | None:
        """Return the node's value if that is a small whole number, other than 0."""
        terms = self.of(node)
        number = terms[()] if list(terms) == [()] else math.inf
        return int(number) if abs(number) <= _HIGHEST_POWER and number == int(number) else None

    def _expand(self, node: int) -> Polynomial:
        """Return the node's terms, or none if it is a variable."""
        if node in self.graph.constants:
            return _sum([((), self.graph.constants[node])])
        operation, a, b = self.graph.results.get(node, ("input", node, node))
        if operation in ("+", "-"):
            sign = 1 if operation == "+" else -1
            return _sum([*self._known[a].items(), *((x, sign * n) for x, n in self._known[b].items())])
        if operation == "negate":
            return _product(self._known[a], {(): -1})
        if operation in ("*", "/"):
            return _product(self._known[a], self._known[b] if operation == "*" else self._reciprocal(b))
        if operation == "**" and (exponent := self.whole_number(b)):
            terms = base = self._known[a] if exponent > 0 else self._reciprocal(a)
            for _ in range(abs(exponent) - 1):
                terms = _product(terms, base) if len(terms) <= _MOST_TERMS else {}
            return terms
        return {}

    def _reciprocal(self, node: int) -> Polynomial:
        if len(self._known[node]) != 1:
            return {((node, -1),): 1}
        return {monomial_product((), x, -1): 1 / number for x, number in self._known[node].items()}

    def times(self, node: int, factors: Iterable[tuple[int, int]]) -> int:
        """Return the node of a product of one node and whole powers of others."""
        for factor, power in factors:
            if self.graph.constants.get(factor) == 1 or not power:
                continue
            if abs(power) > 1:
                factor = self.graph.apply("**", factor, self.graph.constant(abs(power)))
            is_first = power > 0 and self.graph.constants.get(node) == 1
            node = factor if is_first else self.graph.apply("*" if power > 0 else "/", node, factor)
        return node

    def node(self, polynomial: Polynomial) -> int:
        total, *others = (self.times(self.graph.constant(n), x) for x, n in polynomial.items())
        for term in others:
            total = self.graph.apply("+", total, term)
        return total
