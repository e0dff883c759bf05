"""Makes the jumps of a concentration gradual, as they are at a patch while the solution is exchanged.

The concentration c follows its command u by dc/dt = (u − c) / τ. The likelihood needs pieces of constant
stimulus, so c becomes a staircase, and each stair has the exact mean of c over it.
"""

import math

import numpy as np

from .. import _units
from .._errors import InputError, listed, unknown
from .base import RecordingBase, schedules, stimulus_names
from .schedule import Schedule, Sweep, changes, piece_starts
from .time_course import cut_pieces

TIME_CONSTANTS_PER_RISE = math.log(9)  # An exponential goes from 10% to 90% in this many time constants.
_TALLEST_STAIR = 0.02  # as a fraction of the stimulus's range
_LONGEST_STAIR = 1 / 3  # in time constants
# The exchange is complete when this fraction of the range is left. It is small because a trace of agonist
# that remains after a saturating pulse still opens channels.
_REMAINDER = 1e-6


def exchanged_columns(data: RecordingBase, stimulus: str | None) -> list[int]:
    """Return the index of the named stimulus, or by default those of all the concentrations."""
    names = stimulus_names(data)
    if stimulus is not None:
        found = [n for n in names if n == stimulus]
        found = found or [n for n in names if n.casefold() == stimulus.casefold()]
        if not found:
            raise unknown("stimulus", stimulus, names)
    else:
        units = {name: data.units.get(name) or _units.split_suffix(name)[1] for name in names}
        found = [name for name, unit in units.items() if _units.kind(unit) == "concentration"]
        if not found:
            raise InputError(
                "no stimulus has the unit of a concentration; "
                + (f"name one of {listed(names)}" if names else "add the protocol first")
            )
    columns = [names.index(name) for name in found]
    if not any(np.ptp(schedule.levels[:, columns], axis=0).any() for schedule in schedules(data)):
        raise InputError(f"{listed(found)} never jumps within a sweep, so there is no exchange")
    return columns


def exchanged(sweep: Sweep, column: int, time_constant: float) -> Sweep:
    """Return the sweep with this stimulus relaxing exponentially to each new level."""
    duration, levels, interval = sweep.schedule.pieces()
    command = levels[:, column]
    if not np.ptp(command):
        return sweep
    edges = piece_starts(duration)
    stair_starts, stair_levels = _staircase(command, edges, time_constant)
    source, starts, lengths = cut_pieces(duration, edges, stair_starts)
    stimuli = levels[source]
    stimuli[:, column] = stair_levels[np.searchsorted(stair_starts, starts, side="right") - 1]
    # The sweep starts from equilibrium at its first level, which a first piece of zero length may hold.
    stimuli[0, column] = command[0]
    begins_interval = np.append(True, np.diff(interval[source]) != 0)
    return Sweep(Schedule.from_pieces(len(source), lengths, list(stimuli.T), begins_interval), sweep.current)


def _staircase(command: np.ndarray, edges: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the level of each stair. `edges` are the bounds of the pieces."""
    firsts, size = changes([command], len(command)), float(np.ptp(command))
    bounds = edges[np.append(firsts, len(command))].tolist()
    starts, levels, reached = [], [], float(command[0])
    for target, begin, end in zip(command[firsts].tolist(), bounds[:-1], bounds[1:], strict=True):
        time = begin
        while time < end:
            gap = reached - target
            if abs(gap) <= _REMAINDER * size:
                starts.append(time)
                levels.append(target)
                reached = target
                break
            width = tau * min(_LONGEST_STAIR, _TALLEST_STAIR * size / abs(gap))
            following = end if time + 1.5 * width > end else _near_edge(time + width, edges, width / 2)
            following = max(following, math.nextafter(time, math.inf))
            elapsed = (following - time) / tau
            starts.append(time)
            levels.append(target - gap * math.expm1(-elapsed) / elapsed)
            time, reached = following, target + gap * math.exp(-elapsed)
    return np.array(starts or [0.0]), np.array(levels or [reached])


def _near_edge(time: float, edges: np.ndarray, reach: float) -> float:
    """Move a time onto the start of a piece if one is within reach, so that fewer samples are cut in two."""
    after = min(int(edges.searchsorted(time)), len(edges) - 1)
    nearest = min(edges[after - 1 : after + 1].tolist(), key=lambda edge: abs(edge - time))
    return nearest if abs(nearest - time) < reach else time
