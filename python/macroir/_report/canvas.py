"""What the plots share: axes, colours, text, and lines of a million points."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .. import _checks as check

DATA, MODEL, ACCENT, FAINT = "#333333", "#0072b2", "#d55e00", "#bbbbbb"
# Distinguishable with any common colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31")
MOST_POINTS = 4000


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str, most: int = 60) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    """Above the axes, where it hides no data."""
    handles, labels = [handle for handle, _ in entries], [literal(label, 30) for _, label in entries]
    ax.legend(
        handles,
        labels,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=9,
        frameon=False,
        fontsize="small",
        borderpad=0,
        columnspacing=1.2,
        handlelength=1.2,
    )


def _groups(count: int) -> np.ndarray:
    return np.linspace(0, count, MOST_POINTS // 2, endpoint=False).astype(int)


def band(ax: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any) -> Any:
    if len(x) > MOST_POINTS:
        starts = _groups(len(x))
        x, low, high = x[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
    return ax.fill_between(x, low, high, linewidth=0, **style)


def isolated(y: np.ndarray) -> np.ndarray:
    """The values between two gaps, which have no segment of a line or band to show them."""
    known = np.pad(np.isfinite(y), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def line(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> Any:
    """A long line is drawn as the extremes of each short stretch, so that no spike is lost."""
    if len(x) > MOST_POINTS:
        starts = _groups(len(x))
        x = np.repeat(x[starts], 2)
        y = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)]).ravel()
    style.setdefault("linewidth", 0.9)
    if (alone := isolated(y)).any():
        style |= {"marker": "_", "markevery": alone}
    return ax.plot(x, y, **style)[0]


def points(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> Any:
    if len(x) > MOST_POINTS:
        return line(ax, x, y, linewidth=0.5, **style | {"color": "#888888"})
    return ax.plot(x, y, ".", markersize=2.5, **style)[0]


def means(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A long series as the means of short stretches."""
    if len(x) <= MOST_POINTS:
        return x, y
    starts = _groups(len(x))
    return x[starts], (np.add.reduceat(np.nan_to_num(y), starts).T / np.diff(starts, append=len(x))).T


def is_uneven(duration: np.ndarray) -> bool:
    lengths = duration[duration > 0]
    return len(lengths) > 0 and bool(lengths.mean() > 10 * np.quantile(lengths, 0.2))


def abscissa(ax: Axes, duration: np.ndarray, sweep: np.ndarray, unit: str | None, axis: str) -> np.ndarray:
    """Each interval's position, with the sweeps end to end. Very uneven intervals get equal room."""
    by_interval = (
        is_uneven(duration)
        if check.choice(axis, "axis", ("auto", "time", "interval")) == "auto"
        else axis == "interval"
    )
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
    """Stacked. Of many states the fullest get a colour, and the rest are pooled."""
    order = np.sort(np.argsort(-occupancy.mean(axis=0))[: len(COLOURS)])
    layers, names, colours = list(occupancy.T[order]), [states[i] for i in order], list(COLOURS[: len(order)])
    if len(order) < len(states):
        layers.append(1 - np.sum(layers, axis=0))
        names.append(f"{len(states) - len(order)} more")
        colours.append(FAINT)
    legend(ax, list(zip(ax.stackplot(x, *layers, colors=colours, linewidth=0), names, strict=True)))
    ax.set(ylim=(0, 1), ylabel="occupancy")
