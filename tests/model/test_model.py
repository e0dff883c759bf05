import numpy as np
import pytest

from macroir import InputError, Model
from reference import equilibrium
from samples import changed


@pytest.mark.parametrize("name", Model.builtins())
def test_builtin_schemes_survive_saving(name, tmp_path):
    model = Model.load(name)
    model.save(tmp_path / "copy.toml")
    copy = Model.load(tmp_path / "copy.toml")
    assert copy == model == Model(**model.to_dict())
    assert (copy.parameters, copy.classes) == (model.parameters, model.classes)


def test_awkward_text_survives_saving(tmp_path):
    model = Model(
        name='a "b"\n\\ \x7f 😀',
        states=["R*", "α.1"],
        rates={"R*->α.1": 1},
        parameters={"β": {"value": 1, "bounds": [0, np.inf]}},
        classes={"a b": ["R*"]},
    )
    model.save(tmp_path / "model.toml")
    assert Model.load(tmp_path / "model.toml").to_dict() == model.to_dict()


def test_hodgkin_huxley_is_n_to_the_fourth():
    for V, alpha in [(-55, 0.1), (0, 0.55 / (1 - np.exp(-5.5)))]:
        n = alpha / (alpha + 0.125 * np.exp(-(V + 65) / 80))
        assert equilibrium(Model.load("hh_potassium").rate_matrix({"V": V}))[-1] == pytest.approx(n**4)


def test_defaults():
    model = Model.load("cftr")
    assert model.units == {"time": "s", "current": "pA"}
    assert model.classes == {"0": ("C1", "C2", "C3", "C6", "C7"), "1": ("O4", "O5")}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"format": 2}, "format 2 is not known"),
        ({"ratez": 1}, "unknown key 'ratez'; did you mean 'rates'"),
        ({"states": ["C", "AC", "AO", "C"]}, "lists 'C' twice"),
        ({"states": [f"S{i}" for i in range(513)]}, "limit is 512"),
        ({"states": "C"}, "must be a list"),
        ({"units": {"time": "pA"}}, r"\[units\] time: 'pA' is a unit of current"),
        ({"stimuli": {"kon": "uM"}}, "already used"),
        ({"parameters": {"a b": 1}}, "a name has letters"),
        ({"parameters": {"kon": {"valeu": 1}}}, "kon.*did you mean 'value'"),
        ({"parameters": {"kon": "20"}}, "must be a number"),
        ({"parameters": {"kon": True}}, "must be a number"),
        ({"parameters": {"kon": np.nan}}, "must be finite"),
        ({"parameters": {"kon": {"value": 1, "scale": "lin"}}}, "did you mean 'linear'"),
        ({"parameters": {"kon": {"value": 1, "bounds": [2, 3]}}}, "outside its bounds"),
        ({"parameters": {"kon": {"value": 1, "prior": {"median": 1, "sd": 1}}}}, "a prior is"),
        ({"parameters": {"kon": {"value": 1, "prior": {"median": 1, "gsd": 1}}}}, "above 1"),
        ({"parameters": {"kon": {"value": 1, "prior": {"mean": 1, "sd": 1e-320}}}}, "would overflow"),
        ({"parameters": {"koff": -3}}, "'AC -> C': 'koff' is -3, but a rate cannot be negative"),
        ({"rates": {"C -> A0": 1}}, "'C -> A0': unknown state 'A0'"),
        ({"rates": {"C <-> AO": 1}}, "one direction at a time"),
        ({"rates": {"C -> C": 1}}, "no rate to itself"),
        ({"rates": {"C->AC": 1}}, "given twice"),
        ({"rates": {"C -> AO": "konn"}}, "'C -> AO': unknown name 'konn'"),
        ({"currents": {"O": 1}}, r"\[currents\]: unknown state 'O'"),
        ({"recording": {"chanels": 1}}, "did you mean 'channels'"),
        (
            {"derived": {"x": "2 * agonist"}, "recording": {"white_noise": "x"}},
            "white_noise: this cannot depend on a stimulus",
        ),
        ({"initial": {"occupancy": {"C": 0.5}}}, "add up to 0.5"),
        ({"initial": {"occupancy": {"C": 1}, "equilibrium_without": []}}, "not both"),
        ({"initial": {"equilibrium_without": ["C", "AC", "AO"]}}, "leaves no state"),
        ({"classes": {"open": ["O"]}}, r"\[classes\] open: unknown state"),
    ],
)
def test_bad_models(sections, message):
    with pytest.raises(InputError, match=message):
        changed("cco", **sections)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ('states = ["C"]\nname = ', "not valid TOML"),
        ("states = [“C”]\n", "line 1.*straight quotes"),
        ("#" * (8 * 2**20 + 1), "limit of 8 MB"),
        ("a = " + "[" * 100_000, "nested too deeply"),
        ("a." * 100_000 + "a = 1", "too many dotted parts"),
        ('self = 1\nstates = ["C"]', "unknown key 'self'"),
    ],
    ids=range(7),
)
def test_bad_files_are_named(content, message, tmp_path):
    (tmp_path / "bad.toml").write_text(content, encoding="utf-8")
    with pytest.raises(InputError, match=f"bad.toml: .*{message}"):
        Model.load(tmp_path / "bad.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_other_encodings(encoding, tmp_path):
    model = changed("cco", stimuli={"agonist": "µM"})
    (tmp_path / "model.toml").write_bytes(str(model).replace("\n", "\r\n").encode(encoding))
    assert Model.load(tmp_path / "model.toml") == model


def test_an_unknown_scheme_suggests_one():
    with pytest.raises(InputError, match="did you mean 'p2x2_IX'"):
        Model.load("p2x2IX")


def test_a_model_is_not_saved_over_its_file(tmp_path):
    Model.load("cco").save(tmp_path / "model.toml")
    with pytest.raises(InputError, match="is an input"):
        Model.load(tmp_path / "model.toml").with_values({"N": 1}).save(tmp_path / "model.toml")
