"""Finds the modes that fit, evidence and sample begin with, by a global search or in an earlier result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._algorithms.modes import Search
from .._algorithms.nearby import search_nearby
from .._algorithms.polish import polish
from .._algorithms.search import basin_hopping, from_points
from .._diagnostics import search as diagnostics
from .._diagnostics.own_mean import MeanError
from .._errors import InputError, Notice, unknown, warn
from .._likelihood.term import Trait
from .._results.evidence import Comparison, Evidence
from .._results.fit import Fit
from .._results.fitted_data import is_same_data
from .earlier import Earlier, earlier_for, is_result
from .job import Job
from .least_squares import find_least_squares, is_worth_a_search, mean_error, with_ascent_from
from .target import LikelihoodTarget

# The last kind is the draws of `sample`, whose class depends on the version of ArviZ.
Start = str | Mapping[str, float] | Fit | Evidence | Comparison | Any


@dataclass(frozen=True, eq=False)
class Found:
    """The polished modes, the warnings that they bring from an earlier result, and the best one's error.

    `mean_error` is None if no current was observed.
    """

    search: Search
    inherited: list[Notice]
    mean_error: MeanError | None


def find_modes(job: Job, start: Start, effort: float, *, all_modes: bool) -> Found:
    """Search for the modes, or take them from an earlier result, and check the best against least squares.

    `all_modes` says that the caller will integrate over the modes, and so needs more than the best.
    """
    target = job.target
    target.space.require_free_parameters()
    if not job.like.observed:
        raise InputError("the data hold no observation to fit")
    effort = check.not_negative(effort, "effort")
    if is_result(start):
        if effort > 1:
            warn("idle-option", "effort has no effect when the modes come from an earlier result")
        start = earlier_for(job.like, start)
    if isinstance(start, Earlier):
        rough, inherited = _from_earlier(job, start, all_modes)
        known = [target.model_point, *_points(target, [start.least_squares] if start.least_squares else [])]
    else:
        point, inherited = _starting_point(target, start), []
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
    if job.like.only(Trait.MEAN_CURRENT).observed:
        least = find_least_squares(job, rough, known)
        if is_worth_a_search(job, rough):
            rough = with_ascent_from(job, rough, least.point)
    if all_modes or effort > 1:
        rough = search_nearby(target, rough, effort=effort, seed=job.seed, task_map=job)
    search = polish(target, rough, all_modes=all_modes, task_map=job)
    if isinstance(start, Earlier) and any(warning.code == "too-many-modes" for warning in start.warnings):
        search = replace(search, complete=False)
    return Found(search, inherited, None if least is None else mean_error(target, search.best, least))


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


def _from_earlier(job: Job, earlier: Earlier, all_modes: bool) -> tuple[Search, list[Notice]]:
    """The rough modes of an earlier result, and the warnings that they bring."""
    stored = earlier.data_fingerprint
    warnings = diagnostics.inherited_warnings(
        earlier.warnings,
        all_modes=all_modes,
        other_data=stored is not None and not is_same_data(stored, job.like.data),
        may_lack_modes=earlier.may_lack_modes,
    )
    return from_points(job.target, _points(job.target, earlier.modes)), list(dict.fromkeys(warnings))
