"""The check of a fit's own mean current against that of a least-squares fit of the same scheme."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .._errors import Notice
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.macroscopic.term import converted
from .._likelihood.term import Trait

_MOST_RATIO = 2


@dataclass(frozen=True, eq=False)
class MeanError:
    """The root mean square error of a fit's own mean, and the least that its scheme reaches, and where."""

    rms: float
    least_rms: float
    least_values: Mapping[str, float]


def current_variance(like: CompiledLikelihood) -> float:
    """The variance of all the observed currents in the model's unit, or 1 if they are all the same."""
    return float(np.nanvar(converted(like.model, like.only(Trait.MEAN_CURRENT).data, "current"))) or 1.0


def own_mean_warnings(
    like: CompiledLikelihood, values: Mapping[str, float], error: MeanError | None
) -> Iterator[Notice]:
    """A warning if the own mean of the fit with these `values` has over twice the error of least squares."""
    if error is None or error.rms <= _MOST_RATIO * error.least_rms:
        return
    # Least squares passes through every point if they are few, and without noise both errors are round-off.
    observed = like.only(Trait.MEAN_CURRENT).observed
    if observed < 2 * len(like.names) or error.rms**2 < 1e-8 * current_variance(like):
        return
    filtered = like.filter(like.slots.vector(values))[0]
    if error.rms**2 < 0.01 * np.median(filtered.instrument_variance[~np.isnan(filtered.current)]):
        return  # The data lack the noise that the model states, beside which the error is nothing.
    if like.has(Trait.LEAST_SQUARES):
        cause = (
            "The fit gives little weight to what it misses, which it takes for noise, or else the "
            "priors or a poor local optimum hold it back. Try even bins, no slow noise, or a higher effort."
        )
    else:
        cause = (
            "The fit has passed the difference off as noise, so do not trust its rates. Usually the scheme "
            'lacks something, or the current drifts or runs down. Fit the mean first (`method="mean"`), and '
            'allow for drift (`add_noise("slow")`) or rundown (local = "sweep" for the number of channels).'
        )
    unit = like.model.units["current"]
    yield Notice(
        "misses-the-data",
        f"The fitted scheme's own mean current misses the data: its error is {error.rms:.3g} {unit} rms, "
        f"and a least-squares fit of the same scheme reaches {error.least_rms:.3g} {unit}. {cause}",
    )
