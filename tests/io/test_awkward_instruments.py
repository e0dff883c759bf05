"""Files that were once misread or refused, with the values that are right."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from macroir import InputError, MacroirWarning, _units, read

COMMAND = {"V": "command"}


@pytest.fixture
def files(shared):
    return shared / "data/awkward"


def picoamperes(data):
    return data.current * _units.factor(data.units["current"], "pA")


@pytest.mark.parametrize(
    ("name", "firsts"),
    [
        ("micro.abf", [2e6]),
        ("stale_gain.abf", [100]),
        ("version_1_5.abf", [29.907]),
        ("float.abf", [1.5]),
        ("am_pm.wcp", [1000.09]),
        ("gain.wcp", [1000.09, 1000]),
        ("untitled.axgx", [1, 2, 3]),
        pytest.param("conversion.nwb", [305.18], marks=pytest.mark.slow),
        pytest.param("offset.nwb", [50], marks=pytest.mark.slow),
    ],
)
def test_scales(files, name, firsts):
    if name.endswith(".nwb"):
        pytest.importorskip("pynwb")
    data = read(files / name, stimuli={})
    assert_allclose([picoamperes(sweep)[0] for sweep in data[: len(firsts)]], firsts, rtol=2e-5)


def test_pulse_trains(files):
    assert np.sum(read(files / "pulse_train.abf").stimuli["V"] == 20) == 40
    V = read(files / "last_pulse.abf", sweeps=0).stimuli["V"]
    assert np.sum(np.diff(V) > 0) == 5
    twins = [
        read(files.parent / f"recordings/18425108{end}.abf", stimuli={"I": "ME1"}) for end in ("", "_abf1")
    ]
    assert_array_equal(twins[0].stimuli["I"], twins[1].stimuli["I"])
    assert np.corrcoef(twins[1].stimuli["I"], twins[1].current)[0, 1] > 0.97


def test_abf_waveforms(files):
    V = read(files / "empty_epoch.abf").stimuli["V"]
    assert V[2] == -80 < V[3] < -75
    assert set(read(files / "alternating.abf")[1].stimuli["V"]) == {-80}
    assert read(files / "second_output.abf", stimuli={"V": "Cmd 1"}).stimuli["V"].max() == 20


def test_abf_timing(files):
    assert read(files / "variable.abf")._sizes() == [100, 300]
    assert_array_equal(read(files / "split_clock.abf")[0].duration, np.repeat([1e-4, 1e-3], [1000, 4000]))


def test_patchmaster(files, cli):
    assert read(files / "heka_relative.dat", series="E-25/IV").stimuli["V"][1000] == pytest.approx(-0.185)
    assert len(read(files / "heka_log_increments.dat", series="E-26/IV")) == 27
    data = read(files / "heka_second_output.dat", series=0)
    rebuilt, recorded = data.stimuli["V"], data._as_released().stimuli["V"]
    assert not np.array_equal(rebuilt, recorded)
    assert np.percentile(np.abs(rebuilt - recorded), 99.9) < 1e-3 < np.ptp(rebuilt) - 0.098
    listed = cli("info", files / "heka_mixed_rates.dat", "--json")[1]["series"]
    assert (len(listed), listed[0]["name"][-4:]) == (9, "Ramp")


@pytest.mark.slow
def test_nwb_sweeps(files):
    pytest.importorskip("pynwb")
    assert [sweep.stimuli["V"][0] for sweep in read(files / "sweeps.nwb")] == [-0.08, -0.04, 0]


def test_igor(files):
    pytest.importorskip("igor2")
    assert read(files / "ms.ibw").rate == 10_000
    with pytest.warns(MacroirWarning, match="no unit of time"):
        read(files / "no_unit.ibw")


@pytest.mark.parametrize(
    ("name", "cutoff"),
    [
        ("18702001-step.abf", 2000),
        ("abf-v1.abf", 10_000),
        ("abf-v2.abf", 10_000),
        ("test2.dat", pytest.approx(2873.4789)),  # PatchMaster stores this as the bandwidth of both filters.
        ("18425108_abf1.abf", None),
        ("File_axon_7.abf", None),
        ("18702001-step.atf", None),
        ("wcp-file.wcp", None),
    ],
)
def test_the_recorded_filters_of_real_files(files, cli, name, cutoff):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MacroirWarning)
        assert cli("info", files.parent / "recordings" / name, "--json")[1]["lowpass_hz"] == cutoff


def test_a_dwell_list_under_another_name_is_not_an_amplifiers_file(shared, cli, tmp_path):
    (tmp_path / "SCAN.DAT").write_bytes((shared / "data/dwells/CH82.scn").read_bytes())
    assert set(cli("info", tmp_path / "SCAN.DAT", "--json")[1]["classes"]) == {"0", "1"}
    with pytest.raises(InputError, match="open it with read_dwells"):
        read(tmp_path / "SCAN.DAT")
