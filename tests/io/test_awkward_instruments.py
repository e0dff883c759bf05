"""Files that were once misread or refused, with the values that are right."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from macroir import InputError, MacroirWarning, _units, read, read_dwells, read_experiment


@pytest.fixture
def files(shared):
    return shared / "data/awkward"


def picoamperes(data):
    return data.current * _units.factor(data.units["current"], "pA")


def firsts(data):
    return [picoamperes(sweep)[0] for sweep in data]


def first(data):
    return firsts(data)[0]


def millivolts(data):
    return data.stimuli["V"] * _units.factor(data.units["V"], "mV")


def levels(data):
    return np.unique(millivolts(data))


def sizes(data):
    return [sweep.intervals for sweep in data]


def two_rates(data):
    assert_array_equal(data[1].duration, np.repeat([4e-6, 1e-3, 4e-6], [16_406, 850, 21_094]))
    return [first(data), *(millivolts(sweep)[i] for sweep in data for i in (3905, 3906))]


RECORDED, PA = {"recorded-voltage"}, {"units": {"current": "pA"}}
# A file, the options for it, what to measure, the right value, and the codes of the warnings.
ROWS = [
    ("pulse_train.abf", {}, lambda d: np.sum(millivolts(d) == 20), 40, ()),
    ("last_pulse.abf", {"sweeps": 0}, lambda d: np.sum(np.diff(millivolts(d)) > 0), 5, ()),
    ("empty_epoch.abf", {}, lambda d: millivolts(d)[2], -80, ()),
    ("alternating.abf", {"sweeps": 1}, levels, [-80], ()),
    ("second_output.abf", {"stimuli": {"V": "Cmd 1"}}, lambda d: levels(d).max(), 20, ()),
    ("variable.abf", {}, sizes, [100, 300], ()),
    ("split_clock.abf", {}, lambda d: d.duration[999:1001], [1e-4, 1e-3], ()),
    ("micro.abf", {"stimuli": {}}, first, 2e6, ()),
    ("stale_gain.abf", {"stimuli": {}}, first, 100, ()),
    ("version_1_5.abf", {"stimuli": {}}, first, 29.907, ()),
    ("float.abf", {"stimuli": {}}, first, 1.5, ()),
    ("heka_relative.dat", {"series": "E-25/IV", "sweeps": 0}, lambda d: millivolts(d)[1000], -185, ()),
    ("heka_second_output.dat", {"series": 0}, lambda d: len(levels(d)) > 100, True, ()),
    ("heka_log_increments.dat", {"series": "E-26/IV"}, len, 27, {"clipped-unseen"}),
    ("heka_mixed_rates.dat", {"series": 3}, len, 27, ()),
    ("two_sweeps.asc", {"stimuli": {}}, sizes, [3, 3], ()),
    ("am_pm.wcp", {}, first, 1000.09, ()),
    ("gain.wcp", {}, firsts, [1000.09, 1000], {"clipped"}),
    ("sweeps.nwb", {}, lambda d: [millivolts(sweep)[0] for sweep in d], [-80, -40, 0], ()),
    ("conversion.nwb", {"stimuli": {}}, first, 305.18, ()),
    ("offset.nwb", {"stimuli": {}}, first, 50, ()),
    ("untitled.axgx", {}, firsts, [1, 2, 3], ()),
    ("ms.ibw", {}, lambda d: d.rate, 10_000, ()),
    ("no_unit.ibw", {}, len, 1, {"assumed-unit"}),
    ("SCAN.DAT", None, lambda d: d.duration, [1, 2, 3], ()),
    (
        "labelled_sweeps.csv",
        {"protocol": "labelled_protocol.csv"},
        lambda d: next(iter(d.stimuli.values()))[d.current == -100].max(),
        100,
        (),
    ),
    ("holding_level.nwb", {}, levels, [-70, -40, -10], ()),
    ("stopped_sweep.nwb", {}, lambda d: [*levels(d), d[1].observed], [0, 30, 50], ()),
    ("channel_order.edr", {}, lambda d: [first(d), *levels(d)], [100.098, -79.987], RECORDED),
    ("equals_in_comment.edr", {}, first, 100.098, RECORDED),
    ("no_unit.edr", PA, first, 100.098, ()),
    ("../few_channels/five_drift.abf", PA, sizes, [99_999], ()),
    ("shorter_than_header.edr", {}, sizes, [200], {"cut-short", *RECORDED}),
    ("two_rates.abf", {}, two_rates, [-2443.2373, -120, -30, -120, -25], {"clipped"}),
    (
        "events_no_header.xlsx",
        None,
        lambda d: [int(d.classes[0]), *d.duration],
        [1, 1.5, 0.25, 2, 4, 0.5, 3],
        (),
    ),
    ("events.atf", None, lambda d: [int(d.classes[0]), *d.duration], [1, 1.5, 0.25, 2, 4, 0.5, 3], ()),
    (
        "../recordings/test2.dat",
        {"series": 1},
        lambda d: np.sum(abs(d.current) > 1.02396e-9),
        391,
        {"clipped"},
    ),
    (
        "../recordings/test2.dat",
        {"series": 1, "blank_clipped": True},
        lambda d: d.intervals - d.observed,
        391,
        {"clipped-unseen"},
    ),
    ("short_last_row.csv", {}, sizes, [21], ()),
    (
        "vectors.mat",
        {},
        lambda d: [d.intervals, *set(d.current), d.rate],
        [100, -12.5, 1e4],
        {"assumed-unit"},
    ),
]
NEEDS = {"nwb": "pynwb", "ibw": "igor2", "xlsx": "openpyxl"}


@pytest.mark.parametrize(
    ("name", "options", "measure", "right", "codes"),
    [pytest.param(*row, id=row[0], marks=[pytest.mark.slow] * row[0].endswith(".nwb")) for row in ROWS],
)
def test_the_right_value(files, warned, cli, monkeypatch, name, options, measure, right, codes):
    pytest.importorskip(NEEDS.get(name.rpartition(".")[2], "numpy"))
    monkeypatch.chdir(files)
    data, found = warned(read_dwells, name) if options is None else warned(read, name, **options)
    assert_allclose(measure(data), right, rtol=2e-5)
    assert set(found) == set(codes)
    assert cli("info", name)[0] == 0


def test_every_flagged_sweep_of_a_real_file_is_named(files, warned):
    named = 0
    for series in range(9):
        for text in warned(read, files.parent / "recordings/test2.dat", series=series)[1].values():
            named += len(re.search(r"sweeps? ([\d, ]+)", text)[1].replace(",", " ").split())
    assert named == 40


@pytest.mark.slow
def test_a_folder_of_cells_whose_protocol_is_in_another_unit(files, warned, tmp_path):
    folder = files.parent / "r56q"
    shared = f"protocol = '{folder}/protocol.csv.gz'\nunit = ['time=ms', 'current=pA']\n"
    entries = "".join(f"[[data]]\nfile = '{folder}/{cell}.csv.gz'\n" for cell in ("WT-1", "R56Q-1"))
    (path := tmp_path / "cells.toml").write_text(shared + entries)
    assert '`protocol_units={"time": "s"}`' in warned(read_experiment, path)[1]["doubtful-unit"]
    path.write_text(shared + "protocol-units = { time = 's', voltage = 'mV' }\n" + entries)
    commanded = np.loadtxt(folder / "protocol.csv.gz", delimiter=",", skiprows=1)[:, 1]
    for cell in read_experiment(path):
        assert cell.units == {"time": "ms", "current": "pA", "voltage": "mV"}
        assert_array_equal(cell.stimuli["voltage"], commanded)


def test_the_pulse_trains_of_twins(files):
    twins = [
        read(files.parent / f"recordings/18425108{end}.abf", stimuli={"I": "ME1"}) for end in ("", "_abf1")
    ]
    assert_array_equal(twins[0].stimuli["I"], twins[1].stimuli["I"])
    assert np.corrcoef(twins[1].stimuli["I"], twins[1].current)[0, 1] > 0.97


def test_patchmaster(files, cli):
    data = read(files / "heka_second_output.dat", series=0)
    rebuilt, recorded = data.stimuli["V"], data._as_released().stimuli["V"]
    assert not np.array_equal(rebuilt, recorded)
    assert np.percentile(np.abs(rebuilt - recorded), 99.9) < 1e-3 < np.ptp(rebuilt) - 0.098
    listed = cli("info", files / "heka_mixed_rates.dat", "--json")[1]["series"]
    assert (len(listed), listed[0]["name"][-4:]) == (9, "Ramp")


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
