"""Plain functions with known answers, as targets for the tests of the algorithms."""

import numpy as np
from scipy import special, stats

from macroir._algorithms.nearby import search_nearby
from macroir._algorithms.polish import polish
from macroir._algorithms.search import basin_hopping
from macroir._algorithms.target import Hints, Target


class NormalPrior:
    """Independent normal distributions, truncated at the bounds."""

    def __init__(self, mean, sd, low, high):
        self.mean, self.sd, self.has_prior = mean, sd, np.ones(len(mean), dtype=bool)
        self.below = special.ndtr((low - mean) / sd)
        self.mass = special.ndtr((high - mean) / sd) - self.below
        self.constant = -np.log(np.sqrt(2 * np.pi) * sd * self.mass).sum()

    def log_density(self, points):
        z = (points - self.mean) / self.sd
        return self.constant - (z * z).sum(axis=-1) / 2, -z / self.sd

    def quantiles(self, cube):
        return self.mean + self.sd * special.ndtri(self.below + self.mass * cube)


class Function(Target):
    """`function` maps points to log-likelihoods and their gradients. The prior is normal."""

    def __init__(self, function, size=2, *, mean=0.0, sd=3.0, low=-np.inf, high=np.inf, exchangeable=False):
        self.function = function
        mean, sd, self.low, self.high = (np.zeros(size) + value for value in (mean, sd, low, high))
        self.prior = NormalPrior(mean, sd, self.low, self.high)
        marked = np.full(size, exchangeable)
        self.hints = Hints(
            np.ones(size), logarithmic=marked, multimodal=marked, unscaled=np.zeros(size, bool)
        )

    def logliks(self, points):
        return self.function(points)[0]

    def logliks_and_gradients(self, points):
        return self.function(points)


class Posterior(Function):
    """A target whose whole log posterior is `function`. The prior only says where to search."""

    def logliks(self, points):
        return self.logliks_and_gradients(points)[0]

    def logliks_and_gradients(self, points):
        (values, gradients), (priors, slopes) = self.function(points), self.prior.log_density(points)
        return values - priors, gradients - slopes


def gaussian(mean, covariance):
    """The normalised log density of a normal distribution."""
    precision, constant = (
        np.linalg.inv(covariance),
        -np.linalg.slogdet(2 * np.pi * np.array(covariance))[1] / 2,
    )

    def function(points):
        gradients = (mean - points) @ precision
        return constant + (gradients * (points - mean)).sum(axis=1) / 2, gradients

    return function


def banana(points):
    """The normalised density of x ~ N(0, 1) and y ~ N(x², 0.5²), whose mode is at the origin."""
    x, y = points.T
    z = (y - x**2) / 0.5
    return -(x**2 + z**2) / 2 - np.log(np.pi), np.stack([4 * z * x - x, -2 * z], axis=1)


def funnel(points):
    """The normalised density of v ~ N(0, 1) and the others ~ N(0, exp v). Its mode is at v = −others / 2."""
    v, x = points[:, 0], points[:, 1:]
    others, precision, squares = x.shape[1], np.exp(-np.clip(v, -300, 300)), (x**2).sum(axis=1)
    values = -(v**2 + others * v + squares * precision + (others + 1) * np.log(2 * np.pi)) / 2
    return values, np.column_stack([(squares * precision - others) / 2 - v, -x * precision[:, None]])


class Bumps(Function):
    """A likelihood that is a weighted sum of round Gaussians, so that the posterior is known exactly."""

    def __init__(self, weights, centres, widths, **options):
        self.weights, self.centres, self.widths = map(np.array, (weights, centres, widths))
        super().__init__(self.density, self.centres.shape[1], **options)
        spread = np.hypot(self.widths[:, None], self.prior.sd)
        masses = self.weights * stats.norm.pdf(self.centres, self.prior.mean, spread).prod(axis=1)
        self.log_evidence, self.shares = np.log(masses.sum()), masses / masses.sum()
        self.means = self.prior.mean + (self.centres - self.prior.mean) * (self.prior.sd / spread) ** 2
        self.sds = self.widths[:, None] * self.prior.sd / spread

    def density(self, points):
        z = (points[:, None] - self.centres) / self.widths[:, None]
        constants = np.log(self.weights) - points.shape[1] * np.log(np.sqrt(2 * np.pi) * self.widths)
        terms = constants - (z * z).sum(axis=2) / 2
        values = np.logaddexp.reduce(terms, axis=1)
        return values, -(np.exp(terms - values[:, None])[..., None] * z / self.widths[:, None]).sum(axis=1)

    def cdf(self, x, index):
        """The posterior's marginal distribution function of one coordinate."""
        return stats.norm.cdf(x[:, None], self.means[:, index], self.sds[:, index]) @ self.shares


def three_bumps():
    """The highest bump is narrow, and the one with the most mass is wide."""
    return Bumps([1, 3, 1], [[2, 2], [-2, 1], [1, -2.5]], [0.15, 0.4, 0.3])


def mirrored_bumps():
    """A likelihood that swapping the coordinates leaves unchanged, under a prior that it does not."""
    return Bumps([1, 1], [[2, -1], [-1, 2]], [0.3, 0.3], mean=[1, 0], sd=2, exchangeable=True)


def find_modes(target, start=0.5, effort=0.0):
    """The polished modes, as an integral needs them."""
    start = target.clip(np.zeros(len(target.low)) + start)
    rough = basin_hopping(target, start, effort=effort, all_modes=True)
    return polish(target, search_nearby(target, rough, effort=effort), all_modes=True)
