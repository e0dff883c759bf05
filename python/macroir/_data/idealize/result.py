"""What `idealize` returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import stimulus_names
from ..dwells import Dwells
from ..recording import Recording
from .levels import Baseline


@dataclass(frozen=True, eq=False)
class IdealSweep:
    """One sweep's idealisation, in samples. A dwell's level is the number open, or NaN in a gap."""

    baseline: Baseline
    edges: np.ndarray
    level: np.ndarray
    unusable: np.ndarray
    # At each sample: the hum that was subtracted, and a scheme's current above the baseline.
    hum: np.ndarray | None = None
    current: np.ndarray | None = None


class Idealized(Dwells):
    """The result of `idealize`: a `Dwells` whose classes count the open channels, and what else was found.

    Attributes
    ----------
    levels
        The number of open channels at each sample, through all the sweeps, or −1 where it is unobserved.
    probabilities
        For each sample, the probabilities that 0, 1, 2 and so on are open. A threshold gives None.
    channels
        The number of channels in the patch.
    is_lower_bound
        Whether the patch may well hold more channels than that.
    npo, open_probability
        The mean number of open channels, and that divided by `channels`.
    amplitude
        The open current less the shut current, in the recording's unit.
    baseline
        The shut current at the start of the recording.
    shut_reason
        Why that level was taken to be the shut one.
    noise
        The standard deviation of the shut current.
    hum
        The root mean square of the mains hum that was subtracted, or 0.
    method
        ``"threshold"`` or ``"hmm"``.
    rise_time
        The rise time of all the filters together, in the unit of the dwells. It is 0 for abrupt transitions.
    suggested_resolution
        The length from which on events are detected reliably, in that unit. Pass it to `with_resolution`.
    unusable
        The number of dwells that were left out as artefacts or, by a threshold, for a second open channel.
    """

    levels: np.ndarray
    probabilities: np.ndarray | None
    channels: int
    is_lower_bound: bool
    npo: float
    open_probability: float
    amplitude: float
    baseline: float
    shut_reason: str
    noise: float
    hum: float
    method: str
    rise_time: float
    suggested_resolution: float
    unusable: int
    _ideal_sweeps: tuple[IdealSweep, ...]  # one for each sweep of the recording, for drawing
    _smoothing: float  # the width of the Gaussian filter that was applied, in samples


@dataclass(frozen=True, eq=False)
class Found:
    """What either method finds. The fields are those of `Idealized`, with times in samples."""

    sweeps: list[IdealSweep]
    levels: np.ndarray
    probabilities: np.ndarray | None
    channels: int
    is_lower_bound: bool
    amplitude: float
    noise: float
    width: float  # of the filter
    resolution: float


def as_dwells(recording: Recording, sweeps: Sequence[IdealSweep], stimuli: Sequence[np.ndarray]) -> Idealized:
    """Make the dwell list. A dwell is split where a stimulus changes."""
    columns = []
    for index, (ideal, levels, sweep) in enumerate(zip(sweeps, stimuli, recording._sweeps, strict=True)):
        edges = np.union1d(ideal.edges, 1 + np.flatnonzero(np.diff(levels, axis=0).any(axis=1)))
        dwell = np.searchsorted(ideal.edges, edges[:-1], side="right") - 1
        # An unobserved interval may be longer than a sample.
        duration = np.diff(np.interp(edges, np.arange(len(levels) + 1), sweep.schedule.edges()))
        indices, at_starts = np.full(len(dwell), index), levels[edges[:-1].astype(int)]
        columns.append((ideal.level[dwell], duration, ideal.unusable[dwell], indices, at_starts))
    classes, duration, unusable, labels, levels = map(np.concatenate, zip(*columns, strict=True))
    units = {name: unit for name, unit in recording.units.items() if name != "current"}
    by_name = dict(zip(stimulus_names(recording), levels.T, strict=True))
    return Idealized._flagged(classes, duration, by_name, unusable=unusable, sweep=labels, units=units)
