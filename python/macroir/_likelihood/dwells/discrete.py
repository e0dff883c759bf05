"""`smooth_discrete`: the ordinary forward-backward algorithm, on evenly spaced samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ... import _native
from ..._data.dwells import Dwells
from ..._data.schedule import piece_starts
from ..._errors import InputError
from ..._frozen import Frozen
from ..._model.model import Model
from ..._printing import counted
from ..kinetics import explaining
from .block import RealEigensystem, exponentials
from .messages import require_moderate_rates
from .record import Record, as_model, without_resolution


@dataclass(frozen=True, eq=False, repr=False)
class SmoothedSamples(Frozen):
    """The result of `smooth_discrete`.

    Attributes
    ----------
    loglik
        The log probability of the sampled classes. Unlike that of `smooth`, it is not a density.
    states
        The names of the states.
    times
        The time of each sample, with the sweeps end to end.
    occupancy
        The probabilities given the whole record, with a row for each time and a column for each state.
    """

    loglik: float
    states: tuple[str, ...]
    times: np.ndarray
    occupancy: np.ndarray

    def __repr__(self) -> str:
        return f"<SmoothedSamples: {counted(len(self.times), 'sample')}, log-likelihood {self.loglik:.4f}>"


def _sample(record: Record, step: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The times of all the samples, and for each sweep the dwell that each of its samples falls in."""
    times, dwells, offset = [], [], 0.0
    for sweep in np.split(np.arange(len(record.kind)), np.flatnonzero(record.first)[1:]):
        ends = piece_starts(record.duration[sweep])[1:]
        # This counts the samples before the end of each dwell, and gives every sweep at least one. A sample
        # within round-off of an edge belongs to the dwell that starts there.
        before = np.maximum(np.ceil(ends / step - 1e-6), sweep == sweep[-1]).astype(int)
        dwells.append(np.repeat(sweep, np.diff(before, prepend=0)))
        times.append(offset + step * np.arange(before[-1]))
        offset += ends[-1]
    return np.concatenate(times), dwells


def smooth_discrete(
    model: Model | ArrayLike,
    dwells: Dwells,
    step: float,
    *,
    classes: Mapping[Any, Sequence[int]] | Sequence[Any] | None = None,
    initial: ArrayLike | None = None,
) -> SmoothedSamples:
    """Find the probability of each hidden state of one channel at evenly spaced times.

    Only the classes at the times 0, `step`, 2 `step` and so on of each sweep are used, and nothing is assumed
    of what happened between them. For data that are one label per sample, pass ``Dwells(labels, step)``.

    Parameters
    ----------
    model
        A `Model`, or a rate matrix Q in which ``Q[i, j]`` is the rate from state i to state j. A matrix's
        rates are per the dwells' own unit of time.
    dwells
        The channel's open and shut times.
    step
        The time between samples, in the model's unit.
    classes
        Needed with a rate matrix, and not allowed with a model. It is either a class label for each state, as
        in ``[0, 0, 1]``, or a mapping from each label to the indices of its states.
    initial
        Only with a rate matrix: the occupancy at the start of each sweep. By default it is the equilibrium.

    Returns
    -------
    SmoothedSamples
        The times, the probabilities at each, and the log-likelihood.

    See Also
    --------
    smooth : Uses the exact lengths of the dwells.

    Examples
    --------
    >>> samples = macroir.Dwells([1, 0, 0, 0, 1], 0.05)
    >>> macroir.smooth_discrete(macroir.Model.load("chain"), samples, 0.05).occupancy.shape
    (5, 3)
    """
    check.instance(dwells, Dwells, "dwells")
    dwells = without_resolution(dwells)
    scheme = as_model(model, classes=classes, initial=initial, time_unit=dwells.units.get("time"))
    record, step, K = Record(scheme, dwells), check.positive(step, "step"), len(scheme.states)
    if record.duration.sum() / step * K > 2e9:
        raise InputError(
            f"a step of {step:g} makes {record.duration.sum() / step:.3g} samples, which is too many to hold"
        )
    times, sweeps = _sample(record, step)
    dwell = np.concatenate(sweeps)
    last = np.cumsum([len(sweep) for sweep in sweeps]) - 1
    kind, kind_count = record.kind[dwell], len(record.sets)
    vector = scheme._vector()
    with explaining(scheme, record.levels):
        Q = scheme._rate_matrices(vector, record.levels)
        require_moderate_rates(Q, step)
        first_sets = record.sets[[record.kind[sweep[0]] for sweep in sweeps]]
        starts = record.occupancies(vector) * first_sets
    P = exponentials(Q, np.full(len(Q), step))[0]
    P /= P.sum(axis=2, keepdims=True)

    # The continuous-time pass serves here too, with each sample as a dwell of no length. The link between
    # two samples is the transition matrix P = exp(Q step), restricted to their two classes.
    pair_of_sample = kind.astype(np.int64) * kind_count + np.roll(kind, -1)
    pairs = np.unique(pair_of_sample[np.append(True, np.diff(pair_of_sample) != 0)])
    before, after = np.divmod(pairs, kind_count)
    links = P[record.kind_level[before]] * record.sets[before, :, None] * record.sets[after, None, :]
    link = np.searchsorted(pairs, pair_of_sample)
    link[last] = -1
    blocks = [RealEigensystem.identity(np.flatnonzero(states)) for states in record.sets]
    durations, no_series = np.zeros(len(kind)), np.full(len(kind), -1)
    alpha, beta, logliks, overlap = _native.core.pass_dwells(
        blocks, kind, durations, link, no_series, [], links, starts, record.sets[kind[last]]
    )
    # The forward pass finds the first impossible sample, whereas the overlap is zero throughout its sweep.
    impossible = ~(overlap > 0) if np.isfinite(logliks).all() else ~np.isfinite(logliks)
    if impossible.any():
        raise InputError(
            f"{dwells._place(dwell[impossible.argmax()])}: the scheme makes this sample impossible, "
            "or too improbable to compute with"
        )
    # The probabilities α∘β / αᵀβ are formed in place, because the arrays can be very large.
    alpha *= beta
    alpha /= overlap[:, None]
    return SmoothedSamples(loglik=float(logliks.sum()), states=scheme.states, times=times, occupancy=alpha)
