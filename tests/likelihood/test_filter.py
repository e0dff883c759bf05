import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import reference
from macroir import Likelihood, MacroirWarning, Model, Recording, simulate
from macroir._likelihood.likelihood import compiled
from samples import changed, from_matrix, jumps, pieces_of, random_case

SIZES = [2, 3, 4, 5, 6, 7, 8, 9, 13, 17, 26, 35]


def reference_tables(model, data, currents=True):
    """For a model made by samples.from_matrix."""
    duration, x, interval = pieces_of(data)
    gamma = [float(model.currents.get(state, "0 *").split(" *")[0]) * currents for state in model.states]
    s = np.eye(len(gamma))[-1] * model.values["s"]
    pieces = [(model.rate_matrix({"x": level}), gamma, s, t) for level, t in zip(x, duration, strict=True)]
    tables = [
        reference.tables([pieces[p] for p in np.flatnonzero(interval == i)]) for i in range(data.intervals)
    ]
    return reference.equilibrium(pieces[0][0]), tables


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("K", SIZES)
def test_covariance_is_the_dense_gaussian(K):
    model, data = random_case(K, K, 25)
    mean, covariance = reference.record_moments(
        *reference_tables(model, data), 50, 2e-4 / data.duration + 0.05
    )
    mean += 0.3 * data.stimuli["x"]
    seen = ~np.isnan(data.current)
    expected = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(
        data.current[seen]
    )
    assert Likelihood(model, data, "covariance")() == pytest.approx(expected, rel=1e-10)
    independent = Likelihood(model, data, "independent").filter()
    assert_allclose(independent.mean, mean, rtol=1e-9, atol=1e-11)
    assert_allclose(independent.variance, covariance.diagonal(), rtol=1e-10)


def test_the_parts_of_the_variance():
    model, data = random_case(1, 3)
    start, tables = reference_tables(model, data, currents=False)
    open_part = reference.record_moments(start, tables, 50, np.zeros(data.intervals))[1].diagonal()
    found = Likelihood(model, data, "independent").filter()
    assert_allclose(found.open_channel_variance, open_part)
    assert_allclose(found.instrument_variance, 2e-4 / data.duration + 0.05)
    quiet = Likelihood(model.with_values({"s": 0, "eps2": 0, "nu2": 0}), data, "independent").filter()
    assert_allclose(found.gating_variance, quiet.variance)


def test_what_the_filter_reports():
    model, data = random_case(2, 4, 600, channels=8)
    like = Likelihood(model, [data, data])
    found = like.filter(covariance=True)
    seen = ~np.isnan(found.current)
    assert_allclose(
        found.loglik[seen], stats.norm.logpdf(found.current, found.mean, np.sqrt(found.variance))[seen]
    )
    assert not found.loglik[~seen].any()
    assert found.loglik.sum() == pytest.approx(like(), rel=1e-13)
    assert found.covariance.shape == (1200, 4, 4)
    assert np.array_equal(found.covariance, found.covariance.transpose(0, 2, 1))
    assert np.array_equal(found.occupancy[:600], found.occupancy[600:])
    assert np.array_equal(found.sweep, np.repeat([0, 1], 600))
    assert found.clamped.sum() == compiled(like).explained_tally(model._vector()).clamped > 0
    assert like.filter().covariance is None


@pytest.mark.parametrize("step", [1e-5, 3e-3, 0.1], ids=["much shorter", "comparable", "much longer"])
@pytest.mark.slow
def test_residuals_of_simulated_records_are_white(step):
    # The scheme relaxes in 2 to 10 ms.
    model = Model.load("cco").with_values(
        {"N": 300 if step < 0.1 else 30, "eps2": 0.5 * step, "s_open": 0.01 * step}
    )
    agonist = np.repeat(np.tile([5.0, 20.0], 10), 1000)
    z = (
        Likelihood(model, simulate(model, Recording(None, step, {"agonist": agonist}), seed=3))
        .filter()
        .residual
    )
    limit = 4 / np.sqrt(len(z))
    assert abs(z.mean()) < limit
    assert abs(z.var() - 1) < limit * np.sqrt(2)
    assert max(abs(np.mean(z[lag:] * z[:-lag])) for lag in range(1, 11)) < limit


def test_a_state_that_cannot_be_occupied_is_exactly_empty():
    model = Model.load("cco")
    found = Likelihood(model, simulate(model, jumps([5]), 1)).filter(covariance=True)
    assert not found.occupancy[:5, 1:].any()
    assert not found.covariance[:5, 1:].any()


def test_initial_occupancies():
    data = Recording([np.nan], 0.0, {"agonist": 5})

    def start(**sections):
        return Likelihood(changed("cco", **sections), data).filter().occupancy[0]

    assert_allclose(start(), [0.2, 0.2, 0.6])
    assert_allclose(start(initial={"equilibrium_without": ["AO"]}), [0.5, 0.5, 0])
    assert_allclose(start(initial={"occupancy": {"C": 0.25, "AO": "1 - 0.25"}}), [0.25, 0, 0.75])


def test_a_rare_state_keeps_its_relative_accuracy_at_equilibrium():
    model = from_matrix([[0, 1e-6, 0], [1e9, 0, 1e-6], [0, 1e9, 0]], [0, 0, 1])
    assert_allclose(
        Likelihood(model, Recording([np.nan], 0.0, {"x": 1})).filter().occupancy[0],
        [1, 1e-15, 1e-30],
        rtol=1e-13,
    )


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_floor_scales_with_the_current_and_is_reported(unit):
    model = Model(states=["O"], currents={"O": unit}, recording={"channels": 10})
    with pytest.warns(MacroirWarning, match="raised to a floor"):
        found = Likelihood(model, Recording([10 * unit], 1e-3)).filter()
    assert found.variance[0] / unit**2 == pytest.approx(1e-14)


@pytest.mark.parametrize("N", [5, 100, 100_000])
@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.slow
def test_logit_stays_on_the_simplex(N):
    model = Model.load("cco").with_values({"N": N})
    data = simulate(model, jumps([30], samples=100), seed=N)
    current = data.current.copy()
    current[[3, 20, 60, 130, 200]] += (
        50
        * np.array([-1, 1, -1, 1, -1])
        * np.sqrt(Likelihood(model, data).filter().variance[[3, 20, 60, 130, 200]])
    )
    found = Likelihood(model, Recording(current, 1e-3, data.stimuli), "logit").filter(covariance=True)
    assert found.occupancy.min() >= 0
    assert not found.occupancy[:5, 1:].any()
    assert_allclose(found.occupancy.sum(axis=1), 1, atol=1e-12)
    assert_allclose(found.covariance.sum(axis=2), 0, atol=1e-9)
    assert np.linalg.eigvalsh(found.covariance).min() > -1e-9


@pytest.mark.parametrize("N", [5, 100_000])
def test_an_uninformative_observation_leaves_logit_unchanged(N):
    model = Model.load("cco").with_values({"N": N, "nu2": 1e25})
    data = simulate(model, jumps([5]), 1, values={"nu2": 0})
    seen = Likelihood(model, data, "logit").filter(covariance=True)
    unseen = Likelihood(model, data, "independent").filter(covariance=True)
    assert_allclose(seen.occupancy, unseen.occupancy, atol=1e-12)
    assert_allclose(seen.covariance, unseen.covariance, atol=1e-11)


@pytest.mark.slow
def test_logit_approaches_clamp_with_many_channels():
    model = Model.load("cco").with_values({"N": 100_000})
    data = simulate(model, Recording(None, 1e-3, {"agonist": np.repeat([2, 20], 100)}), 1)
    assert Likelihood(model, data, "logit")() == pytest.approx(Likelihood(model, data)(), abs=0.1)
