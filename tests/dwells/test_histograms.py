"""Dwell-time distributions, the checks of a fit's histograms, and their plots and commands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import macroir
from dwell_samples import BRIEF_SHUTTINGS, CYCLE, NO_EIGENBASIS, alternating, two_states
from macroir import (
    Dwells,
    InputError,
    Likelihood,
    MacroirWarning,
    Model,
    Recording,
    dwell_distributions,
    simulate_channel,
)
from macroir._diagnostics.dwells import dwell_warnings
from macroir._diagnostics.histograms import adjacent_openings, bin_edges, counts, predicted_by
from macroir._likelihood.likelihood import compiled
from samples import changed

CH82 = Model.load("ch82")
BURSTS = simulate_channel(BRIEF_SHUTTINGS, 5, seed=1).dwells


def warnings_of(model, dwells):
    like = Likelihood(model, dwells)
    return {w.code: w for w in dwell_warnings(compiled(like), compiled(like).slots.defaults)}


def test_ideal_components_of_a_chain_have_their_closed_form():
    found = dwell_distributions(BRIEF_SHUTTINGS)
    rates = np.sort(np.roots([1, -(500 + 2000 + 15000), 500 * 15000]))[::-1]
    assert_allclose(found.shut.time_constants, 1 / rates)
    # A shutting starts in AC, from where the channel opens at the rate beta.
    assert (found.shut.areas.sum(), found.shut.areas @ rates) == pytest.approx((1, 15000))
    assert (found.shut.mean, found.open.mean) == pytest.approx((found.shut.areas @ (1 / rates), 1 / 500))
    (critical,) = found.critical_times
    too_long, too_short = found.shut.areas * np.abs(np.exp(-rates * critical.time) - [0, 1])
    assert (too_long, too_short) == pytest.approx((critical.misclassified / 2,) * 2)


def test_a_cycle_has_complex_components_and_equal_rates_have_none():
    assert np.iscomplexobj(dwell_distributions(CYCLE).shut.time_constants)
    assert "j" in str(dwell_distributions(CYCLE))
    found = dwell_distributions(NO_EIGENBASIS)
    assert (found.shut.mean, len(found.shut.areas), found.critical_times) == (pytest.approx(1.5e-4), 0, ())
    assert "no sum of exponentials" in str(found)


def test_the_components_of_a_list_are_recovered():
    rng, count = np.random.default_rng(0), 10_000
    shut = rng.exponential(rng.choice([0.1, 2, 100], count, p=[0.6, 0.1, 0.3]))
    found = dwell_distributions(
        alternating(0.03 + np.column_stack([rng.exponential(2, count), shut]).ravel(), "ms").with_resolution(
            0.03, 5
        )
    )
    assert_allclose(found.shut.time_constants, [0.1, 2, 100], rtol=0.1)
    assert_allclose(found.shut.areas, [0.6, 0.1, 0.3], atol=0.015)
    assert_allclose(found.open.time_constants, [2], rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("critical_time", [None, 2e-3])
def test_predictions_match_a_simulation_at_two_levels(critical_time):
    model = changed(
        "ch82",
        stimuli={"A": "uM"},
        rates={"R -> AR": "100 * A", "AR -> A2R": "500 * A", "AO -> A2O": "500 * A"},
    )
    sweeps = Recording.combine(
        [Recording(None, seconds, {"A": A}) for A, seconds in ((0.3, 600.0), (2, 30.0))]
    )
    dwells = simulate_channel(model, sweeps, seed=1).dwells.with_resolution(5e-5, critical_time)
    predicted = predicted_by(model, dwells)
    for label in "01":
        lengths = dwells.duration[(dwells.classes == label) & (dwells.group >= 0)]
        edges = bin_edges(lengths, 5e-5, critical_time, per_decade=3)
        expected = predicted.counts(label == "1", edges)
        assert np.abs((counts(lengths, edges) - expected) / np.sqrt(expected + 1)).max() < 3.5
    found = adjacent_openings(dwells)
    assert np.ptp(found.mean) > 5 * found.error.min()
    assert np.abs((predicted.adjacent_openings(found.edges) - found.mean) / found.error).max() < 3.5


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("settings", [(3e-5,), (3e-5, 1e-3, "chs")])
def test_the_right_scheme_gives_no_warning(seed, settings):
    dwells = simulate_channel(BRIEF_SHUTTINGS, 0.2 * 2.5**seed, seed=seed).dwells
    assert warnings_of(BRIEF_SHUTTINGS, dwells.with_resolution(*settings)) == {}


def test_a_list_on_a_grid_of_samples_gives_no_false_alarm():
    model = two_states(500, 200)
    path = simulate_channel(model, 30, seed=1)
    samples = Dwells(path(np.arange(0, 30, 1e-4)), 1e-4)
    assert list(warnings_of(model, samples)) == ["missed-events"]
    assert warnings_of(model, samples.with_resolution(2.5e-4)) == {}


def test_a_scheme_that_lacks_a_state_gives_a_warning_with_or_without_a_resolution():
    assert "histograms-misfit" in warnings_of(two_states(500, 3000), BURSTS)
    found = warnings_of(two_states(500, 3000), BURSTS.with_resolution(3e-5))
    assert list(found) == ["histograms-misfit"]
    assert found["histograms-misfit"].startswith("recording 0: the scheme does not fit")


def test_with_a_rate_for_each_sweep_the_warning_names_the_sweep():
    model = changed(BRIEF_SHUTTINGS, parameters={"alpha": {"value": 500, "local": "sweep"}})
    like = Likelihood(
        model,
        simulate_channel(model, Recording.combine([Recording(None, 1.0)] * 2), 1, resolution=3e-5).dwells,
    )
    (warning,) = dwell_warnings(compiled(like), compiled(like).slots.vector({like.names[-1]: 3000}))
    assert warning.startswith("recording 0, sweep 1: the scheme does not fit")


def test_a_list_without_a_resolution_is_told_what_to_type():
    found = warnings_of(BRIEF_SHUTTINGS, BURSTS)
    assert list(found) == ["missed-events"]
    assert "`with_resolution('30us')`" in found["missed-events"]


def test_rates_far_beyond_the_resolution_give_a_warning_about_the_approximation():
    # Dwells just over three resolutions long are where the approximation is worst.
    dwells = alternating([1.55e-4] * 100).with_resolution(5e-5)
    fast = BRIEF_SHUTTINGS.with_values({"k_on": 1e6, "k_off": 1e6, "beta": 1e6, "alpha": 1000})
    assert "with 20 terms in place of 12" in warnings_of(fast, dwells)["rates-beyond-resolution"]
    assert "rates-beyond-resolution" not in warnings_of(BRIEF_SHUTTINGS, dwells)


@pytest.mark.slow
def test_the_correction_removes_the_bias_of_missed_events(tmp_path):
    seen = simulate_channel(BRIEF_SHUTTINGS, 20, seed=1, resolution="30 us").dwells
    corrected = macroir.fit(Likelihood(BRIEF_SHUTTINGS, seen), effort=0)
    assert corrected.values == pytest.approx(BRIEF_SHUTTINGS.values, rel=0.06)
    with pytest.warns(MacroirWarning) as caught:
        plain = macroir.fit(Likelihood(BRIEF_SHUTTINGS, Dwells(seen.classes, seen.duration)), effort=0)
    assert plain.values["beta"] < 0.65 * 15000
    assert len(caught) == 2
    for estimate in corrected.parameters.values():
        assert estimate.sandwich_high - estimate.value == pytest.approx(
            estimate.high - estimate.value, rel=0.4
        )
    macroir.report(corrected, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        words in page
        for words in ("resolution 3e-05 s", "the histograms of open and shut", "critical time (s)")
    )


def test_schemes_are_not_compared_at_different_resolutions():
    model = Model.load("two_state")
    dwells = simulate_channel(model, Recording(None, 1.0, {"agonist": 5}), seed=1).dwells
    for other in (dwells, dwells.with_resolution(2e-4), dwells.with_resolution(1e-4, 0.01)):
        with pytest.raises(InputError, match="only with the same resolution"):
            macroir.compare([Likelihood(model, dwells.with_resolution(1e-4)), Likelihood(model, other)])


def test_the_options_for_the_ends_of_a_list_have_no_effect_with_a_resolution():
    with pytest.warns(MacroirWarning, match="with a resolution, these have no effect: last_dwell"):
        Likelihood(BRIEF_SHUTTINGS, BURSTS.with_resolution(3e-5), last_dwell="jump")


def test_the_histogram_holds_every_dwell_and_its_curve_the_same_area():
    dwells = BURSTS.with_resolution(3e-5)
    ax = macroir.plot.dwell_histogram(dwells, times="open", model=BRIEF_SHUTTINGS)
    total = np.sum((dwells.classes == "1") & (dwells.group >= 0))
    assert ax.patches[0].get_data().values.sum() == pytest.approx(total)
    times, curve = ax.lines[0].get_data()
    assert 10 * np.sum((curve[1:] + curve[:-1]) / 2 * np.diff(np.log10(times))) == pytest.approx(
        total, rel=1e-3
    )
    assert (ax.get_xscale(), ax.yaxis.get_transform().transform([9])[0]) == ("log", 3)


@pytest.mark.parametrize("lengths", [[1, 2], [1, 2, 3, 4], [1] * 9])
def test_tiny_lists_can_be_plotted(lengths):
    for dwells in (alternating(lengths), alternating(lengths).with_resolution(0.5, 0.2)):
        for plot in (macroir.plot.dwell_histogram, macroir.plot.adjacent_dwells):
            assert plot(dwells, model=two_states(1, 1)).get_xlabel().endswith("shut time (s)")
        assert macroir.plot.stability(dwells).lines
        macroir.plot.stability(dwells).figure.canvas.draw()
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.slow
def test_the_commands_take_a_resolution_and_keep_it_in_a_table(cli, tmp_path):
    BURSTS.save(source := tmp_path / "dwells.csv")
    BRIEF_SHUTTINGS.save(model := tmp_path / "model.toml")
    options = "--resolution", "30us", "--critical-time", "1ms", "--vectors", "chs"
    dwells = BURSTS.with_resolution("30 us", "1 ms", "chs")
    found = cli("loglik", model, source, *options, "--json")[1]
    assert (found["loglik"], found["groups"]) == (
        pytest.approx(Likelihood(BRIEF_SHUTTINGS, dwells)()),
        dwells.groups,
    )
    cli("convert", source, *options, "--out", saved := tmp_path / "saved.csv")
    assert cli("loglik", model, saved, "--json")[1] == found
    assert cli("loglik", model, saved, "--critical-time", "2ms", "--json")[1]["groups"] < dwells.groups
    assert "--critical-time needs --resolution" in cli("loglik", model, source, "--critical-time", "1ms")[2]
    assert "does not correct for missed events" in cli("smooth", model, source, "--resolution", "30us")[2]

    found = cli("histograms", saved, "--model", model, "--plot", tmp_path / "a.png", "--json")[1]
    assert_allclose(
        found["fitted"]["shut"]["time_constants"], found["ideal"][0]["shut"]["time_constants"], rtol=0.15
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "critical time (s)" in cli("histograms", source)[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: dwell_distributions(Model.load("cco"), {"agonist": 0}),
            "does not keep opening and shutting",
        ),
        (lambda: dwell_distributions(Model.load("cco")), "a value is needed for agonist"),
        (lambda: dwell_distributions(BURSTS, {"agonist": 1}), "their own stimuli"),
        (lambda: dwell_distributions(alternating([1, 2])), "no complete shut time"),
        (lambda: dwell_distributions("ch82"), "must be a macroir.Model or macroir.Dwells"),
        (lambda: macroir.plot.dwell_histogram(Dwells([0, 1, 2, 0], 1)), "just two classes"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
