"""From a trace to its dwells, on traces whose true dwells are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import macroir
from dwell_samples import BRIEF_SHUTTINGS, alternating, filtered_trace, two_states
from macroir import InputError, Likelihood, MacroirWarning, Recording, idealize, read_dwells, simulate_channel

RATE, CUTOFF = 50_000, 5_000
# These dwells are all long enough to be detected. The last is left out of the comparisons.
TRUE = alternating(np.random.default_rng(1).exponential(4e-3, 120) + 5e-4)


def recording(current, **stimuli):
    return Recording(current, 1 / RATE, stimuli, units={"time": "s", "current": "pA"})


def trace(dwells=TRUE, noise=0.1, **options):
    return filtered_trace(dwells, RATE, CUTOFF, noise, **options)


def assert_is_true(found):
    found = found.with_resolution(2e-4)
    assert found.classes.tolist() == TRUE.classes.tolist()
    assert_allclose(found.duration[1:-1], TRUE.duration[1:-1], atol=4e-5)


@pytest.mark.parametrize("amplitude", [-2, 3e-12])
@pytest.mark.parametrize("drift", [0, 2.5, -2.5])
def test_levels_and_dwells_are_found_under_a_drift_of_several_amplitudes(amplitude, drift):
    y = trace()
    t = np.linspace(0, 1, len(y))
    found = idealize(recording(amplitude * (y + drift * (t + 0.1 * np.sin(9 * t)))))
    assert_is_true(found)
    assert (found.amplitude / amplitude, found.noise / abs(amplitude)) == pytest.approx((1, 0.1), abs=0.01)
    assert found.rise_time == pytest.approx(0.34 / CUTOFF, rel=0.1)
    assert found.duration.sum() == pytest.approx(len(y) / RATE)


@pytest.mark.parametrize(("closing", "opening"), [(500, 5), (5, 500), (5000, 5000)])
def test_the_amplitude_is_found_at_any_open_probability_and_speed(closing, opening):
    dwells = simulate_channel(two_states(closing, opening), 2, seed=1).dwells
    assert idealize(recording(-trace(dwells))).amplitude == pytest.approx(-1, abs=0.04)


def test_brief_events_get_their_true_length_to_a_fraction_of_a_sample():
    brief = np.linspace(4.5e-5, 1.5e-4, 20)
    dwells = alternating([*np.column_stack([np.full(20, 3.003e-3), brief]).ravel(), 3e-3, 9e-3])
    found = idealize(recording(trace(dwells, noise=0)).with_lowpass(CUTOFF))
    assert_allclose(found.duration[1:40:2], brief, atol=0.15 / RATE)


def test_the_suggested_resolution_grows_with_the_noise_and_the_rise_time():
    quiet, noisy = (idealize(recording(trace(noise=noise))) for noise in (0.03, 0.12))
    smoothed = idealize(recording(trace(noise=0.12)), gaussian="1 kHz")
    assert 0.179 / CUTOFF < quiet.suggested_resolution < noisy.suggested_resolution < 0.45 / CUTOFF
    assert smoothed.suggested_resolution > 0.179 / 1000


def test_a_coarse_digitiser_and_noise_after_the_filter_do_no_harm():
    assert_is_true(idealize(recording(np.round(6 * trace()) / 6)))
    clean = trace(noise=0)
    assert_is_true(idealize(recording(clean + np.random.default_rng(0).normal(0, 0.08, len(clean)))))


def test_an_offset_makes_the_shut_level_a_guess_unless_it_is_given():
    data = recording(5 - trace())
    with pytest.warns(MacroirWarning, match="is taken to be the shut one.*`amplitude`"):
        idealize(data)
    assert_is_true(idealize(data, amplitude=-1))
    assert_is_true(idealize(data, baseline=5, baseline_window="inf"))


@pytest.mark.parametrize("brief_level", [0, 1])
def test_the_amplitude_is_found_from_rare_events_as_brief_as_the_rise_time(brief_level):
    dwells = simulate_channel(two_states(*[250, 12_500][:: 1 - 2 * brief_level]), 2, seed=1).dwells
    assert idealize(recording(-2 * trace(dwells))).amplitude == pytest.approx(-2, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"baseline": 0}])
def test_a_channel_is_open_although_no_shutting_settles_at_the_baseline(options):
    dwells = alternating(np.tile([3e-3, 6e-5], 100))
    found = idealize(recording(-2 * trace(dwells)), amplitude=-2, **options)
    assert found.baseline == pytest.approx(0, abs=0.1)
    assert found.duration[found.classes == "1"].sum() == pytest.approx(0.3, rel=0.02)


def test_an_amplitude_from_events_that_hardly_settle_gives_a_warning():
    dwells = alternating([2.5e-4, 2e-2] * 5)
    with pytest.warns(MacroirWarning, match="is uncertain"):
        found = idealize(recording(-2 * trace(dwells)))
    assert found.amplitude == pytest.approx(-2, abs=0.15)


@pytest.mark.parametrize("offset", [0.7, -0.7, 2.4])
def test_levels_are_matched_where_the_baseline_changes_between_sweeps_or_in_a_gap(offset):
    y = trace()[:24_000]
    moved = y + offset * (np.arange(len(y)) >= 12_000)
    found, expected = (idealize(Recording.combine(list(map(recording, np.split(x, 2))))) for x in (moved, y))
    assert_allclose(found.duration, expected.duration, atol=1e-5)
    assert found.classes.tolist() == expected.classes.tolist()
    with pytest.warns(MacroirWarning, match="baseline jumps"):
        found = idealize(recording(moved).blank(0.2, 0.28))
    assert found.classes.tolist() == idealize(recording(y).blank(0.2, 0.28)).classes.tolist()


def test_a_given_amplitude_takes_a_unit_and_is_checked_against_the_trace():
    data = recording(-2 * trace())
    assert_is_true(idealize(data, amplitude="-0.002 nA", baseline="0pA"))
    with pytest.warns(MacroirWarning, match="the level at zero current is an open one"):
        idealize(data, amplitude=2)
    with pytest.warns(MacroirWarning, match="given as -2.7, but the steps in the trace are of about"):
        idealize(data, amplitude=-2.7)
    with pytest.raises(InputError, match="must be a current"):
        idealize(data, amplitude="2 mV")


def test_a_leak_that_brings_the_rarer_level_near_zero_gives_a_warning():
    dwells = simulate_channel(two_states(500, 100), 0.5, seed=1).dwells
    with pytest.warns(MacroirWarning, match="is taken to be the shut one"):
        idealize(recording(0.8 - trace(dwells)))


def test_two_open_channels_and_artefacts_are_unusable_also_after_saving(tmp_path):
    edges = (np.append(0, np.cumsum(TRUE.duration)) * RATE).astype(int)
    y = trace()
    y[edges[10] + 8 : edges[11] - 2] += 1
    y[edges[21] + 8 : edges[22] - 2] -= 20
    with pytest.warns(MacroirWarning, match="2 dwells .* unusable: 1 with a second channel open, and 1 with"):
        found = idealize(recording(y))
    found.save(tmp_path / "a.csv")
    seen = read_dwells(tmp_path / "a.csv").with_resolution(2e-4)
    assert np.flatnonzero(seen.group < 0).tolist() == [9, 10, 11, 21, 119]


def test_sweeps_gaps_and_stimuli_carry_over():
    y = trace()[:24_000]
    sweeps = [recording(half, ATP=np.repeat([1, 5], 6000)) for half in np.split(y, 2)]
    found = idealize(Recording.combine(sweeps).blank(0.05, 0.06))
    assert (len(found), np.sum(found.classes == "")) == (2, 2)
    assert found.duration[found.classes == ""] == pytest.approx(0.01)
    assert found.duration[found.stimuli["ATP"] == 5].sum() == pytest.approx(0.24)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y + 0.42 * (np.arange(len(y)) > 9000), "baseline jumps at about 0.1"),
        (lambda y: 2 * y - trace(noise=0), "only 5.. times the noise"),
    ],
)
def test_a_doubtful_trace_gives_a_warning(change, message):
    with pytest.warns(MacroirWarning, match=message):
        idealize(recording(change(trace())), method="threshold")


@pytest.mark.slow
def test_the_rates_of_a_scheme_are_recovered_from_its_trace():
    true = simulate_channel(BRIEF_SHUTTINGS, 20, seed=1).dwells
    found = idealize(recording(-2 * filtered_trace(true, RATE, 10_000, 0.1)))
    like = Likelihood(BRIEF_SHUTTINGS, found.with_resolution(found.suggested_resolution))
    assert macroir.fit(like, effort=0).values == pytest.approx(BRIEF_SHUTTINGS.values, rel=0.07)


def test_a_simulated_trace_is_the_channels_own_path_through_the_filter():
    model = two_states(300, 200)
    samples = Recording(None, np.full(5000, 1 / RATE), units={"time": "s"}).with_lowpass(CUTOFF)
    path = simulate_channel(model, Recording.combine([samples] * 2), seed=1, trace=True)
    assert np.array_equal(path.times, simulate_channel(model, Recording.combine([samples] * 2), seed=1).times)
    for sweep in range(2):
        expected = trace(path.dwells[sweep], noise=0)
        assert_allclose(path.trace[sweep].current[: len(expected)], expected, atol=0.03)
    with pytest.raises(InputError, match="a trace needs samples"):
        simulate_channel(model, 1.0, trace=True)


NOISE = np.random.default_rng(0).normal(size=20_000)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (recording(NOISE), {}, "no openings stand out"),
        (recording(NOISE / 10 + np.sin(np.arange(20_000) / 3000)), {}, "no openings stand out"),
        (recording(np.zeros(100)), {}, "no openings stand out"),
        (recording(NOISE[:5]), {}, "at least 20 observed samples"),
        (Recording(None, 1.0), {}, "no 'current' column"),
        (Recording(NOISE[:50], np.arange(1.0, 51)), {}, "evenly spaced"),
        (
            Recording(NOISE[:50], 1, {"V": np.repeat([0, -60], 25)}, units={"V": "mV"}),
            {},
            "one voltage at a time",
        ),
        (recording(trace()), {"baseline": 7}, "the baseline is given as 7, but the trace starts"),
        (recording(NOISE), {"amplitude": 0}, "cannot be zero"),
        (recording(NOISE), {"baseline_window": -1}, "must be positive"),
        (recording(NOISE), {"gaussian": 2}, "a bare number is in Hz"),
        (TRUE, {}, "must be a macroir.Recording"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        idealize(data, **options)


def test_the_plot_draws_the_dwells_on_the_levels():
    data = recording(-2 * trace())
    found = idealize(data)
    x, y = macroir.plot.idealized(found, data, end="50 ms").lines[-1].get_data()
    is_open = TRUE.classes[np.searchsorted(np.cumsum(TRUE.duration), np.arange(1, 50) / 1000)] == "1"
    assert np.mean(np.abs(np.interp(np.arange(1, 50) / 1000, x, y) + 2 * is_open) < 0.1) > 0.95
    with pytest.raises(InputError, match="not the recording that was idealised"):
        macroir.plot.idealized(found, recording(NOISE))


@pytest.mark.slow
def test_the_command_writes_the_dwells_and_a_plot_but_never_over_its_input(cli, tmp_path):
    recording(-2 * trace()).save(source := tmp_path / "trace.csv")
    out, plot = tmp_path / "dwells.csv", tmp_path / "a.png"
    _, found, _ = cli("idealize", source, "--out", out, "--plot", plot, "--lowpass", "5kHz", "--json")
    assert_is_true(read_dwells(out))
    assert (found["amplitude"], found["suggested_resolution"]) == pytest.approx((-2, 6.1e-5), rel=0.05)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "Fit it with --resolution 6" in cli("idealize", source, "--out", out, "--amplitude", "-2")[1]
    assert "is an input" in cli("idealize", source, "--out", source)[2]
    assert "takes one recording" in cli("idealize", out)[2]
