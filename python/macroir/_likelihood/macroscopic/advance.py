"""Feeds a long trace to the filter a chunk at a time."""

from typing import Any

from ... import _checks as check
from ... import _legacy
from ..._data.recording import Recording
from ..._errors import Failure, InputError
from ..._fingerprint import fingerprint
from ..._model.model import Model
from ..instrument import split_by_instrument
from ..options import make_options
from ..tally import Tally
from .belief import Belief
from .term import CurrentTerm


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
    try:
        tally, (occupancy, unconditioned, covariance, *states) = term.core.advance(model._vector(), carried)
    except Failure as failure:
        raise model._error(failure, term.levels) from None
    for concern in Tally(*tally).concerns(data.observed):
        concern.warn()
    return Belief(
        loglik + tally[0], intervals + data.intervals, occupancy, covariance, unconditioned, mark, *states
    )
