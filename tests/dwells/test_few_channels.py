"""Patches with a few channels, from the trace to levels, the number of channels, and rates."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import macroir
from macroir import InputError, Likelihood, Model, Protocol, Recording, idealize

RATE, FINER = 20_000, 8


def recording(current):
    return Recording(current, 1 / RATE, units={"time": "s", "current": "pA"})


def trace(channels, opening, closing, noise, *, cutoff=None, samples=20_000, seed=0):
    """A current of one for each open channel, and their number. The rates and cut-off are per sample."""
    rng, fine = np.random.default_rng(seed), np.arange(samples * FINER) + 5000
    number = np.zeros(len(fine), dtype=int)
    for _ in range(channels):
        lengths = rng.exponential(FINER / np.array([opening, closing]), (samples, 2))
        number += np.searchsorted(np.cumsum(lengths), fine) % 2
    if cutoff is None:
        return number[::FINER] + rng.normal(0, noise, samples), number[::FINER]
    sections = signal.bessel(4, 2 * cutoff / FINER, norm="mag", output="sos")
    clean, hiss = signal.sosfilt(sections, [number, rng.normal(size=len(fine))])[:, ::FINER]
    return clean + noise * (hiss / hiss.std() + rng.normal(0, 0.05, samples)), number[::FINER]


def hum(samples, frequency=50.3, phase=0.0):
    angle = 2 * np.pi * frequency * np.arange(samples) / RATE + phase
    return np.sin(angle) + 0.4 * np.cos(3 * angle) + 0.2 * np.sin(11 * angle)


def scheme(channels, **values):
    parameters = {"beta": 400, "alpha": 600, "i": 1, "N": channels, "white": 2e-6}
    return Model(
        states=["C", "O"],
        parameters=parameters | {"leak": {"value": 0, "scale": "linear"}},
        rates={"C -> O": "beta", "O -> C": "alpha"},
        currents={"O": "-i"},
        recording={"channels": "N", "baseline": "leak", "white_noise": "white"},
    ).with_values(values)


def simulated(model, seconds=0.3, seed=1):
    return macroir.simulate(model, Protocol({}).hold(seconds).sample(1 / RATE), seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channels", "opening", "closing", "noise", "cutoff", "amplitude", "least"),
    [
        (1, 0.005, 0.02, 0.33, None, -2, 0.995),
        (3, 0.03, 0.03, 0.25, None, 2e-12, 0.98),
        (10, 0.1, 0.06, 0.22, None, -1, 0.97),
        (2, 0.02, 0.02, 0.2, 0.2, 3, 0.98),
    ],
)
def test_levels_are_found_under_drift_and_hum(
    channels, opening, closing, noise, cutoff, amplitude, least, warned
):
    y, true = trace(channels, opening, closing, noise, cutoff=cutoff)
    y += 2 + 1.5 * np.sin(np.linspace(0, 3, len(y))) + 0.15 * hum(len(y)) * (channels < 10)
    found, said = warned(idealize, recording(amplitude * y), baseline=2 * amplitude)
    assert (found.method, found.channels, list(said)) == ("hmm", channels, ["mains-hum"] * (channels < 10))
    assert np.mean(found.levels == true) > least
    assert found.probabilities.max(axis=1).mean() == pytest.approx(np.mean(found.levels == true), abs=0.01)
    assert (found.amplitude / amplitude, found.npo) == pytest.approx((1, true.mean()), rel=0.02)
    assert found.open_probability == pytest.approx(found.npo / channels)
    assert found.duration[found.classes == "1"].sum() == pytest.approx(np.sum(found.levels == 1) / RATE)


@pytest.mark.slow
def test_a_stated_filter_is_used_and_a_rare_second_channel_leaves_a_lower_bound():
    y, true = trace(2, 0.0003, 0.01, 0.25, cutoff=0.1)
    found = idealize(recording(y).with_lowpass(0.1 * RATE))
    assert (found.is_lower_bound, found.shut_reason) == (True, "it is at zero current")
    assert np.mean(found.levels == true) > 0.995
    assert found.rise_time == pytest.approx(3.3 / RATE, rel=0.03)


@pytest.mark.slow
def test_gaps_artefacts_and_a_given_number_of_channels(warned):
    y, true = trace(2, 0.02, 0.02, 0.2, samples=8000)
    y[3000:3020] = 30
    data = Recording.combine(map(recording, np.split(y, 2))).blank(0.05, 0.06)
    found, said = warned(idealize, data, 3)
    assert (found.channels, found.is_lower_bound, list(said)) == (3, False, ["unusable-dwells"])
    assert np.array_equal(found.levels < 0, np.isnan(data.current))
    assert np.mean((found.levels == true)[found.levels >= 0]) > 0.99


def test_a_threshold_counts_the_channels_too(warned):
    y, true = trace(3, 0.002, 0.02, 0.08)
    found, said = warned(idealize, recording(-y), method="threshold")
    assert (found.channels, found.probabilities, list(said)) == (true.max(), None, ["unusable-dwells"])
    assert np.array_equal(found.levels, true)


def test_a_fitted_scheme_idealises_sublevels_at_changing_voltages():
    model = Model(
        states=["C", "S", "O"],
        stimuli={"V": "mV"},
        rates=dict.fromkeys(["C -> S", "S -> C", "S -> O", "O -> S"], 200),
        currents={"S": "0.01 * V", "O": "0.03 * V"},
        recording={"channels": 1, "white_noise": 1e-6},
    )
    steps = Protocol({"V": "mV"}).hold(0.1, V=-80).hold(0.1, V=60).sample(1 / RATE)
    path = macroir.simulate_channel(model, steps, seed=1, trace=True)
    found = idealize(path.trace, model=model)
    is_open = np.asarray(path.states)[np.searchsorted(path.times, steps.time + 1 / RATE) - 1] != 0
    assert np.mean(found.levels == is_open) > 0.99
    drawn = macroir.plot.idealized(found, path.trace).lines[-1].get_ydata()
    assert_allclose(np.nanquantile(drawn, [0.01, 0.99]), [-2.4, 1.8], atol=0.1)
    with pytest.raises(InputError, match="cannot be used with `channels`"):
        idealize(path.trace, 2, model=model)


@pytest.mark.slow
def test_the_command_says_which_level_is_shut_and_draws_the_histogram(cli, tmp_path):
    y, true = trace(3, 0.03, 0.02, 0.2, samples=8000)
    (data := recording(7 - y)).save(source := tmp_path / "trace.csv")
    _, found, _ = cli("idealize", source, "--baseline", "7", "--plot", tmp_path / "a.png", "--json")
    assert (found["channels"], found["open_probability"]) == (3, pytest.approx(true.mean() / 3, abs=0.005))
    _, text, said = cli("idealize", source, "--channels", "3", "--method", "hmm")
    assert "is taken as shut, because it is the nearer to zero" in text
    assert "give the shut current (--baseline)" in said
    ax = macroir.plot.all_points(idealize(data, baseline=7), data)
    assert_allclose([line.get_xdata()[0] for line in ax.lines[1::2]], [0, -1, -2, -3], atol=0.03)
    assert_allclose([line.get_ydata().sum() for line in ax.lines[::2]], np.bincount(true), rtol=0.03)


@pytest.mark.parametrize(
    ("nominal", "frequency"), [("50 Hz", 50.3), ("auto", 49.2), ("auto", 60.1), (16.7, 16.6)]
)
def test_hum_is_subtracted_with_its_harmonics_in_each_sweeps_phase(nominal, frequency):
    clean = [trace(1, 0.001, 0.002, 0.1, samples=size, seed=size)[0] for size in (90_000, 20_000)]
    sweeps = [recording(y + 0.3 * hum(len(y), frequency, phase)) for phase, y in enumerate(clean)]
    left = Recording.combine(sweeps).blank(0.2, 0.25).without_hum(nominal).current - np.concatenate(clean)
    assert np.nanstd(left) < 0.015
    assert np.isnan(left).sum() == 2 * 1000


def test_hum_that_wanders_is_followed():
    time = np.arange(20 * RATE) / RATE
    noise = np.random.default_rng(0).normal(0, 0.1, len(time))
    wave = hum(len(time), 50, phase=2 * np.sin(2 * np.pi * time / 40))
    assert np.std(recording(noise + wave).without_hum().current - noise) < 0.02


def test_without_hum_nothing_is_subtracted_and_a_warning_says_so(warned):
    data = recording(trace(2, 0.01, 0.01, 0.2)[0])
    same, said = warned(data.without_hum)
    assert np.array_equal(same.current, data.current)
    assert list(said) == ["no-hum"]
    for other, message in (
        (data.crop(end=0.05), "at least 5 of its cycles"),
        (Recording([1, 2], 1), "unit of"),
    ):
        with pytest.raises(InputError, match=message):
            other.without_hum("50 Hz")


@pytest.mark.slow
def test_a_fit_names_hum_and_the_flag_removes_it(cli, tmp_path):
    data = simulated(model := scheme(300, white=1e-2), 1)
    data.with_current(data.current + 15 * hum(data.intervals)).save(source := tmp_path / "a.csv")
    model.with_fixed(["leak", "N"]).save(path := tmp_path / "a.toml")
    assert "hold hum at 50.3 Hz" in (said := cli("fit", path, source, "--effort", "0")[2])
    assert "Subtract it (--hum)" in said
    assert cli("fit", path, source, "--effort", "0", "--hum", "50Hz", "--json")[1].get("warning_codes") == []


@pytest.mark.slow
def test_a_gaussian_fit_of_a_few_channels_names_hmm(warned):
    data = simulated(scheme(3, leak=2))
    said = warned(macroir.fit, Likelihood(scheme(50), data), effort=0)[1]
    step = re.search(r"levels that are (\S+) pA apart", said["discrete-levels"])[1]
    assert float(step) == pytest.approx(1, abs=0.05)
    assert '`method="hmm"`' in said["discrete-levels"]
    far = scheme(500, leak=497, beta=1000, alpha=4).with_fixed(["N", "beta", "alpha", "i"])
    assert "baseline-outside-data" in warned(macroir.fit, Likelihood(far, data), effort=0)[1]
    many = simulated(model := scheme(300).with_fixed(["leak", "N"]))
    assert warned(macroir.fit, Likelihood(model, many), effort=0)[1] == {}


@pytest.mark.slow
def test_the_channels_are_counted_and_fitted_from_a_poor_guess(cli, tmp_path):
    simulated(true := scheme(3, i=2.2, leak=-7), 0.5).save(source := tmp_path / "a.csv")
    scheme(200, beta=50, alpha=50, white=1e-3).save(path := tmp_path / "a.toml")
    _, found, said = cli("channels", path, source, "--effort", "0", "--out", tmp_path / "out", "--json")
    assert (found["channels"], found["is_lower_bound"], list(found["logliks"]), said) == (
        3,
        False,
        [*"234"],
        "",
    )
    fit = macroir.load_result(tmp_path / "out/fit.json")
    assert fit.values["white"] == pytest.approx(
        true.values["white"], rel=0.1
    )  # about 3% low for each channel
    for name in ("beta", "alpha", "i", "leak"):
        estimate = fit.parameters[name]
        assert abs(estimate.value - true.values[name]) < estimate.high - estimate.low  # 3.3 standard errors
    assert sorted(p.name for p in (tmp_path / "out").iterdir() if p.is_dir()) == []
    assert cli("idealize", source, "--model", tmp_path / "out/fit.json", "--json")[1]["channels"] == 3
    assert cli("report", tmp_path / "out/fit.json", source, "--out", tmp_path / "b.html")[0] == 0


@pytest.mark.slow
def test_at_a_low_open_probability_the_count_is_a_lower_bound(warned):
    data = simulated(model := scheme(4, beta=5, alpha=3000), 1)
    found, said = warned(macroir.count_channels, model, data, effort=0)
    assert (found.channels, found.is_lower_bound, "channels-lower-bound" in said) == (1, True, True)
    assert "at least 1" in repr(found)
    assert all(text in found._repr_html_() for text in ("at least 1", "beta", "may hold more than 1"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
def test_posteriors_comparisons_and_populations_work_with_it(tmp_path):
    description = scheme(2).with_fixed(["N", "leak", "white"]).to_dict()
    for name in ("beta", "alpha", "i"):
        description["parameters"][name] = {
            "value": (x := scheme(2).values[name]),
            "prior": {"median": x, "gsd": 5},
        }
    model = Model(**description)
    cells = [simulated(model, 0.05, seed).with_labels(name=f"patch {seed}") for seed in range(3)]
    like, wrong = (Likelihood(m, cells[0], "hmm") for m in (model, model.with_values({"N": 1})))
    ranked = macroir.compare([wrong, like], draws=500, effort=0)
    assert ranked.models[0].log_evidence > ranked.models[1].log_evidence + 100
    study = macroir.population(Likelihood(model, cells, "hmm"), effort=0)
    assert study.groups["all"]["beta"].low < 400 < study.groups["all"]["beta"].high
    for result in (ranked, study):
        macroir.report(result, tmp_path / "a.html")
    pytest.importorskip("nutpie")
    draws = macroir.sample(like, draws=100, tune=100, chains=2, effort=0)
    assert macroir.summary(draws)["parameters"]["i"]["median"] == pytest.approx(1, abs=0.03)
    macroir.report(draws, tmp_path / "a.html", like)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "channels", "least", "score"),
    [
        ("one", 1, 0.995, 0.98),
        ("one_hum", 1, 0.99, 0.957),
        ("three", 3, 0.97, 0),
        ("five_drift", 5, 0.97, 0.939),
    ],
)
def test_traces_that_were_played_through_a_real_amplifier(shared, warned, name, channels, least, score):
    _, current, true = np.loadtxt(shared / f"data/few_channels/{name}.csv.gz", delimiter=",").T
    found = warned(idealize, Recording(current, 1e-4, units={"time": "s"}), baseline=-2.7)[0]
    assert found.channels == channels
    assert np.mean(found.levels == true) > least
    pairs = [(found.levels == k, true == k) for k in range(channels + 1)]
    assert np.mean([2 * np.sum(a & b) / (a.sum() + b.sum()) for a, b in pairs]) > score


def test_decimating_keeps_samples_and_the_time_course_of_the_stimulus():
    y = np.array([1, 2, 3, np.nan, 5, 6, 7, np.nan, 9, 10])
    data = Recording(y, 0.1, {"A": np.arange(10) > 6}, units={"time": "ms"}).with_lowpass("1 kHz")
    fewer = data.decimate(3)
    assert_allclose(fewer.current, [1, np.nan, 7])
    assert_allclose(fewer.stimuli["A"], [0, 0, 2 / 3])
    assert fewer.sample_rate == fewer.rate == pytest.approx(10_000 / 3)
    for other, factor, message in ((data, 11, "fewer samples"), (data.bin(0.2), 2, "evenly spaced samples")):
        with pytest.raises(InputError, match=message):
            other.decimate(factor)
