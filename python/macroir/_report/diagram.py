"""Draws a scheme's states and transitions, or its parts with their couplings and occupancies."""

import itertools
import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text
from scipy.sparse.csgraph import shortest_path

from .. import _checks as check
from .._errors import InputError
from .._model.entries import ends_of
from .._model.expression import is_number
from .._model.model import Model
from .._model.parts import conformations_of, rates_of
from .canvas import ACCENT, COLOURS, FAINT, MODEL, axes, draw_occupancies, legend, literal, plot_docs

_STYLES = ("-", "--", ":", "-.")
_LONGEST_LABEL = 18  # characters beside an arrow; longer rates are listed above the diagram
_MOST_LINES = 8  # of the transitions in a part's box, and of the notes under the diagram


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
    boxes, notes = {}, []
    for i in shown:
        colour = ACCENT if model.states[i] in model.currents else "#666666"
        box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": colour, "linewidth": 1.3}
        name = literal(model.states[i], 14)
        boxes[i] = ax.text(
            xy[i, 0], xy[i, 1], name, ha="center", va="center", fontsize=size, bbox=box, zorder=3
        )
    for i, j, rate in drawn:
        along = xy[j] - xy[i]
        across = np.array([-along[1], along[0]]) / max(np.hypot(*along), 1e-9)
        if len(drawn) > 300:
            # So many arrows would be slow to draw and impossible to read.
            ax.plot(*xy[[i, j]].T, color="#999999", linewidth=0.3)
            continue
        ends = {"patchA": boxes[i].get_bbox_patch(), "patchB": boxes[j].get_bbox_patch()}
        style = {"arrowstyle": "-|>", "color": "#777777", "linewidth": size / 11, "mutation_scale": size}
        arrow = {**style, **ends, "shrinkA": 3, "shrinkB": 3}
        ax.annotate("", xy[j] + 0.03 * across, xy[i] + 0.03 * across, arrowprops=arrow, zorder=4)
        if len(drawn) <= 20:
            label = _short(rate, 120)
            if len(label) > _LONGEST_LABEL:
                notes.append(f"{boxes[i].get_text()} → {boxes[j].get_text()}:  {label}")
                continue
            angle = (np.degrees(np.arctan2(along[1], along[0])) + 90) % 180 - 90
            x, y = xy[i] + along / 2 + 0.12 * across
            ax.text(x, y, label, ha="center", va="center", rotation=angle, fontsize=8)
    _note(ax, "\n".join(notes), "left")
    if sinks.any():
        sink = literal(model.states[int(np.argmax(sinks))])
        _note(ax, f"every state also leads to {sink}", "right")
    low, high = xy[shown].min(axis=0) - 0.35, xy[shown].max(axis=0) + 0.35
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal" if K <= 12 else "auto")
    ax.set_axis_off()
    return ax


def draw_occupancies_by(
    ax: Axes, x: np.ndarray, occupancy: np.ndarray, model: Model, by: str = "auto"
) -> None:
    """Draw occupancies by "state" or by "part". With "auto" they are by part if the model has parts."""
    if check.choice(by, "by", ("auto", "state", "part")) == "part" and not model.parts:
        raise InputError(f"by='part' needs a model with [parts], which {model.name} does not have")
    if by == "state" or not model.parts:
        draw_occupancies(ax, x, occupancy, model.states)
        return
    lines = []
    for colour, fractions in zip(itertools.cycle(COLOURS), model.sum_by_part(occupancy).values()):
        # The resting conformation is left out, since it is what remains.
        for style, name in zip(itertools.cycle(_STYLES), list(fractions)[1:]):
            lines.append((ax.plot(x, fractions[name], style, color=colour, linewidth=1.2)[0], name))
    made = len(model._expansion.counts)
    if extra := model.states[made:]:
        line = ax.plot(x, occupancy[:, made:].sum(axis=1), color=FAINT, linewidth=1.2)[0]
        lines.append((line, extra[0] if len(extra) == 1 else f"{len(extra)} extra states"))
    legend(ax, lines)
    ax.set(ylim=(-0.02, 1.02), ylabel="fraction of each part")


def draw_parts(ax: Axes, model: Model) -> None:
    """Draw each part as a box with its transitions, and each coupling as a line between its parts."""
    names = list(model.parts)
    angles = np.pi / 2 + np.pi / len(names) + 2 * np.pi * np.arange(len(names)) / len(names)
    places = dict(
        zip(names, np.column_stack([np.cos(angles), np.sin(angles)]) * (len(names) > 1), strict=True)
    )
    owner = {name: part for part in names for name in conformations_of(model.parts[part])}
    conducting = {owner[word] for word in _conformations_in_currents(model, owner)}
    for name, xy in places.items():
        _label(ax, xy, _describe_part(model, name), ACCENT if name in conducting else "#666666")
    # Couplings between the same parts share a line.
    shared: dict[tuple[str, ...], list[str]] = {}
    for key, coupling in model.couplings.items():
        joined = {owner[re.split(r"[|\[]", member)[0].strip()] for member in key.split("&")}
        factor = coupling["factor"] if isinstance(coupling, dict) else coupling
        said = "never" if is_number(factor, 0) else f"× {_short(factor)}"
        shared.setdefault(tuple(sorted(joined)), []).append(f"{literal(key.strip(), 40)}  {said}")
    points = list(places.values())
    for members, texts in shared.items():
        middle = np.mean([places[name] for name in members], axis=0)
        if len(members) == 1:
            # A coupling between copies of one part hangs from that part, away from the others.
            middle[1] += 0.8 if middle[1] > 0.1 else -0.8
        elif len(members) == 2 and len(names) > 2 and np.hypot(*middle) < 0.01:
            # The lines between opposite parts all cross at the centre, so their labels are moved off it.
            middle = 0.45 * places[members[0]]
        for name in members:
            ax.plot(*np.transpose([places[name], middle]), color=MODEL, linewidth=1.3, zorder=1)
        label = _label(ax, middle, "\n".join(_cut(texts)), "white")
        label.set(color=MODEL, fontsize=8)
        points.append(middle)
    notes = [
        f"{literal(key, 40).replace('->', '→')} at {_short(rate)}"
        for key, rate in model._written["rates"].items()
    ]
    _note(ax, ";  ".join([f"{len(model.states)} states", *_cut(notes, 3)]), "right")
    low, high = np.min(points, axis=0) - 0.45, np.max(points, axis=0) + 0.45
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()


def _conformations_in_currents(model: Model, owner: dict[str, str]) -> list[str]:
    """Return the conformations that [currents] names, with or without a count."""
    text = " ".join(f"{key} {current}" for key, current in model._written["currents"].items())
    words = set(re.findall(r"\w+", text))
    words |= {word.rstrip("0123456789") for key in model._written["currents"] for word in key.split()}
    return [name for name in owner if name in words]


def _describe_part(model: Model, name: str) -> str:
    part = model.parts[name]
    steps = dict.fromkeys(map(ends_of, rates_of(part)))
    lines: dict[frozenset[str], str] = {}
    for a, b in steps:
        lines.setdefault(
            frozenset((a, b)), f"{literal(a, 14)} {'⇌' if (b, a) in steps else '→'} {literal(b, 14)}"
        )
    title = literal(name, 20) + (f" × {part['copies']}" if "copies" in part else "")
    return "\n".join([title, *_cut(list(lines.values()))])


def _note(ax: Axes, text: str, side: str) -> None:
    """Write below the diagram, since the place above it is for the caller's title."""
    ax.text(side == "right", 0, text, transform=ax.transAxes, ha=side, va="top", fontsize=8, gid="note")


def _label(ax: Axes, xy: np.ndarray, text: str, outline: str) -> Text:
    box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": outline, "linewidth": 1.3}
    return ax.text(
        xy[0], xy[1], text, ha="center", va="center", fontsize=9, linespacing=1.4, bbox=box, zorder=3
    )


def _short(expression: str | float, most: int = 20) -> str:
    return literal(expression.replace(" * ", "·"), most) if isinstance(expression, str) else f"{expression:g}"


def _cut(lines: list[str], most: int = _MOST_LINES) -> list[str]:
    return lines if len(lines) <= most else [*lines[: most - 1], f"and {len(lines) - most + 1} more"]
