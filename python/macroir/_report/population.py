"""The report of a study of many cells, and its plots."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import _checks as check
from .. import _units
from .._data.named import Label
from .._errors import InputError, unknown
from .._likelihood.compiled import Data
from .._likelihood.likelihood import compiled
from .._likelihood.macroscopic.prediction import Predictor
from .._likelihood.term import Trait
from .._results import fitted_data
from .._results.population import Population
from . import canvas, currents, dwell_section, figures
from .canvas import ACCENT, COLOURS, DATA, FAINT, literal, plot_docs
from .html import Page

_MOST_PANELS = 40


def _colour(study: Population, group: Label) -> str:
    return COLOURS[list(study.groups).index(group) % len(COLOURS)] if group in study.groups else FAINT


@plot_docs
@canvas.styled
def cells(study: Population, quantity: str, ax: Axes | None = None) -> Axes:
    """Plot one quantity in every cell, beside each group's mean and its interval.

    Lines join the points of one cell. A cell that does not count is a cross, and one that is flagged is
    ringed.

    Parameters
    ----------
    quantity
        The name of a parameter, a derived quantity or a time constant.
    """
    check.instance(study, Population, "study")
    if quantity not in study._quantities:
        raise unknown("quantity", quantity, study._quantities)
    ax, groups = canvas.axes(ax), list(dict.fromkeys([*study.groups, *(row.group for row in study.cells)]))
    is_log, numeric = quantity in study.logarithmic, bool(study.slopes) and len(groups) == len(study.groups)
    places = dict(zip(groups, map(float, groups) if numeric else range(len(groups)), strict=True))
    width = np.ptp(list(places.values())) / max(2, len(groups)) if numeric else 1
    names = list(dict.fromkeys(row.cell for row in study.cells))
    for offset, name in zip(np.linspace(-0.22, 0.05, len(names)) * width, names, strict=True):
        rows = [row for row in study.cells if row.cell == name and quantity in row.values]
        counted = [row for row in rows if not row.excluded and row.errors[quantity] is not None]
        ax.plot(
            [places[r.group] + offset for r in counted],
            [r.values[quantity] for r in counted],
            color=FAINT,
            lw=0.7,
        )
        for row in rows:
            point = places[row.group] + offset, row.values[quantity]
            # A value that the cell does not determine may be anywhere, and must not set the range.
            marker = "o" if row in counted else "x"
            (dot,) = ax.plot(*point, marker, color=_colour(study, row.group), markersize=4, scaley=False)
            if "outlying-cell" in row.warning_codes:
                ax.plot(*point, "o", markersize=9, markerfacecolor="none", color=ACCENT, scaley=False)
            if row.errors[quantity] is None:
                dot.remove()
    for group, means in study.groups.items():
        mean = means[quantity]
        sides = np.nan_to_num([[mean.value - mean.low], [mean.high - mean.value]])
        ax.errorbar(
            places[group] + 0.22 * width, mean.value, sides, fmt="_", markersize=11, color=DATA, capsize=3
        )
    ax.relim()
    ax.autoscale()
    if is_log and any(row.errors.get(quantity) is not None for row in study.cells):
        ax.set_yscale("log")
        canvas.plain_ticks(ax.yaxis)
    if not numeric:
        ax.set_xticks(
            list(places.values()), [literal(str(g), 16) for g in groups], rotation=30 * (len(groups) > 3)
        )
        ax.set_xlim(-0.5, len(groups) - 0.5)
    ax.set(
        xlabel=literal(study.by or "") * numeric,
        ylabel=literal(_units.with_unit(quantity, study.units.get(quantity))),
    )
    return ax


@plot_docs
@canvas.styled
def contrasts(study: Population, ax: Axes | None = None) -> Axes:
    """Plot every ratio between the groups with its interval, as a forest plot.

    A filled point is significant after Holm's adjustment. Differences on a linear scale are not drawn.
    """
    check.instance(study, Population, "study")
    if not (found := study._contrasts()):
        raise InputError("the study has one group, and so no contrasts; give `by`")
    ax, names, entries = canvas.axes(ax), study.logarithmic, []
    for index, (title, changes) in enumerate(found.items()):
        colour, shift = COLOURS[(index + 1) % len(COLOURS)], 0.6 * ((index + 0.5) / len(found) - 0.5)
        for row, name in enumerate(names):
            change = changes[name]
            ax.hlines(row + shift, change.low, change.high, color=colour)
            fill = colour if change.adjusted_p < 1 - study.level else "white"
            ax.plot(change.value, row + shift, "o", color=colour, markerfacecolor=fill, markersize=5)
        entries.append((ax.plot([], [], "o-", color=colour)[0], title))
    ax.axvline(1, color=FAINT, linewidth=0.8, zorder=0)
    ax.set_xscale("log")
    canvas.plain_ticks(ax.xaxis)
    ax.set_yticks(range(len(names)), list(map(literal, names)))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"ratio, with its {100 * study.level:g}% interval")
    canvas.legend(ax, entries)
    return ax


def _curve(study: Population, name: str, ax: Axes) -> None:
    canvas.axes(ax)
    quantity, _, against = name.partition(" against ")
    entries = []
    for group, line in study.curves[name].items():
        levels, value, low, high = (
            np.array(line[key], dtype=float) for key in ("levels", "value", "low", "high")
        )
        entries.append((ax.plot(levels, value, color=_colour(study, group))[0], str(group)))
        ax.fill_between(levels, low, high, color=_colour(study, group), alpha=0.15, linewidth=0)
    if levels.min() > 0 and levels.max() > 10 * levels.min():
        ax.set_xscale("log")
    if quantity.startswith("tau"):
        ax.set_yscale("log")
    ax.set(xlabel=literal(against), ylabel=literal(_units.with_unit(quantity, study.units.get(name))))
    canvas.legend(ax, entries[:4])


def population_page(study: Population, data: Sequence[Data]) -> Page:
    """`data` are needed for the traces of a study that was loaded from a file."""
    first = next(iter(study.fits.values()))
    page = Page(f"{len({row.cell for row in study.cells})} cells, fitted with {first.model.name}")
    page.paragraph(study._exclusions())
    page.warnings(study.warnings)
    tables, level = study._tables(values=False), f"{100 * study.level:g}%"

    def add(figure: Figure, caption: str, name: str) -> None:
        if study._excluded:  # A figure may be used without the page.
            figure.supxlabel(literal(study._exclusions(), 150), x=0.01, ha="left", fontsize="small")
        page.figure(figure, caption, name)

    if "contrasts" in tables:
        page.heading("The contrasts")
        if study.logarithmic:
            height = 1 + (0.1 + 0.13 * len(study._contrasts())) * len(study.logarithmic)
            caption = "Each ratio with its interval. Filled points are significant after Holm's adjustment."
            add(figures.grid([partial(contrasts, study)], 1, height), caption, "contrasts")
        page.table(tables["contrasts"][1])
        page.note("A paired contrast is within cells. The adjusted p allows for testing all the quantities.")
    page.heading("The groups")
    add(
        figures.grid([partial(cells, study, name) for name in study._quantities[:_MOST_PANELS]], 4, 2.3),
        f"Each cell, and each group's mean with its {level} interval. Lines join the points of one cell. "
        "Crosses are excluded, and rings are flagged.",
        "cells",
    )
    page.table(tables["groups"][1])
    page.note(
        "The spread is the standard deviation between cells. On a log scale it and the mean are geometric."
    )
    if study.curves:
        caption = f"Computed in each cell and then averaged, with the {level} interval of each group's mean."
        add(figures.grid([partial(_curve, study, name) for name in study.curves], 3, 2.8), caption, "curves")
    page.heading("The cells")
    page.table(tables["cells"][1])
    for name, fit in study.fits.items():
        with page.folded(name + " (excluded)" * (name in study._excluded)):
            fit = fit._attached(fitted_data.chosen_from(fit.recordings, data)) if data else fit
            page.warnings(fit.warnings)
            if fit.likelihood is not None:
                like = compiled(fit.likelihood)
                vector = like.slots.vector(fit.values)
                if like.has(Trait.MEAN_CURRENT):
                    currents.own_mean(page, Predictor.of(like).prediction(vector))
                if "dwells" in like.kinds:
                    dwell_section.add_dwell_sections(page, like.only("dwells"), vector)
            page.table(fit._rows())
            page.listing("The fitted model file", str(fit.model))
    return page
