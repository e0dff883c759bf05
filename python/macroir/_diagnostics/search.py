"""Checks of whether a search has found the modes that a result needs."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._algorithms.modes import MOST_MODES, SAME_HEIGHT, Mode, Search, lies_at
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
