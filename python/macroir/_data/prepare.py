"""Crops, blanks, bins and rescales one sweep.

Everything here works on whole intervals, because an average that was recorded cannot be split.
"""

from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .schedule import Schedule, Sweep, changes, piece_starts

# A stimulus with at most this many distinct levels is taken to be a command of clean steps.
_FEW_LEVELS = 12
# In a ramp, a wave or a recorded voltage, a step must exceed this fraction of the stimulus's range.
_LEAST_STEP = 0.02


def _step_threshold(levels: np.ndarray) -> float:
    """Return the largest change of a stimulus that does not count as a step.

    It is zero for a command of clean steps. A ramp or a recorded voltage changes at every sample.
    """
    moves = changes([levels], len(levels))
    changes_often = len(moves) > max(30, 0.1 * len(levels))
    if not changes_often and len(np.unique(levels[moves])) <= _FEW_LEVELS:
        return 0
    # The noise is estimated from second differences, to which a ramp or a slow wave adds almost nothing.
    # For white noise the result is over five standard deviations of a first difference.
    noise = 5 * np.median(np.abs(np.diff(levels, 2))) if changes_often else 0
    return float(max(_LEAST_STEP * np.ptp(levels), noise))


def step_times(schedule: Schedule, threshold: float | None = None, onsets: bool = False) -> np.ndarray:
    """Return the times at which some stimulus changes by more than `threshold`.

    By default the threshold is estimated for each stimulus. With `onsets`, only steps away from the
    stimulus's first level count.
    """
    duration, levels, _ = schedule.pieces()
    jumps = np.zeros(len(duration) - 1, dtype=bool)
    for column in levels.T:
        least = _step_threshold(column) if threshold is None else threshold
        jumps |= (np.abs(np.diff(column)) > least) & (
            (np.abs(column[:-1] - column[0]) <= least) | (not onsets)
        )
    return np.unique(piece_starts(duration)[1:-1][jumps])


def between(sweep: Sweep, start: float, end: float) -> np.ndarray:
    """Return a mask of the intervals whose midpoint is in the range."""
    edges = sweep.schedule.edges()
    middle = (edges[:-1] + edges[1:]) / 2
    return (middle >= start) & (middle < end)


def overlapping(sweep: Sweep, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return a mask of the intervals that overlap any of the ranges by more than round-off."""
    edges = sweep.schedule.edges()
    slack = 1e-6 * np.diff(edges)
    first = np.searchsorted(edges[1:] - slack, starts, side="right")
    after = np.searchsorted(edges[:-1] + slack, ends)
    # The running sum of the ranges that begin, less those that end, counts the ranges over each interval.
    begun = np.bincount(first[first < after], minlength=len(edges))
    ended = np.bincount(after[first < after], minlength=len(edges))
    return np.cumsum(begun - ended)[:-1] > 0


def blank(sweep: Sweep, which: np.ndarray) -> Sweep:
    """Return the sweep with the intervals in the mask marked as unobserved."""
    return Sweep(sweep.schedule, np.where(which, np.nan, _current(sweep)))


def _current(sweep: Sweep) -> np.ndarray:
    if sweep.current is None:
        raise InputError("this is a protocol, and has no current")
    return sweep.current


def mean_current(sweep: Sweep, which: np.ndarray) -> float:
    """Return the time average of the current over the observed intervals in the mask."""
    current, weight = _current(sweep), np.diff(sweep.schedule.edges())
    if not (which := which & ~np.isnan(current)).any():
        raise InputError("no observed interval lies in that range")
    return float(np.average(current[which], weights=weight[which]))


def merge(sweep: Sweep, groups: np.ndarray) -> Sweep:
    """Average the consecutive intervals of each group into one, which keeps all their pieces.

    `groups` has a number for each interval, and the intervals of group −1 are dropped. Observed intervals
    are never joined with unobserved ones.
    """
    duration, levels, interval = sweep.schedule.pieces()
    observed = np.zeros(len(groups), dtype=bool) if sweep.current is None else ~np.isnan(sweep.current)
    firsts = changes([groups, observed], len(groups))  # the first old interval of each new one
    new_interval = (np.searchsorted(firsts, np.arange(len(groups)), side="right") - 1)[interval]
    # Neighbouring pieces of one new interval become one piece if their stimuli are the same.
    new_pieces = changes([new_interval, *levels.T], len(new_interval))
    lengths = np.add.reduceat(duration, new_pieces)
    kept = groups[interval[new_pieces]] >= 0
    if not kept.any():
        raise InputError("no interval lies in that range")
    begins_interval = np.append(True, np.diff(new_interval[new_pieces]) != 0)
    schedule = Schedule.from_pieces(
        int(kept.sum()), lengths[kept], list(levels[new_pieces[kept]].T), begins_interval[kept]
    )
    if sweep.current is None:
        return Sweep(schedule, None)
    weight = np.bincount(interval, duration)
    with np.errstate(invalid="ignore"):
        means = np.add.reduceat(sweep.current * weight, firsts) / np.add.reduceat(weight, firsts)
    # An interval that is joined with no other keeps its current exactly, without round-off.
    alone = np.diff(firsts, append=len(groups)) == 1
    return Sweep(schedule, np.where(alone, sweep.current[firsts], means)[groups[firsts] >= 0])


def decimate(sweep: Sweep, factor: int, sample: float | None) -> Sweep:
    """Join each `factor` intervals, which must all be one `sample` long, and keep the first one's current."""
    if sample is None or not np.allclose(sweep.schedule.run_duration, sample, rtol=1e-4, atol=0):
        raise InputError("only evenly spaced samples can be decimated, so do that before you crop or bin")
    if not (whole := sweep.schedule.intervals // factor):
        raise InputError(f"it has fewer samples than the factor of {factor:,} to decimate by")
    groups = np.arange(sweep.schedule.intervals) // factor
    schedule = merge(Sweep(sweep.schedule, None), np.where(groups < whole, groups, -1)).schedule
    return Sweep(schedule, None if sweep.current is None else np.array(sweep.current[::factor][:whole]))


def crop(sweep: Sweep, start: float, end: float, *, restart: bool) -> Sweep:
    """Keep the range. Unless `restart` is set, the time before it stays as one unobserved interval."""
    inside = between(sweep, start, end)
    if not inside.any():
        raise InputError("no interval lies in that range")
    groups = np.where(inside, np.arange(1, len(inside) + 1), -1)
    before = np.arange(len(inside)) < np.argmax(inside)
    if before.any() and not restart:
        sweep, groups = blank(sweep, before), np.where(before, 0, groups)
    return merge(sweep, groups)


def even_groups(sweep: Sweep, width: float) -> np.ndarray:
    """Return the bin that each interval's midpoint falls in, for bins of equal width."""
    edges = sweep.schedule.edges()
    return np.floor((edges[:-1] + edges[1:]) / 2 / width)


def growing_groups(
    sweep: Sweep, *, first: float, factor: float, longest: float, threshold: float | None
) -> np.ndarray:
    """Return each interval's bin, for bins that grow geometrically and begin again at each step."""
    edges = sweep.schedule.edges()
    count = len(edges) - 1
    steps = np.searchsorted(
        edges[1:] - 1e-6 * np.diff(edges), step_times(sweep.schedule, threshold), side="right"
    )
    restarts = np.unique(np.concatenate([[0], steps, [count]]))
    middle, begins_bin = (edges[:-1] + edges[1:]) / 2, np.zeros(count, dtype=bool)
    for index, end in zip(restarts[:-1].tolist(), restarts[1:].tolist(), strict=True):
        width = first
        while index < end:
            begins_bin[index] = True
            index = max(index + 1, int(middle.searchsorted(edges[index] + width)))
            width = min(width * factor, longest)
    return np.cumsum(begins_bin)


def rescale(
    sweep: Sweep, *, time: float, current: float, stimuli: Sequence[float], order: list[int]
) -> Sweep:
    """Put the stimuli in `order`, and multiply the time, the current and each stimulus by its factor."""
    old = sweep.schedule
    levels = old.levels[:, order] * list(stimuli)
    schedule = Schedule(duration=old.duration * time, levels=levels, first=old.first, repeat=old.repeat)
    return Sweep(schedule, None if sweep.current is None else sweep.current.astype(float) * current)
