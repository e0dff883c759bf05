"""Adds terms of instrument noise to a model, with starting values and priors that suit the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _checks as check
from ... import _units
from ..._data.dwells import Dwells
from ..._data.recording import Recording
from ..._errors import InputError, within
from ..._model.model import Model

KINDS = ("slow", "rising", "sample", "white")
_MOST_ROWS = 1_000_000  # of each sweep, which may be a memory-mapped file


@dataclass(frozen=True)
class _Scales:
    """Rough sizes of the data, in the model's units."""

    fast_variance: float  # of the changes from one interval to the next, which the channels hardly affect
    whole_variance: float
    interval: float
    sample: float
    sweep: float


def add_noise(
    model: Model, data: Recording | Sequence[Recording | Dwells], kinds: str | Sequence[str]
) -> Model:
    """Return a copy of the model with further terms of instrument noise, whose parameters are free.

    Their starting values are scaled to the data, and their priors are wide. docs/amplifier.md says which kind
    cures which pattern in the residuals.

    Parameters
    ----------
    model
        The model to add to. It keeps any noise that it has.
    data
        The recording, or a list of recordings, that the model will be fitted to.
    kinds
        The terms to add, as a list or separated by commas. ``"slow"`` is drift, with the parameters
        ``slow_variance`` and ``slow_time``. ``"rising"`` grows with frequency, and has ``rising_intensity``
        and ``rising_time``. Either may be repeated. ``"sample"`` is the digitiser's noise,
        ``sample_variance``, and ``"white"`` is ``white_intensity``. A name that is taken gets a number.

    Examples
    --------
    >>> model = macroir.Model.load("cco")
    >>> data = macroir.simulate(model, macroir.Recording(None, 1e-3, {"agonist": np.full(500, 5)}), seed=1)
    >>> list(macroir.add_noise(model, data, "slow").parameters)[-2:]
    ['slow_variance', 'slow_time']
    """
    check.instance(model, Model, "model")
    names = kinds.split(",") if isinstance(kinds, str) else kinds
    if not isinstance(names, list | tuple):
        raise InputError(f"kinds must be text or a list, not {type(kinds).__name__}")
    wanted = [
        check.choice(check.text(name, "a kind of noise").strip(), "kind of noise", KINDS) for name in names
    ]
    scales = _measure(model, data)
    description = model.to_dict()
    parameters, recording = description["parameters"], description["recording"]
    current, time = model.units["current"], model.units["time"]

    def parameter(name: str, value: float, gsd: float, unit: str) -> str:
        taken = {*parameters, *model.derived, *model.stimuli}
        name = next(
            new for new in (name, *(f"{name}_{n}" for n in range(2, len(taken) + 3))) if new not in taken
        )
        value = float(f"{value:.2g}")
        parameters[name] = {"value": value, "prior": {"median": value, "gsd": gsd}, "unit": unit}
        return name

    for kind in wanted:
        key = f"{kind}_noise"
        terms: Any = recording.get(key, [])
        # Terms of one kind start apart, because equal ones would move together for ever.
        spread = 10.0 ** ((len(terms) + 1) // 2 * (-1) ** len(terms)) if isinstance(terms, list) else 1
        if kind == "slow":
            variance = max(scales.fast_variance, 0.003 * scales.whole_variance)
            term = {
                "variance": parameter("slow_variance", variance, 30, f"{current}^2"),
                "time": parameter("slow_time", math.sqrt(scales.interval * scales.sweep) * spread, 10, time),
            }
            recording[key] = [*terms, term]
        elif kind == "rising":
            intensity = scales.fast_variance * scales.interval
            term = {
                "intensity": parameter("rising_intensity", intensity, 100, f"{current}^2 {time}"),
                "time": parameter("rising_time", 2 * scales.sample * spread, 10, time),
            }
            recording[key] = [*terms, term]
        elif recording.get(key, 0) != 0:
            raise InputError(f"the model already has {key}, which can be given only once")
        elif kind == "sample":
            variance = 0.03 * scales.fast_variance * scales.interval / scales.sample
            recording[key] = parameter("sample_variance", variance, 100, f"{current}^2")
        else:
            intensity = scales.fast_variance * scales.interval
            recording[key] = parameter("white_intensity", intensity, 100, f"{current}^2 {time}")
    with within(model._source):
        return Model._restore(description)._with(_source=model._source, _file=model._file)


def _measure(model: Model, data: Recording | Sequence[Recording | Dwells]) -> _Scales:
    given: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    changes, variances, intervals, samples, lengths = [], [], [], [], []
    for recording in (item for item in given if not isinstance(item, Dwells)):
        check.instance(recording, Recording, "data")
        to_current, to_time = (
            _units.factor(recording.units.get(key), model.units[key]) for key in ("current", "time")
        )
        for sweep, averaged in zip(recording._sweeps, recording.averaged, strict=True):
            # The model's variances are those of one recorded sweep.
            if sweep.current is None:
                current = np.empty(0)
            else:
                current = sweep.current[:_MOST_ROWS].astype(float) * to_current
            change = np.abs(np.diff(current)) * math.sqrt(averaged)
            if not (change > 0).any():
                continue
            durations, repeat = sweep.schedule.run_duration * to_time, sweep.schedule.repeat
            order = np.argsort(durations)
            middle = order[
                np.searchsorted(np.cumsum((repeat * (durations > 0))[order]), repeat @ (durations > 0) / 2)
            ]
            changes.append(np.median(change[change > 0]))
            variances.append(np.nanvar(current))
            intervals.append(durations[middle])
            samples.append(recording._sample_interval_in(model.units["time"]) or durations[middle])
            lengths.append(durations @ repeat)
    if not changes:
        raise InputError(
            "noise can be added only for recorded currents that vary, since it is scaled to them"
        )
    # For white noise of variance v, the median size of a change is 0.95 √v.
    return _Scales(
        fast_variance=float(np.median(changes) / 0.95) ** 2,
        whole_variance=float(np.mean(variances)),
        interval=float(np.median(intervals)),
        sample=float(np.median(samples)),
        sweep=float(np.median(lengths)),
    )
