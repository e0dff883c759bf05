"""`idealize`: how many channels are open at each sample of a trace, and the dwells."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import _checks as check
from ... import _units
from ..._data.acquisition import Lowpass, common, row_interval
from ..._data.base import schedules, stimulus_names
from ..._data.hum import Hum, find_hum
from ..._data.idealize import events
from ..._data.idealize.result import Found, Idealized, as_dwells
from ..._data.idealize.shut import NO_OPENINGS, Levels, find_levels
from ..._data.idealize.threshold import by_threshold
from ..._data.named import format_time
from ..._data.recording import Recording
from ..._errors import InputError, within
from ..._model.model import Model
from ..._printing import counted
from ..._results.fit import Fit
from . import hidden

METHODS = ("auto", "threshold", "hmm")
_LEAST_SIGNAL_TO_NOISE = 7  # for a threshold


def _stimuli(recording: Recording, traces: Sequence[np.ndarray], may_vary: bool) -> list[np.ndarray]:
    """Each sweep's stimuli, with a row for each sample. A steady voltage is made constant."""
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
            if may_vary:
                continue
            raise InputError(
                f"{name} ranges from {low:g} to {high:g} {unit}, and the channel's amplitude changes with "
                "it. Idealise one voltage at a time, by choosing sweeps and cropping, or give a fitted "
                "scheme (`model`)"
            )
        for rows in levels:
            rows[:, column] = middle
    return levels


def _warn_of_problems(recording: Recording, result: Idealized, step: float, hum: Hum | None) -> None:
    sweeps, size = result._ideal_sweeps, abs(result.amplitude)
    if hum and hum.rms > result.noise / 3:
        recording._warn(
            "mains-hum",
            f"the trace holds hum at {hum.frequency:.2f} Hz, of {hum.rms:.2g} rms beside a noise of "
            f"{result.noise:.2g}. It was allowed for here. Subtract it before you fit the trace "
            "(`without_hum`)",
        )
    if result.unusable:
        is_threshold = result.probabilities is None
        doubles = is_threshold * sum(int(np.sum(sweep.unusable & (sweep.level == 1))) for sweep in sweeps)
        share = sum(np.diff(sweep.edges) @ sweep.unusable for sweep in sweeps) / recording.observed
        problem = (
            f"{counted(result.unusable, 'dwell')} ({share:.1%} of the time) had to be marked as unusable: "
        )
        if is_threshold:
            problem += (
                f"{doubles:,} with a second channel open, and {result.unusable - doubles:,} with a current "
                "of the wrong sign."
            )
        else:
            problem += "the current goes far beyond all the levels."
        if doubles:
            problem += ' With several channels in the patch, fit with a critical time, or use `method="hmm"`.'
        advice = " Check on the plot that the baseline was followed." if share > 0.05 else ""
        recording._warn("unusable-dwells", problem + advice)
    if result.probabilities is not None:
        if result.channels > 1 and size < 2 * result.noise:
            recording._warn(
                "uncertain-amplitude",
                f"the {result.channels + 1} levels are only {size / result.noise:.1f} times the noise apart, "
                "so sublevels or drift may have been taken for channels. Look at the plot. Give the number "
                "of channels (`channels`) if you know it, or a fitted scheme with sublevels (`model`)",
            )
        if (doubt := 1 - result.probabilities.max(axis=1)[result.levels >= 0].mean()) > 0.05:
            recording._warn(
                "noisy-trace",
                f"the amplitude is only {size / result.noise:.1f} times the noise, or events are brief, so "
                f"about {doubt:.0%} of the samples will have a wrong level. For rates, fit the trace itself "
                "with the method 'hmm', and not these dwells",
            )
    elif size < _LEAST_SIGNAL_TO_NOISE * result.noise:
        recording._warn(
            "noisy-trace",
            f"the amplitude is only {size / result.noise:.1f} times the noise, so noise crosses the "
            'threshold often. Use `method="hmm"`, or filter the trace more (`gaussian`) until it is 10 times',
        )
    for index, sweep in enumerate(sweeps):
        jumps = np.abs(np.diff(sweep.baseline.values))
        if jumps.max(initial=0) > size / 4:
            time = format_time(recording, step * sweep.baseline.times[jumps.argmax()])
            recording._warn(
                "baseline-jump",
                f"the baseline jumps at about {time} in sweep {index}, or a sublevel was mistaken for it. "
                "Look at the plot, and if the levels are wrong from there on, idealise each segment alone",
            )
            break


def _suits_threshold(levels: Levels, channels: int | None) -> bool:
    """Whether openings are clear, and seldom overlap. Its crossings are then finer than the samples."""
    is_clear = levels.averaged == 1 and abs(levels.amplitude) >= _LEAST_SIGNAL_TO_NOISE * levels.noise
    overlap = sum(levels.samples[2:]) > 0.03 * sum(levels.samples[1:])
    return is_clear and not overlap and channels in (None, 1)


def idealize(
    recording: Recording,
    channels: int | None = None,
    method: str = "auto",
    *,
    model: Model | Fit | None = None,
    amplitude: float | str | None = None,
    baseline: float | str | None = None,
    baseline_window: float | str | None = None,
    gaussian: float | str | None = None,
) -> Idealized:
    """Find how many channels are open at each sample of a trace, and the times between the changes.

    The baseline may drift, the openings may have either sign, and mains hum is allowed for. Unobserved
    samples become gaps. Always look at the result, with `plot.idealized` and `plot.all_points`.

    Parameters
    ----------
    recording
        Evenly spaced samples at one voltage. Its filter is taken from `Recording.with_lowpass` or the
        amplifier's file, or else is measured from the transitions.
    channels
        The number of channels in the patch, up to 16. By default it is found.
    method
        ``"hmm"`` takes the most probable level under a hidden Markov model. ``"threshold"`` takes the
        crossings of half the amplitude, and marks an opening as unusable if a second channel opens in it.
        ``"auto"``, the default, takes the threshold if the amplitude is at least 7 times the noise and
        openings seldom overlap.
    model
        A model or a fit, whose scheme, currents, noises and number of channels are used as they are. The
        trace may then have sublevels and a changing voltage.
    amplitude
        The open current less the shut current, so negative for inward openings. It is a number in the
        recording's unit, or text such as ``"-2 pA"``. By default it is found.
    baseline
        The shut current at the start, roughly. It says which level is shut. By default that is judged from
        the amplitude's sign if that is given, and otherwise from the levels' distance from zero and their
        noise.
    baseline_window
        The time over which the baseline is averaged, such as ``"20 ms"``, or ``"inf"`` for one that is
        constant in each sweep. The default is at least 200 times as long as the noise stays correlated.
    gaussian
        The cut-off of a Gaussian filter that is applied first, such as ``"2 kHz"``. By default there is none.

    Returns
    -------
    Idealized
        A `Dwells` with the classes 0 (shut), 1 (one open) and so on, and with `levels`, `channels`,
        `open_probability`, `amplitude`, `noise` and `suggested_resolution`.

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
    check.choice(method, "method", METHODS)
    if channels is not None:
        channels = check.integer(channels, "`channels`", 1, hidden.MOST_CHANNELS)
    if model is not None:
        model = model.model if isinstance(model, Fit) else model
        check.instance(model, Model, "model")
        others = {"channels": channels, "amplitude": amplitude, "baseline": baseline, "gaussian": gaussian}
        if idle := [f"`{name}`" for name, value in others.items() if value is not None] + [
            "the threshold"
        ] * (method == "threshold"):
            raise InputError(f"a `model` has its own levels and noise, so it cannot be used with {idle[0]}")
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
        rate = _units.factor("s", recording.units["time"]) / step if "time" in recording.units else None
        smoothing = 0.0
        if gaussian is not None:
            if rate is None:
                raise InputError("a Gaussian filter needs the unit of the recording's time")
            smoothing = events.width_of([_units.frequency(gaussian, "gaussian") / rate])
            if smoothing > 1000:
                raise InputError("the Gaussian filter averages thousands of samples; a bare number is in Hz")
        known = recording.lowpass or recording._recorded_lowpass
        lowpass = [Lowpass(each.cutoff_hz / rate, each.poles) for each in known] if rate else []
        width = math.hypot(smoothing, events.width_of([each.cutoff_hz for each in lowpass]))

        traces = [events.filtered(sweep.current, smoothing) for sweep in recording._sweeps]  # type: ignore[arg-type]
        stimuli, hum = _stimuli(recording, traces, may_vary=model is not None), None
        found: Found
        if model is not None:
            found, reason = hidden.with_scheme(model, recording, lowpass, window), "the model says so"
        else:
            hum = find_hum(traces, rate) if rate else None
            clean = [x - wave for x, wave in zip(traces, hum.waves, strict=True)] if hum else traces
            levels = find_levels(recording, clean, amplitude=amplitude, baseline=baseline, window=window)
            reason = levels.reason
            if method == "threshold" or (method == "auto" and _suits_threshold(levels, channels)):
                if amplitude is None and (levels.averaged > 1 or abs(levels.amplitude) < 4 * levels.noise):
                    raise InputError(f'{NO_OPENINGS}, or use `method="hmm"`')
                found = by_threshold(clean, levels, width, is_stated=bool(lowpass), channels=channels)
            else:
                found, hum = hidden.without_scheme(
                    traces,
                    levels,
                    hum=hum,
                    rate=rate,
                    lowpass=[] if smoothing else lowpass,
                    channels=channels,
                    fits_amplitude=amplitude is None,
                )
        sweeps = found.sweeps
        if hum:
            sweeps = [replace(sweep, hum=wave) for sweep, wave in zip(sweeps, hum.waves, strict=True)]
        dwells = as_dwells(recording, sweeps, stimuli)
    npo = float(found.levels[found.levels >= 0].mean())
    result = dwells._with(
        levels=found.levels,
        probabilities=found.probabilities,
        channels=found.channels,
        is_lower_bound=found.is_lower_bound,
        npo=npo,
        open_probability=npo / found.channels,
        amplitude=float(found.amplitude),
        baseline=float(sweeps[0].baseline(np.zeros(1))[0]),
        shut_reason=reason,
        noise=found.noise,
        hum=hum.rms if hum else 0.0,
        method="threshold" if found.probabilities is None else "hmm",
        rise_time=events.RISE_PER_WIDTH * found.width * step,
        suggested_resolution=float(f"{step * found.resolution:.2g}"),
        unusable=sum(int(sweep.unusable.sum()) for sweep in sweeps),
        _ideal_sweeps=sweeps,
        _smoothing=smoothing,
        _source=recording._source,
        _files=recording._files,
        _identity=recording._identity,
    )
    _warn_of_problems(recording, result, step, hum)
    return result
