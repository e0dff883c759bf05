"""Gradients after a long baseline without agonist, in which the adjoints of empty states grow and grow."""

import numpy as np
import pytest

import reference
from macroir import Likelihood, Model, Posterior, Protocol, Recording, simulate
from samples import changed

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")


def offset_sweep(model, baseline, lowpass=False):
    """A jump after so many samples at zero, in which 3 pA too much look like open channels."""
    (name,) = model.to_dict()["stimuli"]
    protocol = Protocol({name: "uM"}).hold(baseline * 1e-4, **{name: 0})
    samples = protocol.hold(0.1, **{name: 10}).hold(0.1, **{name: 0}).sample(1e-4)
    data = simulate(model, samples.with_lowpass(2000, 2) if lowpass else samples, seed=1)
    return data.with_current(data.current - 3)


def assert_matches_differences(like, x, tolerance=1e-6):
    value, gradient = like.value_and_grad(x)
    expected = reference.gradient(lambda u: like(x * np.exp(u)), np.zeros(len(x)), 1e-5)
    assert value == pytest.approx(like(x), rel=1e-12)
    found = x * list(gradient.values())
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def quick(like):
    """The model's values with faster gating, so that the adjoints overflow within 10,000 samples."""
    factors = {"koff": 10, "alpha": 30, "beta": 30, "eps2": 0.3}
    return np.array([like.model.values[name] * factors.get(name, 1) for name in like.names])


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("lowpass", [False, True])
@pytest.mark.parametrize("method", ["clamp", "trust", "covariance", "independent", "mean"])
def test_every_method(method, lowpass):
    model = Model.load("cco")
    like = Likelihood(model, offset_sweep(model, 10_000, lowpass), method)
    assert_matches_differences(like, quick(like))


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize(("baseline", "sweeps"), [(50_000, 1), (300_000, 1), (10_000, 8)])
def test_segments_and_lanes(baseline, sweeps):
    model = Model.load("cco")
    like = Likelihood(model, Recording.combine([offset_sweep(model, baseline)] * sweeps))
    assert_matches_differences(like, quick(like))


def test_a_rate_of_zero_that_keeps_states_empty_still_has_its_derivative():
    model = changed(
        "cco",
        parameters={"leak": {"value": 0.0, "scale": "linear"}},
        rates={"C -> AC": "kon * agonist + leak"},
    )
    # With a steady, small offset no empty state is clamped, which would put a kink at zero.
    data = offset_sweep(model, 30)
    like = Likelihood(model, data.with_current(np.append(np.zeros(30), data.current[30:])))
    step = 1e-7
    expected = (4 * like({"leak": step}) - like({"leak": 2 * step}) - 3 * like()) / (2 * step)
    assert like.value_and_grad()[1]["leak"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cco", "p2x2_I", "p2x2_II", "p2x2_III", "p2x2_IV"])
def test_no_draw_from_the_prior_loses_its_gradient(name):
    model = Model.load(name)
    like = Likelihood(model, offset_sweep(model, 2000))
    posterior, cubes = Posterior(like), np.random.default_rng(0).random((1000, len(like.names)))
    draws = np.array([list(posterior.values(posterior.prior_transform(cube)).values()) for cube in cubes])
    values, gradients = like.batch_value_and_grad(draws)
    assert np.isfinite(values).mean() > 0.9 and np.isfinite(gradients).all()
    assert [like(draw) for draw in draws[np.isinf(values)]] == [-np.inf] * np.isinf(values).sum()
