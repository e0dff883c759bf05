"""The integral of a posterior that a mixture covers poorly, from particles that are annealed to it.

Each poorly determined coordinate bends the posterior in its own way, and no mixture has components for every
combination. Importance sampling then misses mass, and cannot tell. So particles are annealed from the mixture
q to the posterior p, and go on moving there. Bridge sampling compares them with the mixture's draws: the
more of them lie where the mixture is thin, the more the draws have missed.

The particles form independent replicates, each with its own share of the draws, whose scatter is the error.

References:
Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers, J. R. Stat. Soc. B 68, 411.
Meng and Wong (1996), Simulating ratios of normalizing constants via a simple identity, Stat. Sinica 6, 831.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from .importance import WeightedSample
from .mixture import Mixture
from .moves import Histograms, Particles, systematic
from .streams import Stream, Streams
from .target import Target
from .tasks import SERIAL, Task, TaskMap
from .weights import jackknife_error, tempering_power

_REPLICATES = 8
_TEMPERATURES = 6
_ROUNDS_PER_STAGE, _WARPS, _REDRAWS = 3, 12, 6  # A round is one trajectory and so many of the other moves.
_STAGE_COST = 45  # in gradients, for each particle
_LEAST_STAGES = 8
_BUDGET = 1.5e10  # in the units of `Hints.cost`
_CORRELATION = 10  # About so many records of a particle are worth one independent draw.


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
    error: float,
    effort: float = 1.0,
    seed: int = 0,
    task_map: TaskMap = SERIAL,
) -> Annealed:
    """Improve on an importance sample.

    Parameters
    ----------
    drawn
        The result of `importance_sample`.
    error
        The particles stop once the log evidence has a smaller standard error than this.
    effort
        The most work that is done grows in proportion to this.
    """
    affordable = effort * _BUDGET / max(target.hints.cost, 1) / (_STAGE_COST * _REPLICATES)
    # What the mixture misses is found with time, not with numbers, so a costly target gets fewer particles.
    count = next((own for own in (16, 8) if affordable >= own * 2 * _LEAST_STAGES), 4)
    most = int(max(_LEAST_STAGES, min(24 * effort, affordable / count)))
    rng = Streams.ANNEALING_STARTS.at(seed).generator()
    shares = np.array_split(rng.permutation(len(drawn.points)), _REPLICATES)
    # From a higher first β, the particles would all descend from the few heaviest draws.
    first = tempering_power(drawn.log_weights, min(30 * count * _REPLICATES, len(drawn.points) / 10))
    histograms = Histograms.of(target, drawn.points[systematic(first * drawn.log_weights, 3000, rng)])
    points = [drawn.points[own[systematic(first * drawn.log_weights[own], count, rng)]] for own in shares]

    step_size, stages = 0.6 * drawn.points.shape[1] ** -0.25, []
    with task_map.progress("annealing", _LEAST_STAGES * _REPLICATES) as progress:
        for stage in range(most):
            progress.expect(max(_LEAST_STAGES, stage + 1) * _REPLICATES)
            tasks = [
                MoveParticles(
                    Streams.PARTICLES.at(seed, stage, replicate),
                    drawn.proposal,
                    histograms,
                    start,
                    beta=first if stage == 0 else 1.0,
                    step_size=step_size,
                )
                for replicate, start in enumerate(points)
            ]
            moved = task_map(target, tasks, progress.advance)
            stages.append(moved)
            points = [own.points[-1] for own in moved]
            step_size *= math.exp(2 * (np.mean([own.acceptance for own in moved]) - 0.7))
            if stage + 1 >= _LEAST_STAGES:
                result = _estimate(stages, [drawn.log_weights[own] for own in shares], drawn.proposal)
                progress.note(f"error {result.error:.2f}")
                if result.error < error:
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
    histograms: Histograms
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
        used = [index for index in range(_REPLICATES) if index != without]
        of_posterior = np.concatenate([stage[index].log_weights.ravel() for stage in kept for index in used])
        return bridge(of_posterior, np.concatenate([of_mixture[index] for index in used]))

    half = len(stages) // 2
    log_evidence, log_weights = over(stages[half:])
    scatter = jackknife_error([over(stages[half:], without=index)[0] for index in range(_REPLICATES)])
    drift = log_evidence - over(stages[half // 2 : half])[0]
    points = np.concatenate([np.concatenate(own.points) for stage in stages[half:] for own in stage])
    bridged = WeightedSample(np.empty(0), log_weights, np.empty(0), mixture)
    return Annealed(
        log_evidence=log_evidence,
        error=math.hypot(scatter, drift / 2),
        drift=drift,
        points=points,
        modes=mixture.log_density_and_mode(points)[1],
        effective_draws=bridged.effective_draws,
        pareto_k=bridged.pareto_k,
    )
