"""The function that an algorithm maximises, integrates or samples."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np


class Prior(Protocol):
    """A normalised density within the bounds, under which the coordinates are independent."""

    @property
    def has_prior(self) -> np.ndarray:
        """Which coordinates have a prior. The others are flat, and can be optimised but not integrated."""

    def log_density(self, points: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its gradient, at one point or at each row, within the bounds."""

    def quantiles(self, cube: np.ndarray, /) -> np.ndarray:
        """The point at these quantiles of the prior, for one row or many."""


@dataclass(frozen=True, eq=False)
class Hints:
    """What is known of a target beforehand. Hints make algorithms faster, and do not define the target.

    Attributes
    ----------
    scales
        For each coordinate, the size of a large but sensible step.
    logarithmic
        Which coordinates are logarithms. Long steps in these end on plateaus, where the quantity is too
        small or too large to matter.
    multimodal
        Which coordinates mainly tell one mode from another. The search perturbs these most, and tries
        exchanging those that are logarithms.
    unscaled
        Which coordinates have a scale that is only a guess, so that the search should measure it.
    observations
        The number of observations. A measured standard error times its square root gives a scale.
    cost
        The arithmetic of one evaluation, of which about 1e9 take a second. It limits the work.
    exact_gradient
        Whether a gradient costs only a few values, as it must for Hamiltonian Monte Carlo to pay.
    bounded
        Which coordinates have both bounds stated, so that those say where to search if no prior does.
    """

    scales: np.ndarray
    logarithmic: np.ndarray
    multimodal: np.ndarray
    unscaled: np.ndarray
    observations: int = 0
    cost: float = 0.0
    exact_gradient: bool = True
    bounded: np.ndarray | bool = False


class Target(ABC):
    """A log posterior density, up to a constant: a log-likelihood plus a log prior, within bounds.

    A subclass sets the attributes and implements the two abstract methods. `points` is always an (n, d)
    array with a point in each row. A target must pickle, and must allow calls from several threads at once.

    Attributes
    ----------
    low, high
        The bounds of each coordinate, which may be infinite.
    prior
        The prior.
    hints
        Step sizes and the like.
    symmetries
        Permutations of the coordinates that are known to leave the likelihood unchanged.
        `polish.find_symmetries` looks for more.
    name
        What error messages call the target.
    """

    low: np.ndarray
    high: np.ndarray
    prior: Prior
    hints: Hints
    symmetries: Sequence[np.ndarray] = ()
    name: str = "the target"

    @abstractmethod
    def logliks(self, points: np.ndarray) -> np.ndarray:
        """The log-likelihood of each point, or −inf where it cannot be computed. Bounds are ignored."""

    @abstractmethod
    def logliks_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`logliks`, and an (n, d) array of their gradients."""

    # A subclass may override the next seven, if it knows better.

    @cached_property
    def families(self) -> np.ndarray:
        """A number from 0 up for each coordinate. Those with one number play one role in different data."""
        return np.arange(len(self.low))

    def loglik_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient at a single point."""
        values, gradients = self.logliks_and_gradients(point[None])
        return float(values[0]), gradients[0]

    @property
    def approximation(self) -> "Target":
        """A cheaper target that is nearly the same, on which to search and adapt. By default, this one."""
        return self

    def stiffness(self, point: np.ndarray) -> float:
        """A quick measure that grows where evaluations become slow. Only its ratios are used."""
        return 1.0

    def implausibility(self, point: np.ndarray) -> float:
        """A quick measure of how far a point is from those that the data could determine."""
        return 0.0

    def why_not_finite(self, point: np.ndarray) -> str | None:
        """The reason that the likelihood cannot be computed at a point, for an error message."""
        return "its logarithm is not finite"

    def cancellation_check(self) -> Callable[[], None]:
        """A function that raises once the current task is cancelled, on whichever thread it is called."""
        return lambda: None

    # The rest follows from the above.

    @property
    def roles(self) -> int:
        """The number of families. It measures the difficulty of a search, which more copies hardly add to."""
        return int(self.families.max(initial=-1)) + 1

    def values(self, points: np.ndarray) -> np.ndarray:
        """The log posterior of each point, and −inf outside the bounds."""
        inside = self.contains(points)
        values = np.full(len(points), -math.inf)
        with np.errstate(over="ignore"):
            values[inside] = self.prior.log_density(points[inside])[0]
        values[inside] += self.logliks(points[inside])
        return values

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`values` and their gradients. Where a value is −inf, its gradient is zero."""
        inside = self.contains(points)
        values, gradients = np.full(len(points), -math.inf), np.zeros(points.shape)
        if inside.any():
            logliks, slopes = self.logliks_and_gradients(points[inside])
            with np.errstate(all="ignore"):
                priors, prior_slopes = self.prior.log_density(points[inside])
                values[inside], gradients[inside] = logliks + priors, prior_slopes + slopes
                failed = ~np.isfinite(values + (gradients**2).sum(axis=1))
            values[failed], gradients[failed] = -math.inf, 0
        return values, gradients

    def value(self, point: np.ndarray) -> float:
        """The log posterior of a single point."""
        return float(self.values(point[None])[0])

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior and its gradient at a single point, which the caller keeps within the bounds."""
        loglik, slope = self.loglik_and_gradient(point)
        with np.errstate(all="ignore"):
            prior, prior_slope = self.prior.log_density(point)
            value, gradient = loglik + float(prior), prior_slope + slope
            # The squared gradient must be finite too, because the algorithms take its norm.
            if math.isfinite(value + gradient @ gradient):
                return value, gradient
        return -math.inf, np.zeros(len(point))

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Whether a point, or each row, is within the bounds."""
        return np.all((points >= self.low) & (points <= self.high) & np.isfinite(points), axis=-1)

    def clip(self, points: np.ndarray) -> np.ndarray:
        """The nearest points within the bounds."""
        return np.clip(points, self.low, self.high)

    def on_bound(self, point: np.ndarray) -> np.ndarray:
        """Which coordinates of a point lie on a bound."""
        return (point <= self.low) | (point >= self.high)
