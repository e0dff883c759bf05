"""The sections of a report that show currents: the model's own mean, its summaries, and the residuals."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import _units
from .._data.named import distinct_names
from .._diagnostics.data import sampled
from .._diagnostics.run_down import Trend, notable, trends
from .._errors import InputError
from .._likelihood.circuit import voltages_of, with_ideal_clamp
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.macroscopic.prediction import PredictedCurrent, Predictor
from .._likelihood.term import Trait
from .._results import tables
from .._results.curves import Curve, Family, curves, find_family
from .._results.relaxations import relaxations
from . import canvas, figures, summaries, traces
from .html import Page
from .overlay import Overlay

MOST_RECORDINGS = 8
_MOST_COLOURS = 13  # More traces than this would hide each other.


def of_prediction(prediction: PredictedCurrent, *, height: float = 3.6, differences: bool = True) -> Figure:
    """The stimuli, above the model's own mean over the data, above the difference between the two."""
    overlay = Overlay(prediction, _MOST_COLOURS)
    names = (
        [] if overlay.by_onset else [name for name, levels in prediction.stimuli.items() if np.ptp(levels)]
    )
    heights = dict.fromkeys(names[:3], 0.8)
    if prediction._voltage is not None and not overlay.by_onset:
        heights[voltages_of(prediction.model)[0]] = 2.2
    panels: list[tuple[figures.Draw, float]] = [
        (partial(overlay.levels, name=name), h) for name, h in heights.items()
    ]
    panels.append((overlay.currents, height))
    if differences and prediction.rms is not None:
        panels.append((overlay.differences, 1))
    return figures.stacked(panels)


def error_and_omissions(prediction: PredictedCurrent) -> str:
    """The end of the caption of such a figure."""
    if prediction.rms is None:
        error = ""
    else:
        error = f" Its error is {prediction.rms:.3g} {prediction.model.units['current']} rms."
    left_out = Overlay(prediction, _MOST_COLOURS).left_out
    return error + f" For clarity, {left_out} of the traces are not drawn." * bool(left_out)


def each_recording(prediction: PredictedCurrent) -> list[tuple[str, PredictedCurrent]]:
    """The first recordings' rows of a prediction, each with words that name it if there are several."""
    names = distinct_names(prediction.recordings)
    return [
        (f"{name}. " * (len(names) > 1), prediction._of_recording(index)._without_gaps())
        for index, name in enumerate(names[:MOST_RECORDINGS])
    ]


def own_mean(page: Page, prediction: PredictedCurrent) -> None:
    """The figure with which a report begins."""
    band = "" if prediction.level is None else f" The shading is its {100 * prediction.level:g}% band."
    for name, single in each_recording(prediction):
        page.figure(
            of_prediction(single),
            f"{name}The data (light) and the scheme's own mean current (dark), which comes from the rates "
            f"and the stimulus alone.{band}{error_and_omissions(single)}",
        )
    if (more := len(prediction.recordings) - MOST_RECORDINGS) > 0:
        page.paragraph(f"The other {more} recordings are not drawn.")


def least_squares(page: Page, prediction: PredictedCurrent) -> None:
    """The same for the least-squares fit, to be seen beside a fit that misses the data."""
    for name, single in each_recording(prediction):
        page.figure(
            of_prediction(single, height=2.6, differences=False),
            f"{name}The same scheme fitted by least squares, to show what it can do.",
        )


def usual_summaries(page: Page, prediction: PredictedCurrent) -> None:
    """Curves and time constants for each recording that is a family of steps."""
    titled = False
    for name, single in each_recording(prediction):
        try:
            family = find_family(single)
        except InputError:
            continue
        if not titled:
            page.heading("Summaries")
            titled = True
        try:
            _summaries(page, name, single, family)
        except InputError as error:
            page.paragraph(f"{name}The summaries could not be computed: {error}")


def _curve(curve: Curve, ideal: Curve | None, ax: Axes) -> None:
    summaries.curve(curve, ax)
    if ideal:
        order = np.argsort(ideal.levels)
        (line,) = ax.plot(ideal.levels[order], ideal.model[order], "--", color=canvas.ACCENT)
        canvas.legend(ax, [(ax.lines[1], "data"), (ax.lines[0], "model"), (line, "ideal clamp")])


def _summaries(page: Page, title: str, prediction: PredictedCurrent, family: Family) -> None:
    model = prediction.model.with_values(
        dict(zip(prediction.model.parameters, prediction._vectors[0], strict=True))
    )
    names, stepped = list(model.stimuli), family.step.levels[:, family.stimulus]
    name, holding = names[family.stimulus], dict(zip(names, family.holding.tolist(), strict=True))
    during = dict(zip(names, family.step.levels[0].tolist(), strict=True))
    found = curves(prediction)
    if "activation" in found:
        del found["open probability"]  # It has the same shape.
    ideal = {}
    if prediction._voltage is not None:
        bare, data = with_ideal_clamp(
            model.with_local(list(model.parameters), False), prediction.recordings[0]
        )
        predictor = Predictor(bare, [data.with_fixed({})])
        ideal = curves(predictor.prediction(predictor.like.slots.vector({})))
    panels: list[figures.Draw] = [
        partial(_curve, curve, ideal.get(key))
        for key, curve in found.items()
        if np.isfinite(curve.model).any()
    ]
    caption = (
        f"{title}The step from {family.step.start:.4g} to {family.step.end:.4g} {model.units['time']}, "
        "measured in the same way on the data and on the scheme's own mean, without the baseline."
    )
    if ideal:
        caption += " The curves are also drawn as an ideal clamp would show them."
    if family.varies:
        is_logarithmic = _units.kind(model.stimuli[name]) != "voltage" and stepped.min() > 0
        spacing = np.geomspace if is_logarithmic else np.linspace
        levels = during | {name: spacing(stepped.min(), stepped.max(), 40)}
        panels.append(partial(summaries.open_probability, model, levels))
        panels.append(partial(summaries.time_constants, model, levels, before=holding))
        caption += " The last two are the scheme's alone. A dot's area is its share of the relaxation."
    if len(stepped) > 1 and panels:
        page.figure(figures.grid(panels, 3, 2.7), caption)

    distinct = np.unique(stepped)
    steps = [
        during | {name: level} for level in distinct[np.linspace(0, len(distinct) - 1, 4).round().astype(int)]
    ]
    steps = list({to[name]: to for to in steps}.values())
    farthest = max(steps, key=lambda to: abs(to[name] - holding[name]))
    time, current = model.units["time"], model.units["current"]
    rows = [[f"step of {_units.with_unit(name, model.stimuli[name])}", "open probability in the end"]]
    rows[0].append(f"time constants in {time}, with their amplitudes in {current}")
    for before, after in [*((holding, to) for to in steps), (farthest, holding)]:
        decay = relaxations(model, after, before=before)
        sizes = np.abs(np.nan_to_num(decay.amplitudes, nan=np.inf))
        largest = np.sort(
            np.argsort(-sizes)[: min(5, np.sum(sizes > 1e-3 * sizes[np.isfinite(sizes)].sum()))]
        )
        components = [f"{_digits(decay.time_constants[i])} ({_digits(decay.amplitudes[i])})" for i in largest]
        step = f"{before[name]:.4g} to {after[name]:.4g}"
        rows.append([step, _digits(round(decay.open_probability, 12)), ",  ".join(components)])
    page.table(rows)
    page.note("The scheme's largest components, for steps from equilibrium.")


def _digits(number: float) -> str:
    return tables.rounded(number, abs(number) / 10.1)


def _trend(trend: Trend, ax: Axes) -> None:
    canvas.axes(ax).plot(trend.sweeps, trend.sizes, ".", color=canvas.DATA)
    (line,) = ax.plot(trend.sweeps, trend.line, color=canvas.ACCENT)
    canvas.legend(ax, [(line, f"{trend.change:+.0%} in {trend.cell}")])
    ax.set(xlabel="sweep", ylabel="relative size")


def residuals(page: Page, like: CompiledLikelihood, vector: np.ndarray) -> None:
    """The filter's predictions, each from the intervals before it, and whether their errors are white."""
    filtered, _ = sampled(like).filter(vector)
    page.heading("Residuals")
    if found := notable(trends(like, vector)):
        page.figure(
            figures.grid([partial(_trend, trend) for trend in found[:9]], min(3, len(found)), 2.4),
            "The size of each sweep's response beside the fit's, and its trend: run-down, or run-up.",
        )
    panels: list[tuple[figures.Draw, float]] = [
        (partial(traces.stimulus, filtered, name=name), 0.8) for name in list(filtered.model.stimuli)[:3]
    ]
    plots = (traces.prediction, 2.6), (traces.residuals, 1.3), (traces.occupancy, 1.6), (traces.variance, 1.6)
    panels += [(partial(plot, filtered), height) for plot, height in plots]
    if like.has(Trait.LEAST_SQUARES):
        meaning = "This method leaves channel noise in the residuals, so they need not be white."
    else:
        meaning = "If the model is right, both stay in the grey band."
    page.figure(
        figures.grid([partial(traces.autocorrelation, filtered), partial(traces.spectrum, filtered)], 2, 2.8),
        f"The autocorrelation and the spectrum of the standardised residuals. {meaning}",
    )
    page.figure(
        figures.stacked(panels),
        "The filter's prediction of each interval from those before it, which follows the data even when the "
        "scheme is wrong. Below are the residuals, the occupancies, and the components of the variance.",
    )


def at_best_mode(page: Page, prediction: PredictedCurrent) -> None:
    for name, single in each_recording(prediction)[:3]:
        error = error_and_omissions(single)
        page.figure(
            of_prediction(single, height=2.6),
            f"{name}The data (light) and this scheme's own mean current at its best mode (dark).{error}",
        )
