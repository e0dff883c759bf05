"""Posterior sampling: NUTS within each mode, and the modes weighed by their evidence."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import __version__
from .. import _checks as check
from .._errors import optional, warn
from .._files import PathLike, plain
from .._likelihood.likelihood import Likelihood
from . import draws as arviz_data
from .diagnostics import data_warnings, density_warnings, search_warnings
from .draws import ESS, RHAT
from .fit import checked_level, summarise
from .importance import Weighted, importance_sample
from .job import Job, generator
from .nuts import run_chain
from .peaks import Peak
from .search import search

_STRETCH = 500
_MOST_STRETCHES = 6
_LEAST_SHARE = 0.01

Run = dict[str, np.ndarray]  # arrays by chain and draw


def sample(
    like: Likelihood,
    *,
    draws: int | None = None,
    tune: int = 200,
    chains: int = 4,
    target_accept: float = 0.8,
    level: float = 0.9,
    start: str | Mapping[str, float] = "model",
    effort: float = 1.0,
    seed: int | None = 0,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Draw from the posterior. Every free parameter needs a prior, and this needs the ``bayes`` extra.

    Parameters
    ----------
    draws
        Per chain. By default the chains run 500 at a time, up to 3,000, until R-hat is under 1.01 and the
        effective sample size is over 400.
    tune, chains, target_accept
        Of NUTS, in each mode that holds at least 1% as much as the largest.

    The other arguments are those of `fit`.

    Returns
    -------
    ArviZ data
        Its ``posterior`` mixes the modes in proportion to their evidence, and ``sample_stats.mode`` says
        which each draw came from. `summary` gives the intervals and the diagnostics, and ``to_netcdf`` saves
        it all.
    """
    job = Job(like, True, seed, threads, executor, checkpoint, progress)
    job.space.require_priors()
    for module in ("nutpie", "arviz"):
        optional(module, "bayes")
    level, accept = checked_level(level), checked_level(target_accept, "target_accept")
    tune, chains = check.integer(tune, "tune", 20), check.integer(chains, "chains", 2)
    wanted = None if draws is None else check.integer(draws, "draws", 10)

    landscape = search(job, start, effort, summing=True)
    peaks = landscape.polished()
    weighted = importance_sample(job, peaks, 20_000, 0.05, stages=5)
    shares = weighted.shares(len(peaks))
    modes = [int(m) for m in np.argsort(-shares) if shares[m] >= _LEAST_SHARE * shares.max()]
    runs, checks = _run_modes(
        job, {m: _shape(peaks[m], weighted, m) for m in modes}, chains, tune, wanted, accept
    )
    mixed = _mixed(runs, shares[modes] / shares[modes].sum(), generator(job.seed, 4, 0, 0))

    rhat, ess = np.max([c[0] for c in checks], axis=0), np.min([c[1] for c in checks], axis=0)
    divergent = sum(int(run["diverging"].sum()) for run in runs)
    warnings = _warnings(like.names, rhat, ess, divergent, sum(run["lp"].size for run in runs))
    if len(peaks) > 1:
        warnings += density_warnings(like)
    if len(peaks) > 1 and (weighted.error > 0.1 or not weighted.reliable):
        warnings.append(
            "The weights of the modes are rough, because importance sampling went poorly. "
            "Compare another seed."
        )
    best = summarise(job, landscape, level)
    warnings += search_warnings(job, landscape, shares) + data_warnings(like, best.values)
    values = job.space.natural(mixed.pop("points"))
    quantiles = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=(0, 1))
    keys = ("median", "low", "high", "rhat", "ess")
    found = {
        "format": 1,
        "version": __version__,
        "parameters": {
            name: dict(zip(keys, row, strict=True))
            for name, *row in zip(like.names, *quantiles, rhat, ess, strict=True)
        },
        "level": level,
        "divergences": divergent,
        "modes": [{"share": shares[m], "values": job.space.named(peaks[m].point)} for m in modes],
        "warnings": warnings,
    }
    for warning in warnings:
        warn(warning)
    attributes = {
        "macroir_summary": json.dumps(plain(found)),
        "macroir_fit": json.dumps(plain(best.to_dict())),
    }
    return arviz_data.assemble(like.names, values, mixed, attributes)


def _shape(peak: Peak, weighted: Weighted, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """The mode, and the root of the importance sample's covariance, or the curvature's if that is thin."""
    own = weighted.modes == mode
    weights = weighted.weights[own] / weighted.weights[own].sum()
    trust = 1 / (1 + 3 * len(peak.point) * (weights @ weights))
    seen = np.atleast_2d(np.cov(weighted.points[own].T, aweights=weights, bias=True))
    widest = np.atleast_2d(np.cov(weighted.points[own].T, bias=True)).diagonal()
    narrowed = np.sqrt(np.minimum(1, widest / peak.covariance.diagonal() + 1e-12))
    return peak.point, np.linalg.cholesky(
        trust * seen + (1 - trust) * peak.covariance * np.outer(narrowed, narrowed)
    )


def _run_modes(
    job: Job, shapes: dict[int, tuple], chains: int, tune: int, wanted: int | None, accept: float
) -> tuple[list[Run], list[tuple]]:
    """Each mode's chains, with their R-hat and effective sample size.

    A stretch is one task, and so one checkpoint.
    """
    stretches: dict[int, list[list[Run]]] = {mode: [[] for _ in range(chains)] for mode in shapes}
    runs: dict[int, Run] = {}
    checks: dict[int, tuple] = {}
    going, done = list(shapes), 0
    with job.bar("sampling", 0) as bar:
        while going:
            count = min(_STRETCH, wanted - done) if wanted else _STRETCH
            tasks, places = [], [(mode, chain) for mode in going for chain in range(chains)]
            for mode, chain in places:
                key = (job.seed, 3, mode, chain, done)
                (centre, root) = shapes[mode]
                before = stretches[mode][chain]
                first = (
                    before[-1]["points"][-1] if before else _dispersed(job, centre, root, generator(*key, 0))
                )
                tasks.append((key, first, centre, root, min(tune, 80) if before else tune, count, accept))
            bar.total += len(tasks)
            for (mode, chain), stretch in zip(
                places, job.runner.map(run_chain, tasks, bar.update), strict=True
            ):
                stretches[mode][chain].append(stretch)
            done += count
            for mode in going:
                runs[mode] = {
                    k: np.array([np.concatenate([s[k] for s in own]) for own in stretches[mode]])
                    for k in stretch
                }
                checks[mode] = arviz_data.convergence(runs[mode]["points"])
            if wanted:
                going = going if done < wanted else []
            else:
                going = [
                    m
                    for m in going
                    if done < _STRETCH * _MOST_STRETCHES
                    and not (checks[m][0].max() < RHAT and checks[m][1].min() > ESS)
                ]
    return list(runs.values()), list(checks.values())


def _dispersed(job: Job, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A start away from the mode, so that R-hat has something to test, but not off in the wild."""
    points = job.space.clip(centre + np.outer([1, 0.5, 0.2, 0.02], root @ rng.standard_normal(len(centre))))
    values = job.objective.values(points)
    return points[np.argmax(values >= values.max() - 3 * len(centre))]


def _mixed(runs: list[Run], shares: np.ndarray, rng: np.random.Generator) -> Run:
    """Chains that hop between the modes' own chains at random, using each draw once and in order."""
    chains = len(runs[0]["lp"])
    length = min(int(run["lp"].shape[1] / share) for run, share in zip(runs, shares, strict=True))
    counts = np.floor(shares * length + 1e-9).astype(int)
    labels = rng.permuted(np.tile(np.repeat(np.arange(len(runs)), counts), (chains, 1)), axis=1)
    mixed = {key: np.empty((*labels.shape, *array.shape[2:]), array.dtype) for key, array in runs[0].items()}
    for index, (run, count) in enumerate(zip(runs, counts, strict=True)):
        kept = np.arange(count) * run["lp"].shape[1] // max(count, 1)
        for key, array in run.items():
            mixed[key][labels == index] = np.concatenate(array[:, kept])
    return mixed | {"mode": labels}


def _warnings(names: list[str], rhat: np.ndarray, ess: np.ndarray, divergent: int, draws: int) -> list[str]:
    found = []
    if not rhat.max() < RHAT:
        found.append(
            f"The chains disagree (R-hat is {rhat.max():.3f} for {names[rhat.argmax()]}; "
            f"it should be under {RHAT}), so the intervals may be wrong. Take more draws."
        )
    if not ess.min() > ESS:
        found.append(
            f"The draws of {names[ess.argmin()]} are worth only {ess.min():.0f} independent ones; "
            f"over {ESS} are wanted for the ends of an interval. Take more draws."
        )
    if divergent:
        found.append(
            f"{divergent:,} of {draws:,} steps diverged, so the sampler may be avoiding a narrow part of "
            "the posterior. If that is more than a few, raise target_accept to 0.95, or narrow the priors "
            "of undetermined parameters."
        )
    return found
