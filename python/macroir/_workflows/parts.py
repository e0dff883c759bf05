"""The parts of the data on which a fit searches, and how their modes are carried over to all of them.

Two things make a search costly: many intervals, and many copies of local parameters.
"""

from dataclasses import replace

import numpy as np

from .._algorithms.finish import finish, with_images, without_images
from .._algorithms.modes import Search, merge
from .._algorithms.search import Hop, step_scales
from .._data import parts
from .._data.combining import protocol_key
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.term import Trait
from .job import Job

_SIZES = (2**17, 2**20, 2**23)  # intervals; each part guides the ascent on the next
_HMM_SIZES = (2**14, 2**17, 2**20)  # Its samples cost more.
_MOST_GROUPS = 24  # of sweeps with their own local values


def _groups(like: CompiledLikelihood) -> np.ndarray:
    """For each sweep, a number for the free parameters that it uses."""
    return np.unique(like.slots.coordinates[like.slots.by_sweep], axis=0, return_inverse=True)[1].ravel()


def with_fewer_copies(job: Job) -> Job:
    """The job on only some of the recordings or sweeps that have their own values, or else itself."""
    like, groups = job.like, _groups(job.like)
    if like.kinds != ["current"] or groups.max() < 2 * _MOST_GROUPS:
        return job
    sweeps = [sweep for data in like.data for sweep in data._sweeps]
    protocols = {protocol_key(sweep): group for sweep, group in zip(sweeps, groups, strict=True)}
    kept = {
        *parts.evenly(np.unique(groups), _MOST_GROUPS),
        *parts.evenly(list(protocols.values()), _MOST_GROUPS // 2),
    }
    spans = {i: [(0, sweep.schedule.intervals)] for i, sweep in enumerate(sweeps) if groups[i] in kept}
    return job.on(parts.keeping(like.data, spans), "fewer copies")  # type: ignore[arg-type]


def with_all_copies(job: Job, some: Job, point: np.ndarray) -> np.ndarray:
    """A point of `some`, in which the copies that its data lack have the median of the others."""
    used = np.isin(job.like.slots.free, [term.slots for term in some.like.observed_terms])
    families = job.target.families
    medians = [
        np.median(point[mine & used] if (mine & used).any() else point[mine])
        for mine in families == np.arange(job.target.roles)[:, None]
    ]
    return np.where(used, point, np.array(medians)[families])


def climb_with_all_copies(job: Job, some: Job, search: Search) -> Search:
    """The rough search on all the data, from the best few modes of `some`."""
    modes = [mode for mode in search.modes[:3] if mode.log_posterior > search.best.log_posterior - 10]
    starts = [with_all_copies(job, some, mode.point) for mode in modes]
    scales = step_scales(job.target.approximation, starts[0])
    tasks = [Hop(job.seed, chain=0, round=0, centre=x, scales=scales, best=None, ascents=1) for x in starts]
    ends = job.stage("climbing on all the data", job.target, tasks)
    modes = [
        replace(mode, point=end.points[0], log_posterior=float(end.values[0]), ties=(), curvature=None)
        for mode, end in zip(modes, ends, strict=True)
    ]
    evaluations = search.evaluations + sum(int(end.evaluations[0]) for end in ends)
    return replace(
        search, modes=tuple(merge(job.target.approximation, modes, by_height=True)), evaluations=evaluations
    )


def _sizes(job: Job) -> tuple[int, ...]:
    return _HMM_SIZES if job.like.has(Trait.WHOLE_CHANNELS) else _SIZES


def _part(job: Job, size: int) -> Job:
    """The job on about so many intervals, or itself if that would save too little."""
    like = job.like
    if like.kinds != ["current"] or like.observed < 4 * size:
        return job
    some = job.on(parts.part(like.data, size, _groups(like).tolist()), f"part of {size}")
    return some if size / 4 < some.like.observed < like.observed / 2 else job


def smallest_part(job: Job) -> Job:
    return _part(job, _sizes(job)[0])


def finish_on_whole(job: Job, part: Job, search: Search) -> Search:
    """Carry the polished search of the smallest part over to ever larger ones, and then to all the data."""
    search, observed = without_images(part.target, search), part.like.observed
    for size in (*_sizes(job)[1:], None):
        more = job if size is None else _part(job, size)
        if size is None or more is not job:
            growth, observed = more.like.observed / observed, more.like.observed
            with more.dividing():
                search = finish(
                    more.target, search, growth=growth, most=4 if size == _sizes(job)[1] else 2, task_map=more
                )
    return with_images(job.target, search)
