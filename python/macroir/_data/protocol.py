"""The Protocol class: stimuli as functions of time, apart from any sampling."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _units
from .._errors import InputError, listed, unknown, within
from .._frozen import Frozen
from .._printing import counted
from .arrays import checked_units
from .prepare import piece_starts
from .recording import Recording
from .schedule import Schedule, Sweep


@dataclass(frozen=True, eq=False)
class Course(Frozen):
    """One sweep's stimuli: in each segment they go in a straight line from `start` to `end`."""

    duration: np.ndarray  # (segments,); the last may be infinite
    start: np.ndarray  # (segments, stimuli)
    end: np.ndarray

    def then(self, duration: np.ndarray, start: np.ndarray, end: np.ndarray) -> "Course":
        if np.isinf(self.duration).any() or np.isinf(duration[:-1]).any():
            raise InputError("nothing can follow a hold that lasts for ever")
        return Course(
            *(
                np.concatenate(pair)
                for pair in zip((self.duration, self.start, self.end), (duration, start, end), strict=True)
            )
        )

    def onto(self, sweep: Sweep, kept: list[int], factor: float) -> Sweep:
        """The sweep with its `kept` stimuli and then these, its pieces cut at every edge.

        `factor` converts our time.
        """
        duration, levels, interval = sweep.schedule.pieces()
        own, edges = piece_starts(duration), piece_starts(self.duration * factor)
        # An edge that misses the start of a piece only by round-off belongs on it.
        piece = np.clip(np.searchsorted(own, edges, side="right") - 1, 0, len(duration) - 1)
        for near in (own[piece], own[piece + 1]):
            edges = np.where(np.abs(edges - near) <= 1e-6 * duration[piece] + 1e-14 * near, near, edges)
        if edges[-1] < own[-1]:
            raise InputError(
                f"the protocol ends at {edges[-1]:.6g}, before the sweep does at {own[-1]:.6g}; "
                "lengthen its last segment, which may be infinite"
            )
        cuts = np.setdiff1d(edges[edges < own[-1]], own)
        source = np.sort(np.append(np.arange(len(duration)), np.searchsorted(own, cuts, side="right") - 1))
        starts = np.sort(np.append(own[:-1], cuts))
        lengths = np.where(
            np.bincount(source)[source] == 1, duration[source], np.diff(starts, append=own[-1])
        )
        segment = np.minimum(np.searchsorted(edges, starts, side="right") - 1, len(self.duration) - 1)
        # A ramp's value at the middle of a piece is its mean there.
        progress = (starts + lengths / 2 - edges[segment]) / np.maximum(np.diff(edges)[segment], 1e-300)
        values = self.start[segment] + (self.end - self.start)[segment] * progress[:, None]
        if (values[0] != self.start[0]).any() and (self.duration[0] == 0 or lengths[0] > 0):
            # The sweep starts from equilibrium at the protocol's first level, however brief that is.
            source = np.append(0, source)
            lengths = np.append(0, lengths)
            values = np.vstack([self.start[0], values])
        opens = np.append(True, np.diff(interval[source]) != 0)
        return Sweep(
            Schedule.from_pieces(len(source), lengths, [*levels[source][:, kept].T, *values.T], opens),
            sweep.current,
        )


class Protocol(Frozen):
    """Stimuli in time, built a segment at a time. Each method returns a longer protocol.

    Parameters
    ----------
    stimuli
        Each stimulus's name and unit.
    time
        The unit of the durations, or None for that of the recording. They may also be given as text, such as
        ``"5 ms"``.

    A stimulus that a segment does not name keeps its value. A list in place of a level or a duration makes a
    family, with a sweep for each entry.

    Examples
    --------
    >>> steps = Protocol({"V": "mV"}, time="ms").hold(10, V=-80).hold(50, V=[-40, 0, 40]).hold(20, V=-80)
    """

    stimuli: Mapping[str, str]
    time: str | None
    _courses: tuple[Course, ...]

    def __init__(self, stimuli: Mapping[str, str], time: str | None = "s") -> None:
        names = check.table(stimuli, "stimuli")
        units = checked_units(names | {"time": time}, names)
        empty = np.empty((0, len(names)))
        self._set(
            stimuli={name: units.get(name, "") for name in names},
            time=time,
            _courses=(Course(np.empty(0), empty, empty),),
        )

    def hold(self, duration: Any, /, **levels: ArrayLike) -> "Protocol":
        """Step to these levels and stay. The last hold may last ``math.inf``, to the end of any recording."""
        return self._extended(duration, levels, ramp=False)

    def ramp(self, duration: Any, /, **levels: ArrayLike) -> "Protocol":
        """Go to these levels in a straight line."""
        return self._extended(duration, levels, ramp=True)

    def pulses(self, count: int, width: Any, gap: Any, /, **levels: ArrayLike) -> "Protocol":
        """Step to these levels for `width` and back for `gap`, so many times."""
        rests = {name: [self._last(course)[self._index(name)] for course in self._courses] for name in levels}
        protocol = self
        for _ in range(check.integer(count, "count")):
            protocol = protocol.hold(width, **levels).hold(gap, **rests)
        return protocol

    def waveform(self, step: Any, /, **samples: ArrayLike) -> "Protocol":
        """Hold each of these samples for `step`."""
        columns = {self._index(name): check.floats(values, name, (None,)) for name, values in samples.items()}
        if len({len(column) for column in columns.values()} - {0}) != 1 or not all(
            map(len, columns.values())
        ):
            raise InputError("a waveform needs samples, and as many for each stimulus")
        courses = []
        for course in self._courses:
            levels = np.column_stack(
                np.broadcast_arrays(
                    *(columns.get(s, last) for s, last in enumerate(self._last(course, columns)))
                )
            )
            courses.append(
                course.then(np.full(len(levels), _units.length(step, self.time, "step")), levels, levels)
            )
        return self._with(_courses=courses)

    def sample(self, step: Any) -> Recording:
        """A recording without currents, in even intervals of `step`, such as `simulate` takes."""
        length = _units.length(step, self.time, "step")
        sweeps = []
        for course in self._courses:
            if not 1 <= (count := course.duration.sum() / length + 1e-6) < 1e9:
                raise InputError("to be sampled, a protocol must last from one step to a billion")
            sweeps.append(
                Recording(None, np.broadcast_to(length, int(count)), units={"time": self.time or ""})
            )
        return Recording.combine(sweeps).with_protocol(self)

    def __len__(self) -> int:
        return len(self._courses)

    def __repr__(self) -> str:
        stimuli = listed(_units.with_unit(*pair) for pair in self.stimuli.items())
        return (
            f"<Protocol: {counted(len(self), 'sweep')} of "
            f"{counted(len(self._courses[0].duration), 'segment')}; stimuli: {stimuli}>"
        )

    def _changes(self) -> bool:
        return any(
            (np.vstack([course.start, course.end]) != course.start[:1]).any() for course in self._courses
        )

    def _index(self, name: str) -> int:
        if name not in self.stimuli:
            raise unknown("stimulus", name, self.stimuli)
        return list(self.stimuli).index(name)

    def _last(self, course: Course, given: Any = ()) -> np.ndarray:
        if len(course.duration):
            return course.end[-1]
        if len(given) < len(self.stimuli):
            raise InputError(
                "a protocol begins with a hold or a waveform that gives every stimulus: "
                f"{listed(self.stimuli)}"
            )
        return np.zeros(len(self.stimuli))

    def _extended(self, duration: Any, levels: dict[str, ArrayLike], ramp: bool) -> "Protocol":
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
            last = self._last(course, () if ramp else columns)
            end = np.array(
                [
                    [
                        columns[s][sweep % len(columns[s])] if s in columns else value
                        for s, value in enumerate(last)
                    ]
                ]
            )
            courses.append(
                course.then(np.array([lengths[sweep % len(lengths)]]), last[None] if ramp else end, end)
            )
        return self._with(_courses=courses)


def as_protocol(table: Recording, open_ended: bool = False) -> Protocol:
    """The stimuli of a recording. An open-ended last level lasts for ever."""
    with within(table._source):
        if not table._names:
            raise InputError("the protocol has no stimulus column")
    courses = []
    for sweep in table._sweeps:
        duration, levels, _ = sweep.schedule.pieces()
        courses.append(Course(np.append(duration[:-1], math.inf) if open_ended else duration, levels, levels))
    return Protocol(
        {name: table.units.get(name, "") for name in table._names}, table.units.get("time")
    )._with(_courses=courses)
