"""Bounded parts of long recordings, for searching and for drawing.

A part keeps every recording and sweep in its place, so that local parameters keep their names. What it leaves
out becomes a few unobserved intervals, through which the channels still follow the stimuli.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .base import Data
from .combining import protocol_key
from .schedule import CHUNK, Schedule, Sweep

LONG = 2**19  # intervals; with more, a result for each of them takes too much memory
_STRETCH = 2**12  # intervals that are kept together
_MOST_EDGES = 64
_MOST_BINS, _MOST_SWEEPS = 2**16, 200  # of an overview
Span = tuple[int, int]


def is_long(data: Sequence[Data]) -> bool:
    return sum(sum(item._sizes()) for item in data) > LONG


def _gap(schedule: Schedule, most_runs: float) -> Schedule:
    """The same time course with one interval for each run. Before the last `most_runs`, one level holds."""
    skipped = int(max(0, len(schedule.repeat) - most_runs))
    first, is_single = schedule.first[skipped:], np.diff(schedule.first[skipped:]) == 1
    times = np.where(is_single, schedule.repeat[skipped:], 1)
    duration = schedule.duration[first[0] :] * np.repeat(times, np.diff(first))
    kept = Schedule(
        duration, schedule.levels[first[0] :], first - first[0], schedule.repeat[skipped:] // times
    )
    if not skipped:
        return kept
    time = schedule.run_duration[:skipped] @ schedule.repeat[:skipped]
    return Schedule.joined(
        [Schedule.from_pieces(1, np.array(time), list(schedule.levels[first[0] - 1])), kept]
    )


def with_only(sweep: Sweep, spans: Sequence[Span], *, exact: bool = False) -> Sweep:
    """The sweep up to the last of these spans of intervals, which are in order, with gaps between them.

    Unless it is `exact`, a gap with many changes of the stimulus keeps only its last ones.
    """
    schedule = sweep.schedule
    if list(spans) == [(0, schedule.intervals)]:
        return sweep
    schedules, done = [] if spans else [_gap(schedule, 0)], 0
    currents: list[np.ndarray] = []
    for first, end in spans:
        if first > done:
            schedules.append(
                _gap(schedule.between(done, first), math.inf if exact else 16 + (end - first) / 64)
            )
            currents.append(np.full(schedules[-1].intervals, np.nan, np.float32))
        schedules.append(schedule.between(first, done := end))
        currents.append(np.empty(0) if sweep.current is None else sweep.current[first:end])
    current = np.concatenate(currents) if spans else np.full(1, np.nan)
    return Sweep(Schedule.joined(schedules), None if sweep.current is None else current)


def keeping(data: Sequence[Data], spans: dict[int, Sequence[Span]], *, exact: bool = False) -> list[Data]:
    """The recordings with only these spans of the sweeps, which are counted through all of them."""
    numbers = iter(range(sum(map(len, data))))  # type: ignore[arg-type]
    return [
        item._each(lambda sweep: with_only(sweep, spans.get(next(numbers), ()), exact=exact)) for item in data
    ]


def evenly(items: Sequence | np.ndarray, count: int) -> list:
    """At most so many of the items, evenly spaced from the first to the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, count).round().astype(int))]


def _edges(schedule: Schedule) -> list[int]:
    """Where the stimuli change: one place for each kind of change, the rarest kinds first."""
    levels = schedule.levels[schedule.first[:-1]]
    ranks = [np.unique(column, return_inverse=True)[1] for column in levels.T]
    # The levels of a waveform count as sixteen kinds.
    kinds = np.transpose([rank * 16 // (rank.max() + 1) if rank.max() > 32 else rank for rank in ranks])
    kinds = np.unique(kinds.reshape(len(levels), -1), axis=0, return_inverse=True)[1].ravel()
    runs = np.flatnonzero(np.diff(kinds))
    _, first, counts = np.unique(
        kinds[runs] * len(levels) + kinds[runs + 1], return_index=True, return_counts=True
    )
    return np.cumsum(schedule.repeat)[runs[first[np.argsort(counts, kind="stable")]]][:_MOST_EDGES].tolist()


def _stretches(schedule: Schedule, size: float) -> list[Span]:
    """About so many intervals: evenly spaced stretches, and one at each kind of change of the stimuli."""
    total, length = schedule.intervals, int(max(_STRETCH, size / 64))
    starts = np.linspace(0, max(0, total - length), math.ceil(size / length)).astype(int).tolist()
    at_edges = (
        [(max(0, edge - _STRETCH // 8), edge + _STRETCH) for edge in _edges(schedule)]
        if schedule.levels.size
        else []
    )
    spans: list[Span] = []
    for first, end in sorted([*((start, start + length) for start in starts), *at_edges]):
        if spans and first <= spans[-1][1]:
            first, earlier = spans.pop()
            end = max(end, earlier)
        spans.append((first, min(end, total)))
    return spans


def part(data: Sequence[Data], size: int, groups: Sequence[Hashable], most: float = math.inf) -> list[Data]:
    """About `size` intervals that show every kind of stimulus, in each of the sweeps' `groups`.

    That may take more. If it takes over `most`, some kinds are left out.
    """
    sweeps = [sweep for item in data for sweep in item._sweeps]
    kinds = defaultdict(list)
    for index, (sweep, group) in enumerate(zip(sweeps, groups, strict=True)):
        kinds[group, protocol_key(sweep)].append(index)
    fraction = size / sum(sweep.schedule.intervals for sweep in sweeps)
    spans: dict[int, Sequence[Span]] = {}
    for indices in kinds.values():
        schedule = sweeps[indices[0]].schedule
        length, wanted = schedule.intervals, fraction * len(indices) * schedule.intervals
        # A waveform is kept whole if it can be, since a gap in it cannot follow the stimulus.
        is_whole = length <= (size if 32 * len(schedule.repeat) > length else 8 * _STRETCH)
        chosen = evenly(indices, math.ceil(wanted / (length if is_whole else 8 * _STRETCH)))
        spans |= dict.fromkeys(
            chosen, [(0, length)] if is_whole else _stretches(schedule, wanted / len(chosen))
        )
    if (kept := sum(end - first for its in spans.values() for first, end in its)) > most:
        spans = dict(evenly(sorted(spans.items()), max(1, int(len(spans) * most / kept))))
    return keeping(data, spans)


def sample(data: Sequence[Data]) -> Sequence[Data]:
    """The recordings, or if they are long a part of them, whose residuals are drawn and examined."""
    return part(data, LONG // 4, [0] * sum(map(len, data)), LONG // 2) if is_long(data) else data  # type: ignore[arg-type]


def _binned(sweep: Sweep, width: int) -> Sweep:
    """Bins of so many intervals in each run, and one for its rest. Each has the mean of those observed."""
    schedule = sweep.schedule
    sizes = np.column_stack([np.full(len(schedule.repeat), width), schedule.repeat % width]).ravel()
    repeat = np.column_stack([schedule.repeat // width, schedule.repeat % width > 0]).ravel()
    runs, sizes, repeat = np.flatnonzero(repeat) // 2, sizes[repeat > 0], repeat[repeat > 0]
    wide = schedule.of_runs(runs, repeat)
    wide = replace(wide, duration=wide.duration * np.repeat(sizes, np.diff(wide.first)))
    if sweep.current is None:
        return Sweep(wide, None)
    edges, means = np.append(0, np.cumsum(np.repeat(sizes, repeat))), []
    for at in range(0, len(edges) - 1, step := max(1, CHUNK // width)):
        some = edges[at : at + step + 1]
        current = sweep.current[some[0] : some[-1]].astype(float)
        total, count = (
            np.add.reduceat(x, some[:-1] - some[0]) for x in (np.nan_to_num(current), 1 * ~np.isnan(current))
        )
        means.append(total / np.where(count, count, np.nan))
    return Sweep(wide, np.concatenate(means))


def overview(data: Sequence[Data]) -> Sequence[Data]:
    """The recordings, or if they are long some of their sweeps in wide bins, for looking at the mean current.

    A sweep with very many changes of its stimuli ends early, and one that is left out is a single gap.
    """
    if not is_long(data):
        return data

    def thinned(item: Data) -> Iterator[Sweep]:
        runs = max(len(sweep.schedule.repeat) for sweep in item._sweeps)
        count = min(
            len(item._sweeps), max(1, min(_MOST_SWEEPS // len(data), 4 * _MOST_BINS // runs // len(data)))
        )
        chosen, bins = evenly(range(len(item._sweeps)), count), _MOST_BINS // count // min(len(data), 8)
        for index, sweep in enumerate(item._sweeps):
            end = int(sweep.schedule.repeat[: 2 * _MOST_BINS].sum())
            if index in chosen:
                start = Sweep(
                    sweep.schedule.between(0, end), None if sweep.current is None else sweep.current[:end]
                )
                yield _binned(start, math.ceil(end / bins))
            else:
                yield with_only(sweep, ())

    return [item._of(thinned(item)) for item in data]
