import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from macroir import InputError, Likelihood, MacroirWarning, Model, Protocol, Recording, read, simulate
from samples import pieces_of

MS = {"time": "ms"}
V = Protocol({"V": "mV"}, "ms")
STEP = Recording(np.arange(10.0), 1, {"V": np.repeat([0, 5], [3, 7])}, units=MS)


def test_a_family_of_steps_lands_on_its_samples():
    data = (
        Protocol({"V": "mV"}).hold(0.3, V=-80).hold([0.7, 1.1], V=[0, 40]).hold("200 ms", V=-80).sample(1e-4)
    )
    assert (data._sizes(), data.rate) == ([12_000, 16_000], 10_000)
    assert_array_equal(pieces_of(data[1])[1], np.repeat([-80, 40, -80], [3000, 11_000, 2000]))


def test_an_edge_inside_a_sample_cuts_it_and_keeps_the_other_stimuli():
    jump = Protocol({"ATP": "uM"}).hold(0.00125, ATP=0).pulses(2, 0.0005, 0.002, ATP=8).hold(math.inf)
    data = STEP.with_protocol(jump)
    assert_allclose(data.stimuli["ATP"], [0, 4, 0, 2, 2, 0, 0, 0, 0, 0])
    assert_allclose(
        [data.stimuli["V"], data.current, data.duration], [STEP.stimuli["V"], STEP.current, STEP.duration]
    )
    assert_allclose(pieces_of(data)[0][:4], [1, 0.25, 0.5, 0.25])


def test_ramps_and_waveforms():
    data = V.hold(0, V=-10).ramp(4, V=30).waveform(0.5, V=[1, 3, 5, 9]).sample(1)
    assert_allclose(data.stimuli["V"], [-5, 5, 15, 25, 2, 7])
    assert (pieces_of(data)[0][0], pieces_of(data)[1][0]) == (0, -10)  # where its equilibrium is taken


@pytest.mark.parametrize(
    "table",
    ["time (s),V (mV)\n0,1\n0.0025,7\n", "duration (ms),V (mV)\n2.5,1\n9,7\n", "time,V\n0,1\n1,1\n2.5,7\n"],
)
def test_a_protocol_table(table, tmp_path):
    STEP.save(tmp_path / "data.csv")
    (tmp_path / "protocol.csv").write_text(table)
    assert_allclose(
        read(tmp_path / "data.csv", protocol=tmp_path / "protocol.csv").stimuli["V"], [1, 1, 4] + [7] * 7
    )


def test_blanking():
    assert_array_equal(np.flatnonzero(np.isnan(STEP.blank(2, "0.0045 s").current)), [2, 3, 4])
    assert_array_equal(np.flatnonzero(np.isnan(STEP.blank_steps(2).current)), [3, 4])


def test_a_ramp_or_noise_is_not_a_step():
    data = V.hold(5, V=-80).hold(5, V=0).ramp(200, V=50).sample(1)
    noisy = data.stimuli["V"] + 0.1 * np.random.default_rng(0).normal(size=210)
    blanked = Recording(np.zeros(210), 1, {"V": noisy}).blank_steps(2)
    assert_array_equal(np.flatnonzero(np.isnan(blanked.current)), [5, 6])


def test_the_baseline_is_each_sweeps_own():
    data = Recording.combine([STEP, Recording(STEP.current + 7, 1, STEP.stimuli, units=MS)])
    assert_allclose(data.subtract_baseline(None, 3).current, np.tile(STEP.current - 1, 2))


def test_even_bins_keep_the_pieces_and_never_mix_in_a_blank():
    data = STEP.blank(5, 6).bin(4)
    assert_allclose(data.current, [1.5, 4, np.nan, 6.5, 8.5])
    assert_allclose(pieces_of(data), [[3, 1, 1, 1, 2, 2], [0, 5, 5, 5, 5, 5], [0, 0, 1, 2, 3, 4]])


def test_uneven_intervals_are_weighted_by_their_length():
    assert_allclose(Recording([1, 5], [3, 1]).bin(4).current, [2])


def test_growing_bins_start_again_at_each_step():
    data = Recording(np.ones(40), 1, {"V": np.repeat([0, 5], [10, 30])}).bin_growing(1, factor=2, longest=8)
    assert_allclose(data.duration, [1, 2, 4, 3, 1, 2, 4, 8, 8, 7])


def test_binned_moments_are_the_averages_of_the_samples():
    model = Model.load("cco").with_values({"nu2": 0})
    data = simulate(
        model, Protocol({"agonist": "uM"}).hold(0.00234, agonist=0).hold(0.00766, agonist=20).sample(1e-4), 1
    )
    fine, coarse = (Likelihood(model, d, "independent").filter() for d in (data, data.bin(1e-3)))
    assert_allclose(coarse.mean, fine.mean.reshape(10, 10).mean(axis=1))


def test_cropping_keeps_the_history():
    model = Model.load("cco")
    data = simulate(
        model, Protocol({"agonist": "uM"}).hold(0.002, agonist=0).hold(0.018, agonist=20).sample(1e-3), 1
    )
    cropped = data.crop(0.005, 0.015)
    assert Likelihood(model, cropped)() == pytest.approx(
        Likelihood(model, data.blank(None, 0.005).blank(0.015))()
    )
    assert_allclose(cropped.time[1:], data.time[5:15])
    assert_array_equal(data.crop(0.005, 0.015, restart=True).current, data.current[5:15])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: STEP.with_protocol(V.hold(5, V=0)), "ends at 5, before the sweep does at 10"),
        (lambda: STEP.with_protocol(V.hold(10, V=[0, 1])), "2 sweeps, but the recording has 1"),
        (lambda: Recording([1], 1).with_protocol(V.hold(1, V=0)), "has no unit"),
        (lambda: V.hold(1), "gives every stimulus"),
        (lambda: V.hold(1, W=0), "unknown stimulus 'W'"),
        (lambda: V.hold([1, 2], V=[1, 2, 3]), "one entry per sweep"),
        (lambda: V.hold(-1, V=0), "negative"),
        (lambda: V.hold(math.inf, V=0).hold(1), "for ever"),
        (lambda: STEP.crop(20, 30), "no interval"),
        (lambda: STEP.blank(20, 30), "no interval"),
        (lambda: STEP.crop(5, 2), "must come before"),
        (lambda: STEP.bin("5 mV"), "must be a time"),
        (lambda: STEP.bin(0), "must be positive"),
        (lambda: Recording([1, 2], 1).blank_steps(1), "no stimulus has a step"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("rounding", [0, 0.06, 0.3])
def test_the_noise_of_a_recorded_voltage_is_no_step(rounding):
    noise = np.random.default_rng(0).normal(0, 0.1, 400)
    noise = np.round(noise / rounding) * rounding if rounding else noise
    stepped = Recording(np.zeros(400), 1, {"V": noise + np.repeat([-80, -20], 200)})
    assert np.flatnonzero(np.isnan(stepped.blank_steps(3).current)).tolist() == [200, 201, 202]
    if rounding < 0.1:
        with pytest.raises(InputError, match="no stimulus has a step"):
            Recording(np.zeros(400), 1, {"V": noise - 80}).blank_steps(3)


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        (lambda: STEP.blank_steps(500), "blanking 500 ms after each of 1 step leaves only 3 of 10"),
        (lambda: STEP.bin(1000), "longer than the whole sweep"),
        (lambda: STEP.bin_growing(1000), "longer than the whole sweep"),
        (lambda: STEP.bin(0.001), "shorter than a sample"),
        (lambda: STEP.with_protocol(Protocol({"V": "mV"}).hold(3, V=0).hold(7, V=5)), "meant to be in s"),
    ],
)
def test_a_time_in_the_wrong_unit_is_noticed(prepare, message):
    with pytest.warns(MacroirWarning, match=message):
        prepare()


def test_saving_keeps_the_format_and_the_permissions(tmp_path):
    with pytest.raises(InputError, match="must end in .csv"):
        STEP.save(tmp_path / "a.abf")
    (path := tmp_path / "a.csv").touch(0o600)
    mode = path.stat().st_mode
    STEP.save(path)
    assert (path.stat().st_mode, read(path).intervals) == (mode, 10)
