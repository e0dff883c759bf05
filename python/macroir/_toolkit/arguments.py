"""Checks that the toolkit's functions share."""

from typing import Any

import numpy as np

from .. import _checks as check
from .._errors import InputError


def by_state(value: Any, what: str, states: int, signed: bool = True) -> np.ndarray:
    """One number for all states, or one for each."""
    array = check.floats(value, what, (states,) if np.ndim(value) else ())
    if not signed and array.min() < 0:
        raise InputError(f"{what} cannot be negative")
    return np.broadcast_to(array, states)


def covariance_matrix(value: Any, what: str, size: int) -> np.ndarray:
    matrix = check.square(value, what, size)
    slack = 1e-8 * np.abs(matrix).max() + 1e-14
    if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise InputError(f"{what} must be symmetric and positive semidefinite")
    return (matrix + matrix.T) / 2


def belief(occupancy: Any, covariance: Any, states: int, unconditioned: Any = None) -> tuple[np.ndarray, ...]:
    """(μ, m, Σ) as the core takes them. Without a covariance the channels are independent."""
    mu = check.occupancy(occupancy, "occupancy", states, signed=unconditioned is not None)
    m = mu if unconditioned is None else check.occupancy(unconditioned, "unconditioned", states)
    if covariance is None:
        return mu, m, np.diag(mu) - np.outer(mu, mu)
    Sigma = covariance_matrix(covariance, "covariance", states)
    if np.abs(Sigma.sum(axis=1)).max() > 1e-6 * max(1, np.abs(Sigma).max()):
        raise InputError("the rows of covariance must add up to 0, because the occupancies add up to 1")
    return mu, m, Sigma


def observation(y: float, channels: float, baseline: float, noise: float) -> tuple[float, ...]:
    return (
        y,
        check.positive(channels, "channels"),
        check.number(baseline, "baseline"),
        check.not_negative(noise, "noise"),
    )
