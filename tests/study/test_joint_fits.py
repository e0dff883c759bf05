"""Fits with many local parameters: the jackknife, their curvature and their files, and run-down."""

import json

import numpy as np
import pytest
from scipy import linalg, stats

import macroir
from macroir import Likelihood, Model, Protocol, Recording, fit, simulate
from samples import only_free

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
MODEL = only_free("two_state", "kon", "koff", "N", "i")


def jumps(levels):
    start = Protocol({"agonist": "uM"}).hold(0.005, agonist=0)
    return start.hold(0.02, agonist=levels).hold(0.03, agonist=0).sample(1e-3)


def cells(spread, count=6):
    rng = np.random.default_rng(3)
    models = [
        MODEL.with_values({"koff": 100 * np.exp(rng.normal(0, spread)), "N": 2000}) for _ in range(count)
    ]
    return [simulate(m, jumps([3, 30] * 2), seed=i).with_labels(cell=f"c{i}") for i, m in enumerate(models)]


def running_down(left, sweeps=40, channels=500):
    counts = np.round(channels * left ** np.linspace(0, 1, sweeps))
    return Recording.combine(
        simulate(MODEL.with_values({"N": N}), jumps([30]), seed=seed) for seed, N in enumerate(counts)
    )


def codes(result):
    return {warning.code: warning for warning in result.warnings}


@pytest.mark.parametrize("spread", [0.08, 0.4])
def test_the_jackknife_equals_refitting_without_each_cell(spread):
    model, data = MODEL.with_local("N", "cell"), cells(spread)
    result = fit(Likelihood(model, data), effort=0, priors=False)
    without = [
        fit(Likelihood(model, data[:i] + data[i + 1 :]), effort=0, priors=False).values["koff"]
        for i in range(6)
    ]
    koff = result.parameters["koff"]
    expected = stats.t.ppf(0.95, 5) * np.sqrt(5 * np.log(without).var())
    # It may be wider, since in no direction is it narrower than the cells' own errors.
    assert 0.97 < np.log(koff.high / koff.value) / expected < (1.15 if spread < 0.1 else 1.03)
    assert koff.low < koff.within_low and "koff" in codes(result)["cells-disagree"]
    tau = macroir.relaxations(result, {"agonist": 0}, before={"agonist": 10})
    assert (tau.low.time_constants[0], tau.high.time_constants[0]) == pytest.approx(
        (1 / koff.high, 1 / koff.low), rel=1e-3
    )


def test_mixed_effects_undo_the_bias_of_shared_rates(tmp_path):
    # The cells' rates are a balanced design, so their geometric means are the model's.
    model, rates, data = only_free("cco", "kon", "koff", "beta", "alpha", "N", "i"), {}, []
    for index, (level, signs) in enumerate(zip([2, 6, 20, 60] * 2, linalg.hadamard(8)[:, 4:], strict=True)):
        for name, sign in zip(("kon", "koff", "beta", "alpha"), signs, strict=True):
            rates[name] = model.values[name] * 1.4**sign
        sweeps = simulate(model.with_values(rates | {"N": 1000}), jumps([level] * 10), seed=index)
        data.append(sweeps.with_labels(cell=f"c{index}"))
    result = fit(Likelihood(model.with_local("N", "cell"), data), effort=0)
    assert result.values["i"] > 2 and "mixed-effects" in codes(result)["cells-disagree"]
    for name in (*rates, "i"):
        estimate, truth = result.parameters[name], model.values[name]
        assert estimate.low < truth < estimate.high and estimate.mixed_low < truth < estimate.mixed_high
        assert estimate.mixed == pytest.approx(truth, rel=0.15)
    assert result.parameters["N[0]"].mixed is None
    result.save(tmp_path / "fit.json")
    assert str(macroir.load_result(tmp_path / "fit.json")) == str(result) and "mixed low" in str(result)


def test_mixed_effects_of_precise_cells_are_their_t_interval():
    data = cells(0.4)
    own = np.log([fit(Likelihood(MODEL, cell), effort=0, priors=False).values["koff"] for cell in data])
    koff = fit(Likelihood(MODEL.with_local("N", "cell"), data), effort=0, priors=False).parameters["koff"]
    expected = np.exp(stats.ttest_1samp(own, 0).confidence_interval(0.9))
    assert [koff.mixed_low, koff.mixed_high] == pytest.approx(expected, rel=0.02)


def test_cells_that_are_alike_raise_no_warning():
    assert "cells-disagree" not in codes(fit(Likelihood(MODEL.with_local("N", "cell"), cells(0)), effort=0))


def test_many_copies_have_the_dense_covariance_and_a_small_file(tmp_path):
    like = Likelihood(MODEL.with_local("N", "sweep"), running_down(0.8, 70))
    result = fit(like, effort=0, priors=False)
    x = np.array(list(result.values.values()))
    rows = x * np.exp(1e-5 * np.vstack([np.eye(len(x)), -np.eye(len(x))]))
    up, down = np.split(like.batch_value_and_grad(rows)[1] * rows, 2)
    assert result.covariance == pytest.approx(np.linalg.inv((down - up) / 2e-5), rel=0.01, abs=2e-7)
    result.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["format"] == 2
    again = macroir.load_result(tmp_path / "fit.json")
    assert again.covariance == pytest.approx(result.covariance, rel=1e-6, abs=1e-12)
    assert (tmp_path / "fit.json").stat().st_size < 150_000


@pytest.mark.parametrize(("left", "word"), [(0.8, "runs down"), (1.25, "runs up")])
def test_a_trend_is_named_and_both_cures_work(left, word):
    data = running_down(left)
    warning = codes(fit(Likelihood(MODEL, data), effort=0))["run-down"]
    assert word in warning and "with_run_down" in warning
    smooth, each = (
        fit(Likelihood(model, data), effort=0)
        for model in (MODEL.with_run_down(), MODEL.with_local("N", "sweep"))
    )
    assert smooth.derived["channels_left"].value == pytest.approx(left, rel=0.03)
    for result in (smooth, each):
        assert "run-down" not in codes(result) and result.values["i"] == pytest.approx(1, rel=0.1)


def test_least_squares_determines_a_trend():
    model, data = MODEL.with_run_down(), running_down(0.8)
    result = fit(Likelihood(model.with_fixed("N"), data, "mean"), effort=0)
    assert result.derived["channels_left"].value == pytest.approx(0.8, rel=0.03)
    assert "idle-parameters" not in codes(result)
    assert "channels (N) and" in codes(fit(Likelihood(model, data, "mean"), effort=0))["idle-parameters"]


def test_steady_sweeps_raise_no_warning_and_the_command_says_what_to_type(cli, tmp_path):
    assert "run-down" not in codes(fit(Likelihood(MODEL, running_down(1)), effort=0))
    running_down(0.8).save(tmp_path / "data.csv")
    error = cli("fit", "two_state", tmp_path / "data.csv", "--effort", 0)[2]
    assert "--run-down" in error and "--local N=sweep" in error
    status, _, error = cli("fit", "two_state", tmp_path / "data.csv", "--effort", 0, "--run-down")
    assert status == 0 and "runs down" not in error


def test_the_smooth_trend_is_the_stated_one():
    model = MODEL.with_run_down().with_values({"run_down": 0.3, "run_down_bend": -0.2})
    data = running_down(0.8, 5)
    s = np.linspace(0, 1, 5)
    counts = 200 * np.exp(-0.3 * s + 0.2 * s * (1 - s))
    expected = sum(Likelihood(MODEL, sweep)({"N": N}) for sweep, N in zip(data, counts, strict=True))
    assert Likelihood(model, data)() == pytest.approx(expected, rel=1e-12)
    assert Likelihood(Model(**model.to_dict()), data)() == pytest.approx(expected, rel=1e-12)
