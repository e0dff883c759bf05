"""The time course of a protocol's stimuli, and how it is divided among the intervals of a sweep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import _units
from .._errors import InputError
from .._frozen import Frozen
from .._printing import counted
from .base import Data
from .named import format_time
from .schedule import CHUNK, Schedule, Sweep, piece_starts

_TIME_UNITS = ("us", "ms", "s")  # Each is a thousand times the one before.


def cut_pieces(
    duration: np.ndarray, edges: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut pieces in two at each of the times. `edges` has the start of each piece, and the end of the last.

    Return for each new piece the old one that it comes from, its start and its length.
    """
    cuts = np.setdiff1d(times[(times > edges[0]) & (times < edges[-1])], edges)
    source = np.sort(np.append(np.arange(len(duration)), np.searchsorted(edges, cuts, side="right") - 1))
    starts = np.sort(np.append(edges[:-1], cuts))
    # A piece that was not cut keeps its exact length, so that even samples stay equal.
    lengths = np.where(np.bincount(source)[source] == 1, duration[source], np.diff(starts, append=edges[-1]))
    return source, starts, lengths


@dataclass(frozen=True, eq=False)
class TimeCourse(Frozen):
    """The stimuli of one sweep as segments, in each of which they go in a straight line from start to end."""

    duration: np.ndarray  # (segments,); the last may be infinite
    start: np.ndarray  # (segments, stimuli)
    end: np.ndarray  # (segments, stimuli); equal to `start` except in a ramp

    def followed_by(self, later: "TimeCourse") -> "TimeCourse":
        """Return these segments and then those of `later`."""
        if np.isinf(self.duration).any() or np.isinf(later.duration[:-1]).any():
            raise InputError("nothing can follow a hold that lasts for ever")
        return TimeCourse(
            duration=np.concatenate([self.duration, later.duration]),
            start=np.concatenate([self.start, later.start]),
            end=np.concatenate([self.end, later.end]),
        )

    def last_change(self) -> float:
        """Return the time at which the last step or ramp begins, or 0 if there is none."""
        before = np.vstack([self.start[:1], self.end[:-1]])
        moves = ((self.start != before) | (self.start != self.end)).any(axis=1)
        return float(piece_starts(self.duration)[:-1][moves].max(initial=0))

    def applied_to(self, sweep: Sweep, *, kept: Sequence[int], time_factor: float) -> Sweep:
        """Return the sweep with these stimuli added, and its pieces cut at every edge of a segment.

        `kept` lists the columns of the sweep's own stimuli that stay; they come first. `time_factor` converts
        the protocol's unit of time to the sweep's.
        """
        edges, total = piece_starts(self.duration * time_factor), sweep.schedule.intervals
        found, start = [], 0.0
        for first in range(0, total, CHUNK):  # A long sweep is never spelled out at once.
            some = sweep.schedule.between(first, min(first + CHUNK, total))
            end, segment = start + some.length, int(np.searchsorted(edges, start, side="right")) - 1
            is_held = (
                segment < len(self.duration)
                and edges[segment + 1] > end
                and (self.start[segment] == self.end[segment]).all()
            )
            if is_held and total > CHUNK and (first or (self.start[segment] == self.start[0]).all()):
                held = np.tile(self.start[segment], (len(some.duration), 1))
                found.append(replace(some, levels=np.hstack([some.levels[:, list(kept)], held])))
            else:
                found.append(self._cut(some, start, edges, kept, is_first=not first))
            start = end
        return Sweep(Schedule.joined(found) if len(found) > 1 else found[0], sweep.current)

    def _cut(
        self, schedule: Schedule, start: float, edges: np.ndarray, kept: Sequence[int], *, is_first: bool
    ) -> Schedule:
        """`applied_to` for some intervals that begin at `start`. `edges` are those of the segments."""
        duration, levels, interval = schedule.pieces()
        pieces = start + piece_starts(duration)
        # An edge that misses the start of a piece only by round-off is moved onto it.
        piece = np.clip(np.searchsorted(pieces, edges, side="right") - 1, 0, len(duration) - 1)
        for near in (pieces[piece], pieces[piece + 1]):
            edges = np.where(np.abs(edges - near) <= 1e-6 * duration[piece] + 1e-14 * near, near, edges)
        if edges[-1] < pieces[-1]:
            raise InputError(
                f"the protocol ends at {edges[-1]:.6g}, before the sweep does at {pieces[-1]:.6g}; "
                "lengthen its last segment, which may be infinite"
            )
        source, starts, lengths = cut_pieces(duration, pieces, edges)
        segment = np.minimum(np.searchsorted(edges, starts, side="right") - 1, len(self.duration) - 1)
        # A ramp's mean over a piece is its value at the middle of that piece.
        progress = (starts + lengths / 2 - edges[segment]) / np.maximum(np.diff(edges)[segment], 1e-300)
        values = self.start[segment] + (self.end - self.start)[segment] * progress[:, None]
        if is_first and (values[0] != self.start[0]).any() and (self.duration[0] == 0 or lengths[0] > 0):
            # A sweep starts from equilibrium at the protocol's first level, however brief that level is.
            # A piece of zero length records it.
            source = np.append(0, source)
            lengths = np.append(0, lengths)
            values = np.vstack([self.start[0], values])
        begins_interval = np.append(True, np.diff(interval[source]) != 0)
        stimuli = [*levels[source][:, list(kept)].T, *values.T]
        return Schedule.from_pieces(len(source), lengths, stimuli, begins_interval)


class ProtocolBase(Frozen):
    """What a `Protocol` holds, which is all that a recording needs to know about one.

    `Protocol` adds the methods that build it. One of them makes a recording, so `Recording` cannot import it.
    """

    stimuli: Mapping[str, str]
    time: str | None
    _courses: tuple[TimeCourse, ...]  # one for each sweep
    _is_table: bool = False  # whether it was read from a file, for the advice in messages

    def __len__(self) -> int:
        return len(self._courses)

    def _changes(self) -> bool:
        """Return whether any stimulus ever leaves its first level."""
        return any(
            (np.vstack([course.start, course.end]) != course.start[:1]).any() for course in self._courses
        )


def _doubt_of_unit(data: Data, protocol: ProtocolBase, factor: float) -> str | None:
    """Return why the protocol's times seem to be in another unit, and how to say so, or None.

    `factor` converts them to the recording's unit. A unit that was stated is doubted less readily.
    """
    schedules, courses = [sweep.schedule for sweep in data._sweeps], protocol._courses
    length, intervals = max((float(s.run_duration @ s.repeat), s.intervals) for s in schedules)
    end, segments = max(
        (factor * c.duration[np.isfinite(c.duration)].sum(), len(c.duration)) for c in courses
    )
    if not (protocol._changes() and end and length):
        return None
    sample = length / intervals
    # A last level may simply hold, so ending early is not enough. The protocol must fit a thousand times into
    # the sweep, or have many segments to a sample.
    fits_thousandfold = end <= 1.02e-3 * length and (not protocol.time or end < 20 * sample)
    is_too_fine = end < 0.1 * length and end / segments < 0.05 * sample
    is_short = fits_thousandfold or is_too_fine
    if not is_short:
        end = factor * max(course.last_change() for course in courses)
        if end < (100 if protocol.time else 10) * length:
            return None
    unit, direction = data.units.get("time"), 1 if is_short else -1
    taken = protocol.time or unit or ("ms" if is_short else "s")
    size = _units.factor(taken, "s") * 1000.0 ** (direction * (2 if end > 1e4 * length else 1))
    likely = min(_TIME_UNITS, key=lambda name: abs(np.log(_units.factor(name, "s") / size)))
    remedy = f'`protocol_units={{"time": "{likely}"}}`' if protocol._is_table else f'it time="{likely}"'
    if _units.same(likely, taken):
        cause = "check the unit of time of both"
    elif unit:
        cause = f"its times are probably in {likely}: if so, give {remedy}"
    else:
        cause = (
            f"its times are probably in {likely} and the recording's in {taken}: if so, give {remedy} and "
            f'`units={{"time": "{taken}"}}`'
        )
    found = f"the protocol {'ends' if is_short else 'still changes'} at {format_time(data, end)}"
    return f"{found}, but the sweep lasts {format_time(data, length)}, so {cause}"


def with_stimuli(data: Data, protocol: ProtocolBase) -> Data:
    """Return the recording with the protocol's stimuli, which replace any with the same names."""
    if not isinstance(protocol, ProtocolBase):
        raise InputError(f"protocol must be a macroir.Protocol, not {type(protocol).__name__}")
    count = len(data._sweeps)
    if len(protocol) not in (1, count):
        raise InputError(f"the protocol has {counted(len(protocol), 'sweep')}, but the recording has {count}")
    if "time" not in data.units and protocol.time:
        raise InputError(
            f"the protocol's time is in {protocol.time}, but the recording's has no unit; give it one, "
            'as in `units={"time": "ms"}`'
        )
    replaced = {name.casefold() for name in protocol.stimuli}
    kept = [name for name in data._names if name.casefold() not in replaced]
    columns = [data._names.index(name) for name in kept]
    factor = _units.factor(protocol.time or None, data.units.get("time"))
    courses = iter(protocol._courses * (count // len(protocol)))
    units = {key: data.units.get(key) for key in ("time", "current", *kept)} | dict(protocol.stimuli)
    doubt = _doubt_of_unit(data, protocol, factor)
    try:
        result = data._each(lambda sweep: next(courses).applied_to(sweep, kept=columns, time_factor=factor))
    except InputError as error:
        raise InputError(f"{error}. Or else {doubt}" if doubt else str(error)) from None
    added = (sweep.schedule.levels[:, len(kept) :] for sweep in result._sweeps)
    if protocol._changes() and not any(np.ptp(levels, axis=0).any() for levels in added):
        meant = protocol.time or "the unit of the recording"
        advice = f"; {doubt}" if doubt else ""
        data._warn(
            "doubtful-unit",
            f"each sweep ends before the protocol's first change; check that its times are meant to be in "
            f"{meant}{advice}",
        )
    elif doubt:
        data._warn("doubtful-unit", doubt)
    return result._with(
        _names=(*kept, *protocol.stimuli), units={key: unit for key, unit in units.items() if unit}
    )
