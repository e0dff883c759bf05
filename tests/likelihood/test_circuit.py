"""The likelihood behind a series resistance, against known values, a stiff solver and simulation."""

import json

import numpy as np
import pytest

from circuit_reference import SODIUM, model_of, random_clamp, recording_of, solved
from macroir import InputError, Likelihood, Model, Protocol, Recording, predict, simulate
from macroir._likelihood.macroscopic.prediction import Predictor
from samples import changed

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
SWEEP, METHODS = [[5, -100, 0], [45, -20, 0], [10, -100, 0]], ["clamp", "covariance", "mean"]
CLAMP = random_clamp(np.random.default_rng(0)) | {"poles": 4}
NOISE = {"white_noise": 2.4, "sample_noise": 1}
TERMS = {
    "slow_noise": [{"variance": "sv", "time": "st"}],
    "rising_noise": [{"intensity": "ri", "time": "rt"}],
}


def with_everything(model):
    """Every noise, and a baseline that depends on the command."""
    parameters = {"sv": 20, "st": 3, "ri": 0.5, "rt": 0.05, "s": 1e-3, "base": 0.1, "nu": 0.5}
    recording = TERMS | {"baseline": "base * (V + 30)", "constant_noise": "nu"}
    return changed(model, parameters=parameters, recording=recording, open_noise={"O": "s * exp(V / 50)"})


def own_mean(model, data, halvings):
    predictor = Predictor(model, [data], halvings)
    return predictor.prediction(predictor.like.slots.vector(None))


@pytest.fixture(scope="module")
def known(shared):
    return json.loads((shared / "expected_whole_cell.json").read_text())


def test_known_means(known, each_module):
    for case in known["means"]:
        model = model_of(known["schemes"][case["scheme"]], case["N"] or 1, case["clamp"])
        data = recording_of(case["clamp"], case["period"], case["sweep"])
        errors = [np.abs(own_mean(model, data, h).mean - case["current"]).max() for h in (0, 1, 3)]
        rounding = 2e-4
        assert errors[0] < 1.2 * case["default_error"] + rounding, case["name"]
        assert errors[1] < errors[0] / 2 + rounding, case["name"]
        assert errors[2] < errors[0] / 16 + rounding, case["name"]


def test_known_likelihoods(known, each_module):
    for case in known["likelihoods"]:
        noises = {key: case[key] for key in NOISE}
        model = model_of(known["schemes"][case["scheme"]], case["N"], case["clamp"], **noises)
        data = recording_of(case["clamp"], case["period"], case["sweep"], case["current"])
        for method, values in case["loglik"].items():
            assert Likelihood(model, data, method)() == pytest.approx(values["default"], abs=1e-4)
            assert Likelihood(model, data, method, halvings=4)() == pytest.approx(values["limit"], abs=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_mean_converges_to_a_stiff_solvers(seed):
    clamp = random_clamp(np.random.default_rng(seed))
    model, data = model_of(SODIUM, 5000, clamp), recording_of(clamp, 0.04, SWEEP)
    current, voltage = solved(model, lambda V: np.array([0, 0, 0.02 * (V - 60), 0]), 5000, clamp, 0.04, SWEEP)
    assert np.abs(predict(model, data).mean - current).max() < 0.007 * np.abs(current).max()
    fine = own_mean(model, data, 4)
    assert np.abs(fine.mean - current).max() < 3e-5 * np.abs(current).max()
    assert np.abs(fine.voltage - voltage).max() < 2e-3
    assert np.abs(voltage - fine.stimuli["V"])[20:50].max() > 1


def prepared(data, how):
    return {
        "samples": lambda: data,
        "bins and blanks": lambda: data.blank(0.5, 0.7).bin(0.2),
        "subtracted": lambda: data.with_whole_cell(leak_subtracted=True),
        "averaged": lambda: Recording.combine([data, data]).average(),
    }[how]()


@pytest.mark.parametrize("how", ["samples", "bins and blanks", "subtracted", "averaged"])
@pytest.mark.parametrize("poles", [0, 4])
@pytest.mark.parametrize("method", METHODS)
def test_gradients_match_differences(method, poles, how):
    clamp = CLAMP | {"poles": poles}
    model = with_everything(model_of(SODIUM, 300, clamp, **NOISE))
    # The second sweep starts where the channels conduct.
    sweeps = [recording_of(clamp, 0.04, sweep) for sweep in (SWEEP, [[9, -55, 0], [20, 0, 0]])]
    data = simulate(model, Recording.combine(sweeps).with_whole_cell(leak_subtracted=how == "subtracted"), 1)
    like = Likelihood(model, prepared(data, how), method)
    x = np.array([model.values[name] for name in like.names])
    value, gradient = like.value_and_grad()
    above, below = (like.batch(x * (1 + step * np.eye(len(x)))) for step in (1e-5, -1e-5))
    assert value == like() == like.batch([x])[0]
    np.testing.assert_allclose(x * list(gradient.values()), (above - below) / 2e-5, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("poles", [0, 4])
@pytest.mark.parametrize("method", METHODS)
def test_without_resistance_the_ideal_likelihood_returns(method, poles):
    clamp = CLAMP | {"poles": poles, "R_set": 0, "R": 1e-8, "C": 1e-6, "g_leak": 0, "offset": 0, "stray": 0}
    model = with_everything(model_of(SODIUM, 300, clamp, **NOISE))
    ideal = Model(**model.to_dict() | {"cell": {}})
    data = simulate(ideal, recording_of(clamp, 0.04, SWEEP), 1).blank(0.5, 0.7).bin(0.08)
    found, expected = (Likelihood(m, data, method).filter(covariance=True) for m in (model, ideal))
    assert found.loglik.sum() == pytest.approx(expected.loglik.sum(), abs=2e-3)
    for name in ("gating", "open_channel", "instrument", "sample_noise", "slow_noise", "rising_noise"):
        a, b = (getattr(x, f"{name}_variance") for x in (found, expected))
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3, err_msg=name)
    np.testing.assert_allclose(found.occupancy, expected.occupancy, atol=1e-5)
    np.testing.assert_allclose(found.covariance, expected.covariance, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("poles", [0, 4])
def test_simulated_sweeps_have_the_predicted_moments_and_white_residuals(poles):
    clamp = CLAMP | {"poles": poles, "R": 0.02, "R_set": 0.019, "correction": 0.3}
    model, protocol = (
        with_everything(model_of(SODIUM, 2000, clamp, **NOISE)),
        recording_of(clamp, 0.04, SWEEP),
    )
    data, expected = simulate(model, Recording.combine([protocol] * 400), 1), own_mean(model, protocol, 2)
    assert np.abs(expected.voltage + 20)[20:50].max() > 8
    rows = data.current.reshape(400, -1)
    errors = np.abs(rows.mean(axis=0) - expected.mean)
    assert (errors < 4 * expected.sd / 20 + 1e-3 * np.abs(expected.mean).max()).all()
    assert np.mean(rows.var(axis=0) / expected.sd**2) == pytest.approx(1, abs=0.05)
    for method in METHODS[:2]:
        z = Likelihood(model, data, method, halvings=2).filter().residual
        assert z.var() == pytest.approx(1, abs=0.03)
        assert abs(z[1:] @ z[:-1]) / len(z) < 0.025


def test_a_leak_subtracted_current_is_the_whole_less_that_without_channels():
    data = recording_of(CLAMP, 0.04, SWEEP)
    whole, passive = (own_mean(model_of(SODIUM, N, CLAMP), data, 0).mean for N in (3000, 1e-9))
    found = own_mean(model_of(SODIUM, 3000, CLAMP), data.with_whole_cell(leak_subtracted=True), 0).mean
    np.testing.assert_allclose(found, whole - passive, atol=1e-7)


@pytest.mark.parametrize("poles", [0, 4])
def test_a_long_gap_and_a_step_within_a_sample(poles):
    model = model_of(SODIUM, 3000, CLAMP, **NOISE)
    steps = Protocol({"V": "mV", "agonist": "uM"}, time="ms").hold(0.21, V=-100, agonist=0).hold(5, V=0)
    protocol = steps.hold(30, V=-80).hold(2.79, V=-20).sample(0.04).with_whole_cell("8 MOhm", "12 pF", 0.5)
    data = simulate(model, protocol.with_lowpass("5 kHz") if poles else protocol, 1)
    gap, blanks = Likelihood(model, data.crop(35)), Likelihood(model, data.blank(None, 35))
    assert gap.data[0].intervals < 100
    assert gap() == pytest.approx(blanks(), abs=0.02)
    assert np.abs(blanks.filter().residual[-70:]).max() < 4


@pytest.mark.parametrize("method", METHODS)
def test_the_units_of_the_model_do_not_matter(method):
    model = model_of(SODIUM, 500, CLAMP, **NOISE)
    data, text = simulate(model, recording_of(CLAMP, 0.04, SWEEP), 1), model.to_dict()
    text["rates"] = {key: f"1000 * {rate.replace('V', '(1000 * V)')}" for key, rate in text["rates"].items()}
    text |= {"units": {"time": "s", "current": "nA"}, "currents": {"O": "g * (V - 0.06)"}}
    other = Model(**text | {"stimuli": {"V": "V", "agonist": "uM"}})
    other = other.with_values({"white_noise": 2.4e-9, "sample_noise": 1e-6})
    shift = data.observed * np.log(1000)
    assert Likelihood(other, data, method)() - shift == pytest.approx(
        Likelihood(model, data, method)(), rel=1e-8
    )


def test_a_waveform_in_many_windows_and_on_threads():
    model, V = model_of(SODIUM, 500, CLAMP, **NOISE), -50 + 40 * np.sin(np.arange(6000) / 70)
    wave = Recording(None, 0.04, {"V": V, "agonist": 0}, units={"time": "ms"}).with_lowpass("5 kHz")
    like = Likelihood(model, simulate(model, wave, 1))
    x = np.array([model.values[name] for name in like.names])
    direction = np.random.default_rng(0).normal(size=len(x)) * x
    below, above = like.batch([x - 1e-6 * direction, x + 1e-6 * direction], threads=2)
    slope = direction @ list(like.value_and_grad(threads=2)[1].values())
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_what_cannot_be_computed_has_a_reason():
    model = model_of(SODIUM, 500, CLAMP, **NOISE)
    like = Likelihood(model, simulate(model, recording_of(CLAMP, 0.04, SWEEP), 1))
    assert like({"resistance": 0.1}) == -np.inf
    assert "the clamp would oscillate" in like.why({"resistance": 0.1})
    assert "[cell] capacitance" in like.why({"capacitance": -1})
    clamp = CLAMP | {"R_set": 0, "poles": 0}
    slow = recording_of(clamp, 2.0, [[2, -100, 0], [30, -62, 0]], np.zeros(32))
    assert "raise `halvings`" in Likelihood(model, slow).why({"N": 1e6, "k": 1e-3, "a": 1})


@pytest.mark.parametrize("method", ["trust", "logit", "independent"])
def test_other_methods_refuse_a_circuit(method):
    data = recording_of(CLAMP | {"poles": 0}, 0.04, SWEEP, np.zeros(60))
    with pytest.raises(InputError, match=f"the method '{method}' cannot model a series resistance"):
        Likelihood(model_of(SODIUM, 500, CLAMP, **NOISE), data, method)
