"""A model's own current and its summaries, against closed forms and simulations."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

import macroir
from macroir import InputError, Likelihood, MacroirWarning, Model, Protocol, Recording, predict, simulate
from samples import changed, jumps, only_free

ON, OFF, CHANNELS, WHITE = 20.0, 100.0, 200, 2.5e-4
TWO_STATE = Model.load("two_state")
GATED = Model(
    states=["C", "O", "I"],
    units={"time": "ms"},
    stimuli={"V": "mV"},
    parameters={"g": 0.02, "N": 1000},
    rates={
        "C -> O": "3 * exp(V / 20)",
        "O -> C": "0.1 * exp(-V / 20)",
        "O -> I": 0.2,
        "I -> O": "0.001 * exp(-V / 20)",
    },
    currents={"O": "g * (V - 50)"},
    recording={"channels": "N", "baseline": "0.5 * V", "white_noise": 0.1},
)
VOLTAGES = np.arange(-100, 51, 15)
STEPS = Protocol({"V": "mV"}, time="ms").hold(2, V=-100).hold(50, V=VOLTAGES).hold(10, V=0).hold(2, V=-100)
quietly = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")


def test_two_states_have_their_closed_form():
    step, level = 1e-3, 5
    found = predict(
        TWO_STATE, Protocol({"agonist": "uM"}).hold(step, agonist=0).hold(0.1, agonist=level).sample(step)
    )
    rate, limit = ON * level + OFF, ON * level / (ON * level + OFF)
    edges = np.arange(101) * step
    opened = limit * (1 - np.exp(-rate * edges))
    assert_allclose(found.occupancy[1:, 1], opened[1:], rtol=1e-10)
    assert_allclose(found.open_probability[1:], opened[1:], rtol=1e-10)
    assert_allclose(found.mean[1:], -CHANNELS * (limit - np.diff(opened) / (rate * step)), rtol=1e-10)
    x = rate * step
    gating = CHANNELS * limit * (1 - limit) * 2 * (x - 1 + np.exp(-x)) / x**2
    assert_allclose(found.sd[[0, -1]] ** 2, [WHITE / step, gating + WHITE / step], rtol=1e-7)
    assert (found.rms, found.low, found.high) == (None, None, None)


def test_the_mean_passes_through_the_filter():
    jump = Protocol({"agonist": "uM"}).hold(1e-3, agonist=0).hold(4e-3, agonist=100).sample(1e-4)
    fine = np.arange(4001) * 1e-6
    plain = -CHANNELS * 2000 / 2100 * (1 - np.exp(-2100 * fine))
    bessel = signal.bessel(4, 2 * np.pi * 1500, analog=True, norm="mag")
    expected = signal.lsim(bessel, plain, fine)[1][:-1:100]
    assert_allclose(predict(TWO_STATE, jump.with_lowpass(1500)).mean[10:], expected, atol=1e-3)
    binned = predict(TWO_STATE, jump.with_lowpass(1500).bin(5e-4)).mean[2:]
    assert_allclose(binned, expected.reshape(-1, 5).mean(axis=1), atol=1e-3)


@pytest.mark.parametrize("averaged", [1, 4])
def test_simulations_have_the_mean_and_the_spread(averaged):
    noises = {"sample_noise": 0.3, "slow_noise": [{"variance": 1, "time": 0.01}]}
    model = changed(Model.load("cco").with_values({"N": 20}), recording=noises)
    jump = (
        Protocol({"agonist": "uM"})
        .hold(2e-3, agonist=0)
        .hold(8e-3, agonist=50)
        .sample(2e-4)
        .with_lowpass(1000)
    )
    sweeps = simulate(model, Recording.combine([jump] * 1600), seed=1).bin(1e-3)
    currents = sweeps.current.reshape(-1, averaged, 10).mean(axis=1)
    found = predict(model, sweeps[:averaged].average() if averaged > 1 else sweeps[0])
    assert np.abs((currents.mean(axis=0) - found.mean) / found.sd).max() < 3.5 / np.sqrt(len(currents))
    assert_allclose(currents.std(axis=0), found.sd, rtol=3.5 / np.sqrt(2 * len(currents)))


def test_the_data_never_correct_it_and_are_converted():
    data = simulate(TWO_STATE, jumps(), seed=1).blank(0.01, 0.012)
    found, bare = predict(TWO_STATE, data), predict(TWO_STATE, jumps())
    assert_allclose([found.mean, found.sd], [bare.mean, bare.sd], rtol=1e-12)
    assert found.rms == pytest.approx(np.sqrt(np.nanmean((data.current - bare.mean) ** 2)))
    units = {"current": "nA", "time": "s"}
    other = [Recording(own.current / 1000, own.duration, own.stimuli, units=units) for own in data]
    assert predict(TWO_STATE, other).rms == pytest.approx(found.rms)
    assert_allclose(predict(TWO_STATE, data, values={"N": 400}).mean, 2 * found.mean)


def line(seed=0):
    """A linear regression, whose band is in the textbooks."""
    model = Model(
        states=["C"],
        stimuli={"x": ""},
        parameters={name: {"value": 1, "scale": "linear", "prior": {"mean": 0, "sd": 1e3}} for name in "ab"},
        recording={"channels": 100, "baseline": "a + b * x", "constant_noise": 1},
    )
    x = np.linspace(0, 1, 50)
    like = Likelihood(model, Recording(2 + 3 * x + np.random.default_rng(seed).normal(size=50), 1, {"x": x}))
    new = np.array([-1, 0.5, 4])
    half_width = stats.norm.ppf(0.95) * np.sqrt(1 / 50 + (new - x.mean()) ** 2 / np.sum((x - x.mean()) ** 2))
    return like, Recording(None, 1, {"x": new}), half_width


def test_the_band_of_a_fit():
    like, new, half_width = line()
    result = macroir.fit(like, effort=0)
    found = predict(result, new)
    assert_allclose([found.mean - found.low, found.high - found.mean], [half_width] * 2, rtol=1e-4)
    assert (predict(result, new, level=0.5).high < found.high).all()
    assert predict(result).rms == pytest.approx(result.mean_rms, rel=1e-9)


@pytest.mark.slow
@quietly
def test_the_band_of_draws():
    pytest.importorskip("nutpie")
    like, new, half_width = line()
    found = predict(macroir.sample(like, effort=0, draws=300), new)
    assert_allclose((found.high - found.low) / 2, half_width, rtol=0.15)
    assert_allclose(found.sd, np.hypot(1, half_width / stats.norm.ppf(0.95)), rtol=0.1)


@quietly
def test_local_copies_go_to_their_sweeps_or_are_averaged(tmp_path):
    model = changed(only_free("two_state", "kon"), parameters={"N": {"value": 200, "local": "sweep"}})
    sweeps = [simulate(model, jumps()[2], N, values={"N": N}) for N in (300, 1200)]
    result = macroir.fit(Likelihood(model, Recording.combine(sweeps)), effort=0)
    result.save(tmp_path / "fit.json")
    models = macroir.Fit.load(tmp_path / "fit.json").models
    assert_allclose([own.values["N"] for own in models], [300, 1200], rtol=0.1)
    each = [predict(own, sweeps[0]).mean for own in models]
    assert_allclose(predict(result).mean, np.concatenate(each))
    with pytest.warns(MacroirWarning, match="copies of N .* their average is used"):
        assert_allclose(predict(result, jumps()[2]).mean, -np.sqrt(each[0] * each[1]))
    macroir.report(result, tmp_path / "report.html")


@quietly
def test_the_command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = simulate(TWO_STATE, jumps(), seed=1)
    data.save("data.csv")
    expected = predict(TWO_STATE, data)
    _, found, _ = cli("predict", "two_state", "data.csv", "--out", "out.csv", "--json")
    assert_allclose([found["mean"], found["sd"]], [expected.mean, expected.sd])
    assert found["rms"] == pytest.approx(expected.rms)
    with open("out.csv", encoding="utf-8") as file:
        assert_allclose([float(row["mean (pA)"]) for row in csv.DictReader(file)], expected.mean)

    (tmp_path / "steps.csv").write_text("duration (ms),agonist (uM)\n1,0\n4,100\n", encoding="utf-8")
    _, found, _ = cli("predict", "two_state", "steps.csv", "--step", "0.1ms", "--lowpass", "1kHz", "--json")
    jump = Protocol({"agonist": "uM"}).hold(1e-3, agonist=0).hold(4e-3, agonist=100).sample(1e-4)
    assert found["rms"] is None
    assert_allclose(found["mean"], predict(TWO_STATE, jump.with_lowpass(1000)).mean, atol=1e-9)

    macroir.fit(Likelihood(TWO_STATE, data), effort=0).save("fit.json")
    _, found, _ = cli("predict", "fit.json", "data.csv", "--json")
    assert np.all(np.less(found["low"], found["high"]))
    for option in ("--out", "--plot"):
        status, _, error = cli("predict", "two_state", "data.csv", option, "data.csv")
        assert (status, "this is an input" in error) == (2, True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: predict(TWO_STATE), "nothing to predict"),
        (lambda: predict("two_state", jumps()), "not str"),
        (lambda: predict(TWO_STATE, STEPS), r"protocol.sample\(step\)"),
        (lambda: predict(TWO_STATE, jumps(), level=0.5), "a model has no band"),
        (lambda: predict(TWO_STATE, jumps(), values={"konn": 1}), "did you mean 'kon'"),
        (lambda: macroir.relaxations(TWO_STATE), "a value is needed for agonist"),
        (lambda: macroir.curves(predict(GATED, STEPS.sample(1)), start=2), "both the start and the end"),
        (
            lambda: macroir.curves(
                predict(GATED, STEPS.hold([3, 9] * 5 + [3], V=0).hold(5, V=-50).sample(1))
            ),
            "different times",
        ),
        (
            lambda: macroir.curves(
                predict(GATED, Protocol({"V": "mV"}).hold(0, V=0).ramp(1, V=50).sample(0.01))
            ),
            "no step",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_curves_match_the_matrix_exponential_and_the_data():
    found = macroir.curves(predict(GATED, simulate(GATED, STEPS.sample(0.05), seed=1)))
    assert list(found) == ["peak", "steady", "open probability", "activation", "availability"]
    start = linalg.null_space(GATED.rate_matrix({"V": -100}).T)[:, 0]

    def course(V, occupancy, count):
        step, rows = linalg.expm(0.05 * GATED.rate_matrix({"V": V})), [occupancy]
        for _ in range(count):
            rows.append(rows[-1] @ step)
        return np.array(rows)

    during = np.array([course(V, start / start.sum(), 1000) for V in VOLTAGES])
    later = np.array([course(0, own[-1], 200)[:, 1].max() for own in during])
    peaks, full = during[:, :, 1].max(axis=1), 20 * (VOLTAGES - 50)
    assert found["peak"].levels.tolist() == VOLTAGES.tolist()
    assert_allclose(found["peak"].model, full * peaks, rtol=0.02)
    assert_allclose(found["steady"].model, full * during[:, -100:, 1].mean(axis=1), rtol=0.01)
    assert_allclose(found["activation"].model[:-2], peaks[:-2] / peaks[:-2].max(), atol=0.02)
    assert np.isnan(found["activation"].model[-1])  # the reversal potential
    assert_allclose(found["availability"].model, later / later.max(), atol=0.01)
    assert_allclose(found["peak"].data, found["peak"].model, atol=50)
    assert_allclose(found["availability"].data, found["availability"].model, atol=0.06)


def test_tails_repeats_and_chosen_steps():
    tails = Protocol({"V": "mV"}, time="ms").hold(10, V=-80).hold(2000, V=[-60, -20, 20]).hold(100, V=-120)
    assert "tail activation" in macroir.curves(predict(Model.load("herg"), tails.sample(2)))
    repeats = macroir.curves(predict(TWO_STATE, jumps()[[1, 1, 1]]))["peak"]
    assert (repeats.against, repeats.levels.tolist()) == ("sweep", [0, 1, 2])
    jump = Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.2, agonist=[5, 45]).hold(0.05, agonist=0)
    slowly = macroir.curves(predict(TWO_STATE, jump.sample(1e-3).with_exchange_time("5 ms")))["steady"]
    assert_allclose([slowly.levels, slowly.model], [[5, 45], [-100, -180]], rtol=1e-3)
    whole = predict(GATED, STEPS.sample(0.5))
    assert_allclose(
        macroir.curves(whole, start=2, end="0.052 s")["steady"].model, macroir.curves(whole)["steady"].model
    )


@pytest.mark.parametrize("oscillating", [False, True])
def test_relaxations_add_up_to_the_matrix_exponential(oscillating):
    cycle = {"C -> O": "1 + V / 10", "O -> I": 3, "I -> C": 3}
    model = Model(**GATED.to_dict() | {"rates": cycle}) if oscillating else GATED
    found = macroir.relaxations(model, {"V": 20}, before={"V": -5})
    assert (found.frequencies > 0).any() == oscillating
    start = linalg.null_space(model.rate_matrix({"V": -5}).T)[:, 0]
    for time in (0, 0.1, 1, 10, 1e4):
        expected = -600 * (start / start.sum() @ linalg.expm(time * model.rate_matrix({"V": 20})))[1]
        waves = np.exp(-time / found.time_constants) * np.cos(
            2 * np.pi * found.frequencies * time + found.phases
        )
        assert found.steady + found.amplitudes @ waves == pytest.approx(expected, rel=1e-8)
    assert found.open_probability == pytest.approx(found.steady / -600)


def test_equal_rates_in_a_row_have_no_amplitudes():
    model = Model(
        states=["A", "B", "O"],
        rates={"A -> B": 5, "B -> O": 5},
        currents={"O": 2},
        initial={"occupancy": {"A": 1}},
    )
    found = macroir.relaxations(model)
    assert_allclose([*found.time_constants, found.steady], [0.2, 0.2, 2])
    assert np.isnan(found.amplitudes).all()


def test_open_probability():
    levels = np.array([0, 1e-6, 1, 1e6])
    bound = 20 * levels / 100
    expected = 3 * bound / (1 + 4 * bound)
    assert_allclose(macroir.open_probability(Model.load("cco"), {"agonist": levels}), expected, rtol=1e-10)
