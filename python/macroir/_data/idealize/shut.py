"""Finds a trace's levels, and decides which of them is the shut one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._errors import InputError
from ..recording import Recording
from .amplitude import correlation_time, dithered, find_amplitude, running_mean, spread
from .levels import Baseline, Level, LevelTracker, window_for

NO_OPENINGS = (
    "no openings stand out from the noise, or no event lasts long enough to show its full size. If there "
    "are some, give their amplitude (`amplitude`), or filter the trace more (`gaussian`)"
)


@dataclass(frozen=True, eq=False)
class Levels:
    """`samples` has the count at each level that was reached, from the shut one on."""

    baselines: list[Baseline]  # of the shut level
    amplitude: float
    noise: float
    samples: list[int]
    reason: str  # why that level is the shut one
    window: float  # of the baseline
    correlation: int  # the samples over which the noise is correlated
    averaged: int  # how many samples had to be averaged to tell the levels apart


@dataclass(frozen=True, eq=False)
class Tracked:
    """A trace's levels, before any is called shut. `step` is the amplitude that the trace itself shows."""

    tracker: LevelTracker
    levels: list[Level]
    step: float | None
    noise: float
    correlation: int
    averaged: int


def track_levels(traces: Sequence[np.ndarray], amplitude: float | None, window: float | None) -> Tracked:
    traces = dithered(traces)
    correlation = correlation_time(traces)
    step, averaged = find_amplitude(traces, correlation)
    if not (size := abs(amplitude) if amplitude else step):
        raise InputError(NO_OPENINGS)
    if step and not 0.8 < size / step < 1.25:
        averaged = 1
    if averaged == 1:
        correlation = correlation_time(traces, size)
    rough_noise = spread(traces, 4 * correlation)
    traces, spacing = [running_mean(x, averaged) for x in traces], max(correlation, averaged)
    is_faint = averaged > 1 and not window
    window = max(window or window_for(traces, size, spacing), 10)
    tracker = LevelTracker(traces, size, window=window, correlation=spacing, is_faint=is_faint)
    if tracker.pooled == 1:
        for _ in range(5):
            tracker.refine(fit_amplitude=amplitude is None)
        tracker.align_across_breaks()
    tracker.refine(fit_amplitude=amplitude is None)
    levels = tracker.occupied()
    if amplitude is None and len(levels) < 2:
        raise InputError(NO_OPENINGS)
    noise = max(levels, key=lambda level: level.samples).noise if averaged == 1 else rough_noise
    return Tracked(tracker, levels, step, noise, correlation, averaged)


def find_levels(
    recording: Recording,
    traces: Sequence[np.ndarray],
    *,
    amplitude: float | None,
    baseline: float | None,
    window: float | None,
) -> Levels:
    """The last three arguments are the user's, if any were given."""
    tracked = track_levels(traces, amplitude, window)
    tracker, levels, step, size = tracked.tracker, tracked.levels, tracked.step, tracked.tracker.amplitude
    if amplitude and step and not 0.8 < size / step < 1.25:
        recording._warn(
            "amplitude-differs",
            f"the amplitude is given as {amplitude:g}, but the steps in the trace are of about {step:.2g}. "
            "Check its unit, and look at the plot",
        )
    by_use = sorted(levels, key=lambda level: -level.samples)
    if amplitude is None and by_use[1].settled < 10 and by_use[1].samples < 1000:
        recording._warn(
            "uncertain-amplitude",
            f"hardly any event lasts long enough to settle, so the amplitude of {size:.3g} is uncertain. "
            "Look at the plot, and give it if you know it (`amplitude`)",
        )
    start = tracker.baselines[0].values[0] / size  # From here on, currents are in amplitudes.
    # Beside two levels, a rare third may be an artefact, and so has no say in which is shut.
    common = [level for level in levels if level.samples > sum(other.samples for other in levels) / 500]
    ends = levels if len(common) > 2 else sorted(by_use[:2], key=lambda level: level.index)
    doubt = False
    if baseline is not None:
        index, reason = round(baseline / size - start), "it is the nearest to the given baseline"
        # In a busy patch the channels may never all be shut at once.
        unseen = 1 if len(levels) < 3 else 3
        if not levels[0].index - unseen <= index <= levels[-1].index + unseen:
            found = ", ".join(f"{(start + level.index) * size:.3g}" for level in levels)
            raise InputError(
                f"the baseline is given as {baseline:g}, but the trace starts with its levels at {found}"
            )
    elif amplitude is not None:
        shut, opened = (ends[0], ends[-1]) if amplitude > 0 else (ends[-1], ends[0])
        index, reason = shut.index, "the given amplitude leads away from it"
        if opened is not shut and abs(start + opened.index) < 0.1:
            recording._warn(
                "uncertain-shut-level",
                f"with an amplitude of {amplitude:g}, the level at zero current is an open one. Inward "
                "openings have a negative amplitude. If the sign is right, give the shut current too "
                "(`baseline`)",
            )
    else:
        shut, reason, doubt = _guess_shut_level(ends, start)
        index = shut.index
    if amplitude is None:
        above, below = (sum(x.samples for x in levels if (x.index - index) * sign > 0) for sign in (1, -1))
        amplitude = size if above >= below else -size
    if doubt:
        recording._warn(
            "uncertain-shut-level",
            f"the level at {(start + index) * size:.3g} is taken to be the shut one, because {reason}. To be "
            f"sure, give the shut current (`baseline`), or the amplitude with its sign (`amplitude`), which "
            f"is now {'positive' if amplitude > 0 else 'negative'}",
        )
    counts = {(level.index - index) * int(np.sign(amplitude)): level for level in levels}
    is_measured = 0 in counts and counts[0].settled >= 10 and tracked.averaged == 1
    return Levels(
        baselines=[line.shifted(index * size) for line in tracker.baselines],
        amplitude=amplitude,
        noise=counts[0].noise if is_measured else tracked.noise,
        samples=[counts[k].samples if k in counts else 0 for k in range(max(0, *counts) + 1)],
        reason=reason,
        window=tracker.window,
        correlation=tracked.correlation,
        averaged=tracked.averaged,
    )


def _guess_shut_level(levels: Sequence[Level], start: float) -> tuple[Level, str, bool]:
    """The lowest or the highest level, the reason, and whether it is in doubt."""
    ends = levels[0], levels[-1]
    nearer = min(ends, key=lambda level: abs(start + level.index))
    quieter, noisier = sorted(ends, key=lambda level: level.noise)
    rarer, commoner = sorted(ends, key=lambda level: level.samples)
    fewest = min(level.settled for level in ends)
    # In a busy patch, the end levels are blurred by transitions.
    noise_tells = (
        len(levels) <= 3 and fewest >= 10 and noisier.noise > quieter.noise * (1.1 + 4 / np.sqrt(fewest))
    )
    if (distance := abs(start + nearer.index)) < 0.3:
        if noise_tells and nearer is noisier:
            return nearer, "it is at zero, although it is the noisier", True
        # A leak can bring the open level near to zero.
        if nearer is rarer and not noise_tells and distance > 0.1:
            return nearer, "it is the nearer to zero", True
        return nearer, "it is at zero current", False
    if noise_tells:
        return quieter, "it is the less noisy", True
    # In a busy patch either end may be the rare one.
    if commoner is max(levels, key=lambda level: level.samples) and commoner.samples > 10 * rarer.samples:
        return commoner, "the current is there more often", True
    return nearer, "it is the nearer to zero", True
