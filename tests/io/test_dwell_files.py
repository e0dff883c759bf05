import struct

import numpy as np
import pytest

from macroir import Dwells, InputError, MacroirWarning, read, read_dwells

DWT = (
    "Segment: 1 Dwells: 3 Sampling(ms): 0.1\n\t1\t1.5\n\t1\t0.5\n\t0\t20.25\nSegment: 2   Dwells: 1\n0.5\t3\n"
)


def scn(durations, amplitudes, flags):
    body = np.array(durations, "<f4").tobytes() + np.array(amplitudes, "<i2").tobytes() + bytes(flags)
    return struct.pack("<3i", 103, 21, len(flags)) + b"padding!" + body + b"trailing bytes"


@pytest.fixture
def load(tmp_path):
    def run(name, content, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_dwells(tmp_path / name, **options)

    return run


def contents(dwells):
    return dwells.classes.tolist(), dwells.duration.tolist(), dwells.sweep.tolist()


@pytest.mark.parametrize(
    "content",
    [
        DWT,
        DWT.replace("\n", "\r\n").encode("utf-16"),
        "title\n" + DWT.replace("5\n", "5\n\n"),
        DWT.replace(".", ","),
    ],
)
def test_dwt(content, load):
    dwells = load("a.dwt", content)
    assert contents(dwells) == (["1", "0", "0.5"], [2, 20.25, 3], [0, 0, 1])
    assert dwells.units == {"time": "ms"}


def test_a_wrong_count_is_read_with_a_warning(load):
    with pytest.warns(MacroirWarning, match="declares 9 dwells but has 3"):
        assert len(load("a.dwt", DWT.replace("Dwells: 3", "Dwells: 9")).duration) == 3


def test_scn_merges_amplitudes_and_ends_a_sweep_at_an_unusable_dwell(load):
    dwells = load(
        "a.SCN",
        scn([1, 2, 4, 99, 8, 16], [-50, -70, 0, 60, 0, 60], [0, 2, 4, 10, 0, 0]),
        stimuli={"gly (uM)": 10},
    )
    assert contents(dwells) == (["1", "0", "0", "1"], [3, 4, 8, 16], [0, 0, 1, 1])
    assert (dwells.units["gly"], dwells.stimuli["gly"].tolist()) == ("uM", [10] * 4)


def test_a_table_merges_only_one_class_at_one_stimulus(load, tmp_path):
    dwells = load(
        "a.csv", "Sweep;Class;Duration (ms);ATP\n0;1;0,5;1\n0;1,0;1;1\n0;1;2;5\n0;;4;5\n1;;8;5\n1;=open;1;5\n"
    )
    assert contents(dwells) == (["1", "1", "", "", "=open"], [1.5, 2, 4, 8, 1], [0, 0, 0, 1, 1])
    dwells.save(tmp_path / "copy.csv")
    assert "'=open" in (tmp_path / "copy.csv").read_text()
    assert contents(read_dwells(tmp_path / "copy.csv")) == contents(dwells)
    assert contents(dwells[1]) == (["", "=open"], [8, 1], [0, 0])


def test_sampled_classes_become_dwells():
    assert contents(Dwells([0.0, 0.0, np.nan, 1.0, 1.0, 1.0], 0.5)) == (
        ["0", "", "1"],
        [1, 0.5, 1.5],
        [0, 0, 0],
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.scn", b"", "empty"),
        ("a.scn", b"abc", "not an SCN"),
        ("a.scn", scn([1] * 9, [0] * 9, [0] * 9)[:60], "cut short"),
        ("a.scn", scn([1, -1], [0, 1], [0, 0]), "stored dwell 1"),
        ("a.dwt", DWT + "1", "line 7.*cut short"),
        ("a.dwt", DWT.replace("20.25", "-2"), "line 4"),
        ("a.dwt", DWT.replace("20.25", "x"), "line 4: 'x' is not a number"),
        ("a.dwt", "1\t2\n", "before the first line"),
        ("a.csv", "class,duration\n0,-1\n", "line 2.*negative"),
        ("a.csv", "duration\n1\n", "'class'"),
    ],
    ids=range(10),
)
def test_bad_files(name, content, message, load):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load(name, content)


def test_real_files(shared):
    folder = shared / "data/dwells"
    sizes = {path.name: read_dwells(path)._sizes() for path in folder.iterdir()}
    assert (sizes["CH82.scn"], sizes["example1_qub.dwt"]) == ([4312], [265])
    assert sizes["example_multiple_segments.dwt"] == [1487 - 2, 235]  # two neighbours are of one class
    assert (len(sizes["A-10.scn"]), sum(sizes["A-10.scn"])) == (43, 15_786 - 42 - 1235)
    with pytest.raises(InputError, match="read_dwells"):
        read(folder / "CH82.scn")


def test_an_scn_file_is_known_by_its_header_under_any_name(tmp_path):
    (tmp_path / "SCAN.DAT").write_bytes(struct.pack("<3i3f3h3b", 103, 13, 3, 1, 2, 3, 0, 9, 0, 0, 0, 0))
    assert read_dwells(tmp_path / "SCAN.DAT").duration.tolist() == [1, 2, 3]


def test_the_two_columns_of_a_clampfit_table_are_enough(tmp_path):
    (tmp_path / "a.csv").write_text("Level,Dwell Time (ms)\n0,12.5\n1,0.5\n")
    dwells = read_dwells(tmp_path / "a.csv")
    assert (dwells.classes.tolist(), dwells.duration.tolist(), dwells.units) == (
        ["0", "1"],
        [12.5, 0.5],
        {"time": "ms"},
    )


def test_clampfit_measurements_are_no_stimuli_and_missing_events_end_a_sweep(tmp_path):
    lines = [
        "Trace,Search,Category,State,Level,Event Start Time (ms),Amplitude (pA),Amp S.D. (pA),Dwell Time "
        "(ms),Inst. Freq. (Hz),Interevent Interval (ms),ATP (uM)",
        "1,1,N/A,A,0,0,0.01,0.2,10,N/A,N/A,5",
        "1,1,N/A,B,1,10,-1.7,N/A,0.1,N/A,N/A,5",
        "1,1,N/A,A,0,10.1,0.03,0.2,4,99,10.1,5",
        "1,1,N/A,A,0,30,0.02,0.2,6,Not found,19.9,5",
        "2,1,N/A,A,1,36,-2.1,0.3,3,N/A,N/A,5",
    ]
    (tmp_path / "a.csv").write_text("\n".join(lines) + "\n")
    dwells = read_dwells(tmp_path / "a.csv")
    assert (dwells.duration.tolist(), dwells.sweep.tolist()) == ([10, 0.1, 4, 6, 3], [0, 0, 0, 1, 2])
    assert dwells.units == {"time": "ms", "ATP": "uM"}
    assert list(dwells.stimuli) == ["ATP"]


def test_a_dwell_table_ignores_a_column_that_holds_only_missing_values(tmp_path):
    (tmp_path / "a.csv").write_text(
        "class,duration (ms),note,Amplitude (pA)\n0,12.5,N/A,N/A\n1,0.5,N/A,N/A\n"
    )
    assert not read_dwells(tmp_path / "a.csv").stimuli


EVENTS = [
    "1|1|1|A|100|101.5|4.1|0.4|1.5|N/A|Not found",
    "1|1|0|A|101.5|101.75|0|0.4|0.25|N/A|Not found",
    "1|1|1|A|101.75|103.75|4.1|0.4|2|571.4|1.75",
    "1|1|0|S|200|204|0|0.4|4|10.2|98.5",
]


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), ("\t", "."), (";", ","), ("\t", ",")])
@pytest.mark.parametrize("title", ["", "patch 3, 10 uM\n\n"])
@pytest.mark.parametrize("width", [9, 11])
def test_events_of_clampfit_without_a_header(tmp_path, cli, delimiter, mark, title, width):
    rows = [delimiter.join(row.replace(".", mark).split("|")[:width]) for row in EVENTS]
    (path := tmp_path / "events.txt").write_text(title + "\n".join(rows) + "\n")
    for columns in (None, {"#3": "class", "#9": "duration (ms)"}):
        dwells = read_dwells(path, columns=columns)
        assert (dwells.duration.tolist(), "".join(dwells.classes)) == ([1.5, 0.25, 2, 4], "1010")
        assert (len(dwells), dwells.units, dwells.stimuli) == (2, {"time": "ms"}, {})
    assert cli("info", path, "--json")[1]["classes"] == {"0": 2, "1": 2}


def test_other_rows_without_a_header_are_no_events_and_errors_keep_their_line(tmp_path):
    (path := tmp_path / "events.csv").write_text(EVENTS[0].replace("|1.5|", "|7|").replace("|", ","))
    with pytest.raises(InputError, match="no header"):
        read_dwells(path)
    path.write_text("\n".join(EVENTS).replace("|0.25|", "|-1|").replace("|", ","))
    with pytest.raises(InputError, match="line 2, .*negative"):
        read_dwells(path)
    path.write_text("\n".join(EVENTS).replace("|1.5|", "|#REF!|").replace("|", ","))
    with pytest.raises(InputError, match="line 1, "):
        read_dwells(path)
