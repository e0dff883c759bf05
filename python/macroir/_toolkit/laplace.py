"""The Macrologit and MacroTaylor updates for one sample, and the derivatives that they are made of.

Both are Laplace approximations: they minimise the negative log posterior of the occupancy by Newton's method,
and take the inverse of its Hessian there as the covariance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _native
from .._docstrings import shared_parameters
from .._errors import InputError
from .._frozen import Frozen
from . import arguments

_sample_docs = shared_parameters("""
    current
        y, the observed current.
    currents
        γ, the current of each state, of shape (K,).
    channels
        N, the number of channels.
    noise
        The variance that the instrument adds to the current.
    variances
        σ², the variance of one channel's current in each state, or one number for all. The default is 0.
    baseline
        The current without any channels. The default is 0.
    iterations
        The largest number of Newton steps. The default is 200.
    """)


@dataclass(frozen=True, eq=False)
class Softmax(Frozen):
    """The result of `softmax`.

    Attributes
    ----------
    occupancy
        p, of shape (K,).
    jacobian
        The derivative of each p[i] by each logit, of shape (K, K − 1).
    hessians
        The second derivatives of each p[i], of shape (K, K − 1, K − 1).
    """

    occupancy: np.ndarray
    jacobian: np.ndarray
    hessians: np.ndarray


def softmax(logits: ArrayLike) -> Softmax:
    """Turn K − 1 logits into the occupancy of K states, with its first and second derivatives.

    With the last state's logit fixed at zero, p[i] = exp(θ[i]) / Σ exp(θ[j]).

    Parameters
    ----------
    logits
        θ, the logarithm of each state's occupancy divided by the last state's, of shape (K − 1,).

    Returns
    -------
    Softmax
        The occupancy and its derivatives.

    Examples
    --------
    >>> print(macroir.toolkit.softmax([np.log(3)]).occupancy)
    [0.75 0.25]
    """
    z = np.append(check.floats(logits, "logits", (None,)), 0)
    K = len(z)
    if K > check.MAX_STATES:
        raise InputError(f"logits make {K:,} states; the limit is {check.MAX_STATES}")
    p, jacobian, hessians = _native.core.softmax(z)
    return Softmax(p, jacobian.reshape(K, K)[:, :-1], hessians.reshape(K, K, K)[:, :-1, :-1])


@dataclass(frozen=True, eq=False)
class DataTerm(Frozen):
    """The result of `data_term`.

    Attributes
    ----------
    value
        The negative log-likelihood of the sample, without its constant.
    gradient, hessian
        Its first and second derivatives by the occupancy, of shape (K,) and (K, K).
    expected_hessian
        The Hessian averaged over the possible observations (the Fisher information), which is never
        indefinite.
    """

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    expected_hessian: np.ndarray


class _Sample(NamedTuple):
    """An observed current, with one channel's mean current and its variance in each state."""

    observation: arguments.Observation
    currents: np.ndarray
    variances: np.ndarray


def _sample(
    current: float, currents: ArrayLike, variances: ArrayLike, channels: float, baseline: float, noise: float
) -> _Sample:
    gamma = check.floats(currents, "currents", (None,))
    if not 1 < len(gamma) <= check.MAX_STATES:
        raise InputError(f"currents must have one entry for each of 2 to {check.MAX_STATES} states")
    observation = arguments.observation(
        check.number(current, "current"), channels=channels, baseline=baseline, noise=noise
    )
    return _Sample(observation, gamma, arguments.by_state(variances, "variances", len(gamma), signed=False))


def _require_finite(*results: np.ndarray | float) -> None:
    if not all(np.isfinite(result).all() for result in results):
        raise InputError("the variance of the current is zero or the numbers overflow; give some noise")


@_sample_docs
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
    """Compute the negative log-likelihood of one sample at a given occupancy p, with its derivatives.

    This is the data's term in what `macrologit` and `macrotaylor` minimise:

        ½ ln V + δ² / 2V        V = noise + N pᵀσ²        δ = y − baseline − N pᵀγ

    Parameters
    ----------
    occupancy
        p, the fraction of the channels in each state, of shape (K,).

    Returns
    -------
    DataTerm
        The value, the gradient and the Hessian.

    Examples
    --------
    >>> macroir.toolkit.data_term([0.5, 0.5], -52.0, currents=[0, -1], channels=100, noise=1.0).value
    2.0
    """
    sample = _sample(current, currents, variances, channels, baseline, noise)
    K = len(sample.currents)
    value, gradient, hessian, expected = _native.core.data_term(
        sample, check.floats(occupancy, "occupancy", (K,))
    )
    _require_finite(value, hessian)
    return DataTerm(value, gradient, hessian.reshape(K, K), expected.reshape(K, K))


@dataclass(frozen=True, eq=False)
class LaplaceUpdate(Frozen):
    """The result of `macrologit` or `macrotaylor`: the posterior belief after one sample.

    Attributes
    ----------
    occupancy, covariance
        μ and Σ, per channel. The covariance of the fractions is Σ divided by the number of channels.
    mode, mode_covariance
        Where the negative log posterior is smallest, and the inverse of its Hessian there. They are in the K
        − 1 logits for `macrologit`, and in the K fractions for `macrotaylor`.
    converged, iterations
        Whether Newton's method converged, and how many steps it took.
    log_normal
        Whether the second-order mean had a negative occupancy, so that the moments of a log-normal
        distribution were used instead.
    """

    occupancy: np.ndarray
    covariance: np.ndarray
    mode: np.ndarray
    mode_covariance: np.ndarray
    converged: bool
    iterations: int
    log_normal: bool


def _laplace(
    sample: _Sample,
    prior: str,
    centre: np.ndarray,
    spread: np.ndarray,
    tolerance: float,
    iterations: int,
    *,
    exact: bool = False,
    order: int = 1,
) -> LaplaceUpdate:
    """Run the update from a prior with the mean `centre` and the covariance `spread`.

    `prior` is "logits" or "occupancy" for Macrologit, by what those two describe, and "taylor" for
    MacroTaylor.
    """
    K = len(centre)
    limits = check.positive(tolerance, "tolerance"), min(check.integer(iterations, "iterations", 0), 100_000)
    mu, Sigma, mode, C, *rest = _native.core.laplace(
        sample, prior, centre, spread, exact, order == 2, *limits
    )
    _require_finite(mu, Sigma, C)
    # The core works with K logits. Users get K − 1, each measured from the last state's.
    transform = np.eye(K) if prior == "taylor" else np.eye(K)[:-1] - np.eye(K)[-1]
    return LaplaceUpdate(
        mu, Sigma.reshape(K, K), transform @ mode, transform @ C.reshape(K, K) @ transform.T, *rest
    )


@_sample_docs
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
    """Condition a belief on one sample by a Laplace approximation in logits, so that it stays positive.

    The occupancy is p = softmax(θ, 0), and the logits θ have a normal prior with the mean m and the
    covariance S. Newton's method minimises `data_term` at p plus ½ (θ − m)ᵀ S⁻¹ (θ − m).

    Parameters
    ----------
    mean
        The prior's mean: the occupancy μ of shape (K,), or m of shape (K − 1,) if `prior` is ``"logits"``.
    covariance
        The prior's covariance: Σ per channel, or S if `prior` is ``"logits"``. In place of Σ, None stands for
        independent channels.
    prior
        What `mean` and `covariance` describe: ``"occupancy"`` (the default) or ``"logits"``.
    curvature
        ``"gauss-newton"`` (the default) leaves the second derivatives of softmax out of the Hessian, and
        ``"exact"`` includes them.
    order
        With 2 (the default), the posterior mean is corrected for the curvature of softmax. With 1, it is the
        occupancy at the mode.
    tolerance
        The minimisation ends when no logit would move by more than this. The default is 1e-9.

    Returns
    -------
    LaplaceUpdate
        The posterior belief, and whether the minimisation converged.

    Examples
    --------
    An observation far below its prediction leaves the open state's occupancy positive. With `macrotaylor` it
    becomes negative.

    >>> sample = {"currents": [0, 1], "channels": 20, "noise": 1.0}
    >>> print(macroir.toolkit.macrologit([0.95, 0.05], None, -8.0, **sample).occupancy.min() > 0)
    True
    >>> print(macroir.toolkit.macrotaylor([0.95, 0.05], None, -8.0, **sample).occupancy.min() > 0)
    False
    """
    sample = _sample(current, currents, variances, channels, baseline, noise)
    K = len(sample.currents)
    if check.choice(prior, "prior", ("occupancy", "logits")) == "logits":
        centre = np.append(check.floats(mean, "mean", (K - 1,)), 0)
        spread = np.pad(arguments.covariance_matrix(covariance, "covariance", K - 1), (0, 1))
    else:
        centre, _, spread = arguments.belief(mean, covariance, K)
    if check.integer(order, "order") > 2:
        raise InputError(f"order must be 1 or 2, not {order}")
    exact = check.choice(curvature, "curvature", ("gauss-newton", "exact")) == "exact"
    return _laplace(sample, prior, centre, spread, tolerance, iterations, exact=exact, order=order)


@_sample_docs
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
    """Condition a belief on one sample by a Laplace approximation in the occupancies themselves.

    It agrees with `macrologit` when no occupancy is near zero, but unlike that it can make one negative.

    Parameters
    ----------
    occupancy
        μ, the mean fraction of the channels in each state before the sample, of shape (K,).
    covariance
        Σ, the covariance per channel, of shape (K, K). None stands for independent channels, for which Σ =
        diag μ − μμᵀ.
    tolerance
        The minimisation ends when a Newton step would be smaller than this. The default is 1e-12.

    Returns
    -------
    LaplaceUpdate
        The posterior belief, and whether the minimisation converged.

    Examples
    --------
    With little noise, a current of −58 from 100 channels means that about 58 of them are open.

    >>> sample = {"currents": [0, -1], "channels": 100, "noise": 1.0}
    >>> print(macroir.toolkit.macrotaylor([0.5, 0.5], None, -58.0, **sample).occupancy.round(2))
    [0.42 0.58]
    """
    sample = _sample(current, currents, variances, channels, baseline, noise)
    centre, _, spread = arguments.belief(occupancy, covariance, len(sample.currents))
    return _laplace(sample, "taylor", centre, spread, tolerance, iterations)
