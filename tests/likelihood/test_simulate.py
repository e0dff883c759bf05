import numpy as np
import pytest

import reference
from macroir import InputError, Model, Recording, simulate
from samples import jumps

MODEL = Model.load("cco")


def test_the_seed_alone_decides():
    protocol = jumps(repeats=3)
    one = simulate(MODEL, protocol, seed=1, threads=1).current
    assert np.array_equal(one, simulate(MODEL, protocol, seed=1, threads=3).current)
    assert not np.array_equal(one, simulate(MODEL, protocol, seed=2).current)
    assert not np.array_equal(one[:65], one[195:260])


@pytest.mark.parametrize("gap", [2e-3, 5.0], ids=["walked", "leapt"])
def test_moments_are_exact(gap):
    # The gap is long at a level where the channels creep, so that where they end depends on where they began.
    model = MODEL.with_values({"N": 20, "s_open": 2e-4, "koff": 0.2, "kon": 1})
    pieces = [[(0.1, 1e-3)], [(0.1, 4e-4), (900, 6e-4)], [(900, 5e-3)], [(0.01, gap)], [(0.01, 1e-4)]]
    levels, durations = np.array([piece for interval in pieces for piece in interval]).T
    sweep = Recording([0, 0, 0, np.nan, 0], durations, {"agonist": levels}, interval=[0, 1, 1, 2, 3, 4])
    n = 8000
    y = simulate(model, Recording.combine([sweep] * n), seed=1).current.reshape(n, 5)
    assert np.isnan(y[:, 3]).all()

    tables = [
        reference.tables(
            [(model.rate_matrix({"agonist": a}), [0, 0, -1], [0, 0, 2e-4], t) for a, t in interval]
        )
        for interval in pieces
    ]
    start = reference.equilibrium(model.rate_matrix({"agonist": 0.1}))
    mean, covariance = reference.record_moments(start, tables, 20, 2.5e-4 / sweep.duration + 0.01)
    seen = [0, 1, 2, 4]
    white = np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(seen, seen)]), (y - mean - 0.5)[:, seen].T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(n)
    assert np.abs(np.cov(white) - np.eye(4)).max() < 4 * np.sqrt(2 / n)


def test_one_channel_is_not_gaussian():
    model = MODEL.with_values({"N": 1, "eps2": 0, "nu2": 0, "s_open": 0, "i0": 0})
    y = simulate(model, Recording(None, np.full(100_000, 1e-4), {"agonist": 5}), 1).current
    assert np.mean(np.isclose(y, 0) | np.isclose(y, -1)) > 0.98
    assert y.mean() == pytest.approx(-0.6, abs=0.06)


def test_a_gap_of_years_is_crossed():
    data = Recording([0, np.nan, 0], [1e-6, 1e8, 1e-6], {"agonist": [0, 5, 5]})
    assert simulate(MODEL, data, 1, values={"N": 1e6, "s_open": 0}).current[2] == pytest.approx(
        -0.6e6, rel=0.005
    )


def test_the_unit_of_the_data_is_kept():
    in_nA = Recording(None, [1.0] * 9, {"agonist": 5}, units={"current": "nA", "time": "ms"})
    found = simulate(MODEL, in_nA, 1)
    assert found.units == {"time": "ms", "current": "nA", "agonist": "uM"}
    np.testing.assert_allclose(
        found.current * 1000, simulate(MODEL, Recording(None, [1e-3] * 9, {"agonist": 5}), 1).current
    )


def test_bad_input():
    with pytest.raises(InputError, match="from 1 to 1e15"):
        simulate(MODEL, jumps(), values={"N": 0.2})
    with pytest.raises(InputError, match="seed must be a whole number"):
        simulate(MODEL, jumps(), -1)
    with pytest.raises(InputError, match="transitions"):
        simulate(MODEL, Recording(None, 1e9, {"agonist": 5}), 1)
