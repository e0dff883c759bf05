"""Subtracts what is not the channels' current: a leak that is linear in the voltage, or another recording."""

import itertools
from collections.abc import Sequence

import numpy as np

from .. import _units
from .._errors import InputError, listed, within
from . import prepare
from .base import Data, RecordingBase, schedules, stimulus_names
from .schedule import Sweep

# A sweep's voltage may differ from the scaled leak sweeps' by this fraction of the largest step.
_MISMATCH = 0.01


def voltage_of(data: RecordingBase) -> tuple[int, str | None]:
    """Return the index of the stimulus that is the voltage, and its unit."""
    names = stimulus_names(data)
    spelled = {name: _units.split_suffix(name) for name in names}
    units = {name: data.units.get(name) or suffix for name, (_, suffix) in spelled.items()}
    found = [name for name, (stem, _) in spelled.items() if stem.casefold() in ("v", "vm", "voltage")]
    found = found or [name for name in names if _units.kind(units[name]) == "voltage"]
    if len(found) != 1:
        raise InputError(f"this needs one stimulus that is the voltage, but the stimuli are: {listed(names)}")
    return names.index(found[0]), units[found[0]]


def _voltages(data: RecordingBase) -> tuple[list[np.ndarray], str | None]:
    """Return the voltage in each interval of each sweep, and its unit."""
    if not data._has_current:
        raise InputError("this is a protocol, and has no current")
    column, unit = voltage_of(data)
    return [schedule.mean_levels()[:, column] for schedule in schedules(data)], unit


def subtract_recording(data: Data, other: RecordingBase) -> Data:
    """Subtract each sweep of another recording, or its only one, which must have the same protocol."""
    if not (data._has_current and other._has_current):
        raise InputError("one of the two is a protocol, and has no current")
    if len(other._sweeps) not in (1, len(data._sweeps)):
        raise InputError(
            f"the other recording has {len(other._sweeps)} sweeps, but needs one or {len(data._sweeps)}"
        )
    for key in ("time", "current"):
        if (key in data.units) != (key in other.units):
            raise InputError(f"only one of the two recordings has a unit of {key}")
    time, current = (_units.factor(other.units.get(key), data.units.get(key)) for key in ("time", "current"))
    pairs = list(zip(data._sweeps, itertools.cycle(other._sweeps)))
    for index, (ours, theirs) in enumerate(pairs):
        edges, its_edges = ours.schedule.edges(), theirs.schedule.edges() * time
        if len(edges) != len(its_edges) or not np.allclose(edges, its_edges, rtol=1e-6, atol=0):
            raise InputError(
                f"sweep {index} has other intervals than the one to subtract; prepare them alike"
            )
    try:
        (voltages, unit), (others, its_unit) = _voltages(data), _voltages(other)
    except InputError:
        voltages = []  # Concentrations may differ, as the blocker's does.
    for index, (voltage, its_voltage) in enumerate(
        zip(voltages, itertools.cycle(others if voltages else []))
    ):
        gap = np.sqrt(np.mean((voltage - its_voltage * _units.factor(its_unit, unit)) ** 2))
        if gap > _MISMATCH * np.abs(voltages[index]).max():
            raise InputError(f"sweep {index} has other voltages than the one to subtract")
    if len(other._sweeps) < len(data._sweeps):
        data._warn(
            "leak-noise",
            "one sweep is subtracted from all, so they share its noise, which the likelihood ignores",
        )
    differences = [
        Sweep(a.schedule, np.asarray(a.current) - current * np.asarray(b.current, dtype=float))
        for a, b in pairs
    ]
    return data._with_other_currents(differences)._also_from(*other._files)


def subtract_line(data: Data, chosen: Sequence[int], ranges: Sequence[tuple[float, float]]) -> Data:
    """Fit a straight line to the current against the voltage in these sweeps and ranges, and subtract it."""
    voltages, unit = _voltages(data)
    points = []
    for index in chosen:
        sweep = data._sweeps[index]
        current = np.asarray(sweep.current, dtype=float)
        used = np.any([prepare.between(sweep, *span) for span in ranges], axis=0) & ~np.isnan(current)
        points.append(np.array([voltages[index], current, np.diff(sweep.schedule.edges())])[:, used])
    voltage, current, weight = np.hstack(points)
    if not len(voltage):
        raise InputError("no observed interval lies in the ranges that were chosen for the leak")
    mean_voltage, mean_current = np.average([voltage, current], axis=1, weights=weight)
    variance = np.average((voltage - mean_voltage) ** 2, weights=weight)
    # The noise of a recorded voltage must not pass for a second level.
    least = _units.factor("mV", unit) if _units.kind(unit) == "voltage" else 1e-6 * abs(mean_voltage)
    if np.sqrt(variance) <= 0.5 * least:
        raise InputError(
            "the ranges that were chosen for the leak are all at one voltage; add a range at another, "
            "or subtract a baseline instead"
        )
    slope = np.average((voltage - mean_voltage) * (current - mean_current), weights=weight) / variance
    data._warn(
        "leak-noise",
        f"a leak of {slope:.3g} {data.units.get('current', 'units')} per {unit or 'unit of voltage'} is "
        "subtracted. Its estimate adds noise that all the sweeps share and that the likelihood ignores, so "
        "error bars may be too narrow unless the chosen ranges are long",
    )
    return data._of(
        Sweep(
            sweep.schedule,
            np.asarray(sweep.current, dtype=float) - mean_current - slope * (voltage - mean_voltage),
        )
        for sweep, voltage in zip(data._sweeps, voltages, strict=True)
    )


def subtract_scaled_sweeps(data: Data, chosen: Sequence[int]) -> Data:
    """Subtract from each other sweep the combination of the chosen ones that has its voltage steps."""
    sweeps, voltages = data._sweeps, _voltages(data)[0]
    others = sorted(set(range(len(voltages))) - set(chosen))
    if not others:
        raise InputError("all the sweeps are chosen as leak sweeps, so none would be left")
    edges = sweeps[chosen[0]].schedule.edges()
    for index, sweep in enumerate(sweeps):
        its_edges = sweep.schedule.edges()
        if len(its_edges) != len(edges) or not np.allclose(its_edges, edges, rtol=1e-9, atol=0):
            raise InputError(
                f"sweep {index} does not have the intervals of the leak sweep {chosen[0]}; "
                "give ranges of time, to subtract a fitted line instead"
            )
    holding = np.array([voltage[0] for voltage in voltages])
    steps = np.array(voltages) - holding[:, None]
    tolerance = _MISMATCH * np.abs(steps).max()
    leak_steps = steps[chosen]
    has_stepped = (np.abs(leak_steps) > 1e-3 * np.abs(leak_steps).max()).any(axis=0)
    if not has_stepped.any():
        raise InputError("the voltage does not change in the leak sweeps")
    before = np.arange(len(has_stepped)) < np.argmax(has_stepped)
    with within("before the first step of the leak sweeps"):
        baselines = np.array([prepare.mean_current(sweeps[index], before) for index in chosen])
    responses = np.array([sweeps[index].current for index in chosen], dtype=float) - baselines[:, None]
    # Of all the combinations that give a sweep's steps, the one with the least norm adds the least noise.
    weights = steps[others] @ np.linalg.pinv(leak_steps, rcond=1e-3)
    misses = np.abs(weights @ leak_steps - steps[others]).max(axis=1) > tolerance
    if misses.any():
        raise InputError(
            f"the voltage steps of sweep {others[np.argmax(misses)]} are not a multiple of those of the leak "
            "sweeps; use the command and not a recorded voltage, or give "
            "ranges of time to subtract a fitted line"
        )
    # Leak sweeps are often given from another holding level. The median leaves out capacitive transients.
    large = (np.abs(leak_steps) > 0.5 * np.abs(leak_steps).max()) & ~np.isnan(responses)
    if not large.any():
        raise InputError("the leak sweeps were not observed during their steps")
    conductance = np.median(responses[large] / leak_steps[large])
    resting = baselines.mean() + conductance * (holding[others] - holding[chosen].mean())

    counts = np.array([acquisition.averaged for acquisition in data._acquisitions])
    added_variance = (weights**2 / counts[chosen]).sum(axis=1) * counts[others]
    data._warn(
        "leak-noise",
        f"subtracting the scaled leak sweeps makes the background noise up to "
        f"{np.sqrt(1 + added_variance.max()):.2g} times as large. The sweeps "
        "share that added noise, which the "
        "likelihood ignores, so error bars may be too narrow; a line fitted to ranges of time adds far less",
    )
    return data._chosen(others)._of(
        Sweep(sweeps[index].schedule, np.asarray(sweeps[index].current, dtype=float) - rest - leak)
        for index, rest, leak in zip(others, resting, weights @ responses, strict=True)
    )
