"""Importance sampling, annealing and nested sampling, on functions whose integrals are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from macroir._algorithms.annealing import Histograms, Particles, anneal, bridge
from macroir._algorithms.importance import WeightedSample, importance_sample
from macroir._algorithms.integral import integrate
from macroir._algorithms.mixture import Mixture
from macroir._algorithms.modes import Mode, Search
from macroir._algorithms.nested import nested_sample
from macroir._algorithms.polish import polish
from macroir._algorithms.settings import Settings
from macroir._algorithms.tails import find_tails
from macroir._algorithms.weights import effective_size, pareto_k, tempering_power
from targets import Bumps, Posterior, banana, find_modes, funnel, gaussian, three_bumps

# Against the banana, this is too narrow and off the centre, and its components have unlike shapes.
POOR = Mixture(
    weights=np.array([0.3, 0.7]),
    centres=np.array([[0.0, -0.2], [0.3, 0.0]]),
    shapes=np.array([[[0.03, 0.01], [0.01, 0.02]], [[0.01, 0], [0, 0.05]]]),
    modes=np.arange(2),
)


def test_a_mixture_has_the_density_of_its_components():
    points = np.random.default_rng(0).normal(size=(5, 2))
    parts = [
        stats.multivariate_t(c, s, df=7).pdf(points) for c, s in zip(POOR.centres, POOR.shapes, strict=True)
    ]
    assert_allclose(POOR.log_density(points), np.log(POOR.weights @ parts))
    assert_allclose(POOR.joint(points), np.log(POOR.weights * np.transpose(parts)))


def test_refitting_recovers_the_mixture_that_made_the_points():
    shapes = np.array([[[1, 0.5], [0.5, 1]], [[0.3, 0], [0, 2]]])
    truth = Mixture(np.array([0.5, 0.5]), np.array([[-5.0, 0], [5, 1]]), shapes, np.arange(2))
    points = truth.draw(10_000, np.random.default_rng(0))
    mixture = Mixture(np.array([0.2, 0.8]), truth.centres / 2, np.array([np.eye(2)] * 2), np.arange(2))
    for _ in range(15):
        mixture = mixture.refitted(points, np.full(len(points), 1e-4))
    assert_allclose(mixture.weights, truth.weights, atol=0.02)
    assert_allclose(mixture.centres, truth.centres, atol=0.08)
    assert_allclose(mixture.shapes, truth.shapes, atol=0.15)


@pytest.mark.parametrize(
    ("target", "log_integral", "mean"),
    [
        (Posterior(banana), 0, [0, 1]),
        (Posterior(funnel, 3), 0, [0, 0, 0]),
        (Posterior(banana, low=[1, -np.inf]), stats.norm.logsf(1), [1.5251, 2.5251]),
    ],
    ids=["banana", "funnel", "mode on a bound"],
)
def test_importance_sampling_gives_the_integral(target, log_integral, mean):
    sample = importance_sample(target, find_modes(target).polished, draws=20_000, error=0.02)
    assert sample.reliable
    assert abs(sample.log_evidence - log_integral) < 3 * sample.error < 0.06
    assert_allclose(sample.weights @ sample.points, mean, atol=0.08)


def test_importance_sampling_weighs_the_modes():
    target = three_bumps()
    sample = importance_sample(target, find_modes(target, effort=4).polished, draws=20_000, error=0.02)
    assert abs(sample.log_evidence - target.log_evidence) < 3 * sample.error < 0.03
    assert_allclose(sample.shares(3), target.shares, atol=0.015)


@pytest.mark.slow
def test_the_stated_error_is_the_scatter_between_seeds():
    target = Bumps([1], [[1, -1]], [0.3])
    modes = find_modes(target).polished
    samples = [importance_sample(target, modes, draws=500, error=0, seed=seed) for seed in range(120)]
    scores = np.array([(sample.log_evidence - target.log_evidence) / sample.error for sample in samples])
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=3 / np.sqrt(2 * len(scores)))


def test_tails_are_found_along_a_curved_ridge_and_not_around_a_gaussian():
    def tails(target):
        best = find_modes(target).best
        laplace = Mixture(np.ones(1), best.point[None], best.curvature.covariance[None], np.arange(1))
        return find_tails(target, [best], laplace)

    x, y = tails(Posterior(banana)).centres.T
    assert x.min() < -2 and x.max() > 2
    assert_allclose(y, x**2, atol=0.5)
    assert tails(Posterior(gaussian(np.zeros(2), np.eye(2)))) is None


@pytest.mark.slow
def test_annealing_mends_a_poor_proposal():
    target = Posterior(banana, low=[-0.6, -np.inf], high=[1, np.inf])
    points = POOR.draw(5000, np.random.default_rng(0))
    density, modes = POOR.log_density_and_mode(points)
    plain = WeightedSample(points, target.values(points) - density, modes, POOR)
    annealed = anneal(target, plain, effort=0.5, settings=Settings(annealing_error=0))
    x = stats.truncnorm(-0.6, 1)
    assert plain.efficiency < Settings().least_efficiency
    assert annealed.reliable
    assert (
        abs(annealed.log_evidence - np.log(np.diff(stats.norm.cdf([-0.6, 1]))[0])) < 3 * annealed.error < 0.25
    )
    assert_allclose(annealed.weights @ annealed.points, [x.mean(), x.moment(2)], atol=0.1)


@pytest.mark.parametrize("move", ["hamiltonian", "warp", "redraw"])
def test_each_move_keeps_the_posterior(move):
    target, rng = Posterior(banana, low=[-0.6, -np.inf]), np.random.default_rng(0)
    x = stats.truncnorm.rvs(-0.6, np.inf, size=4000, random_state=rng)
    start = np.column_stack([x, x**2 + 0.5 * rng.normal(size=len(x))])
    wide = replace(POOR, centres=np.array([[0.0, 0], [1, 1.5]]), shapes=10 * POOR.shapes)
    particles = Particles(target, wide, start, rng)
    arguments = {"hamiltonian": [0.6], "warp": [1], "redraw": [Histograms.of(target, start[:100]), 1]}[move]
    for _ in range(15):
        getattr(particles, move)(*arguments)
    x, y = particles.points.T
    assert (particles.points != start).any(axis=1).mean() > 0.8
    assert stats.kstest(x, stats.truncnorm(-0.6, np.inf).cdf).pvalue > 0.01
    assert stats.kstest((y - x**2) / 0.5, "norm").pvalue > 0.01


def test_trajectories_keep_a_correlated_posterior_at_a_bound():
    covariance, rng = np.array([[1, 0.9], [0.9, 1]]), np.random.default_rng(0)
    start = rng.multivariate_normal([0, 0], covariance, 6000)
    start *= np.sign(start[:, :1])
    mixture = Mixture(np.ones(1), np.zeros((1, 2)), covariance[None], np.arange(1))
    particles = Particles(Posterior(gaussian(np.zeros(2), covariance), low=[0, -np.inf]), mixture, start, rng)
    for _ in range(15):
        particles.hamiltonian(0.3)
    assert (particles.points != start).any(axis=1).mean() > 0.8
    assert stats.kstest(particles.points[:, 0], "halfnorm").pvalue > 0.01


def test_the_bridge_counts_what_the_draws_miss():
    # A third of p lies where q has no draws at all.
    rng = np.random.default_rng(0)

    def log_weights(x):
        return np.logaddexp(np.log(2) + stats.norm.logpdf(x), stats.norm.logpdf(x, 30)) - stats.norm.logpdf(
            x, 0, 1.5
        )

    of_posterior = log_weights(rng.normal(size=30_000) + np.resize([0, 0, 30], 30_000))
    assert bridge(of_posterior, log_weights(1.5 * rng.normal(size=30_000)))[0] == pytest.approx(
        np.log(3), abs=0.02
    )


@pytest.mark.slow
def test_the_error_of_annealing_covers_the_scatter_between_seeds():
    target = Posterior(banana)
    mixture = replace(POOR, shapes=4 * POOR.shapes)
    scores = []
    for seed in range(12):
        points = mixture.draw(2000, np.random.default_rng(seed))
        density, modes = mixture.log_density_and_mode(points)
        drawn = WeightedSample(points, target.values(points) - density, modes, mixture)
        found = anneal(target, drawn, effort=0, settings=Settings(annealing_error=1), seed=seed)
        scores.append(found.log_evidence / found.error)
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize(
    ("other", "chains"),
    [([-2, 1], {2}), ([-2, -2], {2}), ([-2, -2], {4}), ([-2, 1], {1, 2})],
    ids=["a crossover away", "far", "from least squares", "found twice"],
)
def test_a_mode_that_only_one_chain_found_adds_to_the_error(other, chains):
    target = Bumps([1, 3], [[2, 1], other], [0.15, 0.3])
    modes = [
        Mode(target.value(point), point=point, found=len(finders), chains=frozenset(finders))
        for point, finders in zip(target.means, (range(4), chains), strict=True)
    ]
    search = polish(target, Search(tuple(modes), ascents=16, chains=4), all_modes=True)
    found = integrate(target, search, draws=2000)
    assert (
        (found.error < 0.03 and found.reliable)
        if len(chains) > 1
        else (found.error > 0.3 and not found.reliable)
    )


@pytest.mark.slow
def test_nested_sampling_gives_the_integral():
    pytest.importorskip("dynesty")
    target = three_bumps()
    estimate = nested_sample(target, live_points=160)
    assert estimate.runs_agree
    assert abs(estimate.log_evidence - target.log_evidence) < 3 * estimate.error < 0.6


def test_tempering_reaches_the_effective_size():
    assert effective_size(np.array([2.0, 2, 2, 0])) == 3
    log_weights = 10 * np.random.default_rng(0).normal(size=1000)
    power = tempering_power(log_weights, 100)
    sizes = [effective_size(special.softmax(beta * log_weights)) for beta in (power / 0.85, power)]
    assert sizes[0] < 100 <= sizes[1]


@pytest.mark.parametrize("k", [-0.3, 0.0, 0.3, 0.7, 1.2])
def test_pareto_k_recovers_a_known_shape(k):
    # With 949 points in the tail, one estimate has a standard error of (1 + k) / 31. Nine are averaged.
    samples = stats.genpareto.rvs(k, size=(9, 100_000), random_state=np.random.default_rng(0))
    estimates = [pareto_k(np.log(sample)) for sample in samples]
    with_prior = (949 * k + 10 * 0.5) / 959
    assert np.mean(estimates) == pytest.approx(with_prior, abs=3 * (1 + k) / 31 / 3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [100, 503, 4000])
def test_pareto_k_equals_that_of_arviz(size):
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("this version of ArviZ has no psislw")
    rng = np.random.default_rng(size)
    with_zeros = np.where(rng.random(size) < 0.5, -np.inf, rng.normal(size=size))
    for log_weights in (3 * rng.normal(size=size) - 2000, np.log(rng.random(size)), with_zeros):
        assert pareto_k(log_weights) == pytest.approx(float(arviz.psislw(log_weights.copy())[1]), abs=1e-9)


def test_pareto_k_of_degenerate_weights():
    assert pareto_k(np.zeros(500)) == 0
    assert pareto_k(np.append(np.full(497, -np.inf), [0, 1, 2])) == math.inf
    assert pareto_k(-100.0 * np.arange(500)) > 10
