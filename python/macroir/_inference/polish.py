"""Takes the best modes of a search, and their mirror images, to full precision."""

from typing import Any

import numpy as np

from .ascent import Ascent
from .curvature import information, invert, pinned
from .job import Job
from .objective import Objective
from .peaks import Landscape, Peak, connected, merge
from .symmetry import mirrors

_MOST_POLISHED = 8


def polish_best(job: Job, found: Landscape, depth: float) -> None:
    """Modes down to `depth` log units below the best are polished, and given a covariance."""
    rough, height = job.objective.rough(), found.peaks[0].value
    chosen = [peak for peak in found.peaks[:_MOST_POLISHED] if peak.value > height - depth]
    rest = found.peaks[len(chosen) :]
    found.mirrors = mirrors(rough, chosen[0].point)
    images = [Peak(job.space.clip(peak.point[order]), 0, 0) for peak in chosen for order in found.mirrors]
    for image in images[:_MOST_POLISHED]:
        image.value = rough.values(image.point[None])[0]
        if image.value > height - depth - 10 and not any(connected(rough, peak, image) for peak in chosen):
            chosen.append(image)
    with job.bar("polishing", len(chosen)) as bar:
        for peak, polish in zip(
            chosen, job.runner.map(_polish, [(peak.point,) for peak in chosen], bar.update), strict=True
        ):
            peak.point = polish["point"]
            peak.value = float(polish["value"])
            peak.converged = bool(polish["converged"])
            peak.covariance, peak.polish = polish["covariance"], polish
            found.evaluations += int(polish["evaluations"])
    chosen = merge(job.objective, chosen, by_height=not found.mirrors)
    found.peaks = chosen + rest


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
