"""The mean of the shared parameters over cells that each have their own values: a mixed-effects fit.

A joint fit gives all cells the same rates, and the filter takes what is left for the gating of fewer and
larger channels. That moves the estimates in a way that leaving cells out does not show. Here a cell's value
of each shared coordinate is Normal(θ, τ²). Each cell is fitted under that prior, its log-likelihood is taken
to be quadratic there, and θ and τ are found for those quadratics by restricted maximum likelihood. The two
steps alternate.

Reference: Lindstrom and Bates (1990), Biometrics 46, 673-687.
"""

import copy
from dataclasses import dataclass

import numpy as np

from .._algorithms.bfgs import maximize
from .._algorithms.curvature import FLATTEST
from .._algorithms.modes import Mode
from .._algorithms.target import Prior
from .cells import Cells

_MOST_ROUNDS = 8
_SETTLED = 0.2  # the change in θ, in standard errors, that ends the rounds


def mixed_effects(cells: Cells, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """The mean θ of each shared coordinate, and its standard error."""
    target, shared, joint = cells.target, cells.shared, mode.measured
    square, scales = np.ix_(shared, shared), joint.scales[shared]
    units = np.outer(scales, scales)
    centre, spread = mode.point.copy(), np.ones(len(shared))
    points = dict.fromkeys(cells.uses, mode.point)
    for _ in range(_MOST_ROUNDS):
        scores, informations = [], []
        for cell, used in cells.uses.items():
            precision = np.zeros(len(centre))
            precision[shared] = (spread * scales) ** -2
            own = cells.target_of(cells.terms[cell])
            pulled = copy.copy(own)
            pulled.prior = _Pull(own.prior, centre, precision, np.isin(np.arange(len(centre)), used))
            points[cell] = point = maximize(pulled, points[cell], scales=joint.scales).end.point
            curvatures, directions = np.linalg.eigh(cells.reduced(cell, point, joint)[1] * units)
            information = directions * np.maximum(curvatures, 0) @ directions.T
            # At the top, the likelihood's slope balances the pull. The quadratic carries it to the centre.
            offset = (point - centre)[shared] / scales * np.isin(shared, used)
            scores.append(offset / spread**2 + information @ offset)
            informations.append(information)
        step, spread, errors = _linear_model(
            np.array(scores),
            np.array(informations),
            target.prior.log_density(centre)[1][shared] * scales,
            joint.prior_information[square] * units + FLATTEST * np.eye(len(shared)),
        )
        centre[shared] += np.clip(step, -1, 1) * scales
        centre = target.clip(centre)
        if (np.abs(step) < _SETTLED * errors)[~target.on_bound(centre)[shared]].all():
            break
    return centre[shared], errors * scales


def _linear_model(
    scores: np.ndarray, informations: np.ndarray, prior_score: np.ndarray, prior_information: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ, τ and the error of θ, for cells with these slopes and curvatures at zero, by the EM algorithm.

    All are in units of the scales, in which τ is at most 1: a factor of e for a rate.
    """
    variance = np.ones(len(prior_score))
    for _ in range(100):
        shrink = np.linalg.inv(np.eye(len(variance)) + informations * variance)
        weights, pulls = shrink @ informations, np.einsum("cij,cj->ci", shrink, scores)
        covariance = np.linalg.inv(weights.sum(axis=0) + prior_information)
        mean = covariance @ (pulls.sum(axis=0) + prior_score)
        expected = (weights - weights @ covariance @ weights).diagonal(axis1=1, axis2=2)
        variance = variance + variance**2 * np.mean((pulls - weights @ mean) ** 2 - expected, axis=0)
        variance = np.clip(variance, 1e-8, 1)  # Along a flat direction it would grow without end.
    return mean, np.sqrt(variance), np.sqrt(covariance.diagonal())


@dataclass(frozen=True, eq=False)
class _Pull:
    """One cell's prior: normal about `centre` where `precision` is not zero, and the model's elsewhere."""

    stated: Prior
    centre: np.ndarray
    precision: np.ndarray
    used: np.ndarray

    @property
    def has_prior(self) -> np.ndarray:
        return self.stated.has_prior

    def quantiles(self, cube: np.ndarray) -> np.ndarray:
        return self.stated.quantiles(cube)

    def log_density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        local = self.used & (self.precision == 0)
        density, gradient = self.stated.log_density(np.where(local, points, self.centre))
        pull = (self.centre - points) * self.precision * self.used
        return density + (pull * (points - self.centre)).sum(axis=-1) / 2, gradient * local + pull
