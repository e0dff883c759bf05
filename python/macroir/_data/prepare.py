"""Crops, blanks and bins one sweep. All of it works on whole intervals, since an average cannot be split."""

import numpy as np

from .._errors import InputError
from .schedule import Schedule, Sweep, changes

_FEW_LEVELS = 12
_LEAST_STEP = 0.02  # of the range of a stimulus with many levels: a ramp, a wave or a recorded voltage


def piece_starts(duration: np.ndarray) -> np.ndarray:
    """The start of each piece, and the end of the last."""
    return np.append(0, np.cumsum(duration, dtype=np.longdouble)).astype(float)


def _least_step(levels: np.ndarray) -> float:
    """The largest change that is no step: none in a command, but a recorded voltage has noise."""
    moves = changes([levels], len(levels))
    restless = len(moves) > max(30, 0.1 * len(levels))
    if not restless and len(np.unique(levels[moves])) <= _FEW_LEVELS:
        return 0
    # Second differences see no ramp or wave. For white noise this is over five sd of a first difference.
    noise = 5 * np.median(np.abs(np.diff(levels, 2))) if restless else 0
    return float(max(_LEAST_STEP * np.ptp(levels), noise))


def step_times(schedule: Schedule, threshold: float | None = None, onsets: bool = False) -> np.ndarray:
    """When some stimulus jumps. With `onsets`, only when it leaves its first value."""
    duration, levels, _ = schedule.pieces()
    jumps = np.zeros(len(duration) - 1, dtype=bool)
    for column in levels.T:
        least = _least_step(column) if threshold is None else threshold
        jumps |= (np.abs(np.diff(column)) > least) & (
            (np.abs(column[:-1] - column[0]) <= least) | (not onsets)
        )
    return np.unique(piece_starts(duration)[1:-1][jumps])


def between(sweep: Sweep, start: float, end: float) -> np.ndarray:
    """Which intervals have their middle in the range."""
    edges = sweep.schedule.edges()
    middle = (edges[:-1] + edges[1:]) / 2
    return (middle >= start) & (middle < end)


def touching(sweep: Sweep, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Which intervals overlap any of the ranges by more than round-off."""
    edges = sweep.schedule.edges()
    slack = 1e-6 * np.diff(edges)
    first = np.searchsorted(edges[1:] - slack, starts, side="right")
    after = np.searchsorted(edges[:-1] + slack, ends)
    depth = np.bincount(first[first < after], minlength=len(edges)) - np.bincount(
        after[first < after], minlength=len(edges)
    )
    return np.cumsum(depth)[:-1] > 0


def blank(sweep: Sweep, which: np.ndarray) -> Sweep:
    return Sweep(sweep.schedule, np.where(which, np.nan, _current(sweep)))


def _current(sweep: Sweep) -> np.ndarray:
    if sweep.current is None:
        raise InputError("this is a protocol, and has no current")
    return sweep.current


def mean_current(sweep: Sweep, which: np.ndarray) -> float:
    current, weight = _current(sweep), np.diff(sweep.schedule.edges())
    if not (which := which & ~np.isnan(current)).any():
        raise InputError("no observed interval lies in that range")
    return float(np.average(current[which], weights=weight[which]))


def merge(sweep: Sweep, groups: np.ndarray) -> Sweep:
    """Joins the consecutive intervals of each group, but never observed with unobserved.

    Group −1 is dropped.
    """
    duration, levels, interval = sweep.schedule.pieces()
    seen = np.zeros(len(groups), dtype=bool) if sweep.current is None else ~np.isnan(sweep.current)
    firsts = changes([groups, seen], len(groups))
    label = (np.searchsorted(firsts, np.arange(len(groups)), side="right") - 1)[interval]
    stretches = changes([label, *levels.T], len(label))
    lengths = np.add.reduceat(duration, stretches)
    kept = groups[interval[stretches]] >= 0
    if not kept.any():
        raise InputError("no interval lies in that range")
    opens = np.append(True, np.diff(label[stretches]) != 0)
    schedule = Schedule.from_pieces(
        int(kept.sum()), lengths[kept], list(levels[stretches[kept]].T), opens[kept]
    )
    if sweep.current is None:
        return Sweep(schedule, None)
    weight = np.bincount(interval, duration)
    with np.errstate(invalid="ignore"):
        means = np.add.reduceat(sweep.current * weight, firsts) / np.add.reduceat(weight, firsts)
    alone = np.diff(firsts, append=len(groups)) == 1
    return Sweep(schedule, np.where(alone, sweep.current[firsts], means)[groups[firsts] >= 0])


def crop(sweep: Sweep, start: float, end: float, restart: bool) -> Sweep:
    inside = between(sweep, start, end)
    if not inside.any():
        raise InputError("no interval lies in that range")
    groups = np.where(inside, np.arange(1, len(inside) + 1), -1)
    before = np.arange(len(inside)) < np.argmax(inside)
    if before.any() and not restart:
        sweep, groups = blank(sweep, before), np.where(before, 0, groups)
    return merge(sweep, groups)


def even_groups(sweep: Sweep, width: float) -> np.ndarray:
    edges = sweep.schedule.edges()
    return np.floor((edges[:-1] + edges[1:]) / 2 / width)


def growing_groups(
    sweep: Sweep, first: float, factor: float, longest: float, threshold: float | None
) -> np.ndarray:
    """The widths start again with each interval that holds a step."""
    edges = sweep.schedule.edges()
    count = len(edges) - 1
    steps = np.searchsorted(
        edges[1:] - 1e-6 * np.diff(edges), step_times(sweep.schedule, threshold), side="right"
    )
    restarts = np.unique(np.concatenate([[0], steps, [count]]))
    middle, opens = (edges[:-1] + edges[1:]) / 2, np.zeros(count, dtype=bool)
    for index, end in zip(restarts[:-1].tolist(), restarts[1:].tolist(), strict=True):
        width = first
        while index < end:
            opens[index] = True
            index = max(index + 1, int(middle.searchsorted(edges[index] + width)))
            width = min(width * factor, longest)
    return np.cumsum(opens)
