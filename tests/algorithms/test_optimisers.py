"""Local and global optimisation, curvature, profiles and symmetries, on plain functions."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import reference
from macroir._algorithms.bfgs import maximize
from macroir._algorithms.modes import Mode, merge
from macroir._algorithms.polish import compositions, find_symmetries, polish
from macroir._algorithms.profiles import profile
from macroir._algorithms.search import basin_hopping, from_points
from macroir._algorithms.tasks import Streams, TaskMap
from macroir._errors import InputError
from targets import (
    Bumps,
    Function,
    Posterior,
    banana,
    find_modes,
    funnel,
    gaussian,
    mirrored_bumps,
    three_bumps,
)

MEAN, COVARIANCE = np.array([1.0, -2.0]), np.array([[1.0, 0.09], [0.09, 0.01]])
Z = stats.norm.ppf(0.95)


def climb(target, start, **options):
    start = np.array(start, dtype=float)
    return maximize(target, start, scales=np.ones(len(start)), tolerance=1e-10, iterations=500, **options)


@pytest.mark.parametrize("target", [Function(banana, low=-1), Function(funnel, 3), three_bumps()])
def test_a_batch_has_the_values_and_gradients_of_its_points(target):
    points = np.random.default_rng(0).normal(size=(12, len(target.low)))
    values, gradients = target.values_and_gradients(points)
    assert_allclose(values, target.values(points))
    for point, value, gradient in zip(points, values, gradients, strict=True):
        if target.contains(point):
            assert_allclose(gradient, reference.gradient(target.value, point), rtol=1e-5)
            assert_allclose(np.append(*target.value_and_gradient(point)), np.append(value, gradient))
        else:
            assert (value, gradient.any()) == (-np.inf, False)


@pytest.mark.parametrize(
    ("function", "start", "mode"),
    [(banana, [3, -4], [0, 0]), (funnel, [2, 3, -3, 1, 2], [-2, 0, 0, 0, 0])],
    ids=["banana", "funnel"],
)
def test_bfgs_reaches_the_mode(function, start, mode):
    ascent = climb(Posterior(function, len(start)), start)
    assert ascent.end.converged
    assert_allclose(ascent.end.point, mode, atol=1e-4)
    assert ascent.evaluations < 100


def test_bfgs_keeps_to_a_bound_and_to_a_fixed_coordinate():
    # In both cases the answer is the Gaussian's conditional mean.
    bounded = climb(Posterior(gaussian(MEAN, COVARIANCE), high=[0.5, np.inf]), [-3, 3]).end
    assert bounded.point[0] == 0.5
    assert bounded.point[1] == pytest.approx(-2 + 0.09 * (0.5 - 1), abs=1e-6)
    fixed = climb(Posterior(gaussian(MEAN, COVARIANCE)), [-3, -1.9], fixed=1).end
    assert_allclose(fixed.point, [1 + 9 * 0.1, -1.9], atol=1e-5)


def test_bfgs_backs_away_from_where_the_function_fails():
    def fails_beyond_the_mode(points):
        values, gradients = gaussian(MEAN, COVARIANCE)(points)
        return np.where(points[:, 0] > 1.05, -np.inf, values), gradients

    target = Posterior(fails_beyond_the_mode)
    assert_allclose(climb(target, [0.5, -2.1]).end.point, MEAN, atol=1e-4)
    assert not climb(target, [2, 0]).end.converged


def test_polishing_measures_the_covariance():
    best = find_modes(Posterior(gaussian(MEAN, COVARIANCE))).best
    assert best.converged
    assert_allclose(best.point, MEAN, atol=1e-3)
    assert_allclose(best.curvature.covariance, COVARIANCE, rtol=1e-6)
    assert_allclose(best.curvature.prior_information, np.eye(2) / 9, atol=1e-9)
    assert not best.curvature.has_flat_direction


def test_a_ridge_is_recognised():
    def ridge(points):
        difference = points @ [1, -1]
        return -(difference**2) / 2, -np.outer(difference, [1, -1])

    assert find_modes(Posterior(ridge), [2, 1]).best.curvature.has_flat_direction


def test_the_search_finds_every_mode_from_a_poor_start():
    target = three_bumps()
    assert_allclose(find_modes(target, [1, -2]).best.point, target.means[2], atol=1e-3)
    search = find_modes(target, [1, -2], effort=4)
    assert_allclose([mode.point for mode in search.modes], target.means, atol=1e-3)
    assert 3 < sum(mode.found for mode in search.modes) <= search.ascents


def test_the_search_does_not_depend_on_the_order_of_its_tasks():
    class Backwards(TaskMap):
        def __call__(self, target, tasks, done=None):
            return super().__call__(target, tasks[::-1])[::-1]

    def found(**options):
        search = basin_hopping(three_bumps(), np.zeros(2), **options)
        return search.evaluations, [mode.point.tolist() for mode in search.modes]

    assert found(seed=3) == found(seed=3, task_map=Backwards()) != found(seed=4)


def test_the_search_runs_on_the_approximation_and_the_polish_on_the_target():
    class Approximated(Posterior):
        approximation = Posterior(gaussian(MEAN + 0.05, COVARIANCE))

    target = Approximated(gaussian(MEAN, COVARIANCE))
    rough = basin_hopping(target, np.zeros(2), effort=0)
    assert_allclose(rough.best.point, MEAN + 0.05, atol=0.01)
    assert_allclose(polish(target, rough).best.point, MEAN, atol=1e-3)


def test_the_cost_of_an_evaluation_limits_the_search():
    cheap, costly = three_bumps(), three_bumps()
    costly.hints = replace(costly.hints, cost=1e12)
    many, few = (basin_hopping(version, np.zeros(2), all_modes=True).ascents for version in (cheap, costly))
    assert few == 16 < many


def test_given_points_replace_a_search():
    target = three_bumps()
    search = polish(target, from_points(target, target.centres[::-1] + 0.05), all_modes=True)
    assert_allclose([mode.point for mode in search.modes], target.means, atol=1e-3)
    assert search.ascents == 0


def test_a_function_that_always_fails_is_an_error():
    target = Function(lambda points: (np.full(len(points), -np.inf), np.zeros(points.shape)))
    with pytest.raises(InputError, match="could not be computed at any start"):
        basin_hopping(target, np.zeros(2))
    with pytest.raises(InputError, match="could not be computed at any start"):
        from_points(target, np.zeros((1, 2)))


def test_merging_keeps_modes_of_equal_height_as_ties():
    target = Bumps([1, 1], [[2, 0], [-2, 0]], [0.3, 0.3])
    points = np.array([[2, 0], [2.01, 0], [-2, 0]])
    ends = [Mode(target.value(point), point=point, found=1) for point in points]
    assert [mode.found for mode in merge(target, ends, by_height=False)] == [2, 1]
    (merged,) = merge(target, ends, by_height=True)
    assert (merged.found, merged.without_ties().found, len(merged.ties)) == (3, 2, 1)


def test_the_profiles_of_a_banana():
    target = Posterior(banana)
    across, along = profile(target, find_modes(target).best, [0, 1], level=0.9)
    assert (across.low, across.high) == pytest.approx((-Z, Z), abs=0.01)
    assert_allclose(across.drops, across.positions**2 / 2, atol=0.01)
    assert along.low == pytest.approx(-0.5 * Z, abs=0.01)


def test_the_profile_of_a_skewed_function_and_one_that_ends_at_a_bound():
    def poisson(points):
        return (3 * points - 3 * np.exp(points)).sum(axis=1), 3 - 3 * np.exp(points)

    target = Posterior(poisson, high=[np.inf, 0.3])
    free, bounded = profile(target, find_modes(target, -1).best, [0, 1], level=0.9)
    ends = [optimize.brentq(lambda u: 3 * (np.expm1(u) - u) - Z**2 / 2, 0, end) for end in (-5, 5)]
    assert [free.low, free.high] == pytest.approx(ends, abs=0.01)
    assert bounded.low == pytest.approx(ends[0], abs=0.01)
    assert np.isnan(bounded.high)


def test_a_symmetry_is_found_and_gives_the_mirror_image():
    target = mirrored_bumps()
    search = find_modes(target, [-1, 2])
    assert [order.tolist() for order in search.symmetries] == [[1, 0]]
    assert_allclose([mode.point for mode in search.modes], target.means, atol=1e-3)
    assert [mode.found for mode in search.modes] == [0, 1]


def test_a_known_symmetry_needs_no_hints():
    target = Bumps([1, 1], [[2, -1], [-1, 2]], [0.3, 0.3])
    assert len(find_modes(target, [2, -1]).modes) == 1
    target.symmetries = [np.array([1, 0])]
    assert len(find_modes(target, [2, -1]).modes) == 2


def test_a_symmetry_that_moves_many_coordinates_in_a_cycle():
    centre = np.array([2, -1, 0.5, 1.5, -2, 0, 1])
    cycle = np.array([2, 3, 4, 5, 0, 1, 6])
    target = Bumps([1, 1, 1], [centre, centre[cycle], centre[cycle][cycle]], [1.0] * 3, exchangeable=True)
    group = compositions(find_symmetries(target, centre), 64)
    assert {tuple(order) for order in group} == {tuple(cycle), tuple(cycle[cycle])}


def test_a_symmetry_of_one_bump_alone_is_none():
    target = Bumps([1, 1], [[0, 0], [4, -1]], [0.2, 0.2], exchangeable=True, mean=[4, -1])
    assert find_symmetries(target, np.zeros(2)) == ()


def test_an_approximate_symmetry_is_no_symmetry_but_leads_to_the_other_mode():
    target = Bumps([1, 0.7], [[2, -1], [-1.1, 2.2]], [0.3, 0.3], exchangeable=True)
    assert find_symmetries(target, target.centres[0]) == ()
    assert_allclose([mode.point for mode in find_modes(target, [2, -1]).modes], target.means, atol=1e-3)


def test_swaps_generate_their_whole_group():
    swaps = [np.array([1, 0, 2, 3]), np.array([0, 2, 1, 3]), np.array([0, 1, 3, 2])]
    assert len({tuple(order) for order in compositions(swaps, 64)}) == 23
    assert (len(compositions(swaps, 5)), compositions([], 5)) == (6, [])


def test_each_use_of_random_numbers_has_its_own_stream():
    assert len({use.at(0).generator().random() for use in Streams}) == len(Streams)
