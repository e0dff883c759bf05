"""The eigenbasis against the exact moments of a sweep, and against the series, which `filter` always uses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import reference
from macroir import Likelihood, Model, Recording, read, simulate
from macroir._likelihood.compiled import CompiledLikelihood
from macroir._likelihood.likelihood import compiled, public
from macroir._likelihood.options import Options
from macroir._workflows.target import LikelihoodTarget
from samples import changed, from_matrix, pieces_of

K = 14
CURRENTS = np.append(np.zeros(K - 3), [0.4, -0.5, -1])


def chain(up, down):
    return np.diag(np.zeros(K - 1) + up, 1) + np.diag(np.zeros(K - 1) + down, -1)


def with_rates(Q, **rates):
    Q = Q.copy()
    for name, rate in rates.items():
        Q[tuple(map(int, name[1:].split("_")))] = rate
    return Q


def absorbing(rate):
    Q = np.zeros((K, K))
    Q[:-1, :-1], Q[:-1, -1] = PLAIN[:-1, :-1], rate
    return Q


def star(spread):
    """Branches alike to within `spread`, which makes all but two eigenvalues as close."""
    Q = np.zeros((K, K))
    Q[1, 2:], Q[2:, 1], Q[0, 1], Q[1, 0] = 200, 500 * (1 + spread * np.arange(K - 2)), 300, 100
    return Q


PLAIN = chain(*10 ** np.random.default_rng(0).uniform(2.5, 3.5, (2, K - 1)))
FIRST = {"initial": {"occupancy": {"S0": 1}}}
SCHEMES = {
    "reversible": (PLAIN, {}),
    "absorbing": (absorbing(1e-3), {"initial": {"equilibrium_without": [f"S{K - 1}"]}}),
    "one-way steps": (with_rates(PLAIN, k4_3=0, k9_8=0), FIRST),
    "a rare, fast state": (with_rates(PLAIN, k5_4=1e13, k5_6=3e13), {}),
    "a fast flicker": (with_rates(PLAIN, k5_6=1e11, k6_5=2e11), {}),
    "complex eigenvalues": (with_rates(chain(900, 0), k13_0=700), {}),
    "nearly reversible": (with_rates(chain(900, 900), k13_0=900, k0_13=900.001), {}),
    "equal eigenvalues": (star(0), {}),
    "close eigenvalues": (star(1e-9), {}),
    "defective": (chain(400, 0), FIRST),
    "nearly defective": (chain(400 * (1 + 1e-4 * np.arange(K - 1)), 0), FIRST),
}


def protocol(stay=150):
    """Long stays, one at zero. One interval spans two levels, some are unobserved, and one is long."""
    levels = np.repeat([1.0, 0, 3, 0.2], stay)
    durations = np.resize([1e-4, 1e-4, 7e-4], len(levels))
    durations[stay + 20] = 30
    labels = np.arange(len(levels)) - (np.arange(len(levels)) >= 2 * stay)
    current = np.where(np.arange(len(levels) - 1) % 37 == 5, np.nan, 0)
    return Recording(current, durations, {"x": levels}, interval=labels)


def case(kind, stay=150):
    Q, sections = SCHEMES[kind]
    gentle = from_matrix(np.minimum(Q, 1e4), CURRENTS, channels=5, **sections)
    return from_matrix(Q, CURRENTS, channels=5, **sections), simulate(gentle, protocol(stay), 1)


def log_gradient(like):
    value, gradient = like.value_and_grad()
    return value, np.array([gradient[name] * like.model.values[name] for name in like.names])


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("kind", SCHEMES)
def test_it_agrees_with_the_series(kind):
    model, data = case(kind)
    like = Likelihood(model, data, "covariance")
    # This option changes only round-off, and rules the eigenbasis out.
    expected, slopes = log_gradient(Likelihood(model, data, "covariance", clip_eigenvalues=True))
    value, gradient = log_gradient(like)
    assert_allclose([like(), value, like.filter().loglik.sum()], expected, rtol=1e-10)
    assert_allclose(gradient, slopes, rtol=0, atol=1e-8 * np.abs(slopes).max())


@pytest.mark.parametrize("kind", SCHEMES)
def test_the_clamp_that_searches_use_agrees_with_the_series(kind):
    model, data = case(kind)
    expected, slopes = log_gradient(Likelihood(model, data))
    rough = public(CompiledLikelihood(model, [data], Options(rough=True)))
    value, gradient = log_gradient(rough)
    assert_allclose([rough(), value], expected, rtol=1e-7)
    assert_allclose(gradient, slopes, rtol=0, atol=1e-4 * np.abs(slopes).max())


def test_it_gives_the_density_of_the_exact_moments():
    model, data = case("reversible", stay=40)
    model = changed(model, parameters={"i0": {"value": 0, "fixed": True}})
    duration, levels, interval = pieces_of(data)

    def generator(x):
        return reference.generator(PLAIN * np.append(x, np.ones(K - 1))[:, None])

    noise = np.append(np.zeros(K - 1), 1e-5)
    pieces = [(generator(x), CURRENTS, noise, t) for x, t in zip(levels, duration, strict=True)]
    tables = [
        reference.tables([pieces[p] for p in np.flatnonzero(interval == n)]) for n in np.unique(interval)
    ]
    mean, covariance = reference.record_moments(
        reference.equilibrium(generator(1.0)), tables, 5, 2e-4 / data.duration + 0.05
    )
    seen = ~np.isnan(data.current)
    exact = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(data.current[seen])
    assert Likelihood(model, data, "covariance")() == pytest.approx(exact, rel=1e-9)


def test_a_rate_of_zero_keeps_its_derivative():
    model, data = case("reversible")
    model = changed(model, parameters={"k4_3": {"value": 0, "scale": "linear"}}, **FIRST)
    found, expected = (
        Likelihood(model, data, "covariance", clip_eigenvalues=plain).value_and_grad()[1]["k4_3"]
        for plain in (False, True)
    )
    assert found == pytest.approx(expected, rel=1e-8)
    assert abs(found) > 1e-3


@pytest.mark.filterwarnings("ignore:.*raised to a floor")
def test_little_noise_beside_many_channels():
    # Shut channels then have a variance far below the round-off of the eigenbasis.
    model = changed(
        case("reversible")[0], parameters={"N": 1e6, "eps2": 1e-16, "nu2": 1e-12, "s": 1e-12}, **FIRST
    )
    steps = Recording(None, 1e-5, {"x": np.repeat([0.0, 1], 200)})
    like = Likelihood(model, steps.with_current(np.repeat([0, 0.3], 200)), "covariance")
    assert like() == pytest.approx(like.filter().loglik.sum(), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["p2x2_VI", "p2x2_VII", "p2x2_IX"])
def test_the_real_record(shared, name):
    model, data = Model.load(name), read(shared / "data/p2x2/p2x2.csv")
    like = Likelihood(model, data, "covariance")
    assert like() == pytest.approx(like.filter().loglik.sum(), rel=1e-11)
    target = LikelihoodTarget(compiled(Likelihood(model, data)))
    points = target.model_point + 0.1 * np.random.default_rng(0).normal(size=(3, len(like.names)))
    (values, gradients), (rough_values, rough_gradients) = (
        own.logliks_and_gradients(points) for own in (target, target.approximation)
    )
    assert_allclose(rough_values, values, rtol=1e-9)
    assert_allclose(rough_gradients, gradients, rtol=0, atol=1e-7 * np.abs(gradients).max())
