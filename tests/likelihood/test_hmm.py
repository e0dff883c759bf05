"""The likelihood of the raw trace of a few channels: against brute force, simulation and known values."""

import itertools
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

import macroir
from macroir import InputError, Likelihood, Model, Protocol, Recording
from macroir._likelihood.compiled import CompiledLikelihood
from macroir._likelihood.options import Options

STEP = 2e-5
UNITS = {"time": "s", "current": "pA"}


def patch(channels=2, **recording):
    """A scheme with a sublevel, whose baseline depends on the stimulus."""
    parameters = {"kon": 400, "off": 3000, "up": 6000, "down": 2000, "i_sub": 0.8, "i": 2, "s": 1e-6}
    parameters |= {"N": {"value": channels, "fixed": True}, "leak": {"value": 1.5, "scale": "linear"}}
    parameters |= {"white": 2e-6, "digitiser": 5e-4, "size": 0.04, "time": 0.01, "fast": 2e-5, "brief": 5e-6}
    return Model(
        states=["C", "S", "O"],
        stimuli={"A": "uM"},
        parameters=parameters,
        rates={"C -> S": "kon * A", "S -> C": "off", "S -> O": "up", "O -> S": "down"},
        currents={"S": "i_sub", "O": "i"},
        open_noise={"O": "s"},
        recording={"channels": "N", "baseline": "leak + A / 50", "white_noise": "white"}
        | {"sample_noise": "digitiser"}
        | recording,
    )


def flicker(channels, **recording):
    return Model(
        states=["C", "O"],
        parameters={"beta": 4000, "alpha": 9000, "i": 1, "white": 2e-6, "digitiser": 1e-3},
        rates={"C -> O": "beta", "O -> C": "alpha"},
        currents={"O": "i"},
        recording={"channels": channels, "white_noise": "white", "sample_noise": "digitiser"} | recording,
    )


SLOW = {"slow_noise": [{"variance": "size", "time": "time"}]}
RISING = {"rising_noise": [{"intensity": "fast", "time": "brief"}]}
# The agonist arrives in the middle of a sample.
JUMP = Protocol({"A": "uM"}).hold(20.4 * STEP, A=0).hold(129.6 * STEP, A=10).sample(STEP)


def simulated(model, samples, poles=4, seed=1):
    return macroir.simulate(model, samples.with_lowpass("10 kHz", poles) if poles else samples, seed=seed)


def steady(count):
    return Protocol({"A": "uM"}).hold(count * STEP, A=5).sample(STEP)


def differences(like, step=1e-5):
    x = np.array([like.model.values[name] for name in like.names])
    above, below = (like.batch(x * (1 + sign * step * np.eye(len(x)))) for sign in (1, -1))
    return (above - below) / (2 * step), x


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("channels", [1, 2])
def test_behind_a_very_fast_filter_it_is_the_sum_over_all_paths_of_the_channels(channels):
    model = patch(channels, white_noise=0).with_values({"digitiser": 0.2, "s": 1e-30})
    y = np.array([1.7, 2.9, np.nan, 4.1, 3.3])
    data = Recording(y, STEP, {"A": 5}, units=UNITS | {"A": "uM"}, sample_rate=1 / STEP).with_lowpass(1e12, 1)
    Q = model.rate_matrix({"A": 5})
    P, start = linalg.expm(Q * STEP), linalg.null_space(Q.T)[:, 0]
    own = np.array(list(itertools.product(range(3), repeat=len(y))))
    prior = start[own[:, 0]] / start.sum() * P[own[:, :-1], own[:, 1:]].prod(axis=1)
    chosen = np.indices([len(own)] * channels).reshape(channels, -1)
    current = 1.6 + np.array([0, 0.8, 2])[own[chosen]].sum(axis=0)
    weight = prior[chosen].prod(axis=0) * np.nanprod(stats.norm.pdf(y, current, np.sqrt(0.2)), axis=1)
    assert Likelihood(model, data, "hmm")() == pytest.approx(np.log(weight.sum()), abs=1e-6)

    term = CompiledLikelihood(model, [data], Options("hmm")).terms[0]
    number_open = (own[chosen] > 0).sum(axis=0)
    for level, probability in zip(term.levels_of(x := model._vector()), term.smooth(x).T, strict=True):
        is_there = (number_open == level[1:].sum()) & ((own[chosen] == 2).sum(axis=0) == level[2])
        assert_allclose(probability, weight @ is_there / weight.sum(), atol=1e-6)


def over_unmerged_paths(model, y):
    """One channel of two states behind four poles, with a Kalman filter for each of its paths."""
    A, b, c, _ = signal.tf2ss(*signal.bessel(4, 2 * np.pi * 0.2, analog=True, norm="mag"))
    Q, values, eye, c = model.rate_matrix() * STEP, model.values, np.eye(4), c[0]
    drift = linalg.block_diag(0, A, np.kron(A, eye) + np.kron(eye, A))
    driven = np.zeros_like(drift)
    driven[1:5, :1], driven[5:, 1:5] = b, np.kron(b, eye) + np.kron(eye, b)
    whole = np.kron(np.eye(21), Q.T) + np.kron(drift, np.eye(2)) + np.kron(driven, np.diag([0, 1]))
    moments = linalg.expm(whole)[:, :2].reshape(21, 2, 2).T
    F, settled = linalg.expm(A), linalg.solve_continuous_lyapunov(A, -b @ b.T * values["white"] / STEP)
    total = 0
    for path in itertools.product((0, 1), repeat=len(y)):
        weight = Q[1 - path[0], path[0]] / -np.trace(Q)
        z, S = -np.linalg.solve(A, b[:, 0]) * path[0], settled
        for t, sample in enumerate(y):
            if t:
                P, G, H = np.split(moments[path[t - 1], path[t]], [1, 5])
                added = H.reshape(4, 4) / P - np.outer(G, G) / P**2
                weight, z, S = weight * P[0], F @ z + G / P, F @ (S - settled) @ F.T + settled + added
            v, k = c @ S @ c + values["digitiser"], S @ c
            weight *= np.exp(-0.5 * (sample - c @ z) ** 2 / v) / np.sqrt(2 * np.pi * v)
            z, S = z + k * (sample - c @ z) / v, S - np.outer(k, k) / v
        total += weight
    return np.log(total)


@pytest.mark.usefixtures("each_module")
def test_merging_the_branches_loses_nothing_in_three_samples_and_little_in_more():
    y = np.array([0.1, 0.05, 0.3, 0.8, 1.1, 1.0, 0.6])
    for count, tolerance in ((3, 1e-9), (7, 0.05)):
        like = Likelihood(flicker(1), Recording(y[:count], STEP, units=UNITS).with_lowpass("10 kHz"), "hmm")
        assert like() == pytest.approx(over_unmerged_paths(like.model, y[:count]), abs=tolerance)


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("marks", [True, False])
@pytest.mark.parametrize(
    ("channels", "poles", "noises"),
    [(1, 4, {}), (2, 4, SLOW), (3, 0, {}), (2, 0, SLOW | RISING), (2, 8, {}), (2, 3, SLOW | RISING)],
)
def test_the_gradient_is_that_of_the_value(channels, poles, noises, marks):
    data = simulated(model := patch(channels, **noises), JUMP, poles).blank(50 * STEP, 55 * STEP)
    like = macroir._likelihood.likelihood.public(
        CompiledLikelihood(model, [data], Options("hmm", rough=not marks))
    )
    expected, x = differences(like)
    assert_allclose(np.array([*like.value_and_grad()[1].values()]) * x, expected, atol=2e-5)


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("poles", [0, 2, 4, 8])
def test_one_channel_has_the_same_value_in_both_arrangements_and_its_gradient(poles):
    like = Likelihood(flicker(1), simulated(flicker(1), Protocol({}).hold(0.02).sample(STEP), poles), "hmm")
    assert like() == pytest.approx(like.filter().loglik.sum(), abs=1e-8)
    expected, x = differences(like)
    assert_allclose(np.array([*like.value_and_grad()[1].values()]) * x, expected, atol=1e-4)


@pytest.mark.slow
def test_a_ramp_with_more_tables_than_are_kept_has_its_gradient():
    ramp = Protocol({"A": "uM"}).hold(STEP, A=1).ramp(120 * STEP, A=20).sample(STEP)
    like = Likelihood(
        model := patch(6).with_fixed(["s", "white", "i_sub", "up"]), simulated(model, ramp), "hmm"
    )
    expected, x = differences(like)
    assert_allclose(np.array([*like.value_and_grad()[1].values()]) * x, expected, atol=1e-4)


@pytest.mark.parametrize("poles", [0, 4])
def test_simulated_samples_fall_where_they_are_predicted(poles):
    found = Likelihood(model := patch(**SLOW), simulated(model, steady(20_000), poles), "hmm").filter()
    z = found.residual
    assert stats.kstest(z, "norm").statistic < 0.015
    assert abs(np.corrcoef(z[1:], z[:-1])[0, 1]) < 0.03
    assert np.mean((found.current - found.mean) ** 2) / found.variance.mean() == pytest.approx(1, abs=0.05)
    assert_allclose(found.occupancy.sum(axis=1), 1)


@pytest.mark.parametrize("poles", [0, 4])
def test_without_observations_it_predicts_the_exact_mean_and_variance(poles):
    data = simulated(model := patch(3, **SLOW, **RISING), JUMP, poles).blank()
    found, expected = Likelihood(model, data, "hmm").filter(), macroir.predict(model, data)
    assert_allclose(found.mean, expected.mean, atol=1e-9)
    assert_allclose(found.variance, expected.sd**2, rtol=1e-8)
    assert not found.loglik.any()


def test_a_long_gap_in_one_interval_is_like_blanking_each_of_its_samples():
    data = simulated(model := patch(), JUMP, poles=0)
    cropped, blanked = data.crop(100 * STEP), data.blank(0, 100 * STEP)
    assert cropped.intervals < blanked.intervals
    assert Likelihood(model, cropped, "hmm")() == pytest.approx(Likelihood(model, blanked, "hmm")(), abs=1e-9)


def test_a_large_baseline_and_a_very_fast_rate_cost_no_digits():
    data = simulated(model := patch(), steady(2000))
    far = Likelihood(model, data.with_current(data.current + 1e5), "hmm")({"leak": 1.5 + 1e5})
    assert far == pytest.approx((like := Likelihood(model, data, "hmm"))(), abs=1e-5)
    assert like({"up": 3e13, "down": 1e13}) == pytest.approx(like({"up": 3e15, "down": 1e15}), abs=1e-3)


def test_threads_batches_executors_and_pickles_change_nothing():
    sweeps = Recording.combine([steady(9000)] * 4)
    like = Likelihood(model := patch(1), simulated(model, sweeps), "hmm")
    value, gradient = like.value_and_grad()
    rows = np.array([[model.values[name] for name in like.names]] * 3) * [[1], [1.1], [-1]]
    assert (
        like.value_and_grad(threads=3)
        == pickle.loads(pickle.dumps(like)).value_and_grad()
        == (value, gradient)
    )
    values, gradients = like.batch_value_and_grad(rows, threads=2)
    assert (values[0], values[2], gradients[0].tolist()) == (value, -np.inf, list(gradient.values()))
    with ThreadPoolExecutor(2) as executor:
        assert like.batch(rows, executor=executor).tolist() == values.tolist()
        assert like(executor=executor) == value


def test_each_patch_may_hold_its_own_number_of_channels():
    patches = [simulated(patch(n), steady(300), seed=n).with_fixed({"N": n}) for n in (1, 3)]
    apart = sum(Likelihood(patch(n), data, "hmm")() for n, data in zip((1, 3), patches, strict=True))
    assert Likelihood(patch().with_free("N"), patches, "hmm")() == pytest.approx(apart)


def test_a_rate_of_exactly_zero_has_its_derivative():
    model = Model(
        **patch().to_dict()
        | {"parameters": patch().to_dict()["parameters"] | {"up": {"value": 0, "scale": "linear"}}}
    )
    like = Likelihood(model, simulated(model, steady(200)), "hmm")
    assert like.value_and_grad()[1]["up"] == pytest.approx((like({"up": 1e-4}) - like()) / 1e-4, rel=1e-2)


DATA = simulated(patch(), steady(100))


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (patch().with_free("N"), DATA, "depends on the free N; fix it"),
        (patch(2.5), DATA, "is 2.5, but the method 'hmm' needs a whole number from 1 to 8"),
        (patch(200), DATA, "from 1 to 8. With more, use the method 'clamp'"),
        (patch(), DATA.bin(2 * STEP), "needs the evenly spaced samples themselves"),
        (patch(), Recording.combine([DATA] * 2).average(), "do not average"),
        (
            Model.load("herg").with_fixed({"N": 2}),
            Recording(np.zeros(9), 0.1, {"V": 0}, units={"time": "ms", "V": "mV"}).with_whole_cell(
                "5 MOhm", "9 pF"
            ),
            "'hmm' cannot model a series resistance",
        ),
        (
            Model.load("p2x2_IX").with_fixed({"N": 8}),
            Recording(np.zeros(9), STEP, {"ATP": 1}, units=UNITS | {"ATP": "uM"}),
            r"make [\d,]+ patch states .* at most 1,500",
        ),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_remedy(model, data, message):
    with pytest.raises(InputError, match=message):
        Likelihood(model, data, "hmm")


def test_slow_sampling_gives_a_warning_and_a_lack_of_noise_a_reason(warned):
    slow = Recording(DATA.current, 2 * STEP, {"A": 5}, units=DATA.units).with_lowpass("10 kHz")
    assert "only 2.5 times" in warned(Likelihood, patch(), slow, "hmm")[1]["slow-sampling"]
    fast = Recording(np.zeros(600_000), STEP, {"A": 5}, units=DATA.units).with_lowpass("2 kHz")
    assert "decimate(5)" in warned(Likelihood, patch(), fast, "hmm")[1]["fast-sampling"]
    like = Likelihood(patch(), DATA, "hmm")
    assert like({"white": 0, "digitiser": 0}) == -np.inf
    assert "instrument noise" in like.why({"white": 0, "digitiser": 0})


@pytest.mark.usefixtures("each_module")
def test_known_values(shared):
    for case in json.loads((shared / "expected_few_channels.json").read_text("utf-8"))["cases"]:
        model = Model.load(shared / case["model"]).with_values({"N": case["channels"]})
        data = macroir.read(shared / case["data"])
        data = data.with_lowpass(case["cutoff_hz"], case["poles"]) if case["poles"] else data
        like = CompiledLikelihood(model, [data], Options("hmm", rough=not case["marks"]))
        (term,), x = like.terms, like.slots.defaults
        assert (term.classes.tolist(), term.value(x)[0]) == (
            case["classes"],
            pytest.approx(case["loglik"], abs=1e-6),
        )
        if rows := case.get("rows"):
            assert term.levels_of(x).tolist() == case["levels"]
            assert_allclose(term.smooth(x)[rows], case["smoothed"], atol=1e-6)
            for key in ("mean", "variance"):
                assert_allclose(term.predict(x)[key][rows], case[f"predicted_{key}"], atol=1e-8)
        if "gradient" in case:
            assert_allclose(
                like.value_and_gradient(x)[1], [case["gradient"][name] for name in like.names], rtol=1e-5
            )
