"""Fits each cell, and brings all of them into one mode, so that a rate means the same in each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from ..._algorithms.modes import Mode
from ..._results.fit import Fit
from ..fit import make_fit
from ..job import Job, side_by_side
from ..least_squares import with_ascent_from
from ..search import Found, Start, find_modes, polished_again
from .design import Member

_MOST_DONORS = 3  # the other cells whose modes each one starts from, besides the median of all
_SAME_FIT = 2.0  # in log units; a cell's data cannot tell modes apart that are this close


def fit_cells(
    members: Sequence[Member],
    jobs: Sequence[Job],
    starts: Sequence[Start],
    *,
    effort: float,
    level: float,
    profiled: Sequence[str],
    progress: bool | None,
) -> list[Fit | str]:
    """Each member's fit, or the reason why it failed."""
    results: list[Any] = list(starts)

    def stage(label: str, function: Callable[[Job, Any], Any], failed: Sequence[bool]) -> None:
        def attempt(index: int) -> None:
            try:
                results[index] = function(jobs[index], results[index])
            except (ValueError, ArithmeticError) as error:  # These include InputError and LinAlgError.
                results[index] = str(error)
            bar.update()

        calls = [partial(attempt, index) for index in range(len(jobs)) if not failed[index]]
        hidden = None if progress is None else not progress
        with tqdm(desc=label, total=len(calls), disable=hidden, leave=False, unit=" cells") as bar:
            side_by_side(calls, jobs)

    def usable() -> list[tuple[Job, Found]]:
        rows = zip(members, jobs, results, strict=True)
        return [
            (job, found) for member, job, found in rows if isinstance(found, Found) and not member.excluded
        ]

    def failed() -> list[bool]:
        return [isinstance(result, str) for result in results]

    stage("fitting", lambda job, start: find_modes(job, start, effort, all_modes=False), [False] * len(jobs))
    if len(cells := usable()) > 1:
        donors = _donors(np.array([_rates(job, found.search.best) for job, found in cells]))
        stage("trying the other cells' modes", partial(_from_others, donors=donors), failed())
    centre = _common_mode([np.array([_rates(job, m) for m in _rivals(found)]) for job, found in usable()])

    def finish(job: Job, found: Found) -> Fit:
        chosen = min(_rivals(found), key=lambda mode: _distances(_rates(job, mode), centre))
        modes = (chosen, *(mode for mode in found.search.modes if mode is not chosen))
        found = replace(found, search=replace(found.search, modes=modes))
        return make_fit(
            job, found, level=level, profiled=[name for name in profiled if name in job.like.names]
        )

    stage("checking the fits", finish, failed())
    return results


def _rate_columns(job: Job) -> np.ndarray:
    """For each of the model's parameters, the coordinates that are its copies, if it affects a rate."""
    slots = job.like.slots
    return (
        slots.columns[slots.free] == np.arange(slots.by_sweep.shape[1])[:, None]
    ) & job.target.hints.multimodal


def _rates(job: Job, mode: Mode) -> np.ndarray:
    """A mode in terms that all cells share, in units of the step scales. Other parameters are NaN."""
    copies = _rate_columns(job)
    with np.errstate(invalid="ignore"):
        return copies @ (mode.point / job.target.hints.scales) / copies.sum(axis=1)


def _distances(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.nansum(np.abs(points - centre), axis=-1)


def _median(points: np.ndarray) -> np.ndarray:
    return np.ma.median(np.ma.masked_invalid(points), axis=0).filled(np.nan)


def _donors(points: np.ndarray) -> list[np.ndarray]:
    """The median of the cells' modes, the cell nearest to it, and then each farthest from those so far."""
    donors = [_median(points)]
    donors.append(points[_distances(points, donors[0]).argmin()])
    while len(donors) <= min(_MOST_DONORS, len(points) - 1):
        donors.append(points[np.min([_distances(points, donor) for donor in donors], axis=0).argmax()])
    return donors


def _from_others(job: Job, found: Found, donors: Sequence[np.ndarray]) -> Found:
    """The cell's modes, with any that an ascent from the rates of a donor adds."""
    search, copies = found.search, _rate_columns(job)
    for donor in donors:
        start = np.nan_to_num(donor) @ copies * job.target.hints.scales
        search = with_ascent_from(
            job, search, np.where(np.isfinite(donor) @ copies, start, search.best.point)
        )
    if search is found.search:
        return found
    return polished_again(job, found, replace(search, ascents=found.search.ascents))


def _rivals(found: Found) -> list[Mode]:
    best = found.search.best.log_posterior
    return [mode for mode in found.search.polished if mode.log_posterior > best - _SAME_FIT]


def _common_mode(choices: Sequence[np.ndarray]) -> np.ndarray:
    """The median of the cells, when each takes the one of its rival modes that is nearest to that median.

    It is blind to the groups. It starts at one cell's mode, since the median of mirror images lies between
    them.
    """
    if not choices:
        return np.array(np.nan)

    def nearest(centre: np.ndarray) -> np.ndarray:
        return np.array([rivals[_distances(rivals, centre).argmin()] for rivals in choices])

    centre = min((rivals[0] for rivals in choices[:20]), key=lambda x: _distances(nearest(x), x).sum())
    for _ in range(5):
        centre = _median(nearest(centre))
    return centre
