"""A recording's filters, its sample rate and the number of sweeps averaged."""

import csv
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import macroir
from macroir import InputError, MacroirWarning, Protocol, Recording, read
from macroir._data.acquisition import Lowpass
from macroir._results.fitted_data import describe, joint_fingerprint

UNITS = {"time": "ms", "current": "pA", "agonist": "uM"}


def sweep(step=0.1, level=5, seed=0, units=UNITS, **options):
    current = np.random.default_rng(seed).normal(size=100)
    return Recording(current, step, {"agonist": np.repeat([0, level], [20, 80])}, units=units, **options)


def digest(data):
    return joint_fingerprint(describe([data]))


def saved(data, tmp_path):
    data.save(tmp_path / "saved.csv")
    return read(tmp_path / "saved.csv")


STEPS = {
    "selecting": lambda data: data[[1, 0]],
    "iterating": lambda data: Recording.combine(list(data)),
    "a protocol": lambda data: data.with_protocol(Protocol({"V": "mV"}).hold(0.00123, V=0).hold(1, V=9)),
    "blanking": lambda data: data.blank(1, 2).blank_steps(0.3),
    "cropping": lambda data: data.crop(3, 8),
    "binning": lambda data: data.bin(0.5),
    "growing bins": lambda data: data.bin_growing(0.1),
    "a baseline": lambda data: data.subtract_baseline(0, 1),
    "another current": lambda data: data.with_current(data.current + 1),
    "pickling": lambda data: pickle.loads(pickle.dumps(data)),
    "simulating": lambda data: macroir.simulate(macroir.Model.load("cco"), data, seed=1),
}


@pytest.mark.parametrize("step", STEPS)
def test_the_instrument_survives(step, tmp_path):
    sweeps = [sweep(level=level, seed=seed) for level in (5, 9) for seed in range(3)]
    data = STEPS[step](Recording.combine(sweeps).average().with_lowpass(4000, poles=3).with_lowpass("2 kHz"))
    copy = saved(data, tmp_path)
    for own in (data, copy):
        assert own.lowpass == (Lowpass(4000, 3), Lowpass(2000, 4))
        assert (own.sample_rate, own._sample_interval, own.averaged.tolist()) == (10_000, 0.1, [3, 3])
    assert digest(copy) == digest(data)


def test_binning_changes_only_the_rate_of_the_intervals(tmp_path):
    for data in (sweep().bin(0.5), saved(sweep().bin(0.5), tmp_path)):
        assert (data.rate, data.sample_rate, data.lowpass) == (2000, 10_000, ())


def test_uneven_rows_have_no_sample_rate_even_when_binned_evenly(tmp_path):
    data = Recording([1, 2, 3, 4], [1, 3, 2, 2], units={"time": "ms"}).bin(4)
    assert (data.rate, data.sample_rate, saved(data, tmp_path).sample_rate) == (250, None, None)
    assert data.with_lowpass(100).with_sample_rate("1 kHz").sample_rate == 1000


def test_a_gap_does_not_make_the_rows_uneven():
    assert Recording([np.nan, 1, 2], [50, 1, 1], units={"time": "ms"}).sample_rate == 1000


def test_time_without_a_unit_is_in_the_unit_of_the_model(tmp_path):
    assumed = saved(sweep(units=None).bin(0.5).with_lowpass(2000), tmp_path)
    assert (assumed.sample_rate, assumed._sample_interval, assumed._sample_interval_in("s")) == (
        None,
        0.1,
        0.1,
    )
    stated = saved(sweep(units=None, sample_rate="50 kHz"), tmp_path)
    assert (stated.sample_rate, stated._sample_interval, stated._sample_interval_in("ms")) == (
        5e4,
        None,
        0.02,
    )
    assert sweep()._sample_interval_in("s") == pytest.approx(1e-4)


def test_combining_refuses_other_instruments_only_where_it_matters(tmp_path):
    in_seconds = sweep(5e-5, units=UNITS | {"time": "s"})
    for mixed in (both := Recording.combine([sweep(), in_seconds]).bin(1), saved(both, tmp_path)):
        assert [mixed.sample_rate, mixed[0].sample_rate, mixed[1].sample_rate] == [None, 10_000, 20_000]
    with pytest.raises(InputError, match=r"recording 1 .* filters \(none\) .* \(2 kHz, 4-pole\)"):
        Recording.combine([sweep().with_lowpass(2000), sweep()])
    with pytest.raises(InputError, match="not the same sample rate"):
        Recording.combine([sweep().with_lowpass(2000), in_seconds.with_lowpass(2000)])


def test_the_fingerprint_has_the_instrument_only_if_a_filter_is_in_use():
    plain = sweep()
    assert digest(plain.with_sample_rate(5e4)._with(_recorded_lowpass=(Lowpass(1000),))) == digest(plain)
    filtered = plain.with_lowpass("2.01 kHz")
    assert digest(filtered) == digest(plain.with_sample_rate("10kHz").with_lowpass(2010))
    others = [plain.with_lowpass(2010, poles=8), plain.with_lowpass(1000), filtered.with_sample_rate(5e4)]
    assert len({digest(data) for data in [plain, filtered, *others]}) == 5


def test_the_filter_of_the_file_is_used_only_on_request():
    data = sweep()._with(_recorded_lowpass=(Lowpass(3000, 3), Lowpass(1000)))
    assert (data.lowpass, data.bin(1).with_lowpass("file").lowpass) == ((), data._recorded_lowpass)
    with pytest.raises(InputError, match="records no low-pass filter; give the cut-off"):
        Recording.combine([data, sweep()]).with_lowpass("file")


def test_rows_that_may_be_bins_get_a_warning():
    with pytest.warns(MacroirWarning, match="2 kHz is over half of the rows' rate, 1 kHz.*`sample_rate`"):
        sweep(1).with_lowpass("2 kHz")
    assert sweep(1, sample_rate=1000).with_lowpass("2 kHz").sample_rate == 1000
    assert sweep().bin(1).with_lowpass("5 kHz").sample_rate == 10_000
    assert Protocol({"V": "mV"}).hold(1, V=0).sample("1 ms").with_lowpass("2 kHz").sample_rate == 1000


def test_a_cut_off_that_was_meant_in_kilohertz_gets_a_warning():
    with pytest.warns(MacroirWarning, match="write 2kHz"):
        sweep().with_lowpass(2)
    assert sweep().with_lowpass("2 Hz").lowpass[0].cutoff_hz == 2


@pytest.mark.parametrize(
    "value", [0, -1, "0 kHz", "2 ms", "fast", "", np.nan, np.inf, None, True, "2 mHz", [1]]
)
def test_bad_frequencies(value):
    for method in (sweep().with_lowpass, sweep().with_sample_rate):
        with pytest.raises(InputError, match="must be a positive frequency, such as 2000 or 2kHz"):
            method(value)


@pytest.mark.parametrize("poles", [0, 9, -4, 2.5, "4", True])
def test_bad_poles(poles):
    with pytest.raises(InputError, match="poles must be a whole number from 1 to 8"):
        sweep().with_lowpass(2000, poles=poles)


def test_a_table_of_plain_samples_is_saved_without_the_new_columns(tmp_path):
    sweep(sample_rate=10_000).crop(2, 5).save(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().startswith("duration (ms),agonist (uM),current (pA)\n")


def test_the_saved_instrument_comes_through_a_spreadsheet_and_a_data_frame(tmp_path):
    data = sweep(1 / 30, sample_rate="30 kHz").with_lowpass(2500.5, poles=8).bin(1)
    data.save(tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    rows = [[f"{float(cell):.10g}".replace(".", ",") for cell in row] for row in rows]
    (tmp_path / "b.csv").write_text("\n".join(";".join(row[::-1]) for row in [header, *rows]), "utf-16")
    for copy in (read(tmp_path / "b.csv"), read(pytest.importorskip("pandas").read_csv(tmp_path / "a.csv"))):
        assert (copy.lowpass, copy.sample_rate, list(copy.stimuli)) == (data.lowpass, 30_000, ["agonist"])


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("macroir format", ["4", "4"], "format 4 is not known to this version"),
        ("macroir lowpass 1 (Hz)", ["100", "100"], "needs both of the columns"),
        ("macroir lowpass 1,macroir poles 1", ["100,9", "100,9"], "from 1 to 8"),
        ("macroir lowpass 1,macroir poles 1", ["100,4", "200,4"], "line 3.*the same in the whole table"),
        ("macroir averaged", ["2", "3"], "line 3.*the same within a sweep"),
        ("macroir averaged", ["0.5", "0.5"], "not a number of sweeps"),
        ("macroir sample rate (Hz)", ["-1", "-1"], "out of range"),
        ("macroir sample rate (Hz)", ["", ""], "missing"),
    ],
)
def test_bad_saved_columns(header, cells, message, tmp_path):
    (tmp_path / "a.csv").write_text(f"duration,current,{header}\n" + "".join(f"1,1,{c}\n" for c in cells))
    with pytest.raises(InputError, match=f"a.csv: .*{message}"):
        read(tmp_path / "a.csv")


def test_flags(cli, tmp_path):
    Recording.combine([sweep(1), sweep(1, seed=1)]).save(source := tmp_path / "a.csv")
    flags = "--lowpass", "10kHz:3", "--lowpass", "2000", "--sample-rate", "20kHz", "--average"
    assert cli("convert", source, *flags, "--out", tmp_path / "b.csv")[::2] == (0, "")
    data = read(tmp_path / "b.csv")
    assert (data.lowpass, data.sample_rate, data.averaged) == ((Lowpass(1e4, 3), Lowpass(2000)), 2e4, [2])
    assert "adds another in series" in cli("info", tmp_path / "b.csv", "--lowpass", "2kHz")[2]
    for value, message in [
        ("2kHz:9", "1 to 8"),
        ("2kHz:x", "1 to 8"),
        ("0", "positive"),
        ("file", "records no"),
    ]:
        status, _, error = cli("info", source, "--lowpass", value)
        assert status == 2 and "--lowpass: " in error and message in error


def test_sweeps_that_share_a_protocol_are_averaged():
    parts = [sweep(level=level, seed=seed) for seed, level in enumerate([5, 9, 5, 5])]
    parts[2] = parts[2].blank(1, 2)
    means = Recording.combine(parts).average()
    assert means.averaged.tolist() == [3, 1]
    assert_allclose(means[0].current, np.mean([parts[i].current for i in (0, 2, 3)], axis=0))
    assert_array_equal(means[1].current, parts[1].current)
    in_two_stages = Recording.combine([Recording.combine(parts[:3]).average(), parts[3]]).average()
    assert_allclose(in_two_stages.current, means.current)
    assert in_two_stages.averaged.tolist() == [3, 1]
    assert digest(means[1]) == digest(parts[1])
    assert digest(means[0]) != digest(parts[0].with_current(means[0].current))


def test_averaging_ignores_round_off_but_not_another_protocol():
    in_seconds = sweep(1e-4, level=0.005, units={"time": "s", "current": "nA", "agonist": "mM"})
    assert Recording.combine([sweep(), in_seconds]).average().averaged.tolist() == [2]
    with pytest.warns(MacroirWarning, match="nothing is averaged"):
        assert len(Recording.combine([sweep(), sweep(level=5.001), sweep(0.2)]).average()) == 3
