"""A likelihood as the rest of the package uses it: a sum of terms, on vectors with a slot for each value."""

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .._data.acquisition import is_observed
from .._data.dwells import Dwells
from .._data.named import identities
from .._data.recording import Recording
from .._errors import Failure, InputError
from .._model.model import Model
from .._model.reasons import reason
from .dwells.term import DwellTerm
from .hmm import HmmTerm, require_fixed_channels
from .instrument import Instrument, split_by_instrument
from .macroscopic.filtered import Filtered
from .macroscopic.shared_tables import joined
from .macroscopic.term import CurrentTerm, in_model_units
from .options import METHODS, Options
from .slots import Slots
from .tally import Tally
from .term import Term, Trait

Data = Recording | Dwells
Result = TypeVar("Result")

_LEAST_WORK = 1e7  # Less takes about as long as starting the threads.
_MOST_WORK = 2e9  # A longer term divides itself, and stays on the calling thread, where Ctrl-C can end it.
_SENDING = threading.Lock()
_MOST_NUMBERS = 2 * 10**9  # These take 16 GB.


class CompiledLikelihood:
    """The terms of some data, whose types and options were already checked. Threads may share it."""

    _remote: Any = None
    _pickles = True  # False if a worker would get other terms than these

    def __init__(self, model: Model, data: Sequence[Data], options: Options, by_cell: bool = False) -> None:
        """With `by_cell`, no term holds the data of two cells."""
        self.model, self.options, self._by_cell = model, options, by_cell
        self.data: tuple[Any, ...] = tuple(data)
        self.slots = Slots(model, [len(item) for item in data], identities(data))
        self.names = list(self.slots.names)
        self.terms = list(_make_terms(model, data, options, self.slots, by_cell))
        self._whole: tuple[CompiledLikelihood, Trait | str] | None = None
        self.each(lambda term, x: term.check(x), self.slots.defaults)

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the inputs are pickled, so that each machine builds the core's objects for its own processor.
        if self._whole:
            return CompiledLikelihood.only, self._whole
        return CompiledLikelihood, (self.model, self.data, self.options, self._by_cell)

    def has(self, trait: Trait) -> bool:
        """Whether any term has this trait, or any one of several."""
        return any(trait & term.traits for term in self.terms)

    def only(self, which: Trait | str) -> Self:
        """The sum of the terms that have this trait or are of this kind. It takes the same vectors."""
        some = self.of_terms(
            [t for t in self.terms if (which in t.traits if isinstance(which, Trait) else which == t.kind)]
        )
        types = {type(item) for term in some.terms for item in term.data}
        some.data = tuple(item for item in self.data if type(item) in types)
        some._whole, some._pickles = (self, which), self._pickles
        return some

    def of_terms(self, terms: list[Term]) -> Self:
        """The sum of some of the terms, for evaluating on this machine. It takes the same vectors."""
        some = object.__new__(type(self))
        vars(some).update(
            {
                key: value
                for key, value in vars(self).items()
                if key not in ("observed", "observed_terms", "_summands")
            }
        )
        some.terms, some._remote, some._pickles = terms, None, False
        return some

    @property
    def whole(self) -> "CompiledLikelihood":
        """The likelihood of which `only` took some terms, or else this one."""
        return self._whole[0].whole if self._whole else self

    @property
    def kinds(self) -> list[str]:
        """The kinds of term that it has."""
        return sorted({term.kind for term in self.terms})

    @cached_property
    def observed(self) -> int:
        # This reads every current, which a worker that has only a segment of a file to filter should not.
        return sum(item.observed for item in self.data)

    @cached_property
    def observed_terms(self) -> list[Term]:
        """The terms that add anything. A part of the data has many that do not."""
        return [
            term
            for term in self.terms
            if term.kind != "current" or any(is_observed(s) for data in term.data for s in data._sweeps)
        ]

    @property
    def is_same_on_workers(self) -> bool:
        """Whether an executor would give the same results, to the last bit."""
        return self._pickles and all(isinstance(summand, Term) for summand in self._summands)

    @property
    def files(self) -> list[str | None]:
        """The inputs, over which no result may be written."""
        return [self.model._file, *(path for item in self.data for path in item._files)]

    def each(self, function: Callable[[Any, np.ndarray], Result], vector: np.ndarray) -> list[Result]:
        """Call a function of each term and its values, and raise InputError with the reason if one fails."""
        results = []
        for term in self.terms:
            try:
                results.append(function(term, vector[term.slots]))
            except Failure as failure:
                raise self.model._error(term.located(failure), term.levels) from None
        return results

    def predict(self, vector: np.ndarray) -> list[dict[str, np.ndarray]]:
        """What each term predicts."""
        return self.each(lambda term, x: term.predict(x), vector)

    def why(self, vector: np.ndarray) -> str | None:
        """The reason why the value or the gradient cannot be computed, or None if both can."""
        for term in self.terms:
            try:
                term.value_and_gradient(vector[term.slots])
            except Failure as failure:
                return reason(term.located(failure), self.model, term.levels)
        return None

    def tally(self, vector: np.ndarray, threads: int = 1, executor: Any = None) -> tuple:
        """The log-likelihood and its counts, as the fields of a Tally. Raises Failure as a term would."""
        if executor is not None:
            return _total(self.remote(executor).tallies(vector))
        if len(self.terms) == 1:
            return self.terms[0].value(vector[self.terms[0].slots], threads)
        return _total(self._side_by_side("value", vector, threads))

    def explained_tally(self, vector: np.ndarray, threads: int = 1, executor: Any = None) -> Tally:
        """`tally`, with an InputError that gives the reason in place of a Failure."""
        with suppress(Failure):
            return Tally(*self.tally(vector, threads, executor))
        return _total(self.each(lambda term, x: term.value(x, threads), vector))

    def value_and_gradient(
        self, vector: np.ndarray, threads: int = 1, executor: Any = None
    ) -> tuple[float, np.ndarray]:
        """The log-likelihood and its derivative by each free parameter, or −inf and zeros."""
        if executor is not None:
            (value,), (slopes,) = self.batch_gradient(vector[None], executor=executor)
            return float(value), slopes
        try:
            if len(self.terms) == 1 and self.slots.shared:  # The term then uses all the slots, in order.
                total, gradient = self.terms[0].value_and_gradient(vector, threads)
                return total, gradient[self.slots.free]
            total, gradient = 0.0, np.zeros(len(vector))
            found = self._side_by_side("value_and_gradient", vector, threads)
            for term, (value, slopes) in zip(self._summands, found, strict=True):
                total += value
                gradient[term.slots] += slopes
        except Failure:
            return -math.inf, np.zeros(len(self.slots.free))
        return total, gradient[self.slots.free]

    def batch(self, rows: np.ndarray, threads: int = 1, executor: Any = None) -> np.ndarray:
        """The log-likelihood of each row, which is a vector."""
        if executor is None or not len(rows):
            found = [term.batch(some, threads)[index] for term, some, index in self._distinct(rows)]
        else:
            found = [logliks for logliks, _ in self.remote(executor).batch(rows, False)]
        return sum(found[1:], found[0])

    def batch_gradient(
        self, rows: np.ndarray, threads: int = 1, executor: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`value_and_gradient` for each row."""
        found: Iterable[Sequence[np.ndarray]]
        if executor is None or not len(rows):
            found = (
                [result[index] for result in term.batch_gradient(some, threads)]
                for term, some, index in self._distinct(rows)
            )
        else:
            found = self.remote(executor).batch(rows, True)
        logliks, gradients = np.zeros(len(rows)), np.zeros(rows.shape)
        for term, (values, slopes) in zip(self.terms, found, strict=True):
            logliks += values
            gradients[:, term.slots] += slopes
        gradients[np.isinf(logliks)] = 0
        return logliks, gradients[:, self.slots.free]

    def filter(self, vector: np.ndarray, covariance: bool = False) -> tuple[Filtered, Tally]:
        """Run the Kalman filter of the terms that have one."""
        filters = self.only(Trait.KALMAN_FILTER)
        if not filters.terms:
            raise InputError(
                "the data are all dwell lists, which have no intervals to filter; use macroir.smooth"
            )
        require_room(filters.data, len(self.model.states) ** (2 if covariance else 1))
        tallies, found = zip(*filters.each(lambda term, x: term.filter(x, covariance), vector), strict=True)
        columns = concatenated(found) | in_model_units(self.model, filters.data)
        for key in ("mean", "variance"):
            columns[key][columns["duration"] == 0] = np.nan  # An instant has no average.
        return Filtered(self.model, filters.data, **columns), _total(tallies)

    def remote(self, executor: Any) -> Any:
        """The terms on an executor's workers, which keep the data for as long as the executor is the same."""
        from .remote import Remote  # It is slow to import, and seldom needed.

        with _SENDING:
            if self._remote is None or not self._remote.runner.serves(executor):
                self._remote = Remote(self, executor)
            return self._remote

    def _distinct(self, rows: np.ndarray) -> Iterator[tuple[Term, np.ndarray, Any]]:
        """Each term, the rows that it must evaluate, and the index that takes its results back to `rows`.

        In finite differences most rows change only the local values of other terms. Evaluating those once
        makes the work of a curvature linear in the number of copies.
        """
        usual = None if self.slots.shared or len(rows) < 3 else np.median(rows, axis=0)
        for term in self.terms:
            some = rows[:, term.slots]
            if usual is None or (differs := (some != usual[term.slots]).any(axis=1)).all():
                yield term, some, slice(None)
            else:
                yield term, np.vstack([usual[term.slots], some[differs]]), np.cumsum(differs) * differs

    @cached_property
    def _summands(self) -> list[Any]:
        """What to add up for one vector: the terms, with those joined that can share their tables."""
        return list(joined(self.observed_terms or self.terms)) if self.terms else []

    def _side_by_side(self, method: str, vector: np.ndarray, threads: int) -> list[tuple]:
        """What the `method` of each term returns. With local parameters there are many, so threads help."""
        works = [term.work for term in self._summands] if threads > 1 else []
        if len(works) < 2 or sum(works) < _LEAST_WORK or max(works) > _MOST_WORK:
            return [getattr(term, method)(vector[term.slots], threads) for term in self._summands]
        from .._execution.runner import Runner  # It is slow to import, and seldom needed.

        results: list[tuple] = [()] * len(works)
        total = sum(works)

        def evaluate(_: None, index: int) -> dict:
            term = self._summands[index]
            # A term that is most of the work divides itself among most of the threads.
            share = max(1, round(threads * term.work / total))
            results[index] = getattr(term, method)(vector[term.slots], share)
            return {}

        longest_first = sorted(range(len(works)), key=lambda index: -works[index])
        Runner(None, threads).map(evaluate, [(index,) for index in longest_first])
        return results


def require_room(recordings: Sequence[Recording], columns: int) -> None:
    """Refuse a result with a row for each interval that is too large, with these columns and ten more."""
    intervals, most = sum(data.intervals for data in recordings), _MOST_NUMBERS // (columns + 10)
    if intervals > most:
        raise InputError(
            f"the data have {intervals:,} intervals, and the limit for this scheme is {most:,}; use wider "
            "bins (`bin`), a longer `step` or less time (`crop`)"
        )


def concatenated(tables: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The columns that all the terms' tables have, end to end. A single table is not copied."""
    return {
        key: np.concatenate([table[key] for table in tables]) if len(tables) > 1 else column
        for key, column in tables[0].items()
        if all(key in table for table in tables)
    }


def _total(tallies: Sequence[tuple]) -> Tally:
    return Tally(*map(sum, zip(*tallies, strict=True)))


class _Sweeps(NamedTuple):
    """Sweeps of one recording or dwell list that have the same parameter values and the same instrument."""

    data: Any
    instrument: Instrument | None  # None for dwells
    slots: np.ndarray
    name: str
    first: int
    cell: str | None


def _make_terms(
    model: Model, data: Sequence[Data], options: Options, slots: Slots, by_cell: bool
) -> Iterator[Term]:
    """Neighbouring recordings with the same values and instrument form one term, and so share its tables."""
    runs = _runs_of_sweeps(model, data, slots)
    for (instrument, *_), neighbours in itertools.groupby(
        runs, lambda r: (r.instrument, r.slots.tobytes(), by_cell and r.cell)
    ):
        for group in [list(neighbours)] if instrument else [[run] for run in neighbours]:
            term: Term
            if instrument:
                kind = HmmTerm if Trait.WHOLE_CHANNELS in METHODS[options.method] else CurrentTerm
                if kind is HmmTerm:
                    require_fixed_channels(model, slots, group[0].slots)
                term = kind(model, [run.data for run in group], options, instrument)
            else:
                term = DwellTerm(model, group[0].data, options)
            _, _, term.slots, term.name, term.first_sweep, term.cell = group[0]
            yield term


def _runs_of_sweeps(model: Model, data: Sequence[Data], slots: Slots) -> Iterator[_Sweeps]:
    done = 0
    for whole, identity in zip(data, identities(data), strict=True):
        first, name, cell = 0, str(identity.name), identity.cell
        for instrument, run in (
            [(None, whole)] if isinstance(whole, Dwells) else split_by_instrument(model, whole)
        ):
            rows = slots.by_sweep[done : done + len(run)]
            if (rows == rows[0]).all():
                yield _Sweeps(run, instrument, rows[0], name, first, cell)
            else:
                for index, row in enumerate(rows):
                    yield _Sweeps(
                        run[index], instrument, row, f"{name}, sweep {first + index}", first + index, cell
                    )
            first, done = first + len(run), done + len(run)
