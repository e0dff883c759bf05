"""Exact simulation of recordings."""

from collections.abc import Mapping, Sequence

import numpy as np

from ... import _checks as check
from ... import _native, _units
from ..._data.recording import Recording
from ..._data.schedule import Sweep
from ..._errors import InputError
from ..._model.model import Model
from ..instrument import scheme_for, split_by_instrument
from ..kinetics import explaining
from ..layout import make_layout
from ..stimuli import units_assumed


def simulate(
    model: Model,
    data: Recording,
    seed: int | None = None,
    *,
    values: Mapping[str, float] | None = None,
    threads: int | None = None,
) -> Recording:
    """Simulate every channel's transitions, and record their current as the instrument would.

    The current and the noises pass through the low-pass filters of `data`, if it has any, and are averaged
    over each interval.

    Parameters
    ----------
    model
        The kinetic scheme. Its number of channels is rounded to a whole number.
    data
        A recording whose timing, stimuli, filters and unobserved intervals are copied. It needs no currents,
        and `Protocol.sample` makes such a one.
    seed
        The seed of the random numbers; by default a new one. The same seed gives the same recording, on any
        number of threads.
    values
        Parameter values that replace the model's.
    threads
        Sweeps are simulated in parallel, by default on all the cores that this process may use.

    Returns
    -------
    Recording
        With the timing and stimuli of `data`, and the current in its unit or else in the model's.

    Examples
    --------
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.05, agonist=[1, 5, 30])
    >>> macroir.simulate(macroir.Model.load("cco"), jumps.sample("1 ms"), seed=1)
    <Recording: 3 sweeps, 180 intervals; stimuli: agonist (uM)>
    """
    check.instance(model, Model, "model")
    check.instance(data, Recording, "data")
    model._require_channels()
    return _record(model, data, seed, values, check.thread_count(threads), None)


def record_path(
    model: Model,
    data: Recording,
    paths: Sequence[tuple[np.ndarray, np.ndarray]],
    seed: int | None = None,
    values: Mapping[str, float] | None = None,
) -> Recording:
    """What the instrument of `data` would record from one channel, with the model's currents and noises.

    For each sweep, `paths` holds the times at which the channel enters a state, in the model's unit and
    starting with zero, and the indices of those states.
    """
    if data.averaged.max() > 1:
        raise InputError("one channel's trace cannot be simulated for sweeps that are averages")
    return _record(model, data, seed, values, 1, [tuple(path) for path in paths])


def _record(
    model: Model,
    data: Recording,
    seed: int | None,
    values: Mapping[str, float] | None,
    threads: int,
    paths: list[tuple] | None,
) -> Recording:
    vector, seed, currents = model._vector(values), check.seed_value(seed), []
    for index, (instrument, run) in enumerate(split_by_instrument(model, data)):
        layout = make_layout(model, [run], instrument)
        # The core numbers each run's sweeps from zero, so the runs need different seeds.
        run_seed = (seed + index * 0x9E3779B97F4A7C15) % 2**64
        with explaining(model, layout.levels):
            currents.append(
                _native.core.simulate(scheme_for(model, instrument), layout, vector, run_seed, threads, paths)
            )
    current = currents[0] if len(currents) == 1 else np.concatenate(currents)
    assumed = {name: unit for name, unit in units_assumed(model, data).items() if unit}
    units = {**model.units, **assumed, **data.units}
    current *= _units.factor(model.units["current"], units["current"])
    by_sweep = np.split(current, np.cumsum(data._sizes())[:-1])
    sweeps = [Sweep(s.schedule, samples) for s, samples in zip(data._sweeps, by_sweep, strict=True)]
    return data._with_other_currents(
        sweeps, units=units, _source=None, _recorded_lowpass=(), _recorded_whole_cell=None, _is_simulated=True
    )
