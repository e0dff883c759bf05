"""Checks the arrays and units that a user gives, and makes a sweep of them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _units
from .._errors import InputError, shown, warn, within
from .._files import mapping_of, require_unshrunk
from .schedule import CHUNK, Schedule, Sweep, changes

# These name the columns of a recording table, so no stimulus may have them.
RESERVED = ("current", "duration", "time", "interval", "sweep")


def checked_units(units: Mapping[str, str | None] | None, stimuli: Iterable[str]) -> dict[str, str]:
    """Check the names of the stimuli and the given units, and return the units that are not empty."""
    names = list(stimuli)
    for name in names:
        if name.casefold() in RESERVED or not name.strip():
            raise InputError(
                f"a stimulus cannot be called {shown(name)}; its name must not be empty, "
                f"nor any of {', '.join(RESERVED)}"
            )
    given = check.table(units, "units", ["time", "current", *names])
    given = {
        key: check.text(unit, f"the unit of {key}") for key, unit in given.items() if unit not in (None, "")
    }
    for key in {"time", "current"} & set(given):
        with within(key):
            _units.require_kind(given[key], key)
    return given


def relabelled(
    stated: Mapping[str, str], given: Mapping[str, str], stimuli: Iterable[str], source: str
) -> dict[str, str]:
    """Return the units that a file states, overridden by those the user gives. A conflict is a warning."""
    units = checked_units(given, stimuli)
    for key, unit in units.items():
        if not _units.same(stated.get(key, unit), unit):
            warn(
                "unit-replaced",
                f"{source}: {key} is stated to be in {stated[key]}, "
                f"but its numbers are now taken to be in {unit}",
            )
    return {**stated, **units}


def _samples(current: ArrayLike) -> np.ndarray:
    """Check a sweep's currents, and copy them unless they are memory-mapped or read-only."""
    require_unshrunk(current)
    samples = check.numeric(current, "current")
    if samples.ndim != 1:
        raise InputError(
            f"current must be one sweep, not an array of shape {samples.shape}; "
            "Recording.combine joins sweeps"
        )
    needs_no_copy = mapping_of(samples) is not None or not samples.flags.writeable
    if not (needs_no_copy and samples.dtype in (np.float64, np.float32, np.int16)):
        samples = samples.astype(float)
    for start in range(0, len(samples), CHUNK):
        infinite = np.isinf(samples[start : start + CHUNK])
        if infinite.any():
            raise InputError(
                f"current is infinite at interval {start + np.argmax(infinite)}; "
                "use NaN where it was not observed"
            )
    return samples


def _check_column(name: str, column: np.ndarray, *, count: int, row: str) -> None:
    """Check the durations or one stimulus. `row` is the word for one of the `count` entries."""
    if column.shape not in ((), (count,)):
        raise InputError(f"{name} must be a number or one per {row} ({count}), not of shape {column.shape}")
    for start in range(0, count if column.ndim else 1, CHUNK):
        block = np.atleast_1d(column)[start : start + CHUNK]
        bad = ~np.isfinite(block) | ((block < 0) & (name == "duration"))
        if bad.any():
            index = np.argmax(bad)
            problem = "negative" if np.isfinite(block[index]) else "not finite"
            raise InputError(f"{name} is {problem} ({block[index]:g}) at {row} {start + index}")


def make_sweep(
    current: ArrayLike | None,
    duration: np.ndarray,
    stimuli: dict[str, np.ndarray],
    interval: ArrayLike | None,
) -> Sweep:
    """Check the arguments of `Recording`, and make its one sweep."""
    samples = None if current is None else _samples(current)
    columns = {"duration": duration} | {f"stimulus {name}": levels for name, levels in stimuli.items()}
    begins_interval = None
    if interval is not None:
        labels = np.asarray(interval)
        if labels.ndim != 1 or not len(labels):
            raise InputError("interval must hold one label per piece")
        count, begins_interval = len(labels), np.zeros(len(labels), dtype=bool)
        begins_interval[changes([labels], count)] = True
    elif samples is not None:
        count = len(samples)
    else:
        count = next((len(column) for column in columns.values() if column.ndim), 1)
    if count == 0:
        raise InputError("the recording has no interval")
    for name, column in columns.items():
        _check_column(name, column, count=count, row="interval" if interval is None else "piece")

    schedule = Schedule.from_pieces(count, duration, list(stimuli.values()), begins_interval)
    if samples is not None:
        if len(samples) != schedule.intervals:
            raise InputError(
                f"current has {len(samples)} values, but the labels make {schedule.intervals} intervals"
            )
        _refuse_current_without_duration(schedule, samples)
    return Sweep(schedule, samples)


def _refuse_current_without_duration(schedule: Schedule, samples: np.ndarray) -> None:
    if (zero_length := schedule.run_duration == 0).any():
        bad = np.repeat(zero_length, schedule.repeat) & ~np.isnan(samples)
        if bad.any():
            raise InputError(f"interval {np.argmax(bad)} has a current but its duration is zero")


def with_samples(sweeps: Sequence[Sweep], current: ArrayLike) -> list[Sweep]:
    """Check the argument of `Recording.with_current`, and divide it among the sweeps."""
    values, sizes = check.numeric(current, "current"), [sweep.schedule.intervals for sweep in sweeps]
    is_row_per_sweep = values.ndim == 2 and sizes == [values.shape[1]] * len(values)
    if not is_row_per_sweep and values.shape != (sum(sizes),):
        raise InputError(
            f"current must have one value for each of the {sum(sizes):,} intervals, or a row for each sweep, "
            f"not the shape {values.shape}"
        )
    blocks = np.split(values.reshape(-1), np.cumsum(sizes)[:-1])
    changed = []
    for index, (sweep, block) in enumerate(zip(sweeps, blocks, strict=True)):
        with within(f"sweep {index}"):
            changed.append(Sweep(sweep.schedule, samples := _samples(block)))
            _refuse_current_without_duration(sweep.schedule, samples)
    return changed


def indexed(count: int, index: Any) -> np.ndarray:
    """Return the numbers of the sweeps that an index selects among `count`."""
    chosen = np.atleast_1d(np.arange(count)[list(index) if isinstance(index, tuple) else index])
    if chosen.ndim > 1 or not len(chosen):
        raise InputError("no sweep is selected")
    return chosen


def chosen_indices(count: int, sweeps: int | Sequence[int] | slice | None) -> list[int]:
    """Return the indices of the chosen ones among `count` sweeps. None chooses all of them."""
    indices = chosen_sweeps(np.arange(count), list(sweeps) if isinstance(sweeps, tuple) else sweeps)
    return indexed(count, indices).tolist()


def chosen_sweeps(data: Any, sweeps: int | Sequence[int] | slice | None) -> Any:
    """Return the chosen sweeps of a recording or a dwell list. None chooses all of them."""
    try:
        return data if sweeps is None else data[sweeps]
    except (IndexError, TypeError):
        raise InputError(
            f"sweeps {shown(sweeps)} cannot be chosen from sweeps 0 to {len(data) - 1}"
        ) from None
