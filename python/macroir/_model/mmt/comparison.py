"""Compares an imported model with Myokit's own evaluation of the file, and finds where its sweeps start."""

import math
from collections.abc import Mapping

import numpy as np

from ... import _native
from ..._errors import InputError
from ..compiled import CompiledModel
from .equations import Variable
from .guards import millivolt, value_of
from .kinetics import Subscheme

# These are in mV. None is a round number, at which the file might have a 0/0.
_LEVELS = np.array([-131.7, -102.3, -81.3, -63.9, -46.1, -27.1, -8.3, 6.7, 23.3, 52.9])
_TOLERANCE = 1e-7


class Comparison:
    """A model, with the subschemes and the voltage of the file that it was imported from."""

    def __init__(self, model: CompiledModel, subschemes: list[Subscheme], voltage: Variable) -> None:
        self.model, self.subschemes, self.voltage = model, subschemes, voltage
        # For each state, this has the number of copies in each conformation.
        self.counts = list(model._expansion.counts.values()) or [{state: 1} for state in model.states]
        self.levels = _LEVELS * millivolt(voltage)

    def _entries(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates, and the whole current with all channels in each state, by level."""
        scheme = self.model._scheme
        values = _native.core.registers(scheme, self.model._vector(), levels[:, None])
        currents = values[:, [scheme.channels]] * values[:, scheme.currents] + values[:, [scheme.baseline]]
        return values[:, scheme.transitions[:, 2]], currents

    def _occupancy(self, fractions: Mapping[str, float]) -> np.ndarray:
        """Return the states' occupancies, for independent copies with these fractions by conformation."""
        weights = np.array(
            [
                math.prod(fractions[name] ** n / math.factorial(n) for name, n in c.items())
                for c in self.counts
            ]
        )
        return weights / weights.sum()

    @np.errstate(all="ignore")
    def check(self, current: Variable) -> None:
        """Require the file's current and derivatives, at several voltages with arbitrary occupancies."""
        random = np.random.default_rng(0)
        source, target, _ = self.model._scheme.transitions.T
        compared = False
        for level, rates, currents in zip(self.levels, *self._entries(self.levels), strict=True):
            fractions: dict[str, float] = {}
            for subscheme in self.subschemes:
                shares = random.dirichlet(np.full(len(subscheme.conformations), 3.0))
                fractions |= dict(zip(subscheme.conformations, shares.tolist(), strict=True))
            occupancy = self._occupancy(fractions)
            given, terms = {self.voltage: float(level)}, {}
            for subscheme in self.subschemes:
                copies = sum(self.counts[0].get(name, 0) for name in subscheme.conformations)
                for variable, name in subscheme.variables.items():
                    if variable.is_state():
                        given[variable] = subscheme.total * fractions[name]
                        share = np.array([count.get(name, 0) for count in self.counts]) / copies
                        terms[variable] = (
                            subscheme.total * occupancy[source] * rates * (share[target] - share[source])
                        )
            for variable, ours in (terms | {current: occupancy * currents}).items():
                if not math.isfinite(theirs := value_of(variable.rhs(), given)):
                    continue
                compared |= variable is current
                if not abs(ours.sum() - theirs) <= _TOLERANCE * abs(ours).sum():
                    raise InputError(_difference(variable, level, ours.sum(), theirs))
        if not compared:
            raise InputError(
                "Myokit cannot compute this current at any voltage, from the file's initial values"
            )

    def is_smooth_at(self, level: float) -> bool:
        """Return whether every rate and current has its limit, at this level and just beside it."""
        steps = np.array([0, 1e-13, -1e-13, 1e-4, -1e-4]) * millivolt(self.voltage)
        entries = np.hstack(self._entries(level + steps))
        # Another condition may change an entry at this very level, so either side will do.
        errors = abs(entries[:3, None] - entries[3:]).min(axis=1)
        return bool((errors <= 1e-3 * abs(entries[3:]).max(axis=0) + abs(entries[3] - entries[4])).all())

    def unoccupied_states(self) -> list[str]:
        """If there are several equilibria, return the states that the file's initial values never lead to."""
        source, target, _ = self.model._scheme.transitions.T
        is_possible = (self._entries(self.levels)[0] != 0).any(axis=0)
        if is_possible.all():
            return []
        leads_to = np.eye(len(self.counts), dtype=np.float32)
        leads_to[source[is_possible], target[is_possible]] = 1
        for _ in range(len(leads_to).bit_length()):
            leads_to = np.minimum(leads_to @ leads_to, 1)
        if leads_to.all(axis=0).any():
            return []
        initial = {
            name: x for subscheme in self.subschemes for name, x in subscheme.initial_fractions().items()
        }
        reached = leads_to[self._occupancy(initial) > 0].any(axis=0)
        if not leads_to[reached].all(axis=0).any():
            raise InputError(
                "the initial values put channels in groups of states that never reach each other, so no "
                "single equilibrium gives this current"
            )
        return [self.model.states[index] for index in np.flatnonzero(~reached)]


def _difference(variable: Variable, level: float, ours: float, theirs: float) -> str:
    what = f"dot({variable.qname()})" if variable.is_state() else variable.qname()
    hint = "; in a Markov scheme, what leaves a state must be what arrives in the other states"
    return (
        f"at V = {level:.4g} Myokit gives {what} = {theirs:.8g}, but the scheme that was read from the "
        f"equations gives {ours:.8g}{hint if variable.is_state() else ''}"
    )
