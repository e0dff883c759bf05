"""The reports of a fit, a posterior and a comparison."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import _checks as check
from .._data.named import distinct_names, source_name
from .._data.parts import is_long
from .._data.recording import Recording
from .._errors import InputError, listed
from .._files import PathLike, as_path, require_suffix, write_text
from .._likelihood.compiled import CompiledLikelihood, Data
from .._likelihood.likelihood import Likelihood, as_list, compiled, public
from .._likelihood.macroscopic.prediction import PredictedCurrent, Predictor, overview_of
from .._likelihood.term import Trait
from .._results import draws, fitted_data, tables
from .._results.discovery import Discovery
from .._results.evidence import Comparison, Evidence, model_of
from .._results.fit import Fit, split_warnings
from .._results.population import Population
from .._results.predict import Transfer, from_draws, from_fit
from .._results.tables import without_empty_columns
from .._version import __version__
from . import currents, estimates, figures
from .discovery import discovery_page
from .dwell_section import add_dwell_sections
from .html import Page
from .population import population_page

Source = Likelihood | Data | Sequence[Data] | None
# The last sections of a report, for each kind of term. Each gets the sum of those terms, and a vector.
_SECTIONS = {"current": currents.residuals, "dwells": add_dwell_sections}


def report(result: Any, path: PathLike, like: Source = None, *, figures: str | None = None) -> None:
    """Write a self-contained HTML page with the tables, plots and warnings of a result.

    Parameters
    ----------
    result
        What `fit`, `sample`, `evidence`, `compare`, `population`, `discover` or `load_result` returned.
    path
        The file to write, whose name ends in ``.html``.
    like
        The data that the result came from, or their likelihood. They are needed for the draws of `sample`,
        and for a fit that was loaded without its data. For a comparison or a population, they add the traces.
    figures
        ``"svg"``, ``"pdf"`` or ``"png"`` also writes each figure, in a folder beside the page such as
        ``report-figures``. By default they are only in the page.

    Examples
    --------
    >>> model = macroir.Model.load("two_state")
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.03, agonist=[2, 20])
    >>> data = macroir.simulate(model, jumps.hold(0.03, agonist=0).sample(1e-3), seed=1)
    >>> macroir.report(macroir.fit(macroir.Likelihood(model, data), effort=0), "report.html")
    """
    require_suffix(path, "a report is a web page", ".html", ".htm")
    kind = figures and check.choice(figures, "`figures`", check.FIGURE_FORMATS)
    page, inputs = make_page(result, like), input_files(result, like)
    write_text(path, str(page), inputs)
    if kind:
        page.save_figures(as_path(path).with_name(f"{as_path(path).stem}-figures"), kind, inputs)


def input_files(result: Any, source: Source) -> list[str | None]:
    """The files of the model and the data, over which nothing may be written."""
    if isinstance(source, Likelihood):
        given = compiled(source).files
    else:
        given = [p for item in _data(source) for p in item._files]
    return given + (
        result._inputs() if isinstance(result, Fit | Evidence | Comparison | Population | Discovery) else []
    )


def _data(source: Source) -> Sequence[Data]:
    return [] if source is None else as_list(source.data if isinstance(source, Likelihood) else source)


def make_page(result: Any, source: Source) -> Page:
    if isinstance(result, Evidence | Comparison):
        return comparison_page(
            Comparison((result,)) if isinstance(result, Evidence) else result, _data(source)
        )
    if isinstance(result, Discovery):
        return discovery_page(result, _data(source))
    if isinstance(result, Population):
        return population_page(result, _data(source))
    if not isinstance(result, Fit) and not draws.is_draws(result):
        raise InputError(
            f"a report is of what fit, sample, compare or population returned, not of {type(result).__name__}"
        )
    found = None if isinstance(result, Fit) else draws.summary(result)
    fit = result if found is None else draws.stored_fit(result)
    fit = fit if source is None else fit._attached(source)
    if fit.likelihood is None:
        names = f" ({listed(distinct_names(fit.recordings))})" if fit.recordings else ""
        raise InputError(f"this report needs the data that were fitted{names}, prepared in the same way")
    like = compiled(fit.likelihood)
    page = Page(f"{'Posterior' if found else 'Fit'} of {fit.model.name}")
    first, others = split_warnings(found["warnings"] if found else fit.warnings)
    if first:
        page.warnings(first)
    prediction = None
    if like.has(Trait.MEAN_CURRENT):
        prediction = _own_mean(page, fit, like, draws.values_of(result) if found else None, bool(first))
    if others or not first:
        page.warnings(others)
    if found:
        _posterior(page, result, found, like)
    _estimates(page, fit, "The best mode" if found else "Estimates")
    _scheme(page, fit)
    if prediction is not None:
        currents.usual_summaries(page, prediction)
    for kind in like.kinds:
        _SECTIONS[kind](page, like.only(kind), like.slots.vector(fit.values))
    _search(page, fit, like)
    return page


def _own_mean(
    page: Page, fit: Fit, like: CompiledLikelihood, drawn: Mapping[str, np.ndarray] | None, misses: bool
) -> PredictedCurrent:
    """Draw the own mean of the fit, or of the values `drawn` from its posterior, and return it."""
    predictor = Predictor(fit.model, overview_of(like.data), like.options.halvings)
    if is_long(like.only(Trait.MEAN_CURRENT).data):
        page.paragraph(
            "These data are long. So the mean current is drawn in wide bins, for as many sweeps and steps "
            "as can be seen, and the residuals for a sample of stretches. The warnings are about all of them."
        )
    if drawn is not None:
        prediction = from_draws(Transfer(fit, predictor), drawn, fit.level)
    elif misses:
        prediction = predictor.prediction(like.slots.vector(fit.values))  # Its band would mean nothing.
    else:
        prediction = from_fit(Transfer(fit, predictor), fit.level)
    currents.own_mean(page, prediction)
    if misses and (values := fit._least_squares_values):
        currents.least_squares(page, predictor.prediction(like.slots.vector(values)))
    return prediction


def _posterior(page: Page, result: Any, found: dict[str, Any], like: CompiledLikelihood) -> None:
    page.heading("The posterior")
    page.paragraph(draws.verdict(found))
    page.table(draws.summary_rows(result))
    values = draws.values_of(result)
    names = list(values)
    page.figure(
        figures.grid([partial(estimates.posterior, result, name) for name in names[:60]], 4, 1.5),
        "Each prior in grey and its posterior in blue, scaled to one height.",
    )
    if len(names) > 1:
        ranks = np.argsort(np.argsort(list(values.values())))
        strength = np.abs(np.nan_to_num(np.corrcoef(ranks)))
        pairs = sorted(itertools.combinations(range(len(names)), 2), key=lambda pair: -strength[pair])[:12]
        page.figure(
            figures.grid([partial(estimates.pair, result, names[i], names[j]) for i, j in pairs], 4, 2.2),
            "The most strongly correlated pairs. Divergent draws are orange.",
        )
    if like.has(Trait.MEAN_CURRENT):
        try:
            page.figure(
                figures.grid([partial(estimates.predictive, result, public(like), count=5)], 1, 3.5),
                "Whole experiments simulated at draws from the posterior. "
                "The data should look like one of them.",
            )
        except InputError as error:
            page.paragraph(f"The experiment could not be simulated: {error}")


def _estimates(page: Page, fit: Fit, heading: str) -> None:
    page.heading(heading)
    page.table(fit._rows())
    if fit.jackknife_covariance is not None:
        intervals = (
            "The first interval is the jackknife's over the cells, and allows for their differing. The one "
            "within assumes that they are all alike."
        )
        if any(estimate.mixed is not None for estimate in fit.parameters.values()):
            intervals += " The mixed-effects estimate is the mean over cells that each have their own values."
    elif fit._is_least_squares:
        intervals = "The intervals come from the sandwich estimator, which allows for the channels' noise."
    else:
        intervals = (
            "The first interval comes from the curvature, and assumes that the model is right. The sandwich "
            "interval does not assume that, so prefer it where it is much wider."
        )
    page.note(
        f"Time is in {fit.model.units['time']} and current in {fit.model.units['current']}. {intervals}"
    )
    if fit.profiles:
        page.figure(
            figures.grid([partial(estimates.profile, fit, name) for name in fit.profiles], 3, 2.4),
            "Profile likelihoods. At each value, the fit is maximised over the other parameters.",
        )


def _scheme(page: Page, fit: Fit) -> None:
    page.heading("The scheme")
    page.figure(*figures.of_scheme(fit.model))
    models = fit.models
    for owner, model in zip(fit._slots().model_owners, models[:10], strict=False):
        page.listing("The fitted model file" + f" of {owner}" * (len(models) > 1), str(model))


def _search(page: Page, fit: Fit, like: CompiledLikelihood) -> None:
    page.heading("The data and the search")
    rows = [["recording", "file", "cell", "labels", "low-pass filter", "whole cell"]]
    for name, data, fitted in zip(distinct_names(like.data), like.data, fit.recordings, strict=True):
        labels = ", ".join(f"{key}: {value}" for key, value in data.labels.items())
        cell = "" if data.cell in (None, data.name, name) else str(data.cell)
        rows.append(
            [
                name,
                source_name(data),
                cell,
                labels,
                " and ".join(map(str, fitted.lowpass)) or "none",
                str(fitted.whole_cell or ""),
            ]
        )
    page.table(without_empty_columns(rows, optional=[1, 2, 3, 5]))
    page.table([*fit._facts(), ("made by", f"macroir {__version__}, seed {fit.seed}")], header=False)
    with page.folded("The correlations between the estimates"):
        height = min(3 + 0.15 * len(fit.parameters), 8)
        page.figure(
            figures.grid([partial(estimates.correlation, fit)], 1, height), "They come from the curvature."
        )
    modes = fit.modes[:10]
    rows = [["", *map(str, range(1, len(modes) + 1))], ["ascents", *(str(mode.found) for mode in modes)]]
    rows += [
        ["log-likelihood", *(f"{m.loglik:.2f}" for m in modes)],
        ["with priors", *(f"{m.log_posterior:.2f}" for m in modes)],
    ]
    with page.folded("The modes that were found"):
        page.table(
            rows + [[name, *(f"{mode.values[name]:.3g}" for mode in modes)] for name in fit.parameters]
        )


def comparison_page(result: Comparison, data: Sequence[Data]) -> Page:
    """`data` are needed for the traces of a comparison that was loaded from a file."""
    best = result.models[0]
    if data and (stored := best._data_fingerprint):
        data = fitted_data.as_fitted(stored, best._recordings, data)
    elif not data and (fit := best._fit) and fit.likelihood:
        data = fit.likelihood.data
    page = Page("Comparison of schemes")
    page.table(result._rows())
    page.figure(
        figures.grid([partial(estimates.bayes_factors, result)], 1, 1.0 + 0.3 * len(result.models)),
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
        _ranked_scheme(page, entry, data)
    page.heading("The sampling")
    rows = [["scheme", "sampling", "evaluations", "effective draws", "Pareto k", "shares of the modes"]]
    for entry in result.models:
        effective = "" if entry.effective_draws is None else f"{entry.effective_draws:,.0f}"
        pareto_k = "" if entry.pareto_k is None else f"{entry.pareto_k:.2f}"
        shares = ", ".join(f"{mode.share:.0%}" for mode in entry.modes)
        sampling = entry.estimator or entry.algorithm
        rows.append([entry.name, sampling, f"{entry.evaluations:,}", effective, pareto_k, shares])
    page.table(rows)
    return page


def _ranked_scheme(page: Page, entry: Evidence, data: Sequence[Data]) -> None:
    model = model_of(entry)
    if model is not None:
        page.figure(*figures.of_scheme(model))
    if not entry.modes:
        return  # Nested sampling finds no mode.
    if model is not None and any(isinstance(item, Recording) for item in data):
        predictor = Predictor(model, overview_of(data))
        currents.at_best_mode(page, predictor.prediction(predictor.like.slots.vector(entry.modes[0].values)))
    if fit := entry._fit:
        page.table(fit._rows())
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
