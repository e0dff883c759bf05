"""`idealize`: the dwells of one channel, from its trace."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ... import _checks as check
from ... import _units
from ..._errors import InputError, warn, within
from ..._printing import counted
from ..acquisition import common, row_interval
from ..base import schedules, stimulus_names
from ..dwells import Dwells
from ..named import format_time
from ..recording import Recording
from . import events
from .levels import (
    NO_OPENINGS,
    Baseline,
    LevelTracker,
    correlation_time,
    dithered,
    find_amplitude,
    guess_shut_level,
)

_LEAST_SIGNAL_TO_NOISE = 7


@dataclass(frozen=True, eq=False)
class IdealSweep:
    """One sweep's idealisation, in samples. A dwell's level is NaN in a gap, and is otherwise 0 or 1."""

    baseline: Baseline
    edges: np.ndarray
    level: np.ndarray
    unusable: np.ndarray


class Idealized(Dwells):
    """The result of `idealize`: a `Dwells`, which also tells what was found in the trace.

    Attributes
    ----------
    amplitude
        The open current less the shut current, in the recording's unit.
    baseline
        The shut current at the start of the recording.
    noise
        The standard deviation of the shut current.
    rise_time
        The rise time of all the filters together, in the unit of the dwells. It is 0 for abrupt transitions.
    suggested_resolution
        The length from which on events are detected reliably, in that unit. Pass it to `with_resolution`.
    unusable
        The number of dwells that were left out, because two channels were open or because of an artefact.
    """

    amplitude: float
    baseline: float
    noise: float
    rise_time: float
    suggested_resolution: float
    unusable: int
    _ideal_sweeps: tuple[IdealSweep, ...]  # one for each sweep of the recording, for drawing
    _smoothing: float  # the width of the Gaussian filter that was applied, in samples


def _warn(recording: Recording, code: str, problem: str) -> None:
    warn(code, f"{source}: {problem}" if (source := recording._source) else problem)


def _stretches(x: np.ndarray) -> list[slice]:
    """The runs of samples that were observed."""
    bounds = np.flatnonzero(np.diff(~np.isnan(x), prepend=False, append=False)).tolist()
    return [slice(start, end) for start, end in zip(bounds[::2], bounds[1::2], strict=True)]


def filtered(current: np.ndarray, width: float) -> np.ndarray:
    """The current after a Gaussian filter of this width, in samples. Unobserved samples stay so."""
    x = np.array(current, dtype=float)
    for run in _stretches(x) if width else ():
        x[run] = gaussian_filter1d(x[run], width)
    return x


def _width(cutoff_hz: float, recording: Recording, step: float) -> float:
    """The width in samples of the Gaussian filter with this cut-off."""
    return events.WIDTH_TIMES_CUTOFF / cutoff_hz * _units.factor("s", recording.units["time"]) / step


def _filter_width(
    recording: Recording, step: float, smoothing: float, stretches: Sequence[np.ndarray]
) -> float:
    """The width of all the filters together: as stated, unless the transitions show a slower filter."""
    stated = (recording.lowpass or recording._recorded_lowpass) if "time" in recording.units else ()
    width = math.hypot(smoothing, *(_width(lowpass.cutoff_hz, recording, step) for lowpass in stated))
    measured = events.measured_width(stretches)
    return width if stated and measured < 1.3 * width else max(width, measured)


class _Levels(NamedTuple):
    baselines: list[Baseline]  # of the shut level
    amplitude: float
    noise: float


def _find_levels(
    recording: Recording,
    traces: Sequence[np.ndarray],
    *,
    amplitude: float | None,
    baseline: float | None,
    window: float | None,
) -> _Levels:
    traces = dithered(traces)
    correlation = correlation_time(traces)
    step = find_amplitude(traces, correlation)
    if not (size := abs(amplitude) if amplitude else step):
        raise InputError(NO_OPENINGS)
    if step and not 0.8 < size / step < 1.25:
        _warn(
            recording,
            "amplitude-differs",
            f"the amplitude is given as {amplitude:g}, but the steps in the trace are of about {step:.2g}. "
            "Check its unit, and look at the plot",
        )
    tracker = LevelTracker(traces, size, window=max(window or 200 * correlation, 10), correlation=correlation)
    for _ in range(5):
        tracker.refine(fit_amplitude=amplitude is None)
    tracker.align_across_breaks()
    tracker.refine(fit_amplitude=amplitude is None)
    levels, size = tracker.occupied(), tracker.amplitude
    start = tracker.baselines[0].values[0]
    # A channel may be open throughout, but for shuttings that are too brief to settle at their level.
    if amplitude and len(levels) == 1 and abs(start + levels[0].index * size) > 0.3 * size:
        levels = tracker.with_briefly_visited(levels[0])
    if amplitude is None and (
        len(levels) < 2 or size < 4 * max(levels, key=lambda level: level.samples).noise
    ):
        raise InputError(NO_OPENINGS)
    if amplitude is None and min(level.samples for level in levels) < 10:
        _warn(
            recording,
            "uncertain-amplitude",
            f"hardly any event lasts long enough to settle, so the amplitude of {size:.3g} is uncertain. "
            "Look at the plot, and give it if you know it (`amplitude`)",
        )
    doubt = None
    if baseline is not None:
        shut = min(levels, key=lambda level: abs(start + level.index * size - baseline))
        if abs(start + shut.index * size - baseline) > size / 2:
            found = ", ".join(f"{start + level.index * size:.3g}" for level in levels)
            raise InputError(
                f"the baseline is given as {baseline:g}, but the trace starts with its levels at {found}"
            )
    elif amplitude is not None:
        shut, opened = (levels[0], levels[-1]) if amplitude > 0 else (levels[-1], levels[0])
        if opened is not shut and abs(start + opened.index * size) < 0.1 * size:
            _warn(
                recording,
                "uncertain-shut-level",
                f"with an amplitude of {amplitude:g}, the level at zero current is an open one. Inward "
                "openings have a negative amplitude. If the sign is right, give the shut current too "
                "(`baseline`)",
            )
    else:
        shut, doubt = guess_shut_level(levels, tracker.baselines[0], size)
    if amplitude is None:
        above, below = (
            sum(level.samples for level in levels if (level.index - shut.index) * sign > 0)
            for sign in (1, -1)
        )
        amplitude = size if above >= below else -size
    if doubt:
        _warn(
            recording,
            "uncertain-shut-level",
            f"the level at {start + shut.index * size:.3g} is taken to be the shut one, because {doubt}. To "
            f"be sure, give the amplitude with its sign (`amplitude`), which is now {amplitude:.3g}",
        )
    return _Levels([line.shifted(shut.index * size) for line in tracker.baselines], amplitude, shut.noise)


def _idealize_sweep(y: np.ndarray, baseline: Baseline, *, width: float, noise: float) -> IdealSweep:
    """Find the dwells of a current that is scaled so that shut is 0 and open is 1."""
    edges, levels, unusable = [np.zeros(1)], [], []

    def add_gap(end: int) -> None:
        if end > edges[-1][-1]:
            edges.append(np.array([end]))
            levels.append(np.array([np.nan]))
            unusable.append(np.zeros(1, dtype=bool))

    for run in _stretches(y):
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


def _stimuli(recording: Recording, traces: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each sweep's stimuli, with a row for each sample. A voltage must be steady, and is made constant."""
    levels = [schedule.mean_levels() for schedule in schedules(recording)]
    for column, name in enumerate(stimulus_names(recording)):
        if _units.kind(unit := recording.units.get(name)) != "voltage":
            continue
        observed = np.concatenate(
            [rows[~np.isnan(x), column] for rows, x in zip(levels, traces, strict=True)]
        )
        low, middle, high = np.quantile(observed, [0.001, 0.5, 0.999])
        # A recorded voltage has some noise.
        if (high - low) * _units.factor(unit, "mV") > 5:
            raise InputError(
                f"{name} ranges from {low:g} to {high:g} {unit}, and the channel's amplitude changes with "
                "it. Idealise one voltage at a time, by choosing sweeps and cropping"
            )
        for rows in levels:
            rows[:, column] = middle
    return levels


def _as_dwells(
    recording: Recording, sweeps: Sequence[IdealSweep], stimuli: Sequence[np.ndarray]
) -> Idealized:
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


def _warn_of_problems(recording: Recording, result: Idealized, step: float) -> None:
    sweeps, size = result._ideal_sweeps, abs(result.amplitude)
    if result.unusable:
        doubles = sum(int(np.sum(sweep.unusable & (sweep.level == 1))) for sweep in sweeps)
        share = sum(np.diff(sweep.edges) @ sweep.unusable for sweep in sweeps) / recording.observed
        problem = (
            f"{counted(result.unusable, 'dwell')} ({share:.1%} of the time) had to be marked as unusable: "
            f"{doubles:,} with a second channel open, and {result.unusable - doubles:,} with a current of "
            "the wrong sign."
        )
        if doubles:
            problem += " With several channels in the patch, fit with a critical time."
        advice = " Check on the plot that the baseline was followed." if share > 0.05 else ""
        _warn(recording, "unusable-dwells", problem + advice)
    if size < _LEAST_SIGNAL_TO_NOISE * result.noise:
        _warn(
            recording,
            "noisy-trace",
            f"the amplitude is only {size / result.noise:.1f} times the noise, so noise crosses the "
            "threshold often. Filter the trace more (`gaussian`), until it is about 10 times",
        )
    for index, sweep in enumerate(sweeps):
        jumps = np.abs(np.diff(sweep.baseline.values))
        if jumps.max(initial=0) > size / 4:
            time = format_time(recording, step * sweep.baseline.times[jumps.argmax()])
            _warn(
                recording,
                "baseline-jump",
                f"the baseline jumps at about {time} in sweep {index}, or a sublevel was mistaken for it. "
                "Look at the plot, and if the levels are wrong from there on, idealise each segment alone",
            )
            break


def idealize(
    recording: Recording,
    *,
    amplitude: float | str | None = None,
    baseline: float | str | None = None,
    baseline_window: float | str | None = None,
    gaussian: float | str | None = None,
) -> Idealized:
    """Turn the trace of one channel into open and shut times, by a threshold at half the amplitude.

    Crossings are interpolated between the samples, and brief events are lengthened by what the filter took
    from them. The baseline may drift. An opening during which a second channel opens is marked as unusable,
    and unobserved samples become gaps. Always look at the result, with `plot.idealized`.

    Parameters
    ----------
    recording
        Evenly spaced samples at one voltage. Its filter is taken from `Recording.with_lowpass` or the
        amplifier's file, or else is measured from the transitions.
    amplitude
        The open current less the shut current, so negative for inward openings. It is a number in the
        recording's unit, or text such as ``"-2 pA"``. By default it is found.
    baseline
        The shut current at the start, roughly. It says which level is shut. By default that is judged from
        the amplitude's sign if that is given, and otherwise from the levels' distance from zero and their
        noise.
    baseline_window
        The time over which the baseline is averaged, such as ``"20 ms"``, or ``"inf"`` for one that is
        constant in each sweep. The default is 200 times as long as the noise stays correlated.
    gaussian
        The cut-off of a Gaussian filter that is applied first, such as ``"2 kHz"``. By default there is none.

    Returns
    -------
    Idealized
        A `Dwells` with the classes 0 (shut) and 1 (open), and with `suggested_resolution`, `amplitude` and
        `noise`.

    See Also
    --------
    Dwells.with_resolution : Makes a fit correct for the events that were too brief to detect.

    Examples
    --------
    >>> is_open = np.repeat([0, 1, 0, 1, 0], [300, 120, 200, 80, 300])
    >>> current = -2 * is_open + np.random.default_rng(1).normal(0, 0.1, 1000)
    >>> dwells = macroir.idealize(macroir.Recording(current, 0.1, units={"time": "ms", "current": "pA"}))
    >>> dwells.duration.round(1).tolist(), round(dwells.amplitude, 1)
    ([30.0, 12.0, 20.0, 8.0, 30.0], -2.0)
    """
    check.instance(recording, Recording, "recording")
    with within(recording._source):
        unit = recording.units.get("current")
        if amplitude is not None:
            amplitude = _units.quantity(amplitude, unit, "amplitude", of="current")
        if baseline is not None:
            baseline = _units.quantity(baseline, unit, "baseline", of="current")
        if amplitude == 0:
            raise InputError("amplitude cannot be zero")
        if not recording._has_current:
            raise InputError("there is no 'current' column, so there is nothing to idealise")
        steps = [row_interval(sweep) for sweep in recording._sweeps if not np.isnan(sweep.current).all()]  # type: ignore[arg-type]
        if recording.observed < 20:
            raise InputError("a trace needs at least 20 observed samples to be idealised")
        if (step := common(steps)) is None:
            raise InputError("the samples must be evenly spaced to be idealised, so do not use growing bins")
        window = None
        if baseline_window is not None:
            window = _units.instant(baseline_window, recording.units.get("time"), "baseline_window") / step
            if not window > 0:
                raise InputError("baseline_window must be positive")
        smoothing = 0.0
        if gaussian is not None:
            if "time" not in recording.units:
                raise InputError("a Gaussian filter needs the unit of the recording's time")
            smoothing = _width(_units.frequency(gaussian, "gaussian"), recording, step)
            if smoothing > 1000:
                raise InputError("the Gaussian filter averages thousands of samples; a bare number is in Hz")

        traces = [filtered(sweep.current, smoothing) for sweep in recording._sweeps]  # type: ignore[arg-type]
        stimuli = _stimuli(recording, traces)
        levels = _find_levels(recording, traces, amplitude=amplitude, baseline=baseline, window=window)
        for x, line in zip(traces, levels.baselines, strict=True):
            x -= line(np.arange(len(x)))
            x /= levels.amplitude
        stretches = [y[run] for y in traces for run in _stretches(y)]
        width = _filter_width(recording, step, smoothing, stretches)
        noise = levels.noise / abs(levels.amplitude)
        sweeps = [
            _idealize_sweep(y, line, width=width, noise=noise)
            for y, line in zip(traces, levels.baselines, strict=True)
        ]
        dwells = _as_dwells(recording, sweeps, stimuli)
    resolution = step * events.safe_resolution(stretches, width=width, noise=noise, events=dwells.observed)
    result = dwells._with(
        amplitude=float(levels.amplitude),
        baseline=float(levels.baselines[0].values[0]),
        noise=levels.noise,
        rise_time=events.RISE_PER_WIDTH * width * step,
        suggested_resolution=float(f"{resolution:.2g}"),
        unusable=sum(int(sweep.unusable.sum()) for sweep in sweeps),
        _ideal_sweeps=sweeps,
        _smoothing=smoothing,
        _source=recording._source,
        _files=recording._files,
        _identity=recording._identity,
    )
    _warn_of_problems(recording, result, step)
    return result
