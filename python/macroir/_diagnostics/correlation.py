"""The correlation of the residuals: its measurement, and the likeliest cure for it.

Each fault leaves its own shape. A sum of relaxations, which is what slow noise and a missing state both add,
has an autocorrelation that falls no faster than exponentially. A low-pass filter's falls faster. Noise that
rises with frequency makes neighbours negatively correlated. Slow noise is there while the channels are shut,
and a missing state is not.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from .. import _units
from .._data.recording import Recording
from .._errors import Notice
from .._likelihood.instrument import Instrument
from .._likelihood.macroscopic.filtered import Filtered
from .._likelihood.term import Trait
from .sums import BLOCK, LAGS, ResidualSums, correlations_of, lagged_sums, quiet_intervals

_NOTABLE = 0.1
_BANDS = 40


def autocorrelation(
    filtered: Filtered, lags: int, among: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' autocorrelation within sweeps at lags 1 to `lags`, and the number of pairs at each.

    `among` is a mask of the intervals that count, by default all.
    """
    return correlations_of(lagged_sums(filtered, lags, among))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The power of the residuals, which is 1 at every frequency if they are white with unit variance."""

    frequency: np.ndarray  # in cycles per interval
    power: np.ndarray
    averaged: np.ndarray  # about how many independent periodogram values each power is the mean of


def spectrum(filtered: Filtered, among: np.ndarray | None = None) -> Spectrum:
    """Welch's estimate from half-overlapping Hann windows within sweeps, pooled into logarithmic bands.

    `among` is a mask of the intervals that count, by default all.
    """
    z = filtered.residual if among is None else np.where(among, filtered.residual, np.nan)
    sizes = np.bincount(filtered.sweep)
    length = int(np.clip(min(np.median(sizes), len(z) // 4), 4, 1 << 14))
    window = np.hanning(length + 2)[1:-1]
    total, weight = np.zeros(length // 2 + 1), 0.0
    for sweep in np.split(z, np.cumsum(sizes)[:-1]):
        # The windows overhang both ends, so that those count as much as the middle.
        padded = np.pad(sweep, (length // 2, length), constant_values=np.nan)
        segments = np.lib.stride_tricks.sliding_window_view(padded, length)[:: length // 2]
        total += np.sum(np.abs(np.fft.rfft(np.nan_to_num(segments) * window)) ** 2, axis=0)
        weight += float(np.sum(np.isfinite(segments) @ window**2))
    starts = np.unique(np.geomspace(1, len(total), _BANDS + 1)[:-1].round().astype(int))
    starts = starts[starts < len(total)]
    counts = np.diff(starts, append=len(total))
    return Spectrum(
        frequency=np.add.reduceat(np.fft.rfftfreq(length), starts) / counts,
        power=np.add.reduceat(total, starts) / counts / (weight or 1),
        averaged=(counts + 0.9) * np.isfinite(z).sum() / length,
    )


def unused_lowpass_warnings(recordings: tuple[Recording, ...]) -> Iterator[Notice]:
    """A warning if an amplifier's file records a filter that the likelihood was not given."""
    for data in recordings:
        if not data.lowpass and (filters := " and ".join(map(str, data._recorded_lowpass))):
            yield Notice(
                "ignored-filter",
                f"{data.name or 'The file'} records a low-pass filter ({filters}) that the fit ignores, "
                "which biases rates that are not far slower. Add `with_lowpass('file')`.",
            )
            return


def correlation_warnings(
    sums: ResidualSums, filtered: Filtered, traits: Trait, runs_down: bool
) -> Iterator[Notice]:
    """A warning if a correlation is both statistically significant and large enough to matter.

    `filtered` may be only a sample, since it serves to choose the advice.
    """
    quiet = quiet_intervals(filtered)
    if found := _notable(sums.lagged, is_quiet=False) or _notable(sums.quiet, is_quiet=True):
        finding, correlations, pairs = found
        advice = _cure(filtered, correlations, quiet, error=1 / math.sqrt(max(pairs[1], 1)))
    elif (excess := _excess_variance_of_blocks(sums)) is not None:
        finding = f"their means over {BLOCK} intervals have {excess:.1f} times the variance that they should"
        advice = _cure_for_slow_correlation(filtered, quiet)
    else:
        return
    if runs_down:
        advice = "The trend across the sweeps does that, so allow for it before you change anything else."
    if Trait.WHOLE_CHANNELS in traits and not all(data.lowpass for data in filtered.recordings):
        advice = (
            "Without a filter, the method 'hmm' takes a sample for the mean over its interval. State the "
            "amplifier's filter (`with_lowpass`), even if its cut-off is far above the sampling rate."
        )
    if Trait.NO_MEMORY in traits:
        advice = "The method 'independent' ignores the channels' memory; use 'clamp'."
    yield Notice(
        "correlated-residuals",
        f"The residuals are correlated ({finding}), so the intervals are not reliable. {advice}",
    )


def _notable(lagged: np.ndarray, *, is_quiet: bool) -> tuple[str, np.ndarray, np.ndarray] | None:
    """The largest notable autocorrelation in words, and all of them with their numbers of pairs, or None."""
    correlations, pairs = correlations_of(lagged.sum(axis=0))
    chance = (5 if is_quiet else 4) / np.sqrt(np.maximum(pairs, 1))
    notable = np.abs(correlations) > np.maximum(_NOTABLE, chance)
    if not notable.any():
        return None
    lag = int(np.argmax(np.abs(correlations) * notable))
    where = " while the channels are quiet" * is_quiet
    return f"{correlations[lag]:.2f} at lag {lag + 1}{where}", correlations, pairs


def _excess_variance_of_blocks(sums: ResidualSums) -> float | None:
    """How many times too much the means of long blocks vary, or None unless that is notably over two."""
    moments = np.array([sums.blocks.sum(axis=0), sums.lagged[:, 0].sum(axis=0)])
    if (blocks := moments[0, 0]) < 10:
        return None
    of_blocks, of_all = moments[:, 2] / moments[:, 0] - (moments[:, 1] / moments[:, 0]) ** 2
    excess = BLOCK * of_blocks / (of_all or 1)
    # This is the upper 1e-5 quantile of chi-squared over its degrees of freedom.
    chance = special.chdtri(blocks - 1, 1e-5) / blocks
    return float(excess) if excess > max(2, chance) else None


def _cure(filtered: Filtered, correlations: np.ndarray, quiet: np.ndarray, error: float) -> str:
    """The advice for residuals with these autocorrelations, each of which has this standard `error`."""
    first, second = correlations[:2]
    partial_second = (second - first**2) / max(1 - first**2, 1e-9)
    has_filter = all(data.lowpass for data in filtered.recordings)
    if first < -2 * error or (has_filter and first < 0.1 and correlations.sum() < -6 * error):
        return _cure_for_fast_noise(filtered, quiet, has_filter)
    brief = correlations[2:].mean() < min(first / 10, 0.03) and not has_filter
    falls_fast = partial_second < -max(3 * error, 0.05) or brief
    if first > 2 * error and falls_fast and _filter_would_show(filtered):
        if has_filter:
            return (
                "They are smoother than the stated low-pass filter would make them. Check its cut-off, and "
                "give any second filter, such as the digitiser's or a program's, as another `lowpass`."
            )
        recorded = all(data._recorded_lowpass for data in filtered.recordings if not data.lowpass)
        how = "filter by `with_lowpass('file')`" if recorded else "cut-off, as in `with_lowpass('2kHz')`"
        return f"They are smooth, as after a low-pass filter. Give the amplifier's {how}."
    return _cure_for_slow_correlation(filtered, quiet)


def _filter_would_show(filtered: Filtered) -> bool:
    """Whether the intervals are short enough for a plausible low-pass filter to correlate them."""
    data, unit = filtered.recordings[0], filtered.model.units["time"]
    interval = np.median(filtered.duration[np.isfinite(filtered.current)])
    if known := data.lowpass or data._recorded_lowpass:
        # The true cut-off may be some times lower than the one that is known.
        return bool(interval * _units.factor(unit, "s") * min(f.cutoff_hz for f in known) < 2)
    return bool(interval < 25 * (data._sample_interval_in(unit) or math.inf))


def _cure_for_fast_noise(filtered: Filtered, quiet: np.ndarray, has_filter: bool) -> str:
    # Without a filter, sample noise is just more white noise.
    lead = _lead_of_sample_noise(filtered, quiet) if has_filter else -math.inf
    kinds = ["sample", "rising"] if lead > 0 else ["rising", "sample"][: 1 + has_filter]
    lacking = [kind for kind in kinds if not filtered.model.recording.get(f"{kind}_noise")]
    rises = "Their power rises with frequency"
    if not lacking:
        return (
            f"{rises}, although the model has {' and '.join(kinds)} noise. Check that its parameters are "
            "free, and that the low-pass filter's cut-off is not really higher."
        )
    if lacking[0] != kinds[0]:
        return f"{rises}, although the model has {kinds[0]} noise. Try `add_noise({lacking[0]!r})` too."
    if len(lacking) == 2 and abs(lead) < 1:
        both = ",".join(kinds)
        return f"{rises}, and the data hardly tell which noise does that. Use `add_noise({both!r})`."
    if kinds[0] == "sample":
        return (
            "They have most power beyond the filter's cut-off, as noise that the digitiser adds would. "
            "Add that with `add_noise('sample')`, and check that the cut-off is not really higher."
        )
    return f"{rises}, as the noise of the access resistance or the patch does. Use `add_noise('rising')`."


def _lead_of_sample_noise(filtered: Filtered, quiet: np.ndarray) -> float:
    """How much better sample noise explains the residuals' spectrum than rising noise does; 1 is clearly.

    The residuals are the noise divided by what the model expects, which is mainly filtered white noise. Each
    candidate's spectrum is divided by that too, added to a constant, and scored by Whittle's likelihood.
    """
    found = spectrum(filtered, among=quiet if quiet.sum() > 500 else None)
    data, unit = filtered.recordings[0], filtered.model.units["time"]
    interval = float(np.median(filtered.duration[np.isfinite(filtered.current)]))
    samples = max(1, round(interval / (data._sample_interval_in(unit) or interval)))
    # Each column is one of the frequencies, in cycles per interval, that sampling folds onto the first.
    aliases = found.frequency[:, None] + np.arange(-4 * min(samples, 50), 4 * min(samples, 50) + 1)
    poles = Instrument(data.lowpass).poles(unit) * interval
    poles = np.append(poles, poles[poles.imag > 0].conj())
    passed = np.prod(np.abs(poles / (2j * np.pi * aliases[..., None] - poles)) ** 2, axis=-1)
    passed *= special.diric(2 * np.pi * aliases / samples, samples) ** 2

    def score(excess: np.ndarray) -> float:
        shapes = 1 + np.geomspace(1e-2, 1e6, 80)[:, None] * excess / excess.max()
        scaled = shapes * np.average(found.power / shapes, weights=found.averaged, axis=1)[:, None]
        return float(np.max(-np.log(scaled) @ found.averaged))

    white = passed.sum(axis=1)
    rising = [(passed / (1 + (corner / aliases) ** 2)).sum(axis=1) for corner in np.geomspace(0.02, 20, 7)]
    scores = score(1 / white), max(score(shape / white) for shape in rising) - 1  # Its corner was free too.
    # Both shapes are approximate, the more so where the channels add their own noise. So the lead must be a
    # share of all that they explain, and not just significant.
    explained = max(scores) - score(np.ones(len(white)))
    return (scores[0] - scores[1]) / max(3, (0.05 if quiet.sum() > 500 else 0.5) * explained)


def _cure_for_slow_correlation(filtered: Filtered, quiet: np.ndarray) -> str:
    state = "the scheme probably lacks a state; add one, and rank the two schemes with compare."
    if filtered.model.recording.get("slow_noise"):
        return (
            "The model has slow noise already. So unless its parameters are fixed, or the drift needs a "
            f"second term, {state}"
        )
    # The channels of a scheme that lacks a state may outlast what it predicts, but cannot precede a stimulus.
    first = np.flatnonzero(np.diff(filtered.sweep, prepend=-1))
    active = np.cumsum(np.isfinite(filtered.residual) & ~quiet)
    before = quiet & (active == np.repeat(np.append(0, active)[first], np.bincount(filtered.sweep)))
    while_active = autocorrelation(filtered, LAGS, among=~quiet)[0].mean()
    for among in (before, quiet & (filtered.gating_variance < 0.01 * filtered.variance), quiet):
        correlations, pairs = autocorrelation(filtered, LAGS, among=among)
        if pairs[-1] < 100:
            continue
        if correlations.mean() > max(0.02, 3 / math.sqrt(LAGS * pairs[-1]), while_active / 2):
            return (
                "The correlation is slow and is there while the channels are shut, as with drift. "
                "Add that with `add_noise('slow')`."
            )
        return f"The correlation is there mainly while the channels are active, so {state}"
    return (
        "The correlation is slow, which is either drift (`add_noise('slow')`) or a state that the scheme "
        "lacks. A stretch of baseline with the channels shut would tell which."
    )
