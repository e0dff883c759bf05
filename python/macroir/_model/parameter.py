"""A model's parameters and their priors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .. import _checks as check
from .._errors import InputError, shown
from .._frozen import FrozenDict


@dataclass(frozen=True)
class Prior:
    """A normal distribution of the parameter, or of its logarithm."""

    logarithmic: bool
    centre: float  # the median
    spread: float  # the sd, or for a log-normal the gsd

    @property
    def mean(self) -> float:
        """Of the normally distributed quantity, as is `sd`."""
        return math.log(self.centre) if self.logarithmic else self.centre

    @property
    def sd(self) -> float:
        return math.log(self.spread) if self.logarithmic else self.spread


@dataclass(frozen=True)
class Parameter:
    """One entry of a model's ``[parameters]``, with the file's keys as attributes."""

    value: float
    scale: str = "log"
    fixed: bool = False
    bounds: tuple[float, float] | None = None
    prior: Mapping[str, float] | None = None
    local: bool = False


def prior_of(parameter: Parameter) -> Prior | None:
    prior = parameter.prior
    if prior is None:
        return None
    return (
        Prior(True, prior["median"], prior["gsd"])
        if "gsd" in prior
        else Prior(False, prior["mean"], prior["sd"])
    )


def _read_prior(entry: Any) -> Mapping[str, float]:
    prior = check.table(entry, "prior", ("median", "gsd", "mean", "sd"))
    if set(prior) == {"mean", "sd"}:
        mean, sd = (
            check.number(prior["mean"], "the prior's mean"),
            check.positive(prior["sd"], "the prior's sd"),
        )
        if not 1e-100 < sd < 1e100 or abs(mean) > 1e100:
            raise InputError(
                "the prior would overflow: its mean and sd must be under 1e100, and its sd over 1e-100"
            )
        return FrozenDict(mean=mean, sd=sd)
    if set(prior) != {"median", "gsd"}:
        raise InputError("a prior is { median, gsd } or { mean, sd }")
    if (gsd := check.number(prior["gsd"], "the prior's gsd")) <= 1:
        raise InputError(f"the prior's gsd is a factor and must be above 1, not {gsd:g}")
    return FrozenDict(median=check.positive(prior["median"], "the prior's median"), gsd=gsd)


def _read_bounds(entry: Any, value: float) -> tuple[float, float]:
    if not isinstance(entry, list | tuple) or len(entry) != 2:
        raise InputError(f"bounds must be [low, high], not {shown(entry)}")
    low, high = (check.number(bound, "a bound", finite=False) for bound in entry)
    if not low < high:
        raise InputError(f"the lower bound must be below the upper, not [{low:g}, {high:g}]")
    if not low <= value <= high:
        raise InputError(f"the value {value:g} is outside its bounds [{low:g}, {high:g}]")
    return low, high


def read_parameter(entry: Any) -> Parameter:
    if isinstance(entry, Parameter):
        entry = vars(entry)
    if not isinstance(entry, Mapping):
        return Parameter(check.number(entry, "the value"))
    keys = check.table(entry, "the parameter", Parameter.__dataclass_fields__)
    prior = None if keys.get("prior") is None else _read_prior(keys["prior"])
    if "value" not in keys and prior is None:
        raise InputError("the parameter needs a value")
    value = check.number(
        keys["value"] if "value" in keys or not prior else prior.get("median", prior.get("mean")), "the value"
    )
    return Parameter(
        value,
        check.choice(keys.get("scale", "log"), "scale", ("log", "linear")),
        check.flag(keys.get("fixed", False), "fixed"),
        None if keys.get("bounds") is None else _read_bounds(keys["bounds"], value),
        prior,
        check.flag(keys.get("local", False), "local"),
    )


def describe_parameter(parameter: Parameter) -> float | dict[str, Any]:
    """The parameter as a model file holds it, without the keys that are at their defaults."""
    default = vars(Parameter(math.nan))
    keys = {key: value for key, value in vars(parameter).items() if value != default[key]}
    return keys if len(keys) > 1 else parameter.value
