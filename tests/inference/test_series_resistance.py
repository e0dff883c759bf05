"""Fits behind a series resistance: what they recover, what they warn of, and what they remember."""

import numpy as np
import pytest

import macroir
from circuit_reference import SODIUM
from macroir import Likelihood, Model, Protocol, fit, predict, simulate
from samples import FIXTURES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")]
KEYS = SODIUM | {
    "parameters": SODIUM["parameters"] | {"N": {"value": 6000, "fixed": True}, "noise": 2},
    "units": {"time": "ms"},
    "stimuli": {"V": "mV"},
    "recording": {"channels": "N", "white_noise": "noise"},
}
TRUTH = Model(**KEYS)


def steps(levels=(-50, -35, -20, 0, 30), period=0.04):
    return Protocol({"V": "mV"}, time="ms").hold(0.4, V=-100).hold(3.6, V=levels).sample(period)


def recorded(resistance="8 MOhm", seed=1):
    return simulate(TRUTH, steps().with_whole_cell(resistance, "10 pF"), seed)


def fitted(data, model=TRUTH):
    return fit(Likelihood(model, data, "mean"), effort=0)


def codes(result):
    return {warning.code: warning for warning in result.warnings}


def largest_error(values):
    return max(abs(values[name] / x - 1) for name, x in SODIUM["parameters"].items() if name != "b")


def test_an_ideal_clamp_is_wrong_and_says_so():
    data = recorded()
    right = fitted(data)
    assert largest_error(right.values) < 0.06
    assert not {"series-resistance", "unknown-resistance"} & codes(right).keys()
    bare = steps().with_current(data.current)
    wrong = fitted(bare.with_whole_cell("8 MOhm"))
    assert largest_error(wrong.values) > 0.15
    millivolts = 8e-3 * np.abs(data.current).max()
    assert f"up to {millivolts:.2g} mV from the command" in codes(wrong)["series-resistance"]
    assert "unknown-resistance" in codes(fitted(bare))
    assert not {"series-resistance", "unknown-resistance"} & codes(fitted(bare.with_whole_cell(0))).keys()


def test_transients_determine_the_cell():
    cell = {"cell": {"resistance": "Rs", "capacitance": "Cm"}}
    model = Model(**KEYS | cell | {"parameters": KEYS["parameters"] | {"Rs": 8, "Cm": 10}})
    data = simulate(model, steps().with_lowpass("5 kHz"), 1)
    found = fitted(data, model.with_values({"Rs": 4, "Cm": 20})).values
    assert (found["Rs"], found["Cm"]) == pytest.approx((8, 10), rel=0.01)


def test_sub_steps_are_refined_where_a_current_escapes_the_clamp():
    model = TRUTH.with_values({"N": 50_000})
    data = simulate(model, steps([-62, -58, -54, -50], 0.2).with_whole_cell("8 MOhm", "10 pF"), 1)
    means = [Likelihood(model, data, "mean", halvings=h).filter().mean for h in (0, 7)]
    peak = np.abs(means[1]).max()
    assert np.abs(means[0] - means[1]).max() > 0.02 * peak
    assert np.abs(predict(model, data).mean - means[1]).max() < 0.01 * peak
    result = fitted(data.with_current(means[1] + np.random.default_rng(0).normal(0, 3, 80)), model)
    assert "long-sub-steps" not in codes(result)
    assert largest_error(result.values) < 0.02


def test_a_stored_fit_remembers_the_panel(tmp_path, cli, warned):
    data = recorded()
    (bare := steps().with_current(data.current)).save(table := tmp_path / "cell.csv")
    TRUTH.save(model := tmp_path / "model.toml")
    panel = ["--resistance", "8MOhm", "--capacitance", "10pF"]
    _, found, _ = cli(
        "fit", model, table, *panel, "--method", "mean", "--effort", 0, "--out", tmp_path, "--json"
    )
    again, warnings = warned(predict, macroir.load_result(tmp_path / "fit.json"), bare)
    assert "8 MΩ, 10 pF" in warnings["instrument-of-fit"]
    assert again.rms == pytest.approx(found["mean_rms"])
    assert np.abs(again.voltage - again.stimuli["V"])[again.time > 1].max() > 10
    assert "ideal clamp" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_each_cell_of_a_study_has_its_own_settings():
    cells = [recorded(f"{R} MOhm", R).with_labels(f"cell {R}") for R in (2, 6, 12)]
    study = macroir.population(Likelihood(TRUTH, cells, "mean"), effort=0)
    assert max(largest_error(result.values) for result in study.fits.values()) < 0.08


def test_a_hardware_model_cell(shared):
    data = macroir.read(shared / "data/sodium/model_cell_step.csv").with_lowpass("2 kHz")
    found = fitted(data, Model.load(FIXTURES.parents[1] / "docs/passive.toml")).values
    assert found["Rm"] == pytest.approx(500, rel=0.02)
    assert found["Cm"] == pytest.approx(33, rel=0.1)


def test_a_real_sodium_cell_at_five_compensations(shared):
    data = [
        macroir.read(shared / f"data/sodium/nav_220128_006_{percent:02}.csv")
        .with_lowpass("2 kHz")
        .with_whole_cell("5.99 MOhm", "10.94 pF", percent / 100, percent / 100, leak_subtracted=True)
        for percent in range(0, 100, 20)
    ]
    # An independent implementation reaches 59 pA, and 134 with an ideal clamp.
    assert fitted(data, Model.load(FIXTURES.parents[1] / "docs/sodium.toml")).mean_rms < 59 * 1.05
