"""Protocol: the stimuli as functions of time, independent of any sampling."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _units
from .._errors import InputError, listed, unknown, within
from .._printing import counted
from .arrays import checked_units
from .base import schedules, stimulus_names
from .recording import Recording
from .time_course import ProtocolBase, TimeCourse


class Protocol(ProtocolBase):
    """A stimulus protocol, such as voltage steps or agonist pulses, built one segment at a time.

    `hold`, `ramp`, `pulses` and `waveform` each return a longer protocol. A stimulus that a segment does not
    name keeps its level. A list in place of a level or a duration makes a family, with one sweep for each
    entry, and ``len`` counts the sweeps.

    Each sweep starts from equilibrium at its first level, so begin with a hold at the holding level. That
    hold may have zero length.

    Parameters
    ----------
    stimuli
        The name and the unit of each stimulus, such as ``{"V": "mV"}``.
    time
        The unit of durations that are given as plain numbers. The default is seconds, and None means the unit
        of the recording that the protocol is applied to.

    See Also
    --------
    Recording.with_protocol : Add a protocol's stimuli to recorded currents.

    Examples
    --------
    >>> steps = macroir.Protocol({"V": "mV"}, time="ms").hold(10, V=-80).hold(20, V=[-40, 0, 40])
    >>> steps
    <Protocol: 3 sweeps of 2 segments; stimuli: V (mV)>
    >>> steps.sample(10)[2].stimuli["V"].tolist()
    [-80.0, 40.0, 40.0]
    """

    def __init__(self, stimuli: Mapping[str, str], time: str | None = "s") -> None:
        names = check.table(stimuli, "stimuli")
        units = checked_units(names | {"time": time}, names)
        empty = np.empty((0, len(names)))
        self._set(
            stimuli={name: units.get(name, "") for name in names},
            time=time,
            _courses=(TimeCourse(np.empty(0), empty, empty),),
        )

    def hold(self, duration: Any, /, **levels: ArrayLike) -> "Protocol":
        """Add a segment that steps to the given levels and stays there.

        Parameters
        ----------
        duration
            A number in the protocol's unit of time, or text such as ``"5 ms"``. A list gives one for each
            sweep. The last hold may last ``math.inf``, which means to the end of any recording.
        **levels
            The level of each stimulus that changes, or a list with one for each sweep. The first segment of a
            protocol must give every stimulus.
        """
        return self._extended(duration, levels, ramp=False)

    def ramp(self, duration: Any, /, **levels: ArrayLike) -> "Protocol":
        """Add a segment that goes in a straight line from the present levels to the given ones.

        Parameters
        ----------
        duration
            A number in the protocol's unit of time, or text such as ``"5 ms"``. A list gives one for each
            sweep.
        **levels
            The final level of each stimulus that changes, or a list with one for each sweep.
        """
        return self._extended(duration, levels, ramp=True)

    def pulses(self, count: int, width: Any, gap: Any, /, **levels: ArrayLike) -> "Protocol":
        """Add a train of pulses, after each of which the stimuli return to their present levels.

        Parameters
        ----------
        count
            The number of pulses.
        width
            The length of each pulse, given like the duration of `hold`.
        gap
            The time from the end of a pulse to the start of the next. It also follows the last pulse.
        **levels
            The level of each stimulus during a pulse, or a list with one for each sweep.
        """
        resting = {
            name: [self._last_levels(course)[self._index(name)] for course in self._courses]
            for name in levels
        }
        protocol = self
        for _ in range(check.integer(count, "count", most=10_000)):
            protocol = protocol.hold(width, **levels).hold(gap, **resting)
        return protocol

    def waveform(self, step: Any, /, **samples: ArrayLike) -> "Protocol":
        """Add a sampled waveform, such as an action potential, to every sweep.

        Parameters
        ----------
        step
            How long each sample is held. A number in the protocol's unit of time, or text such as ``"5 ms"``.
        **samples
            The levels of each stimulus that changes, as arrays of equal length.
        """
        columns = {self._index(name): check.floats(values, name, (None,)) for name, values in samples.items()}
        sizes = {len(column) for column in columns.values()}
        if len(sizes) != 1 or 0 in sizes:
            raise InputError("a waveform needs samples, and as many for each stimulus")
        courses = []
        for course in self._courses:
            stimuli = [columns.get(s, last) for s, last in enumerate(self._last_levels(course, columns))]
            levels = np.column_stack(np.broadcast_arrays(*stimuli))
            duration = np.full(len(levels), _units.length(step, self.time, "step"))
            courses.append(course.followed_by(TimeCourse(duration, start=levels, end=levels)))
        return self._with(_courses=courses)

    def sample(self, step: Any) -> Recording:
        """Return the protocol in even intervals, as a recording without currents that `simulate` can take.

        Parameters
        ----------
        step
            The sampling interval. A number in the protocol's unit of time, or text such as ``"5 ms"``.
        """
        length = _units.length(step, self.time, "step")
        counts = [course.duration.sum() / length + 1e-6 for course in self._courses]
        if min(counts) < 1 or max(counts) == math.inf:
            raise InputError("to be sampled, a protocol must last at least one step, and not for ever")
        check.at_most(math.floor(sum(counts)), "the number of samples at this `step`", 10**8)
        sweeps = [
            Recording(None, np.broadcast_to(length, int(n)), units={"time": self.time or ""}) for n in counts
        ]
        return Recording.combine(sweeps).with_protocol(self)._as_samples()

    def __repr__(self) -> str:
        stimuli = listed(_units.with_unit(*pair) for pair in self.stimuli.items())
        return (
            f"<Protocol: {counted(len(self), 'sweep')} of "
            f"{counted(len(self._courses[0].duration), 'segment')}; stimuli: {stimuli}>"
        )

    def _index(self, name: str) -> int:
        if name not in self.stimuli:
            raise unknown("stimulus", name, self.stimuli)
        return list(self.stimuli).index(name)

    def _last_levels(self, course: TimeCourse, given: Collection[int] = ()) -> np.ndarray:
        """Return the levels at the end of a sweep. If it is empty, the next segment must give them all."""
        if len(course.duration):
            return course.end[-1]
        if len(given) < len(self.stimuli):
            raise InputError(
                "a protocol begins with a hold or a waveform that gives every stimulus: "
                f"{listed(self.stimuli)}"
            )
        return np.zeros(len(self.stimuli))

    def _extended(self, duration: Any, levels: dict[str, ArrayLike], ramp: bool) -> "Protocol":
        """Add one hold or one ramp to each sweep. A single sweep is first copied for each entry of a list."""
        lengths = [
            _units.instant(item, self.time, "a duration")
            for item in (duration if np.ndim(duration) else [duration])
        ]
        if min(lengths, default=-1) < 0 or (ramp and not 0 < min(lengths) <= max(lengths) < math.inf):
            raise InputError("a duration cannot be negative, and a ramp's must be positive and finite")
        columns = {
            self._index(name): check.floats(np.atleast_1d(value), name, (None,))
            for name, value in levels.items()
        }
        sizes = {len(self), len(lengths), *map(len, columns.values())} - {1}
        if len(sizes) > 1 or 0 in sizes:
            raise InputError(
                f"the lists of a family must have one entry per sweep, but have {listed(sorted(sizes))}"
            )
        courses = []
        for sweep in range(max(sizes, default=1)):
            course = self._courses[sweep % len(self)]
            last = self._last_levels(course, () if ramp else columns)
            end = last.copy()
            for stimulus, family in columns.items():
                end[stimulus] = family[sweep % len(family)]
            segment = TimeCourse(
                duration=np.array([lengths[sweep % len(lengths)]]),
                start=(last if ramp else end)[None],
                end=end[None],
            )
            courses.append(course.followed_by(segment))
        return self._with(_courses=courses)


def as_protocol(table: Recording, open_ended: bool = False) -> Protocol:
    """Return a recording's stimuli as a protocol. If it is `open_ended`, its last level lasts for ever."""
    names = stimulus_names(table)
    with within(table._source):
        if not names:
            raise InputError("the protocol has no stimulus column")
    courses = []
    for schedule in schedules(table):
        duration, levels, _ = schedule.pieces()
        if open_ended:
            duration = np.append(duration[:-1], math.inf)
        courses.append(TimeCourse(duration, start=levels, end=levels))
    stimuli = {name: table.units.get(name, "") for name in names}
    return Protocol(stimuli, table.units.get("time"))._with(_courses=courses)


def resampled(data: Recording, step: Any) -> Recording:
    """Return the recording's stimuli in even samples of another length, with its filters and averaging."""
    result = as_protocol(data).sample(step)
    pairs = zip(result._acquisitions, data._acquisitions, strict=True)
    return result._with(
        _identity=data._identity,
        _source=data._source,
        _files=data._files,
        lowpass=data.lowpass,
        _recorded_lowpass=data._recorded_lowpass,
        _acquisitions=[replace(new, averaged=old.averaged) for new, old in pairs],
    )
