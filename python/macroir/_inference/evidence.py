"""The evidence of a scheme, and the comparison of several."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from .. import _checks as check
from .. import _units
from .._errors import InputError, warn, within
from .._files import PathLike
from .._likelihood.likelihood import Likelihood
from .comparison import Comparison, Evidence, WeighedMode
from .diagnostics import data_warnings, search_warnings
from .importance import importance_sample
from .job import Job
from .nested import nested_sample
from .search import search

DEPTH = 12  # a mode this far below the best would need 10⁵ times its volume to match it
_TRUST = (
    "The likelihood of the method 'trust' is not a density, so its evidence is not one either. Use 'clamp'."
)


def evidence(
    like: Likelihood,
    *,
    algorithm: str = "importance",
    draws: int | None = None,
    start: str | Mapping[str, float] = "model",
    effort: float = 1.0,
    seed: int | None = 0,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Evidence:
    """The logarithm of the likelihood averaged over the priors, with its error.

    Every free parameter needs a prior.

    Parameters
    ----------
    algorithm
        ``"importance"`` searches as `fit` does, then samples around every mode that matters.
        ``"nested"`` is a slow but independent check, and needs the ``bayes`` extra.
    draws
        For importance sampling, the most draws after adapting (100,000); it stops sooner at an error of 0.02.
        For nested sampling, the live points (500).

    The other arguments are those of `fit`.
    """
    result = _evidence(
        Job(like, True, seed, threads, executor, checkpoint, progress), algorithm, draws, start, effort
    )
    for warning in result.warnings:
        warn(warning)
    return result


def _evidence(
    job: Job, algorithm: str, draws: int | None, start: str | Mapping[str, float], effort: float
) -> Evidence:
    like = job.like
    job.space.require_priors()
    limit = None if draws is None else check.integer(draws, "draws", 100)
    common: dict[str, Any] = {
        "name": like.model.name,
        "algorithm": algorithm,
        "method": like.method,
        "seed": job.seed,
    }
    warnings = [_TRUST] if like.method == "trust" and like._recordings else []
    if check.choice(algorithm, "algorithm", ("importance", "nested")) == "nested":
        value, error, evaluations, agree = nested_sample(job, limit or 500)
        if not agree:
            warnings.append(
                "The independent nested runs disagree, so some probably missed a mode. Use more live points."
            )
        return Evidence(
            **common,
            log_evidence=value,
            error=error,
            reliable=agree,
            warnings=tuple(warnings),
            evaluations=evaluations,
        )

    landscape = search(job, start, effort, DEPTH)
    peaks = landscape.polished()
    found = importance_sample(job, peaks, limit or 100_000, 0.02)
    shape, size = found.tail_shape(), 1 / float(found.weights @ found.weights)
    if not found.reliable:
        warnings.append(
            f"The evidence is not reliable, and probably too low: the draws are worth {size:.0f} "
            f"independent ones, and the tail of their weights has Pareto k = {shape:.2f}. Try more draws "
            "and another seed, or narrow the priors of undetermined parameters."
        )
    warnings += search_warnings(job, landscape, missed_only=True) + data_warnings(
        like, job.space.named(peaks[0].point)
    )
    modes = [
        WeighedMode(float(share), peak.value, job.space.named(peak.point))
        for peak, share in zip(peaks, found.shares(len(peaks)), strict=True)
    ]
    return Evidence(
        **common,
        log_evidence=found.log_evidence,
        error=found.error,
        reliable=found.reliable,
        warnings=tuple(warnings),
        evaluations=found.evaluations,
        effective_draws=size,
        pareto_k=shape,
        modes=tuple(modes),
    )


def compare(
    likes: Sequence[Likelihood],
    *,
    algorithm: str = "importance",
    draws: int | None = None,
    start: str | Mapping[str, float] = "model",
    effort: float = 1.0,
    seed: int | None = 0,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Comparison:
    """The evidence of several schemes for the same data, best first.

    The arguments are those of `evidence`.
    """
    if not isinstance(likes, list | tuple) or not likes:
        raise InputError("compare takes a list of likelihoods, one for each scheme")
    seed = check.seed_value(seed)
    folders = [None if checkpoint is None else Path(checkpoint, str(index)) for index in range(len(likes))]
    jobs = [
        Job(like, True, seed, threads, executor, folder, progress)
        for like, folder in zip(likes, folders, strict=True)
    ]
    for job in jobs:
        job.space.require_priors()
        with within(job.space.place):
            _require_comparable(job.like, likes[0])

    def one(job: Job) -> Evidence:
        return _evidence(job, algorithm, draws, start, effort)

    if executor is None:
        found = list(map(one, jobs))
    else:
        with ThreadPoolExecutor(len(jobs)) as drivers:  # they only wait, and keep the workers fed
            try:
                found = list(drivers.map(one, jobs))
            finally:
                for job in jobs:
                    job.runner.stop()
    names = [result.name for result in found]
    found = [
        r._with(name=f"{r.name} ({job.like.model._source or index})") if names.count(r.name) > 1 else r
        for index, (r, job) in enumerate(zip(found, jobs, strict=True))
    ]
    result = Comparison(tuple(sorted(found, key=lambda entry: -entry.log_evidence)))
    for warning in result.warnings:
        warn(warning)
    return result


def _require_comparable(like: Likelihood, first: Likelihood) -> None:
    if like._data_fingerprint() != first._data_fingerprint():
        raise InputError(
            "its data differ from the first scheme's, and evidences of different data cannot be compared"
        )
    # A density's value depends on the unit that it is a density in.
    for kind in ["current"] * bool(like._recordings) + ["time"] * (len(like._recordings) < len(like.data)):
        if _units.factor(like.model.units[kind], first.model.units[kind]) != 1:
            raise InputError(
                f"its unit of {kind} is {like.model.units[kind]}, "
                f"but the first scheme's is {first.model.units[kind]}; give them the same"
            )
