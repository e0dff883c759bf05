"""The check of a fit's own mean, least squares and its intervals, and advice that suits the fault."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import macroir
from macroir import Likelihood, Model, Protocol, Recording, fit, predict, simulate
from macroir._algorithms.search import basin_hopping
from macroir._data.acquisition import Lowpass
from macroir._workflows.job import Job
from macroir._workflows.least_squares import find_least_squares, with_ascent_from
from samples import changed, jumps, only_free

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
MISSES = "own mean current misses the data"


def warning(result, code):
    """The one warning that has this code, or an empty text."""
    found = [text for text in result.warnings if text.code == code]
    assert len(found) < 2
    return "".join(found)


def constant(y, **parameters):
    given = {"level": {"value": 0, "scale": "linear"}, "variance": 1} | parameters
    model = Model(
        states=["C"],
        parameters=given,
        recording={"channels": 100, "baseline": "level", "constant_noise": "variance"},
    )
    return model, Recording.combine(Recording(each, 1) for each in np.atleast_2d(y))


def test_the_two_errors_are_those_of_an_independent_least_squares_fit():
    model = only_free("two_state", "kon", "koff", "N", "eps2")
    sweeps = simulate(model, jumps(repeats=3), seed=1)
    # Neither the width of a bin nor the number of sweeps behind an average may count as a weight.
    data = Recording.combine([sweeps[:6].average(), sweeps[6:]]).blank(0.01, 0.015).bin_growing(1e-3)
    result = fit(Likelihood(model, data), effort=0)

    def errors(u):
        mean = predict(model, data, values=dict(zip(["kon", "koff", "N"], np.exp(u), strict=True))).mean
        return (data.current - mean)[np.isfinite(data.current)]

    least = np.sqrt(np.mean(optimize.least_squares(errors, np.log([20, 100, 200])).fun ** 2))
    assert result.mean_rms == pytest.approx(predict(result.model, data).rms, rel=1e-9)
    assert result.least_squares_rms == pytest.approx(least, rel=1e-4)
    assert result.least_squares_rms < result.mean_rms
    assert not warning(result, "misses-the-data")


@pytest.mark.parametrize("effort", [0, 1])
def test_a_fit_that_misses_the_data_says_so_first(effort, tmp_path):
    y = np.random.default_rng(0).normal(10, 1, 100)
    pinned = {"value": 0, "scale": "linear", "prior": {"mean": 0, "sd": 0.001}}
    result = fit(Likelihood(*constant(y, level=pinned)), effort=effort)
    assert_allclose([result.mean_rms, result.least_squares_rms], [np.sqrt(np.mean(y**2)), y.std()], rtol=1e-3)
    assert MISSES in result.warnings[0]
    assert MISSES in str(result).splitlines()[0]
    assert result.ascents == 1 or effort
    macroir.report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index(MISSES) < page.index("<img") < page.index("<table")


def test_the_least_squares_fit_is_tried_as_a_start():
    x = np.linspace(0, 20, 200)
    model = Model(
        states=["C"],
        stimuli={"x": ""},
        parameters={"at": {"value": 4, "scale": "linear"}},
        recording={"channels": 100, "baseline": "exp(-(x - at)**2)", "constant_noise": 1e-2},
    )
    y = 0.5 * np.exp(-((x - 4) ** 2)) + np.exp(-((x - 15) ** 2))
    job = Job(Likelihood(model, Recording(y, 1, {"x": x})))
    rough = basin_hopping(job.target, np.array([4.0]), effort=0)
    least = find_least_squares(job, rough, [np.array([14.0])])
    assert [mode.point[0] for mode in with_ascent_from(job, rough, least.point).modes] == pytest.approx(
        [15, 4], abs=0.02
    )
    assert with_ascent_from(job, rough, np.array([4.3])) is rough


@pytest.mark.slow
def test_the_nmda_fit_that_never_deactivates(shared):
    protocol = shared / "data/made/nmda_protocol.csv"
    data = macroir.read(shared / "data/recordings/File_axon_7.abf", sweeps=[1, 3, 6, 9], protocol=protocol)
    result = fit(Likelihood(Model.load(shared / "models/nmda.toml"), data.bin("20 ms")), effort=0.25)
    assert result.least_squares_rms < 65
    assert result.mean_rms < 2 * result.least_squares_rms or MISSES in result.warnings[0]


def test_the_sandwich_of_least_squares_is_the_jackknife_of_the_sweeps():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(20, 1)) + rng.normal(size=(20, 50))
    result = fit(Likelihood(*constant(y), "mean"), effort=0)
    level = result.parameters["level"]
    left_out = (y.sum() - y.sum(axis=1)) / (19 * 50)
    # The usual jackknife has a further factor of (19 / 20)², which is left out to err on the wide side.
    assert result.sandwich_covariance[0, 0] == pytest.approx(20**2 / 19 * left_out.var(), rel=1e-3)
    assert (level.low, level.high) == (level.sandwich_low, level.sandwich_high)
    assert not result.warnings
    assert warning(fit(Likelihood(*constant(y[:3]), "mean"), effort=0), "few-sweeps")
    few = fit(Likelihood(*constant(y[0, :2]), "mean"), effort=0)
    assert warning(few, "no-intervals")
    assert np.isnan(few.parameters["level"].low)


def test_least_squares_gives_intervals_to_a_sweeps_own_parameter():
    y = np.random.default_rng(0).normal(size=(20, 100))
    result = fit(
        Likelihood(*constant(y, level={"value": 0, "scale": "linear", "local": "sweep"}), "mean"), effort=0
    )
    assert np.sqrt(result.sandwich_covariance.diagonal()[:20].mean()) == pytest.approx(0.1, rel=0.15)


def test_least_squares_says_what_it_cannot_tell():
    model = only_free("two_state", "kon", "koff", "i", "N", "eps2").with_values({"N": 10})
    like = Likelihood(model, simulate(model, jumps(repeats=7), seed=1), "mean")
    result = fit(like, effort=0, priors=False)
    assert [text.code for text in result.warnings] == ["idle-parameters"]
    assert "`with_fixed(['N'])`" in result.warnings[0]
    assert [name for name, each in result.parameters.items() if not each.determined] == ["i", "N"]
    assert result.parameters["N"].high > 1e3 * result.parameters["N"].low
    assert warning(macroir.evidence(like, effort=0, draws=200), "ignores-channel-noise")


def fast_scheme(noise=None, rates=None):
    return Model(
        states=["C", "O", *(["D"] if rates else [])],
        stimuli={"agonist": "uM"},
        parameters={"kon": 20, "koff": 400, "i": 1, "N": 500, "white": 2e-5},
        rates={"C -> O": "kon * agonist", "O -> C": "koff"} | (rates or {}),
        currents={"O": "-i"},
        recording={"channels": "N", "white_noise": "white"} | (noise or {}),
    )


JUMPS = Protocol({"agonist": "uM"}).hold(0.02, agonist=0).hold(0.05, agonist=[5, 20, 100] * 2).sample(1e-4)
FILTERED = JUMPS.with_lowpass("2 kHz")
SLOW = {"slow_noise": [{"variance": 1, "time": 0.005}]}
RISING = {"rising_noise": [{"intensity": 5e-4, "time": 1e-4}]}
DESENSITISING = {"O -> D": 30, "D -> O": 30}


@pytest.mark.parametrize(
    ("truth", "protocol", "stated", "cure"),
    [
        (fast_scheme(), FILTERED, [], ["with_lowpass('2kHz')"]),
        (fast_scheme(), JUMPS.with_lowpass(500, 8), [], ["with_lowpass('2kHz')"]),
        (fast_scheme(), JUMPS.with_lowpass(1500), [Lowpass(2500)], ["lowpass"]),
        (fast_scheme(SLOW), JUMPS, None, ["add_noise('slow')"]),
        (fast_scheme(SLOW), FILTERED, None, ["add_noise('slow')"]),
        (fast_scheme(RISING), JUMPS, None, ["add_noise('rising')"]),
        (fast_scheme(RISING), FILTERED, None, ["add_noise('rising')"]),
        (fast_scheme({"sample_noise": 0.05}), FILTERED, None, ["add_noise('sample')"]),
        (fast_scheme(rates=DESENSITISING), JUMPS, None, []),
        (fast_scheme(rates=DESENSITISING), FILTERED, None, []),
        (fast_scheme(), FILTERED, None, None),
    ],
)
def test_each_fault_gets_its_own_cure(truth, protocol, stated, cure):
    data = simulate(truth, protocol, seed=1)
    data = data if stated is None else data._with(lowpass=tuple(stated))
    advice = warning(fit(Likelihood(fast_scheme(), data), effort=0), "correlated-residuals")
    assert bool(advice) == (cure is not None)
    assert re.findall("`(.*?)`", advice) == (cure or []), advice
    assert cure != [] or "lacks a state" in advice


def test_a_recorded_filter_that_is_ignored():
    data = simulate(fast_scheme(), FILTERED[:2], seed=1)._with(lowpass=(), _recorded_lowpass=(Lowpass(2000),))
    ignored, used = (
        fit(Likelihood(fast_scheme(), each), effort=0) for each in (data, data.with_lowpass("file"))
    )
    assert "`with_lowpass('file')`" in warning(ignored, "ignored-filter")
    assert "`with_lowpass('file')`" in warning(ignored, "correlated-residuals")
    assert not used.warnings


def test_the_spectrum_of_a_moving_average():
    noise = np.random.default_rng(0).normal(size=(200, 257))
    model, data = constant((noise[:, 1:] + noise[:, :-1]) / np.sqrt(2))
    frequency, power = macroir.plot.spectrum(Likelihood(model, data).filter()).lines[0].get_data()
    assert_allclose(power, 1 + np.cos(2 * np.pi * frequency), atol=0.05, rtol=0.2)


def test_the_plot_of_the_variance_has_each_noise():
    model = fast_scheme(SLOW | RISING | {"sample_noise": 0.05})
    filtered = Likelihood(model, simulate(model, FILTERED[0], seed=1)).filter()
    ax = macroir.plot.variance(filtered)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["gating", "white noise", "sample noise", "slow noise", "rising noise"]
    assert_allclose(sum(line.get_ydata() for line in ax.lines), filtered.variance)


def test_advice_knows_what_is_free():
    y = np.random.default_rng(0).normal(1, 2, 400)
    fixed = {"value": 0, "scale": "linear", "fixed": True}
    assert "`with_free(['level'])`" in warning(
        fit(Likelihood(*constant(y, level=fixed)), effort=0), "residual-offset"
    )
    bounded = {"value": 0, "scale": "linear", "bounds": [-1, 0]}
    assert "already free (level)" in warning(
        fit(Likelihood(*constant(y, level=bounded)), effort=0), "residual-offset"
    )
    small = {"value": 1, "fixed": True}
    assert "`with_free(['variance'])`" in warning(
        fit(Likelihood(*constant(y, variance=small)), effort=0), "residual-size"
    )


def test_a_prior_is_not_to_be_widened_for_a_fit_that_misses():
    y = np.random.default_rng(0).normal(10, 1, 100)
    level = {"value": 0, "scale": "linear", "prior": {"mean": 0, "sd": 0.001}}
    variance = {"value": 1, "prior": {"median": 1, "gsd": 2}}
    result = fit(Likelihood(*constant(y, level=level, variance=variance)), effort=0)
    assert "do not widen" in warning(result, "far-from-prior")


def test_an_outlier_after_a_step():
    model = changed(only_free("two_state", "N"))
    data = simulate(model, jumps(), seed=1)
    current = data.current.copy()
    first = int(np.argmax(data.stimuli["agonist"] > 0))
    current[first + 1] += 300
    spiked = data.with_current(current)
    assert "`blank_steps`" in warning(fit(Likelihood(model, spiked), effort=0), "outliers")
    assert "for longer" in warning(fit(Likelihood(model, spiked.blank_steps(1e-3)), effort=0), "outliers")


def test_a_rate_that_runs_off_widens_the_other_intervals():
    model = only_free("cco", "kon", "koff", "beta", "alpha", "i", "eps2")
    model = model.with_values({"N": 100, "eps2": 5e-4, "s_open": 0, "nu2": 0, "i0": 0})
    steps = Protocol({"agonist": "uM"}).hold(0.004, agonist=0).hold(0.026, agonist=[1, 3, 10, 30, 100] * 4)
    protocol = steps.hold(0.03, agonist=0).sample(2e-3)
    results = [
        fit(Likelihood(model, simulate(model, protocol, seed), "mean"), effort=0, priors=False)
        for seed in range(4)
    ]
    run_off = [result for result in results if result.values["beta"] < 1]
    assert run_off
    for result in run_off:
        assert result.covariance[1, 1] < 0.1**2  # The curvature alone claims koff to within 10%.
        assert result.values["koff"] < 30 < 100 < result.parameters["koff"].high
