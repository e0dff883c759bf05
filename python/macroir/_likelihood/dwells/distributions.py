"""The exponential components of open and shut times, from a scheme or fitted, and their critical times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import _native
from ..._data.dwells import Dwells
from ..._data.named import source_name
from ..._data.resolution import shut_and_open
from ..._errors import InputError, listed, within
from ..._frozen import Frozen
from ..._model.model import Model
from ..._printing import text_table
from ..kinetics import explaining, source_of
from .block import eigensystem
from .record import class_sets

_MOST_COMPONENTS = 8


@dataclass(frozen=True)
class CriticalTime:
    """A shut time that separates the components up to `faster` from those from `slower` on.

    At `time`, equally many shut times are put on the wrong side in each direction, so the errors in the
    number of groups cancel. `misclassified` is the share of all shut times that are on the wrong side.
    """

    faster: float
    slower: float
    time: float
    misclassified: float


@dataclass(frozen=True, eq=False)
class Mixture(Frozen):
    """The density Σ area / time_constant × exp(−(t − start) / time_constant), for t from `start` on.

    The time constants are in ascending order. Those of a scheme that is not reversible may be complex, and
    its areas negative. If the density is no sum of exponentials, both arrays are empty.
    """

    time_constants: np.ndarray
    areas: np.ndarray
    mean: float
    start: float = 0.0

    def scaled(self, factor: float) -> "Mixture":
        """The same in another unit of time."""
        return Mixture(self.time_constants * factor, self.areas, self.mean * factor, self.start * factor)

    def density(self, times: np.ndarray) -> np.ndarray:
        return (
            np.exp(-np.divide.outer(times - self.start, self.time_constants))
            @ (self.areas / self.time_constants)
        ).real

    def survival(self, time: float) -> float:
        """The share of the dwells that are longer than this."""
        return float((self.areas @ np.exp(-(time - self.start) / self.time_constants)).real)

    def critical_times(self) -> tuple[CriticalTime, ...]:
        """One for each gap between the components, leaving out any component with a negligible area."""
        if np.iscomplexobj(self.areas) or (self.areas < -1e-9).any():
            return ()
        taus, areas = self.time_constants[self.areas > 1e-6], self.areas[self.areas > 1e-6]
        found = []
        for split in range(1, len(taus)):
            # Bisection on a logarithmic scale, since the time constants span many decades.
            low, high = taus[0] * 1e-7, taus[-1] * 100
            for _ in range(60):
                time = np.sqrt(low * high)
                too_long = areas[:split] @ np.exp(-time / taus[:split])
                too_short = -areas[split:] @ np.expm1(-time / taus[split:])
                low, high = (time, high) if too_long > too_short else (low, time)
            faster, slower = float(taus[split - 1]), float(taus[split])
            found.append(CriticalTime(faster, slower, float(self.start + time), float(too_long + too_short)))
        return tuple(found)


def fit_mixture(lengths: np.ndarray, start: float) -> Mixture:
    """Fit as many exponentials as the Bayesian information criterion allows, to dwells of `start` or more.

    The likelihood is maximised by expectation-maximisation. To make that quick, the dwells in each of some
    hundred narrow bins are replaced by their mean.
    """
    excess = np.maximum(lengths - start, 0)
    scale = excess.mean()
    if not scale > 0:
        return Mixture(np.empty(0), np.empty(0), float(start), start)
    # A component far shorter than the shortest dwell would only fit the rounding of the times.
    shortest = max(start / 5, 1e-9 * scale)
    bins = np.unique(np.floor(20 * np.log(excess + shortest)), return_inverse=True)[1]
    counts = np.bincount(bins)
    times = np.bincount(bins, excess) / counts

    def maximised(taus: np.ndarray, areas: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        loglik = -np.inf
        for _ in range(2000):
            logs = np.log(areas / taus) - np.divide.outer(times, taus)
            largest = logs.max(axis=1)
            shares = np.exp(logs - largest[:, None])
            totals = shares.sum(axis=1)
            before, loglik = loglik, float(counts @ (largest + np.log(totals)))
            if loglik - before < 1e-5:
                break
            members = np.maximum((counts / totals) @ shares, 1e-30)
            taus = np.maximum((counts * times / totals) @ shares / members, shortest)
            areas = members / counts.sum()
        return loglik, taus, areas

    best = maximised(np.array([scale]), np.ones(1))
    for size in range(2, _MOST_COMPONENTS + 1):
        # Each component is split in turn, and the best of these starts is kept.
        _, taus, areas = best
        halves = [np.where(np.arange(size - 1) == k, 0.5, 1) for k in range(size - 1)]
        starts = [
            (np.append(taus * half, 2 * taus[k]), np.append(areas * half, areas[k] / 2))
            for k, half in enumerate(halves)
        ]
        larger = max((maximised(*start) for start in starts), key=lambda found: found[0])
        if larger[0] - best[0] < np.log(len(lengths) + 1):
            break
        best = larger
    order = np.argsort(best[1])
    return Mixture(best[1][order], best[2][order], float(lengths.mean()), start)


@dataclass(frozen=True, eq=False)
class DwellDistributions:
    """The result of `dwell_distributions`. Print it for a table.

    Attributes
    ----------
    open, shut
        Each has the arrays `time_constants` and `areas`, and the `mean`. The arrays are empty if the density
        is no sum of exponentials, as with equal rates in a row.
    time_unit
        The unit of all the times, or None if the dwells state none.
    """

    open: Mixture
    shut: Mixture
    time_unit: str | None

    @property
    def critical_times(self) -> tuple[CriticalTime, ...]:
        """One for each gap between the shut components, with its `time` and the share `misclassified`."""
        return self.shut.critical_times()

    def __str__(self) -> str:
        return "\n\n".join(
            text_table(rows) for rows in (self._rows(), self._critical_rows()) if len(rows) > 1
        )

    def _unit(self) -> str:
        return f" ({self.time_unit})" if self.time_unit else ""

    def _rows(self) -> list[list[Any]]:
        def number(value: complex, style: str) -> str:
            return format(value.real, style) if abs(value.imag) <= 1e-9 * abs(value) else f"{value:.3g}"

        rows: list[list[Any]] = [["", f"time constant{self._unit()}", "area"]]
        for name, mixture in (("open", self.open), ("shut", self.shut)):
            pairs = zip(mixture.time_constants.tolist(), mixture.areas.tolist(), strict=True)
            rows += [[name, number(tau, ".4g"), number(area, ".3g")] for tau, area in pairs]
            note = "" if len(mixture.areas) else "no sum of exponentials"
            rows.append([f"mean {name}", f"{mixture.mean:.4g}", note])
        return rows

    def _critical_rows(self) -> list[list[Any]]:
        unit = self._unit()
        header = [f"between the shut components{unit}", f"critical time{unit}", "misclassified"]
        return [header] + [
            [f"{c.faster:.3g} and {c.slower:.3g}", f"{c.time:.3g}", f"{c.misclassified:.2%}"]
            for c in self.critical_times
        ]


def ideal_mixture(model: Model, vector: np.ndarray, level: np.ndarray, states: np.ndarray) -> Mixture:
    """The distribution of stays among these states at equilibrium, if no event is missed.

    With U their block of Q and φ the normalised flux into them, its density is φᵀ exp(Ut) (−U) 1.
    """
    compiled = model._scheme
    with explaining(model, level[None]):
        Q = model._rate_matrices(vector, level[None])[0]
        occupancy = _native.core.initial(
            replace(compiled, occupancy=compiled.occupancy[:0]), vector, level[None]
        )[0]
    states = states & (occupancy > 0)
    flux = (occupancy[~states] @ Q[~states])[states]
    if not flux.sum() > 0:
        raise InputError(f"{source_of(model)}: at equilibrium the channel does not keep opening and shutting")
    rates, V = eigensystem(-Q[np.ix_(states, states)])
    mean = float(occupancy[states].sum() / flux.sum())
    with np.errstate(all="ignore"):
        # Equal eigenvalues in a row have parallel eigenvectors. Round-off may also hide a very slow one.
        if not (np.linalg.cond(V) < 1e6 and rates.real.min() > 1e-14 * rates.real.max()):
            return Mixture(np.empty(0), np.empty(0), mean)
    areas = (flux / flux.sum() @ V) * np.linalg.solve(V, np.ones(len(V)))
    order = np.argsort(-rates.real)
    return Mixture(1 / rates[order], areas[order], mean)


def complete_dwells(dwells: Dwells) -> Dwells:
    """The list without a critical time, so that its groups hold all the dwells whose length is known.

    A list without a resolution gets one that is too short to matter.
    """
    positive = dwells.duration[dwells.duration > 0]
    resolution = dwells.resolution or max(
        positive.min(initial=np.inf) / 1000, 1e-15 * positive.max(initial=0)
    )
    return (dwells._stored or dwells)._apparent(float(resolution), None, "equilibrium")


def lengths_of(dwells: Dwells, is_open: bool) -> np.ndarray:
    """The lengths of the openings or of the shuttings that are in the groups of a list with a resolution."""
    assert dwells.group is not None
    return dwells.duration[(dwells.group >= 0) & (dwells._codes == is_open)]


def dwell_distributions(
    source: Model | Dwells, stimuli: Mapping[str, float] | None = None
) -> DwellDistributions:
    """Find the time constants and areas of the open and shut times, and candidates for the critical time.

    Parameters
    ----------
    source
        A `Model`, for its ideal distributions at equilibrium, in which no event is missed. Or `Dwells`, to
        which mixtures of exponentials are fitted. Give those a resolution first; the areas are then shares of
        the apparent dwells. The fitted components describe the data, and are no rates of a scheme.
    stimuli
        With a model, the level of each of its stimuli. By default there are none.

    Returns
    -------
    DwellDistributions
        The components. Choose the critical time in a gap where few shut times are misclassified.

    See Also
    --------
    Dwells.with_resolution : Takes the critical time.

    Examples
    --------
    >>> found = macroir.dwell_distributions(macroir.Model.load("ch82"))
    >>> found.shut.time_constants.round(5).tolist(), found.shut.areas.round(3).tolist()
    ([5e-05, 0.00048, 3.78938], [0.73, 0.008, 0.262])
    >>> round(found.critical_times[-1].time, 4)
    0.002
    """
    if isinstance(source, Dwells):
        if stimuli is not None:
            raise InputError("dwells have their own stimuli; that argument is for a model")
        dwells = complete_dwells(source)
        opened, shut = (lengths_of(dwells, is_open) for is_open in (True, False))
        if not len(shut):
            raise InputError(
                f"{source_name(source, 'the list')} has no complete shut time between two openings"
            )
        start = source.resolution or float(min(opened.min(), shut.min()))
        return DwellDistributions(
            fit_mixture(opened, start), fit_mixture(shut, start), source.units.get("time")
        )
    if not isinstance(source, Model):
        raise InputError(f"source must be a macroir.Model or macroir.Dwells, not {type(source).__name__}")
    source.rate_matrix(stimuli)  # This checks the stimuli.
    level = np.array([(stimuli or {})[name] for name in source.stimuli], dtype=float)
    sets = class_sets(source)
    with within(source_of(source)):
        labels = shut_and_open(list(sets))
        if not set(labels) <= set(sets) or (sets[labels[0]] == sets[labels[1]]).any():
            raise InputError(
                f"each state must be in just one of two classes, unlike in {listed(source.classes)}"
            )
    shut_times, open_times = (ideal_mixture(source, source._vector(), level, sets[label]) for label in labels)
    return DwellDistributions(open_times, shut_times, source.units["time"])
