"""Drawing helpers that the plots share: axes, colours, labels, and the thinning of very long traces."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.artist import setp
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import is_color_like, to_rgb, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, LogLocator, MaxNLocator, NullLocator

from .. import _checks as check
from .._docstrings import shared_parameters
from .._errors import InputError, shown

DATA, MODEL, ACCENT, FAINT = "#333333", "#0072b2", "#d55e00", "#bbbbbb"
# These can be told apart with any common form of colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31")
REPORT = "macroir"  # the id of the figures that macroir lays out itself
MOST_POINTS = 4000  # A longer trace is thinned, since a figure has fewer pixels across than this.
plot_docs = shared_parameters(
    """
    draws
        The result of `sample`.
    ax
        The matplotlib axes to draw on. By default, a new figure is made.
    color
        One colour, of any kind that matplotlib takes, in place of the plot's own.
    label
        The plot's name in the legend, which then lists only such names.
    axis
        ``"time"``, or ``"interval"`` to give each interval the same width. The default, ``"auto"``, is time
        unless the intervals are very uneven.
    model
        The scheme, such as the `model` of a fit.
    dwells
        A list of two classes, with or without a resolution. Only the dwells in its groups are used.
    fit
        The result of `fit`.
    start
        The first time to draw, in the model's unit. The default is 0.
    end
        The last time to draw. By default, about fifty dwells are drawn.
    record
        The result of `macroir.smooth`.
    stimuli
        A list of levels for one stimulus, and one level for each other, in the model's units.
    filtered
        The result of `Likelihood.filter`.
    study
        The result of `population`.
    """,
    returns="matplotlib.axes.Axes\n    The axes that were drawn on.",
)


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure, in the style of macroir's plots."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def with_micro(unit: str) -> str:
    """The unit with µ where u was typed for it."""
    return re.sub(r"\bu(?=(?:[MSsAVF]|mol)\b)", "µ", unit)


def literal(text: str, most: int = 60) -> str:
    """Cut a user's text to `most` characters, and escape it so that matplotlib does not read it as TeX."""
    text = "".join(c if c.isprintable() else " " for c in text)
    text = re.sub(r"(?<= )\([^=]*\)$", lambda unit: with_micro(unit[0]), text)
    text = re.sub(r"(?<=\d )u\w+$", lambda unit: with_micro(unit[0]), text)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    """Draw a legend of (artist, label) pairs.

    In a report it goes above the axes, where it hides no data. On a caller's axes that place is the title's.
    """
    handles, labels = [handle for handle, _ in entries], [literal(label, 30) for _, label in entries]
    style: dict[str, Any] = {"loc": "best", "ncols": 1 + len(entries) // 6, "framealpha": 0.8}
    if ax.figure.get_gid() == REPORT:
        style = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 9, "frameon": False, "borderpad": 0}
    ax.legend(handles, labels, fontsize="small", columnspacing=1.2, handlelength=1.2, **style)


def styled(plot: Callable[..., Axes]) -> Callable[..., Axes]:
    """Give a plot the keywords `color` and `label`, by which several can share one pair of axes."""
    signature = inspect.signature(plot)

    @functools.wraps(plot)
    def draw(*arguments: Any, color: Any = None, label: str | None = None, **options: Any) -> Axes:
        if color is not None and not is_color_like(color):
            raise InputError(f"color must be one that matplotlib knows, such as 'red', not {shown(color)}")
        given = signature.bind(*arguments, **options).arguments.get("ax")
        before = set(given.get_children()) if given else set()
        ax = plot(*arguments, **options)
        if color is None and label is None:
            return ax
        new = [a for a in (*ax.lines, *ax.collections, *ax.patches) if a not in before and a.get_visible()]
        # Grey is for the data and for guides. It is recoloured only if the plot has nothing else.
        main = [a for a in new if np.ptp(_colour_of(a)) > 0.05] or new
        for artist in main if color is not None else ():
            setp(artist, color=color)
        if label is not None and main:
            main[0].set_label(literal(str(label)))
        if old := ax.get_legend():
            old.remove()  # Its colours no longer hold.
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small")
        return ax

    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in ("color", "label")
    ]
    draw.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *added])  # type: ignore[attr-defined]
    return draw


def _colour_of(artist: Any) -> np.ndarray:
    if isinstance(artist, Line2D):
        return np.array(to_rgb(artist.get_color()))
    colours = np.vstack([to_rgba_array(artist.get_facecolor()), to_rgba_array(artist.get_edgecolor())])
    return next((colour[:3] for colour in colours if colour[3]), np.zeros(3))


def _bin_starts(count: int) -> np.ndarray:
    """The first index of each of the equal bins into which a trace of `count` points is thinned."""
    return np.linspace(0, count, MOST_POINTS // 2, endpoint=False).astype(int)


def band(ax: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any) -> Any:
    """Shade between `low` and `high`. A long band is drawn as its envelope over each bin."""
    if len(x) > MOST_POINTS:
        starts = _bin_starts(len(x))
        x, low, high = x[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
    return ax.fill_between(x, low, high, linewidth=0, **style)


def isolated(y: np.ndarray) -> np.ndarray:
    """Mark the values that have NaN on both sides. A line or a band would not show them."""
    known = np.pad(np.isfinite(y), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def line(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> Any:
    """Draw a line. A long one is drawn as the minimum and maximum of each bin, so that no spike is lost."""
    if len(x) > MOST_POINTS:
        starts = _bin_starts(len(x))
        x = np.repeat(x[starts], 2)
        y = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)]).ravel()
    style.setdefault("linewidth", 0.9)
    if (alone := isolated(y)).any():
        style |= {"marker": "_", "markevery": alone}
    return ax.plot(x, y, **style)[0]


def points(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> Any:
    """Draw dots, or a thin grey line if there are too many to tell apart."""
    if len(x) > MOST_POINTS:
        return line(ax, x, y, linewidth=0.5, **style | {"color": "#888888"})
    return ax.plot(x, y, ".", markersize=2.5, **style)[0]


def means(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Thin a long series to the mean of each bin. A short one is returned as it is."""
    if len(x) <= MOST_POINTS:
        return x, y
    starts = _bin_starts(len(x))
    return x[starts], (np.add.reduceat(np.nan_to_num(y), starts).T / np.diff(starts, append=len(x))).T


def concentration_scale(ax: Axes, levels: np.ndarray) -> None:
    """If levels span decades, make the vertical axis logarithmic, with a linear range that includes zero."""
    if levels.min() >= 0 < levels.max() and levels.max() > 50 * (
        least := np.quantile(levels[levels > 0], 0.1)
    ):
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
        ax.set_ylim(bottom=0)


def is_uneven(duration: np.ndarray) -> bool:
    """Whether so many intervals are far shorter than the mean that a time axis would hide them."""
    lengths = duration[duration > 0]
    return len(lengths) > 0 and bool(lengths.mean() > 10 * np.quantile(lengths, 0.2))


def abscissa(ax: Axes, duration: np.ndarray, sweep: np.ndarray, unit: str | None, axis: str) -> np.ndarray:
    """Set up the horizontal axis, and return the position of each interval's middle.

    The sweeps lie end to end. `axis` is "time", "interval" (all equally wide) or "auto" (by `is_uneven`).
    """
    if check.choice(axis, "axis", ("auto", "time", "interval")) == "auto":
        by_interval = is_uneven(duration)
    else:
        by_interval = axis == "interval"
    widths = np.ones(len(duration)) if by_interval else duration
    ends = np.cumsum(widths)
    name = "interval" if by_interval else f"time ({unit})" if unit else "time"
    ax.set_xlabel(literal(name) + ", sweeps end to end" * int(sweep[-1] > 0))
    ax.set_xlim(0, ends[-1] or 1)
    if sweep[-1] < 60:
        for edge in ends[np.flatnonzero(np.diff(sweep))]:
            ax.axvline(edge, color="#e4e4e4", linewidth=0.6, zorder=0)
    return ends - widths / 2


def draw_occupancies(ax: Axes, x: np.ndarray, occupancy: np.ndarray, states: tuple[str, ...]) -> None:
    """Draw occupancies as stacked areas. The eight fullest states get a colour, and the rest are pooled."""
    order = np.sort(np.argsort(-occupancy.mean(axis=0))[: len(COLOURS)])
    layers, names, colours = list(occupancy.T[order]), [states[i] for i in order], list(COLOURS[: len(order)])
    if len(order) < len(states):
        layers.append(1 - np.sum(layers, axis=0))
        names.append(f"{len(states) - len(order)} more")
        colours.append(FAINT)
    legend(ax, list(zip(ax.stackplot(x, *layers, colors=colours, linewidth=0), names, strict=True)))
    ax.set(ylim=(0, 1), ylabel="occupancy")


def plain_ticks(axis: Axis) -> None:
    """Give a logarithmic axis a few plain numbers. Powers of ten and minor ticks are slow to typeset."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log":
        axis.set_minor_locator(NullLocator())
        if high < 5 * low:
            axis.set_major_locator(MaxNLocator(4))
        elif high < 300 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1, 3)))
    if isinstance(axis.get_major_formatter(), LogFormatter):
        axis.set_major_formatter("{x:g}")
