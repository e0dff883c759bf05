"""Cuts the terms of a long likelihood into chunks that can be filtered apart, each in little memory.

A chunk that begins inside a sweep first runs in: the channels follow the stimuli up to shortly before it, and
from there the filter sees the currents too.
"""

from itertools import pairwise

import numpy as np

from ..._data.parts import with_only
from ..._data.recording import Recording
from ..compiled import CompiledLikelihood
from .filtered import Filtered
from .term import CurrentTerm, in_model_units

_LENGTH, _RUN_IN = 2**17, 2**13  # intervals


def chunk_edges(like: CompiledLikelihood, starts: np.ndarray | None = None) -> np.ndarray:
    """The rows at which chunks begin, and then the end. They include those `starts`."""
    ends = np.cumsum([0, *(data.intervals for term in like.terms for data in term.data)])
    fixed = ends if starts is None else np.union1d(ends, starts)
    cuts = (np.linspace(a, b, -((a - b) // _LENGTH), endpoint=False) for a, b in pairwise(fixed))
    return np.append(np.concatenate(list(cuts)).astype(int), ends[-1])


class Chunks:
    """Makes the chunks of one likelihood at one vector."""

    def __init__(self, like: CompiledLikelihood, vector: np.ndarray) -> None:
        self.vector = vector
        self.sweeps = [(t, data, i) for t in like.terms for data in t.data for i in range(len(data))]
        self.rows = np.cumsum([0, *(data._sweeps[i].schedule.intervals for _, data, i in self.sweeps)])

    def sweep_at(self, row: int) -> int:
        return int(np.searchsorted(self.rows, row, "right")) - 1

    def _term(self, first: int, end: int, run_in_only: bool = False) -> tuple[CurrentTerm, np.ndarray]:
        """The term of the rows from `first` to `end` with their run-in, and its values."""
        a, b = self.sweep_at(first), self.sweep_at(end - 1)
        whole, data, index = self.sweeps[a]
        assert isinstance(whole, CurrentTerm)
        some: Recording = data._chosen(range(index, index + b - a + 1))
        spans = [
            (max(0, first - _RUN_IN - start), min(first if run_in_only else end, stop) - start)
            for start, stop in zip(self.rows[a : b + 1].tolist(), self.rows[a + 1 :].tolist(), strict=False)
        ]
        some = some._of(with_only(sweep, [span]) for sweep, span in zip(some._sweeps, spans, strict=True))
        return type(whole)(whole.model, [some], whole.options, whole.instrument), self.vector[whole.slots]

    def filtered(self, first: int, end: int) -> Filtered:
        """What the filter finds in these rows. The rows of the run-in come first, without their currents."""
        term, x = self._term(first, end)
        columns = term.filter(x, False)[1] | in_model_units(term.model, term.data)
        columns["current"][: first - end] = np.nan
        columns["alpha"][: first - end] = 1
        return Filtered(term.model, tuple(term.data), **columns)

    def gradients(self, first: int, end: int, vectors: np.ndarray) -> np.ndarray:
        """At each of these vectors, that of the rows' log-likelihood by the model's parameters."""
        rows = vectors[:, self.sweeps[self.sweep_at(first)][0].slots]
        found = self._term(first, end)[0].batch_gradient(rows, 1)[1]
        if first > self.rows[self.sweep_at(first)]:
            found -= self._term(first, first + 1, run_in_only=True)[0].batch_gradient(rows, 1)[1]
        return found
