"""`discover`: a search for the scheme, its finalists' evidence, and what the data cannot decide."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ... import _checks as check
from ... import _units
from ..._data.acquisition import same
from ..._data.dwells import Dwells
from ..._diagnostics.data import channel_noise_warnings
from ..._errors import InputError, Notice, attempt, listed
from ..._files import PathLike
from ..._likelihood.compiled import CompiledLikelihood, Data
from ..._likelihood.likelihood import Likelihood, as_list, public
from ..._likelihood.options import METHODS
from ..._model.model import Model
from ..._results.discovery import Discovery, Scheme
from ..evidence import estimate_evidence
from ..fit import checks_of_data
from ..job import Job, jobs_for, run_docs, side_by_side
from .graphs import Graph, Limits, Rate, features
from .models import make_setting
from .search import Beam, Candidate, climbed

_MOST_STATES, _LISTED, _FINALISTS, _DRAWS = 10, 12, 5, 4000
_GOOD = 10  # A scheme is a good one if its BIC is within this of the best.
# Two fits are equivalent if the squared differences of their observations' log densities add up to less.
# Either would then lead the other by only about one log unit, even if it were the true one.
_EQUIVALENT = 2.0
# These hold whatever the scheme, and so are said before the search.
_OF_THE_INSTRUMENT = (
    "ignored-filter",
    "series-resistance",
    "unknown-resistance",
    "mains-hum",
    "discrete-levels",
    "missed-events",
)
_EXTRAS = {
    "drift": "The baseline drifts, or has slow noise, which would look like further states. The best scheme allows for it. If it is large, it may also hide a poor fit, so look at the traces.",
    "run-down": "The response changes steadily through the sweeps, which would look like further states. The best scheme allows for it with a trend in the number of channels.",
}


@run_docs
def discover(
    data: Data | Sequence[Data],
    start: Model | None = None,
    max_states: int = 7,
    method: str = "clamp",
    seed: int | None = 0,
    *,
    max_open: int | None = None,
    max_bindings: int = 4,
    max_loops: int = 2,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Discovery:
    """Search for the kinetic schemes that explain the data best, by the Bayesian information criterion.

    A state is open or shut, and holds some ligands. Any rate may depend on the voltage, and loops are
    balanced. If the search is interrupted, it returns the best schemes so far.

    Parameters
    ----------
    data
        A recording or a dwell list, or a list of them, in which one ligand, the voltage, both or neither vary.
    start
        A model to start from. Its current, noises, cell and local parameters are kept for every scheme. By
        default the search starts from two states, and makes those from the data.
    max_states
        The most states, 7 by default and 10 at most.
    method
        That of the likelihood, ``"clamp"`` by default.
    max_open
        The most open states. By default any number may be open.
    max_bindings
        The most ligands that a state holds, 4 by default.
    max_loops
        The most independent loops, 2 by default.

    Returns
    -------
    Discovery
        Its `schemes` are best first, each with `model`, `loglik`, `bic`, `log_evidence` and `equivalent`.
        `shared` says what the good ones have in common.

    Examples
    --------
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.03, agonist=[2, 20])
    >>> data = macroir.simulate(macroir.Model.load("two_state"), jumps.hold(0.03, agonist=0).sample(1e-3), seed=1)
    >>> macroir.discover(data, max_states=3).schemes[0].model.states
    ('C', 'AO')
    """
    data, states = as_list(data), check.integer(max_states, "`max_states`", 2)
    if states > _MOST_STATES:
        raise InputError(
            f"`max_states` can be at most {_MOST_STATES}, since each further state multiplies the schemes to "
            "search. Write larger ones from parts, and compare them"
        )
    if start is not None:
        check.instance(start, Model, "start")
    for item in data:
        if item.observed < 20 or (not isinstance(item, Dwells) and not np.nanstd(item.current) > 0):
            raise InputError(f"{item.name or 'the data'}: there is no signal, or under 20 observations")
    setting, first = make_setting(data, start, check.choice(method, "method", METHODS))
    limits = Limits(
        states=states,
        open=states if max_open is None else check.integer(max_open, "`max_open`", 1),
        bindings=check.integer(max_bindings, "`max_bindings`", 0) * bool(setting.ligand),
        loops=check.integer(max_loops, "`max_loops`", 0),
    )
    if first and not first.is_within(limits):
        raise InputError(
            "the start must be one connected scheme, whose states can all lose their ligands, within "
            "`max_states`, `max_open`, `max_bindings` and `max_loops`"
        )
    rate = Rate(sum(setting.visible) / 2, 0.0 if setting.voltage else None)
    simplest = [Graph((False, True), {}).with_step(0, 1, rate, rate, binds) for binds in (0, 1, -1)]
    graphs = [graph for graph in [first, *simplest] if graph and graph.is_within(limits)]
    settings: dict[str, Any] = {"threads": threads, "executor": executor, "progress": progress}
    like = Likelihood(setting.model(graphs[0], name="search"), data, method)
    job = Job(like, priors=False, seed=seed, checkpoint=checkpoint, **settings)

    beam, said, evidences = Beam(job, setting, limits), [], {}
    try:
        beam.fit([Candidate(graph) for graph in graphs], thoroughly=True)
        for _ in beam.rounds():
            if not said and any(candidate.graph.size > 2 for candidate in beam.ranked()):
                said = [Notice("", ""), *_first_checks(beam)]
                for warning in said[1:]:
                    warning.warn()
        _require_signal(beam)
        finalists = [_fitted(beam, c, rank) for rank, c in enumerate(beam.ranked()[:_FINALISTS], 1)]
        folder = checkpoint and Path(checkpoint)
        pool, jobs = jobs_for(
            [public(own) for own, _ in finalists], seed=job.seed, checkpoint=folder, **settings
        )
        calls = [
            partial(
                attempt,
                "an evidence",
                said,
                partial(
                    estimate_evidence, each, algorithm="importance", draws=_DRAWS, start=values, effort=0
                ),
                None,
            )
            for each, (_, values) in zip(jobs, finalists, strict=True)
        ]
        with pool:
            evidences = dict(enumerate(side_by_side(calls, jobs), 1))
    except KeyboardInterrupt:
        if not beam.ranked():
            raise
        said.append(
            Notice("interrupted", "The search was interrupted, so these are only the best schemes so far.")
        )
    result = _result(beam, evidences, [warning for warning in said if warning])
    for warning in result.warnings:
        if warning not in said or warning.code in ("interrupted", "check-failed"):
            warning.warn()
    return result


def _fitted(beam: Beam, candidate: Candidate, rank: int) -> tuple[CompiledLikelihood, dict[str, float]]:
    """The likelihood of a candidate's model with its fitted values, and the values of every copy."""
    like, vector = candidate.likelihood(beam.setting, beam.job.like)
    model = beam.setting.model(candidate.graph, candidate.extras, f"scheme {rank}")
    model = model.with_values(like.slots.values_of(vector[like.slots.first_copies]))
    values = dict(zip(like.names, vector[like.slots.free].tolist(), strict=True))
    return CompiledLikelihood(model, like.data, like.options), values


def _checks(beam: Beam) -> list[Notice]:
    like, values = _fitted(beam, beam.ranked()[0], 1)
    return checks_of_data(Job(public(like), threads=1, progress=False), values, misses_the_data=False)


def _first_checks(beam: Beam) -> Iterator[Notice]:
    """The faults of the recording that look like states, and that no term of a model can allow for."""
    found = [
        warning
        for warning in attempt("", [], partial(_checks, beam), [])
        if warning.code in _OF_THE_INSTRUMENT
    ]
    yield from (Notice(w.code, f"{w} Otherwise the search may invent states.") for w in found)
    like, best = beam.job.like, beam.ranked()[0]
    if any(w.code == "ignored-filter" for w in found) or not all(
        not isinstance(item, Dwells) and not item.lowpass and item.rate and same(item.rate, item.sample_rate)
        for item in like.data
    ):
        return
    scores = {}
    for cutoff in min(item.rate for item in like.data) * np.array([0.05, 0.1, 0.2, 0.35]):
        behind = CompiledLikelihood(
            like.model, [item.with_lowpass(cutoff) for item in like.data], like.options
        )
        scores[cutoff] = climbed(best, beam.setting, behind, best.score).score
    if (gain := max(scores.values()) - best.score) > 20:
        yield Notice(
            "unstated-filter",
            f"The noise is smooth: a low-pass filter at about {_units.format_frequency(max(scores, key=scores.__getitem__))} "
            f"raises the log-likelihood by {gain:.0f}. State the amplifier's filter (`with_lowpass`), or the "
            "search may invent fast states to mimic it.",
        )


def _require_signal(beam: Beam) -> None:
    """Refuse currents that are explained as well without any gating."""
    if not (ranked := beam.ranked()):
        raise InputError("no scheme could be computed for these data; check their units")
    if any(isinstance(item, Dwells) for item in beam.job.like.data):
        return
    base, like = beam.setting.description, beam.job.like
    for extras in ([], ["drift"]):
        extras = [extra for extra in ("baseline", *extras) if extra in beam.setting.extras]
        silent = climbed(
            Candidate(Graph((False,), {}), tuple(extras), ranked[0].values), beam.setting, like, -math.inf, 3
        )
        # The silent scheme is not charged for the parameters of the channels' current.
        if silent.score + math.log(like.observed) > ranked[0].score:
            raise InputError(
                f"the data show no signal: noise{' and drift' * ('drift' in extras)} alone explain them as well "
                f"as any scheme. Check the current, and the stimuli ({listed(base['stimuli'])})"
            )


def _result(beam: Beam, evidences: dict[int, Any], said: list[Notice]) -> Discovery:
    ranked, setting, like = beam.ranked(), beam.setting, beam.job.like
    of_each_size = {candidate.graph.size: candidate for candidate in ranked[::-1]}.values()
    kept = [c for place, c in enumerate(ranked) if place < _LISTED or c in of_each_size]
    fits = [_fitted(beam, candidate, rank) for rank, candidate in enumerate(kept, 1)]
    densities = [
        np.concatenate([x["loglik"] for x in own.predict(own.slots.vector(values))]) for own, values in fits
    ]
    schemes = []
    for rank, ((own, values), density) in enumerate(zip(fits, densities, strict=True), 1):
        loglik, evidence = own.tally(own.slots.vector(values))[0], evidences.get(rank)
        alike = [
            r
            for r, other in enumerate(densities, 1)
            if r != rank and np.sum((other - density) ** 2) < _EQUIVALENT
        ]
        bic = len(values) * math.log(like.observed) - 2 * loglik
        schemes.append(
            Scheme(
                rank,
                own.model,
                values,
                loglik,
                bic,
                evidence and evidence.log_evidence,
                evidence and evidence.error,
                tuple(alike),
            )
        )

    best, warnings = kept[0], [*said, *channel_noise_warnings(like)]
    warnings += [Notice(extra, text) for extra, text in _EXTRAS.items() if extra in best.extras]
    if best.graph.size == beam.limits.states:
        warnings.append(
            Notice(
                "size-limit",
                f"The best scheme has {best.graph.size} states, the most that were allowed, so a larger one may be better. Raise `max_states`, unless the recording has a fault that looks like states.",
            )
        )
    codes = {warning.code for warning in warnings}
    for warning in attempt("the check of the best scheme", warnings, partial(_checks, beam), []):
        if warning.code not in codes | {"far-from-prior"}:
            warnings.append(Notice(warning.code, f"Even the best scheme fails a check. {warning}"))
    if doubtful := [rank for rank, evidence in evidences.items() if evidence and not evidence.reliable]:
        warnings.append(
            Notice(
                "rough-evidence",
                f"The evidence is only rough for the ranks {listed(doubtful)}. To settle it, compare their model files.",
            )
        )
    good = [c.graph for c in ranked if 2 * (best.score - c.score) < _GOOD]
    return Discovery(
        schemes=tuple(schemes),
        shared=tuple(
            _shared([features(graph, bool(setting.ligand), bool(setting.voltage)) for graph in good])
        ),
        tried=tuple((candidate.graph.size, round(-2 * candidate.score, 2)) for candidate in ranked),
        warnings=tuple(warnings),
        method=like.options.method,
        seed=beam.job.seed,
        _data_fingerprint=beam.job.data_fingerprint,
        _recordings=beam.job.recordings,
        _data=like.data,
    )


def _shared(counts: Sequence[dict[str, int]]) -> Iterator[str]:
    """What holds in all the good schemes, and how they differ."""
    same_in_all, differing = [], []
    for what in counts[0]:
        low, high = min(c[what] for c in counts), max(c[what] for c in counts)
        plural = (
            what.replace("state", "states")
            .replace("step", "steps")
            .replace("loop", "loops")
            .replace("depends", "depend")
        )
        if low == high:
            same_in_all.append(f"{low or 'no'} {what if low == 1 else plural}")
        else:
            differing.append(f"{low} to {high} {plural}")
    if len(counts) == 1:
        yield f"No other scheme is within {_GOOD} of the best BIC. It has {listed(same_in_all)}."
        return
    yield f"{len(counts)} schemes are within {_GOOD} of the best BIC."
    if same_in_all:
        yield f"In all of them: {listed(same_in_all)}."
    if differing:
        yield f"The data leave open: {listed(differing)}."
