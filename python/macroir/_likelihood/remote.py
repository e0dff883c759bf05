"""Evaluates the terms of a likelihood on an executor, with the same results as on one machine.

Many parameter sets are divided among the workers. For a few, the parts of a long recording are divided
instead, which the core's filter/segments.hpp explains.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np

from .._errors import Failure
from .._execution.runner import Runner
from .macroscopic.term import CurrentTerm
from .term import Term, Terms

_LANES = 8  # A task with so many rows fills the SIMD lanes, and so rounds as one machine would.


class Remote:
    """Keeps its runner, so that the workers keep the data between a sampler's calls.

    `like` is sent to the workers, which find the same `terms` in it.
    """

    def __init__(self, like: Any, terms: Terms, executor: Any) -> None:
        self.terms, self.runner = terms, Runner(like, executor=executor)

    def tallies(self, vector: np.ndarray) -> list[tuple]:
        """The tally of each term. Raises Failure as a term would."""
        return [tally for tally, _ in self._evaluate(range(len(self.terms)), vector, False)]

    def _evaluate(self, indices: Sequence[int], vector: np.ndarray, gradient: bool) -> list[tuple]:
        """The tally of each of these terms, and its gradient or an empty array. Their parts run together."""
        tasks = []
        for index in indices:
            term, slots = self.terms[index]
            if _has_parts(term, gradient):
                run_ins = term.core.probe(x := vector[slots])
                tasks += [
                    (index, x, i, run_ins[sweep], gradient) for i, sweep in enumerate(term.core.parts())
                ]
        results, found = iter(self.runner.map(_part, tasks)), []
        for term, slots in (self.terms[index] for index in indices):
            if _has_parts(term, gradient):
                found.append(
                    term.core.join(vector[slots], [next(results) for _ in term.core.parts()], gradient)
                )
            else:
                found.append((term.value(vector[slots]), np.empty(0)))
        return found

    def batch(self, rows: np.ndarray, gradient: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each term, the log-likelihood of each row, and its gradient or an empty array."""
        whole = [index for index in range(len(self.terms)) if not self._goes_by_parts(index, rows, gradient)]
        shares = np.array_split(rows, max(1, min(len(rows) // (1 if gradient else _LANES), 256)))
        results = iter(self.runner.map(_rows, [(i, share, gradient) for i in whole for share in shares]))
        found = []
        for index in range(len(self.terms)):
            own = (
                [next(results) for _ in shares]
                if index in whole
                else [self._row(index, row, gradient) for row in rows]
            )
            found.append(
                (np.concatenate([r["loglik"] for r in own]), np.concatenate([r["slopes"] for r in own]))
            )
        return found

    def _goes_by_parts(self, index: int, rows: np.ndarray, gradient: bool) -> bool:
        term = self.terms[index][0]
        if not _has_parts(term, gradient):
            return False
        return len(rows) < len(term.core.parts()) and (gradient or not term.core.rows_take_lanes(len(rows)))

    def _row(self, index: int, vector: np.ndarray, gradient: bool) -> dict[str, np.ndarray]:
        try:
            ((tally, slopes),) = self._evaluate([index], vector, gradient)
        except Failure:
            tally, slopes = (-math.inf,), np.zeros(len(self.terms[index][1]) * gradient)
        return {"loglik": np.array(tally[:1]), "slopes": slopes[None]}


def _has_parts(term: Term, gradient: bool) -> TypeGuard[CurrentTerm]:
    return isinstance(term, CurrentTerm) and not (gradient and term.options.method == "logit")


def _part(like: Any, index: int, x: np.ndarray, part: int, run_in: tuple, gradient: bool) -> dict[str, Any]:
    return like._terms[index][0].core.run_part(x, part, run_in, gradient)


def _rows(like: Any, index: int, rows: np.ndarray, gradient: bool) -> dict[str, np.ndarray]:
    term, slots = like._terms[index]
    if gradient:
        return dict(zip(("loglik", "slopes"), term.batch_gradient(rows[:, slots], 1), strict=True))
    return {"loglik": term.batch(rows[:, slots], 1), "slopes": np.empty((len(rows), 0))}
