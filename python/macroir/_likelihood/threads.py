"""Evaluates the terms of a likelihood side by side, as it has many for recordings with local parameters."""

import numpy as np

from .term import Terms

_LEAST_WORK = 1e7  # Less takes about as long as starting the threads.
_MOST_WORK = 2e9  # A longer term divides itself, and stays on the calling thread, where Ctrl-C can end it.


def evaluate_terms(terms: Terms, method: str, vector: np.ndarray, threads: int) -> list[tuple]:
    """What the `method` of each term returns. Raises Failure as a term would."""
    works = [term.work for term, _ in terms] if threads > 1 else []
    if len(works) < 2 or sum(works) < _LEAST_WORK or max(works) > _MOST_WORK:
        return [getattr(term, method)(vector[slots], threads) for term, slots in terms]
    from .._execution.runner import Runner  # It is slow to import, and seldom needed.

    results: list[tuple] = [()] * len(terms)
    total = sum(works)

    def evaluate(_: None, index: int) -> dict:
        term, slots = terms[index]
        # A term that is most of the work divides itself among most of the threads.
        results[index] = getattr(term, method)(vector[slots], max(1, round(threads * term.work / total)))
        return {}

    longest_first = sorted(range(len(terms)), key=lambda index: -works[index])
    Runner(None, threads).map(evaluate, [(index,) for index in longest_first])
    return results
