"""Joins terms that differ only in their number of channels, so that they share the channels' tables."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..term import Term, Trait
from .term import CurrentTerm

_MOST_JOINED = 32  # More would leave the threads too few sums to share.
# The core has better ways with more sweeps or longer ones: lanes, repeats and segments.
_MOST_SWEEPS, _MOST_INTERVALS = 5, 2**15


class SharedTables:
    """The sum of some terms. Like one of them, it takes the values in its `slots`."""

    def __init__(self, terms: Sequence[CurrentTerm]) -> None:
        first, data = terms[0], [item for term in terms for item in term.data]
        self._whole = CurrentTerm(first.model, data, first.options, first.instrument)
        self.work = self._whole.work
        rows = np.array([term.slots for term in terms for item in term.data for _ in range(len(item))])
        self.slots = np.unique(rows)
        self._places = np.searchsorted(self.slots, rows)

    def value(self, x: np.ndarray, threads: int = 1) -> tuple:
        return self._whole.core.by_sweep(x[self._places], False)[0]

    def value_and_gradient(self, x: np.ndarray, threads: int = 1) -> tuple[float, np.ndarray]:
        tally, slopes = self._whole.core.by_sweep(x[self._places], True)
        return tally[0], np.bincount(self._places.ravel(), slopes.ravel())


def joined(terms: Sequence[Term]) -> Iterator[Term | SharedTables]:
    """The terms, with neighbours joined where they can be."""
    scheme = terms[0].model._scheme
    noises: list[Any] = [
        scheme.white_noise,
        scheme.constant_noise,
        scheme.sample_noise,
        scheme.slow_noise,
        scheme.rising_noise,
    ]
    entries: list[Any] = [
        scheme.transitions[:, 2],
        scheme.currents,
        scheme.open_noise,
        scheme.occupancy,
        scheme.baseline,
    ]
    registers = np.concatenate([np.ravel(entry) for entry in (*entries, *noises)]).astype(int)
    in_tables = scheme.parameters_behind(registers[registers >= 0])

    def key(term: Term) -> object:
        unsuited = Trait.GRADIENT_BY_DIFFERENCES | Trait.CIRCUIT
        if Trait.SEGMENTS not in term.traits or unsuited & term.traits:
            return term
        assert isinstance(term, CurrentTerm)
        sizes = [size for item in term.data for size in item._sizes()]
        if len(sizes) > _MOST_SWEEPS or max(sizes) > _MOST_INTERVALS:
            return term
        return term.instrument, term.slots[in_tables].tobytes()

    for _, group in itertools.groupby(terms, key):
        while some := list(itertools.islice(group, _MOST_JOINED)):
            yield SharedTables(some) if len(some) > 1 else some[0]  # type: ignore[arg-type]
