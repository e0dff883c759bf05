"""ABF files that the tests write themselves."""

import gzip
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from abf_writer import BIPHASIC, COSINES, PULSES, RAMP, STEP, TRIANGLES, epoch, write_abf1, write_abf2
from macroir import InputError, MacroirWarning, read
from macroir._results.fitted_data import describe, joint_fingerprint

FLAT = np.full(128, 100.0)  # In a sweep of 128 samples, the epochs begin at sample 2.
TO_20 = [epoch(STEP, 20, 40)]
COMMAND = {"V": "command"}


@pytest.fixture(params=[1, 2], ids=["ABF1", "ABF2"])
def write(request, tmp_path):
    """Write either version. `v1` and `v2` are the edits for each."""

    def run(sweeps=(FLAT,), *, v1=(), v2=None, **options):
        writer, edits = (write_abf1, v1) if request.param == 1 else (write_abf2, v2)
        return writer(tmp_path / "a.abf", sweeps, edits=edits, **options)

    return run


def runs(*pairs):
    """Levels from pairs of a level and a number of samples, filled up to 128 with the holding level."""
    levels = np.repeat(*zip(*pairs, strict=True))
    return np.append(levels, np.full(128 - len(levels), -80))


def test_pyabf_agrees_with_the_writers_and_the_reader_to_the_bit(write):
    with np.printoptions():  # importing pyabf changes them
        pyabf = pytest.importorskip("pyabf")
    sweeps = np.random.default_rng(0).normal(0, 300, (3, 512))
    epochs = [epoch(STEP, -20.3, 40, level_increment=7.1, duration_increment=5), epoch(RAMP, 33.3, 100)]
    scale = {"v1": [(922, "f", 0.0037), (986, "f", 1.7)], "v2": {"inputs": [(40, "ff", 0.0037, 1.7)]}}
    path = write(sweeps, outputs=[epochs], **scale)
    data, other = read(path), pyabf.ABF(path)
    other.holdingCommand = [-80.0]  # pyabf looks for it in the wrong place in ABF 1.
    assert_array_equal(data.current, other.data[0])
    waves = pyabf.waveform.EpochTable(other, 0).epochWaveformsBySweep
    assert_allclose(data.stimuli["V"], np.concatenate([wave.getWaveform() for wave in waves]), rtol=1e-14)


@pytest.mark.parametrize(("duration", "pulses"), [(100, 4), (110, 5), (109, 4)])
def test_a_last_pulse_is_given_if_it_fits(write, duration, pulses):
    V = read(write(outputs=[[epoch(PULSES, 20, duration, period=25, width=10)]])).stimuli["V"]
    assert_array_equal(V, runs((-80, 2), *[(20, 10), (-80, 15)] * pulses))


@pytest.mark.parametrize(
    ("kind", "period"),
    [
        (BIPHASIC, [0, 0, -160, -160, -80, -80]),
        (TRIANGLES, [-80, -60, -40, -20, 0, -40]),
        (COSINES, [-80, -60, -20, 0, -20, -60]),
    ],
)
def test_rare_trains_are_rebuilt(write, kind, period):
    path = write(outputs=[[epoch(kind, 0, 15, period=6, width=4)]])
    assert not read(path)._as_released().stimuli
    assert_allclose(read(path).stimuli["V"][2:18], [*period * 2, *[-80] * 4], atol=1e-12)


def test_an_epoch_of_no_length_is_skipped(write):
    shrinking = epoch(STEP, 50, 4, duration_increment=-4)
    data = read(write([FLAT] * 3, outputs=[[shrinking, epoch(RAMP, 0, 5)]]))
    assert_array_equal(data[0].stimuli["V"][5:11], [50, 50, 37.5, 25, 12.5, 0])
    for sweep in data[1:]:
        assert_array_equal(sweep.stimuli["V"][1:8], [-80, -80, -60, -40, -20, 0, -80])


def test_the_last_level_can_hold_between_sweeps(write):
    keep = {"v1": [(2304, "h", 1)], "v2": {"outputs": [(44, "h", 1)]}}
    data = read(write([FLAT] * 2, outputs=[[epoch(STEP, 10, 20, level_increment=5)]], **keep))
    assert_array_equal(data.stimuli["V"], np.repeat([-80, 10, 15], [2, 128, 126]))


def test_alternating_outputs(write):
    flags = {"v1": [(5876, "h", 1)], "v2": {"protocol": [(182, "h", 1)]}}
    path = write([FLAT] * 2, outputs=[TO_20, TO_20], **flags)
    with pytest.warns(MacroirWarning, match="also a waveform on Cmd 1"):
        data = read(path)
    assert ([sweep.stimuli["V"].max() for sweep in data], data._as_released().stimuli) == ([20, -80], {})
    data = read(path, stimuli={"a": "Cmd 0", "b": "Cmd 1"})
    assert [(sweep.stimuli["a"].max(), sweep.stimuli["b"].max()) for sweep in data] == [(20, -80), (-80, 20)]


def test_a_waveform_on_the_second_output_must_be_named(write, cli):
    path = write(outputs=[None, TO_20])
    assert cli("info", path)[1].rstrip().endswith("outputs with a waveform: Cmd 1")
    with pytest.warns(MacroirWarning, match='no stimulus.*"V": "Cmd 1"'):
        assert not read(path).stimuli
    assert_array_equal(read(path, stimuli={"V": "cmd 1"}).stimuli["V"], runs((-80, 2), (20, 40)))
    with pytest.raises(InputError, match="or name an output: Cmd 0, Cmd 1"):
        read(path, stimuli={"V": "Cmd 7"})


@pytest.mark.parametrize("first", [TO_20, []])
@pytest.mark.parametrize("stimuli", [None, COMMAND])
def test_of_two_live_outputs_neither_is_chosen_in_silence(write, first, stimuli):
    path = write(outputs=[first, [epoch(STEP, -40, 90)]])
    with pytest.warns(MacroirWarning, match="taken to be Cmd 0.*also a waveform on Cmd 1"):
        read(path, stimuli=stimuli)
    assert read(path, stimuli={"V": "Cmd 1"}).stimuli["V"].max() == -40


def test_an_output_that_rests_or_drives_another_device_is_no_rival(write):
    assert read(write(outputs=[TO_20, [epoch(STEP, -80, 90)]])).stimuli["V"].max() == 20
    sweep = [FLAT, runs((-80, 62), (0, 30)) / 10]
    outputs = [TO_20, [epoch(STEP, -80, 60), epoch(STEP, 0, 30)]]
    assert read(write([sweep], units=[b"pA", b"um"], outputs=outputs)).stimuli["V"].max() == 20


@pytest.mark.parametrize(
    ("reason", "v1", "v2"),
    [
        ("switched off", (2296, "h", 0), {"outputs": [(40, "h", 0)]}),
        ("no longer holds", (2300, "h", 0), {"outputs": [(42, "h", 0)]}),
        ("stimulus file", (2300, "h", 2), {"outputs": [(42, "h", 2)]}),
        ("user list", (3360, "h", 1), {"user list": [(4, "h", 21)]}),
        ("conditioning train", (3260, "h", 1), {"outputs": [(60, "h", 1)]}),
        ("holding level of its own", (5298, "f", -60), {"outputs": [(4, "f", -60)]}),
        ("epoch of type 6", (2308, "h", 6), {"epochs": [(4, "h", 6)]}),
        ("period of 0", (2308, "h", 3), {"epochs": [(4, "h", 3)]}),
        ("longer than the sweep", (2508, "i", 127), {"epochs": [(14, "i", 127)]}),
        ("not those of one run", (146, "i", 1), {"protocol": [(30, "i", 1)]}),
        ("length that the protocol", (138, "i", 256), {"protocol": [(22, "i", 256)]}),
        ("not numbers", (2348, "f", np.nan), {"epochs": [(6, "f", np.nan)]}),
    ],
)
def test_a_waveform_that_is_not_understood_is_left_out(write, reason, v1, v2):
    path = write([FLAT] * 2, outputs=[[epoch(STEP, 20, 40, level_increment=5)]], v1=[v1], v2=v2)
    with pytest.warns(MacroirWarning, match=f"{reason}.*no stimulus"):
        assert not read(path).stimuli
    with pytest.raises(InputError, match=reason):
        read(path, stimuli=COMMAND)


def test_a_user_list_that_is_switched_off_does_not_count(tmp_path):
    path = write_abf1(tmp_path / "a.abf", [FLAT], outputs=[TO_20], edits=[(3368, "h", 21)])
    assert read(path).stimuli["V"].max() == 20


@pytest.mark.parametrize(("setting", "message"), [(0, "holding level was changed"), (100, "gain of IN 0")])
def test_settings_that_were_changed_during_the_recording(tmp_path, setting, message):
    path = write_abf2(tmp_path / "a.abf", [FLAT], edits={"changes": [(0, "iif", 50, setting, 2)]})
    with pytest.warns(MacroirWarning, match=message):
        read(path)


def test_the_waveform_of_an_old_file_is_rebuilt(tmp_path):
    path = write_abf1(tmp_path / "a.abf", [FLAT], outputs=[TO_20], old=True)
    assert not read(path)._as_released().stimuli
    assert_array_equal(read(path).stimuli["V"], runs((-80, 2), (20, 40)))


def test_the_reading_of_the_releases_is_kept_only_where_it_differs(write, tmp_path, monkeypatch):
    assert getattr(read(write(outputs=[TO_20])), "_as_released", None) is None
    triangles = [epoch(TRIANGLES, 0, 15, period=6, width=4)]
    path = write([[FLAT, np.full(128, -80.0)]] * 3, units=[b"pA", b"mV"], outputs=[triangles])
    (tmp_path / "p.csv").write_text("time (ms),ATP (uM)\n0,0\n5,10\n")
    monkeypatch.chdir(tmp_path)
    options = {"sweeps": [2, 0], "protocol": "p.csv"}
    recorded = read(path.name, stimuli={"V": "IN 1", "Mg": 1}, **options)
    assert getattr(recorded, "_as_released", None) is None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MacroirWarning)  # The command differs from this flat voltage.
        data = read(path.name, stimuli={"Mg": 1}, **options)
    assert data.stimuli["V"].max() == 0
    options["sweeps"].clear()
    monkeypatch.chdir(tmp_path.parent)
    released = pickle.loads(pickle.dumps(data._as_released))()
    assert (len(released), list(released.stimuli)) == (2, list(recorded.stimuli))
    for name, levels in recorded.stimuli.items():
        assert_array_equal(released.stimuli[name], levels)


@pytest.mark.parametrize("unit", [b"\xb5A", "µA".encode(), b"uA\0junk"])
def test_the_micro_sign(write, unit):
    assert read(write(units=[unit])).units["current"] == "uA"


@pytest.mark.parametrize(("conditioner", "expected"), [(0, 100), (1, 100 / 4 - 3)])
def test_a_signal_gain_counts_only_with_a_conditioner(write, conditioner, expected):
    v1 = [(1410, "h", conditioner), (1050, "f", 4), (1114, "f", 3)]
    v2 = {"protocol": [(138, "h", conditioner)], "inputs": [(48, "ff", 4, 3)]}
    assert read(write(v1=v1, v2=v2)).current[0] == expected


@pytest.mark.parametrize(("switch", "socket", "expected"), [(0, 0, 100), (1, 0, 20), (2, 0, 20), (1, 3, 100)])
def test_the_telegraph_of_an_old_file(tmp_path, switch, socket, expected):
    # Samples of one count would be read as an enabled telegraph where a later version keeps it.
    sweep = np.append(100, np.full(4000, 1 / 16))
    edits = [(262, "hhhff", switch, socket, 0, 5, 2000)]
    data = read(write_abf1(tmp_path / "a.abf", [sweep], old=True, edits=edits), stimuli={})
    assert data.current[0] == pytest.approx(expected)
    assert [lowpass.cutoff_hz for lowpass in data._recorded_lowpass] == [2000] * (expected == 20)


def test_a_channel_without_a_gain_does_not_close_the_file(write):
    path = write([[FLAT, FLAT]], units=[b"nA", b"pA"], v1=[(922, "f", 0)], v2={"inputs": [(40, "f", 0)]})
    assert read(path, channel=1, stimuli={}).current[0] == 100
    with pytest.raises(InputError, match="IN 0: its gain"):
        read(path, channel=0)


def test_floats_are_not_scaled_again(write):
    assert read(write([FLAT * 0.015], floats=True)).current[0] == 1.5


def test_a_channel_keeps_the_scale_of_its_socket(tmp_path):
    edits = [(410, "2h", 1, 0), (926, "f", 2**-7)]
    path = write_abf1(tmp_path / "a.abf", [[FLAT, FLAT / 2]], units=[b"deg", b"pA"], edits=edits)
    data = read(path, stimuli={"T": "IN 0"})
    assert (data.current[0], data.stimuli["T"][0]) == (50, 50)


def test_events_of_any_length(write):
    sweeps = [[np.full(size, size / 10)] * 2 for size in (100, 300, 200)]
    data = read(write(sweeps, units=[b"pA", b"deg"], mode=1))
    assert [(sweep.intervals, set(sweep.current)) for sweep in data] == [
        (100, {10}),
        (300, {30}),
        (200, {20}),
    ]


def test_a_last_sweep_that_was_stopped_early(write):
    data = read(write([FLAT, FLAT[:30]], outputs=[TO_20]))
    assert_array_equal(data[1].stimuli["V"], data[0].stimuli["V"][:30])


@pytest.mark.parametrize(("starts", "sizes"), [([0, 128, 256], [384]), ([0, 128, 900], [256, 128])])
def test_a_gap_free_recording_is_cut_only_where_it_was_paused(write, starts, sizes):
    assert read(write([FLAT] * 3, mode=3, starts=starts))._sizes() == sizes


@pytest.mark.parametrize(("change", "fast"), [(60, 30), (0, 64)])
def test_a_split_clock(tmp_path, change, fast):
    edits = [(126, "f", 500), (194, "i", change)]
    data = read(write_abf1(tmp_path / "a.abf", [[FLAT, FLAT]] * 2, units=[b"pA", b"deg"], edits=edits))
    assert_array_equal(data[1].duration, np.repeat([1e-4, 1e-3], [fast, 128 - fast]))


def slow_epoch(path, sizes, epochs, *, ratio, slow=1, channels=1):
    """Sweeps of 640 ticks, whose first 10 are at the holding level."""
    edits = {
        "protocol": [(6, "?xxxI", True, ratio), (22, "i", 640 * channels)],
        "timing": [(32 * n, "h8x?", n, n == slow) for n in range(len(epochs))],
    }
    sweeps = [np.zeros((channels, size)) for size in sizes]
    return write_abf2(path, sweeps, units=[b"pA", b"deg"][:channels], outputs=[epochs], edits=edits)


@pytest.mark.parametrize(("ratio", "channels"), [(10, 1), (4, 2)])
def test_a_slow_epoch_of_abf_2_that_grows_and_a_last_sweep_that_was_stopped(tmp_path, ratio, channels):
    epochs = [epoch(STEP, 20, 30), epoch(STEP, -120, 200, duration_increment=100), epoch(STEP, 0, 50)]
    sizes = [440 + 200 // ratio, 340 + 300 // ratio, 45]
    data = read(slow_epoch(tmp_path / "a.abf", sizes, epochs, ratio=ratio, channels=channels))
    for sweep, slow, size in zip(data, [200, 300, 400], sizes, strict=True):
        counts = [10, 30, slow // ratio, 50, 550 - slow]
        assert_allclose(sweep.duration, np.repeat([1, 1, ratio, 1, 1], counts)[:size] * 1e-4)
        assert_array_equal(sweep.stimuli["V"], np.repeat([-80, 20, -120, 0, -80], counts)[:size])


def test_a_slow_ramp_has_its_mean_in_each_sample(tmp_path):
    data = read(slow_epoch(tmp_path / "a.abf", [460], [epoch(RAMP, 20, 200)], ratio=10, slow=0))
    assert_allclose(data.stimuli["V"][10:30], np.linspace(-80, 20, 200).reshape(20, 10).mean(axis=1))


def test_slow_epochs_that_do_not_explain_the_samples_are_refused(tmp_path):
    epochs = [epoch(STEP, 20, 200)]
    with pytest.raises(InputError, match="slower rate.*461 samples"):
        read(slow_epoch(tmp_path / "a.abf", [461], epochs, ratio=10, slow=0))
    assert read(slow_epoch(tmp_path / "a.abf", [640], epochs, ratio=10, slow=0)).rate == 10_000


def telegraph(cutoff, *, enabled=1, mode=0):
    return {
        "v1": [(4512, "h", enabled), (4576, "f", 1), (4640, "f", cutoff), (4768, "h", mode)],
        "v2": {"inputs": [(2, "hhff", enabled, 24, 1, cutoff), (18, "h", mode)]},
    }


def test_the_telegraphed_filter_is_used_only_on_request(write, cli):
    plain = read(write())
    path = write(**telegraph(2000))
    data = read(path)
    assert data.lowpass == ()
    assert joint_fingerprint(describe([data])) == joint_fingerprint(describe([plain]))
    assert [(lowpass.cutoff_hz, lowpass.poles) for lowpass in data.with_lowpass("file").lowpass] == [
        (2000, 4)
    ]
    assert cli("info", path, "--json")[1]["lowpass_hz"] == 2000
    assert "2 kHz, 4-pole; to use it, give --lowpass file" in cli("info", path)[1]


@pytest.mark.parametrize(
    ("cutoff", "enabled"), [(2000, 0), (1e5, 1), (0, 1), (-3e37, 1), (np.nan, 1), (1e-30, 1)]
)
def test_a_stale_bypassed_or_junk_filter_is_none(write, cli, cutoff, enabled):
    path = write(**telegraph(cutoff, enabled=enabled))
    assert cli("info", path, "--json")[1]["lowpass_hz"] is None
    with pytest.raises(InputError):
        read(path).with_lowpass("file")


def test_a_conditioner_adds_its_filter(write, cli):
    edits = telegraph(4000)
    edits["v1"] += [(1410, "h", 1), (1178, "f", 3000)]
    edits["v2"] = {"protocol": [(138, "h", 1)], "inputs": [*edits["v2"]["inputs"], (56, "f", 3000)]}
    assert [lowpass.cutoff_hz for lowpass in read(write(**edits)).with_lowpass("file").lowpass] == [
        4000,
        3000,
    ]
    assert cli("info", write(**edits), "--json")[1]["lowpass_hz"] == pytest.approx(2400)


def test_a_filter_applied_afterwards_cannot_be_modelled(write, cli):
    edits = telegraph(2000)
    edits["v1"] += [(5934, "f", 40), (5998, "b", 6)]
    edits["v2"]["inputs"] += [(66, "fb", 40, 6)]
    assert cli("info", write(**edits), "--json")[1]["lowpass_hz"] is None
    assert "Gaussian filter at 40 Hz" in cli("info", write(**edits))[1]


def test_a_current_recorded_in_current_clamp(write):
    with pytest.warns(MacroirWarning, match="current clamp"):
        read(write(**telegraph(2000, mode=1)))


def test_only_a_file_that_is_cut_short_is_called_so(write):
    path = write()
    content = path.read_bytes()
    for size in (4, 600, len(content) - 300):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match="a.abf: the file is cut short"):
            read(path)
    path.write_bytes(content[:-1])  # The samples are whole, and only their list of sweeps is not.
    assert read(path).intervals == 128
    path.write_bytes(gzip.compress(content))
    assert read(path).current[0] == 100
    path.write_bytes(b"\0\1\2\3" * 900)
    with pytest.raises(InputError, match="does not begin as an ABF file"):
        read(path)
