"""Plots of a recording, and of the Kalman filter's predictions and residuals along it."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from scipy import special

from .. import _checks as check
from .. import _units
from .._data.base import schedules, stimulus_names
from .._data.prepare import step_times
from .._data.recording import Recording
from .._diagnostics import correlation as diagnostics
from .._errors import InputError, unknown
from .._likelihood.macroscopic.filtered import Filtered
from .._likelihood.stimuli import mean_stimuli
from . import canvas
from .canvas import ACCENT, COLOURS, DATA, FAINT, MODEL, literal, plot_docs
from .diagram import draw_occupancies_by


def _axes_and_positions(filtered: Filtered, ax: Axes | None, axis: str) -> tuple[Axes, np.ndarray]:
    """Set up axes along the recording, and return them with the horizontal position of each interval."""
    check.instance(filtered, Filtered, "filtered")
    ax = canvas.axes(ax)
    return ax, canvas.abscissa(ax, filtered.duration, filtered.sweep, filtered.model.units["time"], axis)


@plot_docs
@canvas.styled
def recording(
    data: Recording, ax: Axes | None = None, *, stimulus: str | None = None, axis: str = "auto"
) -> Axes:
    """Plot a recording's current, or one of its stimuli, with the sweeps superimposed.

    Parameters
    ----------
    data
        The `Recording`. If it has over 200 sweeps, the longest 200 are drawn.
    stimulus
        The name of a stimulus to draw. By default the current is drawn.
    """
    check.instance(data, Recording, "data")
    ax = canvas.axes(ax)
    if stimulus is not None and stimulus not in stimulus_names(data):
        raise unknown("stimulus", stimulus, stimulus_names(data))
    # The longest sweep comes last, so that it sets the range of the axis.
    sweeps = sorted(data, key=lambda sweep: sweep.duration.sum())[-200:]
    axis = axis if axis != "auto" else "interval" if canvas.is_uneven(data.duration) else "time"
    for index, sweep in enumerate(sweeps):
        x = canvas.abscissa(ax, sweep.duration, sweep.sweep, data.units.get("time"), axis)
        y = sweep.current if stimulus is None else sweep.stimuli[stimulus]
        canvas.line(ax, x, y, color=COLOURS[index % len(COLOURS)], linewidth=0.6)
    ax.set_ylabel(literal(_units.with_unit(stimulus or "current", data.units.get(stimulus or "current"))))
    return ax


@plot_docs
@canvas.styled
def stimulus(
    filtered: Filtered, ax: Axes | None = None, *, name: str | None = None, axis: str = "auto"
) -> Axes:
    """Plot one of the model's stimuli, on the same horizontal axis as `prediction`.

    Parameters
    ----------
    name
        The stimulus to draw. By default it is the model's first.
    """
    check.instance(filtered, Filtered, "filtered")
    model = filtered.model
    names = list(model.stimuli)
    if not name:
        if not names:
            raise InputError("the model has no stimulus")
        name = names[0]
    if name not in names:
        raise unknown("stimulus", name, names)
    ax, x = _axes_and_positions(filtered, ax, axis)
    levels = mean_stimuli(model, filtered.recordings)[name]
    canvas.line(ax, x, levels, color=DATA, drawstyle="steps-mid")
    canvas.concentration_scale(ax, levels)
    ax.set_ylabel(literal(_units.with_unit(name, model.stimuli[name])).replace(" (", "\n("))
    return ax


@plot_docs
@canvas.styled
def prediction(filtered: Filtered, ax: Axes | None = None, *, axis: str = "auto") -> Axes:
    """Plot the current, with each interval's prediction and a band of two standard deviations.

    Each prediction uses the currents before it, so it follows the fluctuations as well as the mean.
    """
    ax, x = _axes_and_positions(filtered, ax, axis)
    mean = np.where(np.isnan(filtered.current), np.nan, filtered.mean)
    spread = 2 * np.sqrt(filtered.variance)
    entries = [
        (canvas.points(ax, x, filtered.current, color=DATA, zorder=2), "data"),
        (canvas.line(ax, x, mean, color=MODEL, zorder=3), "prediction"),
        (canvas.band(ax, x, mean - spread, mean + spread, color=MODEL, alpha=0.25, zorder=2.5), "± 2 sd"),
    ]
    if 0 < (alone := canvas.isolated(mean)).sum() < canvas.MOST_POINTS:
        ax.errorbar(x[alone], mean[alone], spread[alone], fmt="_", color=MODEL, linewidth=0.8)
    canvas.legend(ax, entries)
    ax.set_ylabel(f"current ({filtered.model.units['current']})")
    return ax


@plot_docs
@canvas.styled
def responses(filtered: Filtered, ax: Axes | None = None) -> Axes:
    """Plot the responses to each onset of a stimulus, superimposed on a logarithmic time axis.

    Dots are the data and lines the predictions. At most 40 responses are drawn.
    """
    check.instance(filtered, Filtered, "filtered")
    ax = canvas.axes(ax)
    middle, count, offset = filtered.time + filtered.duration / 2, 0, 0
    for data in filtered.recordings:
        factor = _units.factor(data.units.get("time"), filtered.model.units["time"])
        for schedule in schedules(data):
            rows = offset + np.arange(schedule.intervals)
            onsets = np.append(step_times(schedule, onsets=True) * factor, np.inf)
            for start, end in pairwise(onsets):
                if count < 40:
                    during = rows[(middle[rows] > start) & (middle[rows] < end)]
                    colour = COLOURS[count % len(COLOURS)]
                    x, y = canvas.means(middle[during] - start, filtered.current[during])
                    canvas.points(ax, x, y, color=colour)
                    mean = np.where(np.isnan(filtered.current[during]), np.nan, filtered.mean[during])
                    ax.plot(*canvas.means(middle[during] - start, mean), color=colour, linewidth=0.7)
                    count += 1
            offset += len(rows)
    units = filtered.model.units
    ax.set(xscale="log" if count else "linear", ylabel=f"current ({units['current']})")
    ax.set_xlabel(f"time since the stimulus began ({units['time']})")
    return ax


@plot_docs
@canvas.styled
def residuals(filtered: Filtered, ax: Axes | None = None, *, axis: str = "auto") -> Axes:
    """Plot the standardised residuals. If the model is right, about 95% lie between the two lines."""
    ax, x = _axes_and_positions(filtered, ax, axis)
    canvas.points(ax, x, filtered.residual, color=DATA)
    for height in (-2, 2):
        ax.axhline(height, color=MODEL, linewidth=0.8)
    ax.set_ylabel("residual (sd)")
    return ax


@plot_docs
@canvas.styled
def autocorrelation(filtered: Filtered, ax: Axes | None = None, *, lags: int = 30) -> Axes:
    """Plot the autocorrelation of the residuals.

    If the model is right, about 95% of the bars stay within the grey band.

    Parameters
    ----------
    lags
        The longest lag, counted in intervals. The default is 30.
    """
    check.instance(filtered, Filtered, "filtered")
    ax = canvas.axes(ax)
    correlations, pairs = diagnostics.autocorrelation(filtered, lags)
    lag, chance = np.arange(1, lags + 1), 2 / np.sqrt(np.maximum(pairs, 4))
    ax.fill_between(lag, -chance, chance, color=FAINT, alpha=0.5, linewidth=0)
    ax.bar(lag, correlations, width=0.5, color=np.where(np.abs(correlations) > chance, ACCENT, MODEL))
    ax.set(xlabel="lag (intervals)", ylabel="autocorrelation of residuals")
    return ax


@plot_docs
@canvas.styled
def spectrum(filtered: Filtered, ax: Axes | None = None) -> Axes:
    """Plot the power spectrum of the standardised residuals.

    If the model is right it is 1 at every frequency, and about 95% of the points lie in the grey band. A fall
    at high frequencies suggests a low-pass filter that the likelihood lacks, a rise there a missing noise,
    and a rise at low frequencies drift or a missing state.

    Parameters
    ----------
    filtered
        The result of `Likelihood.filter`. The frequency is in Hz if its observed intervals are even, and
        otherwise in cycles per interval.
    """
    check.instance(filtered, Filtered, "filtered")
    ax, found = canvas.axes(ax), diagnostics.spectrum(filtered)
    seconds = filtered.duration[np.isfinite(filtered.current)] * _units.factor(
        filtered.model.units["time"], "s"
    )
    if not len(seconds):
        raise InputError("no current was observed, so there are no residuals")
    even = np.mean(np.isclose(seconds, np.median(seconds), rtol=1e-6, atol=0)) > 0.9
    frequency = found.frequency / (np.median(seconds) if even else 1)
    low, high = (special.gammaincinv(found.averaged, p) / found.averaged for p in (0.025, 0.975))
    ax.fill_between(frequency, low, high, color=FAINT, alpha=0.5, linewidth=0)
    ax.plot(frequency, found.power, ".-", color=MODEL, linewidth=0.9, markersize=4)
    ax.set(xscale="log", yscale="log", ylabel="power of residuals")
    ax.set_xlabel("frequency (Hz)" if even else "frequency (cycles per interval)")
    if frequency[-1] < 100 * frequency[0]:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_ylim(min(0.1, ax.get_ylim()[0]), max(10, ax.get_ylim()[1]))
    return ax


@plot_docs
def occupancy(filtered: Filtered, ax: Axes | None = None, *, axis: str = "auto", by: str = "auto") -> Axes:
    """Plot the estimated fraction of the channels in each state, or of each part in its conformations.

    Parameters
    ----------
    by
        ``"state"`` for stacked areas, or ``"part"`` for a line for each conformation but the resting ones.
        The default, ``"auto"``, is by part if the model has parts.
    """
    ax, x = _axes_and_positions(filtered, ax, axis)
    draw_occupancies_by(ax, *canvas.means(x, filtered.occupancy), filtered.model, by)
    return ax


@plot_docs
def variance(filtered: Filtered, ax: Axes | None = None, *, axis: str = "auto") -> Axes:
    """Plot the components of the predicted variance: from gating, open-channel noise and the instrument.

    If the model has sample, slow or rising noise, the instrument's component is divided into those and the
    white noise, which includes any constant noise.
    """
    ax, x = _axes_and_positions(filtered, ax, axis)
    components = {
        "gating": filtered.gating_variance,
        "open channel": filtered.open_channel_variance,
        "instrument": filtered.instrument_variance,
    }
    noises = {
        "sample noise": filtered.sample_noise_variance,
        "slow noise": filtered.slow_noise_variance,
        "rising noise": filtered.rising_noise_variance,
    }
    if any(np.any(component > 0) for component in noises.values()):
        rest = components.pop("instrument") - sum(noises.values())
        components |= {"white noise": np.where(rest > 1e-9 * filtered.instrument_variance, rest, 0), **noises}
    entries = [
        (ax.plot(*canvas.means(x, np.nan_to_num(component)), color=colour, linewidth=0.9)[0], name)
        for (name, component), colour in zip(components.items(), COLOURS, strict=False)
        if np.any(component > 0)
    ]
    canvas.legend(ax, entries)
    ax.set(yscale="log", ylabel=f"variance ({filtered.model.units['current']}²)")
    ax.set_ylim(np.nanmin(filtered.variance) / 100, 2 * np.nanmax(filtered.variance))
    return ax
