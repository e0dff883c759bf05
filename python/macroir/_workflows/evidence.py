"""The evidence of a scheme: find the modes, then integrate around them."""

from typing import Any

from .. import _checks as check
from .._algorithms.annealing import Annealed
from .._algorithms.integral import integrate
from .._algorithms.modes import Mode
from .._algorithms.nested import nested_sample
from .._diagnostics.data import channel_noise_warnings, data_warnings, density_warnings
from .._diagnostics.sampling import integration_warnings, nested_warnings
from .._diagnostics.search import integral_warnings
from .._errors import Notice
from .._files import PathLike
from .._frozen import FrozenDict
from .._likelihood.likelihood import Likelihood
from .._results.evidence import Evidence
from .._results.fit import Fit, split_warnings
from .fit import make_fit
from .job import Job, run_docs
from .search import Start, find_modes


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
    draws = None if draws is None else check.integer(draws, "draws", 100)
    before = job.evaluations
    if check.choice(algorithm, "algorithm", ("importance", "nested")) == "nested":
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
            *(data_warnings(like, best.values, misses_the_data=bool(misses)) if best else ()),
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
    target, found = job.target, find_modes(job, start, effort, all_modes=True)
    search = found.search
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
    best = (
        make_fit(job, find_modes(job, start, effort, all_modes=False), level=0.9)
        if job.like.observed
        else None
    )
    return estimates, list(nested_warnings(estimate)), best
