"""Draws from a posterior with several modes: Markov chains within each, combined by the modes' weights.

Chains seldom cross between modes, so the time that they spend in each says nothing of its mass. Importance
sampling supplies the masses instead. The methods within a mode are those of `segments`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .chains import ChainSettings, find_regions, run_chains
from .draws import Convergence, Draws, combine
from .folding import Folded
from .importance import WeightedSample
from .modes import Search
from .target import Target
from .tasks import SERIAL, Streams, TaskMap


@dataclass(frozen=True, eq=False)
class PosteriorSample:
    """Equally weighted draws from a whole posterior, and the diagnostics of the chains behind them.

    Attributes
    ----------
    draws
        The draws, by chain and draw.
    modes
        For each draw, the index of its mode among the polished ones.
    shares
        Each polished mode's fraction of the posterior. It is zero for a mode that was too small to sample.
    exact_shares
        Whether the modes are all mirror images of one, so that `shares` owe nothing to importance sampling.
    convergence
        The worst diagnostics within any region.
    jumped
        For each region, whether its chains needed jumps.
    transitions, divergences
        The number of draws that the chains made after their warm-up, and how many of those diverged.
    """

    draws: Draws
    modes: np.ndarray
    shares: np.ndarray
    exact_shares: bool
    convergence: Convergence
    jumped: tuple[bool, ...]
    transitions: int
    divergences: int


def draw_posterior(
    target: Target,
    search: Search,
    weighted: WeightedSample,
    settings: ChainSettings,
    *,
    seed: int = 0,
    task_map: TaskMap = SERIAL,
) -> PosteriorSample:
    """Sample the target, given its polished modes and an importance sample that was drawn around them."""
    regions = find_regions(target, search, weighted)
    finished = run_chains(target, regions, settings, seed=seed, task_map=task_map)
    rng = Streams.COMBINING_CHAINS.at(seed).generator()

    unfolded, labels, shares = [], [], np.zeros(len(search.polished))
    for region, chains in zip(regions, finished, strict=True):
        folded, draws = Folded(target, region.frame.orders), chains.draws
        points, images, log_shares = folded.unfold(draws.points, rng)
        unfolded.append(replace(draws, points=points, values=draws.values + log_shares))
        labels.append(region.modes[images])
        image_shares = np.exp(folded.log_shares(draws.points)).mean(axis=(0, 1))
        np.add.at(shares, region.modes, region.share * image_shares)

    # The combined chains are as long as they can be without using any draw twice.
    length = min(int(chains.length / chains.region.share) for chains in finished)
    counts = np.floor(np.array([region.share for region in regions]) * length + 1e-9).astype(int)
    sources = rng.permuted(np.tile(np.repeat(np.arange(len(regions)), counts), (settings.chains, 1)), axis=1)
    return PosteriorSample(
        draws=combine(unfolded, lambda arrays: _interleave(arrays, sources)),
        modes=_interleave(labels, sources),
        shares=shares,
        exact_shares=set(regions[0].modes) >= set(range(len(shares))),
        convergence=Convergence(
            rhat=np.max([chains.convergence.rhat for chains in finished], axis=0),
            ess=np.min([chains.convergence.ess for chains in finished], axis=0),
        ),
        jumped=tuple(chains.kernel is not None for chains in finished),
        transitions=sum(draws.values.size for draws in unfolded),
        divergences=sum(int(draws.diverging.sum()) for draws in unfolded),
    )


def _interleave(arrays: Sequence[np.ndarray], sources: np.ndarray) -> np.ndarray:
    """Chains whose every draw comes from the region that `sources` names, in order and evenly thinned."""
    result = np.empty((*sources.shape, *arrays[0].shape[2:]), arrays[0].dtype)
    for region, array in enumerate(arrays):
        count = int(np.sum(sources[0] == region))
        kept = np.arange(count) * array.shape[1] // max(count, 1)
        result[sources == region] = np.concatenate(array[:, kept])
    return result
