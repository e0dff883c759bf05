"""A dwell list's histograms and correlations, beside those that a scheme predicts for its resolution.

Everything here is in the list's own unit of time.
"""

from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .._data.dwells import Dwells
from .._likelihood.dwells.apparent import ApparentRecord
from .._likelihood.dwells.distributions import DwellDistributions, complete_dwells, ideal_mixture, lengths_of
from .._likelihood.dwells.term import DwellTerm
from .._likelihood.kinetics import explaining
from .._likelihood.options import Options
from .._model.model import Model

BINS_PER_DECADE = 10
_BLOCKS = 20


def scored_dwells(dwells: Dwells) -> Dwells:
    """The list with the groups that a fit scores. Without a resolution, those are all its complete dwells."""
    return complete_dwells(dwells) if dwells.resolution is None else dwells


def _sampling_step(lengths: np.ndarray) -> float | None:
    """The step that all lengths are multiples of, if the record was idealised sample by sample."""
    distinct = np.unique(lengths)[:200]
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-5 * distinct[1:]]
    if len(gaps) < 3:
        return None
    multiples = distinct[:30] / gaps.min()
    on_grid = multiples[0] < 1000 and np.abs(multiples - multiples.round()).max() < 0.02
    return float(gaps.min()) if on_grid else None


def bin_edges(
    lengths: np.ndarray, start: float, cut: float | None, per_decade: float = BINS_PER_DECADE
) -> np.ndarray:
    """Logarithmic bins from `start` to beyond the longest dwell, with an edge at the critical time `cut`."""
    width = np.log(10) / per_decade
    if cut is not None and cut > start:
        width = np.log(cut / start) / max(1, round(np.log(cut / start) / width))
    end = max(lengths.max(initial=start), cut or start)
    edges = start * np.exp(width * np.arange(int(np.log(end / start) / width) + 2))
    if step := _sampling_step(lengths):
        # An edge halfway between two multiples keeps the bins from holding uneven numbers of them.
        snapped = (np.floor(edges[1:] / step) + 0.5) * step
        edges = np.unique([start, *snapped[snapped > start + step / 4], edges[-1] + step / 2])
    if cut is not None and cut > start:
        edges[1 + np.argmin(np.abs(np.log(edges[1:] / cut)))] = cut
    return np.append(edges, 1.1 * end) if edges[-1] < end else edges


def counts(lengths: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The histogram. Each bin holds its upper edge, as a group holds a shutting of just the critical time."""
    return np.bincount(np.searchsorted(edges[1:-1] * (1 + 1e-9), lengths), minlength=len(edges) - 1)


def _gauss_points(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights that integrate a dwell density over each bin, with a row for each."""
    x, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(np.log(edges))[:, None] / 2
    times = edges[:-1, None] * np.exp(half * (1 + x))
    return times, times * half * weights


@dataclass(frozen=True)
class Adjacent:
    """For each range of shut times: their geometric mean, and the mean of the openings beside them."""

    edges: np.ndarray
    shut: np.ndarray
    mean: np.ndarray
    error: np.ndarray  # the standard error of `mean`


def adjacent_openings(scored: Dwells) -> Adjacent:
    """The observed relation between shut times and their neighbours, in ranges of at least 30 shuttings."""
    assert scored.group is not None and scored.resolution is not None
    rows = np.flatnonzero((scored.group >= 0) & (scored._codes == 0))
    shut, opened = scored.duration[rows], (scored.duration[rows - 1] + scored.duration[rows + 1]) / 2
    if len(rows) < 2:
        return Adjacent(np.array([scored.resolution]), *np.empty((3, 0)))
    fine = bin_edges(shut, scored.resolution, None, per_decade=3)
    below, kept = np.append(0, np.cumsum(counts(shut, fine))), [0]
    for index in range(1, len(fine) - 1):
        if min(below[index] - below[kept[-1]], len(rows) - below[index]) >= max(30, len(rows) / 100):
            kept.append(index)
    edges = np.append(fine[kept], min(fine[-1], scored.critical_time or np.inf))
    ranges = np.searchsorted(edges[1:-1] * (1 + 1e-9), shut)
    members = [ranges == index for index in range(len(kept))]
    return Adjacent(
        edges,
        shut=np.array([np.exp(np.log(shut[chosen]).mean()) for chosen in members]),
        mean=np.array([opened[chosen].mean() for chosen in members]),
        error=np.array([opened[chosen].std(ddof=1) / np.sqrt(chosen.sum()) for chosen in members]),
    )


class Predicted:
    """What a scheme predicts for the groups of a list with a resolution. Its methods may raise Failure.

    If the stimuli differ between groups, each level is weighted by its number of dwells.
    """

    def __init__(self, model: Model, vector: np.ndarray, scored: Dwells) -> None:
        self.vector, self.dwells = vector, scored
        self.term = DwellTerm(model, scored, Options())
        assert isinstance(self.term.record, ApparentRecord) and scored.resolution is not None
        self.record, self.resolution = self.term.record, scored.resolution
        sizes = np.diff(self.record.group_end, prepend=0)
        # The numbers of shuttings and of openings at each level.
        self.totals = [np.bincount(self.record.group_level, sizes // 2 + extra) for extra in (0, 1)]

    def _matrices(self, level: int, is_open: bool, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """`DwellTerm.density` for times of any shape, in the list's unit."""
        factor = self.record.time_factor
        entry, G, slowest = self.term.density(self.vector, level, is_open, times.ravel() * factor)
        return entry, factor * G.reshape(*times.shape, *G.shape[1:]), slowest * factor

    def _integrated(
        self, level: int, is_open: bool, edges: np.ndarray, power: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The entry vector, and the integral of G(t) × t to the `power` over each bin."""
        times, weights = _gauss_points(edges)
        entry, G, _ = self._matrices(level, is_open, times)
        return entry, np.einsum("bp,bpij->bij", weights * times**power, G)

    def _share_in_groups(self, level: int, is_open: bool) -> float:
        if is_open or (cut := self.dwells.critical_time) is None or cut <= self.resolution:
            return 1.0
        entry, integrals = self._integrated(level, is_open, np.geomspace(self.resolution, cut, 40))
        return max(float((entry @ integrals).sum()), 1e-300)

    def density(self, is_open: bool, times: np.ndarray) -> np.ndarray:
        """The expected number of dwells per unit of time, at these lengths."""
        total = np.zeros(times.shape)
        for level, count in enumerate(self.totals[is_open]):
            entry, G, _ = self._matrices(level, is_open, times)
            total += count / self._share_in_groups(level, is_open) * (G.sum(axis=-1) @ entry)
        return np.maximum(total, 0)

    def counts(self, is_open: bool, edges: np.ndarray) -> np.ndarray:
        """The expected number in each bin. The last bin also gets all those beyond it."""
        times, weights = _gauss_points(edges)
        expected = (weights * self.density(is_open, times)).sum(axis=1)
        expected[-1] = max(self.totals[is_open].sum() - expected[:-1].sum(), 0)
        return expected

    def adjacent_openings(self, edges: np.ndarray) -> np.ndarray:
        """The mean length of the openings on both sides of the shuttings in each range."""
        steps = 8  # A range may span decades, so it is integrated in steps.
        fine = np.append(np.geomspace(edges[:-1], edges[1:], steps, endpoint=False).T.ravel(), edges[-1])
        total_length, total_number = np.zeros((2, len(edges) - 1))
        for level, count in enumerate(self.totals[False]):
            slowest = self._matrices(level, True, edges[-1:] * 1e3)[2]
            everything = np.geomspace(self.resolution, 3 * self.resolution - 40 / slowest, 40)
            open_entry, moments = self._integrated(level, True, everything, power=1)
            shut_entry, in_steps = self._integrated(level, False, fine)
            length = moments.sum(axis=0)
            in_range = in_steps.reshape(-1, steps, *in_steps.shape[1:]).sum(axis=1)
            before = (open_entry @ length @ in_range).sum(axis=1)
            after = shut_entry @ in_range @ length.sum(axis=1)
            weight = count / self._share_in_groups(level, False)
            total_length += weight * (before + after) / 2
            total_number += weight * (shut_entry @ in_range).sum(axis=1)
        return total_length / np.where(total_number > 0, total_number, np.nan)

    def ideal_distributions(self) -> list[tuple[str, DwellDistributions]]:
        """The distributions with no event missed, at each level of the stimuli, with that level in words."""
        record, found = self.record, []
        unit = self.dwells.units.get("time", record.model.units["time"])
        for index, level in enumerate(record.levels):
            opened, shut = (
                ideal_mixture(record.model, self.vector, level, states).scaled(1 / record.time_factor)
                for states in (record.open_states, ~record.open_states)
            )
            found.append((record.at_level(index), DwellDistributions(opened, shut, unit)))
        return found


def predicted_by(model: Model, dwells: Dwells) -> Predicted:
    """The prediction at the model's own values. If there is none, an InputError says why."""
    check.instance(model, Model, "model")
    predicted = Predicted(model, model._vector(), scored_dwells(dwells))
    with explaining(model, predicted.term.levels):
        predicted.term.check(predicted.vector)
    return predicted


@dataclass(frozen=True)
class Misfit:
    """The range of lengths in which a histogram is farthest from the prediction."""

    shortest: float
    longest: float
    observed: int
    expected: float


def find_misfit(predicted: Predicted, is_open: bool) -> Misfit | None:
    """Look for bins whose departure is both statistically significant and large enough to matter."""
    dwells = predicted.dwells
    lengths, cut = lengths_of(dwells, is_open), None if is_open else dwells.critical_time
    if len(lengths) < 2 * _BLOCKS:
        return None
    edges = bin_edges(lengths, predicted.resolution, cut, per_decade=3)
    edges = edges[edges <= (cut or np.inf)]
    if len(edges) < 3:
        return None
    observed, expected = counts(lengths, edges), predicted.counts(is_open, edges)
    # Neighbouring dwells may be correlated, so the counts can vary more than those of a Poisson process. The
    # differences between consecutive blocks of the record show by how much.
    blocks = np.array([counts(block, edges) for block in np.array_split(lengths, _BLOCKS)])
    dispersion = np.maximum(
        1, _BLOCKS * np.mean(np.diff(blocks, axis=0) ** 2, axis=0) / 2 / np.maximum(observed, 1)
    )
    # After Anscombe's square root, a Poisson count has a standard deviation of a half.
    scores = 2 * np.abs(np.sqrt(observed + 3 / 8) - np.sqrt(expected + 3 / 8)) / np.sqrt(dispersion)
    difference = np.abs(observed - expected)
    off = (scores > 4.5) & (difference > 0.25 * np.minimum(observed, expected))
    # Patches differ, so a good fit to several of them still misplaces a few percent. A component that the
    # scheme lacks altogether matters even if it is small.
    unexplained = off & (observed > 5 * expected)
    if difference[off].sum() < 0.05 * len(lengths) and difference[unexplained].sum() < 0.005 * len(lengths):
        return None
    worst = int(np.argmax(scores * off))
    return Misfit(edges[worst], edges[worst + 1], int(observed[worst]), float(expected[worst]))
