"""Checks of the raw trace: whether it shows single channels, and whether it holds mains hum."""

from collections.abc import Iterator

import numpy as np

from .. import _units
from .._data.hum import find_hum
from .._data.idealize.amplitude import STEADY, correlation_time, dithered, level_spacing, spread
from .._data.recording import Recording
from .._errors import Notice
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.kinetics import evaluate
from .._likelihood.macroscopic.filtered import Filtered
from .._likelihood.macroscopic.term import converted
from .roles import role

USE_HMM = 'For up to 8 channels, use `method="hmm"`; `macroir channels` or `count_channels` counts them.'
_MOST_SAMPLES = 200_000


def hum_warnings(filtered: Filtered, is_gaussian: bool) -> Iterator[Notice]:
    """A warning if hum is a notable part of the residuals."""
    # A Gaussian filter takes most of a hum for gating, so even a little in its residuals matters.
    least = 0.05 if is_gaussian else 0.2
    first = 0
    for data in filtered.recordings:
        rows, first = slice(first, first + data.intervals), first + data.intervals
        durations = filtered.duration[rows][~np.isnan(filtered.current[rows])]
        if len(durations) < 1000 or np.ptp(durations) > 1e-6 * durations[0]:
            continue
        sweeps = np.split(filtered.residual[rows], np.cumsum(data._sizes())[:-1])
        sweeps = [z[:_MOST_SAMPLES] for z in sweeps[: 1 + _MOST_SAMPLES // len(sweeps[0])][:20]]
        hum = find_hum(sweeps, _units.factor("s", filtered.model.units["time"]) / durations[0])
        if hum and hum.rms > least * np.nanstd(np.concatenate(sweeps)):
            yield Notice(
                "mains-hum",
                f"The residuals{f' of {data.name}' * bool(data.name)} hold hum at {hum.frequency:.1f} Hz, "
                "which the fit may take for gating or for noise. Subtract it (`without_hum`).",
            )
            return


def _step_between_levels(data: Recording) -> float | None:
    """The step between levels that two halves of the steady stretches both show, if they do."""
    pieces = []
    for sweep in data._sweeps:
        repeat, ends = sweep.schedule.repeat, np.cumsum(sweep.schedule.repeat)
        # A response to a change of the stimulus has plateaus of its own, so its start is left out.
        for end, length in zip(ends[repeat >= 3 * STEADY], repeat[repeat >= 3 * STEADY], strict=True):
            stretch = np.asarray(sweep.current)[end - min(length - STEADY, _MOST_SAMPLES) : end]
            pieces += np.array_split(stretch.astype(float), 1 + len(stretch) // (20 * STEADY))
        if sum(map(len, pieces)) > _MOST_SAMPLES:
            break
    if sum(np.isfinite(piece).sum() for piece in pieces) < 20 * STEADY:
        return None
    traces = dithered(pieces)
    correlation = correlation_time(traces)
    if not (a := level_spacing(traces[::2], correlation)) or not (
        b := level_spacing(traces[1::2], correlation)
    ):
        return None
    return (a + b) / 2 if 0.85 < a / b < 1.18 and a > 3 * spread(traces, 4 * correlation, a) > 0 else None


def few_channel_warnings(like: CompiledLikelihood, vector: np.ndarray) -> Iterator[Notice]:
    """Warnings for a fit that takes the current to be Gaussian, where it is that of a few channels."""
    for data in like.data[:20]:
        if step := _step_between_levels(data):
            yield Notice(
                "discrete-levels",
                f"{data.name or 'The trace'} steps between levels that are {step:.2g} "
                f"{data.units.get('current', like.model.units['current'])} apart, as a few channels would. "
                f"This method takes the current to be Gaussian, so its estimates mean little. {USE_HMM}",
            )
            break
    for term in like.observed_terms if role(like.model, "baseline").free else ():
        baselines = evaluate(like.model, term.levels, "baseline", vector=vector[term.slots])[0]
        current = converted(like.model, term.data, "current")
        low, high = np.nanmin(current), np.nanmax(current)
        if (np.abs(baselines - (low + high) / 2) > 2 * (high - low)).all() and high > low:
            yield Notice(
                "baseline-outside-data",
                f"The fitted baseline of {baselines[0]:.3g} {like.model.units['current']} lies far outside "
                f"the data, which run from {low:.3g} to {high:.3g}. So the number of channels and their open "
                f"probability rest on nothing. Fix the baseline, or record some with all shut. {USE_HMM}",
            )
            break


def has_flicker(like: CompiledLikelihood, vector: np.ndarray) -> bool:
    """Whether some state lasts less than three rise times of a filter that the samples can follow."""
    for term in like.terms:
        rates = like.model._rate_matrices(vector[term.slots], term.levels[:: 1 + len(term.levels) // 100])
        fastest = -rates.min() * _units.factor("s", like.model.units["time"])
        for data in term.data:
            if any(each.cutoff_hz < min(fastest, data.sample_rate or 0) for each in data.lowpass):
                return True
    return False
