"""The evidence of a scheme, by integrating around its modes, and the comparison of schemes by it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from .. import _checks as check
from .. import _units
from .._algorithms.annealing import Annealed
from .._algorithms.integral import integrate
from .._algorithms.modes import Mode
from .._algorithms.nested import nested_sample
from .._diagnostics.data import channel_noise_warnings, density_warnings
from .._diagnostics.dwells import require_same_resolutions
from .._diagnostics.search import integral_warnings, integration_warnings, nested_warnings
from .._errors import InputError, Notice, within
from .._files import PathLike
from .._frozen import FrozenDict
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.likelihood import Likelihood
from .._likelihood.stimuli import units_assumed
from .._likelihood.term import Trait
from .._results.evidence import Comparison, Evidence
from .._results.fit import Fit, split_warnings
from .fit import checks_of_data, make_fit
from .job import Job, jobs_for, run_docs, side_by_side
from .search import Start, earlier_for_each, find_modes, is_result


@run_docs
def evidence(
    like: Likelihood,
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
) -> Evidence:
    """Estimate the log evidence (the log marginal likelihood) of a scheme, with its standard error.

    The evidence is the likelihood averaged over the priors, so every free parameter needs a prior.

    Parameters
    ----------
    algorithm
        ``"importance"`` (the default) searches for the modes, and then does importance sampling around them,
        followed by annealing if that is inefficient; the result's `estimator` says which.
        ``"nested"`` is nested sampling, a slow but independent check that needs the ``bayes`` extra. It makes
        no search, and so ignores `start` and `effort`.
    draws
        For importance sampling, the most draws after the adaptation, 100,000 by default. It stops sooner at
        an error of 0.02. The most work of annealing is in proportion to it, and under 25,000 there is none.
        For nested sampling, the number of live points, 500 by default.
    start
        Where the search begins, ``"model"`` by default, or an earlier result whose modes replace the search.
        See `fit`. A fit may lack modes that the evidence needs, and a warning says when that is possible.

    Returns
    -------
    Evidence
        The estimate, the modes with their shares of it, and warnings, which are also raised as
        `MacroirWarning`.

    See Also
    --------
    compare : The evidences of several schemes, and their Bayes factors.

    Examples
    --------
    >>> model = macroir.Model.load("two_state")
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.03, agonist=[2, 20])
    >>> data = macroir.simulate(model, jumps.hold(0.03, agonist=0).sample(1e-3), seed=1)
    >>> result = macroir.evidence(macroir.Likelihood(model, data))
    >>> result.reliable, result.error < 0.05
    (True, True)
    """
    job = Job(like, seed=seed, threads=threads, executor=executor, checkpoint=checkpoint, progress=progress)
    result = estimate_evidence(job, algorithm=algorithm, draws=draws, start=start, effort=effort)
    for warning in result.warnings:
        warning.warn()
    return result


def estimate_evidence(
    job: Job, *, algorithm: str, draws: int | None, start: Start, effort: float
) -> Evidence:
    """`evidence` for a job, without raising the warnings."""
    job.target.space.require_priors()
    is_nested = check.choice(algorithm, "algorithm", ("importance", "nested")) == "nested"
    draws = None if draws is None else check.integer(draws, "`draws`", 100, 100_000 if is_nested else 10**7)
    before = job.evaluations
    if is_nested:
        estimates, warnings, best = _by_nested_sampling(job, live_points=draws or 500)
    else:
        estimates, warnings, best = _by_importance_sampling(
            job, draws=draws or 100_000, start=start, effort=effort
        )
    like, misses = job.like, split_warnings(best.warnings if best else ())[0]
    return Evidence(
        name=like.model.name,
        algorithm=algorithm,
        method=like.options.method,
        seed=job.seed,
        evaluations=job.evaluations - before,
        warnings=(
            *misses,
            *density_warnings(like),
            *channel_noise_warnings(like),
            *warnings,
            *(checks_of_data(job, best.values, misses_the_data=bool(misses)) if best else ()),
            *(w for w in (best.warnings if best else ()) if w.code == "cells-disagree"),
        ),
        _model_text=str(like.model),
        _data_fingerprint=job.data_fingerprint,
        _recordings=job.recordings,
        _fit=best,
        **estimates,
    )


# Each algorithm gives its fields of an Evidence, its own warnings, and the fit of its best mode.
_Outcome = tuple[dict[str, Any], list[Notice], Fit | None]


def _by_importance_sampling(job: Job, *, draws: int, start: Start, effort: float) -> _Outcome:
    found = find_modes(job, start, effort, all_modes=True)
    target, search = job.target, found.search
    integral = integrate(target, search, draws=draws, seed=job.seed, task_map=job)
    estimates = {
        "estimator": "annealed" if isinstance(integral.sample, Annealed) else "importance",
        "log_evidence": integral.log_evidence,
        "error": integral.error,
        "reliable": integral.reliable and search.complete,
        "effective_draws": integral.sample.effective_draws,
        "pareto_k": integral.sample.pareto_k,
        "modes": tuple(
            Mode(mode.log_posterior, values=FrozenDict(target.space.named(mode.point)), share=float(share))
            for mode, share in zip(search.polished, integral.shares, strict=True)
        ),
    }
    warnings = [
        *integration_warnings(integral),
        *found.inherited,
        *integral_warnings(target, search, integral.shares),
    ]
    return estimates, warnings, make_fit(job, found, level=0.9)


def _by_nested_sampling(job: Job, *, live_points: int) -> _Outcome:
    estimate = nested_sample(job.target, live_points=live_points, seed=job.seed, task_map=job)
    estimates = {
        "estimator": "nested",
        "log_evidence": estimate.log_evidence,
        "error": estimate.error,
        "reliable": estimate.runs_agree,
    }
    # The checks of the data need a best fit. One ascent from the best point gives it, but the runs in an
    # older checkpoint lack that point, and then a search is needed.
    start, effort = ("model", 1) if estimate.best is None else (job.target.space.named(estimate.best), 0)
    if job.like.observed:
        best = make_fit(job, find_modes(job, start, effort, all_modes=False), level=0.9)
    else:
        best = None
    return estimates, list(nested_warnings(estimate)), best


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
    pool, jobs = jobs_for(
        likes, seed=seed, threads=threads, executor=executor, checkpoint=checkpoint, progress=progress
    )
    for job in jobs:
        job.target.space.require_priors()
        with within(job.target.name):
            _require_comparable(job, jobs[0])
    calls = [
        partial(estimate_evidence, job, algorithm=algorithm, draws=draws, start=its_start, effort=effort)
        for job, its_start in zip(jobs, _start_of_each([job.like for job in jobs], start), strict=True)
    ]
    with pool:
        found = side_by_side(calls, jobs)

    names = [entry.name for entry in found]
    for index, (name, like) in enumerate(zip(names, likes, strict=True)):
        if names.count(name) > 1:
            found[index] = replace(found[index], name=f"{name} ({like.model._source or index})")
    result = Comparison(tuple(sorted(found, key=lambda entry: -entry.log_evidence)))
    for warning in result.warnings:
        warning.warn()
    return result


def _start_of_each(likes: Sequence[CompiledLikelihood], start: Start) -> list[Start]:
    results = list(start) if isinstance(start, list | tuple) else [start]
    if results and all(map(is_result, results)):
        return [earlier or "model" for earlier in earlier_for_each(likes, results)]
    return [start] * len(likes)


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
