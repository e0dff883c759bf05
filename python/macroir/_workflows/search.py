"""Finds the modes that fit, evidence and sample begin with, by a global search or in an earlier result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import _checks as check
from .._algorithms.modes import Mode, Search
from .._algorithms.nearby import search_nearby
from .._algorithms.polish import polish
from .._algorithms.search import basin_hopping, from_points
from .._diagnostics import search as diagnostics
from .._diagnostics.clamp import substep_warnings
from .._diagnostics.data import MeanError
from .._errors import InputError, Notice, attempt, listed, shown, unknown, warn, within
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.macroscopic.prediction import MOST_REFINEMENTS
from .._likelihood.options import MOST_HALVINGS
from .._likelihood.term import Trait
from .._model.model import Model
from .._results import draws
from .._results.evidence import Comparison, Evidence, model_of
from .._results.fit import Fit, without_free_values
from .._results.fitted_data import is_same_data
from .job import Job
from .least_squares import find_least_squares, is_worth_a_search, mean_error, with_ascent_from
from .levels import on_the_levels
from .parts import climb_with_all_copies, finish_on_whole, smallest_part, with_all_copies, with_fewer_copies
from .target import LikelihoodTarget

_LEAST_SQUARES = "the check against least squares"
# The last kind is the draws of `sample`, whose class depends on the version of ArviZ.
Start = str | Mapping[str, float] | Fit | Evidence | Comparison | Any


@dataclass(frozen=True, eq=False)
class Found:
    """The polished modes, the warnings that they bring from an earlier result, and the best one's error.

    `mean_error` is None if no current was observed, or only that of a few channels.
    """

    search: Search
    inherited: list[Notice]
    mean_error: MeanError | None
    failures: Sequence[Notice] = ()


@dataclass(frozen=True, eq=False)
class Earlier:
    """What an earlier result says of its search.

    Attributes
    ----------
    name
        The name of its model.
    modes
        The free parameters' values at each mode.
    warnings
        All its warnings.
    model, data_fingerprint
        What it was made from. An evidence that the first release saved has neither.
    may_lack_modes
        Whether it is a fit that saw several modes or a ridge, and so may have left some modes out.
    least_squares
        The free parameters' values at its least-squares fit, if it kept them.
    """

    name: str
    modes: Sequence[Mapping[str, float]]
    warnings: Sequence[Notice]
    model: Model | None
    data_fingerprint: str | None
    may_lack_modes: bool = False
    least_squares: Mapping[str, float] | None = None


def find_modes(job: Job, start: Start, effort: float, *, all_modes: bool) -> Found:
    """Search for the modes, or take them from an earlier result, and check the best against least squares.

    `all_modes` says that the caller will integrate over the modes, and so needs more than the best.
    If a circuit's sub-steps turn out to be too long there, the job goes on with shorter ones.
    """
    found = _find_modes(job, start, effort, all_modes)
    for _ in range(min(MOST_REFINEMENTS, MOST_HALVINGS - 1 - job.like.options.halvings)):
        vector = job.like.slots.vector(job.target.space.natural(found.search.best.point))
        if not attempt("", [], partial(list, substep_warnings(job.like, vector)), None):
            break  # If the check itself fails, the fit's own checks say so.
        job.halve()
        with job.dividing():
            found = polished_again(
                job, found, replace(found.search, modes=tuple(found.search.polished)), all_modes
            )
    return found


def polished_again(job: Job, found: Found, search: Search, all_modes: bool = False) -> Found:
    """What was found, with the modes of this search in its place."""
    search, error = polish(job.target, search, all_modes=all_modes, task_map=job), found.mean_error
    if error is not None:
        least = job.target.space.point(np.array(list(error.least_values.values())))
        error = mean_error(job.target, search.best, Mode(0, point=least))
    return replace(found, search=search, mean_error=error)


def _find_modes(job: Job, start: Start, effort: float, all_modes: bool) -> Found:
    job.target.space.require_free_parameters()
    if not job.like.observed:
        raise InputError("the data hold no observation to fit")
    effort = check.at_most(check.not_negative(effort, "`effort`"), "`effort`", 1000)
    if is_result(start):
        if effort > 1:
            warn("idle-option", "effort has no effect when the modes come from an earlier result")
        start = earlier_for(job.like, start)
    # An integral needs every mode of all the data. Given modes already have a value for each copy.
    some = job if all_modes or isinstance(start, Earlier) else with_fewer_copies(job)
    part = some if all_modes else smallest_part(some)
    failures: list[Notice] = []
    with part.dividing():
        search, least = _rough_search(part, start, effort, all_modes, failures)
        if part is not some or some is job:
            search = polish(part.target, search, all_modes=all_modes, task_map=part)
    with job.dividing():
        if part is not some:
            search = finish_on_whole(some, part, search)
        if some is not job:
            search = polish(job.target, climb_with_all_copies(job, some, search), task_map=job)
            if least is not None:
                least = find_least_squares(
                    job, replace(search, ascents=0), [with_all_copies(job, some, least.point)]
                )
        error = None
        if least is not None:
            error = attempt(
                _LEAST_SQUARES, failures, partial(mean_error, job.target, search.best, least), None
            )
    if not isinstance(start, Earlier):
        return Found(search, [], error, failures)
    if any(warning.code == "too-many-modes" for warning in start.warnings):
        search = replace(search, complete=False)
    return Found(search, _inherited(job, start, all_modes), error, failures)


def _rough_search(
    job: Job, start: Start, effort: float, all_modes: bool, failures: list[Notice]
) -> tuple[Search, Mode | None]:
    """The modes before they are polished, and the least-squares fit if any current was observed."""
    target = job.target
    if isinstance(start, Earlier):
        rough = from_points(target, _points(target, start.modes))
        known = [target.model_point, *_points(target, [start.least_squares] if start.least_squares else [])]
    else:
        point = _starting_point(target, start)
        if job.like.has(Trait.WHOLE_CHANNELS):
            point = on_the_levels(target, point)
        # Least squares has fewer modes than the other likelihoods, so its ascents may agree sooner.
        per_task = 2 if job.like.has(Trait.LEAST_SQUARES) else 4
        rough = basin_hopping(
            target,
            point,
            effort=effort,
            all_modes=all_modes,
            ascents_per_task=per_task,
            seed=job.seed,
            task_map=job,
        )
        known = [point]
    least = None
    # The mean of a few channels' current says too little to check a fit with.
    if job.like.only(Trait.MEAN_CURRENT).observed and not job.like.has(Trait.WHOLE_CHANNELS):
        least = attempt(_LEAST_SQUARES, failures, partial(find_least_squares, job, rough, known), None)
        if least is not None and is_worth_a_search(job, rough):
            rough = with_ascent_from(job, rough, least.point)
    if all_modes or effort > 1:
        rough = search_nearby(target, rough, effort=effort, seed=job.seed, task_map=job)
    return rough, least


def _starting_point(target: LikelihoodTarget, start: Any) -> np.ndarray:
    """The point for "model", "prior" or a mapping of values."""
    space, slots = target.space, target.like.slots
    if isinstance(start, str):
        if check.choice(start, "start", ("model", "prior")) == "model":
            return target.model_point
        return space.quantiles(np.full(len(space.names), 0.5))
    for name in check.table(start, "start"):
        if name not in space.names and f"{name}[0]" not in space.names:
            raise unknown("free parameter", name, space.names)
    return target.clip(space.checked_point(check.floats(slots.vector(start)[slots.free], "start")))


def _points(target: LikelihoodTarget, modes: Sequence[Mapping[str, float]]) -> np.ndarray:
    """A row for each set of values in an earlier result."""
    space = target.space
    rows = [[values.get(name) for name in space.names] for values in modes]
    values = check.floats(rows, "start: the values of the modes").reshape(-1, len(space.names))
    return space.point(np.clip(values, *space.bounds.T))


def _inherited(job: Job, earlier: Earlier, all_modes: bool) -> list[Notice]:
    """The warnings that the modes of an earlier result bring."""
    stored = earlier.data_fingerprint
    warnings = diagnostics.inherited_warnings(
        earlier.warnings,
        all_modes=all_modes,
        other_data=stored is not None and not is_same_data(stored, job.like.data),
        may_lack_modes=earlier.may_lack_modes,
    )
    return list(dict.fromkeys(warnings))


def is_result(start: Any) -> bool:
    """Whether `start` is what fit, evidence, compare or sample returned."""
    return isinstance(start, Fit | Evidence | Comparison) or draws.is_draws(start)


def earlier_for(like: CompiledLikelihood, result: Any) -> Earlier:
    """The search of this likelihood's scheme in a result. It is an error if the result has none."""
    (found,) = earlier_for_each([like], [result])
    assert found is not None
    return found


def earlier_for_each(likes: Sequence[CompiledLikelihood], results: Sequence[Any]) -> list[Earlier | None]:
    """The search of each likelihood's scheme, or None. It is an error if some result serves none of them."""
    searches = []
    with within("start"):
        for result in results:
            held = _searches(result)
            differences = [(search, like, _difference(search, like)) for search in held for like in likes]
            if all(difference for _, _, difference in differences):
                reasons = [
                    f"{shown(search.name)} is not {shown(like.model.name)}, because {difference}"
                    for search, like, difference in differences
                ]
                raise InputError(f"this result is of another model: {'; '.join(reasons[:3])}")
            searches += held
    return [_closest([s for s in searches if not _difference(s, like)], like) for like in likes]


def _searches(result: Any) -> list[Earlier]:
    if isinstance(result, Comparison):
        searches = [_of_evidence(entry) for entry in result.models]
    elif isinstance(result, Evidence):
        searches = [_of_evidence(result)]
    elif isinstance(result, Fit):
        searches = [_of_fit(result, result.warnings, len(result.modes) > 1 or bool(result.undetermined))]
    else:
        # Draws hold a fit, but one from the thorough search that an integral needs.
        searches = [_of_fit(draws.stored_fit(result), draws.summary(result)["warnings"], False)]
    if not searches or not all(search.modes for search in searches):
        raise InputError("this result holds no modes; nested sampling does not look for any")
    return searches


def _of_fit(fit: Fit, warnings: Sequence[Notice], may_lack_modes: bool) -> Earlier:
    modes = [mode.values for mode in fit.modes]
    fingerprint, least_squares = fit._data_fingerprint, fit._least_squares_values
    return Earlier(fit.model.name, modes, warnings, fit.model, fingerprint, may_lack_modes, least_squares)


def _of_evidence(evidence: Evidence) -> Earlier:
    modes = [mode.values for mode in evidence.modes]
    return Earlier(evidence.name, modes, evidence.warnings, model_of(evidence), evidence._data_fingerprint)


def _difference(search: Earlier, like: CompiledLikelihood) -> str | None:
    """Why a search is of another scheme, or None. Values, priors, bounds, data and method may differ."""
    for values in search.modes:
        if missing := [name for name in like.names if name not in values]:
            return f"it lacks the free parameters {listed(missing)}"
        if extra := [name for name in values if name not in like.names]:
            return f"it has the further free parameters {listed(extra)}"
    if search.model is None:
        # A comparison adds " (file)" to the names of schemes that would otherwise share one.
        same_name = search.name == like.model.name or search.name.startswith(f"{like.model.name} (")
        return None if same_name else "it has another name"
    ours, theirs = like.model.to_dict(), search.model.to_dict()
    keys = [key for key in ours | theirs if key not in ("name", "parameters")]
    differing = [key for key in keys if ours.get(key) != theirs.get(key)]
    return f"they differ in {listed(differing)}" if differing else None


def _closest(searches: Sequence[Earlier], like: CompiledLikelihood) -> Earlier | None:
    """Among searches of one scheme, prefer that with the same priors and fixed values, then the same name."""

    def likeness(search: Earlier) -> tuple[bool, bool]:
        same = search.model is not None and without_free_values(search.model) == without_free_values(
            like.model
        )
        return same, search.name == like.model.name

    return max(searches, key=likeness, default=None)
