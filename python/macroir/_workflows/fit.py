"""Fitting: the best mode, its intervals and its diagnostics."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import _checks as check
from .._algorithms import profiles
from .._algorithms.modes import Mode
from .._diagnostics.clamp import clamp_errors
from .._diagnostics.data import bias_warnings, data_warnings, own_mean_warnings
from .._diagnostics.estimates import (
    Undetermined,
    disagreement_warning,
    estimate_warnings,
    find_undetermined,
    is_vague,
    least_squares_warnings,
)
from .._diagnostics.search import optimum_warnings
from .._errors import Notice, attempt, unknown
from .._files import PathLike
from .._frozen import FrozenDict
from .._likelihood.likelihood import Likelihood, public
from .._likelihood.term import Trait
from .._results.fit import MIXED, Estimate, Fit, Profile
from .._results.propagation import Coordinates, quantile
from .derived import Derived
from .jackknife import jackknife
from .job import Job, run_docs
from .passes import long_residuals
from .sandwich import sandwich_covariance, sweeps_are_blocks
from .search import Found, Start, find_modes
from .space import Space


@run_docs
def fit(
    like: Likelihood,
    *,
    start: Start = "model",
    effort: float = 1.0,
    priors: bool = True,
    profile: Sequence[str] = (),
    level: float = 0.9,
    seed: int | None = 0,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate the free parameters, by a global search for the maximum of the likelihood times the priors.

    Parameters
    ----------
    start
        Where the search begins: ``"model"`` (the default) at the model's values, ``"prior"`` at the priors'
        medians, or a mapping of names to values. It may also be an earlier result of `fit`, `evidence`,
        `compare` or `sample` for the same scheme. No search is then made, and that result's modes are
        refined instead.
    effort
        How thorough the search is, 1 by default. The work grows about in proportion, and 0 makes a single
        local optimisation. Above 1 it also looks near every high mode, as `evidence` does. It has no effect
        if `start` is an earlier result.
    priors
        Whether to use the model's priors (default True). False maximises the likelihood alone, within the
        bounds.
    profile
        The names of the parameters whose profile likelihoods are wanted. By default there are none.
    level
        The confidence level of the intervals, 0.9 by default.

    Returns
    -------
    Fit
        The estimates with their intervals, the modes, and warnings, which are also raised as
        `MacroirWarning`. The first says so if the fitted scheme's own mean current has over twice the error
        of a least-squares fit.

    See Also
    --------
    sample : Intervals from the whole posterior.
    predict : The fitted scheme's own current, under any protocol.
    report : A web page about the result.

    Examples
    --------
    >>> model = macroir.Model.load("two_state")
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.03, agonist=[2, 20])
    >>> data = macroir.simulate(model, jumps.hold(0.03, agonist=0).sample(1e-3), seed=1)
    >>> like = macroir.Likelihood(model, data)
    >>> result = macroir.fit(like, start="prior")
    >>> kon = result.parameters["kon"]
    >>> kon.low < model.values["kon"] < kon.high
    True

    Add a profile without searching again:

    >>> list(macroir.fit(like, start=result, profile=["kon"]).profiles)
    ['kon']
    """
    job = Job(
        like,
        priors=priors,
        seed=seed,
        threads=threads,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    level = check.probability(level, "level")
    profiled = [profile] if isinstance(profile, str) else list(profile)
    for name in profiled:
        if name not in like.names:
            raise unknown("free parameter", name, like.names)
    result = make_fit(job, find_modes(job, start, effort, all_modes=False), level=level, profiled=profiled)
    for warning in result.warnings:
        warning.warn()
    return result


def make_fit(job: Job, found: Found, *, level: float, profiled: Sequence[str] = ()) -> Fit:
    """The result for a polished search. A check that fails becomes a warning, and the estimates stay."""
    with job.dividing():
        return _make_fit(job, found, level, profiled)


def checks_of_data(job: Job, values: Mapping[str, float], *, misses_the_data: bool) -> list[Notice]:
    like = job.like
    long = None if like.has(Trait.LEAST_SQUARES) else long_residuals(job, like.slots.vector(values))
    return data_warnings(like, values, misses_the_data=misses_the_data, long=long)


def _make_fit(job: Job, found: Found, level: float, profiled: Sequence[str]) -> Fit:
    failures = list(found.failures)
    like, target, space = job.like, job.target, job.target.space
    search, best, error = found.search, found.search.best, found.mean_error
    values, covariance = space.named(best.point), best.measured.covariance
    unknown_matrix = np.full_like(covariance, np.nan)
    sandwich = attempt("the sandwich", failures, partial(sandwich_covariance, job, best), unknown_matrix)
    # Least squares takes channel noise for white noise, so its curvature says little about its errors.
    within, z = sandwich if like.has(Trait.LEAST_SQUARES) else covariance, profiles.z_score(level)
    # These are the covariances that give an estimate's intervals, each with its quantile.
    spreads = {"": (within, z), "sandwich_": (sandwich, z)}
    if cells := attempt("the jackknife", failures, partial(jackknife, job, best, within, level), None):
        spreads |= {"": (cells.covariance, quantile(level, cells.degrees)), "within_": (within, z)}
    ends: dict[str, dict[str, float]] = {}
    for kind, (matrix, width) in spreads.items():
        half_width = width * np.sqrt(np.abs(matrix.diagonal()))
        ends |= {f"{kind}low": space.named(best.point - half_width)}
        ends |= {f"{kind}high": space.named(best.point + half_width)}
    if cells and cells.mixed is not None:
        ends |= {key: space.named(row) for key, row in zip(MIXED, cells.mixed, strict=True)}
    derived = Derived(like)
    undetermined = find_undetermined(target, best, like)
    misses: list[Notice] = attempt(
        "the check of the mean", failures, lambda: list(own_mean_warnings(like, values, error)), []
    )
    checks = partial(checks_of_data, job, values, misses_the_data=bool(misses))
    of_data: list[Notice] = attempt("the check of the residuals", failures, checks, [])
    of_rates = target.hints.multimodal & space.log_scale
    of_data += bias_warnings(
        like, values, spreads[""][1] * np.sqrt(np.abs(spreads[""][0].diagonal()))[of_rates]
    )
    curves = _profiles(job, best, profiled, level)
    modes = tuple(_reported(space, mode) for mode in search.modes)
    first_copies = like.slots.vector(values)[like.slots.first_copies]
    return Fit(
        model=like.model.with_values(like.slots.values_of(first_copies)),
        parameters={
            name: Estimate(
                value=values[name],
                **{key: end[name] for key, end in ends.items() if key not in MIXED or np.isfinite(end[name])},
                determined=name not in undetermined.names,
            )
            for name in space.names
        },
        loglik=modes[0].loglik,
        log_posterior=best.log_posterior,
        converged=best.converged,
        covariance=covariance,
        sandwich_covariance=sandwich,
        jackknife_covariance=cells.covariance if cells else None,
        jackknife_degrees=cells.degrees if cells else None,
        modes=modes,
        undetermined=undetermined.descriptions,
        profiles=curves,
        warnings=(
            *misses,
            *([disagreement_warning(cells.disagree, cells.biased)] if cells and cells.disagree else ()),
            *found.inherited,
            *optimum_warnings(target, search, space.names),
            *estimate_warnings(undetermined, np.array(space.names)[target.on_bound(best.point)], curves),
            *least_squares_warnings(like, sandwich, sweeps_are_blocks=bool(cells) or sweeps_are_blocks(like)),
            *of_data,
            *failures,
        ),
        level=level,
        method=like.options.method,
        options=like.options.changed,
        priors=target.uses_priors,
        seed=job.seed,
        observed=like.observed,
        ascents=search.ascents,
        evaluations=search.evaluations,
        _data_fingerprint=job.data_fingerprint,
        recordings=job.recordings,
        _owners=like.slots.owners | derived.owners,
        _sweeps=[len(data) for data in like.data],
        likelihood=public(like),
        derived=_derived(derived, Coordinates.of(like.model, values), best, undetermined, spreads),
        mean_rms=error.rms if error else None,
        least_squares_rms=error.least_rms if error else None,
        _clamp=next((str(clamp) for clamp in clamp_errors(like) if clamp.voltage), None),
        _least_squares_values=error.least_values if error else None,
    )


def _derived(
    derived: Derived,
    everything: Coordinates,
    best: Mode,
    undetermined: Undetermined,
    spreads: Mapping[str, tuple[np.ndarray, float]],
) -> dict[str, Estimate]:
    """The estimates of the model's derived quantities."""
    estimates = {}
    spreads = {**spreads, "data_": (undetermined.covariance, profiles.z_score(0.9))}
    for group in derived:
        coordinates, square = everything.only(group.coordinates), np.ix_(*2 * [group.coordinates])
        function = coordinates.on_points(group)
        slopes, ends = coordinates.jacobian(function, best.measured.covariance[square]), {}
        for kind, (covariance, z) in spreads.items():
            ends[f"{kind}low"], ends[f"{kind}high"] = coordinates.intervals(
                function, slopes, covariance[square], z
            )
        for index, (name, value) in enumerate(zip(group.registers, function(coordinates.point), strict=True)):
            its = {key: float(end[index]) for key, end in ends.items()}
            is_wide = is_vague(value, its.pop("data_low"), its.pop("data_high"))
            too_vague = is_wide and not undetermined.names.isdisjoint(derived.uses[name])
            estimates[name] = Estimate(float(value), determined=not too_vague, **its)
    return {name: estimates[name] for name in derived.uses}


def _reported(space: Space, mode: Mode) -> Mode:
    """The mode as a fit keeps it."""
    return Mode(
        log_posterior=mode.log_posterior,
        values=FrozenDict(space.named(mode.point)),
        loglik=mode.log_posterior - float(space.log_density(mode.point)[0]),
        found=mode.found,
    )


def _profiles(job: Job, best: Mode, names: Sequence[str], level: float) -> dict[str, Profile]:
    space, found = job.target.space, {}
    indices = [space.names.index(name) for name in names]
    curves = profiles.profile(job.target, best, indices, level=level, task_map=job)
    for name, index, curve in zip(names, indices, curves, strict=True):
        natural: Any = np.exp if space.log_scale[index] else np.asarray
        found[name] = Profile(
            values=natural(curve.positions).tolist(),
            drops=curve.drops.tolist(),
            low=float(natural(curve.low)),
            high=float(natural(curve.high)),
        )
    return found
