"""A dwell list's contribution to a `Likelihood`, with or without the correction for missed events."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _native
from ..._data.dwells import Dwells
from ..._errors import Failure
from ..._model.model import Model
from ..options import Options
from ..tally import Tally
from ..term import Term
from .apparent import MORE_TERMS, TERMS, ApparentRecord
from .record import Record


class DwellTerm(Term):
    """Hands one dwell list to the core."""

    kind = "dwells"

    def __init__(self, model: Model, dwells: Dwells, options: Options) -> None:
        self.record: Record | ApparentRecord
        compiled, states = model._scheme, len(model.states)
        if dwells.resolution is None:
            self.record = Record(model, dwells, **options.ends)
            self.core = _native.core.DwellLikelihood(compiled, self.record)
            self.work = (len(dwells.duration) + 50 * len(self.record.sets)) * (250 + 5 * states**2)
        else:
            self.record = ApparentRecord(model, dwells)
            self.core = _native.core.DwellLikelihood(compiled, self.record, TERMS)
            # Most of the tables' work is some thirty squarings of the matrix M of each class.
            sizes = np.bincount(self.record.open_states)
            tables = 3e5 + 30 * float(np.sum((sizes + TERMS * sizes.min()) ** 3))
            self.work = (
                len(self.record.duration) * (150 + 6 * float(sizes.prod())) + len(self.record.levels) * tables
            )
        super().__init__(model, [dwells], self.record.levels)
        # Currents and noises do not affect dwells, so a gradient by differences can skip their parameters.
        self.uses = compiled.parameters_behind(np.append(compiled.transitions[:, 2], compiled.occupancy))
        # Without a resolution, the core leaves out the paths through a rate that is exactly zero. Their
        # derivative need not be zero, so differences take over where a free parameter is zero.
        free = np.array([not parameter.fixed for parameter in model.parameters.values()], dtype=bool)
        self._differenced_at_zero = np.flatnonzero(self.uses & free & (dwells.resolution is None))

    def _explaining(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function of the core, and put its failure into words."""
        try:
            return function(*arguments)
        except Failure as failure:
            raise self.record.explained(failure) from None

    def value(self, x: np.ndarray, threads: int = 1) -> tuple:
        return Tally(self._explaining(self.core.value, x))

    def batch(self, rows: np.ndarray, threads: int) -> np.ndarray:
        return self.core.batch(rows, False, threads)[0]

    def predict(self, x: np.ndarray) -> dict[str, np.ndarray]:
        logliks = scored = self._explaining(self.core.by_dwell, x)
        if isinstance(self.record, ApparentRecord):
            logliks = np.zeros(len(self.record.dwells.duration))
            logliks[self.record.rows] = scored
        return {"loglik": logliks}

    def value_and_gradient(self, x: np.ndarray, threads: int = 1) -> tuple[float, np.ndarray]:
        if not x[self._differenced_at_zero].all():
            return super().value_and_gradient(x)
        return self._explaining(self.core.value_and_gradient, x)

    def batch_gradient(self, rows: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
        if not rows[:, self._differenced_at_zero].all():
            return super().batch_gradient(rows, threads)
        return self.core.batch(rows, True, threads)

    def approximation_error(self, x: np.ndarray) -> float:
        """How much the log-likelihood changes if more polynomials carry the missed events."""
        if isinstance(self.record, Record):
            return 0.0
        finer = _native.core.DwellLikelihood(self.model._scheme, self.record, MORE_TERMS)
        return self._explaining(finer.value, x) - self.value(x)[0]

    def density(
        self, x: np.ndarray, level: int, is_open: bool, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """For a list with a resolution, the distribution of apparent openings or shuttings at one level.

        Returns the probability of starting in each state of the class, the density matrix G(t) at each time,
        and the rate σ < 0 at which the density falls in the end.
        """
        entry, matrices, slowest = self._explaining(self.core.density, x, level, is_open, times)
        return entry, matrices.reshape(len(times), len(entry), len(self.model.states) - len(entry)), slowest
