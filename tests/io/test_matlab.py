"""MATLAB's files of every version."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from macroir import InputError, list_series, read

TIME, CURRENT = np.arange(20) / 10, np.random.default_rng(0).normal(size=(3, 20))


def save_hdf5(path, variables):
    def add(group, variables):
        for name, value in variables.items():
            if isinstance(value, dict):
                add(group.create_group(name), value)
                continue
            is_text = isinstance(value, str)
            values = np.array(list(map(ord, value)), dtype="u2") if is_text else value
            group[name] = np.atleast_2d(values).T
            group[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")

    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        add(file, variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=["4", "5", "7", "7.3"])
def saved(request, tmp_path):
    def save(**variables):
        path = tmp_path / "a.mat"
        if request.param == "7.3":
            save_hdf5(path, variables)
        elif request.param == "4" and any(isinstance(value, dict) for value in variables.values()):
            pytest.skip("version 4 has no structures")
        else:
            savemat(path, variables, format=min(request.param, "5"), do_compression=request.param == "7")
        return path

    return save


def test_rows_columns_and_scalars(saved):
    path = saved(t_ms=TIME[:, None], I_pA=CURRENT[0], V=-80.0, note="cell 3")
    data = read(path)
    assert (data.rate, data.units, list(data.stimuli)) == (10_000, {"time": "ms", "current": "pA"}, ["V"])
    assert_array_equal(data.current, CURRENT[0])
    assert list_series(path) == []


@pytest.mark.parametrize("current", [CURRENT, CURRENT.T])
def test_a_matrix_of_sweeps_with_a_level_for_each(saved, current):
    data = read(saved(current=current, V=[-40.0, 0, 40], rate=1e4))
    assert_array_equal([sweep.current for sweep in data], CURRENT)
    assert [set(sweep.stimuli["V"]) for sweep in data] == [{-40}, {0}, {40}]


def test_a_structure_whose_times_have_no_unit(saved, warned):
    path = saved(cell={"time": TIME, "trace": CURRENT[0], "other": np.ones(7)})
    columns = {"trace": "current (pA)", "other": None}
    data, found = warned(read, path, columns=columns)
    assert (data.rate, list(found)) == (10, ["assumed-unit"])
    assert read(path, columns=columns, units={"time": "ms"}).rate == 10_000
    with pytest.raises(InputError, match="shapes do not match"):
        read(path)


def test_files_without_numbers_or_without_their_end(saved):
    with pytest.raises(InputError, match="no vector or matrix"):
        read(saved(note="nothing"))
    path = saved(time=TIME, current=CURRENT)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="a.mat: .*(cut short|cannot read it)"):
        read(path)
