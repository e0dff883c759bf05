"""Rates written as "?", and the check of microscopic reversibility."""

import pickle
import warnings

import numpy as np
import pytest

from macroir import Dwells, Fit, InputError, Likelihood, MacroirWarning, Model, fit
from reference import equilibrium
from samples import FIXTURES, changed

RELEASED_CH82 = FIXTURES / "format1/schemes/ch82.toml"
SQUARE = {
    "R -> AR": "kon * A",
    "AR -> R": "koff",
    "R -> O": "opening",
    "O -> R": "alpha * exp(-z * V)",
    "AR -> AO": "gain * opening",
    "AO -> AR": "alpha + 1",
    "O -> AO": "2 * binding",
    "AO -> O": "koff",
}


def square(rates, **sections):
    description = {
        "states": ["R", "AR", "O", "AO"],
        "stimuli": {"A": "uM", "V": "mV"},
        "parameters": {"kon": 3, "koff": 50, "beta": 2, "alpha": 70, "gain": 9, "z": 0.02},
        "derived": {"binding": "kon * A", "opening": "beta * exp(z * V)"},
        "rates": SQUARE | rates,
    }
    return Model(**description | sections)


def assert_detailed_balance(model, **stimuli):
    Q = model.rate_matrix(stimuli)
    flux = equilibrium(Q)[:, None] * Q
    np.testing.assert_allclose(flux, flux.T, rtol=1e-8)


@pytest.mark.parametrize("key", SQUARE)
def test_any_rate_of_a_loop_can_follow_from_the_others(key):
    model = square({key: "?"}, reversible=True)
    assert_detailed_balance(model.with_values({"gain": 0.4, "z": 0.05}), A=7, V=-20)
    assert ("A" in model.rates[key].split()) == (key in ("R -> AR", "O -> AO"))
    assert np.isfinite(model.rate_matrix({"A": 0, "V": 0})).all()
    assert model.to_dict()["rates"][key] == "?"


@pytest.mark.parametrize("seed", range(10))
def test_random_schemes_with_a_question_mark_in_each_loop(seed):
    rng = np.random.default_rng(seed)
    forms = [
        "a",
        "a * b / 3",
        "(a + b) * x",
        "a**2 / -(-b)",
        "sqrt(a * b) ^ 3",
        "a / (b / x)**-2",
        "exp(-a) - -b",
    ]
    tree = [(int(rng.integers(j)), j) for j in range(1, 8)]
    chords = {tuple(sorted(rng.choice(8, 2, replace=False).tolist())) for _ in range(6)} - set(tree)
    rates = {
        f"S{a} -> S{b}": str(rng.choice(forms)) for i, j in [*tree, *chords] for a, b in ((i, j), (j, i))
    }
    model = Model(
        states=[f"S{i}" for i in range(8)],
        parameters={"a": 1.3, "b": 0.6},
        derived={"x": "a / (1 + b)"},
        rates=rates | {f"S{i} -> S{j}": "?" for i, j in chords},
    )
    assert_detailed_balance(model)


def test_a_loop_inside_a_part_or_through_an_extra_state():
    gate = {"C -> F": 2, "F -> C": 3, "F -> O": 5, "O -> F": 7, "C -> O": 11, "O -> C": "?"}
    parts = {"gate": gate, "site": {"empty -> bound": 4, "bound -> empty": 1}}
    rates = {"O -> D": 1, "D -> O bound": 6, "D -> O empty": "?"}
    model = Model(states=["D"], parts=parts, couplings={"O & bound": 8}, rates=rates, reversible=True)
    assert_detailed_balance(model)
    assert list(model._expansion.balanced) == ['[parts.gate] "O -> C"', '[rates] "D -> O empty"']
    with pytest.raises(InputError, match=r"\[parts.gate\]: the loop . -> . -> . -> . breaks"):
        changed(model, parts={"gate": gate | {"O -> C": 1}})
    with pytest.raises(InputError, match=r"\[rates\]: the loop .*D.* breaks"):
        changed(model, rates={"D -> O empty": 1})


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (
            {"AO -> O": "?", "R -> O": "?"},
            "'AO -> O': the loop .* has too many \"\\?\", here and at 'R -> O'",
        ),
        ({"AO -> O": "?", "O -> AO": "?"}, "needs the reverse rate"),
        ({"AO -> O": "?", "R -> O": 0}, "on no loop of two-way steps"),
        ({"AO -> O": "?", "O -> AO": 5}, "'AO -> O': the loop AO -> O -> R -> AR -> AO binds A more often"),
        ({"AO -> O": "?", "O -> AO": 5, "R -> AR": "A**z"}, "binds A more often"),
        ({"AO -> O": "?", "O -> AO": 5, "R -> AR": "(A / koff)**z"}, "binds A more often"),
        ({"AO -> O": "?", "O -> AO": 5, "R -> AR": "binding + z * A"}, "binds A more often"),
        ({"AO -> O": "?", "R -> AR": "kon * A + z * A"}, "0/0 without A; only equal factors cancel"),
        ({"AO -> O": "?", "O -> AO": "kon * A + z * A"}, "0/0 without A; only equal factors cancel"),
        ({"AO -> O": "2 * ?"}, "expected a number"),
    ],
)
def test_bad_question_marks(rates, message):
    with pytest.raises(InputError, match=message):
        square(rates)


@pytest.mark.parametrize("rate", ["1 + A", "exp(A)", "max(A, 1)", "(1 + A)**z", "2**A", "exprel(V)"])
def test_a_divisor_may_hold_a_stimulus_if_it_is_not_zero_without_it(rate):
    model = square({"AO -> O": "?", "R -> O": "opening", "AR -> AO": rate})
    assert np.isfinite(model.rate_matrix({"A": 0, "V": 0})).all()
    assert_detailed_balance(model, A=2, V=3)


def test_ch82_keeps_its_values_and_now_its_balance():
    model, released = Model.load("ch82"), Model._restore(RELEASED_CH82.read_text(encoding="utf-8"))
    assert (model.states, model.parameters) == (released.states, released.parameters)
    np.testing.assert_allclose(model.rate_matrix(), released.rate_matrix(), rtol=1e-15)
    assert_detailed_balance(model.with_values({"beta1": 40, "alpha2": 900}))


def test_reversible_refuses_what_is_not():
    with pytest.raises(InputError, match="breaks microscopic reversibility"):
        square({}, reversible=True)
    with pytest.raises(
        InputError, match="'O1 -> D2': this one-way step lies on the loop O1 -> D2 -> C3 -> O1"
    ):
        changed("chr2", reversible=True)
    assert changed("p2x2_IX", reversible=True).reversible
    assert "reversible = false" in str(square({}, reversible=False))


def test_a_fixed_value_cannot_unbalance_a_reversible_model():
    fixed = Model.load("ch82").with_fixed(["beta1", "beta2", "alpha1", "alpha2"])
    model = changed(fixed, rates={"A2O -> AO": "2 / 3"}, reversible=True)
    with pytest.raises(InputError, match="breaks"):
        model.with_values({"beta1": 16})
    with pytest.raises(InputError, match="would break"):
        model.with_free(["beta1"])


def test_the_warning_comes_once_and_names_the_loop_the_quotient_and_the_cure():
    with pytest.warns(MacroirWarning) as caught:
        model = Model.load(RELEASED_CH82)
    (message,) = (str(warning.message) for warning in caught)
    assert "ch82.toml: [rates]: the loop A" in message
    assert "would break microscopic reversibility in a fit" in message
    assert all(name in message for name in model.parameters)
    assert '= "?"' in message
    # Any further warning would be an error here.
    pickle.loads(pickle.dumps(model.with_values({"beta1": 1}))).with_free(["beta1"]).spelled_out()


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1.00001", "is 1.00001, not 1"),
        ("exp(V / 1000)", r"exp\(V / 1000\), which comes to"),
        ("A", "A, which"),
    ],
)
def test_a_slight_or_stimulus_dependent_imbalance_warns(last, message):
    rates = {f"{a} -> {b}": 1 for a in "XYZ" for b in "XYZ" if a != b}
    keys = {"states": list("XYZ"), "stimuli": {"V": "mV", "A": "uM"}}
    with pytest.warns(MacroirWarning, match=message):
        Model(**keys, rates=rates | {"X -> Y": last})
    Model(**keys, rates=rates | {"X -> Y": "1.0000001"})
    Model(**keys, rates=rates | {"X -> Y": 0})


def test_a_stored_fit_of_the_released_ch82_opens_without_a_warning(tmp_path):
    released = Model._restore(RELEASED_CH82.read_text(encoding="utf-8"))
    fixed = released.with_fixed(["beta1", "beta2"])
    dwells = Dwells([0, 1] * 20, np.random.default_rng(0).exponential(1e-3, 40))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MacroirWarning)
        fit(Likelihood(fixed, dwells), effort=0).save(tmp_path / "fit.json")
    assert Fit.load(tmp_path / "fit.json").model.rates == released.rates
