"""Checks of a fit to dwell lists: missed events, the fit of the histograms, and the approximation."""

import math
from collections.abc import Iterator

import numpy as np

from .._data.dwells import Dwells
from .._data.named import format_time
from .._errors import Failure, InputError, Notice
from .._likelihood.compiled import CompiledLikelihood
from .._model.model import Model
from .histograms import Predicted, find_misfit, scored_dwells

_MISSED_EVENTS = Notice(
    "missed-events",
    "Missed brief events are not corrected for. If dwells near the recording's dead time are common, fast "
    "rates are underestimated and long dwells look longer than they were. Give the length from which on "
    "every dwell was detected, as in `with_resolution('30us')`.",
)
_MOST_LEVELS = 50


def prediction_for(model: Model, vector: np.ndarray, dwells: Dwells) -> Predicted | None:
    """The prediction for a list's histograms, or None if they are not those of two classes at equilibrium."""
    try:
        predicted = Predicted(model, vector, scored_dwells(dwells))
        if len(predicted.record.levels) > _MOST_LEVELS:
            return None
        predicted.term.check(vector)
    except (InputError, Failure):
        return None
    # Short sweeps lack the long dwells, and show the initial state. Only the plain likelihood allows for
    # that.
    is_short = len(dwells.duration) < 50 * len(dwells)
    return None if dwells.resolution is None and is_short else predicted


def _histogram_warning(name: str, predicted: Predicted, has_resolution: bool) -> Iterator[Notice]:
    misfits = {word: find_misfit(predicted, word == "open") for word in ("open", "shut")}
    dwells = predicted.dwells
    places = [
        f"{found.observed:,} {word} times from {found.shortest:.2g} to "
        f"{format_time(dwells, float(f'{found.longest:.2g}'))} where it predicts {found.expected:,.0f}"
        for word, found in misfits.items()
        if found
    ]
    if not places:
        return
    advice = "the resolution may be too short" if has_resolution else "brief events may be missing"
    if misfits["shut"] and dwells.critical_time is None:
        advice += ". Long shut times may also need a critical time"
    yield Notice(
        "histograms-misfit",
        f"{name}: the scheme does not fit the dwell-time histograms. There are {', and '.join(places)}. "
        f"So the rates and their intervals are not reliable. The scheme may lack states, or {advice}.",
    )


def _approximation_warning(like: CompiledLikelihood, vector: np.ndarray) -> Iterator[Notice]:
    try:
        change = sum(like.each(lambda term, x: abs(term.approximation_error(x)), vector))
    except InputError:
        change = math.inf
    if not change <= 0.01:
        yield Notice(
            "rates-beyond-resolution",
            "Some rates are so fast beside the resolution that the correction for missed events is only "
            f"approximate: with 20 terms in place of 12, the log-likelihood changes by {change:.2g}. Dwells "
            "this brief are hardly ever seen, so fix or bound the fastest rates, or use a shorter resolution "
            "if the record allows.",
        )


def dwell_warnings(like: CompiledLikelihood, vector: np.ndarray, _: bool = False) -> list[Notice]:
    """The warnings about a sum of dwell lists' terms, at this vector of all the parameters."""
    found: list[Notice] = []
    for term in like.terms:
        (dwells,) = term.data
        if predicted := prediction_for(like.model, vector[term.slots], dwells):
            found += _histogram_warning(term.name, predicted, dwells.resolution is not None)
    uncorrected = any(dwells.resolution is None for dwells in like.data)
    return [*found, *_approximation_warning(like, vector)] + [_MISSED_EVENTS] * uncorrected


def require_same_resolutions(like: CompiledLikelihood, first: CompiledLikelihood) -> None:
    """Refuse to compare schemes whose dwell lists have other resolutions, critical times or vectors."""
    for ours, theirs in zip(like.data, first.data, strict=False):
        settings = [data._settings_text() for data in (ours, theirs) if isinstance(data, Dwells)]
        if len(set(settings)) > 1:
            raise InputError(
                f"its dwells have {settings[0]}, but the first scheme's have {settings[1]}. Evidences can "
                "be compared only with the same resolution, critical time and vectors"
            )
