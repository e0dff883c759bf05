"""Executors, a real Dask cluster on loopback, and checkpoints: none may change a result."""

import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from macroir import (
    InputError,
    Likelihood,
    MacroirWarning,
    Recording,
    compare,
    evidence,
    fit,
    sample,
    simulate,
)
from macroir._execution.checkpoint import Checkpoint
from macroir._execution.mapped import pack
from macroir._execution.runner import Runner
from macroir._likelihood.likelihood import compiled
from macroir._workflows import target
from samples import FIXTURES, changed, jumps, only_free

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
MODEL = only_free("cco", "kon", "koff", "N")
LIKE = Likelihood(MODEL, simulate(MODEL, jumps(), 1))
LOCAL = Likelihood(changed(MODEL, parameters={"N": {"value": 200, "local": True}}), [LIKE.data[0]] * 2)
ROWS = np.exp(np.random.default_rng(0).normal(4, 0.5, (43, 4)))


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(params=["threads", "processes", "dask", "dask executor"])
def executor(request):
    if request.param.startswith("dask"):
        client = request.getfixturevalue("client")
        yield client if request.param == "dask" else client.get_executor()
    else:
        with (
            ThreadPoolExecutor(3)
            if request.param == "threads"
            else ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool
        ):
            yield pool


def mapped_trace(path, count=300_000, mode="r"):
    current = simulate(MODEL, Recording(None, np.full(5000, 2e-4), {"agonist": 5}), 1).current
    np.save(path, np.column_stack([np.zeros(count), np.resize(current, count)]).astype(np.float32))
    return Likelihood(MODEL, Recording(np.load(path, mmap_mode=mode)[1000:, 1], 2e-4, {"agonist": 5}))


@pytest.mark.slow
def test_one_long_trace_is_divided_among_the_workers(executor, tmp_path):
    like = mapped_trace(tmp_path / "long.npy")
    rows = np.array([[10, 100, 200], [-1, 100, 200]])
    assert len(compiled(like).terms[0].core.parts()) > 1
    assert like(executor=executor) == like()
    assert like.value_and_grad(executor=executor) == like.value_and_grad()
    for some in (rows[:1], rows[1:], rows):
        assert np.array_equal(like.batch(some, executor=executor), like.batch(some))
        np.testing.assert_equal(
            like.batch_value_and_grad(some, executor=executor), like.batch_value_and_grad(some)
        )
    np.testing.assert_equal(
        LOCAL.batch_value_and_grad(ROWS, executor=executor), LOCAL.batch_value_and_grad(ROWS)
    )


@pytest.mark.slow
def test_the_command_loglik_runs_on_a_cluster(client, cli, tmp_path):
    LIKE.data[0].save(tmp_path / "jumps.csv")
    command = "loglik", "cco", tmp_path / "jumps.csv", "--grad", "--json"
    assert cli(*command, "--scheduler", client.scheduler.address)[:2] == cli(*command)[:2]


def test_a_mapped_file_is_not_copied_to_workers(tmp_path):
    like = mapped_trace(tmp_path / "long.npy")
    sent = pickle.loads(pickle.dumps(pickle.loads(pack(like))))
    assert len(pack(like)) < 20_000
    assert sent.value() == like()
    assert len(pickle.dumps(sent)) < 20_000
    # A private map, or one whose file is replaced or gone, holds numbers that no worker could find.
    assert len(pack(mapped_trace(tmp_path / "private.npy", mode="c"))) > 1e6
    edited = np.load(tmp_path / "long.npy")
    edited[123_456] = np.nan
    np.save(tmp_path / "new.npy", edited)
    os.replace(tmp_path / "new.npy", tmp_path / "long.npy")
    assert pickle.loads(pack(like))() == like()
    (tmp_path / "long.npy").unlink()
    assert pickle.loads(pack(like))() == like()


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["missing", "different"])
def test_workers_that_cannot_map_the_file_get_the_data(client, tmp_path, fate):
    like = mapped_trace(tmp_path / "long.npy")
    compiled(like).remote(client)
    (tmp_path / "long.npy").unlink()
    if fate == "different":
        np.save(tmp_path / "long.npy", np.zeros((300_000, 2), np.float32))
    with pytest.warns(MacroirWarning, match="a worker cannot read .*long.npy"):
        assert like(executor=client) == like()


@pytest.mark.slow
def test_results_equal_the_local_ones(executor):
    assert np.array_equal(LOCAL.batch(ROWS, executor=executor), LOCAL.batch(ROWS))
    assert fit(LIKE, seed=3, executor=executor).values == fit(LIKE, seed=3).values
    likes = [LIKE, Likelihood(only_free("two_state", "kon", "N"), LIKE.data)]
    remote, local = (compare(likes, effort=0, executor=where) for where in (executor, None))
    assert [entry.to_dict() for entry in remote.models] == [entry.to_dict() for entry in local.models]


@pytest.mark.slow
def test_chains_on_dask_equal_the_local_ones(client):
    pytest.importorskip("nutpie")
    remote, local = (
        sample(LIKE, draws=50, tune=50, chains=2, effort=0, executor=where) for where in (client, None)
    )
    assert np.array_equal(remote.posterior["kon"], local.posterior["kon"])


@pytest.mark.slow
def test_a_command_takes_the_schedulers_address(client, cli):
    command = "fit", "cco", FIXTURES / "cco_200.csv", "--effort", 0, "--json"
    assert cli(*command, "--scheduler", client.scheduler.address)[1] == cli(*command)[1]


@pytest.mark.slow
def test_a_worker_killed_midway(client, monkeypatch):
    expected = evidence(LIKE).to_dict()
    victim, original, calls = min(client.run(os.getpid).values()), Runner.map, []

    def map_and_kill(self, task, arguments, done, **options):
        def count():
            calls.append(done())
            if len(calls) == 7:
                os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))

        return original(self, task, arguments, count, **options)

    monkeypatch.setattr(Runner, "map", map_and_kill)
    assert evidence(LIKE, executor=client).to_dict() == expected
    assert len(calls) > 20
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()


@pytest.mark.slow
def test_a_long_fit_is_divided_among_the_workers(client, tmp_path, monkeypatch):
    like = mapped_trace(tmp_path / "long.npy", 600_000)
    expected, submitted, original = fit(like, effort=0, threads=1), [], type(client).map

    def counted(self, function, calls, **options):
        submitted.append(len(calls))
        return original(self, function, calls, **options)

    monkeypatch.setattr(type(client), "map", counted)
    monkeypatch.setattr(target, "_LEAST_FOR_EXECUTOR", 1)
    np.testing.assert_equal(fit(like, effort=0, executor=client).to_dict(), expected.to_dict())
    assert sum(count > 1 for count in submitted) > 3


@pytest.mark.slow
def test_a_run_that_loses_every_worker_stops_and_then_resumes(client, tmp_path, monkeypatch):
    expected, original, calls = fit(LIKE), Runner.map, []

    def map_and_retire(self, task, arguments, done, **options):
        calls.append(task)
        if len(calls) == 2:
            client.cluster.scale(0)
            while client.nthreads():
                time.sleep(0.05)
        return original(self, task, arguments, done, **options)

    monkeypatch.setattr(Runner, "map", map_and_retire)
    monkeypatch.setenv("MACROIR_WORKER_WAIT", "1")
    try:
        with (
            pytest.warns(MacroirWarning, match="no worker is left, so the run waits for one for up to 1 s"),
            pytest.raises(InputError, match=r"none came within 1 s\. With a checkpoint"),
        ):
            fit(LIKE, executor=client, checkpoint=tmp_path)
    finally:
        client.cluster.scale(2)
        client.wait_for_workers(2)
    assert list(tmp_path.glob("task-*.npz"))
    np.testing.assert_equal(fit(LIKE, executor=client, checkpoint=tmp_path).to_dict(), expected.to_dict())


@pytest.mark.slow
def test_results_that_are_lost_with_the_last_worker_are_not_awaited_for_ever(client, monkeypatch):
    def retire():
        if client.nthreads():
            time.sleep(1.5)  # Meanwhile the other tasks finish.
            client.cluster.scale(0)
            while client.nthreads():
                time.sleep(0.05)

    def slow(shared, seconds):
        time.sleep(seconds)
        return {}

    monkeypatch.setenv("MACROIR_WORKER_WAIT", "1")
    try:
        with pytest.raises(InputError, match="no worker is left"):
            Runner(None, executor=client).map(slow, [(0,), *[(0.3,)] * 8], retire)
    finally:
        client.cluster.scale(2)
        client.wait_for_workers(2)


@pytest.mark.slow
def test_a_dead_worker_process_is_a_plain_error():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(InputError, match="a worker process died"),
    ):
        Runner(1, executor=pool).map(os._exit, [()])


class Counting(ProcessPoolExecutor):
    carried = 0

    def submit(self, function, *arguments):
        self.carried += any(isinstance(argument, bytes) for argument in arguments)
        return super().submit(function, *arguments)


@pytest.mark.slow
def test_the_recording_does_not_travel_with_each_task():
    with Counting(1, multiprocessing.get_context("spawn")) as pool:
        for _ in range(3):
            LOCAL.batch(np.tile(ROWS, (10, 1)), executor=pool)
    assert pool.carried == 1


@pytest.mark.slow
def test_a_killed_and_resumed_run_equals_an_unbroken_one(tmp_path, cli):
    command = [
        "compare",
        "cco",
        "--data",
        str(FIXTURES / "cco_200.csv"),
        "--effort",
        "0.3",
        "--draws",
        "5000",
        "--json",
        "--out",
    ]
    process = subprocess.Popen(
        [sys.executable, "-m", "macroir", *command, tmp_path / "broken"], stdout=subprocess.DEVNULL
    )
    try:
        while (
            len(saved := list(tmp_path.glob("broken/compare-checkpoint/0/task-*.npz"))) < 6
            and process.poll() is None
        ):
            time.sleep(0.01)
    finally:
        process.kill()
        process.wait()
    assert not (tmp_path / "broken/comparison.json").exists()
    saved[0].write_bytes(b"damaged")
    status, _, error = cli(*command, tmp_path / "broken", "--set", "nu2=1")
    assert (status, "made for other data, another model" in error) == (2, True)
    assert cli(*command, tmp_path / "broken")[1] == cli(*command, tmp_path / "whole")[1]
    assert sorted(
        path.name for path in (tmp_path / "broken").iterdir() if not path.name.endswith("checkpoint")
    ) == ["command.txt", "comparison.json", "report.html"]


def test_finished_work_is_not_done_again_nor_used_for_other_data(tmp_path):
    first = fit(LIKE, checkpoint=tmp_path)
    with ThreadPoolExecutor(1) as closed:
        pass
    assert fit(LIKE, checkpoint=tmp_path, executor=closed).values == first.values
    with pytest.raises(InputError, match="made for other data"):
        fit(Likelihood(MODEL, simulate(MODEL, jumps(), 2)), checkpoint=tmp_path)


@pytest.mark.slow
def test_chains_resume_where_they_were_stopped(tmp_path, monkeypatch):
    pytest.importorskip("nutpie")
    options = {"draws": 50, "tune": 50, "chains": 3, "effort": 0, "threads": 1}
    put = Checkpoint.put

    def stop_after_one_chain(self, key, result):
        put(self, key, result)
        if "diverging" in result:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "put", stop_after_one_chain)
        sample(LIKE, checkpoint=tmp_path, **options)
    resumed, whole = sample(LIKE, checkpoint=tmp_path, **options), sample(LIKE, **options)
    assert np.array_equal(resumed.posterior["kon"], whole.posterior["kon"])


def test_a_checkpoint_of_other_numerics_is_refused(tmp_path):
    fit(LIKE, effort=0, checkpoint=tmp_path)
    body = json.loads((manifest := tmp_path / "checkpoint.json").read_text())
    manifest.write_text(json.dumps(body | {"probe": body["probe"] + 0.1}))
    with pytest.raises(InputError, match="computed other values"):
        fit(LIKE, effort=0, checkpoint=tmp_path)


def test_a_refused_run_does_not_block_the_corrected_one(tmp_path):
    with pytest.raises(InputError, match="needs a prior"):
        evidence(Likelihood(changed(MODEL, parameters={"kon": 20}), LIKE.data), checkpoint=tmp_path)
    assert fit(LIKE, effort=0, checkpoint=tmp_path).converged


@pytest.mark.slow
def test_a_finished_command_leaves_other_checkpoints_alone(tmp_path, cli):
    fit(LIKE, effort=0, checkpoint=tmp_path / "compare-checkpoint/0")
    fit(LIKE, effort=0, checkpoint=tmp_path / "fit-checkpoint/mine")
    before = set(tmp_path.glob("*/*/*"))
    assert cli("fit", "cco", FIXTURES / "cco_200.csv", "--effort", 0, "--out", tmp_path)[0] == 0
    assert set(tmp_path.glob("*/*/*")) == before
    assert not list(tmp_path.glob("fit-checkpoint/*.*"))


def test_an_error_in_one_scheme_ends_the_wait_for_the_others():
    class Queued(Executor):
        """Like a cluster whose workers have not started."""

        def submit(self, *_):
            return Future()

    unusable = Likelihood(MODEL, LIKE.data), Likelihood(only_free("cco", "koff"), LIKE.data)
    with pytest.raises(InputError, match="unknown free parameter 'kon'"):
        compare(unusable, start={"kon": 3}, executor=Queued())
