"""Joins the sweeps of several recordings, and averages the sweeps that share a protocol."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _units
from .._errors import InputError, listed, within
from .._fingerprint import rounded
from . import prepare
from .acquisition import Acquisition, same, without_round_off
from .base import Data, RecordingBase, stimulus_names
from .named import Identity
from .schedule import Sweep

_KEEP_APART = "give the likelihood a list of the recordings instead"


def joined(recordings: Sequence[Data]) -> Data:
    """Return the sweeps of all the recordings as one, in the units of the first."""
    first, converted = recordings[0], []
    for index, data in enumerate(recordings):
        with within(f"recording {index} cannot join the first"):
            converted.append(_converted(data, like=first))
            _require_same_instrument(converted[-1], first)
            if data._identity.fixed != first._identity.fixed:
                raise InputError(f"other parameter values are held for it; {_KEEP_APART}")

    def shared(read: Callable[[Data], Any]) -> Any:
        return read(first) if all(read(data) == read(first) for data in recordings) else None

    labels = {key: shared(lambda data, key=key: data.labels.get(key)) for key in first.labels}  # type: ignore[misc]
    return first._of(
        [sweep for data in converted for sweep in data._sweeps],
        _acquisitions=[acquisition for data in converted for acquisition in data._acquisitions],
        _recorded_lowpass=shared(lambda data: data._recorded_lowpass) or (),
        _recorded_whole_cell=shared(lambda data: data._recorded_whole_cell),
        _is_simulated=all(data._is_simulated for data in recordings),
        _unit_of_bare_times=next(filter(None, (data._unit_of_bare_times for data in recordings)), None),
        _identity=Identity(
            shared(lambda data: data._identity.name),
            shared(lambda data: data._identity.cell),
            {key: label for key, label in labels.items() if label is not None},
            first._identity.fixed,
        ),
    )._also_from(*(path for data in recordings for path in data._files))


def _converted(data: Data, *, like: RecordingBase) -> Data:
    """Return the recording in the units of `like`, with the stimuli in its order."""
    names, wanted = stimulus_names(data), stimulus_names(like)
    if set(names) != set(wanted):
        raise InputError(f"its stimuli are {listed(names)}, not {listed(wanted)}")
    if data._has_current != like._has_current:
        raise InputError("only one of them has currents")
    if set(data.units) != set(like.units):
        raise InputError(
            f"only one of them has a unit for {listed(sorted(set(data.units) ^ set(like.units)))}"
        )
    if data.units == like.units and names == wanted:
        return data
    keys = ("time", "current", *wanted)
    time, current, *stimuli = (_units.factor(data.units.get(key), like.units.get(key)) for key in keys)
    order = [names.index(name) for name in wanted]
    return data._of(
        (prepare.rescale(s, time=time, current=current, stimuli=stimuli, order=order) for s in data._sweeps),
        units=like.units,
        _names=wanted,
        _acquisitions=[acquisition.rescaled(time) for acquisition in data._acquisitions],
    )


def _require_same_instrument(data: RecordingBase, first: RecordingBase) -> None:
    """Refuse other filters or settings. Another sampling rate matters only if there is a filter."""
    if Counter(data.lowpass) != Counter(first.lowpass):
        its, other = ("; ".join(map(str, each.lowpass)) or "none" for each in (data, first))
        raise InputError(f"its low-pass filters ({its}) are not those of the first ({other}); {_KEEP_APART}")
    if data.whole_cell != first.whole_cell or (
        data.whole_cell and data._leak_subtracted != first._leak_subtracted
    ):
        raise InputError(f"its whole-cell settings are not those of the first; {_KEEP_APART}")
    if data.lowpass and not (
        same(data._sample_rate, first._sample_rate) and same(data._sample_interval, first._sample_interval)
    ):
        raise InputError(f"they have a low-pass filter, but not the same sample rate; {_KEEP_APART}")


def averaged(data: Data) -> Data:
    """Return the mean of each group of sweeps with the same timing and stimuli, in their first order."""
    if not data._has_current:
        raise InputError("this is a protocol, and has no current")
    groups: dict[tuple, list[tuple[Sweep, Acquisition]]] = {}
    unit = data.units.get("time")
    recorded = list(zip(data._sweeps, data._acquisitions, strict=True))
    for sweep, acquisition in recorded:
        sampling = without_round_off(acquisition.rate(unit) or acquisition.interval(unit))
        groups.setdefault((sampling, *protocol_key(sweep)), []).append((sweep, acquisition))
    if len(groups) == len(recorded):
        data._warn(
            "nothing-averaged",
            "no two sweeps have the same timing and stimuli, so nothing is averaged; a recorded voltage "
            "differs in every sweep, so use the command or a protocol in its place",
        )
    sweeps, acquisitions = [], []
    for members in groups.values():
        count = sum(acquisition.averaged for _, acquisition in members)
        # NaN spreads through the sum, so that every interval is the mean of the same number of sweeps.
        mean = sum(np.asarray(sweep.current, dtype=float) * a.averaged for sweep, a in members) / count
        first, acquisition = members[0]
        sweeps.append(Sweep(first.schedule, np.asarray(mean)) if len(members) > 1 else first)
        acquisitions.append(replace(acquisition, averaged=count))
    return data._of(sweeps, _acquisitions=acquisitions)


def protocol_key(sweep: Sweep) -> tuple[bytes, ...]:
    """Return a key that is equal for sweeps whose schedules differ only by round-off."""
    schedule = sweep.schedule
    arrays = rounded(schedule.duration), rounded(schedule.levels), schedule.first, schedule.repeat
    return tuple(array.tobytes() for array in arrays)
