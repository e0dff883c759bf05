"""PatchMaster files that the tests write themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from instrument_writers import LEAK, VOLTAGE_MONITOR, amplifier, output, segment, series, trace, write_heka
from macroir import InputError, MacroirWarning, read

CURRENT = np.arange(60) * 1e-12
COMMAND = {"V (mV)": "command"}
HOLD = segment(0, 20, source=1)


def family(middle=None, *, first=HOLD, last=HOLD, sizes=(60, 60, 60), channel=None, **options):
    """A series of three segments, which by default steps to −100, −90 and −80 mV."""
    middle = middle or segment(-0.1, 20, level_rule=(0, 1, 0.01))
    sweeps = [[trace(np.arange(size) * 1e-12)] for size in sizes]
    return series(sweeps, [output(first, middle, last, **channel or {})], **options)


@pytest.fixture
def write(tmp_path):
    return lambda *all_series, **options: write_heka(tmp_path / "a.dat", *all_series, **options)


def levels(path, sample=30, **options):
    return [round(sweep.stimuli["V"][sample], 9) for sweep in read(path, stimuli=COMMAND, **options)]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_myokit_agrees_with_the_writer_and_the_reader(write):
    heka = pytest.importorskip("myokit.formats.heka")
    path = write(family())
    with heka.PatchMasterFile(str(path)) as bundle:
        other = next(iter(bundle))[0]
        assert_array_equal(read(path).current, np.concatenate([sweep[0].values() for sweep in other]))
        assert_allclose(read(path).stimuli["V"], np.concatenate(other.da()[1]), rtol=1e-14)


@pytest.mark.parametrize(
    "options", [{"order": ">"}, {"version": 1000}, {"version": 2000}, {"bundled": False}]
)
@pytest.mark.parametrize(("dtype", "block"), [("i2", 0), ("i4", 0), ("f4", 0), ("i2", 14), ("f8", 160)])
def test_every_way_of_storing_samples(write, options, dtype, block):
    sweeps = [[trace(CURRENT * n, dtype=dtype, block=block)] for n in (1, 2)]
    data = read(write(series(sweeps, [output(segment(0.02, 60))]), **options))
    assert_allclose(data.current, np.append(CURRENT, 2 * CURRENT), rtol=1e-7)
    assert (data.rate, set(data.stimuli["V"]), len(data._recorded_lowpass)) == (10_000, {0.02}, 2)


def test_levels_relative_to_holding(write):
    path = write(family(channel={"flags": 3}))
    assert (levels(path), levels(path, sample=0)) == ([-180, -170, -160], [-80] * 3)


def test_decreasing_levels_count_from_the_planned_end(write):
    assert levels(write(family(segment(-0.1, 20, level_rule=(1, 1, 0.01)), planned=5))) == [-60, -70, -80]


def test_sweeps_keep_their_levels_when_others_are_deleted(write):
    assert levels(write(family(planned=5, counts=[1, 3, 4]))) == [-100, -80, -70]


@pytest.mark.parametrize(("rule", "samples"), [((0, 1, 0.001), [20, 30, 40]), ((5, 2, 0), [20, 40, 80])])
def test_durations_that_grow(write, rule, samples):
    path = write(family(segment(0, 20, duration_rule=rule), sizes=[40 + n for n in samples]))
    assert [np.sum(sweep.stimuli["V"] == 0) for sweep in read(path, stimuli=COMMAND)] == samples


def test_a_ramp_is_rebuilt_and_never_from_another_output(write):
    outputs = [output(segment(0.03, 60), dac=0), output(HOLD, segment(0, 40, kind=1))]
    path = write(series([[trace(CURRENT)]], outputs))
    assert not read(path)._as_released().stimuli
    assert_allclose(1000 * read(path).stimuli["V"][19:], [-80, *range(-79, 0, 2)])


def test_a_later_current_gets_the_command_only_if_it_is_the_amplifiers(write):
    traces = [trace(CURRENT), trace(CURRENT, label="I-mon 2"), trace(CURRENT, label="diode", kind=0)]
    path = write(series([traces], [output(HOLD, segment(0, 40))]))
    data = read(path, channel="I-mon 2")
    assert (data.stimuli["V"][[0, 30]].tolist(), data._as_released().stimuli) == ([-0.08, 0], {})
    with pytest.warns(MacroirWarning) as caught:
        assert not read(path, channel="diode").stimuli
    assert [warning.message.code for warning in caught] == ["no-voltage"]


def test_a_stimulus_for_either_mode_is_no_voltage_in_current_clamp(write):
    def path(mode):
        outputs = [output(HOLD, segment(0, 40), edits=[(25, "B", 0)])]
        return write(series([[trace(CURRENT, edits=[(68, "B", mode)])]], outputs))

    assert read(path(3)).stimuli["V"][0] == -0.08
    with pytest.warns(MacroirWarning, match="current clamp"):
        assert not read(path(4)).stimuli


@pytest.mark.parametrize(
    ("made", "step"),
    [
        (family(first=segment(0, 90, store=0, source=1), middle=HOLD, last=segment(0, 40)), 20),
        (family(segment(0, 40), last=segment(0.05, 99, store=0)), 20),
        (family(segment(0, 20), sizes=[45] * 3, edits=[(100, "id", 1, 0.0015)]), 5),
        (family(segment(0, 20), sizes=[60, 60, 31]), 20),
    ],
    ids=["lead-in", "tail", "late start", "stopped"],
)
def test_segments_that_were_not_stored_are_left_out_of_the_command(write, made, step):
    assert not read(write(made))._as_released().stimuli
    V = 1000 * read(write(made))[2].stimuli["V"]
    assert_allclose(V[: step + 1], [-80] * step + [0])


@pytest.mark.parametrize(
    ("reason", "made"),
    [
        ("stimulus file", family(channel={"flags": 5})),
        ("not scaled", family(channel={"flags": 0})),
        ("not scaled", family(channel={"flags": 33})),
        ("no analogue output", family(channel={"edits": [(30, "B", 2)]})),
        ("sine", family(segment(0, 20, kind=3))),
        ("parameter", family(segment(0, 20, source=2))),
        ("interleaved", family(segment(0, 20, level_rule=(2, 1, 0.01)))),
        ("logarithmic", family(segment(0.01, 20, level_rule=(5, 2, 0)))),
        ("logarithmic", family(segment(0.01, 20, level_rule=(5, 1, 0.01)))),
        ("length of the sweeps", family(segment(0, 20, duration_rule=(5, 2, 0)))),
        ("length of the sweeps", family(sizes=[59] * 3)),
        ("prepulse", family(first=segment(0.04, 20, store=0), sizes=[40] * 3)),
        ("changes the holding", family(last=segment(0, 20), channel={"edits": [(27, "?", True)]})),
        ("stimulus does not have", family(planned=2)),
        ("another rate", family(edits=[(112, "d", 5e-5)])),
    ],
)
def test_a_command_that_is_not_understood_is_left_out(write, reason, made):
    path = write(made, family())
    with pytest.warns(MacroirWarning, match=f"{reason}.*no stimulus"):
        assert not read(path, series=0).stimuli
    with pytest.raises(InputError, match=reason):
        read(path, series=0, stimuli=COMMAND)
    assert levels(path, series="E-1/S2") == [-100, -90, -80]


def test_a_gap_within_the_sweeps_is_reported(write):
    with pytest.warns(MacroirWarning, match="times after it are too early"):
        read(write(family(segment(0, 20, store=0), sizes=[40] * 3)), stimuli={})


def test_a_holding_level_that_changes_is_not_trusted(write):
    sweeps = [[trace(CURRENT, edits=[(408, "d", holding)])] for holding in (-0.08, -0.06)]
    with pytest.warns(MacroirWarning, match="holding level was changed"):
        assert not read(write(series(sweeps, [output(HOLD, HOLD, HOLD)]))).stimuli


def test_each_amplifier_has_its_own_command_filter_and_monitor(write):
    sweep = [trace(CURRENT, label=f"I{n}", edits=[(69, "B", n)]) for n in (1, 2, 3)]
    sweep.append(trace(np.full(60, 0.01), label="V2", kind=VOLTAGE_MONITOR, edits=[(69, "B", 2)]))
    outputs = [output(segment(0.01, 60), dac=2), output(segment(0.04, 60), dac=3)]
    states = [amplifier(dac=3), amplifier(dac=2, filter_2=1000), amplifier(dac=1)]
    path = write(series([sweep], outputs, amplifiers=states), version=1000)
    assert (levels(path, channel="I1"), levels(path, channel="I2")) == ([40], [10])
    assert read(path, channel="I2", stimuli={})._recorded_lowpass[1].cutoff_hz == 1000
    with pytest.warns(MacroirWarning, match="went to another amplifier.*V2 .V. came from another amplifier"):
        assert not read(path, channel="I3").stimuli


def test_a_late_monitor_is_reported(write):
    monitor = trace(np.repeat([-0.08, 0, -0.08], [226, 200, 174]), label="Vmon", kind=VOLTAGE_MONITOR)
    outputs = [output(segment(-0.08, 200), segment(0, 200), segment(-0.08, 200))]
    with pytest.warns(MacroirWarning, match="Vmon .V. comes 2.6 ms later"):
        read(write(series([[trace(np.zeros(600)), monitor]], outputs)))


def test_a_series_with_two_rates_keeps_its_number(write, cli):
    slow = trace(np.zeros(15), label="Vmon", kind=VOLTAGE_MONITOR, step=4e-4)
    path = write(series([[slow, trace(CURRENT)]], [output(segment(0.02, 60))]), family())
    assert [entry["name"] for entry in cli("info", path, "--json")[1]["series"]] == ["E-1/S1", "E-1/S2"]
    assert (read(path, series=0).rate, len(read(path, series=1))) == (10_000, 3)
    with pytest.raises(InputError, match="do not have the same samples"):
        read(path, series=0, stimuli={"V": "Vmon"})


@pytest.mark.parametrize(
    ("edit", "reason"), [((120, "8s", b"Hz"), "not a function of time"), ((70, "B", 9), "format 9")]
)
def test_one_unusual_series_does_not_close_the_file(write, cli, edit, reason):
    path = write(series([[trace(CURRENT, edits=[edit])]], []), family())
    assert levels(path, series=1) == [-100, -90, -80]
    assert cli("info", path, "--json")[1]["rate"] == 10_000
    with pytest.raises(InputError, match=f"E-1/S1, channel I-mon: .*{reason}"):
        read(path, series=0)


def test_traces_are_matched_by_label_and_leak_traces_are_not_the_default(write):
    leak = trace(-CURRENT, label="Leak", kind=LEAK)
    path = write(series([[leak, trace(CURRENT)], [trace(2 * CURRENT)]], [output(segment(0, 60))]))
    assert_array_equal(read(path).current, np.append(CURRENT, 2 * CURRENT))
    with pytest.warns(MacroirWarning, match="only 1 of the 2 sweeps"):
        assert read(path, channel="Leak", stimuli={}).current[1] == -1e-12


@pytest.mark.parametrize("version", [9, 1000])
@pytest.mark.parametrize(
    ("state", "filters"),
    [
        ({}, [(10_000, 6), (3000, 4)]),
        ({"model": 2, "filter_1": 1}, [(30_000, 3), (3000, 4)]),
        ({"filter_1": 0}, [(3000, 4)]),
        ({"response": 2}, [(10_000, 6)]),
        ({"response": 2, "filter_1": 0}, []),
        ({"response": 1}, []),
        ({"filter_1": 3}, []),
        ({"model": 0}, []),
        ({"filter_2": 1e-9}, []),
    ],
)
def test_the_filters(write, cli, version, state, filters):
    path = write(family(amplifiers=[amplifier(**state)]), version=version)
    assert [(lowpass.cutoff_hz, lowpass.poles) for lowpass in read(path)._recorded_lowpass] == filters
    expected = pytest.approx(sum(hz**-2 for hz, _ in filters) ** -0.5) if filters else None
    assert cli("info", path, "--json")[1]["lowpass_hz"] == expected


@pytest.mark.parametrize(("bandwidths", "cutoffs"), [([10_000] * 2, [10_000]), ([2873, 1000], [])])
def test_the_bandwidth_of_the_traces_overrules_filter_2(write, bandwidths, cutoffs):
    sweeps = [[trace(CURRENT, edits=[(144, "d", hz)])] for hz in bandwidths]
    data = read(write(series(sweeps, [output(segment(0, 60))])))
    assert [lowpass.cutoff_hz for lowpass in data._recorded_lowpass] == cutoffs


def test_missing_parts(write):
    path = write(family(), bundled=False)
    content = path.read_bytes()
    path.write_bytes(b"DATA" + content[4:])  # This is the signature of the oldest files.
    assert len(read(path)) == 3
    path.write_bytes(content)
    path.with_suffix(".pgf").unlink()
    with pytest.warns(MacroirWarning, match="record of the stimulus is missing"):
        assert len(read(path)) == 3
    path.with_suffix(".pul").unlink()
    with pytest.raises(InputError, match="needs a.pul beside it"):
        read(path)
    path.write_bytes(write(family()).read_bytes()[:3000])
    with pytest.raises(InputError, match="cut short"):
        read(path)
