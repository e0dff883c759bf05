"""The global search: independent chains of basin hopping, then a polish of the best modes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .. import _checks as check
from .._errors import InputError, unknown
from .ascent import Ascent
from .curvature import conditional_sd, information, invert, pinned
from .job import Job, generator
from .objective import Objective
from .space import Space
from .symmetry import mirrors

_HOPS_PER_TASK = 4
_MOST_POLISHED = 8
_BUDGET = 4e10  # of Term.work at effort 1: some minutes. A clock would make the result depend on the machine


@dataclass
class Peak:
    point: np.ndarray
    value: float
    found: int = 1  # ascents that ended here
    chains: frozenset[int] = frozenset()
    # Set by the polish.
    converged: bool = False
    covariance: np.ndarray = None  # type: ignore[assignment]
    polish: dict[str, np.ndarray] = None  # type: ignore[assignment]


@dataclass
class Landscape:
    peaks: list[Peak]  # best first
    ascents: int
    chains: int
    evaluations: int
    mirrors: list[np.ndarray]

    def polished(self) -> list[Peak]:
        return [peak for peak in self.peaks if peak.polish is not None]


def starting_point(job: Job, start: str | Mapping[str, float]) -> np.ndarray:
    space, slots = job.space, job.like._slots
    if isinstance(start, str):
        prior = check.choice(start, "start", ("model", "prior")) == "prior"
        return (
            space.quantiles(np.full(len(space.names), 0.5))
            if prior
            else space.clip(space.point(space.values))
        )
    for name in check.table(start, "start"):
        if name not in space.names and f"{name}[0]" not in space.names:
            raise unknown("free parameter", name, space.names)
    values = check.floats(slots.vector(start)[slots.free], "start")
    space.require_positive(values, space.log)
    return space.clip(space.point(values))


def _draw(space: Space, centre: np.ndarray, scales: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """At these standard scores of the priors, or around `centre` for parameters that have none."""
    return np.where(
        space.has_prior,
        space.quantiles(special.ndtr(normal)),
        centre + np.where(space.log, 2.5, scales) * normal,
    )


def _next_start(
    objective: Objective,
    best: np.ndarray | None,
    centre: np.ndarray,
    scales: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """No one kind of move wins on every scheme, so they take turns at random."""
    space, size = objective.space, len(centre)
    kind = (
        "fresh"
        if best is None
        else rng.choice(["fresh", "wide", "half", "few", "shake"], p=[0.3, 0.25, 0.2, 0.1, 0.15])
    )
    drawn = _draw(space, centre, scales, rng.standard_normal(size) * (1 if kind == "wide" else 0.5))
    if best is None or kind == "fresh":
        return drawn
    kinetic = objective.kinetic
    movable = np.flatnonzero(kinetic) if kind != "wide" and kinetic.any() else np.arange(size)
    if kind == "shake":
        # Towards the middle, away from the plateaus where some rate has ceased to matter.
        moved = (
            0.6 * best
            + 0.4 * _draw(space, centre, scales, np.zeros(size))
            + scales * rng.standard_normal(size)
        )
        return np.where(np.isin(np.arange(size), movable), moved, best)
    share = {"wide": 0.4, "half": 0.5, "few": 0.25}[kind]
    chosen = rng.choice(movable, math.ceil(share * len(movable)), replace=False)
    return np.where(np.isin(np.arange(size), chosen), drawn, best)


def _tamed(objective: Objective, start: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Draws parameters without a prior back towards the centre, while some rate is absurdly fast.

    A factor of ten in a voltage dependence can make a rate 10⁴⁰, where each evaluation is slow and useless.
    """
    guessed = ~objective.space.has_prior
    for _ in range(6 if guessed.any() else 0):
        if objective.fastest_rate(start) <= 1e3 * objective.fastest_rate(centre):
            break
        start = np.where(guessed, (start + centre) / 2, start)
    return start


def _hop(
    objective: Objective,
    key: tuple,
    centre: np.ndarray,
    scales: np.ndarray,
    best: np.ndarray | None,
    height: float,
    hops: int,
) -> dict[str, Any]:
    """Some ascents of one chain. `key` is (seed, chain, round)."""
    objective, rng = objective.rough(), generator(*key)
    summits = []
    for hop in range(hops):
        start = (
            centre
            if key[1:] == (0, 0) and hop == 0
            else _tamed(objective, _next_start(objective, best, centre, scales, rng), centre)
        )
        summits.append(Ascent(objective, start, scales).run(0.03, 150 + 10 * len(centre), height))
        if summits[-1].value > height:
            best, height = summits[-1].point, summits[-1].value
    return {
        field: [getattr(summit, field) for summit in summits]
        for field in ("point", "value", "converged", "evaluations")
    }


def _polish(objective: Objective, point: np.ndarray) -> dict[str, Any]:
    """Climbs from the measured curvature until Newton's method sees nothing more to gain."""
    evaluations, measuring = 0, objective.rough()
    for attempt in range(5):
        total, prior, scales = information(measuring, point)
        value, gradient = objective(point)
        held = pinned(objective, point)
        covariance = invert(total, scales, gradient, held)
        inward = np.where(
            point <= objective.space.low,
            np.maximum(gradient, 0),
            np.where(held, np.minimum(gradient, 0), gradient),
        )
        # Along a flat direction Newton's promise is noise, so no move counts for more than a few scales.
        cautious = invert(total + np.diag(0.1 / scales**2), scales, gradient, held)
        promise = inward @ cautious @ inward / 2
        evaluations += 2 * len(point) + 1
        if measuring is objective and attempt > 0 and (promise < 1e-3 or attempt == 4):
            break
        summit = Ascent(objective, point, scales, cautious).run(1e-5, 100 + 10 * len(point))
        evaluations += summit.evaluations
        if measuring is objective and summit.value - value < 1e-7:
            break
        point, measuring = summit.point, objective
    found = {
        "point": point,
        "value": value,
        "gradient": gradient,
        "covariance": covariance,
        "converged": promise < 0.05,
    }
    return found | {"total": total, "prior": prior, "scales": scales, "evaluations": evaluations}


def _connected(objective: Objective, a: Peak, b: Peak) -> bool:
    return bool(objective.values((a.point + b.point)[None] / 2)[0] > min(a.value, b.value) - 1)


def _merge(objective: Objective, peaks: list[Peak], by_height: bool = True) -> list[Peak]:
    """Ends at one height are one mode, since a ridge may curve. So are nearby ones with no valley between."""
    merged: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.value):
        for other in merged:
            gap = other.value - peak.value
            if (by_height and gap < 0.02) or (gap < 1 and _connected(objective, other, peak)):
                other.found, other.chains = other.found + peak.found, other.chains | peak.chains
                break
        else:
            merged.append(Peak(**vars(peak)))
    return merged


def _explore(job: Job, centre: np.ndarray, effort: float) -> Landscape:
    space, rough = job.space, job.objective.rough()
    scales = space.scales()
    # Nothing in the file says how large such a parameter is, so the data must.
    if (blind := ~space.log & ~space.has_prior & (space.values == 0)).any() and np.isfinite(
        rough.values(centre[None])[0]
    ):
        scales[blind] = conditional_sd(rough, centre, blind, 1e6 * scales)[blind] * math.sqrt(
            job.like._observed + 1
        )
    chains = max(2, math.ceil(4 * math.sqrt(effort))) if effort else 1
    hops = _HOPS_PER_TASK if effort else 1
    least = max(1, round(1.5 * len(centre) * math.sqrt(effort) / hops))
    work = sum(term.work for term, _ in rough.like._terms)
    bests: list[Peak | None] = [None] * chains
    found = Landscape([], 0, chains, 0, [])
    with job.bar("searching", least * chains) as bar:
        for turn in range(3 * least if effort else 1):
            bar.total = max(least, turn + 1) * chains
            tasks = [
                ((job.seed, c, turn), centre, scales, b and b.point, b.value if b else -math.inf, hops)
                for c, b in enumerate(bests)
            ]
            for chain, ends in enumerate(job.runner.map(_hop, tasks, bar.update)):
                found.ascents, found.evaluations = (
                    found.ascents + hops,
                    found.evaluations + int(ends["evaluations"].sum()),
                )
                for point, value, converged in zip(
                    ends["point"], ends["value"].tolist(), ends["converged"], strict=True
                ):
                    best = bests[chain]
                    if value > (best.value if best else -math.inf):
                        bests[chain] = Peak(point, value)
                    # An ascent that was given up is no mode, unless it was as high as any.
                    if converged or (np.isfinite(value) and (best is None or value > best.value - 1)):
                        found.peaks.append(Peak(point, value, 1, frozenset([chain])))
            found.peaks = _merge(rough, found.peaks)
            # Stop if one more round would overrun the budget.
            if found.peaks and found.evaluations * work * (turn + 2) / (turn + 1) > _BUDGET * effort:
                break
            if found.peaks:
                top = [peak for peak in found.peaks if peak.value > found.peaks[0].value - 1]
                bar.set_postfix_str(f"best {found.peaks[0].value:.2f}")
                agreeing = len(frozenset().union(*(peak.chains for peak in top)))
                if sum(peak.found for peak in top) >= 0.75 * found.ascents or (
                    turn + 1 >= least and agreeing >= max(2, chains / 2)
                ):
                    break
    if not found.peaks:
        raise InputError(
            f"{space.place}: the likelihood could not be computed at any start: "
            f"{job.like.why(space.natural(centre))}"
        )
    return found


def search(job: Job, start: str | Mapping[str, float], effort: float, depth: float) -> Landscape:
    """Modes down to `depth` log units below the best are polished, and given a covariance."""
    if not job.space.names:
        raise InputError(f"{job.space.place}: the model has no free parameter")
    if not job.like._observed:
        raise InputError("the data hold no observation to fit")
    found = _explore(job, starting_point(job, start), check.not_negative(effort, "effort"))
    rough, height = job.objective.rough(), found.peaks[0].value
    chosen = [peak for peak in found.peaks[:_MOST_POLISHED] if peak.value > height - depth]
    rest = found.peaks[len(chosen) :]
    found.mirrors = mirrors(rough, chosen[0].point)
    images = [Peak(job.space.clip(peak.point[order]), 0, 0) for peak in chosen for order in found.mirrors]
    for image in images[:_MOST_POLISHED]:
        image.value = rough.values(image.point[None])[0]
        if image.value > height - depth - 10 and not any(_connected(rough, peak, image) for peak in chosen):
            chosen.append(image)
    with job.bar("polishing", len(chosen)) as bar:
        for peak, polish in zip(
            chosen, job.runner.map(_polish, [(peak.point,) for peak in chosen], bar.update), strict=True
        ):
            peak.point, peak.value, peak.converged = (
                polish["point"],
                float(polish["value"]),
                bool(polish["converged"]),
            )
            peak.covariance, peak.polish = polish["covariance"], polish
            found.evaluations += int(polish["evaluations"])
    chosen = _merge(job.objective, chosen, by_height=not found.mirrors)
    found.peaks = chosen + rest
    return found


def search_warnings(job: Job, found: Landscape, missed_only: bool = False) -> list[str]:
    """`missed_only` is for those who sum over the modes, and care only that one may be missing."""
    best, names = found.peaks[0], job.space.names
    images = [best.point[order] for order in found.mirrors]
    twins = [
        p
        for p in found.polished()[1:]
        if any(_connected(job.objective, p, Peak(i, p.value - 1)) for i in images)
    ]
    warnings = []
    if found.ascents > 1 and sum(peak.found for peak in (best, *twins)) <= 1:
        warnings.append(
            f"The best mode was reached only once in {found.ascents} ascents, so a better one may exist. "
            "Raise the effort, or try other seeds."
        )
    if missed_only:
        return warnings
    if not best.converged:
        warnings.append(
            "The fit did not converge: the surface is still rising, or is not smooth. "
            "Look for parameters that run off, and give them priors or bounds."
        )
    for order in found.mirrors[:3]:
        swaps = ", ".join(f"{names[i]} with {names[j]}" for i, j in enumerate(order) if i < j)
        warnings.append(
            f"Swapping {swaps} leaves the likelihood unchanged, so each mode has a mirror image. "
            "Only a prior can choose between them."
        )
    rivals = [p for p in found.peaks[1:] if p.value > best.value - 2 and not any(p is twin for twin in twins)]
    if rivals:
        warnings.append(
            f"Another mode is only {abs(best.value - rivals[0].value):.2f} log units below the best, "
            "and the intervals ignore it. See the list of modes, or sample the posterior."
        )
    return warnings
