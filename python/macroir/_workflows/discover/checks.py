"""What a search must tell its user: faults that look like states, and doubts about the best scheme."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ... import _units
from ..._data.acquisition import same
from ..._data.recording import Recording
from ..._diagnostics.data import channel_noise_warnings
from ..._errors import InputError, Notice, attempt, listed
from ..._likelihood.compiled import CompiledLikelihood
from ..._likelihood.likelihood import public
from ..._results.evidence import Evidence
from ..fit import checks_of_data
from ..job import Job
from .graphs import Graph
from .search import Beam, Candidate, climbed

# These hold whatever the scheme.
_OF_THE_RECORDING = (
    "ignored-filter series-resistance unknown-resistance mains-hum discrete-levels missed-events"
)
_EXTRAS = {
    "drift": "The baseline drifts, or has slow noise, which would look like further states. The best scheme "
    "allows for it. That can also hide a poor fit, so look at the traces.",
    "run-down": "The response changes steadily through the sweeps, which would look like further states. The "
    "best scheme allows for it with a trend in the number of channels.",
}


def _of_the_fit(beam: Beam, failures: list[Notice]) -> list[Notice]:
    like, values = beam.fitted(beam.ranked()[0], 1)
    job = Job(public(like), threads=1, progress=False)
    run = partial(checks_of_data, job, values, misses_the_data=False)
    return attempt("the check of the best scheme", failures, run, list[Notice]())


def of_the_recording(beam: Beam) -> list[Notice]:
    """The faults that no term of a model can allow for. A small scheme is enough to find them."""
    found = [w for w in _of_the_fit(beam, []) if w.code in _OF_THE_RECORDING.split()]
    found = [Notice(w.code, f"{w} Otherwise the search may invent states.") for w in found]
    like, best = beam.job.like, beam.ranked()[0]
    rates = [
        d.rate
        for d in like.data
        if isinstance(d, Recording) and not d.lowpass and same(d.rate, d.sample_rate)
    ]
    if len(rates) < len(like.data) or not all(rates) or any(w.code == "ignored-filter" for w in found):
        return found
    gains = {}
    for cutoff in np.min(np.array(rates)) * np.array([0.05, 0.1, 0.2, 0.35]):
        behind = CompiledLikelihood(like.model, [d.with_lowpass(cutoff) for d in like.data], like.options)
        gains[_units.format_frequency(cutoff)] = (
            climbed(best, beam.setting, behind, best.score).score - best.score
        )
    if gains[likeliest := max(gains, key=gains.__getitem__)] > 20:
        text = (
            f"The noise is smooth: a low-pass filter at about {likeliest} raises the log-likelihood by "
            f"{gains[likeliest]:.0f}. State the amplifier's filter (`with_lowpass`), or the search may "
            "invent fast states to mimic it."
        )
        found.append(Notice("unstated-filter", text))
    return found


def require_signal(beam: Beam) -> None:
    """Refuse currents that are explained as well without any gating."""
    like, setting = beam.job.like, beam.setting
    if not (ranked := beam.ranked()):
        raise InputError("no scheme could be computed for these data; check their units")
    for extras in (["baseline"], ["baseline", "drift"]) if like.kinds == ["current"] else ():
        shut = Candidate(
            Graph((False,), {}), tuple(e for e in extras if e in setting.extras), ranked[0].values
        )
        # It is not charged for the two parameters of the channels' current, which it does not use.
        if climbed(shut, setting, like, -math.inf, 3).score + math.log(like.observed) > ranked[0].score:
            raise InputError(
                f"the data show no signal: {' with '.join(['noise', *extras[1:]])} explains them as well as "
                f"any scheme. Check the current, and the stimuli ({listed(setting.description['stimuli'])})"
            )


def of_the_best(beam: Beam, evidences: Sequence[Evidence | None]) -> Iterator[Notice]:
    best, failures = beam.ranked()[0], list[Notice]()
    yield from channel_noise_warnings(beam.job.like)
    yield from (Notice(extra, text) for extra, text in _EXTRAS.items() if extra in best.extras)
    if best.graph.size == beam.limits.states:
        yield Notice(
            "size-limit",
            f"The best scheme has {best.graph.size} states, the most that were allowed, so a larger one may "
            "be better. Raise `max_states`, unless the recording has a fault that looks like states.",
        )
    for warning in _of_the_fit(beam, failures):
        if warning.code not in (*best.extras, "far-from-prior"):
            yield Notice(warning.code, f"Even the best scheme fails a check. {warning}")
    yield from failures
    if rough := [rank for rank, evidence in enumerate(evidences, 1) if evidence and not evidence.reliable]:
        yield Notice(
            "rough-evidence",
            f"The evidence is only rough for the ranks {listed(rough)}. To settle it, compare their files.",
        )
