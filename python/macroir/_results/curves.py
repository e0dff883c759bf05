"""The usual summaries of a family of steps, measured alike on the data and on a model's own mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .. import _checks as check
from .. import _units
from .._data.base import schedules
from .._data.prepare import step_times
from .._data.schedule import Schedule, piece_starts
from .._errors import InputError, unknown
from .._frozen import Frozen
from .._likelihood.kinetics import evaluate
from .._likelihood.macroscopic.prediction import PredictedCurrent
from .._printing import text_table

_STEADY_FRACTION = 0.1  # The steady current is the mean over this last fraction of the step.


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Frozen):
    """One of the results of `curves`, with an entry for each sweep. Printing it gives a table.

    Attributes
    ----------
    name, unit
        What was measured, and its unit, which is empty for a fraction.
    against, against_unit
        The stimulus that differs between the sweeps, and its unit. If none differs, they are ``"sweep"`` and
        empty.
    levels
        The level of that stimulus, or the index of the sweep.
    data
        The measurement on the observed current, or NaN where there is none.
    model
        The same measurement on the model's own mean.
    """

    name: str
    unit: str
    against: str
    against_unit: str
    levels: np.ndarray
    data: np.ndarray
    model: np.ndarray

    def __repr__(self) -> str:
        against = _units.with_unit(self.against, self.against_unit)
        header = [against, _units.with_unit("data", self.unit), "model"]
        return f"{self.name}\n{text_table([header, *zip(self.levels, self.data, self.model, strict=True)])}"


@dataclass(frozen=True, eq=False)
class Epoch:
    """A range of time in which every sweep holds its stimuli constant. `levels` has a row for each sweep."""

    start: float
    end: float
    levels: np.ndarray


@dataclass(frozen=True, eq=False)
class Family:
    """The steps of a protocol that tell its sweeps apart.

    `stimulus` is the index of the stimulus that is stepped, and `holding` has the first sweep's first levels.
    `after` is the epoch that follows `step`, if that is a step which all sweeps share.
    """

    stimulus: int
    holding: np.ndarray
    step: Epoch
    after: Epoch | None

    @property
    def varies(self) -> bool:
        return _differ(self.step.levels, self.holding)[self.stimulus]


def curves(
    prediction: PredictedCurrent,
    *,
    stimulus: str | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
) -> dict[str, Curve]:
    """Measure the response to a step in each sweep, for the data and for the model's own mean.

    Parameters
    ----------
    prediction
        The result of `predict`, for a family of steps.
    stimulus
        The name of the stimulus that is stepped. By default it is the first that differs between the sweeps.
    start
        When the step begins, in the model's unit of time or as text such as ``"5 ms"``. By default the step
        is the first whose level differs between the sweeps, or else the first of all.
    end
        When the step ends. It is given together with `start`.

    Returns
    -------
    dict
        A `Curve` under each of these names, as far as the protocol allows. All leave out the model's
        baseline.

        - ``"peak"``: the largest current during the step. So that noise does not inflate it, both currents
          are first averaged over half of the time that the model spends within 5% of its peak.
        - ``"steady"``: the mean current over the last tenth of the step.
        - ``"open probability"``: the peak, divided by the model's current with every channel open. It is NaN
          near the reversal potential.
        - ``"activation"``: the same as a fraction of the model's largest, which for a voltage is G/Gmax.
        - ``"availability"`` or ``"tail activation"``: if the next step is the same in all sweeps, the peak
          during that one as a fraction of the model's largest. It is the first if that peak falls as the
          level moves away from the holding level, and the second if it rises.

    See Also
    --------
    plot.curve : Draws one.
    relaxations : The time constants after a step.

    Examples
    --------
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.2, agonist=[5, 45])
    >>> found = macroir.curves(macroir.predict(macroir.Model.load("two_state"), jumps.sample(1e-3)))
    >>> found["steady"].model.round(1).tolist()
    [-100.0, -180.0]
    """
    check.instance(prediction, PredictedCurrent, "prediction")
    model, family = prediction.model, find_family(prediction, stimulus, start, end)
    name = list(model.stimuli)[family.stimulus]
    if family.varies:
        axis = name, model.stimuli[name] or "", family.step.levels[:, family.stimulus]
    else:
        axis = "sweep", "", np.arange(len(family.step.levels))
    peak, steady, all_open = _measure(prediction, family.step)
    unit = model.units["current"]
    found = {
        "peak": Curve("peak current", unit, *axis, *peak),
        "steady": Curve("steady current", unit, *axis, *steady),
    }
    if not (np.abs(all_open).max() > 0 and np.isfinite(peak[1]).any()):
        return found
    # The number of channels may be local, so the driving force is judged apart from it.
    force = np.abs(all_open / [model._channels(vector) for vector in prediction._vectors])
    opened = peak / np.where(force > 0.1 * force.max(), all_open, np.nan)
    found["open probability"] = Curve("open probability at the peak", "", *axis, *opened)
    if not family.varies:
        return found
    found["activation"] = Curve("activation", "", *axis, *_normalised(opened))
    if (
        family.after is not None
        and np.isfinite(later := _normalised(_measure(prediction, family.after)[0]))[1].all()
    ):
        away = axis[2] - family.holding[family.stimulus]
        rises = later[1, np.argmax(np.abs(away))] > later[1, np.argmin(np.abs(away))]
        kind = "tail activation" if rises else "availability"
        found[kind] = Curve(kind, "", *axis, *later)
    return found


def _normalised(rows: np.ndarray) -> np.ndarray:
    """The rows of the data and the model, as fractions of the model's largest."""
    known = np.nan_to_num(rows[1])
    return rows / (known[np.argmax(np.abs(known))] or np.nan)


def find_family(
    prediction: PredictedCurrent,
    stimulus: str | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
) -> Family:
    """Find the step that `curves` measures, or raise InputError with the reason why there is none."""
    names = list(prediction.model.stimuli)
    if not names:
        raise InputError("the model has no stimulus, so there is no step to measure")
    if stimulus is not None and stimulus not in names:
        raise unknown("stimulus", stimulus, names)
    if (start is None) != (end is None):
        raise InputError("give both the start and the end of the step, or neither")
    levels = np.column_stack(list(prediction.stimuli.values()))
    holding, wanted = levels[0], np.array([stimulus in (None, name) for name in names])
    if start is None:
        epochs = [_epoch(prediction, levels, *span) for span in pairwise(_common_edges(prediction))]
    else:
        unit = prediction.model.units["time"]
        epochs = [
            _epoch(prediction, levels, _units.instant(start, unit, "start"), _units.instant(end, unit, "end"))
        ]
    spread = np.ptp(levels, axis=0)
    pairs = [(epoch, after) for epoch, after in pairwise([*epochs, None]) if epoch is not None]

    def moves(epoch: Epoch) -> np.ndarray:
        return np.abs(epoch.levels - holding).max(axis=0) > 0.02 * spread

    # A step that differs between the sweeps comes first, and among those one that is not the holding level.
    choices = [(epoch, after, _differ(epoch.levels, holding) & wanted) for epoch, after in pairs]
    choices.sort(key=lambda choice: choice[0].start == 0)
    choices += [(epoch, None, (moves(epoch) | (start is not None)) & wanted) for epoch, _ in pairs]
    for epoch, after, stepped in choices:
        if stepped.any():
            shared = after is not None and moves(after).any() and not _differ(after.levels, holding).any()
            return Family(int(np.argmax(stepped)), holding, epoch, after if shared else None)
    raise InputError("the protocol has no step in which every sweep holds its stimuli constant")


def _differ(levels: np.ndarray, holding: np.ndarray) -> np.ndarray:
    """For each stimulus, whether the sweeps differ by more than a recorded command's noise."""
    return np.ptp(levels, axis=0) > 0.02 * np.abs(levels - holding).max(axis=0) + 1e-9 * np.abs(holding)


def _common_edges(prediction: PredictedCurrent) -> list[float]:
    """Zero, the times of the steps, and the end of the shortest sweep. A sweep may lack some steps."""
    each, ends = [], []
    for data in prediction.recordings:
        factor = _units.factor(data.units.get("time"), prediction.model.units["time"])
        each += [_steps(schedule) * factor for schedule in schedules(data)]
        ends += [schedule.length * factor for schedule in schedules(data)]
    slack = 1.5 * prediction.duration[prediction.duration > 0].min(initial=min(ends))
    # A recorded command takes a few samples to settle, and those count as one step.
    each = [times[np.diff(times, prepend=-np.inf) > slack] for times in each]
    most = max(each, key=len)
    if len(most) > 200:
        raise InputError("the stimulus is a waveform and not a few steps; give the start and the end of one")
    if any(
        np.abs(times[:, None] - most).min(axis=1, initial=np.inf).max(initial=0) > slack for times in each
    ):
        raise InputError("the sweeps have their steps at different times; give the start and the end of one")
    return np.unique([0, *most[most < min(ends)], min(ends)]).tolist()


def _steps(schedule: Schedule) -> np.ndarray:
    """The times of a sweep's steps. Every change counts, unless so many do that they must be noise."""
    every = _without_staircases(schedule, step_times(schedule, threshold=0))
    if len(every) <= max(4, schedule.intervals / 10):
        return every
    return _without_staircases(schedule, step_times(schedule))


def _without_staircases(schedule: Schedule, times: np.ndarray) -> np.ndarray:
    """Of each quick series of steps in one direction, such as a solution's exchange, keep only the first."""
    duration, levels, _ = schedule.pieces()
    edges = piece_starts(duration)
    after = np.clip(np.searchsorted(edges[:-1], times, side="right") - 1, 1, len(levels) - 1)
    direction = np.sign(levels[after] - levels[after - 1])
    holds = np.diff(times, append=edges[-1])
    turns = np.flatnonzero((direction[1:] * direction[:-1] < 0).any(axis=1)) + 1
    kept = np.ones(len(times), dtype=bool)
    for run in np.split(np.arange(len(times)), turns) if len(times) else ():
        # Each long hold ends a staircase.
        for stairs in np.split(run, np.flatnonzero(holds[run] > holds[run].max() / 3) + 1):
            kept[stairs[1:]] = len(stairs) < 3
    return times[kept]


def _inside(prediction: PredictedCurrent, rows: slice, start: float, end: float) -> np.ndarray:
    """The indices of a sweep's intervals that lie wholly in a range of time."""
    time, duration = prediction.time[rows], prediction.duration[rows]
    slack = 1e-6 * duration
    return rows.start + np.flatnonzero(
        (time > start - slack) & (time + duration < end + slack) & (duration > 0)
    )


def _epoch(prediction: PredictedCurrent, levels: np.ndarray, start: float, end: float) -> Epoch | None:
    """The range as an epoch, or None if some sweep has under three intervals there or no constant level."""
    found, spread = [], np.ptp(levels, axis=0)
    for rows in prediction._rows_of_sweeps():
        inside = levels[_inside(prediction, rows, start, end)]
        if len(inside) < 3:
            return None
        low, middle, high = np.quantile(inside, [0.1, 0.5, 0.9], axis=0)
        if (high - low > 0.05 * spread + 1e-9 * np.abs(middle)).any():
            return None
        found.append(middle)
    return Epoch(start, end, np.array(found))


def _measure(prediction: PredictedCurrent, epoch: Epoch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each sweep, the peak, the steady current, and the current with every channel open.

    The first two have a row for the data and a row for the model.
    """
    model, count = prediction.model, len(epoch.levels)
    peak, steady, all_open = np.full((2, count), np.nan), np.full((2, count), np.nan), np.zeros(count)
    for sweep, rows in enumerate(prediction._rows_of_sweeps()):
        level, vector = epoch.levels[sweep][None], prediction._vectors[sweep]
        found = evaluate(model, level, "channels", "currents", "baseline", vector=vector)
        channels, unitary, baseline = (entry[0] for entry in found)
        all_open[sweep] = channels * unitary[np.argmax(np.abs(unitary))]
        inside = _inside(prediction, rows, epoch.start, epoch.end)
        # Where the data are blanked, the model is too.
        if np.isfinite(prediction.current[rows]).any():
            inside = inside[np.isfinite(prediction.current[inside])]
        if not len(inside):
            continue
        currents = np.array([prediction.current[inside], prediction.mean[inside]]) - baseline
        duration, length = prediction.duration[inside], epoch.end - epoch.start
        peak[:, sweep] = _peaks(currents, duration, longest=length / 10)
        last = np.clip(
            prediction.time[inside] + duration - (epoch.end - _STEADY_FRACTION * length), 0, duration
        )
        if last.any():
            steady[:, sweep] = currents @ last / last.sum()
    return peak, steady, all_open


def _peaks(currents: np.ndarray, duration: np.ndarray, longest: float) -> Sequence[float]:
    """The extreme of each row's moving average, in the direction of the model's, which is the second row."""
    sign = np.sign(currents[1, np.argmax(np.abs(currents[1]))]) or 1
    near_peak = sign * currents[1] >= 0.95 * np.max(sign * currents[1])
    edges = np.append(0, np.cumsum(duration))
    charge = np.pad(np.cumsum(sign * currents * duration, axis=1), ((0, 0), (1, 0)))
    width = min(duration[near_peak].sum() / 2, longest)
    first = np.arange(len(duration))
    after = np.maximum(np.searchsorted(edges, edges[:-1] + width * (1 - 1e-9)), first + 1)
    first, after = first[after < len(edges)], after[after < len(edges)]
    return sign * np.max((charge[:, after] - charge[:, first]) / (edges[after] - edges[first]), axis=1)
