"""The search for modes along a ridge, on targets whose modes and integral are known."""

from dataclasses import replace

import numpy as np
import pytest

from macroir._algorithms.integral import integrate
from macroir._algorithms.nearby import search_nearby
from macroir._algorithms.polish import polish
from macroir._algorithms.search import basin_hopping
from macroir._algorithms.tasks import TaskMap
from targets import Bumps, Posterior, gaussian

SIZE, WIDTH = 6, 0.05
PLACES, LOG_WEIGHTS = np.array([-2.5, 0, 2.5, 5, 7.5]), np.array([-2, 0, -3, -2, 4])


def ridge(**options):
    """Bumps in x, with the other coordinates close to curves of x. The best lies beyond lesser ones."""
    along, rates = Bumps(np.exp(LOG_WEIGHTS), PLACES[:, None], [0.3] * 5), np.linspace(0.1, 0.4, SIZE - 1)

    def function(points):
        x = points[:, :1]
        z = (points[:, 1:] - 3 * np.sin(rates * x)) / WIDTH
        values, slopes = along.density(x)
        slopes = slopes + (z / WIDTH * 3 * rates * np.cos(rates * x)).sum(axis=1, keepdims=True)
        values = values - (z * z / 2 + np.log(np.sqrt(2 * np.pi) * WIDTH)).sum(axis=1)
        return values, np.hstack([slopes, -z / WIDTH])

    return Posterior(function, SIZE, sd=1.5, **options)


def hop(target, seed=0):
    return basin_hopping(target, np.zeros(SIZE), all_modes=True, seed=seed)


@pytest.mark.parametrize("seed", range(4))
def test_a_mode_that_hopping_misses_is_reached_through_lesser_ones(seed):
    target = ridge()
    rough = hop(target, seed)
    assert rough.best.point[0] == pytest.approx(0, abs=0.1)
    search = polish(target, search_nearby(target, rough, seed=seed), all_modes=True)
    assert search.best.point[0] == pytest.approx(PLACES[-1], abs=0.01)
    assert len(search.best.chains) > 1
    integral = integrate(target, search, draws=20_000, seed=seed)
    assert integral.reliable
    assert abs(integral.log_evidence - np.logaddexp.reduce(LOG_WEIGHTS)) < 3 * integral.error < 0.1


def test_the_search_stays_within_bounds():
    target = ridge(high=np.array([6.2, *[np.inf] * (SIZE - 1)]))
    search = search_nearby(target, hop(target))
    assert all(target.contains(mode.point) for mode in search.modes)
    assert search.best.point[0] == pytest.approx(0, abs=0.1)
    assert min(abs(mode.point[0] - 5) for mode in search.modes) < 0.1


def test_the_result_does_not_depend_on_the_order_of_the_tasks():
    class Backwards(TaskMap):
        def __call__(self, target, tasks, done=None):
            return super().__call__(target, tasks[::-1])[::-1]

    def found(**options):
        search = search_nearby(target, rough, **options)
        return search.evaluations, [(mode.point.tolist(), mode.chains) for mode in search.modes]

    rough = hop(target := ridge())
    assert found(seed=3) == found(seed=3, task_map=Backwards()) != found(seed=4)


def test_a_single_mode_takes_one_round_and_a_single_ascent_none():
    plain = Posterior(gaussian(np.ones(SIZE), np.eye(SIZE)), SIZE)
    search = search_nearby(plain, rough := hop(plain))
    assert len(search.modes) == 1 and search.ascents == rough.ascents + 20
    single = basin_hopping(ridge(), np.zeros(SIZE), effort=0, all_modes=True)
    assert search_nearby(ridge(), single, effort=0) is single


def test_the_cost_of_an_evaluation_limits_the_search():
    cheap, costly = ridge(), ridge()
    costly.hints = replace(costly.hints, cost=1e12)
    rough = hop(cheap)
    many, few = (search_nearby(version, rough).ascents - rough.ascents for version in (cheap, costly))
    assert few == 20 < many
