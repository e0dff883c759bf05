"""Checks of whether a search has found the modes that a result needs, and the sampling has converged."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._algorithms.annealing import Annealed
from .._algorithms.draws import ESS_LIMIT, RHAT_LIMIT
from .._algorithms.importance import WeightedSample
from .._algorithms.integral import Integral
from .._algorithms.mcmc import PosteriorSample
from .._algorithms.modes import MOST_MODES, SAME_HEIGHT, Mode, Search, lies_at
from .._algorithms.nested import NestedEstimate
from .._algorithms.target import Target
from .._errors import Notice


def optimum_warnings(target: Target, search: Search, names: Sequence[str]) -> Iterator[Notice]:
    """The warnings for a fit, which reports the best mode alone."""
    best, images = search.best, _images_of_best(target, search)
    yield from _best_reached_once(search, images)
    if not best.converged:
        yield Notice(
            "not-converged",
            "The fit did not converge: the surface is still rising, or is not smooth. "
            "Look for parameters that run off, and give them priors or bounds.",
        )
    for order in search.symmetries[:3]:
        swaps = ", ".join(f"{names[i]} with {names[j]}" for i, j in enumerate(order) if i < j)
        moved = ", ".join(names[i] for i, j in enumerate(order) if i != j)
        change = (
            f"Swapping {swaps}" if (order[order] == np.arange(len(order))).all() else f"Permuting {moved}"
        )
        yield Notice(
            "mirror-modes",
            f"{change} leaves the likelihood unchanged, so each mode has a mirror image. "
            "Only a prior can choose between them.",
        )
    gaps = [best.log_posterior - mode.log_posterior for mode in search.modes[1:] if mode not in images]
    if close := [gap for gap in gaps if gap < 2]:
        yield Notice(
            "close-mode",
            f"Another mode is only {abs(close[0]):.2f} log units below the best, "
            "and the intervals ignore it. See the list of modes, or sample the posterior.",
        )


def integral_warnings(target: Target, search: Search, shares: np.ndarray) -> Iterator[Notice]:
    """The warnings for an evidence or a posterior, in which the polished modes have these `shares`."""
    reached_once = list(_best_reached_once(search, _images_of_best(target, search)))
    yield from reached_once
    # As in the Good-Turing estimate, the mass of the modes seen once indicates the mass of those never seen.
    seen_once = shares @ [mode.found == 1 and not mode.implied for mode in search.polished]
    if not search.complete:
        yield Notice(
            "too-many-modes",
            f"Over {MOST_MODES} modes matter, and only the best were summed. "
            "Remove the symmetry by bounds or priors.",
        )
    elif seen_once > 0.1 and search.ascents > 1 and not (reached_once or search.symmetries):
        yield Notice(
            "modes-once",
            f"Modes that were reached only once hold {seen_once:.0%} of the evidence, "
            "so others were probably missed. Raise the effort.",
        )


def inherited_warnings(
    earlier: Sequence[Notice], *, all_modes: bool, other_data: bool, may_lack_modes: bool
) -> Iterator[Notice]:
    """The warnings for modes that were taken from a result which had the `earlier` warnings.

    Parameters
    ----------
    all_modes
        Whether the new result integrates over the modes.
    other_data
        Whether the earlier result was for other data.
    may_lack_modes
        Whether the earlier result is a fit that may have left some modes out.
    """
    doubts = ["best-mode-once", "modes-of-other-data"] + ["modes-once", "modes-of-a-fit"] * all_modes
    yield from (warning for warning in earlier if warning.code in doubts)
    if other_data:
        yield Notice(
            "modes-of-other-data",
            "The modes come from a result for other data, and these data may have modes that those did "
            "not. Run without a starting result to search for them.",
        )
    if all_modes and may_lack_modes:
        yield Notice(
            "modes-of-a-fit",
            "The modes come from a fit, whose search seeks only the best one and may leave out others "
            "that hold some of the posterior. Run without a starting result before you publish.",
        )


def _images_of_best(target: Target, search: Search) -> list[Mode]:
    images = [search.best.point[order] for order in search.symmetries]
    return [mode for mode in search.polished[1:] if any(lies_at(target, mode, image) for image in images)]


def _best_reached_once(search: Search, images: Sequence[Mode]) -> Iterator[Notice]:
    height = search.best.log_posterior - SAME_HEIGHT
    reached = sum(mode.found for mode in search.polished if mode.log_posterior > height or mode in images)
    if search.ascents > 1 and reached <= 1:
        yield Notice(
            "best-mode-once",
            f"The best mode was reached only once in {search.ascents} ascents, so a better one may exist. "
            "Raise the effort, or try other seeds.",
        )


def integration_warnings(integral: Integral) -> Iterator[Notice]:
    """The reasons why an evidence cannot be trusted, if there are any."""
    sample = integral.sample
    if not sample.reliable:
        reason = (
            f"its replicates leave an error of {sample.error:.2f}, it has moved by {sample.drift:+.2f} in "
            f"the second half of the run, and {sample.effective_draws:.0f} draws lie among the particles"
            if isinstance(sample, Annealed)
            else f"the draws are worth {sample.effective_draws:.0f} independent ones, and the tail of their "
            f"weights has Pareto k = {sample.pareto_k:.2f}"
        )
        yield Notice(
            "unreliable-evidence",
            f"The evidence is not reliable, and probably too low: {reason}. Try more draws and another "
            "seed, or narrow the priors of undetermined parameters.",
        )
    if not integral.approximation_holds:
        yield Notice(
            "unreliable-evidence",
            "The evidence is not reliable: the draws were made for a cheaper likelihood, which proved to "
            "differ too much from this one. Try another seed.",
        )
    if not integral.chains_agree:
        yield Notice(
            "unreliable-evidence",
            "The evidence is not reliable: much of it lies in modes that only one chain of the search "
            "found, so others were probably missed. Raise the effort.",
        )


def nested_warnings(estimate: NestedEstimate) -> Iterator[Notice]:
    """A warning if the runs of nested sampling differ by more than their errors."""
    if not estimate.runs_agree:
        yield Notice(
            "unreliable-evidence",
            "The independent nested runs disagree, so some probably missed a mode. Use more live points.",
        )


def share_warnings(posterior: PosteriorSample, weighted: WeightedSample) -> Iterator[Notice]:
    """A warning if the shares of the modes rest on a poor importance sample."""
    if not posterior.exact_shares and not (weighted.error <= 0.1 and weighted.reliable):
        yield Notice(
            "rough-mode-weights",
            "The weights of the modes are rough, because importance sampling went poorly. Compare another "
            "seed.",
        )


def chain_warnings(posterior: PosteriorSample, names: list[str]) -> Iterator[Notice]:
    """The warnings about R-hat, the effective sample size and divergences."""
    rhat, ess = posterior.convergence.rhat, posterior.convergence.ess
    if not rhat.max() < RHAT_LIMIT:
        yield Notice(
            "chains-disagree",
            f"The chains disagree (R-hat is {rhat.max():.3f} for {names[rhat.argmax()]}; "
            f"it should be under {RHAT_LIMIT}), so the intervals may be wrong. Take more draws.",
        )
    if not ess.min() > ESS_LIMIT:
        yield Notice(
            "few-effective-draws",
            f"The draws of {names[ess.argmin()]} are worth only {ess.min():.0f} independent ones; "
            f"over {ESS_LIMIT} are wanted for the ends of an interval. Take more draws.",
        )
    diverged = f"{posterior.divergences:,} of {posterior.transitions:,} steps diverged"
    if posterior.divergences and all(posterior.jumped):
        yield Notice(
            "divergences",
            f"{diverged}, so the posterior has narrow parts that only the jumps can cross. "
            "Compare another seed before quoting its far tails.",
        )
    elif posterior.divergences:
        yield Notice(
            "divergences",
            f"{diverged}, so the sampler may be avoiding a narrow part of the posterior. If that is more "
            "than a few, raise target_accept to 0.95, or narrow the priors of undetermined parameters.",
        )
