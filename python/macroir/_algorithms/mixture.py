"""A mixture of multivariate Student-t densities, which can be fitted to weighted points.

Reference: Cappé, Douc, Guillin, Marin and Robert (2008), Adaptive importance sampling in general mixture
classes, Statistics and Computing 18, 447.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .weights import effective_size

# The degrees of freedom. The tails are then heavier than those of any posterior under a normal prior.
_FREEDOM = 7.0


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weighted sum of Student-t densities in d dimensions."""

    weights: np.ndarray  # (components,)
    centres: np.ndarray  # (components, d)
    shapes: np.ndarray  # (components, d, d): the scale matrices
    modes: np.ndarray  # (components,): the index of the mode that each component belongs to

    def stored_key(self) -> Mapping[str, np.ndarray]:
        """How a mixture appears in the key of a task. It must not change, or old checkpoints are ignored."""
        return {"weights": self.weights, "centres": self.centres, "shapes": self.shapes, "modes": self.modes}

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent draws, grouped by component."""
        groups = []
        sizes = rng.multinomial(count, self.weights)
        for centre, root, size in zip(self.centres, self.roots, sizes, strict=True):
            standard = rng.standard_normal((size, len(centre)))
            standard *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (size, 1)))
            groups.append(centre + np.einsum("ij,nj->ni", root, standard))
        return np.concatenate(groups)

    @cached_property
    def roots(self) -> np.ndarray:
        """The Cholesky factor of each scale matrix."""
        return np.linalg.cholesky(self.shapes)

    @cached_property
    def whiteners(self) -> np.ndarray:
        """The inverse of each of the `roots`."""
        return np.linalg.inv(self.roots)

    def _distances(self, points: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distance from each component to each point."""
        pairs = zip(self.centres, self.whiteners, strict=True)
        whitened = ((points - centre) @ whitener.T for centre, whitener in pairs)
        return np.array([np.einsum("ni,ni->n", z, z) for z in whitened])

    @cached_property
    def _peaks(self) -> np.ndarray:
        d = self.centres.shape[1]
        log_gammas = special.gammaln((_FREEDOM + d) / 2) - special.gammaln(_FREEDOM / 2)
        constant = log_gammas - d / 2 * np.log(_FREEDOM * np.pi)
        return constant + np.log(self.weights) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def _joint(self, distances: np.ndarray) -> np.ndarray:
        """The logarithm of each component's weight times its density, at these distances."""
        return self._peaks[:, None] - (_FREEDOM + self.centres.shape[1]) / 2 * np.log1p(distances / _FREEDOM)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density at each point."""
        return special.logsumexp(self._joint(self._distances(points)), axis=0)

    def log_density_and_mode(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`log_density`, and the mode of the component with the highest responsibility for each point."""
        joint = self._joint(self._distances(points))
        return special.logsumexp(joint, axis=0), self.modes[joint.argmax(axis=0)]

    def joint(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of each component's weight times its density, in a row for each of a few points."""
        whitened = (points - self.centres[:, None]) @ self.whiteners.transpose(0, 2, 1)
        return self._joint(np.einsum("cni,cni->cn", whitened, whitened)).T

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Mixture":
        """The mixture after one step of expectation-maximisation (EM) on weighted points.

        A component that is responsible for few points moves only part of the way to its new estimate.
        """
        d, distances = self.centres.shape[1], self._distances(points)
        shares = special.softmax(self._joint(distances), axis=0) * weights
        centres, shapes = self.centres.copy(), self.shapes.copy()
        for c, share in enumerate(shares):
            if share.sum() < 1e-100:
                continue
            damping = 1 / (1 + 2 * d / effective_size(share))
            robust = share * (_FREEDOM + d) / (_FREEDOM + distances[c])
            centres[c] += damping * (robust @ points / robust.sum() - centres[c])
            offsets = points - centres[c]
            shapes[c] += damping * ((offsets.T * robust) @ offsets / share.sum() - shapes[c])
        # Every component keeps some weight, so that a mode with a poor first fit still gets draws.
        total = 0.9 * shares.sum(axis=1) / shares.sum() + 0.1 / len(shares)
        return Mixture(total, centres, (shapes + shapes.transpose(0, 2, 1)) / 2, self.modes)

    def blended(self, other: "Mixture | None") -> "Mixture":
        """The mixture of this one and `other`, which gets a third of the weight."""
        if other is None:
            return self
        return Mixture(
            np.append(self.weights * 2 / 3, other.weights / 3),
            np.vstack([self.centres, other.centres]),
            np.concatenate([self.shapes, other.shapes]),
            np.append(self.modes, other.modes),
        )

    def folded(self, orders: Mapping[int, np.ndarray]) -> "Mixture":
        """Only the components of the modes in `orders`, each with its coordinates permuted as given there."""
        kept = [(c, orders[mode]) for c, mode in enumerate(self.modes.tolist()) if mode in orders]
        weights = self.weights[[c for c, _ in kept]]
        return Mixture(
            weights / weights.sum(),
            np.array([self.centres[c, order] for c, order in kept]),
            np.array([self.shapes[c][np.ix_(order, order)] for c, order in kept]),
            np.zeros(len(kept), dtype=int),
        )

    def with_component_at(self, point: np.ndarray) -> "Mixture":
        """The mixture with a new component at `point`, shaped like the one most responsible for it."""
        near = int(self._joint(self._distances(point[None])).argmax())
        share = 1 / (len(self.weights) + 1)
        return Mixture(
            np.append(self.weights * (1 - share), share),
            np.vstack([self.centres, point]),
            np.concatenate([self.shapes, self.shapes[[near]]]),
            np.append(self.modes, self.modes[near]),
        )
