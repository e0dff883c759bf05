"""ATF, WinWCP, AxoGraph and Igor files that the tests write themselves."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from instrument_writers import write_axograph, write_igor, write_winedr, write_winwcp
from macroir import InputError, MacroirWarning, read, read_dwells

ATF = [
    ["ATF", "1.0"],
    ["2", "5"],
    ['"SignalsExported=IN 0,IN 1"'],
    ['"Signals="', '"IN 0"', '"IN 1"', '"IN 0"', '"IN 1"'],
    ['"Time (ms)"', '"Trace #1 (pA)"', '"Trace #1 (pA)"', '"Trace #2 (pA)"', '"Trace #2 (pA)"'],
    *([f"{row / 10:g}", *(f"{100 * column + row}.25" for column in (1, 2, 3, 4))] for row in range(20)),
]


def write_atf(path, rows=ATF, delimiter="\t", end="\n"):
    path.write_text("\n".join(map(delimiter.join, rows)) + end)
    return path


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", ", "])
@pytest.mark.parametrize("end", ["\n", "", "\n\n"])
def test_atf_keeps_channels_and_sweeps_apart(tmp_path, delimiter, end):
    data = read(write_atf(tmp_path / "a.atf", delimiter=delimiter, end=end), channel="IN 1")
    assert ([sweep.current[-1] for sweep in data], data.rate) == ([219.25, 419.25], 10_000)


@pytest.mark.parametrize("declared", ["0", "2"])
def test_atf_without_names_of_signals(tmp_path, declared):
    path = write_atf(tmp_path / "a.atf", [ATF[0], [declared, "5"], *ATF[4:]])
    assert [sweep.current[0] for sweep in read(path, channel=0)] == [100.25, 300.25]


@pytest.mark.parametrize("above", ["sep=,", "```", "cell 3, after washing", ""])
def test_atf_below_an_added_line(tmp_path, above):
    assert len(read(write_atf(tmp_path / "a.csv", [[above], *ATF], delimiter=","), channel="IN 1")) == 2


def test_atf_that_is_cut_short(tmp_path):
    path = write_atf(tmp_path / "a.atf", end="")
    text = path.read_text()
    for cut in (text[:-4], text[:-6], text[:-6] + "418.2"):
        path.write_text(cut)
        with pytest.warns(MacroirWarning) as caught:
            read(path, channel=0)
        assert [warning.message.code for warning in caught] == ["cut-short"]
    path.write_text(text[:-9])
    with pytest.raises(InputError, match="line 25.*cut short"):
        read(path, channel=0)


def test_atf_of_events_is_a_dwell_list(tmp_path, cli):
    rows = [['"Trace"', '"Level"', '"Dwell Time (ms)"'], ["1", "1", "1.5"], ["1", "0", "0.25"]]
    path = write_atf(tmp_path / "a.atf", [ATF[0], ["0", "3"], *rows])
    assert read_dwells(path).duration.tolist() == [1.5, 0.25]
    assert set(cli("info", path, "--json")[1]["classes"]) == {"0", "1"}
    with pytest.raises(InputError, match="open it with read_dwells"):
        read(path)


def test_atf_with_uneven_times_names_the_line(tmp_path):
    with pytest.raises(InputError, match="line 16.*rise evenly"):
        read(write_atf(tmp_path / "a.atf", ATF[:15] + ATF[17:]))


def counts(records=1, channels=1):
    return np.full((records, 256, channels), 3277) * np.arange(1, channels + 1) // channels


@pytest.mark.parametrize(
    "keys",
    [
        {"RTIME": "5/14/2025 12:23:04 PM"},
        {"RTIME": ""},
        {"YG0": "0,001"},
        {"ID": "a=b, 10 µM"},
        {"NR": 0},
        {"NBH": 2},
    ],
)
def test_winwcp_headers_of_any_locale(tmp_path, keys):
    data = read(write_winwcp(tmp_path / "a.wcp", counts(2), **keys))
    assert (data._sizes(), data.rate) == ([256, 256], 1000)
    assert_allclose(data.current, 3277 * 10 / 32767 / 0.001, rtol=1e-7)


def test_winwcp_records_have_their_own_range_and_rate(tmp_path):
    data = read(write_winwcp(tmp_path / "a.wcp", counts(2), ranges=[[10], [1]], steps=[1e-3, 5e-5]))
    assert [(round(sweep.current[0], 2), sweep.rate) for sweep in data] == [(1000.09, 1000), (100.01, 20_000)]


def test_winwcp_channels_in_another_order_and_many_of_them(tmp_path):
    path = write_winwcp(tmp_path / "a.wcp", counts(2, 10), YO0=9, YO9=0, YU0="µA", YG0=1)
    data = read(path, stimuli={"V": "Ch9"})
    assert data.units["current"] == "uA"
    assert_allclose([data.current[-1], data.stimuli["V"][-1]], [1.00009, 0.99796], rtol=1e-5)


def test_winwcp_agrees_with_neo_to_the_bit(tmp_path):
    neo = pytest.importorskip("neo")
    raw = np.random.default_rng(0).integers(-3000, 3000, (2, 256, 3))
    path = write_winwcp(tmp_path / "a.wcp", raw, YU2="pA", YG0=0.00037)
    block = neo.io.WinWcpIO(str(path)).read()
    for channel in (0, 1):
        assert_array_equal(*(read(source, channel=channel, stimuli={}).current for source in (path, block)))


def test_winwcp_says_what_it_does_not_apply(tmp_path):
    with pytest.warns(MacroirWarning, match="rejected, but are read with the rest: 1"):
        read(write_winwcp(tmp_path / "a.wcp", counts(2), marks=[b"ACCEPTEDTEST", b"REJECTEDTEST"]))
    with pytest.warns(MacroirWarning, match="zero level of 30.52 pA"):
        read(write_winwcp(tmp_path / "a.wcp", counts(), YZ0=100, YR0=-1))
    with pytest.raises(InputError, match="cut short.*its 3 records"):
        read(write_winwcp(tmp_path / "a.wcp", counts(2), NR=3))


@pytest.mark.parametrize("later", [("", ""), ("I (pA)", "V (mV)"), ("Column4", "Column5")])
@pytest.mark.parametrize("groups", [None, [0, 1] * 3])
def test_axograph_episodes(tmp_path, later, groups):
    titles = ["I (pA)", "V (mV)", *later * 2]
    path = write_axograph(tmp_path / "a.axgx", *((t, [n] * 4) for n, t in enumerate(titles)), groups=groups)
    data = read(path, stimuli={"V": "V"})
    assert [(sweep.current[0], sweep.stimuli["V"][0]) for sweep in data] == [(0, 1), (2, 3), (4, 5)]


def test_axograph_channels_with_one_title_stay_apart(tmp_path):
    columns = [("I (pA)", [n] * 4) for n in range(4)]
    path = write_axograph(tmp_path / "a.axgx", *columns, groups=[0, 1, 0, 1])
    assert [sweep.current[0] for sweep in read(path, channel=1)] == [1, 3]
    with pytest.raises(InputError, match="1 untitled columns are not whole episodes of 2"):
        read(write_axograph(path, columns[0], ("V (mV)", [0] * 4), ("", [0] * 4)))


def test_axograph_scales_each_episode_and_the_time(tmp_path):
    columns = [("I (pA)", [4, 8], 0.5, 1), ("", [4, 8], 2, 0)]
    data = read(write_axograph(tmp_path / "a.axgx", *columns, time="Time (ms)", step=0.05))
    assert (data.current.tolist(), data.rate) == ([3, 5, 8, 16], 20_000)
    with pytest.raises(InputError, match=r"graph against V \(mV\)"):
        read(write_axograph(tmp_path / "a.axgx", *columns, time="V (mV)"))


def test_old_axograph_files(tmp_path):
    def column(title, form, *values):
        return struct.pack(f">i80p{form}", 3, title, *values)

    digitised = column(b"Time (s)", "2f", 0, 1e-4) + column(b"I (\xb5A)", "f3h", 0.5, 2, 4, 6)
    graph = column(b"Time (s)", "3f", 0, 1e-4, 2e-4) + column(b"I (\xb5A)", "3f", 1, 2, 3)
    for version, columns in ((1, graph), (2, digitised)):
        (tmp_path / "cell").write_bytes(b"AxGr" + struct.pack(">hh", version, 2) + columns)
        data = read(tmp_path / "cell")
        assert (data.current.tolist(), data.rate, data.units["current"]) == ([1, 2, 3], 10_000, "uA")


@pytest.fixture
def wave(tmp_path):
    pytest.importorskip("igor2")
    return lambda samples=(1, 2, 3), **options: write_igor(tmp_path / "a.IBW", samples, **options)


@pytest.mark.parametrize(("time", "step"), [(b"s", 1e-4), (b"ms", 0.1), (b"\xb5s", 100), (b"msec", 0.1)])
@pytest.mark.parametrize("unit", [b"pA", b"picoamps"])
def test_igor_units(wave, time, step, unit):
    data = read(wave(step=step, time=time, unit=unit))
    assert (data.current.tolist(), data.rate, data.units["current"]) == ([1, 2, 3], 10_000, unit.decode())


def test_igor_without_units(wave):
    with pytest.warns(MacroirWarning, match="no unit of time.*0.1 is taken to be in seconds"):
        assert read(wave(step=0.1, time=b"")).rate == 10
    with pytest.raises(InputError, match="no channel has the unit"):
        read(wave(step=0.1, unit=b""))
    assert read(wave(step=0.1, unit=b""), channel=0, units={"current": "nA"}).units["current"] == "nA"
    with pytest.raises(InputError, match="not a function of time.*0.1 mV apart"):
        read(wave(step=0.1, time=b"mV"))


def test_an_igor_matrix_has_a_sweep_in_each_column(wave):
    assert [sweep.current.tolist() for sweep in read(wave([[1, 4], [2, 5], [3, 6]], step=1))] == [
        [1, 2, 3],
        [4, 5, 6],
    ]


def test_an_igor_experiment(wave, tmp_path):
    waves = [
        wave([n, n], step=step, name=b"w%d" % n).read_bytes() for n, step in enumerate([1e-4, 1e-3, 1e-4])
    ]
    (tmp_path / "a.pxp").write_bytes(
        b"".join(struct.pack("<Hhi", 3, 1, len(content)) + content for content in waves)
    )
    data = read(tmp_path / "a.pxp", series="10000 Hz", channel="w2")
    assert (data.current.tolist(), data.rate) == ([2, 2], 10_000)
    (tmp_path / "a.pxp").write_bytes((tmp_path / "a.pxp").read_bytes()[:-1])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "a.pxp")


def test_an_igor_wave_that_is_cut_short(wave):
    path = wave(step=1)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize(
    "keys", [{"ID": "Vh=-80, 5 µM"}, {"NBH": 4096, "ID": "x" * 3000}, {"DT": "0,1", "TU": "ms"}]
)
def test_winedr_gives_each_channel_its_place(tmp_path, order, keys):
    counts = np.zeros((5, 3))
    counts[:, order] = 100, -800, 50
    path = write_winedr(
        tmp_path / "a.edr", counts, **{f"YO{n}": place for n, place in enumerate(order)}, **keys
    )
    data = read(path, stimuli={"V": "Ch1", "W": "Ch2"})
    assert_allclose(
        [data.current[4], data.stimuli["V"][4], data.stimuli["W"][4], data.rate], [100, -80, 5, 1e4]
    )


@pytest.mark.parametrize(("promised", "size", "codes"), [(0, 10, []), (12, 6, []), (90, 10, ["cut-short"])])
def test_winedr_whose_header_has_another_length(tmp_path, warned, promised, size, codes):
    path = write_winedr(tmp_path / "a.edr", np.ones((10, 2)), NP=promised)
    path.write_bytes(path.read_bytes() + b"\1\0\1")
    data, found = warned(read, path, stimuli={"V": "Ch1"})
    assert (data.intervals, list(found)) == (size, codes)


@pytest.mark.parametrize(
    "keys", [{"YO1": 0}, {"NC": 10**9}, {"DT": 0}, {"NBH": 10**4, "NP": "many"}, {"YCF0": 0}]
)
def test_winedr_with_a_damaged_header(tmp_path, keys):
    with pytest.raises(InputError, match="damaged|not valid"):
        read(write_winedr(tmp_path / "a.edr", np.ones((10, 2)), **keys))


def test_winedr_agrees_with_neo_to_the_bit(tmp_path):
    neo = pytest.importorskip("neo")
    counts = np.random.default_rng(0).integers(-3000, 3000, size=(500, 3))
    keys = {"YZ0": 37, "YCF0": 0.00037, "YAG0": 3.3, "AD": 10, "DT": 0.000123, "YU2": "pA"}
    path = write_winedr(tmp_path / "a.edr", counts, **keys)
    for channel in (0, 1):
        ours, theirs = (
            read(s, channel=channel, stimuli={"V": "Ch1"}) for s in (path, neo.io.WinEdrIO(path).read())
        )
        assert_array_equal([ours.current, ours.duration], [theirs.current, theirs.duration])
        assert_array_equal(ours.stimuli["V"], theirs.stimuli["V"])
