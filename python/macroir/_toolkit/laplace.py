"""The Macrologit and MacroTaylor updates for one sample, and the derivatives that they are made of."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _native
from .._errors import InputError
from .._frozen import Frozen
from . import arguments


@dataclass(frozen=True, eq=False)
class Softmax(Frozen):
    """p = softmax(θ, 0), with its `jacobian` (K, K − 1) and its `hessians` (K, K − 1, K − 1)."""

    occupancy: np.ndarray
    jacobian: np.ndarray
    hessians: np.ndarray


def softmax(logits: ArrayLike) -> Softmax:
    """The occupancy of K states from K − 1 logits, and its derivatives."""
    z = np.append(check.floats(logits, "logits", (None,)), 0)
    K = len(z)
    if K > check.MAX_STATES:
        raise InputError(f"logits make {K:,} states; the limit is {check.MAX_STATES}")
    p, jacobian, hessians = _native.core.softmax(z)
    return Softmax(p, jacobian.reshape(K, K)[:, :-1], hessians.reshape(K, K, K)[:, :-1, :-1])


@dataclass(frozen=True, eq=False)
class DataTerm(Frozen):
    """F_data = ½ ln V + δ²/2V, its derivatives by the occupancy, and the expectation of the Hessian."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    expected_hessian: np.ndarray


def _sample(
    current: float, currents: ArrayLike, variances: ArrayLike, channels: float, baseline: float, noise: float
) -> tuple:
    gamma = check.floats(currents, "currents", (None,))
    if not 1 < len(gamma) <= check.MAX_STATES:
        raise InputError(f"currents must have one entry for each of 2 to {check.MAX_STATES} states")
    observation = arguments.observation(check.number(current, "current"), channels, baseline, noise)
    return observation, gamma, arguments.by_state(variances, "variances", len(gamma), signed=False)


def _require_finite(*results: np.ndarray | float) -> None:
    if not all(np.isfinite(result).all() for result in results):
        raise InputError("the variance of the current is zero or the numbers overflow; give some noise")


def data_term(
    occupancy: ArrayLike,
    current: float,
    *,
    currents: ArrayLike,
    channels: float,
    noise: float,
    variances: ArrayLike = 0.0,
    baseline: float = 0.0,
) -> DataTerm:
    """The data's part of the objective at one occupancy. The arguments are those of `macrologit`."""
    sample = _sample(current, currents, variances, channels, baseline, noise)
    K = len(sample[1])
    value, gradient, hessian, expected = _native.core.data_term(
        sample, check.floats(occupancy, "occupancy", (K,))
    )
    _require_finite(value, hessian)
    return DataTerm(value, gradient, hessian.reshape(K, K), expected.reshape(K, K))


@dataclass(frozen=True, eq=False)
class LaplaceUpdate(Frozen):
    """The posterior after one sample.

    Attributes
    ----------
    occupancy, covariance
        μ and Σ per channel. The covariance of the fractions is Σ divided by the number of channels.
    mode, mode_covariance
        Where the objective is least, and the inverse of its curvature there: in the K − 1 logits from
        `macrologit`, and in the K fractions from `macrotaylor`.
    converged, iterations
        Of the Newton search.
    log_normal
        Whether the second-order mean left the simplex, so that a log-normal's moments were used instead.
    """

    occupancy: np.ndarray
    covariance: np.ndarray
    mode: np.ndarray
    mode_covariance: np.ndarray
    converged: bool
    iterations: int
    log_normal: bool


def _laplace(
    sample: tuple,
    prior: str,
    centre: np.ndarray,
    spread: np.ndarray,
    exact: bool,
    order: int,
    tolerance: float,
    iterations: int,
) -> LaplaceUpdate:
    K = len(centre)
    limits = check.positive(tolerance, "tolerance"), min(check.integer(iterations, "iterations", 0), 100_000)
    mu, Sigma, mode, C, *rest = _native.core.laplace(
        sample, prior, centre, spread, exact, order == 2, *limits
    )
    _require_finite(mu, Sigma, C)
    gauge = np.eye(K) if prior == "taylor" else np.eye(K)[:-1] - np.eye(K)[-1]
    return LaplaceUpdate(mu, Sigma.reshape(K, K), gauge @ mode, gauge @ C.reshape(K, K) @ gauge.T, *rest)


def macrologit(
    mean: ArrayLike,
    covariance: ArrayLike | None,
    current: float,
    *,
    currents: ArrayLike,
    channels: float,
    noise: float,
    variances: ArrayLike = 0.0,
    baseline: float = 0.0,
    prior: str = "occupancy",
    curvature: str = "gauss-newton",
    order: int = 2,
    tolerance: float = 1e-9,
    iterations: int = 200,
) -> LaplaceUpdate:
    """Condition a belief on one sample by a Laplace approximation in logits, which stays on the simplex.

    Parameters
    ----------
    mean, covariance
        The prior: (μ, Σ) if `prior` is ``"occupancy"``, or (m, S) of the K − 1 logits if it is ``"logits"``.
    current
        The observation y.
    currents, variances
        γ and σ², per state.
    channels, noise, baseline
        N, the instrument's variance, and the current without channels.
    curvature
        ``"gauss-newton"``, or ``"exact"`` to include that of softmax.
    order
        Of the mean: 2, or 1 for the occupancy at the mode.
    tolerance, iterations
        The search ends when no logit would move by more than `tolerance`, or after so many steps.
    """
    sample = _sample(current, currents, variances, channels, baseline, noise)
    K = len(sample[1])
    if check.choice(prior, "prior", ("occupancy", "logits")) == "logits":
        centre = np.append(check.floats(mean, "mean", (K - 1,)), 0)
        spread = np.pad(arguments.covariance_matrix(covariance, "covariance", K - 1), (0, 1))
    else:
        centre, _, spread = arguments.belief(mean, covariance, K)
    if check.integer(order, "order") > 2:
        raise InputError(f"order must be 1 or 2, not {order}")
    exact = check.choice(curvature, "curvature", ("gauss-newton", "exact")) == "exact"
    return _laplace(sample, prior, centre, spread, exact, order, tolerance, iterations)


def macrotaylor(
    occupancy: ArrayLike,
    covariance: ArrayLike | None,
    current: float,
    *,
    currents: ArrayLike,
    channels: float,
    noise: float,
    variances: ArrayLike = 0.0,
    baseline: float = 0.0,
    tolerance: float = 1e-12,
    iterations: int = 200,
) -> LaplaceUpdate:
    """As `macrologit`, but on the occupancies themselves, so the result can leave the simplex."""
    sample = _sample(current, currents, variances, channels, baseline, noise)
    centre, _, spread = arguments.belief(occupancy, covariance, len(sample[1]))
    return _laplace(sample, "taylor", centre, spread, False, 1, tolerance, iterations)
