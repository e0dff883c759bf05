"""What one call of fit, evidence or sample works with: a target, a seed, and a place to run tasks."""

import copy
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import _checks as check
from .. import _legacy
from .._algorithms.target import Target
from .._algorithms.tasks import Progress, Result, Task, TaskMap
from .._docstrings import shared_parameters
from .._execution.checkpoint import Checkpoint
from .._execution.runner import Runner, completed
from .._files import PathLike
from .._fingerprint import fingerprint
from .._likelihood.compiled import CompiledLikelihood, Data
from .._likelihood.likelihood import Likelihood, compiled
from .._likelihood.options import Options
from .._printing import printable
from .._results import fitted_data
from .target import LikelihoodTarget, counter, division

_COUNT = "counted_evaluations"
_MOST_AT_ONCE = 32  # jobs, each of which holds its predictions while it makes its diagnostics
run_docs = shared_parameters("""
    like
        The likelihood, which holds the model and the data.
    effort
        How thorough the search is, 1 by default. See `fit`.
    seed
        The seed of the random numbers, 0 by default; None draws a new one. The same seed gives the same
        result on any number of threads and on any executor.
    threads
        The number of threads. By default there is one for each core that this process may use.
    executor
        A ``concurrent.futures`` executor or a Dask client to run on, in place of threads (default None).
    checkpoint
        A folder in which finished work is saved, and from which the same call resumes (default None).
    progress
        Whether to show progress bars. By default they are shown if standard error is a terminal.
    """)


class Job(TaskMap):
    """Runs an algorithm's tasks on threads or an executor, with a checkpoint and progress bars.

    The arguments are those of `fit`.
    """

    def __init__(
        self,
        like: Likelihood,
        *,
        priors: bool = True,
        seed: int | None = 0,
        threads: int | None = None,
        executor: Any = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> None:
        self.like = compiled(like)
        self.target = LikelihoodTarget(self.like, check.flag(priors, "priors"))
        self.seed = check.seed_value(seed)
        # Given None, tqdm shows a bar only if standard error is a terminal.
        self._hide_bars = None if progress is None else not progress
        saved = None
        if checkpoint is not None:
            probe = self.target.value(self.target.model_point)
            model, options = like.model, self.like.options
            mark = fingerprint(
                model=model._canonical(),
                data=self.data_fingerprint,
                method=options.method,
                options=options.changed,
                priors=priors,
                # Labels and held values count only through the slots that they give each sweep.
                slots=None
                if self.like.slots.shared
                else (self.like.slots.by_sweep, self.like.slots.defaults),
            )
            earlier = _legacy.checkpoint_digests(model, like.data, options, priors)
            saved = Checkpoint(checkpoint, fingerprint=mark, earlier=earlier, probe=probe)
        self.runner = Runner(self.target, threads, executor, saved)
        self._evaluations_in_tasks = 0
        self._part: tuple[str, ...] = ()

    def on(self, data: Sequence[Data], name: str, options: Options | None = None) -> "Job":
        """The same job for a part of the data, whose `name` sets its tasks apart in the checkpoint."""
        job = copy.copy(self)
        job.like = CompiledLikelihood(self.like.model, data, options or self.like.options)
        job.target, job._part = LikelihoodTarget(job.like, self.target.uses_priors), (*self._part, name)
        job.runner = self.runner.sharing(job.target, self.runner.threads, self.runner.executor)
        return job

    def halve(self) -> None:
        """Go on with sub-steps that are half as long."""
        options = replace(self.like.options, halvings=self.like.options.halvings + 1)
        vars(self).update(vars(self.on(self.like.data, "halved", options)))

    def dividing(self) -> AbstractContextManager[None]:
        """Within this, evaluations on this thread use all the threads or workers."""
        return _dividing(self.runner.threads if self.runner.executor is None else 1, self.runner.executor)

    @cached_property
    def recordings(self) -> tuple[fitted_data.FittedRecording, ...]:
        """What a result remembers of the data."""
        return fitted_data.describe(self.like.data)

    @property
    def data_fingerprint(self) -> str:
        return fitted_data.joint_fingerprint(self.recordings)

    @property
    def evaluations(self) -> int:
        """A running count of the evaluations on this thread and in this job's tasks."""
        return counter.evaluations + self._evaluations_in_tasks

    def __call__(
        self, target: Target, tasks: Sequence[Task[Result]], done: Callable[[], None] = lambda: None
    ) -> list[Result]:
        assert target is self.target, "the workers and the checkpoint belong to the job's own target"
        keys = [(task.stored_name, task.stored_key(), *self._part) for task in tasks]
        self.expect(max((task.revision for task in tasks), default=1))

        def is_whole(index: int, arrays: dict[str, np.ndarray]) -> bool:
            # The tasks of earlier releases have no checksum, and a damaged archive may just lack an array.
            with suppress(TypeError):
                return tasks[index].from_arrays(arrays) is not None
            return False

        # With fewer tasks than workers, the tasks run here and each divides its evaluations.
        runner, run = self.runner, partial(_run_task, threads=1, executor=None)
        if runner.executor is None:
            run = partial(run, threads=max(1, runner.threads // max(1, len(tasks))))
        elif (
            all(task.divides for task in tasks)
            and self.target.suits_executor
            and 0 < len(tasks) < runner.workers
        ):
            runner, run = runner.sharing(target, len(tasks), None), partial(run, executor=runner.executor)
        results = runner.map(run, [(task,) for task in tasks], done, keys=keys, is_whole=is_whole)
        self._evaluations_in_tasks += sum(map(_evaluations, results))
        return [task.from_arrays(arrays) for task, arrays in zip(tasks, results, strict=True)]

    def expect(self, revision: int) -> None:
        if self.runner.checkpoint:
            self.runner.checkpoint.expect(revision)

    @contextmanager
    def progress(self, label: str, total: int | None) -> Iterator[Progress]:
        title = printable(f"{self.like.model.name}: {label}")
        with tqdm(desc=title, total=total, disable=self._hide_bars, leave=False, unit="") as bar:
            yield _Bar(bar)


def jobs_for(
    likes: Sequence[Likelihood],
    *,
    seed: int | None,
    threads: int | None,
    executor: Any,
    checkpoint: PathLike | None,
    **settings: Any,
) -> tuple[AbstractContextManager, list[Job]]:
    """A job for each likelihood, and the context in which to run them.

    One job often has too few tasks to keep every thread busy, so they all share a pool.
    """
    seed, threads = check.seed_value(seed), check.thread_count(threads)
    pool = ThreadPoolExecutor(threads) if executor is None and threads > 1 and len(likes) > 1 else None
    settings |= {"seed": seed, "threads": threads, "executor": pool or executor}
    folders = [None if checkpoint is None else Path(checkpoint, str(index)) for index in range(len(likes))]
    jobs = [Job(like, checkpoint=folder, **settings) for like, folder in zip(likes, folders, strict=True)]
    return pool or nullcontext(), jobs


def side_by_side(calls: Sequence[Callable[[], Result]], jobs: Sequence[Job]) -> list[Result]:
    """Run each call on a thread that mostly waits, so that an executor gets tasks of many jobs."""
    if jobs[0].runner.executor is None:
        return [call() for call in calls]
    with ThreadPoolExecutor(min(len(calls), _MOST_AT_ONCE)) as pool:
        try:
            futures = {pool.submit(call): index for index, call in enumerate(calls)}
            results = dict(completed(futures))
        except BaseException:
            for job in jobs:
                job.runner.stop()
            raise
    return [results[index] for index in range(len(calls))]


@contextmanager
def _dividing(threads: int, executor: Any) -> Iterator[None]:
    before, division.threads, division.executor = (division.threads, division.executor), threads, executor
    try:
        yield
    finally:
        division.threads, division.executor = before


def _run_task(target: Target, task: Task, *, threads: int, executor: Any) -> dict[str, np.ndarray]:
    before = counter.evaluations
    with _dividing(threads, executor):
        arrays = task.to_arrays(task.run(target))
    # The count goes with the result, so that it is the same from a worker, a checkpoint or this thread.
    count, counter.evaluations = counter.evaluations - before, before
    return arrays | {_COUNT: np.array(count)}


def _evaluations(arrays: dict[str, np.ndarray]) -> int:
    """A task that the first release saved has only its own count, or a value for each evaluation."""
    return int(np.sum(arrays.get(_COUNT, arrays.get("evaluations", np.size(arrays.get("values", ()))))))


class _Bar(Progress):
    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def advance(self, amount: int = 1) -> None:
        self.bar.update(amount)

    def expect(self, total: int) -> None:
        self.bar.total = total

    def note(self, text: str) -> None:
        self.bar.set_postfix_str(text)
