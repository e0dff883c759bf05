"""A model's parameters and their priors."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from .. import _checks as check
from .._errors import InputError, shown
from .._frozen import FrozenDict

ORDER = "order"  # the `local` of a parameter whose copies say how far each sweep is through its cell's


@dataclass(frozen=True)
class Prior:
    """A normal distribution of the parameter or, if it is `logarithmic`, of its logarithm."""

    logarithmic: bool
    centre: float  # the median
    spread: float  # the standard deviation, or for a log-normal the geometric standard deviation

    @property
    def mean(self) -> float:
        """The mean of the normally distributed quantity: the parameter, or its logarithm."""
        return math.log(self.centre) if self.logarithmic else self.centre

    @property
    def sd(self) -> float:
        """The standard deviation of the normally distributed quantity."""
        return math.log(self.spread) if self.logarithmic else self.spread


@dataclass(frozen=True)
class Parameter:
    """One entry of a model's ``[parameters]``. Its keys in a model file are its attributes here.

    Parameters
    ----------
    value
        The parameter's value, which is also where a fit starts.
    scale
        The scale on which it is fitted: ``"log"`` (the default) or ``"linear"``. A parameter that may be zero
        or negative must be linear. In a model file, such a value makes a free parameter linear by default.
    fixed
        If True, fits leave it at its value. By default it is free.
    bounds
        The lowest and the highest value allowed, which also truncate the prior. By default there are none.
    prior
        ``{"median": m, "gsd": g}`` for a log-normal prior, whose geometric standard deviation g is the
        exponential of the standard deviation of the logarithm, or ``{"mean": m, "sd": s}`` for a normal
        prior. By default there is none.
    local
        If True, each recording has its own copy of the parameter. With ``"sweep"`` each sweep has, with
        ``"cell"`` each cell, and with the name of a label each of its values. By default all share it.
        With ``"order"`` it is not fitted, but runs from 0 in a cell's first sweep to 1 in its last.
    unit
        The unit to show beside the value, such as ``"1/s"``. It is a label, and converts nothing. By default
        there is none.
    """

    value: float
    scale: str = "log"
    fixed: bool = False
    bounds: tuple[float, float] | None = None
    prior: Mapping[str, float] | None = None
    local: bool | str = False
    unit: str | None = None


def split_copy(name: str) -> tuple[str, int | None]:
    """The parameter of which N[2] is a copy, and the number of the copy. That is None for a plain name."""
    match = re.fullmatch(r"(.*)\[([0-9]{1,9})\]", name)
    return (match[1], int(match[2])) if match else (name, None)


def prior_of(parameter: Parameter) -> Prior | None:
    """Return the parameter's prior distribution, or None if it has none."""
    prior = parameter.prior
    if prior is None:
        return None
    if "gsd" in prior:
        return Prior(logarithmic=True, centre=prior["median"], spread=prior["gsd"])
    return Prior(logarithmic=False, centre=prior["mean"], spread=prior["sd"])


def _read_prior(entry: Any) -> Mapping[str, float]:
    prior = check.table(entry, "prior", ("median", "gsd", "mean", "sd"))
    if set(prior) == {"mean", "sd"}:
        mean = check.number(prior["mean"], "the prior's mean")
        sd = check.positive(prior["sd"], "the prior's sd")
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


def _read_local(entry: Any) -> bool | str:
    if not isinstance(entry, str):
        return check.flag(entry, "local")
    if entry.strip().casefold() in ("", "true", "false"):
        raise InputError(
            f'local must be true, false, "sweep", "cell", "order" or the name of a label, not {shown(entry)}'
        )
    return str(entry)


def read_parameter(entry: Any) -> Parameter:
    """Check one entry of [parameters], which is a number, a table of keys or a Parameter."""
    if isinstance(entry, Parameter):
        entry = vars(entry)
    if not isinstance(entry, Mapping):
        return Parameter(check.number(entry, "the value"))
    keys = check.table(entry, "the parameter", Parameter.__dataclass_fields__)
    prior = None if keys.get("prior") is None else _read_prior(keys["prior"])
    if "value" in keys:
        value = check.number(keys["value"], "the value")
    elif prior is not None:
        value = prior["median"] if "median" in prior else prior["mean"]
    else:
        raise InputError("the parameter needs a value")
    return Parameter(
        value,
        scale=check.choice(keys.get("scale", "log"), "scale", ("log", "linear")),
        fixed=check.flag(keys.get("fixed", False), "fixed") or keys.get("local") == ORDER,
        bounds=None if keys.get("bounds") is None else _read_bounds(keys["bounds"], value),
        prior=prior,
        local=_read_local(keys.get("local", False)),
        unit=None if keys.get("unit") is None else check.text(keys["unit"], "the unit"),
    )


def needs_linear_scale(parameter: Parameter) -> bool:
    """Return whether a fit would refuse the parameter on a log scale, and accept it on a linear one."""
    return parameter.value <= 0 and not parameter.fixed and "gsd" not in (parameter.prior or {})


def states_scale(entry: Any) -> bool:
    """Return whether an entry of [parameters] says what its scale is."""
    return isinstance(entry, Parameter) or (isinstance(entry, Mapping) and "scale" in entry)


def describe_parameter(parameter: Parameter, *, usual_scale: str = "log") -> float | dict[str, Any]:
    """Return the parameter as a model file holds it: its value, and the keys that differ from their defaults.

    Leaving out the defaults keeps a model's fingerprint the same when Parameter gains a field.
    The scale is left out if it is `usual_scale`.
    """
    defaults = {field.name: field.default for field in fields(parameter)} | {"scale": usual_scale}
    keys = {key: getattr(parameter, key) for key in defaults if getattr(parameter, key) != defaults[key]}
    return keys if len(keys) > 1 else parameter.value
