"""The report of a comparison: the ranking, and each scheme's diagram, traces and rates."""

from collections.abc import Sequence
from functools import partial

from .._data.recording import Recording
from .._likelihood.compiled import Data
from .._likelihood.macroscopic.prediction import PredictedCurrent, Predictor
from .._model.model import Model
from .._results import fitted_data, tables
from .._results.evidence import Comparison, Evidence
from . import bayes, currents, figures
from .html import Page


def comparison_page(result: Comparison, data: Sequence[Data]) -> Page:
    """`data` are needed for the traces of a comparison that was loaded from a file."""
    best = result.models[0]
    if data and best._data_fingerprint:
        data = fitted_data.as_fitted(best._data_fingerprint, best._recordings, data)
    elif not data and best._fit and best._fit.likelihood:
        data = best._fit.likelihood.data
    page = Page("Comparison of schemes")
    page.table(result._rows())
    page.figure(
        figures.grid([partial(bayes.bayes_factors, result)], 1, 1.0 + 0.3 * len(result.models)),
        "Left of the dashed line, a scheme is over 100 times less likely than the best. "
        "Evidence depends on the priors.",
    )
    warned = [entry.name for entry in result.models if entry.warnings]
    if (ties := result._ties()) or not warned:
        page.warnings(ties)
    if warned:
        page.paragraph(f"There are warnings below for {', '.join(warned)}.")
    for rank, entry in enumerate(result.models, 1):
        page.heading(f"{rank}. {entry.name}")
        if entry.warnings:
            page.warnings(entry.warnings)
        _scheme(page, entry, data)
    page.heading("The sampling")
    rows = [
        [
            e.name,
            e.estimator or e.algorithm,
            f"{e.evaluations:,}",
            "" if e.effective_draws is None else f"{e.effective_draws:,.0f}",
            "" if e.pareto_k is None else f"{e.pareto_k:.2f}",
            ", ".join(f"{m.share:.0%}" for m in e.modes),
        ]
        for e in result.models
    ]
    page.table(
        [["scheme", "sampling", "evaluations", "effective draws", "Pareto k", "shares of the modes"], *rows]
    )
    return page


def _scheme(page: Page, entry: Evidence, data: Sequence[Data]) -> None:
    # The first release did not save the model with an evidence, and nested sampling finds no mode.
    model = None if entry._model_text is None else Model._restore(entry._model_text)
    if model is not None:
        page.figure(*figures.of_scheme(model))
    if not entry.modes:
        return
    if model is not None and any(isinstance(item, Recording) for item in data):
        predictor = Predictor(model, data)
        _traces(page, predictor.prediction(predictor.like.slots.vector(entry.modes[0].values)))
    if entry._fit:
        page.table(entry._fit._rows())
        page.note("The values are those of the best mode, and the intervals are from its curvature.")
    else:
        values = entry.modes[0].values.items()
        rows = [
            [name, tables.rounded(value), tables.unit_of(model, name) if model else ""]
            for name, value in values
        ]
        page.table(
            tables.without_empty_columns([["parameter", "at the best mode", "unit"], *rows], optional=[2])
        )


def _traces(page: Page, prediction: PredictedCurrent) -> None:
    for name, single in currents.each_recording(prediction)[:3]:
        error = currents.error_and_omissions(single)
        page.figure(
            currents.of_prediction(single, height=2.6),
            f"{name}The data (light) and this scheme's own mean current at its best mode (dark).{error}",
        )
