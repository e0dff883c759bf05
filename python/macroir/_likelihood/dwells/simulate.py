"""Exact simulation of one channel, transition by transition (Gillespie's algorithm)."""

import numbers
from bisect import bisect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from ... import _checks as check
from ... import _native, _units
from ..._data.dwells import Dwells
from ..._data.recording import Recording
from ..._errors import Failure, InputError, listed
from ..._frozen import Frozen
from ..._model.model import Model
from ..._printing import counted
from ..kinetics import source_of
from ..layout import make_layout
from ..macroscopic.simulate import record_path
from .record import class_sets

_MAX_TRANSITIONS = 10**8


@dataclass(frozen=True, eq=False, repr=False)
class ChannelPath(Frozen):
    """The result of `simulate_channel`: a channel's true states, and the dwells that an observer would see.

    Attributes
    ----------
    times, states
        From ``times[n]`` on, the channel was in the state ``model.states[states[n]]``. The times are in the
        model's unit, and run through the sweeps end to end.
    dwells
        The open and shut times. Unless a resolution was given, no brief event is missed.
    trace
        If it was asked for, the `Recording` of the channel's current. Otherwise it is None.
    """

    times: np.ndarray
    states: np.ndarray
    dwells: Dwells
    trace: Recording | None = None

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The index of the state that the channel was in at each of these times.

        Parameters
        ----------
        times
            Times in the model's unit, with the sweeps end to end.
        """
        return self.states[np.searchsorted(self.times[1:], times, side="right")]

    def __repr__(self) -> str:
        return (
            "<ChannelPath: "
            f"{counted(len(self.states), 'sojourn')} in {counted(len(self.dwells.duration), 'dwell')}>"
        )


def _class_of_each_state(model: Model) -> np.ndarray:
    """The label of the class that an observer sees for each state.

    A class that contains a smaller one expresses partial knowledge, such as "either sublevel". A simulation
    never reports it.
    """
    sets = {label: states for label, states in class_sets(model).items() if states.any()}
    finest = {
        a: s for a, s in sets.items() if not any(t.sum() < s.sum() and s[t].all() for t in sets.values())
    }
    if len(finest) > 1:
        finest.pop("", None)
    member = np.array(list(finest.values()))
    if wrong := [state for state, count in zip(model.states, member.sum(axis=0), strict=True) if count != 1]:
        raise InputError(
            f"{source_of(model)}: to simulate dwells each state needs exactly one class, "
            f"unlike {listed(wrong)}"
        )
    return np.array(list(finest))[member.argmax(axis=0)]


def _draws(rng: np.random.Generator) -> Iterator[tuple[float, float]]:
    """Yield an exponential and a uniform number for each transition. Drawing them in bulk is faster."""
    while True:
        yield from zip(rng.standard_exponential(1024).tolist(), rng.random(1024).tolist(), strict=True)


def simulate_channel(
    model: Model,
    data: Recording | float | str,
    seed: int | None = None,
    *,
    values: Mapping[str, float] | None = None,
    resolution: float | str | None = None,
    trace: bool = False,
) -> ChannelPath:
    """Simulate one channel exactly, and return its true states with the dwells that they make.

    Parameters
    ----------
    model
        The scheme. Each state must belong to one class.
    data
        A `Recording` whose timing and stimuli are followed, such as one from `Protocol.sample`. For a model
        without stimuli it may be just a length of time: a number in the model's unit, or text such as ``"500
        ms"``.
    seed
        The seed of the random numbers. By default each call gets a new one.
    values
        Parameter values that replace the model's, by name. By default none is replaced.
    resolution
        Gives the dwells that an experimenter with this resolution would see, as `Dwells.with_resolution`
        does. It is a number in the model's unit, or text such as ``"30 us"``. By default every dwell is seen.
    trace
        Whether to record the channel's current too, at the samples of `data` and through its low-pass
        filters, with the model's currents and noises. The default is False.

    Returns
    -------
    ChannelPath
        Its `dwells` can be smoothed, fitted or saved. Call it with times to get the true states.

    See Also
    --------
    simulate : Simulates the summed current of many channels.
    idealize : Finds the dwells in a trace.

    Examples
    --------
    >>> model = macroir.Model.load("chain")
    >>> path = macroir.simulate_channel(model, "10 s", seed=1)
    >>> print(path.dwells.duration.sum().round(6))
    10.0
    >>> times = np.linspace(0, 10, 1000)
    >>> guessed = macroir.smooth(model, path.dwells)(times).argmax(axis=1)
    >>> print(np.mean(guessed == path(times)) > 0.7)  # The most probable state is usually the true one.
    True
    """
    check.instance(model, Model, "model")
    trace, seed = check.flag(trace, "trace"), check.seed_value(seed)
    if isinstance(data, str | numbers.Real):
        if trace:
            raise InputError(
                "a trace needs samples, so give a recording such as Protocol({}).hold(1).sample(1e-5)"
            )
        data = Recording(None, _units.length(data, model.units["time"], "the length"))
    check.instance(data, Recording, "data")
    layout = make_layout(model, [cast(Recording, data)])
    labels, vector = _class_of_each_state(model), model._vector(values)
    try:
        Q = model._rate_matrices(vector, layout.levels)
        starts = [
            _native.core.initial(model._scheme, vector, layout.levels[[s.start_level]])[0]
            for s in layout.sweeps
        ]
    except Failure as failure:
        raise model._error(failure, layout.levels if failure.cause == "rate" else None) from None
    rng = np.random.default_rng(seed)
    draws, cumulative = _draws(rng), np.maximum(Q, 0).cumsum(axis=2).tolist()
    rows: list[tuple[int, float, int, int]] = []  # Each is the state, length, level and sweep of a stay.
    for index, (sweep, start) in enumerate(zip(layout.sweeps, starts, strict=True)):
        state = int(rng.choice(len(start), p=start))
        for level, remaining in layout.stretches(sweep):
            while remaining > 0:
                # The wait is exponential with the total exit rate, and the next state is chosen in
                # proportion to its rate. Waits have no memory, so a new level can start a new one.
                (wait, pick), exits = next(draws), cumulative[level][state]
                stay = min(remaining, wait / exits[-1]) if exits[-1] else remaining
                rows.append((state, stay, level, index))
                if stay < remaining:
                    state = bisect(exits, pick * exits[-1])
                remaining -= stay
                if len(rows) > _MAX_TRANSITIONS:
                    raise InputError(
                        f"the channel makes over {_MAX_TRANSITIONS:,} transitions; simulate a shorter time"
                    )
    if not rows:
        raise InputError("the protocol lasts no time, so there is nothing to simulate")
    states, lengths, levels, sweeps = (np.array(column) for column in zip(*rows, strict=True))
    stimuli = dict(zip(model.stimuli, layout.levels[levels].T, strict=True))
    dwells = Dwells(
        labels[states], lengths, stimuli, sweep=sweeps, units={"time": model.units["time"], **model.stimuli}
    )
    if resolution is not None:
        dwells = dwells.with_resolution(resolution)
    moved = np.append(True, (np.diff(states) != 0) | (np.diff(sweeps) != 0))
    recorded = None
    if trace:
        bounds = np.searchsorted(sweeps, np.arange(1, len(starts)))
        by_sweep = zip(np.split(lengths, bounds), np.split(states, bounds), strict=True)
        # A sweep that lasts no time has no stay, but the core needs a state for it.
        paths = [
            (np.append(0, np.cumsum(stays)[:-1]), visited if len(visited) else states[:1])
            for stays, visited in by_sweep
        ]
        recorded = record_path(model, cast(Recording, data), paths, seed, values)
    times = np.append(0, np.cumsum(lengths)[:-1])
    return ChannelPath(times=times[moved], states=states[moved], dwells=dwells, trace=recorded)
