"""Cancels the removable singularities of a graph, such as the 0/0 of x / (1 - exp(-x)) at x = 0.

A difference of exponentials vanishes with the difference u of their exponents: exp(u) - 1 is u * exprel(u),
and exprel is smooth and never zero. So the factors of each such u are the *zeros* that can cancel. Every node
is written as whole powers of the zeros times the rest. Where a zero's powers cancel, the node is rebuilt from
that form, which has no 0/0 in its value or its gradient. A true pole keeps its negative power, and all other
nodes stay as they were written.
"""

import math
from dataclasses import dataclass

from .graph import Graph
from .polynomials import Monomial, Polynomial, Polynomials, monomial_product, quotient

_ARITHMETIC = ("+", "-", "*", "/", "**", "negate")


@dataclass(frozen=True)
class _Factored:
    whole: int  # the node that is best to compute with
    rest: int
    zeros: Monomial = ()  # `whole` equals `rest` times these powers


def without_singularities(graph: Graph) -> dict[int, int]:
    """Add nodes to the graph, and return the new node for each one that should be replaced."""
    nodes = range(len(graph.driven))
    canceller = _Canceller(graph)
    if not any(canceller.exponent(node) is not None for node in nodes):
        return {}
    for node in nodes:
        canceller.find_zeros(node)
    return {node: canceller.factored(node).whole for node in nodes} if canceller.zeros else {}


class _Canceller:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.polynomials = graph, Polynomials(graph)
        self.one = graph.constant(1.0)
        self.zeros: dict[int, Polynomial] = {}
        self._factored: dict[int, _Factored] = {}

    def exponent(self, node: int) -> int | None:
        """Return u if the node is exp(u), or a power such as 10**x that can be written so."""
        operation, a, b = self.graph.results.get(node, ("input", node, node))
        if operation == "**" and self.graph.constants.get(a, 0) > 0:
            return self.graph.apply("*", b, self.graph.constant(math.log(self.graph.constants[a])))
        return a if operation == "exp" else None

    def find_zeros(self, node: int) -> None:
        """If the node can vanish with an exponent in it, note the factors of that exponent."""
        operation, a, _ = self.graph.results.get(node, ("input", node, node))
        if operation == "tanh":
            self._note_factors(a)
        elif operation in ("+", "-") and len({n > 0 for n in self.polynomials.of(node).values()}) == 2:
            for variable in sorted({v for monomial in self.polynomials.of(node) for v, _ in monomial}):
                if (exponent := self.exponent(variable)) is not None:
                    self._note_factors(exponent)
            if difference := self._exponential_difference(node):
                self._note_factors(difference[1])

    def _note_factors(self, exponent: int) -> None:
        for node in self.graph.behind([exponent]):
            rest = self.factored(node).rest
            terms = self.polynomials.of(rest)
            if len(terms) > 1 or terms == {((node, 1),): 1}:
                self.zeros[rest] = terms
                self._factored.clear()

    def factored(self, node: int) -> _Factored:
        for needed in self.graph.behind([node], self._factored):
            self._factored[needed] = self._factor(needed)
        return self._factored[node]

    def _factor(self, node: int) -> _Factored:
        if node not in self.graph.results:
            return self._indivisible(node)
        operation, a, b = self.graph.results[node]
        left, right = self._factored[a], self._factored[b]
        whole = self.graph.apply(operation, left.whole, right.whole)
        if operation in ("*", "/"):
            return self._product(whole, left, right, 1 if operation == "*" else -1)
        if operation == "**" and (power := self.polynomials.whole_number(b)):
            return self._product(whole, _Factored(self.one, self.one), left, power)
        if operation == "negate":
            return _Factored(whole, self.graph.apply("negate", left.rest), left.zeros)
        if operation in ("+", "-"):
            return self._sum(whole, operation, left, right)
        if operation == "tanh":
            # u / tanh(u) is the mean of 1 / exprel(2 u) and 1 / exprel(-2 u).
            ratio = self.polynomials.node({((self._exprel(left.whole, n), -1),): 0.5 for n in (2.0, -2.0)})
            return _Factored(whole, self.graph.apply("/", left.rest, ratio), left.zeros)
        return self._indivisible(whole)

    def _exprel(self, node: int, number: float) -> int:
        return self.graph.apply("exprel", self.graph.apply("*", self.graph.constant(number), node))

    def _indivisible(self, node: int) -> _Factored:
        return _Factored(node, self.one, ((node, 1),)) if node in self.zeros else _Factored(node, node)

    def _product(self, whole: int, left: _Factored, right: _Factored, power: int) -> _Factored:
        """Return the left times a power of the right, of which `whole` is the product as it was written."""
        zeros = monomial_product(left.zeros, right.zeros, power)
        rest = self.polynomials.times(left.rest, [(right.rest, power)])
        # A divisor is rebuilt even if nothing cancels, since 1 - exp(u) has no correct digit beside u = 0.
        divides = power < 0 and any(self.graph.driven[zero] and n > 0 for zero, n in right.zeros)
        if divides or _cancel(left.zeros, monomial_product((), right.zeros, power)):
            whole = self.polynomials.times(rest, zeros)
        return _Factored(whole, rest, zeros)

    def _sum(self, whole: int, operation: str, left: _Factored, right: _Factored) -> _Factored:
        """Take out the zeros that both terms have and the poles that either has, then look for more zeros."""
        first, second = dict(left.zeros), dict(right.zeros)
        lowest = {zero: min(first.get(zero, 0), second.get(zero, 0)) for zero in first | second}
        common = monomial_product((), tuple(lowest.items()))
        rest = whole
        if common:
            a, b = (
                self.polynomials.times(x.rest, monomial_product(x.zeros, common, -1)) for x in (left, right)
            )
            rest = self.graph.apply(operation, a, b)
        rest, found = self._divide_out_zeros(rest)
        if difference := self._exponential_difference(rest):
            scale, exponent = difference
            u = self.factored(exponent)
            rest = self.polynomials.times(scale, [(u.rest, 1), (self.graph.apply("exprel", u.whole), 1)])
            found = monomial_product(found, u.zeros)
        zeros = monomial_product(common, found)
        return _Factored(
            self.polynomials.times(rest, zeros) if _cancel(common, found) else whole, rest, zeros
        )

    def _divide_out_zeros(self, node: int) -> tuple[int, Monomial]:
        terms = self.polynomials.of(node)
        found: Monomial = ()
        for zero, divisor in self.zeros.items():
            while len(divisor) > 1 and (divided := quotient(terms, divisor)):
                terms, found = divided, monomial_product(found, ((zero, 1),))
        return self.polynomials.node(terms) if found else node, found

    def _exponential_difference(self, node: int) -> tuple[int, int] | None:
        """Return the nodes of c and u if this one is c * (exp(u) - 1), however that is spelt."""
        terms = sorted(self.polynomials.of(node).items(), key=lambda term: len(term[0]))
        if len(terms) != 2 or (terms[0][1] > 0) == (terms[1][1] > 0):
            return None
        (plain, m), (other, n) = terms
        u: Polynomial = {} if m == -n else {(): math.log(-n / m)}
        for variable, power in monomial_product(other, plain, -1):
            if (exponent := self.exponent(variable)) is None:
                return None
            u[((exponent, 1),)] = u.get(((exponent, 1),), 0) + power
        return self.polynomials.node({plain: -m}), self.polynomials.node(u)


def _cancel(first: Monomial, second: Monomial) -> bool:
    powers = dict(first)
    return any(powers.get(zero, 0) * power < 0 for zero, power in second)
