"""The comparison of several schemes by their evidence."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from .. import _checks as check
from .. import _units
from .._diagnostics.dwells import require_same_resolutions
from .._errors import InputError, within
from .._files import PathLike
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.likelihood import Likelihood
from .._likelihood.stimuli import units_assumed
from .._likelihood.term import Trait
from .._results.evidence import Comparison, Evidence
from .earlier import earlier_for_each, is_result
from .evidence import estimate_evidence
from .job import Job, run_docs
from .search import Start


@run_docs
def compare(
    likes: Sequence[Likelihood],
    *,
    algorithm: str = "importance",
    draws: int | None = None,
    start: Start = "model",
    effort: float = 1.0,
    seed: int | None = 0,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Rank several schemes by their evidence for the same data.

    Parameters
    ----------
    likes
        A list with a likelihood for each scheme. They must have the same data, and a prior for every free
        parameter.
    algorithm
        ``"importance"`` (the default) or ``"nested"``. See `evidence`.
    draws
        The most draws for each scheme, 100,000 by default, or the number of live points. See `evidence`.
    start
        Where each search begins, ``"model"`` by default; see `fit`. It may also be an earlier result or a
        list of them. Each scheme that they hold then reuses its modes, and the other schemes are searched.
    effort
        How thorough each search is, 1 by default. See `fit`.

    Returns
    -------
    Comparison
        The evidence of each scheme, best first. Its warnings are also raised as `MacroirWarning`.

    Examples
    --------
    >>> model = macroir.Model.load("two_state")
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.03, agonist=[2, 20])
    >>> data = macroir.simulate(model, jumps.hold(0.03, agonist=0).sample(1e-3), seed=1)
    >>> schemes = [model, macroir.Model.load("cco")]
    >>> result = macroir.compare([macroir.Likelihood(m, data) for m in schemes], effort=0, draws=4000)
    >>> [entry.name for entry in result.models]
    ['two-state', 'CCO']
    """
    if not isinstance(likes, list | tuple) or not likes:
        raise InputError("compare takes a list of likelihoods, one for each scheme")
    seed, threads = check.seed_value(seed), check.thread_count(threads)
    # One scheme often has too few tasks to keep every thread busy, so all the schemes share a pool.
    pool = ThreadPoolExecutor(threads) if executor is None and threads > 1 and len(likes) > 1 else None
    executor = executor if pool is None else pool
    folders = [None if checkpoint is None else Path(checkpoint, str(index)) for index in range(len(likes))]
    jobs = [
        Job(like, seed=seed, threads=threads, executor=executor, checkpoint=folder, progress=progress)
        for like, folder in zip(likes, folders, strict=True)
    ]
    for job in jobs:
        job.target.space.require_priors()
        with within(job.target.name):
            _require_comparable(job, jobs[0])
    calls = [
        partial(estimate_evidence, job, algorithm=algorithm, draws=draws, start=its_start, effort=effort)
        for job, its_start in zip(jobs, _start_of_each([job.like for job in jobs], start), strict=True)
    ]
    with pool or nullcontext():
        found = [call() for call in calls] if executor is None else _all_at_once(calls, jobs)

    names = [entry.name for entry in found]
    for index, (name, like) in enumerate(zip(names, likes, strict=True)):
        if names.count(name) > 1:
            found[index] = found[index]._with(name=f"{name} ({like.model._source or index})")
    result = Comparison(tuple(sorted(found, key=lambda entry: -entry.log_evidence)))
    for warning in result.warnings:
        warning.warn()
    return result


def _start_of_each(likes: Sequence[CompiledLikelihood], start: Start) -> list[Start]:
    results = list(start) if isinstance(start, list | tuple) else [start]
    if results and all(map(is_result, results)):
        return [earlier or "model" for earlier in earlier_for_each(likes, results)]
    return [start] * len(likes)


def _all_at_once(calls: Sequence[Callable[[], Evidence]], jobs: Sequence[Job]) -> list[Evidence]:
    """Runs each call on a thread that mostly waits, so that an executor gets tasks of every scheme."""
    with ThreadPoolExecutor(len(calls)) as pool:
        try:
            futures = [pool.submit(call) for call in calls]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in futures]
        finally:
            for job in jobs:
                job.runner.stop()


def _require_comparable(job: Job, first_job: Job) -> None:
    like, first = job.like, first_job.like
    require_same_resolutions(like, first)
    if job.data_fingerprint != first_job.data_fingerprint:
        raise InputError(
            "its data differ from the first scheme's, and evidences of different data cannot be compared"
        )
    # A likelihood is a density, so its value depends on the unit of what is observed.
    for kind in sorted({"current" if Trait.MEAN_CURRENT in term.traits else "time" for term in like.terms}):
        if _units.factor(like.model.units[kind], first.model.units[kind]) != 1:
            raise InputError(
                f"its unit of {kind} is {like.model.units[kind]}, "
                f"but the first scheme's is {first.model.units[kind]}; give them the same"
            )
    for data in like.data:
        ours, theirs = (units_assumed(model, data) for model in (like.model, first.model))
        for name in ours.keys() & theirs.keys():
            if not _units.same(ours[name], theirs[name]):
                raise InputError(
                    f"the data state no unit of {name}, so it reads them in {ours[name]} and the first "
                    f"scheme in {theirs[name]}; give the data one"
                )
    if (like.options.ends, like.options.score_rejected) != (
        first.options.ends,
        first.options.score_rejected,
    ):
        raise InputError(
            "its first_dwell, last_dwell or score_rejected differs from the first scheme's, "
            "so they score different observations"
        )
