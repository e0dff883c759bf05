"""Plots of a single channel's record."""

import numpy as np
from matplotlib.axes import Axes

from .. import _checks as check
from .._likelihood.dwells.smoothed import Smoothed
from . import canvas
from .canvas import DATA, literal, plot_docs


def _window(record: Smoothed, start: float | None, end: float | None) -> tuple[float, float]:
    """The range of times to draw. By default it holds fifty dwells, since more cannot be told apart."""
    start = 0.0 if start is None else start
    if end is None:
        last_edge = min(int(np.searchsorted(record.edges, start)) + 50, len(record.edges) - 1)
        end = float(record.edges[last_edge])
    return start, end


@plot_docs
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
    times = np.unique(
        np.concatenate(
            [np.linspace(start, end, 2000), edges, np.maximum(edges - 1e-7 * (end - start), start)]
        )
    )
    canvas.draw_occupancies(ax, times, record(times), record.states)
    ax.set(xlim=(start, end), ylabel="probability", xlabel=f"time ({record.time_unit})")
    return ax
