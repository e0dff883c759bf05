"""Draws the parts of a scheme with their couplings, and its occupancies summed by part."""

import itertools
import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text

from .. import _checks as check
from .._errors import InputError
from .._model.entries import ends_of
from .._model.expression import is_number
from .._model.model import Model
from .._model.parts import conformations_of, rates_of
from .canvas import ACCENT, COLOURS, FAINT, MODEL, draw_occupancies, legend, literal

_STYLES = ("-", "--", ":", "-.")
_MOST_LINES = 8  # of the transitions in a part's box, and of the notes under the diagram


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
    ax.set_title(";  ".join([f"{len(model.states)} states", *_cut(notes, 3)]), fontsize=9, loc="right")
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


def _label(ax: Axes, xy: np.ndarray, text: str, outline: str) -> Text:
    box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": outline, "linewidth": 1.3}
    return ax.text(
        xy[0], xy[1], text, ha="center", va="center", fontsize=9, linespacing=1.4, bbox=box, zorder=3
    )


def _short(expression: str | float) -> str:
    return literal(expression.replace(" * ", "·"), 20) if isinstance(expression, str) else f"{expression:g}"


def _cut(lines: list[str], most: int = _MOST_LINES) -> list[str]:
    return lines if len(lines) <= most else [*lines[: most - 1], f"and {len(lines) - most + 1} more"]
