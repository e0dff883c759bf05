"""Runs independent tasks on threads, on any executor or on a Dask cluster, with the same results on each."""

import os
import pickle
import threading
import time
import warnings
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import nullcontext, suppress
from queue import Empty, SimpleQueue
from typing import Any
from weakref import WeakSet

import numpy as np

from .._checks import not_negative, thread_count
from .._errors import InputError, WorkersLost, warn
from .._fingerprint import digest
from .checkpoint import Checkpoint, Result
from .mapped import Mapped, NotShared, pack, releasing_pages

# A task is a picklable function of the shared object and its own arguments, which returns named arrays.
Task = Callable[..., dict[str, Any]]
Finished = Iterator[tuple[int, Result]]

_local = threading.local()
_RESUME = "With a checkpoint, the same call resumes from where this one stopped"
_WAIT = "MACROIR_WORKER_WAIT"  # the seconds for which a run waits without any worker
_WAIT_AFTER_LOSS, _FIRST_WAIT = 60, 86_400  # The first jobs may be long in the queue.
_had_workers: WeakSet = WeakSet()  # of Dask clients


def stop_signal() -> threading.Event | None:
    """The event that cancels the task on this thread, or None if this is not one of our worker threads."""
    return getattr(_local, "stop", None)


def check_stop(signal: threading.Event | None = None) -> None:
    """Raise if `signal`, or else this thread's, is set. Ctrl-C itself reaches only the main thread."""
    if (stop := signal or stop_signal()) and stop.is_set():
        raise CancelledError


def _call(task: Task, shared: Any, arguments: tuple) -> Result:
    with releasing_pages() if isinstance(shared, Mapped) else nullcontext():
        shared = shared.value if isinstance(shared, Mapped) else shared
        return {key: np.asarray(value) for key, value in task(shared, *arguments).items()}


class Runner:
    """Runs lists of tasks. Each gets `shared` as its first argument, which is sent to a worker only once."""

    def __init__(
        self,
        shared: Any,
        threads: int | None = None,
        executor: Any = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.executor, self.checkpoint, self._stopped = executor, checkpoint, threading.Event()
        self.shared, self.threads = shared, thread_count(threads)
        client = getattr(executor, "_client", executor)  # Dask's own executor wraps a client.
        self.backend: _Threads | _Dask | _Processes
        if executor is None or isinstance(executor, ThreadPoolExecutor):
            self.backend = _Threads(shared, executor, self.threads)
        elif hasattr(client, "scheduler_info"):
            self.backend = _Dask(pack(shared), client)
        elif isinstance(executor, Executor):
            self.backend = _Processes(pack(shared), executor)
        else:
            raise InputError(
                "executor must be a concurrent.futures executor or a Dask client, "
                f"not {type(executor).__name__}"
            )

    def sharing(self, shared: Any, threads: int, executor: Any) -> "Runner":
        """Another runner with this one's checkpoint, which stops when this one does."""
        other = Runner(shared, threads, executor, self.checkpoint)
        other._stopped = self._stopped
        return other

    @property
    def workers(self) -> int:
        """How many tasks an executor runs at once. A cluster whose jobs still wait counts as two."""
        if isinstance(self.backend, _Dask):
            return max(2, sum(self.backend.client.nthreads().values()))
        return getattr(self.executor, "_max_workers", 1)

    def stop(self) -> None:
        """Make a `map` that is running on another thread raise CancelledError."""
        self._stopped.set()

    def serves(self, executor: Any) -> bool:
        """Whether this runner still works for `executor`. Restarting a Dask cluster loses `shared`."""
        lost = isinstance(self.backend, _Dask) and self.backend.shared.status in ("cancelled", "error")
        return executor is self.executor and not lost

    def map(
        self,
        task: Task,
        arguments: Sequence[tuple],
        done: Callable[[], Any] = lambda: None,
        *,
        keys: Sequence[tuple] = (),
        is_whole: Callable[[int, Result], bool] = lambda *_: True,
    ) -> list[Result]:
        """The result of ``task(shared, *call)`` for each tuple `call` of `arguments`, in order.

        `done` is called as each result becomes known. With a checkpoint, `keys` must hold a tuple for each
        call, whose digest names the file that its result is saved in and read from. A saved result is redone
        unless it `is_whole`, for the call of that index.
        """
        names = [digest(*key)[:32] for key in keys] if self.checkpoint else []
        results: dict[int, Result] = {}
        for index, name in enumerate(names):
            if (
                self.checkpoint
                and (stored := self.checkpoint.get(name)) is not None
                and is_whole(index, stored)
            ):
                results[index] = stored
                done()
        left = {index: call for index, call in enumerate(arguments) if index not in results}
        for index, result in self._run(task, left) if left else ():
            results[index] = result
            if self.checkpoint:
                self.checkpoint.put(names[index], result)
            if self._stopped.is_set():
                raise CancelledError
            done()
        return [results[index] for index in range(len(arguments))]

    def _run(self, task: Task, left: dict[int, tuple]) -> Finished:
        """Run the tasks, and send the workers the data themselves if one of them cannot map its file."""
        try:
            for index, result in self.backend.run(task, dict(left), self._stopped):
                del left[index]
                yield index, result
        except NotShared as error:
            assert not isinstance(self.backend, _Threads)
            pack(self.shared)  # This refuses a file that has shrunk.
            warn(
                "data-not-shared",
                f"a worker cannot read {error}; every worker now gets a copy of the data instead",
            )
            self.backend.send(pickle.dumps(self.shared))
            yield from self.backend.run(task, left, self._stopped)
        except BrokenExecutor as error:
            raise WorkersLost(
                f"a worker process died, perhaps for lack of memory ({error}). {_RESUME}"
            ) from None


def completed(
    futures: dict[Future, Any], stopped: threading.Event | None = None
) -> Iterator[tuple[Any, Any]]:
    """Yield each future's label and result as it finishes, including futures that are added meanwhile.

    Closing the generator cancels those that are left.
    """
    try:
        while futures:
            if stopped and stopped.is_set():
                raise CancelledError
            for future in wait(futures, timeout=0.5, return_when=FIRST_COMPLETED).done:
                yield futures.pop(future), future.result()
    finally:
        for future in futures:
            future.cancel()


class _Threads:
    """Runs tasks on our own threads, or on the user's ThreadPoolExecutor."""

    def __init__(self, shared: Any, executor: Executor | None, threads: int) -> None:
        self.shared, self.executor, self.threads = shared, executor, threads

    def run(self, task: Task, arguments: dict[int, tuple], stopped: threading.Event) -> Finished:
        if self.executor is None and self.threads == 1:
            yield from ((index, _call(task, self.shared, call)) for index, call in arguments.items())
            return
        stop = threading.Event()

        def work(call: tuple) -> Result:
            _local.stop = stop
            try:
                return _call(task, self.shared, call)
            finally:
                _local.stop = None

        pool = self.executor or ThreadPoolExecutor(self.threads)
        try:
            yield from completed(
                {pool.submit(work, call): index for index, call in arguments.items()}, stopped
            )
        finally:
            stop.set()
            if self.executor is None:
                pool.shutdown(cancel_futures=True)


# In a worker process, this holds the most recent shared objects by their tokens.
_received: OrderedDict[str, Any] = OrderedDict()


def _call_in_worker(task: Task, token: str, payload: bytes | None, arguments: tuple) -> Result | None:
    """Run a task in a worker process, or return None if the worker first needs the shared object."""
    shared = _received.get(token)
    if shared is None:
        if payload is None:
            return None
        shared = _received[token] = pickle.loads(payload)
        while len(_received) > 8:
            _received.popitem(last=False)
    return _call(task, shared, arguments)


class _Processes:
    """Runs tasks on any other executor.

    An executor gives no way to send data to a particular worker. So a task is first submitted without the
    shared object, and submitted again with it if its worker did not have it yet.
    """

    def __init__(self, payload: bytes, executor: Executor) -> None:
        self.executor = executor
        self.send(payload)

    def send(self, payload: bytes) -> None:
        self.payload, self.token = payload, os.urandom(16).hex()

    def run(self, task: Task, arguments: dict[int, tuple], stopped: threading.Event) -> Finished:
        waiting = deque(arguments)
        futures: dict[Future, int] = {}

        def submit(index: int, payload: bytes | None) -> None:
            future = self.executor.submit(_call_in_worker, task, self.token, payload, arguments[index])
            futures[future] = index

        # With no task queued, the second try goes to the worker that has just asked for the data.
        for _ in range(min(len(waiting), getattr(self.executor, "_max_workers", None) or len(waiting))):
            submit(waiting.popleft(), None)
        for index, result in completed(futures, stopped):
            if result is None:
                submit(index, self.payload)
                continue
            if waiting:
                submit(waiting.popleft(), None)
            yield index, result


class _Dask:
    """Runs tasks on a Dask cluster.

    The shared object is the result of a task, and is not scattered, so that the scheduler can make it again
    if the workers that hold it die.
    """

    def __init__(self, payload: bytes, client: Any) -> None:
        self.client, self._fetcher = client, ThreadPoolExecutor()
        self.send(payload)

    def send(self, payload: bytes) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self.shared = self.client.submit(pickle.loads, payload, pure=False)

    def run(self, task: Task, arguments: dict[int, tuple], stopped: threading.Event) -> Finished:
        from distributed import KilledWorker

        packed = [pickle.dumps(call) for call in arguments.values()]
        submitted = self.client.map(_call_packed, packed, task=task, shared=self.shared, pure=False)
        futures = dict(zip(submitted, arguments, strict=True))
        try:
            # Dask's own as_completed cannot wake to look at `stopped`.
            ended: SimpleQueue = SimpleQueue()
            for future in futures:
                future.add_done_callback(ended.put)
            left, idle_since = len(futures), None
            while left:
                if stopped.is_set():
                    raise CancelledError
                # Results are fetched several at a time, because each fetch costs milliseconds.
                batch = _take(ended, most=left, seconds=0.5)
                left -= len(batch)
                if batch:
                    _had_workers.add(self.client)
                idle_since = None if batch else self._watch(idle_since)
                good = [future for future in batch if future.status == "finished"]
                for some in (good, [*set(batch).difference(good)]):  # The others failed, or were lost.
                    yield from zip((futures[future] for future in some), self._gather(some), strict=True)
        except KilledWorker:
            raise WorkersLost(
                "several workers died while they ran the same task. Their logs say why; usually they "
                f"lack memory, or their jobs end too soon. {_RESUME}"
            ) from None
        finally:
            self.client.cancel([future for future in futures if future.status in ("pending", "lost")])

    def _gather(self, futures: list[Any]) -> list[Result]:
        """The results. If their worker has just died, Dask waits until another has made them again."""
        if not futures:
            return []
        fetching, idle_since = self._fetcher.submit(self.client.gather, futures), None
        while not wait([fetching], timeout=1).done:
            idle_since = self._watch(idle_since)
        return fetching.result()

    def _watch(self, idle_since: float | None) -> float | None:
        """Since when the cluster has had no worker, or None if it has one. Raises once that is too long."""
        if self.client.nthreads():
            _had_workers.add(self.client)
            return None
        is_loss = self.client in _had_workers
        wait = not_negative(
            float(os.environ.get(_WAIT) or (_WAIT_AFTER_LOSS if is_loss else _FIRST_WAIT)), _WAIT
        )
        problem = "no worker is left" if is_loss else "no worker has started"
        if idle_since is None:
            warn(
                "no-workers",
                f"{problem}, so the run waits for one for up to {wait:g} s; {_WAIT} sets that time",
            )
            return time.monotonic()
        if time.monotonic() - idle_since > wait:
            raise WorkersLost(f"{problem}, and none came within {wait:g} s. {_RESUME}")
        return idle_since


def _take(queue: SimpleQueue, *, most: int, seconds: float) -> list[Any]:
    """The items that arrive within so many seconds. Returns at once when it has `most`."""
    items: list[Any] = []
    end = time.monotonic() + seconds
    with suppress(Empty):
        while len(items) < most:
            items.append(queue.get(timeout=max(0, end - time.monotonic())))
    return items


def _call_packed(arguments: bytes, task: Task, shared: Any) -> Result:
    # The arguments are pickled, because Dask would search a tuple for tasks of its own.
    return _call(task, shared, pickle.loads(arguments))
