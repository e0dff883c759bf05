import numpy as np
import pytest

from macroir import InputError, read

SWEEPS = np.arange(8.0).reshape(2, 4)


def test_npy(tmp_path):
    np.save(tmp_path / "one.npy", SWEEPS[0].astype(np.float32))
    np.save(tmp_path / "two.npy", SWEEPS)
    np.save(tmp_path / "tall.npy", SWEEPS.T)
    one = read(tmp_path / "one.npy", rate=1e3, stimuli={"V (mV)": -60}, units={"current": "nA"})
    assert (one.current.dtype, one.rate, one.units) == (
        np.float32,
        1e3,
        {"time": "s", "current": "nA", "V": "mV"},
    )
    assert read(tmp_path / "two.npy", rate=1e3, sweeps=1).current.tolist() == [4, 5, 6, 7]
    with pytest.raises(InputError, match="give the sampling `rate`"):
        read(tmp_path / "one.npy")
    with pytest.raises(InputError, match="a row per sweep"):
        read(tmp_path / "tall.npy", rate=1e3)
    with pytest.raises(InputError, match="sweeps 0 to 1"):
        read(tmp_path / "two.npy", rate=1e3, sweeps=[2])


@pytest.mark.parametrize("timing", [{"rate": 1000}, {"duration (ms)": 1}, {"time (s)": np.arange(4) / 1000}])
def test_npz(timing, tmp_path):
    np.savez(tmp_path / "a.npz", current=SWEEPS, V=[[-80], [0]], **timing)
    data = read(tmp_path / "a.npz")
    assert (len(data), data.rate, data.stimuli["V"].tolist()) == (2, 1000, [-80] * 4 + [0] * 4)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_damaged_and_pickled_arrays(name, tmp_path):
    save = np.save if name == "a.npy" else np.savez
    save(tmp_path / name, np.array([{}], dtype=object))
    with pytest.raises(InputError, match="arrays of numbers"):
        read(tmp_path / name, rate=1)
    save(tmp_path / name, np.zeros(99))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:300])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / name, rate=1)


def test_a_data_frame():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(
        {
            "Sweep": list("aabb"),
            "t (ms)": [0, 1, 0, 1],
            "Im (nA)": pd.array([1, None, 3, 4], "Int64"),
            "note": "ok",
        }
    )
    for source in (frame, frame.set_index(["Sweep", "t (ms)"])):
        data = read(source)
        assert (len(data), data.rate, data.units["current"], data.observed, data.stimuli) == (
            2,
            1000,
            "nA",
            3,
            {},
        )
    with pytest.raises(InputError, match="row 1, column 'V': the value is missing"):
        read(frame.assign(V=[0, np.nan, 0, 0]))
