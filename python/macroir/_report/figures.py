"""Figures of several panels, for the reports and the commands.

They are made without pyplot, so they need no screen and leave no global state behind.
"""

import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from .._data.base import stimulus_names
from .._data.recording import Recording
from .._errors import InputError
from .._files import PathLike, as_path, replacing
from .._likelihood.dwells.smoothed import Smoothed
from .._model.model import Model
from . import diagram, dwell_plots, traces
from .canvas import REPORT, plain_ticks

Draw = Callable[[Axes], Any]
WIDTH = 10  # inches


def _blank(height: float) -> Figure:
    figure = Figure((WIDTH, height))
    figure.set_gid(REPORT)
    return figure


def stacked(panels: Sequence[tuple[Draw, float]]) -> Figure:
    """A column of panels that share a horizontal axis. Each is a drawing function and a height in inches."""
    heights = [height for _, height in panels]
    figure = _blank(sum(heights) + 0.4)
    column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for (draw, _), ax in zip(panels, column, strict=True):
        draw(ax)
        ax.label_outer()
    return figure


def grid(panels: Sequence[Draw], columns: int, height: float) -> Figure:
    """A grid of panels, filled row by row. Each row is `height` inches high."""
    rows = -(-len(panels) // columns)
    figure = _blank(rows * height)
    for index, draw in enumerate(panels):
        draw(figure.add_subplot(rows, columns, index + 1))
    return figure


def of_scheme(model: Model) -> tuple[Figure, str]:
    """A scheme's diagram, in a figure that is as high as the diagram needs, and its caption."""
    if model.parts:
        figure = grid([partial(diagram.scheme, model)], 1, 2 if len(model.parts) <= 2 else 3.2)
        return figure, "The parts and their couplings. Those that set the current are outlined in orange."
    figure = grid([partial(diagram.scheme, model)], 1, 6)
    width, height = (abs(high - low) for low, high in (figure.axes[0].get_xlim(), figure.axes[0].get_ylim()))
    if len(model.states) <= 12:
        notes = 0.14 * sum(
            len(t.get_text().splitlines()) for t in figure.axes[0].texts if t.get_gid() == "note"
        )
        figure.set_figheight(height * min(1.5, WIDTH / width, 4.5 / height) + notes)
    return figure, "States that carry current are outlined in orange."


def of_recording(data: Recording) -> Figure:
    """A recording's stimuli (at most six), above its current."""
    panels: list[tuple[Draw, float]] = [
        (partial(traces.recording, data, stimulus=name), 1.3) for name in stimulus_names(data)[:6]
    ]
    if data._has_current or not panels:
        panels.append((partial(traces.recording, data), 3.5))
    return stacked(panels)


def of_smoothed(result: Smoothed, start: float | None = None, end: float | None = None) -> Figure:
    """A single channel's observed classes, above the probabilities of its states."""
    plots = (dwell_plots.dwells, 0.9), (dwell_plots.smoothed, 3)
    return stacked([(partial(plot, result, start=start, end=end), height) for plot, height in plots])


def _arrange(figure: Figure) -> None:
    """Make room for the labels. Measuring them takes half as long again, so numbers get fixed margins."""
    axes = [axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    for axis in axes:
        plain_ticks(axis)
    has_names = any(isinstance(axis.get_major_locator(), FixedLocator) for axis in axes)
    if has_names or figure.texts or not all(ax.axison for ax in figure.axes):
        figure.tight_layout(pad=0.5, h_pad=0.6, w_pad=1)
        return
    width, height = figure.get_size_inches()
    rows, columns = figure.axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    left, right, bottom, top = 1.05, 0.2, 0.52, 0.28  # in inches
    between = (
        top if len(figure.axes[0].get_shared_x_axes().get_siblings(figure.axes[0])) > 1 else top + bottom
    )
    figure.subplots_adjust(
        left / width,
        bottom / height,
        1 - right / width,
        1 - top / height,
        wspace=left * columns / (width - right - left * columns),
        hspace=between * rows / (height - top - bottom - between * (rows - 1)),
    )
    for ax in figure.axes:
        box = ax.get_position()
        ax.xaxis.set_label_coords(0.5, -0.3 / (box.height * height))
        ax.yaxis.set_label_coords(-0.67 / (box.width * width), 0.5)


def rendered(figure: Figure, kind: str = "png") -> bytes:
    """The content of an image file of the figure, in the format `kind`."""
    buffer = io.BytesIO()
    # Text stays text, so that a drawing program can edit it.
    with warnings.catch_warnings(), rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        # A name in a script that the font lacks is drawn as boxes, which needs no warning.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        _arrange(figure)
        options: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if kind == "png" else {}
        figure.savefig(buffer, format=kind, dpi=140, **options)
    return buffer.getvalue()


def save(figure: Figure, path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Write the figure atomically, in the format that the suffix of `path` names."""
    kind = as_path(path).suffix.lower().lstrip(".")
    if kind not in ("png", "pdf", "svg"):
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    with replacing(path, inputs) as temporary:
        temporary.write_bytes(rendered(figure, kind))
