"""The jackknife over cells: a covariance of a joint fit's estimates that allows for the cells' differing.

Let sᵢ be the gradient of cell i and Hᵢ its curvature, for the shared parameters once its local ones are
eliminated. With H their sum and the prior's, leaving that cell out moves the estimate by about
dᵢ = −(H − Hᵢ)⁻¹sᵢ. For G cells the covariance is (G − 1)/G Σ (dᵢ − d̄)(dᵢ − d̄)ᵀ + H⁻¹ H_prior H⁻¹.

Reference: Efron (1982), The Jackknife, the Bootstrap and Other Resampling Plans, chapter 3.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from .._algorithms.bfgs import maximize
from .._algorithms.curvature import invert
from .._algorithms.modes import Mode
from .._algorithms.target import Target
from .._algorithms.tasks import Evaluated, Task
from .._data.named import identities
from .._likelihood.term import Trait
from .._results.arrowhead import regression
from .cells import Cells
from .job import Job
from .mixed_effects import mixed_effects
from .sandwich import root_of
from .target import LikelihoodTarget

_LONGEST_STEP = 0.2  # in units of the scales; beyond it one Newton step is doubtful, and the fit is repeated
_MOST_REFITS = 8  # This keeps the work linear in the number of cells, most of which then have little pull.


@dataclass(frozen=True, eq=False)
class Jackknife:
    """A covariance, its degrees of freedom, and the parameters on which the cells disagree.

    If they do, `mixed` has rows for the mixed-effects estimate and its interval's ends, with NaN for local
    coordinates. A parameter is `biased` if that estimate is over a standard error from the joint one, and the
    covariance then includes the square of the difference.
    """

    covariance: np.ndarray
    degrees: int
    disagree: list[str]
    biased: Sequence[str] = ()
    mixed: np.ndarray | None = None


def jackknife(job: Job, mode: Mode, within: np.ndarray, level: float) -> Jackknife | None:
    """The jackknife at a polished mode, or None if it should not replace `within`, the cells' own covariance.

    It does for three or more named cells, and for any that disagree by more than their own errors allow.
    """
    like, curvature = job.like, mode.measured
    if len({identity.cell for identity in identities(like.data)}) < 2:
        return None
    cells = Cells(job.target)
    shared, count = cells.shared, len(cells.uses)
    if not len(shared):
        return None
    square = np.ix_(shared, shared)
    within = np.where(np.isnan(within).any(), curvature.covariance, within)
    inverse = partial(
        invert,
        scales=curvature.scales[shared],
        gradient=job.target.value_and_gradient(mode.point)[1][shared],
        on_bound=job.target.on_bound(mode.point)[shared],
    )
    scores, informations = zip(
        *(cells.reduced(cell, mode.point, curvature) for cell in cells.uses), strict=True
    )
    total = sum(informations) + curvature.prior_information[square]
    covariance = inverse(total)
    without = np.array([inverse(total - information) for information in informations])
    moves = -np.einsum("cij,cj->ci", without, scores) * ~job.target.on_bound(mode.point)[shared]

    # If the cells were alike, each move would have the variance that leaving its cell out adds.
    inflation = np.maximum(1, within.diagonal() / curvature.covariance.diagonal())[shared]
    expected = np.maximum((without - covariance).diagonal(axis1=1, axis2=2), 1e-3 * covariance.diagonal())
    excess = np.mean(moves**2 / expected, axis=0) / inflation
    chance = special.chdtri(count - 1, 0.005 / len(shared)) / (count - 1)
    disagree = [like.names[index] for index in shared[excess > max(2, chance)]]
    if not disagree and (count < 3 or not all(item.cell for item in like.data)):
        return None

    sizes = np.abs(moves / curvature.scales[shared]).max(axis=1)
    doubtful = [index for index in np.argsort(-sizes)[:_MOST_REFITS] if sizes[index] > _LONGEST_STEP]
    tasks = [_Refit(int(i), mode.point, curvature.scales, curvature.covariance) for i in doubtful]
    for index, refit in zip(doubtful, job.stage("leaving cells out", job.target, tasks), strict=True):
        moves[index] = (refit.points - mode.point)[shared]
    moves -= moves.mean(axis=0)
    between = moves.T @ moves * (count - 1) / count
    between += covariance @ curvature.prior_information[square] @ covariance

    # Few cells may agree by chance, and span few directions. No interval is narrower than their own errors.
    degrees, upper = int(cells.users[shared].min()) - 1, (1 + level) / 2
    root = root_of(within[square])
    whiten = np.linalg.pinv(root, rcond=1e-15)
    ratios, directions = np.linalg.eigh(whiten @ between @ whiten.T)
    least = (special.ndtri(upper) / special.stdtrit(degrees, upper)) ** 2
    carry = regression(within[shared], shared)
    carried = carry @ root @ directions
    covariance = within + carried * (np.maximum(ratios, least) - 1) @ carried.T
    # Least squares takes no misfit for gating, and its curvature does not say how sure a cell is.
    if not disagree or count < 3 or like.has(Trait.LEAST_SQUARES):
        return Jackknife(covariance, degrees, disagree)
    means, errors = mixed_effects(cells, mode)
    bias = mode.point[shared] - means
    is_biased = bias**2 > covariance.diagonal()[shared]
    bias = carry @ (bias * is_biased)
    mixed = np.full((3, len(mode.point)), np.nan)
    mixed[:, shared] = means + np.outer([0, -1, 1], errors * special.stdtrit(degrees, upper))
    biased = [like.names[index] for index in shared[is_biased]]
    return Jackknife(covariance + np.outer(bias, bias), degrees, disagree, biased, mixed)


@dataclass(frozen=True, eq=False)
class _Refit(Task[Evaluated]):
    """Climbs from the joint estimate without one cell."""

    cell: int
    point: np.ndarray
    scales: np.ndarray
    covariance: np.ndarray

    stored_name = "_without_cell"
    result_type = Evaluated
    divides = False

    def run(self, target: Target) -> Evaluated:
        assert isinstance(target, LikelihoodTarget)
        cells = Cells(target)
        left_out = list(cells.terms)[self.cell]
        others = cells.target_of([term for term in cells.like.terms if term.cell != left_out])
        end = maximize(others, self.point, scales=self.scales, covariance=self.covariance, tolerance=1e-3).end
        return Evaluated(end.point, np.array(end.log_posterior))
