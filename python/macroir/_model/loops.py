"""Finds the loops of a scheme, and the rate that each "?" stands for.

A loop obeys microscopic reversibility if the product of its rates is the same in both directions. So for a
step a → b, and any other path a = s₀, …, sₙ = b of steps that go both ways,

    k(a → b) = k(b → a) · ∏ k(sᵢ → sᵢ₊₁) / k(sᵢ₊₁ → sᵢ).
"""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache, partial

from .._errors import InputError, shown
from .cancelling import Factoriser
from .entries import BALANCE, STAND_IN, Mistakes, arrow, ends_of, place_of
from .expression import Expression, parse

Neighbours = Mapping[str, Sequence[str]]


def neighbours_of(steps: Iterable[tuple[str, str]]) -> Neighbours:
    """Return for each state those that these steps lead to."""
    neighbours = defaultdict(list)
    for source, target in steps:
        neighbours[source].append(target)
    return dict(neighbours)


def search(neighbours: Neighbours, start: str) -> dict[str, str]:
    """Search breadth first. Return for each state that is reached the one before it on a shortest path."""
    before, waiting = {start: start}, deque([start])
    while waiting:
        state = waiting.popleft()
        for other in neighbours.get(state, ()):
            if other not in before:
                before[other] = state
                waiting.append(other)
    return before


def path_to(before: Mapping[str, str], end: str) -> list[str]:
    """Return the states from the start of a `search` to `end`."""
    path = [end]
    while before[path[-1]] != path[-1]:
        path.append(before[path[-1]])
    return path[::-1]


def along(rates: Mapping[str, Expression], path: Sequence[str]) -> list[Expression]:
    """Return the rate of each step of a path."""
    return [rates[arrow(*step)] for step in itertools.pairwise(path)]


def loop_text(loop: Sequence[str]) -> str:
    """Write the states of a loop for a message. Its last state is its first."""
    return " -> ".join(loop if len(loop) <= 14 else [*loop[:8], "...", *loop[-4:]])


def balance(
    rates: Mapping[str, Expression],
    section: str,
    *,
    derived: Mapping[str, Expression],
    stimuli: Collection[str],
    mistakes: Mistakes,
) -> dict[str, Expression]:
    """Return the expression for each rate that is written as "?". `derived` must be in working order."""
    wanted = [key for key, rate in rates.items() if rate == BALANCE]
    if not wanted:
        return {}
    # After an earlier mistake a rate may be a stand-in, which has lost the ligand that it was written with.
    stimuli = () if mistakes else stimuli
    factoriser = Factoriser(derived)
    known = dict.fromkeys(
        ends_of(key)
        for key, rate in rates.items()
        if rate != BALANCE and factoriser.product(rate).coefficient
    )
    neighbours = neighbours_of((a, b) for a, b in known if (b, a) in known)
    search_from = cache(partial(search, neighbours))
    found: dict[str, Expression] = dict.fromkeys(wanted, STAND_IN)
    for key in wanted:
        with mistakes.noting(place_of(section, key)):
            a, b = ends_of(key)
            if (b, a) not in known:
                raise InputError(
                    f'"?" needs the reverse rate, {shown(arrow(b, a))}, to be given and not zero'
                )
            if b not in search_from(a):
                raise InputError(_why_no_path(rates, a, b))
            found[key] = _balancing_rate(rates, path_to(search_from(a), b), factoriser, stimuli)
    return found


def _balancing_rate(
    rates: Mapping[str, Expression], path: list[str], factoriser: Factoriser, stimuli: Collection[str]
) -> str:
    """Return the rate of the direct step from the start of the path to its end."""
    loop = [*path, path[0]]
    product = factoriser.quotient(along(rates, loop), along(rates, path[::-1]))
    above: set[str] = set()
    below: set[str] = set()
    for factor, power in product.powers.items():
        (above if power > 0 else below).update(factoriser.zeroed_by(factor).intersection(stimuli))
    if below - above:
        ligand = min(below - above)
        raise InputError(
            f"the loop {loop_text(loop[::-1])} binds {ligand} more often than it releases it, so a rate "
            f"that balances it would be divided by {ligand}; check which of its steps have {ligand}"
        )
    if below:
        ligand = min(below)
        raise InputError(
            f"the rate that balances the loop {loop_text(loop[::-1])} is {shown(str(product))}, which is 0/0 "
            f"without {ligand}; only equal factors cancel, so make {ligand} a factor in the same way in each "
            f'step, as in "(a + b) * {ligand}" for "a * {ligand} + b * {ligand}"'
        )
    if not 0 < abs(product.coefficient) < math.inf:
        raise InputError(f"the numbers in the loop {loop_text(loop)} are too large or too small to multiply")
    parse(str(product))  # The product of a very long loop may be over the limit of an expression's length.
    return str(product)


def _why_no_path(rates: Mapping[str, Expression], a: str, b: str) -> str:
    steps = [ends_of(key) for key in rates]
    others = [(x, y) for x, y in steps if arrow(y, x) in rates and {x, y} != {a, b}]
    before = search(neighbours_of(others), a)
    if b in before:
        path = path_to(before, b)
        keys = [arrow(*step) for way in (path, path[::-1]) for step in itertools.pairwise(way)]
        if rivals := [shown(key) for key in keys if rates[key] == BALANCE]:
            return (
                f'the loop {loop_text([*path, a])} has too many "?", here and at {" and ".join(rivals[:3])}; '
                "only one rate of a loop follows from the others"
            )
    return '"?" stands for the rate that balances a loop, but this step is on no loop of two-way steps'
