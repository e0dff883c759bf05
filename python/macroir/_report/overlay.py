"""Plots of a model's own mean over the data, with the sweeps superimposed and coloured by their stimulus."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from .. import _checks as check
from .. import _units
from .._data.base import schedules
from .._data.parts import evenly
from .._data.prepare import step_times
from .._data.schedule import piece_starts
from .._errors import InputError, unknown
from .._likelihood.macroscopic.prediction import PredictedCurrent
from .._likelihood.stimuli import find_stimuli
from .._results.curves import find_family
from . import canvas
from .canvas import COLOURS, DATA, FAINT, MODEL, literal, plot_docs

_MOST_TRACES = 200
_MOST_LABELS = 7


@dataclass(frozen=True, eq=False)
class _Trace:
    """Some intervals of a prediction, the times of their middles, and the level that gives their colour."""

    rows: np.ndarray
    x: np.ndarray
    level: float


class Overlay:
    """Cuts a prediction into traces that are drawn on top of each other.

    A trace is a sweep. But if a sweep has several brief responses between long waits, each is a trace, and
    time is logarithmic and counts from its onset. If the traces would need over `most_colours`, an even
    selection of them is drawn, and `left_out` counts the others.
    """

    stimulus: str | None  # the one that the colours stand for, or None if they stand for the sweeps
    colours: dict[float, Any]

    def __init__(self, prediction: PredictedCurrent, most_colours: int = _MOST_TRACES) -> None:
        check.instance(prediction, PredictedCurrent, "prediction")
        self.prediction = prediction
        responses = _responses(prediction) if canvas.is_uneven(prediction.duration) else []
        self.by_onset = len(responses) > 2 * len(prediction._vectors)
        if self.by_onset:
            self.traces, self.stimulus = responses, next(iter(prediction.model.stimuli))
        else:
            self.traces, self.stimulus = _sweeps(prediction)
        count = len(self.traces)
        levels = evenly(sorted({trace.level for trace in self.traces}), most_colours)
        self.traces = evenly([trace for trace in self.traces if trace.level in levels], _MOST_TRACES)
        self.left_out = count - len(self.traces)
        if self.stimulus is None and len(levels) <= 6:
            self.colours = dict(zip(levels, map(to_rgb, COLOURS), strict=False))
        else:
            # Colours go by rank, which suits both even steps of voltage and concentrations that span decades.
            shades = matplotlib.colormaps["turbo"](np.linspace(0.04, 0.94, len(levels)))
            self.colours = dict(zip(levels, (_mixed(shade, "black", 0.12) for shade in shades), strict=True))
        # Where the data are blanked the model is hidden too, since that may be one very long interval.
        self.hidden = np.isnan(prediction.current) & (prediction.rms is not None)

    def currents(self, ax: Axes | None, spread: bool = False) -> Axes:
        ax = self._axes(ax, _units.with_unit("current", self.prediction.model.units["current"]))
        found = self.prediction
        alone, few = len(self.traces) == 1, len(self.traces) <= 12
        shared, span = self._is_shared(found.mean), np.ptp(np.nan_to_num(found.mean)) if not alone else np.inf
        for trace in self.traces:
            colour = MODEL if alone else self.colours[trace.level]
            light = "#999999" if alone else _mixed(colour, "white", 0.3)
            dark = colour if alone else DATA if shared else _mixed(colour, "black", 0.35)
            blank = np.where(self.hidden[trace.rows], np.nan, 0)
            mean = found.mean[trace.rows] + blank
            sparse = len(trace.rows) <= 80
            style = {"marker": "o", "markersize": 3, "linewidth": 0.4} if sparse else {"linewidth": 0.8}
            canvas.line(ax, trace.x, found.current[trace.rows], color=light, zorder=2, **style)
            canvas.line(ax, trace.x, mean, color=dark, linewidth=1.4 if few and not alone else 1, zorder=4)
            if spread:
                width = 2 * found.sd[trace.rows]
                canvas.band(ax, trace.x, mean - width, mean + width, color=colour, alpha=0.15, zorder=1)
            if found.low is not None and found.high is not None:
                low, high = found.low[trace.rows] + blank, found.high[trace.rows] + blank
                if np.nanmax(high - low, initial=0) > span:
                    continue  # It would flood the panel, and the table says what is not determined.
                limits = ax.dataLim.frozen()
                canvas.band(ax, trace.x, low, high, color=dark, alpha=0.2, zorder=3)
                ax.dataLim.set(limits)  # A wide band must not squash the traces.
        entries = [(Line2D([], [], color="#999999" if alone else FAINT), "data")] * (found.rms is not None)
        entries.append((Line2D([], [], color=MODEL if alone else DATA, linewidth=1.5), "model's mean"))
        canvas.legend(ax, entries + self._labels())
        return ax

    def differences(self, ax: Axes | None) -> Axes:
        found = self.prediction
        ax = self._axes(ax, f"data − mean\n({found.model.units['current']})")
        ax.axhline(0, color=DATA, linewidth=0.6, zorder=3)
        for trace in self.traces:
            colour = "#999999" if len(self.traces) == 1 else self.colours[trace.level]
            canvas.line(
                ax, trace.x, found.current[trace.rows] - found.mean[trace.rows], color=colour, linewidth=0.6
            )
        return ax

    def levels(self, ax: Axes | None, name: str) -> Axes:
        stimuli = self.prediction.model.stimuli
        if name not in stimuli:
            raise unknown("stimulus", name, stimuli)
        ax = self._axes(ax, literal(_units.with_unit(name, stimuli[name])).replace(" (", "\n("))
        values = self.prediction.stimuli[name]
        duration, shared = self.prediction.duration, self._is_shared(values)
        for trace in self.traces:
            colour = DATA if shared else self.colours[trace.level]
            edges = np.column_stack([trace.x - duration[trace.rows] / 2, trace.x + duration[trace.rows] / 2])
            canvas.line(ax, edges.ravel(), np.repeat(values[trace.rows], 2), color=colour, linewidth=0.9)
        if self.prediction._voltage is not None and _units.kind(stimuli[name]) == "voltage":
            for line in ax.lines:
                line.set(linestyle=(0, (2, 2)), linewidth=0.6)
            for trace in self.traces:
                colour = MODEL if len(self.traces) == 1 else self.colours[trace.level]
                canvas.line(ax, trace.x, self.prediction._voltage[trace.rows], color=colour, linewidth=1.1)
            styles: dict[str, Any] = {"command": (0, (2, 2)), "membrane": "-"}
            canvas.legend(ax, [(Line2D([], [], color=DATA, linestyle=s), text) for text, s in styles.items()])
        if name == self.stimulus:
            canvas.concentration_scale(ax, np.append(list(self.colours), values.min()))
        return ax

    def _is_shared(self, values: np.ndarray) -> bool:
        """Whether all the traces have the same values, so that their lines coincide."""
        first = values[self.traces[0].rows]
        return all(np.array_equal(values[trace.rows], first, equal_nan=True) for trace in self.traces)

    def _axes(self, ax: Axes | None, label: str) -> Axes:
        ax, unit = canvas.axes(ax), self.prediction.model.units["time"]
        ax.set(xlabel=f"time since the onset ({unit})" if self.by_onset else f"time ({unit})", ylabel=label)
        if self.by_onset:
            ax.set_xscale("log")
        ax.margins(x=0)
        return ax

    def _labels(self) -> list[tuple[Line2D, str]]:
        levels = list(self.colours)
        if len(levels) == 1:
            return []
        shown = evenly(levels, _MOST_LABELS)
        unit = (self.prediction.model.stimuli[self.stimulus] or "") if self.stimulus else None
        texts = [
            f"sweep {level:.0f}" if unit is None else f"{level:.4g} {unit}".replace("-", "−", level < 0)
            for level in shown
        ]
        lines = [Line2D([], [], color=self.colours[level], linewidth=3) for level in shown]
        return list(zip(lines, texts, strict=True))


@plot_docs
@canvas.styled
def mean(
    prediction: PredictedCurrent, ax: Axes | None = None, *, stimulus: str | None = None, spread: bool = False
) -> Axes:
    """Plot a model's own mean current over the data, with the sweeps superimposed.

    The sweeps are coloured by the level of their step, or by their order if they share it. The band due to
    the parameters is shaded if the prediction has one. Brief responses between long waits are superimposed
    by their onsets, on a logarithmic time axis.

    Parameters
    ----------
    prediction
        The result of `predict`.
    stimulus
        The name of a stimulus to draw in the same colours. By default the current is drawn.
    spread
        Whether to shade two standard deviations of the current around the mean. The default is False.
    """
    overlay = Overlay(prediction)
    return overlay.currents(ax, spread) if stimulus is None else overlay.levels(ax, stimulus)


def _mixed(colour: Any, other: str, fraction: float) -> tuple[float, ...]:
    return tuple((1 - fraction) * np.array(to_rgb(colour)) + fraction * np.array(to_rgb(other)))


def _sweeps(prediction: PredictedCurrent) -> tuple[list[_Trace], str | None]:
    """A trace for each sweep, and the stimulus that tells them apart, if there is one."""
    sweeps = prediction._rows_of_sweeps()
    levels, name = list(map(float, range(len(sweeps)))), None
    try:
        if len(sweeps) > 1 and (family := find_family(prediction)).varies:
            levels = [float(f"{level:.3g}") for level in family.step.levels[:, family.stimulus]]
            name = list(prediction.model.stimuli)[family.stimulus]
    except InputError:
        pass  # The protocol is no family of steps.
    middle, rows = prediction.time + prediction.duration / 2, np.arange(len(prediction.time))
    return [
        _Trace(rows[sweep], middle[sweep], level) for sweep, level in zip(sweeps, levels, strict=True)
    ], name


def _responses(prediction: PredictedCurrent) -> list[_Trace]:
    """A trace from each onset of a stimulus to the next, with the first stimulus's farthest level in it."""
    model, traces = prediction.model, []
    middle, sweeps = prediction.time + prediction.duration / 2, iter(prediction._rows_of_sweeps())
    for data in prediction.recordings if model.stimuli else ():
        factor = _units.factor(data.units.get("time"), model.units["time"])
        columns, factors = find_stimuli(model, data)
        for schedule, span in zip(schedules(data), sweeps, strict=False):
            rows = np.arange(span.start, span.stop)
            duration, levels, _ = schedule.pieces()
            starts, first = piece_starts(duration)[:-1], levels[:, columns[0]] * factors[0]
            for start, end in pairwise([*step_times(schedule, onsets=True), np.inf]):
                during = first[(starts >= start) & (starts < end)]
                inside = rows[(middle[rows] > start * factor) & (middle[rows] < end * factor)]
                level = during[np.argmax(np.abs(during - first[0]))]
                traces.append(_Trace(inside, middle[inside] - start * factor, float(f"{level:.3g}")))
    return traces
