"""Plots of a trace with its idealisation."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import _checks as check
from .. import _units
from .._data.base import schedules
from .._data.idealize.events import filtered
from .._data.idealize.result import Idealized, IdealSweep
from .._data.named import format_time
from .._data.recording import Recording
from .._errors import InputError
from . import canvas, figures
from .canvas import ACCENT, DATA, MODEL, literal, plot_docs

_DWELLS_SHOWN = 16  # for each channel


def _typical_range(ideal: IdealSweep, half: int, count: int) -> tuple[float, float]:
    """The samples of a fairly busy run of dwells, in the first (0) or the second (1) half of the sweep."""
    if len(ideal.level) <= 2 * count:
        return 0, ideal.edges[-1]
    spans = ideal.edges[count:] - ideal.edges[:-count]
    candidates = np.array_split(np.arange(len(spans)), 2)[half]
    first = candidates[np.argsort(spans[candidates])[len(candidates) // 4]]
    return ideal.edges[first] - spans[first] / 20, ideal.edges[first] + spans[first] * 1.05


def _require_same(result: Idealized, recording: Recording) -> None:
    check.instance(result, Idealized, "result")
    check.instance(recording, Recording, "recording")
    if [
        found.edges[-1] for found in result._ideal_sweeps
    ] != recording._sizes() or not recording._has_current:
        raise InputError("this is not the recording that was idealised")


def _as_idealized(result: Idealized, recording: Recording, sweep: int, samples: np.ndarray) -> np.ndarray:
    current = filtered(np.asarray(recording._sweeps[sweep].current)[samples], result._smoothing)
    return current if (hum := result._ideal_sweeps[sweep].hum) is None else current - hum[samples]


@plot_docs
@canvas.styled
def all_points(result: Idealized, recording: Recording, ax: Axes | None = None) -> Axes:
    """Plot the histogram of all samples less the baseline, and under it those of each level.

    The dotted lines are the fitted levels. The counts are on a logarithmic scale, so that rare levels show.

    Parameters
    ----------
    result
        What `macroir.idealize` returned.
    recording
        The recording that it was given.
    """
    _require_same(result, recording)
    sweeps = list(enumerate(zip(result._ideal_sweeps, map(np.arange, recording._sizes()), strict=True)))
    current = np.concatenate(
        [_as_idealized(result, recording, i, rows) - s.baseline(rows) for i, (s, rows) in sweeps]
    )
    seen, levels = result.levels >= 0, np.arange(result.channels + 1) * result.amplitude
    low, high = np.quantile(current[seen], [1e-5, 1 - 1e-5])
    bins = np.linspace(
        min(low, levels.min() - result.noise), max(high, levels.max() + result.noise) + 1e-300, 150
    )
    ax = canvas.axes(ax)
    entries = [
        (ax.stairs(np.histogram(current[seen], bins)[0], bins, fill=True, color="#cccccc"), "all points")
    ]
    for number, level in enumerate(levels):
        share = result.levels == number if result.probabilities is None else result.probabilities[:, number]
        counts = np.histogram(current[seen], bins, weights=share[seen].astype(float))[0]
        curve = ax.plot((bins[1:] + bins[:-1]) / 2, counts, color=MODEL, linewidth=1)[0]
        line = ax.axvline(level, color=DATA, linestyle=":", linewidth=0.8)
    unit = recording.units.get("current")
    ax.set(
        yscale="log", xlabel=literal(_units.with_unit("current less the baseline", unit)), ylabel="samples"
    )
    ax.set_ylim(bottom=0.7)
    canvas.legend(ax, [*entries, (curve, "each level"), (line, "fitted levels")])
    return ax


@plot_docs
@canvas.styled
def idealized(
    result: Idealized,
    recording: Recording,
    ax: Axes | None = None,
    *,
    sweep: int = 0,
    start: float | str | None = None,
    end: float | str | None = None,
) -> Axes:
    """Plot a trace with the dwells that `macroir.idealize` found in it. Unusable dwells are shaded.

    The trace is drawn without any hum that was found. If the range holds too many dwells to tell apart,
    only the levels are drawn.

    Parameters
    ----------
    result
        What `macroir.idealize` returned.
    recording
        The recording that it was given.
    sweep
        The sweep of the recording to draw. The default is the first, 0.
    start
        The first time to draw, as a number in the recording's unit or as text such as ``"20 ms"``. By default
        it is the start of the sweep.
    end
        The last time to draw. By default it is the end of the sweep.
    """
    _require_same(result, recording)
    if check.integer(sweep, "sweep", 0) >= len(recording):
        raise InputError(f"sweep must be from 0 to {len(recording) - 1}, not {sweep}")
    ideal, bounds = result._ideal_sweeps[sweep], schedules(recording)[sweep].edges()
    low, high = np.clip(recording._range(start, end), 0, bounds[-1])
    if not low < high:
        raise InputError(f"the sweep lasts only {format_time(recording, bounds[-1])}")
    samples = np.arange(
        max(int(np.searchsorted(bounds, low)) - 2, 0),
        min(int(np.searchsorted(bounds, high)) + 1, len(bounds) - 1),
    )
    times = (bounds[samples] + bounds[samples + 1]) / 2
    current = _as_idealized(result, recording, sweep, samples)

    ax = canvas.axes(ax)
    entries = [(canvas.line(ax, times, current, color="#777777", linewidth=0.6, zorder=2.2), "trace")]
    if result.noise > abs(result.amplitude) / 3 > 0:
        smooth = filtered(current, min(50, 10 * (result.noise / result.amplitude) ** 2))
        entries.append(
            (canvas.line(ax, times, smooth, color="black", linewidth=0.6, zorder=2.25), "smoothed")
        )
    few = samples[:: 1 + len(samples) // 2000]
    for share in (0, 0.5, 1) if result.method == "threshold" else range(result.channels + 1):
        style = {"color": DATA, "linestyle": ":"} if share == 0.5 else {"color": MODEL, "alpha": 0.5}
        line = ax.plot(
            bounds[few], ideal.baseline(few) + share * result.amplitude, linewidth=0.8, zorder=2.4, **style
        )[0]
        entries += [(line, "threshold" if share else "levels")] * (share < 1)
    edges = np.interp(ideal.edges, np.arange(len(bounds)), bounds)
    shown = np.flatnonzero((edges[1:] > low) & (edges[:-1] < high))
    if len(shown) <= 300 and ideal.current is not None:
        y = ideal.baseline(samples) + ideal.current[samples] + 0 * current
        entries.append((canvas.line(ax, times, y, color=MODEL, linewidth=0.9, zorder=2.3), "idealised"))
    elif len(shown) <= 300:
        # Long dwells get points in between as well, so that the line follows the baseline.
        corners = np.concatenate([ideal.edges[shown], np.nextafter(ideal.edges[shown + 1], 0), few])
        corners = np.unique(
            corners[(corners >= ideal.edges[shown[0]]) & (corners < ideal.edges[shown[-1] + 1])]
        )
        level = ideal.level[np.searchsorted(ideal.edges, corners, side="right") - 1]
        x = np.interp(corners, np.arange(len(bounds)), bounds)
        y = ideal.baseline(corners) + level * result.amplitude
        entries.append((ax.plot(x, y, color=MODEL, linewidth=0.9, alpha=0.75, zorder=2.3)[0], "idealised"))
    if len(bad := shown[ideal.unusable[shown]]):
        spans = list(zip(edges[bad], np.diff(edges)[bad], strict=True))
        shade = ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), color=ACCENT, alpha=0.25)
        entries.append((shade, "unusable"))
    labels = [literal(_units.with_unit(name, recording.units.get(name))) for name in ("time", "current")]
    ax.set(xlim=(low, high), xlabel=labels[0], ylabel=labels[1])
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.yaxis.get_offset_text().set_x(-0.06)  # out of the legend's way
    canvas.legend(ax, entries)
    return ax


def idealized_figure(
    result: Idealized, recording: Recording, window: tuple[str | None, str | None] | None
) -> Figure:
    """The sweep with the most dwells, the `window` or else two busy spans, and the histogram."""
    sweep = int(np.argmax([len(found.level) for found in result._ideal_sweeps]))
    ideal, bounds = result._ideal_sweeps[sweep], schedules(recording)[sweep].edges()
    count = _DWELLS_SHOWN * result.channels
    typical = (
        np.interp(_typical_range(ideal, half, count), np.arange(len(bounds)), bounds) for half in (0, 1)
    )
    views = [window] if window else list(dict.fromkeys(tuple(ends.tolist()) for ends in typical))
    draw = partial(idealized, result, recording, sweep=sweep)
    close = [partial(draw, start=start, end=end) for start, end in views]
    figure = figures.grid([draw, *close, partial(all_points, result, recording)], 1, 2.4)
    if len(recording) > 1:
        figure.axes[0].set_title(f"sweep {sweep}", loc="right", fontsize="medium")
    return figure
