"""The number of channels in a patch, by fitting each whole number."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import _checks as check
from .._data.recording import Recording
from .._diagnostics.roles import role
from .._errors import InputError, Notice
from .._files import PathLike
from .._likelihood.likelihood import Likelihood, as_list
from .._model.model import Model
from .._results.channels import ChannelCount
from .fit import make_fit
from .job import Job, run_docs
from .levels import levels_seen
from .search import Found, find_modes

CLEAR = 2.0  # in log units; a smaller difference does not tell two numbers of channels apart
_MOST = 8


def climb(loglik: Callable[[int], float], start: int, ends: range, margin: float = CLEAR) -> int:
    """The whole number near `start` that fits best, unless a smaller one is within the margin."""
    best = start
    while best + 1 in ends and loglik(best + 1) > loglik(best) + margin:
        best += 1
    while best <= start and best - 1 in ends and loglik(best - 1) > loglik(best) - margin:
        best -= 1
    return best


@run_docs
def count_channels(
    model: Model,
    data: Recording | Sequence[Recording],
    *,
    effort: float = 1.0,
    priors: bool = True,
    level: float = 0.9,
    seed: int | None = 0,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> ChannelCount:
    """Find how many channels a patch holds, from 1 to 8, and fit the scheme with that many.

    It begins with the number of levels in the trace, and fits its neighbours by the method ``hmm`` until
    the likelihood stops rising.

    Parameters
    ----------
    model
        The scheme. Whatever it says of the number of channels is replaced.
    data
        The raw trace, or a list of traces of the same patch.
    effort
        As in `fit`. Only the first number gets a global search, and the others start from its result.
    priors
        Whether to use the model's priors, as in `fit` (default True).
    level
        The confidence level of the fit's intervals, 0.9 by default.

    Examples
    --------
    >>> model = macroir.Model.load("two_state").with_values({"N": 2, "i": 3})
    >>> samples = macroir.Protocol({"agonist": "uM"}).hold(2, agonist=5).sample(5e-4)
    >>> macroir.count_channels(model, macroir.simulate(model, samples, seed=1), effort=0).channels
    2
    """
    check.instance(model, Model, "model")
    recordings, level = as_list(data), check.probability(level, "level")
    if not all(isinstance(item, Recording) for item in recordings):
        raise InputError("the channels can be counted only in a trace, and not in a dwell list")
    settings: dict[str, Any] = {"seed": seed, "threads": threads, "executor": executor, "progress": progress}
    searches: dict[int, tuple[Job, Found]] = {}

    def loglik(count: int) -> float:
        if count not in searches:
            like = Likelihood(_holding(model, count), recordings, "hmm")
            folder = checkpoint and Path(checkpoint, f"{count}")
            job, start = Job(like, priors=priors, checkpoint=folder, **settings), "model"
            if searches:
                nearest, found = searches[min(searches, key=lambda other: abs(other - count))]
                start = nearest.target.space.named(found.search.best.point)  # type: ignore[assignment]
            searches[count] = job, find_modes(job, start, 0 if searches else effort, all_modes=False)
        job, found = searches[count]
        return found.search.best.log_posterior - float(
            job.target.space.log_density(found.search.best.point)[0]
        )

    loglik(first := min(_MOST, max(1, levels_seen(recordings[0]) - 1)))
    count = climb(loglik, first, range(1, _MOST + 1))
    is_lower_bound = count == _MOST or loglik(count + 1) > loglik(count) - CLEAR
    fit = make_fit(*searches[count], level=level)
    if is_lower_bound:
        notice = Notice(
            "channels-lower-bound",
            f"The patch may hold more than {count} of these channels. That cannot be settled if they are "
            "seldom open together, or if the trace is noisy. The rates out of the long shut states would "
            "then be lower in proportion. Record some time at a high open probability.",
        )
        fit = fit._with(warnings=(notice, *fit.warnings))
    for warning in fit.warnings:
        warning.warn()
    return ChannelCount(count, is_lower_bound, {n: loglik(n) for n in sorted(searches)}, fit)


def _holding(model: Model, count: int) -> Model:
    """The model with so many channels, through its own parameter if it has a plain one."""
    if (name := model.recording.get("channels")) in model.parameters:
        description = model.to_dict()
        description["parameters"][name] = {"value": count, "fixed": True}
    elif idle := role(model, "channels").free:
        raise InputError(
            f"[recording] channels must be a number or one parameter, but it depends on {idle[0]}"
        )
    else:
        description = model.to_dict() | {"recording": dict(model.recording) | {"channels": count}}
    return Model._restore(description)._with(_source=model._source, _file=model._file)
