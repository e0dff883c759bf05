"""Carries the uncertainty of fitted parameters over to functions of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._errors import InputError
from .._model.model import Model
from .._model.parameter import split_copy

Function = Callable[[np.ndarray], np.ndarray]


def quantile(level: float, degrees: float | None = None) -> float:
    """The half-width of a central interval in standard errors, by Student's t if it has `degrees`."""
    upper = (1 + level) / 2
    return float(special.ndtri(upper) if degrees is None else special.stdtrit(degrees, upper))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Estimates in the coordinates of a fit's covariance, where a log-scale parameter is its logarithm."""

    names: tuple[str, ...]
    logarithmic: np.ndarray
    point: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, model: Model, values: Mapping[str, float]) -> "Coordinates":
        """The coordinates of the free parameters' `values`, whose names may be those of local copies."""
        parameters = [model.parameters[split_copy(name)[0]] for name in values]
        logarithmic = np.array([parameter.scale == "log" for parameter in parameters])
        bounds = np.array([parameter.bounds or (-np.inf, np.inf) for parameter in parameters])
        rows = np.array([list(values.values()), *bounds.T], dtype=float)
        rows[:, logarithmic] = np.log(np.clip(rows[:, logarithmic], 1e-300, 1e300))
        return cls(tuple(values), logarithmic, *rows)

    def only(self, indices: np.ndarray) -> "Coordinates":
        """Some of the coordinates."""
        arrays = (array[indices] for array in (self.logarithmic, self.point, self.low, self.high))
        return Coordinates(tuple(self.names[index] for index in indices), *arrays)

    def steps(self, covariance: np.ndarray) -> np.ndarray:
        """A step for finite differences in each coordinate."""
        sd = np.sqrt(covariance.diagonal())
        precisions = np.linalg.pinv(covariance / np.outer(sd, sd), rcond=1e-15, hermitian=True).diagonal()
        sd_given_the_others = sd / np.sqrt(np.maximum(precisions, 1))
        return np.where(self.logarithmic, 1e-4, 1e-3 * sd_given_the_others)

    def point_of(self, values: np.ndarray) -> np.ndarray:
        """The point for other values of the parameters."""
        return np.log(values, out=np.array(values, dtype=float), where=self.logarithmic)

    def natural(self, point: np.ndarray) -> np.ndarray:
        """The parameters' values at the nearest point within the bounds."""
        point = np.clip(point, self.low, self.high)
        return np.exp(point, out=point, where=self.logarithmic)

    def on_points(self, function: Function) -> Function:
        """A function of the parameters' values, as a function of the point."""
        return lambda point: function(self.natural(point))

    def jacobian(self, function: Function, covariance: np.ndarray) -> np.ndarray:
        """The derivatives of a function of the point, with a row for each coordinate.

        They are central differences, which become one-sided at a bound or where the function fails.
        """
        centre, rows = function(self.point), []
        for index, shift in enumerate(np.diag(self.steps(covariance))):
            ends = []
            for end in np.clip([self.point - shift, self.point + shift], self.low, self.high):
                try:
                    ends.append((end[index], function(end)))
                except InputError:
                    ends.append((self.point[index], centre))
            (left, below), (right, above) = ends
            with np.errstate(invalid="ignore"):
                rows.append((above - below) / (right - left or 1))
        return np.reshape(rows, (len(rows), len(centre)))

    def intervals(
        self, function: Function, slopes: np.ndarray, covariance: np.ndarray, z: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The confidence limits of each output of a function whose `jacobian` is `slopes`.

        The function is evaluated along the diameter of the confidence ellipsoid on which its linearisation
        changes most. Unlike the plain delta method, this is exact for any monotonic function of a linear
        combination of the coordinates, such as koff / kon or beta / (alpha + beta), so that a positive
        quantity or a probability stays within its range.
        """
        low, high = np.full((2, slopes.shape[1]), np.nan)
        for index, slope in enumerate(slopes.T):
            with np.errstate(all="ignore"):
                # Only the direction matters, and its square must not overflow or underflow.
                slope = slope / (np.abs(slope).max(initial=0) or 1)
                variance = slope @ covariance @ slope
            if np.isfinite(variance):
                radius = z * covariance @ slope / (np.sqrt(abs(variance)) or 1)
                along = [
                    function(self.point + fraction * radius)[index] for fraction in (-1, -0.5, 0, 0.5, 1)
                ]
                low[index], high[index] = np.min(along), np.max(along)
        return low, high
