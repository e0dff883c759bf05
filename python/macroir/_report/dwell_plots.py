"""Plots of the dwells of a single channel: histograms, correlations, stability and hidden states."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .. import _checks as check
from .._data.dwells import Dwells
from .._diagnostics.histograms import (
    Predicted,
    adjacent_openings,
    bin_edges,
    counts,
    predicted_by,
    scored_dwells,
)
from .._likelihood.dwells.distributions import complete_dwells, ideal_mixture, lengths_of
from .._likelihood.dwells.smoothed import Smoothed
from .._model.model import Model
from . import canvas
from .canvas import ACCENT, DATA, FAINT, MODEL, literal, plot_docs


def _label(text: str, dwells: Dwells) -> str:
    return literal(f"{text} ({dwells.units['time']})" if "time" in dwells.units else text)


def _plain_log_axis(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, and within the decades too if it spans few."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _ideal_density(predicted: Predicted, is_open: bool, times: np.ndarray) -> np.ndarray | None:
    """The dwells per unit of time if none were missed, scaled to the observed number in the range seen."""
    record, total = predicted.record, np.zeros(len(times))
    for level, count in zip(record.levels, predicted.totals[is_open], strict=True):
        mixture = ideal_mixture(record.model, predicted.vector, level, record.open_states == is_open)
        beyond = 0 if is_open or record.critical_time is None else mixture.survival(record.critical_time)
        if not (seen := mixture.survival(record.resolution) - beyond) > 0:
            return None
        total += count / seen * record.time_factor * mixture.density(times * record.time_factor)
    return np.maximum(total, 0)


@plot_docs
@canvas.styled
def dwell_histogram(
    dwells: Dwells, ax: Axes | None = None, *, times: str = "shut", model: Model | None = None
) -> Axes:
    """Plot the histogram of open or shut times, with logarithmic bins and a square-root ordinate.

    On these axes each exponential component has its peak at its time constant, and the counting error is the
    same in every bin. Shut times over the critical time are grey.

    Parameters
    ----------
    dwells
        A list of two classes, with or without a resolution. Incomplete dwells are left out.
    times
        ``"shut"`` (the default) or ``"open"``.
    model
        A scheme whose prediction is drawn over the histogram, such as ``fit.model``. With a resolution, a
        dashed line also shows its ideal distribution, in which no event is missed. By default there is none.
    """
    check.instance(dwells, Dwells, "dwells")
    is_open = check.choice(times, "times", ("shut", "open")) == "open"
    lengths, cut = lengths_of(complete_dwells(dwells), is_open), None if is_open else dwells.critical_time
    start = dwells.resolution or float(lengths.min(initial=dwells.duration.max()))
    edges = bin_edges(lengths, start, cut)
    width = np.log(10) / 10
    # A bin that was moved to suit the sampling is scaled to the usual width, so that one curve serves all.
    heights = counts(lengths, edges) * width / np.diff(np.log(edges))
    used = int(np.sum(edges[1:] <= (cut or np.inf)))
    ax = canvas.axes(ax)
    label = f"{np.sum(lengths <= (cut or np.inf)):,} {times} times"
    entries: list[tuple[Any, str]] = [(ax.stairs(heights[:used], edges[: used + 1], color=DATA), label)]
    if heights[used:].any():
        entries.append((ax.stairs(heights[used:], edges[used:], color=FAINT, fill=True), "cut out"))
    top, left = heights.max(initial=1), start / 3
    if model is not None and used:
        predicted = predicted_by(model, dwells)
        grid = np.geomspace(dwells.resolution or left, cut or 1.5 * edges[-1], 300)
        curve = width * grid * predicted.density(is_open, grid)
        entries.append((ax.plot(grid, curve, color=MODEL)[0], "predicted"))
        top, grid = max(top, curve.max()), np.geomspace(left, grid[-1], 300)
        if dwells.resolution and (ideal := _ideal_density(predicted, is_open, grid)) is not None:
            line = ax.plot(grid, width * grid * ideal, "--", color=ACCENT, linewidth=1)[0]
            entries.append((line, "ideal"))
            top = max(top, np.max((width * grid * ideal)[grid > 3 * start], initial=0))
    ax.set_xscale("log")
    ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    ax.set(xlim=(left, 1.5 * edges[-1]), ylim=(0, 1.2 * top), ylabel="dwells per bin (square-root scale)")
    ax.set_xlabel(_label(f"{'apparent ' if dwells.resolution else ''}{times} time", dwells))
    # Squares of evenly spaced numbers lie evenly on this axis.
    step = min(s * 10**p for p in range(6) for s in (1, 2, 5) if s * 10**p >= np.sqrt(1.2 * top) / 7)
    ax.set_yticks(np.arange(0, np.sqrt(1.2 * top), step) ** 2)
    _plain_log_axis(ax.xaxis)
    canvas.legend(ax, entries)
    return ax


@plot_docs
@canvas.styled
def adjacent_dwells(dwells: Dwells, ax: Axes | None = None, *, model: Model | None = None) -> Axes:
    """Plot the mean open time against the length of the neighbouring shut time, with standard errors.

    It is flat unless open and shut states are connected by several routes.

    Parameters
    ----------
    model
        A scheme whose prediction for the same ranges of shut times is drawn too. By default there is none.
    """
    check.instance(dwells, Dwells, "dwells")
    found, ax = adjacent_openings(scored_dwells(dwells)), canvas.axes(ax)
    ax.set(xlabel=_label("neighbouring shut time", dwells), ylabel=_label("mean open time", dwells))
    if not len(found.shut):
        return ax
    entries: list[tuple[Any, str]] = [
        (ax.errorbar(found.shut, found.mean, found.error, fmt="o", markersize=4, color=DATA), "observed")
    ]
    if model is not None:
        means = predicted_by(model, dwells).adjacent_openings(found.edges)
        entries.append((ax.plot(found.shut, means, ".-", color=MODEL)[0], "predicted"))
    ax.set(xscale="log", xlim=(found.shut[0] / 2, found.shut[-1] * 2), ylim=(0, 1.1 * ax.get_ylim()[1]))
    _plain_log_axis(ax.xaxis)
    canvas.legend(ax, entries)
    return ax


@plot_docs
@canvas.styled
def stability(dwells: Dwells, ax: Axes | None = None) -> Axes:
    """Plot the mean open time, the mean shut time and the open probability along a record.

    Each point is the mean of a block of dwells. A trend or a step shows run-down or a change of mode, which a
    scheme at equilibrium may not describe.
    """
    check.instance(dwells, Dwells, "dwells")
    scored, ax = scored_dwells(dwells), canvas.axes(ax)
    assert scored.group is not None
    rows = np.flatnonzero(scored.group >= 0)
    blocks = int(np.clip(len(rows) // 100, 1, 100))
    block, is_open = np.arange(len(rows)) * blocks // len(rows), scored._codes[rows] == 1
    middles = np.bincount(block, rows) / np.bincount(block)
    opened, shut = (np.bincount(block, scored.duration[rows] * chosen) for chosen in (is_open, ~is_open))
    with np.errstate(invalid="ignore"):
        curves = (
            (opened / np.bincount(block, is_open), MODEL, _label("open", dwells)),
            (shut / np.bincount(block, ~is_open), ACCENT, _label("shut", dwells)),
            (opened / (opened + shut), DATA, "open probability"),
        )
    style: dict[str, Any] = {"linewidth": 1, "marker": "." if blocks < 10 else ""}
    canvas.legend(ax, [(ax.plot(middles, y, color=colour, **style)[0], name) for y, colour, name in curves])
    ax.set(yscale="log", xlabel="dwell number")
    ax.set_ylabel(f"mean of {len(rows) // blocks:,} dwells" + " in groups" * bool(dwells.critical_time))
    _plain_log_axis(ax.yaxis)
    return ax


def _window(record: Smoothed, start: float | None, end: float | None) -> tuple[float, float]:
    """The range of times to draw. By default it holds fifty dwells, since more cannot be told apart."""
    start = 0.0 if start is None else start
    if end is None:
        last_edge = min(int(np.searchsorted(record.edges, start)) + 50, len(record.edges) - 1)
        end = float(record.edges[last_edge])
    return start, end


@plot_docs
@canvas.styled
def dwells(
    record: Smoothed, ax: Axes | None = None, *, start: float | None = None, end: float | None = None
) -> Axes:
    """Plot a single channel's observed class against time. A gap in the record is left empty."""
    check.instance(record, Smoothed, "record")
    ax = canvas.axes(ax)
    start, end = _window(record, start, end)
    first, last = np.searchsorted(record.edges[1:-1], [start, end], side="right")
    labels = list(record.classes)
    heights = [
        labels.index(label) if label in labels else np.nan
        for label in record.dwells.classes[first : last + 1]
    ]
    ax.stairs(heights, record.edges[first : last + 2], baseline=None, color=DATA)
    ax.set_yticks(range(len(labels)), [literal(label, 12) for label in labels])
    ax.set(
        xlim=(start, end), ylim=(-0.2, len(labels) - 0.8), ylabel="class", xlabel=f"time ({record.time_unit})"
    )
    return ax


@plot_docs
def smoothed(
    record: Smoothed, ax: Axes | None = None, *, start: float | None = None, end: float | None = None
) -> Axes:
    """Plot the probability of each state against time, given the whole record, as stacked areas."""
    check.instance(record, Smoothed, "record")
    ax = canvas.axes(ax)
    start, end = _window(record, start, end)
    edges = record.edges[(record.edges > start) & (record.edges < end)][: canvas.MOST_POINTS]
    # The probabilities jump at each edge, so they are also computed at it and just before it.
    just_before = np.maximum(edges - 1e-7 * (end - start), start)
    times = np.unique(np.concatenate([np.linspace(start, end, 2000), edges, just_before]))
    canvas.draw_occupancies(ax, times, record(times), record.states)
    ax.set(xlim=(start, end), ylabel="probability", xlabel=f"time ({record.time_unit})")
    return ax
