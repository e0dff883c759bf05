"""How models, data and results show themselves in a notebook."""

from functools import partial
from typing import Any

from .._data.dwells import Dwells
from .._data.idealize.result import Idealized
from .._data.recording import Recording
from .._errors import InputError
from .._likelihood.dwells.smoothed import Smoothed
from .._likelihood.macroscopic.prediction import PredictedCurrent
from .._model.model import Model
from .._results import tables
from .._results.channels import ChannelCount
from .._results.curves import Curve
from .._results.discovery import Discovery, Scheme
from .._results.evidence import Comparison, Evidence
from .._results.fit import Fit
from .._results.fluctuations import Fluctuations
from .._results.population import Population
from . import currents, dwell_plots, figures, summaries
from .html import Page

_MOST_STATES, _MOST_INTERVALS = 100, 10**7  # that are drawn unasked


def as_html(thing: Any) -> str | None:
    """A diagram, a trace or a table, with any warnings; or None for what has only its text."""
    page = Page("")
    try:
        _add(page, thing)
    except InputError:
        return None  # Some data cannot be drawn, such as dwells of three classes.
    if not page.elements[1:]:
        return None
    if warnings := getattr(thing, "warnings", ()):
        page.warnings(warnings)
    return page.fragment()


def _add(page: Page, thing: Any) -> None:
    summary = repr(thing).strip("<>") if not isinstance(thing, Fit) else ""
    match thing:
        case Scheme():
            page.paragraph(summary)
            _add(page, thing.model)
        case Model():
            page.paragraph(summary)
            if thing.parts or len(thing.states) <= _MOST_STATES:
                page.figure(*figures.of_scheme(thing))
            parameters: list[list[Any]] = [["parameter", "value", "unit", "fixed"]]
            for name, p in thing.parameters.items():
                parameters.append([name, p.value, tables.unit_of(thing, name), "yes" * p.fixed])
            with page.folded("Its parameters"):
                page.table(tables.without_empty_columns(parameters, optional=[2, 3]))
        case Recording() if thing.intervals <= _MOST_INTERVALS:
            page.figure(figures.of_recording(thing), summary)
        case Idealized():
            names = "method", "channels", "npo", "open_probability", "baseline", "amplitude", "noise"
            page.paragraph(summary)
            page.table([(name.replace("_", " "), getattr(thing, name)) for name in names], header=False)
        case Dwells():
            panels = [partial(dwell_plots.dwell_histogram, thing, times=times) for times in ("open", "shut")]
            page.figure(figures.grid(panels, 2, 3), summary)
        case PredictedCurrent():
            page.figure(currents.of_prediction(thing._of_recording(0)), summary)
        case Smoothed():
            page.figure(figures.of_smoothed(thing), summary)
        case Curve():
            page.figure(figures.grid([partial(summaries.curve, thing)], 2, 3), thing.name)
        case Fluctuations():
            page.figure(
                figures.grid([partial(summaries.fluctuations, thing)], 2, 3), "Variance against mean."
            )
            page.preformatted(summary)
        case Fit():
            page.table(thing._facts(), header=False)
            page.table(thing._rows())
        case ChannelCount():
            page.preformatted(summary)
            _add(page, thing.fit)
            if thing.fit.warnings:
                page.warnings(thing.fit.warnings)
        case Evidence():
            page.paragraph(summary)
        case Comparison():
            page.table(thing._rows())
        case Discovery():
            page.table(thing._rows())
            page.paragraph(" ".join(thing.shared))
        case Population():
            for title, rows in thing._tables(values=False).values():
                page.paragraph(title)
                page.table(rows)
            page.paragraph(thing._exclusions())
