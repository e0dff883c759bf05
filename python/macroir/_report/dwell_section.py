"""The sections of a fit's report that are about its dwell lists."""

from contextlib import suppress
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from .._data.dwells import Dwells
from .._diagnostics.dwells import prediction_for
from .._diagnostics.histograms import Predicted, scored_dwells
from .._errors import InputError
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.dwells.smoothed import smooth
from .._model.model import Model
from .._printing import counted
from . import dwell_plots, figures
from .html import Page

_MOST_SECTIONS, _MOST_SMOOTHED = 40, 6


def dwell_figure(dwells: Dwells, model: Model | None) -> Figure:
    """A list's two histograms, its open times against their neighbours, and its stability."""
    panels: list[figures.Draw] = [
        partial(dwell_plots.dwell_histogram, dwells, times="open", model=model),
        partial(dwell_plots.dwell_histogram, dwells, times="shut", model=model),
        partial(dwell_plots.adjacent_dwells, dwells, model=model),
        partial(dwell_plots.stability, dwells),
    ]
    return figures.grid(panels, 2, 3.2)


def _add_components(page: Page, predicted: Predicted) -> None:
    for at, distributions in predicted.ideal_distributions()[:6]:
        page.paragraph(f"The scheme's ideal distributions{at}, as they would be if no event were missed:")
        page.table(distributions._rows())
        if distributions.critical_times:
            page.paragraph(
                "Candidates for a critical time, at which equally many shut times fall on the wrong side "
                "in each direction. All the shut times below it should belong to one channel and to states "
                "of the scheme."
            )
            page.table(distributions._critical_rows())


def add_dwell_sections(page: Page, like: CompiledLikelihood, vector: np.ndarray) -> None:
    """Add a section for each dwell list."""
    for index, term in enumerate(like.terms):
        if index == _MOST_SECTIONS:
            page.paragraph(f"Only the first {_MOST_SECTIONS} lists are drawn. The warnings cover them all.")
            return
        (dwells,), x = term.data, vector[term.slots]
        model = like.model.with_values(like.slots.values_of(x))
        page.heading(f"Dwells: {term.name}")
        if dwells.groups is not None:
            page.paragraph(
                f"With {dwells._settings_text()}: {dwells.observed:,} of "
                f"{counted(len(dwells.duration), 'apparent dwell')} were fitted, in "
                f"{counted(dwells.groups, 'group')}."
            )
        predicted = prediction_for(model, x, dwells)
        try:
            scored_dwells(dwells)
        except InputError:
            page.paragraph("Histograms need complete dwells of two classes, at stimuli that stay constant.")
        else:
            page.figure(
                dwell_figure(dwells, model if predicted else None),
                "Above, the histograms of open and shut times, on which each exponential component peaks "
                "at its time constant. A dashed line is the distribution if no event were missed. Below, "
                "the mean length of the openings beside shuttings of each length, and running means along "
                "the record, which should show no trend."
                + ("" if predicted else " The record is not at equilibrium, so no prediction is drawn."),
            )
        if predicted:
            with suppress(InputError):
                _add_components(page, predicted)
        if dwells.resolution is None and index < _MOST_SMOOTHED:
            page.figure(
                figures.of_smoothed(smooth(model, dwells, **like.options.ends)),
                "The first dwells, and the probability of each hidden state given the whole record.",
            )
