"""The draws of Markov chains, and the test of their convergence.

Reference: Vehtari et al. (2021), Rank-normalization, folding, and localization: an improved R-hat for
assessing convergence of MCMC, Bayesian Analysis 16, 667.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from types import ModuleType

import numpy as np

from .._errors import optional

# Chains have converged if every R-hat is under the first, and every effective sample size over the second.
RHAT_LIMIT, ESS_LIMIT = 1.01, 400


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws and their statistics. Each array is indexed by draw, or for several chains by chain and draw."""

    points: np.ndarray
    values: np.ndarray = field(metadata={"stored_as": "lp"})  # the log density
    steps: np.ndarray = field(metadata={"stored_as": "n_steps"})  # the number of leapfrog steps
    energy: np.ndarray
    diverging: np.ndarray


def combine(several: Sequence[Draws], join: Callable[[list[np.ndarray]], np.ndarray]) -> Draws:
    """Make one `Draws` of several, by calling `join` on the list of their arrays for each field."""
    return Draws(**{key.name: join([getattr(draws, key.name) for draws in several]) for key in fields(Draws)})


@dataclass(frozen=True, eq=False)
class Convergence:
    """Each coordinate's R-hat, and the smaller of its effective sample sizes in the bulk and the tails."""

    rhat: np.ndarray
    ess: np.ndarray

    @property
    def passed(self) -> bool:
        return bool(self.rhat.max() < RHAT_LIMIT and self.ess.min() > ESS_LIMIT)


def convergence(points: np.ndarray) -> Convergence:
    """The diagnostics of a (chains, draws, d) array. One that cannot be computed counts as failed."""
    arviz = import_arviz()
    data = optional("xarray", "bayes").Dataset(
        {f"u{index}": (("chain", "draw"), column) for index, column in enumerate(points.transpose(2, 0, 1))},
        {"chain": np.arange(points.shape[0]), "draw": np.arange(points.shape[1])},
    )
    with np.errstate(all="ignore"):
        sizes = arviz.ess(data, method="bulk"), arviz.ess(data, method="tail", prob=(0.05, 0.95))
        tables = arviz.rhat(data), *sizes
    rhat, bulk, tail = (np.array([float(table[name]) for name in data.data_vars]) for table in tables)
    return Convergence(np.nan_to_num(rhat, nan=99, posinf=99), np.nan_to_num(np.minimum(bulk, tail)))


def import_arviz() -> ModuleType:
    """ArviZ, without the notice about its next version that it gives on import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return optional("arviz", "bayes")
