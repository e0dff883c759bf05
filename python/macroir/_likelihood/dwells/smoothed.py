"""`smooth`: the hidden states of a single channel, computed at any time from the stored messages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._data.dwells import Dwells
from ..._data.named import source_name
from ..._data.schedule import piece_starts
from ..._docstrings import shared_parameters
from ..._errors import Failure, InputError, warn
from ..._frozen import Frozen
from ..._model.model import Model
from ..._printing import counted
from ..kinetics import explaining
from .messages import Solver, groups
from .record import Record, as_model, class_sets, without_resolution

_times_docs = shared_parameters("""
    times
        A time or an array of times, in the model's unit.
    sweep
        The index of a sweep, counted from 0, from whose start the times are measured. By default they run
        through all the sweeps end to end.
    """)


@dataclass(frozen=True, eq=False)
class DwellSolution(Frozen):
    """The probabilities of the states within one dwell, as an explicit sum of exponentials.

    At the time τ into a dwell of length d, state i has the probability

        Σ over a and b of coefficients[i, a, b] · exp(exponents[a] τ + exponents[b] (d − τ)).

    Attributes
    ----------
    start, duration
        The time at which the dwell starts, and its length d.
    coefficients
        An array of shape (K, n, n), for K states and n exponents.
    exponents
        The eigenvalues of the rate matrix's block for this dwell, less the slowest one, which cancels. They
        may be complex.
    """

    start: float
    duration: float
    coefficients: np.ndarray
    exponents: np.ndarray


class Smoothed(Frozen):
    """The result of `smooth`. Call it with times to get the probability of each state.

    At the boundary between two dwells, the probabilities are those of the dwell that starts there.

    Attributes
    ----------
    loglik
        The log-likelihood. Each jump contributes a density per unit of the model's time.
    states
        The names of the states, in the order of the columns.
    classes
        The labels of the model's classes.
    time_unit
        The model's unit of time, which all times here are in.
    dwells
        The record that was smoothed.
    edges
        The start of each dwell, followed by the end of the last, with the sweeps end to end.
    """

    loglik: float
    states: tuple[str, ...]
    classes: tuple[str, ...]
    time_unit: str
    dwells: Dwells
    edges: np.ndarray
    _solver: Solver

    def __init__(self, solver: Solver) -> None:
        record, model = solver.record, solver.record.model
        edges = piece_starts(record.duration)
        loglik = float(solver.smoothing.logliks.sum())
        self._set(loglik=loglik, states=model.states, classes=tuple(class_sets(model))[:-1])
        self._set(time_unit=model.units["time"], dwells=record.dwells, edges=edges, _solver=solver)

    @_times_docs
    def __call__(self, times: ArrayLike, sweep: int | None = None) -> np.ndarray:
        """The probability of each state at these times, given the whole record.

        Returns
        -------
        numpy.ndarray
            The shape of `times`, followed by an axis for the states.
        """
        messages, duration = self._solver.smoothing, self._solver.record.duration
        shape, dwell, tau = self._locate(times, sweep)
        out = np.zeros((len(dwell), len(self.states)))
        for subset, batch in groups(messages.subsets[dwell], len(self.states)):
            block, d, t = messages.blocks[subset], dwell[batch], tau[batch]
            by_series = messages.by_series[d]
            p = block.propagate(
                messages.alpha.take(d, axis=0)[:, block.states], t, by_series=by_series, forward=True
            )
            beta = messages.beta.take(d, axis=0)[:, block.states]
            p *= block.propagate(beta, duration[d] - t, by_series=by_series, forward=False)
            out[batch[:, None], block.states] = p / (p @ np.ones(len(block.states)))[:, None]
        return out.reshape(*shape, len(self.states))

    @_times_docs
    def filtered(self, times: ArrayLike, sweep: int | None = None) -> np.ndarray:
        """The probability of each state at these times, given only the record up to each.

        Returns
        -------
        numpy.ndarray
            The shape of `times`, followed by an axis for the states.
        """
        solver = self._solver
        shape, dwell, tau = self._locate(times, sweep)
        try:
            alpha = solver.filtering.alpha
        except Failure as failure:
            raise InputError(failure.text) from None
        out = np.zeros((len(dwell), len(self.states)))
        for subset, batch in groups(solver.support.reachable[dwell], len(self.states)):
            block = solver.block(subset)
            start = alpha[dwell[batch]][:, block.states]
            p = block.propagate(
                start, tau[batch], by_series=np.full(len(batch), not block.well_conditioned), forward=True
            )
            if (inaccurate := ~(p.sum(axis=1) > block.min_overlap) & block.well_conditioned).any():
                p[inaccurate] = block.propagate(
                    start[inaccurate], tau[batch][inaccurate], by_series=inaccurate[inaccurate], forward=True
                )
            out[batch[:, None], block.states] = p / p.sum(axis=1, keepdims=True)
        return out.reshape(*shape, len(self.states))

    def time_in_states(self) -> Mapping[str, float]:
        """The expected total time in each state over the whole record, by the state's name."""
        messages, duration = self._solver.smoothing, self._solver.record.duration
        total = np.zeros(len(self.states))
        for subset, batch in groups(messages.subsets, len(self.states) ** 2):
            block = messages.blocks[subset]
            alpha, beta = (message[batch][:, block.states] for message in (messages.alpha, messages.beta))
            total[block.states] += block.time_in_states(
                alpha, beta, duration[batch], messages.by_series[batch]
            )
        return dict(zip(self.states, total.tolist(), strict=True))

    def solution(self, dwell: int) -> DwellSolution:
        """The probabilities within one dwell, as an explicit sum of exponentials.

        There is no such sum if eigenvalues coincide, and then this raises `InputError`.

        Parameters
        ----------
        dwell
            The dwell's index, counted from 0 through all the sweeps.

        Returns
        -------
        DwellSolution
            The exponents and their coefficients.
        """
        messages, duration = self._solver.smoothing, self._solver.record.duration
        if check.integer(dwell, "dwell", 0) >= len(duration):
            raise InputError(f"there is no dwell {dwell}; the record has {len(duration):,}")
        block = messages.blocks[messages.subsets[dwell]]
        with np.errstate(all="ignore"):
            a, b = block.in_eigenbasis(
                messages.alpha[dwell, block.states], messages.beta[dwell, block.states], duration[dwell]
            )
            terms = np.einsum("a,ai,ib,b->iab", a, block.inverse, block.V, b)
        if not (block.condition < 1e6 and np.abs(terms).max() < 1e9):
            raise InputError(
                f"{self.dwells._place(dwell)}: a sum of exponentials cannot express this dwell accurately, "
                "because its eigenvalues coincide or its terms cancel; call the result with times instead"
            )
        coefficients = np.zeros((len(self.states), *terms.shape[1:]), dtype=terms.dtype)
        coefficients[block.states] = terms
        return DwellSolution(
            start=float(self.edges[dwell]),
            duration=float(duration[dwell]),
            coefficients=coefficients,
            exponents=block.rates,
        )

    def __repr__(self) -> str:
        return (
            f"<Smoothed: {counted(len(self.edges) - 1, 'dwell')} over {self.edges[-1]:g} {self.time_unit}, "
            f"log-likelihood {self.loglik:.4f}>"
        )

    def _locate(self, times: ArrayLike, sweep: int | None) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
        """Return the shape of `times`, the dwell that each falls in, and the time since that dwell began."""
        given = check.floats(times, "times")
        first, end = 0, len(self.edges) - 1
        if sweep is not None:
            if check.integer(sweep, "sweep", 0) >= len(self.dwells):
                raise InputError(f"there is no sweep {sweep}; the record has {len(self.dwells)}")
            first, end = np.searchsorted(self.dwells.sweep, [sweep, sweep + 1])
        t = given.ravel() + self.edges[first]
        # An edge is a sum of durations, so a time that is meant to be on it may miss by round-off.
        nudged = t * (1 + 4e-16)
        outside = (given.ravel() < 0) | (t > self.edges[end] * (1 + 1e-12))
        if outside.any():
            length = self.edges[end] - self.edges[first]
            where = f"{source}: " if (source := source_name(self.dwells)) else ""
            raise InputError(
                f"{where}the time {given.flat[outside.argmax()]:g} is outside the record, "
                f"which runs from 0 to {length:.10g} {self.time_unit}"
            )
        dwell = first + np.searchsorted(self.edges[first + 1 : end], nudged, side="right")
        return given.shape, dwell, np.clip(t - self.edges[dwell], 0, self._solver.record.duration[dwell])


def smooth(
    model: Model | ArrayLike,
    dwells: Dwells,
    *,
    classes: Mapping[Any, Sequence[int]] | Sequence[Any] | None = None,
    initial: ArrayLike | None = None,
    first_dwell: str = "initial",
    last_dwell: str = "cut",
) -> Smoothed:
    """Find the probability of each hidden state of one channel at any instant, given its dwells.

    This is the forward-backward algorithm in continuous time (Chen, Strang, Eckford and Thomas, 2023). It is
    exact, and needs no time grid.

    Parameters
    ----------
    model
        A `Model`, or a rate matrix Q in which ``Q[i, j]`` is the rate from state i to state j. A matrix's
        rates are per the dwells' own unit of time.
    dwells
        The channel's open and shut times. They are not corrected for missed brief events: a list with a
        resolution gives a warning, and is smoothed as it was before that was imposed.
    classes
        Needed with a rate matrix, and not allowed with a model. It is either a class label for each state, as
        in ``[0, 0, 1]``, or a mapping from each label to the indices of its states.
    initial
        Only with a rate matrix: the occupancy at the start of each sweep. By default it is the equilibrium.
    first_dwell
        With ``"initial"`` (the default), each sweep starts from the model's initial occupancy. With
        ``"flux"``, it starts at the instant of a jump into its first class, at equilibrium.
    last_dwell
        With ``"cut"`` (the default), the end of the sweep cuts its last dwell short. With ``"jump"``, that
        dwell ends with a jump. HJCFIT's convention is ``"flux"`` and ``"jump"``.

    Returns
    -------
    Smoothed
        Call it with times to get the probabilities. It also holds the log-likelihood.

    See Also
    --------
    smooth_discrete : The same for classes that were seen only at evenly spaced times.
    simulate_channel : Simulates dwells, along with the true states.

    Examples
    --------
    In the scheme C1 ⇄ C2 ⇄ O3, a shut time must begin in C2. By its middle, C1 is more probable.

    >>> dwells = macroir.Dwells([1, 0, 1], [0.1, 0.4, 0.1])  # open, shut, open
    >>> result = macroir.smooth(macroir.Model.load("chain"), dwells)
    >>> result.states
    ('C1', 'C2', 'O3')
    >>> result([0.1, 0.3]).round(2)
    array([[0.  , 1.  , 0.  ],
           [0.85, 0.15, 0.  ]])
    """
    check.instance(dwells, Dwells, "dwells")
    dwells = without_resolution(dwells)
    scheme = as_model(model, classes=classes, initial=initial, time_unit=dwells.units.get("time"))
    record = Record(scheme, dwells, first_dwell=first_dwell, last_dwell=last_dwell)
    with explaining(scheme, record.levels):
        solver = Solver(record, scheme._vector())
    if solver.stiffness > 1e10:
        warn(
            "round-off",
            f"the fastest rate times the longest dwell is {solver.stiffness:.2g}, "
            f"so round-off gives the results a relative error of about {solver.stiffness * 1e-16:.0e}",
        )
    return Smoothed(solver)
