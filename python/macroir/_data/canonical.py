"""The fingerprint of a recording or a dwell list, without its name and its instrument."""

from typing import Any

import numpy as np

from .. import _units
from .._fingerprint import digest, fingerprint, rounded
from .dwells import Dwells
from .recording import Recording
from .schedule import CHUNK, Sweep, changes

_STANDARD_UNITS = {"time": "s", "current": "pA", "voltage": "mV", "concentration": "uM"}
_SAMPLE_BITS = 20  # Among millions of samples, round-off would carry some across a finer step.


def data_fingerprint(data: Recording | Dwells) -> str:
    units = {key: _STANDARD_UNITS.get(_units.kind(unit) or "", unit) for key, unit in data.units.items()}
    scales = {key: _units.factor(unit, units[key]) for key, unit in data.units.items()}
    common = {"units": dict(sorted(units.items()))}
    if isinstance(data, Recording):
        data._require_unshrunk()
        sweeps = [_sweep(sweep, data._names, scales) for sweep in data._sweeps]
        return fingerprint(**common, sweeps=sweeps, averaged=data.averaged)
    times = {key: getattr(data, key) for key in ("duration", "resolution", "critical_time")}
    return fingerprint(
        **common,
        **{
            key: rounded(np.atleast_1d(t) * scales.get("time", 1))
            for key, t in times.items()
            if t is not None
        },
        stimuli={name: rounded(data.stimuli[name] * scales.get(name, 1)) for name in sorted(data.stimuli)},
        classes=",".join(data.classes.tolist()),
        sweep=data.sweep,
        vectors=data.vectors,
        group=data.group,
    )


def _sweep(sweep: Sweep, names: tuple[str, ...], scales: dict[str, float]) -> list[Any]:
    """The intervals' lengths, each stimulus's course and the current, however the schedule encodes them."""
    schedule, seconds = sweep.schedule, scales.get("time", 1)
    lasts = schedule.duration * np.repeat(schedule.repeat, np.diff(schedule.first)) * seconds
    courses = {
        name: _runs(schedule.levels[:, names.index(name)] * scales.get(name, 1), lasts)
        for name in sorted(names)
    }
    current, scale = np.empty(0) if sweep.current is None else sweep.current, scales.get("current", 1)
    blocks = (current[start : start + CHUNK].astype(float) * scale for start in range(0, len(current), CHUNK))
    return [
        _runs(schedule.run_duration * seconds, schedule.repeat),
        courses,
        [digest(rounded(block, _SAMPLE_BITS)) for block in blocks],
    ]


def _runs(values: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the total length of each run of equal values."""
    values = rounded(values, _SAMPLE_BITS)
    starts = changes([values], len(values))
    return values[starts], rounded(np.add.reduceat(lengths, starts).astype(float))
