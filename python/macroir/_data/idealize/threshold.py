"""Idealises the trace of one channel by a threshold at half the amplitude."""

from collections.abc import Sequence

import numpy as np

from . import events
from .levels import Baseline
from .result import Found, IdealSweep
from .shut import Levels


def by_threshold(
    traces: Sequence[np.ndarray], levels: Levels, width: float, *, is_stated: bool, channels: int | None
) -> Found:
    """`width` is that of the filters which are known. It counts unless the transitions show a slower one."""
    scaled = [
        (x - line(np.arange(len(x)))) / levels.amplitude
        for x, line in zip(traces, levels.baselines, strict=True)
    ]
    stretches = [y[run] for y in scaled for run in events.observed_runs(y)]
    measured, noise = events.measured_width(stretches), levels.noise / abs(levels.amplitude)
    width = width if is_stated and measured < 1.3 * width else max(width, measured)
    sweeps = [
        _idealize_sweep(y, line, width=width, noise=noise)
        for y, line in zip(scaled, levels.baselines, strict=True)
    ]
    count, dwells = channels or max(1, len(levels.samples) - 1), sum(len(sweep.level) for sweep in sweeps)
    number_open = np.clip(np.round(np.concatenate(scaled)), 0, count)
    return Found(
        sweeps=sweeps,
        levels=np.nan_to_num(number_open, nan=-1).astype(np.int8),
        probabilities=None,
        channels=count,
        is_lower_bound=not channels and _might_hide_another(sweeps, number_open, count),
        amplitude=levels.amplitude,
        noise=levels.noise,
        width=width,
        resolution=events.safe_resolution(stretches, width=width, noise=noise, events=dwells),
    )


def _might_hide_another(sweeps: Sequence[IdealSweep], number_open: np.ndarray, channels: int) -> bool:
    """Whether one more channel could have gone unseen. Rare overlaps say little of how many there are."""
    openings = sum(int(np.sum(sweep.level == 1)) for sweep in sweeps)
    overlaps = openings * np.nanmean(number_open) / 2  # that two independent channels would show
    return bool(channels > 1 or overlaps < 5)


def _idealize_sweep(y: np.ndarray, baseline: Baseline, *, width: float, noise: float) -> IdealSweep:
    """Find the dwells of a current that is scaled so that shut is 0 and open is 1."""
    edges, levels, unusable = [np.zeros(1)], [], []

    def add_gap(end: int) -> None:
        if end > edges[-1][-1]:
            edges.append(np.array([end]))
            levels.append(np.array([np.nan]))
            unusable.append(np.zeros(1, dtype=bool))

    for run in events.observed_runs(y):
        add_gap(run.start)
        stretch = y[run]
        crossed = events.crossings(stretch, 0.5)
        flagged = np.zeros(len(crossed) - 1, dtype=bool)
        # A second channel takes the current past 1.5, and an artefact may take it the wrong way. Noise does
        # so only briefly.
        for starts, ends in (
            events.excursions(stretch, 1 + max(0.5, min(5 * noise, 1))),
            events.excursions(-stretch, max(0.75, 5 * noise)),
        ):
            lasting = ends - starts > max(1.5, events.RISE_PER_WIDTH * width)
            flagged[np.searchsorted(crossed, (starts + ends)[lasting] / 2) - 1] = True
        edges.append(run.start + events.corrected_edges(crossed, width)[1:])
        levels.append((np.arange(len(flagged)) + (stretch[0] > 0.5)) % 2.0)
        unusable.append(flagged)
    add_gap(len(y))
    return IdealSweep(baseline, *map(np.concatenate, (edges, levels, unusable)))
