"""A log-likelihood, with the numbers of intervals in which the filter had to depart from its plain step."""

from collections.abc import Iterator
from typing import NamedTuple

from .._errors import Notice
from .._printing import counted


class Tally(NamedTuple):
    """The core's Tally. filter/problem.hpp explains the fields."""

    loglik: float = 0.0
    clamped: int = 0
    rejected: int = 0
    floored: int = 0
    unconverged: int = 0

    def concerns(self, observed: int) -> Iterator[Notice]:
        """The warnings that these counts call for."""
        if self.rejected > 0.03 * observed:
            yield Notice(
                "rejected-observations",
                f"The method 'trust' rejected {self.rejected:,} of {observed:,} observations, because one "
                "nearly empty state can block a whole update. Estimates from it can be badly biased; use the "
                "method 'clamp'.",
            )
        if self.floored:
            yield Notice(
                "variance-floor",
                f"In {counted(self.floored, 'interval')} the predicted variance was too small to tell from "
                "round-off and was raised to a floor. Give the model some white_noise or constant_noise, "
                'or behind a low-pass filter some sample_noise (`add_noise("sample")`).',
            )
        if self.unconverged:
            yield Notice(
                "unconverged-steps",
                f"In {counted(self.unconverged, 'interval')} the search of the method 'logit' did not "
                "converge. Look for outliers where like.filter().converged is false, or use the method "
                "'clamp'.",
            )
