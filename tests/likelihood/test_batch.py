import os

import numpy as np
import pytest

from macroir import InputError, Likelihood, Recording, simulate
from macroir._checks import thread_count
from macroir._likelihood.likelihood import compiled
from samples import changed, jumps, random_model

pytestmark = pytest.mark.filterwarnings("ignore:The method 'trust' rejected")


def case(K, method, rows=19):
    rng = np.random.default_rng(K)
    model = random_model(rng, K, channels=12)
    sweep = Recording(
        np.where(np.arange(300) % 50 == 7, np.nan, 0), 5e-4, {"x": np.repeat([0.1, 3, 0.1], 100)}
    )
    like = Likelihood(model, simulate(model, Recording.combine([sweep] * 3), 1), method)
    return like, list(model.values.values()) * np.exp(0.3 * rng.normal(size=(rows, len(like.names))))


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("method", ["clamp", "trust", "covariance", "independent"])
@pytest.mark.parametrize("K", [*range(2, 11), 13, 17])
def test_lanes_agree_with_single_calls(K, method):
    like, rows = case(K, method)
    np.testing.assert_allclose(like.batch(rows), [like(row) for row in rows], rtol=1e-10)


@pytest.mark.parametrize("count", [0, 1, 4, 19])
@pytest.mark.parametrize("K", [4, 9])
def test_threads_do_not_change_a_bit(K, count):
    like, rows = case(K, "clamp", count)
    assert len(like.batch(rows)) == count
    for threads in (2, 3, 16):
        assert np.array_equal(like.batch(rows, threads=threads), like.batch(rows, threads=1))


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("K", [4, 9])
@pytest.mark.parametrize(("name", "bad"), [("k0_1", -1), ("N", np.nan), ("i", 1e200)])
def test_a_bad_row_fails_alone(K, name, bad):
    like, rows = case(K, "clamp")
    expected = like.batch(rows)
    rows[[0, 10], like.names.index(name)] = bad
    expected[[0, 10]] = -np.inf
    assert np.array_equal(like.batch(rows), expected)


def test_extreme_variances_do_not_overflow_their_product():
    like, rows = case(4, "clamp")
    rows[3, like.names.index("nu2")] = 1e100
    assert like.batch(rows)[3] == pytest.approx(like.filter(rows[3]).loglik.sum())
    assert like(rows[3]) == pytest.approx(like.filter(rows[3]).loglik.sum())


def test_any_layout_of_the_rows():
    like, rows = case(3, "clamp")
    assert np.array_equal(like.batch(np.asfortranarray(rows)[::-1])[::-1], like.batch(rows.tolist()))
    with pytest.raises(InputError, match="must have shape"):
        like.batch(rows[:, 1:])


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity on this system")
def test_the_default_follows_the_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert thread_count(None) == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize("method", ["clamp", "logit"])
def test_a_batch_of_gradients_equals_single_ones(method):
    model = changed("cco", parameters={"N": {"value": 200, "local": True}})
    like = Likelihood(model, [simulate(model, jumps(samples=5), seed) for seed in (1, 2)], method)
    rows = compiled(like).slots.defaults[compiled(like).slots.free] * np.array([[1], [1.1], [-1], [0.9]])
    values, gradients = like.batch_value_and_grad(rows, threads=2)
    assert values[2] == -np.inf
    for row, value, gradient in zip(rows, values, gradients, strict=True):
        single, slopes = like.value_and_grad(row)
        # A single call shares the tables between the two recordings, and so adds in another order.
        assert [value, *gradient] == pytest.approx([single, *slopes.values()], rel=1e-11)
    assert like.batch_value_and_grad(rows[:0])[1].shape == (0, len(like.names))
