import itertools
import multiprocessing
import os

import numpy as np
import pytest

from macroir import Likelihood, Model, Posterior, Recording, _native, advance, read, simulate
from macroir._likelihood.layout import make_layout
from macroir._likelihood.likelihood import compiled
from samples import jumps

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
MODEL = Model.load("cco")
DATA = simulate(MODEL, jumps(), 1)


def check_belief(occupancy, covariance, signed=False):
    size = max(1, np.abs(occupancy).max())
    assert np.abs(occupancy.sum(axis=-1) - 1).max() < 1e-9 * size
    assert np.abs(covariance.sum(axis=-1)).max() < 1e-9
    assert occupancy.min() >= 0 or signed
    assert np.linalg.eigvalsh(covariance).min() > -1e-9


@pytest.mark.parametrize("method", ["clamp", "trust", "covariance", "independent"])
def test_ten_million_steps_with_almost_no_noise(method):
    model = MODEL.with_values({"eps2": 1e-18, "nu2": 0, "s_open": 0, "N": 1000})
    part = simulate(model, Recording(None, np.full(10**5, 1e-6), {"agonist": 5}), 1).current
    # There and back again, so that the current never jumps.
    belief = advance(
        model, Recording(np.tile(np.append(part, part[::-1]), 50), 1e-6, {"agonist": 5}), method=method
    )
    assert belief.intervals == 10**7
    check_belief(belief.occupancy, belief.covariance, signed=method == "covariance")


@pytest.mark.parametrize("method", ["clamp", "trust", "covariance", "independent", "logit"])
def test_extreme_channel_counts_rates_and_outliers(method):
    for N, binding, gating in itertools.product([1, 1e4, 1e9], [1e-6, 10, 1e9], [1e-6, 10, 1e9]):
        model = MODEL.with_values({"N": N, "kon": binding, "koff": binding, "beta": gating, "alpha": gating})
        expected = Likelihood(model, DATA[1], "independent").filter()
        z = np.zeros(65)
        z[[2, 20, 30, 50]] = 1e6, -1e6, 1e6, -1e6
        like = Likelihood(
            model, Recording(expected.mean + z * np.sqrt(expected.variance), 1e-3, DATA[1].stimuli), method
        )
        found = like.filter(covariance=True)
        assert np.isfinite(like.value_and_grad()[0] if method != "logit" else like())
        if (
            method == "logit"
        ):  # its covariance may be of order N, so only relative round-off can be asked of it
            check_belief(
                found.occupancy,
                found.covariance / np.maximum(1, np.abs(found.covariance).max(axis=(1, 2), keepdims=True)),
            )
        else:
            check_belief(found.occupancy, found.covariance, signed=method == "covariance")


@pytest.mark.parametrize(("name", "draws"), [("I", 2000), ("IX", 100)])
def test_draws_from_the_p2x2_priors_can_be_computed(name, draws, shared):
    like = Likelihood(Model.load(f"p2x2_{name}"), read(shared / "data/p2x2/p2x2.csv"))
    transform = Posterior(like).prior_transform
    rows = np.exp([transform(cube) for cube in np.random.default_rng(0).random((draws, len(like.names)))])
    assert np.isfinite(like.batch(rows)).all()


LIKE = Likelihood(MODEL, DATA)


def _in_child(rows):
    return LIKE.batch(rows, threads=2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork on this system")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_likelihood_works_after_a_fork():
    rows = np.outer(np.linspace(1, 2, 40), [MODEL.values[name] for name in LIKE.names])
    expected = LIKE.batch(rows, threads=2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(_in_child, [rows]).get(60), expected)


def test_the_core_checks_what_reaches_it():
    core, x = compiled(LIKE).terms[0].core, MODEL._vector()
    assert core.value(np.repeat(x, 2)[::2], 1) == core.value(x.astype(">f8"), 1) == core.value(x, 1)
    for call in (
        lambda: core.value(x[1:], 1),
        lambda: core.value(x[None], 1),
        lambda: core.batch(x, 1),
        lambda: core.advance(x, ([1], [1], [0])),
    ):
        with pytest.raises(ValueError, match="wrong"):
            call()
    with pytest.raises(ValueError, match="wrong size"):
        _native.core.tables([([0, 1, 1], [0, 1], [0, 0], 1.0)])
    layout = make_layout(MODEL, [DATA])
    layout.run_interval[0] = 10**6
    with pytest.raises(ValueError, match="out of range"):
        _native.core.Likelihood(MODEL._scheme, layout, compiled(LIKE).options)
