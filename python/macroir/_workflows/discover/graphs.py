"""Schemes as graphs, and the moves from one to its neighbours. Nothing here needs a likelihood.

Menon, Spruston and Kath (2009), PNAS 106, 16829; Mangold et al. (2021), PLoS Comput Biol 17, e1008932.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Rate(NamedTuple):
    """One direction of a step, at the data's usual concentration and voltage."""

    log: float
    slope: float | None = None  # of the logarithm, per mV; None if the voltage has no effect
    binds: int = 0  # 1 if it binds the ligand, and −1 if it releases it


@dataclass(frozen=True)
class Limits:
    states: int
    open: int
    bindings: int
    loops: int


@dataclass(frozen=True, eq=False)
class Graph:
    """`rates` has both directions of every step, by the numbers of its two states."""

    is_open: tuple[bool, ...]
    rates: dict[tuple[int, int], Rate]

    @property
    def size(self) -> int:
        return len(self.is_open)

    @property
    def loops(self) -> int:
        return len(self.rates) // 2 - self.size + 1

    def tree(self, root: int = 0) -> list[tuple[int, int]]:
        """Steps that reach each state once. Those that ignore the voltage are preferred."""
        reached, steps = {root}, []
        while onward := [(i, j) for i, j in self.rates if i in reached and j not in reached]:
            steps.append(
                min(onward, key=lambda s: (self.rates[s].slope, self.rates[s[::-1]].slope) != (None, None))
            )
            reached.add(steps[-1][1])
        return steps

    @cached_property
    def bound(self) -> list[int] | None:
        """The ligands in each state, or None if the graph is not connected or a loop gains some."""
        counts = {0: 0}
        for i, j in self.tree():
            counts[j] = counts[i] + self.rates[i, j].binds
        if len(counts) < self.size or any(
            counts[j] - counts[i] != r.binds for (i, j), r in self.rates.items()
        ):
            return None
        return [counts[i] - min(counts.values()) for i in range(self.size)]

    def is_within(self, limits: Limits) -> bool:
        """Whether it is a sound scheme, in which every state can lose all its ligands, and small enough."""
        if self.bound is None or not 0 < sum(self.is_open) < self.size:
            return False
        reached = {self.bound.index(0)}
        for _ in range(self.size):
            reached |= {j for (i, j), rate in self.rates.items() if i in reached and rate.binds >= 0}
        sizes = self.size, sum(self.is_open), max(self.bound), self.loops
        return len(reached) == self.size and all(
            a <= b for a, b in zip(sizes, vars(limits).values(), strict=True)
        )

    @cached_property
    def key(self) -> tuple:
        """The same for graphs that differ only in the order of their states, or in their rates."""
        labels = list(zip(self.is_open, self.bound or [], strict=True))
        colours: list = labels
        for _ in range(2):
            colours = [
                (c, sorted(colours[j] for i, j in self.rates if i == s)) for s, c in enumerate(colours)
            ]
        order = sorted(range(self.size), key=colours.__getitem__)
        # Only states that look alike from two steps away need to be tried in every order.
        alike = [list(group) for _, group in itertools.groupby(order, colours.__getitem__)]
        orders = (list(itertools.chain(*o)) for o in itertools.product(*map(itertools.permutations, alike)))
        steps = min(sorted((o.index(i), o.index(j)) for i, j in self.rates) for o in orders)
        return tuple(labels[s] for s in order), tuple(steps)

    def with_step(self, i: int, j: int, forward: Rate, backward: Rate, binds: int) -> "Graph":
        pair = {(i, j): forward._replace(binds=binds), (j, i): backward._replace(binds=-binds)}
        return replace(self, rates=self.rates | pair)

    def without_step(self, i: int, j: int) -> "Graph":
        return replace(self, rates={step: rate for step, rate in self.rates.items() if set(step) != {i, j}})

    def with_state(self, is_open: bool) -> "Graph":
        return replace(self, is_open=(*self.is_open, is_open))

    def merged(self, kept: int, gone: int) -> "Graph":
        """One state takes over the other steps of its neighbour."""
        place = [s - (s > gone) for s in (kept if s == gone else s for s in range(self.size))]
        rates = {(place[i], place[j]): rate for (i, j), rate in self.without_step(kept, gone).rates.items()}
        return Graph(self.is_open[:gone] + self.is_open[gone + 1 :], rates)


def neighbours(
    graph: Graph, limits: Limits, visible: tuple[float, float], has_voltage: bool
) -> Iterator[Graph]:
    """The graphs one move away, with rates that change the current as little as they can.

    `visible` has the logarithms of the slowest and the fastest rate that the data can show.
    """
    return (
        other for other in _moves(graph, visible, 0.0 if has_voltage else None) if other.is_within(limits)
    )


def _moves(graph: Graph, visible: tuple[float, float], slope: float | None) -> Iterator[Graph]:
    new, rates, states = graph.size, graph.rates, range(graph.size)
    slow, fast = np.interp([0.3, 0.7], [0, 1], visible).tolist()
    # A new state that is rarely visited.
    for i, is_open, binds, log in itertools.product(states, (False, True), (0, 1, -1), (slow, fast)):
        yield graph.with_state(is_open).with_step(i, new, Rate(log - 2, slope), Rate(log, slope), binds)
    for (i, j), forward in rates.items():
        backward, rest = rates[j, i], graph.without_step(i, j)
        yield graph.merged(i, j)
        # The step starts from another state, or depends on the ligand in another way.
        for k, binds in itertools.product(states, (0, 1, -1)):
            if k != j and (k, j) not in rest.rates and (k, binds) != (i, forward.binds):
                yield rest.with_step(k, j, forward, backward, binds)
        if i > j:
            continue
        yield rest
        # A brief state within the step, which passes on half of those that enter it.
        brief = Rate(max(forward.log, backward.log) + 1.5, slope)
        entering, returning = (rate._replace(log=rate.log + math.log(2)) for rate in (forward, backward))
        splits = dict.fromkeys([(0, forward.binds), (forward.binds, 0), (forward.binds, forward.binds)])
        for is_open, (first, second) in itertools.product({graph.is_open[i], graph.is_open[j]}, splits):
            half = rest.with_state(is_open).with_step(i, new, entering, brief, first)
            yield half.with_step(new, j, brief, returning, second)
    for i in states:
        yield replace(graph, is_open=tuple(is_open != (s == i) for s, is_open in enumerate(graph.is_open)))
    # A slow step that closes a loop, and is balanced by the equilibrium that the other steps set.
    weights, bound = np.zeros((new, 2)), graph.bound or []
    for i, j in graph.tree():
        there, back = rates[i, j], rates[j, i]
        weights[j] = weights[i] + (there.log - back.log, (there.slope or 0) - (back.slope or 0))
    for (i, j), log in itertools.product(itertools.combinations(states, 2), (slow, fast)):
        if (i, j) not in rates and abs(bound[j] - bound[i]) <= 1:
            ratio, tilt = (weights[j] - weights[i]).tolist()
            there = Rate(log + min(ratio, 0), None if slope is None else tilt / 2)
            back = Rate(log - max(ratio, 0), None if slope is None else -tilt / 2)
            yield graph.with_step(i, j, there, back, bound[j] - bound[i])


def state_names(graph: Graph) -> dict[int, str]:
    """Names such as C, AC and A2O, or C1, C2 and O, in order from the state that is farthest from opening."""
    bound, distance = graph.bound or [0], np.where(graph.is_open, 0, graph.size)
    for _, (i, j) in itertools.product(range(graph.size), graph.rates):
        distance[j] = min(distance[j], distance[i] + 1)
    root = min(range(graph.size), key=lambda s: (bound[s], -distance[s]))
    order = sorted([root, *(j for _, j in graph.tree(root))], key=bound.__getitem__)
    stems = [("A" * (n > 0) + str(n) * (n > 1) + "CO"[graph.is_open[s]]) for s in order for n in [bound[s]]]
    return {
        state: stem + str(stems[: place + 1].count(stem)) * (stems.count(stem) > 1)
        for place, (state, stem) in enumerate(zip(order, stems, strict=True))
    }


def features(graph: Graph, has_ligand: bool, has_voltage: bool) -> dict[str, int]:
    """Counts that describe a mechanism, by what they count."""
    bound = graph.bound or []
    found = {"shut state": graph.size - sum(graph.is_open), "open state": sum(graph.is_open)}
    if has_ligand:
        found["binding step"] = max(bound)
        found["binding step before opening"] = min(itertools.compress(bound, graph.is_open))
    if has_voltage:
        charged = {frozenset(step) for step, rate in graph.rates.items() if rate.slope is not None}
        found["step that depends on the voltage"] = len(charged)
    return found | {"loop": graph.loops}
