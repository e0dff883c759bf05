"""Files of each format version, written by the first release that had it. They must never be regenerated."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import macroir
from macroir._algorithms.folding import Frame
from macroir._algorithms.importance import DrawAndEvaluate
from macroir._algorithms.mixture import Mixture
from macroir._algorithms.modes import Mode
from macroir._algorithms.nested import NestedRun
from macroir._algorithms.polish import Polish, TrySwaps
from macroir._algorithms.profiles import ProfileSide
from macroir._algorithms.search import Hop
from macroir._algorithms.segments import JumpKernel, JumpSegment, NutsSegment
from macroir._algorithms.tails import FollowTail
from macroir._algorithms.tasks import Streams
from macroir._files import plain
from macroir._fingerprint import digest
from macroir._workflows import job
from samples import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
STORED = FIXTURES / "format1"
MODEL, DATA = macroir.Model.load(STORED / "model.toml"), macroir.read(STORED / "recording.csv")
LIKE = macroir.Likelihood(MODEL, DATA)


@pytest.mark.parametrize("kind", [macroir.Fit, macroir.Evidence, macroir.Comparison])
def test_results_open_whole(kind):
    path = STORED / f"{kind.__name__.lower()}.json"
    stored, loaded = json.loads(path.read_text(encoding="utf-8")), plain(kind.load(path).to_dict())
    for key in ("kind", "format", "correlation", "aic", "bic"):
        stored.pop(key, None)
    if "model" in stored:  # Its text may be laid out in another way.
        assert macroir.Model._restore(loaded["model"]) == macroir.Model._restore(stored.pop("model"))
    # The schemes in a comparison have gained fields since, which the file does not have.
    for now, then in zip(loaded.get("models", ()), stored.pop("models", ()), strict=True):
        assert {key: now[key] for key in then} == then
    for name, then in stored.pop("parameters", {}).items():  # So have the estimates.
        assert {key: loaded["parameters"][name][key] for key in then} == then
    assert {key: loaded[key] for key in stored} == stored


@pytest.mark.slow
def test_the_model_and_the_recording_give_the_stored_fit(tmp_path):
    fit = macroir.Fit.load(STORED / "fit.json", DATA)
    assert LIKE(fit.values) == pytest.approx(fit.loglik, rel=1e-10)
    assert MODEL.parameters["kon"].bounds == (1, float("inf"))
    macroir.report(fit, tmp_path / "report.html")
    assert "kon" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_dwells():
    dwells = macroir.read_dwells(STORED / "dwells.csv")
    assert (len(dwells), dwells.duration.sum(), dwells.units["agonist"]) == (2, pytest.approx(0.024), "uM")


def test_a_belief_goes_on():
    stored, fresh = macroir.Belief.load(STORED / "belief.json"), macroir.advance(MODEL, DATA[0])
    assert macroir.advance(MODEL, DATA[1], stored).loglik == pytest.approx(
        macroir.advance(MODEL, DATA[1], fresh).loglik
    )


@pytest.fixture
def computed(monkeypatch):
    """The stored names of the tasks that are run, and so were not read from a checkpoint."""
    names, run = [], job._run_task

    def recording_run(target, task, **division):
        names.append(task.stored_name)
        return run(target, task, **division)

    monkeypatch.setattr(job, "_run_task", recording_run)
    return names


def test_a_checkpoint_of_a_fit_resumes(tmp_path, computed):
    saved = shutil.copytree(STORED / "checkpoint", tmp_path / "saved")
    found = macroir.fit(LIKE, effort=0, checkpoint=saved)
    assert computed == []
    assert (saved / "checkpoint.json").read_text() == (STORED / "checkpoint/checkpoint.json").read_text()
    assert found.values == pytest.approx(macroir.Fit.load(STORED / "fit.json").values, rel=1e-12)

    # A run that was interrupted between two tasks does only the second.
    (saved / "task-ec21af19cc007a8a3b55ef3ffc10b848.npz").unlink()
    assert macroir.fit(LIKE, effort=0, checkpoint=saved).values == pytest.approx(found.values, rel=1e-3)
    assert computed == ["_polish"]


def rounding():
    """A digest of how numpy and scipy round on this machine. It uses none of macroir's numerics."""
    x = np.random.default_rng(0).random((2000, 2))
    matrix = (x.T * x[:, 0]) @ x
    parts = [
        *np.linalg.eigh(matrix),
        np.linalg.cholesky(matrix),
        np.linalg.inv(matrix),
        x @ matrix,
        x[:, 0] @ x,
    ]
    parts += [np.exp(x), np.log(x), np.log1p(x), special.ndtri(x), special.logsumexp(x, axis=1)]
    return digest(*parts)[:16]


def test_a_checkpoint_of_an_evidence_resumes(tmp_path, computed):
    saved = shutil.copytree(STORED / "checkpoint-evidence", tmp_path / "saved")
    found = macroir.evidence(LIKE, effort=0, draws=500, checkpoint=saved)
    stored = macroir.Evidence.load(STORED / "checkpoint-evidence.json")
    assert found.log_evidence == pytest.approx(stored.log_evidence, abs=1e-6)
    # The keys of the later tasks hold every bit of a proposal, so they match only where it rounds alike.
    assert set(computed) <= (set() if rounding() == "1690abdb25aa2b56" else {"_follow", "_evaluate"})


POINT, ONES = np.array([3.0, 5.3]), np.ones(2)
COVARIANCE = np.array([[0.01, -0.002], [-0.002, 0.001]])
FRAME = Frame(orders=np.array([[0, 1]]), centre=POINT, root=np.array([[0.1, 0], [-0.02, 0.02]]))
MIXTURE = Mixture(np.ones(1), POINT[None], COVARIANCE[None], np.arange(1))
# The folder checkpoint-tasks holds the release's result for each of these.
TASKS = [
    Hop(seed=7, chain=1, round=2, centre=POINT, scales=ONES, best=Mode(-70.0, point=POINT + 0.25), ascents=4),
    Polish(POINT),
    TrySwaps(POINT),
    ProfileSide(POINT, COVARIANCE, ONES, index=1, sign=-1, depth=2.5),
    FollowTail(POINT, COVARIANCE / 25, ONES, index=0, sign=1, floor=-68.0),
    DrawAndEvaluate(Streams.IMPORTANCE.at(7, 2, 3), MIXTURE),
    NestedRun(Streams.NESTED.at(7, 1), live_points=10),
    NutsSegment(Streams.NUTS.at(7, 0, 1, 500), FRAME, POINT + 0.125, tune=20, draws=10, target_accept=0.8),
    JumpSegment(
        Streams.JUMPS.at(7, 0, 1, 500),
        JumpKernel(FRAME, MIXTURE, lengths=np.array([3, 7])),
        POINT + 0.125,
        step_size=0.5,
        draws=10,
        target_accept=0.8,
    ),
]


@pytest.mark.parametrize("task", TASKS, ids=lambda task: task.stored_name)
def test_each_kind_of_task_is_read_from_a_checkpoint(task, tmp_path, computed):
    resumed = job.Job(LIKE, checkpoint=shutil.copytree(STORED / "checkpoint-tasks", tmp_path / "saved"))
    (stored,) = resumed(resumed.target, [task])
    assert computed == []
    # The other two are run by libraries whose random numbers may change between their versions.
    if not isinstance(task, NestedRun | NutsSegment):
        for name, value in vars(task.run(resumed.target)).items():
            assert_allclose(getattr(stored, name), value, rtol=1e-5, atol=1e-9, err_msg=name)


@pytest.mark.slow
def test_draws():
    draws = pytest.importorskip("arviz").from_netcdf(str(STORED / "posterior.nc"))
    assert macroir.summary(draws)["parameters"]["kon"]["median"] == pytest.approx(
        float(draws.posterior["kon"].median())
    )
