import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from macroir import InputError, MacroirWarning, Protocol, read

neo = pytest.importorskip("neo")
pq = pytest.importorskip("quantities")


@pytest.fixture
def files(shared):
    return shared / "data/recordings"


def steps(sweep):
    V = sweep.stimuli["V"]
    return [(0, V[0])] + [(i, V[i]) for i in np.flatnonzero(np.diff(V)) + 1]


def test_abf_2(files):
    data = read(files / "abf-v2.abf")
    assert (data._sizes(), data.rate, data.current[0]) == ([516] * 37, 20_000, pytest.approx(-68.359375))
    assert [steps(sweep) for sweep in data] == [[(0, -120), (8, V), (508, -120)] for V in range(-100, 81, 5)]


def test_abf_1_holds_at_zero(files):
    data = read(files / "abf-v1.abf")
    assert (data._sizes(), data.rate, data.current[0]) == ([5000] * 9, 10_000, pytest.approx(29.907227))
    assert steps(data[0]) == [(0, 0), (78, -100), (1078, 0)]


def test_the_rate_is_not_rounded(files, tmp_path):
    content = bytearray((files / "abf-v1.abf").read_bytes())
    struct.pack_into("<f", content, 122, 30.0)
    (tmp_path / "a.abf").write_bytes(content)
    assert read(tmp_path / "a.abf").duration[0] == 30e-6


def test_sweeps_of_two_lengths(files):
    assert read(files / "2020_06_16_0001.abf")._sizes() == [22_040, 11_040]


def test_one_recording_as_abf_and_as_atf_agrees(files):
    binary, text = read(files / "18702001-step.abf"), read(files / "18702001-step.atf")
    assert (binary._sizes(), binary.rate) == (text._sizes(), text.rate) == ([20_000] * 3, 20_000)
    assert text.current[0] == -10.498
    assert_allclose(binary.current, text.current, rtol=1e-5)
    assert read(files / "18702001-step.atf", channel="in 1").units["current"] == "A"


def test_a_user_list_is_never_a_wrong_command(files):
    path = files / "user-list-durations.abf"
    with pytest.warns(MacroirWarning, match="user list.*recorded channel"):
        V = read(path, sweeps=0).stimuli["V"]
    assert (V[10_005], V[10_006]) == (pytest.approx(-145), pytest.approx(0))
    with pytest.raises(InputError, match="user list.*`protocol`"):
        read(path, stimuli={"V": "command"})


def test_winwcp(files):
    data = read(files / "wcp-file.wcp", stimuli={"V (V)": "Vm"}, blank_clipped=True)
    assert (data._sizes(), data.rate, data.current[0]) == ([256] * 11, 1000, pytest.approx(-16657.588))
    assert data.stimuli["V"][0] == pytest.approx(-0.08, abs=1e-3)


def test_patchmaster(files, cli):
    path = files / "test2.dat"
    with pytest.raises(InputError, match=r"(?s)choose a series.*8  E-28/IV: 25 sweeps"):
        read(path)
    data = read(path, series="E-26/IV", sweeps=slice(20))
    assert (len(data), data.rate, data.units["current"]) == (20, 20_000, "A")
    assert steps(data[0]) == [(0, 0), (1000, -0.105), (2000, 0)]
    assert read(path, series=0).stimuli["V"].max() == pytest.approx(0.05, abs=1e-3)
    found = cli("info", path, "--json")[1]
    assert (len(found["series"]), found["rate"], found["current_unit"]) == (9, 20_000, "A")


@pytest.mark.parametrize("share", [0, 0.001, 0.4, 0.9])
@pytest.mark.parametrize(
    "name", ["abf-v1.abf", "abf-v2.abf", "18702001-step.atf", "wcp-file.wcp", "test2.dat"]
)
def test_truncated_files(name, share, files, tmp_path):
    content = (files / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    # Text that is cut within its last number may be whole, so that is only a warning, which is raised here.
    with pytest.raises((InputError, MacroirWarning), match=name):
        read(tmp_path / name, channel=0 if name.endswith("atf") else None, series=0, stimuli={})


def block(*channels):
    made = neo.Block()
    for sweep in range(2):
        made.segments.append(neo.Segment())
        for name, unit in channels:
            samples = np.arange(4.0) + 10 * sweep + len(name)
            made.segments[-1].analogsignals.append(
                neo.AnalogSignal(samples, units=unit, sampling_rate=5 * pq.kHz, name=name)
            )
    return made


def test_neo_objects():
    source = block(("I", "nA"), ("Vm", "mV"))
    data = read(source, stimuli={"V": "Vm", "ATP (uM)": 3})
    assert data.units == {"time": "s", "current": "nA", "V": "mV", "ATP": "uM"}
    assert_array_equal(
        [data[1].current, data[1].stimuli["V"], data[1].stimuli["ATP"]],
        [[11, 12, 13, 14], [12, 13, 14, 15], [3] * 4],
    )
    assert read(source.segments[1].analogsignals[0]).rate == 5000
    assert list(read(source, protocol=Protocol({"V": "mV"}).hold(1, V=-60)).stimuli["V"]) == [-60] * 8


def test_an_ambiguous_channel_lists_them():
    with pytest.raises(InputError, match=r"(?s)choose a channel.*0  a \(pA\).*1  bb \(pA\)"):
        read(block(("a", "pA"), ("bb", "pA")))
    assert read(block(("a", "pA"), ("bb", "pA")), channel=1).current[0] == 2


def test_a_file_that_neo_wrote(tmp_path):
    neo.io.NeoMatlabIO(str(tmp_path / "a.mat")).write_block(block(("I", "pA")))
    assert read(tmp_path / "a.mat").current.tolist() == [1, 2, 3, 4, 11, 12, 13, 14]


def test_a_pickle_is_never_opened(tmp_path):
    neo.io.PickleIO(str(tmp_path / "a.pkl")).write_block(block(("I", "pA")))
    with pytest.raises(InputError, match="nor in a format that neo knows"):
        read(tmp_path / "a.pkl")


def test_atf(tmp_path):
    (tmp_path / "a.atf").write_text(
        'ATF\t1.0\n1\t5\n"Signals="\t"Im"\t"Vm"\t"Im"\t"Vm"  \n'
        '"Time (ms)"\t"Trace #1 (pA)"\t"Trace #1 (mV)"\t"Trace #2 (pA)"\t"Trace #2 '
        '(mV)"\n0\t1\t-80\t3\t-70\n0.1\t2\t-80\t4\t-70\n',
        encoding="utf-16",
    )
    data = read(tmp_path / "a.atf", stimuli={"V": "Vm"})
    assert (data.rate, data.current.tolist(), data.stimuli["V"].tolist()) == (
        10_000,
        [1, 2, 3, 4],
        [-80, -80, -70, -70],
    )
