"""Checks that a scheme's loops obey microscopic reversibility, and will go on doing so during a fit.

Each two-way step outside a spanning tree closes one loop, and if those loops are balanced then all are. The
rates are evaluated at three sets of stimuli, and then at three more with the free parameters moved.
"""

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from .. import _native
from .. import _units as units
from .._errors import shown
from .cancelling import Factoriser
from .entries import arrow, ends_of, place_of
from .expansion import Expansion
from .expression import Expression
from .loops import along, loop_text, neighbours_of, path_to, search
from .program import Scheme
from .sections import Sections

_TOLERANCE = 1e-6  # of the logarithm of a loop's quotient
_VOLTS = (-0.063, 0.011, 0.037)
_OTHER_LEVELS = (0.6, 7.0, 280.0)  # These suit concentrations, and the last a temperature in kelvins.
_TRIALS = len(_VOLTS)


@dataclass(frozen=True)
class Network:
    """The transitions of a whole scheme or of one part."""

    section: str
    rates: Mapping[str, Expression]
    registers: np.ndarray


def imbalance(model: Sections, scheme: Scheme, expansion: Expansion) -> str | None:
    """Say how the model breaks microscopic reversibility, or return None if it does not."""
    # The parts come first, because a loop within a part is repeated many times in the whole scheme.
    networks, first = [], 0
    for name, rates in expansion.part_rates.items():
        networks.append(Network(f"[parts.{name}]", rates, scheme.part_entries[first : first + len(rates)]))
        first += len(rates)
    networks.append(Network("[rates]", model.rates, scheme.transitions[:, 2]))
    networks = [network for network in networks if _has_loop(network)]
    if not networks:
        return None
    registers = _trials(model, scheme)
    for network in networks:
        steps = [ends_of(key) for key in network.rates]
        # A rate that is zero, or that cannot be computed at a trial, counts as absent there.
        trials = [
            {step: math.log(rate) for step, rate in zip(steps, row, strict=True) if 1e-300 < rate < math.inf}
            for row in registers[:, network.registers].tolist()
        ]
        if model.reversible and (problem := _one_way_step(network, trials)):
            return problem
        for trial, logarithms in enumerate(trials):
            if loops := _unbalanced_loops(logarithms):
                return _describe(network, loops, expansion.derived, after_moving=trial >= _TRIALS)
    return None


def _has_loop(network: Network) -> bool:
    """Return False for a tree, in which every pair of states is joined by at most one path."""
    pairs = {frozenset(ends_of(key)) for key in network.rates}
    neighbours = neighbours_of(step for a, b in pairs for step in ((a, b), (b, a)))
    return bool(pairs) and len(pairs) >= len(search(neighbours, min(neighbours)))


def _trials(model: Sections, scheme: Scheme) -> np.ndarray:
    """Return the registers at each trial, with shape (trials, registers)."""
    generator = random.Random(0)
    values = np.array([parameter.value for parameter in model.parameters.values()])
    free = np.array([not parameter.fixed for parameter in model.parameters.values()], dtype=bool)
    rows = []
    for trial in range(2 * _TRIALS):
        levels = [
            _level(unit, (trial + column * (trial >= _TRIALS)) % _TRIALS) * generator.uniform(1, 1.1)
            for column, unit in enumerate(model.stimuli.values())
        ]
        shifts = np.array([generator.uniform(-0.2, 0.2) for _ in values])
        with np.errstate(over="ignore"):
            moved = np.where(values == 0, np.abs(shifts) / 10, values * np.exp(shifts))
        vector = np.where(free & (trial >= _TRIALS), moved, values)
        rows.append(_native.core.registers(scheme, vector, np.array([levels], dtype=float))[0])
    return np.array(rows)


def _level(unit: str, index: int) -> float:
    return _VOLTS[index] * units.factor("V", unit) if units.kind(unit) == "voltage" else _OTHER_LEVELS[index]


def _unbalanced_loops(logarithms: Mapping[tuple[str, str], float]) -> list[tuple[list[str], float]]:
    """Return some unbalanced loops, each with the logarithm of its forward over its backward product."""
    two_way = [(a, b) for a, b in logarithms if (b, a) in logarithms]
    neighbours = neighbours_of(two_way)
    # A state's weight is the logarithm of the occupancy that the steps of the tree would give it.
    before: dict[str, str] = {}
    weight: dict[str, float] = {}
    for root in neighbours:
        if root not in before:
            tree = search(neighbours, root)
            before |= tree
            for b, a in tree.items():
                weight[b] = 0.0 if a == b else weight[a] + logarithms[a, b] - logarithms[b, a]
    loops: list[tuple[list[str], float]] = []
    for a, b in two_way:
        excess = weight[a] + logarithms[a, b] - logarithms[b, a] - weight[b]
        if excess > _TOLERANCE and len(loops) < 100:
            to_a, to_b = path_to(before, a), path_to(before, b)
            shared = sum(x == y for x, y in zip(to_a, to_b, strict=False))
            loops.append(([*to_a[shared - 1 :], *reversed(to_b[shared - 1 :])], excess))
    return loops


def _describe(
    network: Network,
    loops: list[tuple[list[str], float]],
    derived: Mapping[str, Expression],
    *,
    after_moving: bool,
) -> str:
    loop, excess = min(loops, key=lambda item: len(item[0]))
    quotient = Factoriser(derived).quotient(along(network.rates, loop), along(network.rates, loop[::-1]))
    text = str(replace(quotient, coefficient=float(f"{quotient.coefficient:.7g}")))
    text = text if len(text) <= 200 else f"{text[:200]}..."
    if after_moving:
        verdict = "would break microscopic reversibility in a fit"
        amount = "which is 1 only at the present values"
    else:
        verdict = "breaks microscopic reversibility"
        amount = f"which comes to {math.exp(min(excess, 700)):.7g} and not 1" if quotient.powers else "not 1"
    others = " Other loops are unbalanced too." if len(loops) > 1 else ""
    return (
        f"{network.section}: the loop {loop_text(loop)} {verdict}: the product of its rates over that of the "
        f'reverse rates is {text}, {amount}.{others} Write "?" for one rate of each loop, as in '
        f'"{arrow(*loop[-2:])}" = "?", or set reversible = false if energy drives the channel round it'
    )


def _one_way_step(network: Network, trials: list[dict[tuple[str, str], float]]) -> str | None:
    """Name a step that has no reverse, although the channel can come back by another way."""
    steps = dict.fromkeys(step for trial in trials for step in trial)
    search_from = cache(partial(search, neighbours_of(steps)))
    for a, b in steps:
        if (b, a) not in steps and a in search_from(b):
            return (
                f"{place_of(network.section, arrow(a, b))}: this one-way step lies on the loop "
                f"{loop_text([a, *path_to(search_from(b), a)])}, which reversible = true does not allow; "
                f'give {shown(arrow(b, a))} a rate, which may be "?"'
            )
    return None
