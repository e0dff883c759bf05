"""The density that a Markov chain moves on: summed over mirror images, whitened, and reflected at bounds.

A chain rarely crosses between the mirror images of a mode (see `polish`). It therefore samples the sum of
the posterior over all the images of a point, which is called folding. Each draw is afterwards assigned to one
image at random. The images have the same likelihood, so their probabilities are the ratios of their priors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .target import Target


@dataclass(frozen=True, eq=False)
class Folded:
    """A target summed over a group of symmetries. `orders` has a permutation in each row, identity first."""

    target: Target
    orders: np.ndarray

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The logarithm of the sum, and its gradient."""
        value, gradient = self.target.value_and_gradient(point)
        if len(self.orders) == 1 or not np.isfinite(value):
            return value, gradient
        priors, slopes = self.target.prior.log_density(point[self.orders])
        total = np.logaddexp.reduce(priors)
        slope = np.bincount(self.orders.ravel(), (np.exp(priors - total)[:, None] * slopes).ravel())
        return value - priors[0] + total, gradient - slopes[0] + slope

    def values(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of the sum at each point."""
        values = self.target.values(points)
        finite = np.isfinite(values)
        values[finite] -= self.log_shares(points[finite])[:, 0]
        return values

    def log_shares(self, points: np.ndarray) -> np.ndarray:
        """The log probability of each image of each point, along a new last axis."""
        return special.log_softmax(self.target.prior.log_density(points[..., self.orders])[0], axis=-1)

    def unfold(
        self, points: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A random image of each point, the index of that image, and its log probability."""
        shares = self.log_shares(points)
        chosen = np.argmax(shares + rng.gumbel(size=shares.shape), axis=-1)
        images = np.take_along_axis(points, self.orders[chosen], axis=-1)
        return images, chosen, np.take_along_axis(shares, chosen[..., None], axis=-1)[..., 0]


@dataclass(frozen=True, eq=False, slots=True)
class State:
    """A chain's position z, the log density and its gradient by z there, and the point that z stands for."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    point: np.ndarray


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates z of a chain, in which a mode is roughly a standard normal: point = centre + root z.

    `orders` is the group of symmetries that the chain's density is folded over.
    """

    orders: np.ndarray
    centre: np.ndarray
    root: np.ndarray

    @cached_property
    def whitener(self) -> np.ndarray:
        """The inverse of `root`."""
        return np.linalg.inv(self.root)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The Mahalanobis distance of each point from the centre."""
        return np.linalg.norm((points - self.centre) @ self.whitener.T, axis=-1)

    def nearest_image(self, points: np.ndarray) -> np.ndarray:
        """The image of each point that is nearest to the centre, since a chain may wander to another."""
        chosen = self.distances(points[..., self.orders]).argmin(axis=-1)
        return np.take_along_axis(points, self.orders[chosen], axis=-1)

    def state_at(self, folded: Folded, z: np.ndarray) -> State:
        """The folded density and its gradient by z."""
        point, signs = reflect(folded.target, self.centre + self.root @ z)
        value, gradient = folded.value_and_gradient(point)
        return State(z, value, self.root.T @ (signs * gradient), point)


def reflect(target: Target, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points reflected into the bounds, so that a trajectory bounces off them, and that map's derivative."""
    low, high = target.low, target.high
    outside = (points < low) | (points > high)
    if not outside.any():
        return points, np.ones(points.shape)
    period = 2 * (high - low)
    anchor, inward = np.where(np.isfinite(low), low, high), np.where(np.isfinite(low), 1, -1)
    with np.errstate(invalid="ignore"):
        offset = points - anchor
        offset = np.where(np.isfinite(period), (offset + period / 2) % period - period / 2, offset)
        reflected = target.clip(anchor + inward * np.abs(offset))
        return np.where(outside, reflected, points), np.where(outside, inward * np.sign(offset), 1)
