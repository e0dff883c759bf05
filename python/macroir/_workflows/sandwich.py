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
from scipy import sparse

from .._algorithms.bfgs import maximize
from .._algorithms.modes import Mode
from .._algorithms.profiles import z_score
from .._data.dwells import Dwells
from .._diagnostics.estimates import ENOUGH_SWEEPS
from .._errors import InputError, WorkersLost
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.term import Trait
from .job import Job
from .passes import block_gradients, takes_chunks
from .target import LikelihoodTarget

_MOST_LEVERAGE = 0.8  # A block that alone determines some direction would otherwise be scaled without limit.
_VAGUE = 1.0  # a standard deviation of a logarithm, beyond which the quadratic approximation is doubtful
_MOST_ASCENTS = 8


def sandwich_covariance(job: Job, mode: Mode) -> np.ndarray:
    """The estimate at a polished mode. It is NaN if the data are too few to be cut into enough blocks."""
    like, covariance = job.like, mode.measured.covariance
    starts = _block_starts(like, cut_for_locals=True)
    if len(starts) > len(mode.point):
        try:
            if like.has(Trait.LEAST_SQUARES):
                return with_way_back(job.target, mode, _jackknife(job, mode))
            return _plain(job, mode, starts)
        except WorkersLost:
            raise
        except InputError:
            pass  # The likelihood cannot be computed beside the mode.
    return np.full_like(covariance, np.nan)


def sweeps_are_blocks(like: CompiledLikelihood) -> bool:
    """Whether there are at least twenty sweeps, and two for each parameter that they share."""
    sweeps = sum(map(len, _sweep_sizes(like)))
    counted = np.sum(~_is_local(like)) if like.has(Trait.LEAST_SQUARES) else len(like.names)
    return bool(sweeps >= max(ENOUGH_SWEEPS, 2 * counted))


def _plain(job: Job, mode: Mode, starts: np.ndarray) -> np.ndarray:
    def block_logliks(vector: np.ndarray) -> np.ndarray:
        return np.add.reduceat(
            np.concatenate([found["loglik"] for found in job.like.predict(vector)]), starts
        )

    blocks = _Blocks(job.target, mode, starts)
    if takes_chunks(job.like):
        scores = block_gradients(job, mode.point[None], starts)[:, 0]
    else:
        scores = np.transpose(list(blocks.differences(block_logliks))) / blocks.widths
    covariance = mode.measured.covariance
    return covariance @ (blocks.spread(scores) + mode.measured.prior_information) @ covariance


def _from_means(blocks: "_Blocks", starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's gradient and information by the families, from differences of the predicted means."""
    like, space = blocks.target.like, blocks.target.space
    sd = np.sqrt(_columns(like, like.slots.vector(space.natural(blocks.point)))[2])
    gradients, slopes = [], []
    for loglik, mean, _ in blocks.differences(lambda vector: _columns(like, vector)):
        gradients.append(np.add.reduceat(loglik, starts))
        slopes.append((mean / sd).astype(np.float32))
    jacobians = (
        np.array([slope[rows] for slope in slopes], dtype=float)
        for rows in map(slice, starts, [*starts[1:], None])
    )
    widths = blocks.widths_at(starts)
    information = (
        np.array([jacobian @ jacobian.T for jacobian in jacobians]) / widths[:, None] / widths[..., None]
    )
    return np.transpose(gradients) / widths, information


def _from_chunks(job: Job, blocks: "_Blocks", starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for a long trace, from differences of the gradients."""
    target, (low, high) = job.target, blocks.ends
    moved = np.where(high > blocks.point, high, low)
    points = np.where(target.families == np.arange(-1, target.roles)[:, None], moved, blocks.point)
    gradients = block_gradients(job, points, starts)
    steps = np.append(moved - blocks.point, np.inf)[target.coordinates_at(starts)]
    information = (gradients[:, :1] - gradients[:, 1:]) / steps[..., None]
    return gradients[:, 0], (information + information.swapaxes(1, 2)) / 2


def _jackknife(job: Job, mode: Mode) -> np.ndarray:
    like, target, curvature = job.like, job.target, mode.measured
    coarse, fine = (_Blocks(target, mode, _block_starts(like, cut_for_locals=cut)) for cut in (False, True))
    edges = np.union1d(coarse.starts, fine.starts)
    measured = _from_chunks(job, coarse, edges) if takes_chunks(like) else _from_means(coarse, edges)

    # The data say nothing along a flat direction or across a bound, so those keep the variance that C has.
    root = root_of(curvature.covariance)
    kept, along = np.linalg.eigh(
        np.eye(len(root)) - root.T @ (curvature.information - curvature.prior_information) @ root
    )
    unmeasured = root @ (along * np.clip(kept, 0, 1) @ along.T) @ root.T

    def covariance_from(blocks: _Blocks) -> np.ndarray:
        scores, informations = (np.add.reduceat(x, np.searchsorted(edges, blocks.starts)) for x in measured)
        for block, (used, information) in enumerate(zip(blocks.coordinates, informations, strict=True)):
            local_root = root_of(curvature.covariance[np.ix_(used, used)])
            # In the coordinates in which C is the identity, a block's information is its matrix of leverages.
            leverages, axes = np.linalg.eigh(local_root.T @ information @ local_root)
            axes, capped = local_root @ axes, np.minimum(leverages, _MOST_LEVERAGE)
            gains = _MOST_LEVERAGE / np.maximum(leverages, _MOST_LEVERAGE) / (1 - capped)
            scores[block] += information @ axes @ (gains * (scores[block] @ axes))
        return curvature.covariance @ blocks.spread(scores) @ curvature.covariance + unmeasured

    covariance = covariance_from(coarse)
    if len(fine.starts) > len(coarse.starts):
        # The shared parameters need long blocks, because channel noise is slow. A local one needs short ones.
        missing = covariance_from(fine).diagonal() - covariance.diagonal()
        covariance += np.diag(_is_local(like) * np.maximum(missing, 0))
    return covariance


def root_of(covariance: np.ndarray) -> np.ndarray:
    """A matrix R with R Rᵀ equal to the covariance."""
    sd = np.sqrt(covariance.diagonal())
    sizes, directions = np.linalg.eigh(covariance / np.outer(sd, sd))
    return sd[:, None] * directions * np.sqrt(np.abs(sizes))


class _Blocks:
    """Blocks of observations. Each depends on one member of each family of coordinates, at most.

    So one difference serves all the copies of a local parameter. `coordinates` has those members for each
    block, and `widths` their steps, which are infinite for a value that is held.
    """

    def __init__(self, target: LikelihoodTarget, mode: Mode, starts: np.ndarray) -> None:
        self.target, self.point, self.starts = target, mode.point, starts
        precisions = np.abs(np.linalg.pinv(mode.measured.covariance, hermitian=True).diagonal())
        steps = np.minimum(1e-2 / np.sqrt(precisions + 1e-300), 1e-4 * target.hints.scales)
        self.ends = target.clip(mode.point - steps), target.clip(mode.point + steps)
        self.coordinates, self.widths = target.coordinates_at(starts), self.widths_at(starts)

    def widths_at(self, starts: np.ndarray) -> np.ndarray:
        return np.append(self.ends[1] - self.ends[0], np.inf)[self.target.coordinates_at(starts)]

    def differences(self, function: Callable[[np.ndarray], np.ndarray]) -> Iterator[np.ndarray]:
        """Central differences, by each family in turn, of a function of the likelihood's vector."""
        target = self.target
        for family in range(target.roles):
            points = (np.where(target.families == family, end, self.point) for end in self.ends)
            below, above = (function(target.like.slots.vector(target.space.natural(x))) for x in points)
            yield above - below

    def spread(self, scores: np.ndarray) -> np.ndarray:
        """The covariance of the sum of the blocks' gradients, given with a column for each family."""
        count, rows = len(scores), np.indices(scores.shape)[0]
        places = rows.ravel(), np.maximum(self.coordinates, 0).ravel()
        matrix = sparse.csr_array((scores.ravel(), places), shape=(count, len(self.point)))
        total = matrix.sum(axis=0)
        return ((matrix.T @ matrix).toarray() - np.outer(total, total) / count) * count / (count - 1)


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
