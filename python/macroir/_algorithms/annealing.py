"""The integral of a posterior that a mixture covers poorly, from particles that are annealed to it.

Each poorly determined coordinate bends the posterior in its own way, and no mixture has components for every
combination. Importance sampling then misses mass, and cannot tell. So particles are annealed from the mixture
q to the posterior p, and go on moving there. Bridge sampling compares them with the mixture's draws: the
more of them lie where the mixture is thin, the more the draws have missed.

The particles form independent replicates, each with its own share of the draws, whose scatter is the error.

References:
Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers, J. R. Stat. Soc. B 68, 411.
Meng and Wong (1996), Simulating ratios of normalizing constants via a simple identity, Stat. Sinica 6, 831.
Neal (2011), MCMC using Hamiltonian dynamics, in Handbook of Markov Chain Monte Carlo, 113.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from .importance import WeightedSample
from .mixture import Mixture
from .settings import DEFAULTS, Settings
from .target import Target
from .tasks import SERIAL, Stream, Streams, Task, TaskMap
from .weights import jackknife_error, pareto_k, tempering_power

_TEMPERATURES = 6  # the steps from the first β up to 1
_ROUNDS_PER_STAGE, _WARPS, _REDRAWS = 3, 12, 6  # A round is one trajectory and so many of the other moves.
_STAGE_COST = 45  # in gradients, for each particle
_CORRELATION = 10  # About so many records of a particle are worth one independent draw.
_BINS = 48
_LEAPFROG_STEPS = 8
_HOPELESS = 50.0  # A trajectory is given up once its energy has grown by this much.
# In many dimensions one component takes nearly all the responsibility for a point. Raised to this power, the
# responsibilities change gently enough for a trajectory to pass from one component to the next.
_SOFTENING = 0.3


@dataclass(frozen=True, eq=False)
class Annealed:
    """The result of `anneal`, which can stand in for a `WeightedSample`.

    Attributes
    ----------
    log_evidence, error
        The logarithm of the integral, and its standard error.
    drift
        How much the estimate has risen since the run was half as long. Half of it counts in `error`.
    points, modes
        The equally weighted draws from the posterior, and the index of the mode that each belongs to.
    effective_draws, pareto_k
        Those of the mixture's draws under the weights of the bridge.
    """

    log_evidence: float
    error: float
    drift: float
    points: np.ndarray
    modes: np.ndarray
    effective_draws: float
    pareto_k: float

    @property
    def weights(self) -> np.ndarray:
        return np.full(len(self.points), 1 / len(self.points))

    @property
    def reliable(self) -> bool:
        """Whether the particles have settled, the replicates agree, and enough draws lie among them."""
        return self.error < 0.3 and abs(self.drift) < 0.4 and self.effective_draws > 30

    def shares(self, modes: int) -> np.ndarray:
        """The fraction of the integral that belongs to each of this many modes."""
        return np.bincount(self.modes, minlength=modes) / len(self.modes)


def anneal(
    target: Target,
    drawn: WeightedSample,
    *,
    effort: float = 1.0,
    settings: Settings = DEFAULTS,
    seed: int = 0,
    task_map: TaskMap = SERIAL,
) -> Annealed:
    """Improve on the result of `importance_sample`. The most work that is done grows with `effort`."""
    replicates, least = settings.replicates, settings.annealing_stages
    affordable = effort * settings.annealing_budget / max(target.hints.cost, 1) / (_STAGE_COST * replicates)
    # What the mixture misses is found with time, not with numbers, so a costly target gets fewer particles.
    count = next((size for size in (16, 8) if affordable >= size * 2 * least), 4)
    most = int(max(least, min(24 * effort, affordable / count)))
    rng = Streams.ANNEALING_STARTS.at(seed).generator()
    shares = np.array_split(rng.permutation(len(drawn.points)), replicates)
    # From a higher first β, the particles would all descend from the few heaviest draws.
    first = tempering_power(drawn.log_weights, min(30 * count * replicates, len(drawn.points) / 10))
    histograms = Histograms.of(target, drawn.points[systematic(first * drawn.log_weights, 3000, rng)])
    points = [drawn.points[rows[systematic(first * drawn.log_weights[rows], count, rng)]] for rows in shares]

    step_size, stages = 0.6 * drawn.points.shape[1] ** -0.25, []
    with task_map.progress("annealing", least * replicates) as progress:
        for stage in range(most):
            progress.expect(max(least, stage + 1) * replicates)
            beta = first if stage == 0 else 1.0
            streams = [Streams.PARTICLES.at(seed, stage, replicate) for replicate in range(len(points))]
            tasks = [
                MoveParticles(stream, drawn.proposal, histograms, start, beta, step_size)
                for stream, start in zip(streams, points, strict=True)
            ]
            moved = task_map(target, tasks, progress.advance)
            stages.append(moved)
            points = [replicate.points[-1] for replicate in moved]
            step_size *= math.exp(
                2 * (np.mean([replicate.acceptance for replicate in moved]) - settings.acceptance)
            )
            if stage + 1 >= least:
                result = _estimate(stages, [drawn.log_weights[rows] for rows in shares], drawn.proposal)
                progress.note(f"error {result.error:.2f}")
                if result.error < settings.annealing_error:
                    break
    return result


@dataclass(frozen=True, eq=False)
class Moved:
    """One replicate's particles and their ln (p / q), recorded twice a round, and the acceptance of HMC."""

    points: np.ndarray  # (records, particles, d)
    log_weights: np.ndarray  # (records, particles)
    acceptance: float


@dataclass(frozen=True, eq=False)
class MoveParticles(Task[Moved]):
    """One stage of one replicate. It anneals from `beta` up to 1, and then moves at the posterior."""

    stream: Stream
    mixture: Mixture
    histograms: "Histograms"
    starts: np.ndarray
    beta: float
    step_size: float

    stored_name = "_move_particles"
    result_type = Moved
    revision = 2

    def stored_key(self) -> tuple:
        proposals = self.mixture.stored_key(), self.histograms.edges, self.histograms.chances
        return self.stream.key, *proposals, self.starts, self.beta, self.step_size

    def run(self, target: Target) -> Moved:
        particles = Particles(target, self.mixture, self.starts, self.stream.generator())
        records, acceptances = [], []

        def leap(beta: float) -> None:
            for _ in range(_REDRAWS):
                particles.redraw(self.histograms, beta)
            for _ in range(_WARPS):
                particles.warp(beta)

        for previous, beta in itertools.pairwise(np.linspace(self.beta, 1, _TEMPERATURES + 1)):
            if beta > previous:
                particles.resample((beta - previous) * particles.log_weights)
                leap(beta)
        for _ in range(_ROUNDS_PER_STAGE):
            acceptances.append(particles.hamiltonian(self.step_size))
            records.append((particles.points.copy(), particles.log_weights))
            leap(1.0)
            records.append((particles.points.copy(), particles.log_weights))
        points, log_weights = map(np.array, zip(*records, strict=True))
        return Moved(points, log_weights, float(np.mean(acceptances)))


def bridge(of_posterior: np.ndarray, of_mixture: np.ndarray) -> tuple[float, np.ndarray]:
    """The log integral of p, from ln (p / q) at draws of p and of q, and the log weight of each draw of q.

    It is the value at which both sets of draws give the same integral of pq / (q + s p / Z). Meng and Wong
    show that this is best if s is the ratio of their effective numbers.
    """
    log_ratio = math.log(len(of_posterior) / _CORRELATION / len(of_mixture))
    found = float(np.median(of_posterior))
    for _ in range(200):
        # Near the solution, `step` falls one to two times as fast as `found` rises.
        log_weights = special.log_expit(of_mixture - found + log_ratio) - log_ratio
        step = _log_mean(log_weights) - _log_mean(special.log_expit(found - log_ratio - of_posterior))
        found += step * 2 / 3
        if abs(step) < 1e-9:
            break
    return found, log_weights


def _log_mean(logarithms: np.ndarray) -> float:
    largest = logarithms.max()
    return float(largest + np.log(np.exp(logarithms - largest).mean()))


def _estimate(
    stages: Sequence[Sequence[Moved]], of_mixture: Sequence[np.ndarray], mixture: Mixture
) -> Annealed:
    """The estimate from the second half of the stages. The first half lets the particles settle."""

    def over(kept: Sequence[Sequence[Moved]], without: int | None = None) -> tuple[float, np.ndarray]:
        used = [index for index in range(len(of_mixture)) if index != without]
        of_posterior = np.concatenate([stage[index].log_weights.ravel() for stage in kept for index in used])
        return bridge(of_posterior, np.concatenate([of_mixture[index] for index in used]))

    half = len(stages) // 2
    log_evidence, log_weights = over(stages[half:])
    scatter = jackknife_error([over(stages[half:], without=index)[0] for index in range(len(of_mixture))])
    drift = log_evidence - over(stages[half // 2 : half])[0]
    points = np.concatenate(
        [np.concatenate(replicate.points) for stage in stages[half:] for replicate in stage]
    )
    weights = special.softmax(log_weights)
    return Annealed(
        log_evidence=log_evidence,
        error=math.hypot(scatter, drift / 2),
        drift=drift,
        points=points,
        modes=mixture.log_density_and_mode(points)[1],
        effective_draws=1 / float(weights @ weights),
        pareto_k=pareto_k(log_weights),
    )


@dataclass(frozen=True, eq=False)
class Histograms:
    """A proposal for each coordinate alone, whose bins are equally probable."""

    edges: np.ndarray  # (d, bins + 1)
    chances: np.ndarray  # (d,): how often each coordinate is chosen

    @classmethod
    def of(cls, target: Target, points: np.ndarray) -> "Histograms":
        """Two thirds from these points and a third from the prior, which is the shape of any plateau."""
        levels = np.linspace(0.001, 0.999, 400)
        prior = target.prior.quantiles(levels[:, None] + np.zeros(points.shape[1]))
        sampled = np.quantile(points, levels, axis=0)
        edges = np.quantile(np.vstack([prior, sampled, sampled]), np.linspace(0, 1, _BINS + 1), axis=0).T
        # A coordinate that the data determine well could seldom move alone.
        looseness = np.clip(points.std(axis=0) / prior.std(axis=0), 1e-6, 0.3)
        return cls(edges, looseness / looseness.sum())


class Particles:
    """A batch of points, with the target's `values` and the mixture's `joint` densities at each.

    Each move keeps the density q^(1 − β) p^β, between the mixture q and the posterior p. They suit different
    shapes. HMC follows a curved ridge, a warp crosses between modes, and a redraw leaps along a plateau.
    """

    def __init__(
        self, target: Target, mixture: Mixture, points: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.target, self.mixture, self.rng = target, mixture, rng
        self.points, self.values, self.joint = points.copy(), target.values(points), mixture.joint(points)

    @property
    def log_weights(self) -> np.ndarray:
        """ln (p / q) of each particle."""
        return self.values - np.logaddexp.reduce(self.joint, axis=1)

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
        change = np.logaddexp.reduce(joint, axis=1) - np.logaddexp.reduce(self.joint, axis=1)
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


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
