"""The Likelihood class, which adds up the terms of all the recordings and dwell lists."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks as check
from .._data.dwells import Dwells
from .._data.recording import Recording
from .._errors import Failure, InputError, listed, warn
from .._fingerprint import fingerprint
from .._frozen import Frozen
from .._model.model import Model
from .._model.reasons import reason
from .._printing import counted
from .macroscopic.filtered import Filtered
from .macroscopic.term import CurrentTerm
from .options import Options, make_options
from .slots import Slots, Values
from .stimuli import unused_stimuli, warn_of_bare_times
from .tally import Tally
from .term import Term
from .terms import make_terms
from .threads import evaluate_terms

Data = Recording | Dwells


class Likelihood(Frozen):
    """The log-likelihood of recordings under a model, as a function of its parameters.

    Any number of threads may use one likelihood at once.

    Parameters
    ----------
    model
        The kinetic scheme, with its currents and noise.
    data
        A recording or a dwell list, or a list that holds any number of either. With several, each gets its
        own copy of a local parameter, so that ``N`` becomes ``N[0]``, ``N[1]`` and so on. A parameter with
        ``local = "sweep"`` has a copy for each sweep, counted through all the data.
    method
        How the filter updates the occupancies after each observation: ``"clamp"`` (the default),
        ``"covariance"``, ``"logit"``, ``"trust"`` or ``"independent"``. With ``"mean"`` the channels have no
        noise, which gives least squares on the mean current. docs/methods.md says when to use each.
    **options
        Settings of the method, which docs/methods.md explains. Every method takes ``clip_eigenvalues``
        (False). ``trust`` takes ``p_min`` (1e-10), ``alpha_min`` (1e-3), ``score_rejected`` (True) and
        ``kappa`` (0). Dwell lists without a resolution take ``first_dwell`` and ``last_dwell``, as in
        `smooth`.

    See Also
    --------
    fit : Maximises a likelihood.
    Posterior : A likelihood and its priors, as functions for another sampler.

    Examples
    --------
    >>> model = macroir.Model.load("cco")
    >>> jump = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.2, agonist=5)
    >>> like = macroir.Likelihood(model, macroir.simulate(model, jump.sample(1e-3), seed=1))
    >>> like() > like({"kon": 2 * model.values["kon"]})  # the true rate explains the data better
    True
    >>> value, gradient = like.value_and_grad()
    >>> list(gradient) == like.names
    True
    """

    model: Model
    data: tuple[Data, ...]
    _options: Options
    _slots: Slots
    _terms: tuple[tuple[Term, np.ndarray], ...]  # each with the slots that hold its parameter values
    _said: set[str]  # the kinds of warning that were already given
    _kept_remote: Any = None

    def __init__(
        self, model: Model, data: Data | Sequence[Data], method: str = "clamp", **options: Any
    ) -> None:
        check.instance(model, Model, "model")
        recordings = tuple(data) if isinstance(data, list | tuple) else (data,)
        if not recordings:
            raise InputError("data is an empty list")
        for recording in recordings:
            if not isinstance(recording, Data):
                raise InputError(
                    f"data must be a macroir.Recording or macroir.Dwells, not {type(recording).__name__}"
                )
        self._build(model, recordings, make_options(method, options, len(model.states)))
        currents = len(self._recordings)
        if idle := self._options.idle(currents > 0, currents < len(recordings)):
            warn(
                f"the data hold no {'dwell list' if currents else 'currents'}, so these have no effect: "
                f"{listed(idle)}"
            )
        ends = [name for name in self._options.changed if name in self._options.ends]
        if ends and any(isinstance(data, Dwells) and data.resolution for data in recordings):
            warn(
                f"on a dwell list with a resolution, these have no effect: {listed(ends)}; choose its vectors"
            )
        for recording in recordings:
            warn_of_bare_times(model, recording)
            if ignored := [name for name, varies in unused_stimuli(model, recording).items() if varies]:
                warn(
                    f"{recording._source or 'the data'}: {model.name} has no stimulus {listed(ignored)}, "
                    "so its changes are "
                    "ignored. Add it to the model, or drop it from the data"
                )

    @classmethod
    def _of(cls, model: Model, data: tuple[Data, ...], options: Options) -> "Likelihood":
        """Build a likelihood from parts that were already checked, without repeating their warnings."""
        like = object.__new__(cls)
        like._build(model, data, options)
        return like

    def _build(self, model: Model, recordings: tuple[Data, ...], options: Options) -> None:
        slots = Slots(model, [len(data) for data in recordings])
        terms = make_terms(model, recordings, options, slots)
        self._set(
            model=model, data=recordings, _options=options, _slots=slots, _terms=tuple(terms), _said=set()
        )
        self._each("check", slots.defaults)

    @property
    def names(self) -> list[str]:
        """The names of the free parameters, in the order of the model file."""
        return list(self._slots.names)

    @property
    def method(self) -> str:
        """The name of the update rule."""
        return self._options.method

    def __call__(self, values: Values = None, *, threads: int | None = 1, executor: Any = None) -> float:
        """The natural-log likelihood, or −inf where it cannot be computed; `why` gives the reason.

        Parameters
        ----------
        values
            Values that replace the model's: a mapping by name, or one number for each of `names`.
        threads
            How many threads to divide the data among; 1 by default, and None for one per core.
        executor
            A ``concurrent.futures`` executor or a Dask client, to divide them among in place of threads.
        """
        vector, threads = self._slots.vector(values), 1 if threads == 1 else check.thread_count(threads)
        try:
            tallies = self._tallies(vector, threads, executor)
        except Failure:
            return -math.inf
        tally = tallies[0] if len(tallies) == 1 else _total(tallies)
        if any(tally[2:]):
            self._warn_once(Tally(*tally))
        return tally[0]

    def value_and_grad(
        self, values: Values = None, *, threads: int | None = 1, executor: Any = None
    ) -> tuple[float, dict[str, float]]:
        """The log-likelihood, and its derivative with respect to each free parameter, by name.

        Where the log-likelihood is −inf, the derivatives are zero.

        Parameters
        ----------
        values
            Values that replace the model's: a mapping by name, or one number for each of `names`.
        threads
            How many threads to divide the data among; 1 by default, and None for one per core.
        executor
            A ``concurrent.futures`` executor or a Dask client, to divide them among in place of threads.
        """
        vector, threads = self._slots.vector(values), 1 if threads == 1 else check.thread_count(threads)
        if executor is None:
            value, gradient = self._value_and_gradient(vector, threads)
        else:
            logliks, gradients = self._batch_gradient(vector[None], threads, executor)
            value, gradient = float(logliks[0]), gradients[0]
        self._count_once(values, threads, executor)
        return value, dict(zip(self._slots.names, gradient.tolist(), strict=True))

    def why(self, values: Values = None) -> str | None:
        """The reason why the log-likelihood or its gradient cannot be computed, or None if both can.

        Parameters
        ----------
        values
            Values that replace the model's: a mapping by name, or one number for each of `names`.
        """
        vector = self._slots.vector(values)
        for term, slots in self._terms:
            try:
                term.value_and_gradient(vector[slots])
            except Failure as failure:
                return reason(term.located(failure), self.model, term.levels)
        return None

    def batch(self, values: Any, threads: int | None = None, *, executor: Any = None) -> np.ndarray:
        """The log-likelihoods of many parameter sets, with −inf for any that cannot be computed.

        This is faster than calling the likelihood for each. The result does not depend on where it is
        computed.

        Parameters
        ----------
        values
            An array of shape (n, len(names)), with one parameter set in each row.
        threads
            How many threads to use; by default, one for each core that this process may run on.
        executor
            A ``concurrent.futures`` executor or a Dask client, to spread the work over in place of threads.
        """
        rows, threads = self._slots.rows(values), check.thread_count(threads)
        if len(rows):
            self._count_once(rows[0, self._slots.free], threads, executor)
        if executor is None or not len(rows):
            return sum(term.batch(rows[:, slots], threads) for term, slots in self._terms)  # type: ignore[return-value]
        return sum(logliks for logliks, _ in self._remote(executor).batch(rows, False))  # type: ignore[return-value]

    def batch_value_and_grad(
        self, values: Any, threads: int | None = None, *, executor: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods of many parameter sets, and their gradients as an array shaped like `values`.

        A set that cannot be computed gets −inf and a gradient of zeros.

        Parameters
        ----------
        values
            An array of shape (n, len(names)), with one parameter set in each row.
        threads
            How many threads to use; by default, one for each core that this process may run on.
        executor
            A ``concurrent.futures`` executor or a Dask client, to spread the work over in place of threads.
        """
        rows, threads = self._slots.rows(values), check.thread_count(threads)
        if len(rows):
            self._count_once(rows[0, self._slots.free], threads, executor)
        return self._batch_gradient(rows, threads, executor)

    def filter(self, values: Values = None, *, covariance: bool = False) -> Filtered:
        """Run the Kalman filter, and return the prediction, the belief and the score of every interval.

        Raises InputError, with the reason, where the likelihood cannot be computed.

        Parameters
        ----------
        values
            Values that replace the model's: a mapping by name, or one number for each of `names`.
        covariance
            Whether to keep each interval's covariance matrix as well, which takes K² numbers for each.
        """
        filtered, tally = self._filter(self._slots.vector(values), check.flag(covariance, "covariance"))
        self._warn_once(tally)
        return filtered

    def __repr__(self) -> str:
        sizes = counted(len(self.data), "recording"), counted(len(self.names), "free parameter")
        return f"<Likelihood of {self.model.name!r} by {self.method}: {', '.join(sizes)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the inputs are pickled, so that each machine builds the core's objects for its own processor.
        return Likelihood._of, (self.model, self.data, self._options)

    @property
    def _recordings(self) -> tuple[Recording, ...]:
        return tuple(data for data in self.data if isinstance(data, Recording))

    @cached_property
    def _observed(self) -> int:
        # This reads every current, which a worker that has only a part of a file to filter should not.
        return sum(data.observed for data in self.data)

    @property
    def _work(self) -> float:
        return sum(term.work for term, _ in self._terms)

    def _data_fingerprint(self) -> str:
        return fingerprint([data._content() for data in self.data])

    def _fingerprint(self, *settings: Any) -> str:
        return fingerprint(
            self.model, self._data_fingerprint(), self.method, self._options.changed, *settings
        )

    def _files(self) -> list[str | None]:
        return [self.model._file, *(data._file for data in self.data)]

    def _each(self, function: str, vector: np.ndarray, *arguments: Any, kind: type = Term) -> list[Any]:
        """Call a method of each term of this kind, and raise InputError with the reason if one fails."""
        results = []
        for term, slots in (pair for pair in self._terms if isinstance(pair[0], kind)):
            try:
                results.append(getattr(term, function)(vector[slots], *arguments))
            except Failure as failure:
                raise self.model._error(term.located(failure), term.levels) from None
        return results

    def _tallies(self, vector: np.ndarray, threads: int, executor: Any) -> list[tuple]:
        if executor is None:
            return evaluate_terms(self._terms, "value", vector, threads)
        return self._remote(executor).tallies(vector)

    def _tally(self, vector: np.ndarray, threads: int = 1, executor: Any = None) -> Tally:
        with suppress(Failure):  # It then happens again below, where its reason is given.
            return _total(self._tallies(vector, threads, executor))
        return _total(self._each("value", vector, threads))

    def _value_and_gradient(self, vector: np.ndarray, threads: int = 1) -> tuple[float, np.ndarray]:
        try:
            if len(self._terms) == 1:  # a single term uses all the slots, in order
                total, gradient = self._terms[0][0].value_and_gradient(vector, threads)
                return total, gradient[self._slots.free]
            total, gradient = 0.0, np.zeros(len(vector))
            found = evaluate_terms(self._terms, "value_and_gradient", vector, threads)
            for (value, part), (_, slots) in zip(found, self._terms, strict=True):
                total += value
                gradient[slots] += part
        except Failure:
            return -math.inf, np.zeros(len(self._slots.free))
        return total, gradient[self._slots.free]

    def _batch_gradient(self, rows: np.ndarray, threads: int, executor: Any) -> tuple[np.ndarray, np.ndarray]:
        if executor is None or not len(rows):
            found = [term.batch_gradient(rows[:, slots], threads) for term, slots in self._terms]
        else:
            found = self._remote(executor).batch(rows, True)
        logliks, gradients = np.zeros(len(rows)), np.zeros(rows.shape)
        for (own_logliks, own_gradients), (_, slots) in zip(found, self._terms, strict=True):
            logliks += own_logliks
            gradients[:, slots] += own_gradients
        gradients[np.isinf(logliks)] = 0
        return logliks, gradients[:, self._slots.free]

    def _remote(self, executor: Any) -> Any:
        from .remote import Remote  # It is slow to import, and seldom needed.

        if self._kept_remote is None or not self._kept_remote.runner.serves(executor):
            self._set(_kept_remote=Remote(self, self._terms, executor))
        return self._kept_remote

    def _filter(self, vector: np.ndarray, covariance: bool = False) -> tuple[Filtered, Tally]:
        if not self._recordings:
            raise InputError(
                "the data are all dwell lists, which have no intervals to filter; use macroir.smooth"
            )
        tallies, parts = zip(*self._each("filter", vector, covariance, kind=CurrentTerm), strict=True)
        columns = (
            parts[0]
            if len(parts) == 1
            else {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        )
        for key in ("mean", "variance"):
            columns[key][columns["duration"] == 0] = np.nan  # an instant has no average
        sizes = [size for recording in self._recordings for size in recording._sizes()]
        sweep = np.repeat(np.arange(len(sizes)), sizes)
        return Filtered(self.model, self._recordings, sweep=sweep, **columns), _total(tallies)

    def _count_once(self, values: Values, threads: int, executor: Any) -> None:
        """Warn of rejected or unconverged steps. Only a plain value counts them, so one is computed once."""
        if self._options.method in ("trust", "logit") and "counted" not in self._said:
            self._said.add("counted")
            self(values, threads=threads, executor=executor)

    def _warn_once(self, tally: Tally) -> None:
        for kind, concern in tally.concerns(self._observed).items():
            if kind not in self._said:
                self._said.add(kind)
                warn(concern)


def _total(tallies: Sequence[tuple]) -> Tally:
    return Tally(*map(sum, zip(*tallies, strict=True)))
