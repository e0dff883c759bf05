"""Hamiltonian Monte Carlo, NUTS, jumps and folding, on densities that are known exactly."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import reference
from macroir._algorithms.chains import ChainSettings, Region, missed_a_tail, run_chains
from macroir._algorithms.draws import Draws, convergence
from macroir._algorithms.folding import Folded, Frame, State, reflect
from macroir._algorithms.importance import importance_sample
from macroir._algorithms.mcmc import draw_posterior
from macroir._algorithms.mixture import Mixture
from macroir._algorithms.segments import JumpKernel, JumpSegment, NutsSegment, leapfrog
from macroir._algorithms.tasks import Stream, TaskMap
from targets import Posterior, banana, find_modes, funnel, gaussian, mirrored_bumps, three_bumps

SWAP = np.array([[0, 1], [1, 0]])
ROUND = Frame(SWAP[:1], centre=np.zeros(2), root=np.eye(2))


def distance(draws, cdf):
    """The largest difference between the draws' distribution function and the exact one."""
    return stats.kstest(np.ravel(draws), cdf).statistic


def sampled(target, effort=0, **settings):
    pytest.importorskip("nutpie")
    search = find_modes(target, effort=effort)
    weighted = importance_sample(target, search.polished, draws=20_000, error=0.05)
    return draw_posterior(target, search, weighted, ChainSettings(**settings))


def test_leapfrog_is_of_second_order_and_stops_at_a_divergence():
    def state_at(z):
        return State(z, -z @ z / 2, -z, None)

    def path(step_size, steps):
        rng = np.random.default_rng(0)
        return leapfrog(state_at, state_at(np.ones(2)), rng, step_size=step_size, steps=steps)

    momentum = np.random.default_rng(0).standard_normal(2)
    assert_allclose(path(0.01, 100).end.position, np.cos(1) + momentum * np.sin(1), atol=1e-4)
    assert path(0.02, 50).energy_error / path(0.01, 100).energy_error == pytest.approx(4, rel=0.01)
    unstable = path(3, 100)
    assert (unstable.diverged, unstable.acceptance, unstable.steps < 10) == (True, 0, True)


def test_points_are_reflected_into_the_bounds():
    target = Posterior(banana, 3, low=[0, -np.inf, 1], high=[1, 2, np.inf])
    points, signs = reflect(target, np.array([[-0.25, 3, 0], [2.25, 0, 2]]))
    assert_allclose(points, [[0.25, 1, 2], [0.25, 0, 2]])
    assert signs.tolist() == [[-1, -1, -1], [1, 1, 1]]


def test_the_folded_density_is_the_sum_over_the_images():
    target, u = mirrored_bumps(), np.array([1.7, -0.8])
    folded = Folded(target, SWAP)
    value, gradient = folded.value_and_gradient(u)
    assert value == pytest.approx(np.logaddexp(target.value(u), target.value(u[::-1])))
    assert folded.values(u[None])[0] == pytest.approx(value)
    assert_allclose(gradient, reference.gradient(lambda v: folded.value_and_gradient(v)[0], u), rtol=1e-6)


@pytest.mark.slow
def test_nuts_samples_a_density_that_a_bound_cuts_off():
    pytest.importorskip("nutpie")
    target = Posterior(banana, low=[-0.3, -np.inf], high=[1, np.inf])
    task = NutsSegment(Stream((0,)), ROUND, np.full(2, 0.1), tune=200, draws=3000, target_accept=0.8)
    x, y = task.run(target).points.T
    assert distance(x, stats.truncnorm(-0.3, 1).cdf) < 0.05
    assert distance(y - x**2, stats.norm(0, 0.5).cdf) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("proposal", [0.0, 1e3], ids=["with jumps", "steps alone"])
def test_jumping_chains_keep_a_curved_density_on_a_bound(proposal):
    # Neither the mass matrix nor the proposal fits the density, and neither may bias the draws.
    kernel = JumpKernel(
        frame=Frame(SWAP[:1], centre=np.zeros(2), root=np.array([[0.5, 0], [0.3, 0.4]])),
        proposal=Mixture(np.ones(1), np.array([[proposal, 1]]), np.eye(2)[None], np.zeros(1)),
        lengths=np.array([3, 7]),
    )
    task = JumpSegment(Stream((0,)), kernel, np.zeros(2), step_size=None, draws=8000, target_accept=0.8)
    x, y = task.run(Posterior(banana, low=[-0.3, -np.inf], high=[1.5, np.inf])).points.T
    assert distance(x, stats.truncnorm(-0.3, 1.5).cdf) < 0.03
    assert distance(y - x**2, stats.norm(0, 0.5).cdf) < 0.03


@pytest.mark.slow
def test_a_funnel():
    found = sampled(Posterior(funnel))
    v, x = found.draws.points.T
    assert found.convergence.passed
    assert distance(v, stats.norm.cdf) < 0.05
    assert distance(x * np.exp(-v / 2), stats.norm.cdf) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("make", "effort", "regions"), [(three_bumps, 4, 3), (mirrored_bumps, 0, 1)])
def test_modes_are_mixed_by_their_shares(make, effort, regions):
    target = make()
    found = sampled(target, effort, chains=2, draws=400)
    points = found.draws.points.reshape(-1, 2)
    assert (len(found.jumped), found.exact_shares) == (regions, regions == 1)
    assert_allclose(found.shares, target.shares, atol=0.015)
    assert distance(points[:, 0], partial(target.cdf, index=0)) < 0.06
    nearest = np.linalg.norm(points[:, None] - target.means, axis=2).argmin(axis=1)
    assert np.array_equal(found.modes.ravel(), nearest)
    assert_allclose(found.draws.values.ravel(), target.values(points))


def with_far_lump(share):
    """A standard normal with this share of its mass moved far away, and a region that holds exact draws."""
    bulk, lump = gaussian(np.zeros(2), np.eye(2)), gaussian(np.array([12.0, 0]), np.eye(2))

    def function(points):
        (a, da), (b, db) = bulk(points), lump(points)
        values = np.logaddexp(a + np.log1p(-share), b + np.log(share))
        in_lump = np.exp(b + np.log(share) - values)[:, None]
        return values, (1 - in_lump) * da + in_lump * db

    points = np.random.default_rng(0).normal(size=(4000, 2))
    points[: round(4000 * share), 0] += 12
    proposal = Mixture(np.full(2, 0.5), np.array([[0.0, 0], [12, 0]]), np.array([np.eye(2)] * 2), np.zeros(2))
    return Posterior(function), Region(1.0, ROUND, np.zeros(1), points, np.full(4000, 1 / 4000), proposal)


def test_a_tail_is_missed_if_it_holds_weight_and_no_chain_went_there():
    chains = np.random.default_rng(1).normal(size=(4, 500, 2))
    assert missed_a_tail(with_far_lump(0.03)[1], chains)
    assert not missed_a_tail(with_far_lump(0.01)[1], chains)
    chains[2, 7] = 14, 0
    assert not missed_a_tail(with_far_lump(0.03)[1], chains)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.005, 0.2])
def test_chains_that_agree_but_missed_a_tail_go_on_with_jumps(share):
    pytest.importorskip("nutpie")
    target, region = with_far_lump(share)
    nuts = []

    class Watching(TaskMap):
        def __call__(self, target, tasks, done=None):
            results = super().__call__(target, tasks)
            nuts.extend(result.points for result in results if type(result) is Draws)
            return results

    (chains,) = run_chains(target, [region], ChainSettings(), task_map=Watching())
    # NUTS never crosses to the lump, and its own diagnostics pass.
    assert np.max(nuts) < 6
    assert convergence(np.array(nuts)).passed
    assert (chains.kernel is not None) == (share > 0.02)
    assert np.mean(chains.draws.points[..., 0] > 6) == pytest.approx(share, abs=0.03)
