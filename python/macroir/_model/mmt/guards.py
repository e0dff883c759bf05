"""Recognises a condition that only steps round a 0/0, as in if(V == -40, 1, x / (1 - exp(-x)))."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import optional

_WIDEST = 0.02  # in mV; a condition that holds further from the 0/0 is part of the model
_BESIDE = 1e-3  # in mV; here the usual form still has ten digits, and hardly differs from its limit


@dataclass(frozen=True)
class Guard:
    level: float  # the voltage of the 0/0
    usual: Any  # the branch that holds at other voltages
    stated: float  # what the file gives at that level
    limit: float  # NaN for a pole, which a factor outside the condition may cancel


def millivolt(voltage: Any) -> float:
    """Return 1 mV in the unit of the voltage."""
    return 1e-3 if voltage.unit() == optional("myokit", "formats").units.V else 1.0


def value_of(equation: Any, given: Mapping[Any, float]) -> float:
    """Return Myokit's value of the equation, or NaN. States that are not given have their initial values."""
    myokit = optional("myokit", "formats")
    try:
        with np.errstate(all="ignore"):
            return float(equation.eval({myokit.Name(variable): x for variable, x in given.items()}))
    except (myokit.NumericalError, TypeError):  # A fractional power of a negative number is complex.
        return math.nan


def find_guard(condition: Any, chosen: Any, other: Any, voltage: Any) -> Guard | None:
    """Return the guard, if that is what "chosen if condition else other" is."""
    myokit, mV = optional("myokit", "formats"), millivolt(voltage)

    def at(equation: Any, level: float) -> float:
        return value_of(equation, {voltage: level})

    # The middle of the condition's range is where the argument of abs vanishes, or else between its ends.
    comparisons = [e for e in condition.walk() if isinstance(e, myokit.BinaryComparison)]
    lines = [e[0] for e in condition.walk(myokit.Abs)] or [myokit.Minus(*e) for e in comparisons]
    ends = [(at(line, 0), at(line, 100 * mV)) for line in lines]
    roots = [100 * mV * a / (a - b) for a, b in ends if abs(a - b) > 0]
    if not roots:
        return None
    middle = sum(roots) / len(roots)
    # Round-off may have moved it off the one number for which an equality holds.
    for level in (round(middle, 10), middle):
        holds = at(condition, level)
        if all(at(condition, level + side * _WIDEST * mV) == 1 - holds for side in (-1, 1)):
            special, usual = (chosen, other) if holds else (other, chosen)
            below, above = (at(usual, level + side * _BESIDE * mV) for side in (-1, 1))
            limit = (below + above) / 2 if math.isclose(below, above, rel_tol=0.01) else math.nan
            exactly = at(usual, level)
            if not math.isfinite(exactly) or abs(exactly - limit) > 1e-6 * abs(limit):
                return Guard(level, usual, at(special, level), limit)
    return None
