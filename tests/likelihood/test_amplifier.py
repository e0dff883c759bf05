"""The likelihood behind a low-pass filter and with coloured noise, against independent values."""

import json
import pickle

import numpy as np
import pytest
from scipy import signal, stats

import amplifier_reference
import reference
from macroir import (
    Belief,
    InputError,
    Likelihood,
    MacroirWarning,
    Model,
    Recording,
    _native,
    advance,
    read,
    simulate,
)
from macroir._likelihood.instrument import bessel_poles, split_by_instrument
from macroir._likelihood.layout import make_layout
from macroir._likelihood.likelihood import compiled
from samples import FIXTURES, NOISY, changed, filtered, random_model, with_noises

pytestmark = pytest.mark.filterwarnings("ignore:The method 'trust' rejected")
DT = 1e-4
METHODS = ["clamp", "covariance", "independent", "trust", "mean"]
FILTERS = {"none": [], "1": [(2000, 1)], "4": [(2000, 4)], "8": [(3000, 8)], "series": [(4500, 3), (2500, 4)]}


def awkward_record(model, filters, seed=0):
    """Bins of uneven widths, one of them unobserved, with edges of the stimulus inside samples."""
    bins = [1, 1, 3, 1, 2, 1, 1, 5, 1, 1]
    levels = np.repeat([0.5, 30, 4, 30, 0.5], [6, 9, 1, 29, 23])  # of each quarter of a sample
    current = np.where(np.arange(len(bins)) == 4, np.nan, 0)
    labels = np.repeat(np.arange(len(bins)), 4 * np.array(bins))
    (name,) = model.stimuli
    protocol = Recording(
        current, DT / 4, {name: levels}, interval=labels, units={"time": "s"}, sample_rate=1 / DT
    )
    return simulate(model, filtered(protocol, filters), seed), levels, bins


def dense_loglik(mean, covariance, y):
    seen = ~np.isnan(y)
    return stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(y[seen])


@pytest.mark.parametrize("order", range(1, 9))
def test_the_poles_are_scipys(order):
    theirs = signal.bessel(order, 1, analog=True, norm="mag", output="zpk")[1]
    assert bessel_poles(order) == pytest.approx(np.sort(theirs[theirs.imag > -1e-9]), rel=1e-12)


def test_known_values(shared, each_module):
    for case in json.loads((shared / "expected_amplifier.json").read_text(encoding="utf-8"))["cases"]:
        data = read(shared / case["data"])
        data = data.with_lowpass(case["cutoff_hz"], case["poles"]) if case["poles"] else data
        data = data.bin(case["samples_per_bin"] * DT) if case["samples_per_bin"] > 1 else data
        like = Likelihood(Model.load(shared / case["model"]), data, case["method"])
        value, gradient = like.value_and_grad()
        assert value == pytest.approx(case["loglik"], rel=1e-10)
        assert like.filter().variance[:2] == pytest.approx(case["first_variances"], rel=1e-8)
        if "gradient" in case:
            x = np.array([like.model.values[name] for name in like.names])
            ours, theirs = (x * [own[name] for name in like.names] for own in (gradient, case["gradient"]))
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6 * np.abs(theirs).max())


@pytest.mark.slow
@pytest.mark.parametrize("filters", FILTERS.values(), ids=FILTERS)
def test_covariance_independent_and_mean_follow_from_the_dense_gaussian(filters):
    model = changed(NOISY, recording={"baseline": "leak * agonist", "constant_noise": 0.01})
    data, levels, bins = awkward_record(model, filters)
    mean, covariance = amplifier_reference.record_moments(model, levels, DT, filters, bins)
    assert Likelihood(model, data, "covariance")() == pytest.approx(
        dense_loglik(mean, covariance, data.current), abs=2e-4
    )
    alone = Likelihood(model, data, "independent").filter()
    assert alone.mean == pytest.approx(mean, rel=1e-5)
    assert alone.variance == pytest.approx(covariance.diagonal(), rel=1e-5)

    silent = changed(model, currents={"AO": 0}, open_noise={"AO": 0})
    instrument = amplifier_reference.record_moments(silent, levels, DT, filters, bins)[1]
    assert Likelihood(model, data, "mean")() == pytest.approx(
        dense_loglik(mean, instrument, data.current), rel=2e-5
    )
    # Without an update, each part of the variance is that noise's own.
    assert alone.instrument_variance == pytest.approx(instrument.diagonal(), rel=1e-5)


def test_mean_is_weighted_least_squares_without_an_instrument():
    model, rng = Model.load("cco"), np.random.default_rng(0)
    data = simulate(
        model, Recording(None, rng.uniform(1e-4, 1e-2, 50), {"agonist": rng.uniform(0, 9, 50)}), 1
    )
    mean = Likelihood(model, data, "independent").filter().mean
    found = Likelihood(model, data, "mean")
    sd = np.sqrt(found.filter().instrument_variance)
    assert sd**2 == pytest.approx(Likelihood(model, data).filter().instrument_variance)
    assert found() == pytest.approx(stats.norm(mean, sd).logpdf(data.current).sum(), rel=1e-12)
    assert found({"N": 2 * model.values["N"], "i": model.values["i"] / 2}) == pytest.approx(
        found(), rel=1e-12
    )


def assert_gradient_is_right(like):
    x = np.array([like.model.values[name.partition("[")[0]] for name in like.names])
    expected = reference.gradient(lambda u: like(x * np.exp(u)), np.zeros(len(x)), 1e-5)
    found = x * list(like.value_and_grad()[1].values())
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-7 * np.abs(expected).max() + 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("filters", FILTERS.values(), ids=FILTERS)
def test_gradients_match_differences(each_module, filters, method):
    model = changed(NOISY, parameters={"N": 8, "floor": 0.01}, recording={"constant_noise": "floor"})
    data = Recording.combine([awkward_record(model, filters, seed)[0] for seed in range(2)])
    assert_gradient_is_right(Likelihood(model, data, method))


@pytest.mark.parametrize("method", ["clamp", "covariance", "mean"])
@pytest.mark.parametrize(
    ("K", "poles", "noises"), [(2, 0, 0), (2, 1, 0), (2, 0, 1), (6, 4, 0), (6, 4, 1), (9, 0, 2), (11, 5, 1)]
)
def test_gradients_at_every_compiled_size(K, poles, noises, method):
    model = with_noises(random_model(np.random.default_rng(K), K), noises)
    protocol = Recording(None, DT, {"x": np.repeat([0.5, 3, 1], 110)}, units={"time": "s"})  # several blocks
    assert_gradient_is_right(
        Likelihood(model, simulate(model, filtered(protocol, [(2000, poles)] * (poles > 0)), 1), method)
    )


def test_the_options_that_correct_the_covariance_work_too():
    data = awkward_record(NOISY, FILTERS["4"])[0]
    assert Likelihood(NOISY, data, clip_eigenvalues=True)() == pytest.approx(
        Likelihood(NOISY, data)(), rel=1e-10
    )
    assert_gradient_is_right(Likelihood(NOISY, data, "trust", kappa=0.03, p_min=1e-3))


@pytest.mark.parametrize("method", ["clamp", "mean"])
@pytest.mark.parametrize("filters", [[], [(2000, 4)]])
def test_many_windows_give_the_same_as_one(filters, method):
    wave = Recording(None, DT, {"agonist": 9 + 8 * np.sin(np.arange(120) / 9)}, units={"time": "s"})
    data = simulate(NOISY, filtered(Recording.combine([wave, wave]), filters).bin(3 * DT), 1)
    like = Likelihood(NOISY, data, method)
    ((instrument, _),) = split_by_instrument(NOISY, data)
    small = _native.core.Likelihood(
        NOISY._scheme, make_layout(NOISY, [data], instrument), compiled(like).options, cache_bytes=1
    )
    value, gradient = small.value_and_gradient(NOISY._vector())
    assert value == pytest.approx(like(), rel=1e-12)
    assert gradient == pytest.approx(list(like.value_and_grad()[1].values()), rel=1e-8, abs=1e-9)
    parts = small.filter(NOISY._vector(), False, True)[1]
    assert parts["slow_noise_variance"] == pytest.approx(like.filter().slow_noise_variance, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_batches_chunks_and_pickles_agree_with_one_call(method, tmp_path):
    data = read(FIXTURES / "cco_filtered.csv")[3].with_lowpass("2 kHz")
    like = Likelihood(NOISY, data, method)
    rows = np.array(list(NOISY.values.values())) * [[1], [1.1], [-1], [0.9]]
    assert like.batch(rows, threads=2).tolist() == like.batch(rows, threads=1).tolist()
    assert like.batch(rows) == pytest.approx(
        [like(row) for row in rows], rel=1e-13
    )  # Lanes round differently.
    assert pickle.loads(pickle.dumps(like))() == like()
    belief = None
    for start, end in ((None, 3e-3), (3e-3, 3.1e-3), (3.1e-3, None)):
        advance(NOISY, data.crop(start, end, restart=True), belief, method=method).save(
            tmp_path / "belief.json"
        )
        belief = Belief.load(tmp_path / "belief.json")
    assert belief.loglik == pytest.approx(like(), rel=1e-11)
    with pytest.raises(InputError, match="another low-pass filter"):
        advance(NOISY, read(FIXTURES / "cco_filtered.csv")[3].with_lowpass("3 kHz"), belief, method=method)


def test_a_failed_call_leaves_nothing_behind():
    like = Likelihood(NOISY, read(FIXTURES / "cco_filtered.csv").with_lowpass("2 kHz"))
    before = like.value_and_grad()
    for name in ("i", "drift", "access", "white", "s_open", "leak"):
        assert like.value_and_grad({name: 1e308})[0] == -np.inf
    assert "too short" in like.why({"access_time": 1e-13})
    assert "drift_time" in like.why({"drift_time": 0})
    assert like.value_and_grad() == before


def test_the_parts_of_the_variance_add_up():
    data = read(FIXTURES / "cco_filtered.csv").with_lowpass("2 kHz")
    found = Likelihood(NOISY, data).filter()
    noises = [found.sample_noise_variance, found.slow_noise_variance, found.rising_noise_variance]
    assert np.min([*noises, found.open_channel_variance]) >= 0
    assert (sum(noises) < found.instrument_variance).all()
    assert (found.open_channel_variance + found.instrument_variance <= found.variance * (1 + 1e-9)).all()
    # With no gating the other parts must be the whole, and with only slow noise that must be.
    silent = Likelihood(changed(NOISY, currents={"AO": 0}), data).filter()
    assert silent.open_channel_variance + silent.instrument_variance == pytest.approx(
        silent.variance, rel=1e-9
    )
    drift = Likelihood(NOISY, data, "mean").filter({"white": 0, "digitiser": 0, "access": 0})
    assert drift.slow_noise_variance == pytest.approx(drift.variance, rel=1e-9)


def test_sample_noise_alone_is_white_noise():
    data = read(FIXTURES / "cco_filtered.csv").bin(5 * DT)
    model = changed(NOISY, recording={"slow_noise": [], "rising_noise": []})
    for method in ("clamp", "logit"):
        white = Likelihood(model, data, method)({"digitiser": 0, "white": 2e-5 + 0.002 * DT})
        assert Likelihood(model, data, method)() == pytest.approx(white, rel=1e-12)
    assert Likelihood(model, data).filter().sample_noise_variance == pytest.approx(0.002 / 5)
    assert_gradient_is_right(Likelihood(model, data))


def test_the_units_of_time_and_current_do_not_matter():
    data = read(FIXTURES / "cco_filtered.csv").with_lowpass("2 kHz").bin("0.5 ms")
    per_ms = {"kon": 1e-3, "koff": 1e-3, "beta": 1e-3, "alpha": 1e-3, "drift_time": 1e3, "access_time": 1e3}
    in_nA = {
        "i": 1e-3,
        "leak": 1e-3,
        "digitiser": 1e-6,
        "drift": 1e-6,
        "s_open": 1e-3,
        "white": 1e-3,
        "access": 1e-3,
    }
    model = changed(NOISY, units={"time": "ms", "current": "nA"})
    model = model.with_values(
        {name: NOISY.values[name] * factor for name, factor in (per_ms | in_nA).items()}
    )
    assert Likelihood(model, data)() == pytest.approx(
        Likelihood(NOISY, data)() + data.observed * np.log(1e3), rel=1e-10
    )


def two_states(rate, **recording):
    return Model(
        states=["C", "O"],
        rates={"C -> O": rate / 2, "O -> C": rate / 2},
        currents={"O": 1},
        recording={"channels": 100, **recording},
    )


@pytest.mark.parametrize(
    ("poles", "sample_noise", "tolerance"),
    [(1, 0, 1e-9), (4, 0, 1e-4), (4, 1e-4, 1e-8), (8, 1e-4, 1e-8), (8, 1e-8, 1e-4), (8, 0, 2e-3)],
)
def test_sampling_at_fifty_times_the_cut_off_after_a_minute_is_accurate(poles, sample_noise, tolerance):
    filters, dt, model = [(1000, poles)], 2e-5, two_states(700, white_noise=1e-4, sample_noise=sample_noise)
    protocol = Recording(
        np.append(np.nan, np.zeros(150)), np.append(60, np.full(150, dt)), units={"time": "s"}
    )
    data = simulate(model, filtered(protocol, filters), 1)
    expected = amplifier_reference.stationary_loglik(
        data.current[1:] - 50, dt, filters, 1e-4, 25, 700, sample_noise
    )
    assert Likelihood(model, data, "covariance")() == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("method", ["clamp", "mean"])
@pytest.mark.parametrize("dt", [1e-5, 5e-6, 1e-6])
def test_a_variance_below_round_off_stays_finite_and_is_warned_of(dt, method):
    """Without sample noise, eight poles make such samples predictable to more digits than a double has."""
    model = two_states(700, white_noise=1e-4, slow_noise=[{"variance": 25, "time": 1}])
    protocol = Recording(None, np.full(3000, dt), units={"time": "s"})
    data = simulate(model, protocol.with_lowpass(1000, 8), 1)
    with pytest.warns(MacroirWarning, match="sample_noise"):
        found = Likelihood(model, data, method).filter()
    assert np.isfinite(found.loglik).all()
    assert np.abs(found.current - found.mean)[100:].max() < 1e-3


@pytest.mark.parametrize(("rate", "time"), [(1e13, 1e-9), (1e-3, 1e12)])
def test_very_fast_and_very_slow_processes_keep_their_accuracy(rate, time):
    filters, rng = [(2000, 4)], np.random.default_rng(0)
    y = rng.normal(size=40)
    gap = Recording(np.append(np.nan, y + 50), np.append(60, np.full(40, DT)), units={"time": "s"})
    found = Likelihood(
        two_states(rate, white_noise=1e-4, sample_noise=0.5), filtered(gap, filters), "covariance"
    )
    assert found() == pytest.approx(
        amplifier_reference.stationary_loglik(y, DT, filters, 1e-4, 25, rate, 0.5), abs=1e-8
    )
    model = changed(
        two_states(1, white_noise=1e-4, sample_noise=0.5),
        currents={"O": 0},
        recording={"slow_noise": [{"variance": 25, "time": time}], "baseline": 50},
    )
    expected = amplifier_reference.stationary_loglik(y, DT, filters, 1e-4, 25, 1 / time, 0.5)
    assert Likelihood(model, filtered(gap, filters))() == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_ten_million_steps_end_as_accurately_as_they_begin():
    """The record repeats, so once the start is forgotten every repeat must score the same."""
    period = simulate(
        NOISY,
        filtered(
            Recording(None, DT, {"agonist": np.repeat([0, 30, 0], [100, 400, 9500])}, units={"time": "s"}),
            [(2000, 4)],
        ),
        1,
    )

    def like(repeats):
        stimuli = {"agonist": np.tile(period.stimuli["agonist"], repeats)}
        data = Recording(np.tile(period.current, repeats), DT, stimuli, units={"time": "s"})
        return Likelihood(NOISY, data.with_lowpass(2000)).value_and_grad()

    (two, slope_two), (three, slope_three), (many, slope_many) = like(2), like(3), like(1000)
    assert many == pytest.approx(two + 998 * (three - two), rel=1e-11)
    for name, slope in slope_many.items():
        assert slope == pytest.approx(slope_two[name] + 998 * (slope_three[name] - slope_two[name]), rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda data: data.with_lowpass(2000),
            "a low-pass filter needs the digitiser's sampling rate.*with_sample_rate",
        ),
        (lambda data: data, "sample_noise needs the digitiser's sampling rate"),
        (
            lambda data: data.with_sample_rate(1e4).with_lowpass(2000),
            "interval 1 of sweep 0 is 2.5 samples at 10 kHz",
        ),
        (lambda data: data.with_sample_rate(1e3), "whole numbers of samples"),
    ],
)
def test_an_unknown_or_unsuitable_sampling_rate_is_refused(change, message):
    data = change(Recording([1.0, 2, 3], [1e-4, 2.5e-4, 1e-4], {"agonist": 1}, units={"time": "s"}))
    for use in (Likelihood, simulate, advance):
        with pytest.raises(InputError, match=message):
            use(NOISY, data)


def test_an_unobserved_interval_may_have_any_length():
    def loglik(gap):
        data = Recording([-3, np.nan, -4.0], [DT, gap, DT], {"agonist": 1}, units={"time": "s"})
        return Likelihood(NOISY, data.with_lowpass(2000))()

    assert loglik(2.999 * DT) == pytest.approx(loglik(3 * DT), abs=2e-3)
    assert loglik(2.5 * DT) != pytest.approx(loglik(3 * DT), abs=2e-3)


def test_an_unobserved_part_of_a_sample_is_predicted_like_its_neighbours():
    data = Recording(
        [-3, np.nan, np.nan, -4.0], [DT, DT / 100, 2.5 * DT, DT], {"agonist": 10}, units={"time": "s"}
    )
    found = Likelihood(NOISY, data.with_lowpass(2000), "independent").filter()
    assert found.mean == pytest.approx(found.mean[0])


def test_logit_refuses_an_instrument():
    with pytest.raises(InputError, match="'logit' cannot model a low-pass filter"):
        Likelihood(NOISY, read(FIXTURES / "cco_filtered.csv"), "logit")


def test_recordings_with_different_instruments_add_up():
    data = read(FIXTURES / "cco_filtered.csv")
    parts = [
        data[:1].with_lowpass(2000),
        data[1:2].with_lowpass(2000),
        data[2:3],
        data[3:].with_lowpass(900, 2),
    ]
    assert Likelihood(NOISY, parts)() == pytest.approx(
        sum(Likelihood(NOISY, part)() for part in parts), rel=1e-12
    )


@pytest.mark.parametrize("filters", [[], [(2000, 4)]])
def test_the_mean_of_several_sweeps_has_the_same_mean_and_a_smaller_covariance(filters):
    model = changed(NOISY, recording={"baseline": "leak * agonist", "constant_noise": 0.01})
    one = awkward_record(model, filters)[0]
    averaged = Recording.combine([one] * 7).average()
    single, mean = (Likelihood(model, data, "covariance").filter() for data in (one, averaged))
    assert mean.mean == pytest.approx(single.mean, rel=1e-10)
    assert mean.variance == pytest.approx(single.variance / 7, rel=1e-10)
    both = Likelihood(model, Recording.combine([one, averaged]))
    assert both() == pytest.approx(Likelihood(model, one)() + Likelihood(model, averaged)(), rel=1e-12)
    assert_gradient_is_right(both)
