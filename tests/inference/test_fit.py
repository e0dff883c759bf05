"""Fits, their intervals and their diagnostics, against closed forms and simulations."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from macroir import (
    Fit,
    InputError,
    Likelihood,
    MacroirWarning,
    Model,
    Recording,
    fit,
    plot,
    read,
    report,
    simulate,
    simulate_channel,
)
from samples import changed, jumps, only_free

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
Z = stats.norm.ppf(0.95)
TRUTH = only_free("cco", "kon", "koff", "beta", "alpha", "i", "N", "eps2")
DATA = simulate(TRUTH, jumps(repeats=4), seed=1)


def gaussian(y, **parameters):
    """A likelihood that is just Normal(mean, variance)."""
    given = {"mean": {"value": 0, "scale": "linear"}, "variance": 1} | parameters
    return Likelihood(
        Model(
            states=["C"],
            parameters=given,
            recording={"channels": 100, "baseline": "mean", "constant_noise": "variance"},
        ),
        Recording(y, 1),
    )


def says(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def result():
    return fit(Likelihood(TRUTH, DATA), start="prior", profile=["i"])


@pytest.mark.parametrize("unit", [1, 1e-12, 1e6])
def test_a_gaussian_has_its_textbook_intervals(unit):
    y, n = unit * np.random.default_rng(0).normal(50, 3, 400), 400
    found = fit(gaussian(y, variance=unit**2), profile=["mean"])
    mean, variance = found.parameters["mean"], found.parameters["variance"]
    assert_allclose(
        [mean.low, mean.value, mean.high], y.mean() + Z * y.std() / n**0.5 * np.array([-1, 0, 1]), rtol=1e-5
    )
    assert_allclose(
        [variance.low, variance.value, variance.high],
        y.var() * np.exp(Z * np.sqrt(2 / n) * np.array([-1, 0, 1])),
        rtol=1e-4,
    )
    assert found.profiles["mean"].high - y.mean() == pytest.approx(
        y.std() * np.sqrt(np.expm1(Z**2 / n)), rel=5e-3
    )
    assert (found.aic, found.bic) == pytest.approx((4 - 2 * found.loglik, 2 * np.log(n) - 2 * found.loglik))
    assert found.converged
    assert not found.warnings


def test_the_sandwich_sees_correlated_noise_and_so_do_the_diagnostics():
    # Each value comes four times, so the mean is twice as uncertain as the model thinks.
    found = fit(gaussian(np.repeat(np.random.default_rng(1).normal(size=2000), 4)), effort=0)
    mean = found.parameters["mean"]
    assert (mean.sandwich_high - mean.sandwich_low) / (mean.high - mean.low) == pytest.approx(2, rel=0.25)
    assert says(found, "residuals are correlated (0.7")
    assert says(found, "`with_lowpass(")


def test_priors_count_in_each_parameters_own_scale_and_can_be_dropped():
    y = np.array([1.0, 2.0, 4.0])
    like = gaussian(
        y,
        mean={"value": 1, "scale": "linear", "prior": {"median": 5, "gsd": 1.5}},
        variance={"value": 1, "prior": {"mean": 3, "sd": 1}},
    )

    def negative(u):
        priors = (
            stats.lognorm.logpdf(u[0], np.log(1.5), scale=5) + stats.norm.logpdf(np.exp(u[1]), 3, 1) + u[1]
        )
        return -stats.norm.logpdf(y, u[0], np.exp(u[1] / 2)).sum() - priors

    best = optimize.minimize(negative, [3, 1]).x
    assert_allclose(list(fit(like).values.values()), [best[0], np.exp(best[1])], rtol=1e-3)
    assert_allclose(list(fit(like, priors=False).values.values()), [y.mean(), y.var()], rtol=1e-3)


def test_a_bound_holds_and_is_reported():
    y = np.random.default_rng(2).normal(5, 1, 200)
    found = fit(gaussian(y, mean={"value": 0, "scale": "linear", "bounds": [-1, 4]}))
    assert (found.values["mean"], found.parameters["mean"].high) == (4, 4)
    assert found.values["variance"] == pytest.approx(np.mean((y - 4) ** 2), rel=1e-3)
    assert found.converged
    assert says(found, "On a bound: mean")


def test_residuals_of_the_wrong_size_and_outliers():
    y = np.append(np.random.default_rng(3).normal(0, 1.5, 500), 12)
    found = fit(gaussian(y, variance={"value": 1, "fixed": True}), effort=0)
    assert says(found, "times the size that the model predicts")
    assert says(found, "the largest at 500 s")


def test_it_recovers_a_scheme_from_the_prior(result):
    z = np.log([result.values[name] / TRUTH.values[name] for name in result.parameters]) / np.sqrt(
        result.covariance.diagonal()
    )
    assert np.abs(z).max() < 3.5
    assert result.converged
    assert result.modes[0].found > 1
    assert result.loglik == pytest.approx(Likelihood(result.model, DATA)())
    assert result.profiles["i"].low == pytest.approx(result.parameters["i"].low, rel=0.01)
    assert_allclose(result.correlation.diagonal(), 1)


def test_the_search_finds_the_better_of_two_modes():
    y = np.random.default_rng(4).normal(size=50)
    model = Model(
        states=["C"],
        parameters={"x": {"value": -2, "scale": "linear", "prior": {"mean": 1, "sd": 3}}},
        recording={"channels": 100, "baseline": "x**2 - 4", "constant_noise": 1},
    )
    like = Likelihood(model, Recording(y, 1))
    assert fit(like, effort=0).values["x"] < 0
    found = fit(like)
    assert [np.sign(mode.values["x"]) for mode in found.modes] == [1, -1]
    assert says(found, "Another mode is only")


def test_threads_do_not_change_the_result():
    one, three = (fit(Likelihood(TRUTH, DATA[:3]), effort=0.3, seed=5, threads=threads) for threads in (1, 3))
    assert (one.values, one.evaluations) == (three.values, three.evaluations)


def test_what_is_not_determined_is_named():
    model = changed(TRUTH, parameters={"factor": 1, "unused": 1}, rates={"AC -> C": "koff * factor"})
    found = fit(Likelihood(model, DATA), priors=False, effort=0)
    assert set(found.undetermined) == {"koff and factor apart from koff × factor", "unused"}
    assert [name for name, estimate in found.parameters.items() if not estimate.determined] == [
        "koff",
        "factor",
        "unused",
    ]
    assert found.parameters["kon"].high < 2 * found.values["kon"]


def test_mirror_modes_are_found():
    # Two shut states side by side, which the data cannot tell apart.
    model = Model(
        states=["A", "O", "B"],
        parameters={"a": 50, "b": 900, "to_a": 30, "to_b": 400},
        rates={"A -> O": "a", "B -> O": "b", "O -> A": "to_a", "O -> B": "to_b"},
        currents={"O": 1},
        recording={"channels": 100, "white_noise": 1e-5},
    )
    found = fit(Likelihood(model, simulate(model, Recording(None, np.full(5000, 5e-4)), 1)), effort=0)
    assert says(found, "Swapping a with b, to_a with to_b")
    assert found.modes[0].values["a"] == pytest.approx(found.modes[1].values["b"], rel=1e-2)


def test_local_parameters():
    model = changed(only_free("cco", "kon"), parameters={"N": {"value": 100, "local": True}})
    found = fit(
        Likelihood(model, [simulate(model, jumps(), N, values={"N": N}) for N in (60, 600)]), effort=0
    )
    assert_allclose([m.values["N"] for m in found.models], [60, 600], rtol=0.1)


def test_units_do_not_change_the_rates(result):
    sweeps = [
        Recording(s.current * 1e-12, 1.0, s.stimuli, units={"current": "A", "time": "ms"}) for s in DATA
    ]
    other = fit(Likelihood(TRUTH, Recording.combine(sweeps)), effort=0)
    assert other.values == pytest.approx(result.values, rel=1e-3)
    assert other.loglik == pytest.approx(result.loglik, abs=1e-2)


@pytest.mark.parametrize("method", ["trust", "covariance", "logit"])
def test_other_methods_agree_with_many_channels(method):
    like = Likelihood(only_free("cco", "kon", "N"), DATA[:3], method)
    assert fit(like, effort=0).values == pytest.approx(
        fit(Likelihood(like.model, like.data), effort=0).values, rel=0.03
    )


def test_dwells_alone_and_with_currents():
    model = only_free("two_state", "kon", "koff")
    dwells = simulate_channel(model, Recording(None, 5.0, {"agonist": 4}), seed=1).dwells
    found = fit(Likelihood(model, dwells, first_dwell="flux", last_dwell="jump"), priors=False, effort=0)
    shut, opened = (dwells.duration[dwells.classes == label] for label in "01")
    assert found.values == pytest.approx({"kon": 1 / shut.mean() / 4, "koff": 1 / opened.mean()}, rel=1e-4)
    assert math.log(found.parameters["koff"].high / found.values["koff"]) == pytest.approx(
        Z / np.sqrt(len(opened)), rel=1e-3
    )
    assert says(found, "Missed brief events are not corrected for")
    currents = simulate(model, jumps(), 1)
    both = Likelihood(model, [dwells, currents])
    assert both() == pytest.approx(Likelihood(model, dwells)() + Likelihood(model, currents)())
    assert fit(both, effort=0).covariance[1, 1] < found.covariance[1, 1]


def test_a_result_loads_again(result, tmp_path):
    result.save(tmp_path / "fit.json")
    for copy in (Fit.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result))):
        assert (str(copy), copy.model, copy.parameters) == (str(result), result.model, result.parameters)
        assert np.array_equal(copy.covariance, result.covariance)
    assert Fit.load(tmp_path / "fit.json", DATA).likelihood() == pytest.approx(result.loglik)
    with pytest.raises(InputError, match="other data"):
        Fit.load(tmp_path / "fit.json", DATA[1:])


def test_warnings_are_raised_too():
    with pytest.warns(MacroirWarning, match="only 3 channels"):
        fit(Likelihood(only_free("cco", "i").with_values({"N": 3}), DATA[0]), effort=0)


@pytest.mark.parametrize(
    ("like", "options", "message"),
    [
        (lambda: Likelihood(only_free("cco"), DATA), {}, "no free parameter"),
        (
            lambda: Likelihood(changed("cco", parameters={"i": {"value": -1, "scale": "log"}}), DATA),
            {},
            'i: the value -1 must be positive.*scale = "linear"',
        ),
        (lambda: Likelihood(TRUTH, DATA), {"profile": ["konn"]}, "did you mean 'kon'"),
        (lambda: Likelihood(TRUTH, DATA), {"start": "priors"}, "did you mean 'prior'"),
        (lambda: Likelihood(TRUTH, DATA), {"effort": -1}, "cannot be negative"),
        (lambda: Likelihood(TRUTH, DATA), {"level": 90}, "between 0 and 1"),
        (lambda: Likelihood(TRUTH, Recording([np.nan], 1, {"agonist": 1})), {}, "no observation"),
    ],
)
def test_bad_input(like, options, message):
    with pytest.raises(InputError, match=message):
        fit(like(), **options)


@pytest.mark.slow
def test_p2x2_scheme_I_from_the_prior(shared):
    assert (
        fit(Likelihood(Model.load("p2x2_I"), read(shared / "data/p2x2/p2x2.csv")), start="prior").loglik
        > -2706.0
    )


def test_the_sandwich_of_a_local_parameter_with_one_sweep():
    model = Model(
        states=["C"],
        parameters={"b": {"value": 0.5, "scale": "linear", "local": True}},
        recording={"channels": 100, "baseline": "b", "constant_noise": 1},
    )
    sweeps = [Recording(y, 1) for y in np.random.default_rng(0).normal(size=(31, 100))]
    found = fit(Likelihood(model, [Recording.combine(sweeps[:30]), sweeps[30]]), effort=0)
    assert_allclose(found.sandwich_covariance.diagonal(), [1 / 3000, 1 / 100], rtol=0.6)
    with pytest.raises(InputError, match="`models` are by recording"):
        model.with_values(found.values)


def test_an_outlier_is_placed_in_its_own_recording():
    y = np.random.default_rng(3).normal(size=(2, 100))
    y[1, 7] = 12
    model = gaussian(y[0], variance={"value": 1, "fixed": True}).model
    found = fit(Likelihood(model, [Recording(own, 1) for own in y]), effort=0)
    assert says(found, "at 7 s in sweep 0 of recording 1")


def test_an_estimate_far_out_in_its_prior_suggests_the_units():
    y = np.random.default_rng(3).normal(100, 1, 500)
    mean = {"value": 90, "scale": "linear", "prior": {"mean": 0, "sd": 10}}
    assert says(fit(gaussian(y, mean=mean), effort=0), "from the prior's centre: mean. Check the units")


def test_a_report_refuses_another_model_or_format(result, tmp_path):
    other = changed(TRUTH, recording={"constant_noise": 5})
    with pytest.raises(InputError, match="another model"):
        report(result, tmp_path / "a.html", Likelihood(other, DATA))
    with pytest.raises(InputError, match="must end in .html"):
        report(result, tmp_path / "a.pdf")


def test_a_sample_between_two_gaps_is_drawn():
    ax = plot.recording(Recording([1, 2, np.nan, 3, np.nan, 4], 1))
    ax.figure.canvas.draw()
    assert np.flatnonzero(ax.lines[0].get_markevery()).tolist() == [3, 5]


@pytest.mark.parametrize("name", sorted(set(plot.__all__) - {"correlation", "profile", "predictive"}))
def test_plots_refuse_the_wrong_subject(name, result):
    with pytest.raises(InputError, match="not Fit"):
        getattr(plot, name)(
            result,
            *{
                "pair": "xy",
                "posterior": "x",
                "cells": "x",
                "idealized": [None],
                "all_points": [None],
                "open_probability": [{}],
                "time_constants": [{}],
            }.get(name, ""),
        )
