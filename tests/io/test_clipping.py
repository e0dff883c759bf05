"""Samples at the digitiser's limits, in every format that has them. NWB's are tested with that format."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import instrument_writers as w
from abf_writer import write_abf1, write_abf2
from macroir import read, read_experiment
from macroir._io.data_file import DataFile
from macroir._io.instruments.clipping import at_limits
from macroir._io.instruments.neo import read_neo

# Sweep 0 comes as near as it can, and sweep 2 is clipped at both ends.
COUNTS = np.random.default_rng(0).integers(-3000, 3000, size=(3, 256))
COUNTS[0, :2], COUNTS[2, 5:8] = (32766, -32766), (32767, 32767, -32768)


def heka(path, counts, flagged=(), dtype="i2"):
    kinds = [w.CURRENT_MONITOR | w.CLIPPED * (n in flagged) for n in range(len(counts))]
    sweeps = [[w.trace(row * 1e-13, dtype=dtype, kind=kind)] for row, kind in zip(counts, kinds, strict=True)]
    return w.write_heka(path, w.series(sweeps, [w.output(w.segment(0, 256))]))


WRITERS = {
    "1.abf": lambda path, counts: write_abf1(path, counts / 16),
    "2.abf": lambda path, counts: write_abf2(path, [[0 * c, c / 16] for c in counts], units=[b"deg", b"pA"]),
    "floats.abf": lambda path, counts: write_abf2(path, counts / 16, floats=True),
    "a.dat": heka,
    "a.wcp": lambda path, counts: w.write_winwcp(path, counts[..., None]),
    "typo.wcp": lambda path, counts: w.write_winwcp(path, counts[..., None], ADCMAX=32677),
    "a.axgx": lambda path, counts: w.write_axograph(path, *(("I (pA)", c, 0.3, 7.0) for c in counts)),
    "a.ibw": lambda path, counts: w.write_igor(path, counts.T, step=1e-4, dtype="<i2"),
    "unsigned.ibw": lambda path, counts: w.write_igor(path, counts.T + 32768, step=1e-4, dtype="<u2"),
    "floats.ibw": lambda path, counts: w.write_igor(
        path, counts.T / 32.768, step=1e-4, full_scale=(-1e3, 1e3)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_chosen_sweeps_are_named_or_blanked(tmp_path, warned, name):
    if name.endswith(".ibw"):
        pytest.importorskip("igor2")
    path = WRITERS[name](tmp_path / name, COUNTS)
    kept, found = warned(read, path, stimuli={}, sweeps=[2, 1])
    assert list(found) == ["clipped"] and "in sweep 2, with 3 samples" in found["clipped"]
    assert kept.observed == 512 == read(path, stimuli={}, sweeps=slice(2)).observed
    blanked = read(path, stimuli={}, sweeps=[2, 1], blank_clipped=True).current
    assert_array_equal(blanked, np.where(np.isin(np.arange(512), [5, 6, 7]), np.nan, kept.current))


def test_converters_of_twelve_bits(tmp_path):
    counts = COUNTS[2] // 16
    for path in (
        w.write_winedr(tmp_path / "a.edr", counts[:, None], ADCMAX=2047),
        write_abf1(tmp_path / "a.abf", [counts / 16], edits=[(252, "i", 2048)]),
        write_abf1(tmp_path / "upper bits.abf", [counts]),
    ):
        assert np.flatnonzero(np.isnan(read(path, stimuli={}, blank_clipped=True).current)).tolist() == [
            5,
            6,
            7,
        ]


def test_samples_beyond_the_stated_range_show_that_it_is_none():
    assert not len(at_limits(np.array([2047, 2047, 3000], dtype=np.int16), 2047))
    assert not len(at_limits(np.array([32767.0, 40_000, np.nan])))
    assert at_limits(np.array([32767, 2**31 - 1], dtype=np.int32)).tolist() == [1]


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_the_flag_of_patchmaster_without_a_sample_at_the_limit(tmp_path, warned, dtype):
    path = heka(tmp_path / "a.dat", COUNTS // 2, flagged=[1, 2], dtype=dtype)
    data, found = warned(read, path, blank_clipped=True)
    assert data.observed == data.intervals and "sweeps 1, 2 as" in found["clipped-unseen"]
    assert len(read(path, sweeps=0)) == 1


def test_the_raw_signals_of_neo(tmp_path):
    pytest.importorskip("neo")
    path = w.write_winedr(tmp_path / "a.edr", COUNTS[[2, 0]].T, YZ0=11, YCF0=0.0007)
    current, voltage = read_neo(DataFile(path, "a"))[0].channels
    assert (current.clipped(0).tolist(), voltage.clipped(0).tolist()) == ([5, 6, 7], [])


def test_the_flag_and_the_key(tmp_path, cli, warned):
    path = WRITERS["a.wcp"](tmp_path / "a.wcp", COUNTS)
    assert "--blank-clipped" in cli("info", path)[2]
    assert cli("info", path, "--blank-clipped", "--json")[1]["sweeps"][2]["observed"] == 253
    (tmp_path / "e.toml").write_text('[[data]]\nfile = "a.wcp"\nblank-clipped = true')
    assert read_experiment(tmp_path / "e.toml")[0].observed == 765
    assert list(warned(read, {"current": [1.0]}, rate=1, blank_clipped=True)[1]) == ["idle-option"]
