import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from macroir import InputError, Recording, read
from samples import pieces_of, random_protocol


def test_pieces_are_averaged_into_intervals():
    data = Recording([1, np.nan, 3, 4], [1, 1, 3, 1, 1], {"V": [0, 0, 8, 8, 8]}, interval=list("abbcd"))
    assert_allclose(data.duration, [1, 4, 1, 1])
    assert_allclose(data.time, [0, 1, 5, 6])
    assert_allclose(data.stimuli["V"], [0, 6, 8, 8])
    assert (data.intervals, data.observed, len(data), data.rate) == (4, 3, 1, None)


@pytest.mark.parametrize("seed", range(5))
def test_runs_lose_nothing(seed):
    rng = np.random.default_rng(seed)
    given = (
        rng.choice([1.0, 1, 1, 2], 300),
        rng.choice([0.0, 0, 0, 5], 300),
        np.cumsum(np.append(0, rng.random(299) < 0.8)),
    )
    for found, expected in zip(
        pieces_of(Recording(None, given[0], {"x": given[1]}, interval=given[2])), given, strict=True
    ):
        assert_array_equal(found, expected)


def test_the_callers_array_can_change_afterwards():
    current = np.ones(3)
    data = Recording(current, 1)
    current[0] = 7
    assert data.current[0] == 1


def test_masked_samples_are_unobserved():
    assert Recording(np.ma.array([1, 2], mask=[0, 1]), 1).observed == 1


def test_combining_converts_to_the_first_units():
    a = Recording([1], 1, {"V": 1, "A": 2}, units={"time": "ms", "current": "pA", "V": "mV"})
    b = Recording([1], 1e-3, {"A": 3, "V": 1}, units={"time": "s", "current": "nA", "V": "V"})
    both = Recording.combine([a, b])
    assert_allclose([both.current, both.stimuli["V"], both.stimuli["A"]], [[1, 1000], [1, 1000], [2, 3]])
    assert (both.rate, both[-1].current[0], len(both[[0, 0, 1]])) == (1000, 1000, 3)
    with pytest.raises(InputError, match="only one of them has a unit for"):
        Recording.combine([a, Recording([1], 1, {"V": 1, "A": 2})])


@pytest.mark.parametrize("name", ["data.csv", "data.csv.gz"])
def test_saving_loses_nothing(name, tmp_path):
    rng = np.random.default_rng(0)
    data = Recording.combine([random_protocol(rng), random_protocol(rng)])
    data.save(tmp_path / name)
    copy = read(tmp_path / name)
    assert_array_equal(copy.current, data.current)
    for a, b in zip(copy, data, strict=True):
        assert_array_equal(pieces_of(a), pieces_of(b))
    with pytest.raises(InputError, match="is an input"):
        copy.save(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_names_stay_text_in_a_table(tmp_path):
    Recording([1], 1, {'=cmd|"a",b': 1}).save(tmp_path / "data.csv")
    assert "\"'=cmd" in (tmp_path / "data.csv").read_text()
    assert list(read(tmp_path / "data.csv").stimuli) == ['=cmd|"a",b']


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 2], [1, -1]), {}, r"duration is negative \(-1\) at interval 1"),
        (([1, 2], [1, 0]), {}, "interval 1 has a current but its duration is zero"),
        (([1, 2], [1, 1, 1]), {}, r"one per interval \(2\)"),
        (([1, np.inf], 1), {}, "infinite at interval 1"),
        (([[1, 2]], 1), {}, "one sweep"),
        ((["a"], 1), {}, "real numbers"),
        (([1j], 1), {}, "real numbers"),
        (([], 1), {}, "no interval"),
        (([1], 1, {"V": np.nan}), {}, "stimulus V is not finite"),
        (([1], 1, {"time": 1}), {}, "cannot be called"),
        (([1], 1), {"interval": [0, 1]}, "labels make 2 intervals"),
        (([1], 1), {"units": {"current": "mV"}}, "current: 'mV' is a unit of voltage"),
        (([1], 1), {"units": {"curent": "pA"}}, "did you mean 'current'"),
    ],
)
def test_bad_arrays(arguments, options, message):
    with pytest.raises(InputError, match=message):
        Recording(*arguments, **options)
