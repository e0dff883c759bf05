"""A joint fit's likelihood, taken apart by cell."""

import copy
from collections import defaultdict

import numpy as np

from .._algorithms.curvature import Curvature, invert, minus_hessian
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.term import Term
from .target import LikelihoodTarget


class Cells:
    """A target's terms by their cell.

    `uses` has the coordinates that each cell depends on, and `users` the number of cells that depend on each
    coordinate. Those of several cells are `shared`.
    """

    def __init__(self, target: LikelihoodTarget) -> None:
        self.target, like = target, target.like
        self.like = CompiledLikelihood(like.model, like.data, like.options, by_cell=True)
        self.terms: dict[str | None, list[Term]] = defaultdict(list)
        for term in self.like.terms:
            self.terms[term.cell].append(term)
        self.uses = {
            cell: np.setdiff1d(like.slots.coordinates[[term.slots for term in terms]], -1)
            for cell, terms in self.terms.items()
        }
        self.users = np.bincount(np.concatenate(list(self.uses.values())), minlength=len(like.names))
        self.shared = np.flatnonzero(self.users > 1)

    def target_of(self, terms: list[Term]) -> LikelihoodTarget:
        target = copy.copy(self.target)
        target.like = self.like.of_terms(terms)
        return target

    def reduced(self, cell: str | None, point: np.ndarray, joint: Curvature) -> tuple[np.ndarray, np.ndarray]:
        """One cell's gradient and curvature by the shared coordinates, with its local ones eliminated."""
        target, shared = self.target_of(self.terms[cell]), self.shared

        def gradients(points: np.ndarray) -> np.ndarray:
            values, slopes = target.logliks_and_gradients(points)
            return np.where(np.isfinite(values)[:, None], slopes, np.nan)

        local = np.setdiff1d(self.uses[cell], shared)
        axes, size = np.append(shared, local), len(shared)
        sd = np.abs(joint.information.diagonal() + 1e-300) ** -0.5
        information = minus_hessian(target, gradients, point, np.minimum(sd, joint.scales) / 30, axes)
        eliminated = invert(
            information[size:, size:] + joint.prior_information[np.ix_(local, local)],
            scales=joint.scales[local],
            gradient=np.zeros(len(local)),
            on_bound=target.on_bound(point)[local],
        )
        coupling = information[:size, size:] * ~target.on_bound(point)[local]
        score = target.loglik_and_gradient(point)[1][shared]
        return score, information[:size, :size] - coupling @ eliminated @ coupling.T
