"""The result of sample: ArviZ data, with a summary and a fit stored as JSON in its attributes."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from .._algorithms.draws import RHAT_LIMIT, Draws, import_arviz
from .._errors import InputError, Notice, optional, shown
from .._files import plain
from . import tables
from .fit import Fit
from .stored import restore, warning_entries


@dataclass(frozen=True)
class Marginal:
    """One parameter's median, credible interval and convergence diagnostics."""

    median: float
    low: float
    high: float
    rhat: float
    ess: float


@dataclass(frozen=True)
class Quantity:
    """A derived quantity's median, which is its `value`, and its credible interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class ModeShare:
    """A mode's fraction of the posterior, and the parameters' values at its top."""

    share: float
    values: Mapping[str, float]


@dataclass(frozen=True)
class Summary:
    """The entries of what `summary` returns."""

    version: str
    parameters: Mapping[str, Marginal]
    level: float
    divergences: int
    modes: Sequence[ModeShare]
    warnings: Sequence[Notice]
    jumps: bool = False
    derived: Mapping[str, Quantity] = field(default_factory=dict)


def to_arviz(
    values: Mapping[str, np.ndarray], draws: Draws, *, modes: np.ndarray, summary: Summary, fit: Fit
) -> Any:
    """The ArviZ data for each parameter's `values`. All the arrays are indexed by chain and draw."""
    stored = {"format": 1} | asdict(summary) | warning_entries(summary.warnings)
    attributes = {
        "macroir_summary": json.dumps(plain(stored)),
        "macroir_fit": json.dumps(plain(fit.to_dict())),
    }
    statistics = {
        "diverging": draws.diverging,
        "lp": draws.values,
        "n_steps": draws.steps,
        "energy": draws.energy,
        "mode": modes,
    }
    return container({"posterior": _dataset(values, attributes), "sample_stats": _dataset(statistics)})


def container(groups: Mapping[str, Any]) -> Any:
    """ArviZ data with these groups. ArviZ 0.x has a class of its own for that, and ArviZ 1 uses xarray's."""
    if (arviz := import_arviz()).__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return optional("xarray", "bayes").DataTree.from_dict(groups)


def _variable(name: str) -> str:
    """A parameter's name in the data. It cannot be the name of a dimension."""
    return f"{name}_" if name in ("chain", "draw") else name


def _dataset(arrays: Mapping[str, np.ndarray], attributes: Mapping[str, str] | None = None) -> Any:
    chains, draws = next(iter(arrays.values())).shape
    variables = {_variable(name): (("chain", "draw"), array) for name, array in arrays.items()}
    coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return optional("xarray", "bayes").Dataset(variables, coordinates, attributes)


def is_draws(result: Any) -> bool:
    """Whether this is ArviZ data with a posterior."""
    return hasattr(result, "posterior")


@contextmanager
def _reading(draws: Any, key: str) -> Iterator[dict[str, Any]]:
    """Yield one of the stored attributes. A missing or mistyped entry in it becomes an InputError."""
    try:
        text = draws.posterior.attrs[f"macroir_{key}"]
    except (AttributeError, KeyError):
        raise InputError(f"expected a result of macroir, not {type(draws).__name__}") from None
    try:
        yield json.loads(text)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"the {key} that is stored with the draws is damaged ({error!r})") from None


def stored_fit(draws: Any) -> Fit:
    """The fit at the best mode, which also holds the model and all the modes."""
    with _reading(draws, "fit") as body:
        return Fit._from_dict(body)


def summary(draws: Any) -> dict[str, Any]:
    """Return the intervals and the diagnostics of the draws from `sample`.

    Parameters
    ----------
    draws
        What `sample` returned, or the same loaded again with ``arviz.from_netcdf``.

    Returns
    -------
    dict
        ``parameters`` gives for each name the ``median``, the credible interval ``low`` to ``high``, and the
        worst ``rhat`` and ``ess`` (effective sample size) within any mode. ``level`` is the probability of
        the intervals. ``divergences`` counts the divergent steps, and ``jumps`` says whether the chains
        needed jumps. ``modes`` lists each mode's ``share`` and ``values``, and ``warnings`` the diagnostics,
        with their ``warning_codes``. ``derived`` gives the median as ``value``, with ``low`` and ``high``,
        for each ``[derived]`` quantity of the model that uses no stimulus.
    """
    with _reading(draws, "summary") as body:
        if (version := body.get("format")) != 1:
            raise InputError(f"format {shown(version)} is not known to this version; upgrade macroir")
        found = restore(
            Summary,
            body,
            parameters=lambda entries: {name: restore(Marginal, entry) for name, entry in entries.items()},
            derived=lambda entries: {name: restore(Quantity, entry) for name, entry in entries.items()},
            modes=lambda entries: [restore(ModeShare, entry) for entry in entries],
        )
    return body | plain(asdict(found) | warning_entries(found.warnings))


def summary_rows(draws: Any) -> list[list[str]]:
    """A table of the parameters and then the derived quantities, with its header."""
    found, fit = summary(draws), stored_fit(draws)
    level = f"{100 * found['level']:g}%"
    rows = [["parameter", "median", "unit", f"{level} low", f"{level} high", "R-hat", "effective draws"]]
    for name, entry in (found["parameters"] | found["derived"]).items():
        # What is not finite was stored as null.
        median, low, high = np.array(
            [entry.get("median", entry.get("value")), entry["low"], entry["high"]], float
        )
        error = tables.error_of(median, low, high)
        # The priors bound these intervals, so that even a wide one means what it says.
        value, *interval = (tables.rounded(number, error) for number in (median, low, high))
        checks = [f"{entry['rhat']:.3f}", f"{entry['ess']:.0f}"] if "rhat" in entry else ["", ""]
        rows.append([name, value, tables.unit_of(fit.model, name), *interval, *checks])
    return fit._with_owners(tables.without_empty_columns(rows, optional=[2]))


def verdict(found: dict[str, Any]) -> str:
    """The diagnostics of a `summary`, in a few sentences."""
    rhat = max(entry["rhat"] for entry in found["parameters"].values())
    ess = min(entry["ess"] for entry in found["parameters"].values())
    shares = ", ".join(f"{mode['share']:.0%}" for mode in found["modes"])
    if len(found["modes"]) > 1:
        modes = f" The posterior has {len(found['modes'])} modes, which hold {shares}."
    else:
        modes = ""
    jumps = " NUTS alone mixed slowly, so they also made jumps." if found["jumps"] else ""
    agree = "agree" if rhat < RHAT_LIMIT else "do not yet agree"
    return (
        f"The chains {agree} (R-hat at most {rhat:.3f}), are worth at least {ess:.0f} independent draws, "
        f"and diverged {found['divergences']} times.{jumps}{modes}"
    )


def values_of(draws: Any) -> dict[str, np.ndarray]:
    """Each parameter's draws, with the chains end to end."""
    return {name: draws.posterior[_variable(name)].values.ravel() for name in summary(draws)["parameters"]}
