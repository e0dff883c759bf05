"""Markov moves for a batch of particles, guided by a mixture that roughly covers the posterior.

Each move keeps the density q^(1 − β) p^β, between the mixture q and the posterior p. They suit different
shapes. HMC follows a curved ridge, a warp crosses between modes, and a redraw leaps along a plateau.

Reference: Neal (2011), MCMC using Hamiltonian dynamics, in Handbook of Markov Chain Monte Carlo, 113.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .mixture import Mixture
from .target import Target

_BINS = 48
_LEAPFROG_STEPS = 8
_HOPELESS = 50.0  # A trajectory is given up once its energy has grown by this much.
# In many dimensions one component takes nearly all the responsibility for a point. Raised to this power, the
# responsibilities change gently enough for a trajectory to pass from one component to the next.
_SOFTENING = 0.3


@dataclass(frozen=True, eq=False)
class Histograms:
    """A proposal for each coordinate alone, whose bins are equally probable."""

    edges: np.ndarray  # (d, bins + 1)
    chances: np.ndarray  # (d,): how often each coordinate is chosen

    @classmethod
    def of(cls, target: Target, points: np.ndarray) -> "Histograms":
        """Two parts of these points to one of the prior, which is the shape of any plateau."""
        levels = np.linspace(0.001, 0.999, 400)
        prior = target.prior.quantiles(levels[:, None] + np.zeros(points.shape[1]))
        own = np.quantile(points, levels, axis=0)
        edges = np.quantile(np.vstack([prior, own, own]), np.linspace(0, 1, _BINS + 1), axis=0).T
        # A coordinate that the data determine well could seldom move alone.
        looseness = np.clip(points.std(axis=0) / prior.std(axis=0), 1e-6, 0.3)
        return cls(edges, looseness / looseness.sum())


class Particles:
    """A batch of points, with the target's `values` and the mixture's `joint` densities at each."""

    def __init__(
        self, target: Target, mixture: Mixture, points: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.target, self.mixture, self.rng = target, mixture, rng
        self.points, self.values, self.joint = points.copy(), target.values(points), mixture.joint(points)

    @property
    def log_weights(self) -> np.ndarray:
        """ln (p / q) of each particle."""
        return self.values - _total(self.joint)

    def resample(self, log_weights: np.ndarray) -> None:
        """Systematic resampling, which keeps as many distinct particles as the weights allow."""
        chosen = systematic(log_weights, len(self.points), self.rng)
        self.points, self.values, self.joint = self.points[chosen], self.values[chosen], self.joint[chosen]

    def warp(self, beta: float) -> None:
        """Take each particle to the same place in another component.

        Unlike a new draw, this keeps what the mixture gets wrong about the particle, which then cancels.
        """
        mixture = self.mixture
        old = self._choose(self.joint)
        new = self.rng.choice(len(mixture.weights), len(old), p=mixture.weights)
        standard = _times(mixture.whiteners[old], self.points - mixture.centres[old])
        self._propose(mixture.centres[new] + _times(mixture.roots[new], standard), beta, keeps_mixture=True)

    def redraw(self, histograms: Histograms, beta: float) -> None:
        """Draw one coordinate of each particle anew."""
        count, rows = len(self.points), np.arange(len(self.points))
        chosen = self.rng.choice(len(histograms.chances), count, p=histograms.chances)
        edges, new = histograms.edges[chosen], self.rng.integers(_BINS, size=count)
        widths = np.diff(edges)
        old = (edges <= self.points[rows, chosen, None]).sum(axis=1) - 1
        proposed = self.points.copy()
        proposed[rows, chosen] = edges[rows, new] + widths[rows, new] * self.rng.random(count)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_ratio = np.log(widths[rows, new] / widths[rows, old.clip(0, _BINS - 1)])
        self._propose(proposed, beta, np.where((old >= 0) & (old < _BINS), log_ratio, -np.inf))

    def hamiltonian(self, step_size: float) -> float:
        """One transition of HMC at β = 1. Returns the mean acceptance that the step size alone would give.

        Each particle takes the scale matrix of a nearby component as its inverse mass matrix. The chance of
        choosing that component again at the end enters the acceptance, so that the move stays reversible. A
        trajectory that crosses a bound is rejected, since a reflected one could not be retraced.
        """
        rng, rows = self.rng, np.arange(len(self.points))
        chances = special.log_softmax(_SOFTENING * self.joint, axis=1)
        components = self._choose(chances)
        roots = self.mixture.roots[components]
        sizes = step_size * 2 ** rng.uniform(-1.5, 0.5, (len(rows), 1))
        momenta, points = rng.standard_normal(self.points.shape), self.points.copy()
        values, gradients = self.target.values_and_gradients(points)
        energies = (momenta**2).sum(axis=1) / 2 - values
        alive = np.isfinite(values)
        for _ in range(_LEAPFROG_STEPS):
            momenta += sizes / 2 * _times(roots.transpose(0, 2, 1), gradients)
            points[alive] += (sizes * _times(roots, momenta))[alive]
            values[alive], gradients[alive] = self.target.values_and_gradients(points[alive])
            momenta += sizes / 2 * _times(roots.transpose(0, 2, 1), gradients)
            with np.errstate(all="ignore"):
                errors = (momenta**2).sum(axis=1) / 2 - values - energies
            alive &= errors < _HOPELESS
            gradients[~alive], momenta[~alive] = 0, 0
        errors = np.where(alive, errors, np.inf)
        joint = self.mixture.joint(points)
        change = (special.log_softmax(_SOFTENING * joint, axis=1) - chances)[rows, components]
        self._accept(points, values, joint, change - errors)
        return float(np.exp(np.minimum(0, -errors)).mean())

    def _choose(self, log_chances: np.ndarray) -> np.ndarray:
        return np.argmax(log_chances + self.rng.gumbel(size=log_chances.shape), axis=1)

    def _propose(
        self, points: np.ndarray, beta: float, log_ratio: np.ndarray | float = 0, keeps_mixture: bool = False
    ) -> None:
        values, joint = self.target.values(points), self.mixture.joint(points)
        change = _total(joint) - _total(self.joint)
        with np.errstate(invalid="ignore"):
            gain = beta * (values - self.values - change) + (0 if keeps_mixture else change)
        self._accept(points, values, joint, gain + log_ratio)

    def _accept(
        self, points: np.ndarray, values: np.ndarray, joint: np.ndarray, log_ratio: np.ndarray
    ) -> None:
        taken = -self.rng.exponential(size=len(points)) < log_ratio
        self.points[taken], self.values[taken], self.joint[taken] = points[taken], values[taken], joint[taken]


def systematic(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The indices of `count` points, each chosen about as often as its weight says."""
    cumulative = np.cumsum(special.softmax(log_weights))
    return np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1])


def _total(joint: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(joint, axis=1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
