import itertools
import tracemalloc

import numpy as np
import pytest

from macroir import Belief, InputError, Likelihood, Model, Recording, advance, simulate

MODEL = Model.load("cco")
AGONIST = np.repeat(np.tile([2.0, 10.0], 5), 100)
CURRENT = simulate(MODEL, Recording(None, 2e-4, {"agonist": AGONIST}), 1).current


def chunk(start, end):
    return Recording(CURRENT[start:end], 2e-4, {"agonist": AGONIST[start:end]})


@pytest.mark.parametrize("method", ["clamp", "trust", "covariance", "independent", "logit"])
def test_saved_and_resumed_chunks_are_one_pass(method, tmp_path):
    belief = None
    for start, end in itertools.pairwise([0, 1, 300, 737, 1000]):
        advance(MODEL, chunk(start, end), belief, method=method).save(tmp_path / "belief.json")
        belief = Belief.load(tmp_path / "belief.json")
    whole = Likelihood(MODEL, chunk(0, 1000), method).filter(covariance=True)
    assert (belief.loglik, belief.intervals) == (pytest.approx(whole.loglik.sum(), rel=1e-11), 1000)
    np.testing.assert_allclose(belief.occupancy, whole.occupancy[-1], rtol=1e-9)
    np.testing.assert_allclose(belief.covariance, whole.covariance[-1], rtol=1e-9)


def test_a_belief_of_other_values_or_a_damaged_one_is_refused(tmp_path):
    belief = advance(MODEL, chunk(0, 10))
    with pytest.raises(InputError, match="another model, other values"):
        advance(MODEL.with_values({"N": 3}), chunk(10, 20), belief)
    path = tmp_path / "belief.json"
    belief.save(path)
    text = path.read_text()
    for damaged, message in [
        (text[:100], "cut short"),
        (text.replace('"format": 1', '"format": 2'), "format 2"),
        ("[]", "not a macroir belief"),
    ]:
        path.write_text(damaged)
        with pytest.raises(InputError, match=message):
            Belief.load(path)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_a_mapped_column_is_used_in_place(dtype, tmp_path):
    n = 8_000_000
    mapped = np.memmap(tmp_path / "trace.dat", dtype=dtype, mode="w+", shape=(n, 2))
    mapped[:, 1] = np.tile(CURRENT, n // 1000)
    tracemalloc.start()
    data = Recording(mapped[:, 1], 2e-4, {"agonist": 5})
    value = Likelihood(MODEL, data)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(data.current, mapped)
    assert peak < n
    assert value == Likelihood(MODEL, Recording(np.array(mapped[:, 1], dtype=float), 2e-4, {"agonist": 5}))()
