"""A start for the method hmm whose levels lie on those of the trace.

Its likelihood has a peak for every way in which the two sets of levels can overlap, and is flat where they do
not. So an ascent from a guessed current and baseline would seldom reach the right one.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _units
from .._data.acquisition import is_observed
from .._data.idealize.shut import Tracked, track_levels
from .._data.recording import Recording
from .._errors import Failure, InputError
from .._likelihood.hmm import HmmTerm
from .._likelihood.kinetics import evaluate
from .target import LikelihoodTarget

_MOST_SAMPLES = 500_000


def _tracked(data: Recording, factor: float) -> Tracked | None:
    sweeps = [sweep for sweep in data._sweeps if is_observed(sweep)][
        : 1 + _MOST_SAMPLES // max(data._sizes())
    ]
    traces = [factor * np.asarray(sweep.current)[:_MOST_SAMPLES].astype(float) for sweep in sweeps]
    try:
        return track_levels(traces, None, None) if traces and data.observed >= 100 else None
    except InputError:
        return None


def levels_seen(data: Any) -> int:
    """How many levels stand out in a trace, or 0."""
    return len(tracked.levels) if (tracked := _tracked(data, 1)) else 0


def on_the_levels(target: LikelihoodTarget, point: np.ndarray) -> np.ndarray:
    """The point with the currents, baseline and noise that each trace shows, where that fits it better."""
    for term in target.like.observed_terms:
        if isinstance(term, HmmTerm):
            points = np.array([point, *_candidates(target, term, point)])
            rows = target.like.slots.rows(target.space.natural(points))[:, term.slots]
            point = points[term.batch(rows, 1).argmax()]
    return point


def _candidates(target: LikelihoodTarget, term: HmmTerm, point: np.ndarray) -> Iterator[np.ndarray]:
    """A point for each level that may be the shut one."""
    from scipy.optimize import least_squares  # It is slow to import.

    model, slots, data = term.model, target.like.slots, term.data[0]
    scheme, factor = model._scheme, _units.factor(data.units.get("current"), model.units["current"])
    noises = [scheme.white_noise, scheme.constant_noise, *[scheme.sample_noise] * (scheme.sample_noise >= 0)]
    moved = slots.coordinates[
        term.slots[scheme.parameters_behind(np.array([*scheme.currents, scheme.baseline, *noises]))]
    ]
    moved = moved[moved >= 0]
    if not len(moved) or np.ptp(evaluate(model, term.levels, "currents")[0], axis=0).any():
        return
    if (tracked := _tracked(data, factor)) is None:
        return
    size, seen = tracked.tracker.amplitude, tracked.levels
    middle = np.median(np.concatenate([line.values for line in tracked.tracker.baselines]))
    interval = data._sample_interval_in(model.units["time"]) or data.duration[-1]
    cutoffs = [2 * each.cutoff_hz * _units.factor(model.units["time"], "s") for each in data.lowpass]
    bandwidth = min(cutoffs, default=1 / interval)

    def moved_to(x: np.ndarray) -> np.ndarray:
        other = point.copy()
        other[moved] += x
        return target.clip(other)

    def misfit(x: np.ndarray, shut: float, step: float) -> np.ndarray:
        vector = slots.vector(target.space.natural(moved_to(x)))[term.slots]
        entries = "currents", "baseline", "white_noise", "constant_noise", "sample_noise"
        currents, baseline, white, constant, sample = (
            value[0] for value in evaluate(model, term.levels[:1], *entries, vector=vector)
        )
        variance = white * bandwidth + constant + sample * (scheme.sample_noise >= 0)
        # The last terms keep the parameters that need not move where they are.
        errors = [(currents[np.abs(currents).argmax()] - step) / size, (baseline - shut) / size]
        return np.append(
            [*errors, np.log(variance / (tracked.noise**2 + 1e-4 * size**2) + 1e-30)], 1e-3 * x / scales
        )

    scales = np.where(target.space.log_scale[moved], 1, size)
    channels = round(model._channels(slots.vector(target.space.natural(point))[term.slots]))
    spare = channels + 1 - len(seen)  # the levels that are not seen, or with a minus those too many
    for sign, end in ((1, seen[0]), (-1, seen[-1])):
        for beyond in range(min(0, spare), max(0, spare) + 1):
            goal = middle + size * (end.index - sign * beyond), sign * size
            try:
                yield moved_to(least_squares(misfit, 0 * scales, args=goal, x_scale=scales, max_nfev=50).x)
            except (Failure, ValueError):
                continue
