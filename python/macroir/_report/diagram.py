"""Draws a scheme's states and transitions."""

import numpy as np
from matplotlib.axes import Axes
from scipy.sparse.csgraph import shortest_path

from .. import _checks as check
from .._model.model import Model
from .canvas import ACCENT, axes, literal, plot_docs
from .parts import draw_parts


def _layout(linked: np.ndarray) -> np.ndarray:
    """Place the states in the plane, so that their distances follow the number of transitions between them.

    `linked` is the symmetric adjacency matrix. Classical multidimensional scaling gives a first layout, and
    stress majorisation refines it.
    """
    count = len(linked)
    distance = shortest_path(linked, directed=False, unweighted=True)
    distance[np.isinf(distance)] = distance[np.isfinite(distance)].max() + 1
    centring = np.eye(count) - 1 / count
    sizes, directions = np.linalg.eigh(-centring @ distance**2 @ centring)
    xy = np.zeros((count, 2))
    xy[:, : min(count, 2)] = (directions * np.sqrt(np.maximum(sizes, 0) / 2))[:, :-3:-1]
    if linked.sum(axis=1).max() > 2:
        # Symmetric branches start on top of each other, and a little noise lets them separate.
        xy += 0.05 * np.random.default_rng(0).standard_normal(xy.shape)
    weight = 1 / np.maximum(distance, 1) ** 2 - np.eye(count)
    solve = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight)
    for _ in range(200):
        pull = weight * distance / np.maximum(np.linalg.norm(xy[:, None] - xy, axis=2), 1e-9)
        xy = solve @ (pull.sum(axis=1)[:, None] * xy - pull @ xy)
    # Turn the longest direction to the horizontal, with the first state on the left.
    xy = xy @ np.linalg.eigh(xy.T @ xy)[1][:, ::-1]
    return xy * [-1 if xy[0, 0] > 0 else 1, 1]


@plot_docs
def scheme(model: Model, ax: Axes | None = None) -> Axes:
    """Draw a scheme's states and transitions. States that carry current are outlined in orange.

    A scheme that is made of parts is drawn as those parts and their couplings, and the parts that set the
    current are outlined.

    Parameters
    ----------
    model
        The `Model` to draw.
    """
    check.instance(model, Model, "model")
    ax = axes(ax)
    if model.parts:
        draw_parts(ax, model)
        return ax
    edges = model._scheme.transitions[:, :2]
    K = len(model.states)
    entries, exits = (np.bincount(column, minlength=K) for column in edges.T[::-1])
    # An absorbing state that every other leads to would clutter the picture, so the title names it instead.
    sinks = (entries == K - 1) & (exits == 0) & (K > 4)
    shown = np.flatnonzero(~sinks)
    linked = np.zeros((K, K), dtype=bool)
    linked[edges[:, 0], edges[:, 1]] = linked[edges[:, 1], edges[:, 0]] = True
    xy = np.zeros((K, 2))
    xy[shown] = _layout(linked[np.ix_(shown, shown)])
    rates = model._written.get("rates", model.rates)  # A "?" is shown as such.
    drawn = [(i, j, rate) for (i, j), rate in zip(edges, rates.values(), strict=True) if not sinks[j]]
    size = 10 if K <= 12 else 6
    boxes = {}
    for i in shown:
        colour = ACCENT if model.states[i] in model.currents else "#666666"
        box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": colour, "linewidth": 1.3}
        boxes[i] = ax.text(
            xy[i, 0],
            xy[i, 1],
            literal(model.states[i], 14),
            ha="center",
            va="center",
            fontsize=size,
            bbox=box,
            zorder=3,
        )
    for i, j, rate in drawn:
        along = xy[j] - xy[i]
        across = np.array([-along[1], along[0]]) / max(np.hypot(*along), 1e-9)
        if len(drawn) > 300:
            # So many arrows would be slow to draw and impossible to read.
            ax.plot(*xy[[i, j]].T, color="#999999", linewidth=0.3)
            continue
        ends = {
            "patchA": boxes[i].get_bbox_patch(),
            "patchB": boxes[j].get_bbox_patch(),
            "shrinkA": 3,
            "shrinkB": 3,
        }
        arrow = {
            "arrowstyle": "-|>",
            "color": "#777777",
            "linewidth": size / 11,
            "mutation_scale": size,
            **ends,
        }
        ax.annotate("", xy[j] + 0.03 * across, xy[i] + 0.03 * across, arrowprops=arrow, zorder=4)
        if len(drawn) <= 20:
            label = literal(rate.replace(" * ", "·"), 16) if isinstance(rate, str) else f"{rate:g}"
            angle = (np.degrees(np.arctan2(along[1], along[0])) + 90) % 180 - 90
            x, y = xy[i] + along / 2 + 0.12 * across
            ax.text(
                x,
                y,
                label,
                ha="center",
                va="center",
                rotation=angle,
                fontsize=8,
            )
    if sinks.any():
        ax.set_title(
            f"every state also leads to {literal(model.states[int(np.argmax(sinks))])}",
            fontsize=9,
            loc="right",
        )
    low, high = xy[shown].min(axis=0) - 0.35, xy[shown].max(axis=0) + 0.35
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal" if K <= 12 else "auto")
    ax.set_axis_off()
    return ax
