"""Feeds a long trace to the Kalman filter a chunk at a time, and keeps its state between two chunks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _checks as check
from ... import _legacy
from ..._data.recording import Recording
from ..._errors import InputError
from ..._files import PathLike, reading_document, write_document
from ..._fingerprint import fingerprint
from ..._frozen import Frozen
from ..._model.model import Model
from ..._printing import counted
from ..instrument import split_by_instrument
from ..kinetics import explaining
from ..options import make_options
from ..tally import Tally
from .term import CurrentTerm


@dataclass(frozen=True, eq=False, repr=False)
class Belief(Frozen):
    """The result of `macroir.advance`.

    Attributes
    ----------
    loglik
        The log-likelihood of all the chunks so far.
    intervals
        The number of intervals in them.
    occupancy
        The expected fraction of the channels in each state (μ), at the end of the last chunk.
    covariance
        The covariance of the numbers of channels in each state, divided by the number of channels (Σ).
    """

    loglik: float
    intervals: int
    occupancy: np.ndarray
    covariance: np.ndarray
    _unconditioned: np.ndarray
    _fingerprint: str  # of the model, its values, the method and the instrument, which chunks must share
    # The states of the low-pass filter and of coloured noise, if there are any. See the core's PlainBelief.
    _instrument_mean: np.ndarray | None = None
    _instrument_covariance: np.ndarray | None = None

    def save(self, path: PathLike) -> None:
        """Write the belief as JSON, without rounding.

        Parameters
        ----------
        path
            The file to write.
        """
        body = {name.lstrip("_"): value for name, value in vars(self).items() if value is not None}
        write_document(path, "belief", body)

    @classmethod
    def load(cls, path: PathLike) -> "Belief":
        """Read a belief, to pass to `macroir.advance`.

        Parameters
        ----------
        path
            A file that `save` wrote.
        """
        with reading_document(path, "belief") as body:
            occupancy = check.floats(body["occupancy"], "occupancy", (None,))
            instrument = []
            if "instrument_mean" in body:
                mean = check.floats(body["instrument_mean"], "instrument_mean", (None,))
                shape = len(mean), len(occupancy) + len(mean)
                instrument = [
                    mean,
                    check.floats(body["instrument_covariance"], "instrument_covariance", shape),
                ]
            return cls(
                check.number(body["loglik"], "loglik"),
                check.integer(body["intervals"], "intervals"),
                occupancy,
                check.square(body["covariance"], "covariance", len(occupancy)),
                check.floats(body["unconditioned"], "unconditioned", occupancy.shape),
                check.text(body["fingerprint"], "fingerprint"),
                *instrument,
            )

    def _arrays(self) -> tuple[np.ndarray, ...]:
        """The arrays of the core's PlainBelief."""
        instrument = self._instrument_mean, self._instrument_covariance
        return self.occupancy, self._unconditioned, self.covariance, *(a for a in instrument if a is not None)

    def _continues(self, fingerprint: str, *, states: int, instrument_states: int) -> bool:
        sizes = len(self.occupancy), 0 if self._instrument_mean is None else len(self._instrument_mean)
        return (self._fingerprint, *sizes) == (fingerprint, states, instrument_states)

    def __repr__(self) -> str:
        return f"<Belief after {counted(self.intervals, 'interval')}: log-likelihood {self.loglik:.4f}>"


def advance(
    model: Model, data: Recording, belief: Belief | None = None, *, method: str = "clamp", **options: Any
) -> Belief:
    """Filter the next chunk of a sweep that is too long to hold in memory, or is still being recorded.

    The chunks together give the same result as one pass over the whole sweep.

    Parameters
    ----------
    model
        The kinetic scheme. It must be the same, with the same values, for every chunk.
    data
        The chunk: a recording of one sweep. It must begin where the previous chunk ended, so cut it with
        ``crop(start, end, restart=True)``: without `restart`, a cropped recording still holds the time before
        `start`. All chunks need the same low-pass filters and sampling rate.
    belief
        What the call for the previous chunk returned, or None at the start of the sweep.
    method
        The update rule, as in `Likelihood`. It must be the same for every chunk.
    **options
        The method's settings, as in `Likelihood`.

    Examples
    --------
    >>> model = macroir.Model.load("cco")
    >>> whole = macroir.simulate(model, macroir.Recording(None, 1e-3, {"agonist": np.full(600, 5)}), seed=1)
    >>> belief = None
    >>> for current in np.split(whole.current, 3):
    ...     belief = macroir.advance(model, macroir.Recording(current, 1e-3, {"agonist": 5}), belief)
    >>> bool(np.isclose(belief.loglik, macroir.Likelihood(model, whole)()))
    True
    """
    check.instance(model, Model, "model")
    check.instance(data, Recording, "data")
    if len(data) != 1:
        raise InputError(f"a chunk is part of one sweep, but this has {len(data)}")
    settings = make_options(method, options, len(model.states))
    ((instrument, _),) = split_by_instrument(model, data)
    if instrument.circuit:
        raise InputError("a belief cannot hold a series resistance; map the whole trace from a file instead")
    mark = fingerprint(
        model=model._canonical(),
        method=settings.method,
        options=settings.changed,
        lowpass=sorted((lowpass.cutoff_hz, lowpass.poles) for lowpass in instrument.lowpass),
        sample_interval=f"{instrument.sample_interval:.6g}",
        averaged=instrument.averaged,
    )
    carried, loglik, intervals = None, 0.0, 0
    if belief is not None:
        check.instance(belief, Belief, "belief")
        is_legacy = _legacy.is_legacy(belief._fingerprint)
        expected = _legacy.belief_digest(model, settings, instrument) if is_legacy else mark
        if not belief._continues(
            expected, states=len(model.states), instrument_states=instrument.states(model)
        ):
            raise InputError(
                "the belief was made with another model, other values or another method, "
                "or from a chunk with another low-pass filter or sampling rate "
                "(state that with sample_rate if a chunk holds only a gap)"
            )
        carried, loglik, intervals = belief._arrays(), belief.loglik, belief.intervals
    term = CurrentTerm(model, [data], settings, instrument)
    with explaining(model, term.levels):
        tally, (occupancy, unconditioned, covariance, *states) = term.core.advance(model._vector(), carried)
    for concern in Tally(*tally).concerns(data.observed):
        concern.warn()
    return Belief(
        loglik + tally[0], intervals + data.intervals, occupancy, covariance, unconditioned, mark, *states
    )
