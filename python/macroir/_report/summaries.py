"""Plots of the usual summaries: curves against the stimulus, open probability and time constants."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _units
from .._errors import InputError, unknown
from .._model.model import Model
from .._results import relaxations as scheme
from .._results.curves import Curve
from .._results.fluctuations import Fluctuations
from . import canvas
from .canvas import DATA, FAINT, MODEL, literal, plot_docs


def _level_axis(ax: Axes, name: str, unit: str | None, levels: np.ndarray) -> None:
    """Label the horizontal axis. Concentrations that span a decade get a logarithmic one."""
    positive = levels[levels > 0]
    spans_a_decade = len(positive) and positive.max() >= 10 * positive.min()
    ax.set_xlabel(literal(_units.with_unit(name, unit)))
    if name == "sweep":
        ax.locator_params(axis="x", integer=True)
    elif _units.kind(unit) != "voltage" and levels.min() >= 0 and spans_a_decade:
        if levels.min() > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.4)
        ax.xaxis.set_major_formatter("{x:g}")


@plot_docs
@canvas.styled
def curve(curve: Curve, ax: Axes | None = None) -> Axes:
    """Plot a summary against the stimulus: the data's as a point for each sweep, and the model's as a line.

    Parameters
    ----------
    curve
        One of the results of `curves`.
    """
    check.instance(curve, Curve, "curve")
    ax = canvas.axes(ax)
    levels, which = np.unique(curve.levels, return_inverse=True)
    model = np.bincount(which, curve.model) / np.bincount(which)
    entries = [(ax.plot(levels, model, ".-", color=MODEL, markersize=4)[0], "model")]
    if np.isfinite(curve.data).any():
        points = ax.plot(curve.levels, curve.data, "o", color=DATA, markerfacecolor="none", markersize=5)
        entries.insert(0, (points[0], "data"))
    ax.axhline(0, color=FAINT, linewidth=0.6, zorder=0)
    _level_axis(ax, curve.against, curve.against_unit, levels)
    ax.set_ylabel(literal(_units.with_unit(curve.name, curve.unit)))
    canvas.legend(ax, entries)
    return ax


def _varied(model: Model, stimuli: Mapping[str, ArrayLike]) -> tuple[str, np.ndarray, dict[str, float]]:
    """The name and the levels of the one stimulus that has several, and the levels of the others."""
    check.instance(model, Model, "model")
    given = {name: check.floats(values, name) for name, values in check.table(stimuli, "stimuli").items()}
    if strangers := given.keys() - model.stimuli.keys():
        raise unknown("stimulus", min(strangers), model.stimuli)
    varied = [name for name, values in given.items() if values.ndim]
    if len(varied) != 1 or given[varied[0]].ndim > 1 or not given[varied[0]].size:
        raise InputError("stimuli must give a list of levels for one stimulus, and one level for each other")
    levels = np.sort(given.pop(varied[0]))
    return varied[0], levels, {name: float(values) for name, values in given.items()}


@plot_docs
@canvas.styled
def open_probability(model: Model, stimuli: Mapping[str, ArrayLike], ax: Axes | None = None) -> Axes:
    """Plot a scheme's open probability at equilibrium against a stimulus."""
    name, levels, others = _varied(model, stimuli)
    ax = canvas.axes(ax)
    ax.plot(levels, scheme.open_probability(model, {name: levels, **others}), color=MODEL)
    _level_axis(ax, name, model.stimuli[name], levels)
    ax.set_ylabel("open probability at equilibrium")
    ax.set_ylim(bottom=0)
    return ax


@plot_docs
@canvas.styled
def time_constants(
    model: Model,
    stimuli: Mapping[str, ArrayLike],
    ax: Axes | None = None,
    *,
    before: Mapping[str, float] | None = None,
) -> Axes:
    """Plot a scheme's time constants against a stimulus. Each dot's area shows its share of the relaxation.

    Parameters
    ----------
    before
        The levels before each step, as in `relaxations`. By default every stimulus is zero.
    """
    name, levels, others = _varied(model, stimuli)
    ax = canvas.axes(ax)
    dots = []
    for level in levels.tolist():
        found = scheme.relaxations(model, {name: level, **others}, before=before)
        sizes = np.abs(np.nan_to_num(found.amplitudes))
        dots.append([np.full(len(sizes), level), found.time_constants, 1 + 30 * sizes / (sizes.sum() or 1)])
    ax.scatter(*np.hstack(dots), color=MODEL, linewidth=0)
    _level_axis(ax, name, model.stimuli[name], levels)
    ax.set(yscale="log" if len(model.rates) else "linear", ylabel=f"time constant ({model.units['time']})")
    return ax


@plot_docs
@canvas.styled
def fluctuations(result: Fluctuations, ax: Axes | None = None) -> Axes:
    """Plot the variance of repeated sweeps against their mean, with the fitted parabola.

    Parameters
    ----------
    result
        What `macroir.fluctuations` returned.
    """
    check.instance(result, Fluctuations, "result")
    ax, order = canvas.axes(ax), np.argsort(result.mean)
    ax.plot(
        *canvas.means(result.mean[order], result.variance[order]), ".", color=DATA, markersize=3, alpha=0.5
    )
    i, N = result.unitary_current.value, result.channels.value
    mean = np.linspace(result.mean.min(), result.mean.max(), 100)
    (line,) = ax.plot(mean, i * mean - mean**2 / N + result.background.value, color=MODEL)
    canvas.legend(ax, [(line, f"i = {i:.3g}, N = {N:.3g}")])
    ax.set_xlabel(literal(_units.with_unit("mean current", result.unit)))
    ax.set_ylabel(literal(_units.with_unit("variance", result.unit and f"{result.unit}²")))
    return ax
