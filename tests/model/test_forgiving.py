"""What spares the writer of a model file a stumble: any order, implied scales, and all mistakes at once."""

import numpy as np
import pytest

from macroir import InputError, Model
from samples import changed


def test_derived_quantities_come_in_any_order():
    derived = {f"x{i}": f"x{i + 1} + 1" for i in range(3000)} | {"x3000": 0}
    model = Model(states=["A", "B"], derived=derived, rates={"A -> B": "x0"})
    assert model.rate_matrix()[0, 1] == 3000
    assert list(model.to_dict()["derived"]) == list(derived)


def test_a_cycle_is_named_once():
    with pytest.raises(InputError, match=r"^\[derived\] a: .* cycle: a uses b, which uses c, which uses a$"):
        changed("cco", derived={"d": "-a", "a": "b", "b": "c", "c": "a"}, rates={"AC -> C": "d"})


def test_a_pasted_minus_is_read_in_numbers_and_kept_in_text(tmp_path):
    text = 'name = "a−b" # it\'s −\nstates = ["C−"]\n[parameters]\nE = −8e–1\n[currents]\n"C−" = "−E"\n'
    (tmp_path / "model.toml").write_text(text, encoding="utf-8")
    model = Model.load(tmp_path / "model.toml")
    assert (model.name, model.values, model.currents) == ("a−b", {"E": -0.8}, {"C−": "−E"})


def test_a_pasted_power_is_not_mistaken_for_its_base():
    with pytest.raises(InputError, match=r"unknown name 'kon²'; a power is written as in k\^2$"):
        changed("cco", rates={"AC -> C": "kon²"})


@pytest.mark.parametrize("line", ["reversible = true", 'states = ["D"]'])
@pytest.mark.parametrize("section", ["parts.gate", "parameters", "rates", "recording"])
def test_a_top_key_below_a_heading_is_told_where_to_go(section, line, tmp_path):
    heading = "" if section == "parts.gate" else f"[{section}]"
    (tmp_path / "model.toml").write_text(f'[parts.gate]\n"C -> O" = 1\n{heading}\n{line}\n')
    with pytest.raises(InputError, match=rf"toml: \[{section}\] \w+: move this line to the top of the file"):
        Model.load(tmp_path / "model.toml")


def scales(model):
    return {name: parameter.scale for name, parameter in model.parameters.items()}


def test_a_value_that_a_log_scale_cannot_have_implies_a_linear_one():
    parameters = {
        "negative": -80,
        "zero": {"value": 0, "bounds": [-1, 1]},
        "normal": {"prior": {"mean": -1, "sd": 1}},
        "fixed": {"value": -1, "fixed": True},
        "stated": {"value": -1, "scale": "log"},
        "positive": 1,
    }
    model = Model(states=["C"], parameters=parameters)
    assert list(scales(model).values()) == ["linear"] * 3 + ["log"] * 3
    assert scales(Model._restore(str(model))) == scales(model)
    assert scales(model.with_free(["fixed"]))["fixed"] == "linear"


@pytest.mark.parametrize("values", [{}, {"E": 5}, {"k": 0}, {"E": 0, "k": -1}])
def test_new_values_and_saving_keep_each_scale(values, tmp_path):
    model = Model(states=["C"], parameters={"E": -80, "k": 1}).with_values(values)
    model.save(tmp_path / "model.toml")
    for copy in (model, Model.load(tmp_path / "model.toml"), Model(**model.to_dict())):
        assert scales(copy) == {"E": "linear", "k": "log"}
        assert (copy, str(copy)) == (model, str(model))


def test_all_mistakes_are_reported_at_once_and_none_twice():
    with pytest.raises(InputError) as caught:
        changed(
            "cco",
            colour="red",
            units={"time": "mV"},
            parameters={"kon": {"valeu": 1}, "koff": -1, "N": np.nan},
            derived={"x": "1 +", "y": "2 * x"},
            rates={"C -> A0": "y", "AC -> AO": "betta * gamma"},
            currents={"O": 1},
            recording={"white_noise": "agonist"},
        )
    first, *lines = str(caught.value).splitlines()
    assert first == "11 mistakes:"
    for words in (
        "colour",
        "mV",
        "valeu",
        "is -1",
        "nan",
        "] x:",
        "'A0'",
        "betta",
        "gamma",
        "'O'",
        "white_noise",
    ):
        assert sum(words in line for line in lines) == 1


def test_a_flood_of_mistakes_is_cut_short():
    with pytest.raises(InputError, match=r"^the first 50 mistakes:(\n  .*){50}$"):
        Model(states=["C"], derived={f"x{i}": f"missing{i}" for i in range(500)})
