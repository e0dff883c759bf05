"""Describes what an acquisition program's file holds, in the same terms for every format."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ... import _units
from ..._data.acquisition import Lowpass
from ..._data.whole_cell import WholeCell
from ..._errors import Notice
from ..._printing import counted

# A sweep's sampling interval in seconds. It is an array, with an entry for each sample, if it changes.
Step = float | np.ndarray
NO_UNIT_OF_TIME = Notice("assumed-unit", "the times have no unit, and are taken to be in seconds")


@dataclass(frozen=True)
class Waveform:
    """A command that was rebuilt from the file's protocol, with an array of levels for each sweep."""

    sweeps: Sequence[np.ndarray]
    is_new: bool = False  # True for a kind that the first two releases did not take as the default


@dataclass(eq=False)
class Command:
    """One output of the digitiser.

    The waveform is built only if it is wanted. `build` raises InputError, with the reason, if the file does
    not say for certain what was commanded.
    """

    name: str
    unit: str | None
    build: Callable[[], Waveform]
    live: bool = True  # False if it is known to be switched off or to stay at its holding level
    is_wired: bool = False  # True if the file says that this output drove the current's amplifier


@dataclass(frozen=True)
class Filters:
    """What the file says about the low-pass filters that a signal passed."""

    bessel: tuple[Lowpass, ...] = ()  # in series; empty if none is recorded, or if one cannot be modelled
    obstacle: str | None = None  # the filter that cannot be modelled, in words


def bandwidth(filters: Sequence[Lowpass]) -> float | None:
    """Return the cut-off in Hz of Bessel filters in series, by the usual rule that 1/f² adds up."""
    if len(filters) < 2:
        return filters[0].cutoff_hz if filters else None
    return 1 / math.hypot(*(1 / lowpass.cutoff_hz for lowpass in filters))


class LazySweeps(Sequence[np.ndarray]):
    """Sweeps that are decoded when they are used, so that listing a large file is quick."""

    def __init__(self, sizes: list[int], decode: Callable[[int], np.ndarray]) -> None:
        self.sizes, self._decode = sizes, decode

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: int | slice) -> Any:
        chosen = range(len(self))[index]
        return self._decode(chosen) if isinstance(chosen, int) else list(map(self._decode, chosen))


@dataclass(eq=False)
class Signal:
    """One recorded input channel, with an array of samples and a sampling interval for each sweep."""

    name: str
    unit: str | None
    sweeps: Sequence[np.ndarray]
    steps: Sequence[Step]
    command: Command | None = None  # the output that drove the cell whose current this is, if that is known
    filters: Filters = Filters()
    whole_cell: WholeCell | None = None  # the front panel, as far as the file records it
    amplifier: int | None = None  # if the file says which amplifier each channel came from
    auxiliary: bool = False  # True for a trace such as a leak pulse's, which is never chosen by default
    problem: str | None = None  # why the samples cannot be used; it is an error only if they are chosen
    cautions: list[Notice] = field(default_factory=list)  # warnings to give if this channel is used
    # For the number of a sweep, the indices of its samples at the digitiser's limits, if those are known.
    clipped: Callable[[int], np.ndarray] | None = None
    overloaded: frozenset[int] = frozenset()  # the sweeps that the amplifier flagged as clipped

    def __str__(self) -> str:
        return _units.with_unit(self.name, self.unit)

    @property
    def sizes(self) -> list[int]:
        """The number of samples in each sweep."""
        return self.sweeps.sizes if isinstance(self.sweeps, LazySweeps) else list(map(len, self.sweeps))

    @property
    def rates(self) -> set[float]:
        """The sampling rates that occur, in Hz."""
        steps = {step for sweep_steps in self.steps for step in np.unique(sweep_steps).tolist()}
        return {float(f"{1 / step:.12g}") for step in steps if step > 0}

    def is_current(self) -> bool:
        """Return whether this can be a membrane current.

        The unit is not enough, because an unused input is often labelled in amperes. No cell passes a
        milliampere, so a larger signal is not taken for a current.
        """
        if _units.kind(self.unit) != "current" or self.auxiliary or not self.sizes[0]:
            return False
        if self.problem:
            return True
        with np.errstate(all="ignore"):
            return not np.median(np.abs(self.sweeps[0][:100_000])) * _units.factor(self.unit, "A") > 1e-3

    def is_simultaneous(self, other: "Signal") -> bool:
        """Return whether the two have the same sweeps, sampled at the same times."""
        return self.sizes == other.sizes and all(map(np.array_equal, self.steps, other.steps))


@dataclass
class Series:
    """Sweeps that were recorded together. There is at least one channel, with at least one sweep."""

    name: str
    channels: list[Signal]
    commands: list[Command] = field(default_factory=list)  # the outputs that the user can choose by name

    @property
    def currents(self) -> list[Signal]:
        """The channels that can be a membrane current."""
        return [channel for channel in self.channels if channel.is_current()]

    def candidates(self, *, unit_is_given: bool) -> list[Signal]:
        """Return the currents or, failing those, the channels without a known unit if the user gives it."""
        if (currents := self.currents) or not unit_is_given:
            return currents
        return [c for c in self.channels if not (_units.kind(c.unit) or c.auxiliary or c.problem)]

    @property
    def sizes(self) -> list[int]:
        """The number of samples in each sweep of the first channel."""
        return self.channels[0].sizes

    def __str__(self) -> str:
        return f"{self.name}: {counted(len(self.sizes), 'sweep')} of {', '.join(map(str, self.channels))}"


def grouped_by_unit(channels: list[Signal]) -> list[Signal]:
    """Put channels with the same unit together. Users' channel numbers rely on this order in some formats."""
    units = list(dict.fromkeys(channel.unit for channel in channels))
    return sorted(channels, key=lambda channel: units.index(channel.unit))


def is_sampling_interval(seconds: float) -> bool:
    """Return whether a header's number can be a sampling interval."""
    return 1e-12 < seconds < 1e9


def without_round_off(step: float) -> float:
    """Remove the round-off from a sampling interval, which a file may have kept in single precision."""
    with np.errstate(over="ignore"):
        was_single = abs(float(np.float32(step)) - step) < 1e-12 * step
    return float(f"{step:.7g}" if was_single else f"{step:.12g}")
