"""The posterior as functions of a plain vector, for use with other samplers."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._docstrings import shared_parameters
from .._errors import InputError
from .._frozen import Frozen
from .._likelihood.likelihood import Likelihood, compiled
from .._printing import counted
from .target import LikelihoodTarget

_point_docs = shared_parameters("""
    u
        A point, with one coordinate for each of `names`.
    """)


class Posterior(Frozen):
    """The prior, likelihood and posterior as functions of a vector, for use with other samplers.

    The vector, called a point, holds the logarithm of each log-scale parameter, and each linear one as it is.
    The densities are those of the point, and the prior is normalised, so that evidences come out right.
    Outside the bounds, or where the likelihood cannot be computed, a log density is −inf and its gradient is
    zero. The object and its methods can be pickled.

    Parameters
    ----------
    like
        The likelihood, which holds the model and the data. Every free parameter needs a prior.

    Examples
    --------
    >>> model = macroir.Model.load("two_state")
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.03, agonist=[2, 20])
    >>> data = macroir.simulate(model, jumps.hold(0.03, agonist=0).sample(1e-3), seed=1)
    >>> posterior = macroir.Posterior(macroir.Likelihood(model, data))
    >>> u = posterior.point({"kon": 15})
    >>> round(posterior.values(u)["kon"], 6)
    15.0
    >>> value, gradient = posterior.value_and_grad(u)
    >>> bool(np.isclose(value, posterior.log_prior(u) + posterior.loglik(u)))
    True
    """

    _like: Likelihood
    _target: LikelihoodTarget

    def __init__(self, like: Likelihood) -> None:
        self._set(_like=like, _target=LikelihoodTarget(compiled(like)))
        self._target.space.require_priors()

    @property
    def names(self) -> list[str]:
        """The name of the parameter in each coordinate."""
        return self._like.names

    def point(self, values: Mapping[str, float] | None = None) -> np.ndarray:
        """Return the point for the model's values.

        Parameters
        ----------
        values
            Values by name that replace the model's. By default there are none.
        """
        slots = self._target.like.slots
        return self._target.space.checked_point(slots.vector(values)[slots.free])

    @_point_docs
    def values(self, u: ArrayLike) -> dict[str, float]:
        """Return the value of each free parameter at a point, by name."""
        return dict(zip(self.names, self._target.space.natural(self._checked(u)).tolist(), strict=True))

    def prior_transform(self, cube: ArrayLike) -> np.ndarray:
        """Map the unit cube to points, so that a uniform draw becomes a draw from the prior.

        Parameters
        ----------
        cube
            A number between 0 and 1 for each of `names`.
        """
        return self._target.space.quantiles(self._checked(cube))

    @_point_docs
    def log_prior(self, u: ArrayLike) -> float:
        """Return the log density of the prior."""
        point = self._checked(u)
        return float(self._target.space.log_density(point)[0]) if self._target.contains(point) else -math.inf

    @_point_docs
    def loglik(self, u: ArrayLike) -> float:
        """Return the log-likelihood, which ignores the bounds."""
        return self._like(self._target.space.natural(self._checked(u)))

    @_point_docs
    def log_posterior(self, u: ArrayLike) -> float:
        """Return `log_prior` plus `loglik`, which is the log posterior density up to a constant."""
        return self._target.value(self._checked(u))

    @_point_docs
    def value_and_grad(self, u: ArrayLike) -> tuple[float, np.ndarray]:
        """Return `log_posterior` and its gradient."""
        point = self._checked(u)
        if not self._target.contains(point):
            return -math.inf, np.zeros(len(point))
        return self._target.value_and_gradient(point)

    @_point_docs
    def gradient(self, u: ArrayLike) -> np.ndarray:
        """Return the gradient of `log_posterior`."""
        return self.value_and_grad(u)[1]

    def __repr__(self) -> str:
        return f"<Posterior of {self._like.model.name!r}: {counted(len(self.names), 'parameter')}>"

    def _checked(self, u: ArrayLike) -> np.ndarray:
        point = check.numeric(u, "the point").astype(float)
        if point.shape != self._target.low.shape:
            raise InputError(f"a point has {len(self.names)} coordinates, not the shape {point.shape}")
        return point
