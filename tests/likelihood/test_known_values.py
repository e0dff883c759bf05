"""Values from an independent implementation, on real recordings."""

import json

import numpy as np
import pytest

from macroir import Likelihood, MacroirWarning, Model, read
from samples import FIXTURES


@pytest.mark.usefixtures("each_module")
def test_every_expected_value_and_gradient(shared):
    for case in json.loads((shared / "expected.json").read_text())["likelihood"]:
        model = Model.load(shared / case["model"])
        like = Likelihood(model, read(shared / case["data"]), case["method"])
        value, gradient = like.value_and_grad(case["set"])
        assert value == pytest.approx(case["loglik"], rel=1e-8), case
        if "gradient" in case:
            assert like.names == list(case["gradient"])
            x = np.array([(model.values | case["set"])[name] for name in like.names])
            found, expected = x * list(gradient.values()), x * list(case["gradient"].values())
            assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max(), case


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("clamp", -391.222366501),
        ("trust", -390.792276646),
        ("covariance", -391.90556003),
        ("independent", -470.04742885),
    ],
)
def test_the_simulated_record(method, expected):
    assert Likelihood(
        Model.load("cco"), read(FIXTURES / "cco_200.csv"), method
    ).filter().loglik.sum() == pytest.approx(expected, rel=1e-9)


@pytest.mark.usefixtures("each_module")
def test_trust_rejects_half_of_p2x2_and_says_so(shared):
    like = Likelihood(Model.load("p2x2_IX"), read(shared / "data/p2x2/p2x2.csv"), "trust")
    with pytest.warns(MacroirWarning, match="rejected 526 of 1,056"):
        assert like() == pytest.approx(-2650.08, abs=0.005)
    assert like.filter().rejected.sum() == 526


def test_the_macrodr_pair_is_the_table(shared):
    folder = shared / "data/p2x2"
    pair = read(
        folder / "Moffatt_Hume_2007_ATP_time_recording.txt",
        protocol=folder / "Moffatt_Hume_2007_ATP_time_idealized_2.txt",
        rate=50_000,
        columns={"ATP_concentration": "ATP (uM)"},
    )
    model = Model.load("p2x2_IX")
    assert Likelihood(model, pair)() == pytest.approx(
        Likelihood(model, read(folder / "p2x2.csv"))(), rel=1e-13
    )


@pytest.mark.usefixtures("each_module")
def test_logit_on_the_simulated_record():
    assert Likelihood(Model.load("cco"), read(FIXTURES / "cco_200.csv"), "logit")() == pytest.approx(
        -391.16, abs=0.01
    )


def test_logit_on_p2x2(shared):
    assert Likelihood(Model.load("p2x2_IX"), read(shared / "data/p2x2/p2x2.csv"), "logit")() == pytest.approx(
        -2433.7, abs=0.1
    )
