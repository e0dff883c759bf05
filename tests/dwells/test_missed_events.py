"""The correction for missed events, against closed forms, exact simulation and known values."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import chi2

from dwell_samples import (
    BRIEF_SHUTTINGS,
    CYCLE,
    NO_EIGENBASIS,
    alternating,
    by_logarithms,
    differences,
    two_states,
)
from macroir import (
    Dwells,
    InputError,
    Likelihood,
    MacroirWarning,
    Model,
    Recording,
    read_dwells,
    simulate,
    simulate_channel,
    smooth,
    smooth_discrete,
)
from macroir._likelihood.likelihood import compiled
from samples import changed

CH82 = Model.load("ch82")
# Here the open states outnumber the shut ones, so the two classes swap their roles in the tables.
MOSTLY_OPEN = changed("ch82", classes={"0": ["AO", "A2O"], "1": ["AR", "A2R", "R"]})
SCHEMES = {"ch82": CH82, "mostly open": MOSTLY_OPEN, "cycle": CYCLE, "no eigenbasis": NO_EIGENBASIS}


def density(model, tau, is_open, times):
    """The entry vector and the matrices G(t) of one class."""
    like = Likelihood(model, alternating([1e-3] * 4).with_resolution(tau))
    return compiled(like).terms[0].density(model._vector(), 0, is_open, np.asarray(times, dtype=float))[:2]


def quadrature(edges):
    """Gauss points and their weights, with a row for each panel."""
    x, w = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + x), half * w


def from_the_resolution(tau, end=1e3):
    return quadrature(tau * np.concatenate([np.linspace(1, 3, 9)[:-1], np.geomspace(3, end / tau, 90)]))


@pytest.mark.parametrize("is_open", [True, False])
@pytest.mark.parametrize("name", SCHEMES)
def test_densities_integrate_to_one_from_every_state(name, is_open, each_module):
    times, weights = from_the_resolution(5e-5)
    entry, G = density(SCHEMES[name], 5e-5, is_open, times.ravel())
    assert entry.sum() == pytest.approx(1)
    assert_allclose(weights.ravel() @ G.sum(axis=2), 1, atol=1e-6)


@pytest.mark.parametrize(("alpha", "beta"), [(500, 15_000), (30_000, 200), (40_000, 60_000)])
def test_the_mean_opening_of_two_states_has_its_closed_form(alpha, beta):
    tau = 5e-5
    times, weights = from_the_resolution(tau, 10)
    G = density(two_states(alpha, beta), tau, True, times.ravel())[1]
    mean = tau + np.exp(beta * tau) / alpha + (np.exp(beta * tau) - 1 - beta * tau) / beta
    assert (weights * times).ravel() @ G.ravel() == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize("tau", [1e-8, 1e-11, 1e-14])
def test_without_a_dead_time_the_densities_and_the_likelihood_are_the_ideal_ones(tau):
    Q, times = CH82.rate_matrix(), [1e-5, 1e-3, 0.5, 20]
    ideal = [expm(Q[2:, 2:] * t) @ Q[2:, :2] for t in times]
    assert_allclose(density(CH82, tau, False, times)[1], ideal, rtol=1e6 * tau + 1e-9)
    lengths = [1e-3, 2e-5, 3e-3, 7.0, 2e-4]
    corrected = Likelihood(CH82, alternating([*lengths, 1]).with_resolution(tau))
    plain = Likelihood(CH82, alternating(lengths), first_dwell="flux", last_dwell="jump")
    assert corrected() == pytest.approx(plain(), abs=1e6 * tau + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("model", [BRIEF_SHUTTINGS, CYCLE, NO_EIGENBASIS], ids=lambda model: model.name)
def test_histograms_of_a_simulation_follow_the_densities(model):
    tau = 5e-5
    dwells = simulate_channel(model, 100 if model is BRIEF_SHUTTINGS else 20, seed=1).dwells.with_resolution(
        tau
    )
    for label in "01":
        lengths = dwells.duration[(dwells.classes == label) & (dwells.group >= 0)]
        edges = np.geomspace(tau, np.quantile(lengths, 0.999), 41)
        times, weights = quadrature(edges)
        entry, G = density(model, tau, label == "1", times.ravel())
        expected = len(lengths) * (weights * (G.sum(axis=2) @ entry).reshape(times.shape)).sum(axis=1)
        assert len(lengths) > 20_000
        assert chi2.sf(np.sum((np.histogram(lengths, edges)[0] - expected) ** 2 / expected), 40) > 1e-3


@pytest.mark.parametrize("name", SCHEMES)
def test_chs_vectors_follow_from_the_integral_of_the_shut_density(name):
    model, tau, critical, lengths = SCHEMES[name], 5e-5, 4e-4, [1.2e-4, 7e-5, 9e-4]
    times, weights = quadrature(np.geomspace(critical, 1e3, 90))
    phi, G = density(model, tau, False, times.ravel())
    C = np.tensordot(weights.ravel(), G, 1)
    first, shut, last = (density(model, tau, k != 1, [t])[1][0] for k, t in enumerate(lengths))
    expected = np.log(phi @ C / (phi @ C).sum() @ first @ shut @ last @ C.sum(axis=1))
    like = Likelihood(model, alternating([*lengths, 1]).with_resolution(tau, critical, "chs"))
    assert like() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("settings", [(), (1e-3,), (1e-3, "chs")])
@pytest.mark.parametrize("name", ["ch82", "mostly open", "cycle"])
def test_the_gradient_matches_differences(name, settings, each_module):
    model = SCHEMES[name]
    dwells = simulate_channel(model, 0.1 if name == "cycle" else 100, seed=2).dwells
    like = Likelihood(model, dwells.with_resolution(5e-5, *settings))
    expected = differences(like)
    assert_allclose(by_logarithms(like), expected, atol=1e-6 * np.abs(expected).max())


def test_levels_lists_and_currents_add_up_in_any_unit_of_time():
    model = Model.load("cco")
    sweeps = [Recording(None, 2.0, {"agonist": level}) for level in (3, 30)]
    stored = simulate_channel(model, Recording.combine(sweeps), seed=1).dwells
    dwells = stored.with_resolution("200 us", "20 ms", "chs")
    currents = simulate(model, Recording(None, 1e-3, {"agonist": np.repeat([0, 5], 20)}), seed=1)
    both, parts = (
        Likelihood(model, [dwells, currents]),
        [Likelihood(model, d) for d in (dwells[0], dwells[1], currents)],
    )
    assert both() == pytest.approx(sum(part() for part in parts))
    assert_allclose(by_logarithms(both), sum(map(by_logarithms, parts)), atol=1e-8)
    in_ms = Dwells(
        stored.classes, 1000 * stored.duration, stored.stimuli, sweep=stored.sweep, units={"time": "ms"}
    )
    assert Likelihood(model, in_ms.with_resolution(0.2, 20, "chs"))() == pytest.approx(
        parts[0]() + parts[1]()
    )


def test_a_dwell_of_hours_does_not_underflow():
    def loglik(shut):
        return Likelihood(two_states(500, 100), alternating([1e-3, shut, 1e-3, 1]).with_resolution(5e-5))()

    assert loglik(2e4) - loglik(1e4) == pytest.approx(1e4 * (loglik(2) - loglik(1)), rel=1e-9)


def test_rates_that_nothing_resolves_give_minus_infinity_and_a_reason():
    like = Likelihood(two_states(500, 100), alternating([1e-3] * 4).with_resolution("50 us"))
    assert like({"beta": 1e7}) == like.batch([[500, 1e7]])[0] == -np.inf
    assert "almost no shutting lasts as long as the resolution, 5e-05 s" in like.why({"beta": 1e7})
    assert "almost no opening" in like.why({"alpha": 1e7})


def test_wild_parameters_give_a_number_or_minus_infinity():
    like = Likelihood(CH82, simulate_channel(CH82, 20, seed=1).dwells.with_resolution(5e-5, 4e-3, "chs"))
    before = like()
    values, gradients = like.batch_value_and_grad(10 ** np.random.default_rng(0).uniform(-12, 14, (60, 4)))
    assert np.isfinite(gradients).all()
    assert 0 < np.isfinite(values).sum() < 60
    assert (values < before + 20).all()
    assert like() == before


@pytest.mark.parametrize(
    ("model", "stimuli", "message"),
    [
        (
            changed("chain", states=["C1", "C2", "O3", "I"], rates={"C1 -> I": 1}),
            {},
            "the state I is absorbing",
        ),
        (
            Model.load("cco"),
            {"agonist": 0},
            "C is absorbing at agonist = 0 uM: from there the channel never opens",
        ),
        (
            changed("chain", classes={"0": ["C1"], "half": ["C2"], "1": ["O3"]}),
            {},
            "just two classes.*leave out C2",
        ),
        (changed("chain", classes={"0": ["C1", "C2"], "1": ["C2", "O3"]}), {}, "just two classes.*overlap"),
        (changed("chain", classes={"shut": ["C1", "C2"], "open": ["O3"]}), {}, "dwell 1: unknown class '0'"),
    ],
)
def test_an_unsuitable_scheme_is_refused(model, stimuli, message):
    with pytest.raises(InputError, match=message):
        Likelihood(model, Dwells([1, 0, 1, 0], 0.1, stimuli).with_resolution(1e-4))


def test_the_smoothers_say_that_they_do_not_correct():
    model, dwells = Model.load("chain"), alternating([0.1, 0.001, 0.1, 0.4, 0.1])
    with pytest.warns(MacroirWarning, match="does not correct for missed events"):
        assert smooth(model, dwells.with_resolution(0.01)).loglik == smooth(model, dwells).loglik
    with pytest.warns(MacroirWarning, match="does not correct for missed events"):
        smooth_discrete(model, dwells.with_resolution(0.01), 0.001)


def known_record(shared, case):
    stimuli = {f"{name} (uM)": level for name, level in case["stimuli_uM"].items()}
    critical_time = case["critical_time_s"] and f"{case['critical_time_s']} s"
    dwells = read_dwells(shared / case["dwells"], stimuli=stimuli)
    return dwells.with_resolution(f"{case['resolution_s']} s", critical_time, case["vectors"])


@pytest.mark.filterwarnings("ignore:.*microscopic reversibility")
def test_real_records_match_an_independent_implementation(shared):
    known = json.loads((shared / "expected_missed_events.json").read_text())
    for case in known["cases"]:
        dwells = known_record(shared, case)
        counts = len(dwells.duration), dwells.groups, dwells.observed
        assert counts == (case["apparent_dwells"], case["groups"], case["dwells_in_groups"])
        assert dwells.duration[dwells.group >= 0].sum() / 1000 == pytest.approx(
            case["seconds_in_groups"], abs=1e-6
        )
        like = Likelihood(Model.load(shared / case["model"]), dwells)
        assert like(known["values"][case["values"]]) == pytest.approx(case["loglik"], abs=1e-5)

    cases = [case for case in known["cases"] if case["values"] == "file" and case["stimuli_uM"]]
    joint = Likelihood(Model.load(shared / cases[0]["model"]), [known_record(shared, case) for case in cases])
    for name, loglik in known["glycine_joint"].items():
        assert joint(known["values"][name]) == pytest.approx(loglik, abs=1e-5)
    assert_allclose(
        by_logarithms(joint), [known["glycine_gradient"]["gradient"][n] for n in joint.names], atol=1e-3
    )

    parts = known["ch82_parts"]
    for is_open, vector, name in ((True, "phi_A", "open_density"), (False, "phi_F", "shut_density")):
        entry, G = density(CH82, 1e-4, is_open, parts["times_s"])
        assert_allclose(entry, parts[vector], rtol=1e-6)
        assert_allclose(G.sum(axis=2) @ entry, parts[name], rtol=1e-6)
