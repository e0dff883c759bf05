"""One step of the filter, against the explicit covariance of the counts by start and end state.

Published accounts of the method disagree with each other. So several tests also compute a known mistake, and
check that it would give a different result.
"""

import numpy as np
import pytest

import reference
from macroir import InputError, Likelihood, Model, read, toolkit
from samples import FIXTURES, pieces_of

K, N, NOISE = 4, 40.0, 0.3
rng = np.random.default_rng(1)
TABLES = toolkit.tables(
    300 * rng.random((K, K)) * (1 - np.eye(K)), [0, -0.4, 0, -1], 2e-3, open_noise=[0, 0, 0, 1e-4]
)
P, G, H = TABLES.P, TABLES.G, TABLES.H
MU = np.array([0.4, 0.3, 0.2, 0.1])
ROOT = (np.eye(K) - 1 / K) @ rng.normal(size=(K, K)) / 5
SIGMA = ROOT @ ROOT.T
D, GAMMA = SIGMA - np.diag(MU), G.sum(axis=1)
Y = -7.0
PREDICTED = toolkit.predict(MU, SIGMA, TABLES, channels=N, noise=NOISE)
UPDATED = toolkit.update(MU, SIGMA, TABLES, Y, channels=N, noise=NOISE)
MEAN, COVARIANCE = reference.boundary_moments(MU, SIGMA, P)
# These matrices sum the K² counts by their start state, and by their end state.
START, END = np.repeat(np.eye(K), K, axis=1), np.tile(np.eye(K), K)


def assert_matches(found, right, *mistakes):
    """Check that `found` equals `right`, and clearly differs from each of the mistaken results."""
    np.testing.assert_allclose(found, right, rtol=1e-11, atol=1e-14)
    for mistake in mistakes:
        assert np.abs(mistake - found).max() > 1e-3 * np.abs(found).max()


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("method", ["clamp", "trust", "covariance"])
def test_a_step_equals_conditioning_the_counts_by_start_and_end_state(method):
    step = toolkit.update(MU, SIGMA, TABLES, Y + 2, channels=N, noise=NOISE, baseline=2, method=method)
    found = step.mean - 2, step.variance, step.occupancy, step.covariance, step.loglik
    for value, truth in zip(found, reference.boundary_step(MU, SIGMA, P, G, H, N, NOISE, Y), strict=True):
        assert_matches(value, truth)


def test_contractions_of_two_tables():
    U, W = np.random.default_rng(2).normal(size=(2, K, K))
    found = toolkit.contract(MU, SIGMA, P, U, W)
    assert_matches(found.mean, END @ MEAN)
    assert_matches(found.covariance, END @ COVARIANCE @ END.T)
    assert_matches(found.vector, END @ COVARIANCE @ U.ravel())
    assert_matches(found.scalar, U.ravel() @ COVARIANCE @ W.ravel())
    assert_matches(found.backward, START @ COVARIANCE @ U.ravel())


def test_N_multiplies_the_correction_of_the_covariance_but_not_of_the_mean():
    _, v, mu, Sigma, _ = reference.boundary_step(MU, SIGMA, P, G, H, N, NOISE, Y)
    g = PREDICTED.cross_covariance
    assert_matches(UPDATED.covariance, Sigma, PREDICTED.covariance - np.outer(g, g) / v)
    assert_matches(UPDATED.occupancy, mu, PREDICTED.occupancy + N * g * (Y - PREDICTED.mean) / v)


def test_both_diagonal_terms_are_added():
    assert_matches(PREDICTED.covariance, END @ COVARIANCE @ END.T, P.T @ D @ P - np.diag(MU @ P))
    U = TABLES.mean.ravel()
    assert_matches(
        toolkit.contract(MU, SIGMA, P, TABLES.mean).scalar,
        U @ COVARIANCE @ U,
        U @ (COVARIANCE - 2 * np.diag(MEAN)) @ U,
    )


def test_the_scalar_contraction_has_one_factor_of_P():
    U = TABLES.mean
    mistake = GAMMA @ D @ GAMMA + MU @ (U**2 * P**2).sum(axis=1)
    assert_matches(toolkit.contract(MU, SIGMA, P, U).scalar, U.ravel() @ COVARIANCE @ U.ravel(), mistake)


def test_g_belongs_to_the_end_of_the_interval():
    assert_matches(PREDICTED.cross_covariance, END @ COVARIANCE @ TABLES.mean.ravel(), D @ GAMMA + MU @ G)


def test_the_backward_contraction_is_not_a_transposition():
    mistake = P @ D @ G.sum(axis=0) + G @ MU
    assert_matches(
        toolkit.contract(MU, SIGMA, P, TABLES.mean).backward,
        START @ COVARIANCE @ TABLES.mean.ravel(),
        mistake,
    )


def test_the_end_state_variance_is_counted_once():
    # Independent channels: the variance is N times that of one channel.
    right = NOISE + N * ((MU @ H).sum() - (MU @ GAMMA) ** 2)
    mistake = NOISE + N * (
        toolkit.contract(MU, None, P, TABLES.mean).scalar + MU @ (H.sum(axis=1) - GAMMA**2)
    )
    assert_matches(toolkit.predict(MU, None, TABLES, channels=N, noise=NOISE).variance, right, mistake)


def test_an_unobserved_interval_is_only_predicted():
    step = toolkit.update(MU, SIGMA, TABLES, np.nan, channels=N, noise=NOISE)
    assert_matches(step.covariance, END @ COVARIANCE @ END.T)
    assert step.loglik == 0


@pytest.mark.parametrize("method", ["clamp", "trust", "covariance", "independent", "logit"])
def test_repeated_steps_give_the_likelihood_of_a_recording(method):
    model, data = Model.load("cco").with_values({"N": 10}), read(FIXTURES / "cco_10.csv")[0]
    duration, agonist, interval = pieces_of(data)
    mu, m, Sigma, total = [1, 0, 0], [1, 0, 0], None, 0
    for index, y in enumerate(data.current):
        pieces = interval == index
        tables = toolkit.tables(
            [model.rate_matrix({"agonist": a}) for a in agonist[pieces]],
            [0, 0, -1],
            duration[pieces],
            open_noise=[0, 0, 4e-5],
        )
        noise = 2.5e-4 / duration[pieces].sum() + 0.01
        step = toolkit.update(
            mu, Sigma, tables, y, channels=10, noise=noise, baseline=0.5, method=method, unconditioned=m
        )
        mu, m, Sigma, total = step.occupancy, step.unconditioned, step.covariance, total + step.loglik
    assert total == pytest.approx(Likelihood(model, data, method)(), rel=1e-9)


def test_bad_beliefs_are_refused():
    with pytest.raises(InputError, match="add up to 1"):
        toolkit.predict(2 * MU, SIGMA, TABLES, channels=N)
    with pytest.raises(InputError, match="positive semidefinite"):
        toolkit.predict(MU, -SIGMA, TABLES, channels=N)
    with pytest.raises(InputError, match="rows of covariance"):
        toolkit.predict(MU, np.eye(K), TABLES, channels=N)
