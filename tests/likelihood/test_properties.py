"""What must hold for any scheme and protocol, on random ones."""

import numpy as np
import pytest

from macroir import Likelihood, Recording, _native
from samples import changed, pieces_of, random_case

pytestmark = pytest.mark.filterwarnings("ignore:The method 'trust' rejected")


@pytest.fixture(params=["clamp", "trust", "covariance", "independent", "logit"])
def method(request):
    return request.param


@pytest.fixture(params=range(8))
def case(request):
    return random_case(
        100 + request.param, K=2 + request.param * 3 // 2, channels=[8, 300][request.param % 2]
    )


def same(value, method):
    # The search of logit stops at a tolerance of 1e-9 in each step.
    return pytest.approx(value, rel=1e-7 if method == "logit" else 1e-9)


def test_relabelling_states(case, method):
    model, data = case
    shuffled = changed(model, states=list(np.random.default_rng(0).permutation(model.states)))
    assert Likelihood(shuffled, data, method)() == same(Likelihood(model, data, method)(), method)


def test_splitting_every_piece(case, method):
    model, data = case
    duration, x, interval = pieces_of(data)
    split = Recording(
        data.current,
        np.outer(duration, [0.3, 0, 0.7]).ravel(),
        {"x": np.repeat(x, 3)},
        interval=np.repeat(interval, 3),
    )
    assert Likelihood(model, split, method)() == same(Likelihood(model, data, method)(), method)


def test_changing_units(case, method):
    model, data = case
    factors = {name: 1e-3 for name in model.values if name.startswith("k")}
    factors |= {"i": 1e-12, "i0": 1e-12, "nu2": 1e-24, "eps2": 1e-21, "s": 1e-21}
    other = changed(
        model.with_values({name: model.values[name] * f for name, f in factors.items()}),
        units={"time": "ms", "current": "A"},
    )
    assert Likelihood(other, data, method)() - data.observed * np.log(1e12) == same(
        Likelihood(model, data, method)(), method
    )


def test_adding_a_state_with_an_exit_but_no_entry(case, method):
    model, data = case
    larger = changed(model, states=["never", *model.states], rates={"never -> S1": 77}, currents={"never": 5})
    # One more state moves the upper bound of trust by p_min.
    options = {"p_min": 1e-14} if method == "trust" else {}
    assert Likelihood(larger, data, method, **options)() == same(
        Likelihood(model, data, method, **options)(), method
    )


def test_the_belief_stays_a_belief(case, method):
    found = Likelihood(*case, method).filter(covariance=True)
    np.testing.assert_allclose(found.occupancy.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(found.covariance.sum(axis=2), 0, atol=1e-12)
    assert found.occupancy.min() >= 0 or method == "covariance"
    assert np.linalg.eigvalsh(found.covariance).min() > -1e-12


def test_instruction_sets_agree(case, method, monkeypatch):
    expected = Likelihood(*case, method)()
    for name in _native.available():
        monkeypatch.setattr(_native, "core", _native._module(name))
        assert Likelihood(*case, method)() == same(expected, method)
