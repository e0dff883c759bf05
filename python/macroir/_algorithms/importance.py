"""Adaptive importance sampling, which estimates the integral of a target from its modes.

The proposal starts as one Student-t density at each mode, gains components along any long tails (see
`tails`), and is then fitted to its own weighted draws in stages. The estimate uses only fresh draws from the
final proposal, so the adaptation does not bias it.

Reference: Cornuet, Marin, Mira and Robert (2012), Adaptive multiple importance sampling, Scandinavian Journal
of Statistics 39, 798.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._errors import InputError
from .mixture import Mixture
from .modes import Mode
from .settings import DEFAULTS, Settings
from .tails import find_tails
from .target import Target
from .tasks import SERIAL, Evaluated, Progress, Stream, Streams, Task, TaskMap
from .weights import effective_size, not_negligible, pareto_k, tempering_power

_DRAWS_PER_TASK = 500


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Points with importance weights, whose mean estimates the integral of the target.

    Attributes
    ----------
    points, log_weights
        The draws, and the logarithms of their weights.
    modes
        The index of the mode that each point belongs to.
    proposal
        The mixture that the points were drawn from.
    """

    points: np.ndarray
    log_weights: np.ndarray
    modes: np.ndarray
    proposal: Mixture

    @property
    def weights(self) -> np.ndarray:
        """The weights, normalised to add up to one."""
        return special.softmax(self.log_weights)

    @property
    def log_evidence(self) -> float:
        """The logarithm of the estimated integral."""
        return float(special.logsumexp(self.log_weights) - math.log(len(self.log_weights)))

    @property
    def error(self) -> float:
        """The standard error of `log_evidence`."""
        return math.sqrt(max(0, 1 / effective_size(self.weights) - 1 / len(self.log_weights)))

    @property
    def effective_draws(self) -> float:
        """The number of independent draws that the sample is worth."""
        return 1 / float(self.weights @ self.weights)

    @property
    def pareto_k(self) -> float:
        """The shape of the upper tail of the weights."""
        return pareto_k(self.log_weights)

    @property
    def efficiency(self) -> float:
        """The fraction of their number that the draws are worth."""
        return effective_size(self.weights) / len(self.log_weights)

    @property
    def reliable(self) -> bool:
        """Whether the estimate and its error can be trusted, as far as the weights can show."""
        # A heavy tail does no harm if even its largest member carries little of the weight.
        return effective_size(self.weights) > 100 and bool(self.weights.max() < 0.01 or self.pareto_k < 0.7)

    def shares(self, modes: int) -> np.ndarray:
        """The fraction of the integral that belongs to each of this many modes."""
        return np.bincount(self.modes, self.weights, minlength=modes)


@dataclass(frozen=True, eq=False)
class DrawAndEvaluate(Task[Evaluated]):
    """Evaluates the target at a batch of draws from a proposal."""

    stream: Stream
    proposal: Mixture

    stored_name = "_evaluate"
    result_type = Evaluated

    def stored_key(self) -> tuple:
        return self.stream.key, self.proposal.stored_key()

    def run(self, target: Target) -> Evaluated:
        points = self.proposal.draw(_DRAWS_PER_TASK, self.stream.generator())
        return Evaluated(points, target.values(points))


def importance_sample(
    target: Target,
    modes: Sequence[Mode],
    *,
    draws: int,
    error: float,
    stop_if_inefficient: bool = False,
    settings: Settings = DEFAULTS,
    seed: int = 0,
    task_map: TaskMap = SERIAL,
) -> WeightedSample:
    """Adapt a proposal to the target, and draw a weighted sample from it.

    Parameters
    ----------
    modes
        The polished modes, best first.
    draws
        The most draws to make after the adaptation.
    error
        Drawing stops early once the log evidence is reliable and has a smaller standard error than this.
    stop_if_inefficient
        Whether it also stops once the sample proves inefficient, for a caller who would then anneal. A
        costly target then also gets fewer stages.
    """
    stage_size = _DRAWS_PER_TASK * math.ceil(max(2000, 250 * len(modes[0].point)) / _DRAWS_PER_TASK)
    # A value costs a third of a gradient.
    affordable = int(settings.adaptation_budget / max(1, stage_size * target.hints.cost / 3))
    least_efficiency = settings.least_efficiency
    if not stop_if_inefficient:
        affordable, least_efficiency = settings.stages, 0
    if affordable < settings.stages:
        task_map.expect(revision=2)
    initial = laplace_mixture(target, modes)
    tails = find_tails(target, modes, initial, settings=settings, task_map=task_map)
    with task_map.progress("importance sampling", None) as progress:

        def draw(proposal: Mixture, stage: int, count: int = stage_size) -> Evaluated:
            tasks = [
                DrawAndEvaluate(Streams.IMPORTANCE.at(seed, stage, index), proposal)
                for index in range(math.ceil(count / _DRAWS_PER_TASK))
            ]
            batches = task_map(target, tasks, lambda: progress.advance(_DRAWS_PER_TASK))
            values = np.concatenate([batch.values for batch in batches])
            if not np.isfinite(values).any():
                raise InputError(
                    f"{target.name}: the likelihood could not be computed at any point near the modes"
                )
            return Evaluated(np.concatenate([batch.points for batch in batches]), values)

        most = max(3, min(settings.stages, affordable))
        adaptation = replace(settings, stages=most, least_efficiency=least_efficiency)
        proposal = _adapt(draw, initial, tails, progress, adaptation)
        stages: list[tuple[np.ndarray, ...]] = []
        for stage in range(math.ceil(draws / stage_size)):
            drawn = draw(proposal, settings.stages + stage, min(stage_size, draws - stage * stage_size))
            density, labels = proposal.log_density_and_mode(drawn.points)
            stages.append((drawn.points, drawn.values - density, labels))
            points, log_weights, labels = map(np.concatenate, zip(*stages, strict=True))
            sample = WeightedSample(points, log_weights, labels, proposal)
            if stage >= min(3, affordable - 1) and (
                (sample.error < error and sample.reliable) or sample.efficiency < least_efficiency
            ):
                break
    return sample


def laplace_mixture(target: Target, modes: Sequence[Mode]) -> Mixture:
    """One component for each mode, with the covariance of its Laplace approximation."""
    # Where the curvature is flat or wrong, the posterior is still no wider than the prior.
    width = np.diff(target.prior.quantiles(np.array([[0.16], [0.84]])), axis=0)[0] / 2
    shapes = []
    for mode in modes:
        variances, directions = np.linalg.eigh(mode.measured.covariance / np.outer(width, width))
        shapes.append((directions * np.clip(variances, 1e-14, 1)) @ directions.T * np.outer(width, width))
    return Mixture(
        weights=np.full(len(modes), 1 / len(modes)),
        centres=np.array([mode.point for mode in modes]),
        shapes=np.array(shapes),
        modes=np.arange(len(modes)),
    )


def _adapt(
    draw: Callable[[Mixture, int], Evaluated],
    mixture: Mixture,
    tails: Mixture | None,
    progress: Progress,
    settings: Settings,
) -> Mixture:
    """The proposal after fitting it to its draws in stages, which end early if it is good or hopeless.

    The draws of the recent stages are pooled, and weighted as if they came from the average of those stages'
    proposals, which steadies the fit. The `tails` are not refitted, because EM would pull them into the bulk.
    """
    d = mixture.centres.shape[1]
    recent: list[Mixture] = []
    points, values = np.empty((0, d)), np.empty(0)
    densities = np.empty((0, 0))  # of each recent proposal, at each pooled point
    efficient_stages, most_components = 0, max(settings.components, len(mixture.weights) + 16)
    for stage in range(settings.stages):
        proposal = mixture.blended(tails)
        drawn = draw(proposal, stage)
        size = len(drawn.values)
        if len(recent) == settings.pooled_stages:
            recent, points, values, densities = recent[1:], points[size:], values[size:], densities[1:, size:]
        recent.append(proposal)
        densities = np.vstack([densities, proposal.log_density(points)])
        densities = np.hstack([densities, [earlier.log_density(drawn.points) for earlier in recent]])
        points, values = np.vstack([points, drawn.points]), np.append(values, drawn.values)
        log_weights = values - special.logsumexp(densities, axis=0)

        efficiency = effective_size(special.softmax(drawn.values - densities[-1, -size:])) / size
        progress.note(f"efficiency {efficiency:.0%}")
        efficient_stages = efficient_stages + 1 if efficiency > 0.15 else 0
        for _ in range(2 if efficiency < 0.3 and stage > 0 else 0):
            if len(mixture.weights) < most_components:
                # The new component goes to the point that adds most to the variance of the estimate.
                contributions = log_weights + values - mixture.blended(tails).log_density(points)
                mixture = mixture.with_component_at(points[np.argmax(contributions)])

        # Tempering the weights keeps a few heavy points from collapsing the components onto themselves.
        power = tempering_power(log_weights, min(10 * d * len(mixture.weights), len(points) / 10))
        weights = special.softmax(power * log_weights)
        useful = not_negligible(weights)
        for _ in range(4):
            mixture = mixture.refitted(points[useful], weights[useful])
        if efficient_stages == 3 or (stage >= 4 and efficiency < settings.least_efficiency / 3):
            break
    return mixture.blended(tails)
