"""Reduces recordings to their distinct levels, distinct intervals and runs, in the model's units.

The core computes its tables once for each distinct interval, however often that is repeated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _units
from .._data.recording import Recording
from .._data.schedule import ranges
from .._errors import InputError, within
from .._model.model import Model
from .circuit import Circuit
from .instrument import Instrument
from .stimuli import find_stimuli


@dataclass(frozen=True, eq=False)
class SweepLayout:
    """The core's Sweep. `scale` converts its current to the model's unit."""

    first_run: int
    end_run: int
    start_level: int
    intervals: int
    current: np.ndarray | None
    scale: float


@dataclass(frozen=True, eq=False)
class Layout:
    """The core's Layout. tables/layout.hpp explains the fields."""

    levels: np.ndarray
    first_piece: np.ndarray
    piece_level: np.ndarray
    piece_duration: np.ndarray
    run_interval: np.ndarray
    run_length: np.ndarray
    sweeps: list[SweepLayout]
    sample_interval: float
    lowpass: np.ndarray
    circuit: Circuit | None

    def stretches(self, sweep: SweepLayout) -> Iterator[tuple[int, float]]:
        """A sweep's levels in order, each with how long it lasts."""
        for run in range(sweep.first_run, sweep.end_run):
            first, end = self.first_piece[self.run_interval[run] :][:2]
            repeat = int(self.run_length[run])
            levels, durations = self.piece_level[first:end].tolist(), self.piece_duration[first:end].tolist()
            pieces = list(zip(levels, durations, strict=True))
            yield from pieces * repeat if len(pieces) > 1 else [(pieces[0][0], pieces[0][1] * repeat)]


def distinct_rows(columns: Sequence[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """The index of one row of each distinct kind, and the kind of every row."""
    order = np.lexsort(columns) if len(columns) else np.arange(length)
    new = np.zeros(length, dtype=bool)
    new[:1] = True
    for column in columns:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    inverse = np.empty(length, dtype=np.intc)
    inverse[order] = np.cumsum(new, dtype=np.intc) - 1
    return order[new], inverse


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _scaled(values: np.ndarray, factor: float | np.ndarray) -> np.ndarray:
    if np.all(factor == 1):
        return values
    with np.errstate(over="ignore"):
        scaled = values * factor
    if not np.isfinite(scaled).all():
        raise InputError("a duration or stimulus is too large in the model's units")
    return scaled


def make_layout(
    model: Model, recordings: Sequence[Recording], instrument: Instrument | None = None
) -> Layout:
    """The layout of these recordings, which all have this instrument; by default, a plain average."""
    instrument = instrument or Instrument()
    durations, stimuli, sweeps = [], [], []
    for recording in recordings:
        with within(recording._source):
            columns, factors = find_stimuli(model, recording)
            time, current = (
                _units.factor(recording.units.get(key), model.units[key]) for key in ("time", "current")
            )
            for sweep in recording._sweeps:
                durations.append(_scaled(sweep.schedule.duration, time))
                stimuli.append(_scaled(sweep.schedule.levels[:, columns], factors))
                sweeps.append((sweep, current))
    duration, levels = _joined(durations), _joined(stimuli)
    counts = _joined([np.diff(sweep.schedule.first).astype(np.intc) for sweep, _ in sweeps])
    first = np.cumsum(counts) - counts

    examples, level = distinct_rows(list(levels.T), len(levels))
    levels = levels[examples]
    pieces, piece = distinct_rows([duration, level], len(level))
    # An interval of one piece takes that piece's number, and intervals of several get the numbers after
    # those.
    interval = piece[first]
    longer: dict[bytes, int] = {}
    for run in np.flatnonzero(counts > 1).tolist():
        interval[run] = longer.setdefault(
            piece[first[run] : first[run] + counts[run]].tobytes(), len(pieces) + len(longer)
        )
    runs, interval = distinct_rows([interval], len(interval))
    members = ranges(first[runs], counts[runs])

    described, run = [], 0
    for sweep, scale in sweeps:
        end = run + len(sweep.schedule.repeat)
        described.append(
            SweepLayout(run, end, int(level[first[run]]), sweep.schedule.intervals, sweep.current, scale)
        )
        run = end
    lengths = _joined([sweep.schedule.repeat for sweep, _ in sweeps])
    return Layout(
        levels=levels,
        first_piece=np.append(0, np.cumsum(counts[runs])),
        piece_level=level[members],
        piece_duration=duration[members],
        run_interval=interval,
        run_length=lengths,
        sweeps=described,
        sample_interval=instrument.sample_interval,
        lowpass=instrument.poles(model.units["time"]),
        circuit=instrument.circuit,
    )
