"""Small files that unpack, or promise to, to far more than they hold."""

import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

import instrument_writers as w
from abf_writer import STEP, epoch, write_abf2
from macroir import InputError, _files, read, read_dwells


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(_files, "_ALWAYS_UNPACKED", 1 << 20)


@pytest.fixture
def peak():
    """Returns the most memory that was in use, in MB."""
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1] >> 20
    tracemalloc.stop()


@pytest.mark.slow
def test_eight_gigabytes_of_gzip(tmp_path, peak):
    member = gzip.compress(b"1,0\n" * (1 << 20))
    with open(path := tmp_path / "a.csv.gz", "wb") as file:
        file.writelines([gzip.compress(b"duration,current\n"), *[member] * 2000])
    with pytest.raises(InputError, match="a.csv.gz: the file unpacks to too much: the limit is 200 MB"):
        read(path)
    assert peak() < 50


@pytest.mark.parametrize(
    ("reader", "name", "start"),
    [
        (read, "a.csv", b"duration,current\n"),
        (read, "a.abf", b"ABF2"),
        (read, "a.unknown", b"duration,current\n"),
        (read_dwells, "a.scn.gz", b""),
        (read_dwells, "a.dwt.gz", b"Segment: 1\n"),
    ],
)
def test_every_reader_of_gzip(tmp_path, small_limit, reader, name, start):
    (tmp_path / name).write_bytes(gzip.compress(start + b"1,0\n" * (1 << 20)))
    with pytest.raises(InputError, match="unpacks to too much"):
        reader(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_compressed_arrays_are_refused_only_if_they_are_mostly_padding(tmp_path, small_limit, name):
    def saved(current):
        if name == "a.npz":
            np.savez_compressed(tmp_path / name, current=current)
        else:
            savemat(tmp_path / name, {"cell": {"current": current}}, do_compression=True)
        return tmp_path / name

    with pytest.raises(InputError, match="unpacks to too much"):
        read(saved(np.zeros(200_000)), rate=1)
    assert read(saved(np.random.default_rng(0).normal(size=200_000)), rate=1).intervals == 200_000


def test_an_array_of_hdf5_that_was_never_written(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("current", (1, 10**9), "f8")
    with pytest.raises(InputError, match="unpacks to too much"):
        read(tmp_path / "a.mat", rate=1)


def test_arrays_that_promise_more_than_they_hold(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**14,)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("current.npy", header.getvalue())
    with pytest.raises(InputError, match="cut short or damaged"):
        read(tmp_path / "a.npz", rate=1)
    with pytest.raises(InputError, match="a row and a column"):
        read({"current": np.zeros(100_000), "V": np.zeros((90_000, 1))}, rate=1)


def test_a_waveform_is_built_only_as_far_as_it_was_recorded(tmp_path, peak):
    edits = {"protocol": [(22, "i", 50_000_000)]}
    path = write_abf2(
        tmp_path / "a.abf", [np.zeros(50_000)], outputs=[[epoch(STEP, 0, 40_000_000)]], edits=edits
    )
    assert set(read(path).stimuli["V"]) == {-80} and peak() < 50


def test_traces_that_all_claim_the_same_samples(tmp_path):
    content = w.write_heka(tmp_path / "a.dat", w.series([[w.trace([0.0], dtype="i2")]] * 9, [])).read_bytes()
    for start in range(256, 274, 2):
        content = content.replace(
            np.array([start, 1], "<i4").tobytes(), np.array([256, 4000], "<i4").tobytes()
        )
    (tmp_path / "a.dat").write_bytes(content)
    with pytest.raises(InputError, match="more samples than the whole file"):
        read(tmp_path / "a.dat")
