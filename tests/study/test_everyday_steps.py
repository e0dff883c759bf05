"""Variance against mean, subtracting a recording, and the junction potential."""

import numpy as np
import pytest

import macroir
from macroir import InputError, Model, Protocol, Recording, fluctuations, simulate

MODEL = Model.load("two_state").with_values({"i": 2, "i0": -30})


def repeats(seed, level=45, counts=(200,) * 100):
    jump = Protocol({"agonist": "uM"}).hold(0.005, agonist=0).hold(0.01, agonist=level).hold(0.04, agonist=0)
    return Recording.combine(
        simulate(MODEL.with_values({"N": N}), jump.sample(1e-4), seed=1000 * seed + index, threads=1)
        for index, N in enumerate(counts)
    )


@pytest.mark.slow
def test_the_intervals_of_the_parabola_cover():
    jumps = Protocol({"agonist": "uM"}).hold(0.005, agonist=0).hold(0.01, agonist=[45] * 60)
    jumps = jumps.hold(0.04, agonist=0).sample(2e-4)
    found = [fluctuations(simulate(MODEL, jumps, seed)) for seed in range(200)]
    for key, truth in (("unitary_current", -2), ("channels", 200)):
        rows = [getattr(result, key) for result in found]
        assert np.median([x.value for x in rows]) == pytest.approx(truth, rel=0.05)
        assert np.mean([x.low < truth < x.high for x in rows]) > 0.8


def test_slow_run_down_does_not_inflate_the_unitary_current():
    result = fluctuations(repeats(0, counts=np.round(np.linspace(2200, 1800, 300))))
    assert result.unitary_current.value == pytest.approx(-2, rel=0.1)
    assert (result.channels.value, result.baseline) == pytest.approx((2000, -30), rel=0.15)


def test_a_low_open_probability_gets_a_warning_and_few_sweeps_an_error(warned, cli, tmp_path):
    assert "no-parabola" in warned(fluctuations, repeats(0, level=0.5))[1]
    with pytest.raises(InputError, match="repeated 5 times"):
        fluctuations(repeats(0, counts=[200] * 3))
    repeats(0).save(tmp_path / "a.csv")
    status, found, _ = cli("fluctuations", tmp_path / "a.csv", "--plot", tmp_path / "a.png", "--json")
    assert status == 0 and found["channels"]["low"] < 200 < found["channels"]["high"]


def steps(current, V=(-80, 0, 0, -80)):
    return Recording(current, 1.0, {"V": V}, units={"time": "ms", "current": "pA", "V": "mV"})


def test_subtraction_converts_units_and_refuses_another_protocol():
    first = steps([10.0, 20, np.nan, 40])
    found = first.subtract(steps([0.001, 0.002, 0.003, np.nan]))
    assert found.current == pytest.approx([9.999, 19.998, np.nan, np.nan], nan_ok=True)
    other = Recording([0.001] * 4, 1e-3, first.stimuli, units={"time": "s", "current": "nA", "V": "mV"})
    assert first.subtract(other).current[:2] == pytest.approx([9, 19])
    for wrong, message in ((steps([0.0] * 4, (-80, 40, 40, -80)), "voltages"), (first.bin(2), "intervals")):
        with pytest.raises(InputError, match=message):
            first.subtract(wrong)


def test_an_experiment_file_prepares_both_recordings_alike(tmp_path):
    steps([10.0, 20, 30, 50]).save(tmp_path / "a.csv")
    steps([1.0, 3, 5, 7]).save(tmp_path / "b.csv")
    text = 'bin = "2ms"\njunction = "4.5mV"\n[[data]]\nfile = "a.csv"\nsubtract = "b.csv"\n'
    (tmp_path / "day.toml").write_text(text)
    (data,) = macroir.read_experiment(tmp_path / "day.toml")
    assert (list(data.current), list(data.stimuli["V"])) == ([13, 34], [-44.5, -44.5])
    with pytest.raises(InputError, match="input"):
        data.save(tmp_path / "b.csv")


def test_a_junction_potential_in_the_wrong_unit_is_refused():
    volts = Recording([0.0, 0.0], 1.0, {"V": [-0.08, 0]}, units={"V": "V"})
    assert volts.with_junction("4.5 mV").stimuli["V"][0] == pytest.approx(-0.0845)
    with pytest.raises(InputError, match="give its unit"):
        volts.with_junction(4.5)
