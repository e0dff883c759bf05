"""Idealises a trace with the switching filter of the method hmm.

Without a scheme, the patch is taken to hold independent channels of a simple scheme. Their rates, noises and
number are fitted to some stretches of the trace, in turn with the baseline and the hum. Time is then counted
in samples, and current in amplitudes from the baseline.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.ndimage import minimum_filter1d

from ... import _units
from ..._algorithms.bfgs import maximize
from ..._data.acquisition import Lowpass
from ..._data.hum import Hum, find_hum
from ..._data.idealize import events
from ..._data.idealize.amplitude import SD_PER_MEDIAN, STEADY
from ..._data.idealize.levels import Baseline, block_means, blocks_of, through_blocks
from ..._data.idealize.result import Found, IdealSweep
from ..._data.idealize.shut import Levels
from ..._data.recording import Recording
from ..._likelihood.compiled import CompiledLikelihood
from ..._likelihood.hmm import HmmTerm
from ..._likelihood.instrument import Instrument
from ..._likelihood.kinetics import evaluate
from ..._likelihood.likelihood import Likelihood, compiled
from ..._likelihood.options import Options
from ..._likelihood.stimuli import mean_stimuli
from ..._model.model import Model
from ..channels import CLEAR, climb
from ..target import LikelihoodTarget

MOST_CHANNELS = 16
_STRETCH, _STRETCHES = 1024, 32  # that are fitted
_NO_FILTER = (Lowpass(30.0, 1),)  # So fast a filter makes a sample the current of one instant.
_CUTOFFS = 0.4 * 0.75 ** np.arange(7)  # that are tried, in cycles per sample


@dataclass(frozen=True)
class _Patch:
    """The simplest scheme for a trace. `size` and `offset` correct the amplitude and the baseline.

    With `bursts` it has a second shut state. That costs more, and helps only where there are few channels.
    """

    channels: int
    lowpass: tuple[Lowpass, ...]
    bursts: bool
    values: dict[str, float]
    loglik: float = -math.inf

    def likelihood(self, sweeps: Sequence[np.ndarray], marks: bool) -> CompiledLikelihood:
        rates = {"C -> O": "opening", "O -> C": "closing"}
        rates |= {"R -> C": "waking", "C -> R": "resting"} if self.bursts else {}
        # Flicker too brief to be seen would only mimic sublevels. And with much noise of its own, an open
        # level could swallow the shuttings within a burst.
        fastest = float(np.clip(self.values["size"] ** 2 / self.values["noise"] / 20, 0.01, 10))
        bounds = dict.fromkeys(rates.values(), (1e-8, fastest))
        bounds |= {"size": (0.5, 4), "offset": (-0.3, 0.3), "open_noise": (1e-3, 1.5)}
        # The noises are variances, but enter the filter as intensities.
        intensity = f" / {2 * min(lowpass.cutoff_hz for lowpass in self.lowpass)}"
        recording: dict = {
            "channels": self.channels,
            "baseline": "offset",
            "white_noise": "noise" + intensity,
        }
        names = [*bounds, "noise"]
        quiet = "noise"
        if self.lowpass != _NO_FILTER:
            quiet += " + rising + digitiser"
            names += ["digitiser", "rising"]
            rising = {"intensity": "rising" + intensity, "time": 0.2}
            recording |= {"sample_noise": "digitiser", "rising_noise": [rising]}
        parameters = {
            name: {
                "value": float(np.clip(self.values[name], *ends)),
                "bounds": ends,
                "scale": "linear" if name == "offset" else "log",
            }
            for name in names
            for ends in [bounds.get(name, (1e-6, 1e3))]
        }
        model = Model(
            states=["R", "C", "O"][not self.bursts :],
            parameters=parameters,
            rates=rates,
            currents={"O": "size"},
            open_noise={"O": f"open_noise * ({quiet}){intensity}"},
            recording=recording,
        )
        data = Recording.combine(Recording(y, 1.0, units={"time": "s"}, sample_rate=1) for y in sweeps)
        marks &= self.lowpass != _NO_FILTER  # They only remember what is still in the filter.
        options = Options("hmm", rough=not marks, most_channels=MOST_CHANNELS)
        return CompiledLikelihood(model, [data._with(lowpass=self.lowpass)], options)

    def fitted(self, sweeps: Sequence[np.ndarray]) -> "_Patch":
        target = LikelihoodTarget(self.likelihood(sweeps, marks=False), priors=False)
        names, samples = target.space.names, sum(map(len, sweeps))
        # These are roughly the standard errors, so that the first steps are already of the right size.
        errors = {"size": 0.5, "offset": 0.5, "noise": 3, "opening": 10, "closing": 10}
        scales = np.array([errors.get(name, 50) for name in names]) / math.sqrt(samples)
        end = maximize(
            target,
            target.model_point,
            scales=100 * scales,
            covariance=np.diag(scales**2),
            tolerance=0.3,
            iterations=60,
            least_steps=2,
        ).end
        return replace(self, values=self.values | target.space.named(end.point), loglik=end.log_posterior)

    def holding(self, channels: int) -> "_Patch":
        """With another number of channels, and the same mean current."""
        slowest = "waking" if self.bursts else "opening"
        shut = self.values["closing"] / self.values["opening"]  # time, for each unit of open time
        brief, shut = (
            (shut, shut * self.values["resting"] / self.values["waking"]) if self.bursts else (0, shut)
        )
        wanted = max(0.02, (1 + brief + shut) * channels / self.channels - 1 - brief)
        values = self.values | {slowest: self.values[slowest] * shut / wanted}
        return replace(self, channels=channels, values=values)


def _stretches(sweeps: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Evenly spaced stretches, and those in which most channels open."""
    pieces = [piece for y in sweeps for piece in np.array_split(y, math.ceil(len(y) / _STRETCH))]
    pieces = [piece for piece in pieces if not np.isnan(piece).all()]
    if sum(map(len, pieces)) <= 1.25 * _STRETCH * _STRETCHES:
        return [y for y in sweeps if not np.isnan(y).all()]
    count = int(_STRETCHES * _STRETCH / np.mean([len(piece) for piece in pieces]))
    peaks = [minimum_filter1d(np.nan_to_num(piece), 2).max() for piece in pieces]
    evenly = np.linspace(0, len(pieces) - 1, count * 3 // 4).astype(int)
    return [pieces[i] for i in np.union1d(evenly, np.argsort(peaks)[-count // 4 :])]


def _smoothed(like: CompiledLikelihood) -> list[np.ndarray]:
    """For each sweep, the probability of each level at each sample."""
    found = np.concatenate(like.each(HmmTerm.smooth, like.slots.defaults), dtype=np.float32)
    return np.split(found, np.cumsum(like.data[0]._sizes())[:-1])


class _Trace:
    """The sweeps, with their baseline and hum so far. The fit sees one sample in each `stride`."""

    def __init__(self, traces: Sequence[np.ndarray], levels: Levels, hum: Hum | None, stride: int) -> None:
        self.traces, self.levels, self.hum, self.stride = traces, levels, hum, stride
        self.baselines, self.amplitude = levels.baselines, levels.amplitude

    def scaled(self, sweep: int) -> np.ndarray:
        x = self.traces[sweep] - self.baselines[sweep](np.arange(len(self.traces[sweep])))
        return (x - (self.hum.waves[sweep] if self.hum else 0)) / self.amplitude

    def is_artefact(self, y: np.ndarray) -> np.ndarray:
        """Where the current is far beyond all the levels, which would bend the fit."""
        margin = max(1.5, 7 * self.levels.noise / abs(self.amplitude))
        return (y < -margin) | (y > len(self.levels.samples) - 1 + margin)

    def sweeps(self) -> list[np.ndarray]:
        found = []
        for y in map(self.scaled, range(len(self.traces))):
            y[self.is_artefact(y)] = np.nan
            found.append(y[:: self.stride].copy())
        return found

    def probabilities(self, patch: _Patch) -> list[np.ndarray]:
        """Of each level at each of the original samples."""
        found = _smoothed(patch.likelihood(self.sweeps(), marks=True))
        if self.stride == 1:
            return found
        return [
            np.column_stack(
                [
                    np.interp(np.arange(len(x)) / self.stride, np.arange(len(p)), level).astype(p.dtype)
                    for level in p.T
                ]
            )
            for x, p in zip(self.traces, found, strict=True)
        ]

    def refine(
        self, patch: _Patch, rate: float | None, fits_amplitude: bool
    ) -> tuple[_Patch, list[np.ndarray]]:
        """Find the baseline and the hum again, from what the channels leave. Return that too."""
        size, rests = patch.values["size"], []
        lowpass = [replace(each, cutoff_hz=each.cutoff_hz / self.stride) for each in patch.lowpass]
        for sweep, (x, p) in enumerate(zip(self.traces, self.probabilities(patch), strict=True)):
            rest = x - self.amplitude * size * _through(lowpass, (p * np.arange(p.shape[1])).sum(axis=1))
            rests.append(np.where(self.is_artefact(self.scaled(sweep)), np.nan, rest))
        self.hum = find_hum(rests, rate) if rate else None
        rests = [x - wave for x, wave in zip(rests, self.hum.waves, strict=True)] if self.hum else rests
        self.baselines = [
            _baseline(x, self.levels.window, old) for x, old in zip(rests, self.baselines, strict=True)
        ]
        self.amplitude *= size if fits_amplitude else 1
        patch = replace(patch, values=patch.values | {"offset": 0, "size": 1 if fits_amplitude else size})
        return patch, [x - line(np.arange(len(x))) for x, line in zip(rests, self.baselines, strict=True)]


def _through(lowpass: Sequence[Lowpass], current: np.ndarray) -> np.ndarray:
    """Roughly what these filters, with cut-offs in cycles per sample, make of a current."""
    poles = Instrument(tuple(lowpass)).poles("s")
    delay, samples = np.sum((1 + (poles.imag > 0)) * (-1 / poles).real), np.arange(len(current))
    width = events.width_of([each.cutoff_hz for each in lowpass])
    return np.interp(samples - delay, samples, events.filtered(current, width)) if delay > 0.2 else current


def _baseline(rest: np.ndarray, window: float, otherwise: Baseline) -> Baseline:
    if not len(times := np.flatnonzero(~np.isnan(rest))):
        return otherwise
    middles, means = block_means(times, blocks_of(times, len(rest), window), rest[times])
    return through_blocks(middles, means, len(rest))


def _first_guess(sweeps: Sequence[np.ndarray], channels: int, noise: float, bursts: bool) -> dict[str, float]:
    """From the levels that rounding gives."""
    level = np.clip(np.round(np.concatenate(sweeps)), 0, channels)
    share = float(np.clip(np.nanmean(level) / channels, 1e-4, 0.999))
    flux = float(np.clip(np.nanmean(np.abs(np.diff(level))) / 2 / channels, 1e-5, 0.2))
    variance = max(noise**2, 1e-4)
    values = {
        "opening": flux / (1 - share),
        "closing": flux / share,
        "size": 1,
        "offset": 0,
        "noise": variance,
    }
    if bursts:
        faster = max(2 * values["opening"], values["closing"])
        values |= {
            "opening": faster,
            "resting": faster / 5,
            "waking": faster / 5 * values["opening"] / (faster - values["opening"]),
        }
    return values | {"open_noise": 0.1, "digitiser": variance / 10, "rising": variance}


def without_scheme(
    traces: Sequence[np.ndarray],
    levels: Levels,
    *,
    hum: Hum | None,
    rate: float | None,
    lowpass: Sequence[Lowpass],
    channels: int | None,
    fits_amplitude: bool,
) -> tuple[Found, Hum | None]:
    """`lowpass` has the filters that are known, with their cut-offs in cycles per sample."""
    # About five samples for each cycle of the cut-off tell nearly all.
    if lowpass:
        stride = max(1, int(0.201 / min(each.cutoff_hz for each in lowpass)))
    else:
        stride = max(1, levels.correlation // 2)
    trace = _Trace(traces, levels, hum, stride)
    seen = channels or int(np.clip(len(levels.samples) - 1, 1, MOST_CHANNELS))
    some = _stretches(trace.sweeps())
    filters = tuple(replace(each, cutoff_hz=each.cutoff_hz * stride) for each in lowpass)
    guess = _first_guess(some, seen, levels.noise / trace.amplitude, bursts := seen <= 3)
    patch = _Patch(seen, filters or _NO_FILTER, bursts, guess).fitted(some)
    if levels.averaged > 1 and seen > 1 and fits_amplitude and not channels:
        # Averaging makes a flickering channel look like several smaller ones.
        fewer = _Patch(1, patch.lowpass, bursts, patch.holding(1).values | {"size": min(seen, 2)}).fitted(
            some
        )
        patch = fewer if fewer.loglik > patch.loglik - CLEAR else patch
    for _ in range(2):
        patch, rests = trace.refine(patch, rate, fits_amplitude)
    some = _stretches(trace.sweeps())
    patch = patch.fitted(some)

    rest = np.nan_to_num(np.concatenate(rests))
    if not lowpass and np.sum(rest[stride:] * rest[:-stride]) > 0.1 * np.sum(rest**2):
        shorter = some[::3] if len(some) > 8 else some

        @cache
        def behind(index: int) -> _Patch:
            return replace(patch, lowpass=(Lowpass(_CUTOFFS[index]),)).fitted(shorter)

        patch = max(
            patch,
            behind(climb(lambda index: behind(index).loglik, 2, range(len(_CUTOFFS)), 0)).fitted(some),
            key=lambda p: p.loglik,
        )

    @cache
    def holding(count: int) -> _Patch:
        return patch if count == patch.channels else patch.holding(count).fitted(some)

    count = channels or climb(lambda n: holding(n).loglik, patch.channels, range(1, MOST_CHANNELS + 1))
    is_lower_bound = not channels and (
        count == MOST_CHANNELS or holding(count + 1).loglik > holding(count).loglik - CLEAR
    )
    patch, rests = trace.refine(holding(count), rate, fits_amplitude)
    width = (
        0.0 if patch.lowpass == _NO_FILTER else stride * events.width_of([f.cutoff_hz for f in patch.lowpass])
    )
    lasting = 2 + math.ceil(events.RISE_PER_WIDTH * width)  # A briefer spike hides no event.
    unusable = [minimum_filter1d(trace.is_artefact(trace.scaled(i)), lasting) for i in range(len(traces))]
    found = _found(
        trace.probabilities(patch), traces, rests, unusable, trace.baselines, trace.amplitude, width
    )
    return replace(found, is_lower_bound=is_lower_bound), trace.hum


def with_scheme(
    model: Model, recording: Recording, lowpass: Sequence[Lowpass], window: float | None
) -> Found:
    """Idealise by the model as it is. Its slow noise follows drift, so the baseline is only for drawing."""
    like = compiled(Likelihood(model, recording, "hmm"))
    term, vector = like.terms[0], like.slots.defaults
    assert isinstance(term, HmmTerm)
    stimuli = np.reshape([*mean_stimuli(model, [recording]).values()], (-1, recording.intervals)).T
    distinct, which = (
        np.unique(stimuli, axis=0, return_inverse=True)
        if stimuli.size
        else (stimuli[:1], np.zeros(len(stimuli), int))
    )
    factor = _units.factor(model.units["current"], recording.units.get("current"))
    unitary = evaluate(model, distinct, "currents", vector=vector[term.slots])[0] * factor
    unitary = unitary[:, np.unique(term.classes, return_index=True)[1]]  # by stimulus and class
    counts = term.levels_of(vector[term.slots])
    number_open = (counts @ unitary.any(axis=0))[:, None] == np.arange(counts[0].sum() + 1)
    traces = [np.asarray(sweep.current, dtype=float) for sweep in recording._sweeps]
    smoothed, level_currents = _smoothed(like), unitary @ counts.T
    by_sweep = np.split(which.ravel(), np.cumsum(recording._sizes())[:-1])
    currents = [level_currents[at, p.argmax(axis=1)] for at, p in zip(by_sweep, smoothed, strict=True)]
    width = events.width_of([each.cutoff_hz for each in lowpass])
    rests = [x - _through(lowpass, current) for x, current in zip(traces, currents, strict=True)]
    flat = Baseline(np.zeros(1), np.zeros(1))
    baselines = [_baseline(x, window or STEADY * max(1, 4 * width), flat) for x in rests]
    found = _found(
        [p @ number_open.astype(p.dtype) for p in smoothed],
        traces,
        [x - line(np.arange(len(x))) for x, line in zip(rests, baselines, strict=True)],
        [np.zeros(len(x), dtype=bool) for x in traces],
        baselines,
        unitary.flat[np.abs(unitary).argmax()],
        width,
    )
    return replace(found, sweeps=[replace(s, current=c) for s, c in zip(found.sweeps, currents, strict=True)])


def _found(
    probabilities: Sequence[np.ndarray],
    traces: Sequence[np.ndarray],
    rests: Sequence[np.ndarray],
    unusable: Sequence[np.ndarray],
    baselines: Sequence[Baseline],
    amplitude: float,
    width: float,
) -> Found:
    """Take the most probable level at each sample. `rests` is what the levels and the baseline leave."""
    levels = [
        np.where(np.isnan(x), -1, p.argmax(axis=1)).astype(np.int8)
        for x, p in zip(traces, probabilities, strict=True)
    ]
    sweeps = []
    for level, flagged, baseline in zip(levels, unusable, baselines, strict=True):
        starts = np.flatnonzero(np.diff(level, prepend=-2))
        number = np.where(level[starts] < 0, np.nan, level[starts])
        sweeps.append(
            IdealSweep(
                baseline, np.append(starts, len(level)), number, np.logical_or.reduceat(flagged, starts)
            )
        )
    level, rest = np.concatenate(levels), np.abs(np.concatenate(rests))
    shut = (level == 0) & ~np.isnan(rest)
    noise = SD_PER_MEDIAN * float(np.nanmedian(rest[shut] if shut.sum() >= 1000 else rest))
    # An event shows reliably once its mean stands out by six standard errors.
    independent = max(1, 2 * math.sqrt(math.pi) * width)
    return Found(
        sweeps=sweeps,
        levels=level,
        probabilities=np.concatenate(probabilities),
        channels=probabilities[0].shape[1] - 1,
        is_lower_bound=False,
        amplitude=amplitude,
        noise=noise,
        width=width,
        resolution=max(1.5, independent * max(1, (6 * noise / (amplitude or math.inf)) ** 2)),
    )
