"""Checks of the standardised residuals, which are white noise of unit variance if the model is right."""

import math
from collections.abc import Iterator

import numpy as np

from .. import _units
from .._data.base import schedules
from .._data.named import distinct_names
from .._data.prepare import step_times
from .._errors import Notice, listed
from .._likelihood.macroscopic.filtered import Filtered
from .._likelihood.term import Trait
from .._model.model import Model
from .._printing import counted
from .correlation import correlation_warnings
from .roles import role
from .sums import ResidualSums


def residual_warnings(
    sums: ResidualSums, filtered: Filtered, worst: tuple[Filtered, int], traits: Trait, *, runs_down: bool
) -> Iterator[Notice]:
    """A warning for each departure that is both statistically significant and large enough to matter.

    `sums` are over all the residuals, of which `filtered` may be only a sample. `worst` has some that include
    the largest, and the sweep in which those begin.
    """
    count, total, squares = sums.lagged[:, 0].sum(axis=0)
    if count < 10:
        return
    yield from correlation_warnings(sums, filtered, traits, runs_down)
    size, mean = math.sqrt(squares / count), total / count
    if abs(size - 1) > max(0.1, 3 / math.sqrt(count)):
        yield Notice(
            "residual-size",
            f"The residuals are {size:.2f} times the size that the model predicts. {_size_advice(filtered)}",
        )
    if abs(mean) > max(0.1, 4 / math.sqrt(count)) and Trait.NO_MEMORY not in traits:
        yield Notice(
            "residual-offset",
            f"The residuals average {mean:.2f} standard deviations, not zero. "
            f"{_offset_advice(filtered.model)}",
        )
    if (outliers := int(sums.outliers.sum())) > 1e-6 * count:
        near, row = worst[0], int(np.nanargmax(np.abs(worst[0].residual)))
        sweep = _sweep(filtered, worst[1] + near.sweep[row])
        place = f"{near.time[row]:.9g} {near.model.units['time']} in {sweep}"
        yield Notice(
            "outliers",
            f"There are outliers: {counted(outliers, 'residual')} beyond 6 standard deviations, the "
            f"largest at {place}. {_outlier_advice(near, row)}",
        )
    if Trait.CLAMPS in traits and (share := sums.clamped.sum() / count) > 0.25:
        yield Notice(
            "often-clamped",
            f"In {share:.0%} of the intervals some state's update was clamped to keep it from going "
            "negative, so the Gaussian approximation is strained. Check that the method 'covariance' "
            "gives similar estimates.",
        )


def _free_them(names: list[str]) -> str:
    return f"{listed(names)} (`with_free({names})`)"


def _size_advice(filtered: Filtered) -> str:
    noise = role(filtered.model, "instrument_noise")
    if noise.free:
        advice = (
            f"The noise is already free ({listed(noise.free)}), so see whether a prior or a bound holds it"
        )
    elif noise.fixed:
        advice = f"Free the noise's {_free_them(noise.fixed)}"
    else:
        advice = "Give the model a free white_noise, under [recording]"
    if all("current" in data.units for data in filtered.recordings):
        return f"{advice}."
    return f"{advice}, and check that the current is in {filtered.model.units['current']}."


def _offset_advice(model: Model) -> str:
    baseline = role(model, "baseline")
    if baseline.free:
        return (
            f"The baseline is already free ({listed(baseline.free)}), so either it differs between sweeps "
            "(`subtract_baseline`) or the scheme misses the size of the response."
        )
    if baseline.fixed:
        return f"Free the baseline's {_free_them(baseline.fixed)}."
    return "Give the model a free baseline under [recording], or subtract the leak."


def _outlier_advice(filtered: Filtered, worst: int) -> str:
    """An outlier among the first observations after a step is probably a capacitive transient."""
    index = filtered.sweep[worst]
    data, schedule = [(data, schedule) for data in filtered.recordings for schedule in schedules(data)][index]
    steps = step_times(schedule) * _units.factor(data.units.get("time"), filtered.model.units["time"])
    steps = steps[steps < filtered.time[worst] + filtered.duration[worst]]
    if len(steps):
        rows = np.flatnonzero(filtered.sweep[: worst + 1] == index)
        since = filtered.current[rows[filtered.time[rows] + filtered.duration[rows] / 2 > steps[-1]]]
        if np.isnan(since[:1]).any() and np.isfinite(since).sum() <= 5:
            return "That is just after the blank that follows a step, so blank for longer."
        if len(since) <= 5:
            return "That is just after a step. If it is a capacitive transient, blank it (`blank_steps`)."
    return "If that is an artefact, blank it (`blank`). Single openings over little noise also cause this."


def _sweep(filtered: Filtered, index: int) -> str:
    """A sweep, as counted through all the recordings, in words."""
    places = [
        f"sweep {sweep}" + f" of {name}" * (len(filtered.recordings) > 1)
        for name, data in zip(distinct_names(filtered.recordings), filtered.recordings, strict=True)
        for sweep in range(len(data))
    ]
    return places[index]
