"""The statistics over cells, against SciPy and statsmodels."""

import numpy as np
import pytest
from scipy import optimize, stats

from macroir._algorithms import random_effects as statistics


def cells(seed, count):
    rng = np.random.default_rng(seed)
    v = rng.uniform(0.01, 0.3, count)
    return rng.normal(1, np.sqrt(0.4 + v)), v


@pytest.mark.parametrize("seed", range(5))
def test_exact_cells_give_the_t_interval_welch_and_regression(seed):
    (a, _), (b, _) = cells(seed, 4 + seed), cells(seed + 10, 7)
    first, second = (statistics.mean(y, np.zeros(len(y))) for y in (a, 3 * b))
    assert first.interval(0.9) == pytest.approx(tuple(stats.ttest_1samp(a, 0).confidence_interval(0.9)))
    assert first.spread == pytest.approx(a.std(ddof=1), rel=1e-6)
    welch, ours = stats.ttest_ind(3 * b, a, equal_var=False), statistics.difference(first, second)
    assert (ours.p, *ours.interval(0.8)) == pytest.approx((welch.pvalue, *welch.confidence_interval(0.8)))
    x = np.arange(len(a)) ** 1.5
    line, ours = stats.linregress(x, a), statistics.slope(x, a, np.zeros(len(a)))
    assert (ours.value, ours.variance**0.5, ours.p) == pytest.approx((line.slope, line.stderr, line.pvalue))


@pytest.mark.parametrize("seed", range(8))
def test_the_spread_maximises_the_likelihood_of_the_contrasts(seed):
    y, v = cells(seed, 3 + seed)
    differences = np.diff(np.eye(len(y)), axis=0)

    def cost(spread):
        covariance = differences * (v + spread**2) @ differences.T
        return -stats.multivariate_normal(cov=covariance).logpdf(differences @ y)

    best = optimize.minimize_scalar(cost, bounds=(0, 5), options={"xatol": 1e-9}).x
    assert statistics.mean(y, v).spread == pytest.approx(best, abs=1e-4)


def test_the_spread_and_holm_agree_with_statsmodels():
    meta = pytest.importorskip("statsmodels.stats.meta_analysis")
    from statsmodels.stats.multitest import multipletests

    # Its estimator is Paule and Mandel's, which is the same as ours if the cells are equally precise.
    y, v = cells(1, 9)[0], np.full(9, 0.05)
    theirs, ours = meta.combine_effects(y, v, method_re="pm", atol=1e-12), statistics.mean(y, v)
    assert ours.spread**2 == pytest.approx(theirs.tau2, rel=1e-5)
    assert (ours.value, ours.variance) == pytest.approx((theirs.mean_effect_re, theirs.var_hksj_re))
    p = np.array([0.04, 0.001, 0.3, 0.02, 0.021])
    assert statistics.holm(np.append(p, np.nan))[:-1] == pytest.approx(multipletests(p, method="holm")[1])


@pytest.mark.parametrize(("errors", "most"), [([0.1] * 5, 0.94), ([0.01, 0.8, 0.8, 0.8, 0.8], 0.995)])
def test_intervals_cover_even_if_one_cell_is_far_more_precise(errors, most):
    rng, v = np.random.default_rng(0), np.square(errors)
    ends = np.array([statistics.mean(rng.normal(0, np.sqrt(0.11 + v)), v).interval(0.9) for _ in range(400)])
    assert 0.86 < np.mean((ends[:, 0] < 0) & (ends[:, 1] > 0)) < most
