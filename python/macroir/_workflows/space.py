"""The free parameters as the coordinates of a point, with their bounds and priors."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from .._errors import InputError
from .._model.parameter import Parameter, prior_of, split_copy

_LOG_LIMIT = 300.0  # This keeps a log-scale parameter and its square finite.


class Space:
    """Converts between parameters and points, and is the `Prior` of a target.

    A point holds the logarithm of each log-scale parameter, and each linear one as it is. Each prior is
    normal or log-normal, truncated at the bounds and normalised. Its density is that of the point's
    coordinate, so it includes the Jacobian of the logarithm.

    Parameters
    ----------
    parameters
        The free parameters, by name.
    source
        The model's file or name, for error messages.
    priors
        False makes the density flat. The priors then still say where a search should start.
    """

    def __init__(self, parameters: Mapping[str, Parameter], source: str, priors: bool = True) -> None:
        self.names, self.source = list(parameters), source
        entries = list(parameters.values())
        self.log_scale = np.array([p.scale == "log" for p in entries], dtype=bool)
        self.values = np.array([p.value for p in entries])
        stated = [prior_of(p) for p in entries]
        self.has_prior = np.array([prior is not None for prior in stated], dtype=bool)
        self._log_normal = np.array([bool(prior and prior.logarithmic) for prior in stated], dtype=bool)
        self._mean = np.array([prior.mean if prior else 1.0 for prior in stated])
        self._sd = np.array([prior.sd if prior else 1.0 for prior in stated])
        used = self.has_prior & priors

        positive = self.log_scale | (self._log_normal & used)
        self._require_positive(self.values, positive)
        bounds = np.array([p.bounds or (-math.inf, math.inf) for p in entries]).reshape(-1, 2)
        self.bounds = np.where(positive[:, None], np.maximum(bounds, math.exp(-_LOG_LIMIT)), bounds)
        self.bounds[self.log_scale] = np.minimum(self.bounds[self.log_scale], math.exp(_LOG_LIMIT))

        # The normal distribution function is accurate far out only in its left tail. A prior whose bounds
        # both lie to the right of its mean is therefore mirrored.
        scores = [self._standard_scores(bound) for bound in self.bounds.T]
        self._mirror = np.where(scores[0] > 0, -1, 1)
        self._cdf_low, self._cdf_high = (special.ndtr(self._mirror * score) for score in scores)
        mass = np.abs(self._cdf_high - self._cdf_low)
        if (empty := self.has_prior & (mass == 0)).any():
            raise self._error(int(empty.argmax()), "its bounds leave nothing of its prior")
        self._log_normaliser = -np.log((math.sqrt(2 * math.pi) * self._sd * mass)[used]).sum()
        # A prior is Gaussian in its coordinate if the prior and the scale are both logarithmic, or neither.
        self._precision = (used & (self.log_scale == self._log_normal)) / self._sd**2
        self._not_gaussian = np.flatnonzero(used & (self.log_scale != self._log_normal))

    def point(self, values: np.ndarray) -> np.ndarray:
        """The point for the parameters' values, or for each row of values."""
        return np.log(values, out=np.array(values, dtype=float), where=self.log_scale)

    def checked_point(self, values: np.ndarray) -> np.ndarray:
        """`point`, for values that come from the user."""
        self._require_positive(values, self.log_scale)
        return self.point(values)

    def natural(self, points: np.ndarray) -> np.ndarray:
        """The parameters' values at a point, or at each row of points."""
        return np.where(self.log_scale, np.exp(np.minimum(points, 700)), points)

    def named(self, point: np.ndarray) -> dict[str, float]:
        """The parameters' values by name, within their bounds."""
        return dict(zip(self.names, np.clip(self.natural(point), *self.bounds.T).tolist(), strict=True))

    def log_density(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prior's log density and its gradient, at a point or at each row, within the bounds."""
        gradient = (self._mean - u) * self._precision
        density = self._log_normaliser + 0.5 * (gradient * (u - self._mean)).sum(axis=-1)
        for i in self._not_gaussian:
            if self.log_scale[i]:
                x = np.exp(u[..., i])
                z = (x - self._mean[i]) / self._sd[i]
                density, gradient[..., i] = density - z * z / 2 + u[..., i], 1 - z * x / self._sd[i]
            else:
                x = np.maximum(u[..., i], 1e-300)
                z = (np.log(x) - self._mean[i]) / self._sd[i]
                density, gradient[..., i] = density - z * z / 2 - np.log(x), -(1 + z / self._sd[i]) / x
        return density, gradient

    def quantiles(self, cube: np.ndarray) -> np.ndarray:
        """The point at these quantiles of the priors. A parameter without a prior keeps its value."""
        cdf = self._cdf_low + np.clip(cube, 1e-16, 1 - 1e-16) * (self._cdf_high - self._cdf_low)
        normal = self._mean + self._sd * self._mirror * special.ndtri(cdf)
        values = np.where(self._log_normal, np.exp(np.clip(normal, -_LOG_LIMIT, _LOG_LIMIT)), normal)
        return self.point(np.clip(np.where(self.has_prior, values, self.values), *self.bounds.T))

    def step_scales(self) -> np.ndarray:
        """A large but sensible step in each coordinate.

        On a log scale it is a factor of e. Otherwise it comes from the prior, the value or the bounds.
        """
        prior_sd = np.abs(np.diff(self.quantiles(np.array([[0.16], [0.84]])), axis=0))[0] / 2
        span = self.bounds[:, 1] - self.bounds[:, 0]
        guess = np.where(self.values != 0, np.abs(self.values) / 2, np.where(np.isfinite(span), span / 4, 1))
        return np.where(self.log_scale, 1, np.where(self.has_prior, prior_sd / 2, guess))

    def require_free_parameters(self) -> None:
        if not self.names:
            raise InputError(f"{self.source}: the model has no free parameter")

    def require_priors(self) -> None:
        """Raise an error that shows the lines to add, unless every free parameter has a prior."""
        self.require_free_parameters()
        lines = {}
        for i in np.flatnonzero(~self.has_prior):
            name, value = split_copy(self.names[i])[0], self.values[i]
            if self.log_scale[i]:
                keys = f"prior = {{ median = {value:g}, gsd = 10 }}"
            else:
                keys = f'scale = "linear", prior = {{ mean = {value:g}, sd = {abs(value) or 1:g} }}'
            lines[name] = f"  {name} = {{ value = {value:g}, {keys} }}"
        if lines:
            raise InputError(
                f"{self.source}: every free parameter needs a prior, "
                f"but none is given for {', '.join(lines)}. "
                "Under [parameters], add what you knew beforehand, in this form:\n"
                + "\n".join(lines.values())
            )

    def _standard_scores(self, values: np.ndarray) -> np.ndarray:
        normal = np.log(np.maximum(values, 1e-300), out=values.copy(), where=self._log_normal)
        return (normal - self._mean) / self._sd

    def _require_positive(self, values: np.ndarray, which: np.ndarray) -> None:
        if (bad := which & ~(values > 0)).any():
            index = int(bad.argmax())
            raise self._error(
                index,
                f"the value {values[index]:g} must be positive for a log scale or a log-normal prior; "
                'change it, or give scale = "linear" or fixed = true',
            )

    def _error(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.source}: [parameters] {self.names[index]}: {cause}")
