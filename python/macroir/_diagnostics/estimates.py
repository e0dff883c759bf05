"""Checks of a fit's estimates: which of them the data do not determine, and which intervals are rough."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._algorithms.curvature import FLATTEST
from .._algorithms.modes import Mode
from .._algorithms.target import Target
from .._errors import Notice, listed
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.term import Trait
from .._model.parameter import split_copy
from .._results.fit import Profile
from .roles import counting, role

# This standard deviation of a logarithm gives a 90% interval of a factor of ten each way.
VAGUE = math.log(10) / 1.645
# A parameter is named in a flat direction if its weight there is more than this.
_NOTABLE = 0.15
ENOUGH_SWEEPS = 20  # With fewer, the sandwich cuts the sweeps into blocks.


@dataclass(frozen=True, eq=False)
class Undetermined:
    """What the data leave vague.

    Attributes
    ----------
    names
        The parameters that are vague.
    descriptions
        The flat directions, in words.
    unexpected
        Those of the `descriptions` that are not just a consequence of the method.
    covariance
        The covariance from the data alone, without the priors.
    """

    names: frozenset[str]
    descriptions: tuple[str, ...]
    unexpected: tuple[str, ...]
    covariance: np.ndarray


def find_undetermined(target: Target, mode: Mode, like: CompiledLikelihood) -> Undetermined:
    """What the likelihood's own curvature leaves vague at a polished mode, whatever the priors add."""
    names = like.names
    curvature, free = mode.measured, np.flatnonzero(~target.on_bound(mode.point))
    information, scales = curvature.information - curvature.prior_information, curvature.scales
    # Nothing says how large a baseline near zero should be. It is vague only if it trades off against others.
    sharpness = np.maximum(information.diagonal() * scales**2, FLATTEST)
    scales = scales * np.where(
        target.hints.unscaled & (sharpness > FLATTEST), np.maximum(10 / np.sqrt(sharpness), 1), 1
    )
    scaled = information * np.outer(scales, scales)
    curvatures, directions = np.linalg.eigh(scaled[np.ix_(free, free)])
    covariance = np.zeros(scaled.shape)
    covariance[np.ix_(free, free)] = directions / np.maximum(curvatures, FLATTEST) @ directions.T
    vague = covariance.diagonal() > VAGUE**2

    # Gauss-Jordan elimination turns the flat eigenvectors into directions with few parameters each.
    flat = directions[:, curvatures < 1 / VAGUE**2].T.copy()
    pivots: list[int] = []
    for row in range(len(flat)):
        pivots.append(int(np.argmax(np.abs(flat[row]))))
        flat[row] /= flat[row, pivots[-1]]
        flat -= np.outer(np.where(np.arange(len(flat)) == row, 0, flat[:, pivots[-1]]), flat[row])
    vague[free[pivots]] = True
    groups = _joined([{int(free[i]): row[i] for i in np.flatnonzero(np.abs(row) > _NOTABLE)} for row in flat])
    groups += [{int(i): 1.0} for i in np.flatnonzero(vague) if not any(i in group for group in groups)]
    groups.sort(key=lambda group: (len(group) > 1, min(group)))
    descriptions = [_describe(names, target.hints.logarithmic, group) for group in groups]
    expected = _ignored_by_method(like)
    return Undetermined(
        names=frozenset(names[i] for i in np.flatnonzero(vague)),
        descriptions=tuple(descriptions),
        unexpected=tuple(
            words
            for words, group in zip(descriptions, groups, strict=True)
            if not expected({split_copy(names[i])[0] for i in group})
        ),
        covariance=covariance * np.outer(scales, scales),
    )


def is_vague(value: float, low: float, high: float) -> bool:
    """Whether an interval spans over a factor of ten each way, or both signs and twice the value's size."""
    if low > 0 or high < 0:
        return max(low / high, high / low) > 100
    return not high - low <= 2 * abs(value)


def _joined(directions: Sequence[dict[int, float]]) -> list[dict[int, float]]:
    """Join the directions that share a parameter. Their weights then mean nothing, and become NaN."""
    groups: list[dict[int, float]] = []
    for direction in directions:
        if linked := [group for group in groups if group.keys() & direction.keys()]:
            groups = [group for group in groups if not group.keys() & direction.keys()]
            direction = dict.fromkeys(set(direction).union(*linked), math.nan)
        groups.append(direction)
    return groups


def _describe(names: Sequence[str], log: np.ndarray, weights: Mapping[int, float]) -> str:
    """A direction in words, given the weight of each parameter in it."""
    members = sorted(weights)
    named = [names[i] for i in members]
    if len(named) == 1:
        return named[0]
    ratio = weights[members[0]] / weights[members[1]]
    if len(named) == 2 and log[members].all() and abs(math.log(abs(ratio))) < _NOTABLE:
        return f"{named[0]} and {named[1]} apart from {named[0]} {'/' if ratio > 0 else '×'} {named[1]}"
    # The copies of a local parameter are named once.
    bases = [split_copy(name)[0] for name in named]
    pairs = zip(bases, named, strict=True)
    named = list(dict.fromkeys(name if bases.count(base) == 1 else f"each {base}" for base, name in pairs))
    return f"{'combinations' if math.isnan(ratio) else 'a combination'} of {_few(named, ', ', ' and ')}"


def _few(items: Sequence[str], comma: str, last: str) -> str:
    """A list in words, which only counts the items after the sixth."""
    items = [*items[:6], f"{len(items) - 6} more"] if len(items) > 7 else items
    return last.join(filter(None, [comma.join(items[:-1]), items[-1]]))


def _ignored_by_method(like: CompiledLikelihood) -> Callable[[set[str]], bool]:
    """A test of whether least squares on the mean cannot tell these parameters apart in any experiment."""
    if not like.has(Trait.LEAST_SQUARES):
        return lambda _: False
    model = like.model
    count, size = set(counting(model)), set(role(model, "currents").free)
    noise = set(role(model, "open_noise").free) - size - set(role(model, "rates").free)
    return lambda names: names <= noise or bool(names & count and names <= count | size)


def least_squares_warnings(
    like: CompiledLikelihood, sandwich: np.ndarray, *, sweeps_are_blocks: bool
) -> Iterator[Notice]:
    """What a fit by the method mean cannot give."""
    if not like.has(Trait.LEAST_SQUARES):
        return
    model = like.model
    count, size = counting(model), role(model, "currents").free
    in_mean = size + role(model, "rates").free
    noise = [name for name in role(model, "open_noise").free if name not in in_mean]
    if (count and size) or noise:
        product = f"the number of channels ({listed(count)}) and the unitary current count only as a product"
        effects = [product] * bool(count and size) + [f"{listed(noise)} has no effect"] * bool(noise)
        idle = count * bool(size) + noise
        yield Notice(
            "idle-parameters",
            f"The method 'mean' ignores channel noise, so {', and '.join(effects)}. Fix "
            f"{'them' if len(idle) > 1 else 'it'} (`with_fixed({idle})`), "
            "or use the method 'clamp' to learn from the fluctuations.",
        )
    if np.isnan(sandwich).any():
        yield Notice(
            "no-intervals",
            "There are no intervals: those of the method 'mean' come from the sandwich estimator, for "
            "which the data are too few. Record more sweeps, or fix some parameters.",
        )
    elif not sweeps_are_blocks:
        yield Notice(
            "few-sweeps",
            "The sweeps are too few for the sandwich estimator to compare whole ones (it needs "
            f"{ENOUGH_SWEEPS}, and two for each parameter), so it compares stretches of them. The "
            "intervals are too narrow if the noise or the misfit outlasts a stretch.",
        )


def estimate_warnings(
    undetermined: Undetermined, on_bound: Collection[str], profiles: Mapping[str, Profile]
) -> Iterator[Notice]:
    """The warnings about a fit's intervals. `on_bound` names the parameters that lie on a bound."""
    if undetermined.unexpected:
        yield Notice(
            "undetermined",
            f"The data do not determine: {_few(undetermined.unexpected, '; ', '; ')}. "
            "Their values come from the priors or are arbitrary, and if a rate has run off, the other "
            "intervals are too narrow. Fix what is known from elsewhere (`with_fixed`), simplify the "
            "scheme, or fit these data together with another experiment.",
        )
    if len(on_bound):
        yield Notice(
            "on-a-bound",
            f"On a bound: {listed(on_bound)}. The intervals are rough there. Widen the "
            "bounds, or fix the parameter if the bound is physical.",
        )
    if higher := [name for name, curve in profiles.items() if min(curve.drops) < -0.1]:
        yield Notice(
            "better-mode",
            f"The profile of {listed(higher)} passed a better mode than the search found. Raise the effort.",
        )


def disagreement_warning(names: Sequence[str], biased: Sequence[str]) -> Notice:
    text = (
        f"The cells differ in {listed(names)} by more than their own errors allow. Only the jackknife's "
        "intervals of a fit allow for that, and a posterior or an evidence does not. "
    )
    if biased:
        text += (
            f"Sharing the parameters has also biased {listed(biased)}, and the intervals are widened for it. "
            "Quote the fit's mixed-effects estimates, which let each cell have its own values. "
        )
    return Notice(
        "cells-disagree",
        text + "If each cell determines the scheme, fit them one by one with macroir.population.",
    )
