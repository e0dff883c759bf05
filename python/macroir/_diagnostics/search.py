"""Checks of whether a search has found the modes that a result needs."""

from collections.abc import Sequence

import numpy as np

from .._algorithms.modes import MOST_MODES, SAME_HEIGHT, Mode, Search, lies_at
from .._algorithms.target import Target

# A run that takes its modes from an earlier result recognises that result's doubts about them by these
# words. Stored results contain them, so they must not change.
_BEST_REACHED_ONCE = "The best mode was reached only once"
_OTHERS_REACHED_ONCE = "Modes that were reached only once"
_TOO_MANY = "modes matter, and only the best were summed"
_OTHER_DATA = "The modes come from a result for other data"
_FROM_FIT = "The modes come from a fit"


def optimum_warnings(target: Target, search: Search, names: Sequence[str]) -> list[str]:
    """The warnings for a fit, which reports the best mode alone."""
    best, images = search.best, _images_of_best(target, search)
    warnings = _best_reached_once(search, images)
    if not best.converged:
        warnings.append(
            "The fit did not converge: the surface is still rising, or is not smooth. "
            "Look for parameters that run off, and give them priors or bounds."
        )
    for order in search.symmetries[:3]:
        swaps = ", ".join(f"{names[i]} with {names[j]}" for i, j in enumerate(order) if i < j)
        moved = ", ".join(names[i] for i, j in enumerate(order) if i != j)
        change = (
            f"Swapping {swaps}" if (order[order] == np.arange(len(order))).all() else f"Permuting {moved}"
        )
        warnings.append(
            f"{change} leaves the likelihood unchanged, so each mode has a mirror image. "
            "Only a prior can choose between them."
        )
    gaps = [best.log_posterior - mode.log_posterior for mode in search.modes[1:] if mode not in images]
    if close := [gap for gap in gaps if gap < 2]:
        warnings.append(
            f"Another mode is only {abs(close[0]):.2f} log units below the best, "
            "and the intervals ignore it. See the list of modes, or sample the posterior."
        )
    return warnings


def integral_warnings(target: Target, search: Search, shares: np.ndarray) -> list[str]:
    """The warnings for an evidence or a posterior, in which the polished modes have these `shares`."""
    warnings = _best_reached_once(search, _images_of_best(target, search))
    # As in the Good-Turing estimate, the mass of the modes seen once indicates the mass of those never seen.
    seen_once = shares @ [mode.found == 1 and not mode.implied for mode in search.polished]
    if not search.complete:
        warnings.append(f"Over {MOST_MODES} {_TOO_MANY}. Remove the symmetry by bounds or priors.")
    elif seen_once > 0.1 and search.ascents > 1 and not (warnings or search.symmetries):
        warnings.append(
            f"{_OTHERS_REACHED_ONCE} hold {seen_once:.0%} of the evidence, "
            "so others were probably missed. Raise the effort."
        )
    return warnings


def inherited_warnings(
    earlier: Sequence[str], *, all_modes: bool, other_data: bool, may_lack_modes: bool
) -> list[str]:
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
    doubts = (_BEST_REACHED_ONCE, _OTHER_DATA, *((_OTHERS_REACHED_ONCE, _FROM_FIT) if all_modes else ()))
    warnings = [warning for warning in earlier if warning.startswith(doubts)]
    if other_data:
        warnings.append(
            f"{_OTHER_DATA}, and these data may have modes that those did not. "
            "Run without a starting result to search for them."
        )
    if all_modes and may_lack_modes:
        warnings.append(
            f"{_FROM_FIT}, whose search seeks only the best one and may leave out others that hold part of "
            "the posterior. Run without a starting result before you publish."
        )
    return list(dict.fromkeys(warnings))


def was_complete(earlier: Sequence[str]) -> bool:
    """Whether the result that had these warnings kept every mode that mattered."""
    return not any(_TOO_MANY in warning for warning in earlier)


def _images_of_best(target: Target, search: Search) -> list[Mode]:
    images = [search.best.point[order] for order in search.symmetries]
    return [mode for mode in search.polished[1:] if any(lies_at(target, mode, image) for image in images)]


def _best_reached_once(search: Search, images: Sequence[Mode]) -> list[str]:
    height = search.best.log_posterior - SAME_HEIGHT
    reached = sum(mode.found for mode in search.polished if mode.log_posterior > height or mode in images)
    if search.ascents <= 1 or reached > 1:
        return []
    return [
        f"{_BEST_REACHED_ONCE} in {search.ascents} ascents, so a better one may exist. "
        "Raise the effort, or try other seeds."
    ]
