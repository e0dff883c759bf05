"""The model's [derived] quantities that use no stimulus, as functions of a likelihood's free parameters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._likelihood.compiled import CompiledLikelihood


@dataclass(frozen=True, eq=False)
class Quantities:
    """The quantities that one sweep's parameters give. Calling it with their values evaluates them."""

    like: CompiledLikelihood
    slots: np.ndarray
    registers: dict[str, int]  # by the name of each quantity

    @property
    def coordinates(self) -> np.ndarray:
        """The places of those parameters among the free ones."""
        places = self.like.slots.coordinates[self.slots]
        return places[places >= 0]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        vector = self.like.slots.defaults[self.slots]
        vector[self.like.slots.coordinates[self.slots] >= 0] = values
        return self.like.model._steady(vector)[list(self.registers.values())]


class Derived:
    """Names and evaluates the quantities. One that uses a local parameter has a copy for each of its copies.

    Attributes
    ----------
    uses
        For each name, such as ``Kd`` or ``peak[1]``, the free parameters that the quantity depends on.
    owners
        For each of several copies, its recording, sweep or group in words.
    """

    def __init__(self, like: CompiledLikelihood) -> None:
        slots, scheme = like.slots, like.model._scheme
        self.uses: dict[str, set[str]] = {}
        self.owners: dict[str, str] = {}
        self._groups: dict[int, Quantities] = {}
        rows = np.unique(slots.by_sweep, axis=0)
        # The fixed copies of a local parameter are all the same, unless a recording has its own value.
        values = slots.defaults[slots.by_sweep]
        varies = (slots.coordinates[slots.by_sweep] >= 0).any(axis=0) | (values != values[0]).any(axis=0)
        slot_names = list(slots.parameters)
        for quantity, register in scheme.derived.items():
            behind = scheme.parameters_behind(np.array([register]))
            copies: dict[tuple[int, ...], int] = {}
            for row, its_slots in enumerate(rows):
                copies.setdefault(tuple(its_slots[behind & varies]), row)
            for copy, (used, row) in enumerate(copies.items()):
                name = quantity if len(copies) == 1 else f"{quantity}[{copy}]"
                self.uses[name] = {slot_names[slot] for slot in used}
                if len(copies) > 1:
                    owners = (slots.owners.get(slot_names[slot]) for slot in used)
                    self.owners[name] = "; ".join(dict.fromkeys(filter(None, owners)))
                self._groups.setdefault(row, Quantities(like, rows[row], {})).registers[name] = register

    def __iter__(self) -> Iterator[Quantities]:
        return iter(self._groups.values())
