"""Looks for a trend in the size of the response across a cell's sweeps: run-down, or run-up.

The filter would take such a trend for the gating of a few large channels. Each sweep's size is measured
against the scheme's own mean. Only sweeps with the same protocol are compared, since the scheme may fit
others less well.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._data.combining import protocol_key
from .._data.named import identities
from .._data.recording import Recording
from .._errors import Notice, listed
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.kinetics import evaluate
from .._likelihood.macroscopic.prediction import PredictedCurrent, Predictor
from .._likelihood.term import Trait
from .roles import counting, role

_NOTABLE = 0.05  # the change from the first sweep to the last
_CHANCE = 0.005


@dataclass(frozen=True, eq=False)
class Trend:
    """The sizes of one cell's sweeps, as fractions of the mean of those with their protocol."""

    cell: str
    sweeps: np.ndarray  # counted through the cell's
    sizes: np.ndarray
    line: np.ndarray  # at each of those sweeps
    p: float  # of its slope

    @property
    def change(self) -> float:
        """From the first sweep to the last, as a fraction of the first."""
        return float(self.line[-1] / self.line[0] - 1)


def _repeats(recordings: Sequence[Recording]) -> dict[str, dict[tuple, list[tuple[int, int]]]]:
    """By cell and then by protocol, each sweep's number in its cell and among all the sweeps."""
    found: dict[str, dict[tuple, list[tuple[int, int]]]] = defaultdict(lambda: defaultdict(list))
    counts: dict[str, int] = defaultdict(int)
    sweeps = (
        (i, s) for i, data in zip(identities(recordings), recordings, strict=True) for s in data._sweeps
    )
    for index, (identity, sweep) in enumerate(sweeps):
        cell = str(identity.cell)
        found[cell][*identity.labels.items(), *protocol_key(sweep)].append((counts[cell], index))
        counts[cell] += 1
    return {cell: groups for cell, groups in found.items() if counts[cell] - len(groups) >= 4}


def _size(prediction: PredictedCurrent, sweep: int, rows: slice) -> tuple[float, float]:
    """The factor on the scheme's response that fits a sweep best, and its rough weight."""
    seen = rows.start + np.flatnonzero(np.isfinite(prediction.current[rows] - prediction.mean[rows]))
    if not len(seen):
        return 1.0, 0.0
    mean, current, weight = prediction.mean[seen], prediction.current[seen], prediction.duration[seen]
    level = np.zeros((1, len(prediction.model.stimuli)))
    response = mean - evaluate(prediction.model, level, "baseline", vector=prediction._vectors[sweep])[0][0]
    # Where the response varies, its shape tells its size apart from a drift of the baseline.
    centred = mean - np.average(mean, weights=weight)
    if weight @ centred**2 > 0.05 * (weight @ response**2):
        response = centred
    energy = weight @ response**2
    variance = np.average(prediction.sd[seen] ** 2, weights=weight)
    return (1 + (weight * response) @ (current - mean) / energy, energy / variance) if energy else (1.0, 0.0)


def trends(like: CompiledLikelihood, vector: np.ndarray) -> list[Trend]:
    """For each cell with enough repeated sweeps, what is left of its trend at these values."""
    if not _repeats(like.data):
        return []
    prediction = Predictor.of(like).prediction(vector)
    cells = _repeats(prediction.recordings)
    rows, found = prediction._rows_of_sweeps(), []
    for cell, groups in cells.items():
        columns = []
        for group in groups.values():
            order = np.array([place for place, _ in group], dtype=float)
            size, weight = np.transpose([_size(prediction, index, rows[index]) for _, index in group])
            if len(group) > 1 and weight.min() > 0 and (usual := np.average(size, weights=weight)) > 0:
                columns.append([order, order - np.average(order, weights=weight), size / usual, weight])
        if (degrees := sum(len(column[0]) - 1 for column in columns) - 1) < 3:
            continue
        table = np.hstack(columns)
        order, x, size, weight = table[:, np.argsort(table[0])]
        slope = (weight * x) @ (size - 1) / (weight @ x**2)
        error = np.sqrt(weight @ (size - 1 - slope * x) ** 2 / degrees / (weight @ x**2))
        p = 2 * special.stdtr(degrees, -abs(slope) / (error + 1e-300))
        middle = np.average(order, weights=weight)
        line = np.maximum(1 + slope * (order - middle), 0.01)
        shown = weight > 0.01 * weight.max()  # a sweep with hardly any response has no size to speak of
        sizes = size + slope * (order - middle - x)
        found.append(Trend(cell, order, np.where(shown, sizes, np.nan), line, float(p)))
    return found


def notable(found: list[Trend]) -> list[Trend]:
    return [trend for trend in found if abs(trend.change) > _NOTABLE and trend.p < _CHANCE / len(found)]


def run_down_warnings(like: CompiledLikelihood, vector: np.ndarray) -> Iterator[Notice]:
    if not (found := notable(trends(like, vector))):
        return
    changes = [
        f"{'runs down' if trend.change < 0 else 'runs up'} by {abs(trend.change):.0%}"
        + f" in {trend.cell}" * (len(like.data) > 1)
        for trend in found
    ]
    # A number of channels that also divides the unitary current would leave the mean as it is.
    counts = [name for name in counting(like.model) if name not in role(like.model, "currents").free]
    cures = (
        []
        if "run_down" in like.model.parameters or like.has(Trait.WHOLE_CHANNELS)
        else ["a smooth trend in the number of channels (`with_run_down`)"]
    )
    caveat = "" if like.has(Trait.LEAST_SQUARES) else ", which lowers the unitary current if sweeps are short"
    cures += [f"one number for each sweep (`with_local({name!r}, 'sweep')`){caveat}" for name in counts[:1]]
    mistake = "kinetics" if like.has(Trait.LEAST_SQUARES) else "the noise of fewer and larger channels"
    yield Notice(
        "run-down",
        f"From the first sweep to the last, the response {listed(changes, 4)}. The fit may take that for "
        f"{mistake}. Fit {', or '.join(cures) or 'fewer sweeps (`sweeps`)'}.",
    )
