"""The sandwich estimator: a covariance of the estimates that does not assume that the model is right.

It is C (S + P) C, where C is the covariance from the curvature, P is the prior's information, and S is the
covariance of the log-likelihood's gradient, estimated from how that varies between blocks of the data.

The fit has partly absorbed each block's gradient, so with few blocks S comes out too small. For the method
mean, whose only intervals are these, each gradient is therefore scaled up by the block's leverage. That gives
the jackknife's covariance, with one Newton step in place of each fit that leaves a block out.

In least squares a rate may run off towards zero or infinity, since the mean current alone often fits as well
with a step that is infinitely fast. The sandwich at such a point describes only the simpler scheme that is
left, whose other rates then seem precise. But on the way back to finite values those rates move a long way,
at little cost in the fit. That movement is added to the covariance.

Reference: White (1982), Maximum likelihood estimation of misspecified models, Econometrica 50, 1.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._algorithms.bfgs import maximize
from .._algorithms.modes import Mode
from .._algorithms.profiles import z_score
from .._data.dwells import Dwells
from .._diagnostics.estimates import ENOUGH_SWEEPS
from .._errors import InputError
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.term import Trait
from .target import LikelihoodTarget

_MOST_LEVERAGE = 0.8  # A block that alone determines some direction would otherwise be scaled without limit.
_VAGUE = 1.0  # a standard deviation of a logarithm, beyond which the quadratic approximation is doubtful
_MOST_ASCENTS = 8


def sandwich_covariance(target: LikelihoodTarget, mode: Mode) -> np.ndarray:
    """The estimate at a polished mode. It is NaN if the data are too few to be cut into enough blocks."""
    like, covariance = target.like, mode.measured.covariance
    starts = _block_starts(like, cut_for_locals=True)
    if len(starts) > len(mode.point):
        try:
            if like.has(Trait.LEAST_SQUARES):
                return with_way_back(target, mode, _jackknife(target, mode))
            return _plain(target, mode, starts)
        except InputError:
            pass  # The likelihood cannot be computed beside the mode.
    return np.full_like(covariance, np.nan)


def sweeps_are_blocks(like: CompiledLikelihood) -> bool:
    """Whether there are at least twenty sweeps, and two for each parameter that they share."""
    sweeps = sum(map(len, _sweep_sizes(like)))
    counted = np.sum(~_is_local(like)) if like.has(Trait.LEAST_SQUARES) else len(like.names)
    return bool(sweeps >= max(ENOUGH_SWEEPS, 2 * counted))


def _plain(target: LikelihoodTarget, mode: Mode, starts: np.ndarray) -> np.ndarray:
    def block_logliks(vector: np.ndarray) -> np.ndarray:
        return np.add.reduceat(
            np.concatenate([found["loglik"] for found in target.like.predict(vector)]), starts
        )

    gradients = np.array(list(_derivatives(target, mode, block_logliks)))
    spread, covariance = np.atleast_2d(np.cov(gradients)) * len(starts), mode.measured.covariance
    return covariance @ (spread + mode.measured.prior_information) @ covariance


def _jackknife(target: LikelihoodTarget, mode: Mode) -> np.ndarray:
    like, curvature = target.like, mode.measured
    coarse, fine = (_block_starts(like, cut_for_locals=cut) for cut in (False, True))
    edges = np.union1d(coarse, fine)
    sd = np.sqrt(_columns(like, like.slots.vector(target.space.natural(mode.point)))[2])
    gradients, slopes = [], []
    for loglik, mean, _ in _derivatives(target, mode, lambda vector: _columns(like, vector)):
        gradients.append(np.add.reduceat(loglik, edges))
        slopes.append((mean / sd).astype(np.float32))

    # In the coordinates in which C is the identity, a block's information is its matrix of leverages.
    sd_of_estimates = np.sqrt(curvature.covariance.diagonal())
    sizes, directions = np.linalg.eigh(curvature.covariance / np.outer(sd_of_estimates, sd_of_estimates))
    root = sd_of_estimates[:, None] * directions * np.sqrt(np.abs(sizes))
    # The data say nothing along a flat direction or across a bound, so those keep the variance that C has.
    kept, along = np.linalg.eigh(
        np.eye(len(root)) - root.T @ (curvature.information - curvature.prior_information) @ root
    )

    def covariance_from(starts: np.ndarray) -> np.ndarray:
        scores = np.add.reduceat(gradients, np.searchsorted(edges, starts), axis=1).T @ root
        for block, rows in enumerate(map(slice, starts, [*starts[1:], None])):
            whitened = root.T @ np.array([slope[rows] for slope in slopes])
            leverages, axes = np.linalg.eigh(whitened @ whitened.T)
            scores[block] = axes @ (scores[block] @ axes / (1 - np.minimum(leverages, _MOST_LEVERAGE)))
        spread = np.atleast_2d(np.cov(scores.T)) * len(starts)
        return root @ (spread + along * np.clip(kept, 0, 1) @ along.T) @ root.T

    covariance = covariance_from(coarse)
    if len(fine) > len(coarse):
        # The shared parameters need long blocks, because channel noise is slow. A local one needs short ones.
        missing = covariance_from(fine).diagonal() - covariance.diagonal()
        covariance += np.diag(_is_local(like) * np.maximum(missing, 0))
    return covariance


def _columns(like: CompiledLikelihood, vector: np.ndarray) -> np.ndarray:
    """The log-likelihood, mean and variance of each observation. Dwells and gaps have a constant mean."""
    columns = []
    for term, found in zip(like.terms, like.predict(vector), strict=True):
        seen = np.zeros(len(found["loglik"]), dtype=bool)
        if Trait.MEAN_CURRENT in term.traits:
            seen = ~np.isnan(np.concatenate([data.current for data in term.data]))
        mean, variance = np.where(seen, found.get("mean", 0), 0), np.where(seen, found.get("variance", 1), 1)
        columns.append([found["loglik"], mean, variance])
    return np.concatenate(columns, axis=1)


def _derivatives(
    target: LikelihoodTarget, mode: Mode, function: Callable[[np.ndarray], np.ndarray]
) -> Iterator[np.ndarray]:
    """Central differences, by each coordinate in turn, of a function of the likelihood's vector."""
    precisions = np.abs(np.linalg.pinv(mode.measured.covariance, hermitian=True).diagonal())
    steps = np.minimum(1e-2 / np.sqrt(precisions + 1e-300), 1e-4 * target.hints.scales)
    for index, shift in enumerate(np.diag(steps)):
        ends = target.clip(mode.point - shift), target.clip(mode.point + shift)
        below, above = (function(target.like.slots.vector(target.space.natural(end))) for end in ends)
        yield (above - below) / (ends[1] - ends[0])[index]


def _is_local(like: CompiledLikelihood) -> np.ndarray:
    return np.array([like.slots.is_local(name) for name in like.names])


def _sweep_sizes(like: CompiledLikelihood) -> list[np.ndarray]:
    """The number of observations in each sweep of each recording.

    A dwell list with a resolution counts as one sweep. Its own sweeps mostly end at unusable dwells, so they
    are of very unequal size, and a few of them would decide the whole estimate.
    """
    return [
        np.array([len(data.duration)])
        if isinstance(data, Dwells) and data.resolution is not None and not like.slots.varies_by_sweep
        else np.array(data._sizes())
        for data in like.data
    ]


def _block_starts(like: CompiledLikelihood, *, cut_for_locals: bool) -> np.ndarray:
    """The index of the first observation of each block.

    With enough sweeps, each is a block. Fewer sweeps are cut into about forty blocks in all, and at least
    three for each parameter.
    """
    by_recording = _sweep_sizes(like)
    sizes = np.concatenate(by_recording)
    if sweeps_are_blocks(like):
        blocks = np.ones(len(sizes))
    else:
        blocks = max(40, 3 * len(like.names)) * sizes / sizes.sum()
    # A local parameter affects only its own recording or sweep, which therefore needs twenty blocks.
    if cut_for_locals and not like.slots.shared:
        blocks = np.maximum(blocks, np.concatenate([20 * n / n.sum() * (len(n) < 20) for n in by_recording]))
        if like.slots.varies_by_sweep:
            blocks = np.maximum(blocks, 20)
    starts = [
        np.linspace(first, first + size, math.ceil(count), endpoint=False)
        for first, size, count in zip(np.cumsum(sizes) - sizes, sizes, blocks, strict=True)
    ]
    return np.unique(np.concatenate(starts).astype(int))


def with_way_back(target: LikelihoodTarget, mode: Mode, sandwich: np.ndarray) -> np.ndarray:
    """The sandwich, widened to hold the farthest acceptable point of the worst rate's profile likelihood."""
    variances, robust = mode.measured.covariance.diagonal(), sandwich.diagonal()
    vague = np.maximum(robust, variances) > _VAGUE**2
    is_rate = target.hints.multimodal & target.hints.logarithmic
    distance = np.abs(mode.point - target.model_point) * (vague & is_rate)
    if not distance.max() > 1 or vague.all():
        return sandwich
    index, z = int(np.argmax(distance)), z_score(0.9)
    # Least squares overrates the data by the factor by which the sandwich exceeds the curvature's variance.
    floor = mode.log_posterior - z**2 / 2 * max(1, np.max((robust / variances)[~vague]))
    accepted, rejected, trial = mode.point, None, target.model_point
    for _ in range(_MOST_ASCENTS):
        scales = mode.measured.scales
        end = maximize(
            target, trial, scales=scales, tolerance=0.03, iterations=100, fixed=index, to_beat=floor
        ).end
        if end.log_posterior > floor:
            accepted = end.point
        else:
            rejected = end.point
        if rejected is None:
            trial = accepted.copy()
            trial[index] += np.sign(target.model_point[index] - mode.point[index]) / 2
        elif (gap := abs(accepted[index] - rejected[index])) > 0.1:
            # The profile is flat far out, so a long way is not halved but tried near its rejected end.
            trial = rejected + (accepted - rejected) * min(0.5, 1 / gap)
        else:
            break
    shift = (accepted - mode.point) / z
    return sandwich + np.outer(shift, shift)
