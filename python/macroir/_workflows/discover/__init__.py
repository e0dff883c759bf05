"""`discover`: a search for the scheme, its finalists' evidence, and what the data cannot decide."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ... import _checks as check
from ..._data.dwells import Dwells
from ..._errors import InputError, Notice, attempt, listed
from ..._files import PathLike
from ..._likelihood.compiled import Data
from ..._likelihood.likelihood import Likelihood, as_list, public
from ..._likelihood.options import METHODS
from ..._model.model import Model
from ..._results.discovery import FINALISTS, Discovery, Scheme
from ..._results.evidence import Evidence
from ..evidence import estimate_evidence
from ..job import Job, jobs_for, run_docs, side_by_side
from . import checks
from .graphs import Graph, Limits, Rate, features
from .models import make_setting
from .search import Beam, Candidate

_MOST_STATES, _LISTED, _DRAWS = 10, 12, 4000
_GOOD = 10  # A scheme is a good one if its BIC is within this of the best.
# Two fits are equivalent if the squared differences of their observations' log densities add up to less.
# Either would then lead the other by only about one log unit, even if it were the true one.
_EQUIVALENT = 2.0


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
        A recording or a dwell list, or a list of them, in which at most one ligand and the voltage vary.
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
    >>> model = macroir.Model.load("two_state")
    >>> data = macroir.simulate(model, jumps.hold(0.03, agonist=0).sample(1e-3), seed=1)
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

    beam = Beam(job, setting, limits)
    first_warnings: list[Notice] | None = None
    later: list[Notice] = []
    evidences: list[Evidence | None] = []
    lost = "The search was interrupted, so these are only the best schemes so far."
    try:
        beam.fit([Candidate(graph) for graph in graphs], thoroughly=True)
        for _ in beam.rounds():
            if first_warnings is None and len(beam.found) > len(graphs):
                first_warnings = checks.of_the_recording(beam)
                for warning in first_warnings:
                    warning.warn()
        checks.require_signal(beam)
        lost = "The search had finished, so its ranking stands. Only the evidences were interrupted."
        evidences = _evidences(beam, later, checkpoint=checkpoint, **settings)
    except KeyboardInterrupt:
        if not beam.ranked():
            raise
        later.append(Notice("interrupted", lost))
    said = first_warnings or []
    later += [w for w in checks.of_the_best(beam, evidences) if w.code not in [old.code for old in said]]
    for warning in later:
        warning.warn()
    return _result(beam, evidences, [*said, *later])


def _evidences(beam: Beam, failures: list[Notice], **settings: Any) -> list[Evidence | None]:
    """Those of the finalists, from their best fits."""
    finalists = [beam.fitted(candidate, rank) for rank, candidate in enumerate(beam.ranked()[:FINALISTS], 1)]
    pool, jobs = jobs_for([public(like) for like, _ in finalists], seed=beam.job.seed, **settings)

    def estimate(job: Job, values: dict[str, float]) -> Evidence | None:
        run = partial(estimate_evidence, job, algorithm="importance", draws=_DRAWS, start=values, effort=0)
        return attempt(f"the evidence of {job.like.model.name}", failures, run, None)

    with pool:
        pairs = zip(jobs, finalists, strict=True)
        return side_by_side([partial(estimate, job, values) for job, (_, values) in pairs], jobs)


def _result(beam: Beam, evidences: Sequence[Evidence | None], warnings: list[Notice]) -> Discovery:
    ranked, setting, like = beam.ranked(), beam.setting, beam.job.like
    of_each_size = {candidate.graph.size: candidate for candidate in ranked[::-1]}.values()
    kept = [c for place, c in enumerate(ranked) if place < _LISTED or c in of_each_size]
    fits = [beam.fitted(candidate, rank) for rank, candidate in enumerate(kept, 1)]
    densities = [
        np.concatenate([x["loglik"] for x in own.predict(own.slots.vector(values))]) for own, values in fits
    ]
    schemes = []
    for rank, ((own, values), density) in enumerate(zip(fits, densities, strict=True), 1):
        loglik, evidence = own.tally(own.slots.vector(values))[0], dict(enumerate(evidences, 1)).get(rank)
        alike = [
            r
            for r, other in enumerate(densities, 1)
            if r != rank and np.sum((other - density) ** 2) < _EQUIVALENT
        ]
        bic = len(values) * math.log(like.observed) - 2 * loglik
        log_evidence, error = (evidence.log_evidence, evidence.error) if evidence else (None, None)
        schemes.append(Scheme(rank, own.model, values, loglik, bic, log_evidence, error, tuple(alike)))

    good = [c.graph for c in ranked if 2 * (ranked[0].score - c.score) < _GOOD]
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
