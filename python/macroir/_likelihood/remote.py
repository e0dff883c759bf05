"""Evaluates the terms of a likelihood on an executor, with the same results as on one machine.

Many parameter sets are divided among the workers. For a few, the segments of a long recording are divided
instead, which the core's filter/segments.hpp explains.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import Failure
from .._execution.runner import Runner
from .term import Term, Trait

_LANES = 8  # A task with so many rows fills the SIMD lanes, and so rounds as one machine would.


class Remote:
    """Keeps its runner, so that the workers keep the data between a sampler's calls.

    `like` is a `CompiledLikelihood`. It is sent to the workers, which build the same terms from it.
    """

    def __init__(self, like: Any, executor: Any) -> None:
        self.terms, self.runner = like.terms, Runner(like, executor=executor)

    def tallies(self, vector: np.ndarray) -> list[tuple]:
        """The tally of each term. Raises Failure as a term would."""
        return [tally for tally, _ in self._evaluate(range(len(self.terms)), vector, False)]

    def _evaluate(self, indices: Sequence[int], vector: np.ndarray, gradient: bool) -> list[tuple]:
        """The tally of each of these terms, and its gradient or an empty array."""
        tasks = []
        for index in indices:
            term = self.terms[index]
            if _has_segments(term, gradient):
                run_ins = term.core.probe(x := vector[term.slots])
                tasks += [
                    (index, x, i, run_ins[sweep], gradient) for i, sweep in enumerate(term.core.parts())
                ]
        results, found = iter(self.runner.map(_segment, tasks)), []
        for term in (self.terms[index] for index in indices):
            if _has_segments(term, gradient):
                found.append(
                    term.core.join(vector[term.slots], [next(results) for _ in term.core.parts()], gradient)
                )
            else:
                found.append((term.value(vector[term.slots]), np.empty(0)))
        return found

    def batch(self, rows: np.ndarray, gradient: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each term, the log-likelihood of each row, and its gradient or an empty array."""
        whole = [
            index for index in range(len(self.terms)) if not self._goes_by_segments(index, rows, gradient)
        ]
        shares = np.array_split(rows, max(1, min(len(rows) // (1 if gradient else _LANES), 256)))
        results = iter(self.runner.map(_rows, [(i, share, gradient) for i in whole for share in shares]))
        found = []
        for index in range(len(self.terms)):
            if index in whole:
                outputs = [next(results) for _ in shares]
            else:
                outputs = [self._row(index, row, gradient) for row in rows]
            logliks, slopes = (np.concatenate([r[key] for r in outputs]) for key in ("loglik", "slopes"))
            found.append((logliks, slopes))
        return found

    def _goes_by_segments(self, index: int, rows: np.ndarray, gradient: bool) -> bool:
        term = self.terms[index]
        if not _has_segments(term, gradient):
            return False
        return len(rows) < len(term.core.parts()) and (gradient or not term.core.rows_take_lanes(len(rows)))

    def _row(self, index: int, vector: np.ndarray, gradient: bool) -> dict[str, np.ndarray]:
        try:
            ((tally, slopes),) = self._evaluate([index], vector, gradient)
        except Failure:
            tally, slopes = (-math.inf,), np.zeros(len(self.terms[index].slots) * gradient)
        return {"loglik": np.array(tally[:1]), "slopes": slopes[None]}


def _has_segments(term: Term, gradient: bool) -> bool:
    return Trait.SEGMENTS in term.traits and not (gradient and Trait.GRADIENT_BY_DIFFERENCES in term.traits)


def _segment(
    like: Any, index: int, x: np.ndarray, segment: int, run_in: tuple, gradient: bool
) -> dict[str, Any]:
    return like.terms[index].core.run_part(x, segment, run_in, gradient)


def _rows(like: Any, index: int, rows: np.ndarray, gradient: bool) -> dict[str, np.ndarray]:
    term = like.terms[index]
    if gradient:
        return dict(zip(("loglik", "slopes"), term.batch_gradient(rows[:, term.slots], 1), strict=True))
    return {"loglik": term.batch(rows[:, term.slots], 1), "slopes": np.empty((len(rows), 0))}
