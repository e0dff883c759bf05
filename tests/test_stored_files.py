"""Files of each format version, written by the first release that had it. They must never be regenerated."""

import json
import shutil

import pytest

import macroir
from macroir._files import plain
from samples import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
STORED = FIXTURES / "format1"
MODEL, DATA = macroir.Model.load(STORED / "model.toml"), macroir.read(STORED / "recording.csv")
LIKE = macroir.Likelihood(MODEL, DATA)


@pytest.mark.parametrize("kind", [macroir.Fit, macroir.Evidence, macroir.Comparison])
def test_results_open_whole(kind):
    path = STORED / f"{kind.__name__.lower()}.json"
    stored, loaded = json.loads(path.read_text(encoding="utf-8")), plain(kind.load(path).to_dict())
    derived = {"kind", "format", "correlation", "aic", "bic"}
    assert {key: loaded[key] for key in stored.keys() - derived} == {
        key: stored[key] for key in stored.keys() - derived
    }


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


def test_a_checkpoint_resumes(tmp_path):
    shutil.copytree(STORED / "checkpoint", tmp_path / "saved")
    found = macroir.fit(LIKE, effort=0, checkpoint=tmp_path / "saved")
    assert (tmp_path / "saved/checkpoint.json").read_text() == (
        STORED / "checkpoint/checkpoint.json"
    ).read_text()
    assert found.values == pytest.approx(macroir.Fit.load(STORED / "fit.json").values, rel=1e-3)


def test_draws():
    draws = pytest.importorskip("arviz").from_netcdf(str(STORED / "posterior.nc"))
    assert macroir.summary(draws)["parameters"]["kon"]["median"] == pytest.approx(
        float(draws.posterior["kon"].median())
    )
