"""The model's [derived] quantities that use no stimulus, as functions of a likelihood's free parameters."""

import numpy as np

from .._likelihood.compiled import CompiledLikelihood


class Derived:
    """Names and evaluates the quantities. One that uses a local parameter has a copy for each of its copies.

    Attributes
    ----------
    names
        The names, such as ``Kd``, or ``peak[0]`` and ``peak[1]``.
    uses
        For each name, a mask of the free parameters that the quantity depends on.
    owners
        For each of several copies, its recording, sweep or group in words.
    """

    def __init__(self, like: CompiledLikelihood) -> None:
        self.model, self.slots = like.model, like.slots
        self.names: list[str] = []
        self.uses: list[np.ndarray] = []
        self.owners: dict[str, str] = {}
        self._slots_of_rows = np.unique(self.slots.by_sweep, axis=0)
        scheme, rows, registers = self.model._scheme, [], []
        # The fixed copies of a local parameter are all the same, unless a recording has its own value.
        values = self.slots.defaults[self.slots.by_sweep]
        varies = np.isin(self.slots.by_sweep, self.slots.free).any(axis=0) | (values != values[0]).any(axis=0)
        slot_names = list(self.slots.parameters)
        for name, register in scheme.derived.items():
            behind = scheme.parameters_behind(np.array([register]))
            copies: dict[tuple[int, ...], int] = {}
            for row, slots in enumerate(self._slots_of_rows):
                copies.setdefault(tuple(slots[behind & varies]), row)
            for copy, (used, row) in enumerate(copies.items()):
                self.names.append(name if len(copies) == 1 else f"{name}[{copy}]")
                self.uses.append(np.isin(self.slots.free, used))
                if len(copies) > 1:
                    owners = (self.slots.owners.get(slot_names[slot]) for slot in used)
                    self.owners[self.names[-1]] = "; ".join(dict.fromkeys(filter(None, owners)))
                rows.append(row)
                registers.append(register)
        self._rows, self._row_of_each = np.unique(np.array(rows, dtype=int), return_inverse=True)
        self._registers = np.array(registers, dtype=int)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The quantities, for one value of each free parameter."""
        vector = self.slots.vector(values)
        registers = np.array([self.model._steady(vector[slots]) for slots in self._slots_of_rows[self._rows]])
        return registers[self._row_of_each, self._registers]
