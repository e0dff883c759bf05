"""The Likelihood class, which checks its arguments and warns. `compiled.py` does the work."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks as check
from .._data.dwells import Dwells
from .._docstrings import shared_parameters
from .._errors import Failure, InputError, listed, warn
from .._frozen import Frozen
from .._model.model import Model
from .._printing import counted
from .compiled import CompiledLikelihood, Data
from .hmm import sampling_warnings
from .macroscopic.filtered import Filtered
from .options import make_options
from .slots import Values
from .stimuli import warn_of_bare_times, warn_of_ignored_stimuli
from .tally import Tally
from .term import Trait

_evaluation_docs = shared_parameters("""
    values
        Values that replace the model's: a mapping by name, or one number for each of `names`.
    threads
        How many threads to divide the data among; 1 by default, and None for one per core.
    executor
        A ``concurrent.futures`` executor or a Dask client, to divide them among in place of threads.
    """)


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
        noise, which gives least squares on the mean current. ``"hmm"`` follows each of 1 to 8 channels
        through the raw samples. docs/methods.md says when to use each.
    **options
        Settings of the method, which docs/methods.md explains. All but ``hmm`` take ``clip_eigenvalues``
        (False). ``trust`` takes ``p_min`` (1e-10), ``alpha_min`` (1e-3), ``score_rejected`` (True) and
        ``kappa`` (0). Behind a series resistance, ``halvings`` (0) shortens the sub-steps. Dwell lists
        without a resolution take ``first_dwell`` and ``last_dwell``, as in `smooth`.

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
    _compiled: CompiledLikelihood
    _said: set[str]  # the codes of the warnings that were already given

    def __init__(
        self, model: Model, data: Data | Sequence[Data], method: str = "clamp", **options: Any
    ) -> None:
        check.instance(model, Model, "model")
        like = CompiledLikelihood(model, as_list(data), make_options(method, options, len(model.states)))
        self._set(**vars(public(like)))
        currents, dwells = (
            any(isinstance(item, Dwells) == kind for item in like.data) for kind in (False, True)
        )
        if idle := like.options.idle(currents, dwells):
            lacking = "dwell list" if currents else "currents"
            warn("idle-option", f"the data hold no {lacking}, so these have no effect: {listed(idle)}")
        ends = [name for name in like.options.changed if name in like.options.ends]
        if ends and any(isinstance(item, Dwells) and item.resolution for item in like.data):
            warn(
                "idle-option",
                f"on a dwell list with a resolution, these have no effect: {listed(ends)}; choose its "
                "vectors",
            )
        for concern in sampling_warnings(like.only(Trait.WHOLE_CHANNELS).data):
            concern.warn()
        for item in like.data:
            warn_of_bare_times(model, item)
            warn_of_ignored_stimuli(model, item)

    @property
    def names(self) -> list[str]:
        """The names of the free parameters, in the order of the model file."""
        return list(self._compiled.names)

    @property
    def method(self) -> str:
        """The name of the update rule."""
        return self._compiled.options.method

    @_evaluation_docs
    def __call__(self, values: Values = None, *, threads: int | None = 1, executor: Any = None) -> float:
        """The natural-log likelihood, or −inf where it cannot be computed; `why` gives the reason."""
        like, threads = self._compiled, 1 if threads == 1 else check.thread_count(threads)
        try:
            tally = like.tally(like.slots.vector(values), threads, executor)
        except Failure:
            return -math.inf
        if any(tally[2:]):
            self._warn_once(Tally(*tally))
        return tally[0]

    @_evaluation_docs
    def value_and_grad(
        self, values: Values = None, *, threads: int | None = 1, executor: Any = None
    ) -> tuple[float, dict[str, float]]:
        """The log-likelihood, and its derivative with respect to each free parameter, by name.

        Where the log-likelihood is −inf, the derivatives are zero.
        """
        like, threads = self._compiled, 1 if threads == 1 else check.thread_count(threads)
        vector = like.slots.vector(values)
        if executor is None:
            value, gradient = like.value_and_gradient(vector, threads)
        else:
            logliks, gradients = like.batch_gradient(vector[None], threads, executor)
            value, gradient = float(logliks[0]), gradients[0]
        self._count_once(values, threads, executor)
        return value, dict(zip(like.names, gradient.tolist(), strict=True))

    @_evaluation_docs
    def why(self, values: Values = None) -> str | None:
        """The reason why the log-likelihood or its gradient cannot be computed, or None if both can."""
        return self._compiled.why(self._compiled.slots.vector(values))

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
        return self._compiled.batch(*self._checked_batch(values, threads, executor))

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
        return self._compiled.batch_gradient(*self._checked_batch(values, threads, executor))

    @_evaluation_docs
    def filter(self, values: Values = None, *, covariance: bool = False) -> Filtered:
        """Run the Kalman filter, and return the prediction, the belief and the score of every interval.

        Raises InputError, with the reason, where the likelihood cannot be computed.

        Parameters
        ----------
        covariance
            Whether to keep each interval's covariance matrix as well, which takes K² numbers for each.
        """
        like = self._compiled
        filtered, tally = like.filter(like.slots.vector(values), check.flag(covariance, "covariance"))
        self._warn_once(tally)
        return filtered

    def __repr__(self) -> str:
        sizes = counted(len(self.data), "recording"), counted(len(self.names), "free parameter")
        return f"<Likelihood of {self.model.name!r} by {self.method}: {', '.join(sizes)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return public, (self._compiled,)

    def _checked_batch(self, values: Any, threads: int | None, executor: Any) -> tuple[np.ndarray, int, Any]:
        slots, threads = self._compiled.slots, check.thread_count(threads)
        if len(rows := slots.rows(values)):
            self._count_once(rows[0, slots.free], threads, executor)
        return rows, threads, executor

    def _count_once(self, values: Values, threads: int, executor: Any) -> None:
        """Warn of rejected or unconverged steps. Only a plain value counts them, so one is computed once."""
        if "counted" not in self._said:
            self._said.add("counted")
            if self._compiled.has(Trait.MAY_SKIP_STEPS):
                self(values, threads=threads, executor=executor)

    def _warn_once(self, tally: Tally) -> None:
        for concern in tally.concerns(self._compiled.observed):
            if concern.code not in self._said:
                self._said.add(concern.code)
                concern.warn()


def compiled(like: Likelihood) -> CompiledLikelihood:
    """What is inside a user's argument `like`."""
    check.instance(like, Likelihood, "like")
    return like._compiled


def public(like: CompiledLikelihood) -> Likelihood:
    """The reverse of `compiled`, which gives no warnings."""
    wrapped = object.__new__(Likelihood)
    wrapped._set(model=like.model, data=like.data, _compiled=like, _said=set())
    return wrapped


def as_list(data: Data | Sequence[Data]) -> list[Data]:
    """Check a user's argument `data`."""
    items: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("data is an empty list")
    for item in items:
        if not isinstance(item, Data):
            raise InputError(f"data must be a macroir.Recording or macroir.Dwells, not {type(item).__name__}")
    return items
