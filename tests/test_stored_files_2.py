"""Files that the second release wrote, in fixtures/format2. They must never be regenerated."""

import json
import shutil

import pytest

import macroir
from macroir._files import plain
from macroir._workflows import job
from samples import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
STORED = FIXTURES / "format2"
MODEL = macroir.Model.load(STORED / "model.toml")


def cells():
    return macroir.read_experiment(STORED / "experiment.toml")


DATA_OF_FITS = {
    "fit": cells,
    "sweeps_fit": cells,
    "poor_fit": cells,
    "dwells_fit": lambda: macroir.read_dwells(STORED / "dwells.csv"),
    # That release left out a command of triangles: it took V from the recorded channel, or had none.
    "triangles_fit": lambda: macroir.read(STORED / "triangles.abf")[1].blank("2 ms", "2.3 ms").bin("0.4 ms"),
    "no_voltage_fit": lambda: macroir.read(STORED / "no_voltage.abf", stimuli={"agonist (uM)": 5}).bin(
        "0.4 ms"
    ),
}


def holds(now, then):
    """Whether all that was stored is still there. Results may have gained fields, and models a new layout."""
    if isinstance(then, dict):
        return all(holds(now[key], entry) for key, entry in then.items() if key not in ("kind", "format"))
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    if isinstance(then, str) and then.startswith("format = 1\n"):
        return macroir.Model._restore(now) == macroir.Model._restore(then)
    return now == (pytest.approx(then, rel=1e-12) if isinstance(then, float) else then)


@pytest.mark.parametrize("name", [*DATA_OF_FITS, "evidence", "comparison"])
def test_results_open_whole(name):
    stored = json.loads((STORED / f"{name}.json").read_text(encoding="utf-8"))
    kind = getattr(macroir, stored["kind"].split()[1].title())
    assert holds(plain(kind.load(STORED / f"{name}.json").to_dict()), stored)


@pytest.mark.parametrize("name", DATA_OF_FITS)
def test_a_stored_fit_finds_its_data(name):
    fit = macroir.Fit.load(STORED / f"{name}.json", DATA_OF_FITS[name]())
    assert fit.likelihood(fit.values) == pytest.approx(fit.loglik, rel=1e-9)


def test_local_values_have_their_models():
    assert [round(model.values["N"]) for model in macroir.Fit.load(STORED / "fit.json").models] == [154, 596]
    assert len(macroir.Fit.load(STORED / "sweeps_fit.json").models) == 4


def test_a_belief_behind_a_filter_goes_on():
    sweep = macroir.read(STORED / "cell-a.csv")[0]
    stored = macroir.Belief.load(STORED / "belief.json")
    finished = macroir.advance(MODEL, sweep.crop(0.01, restart=True), stored)
    assert finished.loglik == pytest.approx(macroir.Likelihood(MODEL, sweep)(), rel=1e-9)


def test_a_checkpoint_of_local_parameters_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "_run_task", lambda target, task: pytest.fail(f"{task.stored_name} was redone"))
    saved = shutil.copytree(STORED / "checkpoint", tmp_path / "saved")
    found = macroir.fit(macroir.Likelihood(MODEL, cells()), effort=0, checkpoint=saved, profile=["kon"])
    assert found.values == pytest.approx(macroir.Fit.load(STORED / "fit.json").values, rel=1e-12)


@pytest.mark.slow
def test_draws(tmp_path):
    draws = pytest.importorskip("arviz").from_netcdf(str(STORED / "posterior.nc"))
    assert macroir.summary(draws)["parameters"]["N[1]"]["median"] == pytest.approx(596, rel=0.02)
    macroir.report(draws, tmp_path / "report.html", macroir.Likelihood(MODEL, cells()))
    assert "N[1]" in (tmp_path / "report.html").read_text(encoding="utf-8")
