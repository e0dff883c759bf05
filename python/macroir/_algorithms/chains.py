"""Runs the Markov chains of each region, a segment at a time, until they converge.

A region is one mode together with its mirror images, which are folded onto it (see `folding`).

The chains begin with NUTS. If its first segment fails the checks, that segment becomes the warm-up, and the
chains go on with HMC and jumps (see `segments`).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .draws import Convergence, Draws, combine, convergence
from .folding import Frame
from .importance import WeightedSample
from .mixture import Mixture
from .modes import MOST_MODES, Mode, Search, lies_at
from .polish import compositions
from .segments import JumpDraws, JumpKernel, JumpSegment, NutsSegment
from .target import Target
from .tasks import SERIAL, Streams, Task, TaskMap
from .weights import not_negligible

_LEAST_SHARE = 0.01  # A region is left out if it holds less than this fraction of the largest one's mass.
_SEGMENT = 500  # The draws of one task, which is the unit that a checkpoint saves.
_MOST_DRAWS = 3000
_RETUNE = 80  # nutpie cannot continue a chain, so each later segment tunes again for this many steps.


@dataclass(frozen=True, eq=False)
class Region:
    """A mode and its mirror images, with what importance sampling has learned of them.

    Attributes
    ----------
    share
        Its fraction of the posterior.
    frame
        Its symmetries, its highest point, and the Cholesky factor of the covariance of its bulk.
    modes
        For each symmetry of the frame, the index of the mode at that image.
    points, weights
        Its draws of the importance sample, folded, with weights that add up to one.
    proposal
        Its components of the importance sampler's mixture, folded.
    """

    share: float
    frame: Frame
    modes: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    proposal: Mixture


def find_regions(target: Target, search: Search, sample: WeightedSample) -> list[Region]:
    """The regions that matter, largest first, with shares that add up to one."""
    modes, orders = search.polished, _symmetry_group(target, search)
    shares, regions = sample.shares(len(modes)), []
    left = np.argsort(-shares).tolist()
    while left and shares[left[0]] > 0:
        first = left.pop(0)
        images = {first: 0}
        for image in range(1, len(orders)):
            point = modes[first].point[orders[image]]
            other = next((index for index in left if lies_at(target, modes[index], point)), None)
            if other is not None:
                images[other] = image
                left.remove(other)
        regions.append(_region(modes[first], images, orders, sample))
    largest = max(region.share for region in regions)
    regions = sorted((r for r in regions if r.share >= _LEAST_SHARE * largest), key=lambda r: -r.share)
    total = sum(region.share for region in regions)
    return [replace(region, share=region.share / total) for region in regions]


def _symmetry_group(target: Target, search: Search) -> np.ndarray:
    """All the permutations, identity first. Only the identity, if they are too many or change the bounds."""
    orders, bounds = compositions(search.symmetries), np.column_stack([target.low, target.high])
    usable = len(orders) <= MOST_MODES and all((bounds[order] == bounds).all() for order in orders)
    return np.array([np.arange(len(bounds)), *(orders if usable else ())])


def _region(mode: Mode, images: Mapping[int, int], orders: np.ndarray, sample: WeightedSample) -> Region:
    """`images` maps the index of each of the region's modes to the row of `orders` that leads to it."""
    inverses = {index: np.argsort(orders[image]) for index, image in images.items()}
    points = np.concatenate([sample.points[sample.modes == i][:, order] for i, order in inverses.items()])
    weights = np.concatenate([sample.weights[sample.modes == index] for index in inverses])
    modes = np.full(len(orders), next(iter(images)))
    modes[list(images.values())] = list(images)
    share = float(weights.sum())
    # Where the curvature is flat its covariance is far too wide, but the draws still have the prior's width.
    covariance = mode.measured.covariance
    narrowing = np.sqrt(np.minimum(1, points.var(axis=0) / covariance.diagonal() + 1e-12))
    guess = np.linalg.cholesky(covariance * np.outer(narrowing, narrowing))
    return Region(
        share=share,
        frame=Frame(orders, mode.point, bulk_root(points, weights / share, guess)),
        modes=modes,
        points=points,
        weights=weights / share,
        proposal=sample.proposal.folded(inverses),
    )


def bulk_root(points: np.ndarray, weights: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the covariance of the central 90% of the weight.

    A curved tail would inflate the full covariance, and hide the narrow directions that limit a chain's step
    size. With few effective points, the result is shrunk towards the factor `guess`.
    """
    root, trust = guess, 1 / (1 + 3 * len(guess) * (weights @ weights))
    for _ in range(4):
        order = np.argsort(np.linalg.norm((points - weights @ points) @ np.linalg.inv(root).T, axis=-1))
        central = order[: np.searchsorted(np.cumsum(weights[order]), 0.9) + 1]
        covariance = np.atleast_2d(np.cov(points[central].T, aweights=weights[central], bias=True))
        root = np.linalg.cholesky(trust * covariance + (1 - trust) * guess @ guess.T)
    return root


@dataclass(frozen=True)
class ChainSettings:
    """How to run the chains of each region.

    Attributes
    ----------
    chains
        The number of chains.
    draws
        The draws of each chain. With None they run until they converge, up to 3,000 draws.
    tune
        The warm-up steps of NUTS.
    target_accept
        The acceptance rate that the step size is tuned to.
    """

    chains: int = 4
    draws: int | None = None
    tune: int = 200
    target_accept: float = 0.8


@dataclass(frozen=True, eq=False)
class Chains:
    """The state of one region's chains between two segments."""

    region: Region
    number: int  # the region's place in the list, which selects its random streams
    positions: Sequence[np.ndarray]  # where each chain continues from
    step_sizes: Sequence[float | None]  # of each chain that jumps, once they are tuned
    segments: tuple[Draws, ...] = ()
    kernel: JumpKernel | None = None  # None while the chains use NUTS

    @property
    def length(self) -> int:
        """The number of draws in each chain."""
        return sum(segment.values.shape[1] for segment in self.segments)

    @cached_property
    def draws(self) -> Draws:
        """All the draws so far, by chain and draw."""
        return combine(self.segments, partial(np.concatenate, axis=1))

    @cached_property
    def convergence(self) -> Convergence:
        """Each coordinate's diagnostics, taking the worst among the coordinates that it is swapped with."""
        found, orders = convergence(self.draws.points), self.region.frame.orders
        return Convergence(found.rhat[orders].max(axis=0), found.ess[orders].min(axis=0))


def run_chains(
    target: Target,
    regions: Sequence[Region],
    settings: ChainSettings,
    *,
    seed: int = 0,
    task_map: TaskMap = SERIAL,
) -> list[Chains]:
    """The finished chains of each region."""
    count = settings.chains
    states = []
    for number, region in enumerate(regions):
        generators = [Streams.CHAIN_STARTS.at(seed, number, chain).generator() for chain in range(count)]
        positions = [_dispersed_start(target, region.frame, rng) for rng in generators]
        states.append(Chains(region, number, positions, step_sizes=[None] * count))
    total = 0
    with task_map.progress("sampling", total) as progress:
        while running := [state for state in states if not _finished(state, settings)]:
            tasks = [task for state in running for task in _next_segments(state, settings, seed)]
            progress.expect(total := total + len(tasks))
            results = task_map(target, tasks, progress.advance)
            for index, state in enumerate(running):
                states[state.number] = _extended(state, results[index * count : (index + 1) * count])
    return states


def missed_a_tail(region: Region, points: np.ndarray) -> bool:
    """Whether over 2% of the importance sample's weight lies further out than any of the chains' `points`.

    Chains can agree with each other because none of them has found a tail, which R-hat cannot show.
    """
    beyond = region.frame.distances(region.points) > region.frame.distances(points).max()
    return bool(region.weights[beyond].sum() > 0.02)


def _dispersed_start(target: Target, frame: Frame, rng: np.random.Generator) -> np.ndarray:
    """A start away from the mode, so that R-hat means something, but not where the density is negligible."""
    d = len(frame.centre)
    points = target.clip(frame.centre + np.outer([1, 0.5, 0.2, 0.02], frame.root @ rng.standard_normal(d)))
    values = target.values(points)
    return points[np.argmax(values >= values.max() - 3 * d)]


def _finished(state: Chains, settings: ChainSettings) -> bool:
    if settings.draws:
        return state.length >= settings.draws
    return state.length >= _MOST_DRAWS or (state.length > 0 and state.convergence.passed)


def _next_segments(state: Chains, settings: ChainSettings, seed: int) -> list[Task]:
    """A task for each chain."""
    done, accept = state.length, settings.target_accept
    draws = min(_SEGMENT, (settings.draws or _MOST_DRAWS) - done)
    tasks: list[Task] = []
    for chain, (start, step_size) in enumerate(zip(state.positions, state.step_sizes, strict=True)):
        if state.kernel:
            stream = Streams.JUMPS.at(seed, state.number, chain, done)
            tasks.append(JumpSegment(stream, state.kernel, start, step_size, draws, target_accept=accept))
        else:
            stream = Streams.NUTS.at(seed, state.number, chain, done)
            tune = min(settings.tune, _RETUNE) if done else settings.tune
            tasks.append(NutsSegment(stream, state.region.frame, start, tune, draws, target_accept=accept))
    return tasks


def _extended(state: Chains, results: Sequence[Draws]) -> Chains:
    """The state after one more segment of each chain."""
    state = replace(
        state,
        positions=[segment.points[-1] for segment in results],
        step_sizes=[segment.step_size if isinstance(segment, JumpDraws) else None for segment in results],
        segments=(*state.segments, combine(results, np.array)),
    )
    after_first_nuts = state.kernel is None and state.length == _SEGMENT
    if after_first_nuts and (not state.convergence.passed or missed_a_tail(state.region, state.draws.points)):
        return replace(state, kernel=_jump_kernel(state.region, state.draws), segments=())
    return state


def _jump_kernel(region: Region, warm_up: Draws) -> JumpKernel:
    """A kernel whose proposal covers both the importance sample and wherever NUTS has been."""
    points, values = np.concatenate(warm_up.points), warm_up.values.ravel()
    equal_weights = np.full(len(points), 1 / len(points))
    useful = not_negligible(region.weights)
    pooled = np.concatenate([region.points[useful], points])
    weights = np.append(region.weights[useful], equal_weights) / 2
    mixture = region.proposal
    for _ in range(6):
        mixture = mixture.with_component_at(points[np.argmax(values - mixture.log_density(points))])
        for _ in range(3):
            mixture = mixture.refitted(pooled, weights)
    return JumpKernel(
        frame=replace(region.frame, root=bulk_root(points, equal_weights, region.frame.root)),
        # Refitting pulls components out of the tails, so the original ones are kept as well.
        proposal=region.proposal.blended(mixture),
        lengths=np.maximum(warm_up.steps.ravel(), 1).astype(int),
    )
