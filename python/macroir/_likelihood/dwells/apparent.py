"""A list with a resolution matched to a model: its groups of apparent dwells, in the model's units."""

import numpy as np

from ... import _units
from ..._data.dwells import Dwells
from ..._data.named import format_time, source_name
from ..._errors import Failure, InputError, listed, shown
from ..._model.model import Model
from ..kinetics import source_of
from .record import class_states, stimulus_levels

# The number of Legendre polynomials that carry the missed events (see dwells/apparent.hpp in the core), and
# the larger number that a fit is checked with.
TERMS, MORE_TERMS = 12, 20


class ApparentRecord:
    """What the core's ApparentDwells needs. Nothing here depends on the parameter values.

    Attributes
    ----------
    rows, duration
        The index in the list and the length of each dwell that is in a group.
    group_end, group_level
        For each group, one past its last dwell, and the index of its level.
    levels
        The distinct values of the model's stimuli, one row for each level.
    open_states
        A mask of the open states.
    resolution, chs_time
        The resolution, and the critical time if the vectors are CHS, or else 0.
    """

    def __init__(self, model: Model, dwells: Dwells) -> None:
        assert dwells.group is not None and dwells.resolution is not None
        self.model, self.dwells = model, dwells
        self.rows = np.flatnonzero(dwells.group >= 0)
        self.group_end = np.cumsum(np.bincount(dwells.group[self.rows]))
        self.levels, self.group_level = stimulus_levels(model, dwells, self.rows[self.group_end - 1])
        self.time_factor = _units.factor(dwells.units.get("time"), model.units["time"])
        self.duration = dwells.duration[self.rows] * self.time_factor
        self.resolution = dwells.resolution * self.time_factor
        self.critical_time = None if dwells.critical_time is None else dwells.critical_time * self.time_factor
        self.chs_time = self.critical_time if dwells.vectors == "chs" else 0.0
        place = f"{source}: " if (source := source_name(dwells)) else ""
        if not max(self.duration.max(), self.chs_time or 0) < 1e20 * self.resolution:
            raise InputError(f"{place}the resolution is over 20 orders of magnitude shorter than the dwells")

        first = [int(np.argmax(dwells._codes == code)) for code in (0, 1)]
        shut, self.open_states = (
            class_states(model, dwells, *pair) for pair in zip(dwells._labels, first, strict=True)
        )
        wrong = np.array(model.states)[shut == self.open_states]
        if len(wrong) or shut.all() or not shut.any():
            raise InputError(
                f"{place}a resolution needs just two classes, open and shut, with each state in one of "
                f"them. But in {source_of(model)}, the classes {' and '.join(map(shown, dwells._labels))} "
                + (f"overlap in or leave out {listed(wrong)}" if len(wrong) else "do not both have states")
            )

    def at_level(self, level: int) -> str:
        """Words such as " at ATP = 10 uM", or none if the model has no stimuli."""
        pairs = zip(self.model.stimuli.items(), self.levels[level], strict=True)
        words = ", ".join(f"{name} = {value:g} {unit}".strip() for (name, unit), value in pairs)
        return words and f" at {words}"

    def explained(self, failure: Failure) -> Failure:
        """Add the words to a failure that only this likelihood has."""
        if failure.cause == "improbable_dwell":
            place = self.dwells._place(self.rows[failure.index])
            text = f"{place}: the record is too improbable here to compute with, at these rates"
            return Failure("dwell", 0, text=text)
        if failure.cause not in ("absorbing", "unresolved"):
            return failure
        at = self.at_level(failure.level)
        if failure.cause == "absorbing":
            text = (
                f"the state {self.model.states[failure.index]} is absorbing{at}: from there the channel "
                f"never {'shuts' if self.open_states[failure.index] else 'opens'} again. The correction for "
                "missed events needs a scheme at equilibrium. Leave such states out, and give a critical "
                "time to cut out the long shut times"
            )
        else:
            text = (
                f"the rates{at} are so fast that almost no {'opening' if failure.index else 'shutting'} "
                "lasts as long as the resolution, "
                f"{format_time(self.dwells, self.resolution / self.time_factor)}"
            )
        return Failure(failure.cause, failure.value, text=text)
