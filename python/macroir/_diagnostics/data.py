"""Checks of whether the model, its priors and the method suit the data, and its own mean follows them."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import _units
from .._data.parts import is_long, sample
from .._data.schedule import CHUNK
from .._errors import Notice, listed
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.hmm import sampling_warnings
from .._likelihood.macroscopic.filtered import Filtered
from .._likelihood.tally import Tally
from .._likelihood.term import Trait
from .._model.parameter import prior_of
from .clamp import ideal_clamp_warnings, substep_warnings
from .correlation import unused_lowpass_warnings
from .dwells import dwell_warnings
from .patch import USE_HMM, few_channel_warnings, has_flicker, hum_warnings
from .residuals import residual_warnings
from .run_down import run_down_warnings
from .sums import ResidualSums

_MOST_RATIO = 2
_PRECISE = 10**7  # observations, beyond which the filter's bias has been seen to exceed the intervals


@dataclass(frozen=True, eq=False)
class LongResiduals:
    """What a pass over a long trace found. The chunk `worst`, from `sweep` on, has the largest residual."""

    sums: ResidualSums
    worst: Filtered
    sweep: int
    tally: Tally


def sampled(like: CompiledLikelihood) -> CompiledLikelihood:
    """The terms of currents, or if their recordings are long those of a sample. It takes the same vectors."""
    currents, whole = like.only(Trait.MEAN_CURRENT), like.whole
    if not is_long(currents.data):
        return currents
    recordings = dict(zip(map(id, currents.data), sample(currents.data), strict=True))
    data = [recordings.get(id(item), item) for item in whole.data]
    return CompiledLikelihood(like.model, data, like.options).only(Trait.MEAN_CURRENT)


def density_warnings(like: CompiledLikelihood) -> Iterator[Notice]:
    """A warning if the likelihood cannot be integrated to give an evidence."""
    if like.has(Trait.NOT_A_DENSITY):
        yield Notice(
            "not-a-density",
            "The likelihood of the method 'trust' is not a density, so its evidence is not one either. "
            "Use 'clamp'.",
        )


def channel_noise_warnings(like: CompiledLikelihood) -> Iterator[Notice]:
    """A warning for a posterior or an evidence by least squares, which has no sandwich to repair it."""
    if like.has(Trait.LEAST_SQUARES):
        yield Notice(
            "ignores-channel-noise",
            "The method 'mean' ignores channel noise, and so overrates how much the data say. Its "
            "posterior is too narrow, and its evidence favours larger schemes. Use 'clamp', or the "
            "intervals of a fit.",
        )


def _prior_warnings(
    like: CompiledLikelihood, values: Mapping[str, float], fit_is_poor: bool
) -> Iterator[Notice]:
    far = []
    for name, value in values.items():
        prior = prior_of(like.slots.parameters[name])
        if prior and (value > 0 or not prior.logarithmic):
            score = ((math.log(value) if prior.logarithmic else value) - prior.mean) / prior.sd
            if abs(score) > 4:
                far.append(name)
    if not far:
        return
    units = like.model.units
    currents = like.only(Trait.MEAN_CURRENT).data
    if any("time" not in data.units for data in like.data) or any("current" not in r.units for r in currents):
        assumed = f"{units['time']} and {units['current']}"
        advice = f"Check the units: data that state none are taken to be in {assumed}. "
    else:
        advice = ""
    if fit_is_poor:
        advice += "That is probably a symptom of the poor fit, so do not widen the prior to allow it."
    else:
        advice += "Widen the prior if such a value is plausible; otherwise doubt the scheme."
    yield Notice(
        "far-from-prior", f"Over 4 standard deviations from the prior's centre: {listed(far)}. {advice}"
    )


def data_warnings(
    like: CompiledLikelihood,
    values: Mapping[str, float],
    *,
    misses_the_data: bool,
    long: LongResiduals | None = None,
) -> list[Notice]:
    """The warnings about the fit at these values of the free parameters.

    `misses_the_data` says that the fit's own mean is far from the data, which changes some of the advice.
    Without `long`, only a sample of the residuals of long recordings is checked.
    """
    vector = like.slots.vector(values)
    checks: dict[str, Callable[..., Iterable[Notice]]] = {
        "current": partial(_current_warnings, long=long),
        "dwells": dwell_warnings,
    }
    found = [w for kind in like.kinds for w in checks[kind](like.only(kind), vector, misses_the_data)]
    return [*_prior_warnings(like, values, misses_the_data or _is_poor(found)), *found]


def _is_poor(warnings: list[Notice]) -> bool:
    return any(warning.code in ("correlated-residuals", "run-down") for warning in warnings)


def _current_warnings(
    like: CompiledLikelihood, vector: np.ndarray, misses_the_data: bool, long: LongResiduals | None
) -> list[Notice]:
    some = sampled(like)
    filtered, tally = some.filter(vector)
    residuals = list(run_down_warnings(like, vector))
    # The residuals of least squares hold the channel noise, so they are neither white nor of one size.
    if not like.has(Trait.LEAST_SQUARES):
        long = long or LongResiduals(ResidualSums.of(filtered), filtered, 0, tally)
        worst, tally = (long.worst, long.sweep), long.tally
        residuals += residual_warnings(
            long.sums, filtered, worst, like.terms[0].traits, runs_down=bool(residuals)
        )
    clamp = [*ideal_clamp_warnings(like, vector), *substep_warnings(like, vector)]
    patch = list(hum_warnings(filtered, not like.has(Trait.WHOLE_CHANNELS)))
    if like.has(Trait.WHOLE_CHANNELS):
        patch += sampling_warnings(like.data)
    elif not patch:
        patch += few_channel_warnings(some, vector)
    found = [*patch, *clamp, *unused_lowpass_warnings(like.data), *residuals, *tally.concerns(like.observed)]
    channels, in_each_sweep = _fewest_channels(like, vector)
    if channels < 20 and not like.has(Trait.LEAST_SQUARES | Trait.WHOLE_CHANNELS):
        if misses_the_data or _is_poor(residuals):
            advice = (
                "It has probably explained its own misfit as the gating of a few large channels, so the "
                "number of channels and their current mean nothing apart from their product."
            )
        else:
            advice = f"Below about 20 the current is not Gaussian, and estimates are biased. {USE_HMM}"
        found.append(Notice("few-channels", f"The fit has only {in_each_sweep:.3g} channels. {advice}"))
    return found


def _fewest_channels(like: CompiledLikelihood, vector: np.ndarray) -> tuple[float, float]:
    """The least number of channels behind an observation, and that in each sweep of its average."""
    return min(
        (count * min(data.averaged.min() for data in term.data), count)
        for term in like.terms
        for count in [like.model._channels(vector[term.slots])]
    )


def bias_warnings(
    like: CompiledLikelihood, values: Mapping[str, float], half_widths: np.ndarray
) -> Iterator[Notice]:
    """A warning if a long trace makes the rates' relative intervals narrower than the filter's own bias."""
    currents = like.only(Trait.MEAN_CURRENT)
    if like.has(Trait.WHOLE_CHANNELS):
        if (half_widths < 0.08).any() and has_flicker(currents, like.slots.vector(values)):
            yield Notice(
                "narrower-than-bias",
                "Some states last only about as long as the filter's rise time. The method 'hmm' can then "
                "bias rates by 3 to 8%, which is as much as some of the intervals, so allow for it.",
            )
    elif currents.observed > _PRECISE and not like.has(Trait.LEAST_SQUARES):
        channels = _fewest_channels(currents, like.slots.vector(values))[0]
        if (half_widths < 1 / channels).any():
            yield Notice(
                "narrower-than-bias",
                f"Taking the current of {channels:.3g} channels to be Gaussian can bias the estimates by "
                f"about {200 / channels:.2g}%. That is more than some of the intervals, so allow for it.",
            )


@dataclass(frozen=True, eq=False)
class MeanError:
    """The root mean square error of a fit's own mean, and the least that its scheme reaches, and where."""

    rms: float
    least_rms: float
    least_values: Mapping[str, float]


def current_variance(like: CompiledLikelihood) -> float:
    """The variance of all the observed currents in the model's unit, or 1 if they are all the same."""
    moments = []
    for data in like.only(Trait.MEAN_CURRENT).data:
        factor = _units.factor(data.units.get("current"), like.model.units["current"])
        for current in (
            s.current[i : i + CHUNK] for s in data._sweeps for i in range(0, len(s.current), CHUNK)
        ):
            if len(seen := current[~np.isnan(current)] * np.float64(factor)):
                moments.append([len(seen), seen.mean(dtype=float), seen.var(dtype=float)])
    counts, means, variances = np.transpose(moments or [[1, 0, 0]])
    return (
        float(np.average(variances + (means - np.average(means, weights=counts)) ** 2, weights=counts)) or 1.0
    )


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
    filtered = sampled(like).filter(like.slots.vector(values))[0]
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
            'allow for drift (`add_noise("slow")`) or run-down (`with_run_down`).'
        )
    unit = like.model.units["current"]
    yield Notice(
        "misses-the-data",
        f"The fitted scheme's own mean current misses the data: its error is {error.rms:.3g} {unit} rms, "
        f"and a least-squares fit of the same scheme reaches {error.least_rms:.3g} {unit}. {cause}",
    )
