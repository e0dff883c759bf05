"""Carries the modes of a part of the data over to more of them, in a few evaluations.

The part's curvature, scaled up, is close to the whole's. So a short quasi-Newton ascent converges, and the
curvature is then measured once, with one gradient for each coordinate.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .bfgs import maximize
from .curvature import Curvature, forward_hessian, invert, minus_hessian
from .modes import Mode, Search, lies_at, merge
from .polish import Polished, expected_gain
from .search import Ends
from .target import Target
from .tasks import Task, TaskMap

_RIVAL_DEPTH = 5  # log units; more data seldom raise a mode that was lower than this
_MOST_STEPS = 15


@dataclass(frozen=True, eq=False)
class _Climb(Task[Ends]):
    point: np.ndarray
    scales: np.ndarray
    covariance: np.ndarray

    stored_name = "_climb"
    result_type = Ends

    def run(self, target: Target) -> Ends:
        end = maximize(
            target,
            self.point,
            scales=self.scales,
            covariance=self.covariance,
            tolerance=0.03,
            iterations=_MOST_STEPS,
            least_steps=1,
        )
        return Ends.of([end])


@dataclass(frozen=True, eq=False)
class _Measure(Task[Polished]):
    point: np.ndarray
    scales: np.ndarray
    steps: np.ndarray

    stored_name = "_measure"
    result_type = Polished

    def run(self, target: Target) -> Polished:
        point, scales = self.point, self.scales
        value, gradient, total = forward_hessian(target, point, self.steps)
        prior = minus_hessian(
            target, lambda x: target.prior.log_density(x)[1], point, self.steps, np.arange(len(point))
        )
        inverse = partial(invert, total, scales=scales, gradient=gradient, on_bound=target.on_bound(point))
        gain = expected_gain(target, point, gradient, inverse(damped=True))
        return Polished(total, prior, scales, inverse(), point, value, gain < 0.05, len(point) + 1)


def _climb(target: Target, modes: list[Mode], task_map: TaskMap) -> tuple[list[Mode], int]:
    tasks = []
    for mode in modes:
        settings = {"gradient": np.zeros(len(mode.point)), "on_bound": target.on_bound(mode.point)}
        covariance = invert(mode.measured.information, scales=mode.measured.scales, damped=True, **settings)
        tasks.append(_Climb(mode.point, mode.measured.scales, covariance))
    ends = task_map.stage("climbing on more data", target, tasks)
    moved = [
        replace(m, point=e.points[0], log_posterior=float(e.values[0]))
        for m, e in zip(modes, ends, strict=True)
    ]
    return moved, sum(int(end.evaluations[0]) for end in ends)


def _scaled(curvature: Curvature, growth: float) -> Curvature:
    information = (curvature.information - curvature.prior_information) * growth + curvature.prior_information
    return replace(curvature, information=information)


def without_images(target: Target, search: Search) -> Search:
    """The search with only its polished modes, and with one of each set of mirror images."""
    modes: list[Mode] = []
    for mode in search.polished:
        images = [mode.point[order] for order in search.symmetries]
        twin = next((i for i, m in enumerate(modes) if any(lies_at(target, m, x) for x in images)), None)
        if twin is None:
            modes.append(mode)
        else:
            modes[twin] = replace(modes[twin], found=modes[twin].found + mode.found)
    return replace(search, modes=tuple(modes))


def finish(target: Target, search: Search, *, growth: float, most: int, task_map: TaskMap) -> Search:
    """The search on a target with `growth` times its data, for the `most` best of its polished modes."""
    height, flat = search.best.log_posterior, search.best.measured.has_flat_direction
    modes = [mode for mode in search.modes[:most] if mode.log_posterior > height - _RIVAL_DEPTH]
    modes, evaluations = _climb(
        target, [replace(m, curvature=_scaled(m.measured, growth)) for m in modes], task_map
    )
    best, *rivals = merge(target, modes, by_height=flat)
    for attempt in range(3):
        curvature = best.measured
        sd = np.minimum(np.abs(curvature.information.diagonal() + 1e-300) ** -0.5, curvature.scales)
        (end,) = task_map.stage(
            "measuring the curvature", target, [_Measure(best.point, curvature.scales, sd / 300)]
        )
        best, evaluations = (
            replace(best, curvature=end, converged=end.converged),
            evaluations + end.evaluations,
        )
        if end.converged or attempt == 2:
            break
        (best,), spent = _climb(target, [best], task_map)
        evaluations += spent
        if best.log_posterior < end.value + 0.5:  # So short a move leaves the curvature as it was.
            best = replace(best, converged=True)
            break
    return replace(search, modes=(best, *rivals), evaluations=search.evaluations + evaluations)


def with_images(target: Target, search: Search) -> Search:
    """The search with the mirror images of its best mode, between which only a prior can choose."""
    best, images = search.best, []
    for order in search.symmetries:
        square, found = np.ix_(order, order), best.measured
        curvature = Curvature(
            found.information[square],
            found.prior_information[square],
            found.scales[order],
            found.covariance[square],
        )
        point = best.point[order]
        images.append(
            replace(best, log_posterior=target.value(point), point=point, curvature=curvature, found=0)
        )
    # The part has already chosen the image that the priors favour.
    others = merge(target, [*images, *search.modes[1:]], by_height=False)
    return replace(
        search,
        modes=(
            best,
            *(m for m in others if np.isfinite(m.log_posterior) and not lies_at(target, best, m.point)),
        ),
    )
