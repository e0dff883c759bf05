"""Nested sampling by dynesty, which checks an evidence because it shares nothing with the search.

References:
Skilling (2006), Nested sampling for general Bayesian computation, Bayesian Analysis 1, 833.
Speagle (2020), Monthly Notices of the Royal Astronomical Society 493, 3132, which describes dynesty.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from .._errors import optional
from .target import Target
from .tasks import SERIAL, Stream, Streams, Task, TaskMap

_RUNS = 4


@dataclass(frozen=True)
class NestedEstimate:
    """A log evidence with its standard error, and whether the independent runs agreed within theirs."""

    log_evidence: float
    error: float
    evaluations: int
    runs_agree: bool
    best: np.ndarray | None  # the highest point that any run met


def nested_sample(
    target: Target, *, live_points: int, seed: int = 0, task_map: TaskMap = SERIAL
) -> NestedEstimate:
    """The average of four independent runs, among which the live points are divided."""
    optional("dynesty", "bayes")
    each = max(math.ceil(live_points / _RUNS), 4 * len(target.low))
    tasks = [NestedRun(Streams.NESTED.at(seed, run), each) for run in range(_RUNS)]
    runs = task_map.stage("nested sampling", target, tasks)
    values, errors = np.array([run.log_evidence for run in runs]), np.array([run.error for run in runs])
    stated, scatter = math.sqrt(np.mean(errors**2)), float(values.std(ddof=1))
    return NestedEstimate(
        log_evidence=float(values.mean()),
        error=max(stated, scatter) / math.sqrt(_RUNS),
        evaluations=sum(run.evaluations for run in runs),
        runs_agree=scatter < 2.5 * stated,
        best=max((run.best for run in runs if run.best is not None), key=target.value, default=None),
    )


@dataclass(frozen=True)
class RunEstimate:
    """The outcome of one run."""

    log_evidence: float
    error: float
    evaluations: int
    best: np.ndarray | None = None  # An older checkpoint lacks this.


@dataclass(frozen=True)
class NestedRun(Task[RunEstimate]):
    """One whole run of nested sampling."""

    stream: Stream
    live_points: int

    stored_name = "_run"
    result_type = RunEstimate

    def stored_key(self) -> tuple:
        return self.stream.key, self.live_points

    def run(self, target: Target) -> RunEstimate:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="dynesty")
            sampler = optional("dynesty", "bayes").NestedSampler(
                lambda point: float(target.logliks(point[None])[0]),
                target.prior.quantiles,
                len(target.low),
                nlive=self.live_points,
                sample="rslice",
                rstate=self.stream.generator(),
            )
            sampler.run_nested(dlogz=0.05, print_progress=False)
        results = sampler.results
        best = results.samples[np.argmax(results.logl + target.prior.log_density(results.samples)[0])]
        return RunEstimate(
            float(results.logz[-1]), float(results.logzerr[-1]), int(np.sum(results.ncall)), best
        )
