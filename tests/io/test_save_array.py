"""`save_array` converts a file window by window, and must give what reading it whole gives."""

import gzip

import numpy as np
import pytest

from abf_writer import write_abf2
from macroir import InputError, read, read_experiment, save_array
from macroir._files import mapping_of
from macroir._io import windows
from macroir._io.instruments.abf import reader

COUNT = 5000


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setattr(windows, "_BYTES", 7000)


def rows(separator=",", point="."):
    current = np.random.default_rng(0).normal(size=COUNT)
    lines = [f"{k / 10:.1f}|{k // 700 % 2 * 30}|{y:.5f}" for k, y in enumerate(current)]
    lines = ["time (ms)|agonist (uM)|current (pA)", *lines]
    return [line.replace(".", point).replace("|", separator) for line in lines]


def assert_same(source, **options):
    count = save_array(source, out := source.parent / "long.npy", **options)
    (found,), (whole,) = read_experiment(f"{out}.toml"), read_experiment(source, **options)
    assert count == whole.intervals
    assert mapping_of(found._sweeps[0].current)
    np.testing.assert_array_equal(found.current, whole.current)
    assert (found.rate, found.lowpass) == (pytest.approx(whole.rate), whole.lowpass)
    assert found.stimuli.keys() == whole.stimuli.keys()
    for name in whole.stimuli:
        np.testing.assert_array_equal(found.stimuli[name], whole.stimuli[name])
    assert all(found.units[name] == whole.units[name] for name in ("current", *whole.stimuli))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("plain.csv", "\n".join(rows()).encode()),
        ("excel.csv", "\r\n".join([*rows(";", ","), "", ""]).encode("utf-8-sig")),
        ("comments.tsv", "\n".join(["# cell 3", *rows("\t"), ""]).encode()),
        ("utf16.txt", "\n".join(rows("\t")).encode("utf-16")),
        ("packed.csv.gz", gzip.compress("\n".join(rows()).encode())),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert_same(tmp_path / name, lowpass="2kHz")


def test_options_that_need_the_whole_recording(tmp_path):
    (path := tmp_path / "trace.csv").write_text("\n".join(rows()))
    assert_same(path, subtract_baseline=":10ms")


def test_a_gap_free_abf_file(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK", 700)
    samples = np.random.default_rng(0).integers(-900, 900, (1, 1, COUNT))
    write_abf2(path := tmp_path / "trace.abf", samples, mode=3)
    assert_same(path)


@pytest.mark.parametrize(("line", "text"), [(3456, "345.4,0,oops"), (4001, "1,2"), (2000, "17.0,0,0")])
def test_a_fault_far_down_is_reported_as_by_read_and_nothing_is_written(tmp_path, line, text):
    lines = rows()
    lines[line - 1] = text
    (path := tmp_path / "trace.csv").write_text("\n".join(lines))
    for call in (lambda: read(path), lambda: save_array(path, tmp_path / "long.npy")):
        with pytest.raises(InputError, match=rf"trace.csv.*line {line}\b"):
            call()
    assert [file.name for file in tmp_path.iterdir()] == ["trace.csv"]


@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
def test_a_missing_row_is_refused_wherever_the_windows_meet(tmp_path):
    for line in range(420, 520):
        lines = rows()[:1500]
        del lines[line]
        (path := tmp_path / "trace.csv").write_text("\n".join(lines))
        with pytest.raises(InputError, match="trace.csv"):
            save_array(path, tmp_path / "long.npy")


def test_the_commands_convert_and_then_fit(tmp_path, cli):
    (path := tmp_path / "trace.csv").write_text("\n".join(rows()))
    experiment = cli("convert", path, "--out", tmp_path / "long.npy", "--json")[1]["experiment"]
    found, whole = (cli("loglik", "cco", data, "--json")[1]["loglik"] for data in (experiment, path))
    assert found == pytest.approx(whole, rel=1e-10)
    status, _, error = cli("convert", experiment, "--out", tmp_path / "long.npy")
    assert status
    assert "input" in error
