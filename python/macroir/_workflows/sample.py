"""Posterior sampling: find the modes, weigh them by importance sampling, and run Markov chains in each."""

from typing import Any

import numpy as np

from .. import _checks as check
from .._algorithms.chains import ChainSettings
from .._algorithms.importance import importance_sample
from .._algorithms.integral import cheapest
from .._algorithms.mcmc import PosteriorSample, draw_posterior
from .._algorithms.modes import Search
from .._diagnostics.data import channel_noise_warnings, density_warnings
from .._diagnostics.search import chain_warnings, integral_warnings, share_warnings
from .._errors import Notice, optional
from .._files import PathLike
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.likelihood import Likelihood
from .._results.draws import Marginal, ModeShare, Quantity, Summary, to_arviz
from .._results.fit import split_warnings
from .._version import __version__
from .derived import Derived
from .fit import checks_of_data, make_fit
from .job import Job, run_docs
from .search import Start, find_modes


@run_docs
def sample(
    like: Likelihood,
    *,
    draws: int | None = None,
    tune: int = 200,
    chains: int = 4,
    target_accept: float = 0.8,
    level: float = 0.9,
    start: Start = "model",
    effort: float = 1.0,
    seed: int | None = 0,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Draw from the posterior of the free parameters, by Markov chain Monte Carlo.

    Every free parameter needs a prior, and the ``bayes`` extra must be installed. Chains of the No-U-Turn
    sampler (NUTS) run in each mode that holds at least 1% as much of the posterior as the largest. Where they
    mix slowly, they go on with Hamiltonian Monte Carlo and independent Metropolis-Hastings jumps.

    Parameters
    ----------
    draws
        The number of draws in each chain. By default the chains make 500 at a time, up to 3,000, until R-hat
        is under 1.01 and the effective sample size is over 400.
    tune
        The number of warm-up steps in each chain, which are discarded; 200 by default.
    chains
        The number of chains in each mode, 4 by default.
    target_accept
        The acceptance rate to which the step size is tuned, 0.8 by default. Raise it if steps diverge.
    level
        The probability of the credible intervals in the summary, 0.9 by default.
    start
        Where the search for the modes begins, ``"model"`` by default, or an earlier result whose modes
        replace the search. See `fit` and `evidence`.

    Returns
    -------
    ArviZ data
        Its ``posterior`` mixes the modes in proportion to their evidence, and ``sample_stats.mode`` says
        which mode each draw came from. Its method ``to_netcdf`` saves it.

    See Also
    --------
    summary : The intervals and the diagnostics of the draws.
    Posterior : The posterior density, for other samplers.

    Examples
    --------
    >>> model = macroir.Model(
    ...     states=["C", "O"],
    ...     parameters={"beta": {"value": 200, "prior": {"median": 100, "gsd": 10}}},
    ...     rates={"C -> O": "beta", "O -> C": 100},
    ...     currents={"O": -1},
    ...     recording={"channels": 100, "white_noise": 1e-4},
    ... )
    >>> data = macroir.simulate(model, macroir.Recording(None, np.full(100, 1e-3)), seed=1)
    >>> draws = macroir.sample(macroir.Likelihood(model, data))
    >>> beta = macroir.summary(draws)["parameters"]["beta"]
    >>> 150 < beta["low"] < beta["median"] < beta["high"] < 250
    True
    """
    job = Job(like, seed=seed, threads=threads, executor=executor, checkpoint=checkpoint, progress=progress)
    target, space = job.target, job.target.space
    space.require_priors()
    level = check.probability(level, "level")
    chains = check.integer(chains, "`chains`", 2, 1000)
    settings = ChainSettings(
        target_accept=check.probability(target_accept, "target_accept"),
        tune=check.integer(tune, "`tune`", 20, 100_000),
        chains=chains,
        draws=None if draws is None else check.integer(draws, "`draws`", 10, 10**7 // chains),
    )
    for module in ("nutpie", "arviz"):
        optional(module, "bayes")

    modes = find_modes(job, start, effort, all_modes=True)
    target, search = job.target, modes.search
    cheap, cheap_map = cheapest(target, search, tolerance=0.01, seed=job.seed, task_map=job)
    weighted = importance_sample(
        cheap, search.polished, draws=20_000, error=0.05, seed=job.seed, task_map=cheap_map
    )
    found = draw_posterior(target, search, weighted, settings, seed=job.seed, task_map=job)

    best = make_fit(job, modes, level=level)
    misses = split_warnings(best.warnings)[0]
    warnings = [
        *misses,
        *channel_noise_warnings(job.like),
        *chain_warnings(found, space.names),
        *(density_warnings(job.like) if len(search.polished) > 1 else ()),
        *share_warnings(found, weighted),
        *modes.inherited,
        *integral_warnings(target, search, found.shares),
        *checks_of_data(job, best.values, misses_the_data=bool(misses)),
        *(warning for warning in best.warnings if warning.code == "cells-disagree"),
    ]
    for warning in warnings:
        warning.warn()
    values = space.natural(found.draws.points)
    return to_arviz(
        dict(zip(space.names, values.transpose(2, 0, 1), strict=True)),
        found.draws,
        # The summary lists the modes by their shares, and the draws are numbered to match.
        modes=np.argsort(np.argsort(-found.shares))[found.modes],
        summary=_summary(job, search, found, level=level, warnings=warnings),
        fit=best,
    )


def _summary(
    job: Job, search: Search, found: PosteriorSample, *, level: float, warnings: list[Notice]
) -> Summary:
    space = job.target.space
    values = space.natural(found.draws.points)
    median, low, high = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=(0, 1))
    rhat, ess = found.convergence.rhat, found.convergence.ess
    return Summary(
        version=__version__,
        parameters={
            name: Marginal(median=median[i], low=low[i], high=high[i], rhat=rhat[i], ess=ess[i])
            for i, name in enumerate(space.names)
        },
        level=level,
        divergences=found.divergences,
        jumps=any(found.jumped),
        modes=[
            ModeShare(found.shares[index], space.named(search.polished[index].point))
            for index in np.argsort(-found.shares)
            if found.shares[index] > 0
        ],
        warnings=warnings,
        derived=_derived(job.like, values.reshape(-1, len(space.names)), level),
    )


def _derived(like: CompiledLikelihood, rows: np.ndarray, level: float) -> dict[str, Quantity]:
    """The median and the credible interval of each derived quantity, over these draws of the parameters."""
    derived = Derived(like)
    found: dict[str, Quantity] = {}
    for group in derived:
        with np.errstate(invalid="ignore"):
            values = [group(row) for row in rows[:, group.coordinates]]
            ends = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
        found |= {name: Quantity(*row) for name, row in zip(group.registers, ends.T.tolist(), strict=True)}
    return {name: found[name] for name in derived.uses}
