"""The amplifier's noises, and the keys of a parameter that label it or copy it."""

import pickle

import numpy as np
import pytest

from macroir import InputError, Model
from macroir._errors import Failure
from samples import changed

NOISES = {
    "sample_noise": "2 * N",
    "slow_noise": [{"time": 0.5, "variance": "koff"}, {"variance": 0, "time": "1 / N"}],
    "rising_noise": [{"intensity": 3, "time": 1e-4}],
}


def test_noise_terms_are_compiled_and_saved(tmp_path):
    model = changed("cco", recording=NOISES, parameters={"N": 8, "koff": 7})
    scheme, value = model._scheme, model._steady(model._vector())
    assert value[scheme.sample_noise] == 16
    assert value[scheme.slow_noise].tolist() == [[7, 0.5], [0, 0.125]]
    assert value[scheme.rising_noise].tolist() == [[3, 1e-4]]
    assert scheme.slow_noise.dtype == scheme.rising_noise.dtype == np.intc
    model.save(tmp_path / "copy.toml")
    assert Model.load(tmp_path / "copy.toml") == pickle.loads(pickle.dumps(model)) == model
    model.to_dict()["recording"]["slow_noise"][0]["time"] = 1
    assert model.recording["slow_noise"][0]["time"] == 0.5


def test_unused_noises_leave_no_trace():
    model = changed("cco", recording={"slow_noise": []})
    assert model == Model.load("cco")
    assert model._scheme.sample_noise == -1
    assert model._scheme.slow_noise.shape == model._scheme.rising_noise.shape == (0, 2)


@pytest.mark.parametrize(
    ("recording", "message"),
    [
        ({"sample_noise": -1}, "sample_noise: it is -1, but a variance cannot be negative"),
        ({"sample_noise": "agonist"}, "sample_noise: this cannot depend on a stimulus"),
        ({"slow_noise": {"variance": 1, "time": 1}}, "must be a list of terms"),
        ({"slow_noise": [1]}, r"slow_noise\[0\] must be a table"),
        ({"slow_noise": [{"variance": 1}]}, r"slow_noise\[0\]: the term needs its time"),
        ({"slow_noise": [{"variance": 1, "time": 1}] * 17}, "the limit is 16"),
        ({"slow_noise": [{"variance": 1, "time": 0}]}, r"\[0\] time: it is 0, but a time must be positive"),
        ({"slow_noise": [{"variance": 1, "time": "agonist"}]}, "time: this cannot depend on a stimulus"),
        ({"rising_noise": [{"variance": 1, "time": 1}]}, "unknown key 'variance'"),
        ({"rising_noise": [{"intensity": "-N", "time": 1}]}, "the intensity cannot be negative"),
    ],
)
def test_bad_noises(recording, message):
    with pytest.raises(InputError, match=message):
        changed("cco", recording=recording)


def test_a_rising_time_that_is_too_short_is_named():
    error = changed("cco", recording=NOISES)._error(Failure("rising_time", 1e-20, index=0))
    assert "rising_noise[0] time: it is 1e-20, but that is under a millionth" in str(error)


def test_units_and_copies_for_each_sweep():
    model = changed("cco", parameters={"N": {"value": 5, "local": "sweep", "unit": "channels"}})
    assert 'N = {value = 5.0, local = "sweep", unit = "channels"}' in str(model)
    assert model.with_values({"N": 6}).parameters["N"].local == "sweep"
    with pytest.raises(InputError, match='local must be true, false, "sweep", "cell", "order" or'):
        changed("cco", parameters={"N": {"value": 5, "local": "true"}})
    with pytest.raises(InputError, match="N: the unit must be text"):
        changed("cco", parameters={"N": {"value": 5, "unit": 1}})


def test_derived_quantities_without_a_stimulus_have_registers():
    model = changed("cco", derived={"Kd": "koff / kon", "binding": "kon * agonist"})
    assert list(model._scheme.derived) == ["Kd"]
    value = model._steady(model._vector())[model._scheme.derived["Kd"]]
    assert value == model.values["koff"] / model.values["kon"]


def test_parameters_are_fixed_and_freed():
    model = Model.load("herg")
    other = model.with_fixed(["N"]).with_free(["EK"])
    assert [name for name, parameter in other.parameters.items() if parameter.fixed] == ["N"]
    assert other.with_fixed(["EK"]).with_free(["N"]) == model
    with pytest.raises(InputError, match="unknown parameter 'Ek'"):
        model.with_fixed(["Ek"])
    assert model.with_fixed({"N": 7}).parameters["N"] == other.with_values({"N": 7}).parameters["N"]
