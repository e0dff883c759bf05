"""Tables as people type them, and as other programs export them."""

import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import macroir
from macroir import InputError, Likelihood, MacroirWarning, Model, read
from macroir._likelihood.stimuli import units_assumed, warn_of_bare_times


@pytest.fixture
def table(tmp_path):
    def load(content, name="t.csv", protocol=None, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        if protocol:
            (tmp_path / "p.csv").write_text(protocol)
        return read(tmp_path / name, protocol=protocol and tmp_path / "p.csv", **options)

    return load


def model(**stimuli):
    drive = " + ".join(stimuli)
    return Model(
        states=["C", "O"],
        stimuli=stimuli,
        rates={"C -> O": f"100 * exp(({drive}) / 50)", "O -> C": 200},
        currents={"O": 1},
        recording={"channels": 10, "constant_noise": 1},
    )


def rows(header, levels=(0, 20, 40), delimiter=","):
    return header + "".join(f"\n{i}{delimiter}{v}{delimiter}{i + 3}" for i, v in enumerate(levels)) + "\n"


def sweeps_of(data):
    return [sweep.current.tolist() for sweep in data]


@pytest.mark.parametrize(
    ("column", "scale"),
    [
        *((name, 1) for name in ("V_mV", "V mV", "Vm", "V_m", "Vm_mV", "voltage", "V in mV", "membrane.V")),
        *((name, 1e-3) for name in ("V_V", "Vm (V)", "Vcmd_V")),
    ],
)
def test_names_of_the_voltage(column, scale, table):
    gated, expected = model(V="mV"), Likelihood(model(V="mV"), table(rows("time (ms),V (mV),current")))()
    data = table(rows(f"time (ms),{column},current", np.array([0, 20, 40]) * scale))
    assert Likelihood(gated, data)() == pytest.approx(expected, rel=1e-12)
    assert set(units_assumed(gated, data).values()) <= {"mV" if scale == 1 else "V"}


@pytest.mark.parametrize("name", ["Vm", "V_mV"])
def test_a_stimulus_of_the_model_may_have_such_a_name(name, table):
    expected = Likelihood(model(V="mV"), table(rows("time (ms),V,current")))()
    for column in (name, "V", "V (mV)"):
        for unit in ("mV", ""):
            assert Likelihood(model(**{name: unit}), table(rows(f"time (ms),{column},current")))() == expected
    assert list(table(rows(f"time,{name},current")).stimuli) == [name]


def test_a_ligand_is_converted_but_never_guessed(table):
    expected = Likelihood(model(ATP="uM"), table(rows("time (ms),ATP,current")))()
    assert Likelihood(model(ATP="uM"), table(rows("time (ms),ATP_mM,current", (0, 0.02, 0.04))))() == expected
    with pytest.raises(InputError, match="needs the stimulus 'ATP'"):
        Likelihood(model(ATP="uM"), table(rows("time,GABA_uM,current")))
    with pytest.raises(InputError, match="it could be any of Vm, Vcmd"):
        Likelihood(model(V="mV"), table("duration,Vm,Vcmd,current\n1,0,0,1\n"))


def test_units_without_brackets_between_spaces(table):
    data = table(rows("time ms V mV I nA", delimiter=" "))
    assert (data.units, data.current.tolist()) == ({"time": "ms", "current": "nA"}, [3, 4, 5])


@pytest.mark.parametrize("column", ["I (pA/pF)", "current [pA/pF]", "I_pA/pF", "J (µA/µF)", "I (A/F)"])
def test_a_current_density_is_read_with_a_warning(column, table):
    with pytest.warns(MacroirWarning, match="density .* cell of 1 pF"):
        data = table(rows(f"time (ms),V,{column}"))
    assert Likelihood(model(V="mV"), data)() == Likelihood(model(V="mV"), table(rows("time (ms),V,I (pA)")))()


def test_a_current_wins_over_its_density(table):
    assert table("duration,I (pA/pF),IN 0 (pA)\n1,2,30\n").current.tolist() == [30]


def test_myokit(table):
    text = rows('"engine.time","membrane.V","ikr.IKr"')
    expected = Likelihood(model(V="mV"), table(rows("time (ms),V,current")))()
    assert Likelihood(model(V="mV"), table(text, units={"time": "ms"}))() == expected
    with pytest.warns(MacroirWarning, match="Myokit's time is usually in ms"):
        table(text)
    with pytest.raises(InputError, match="could each be the current"):
        table(rows("engine.time,ina.INa,ikr.IKr"))


@pytest.mark.parametrize(
    ("headers", "name", "unit", "levels"),
    [
        ("-40 mV,0 mV,+20 mV", "V", "mV", [-40, 0, 20]),
        ("−40mV,0,20.5mV", "V", "mV", [-40, 0, 20.5]),
        ("'-40 mV (pA),-40 mV (pA),0.02 V (pA)", "V", "mV", [-40, -40, 20]),
        ("I (-40 mV),I (0 mV),I (20 mV)", "V", "mV", [-40, 0, 20]),
        ("V=-40 mV,V=0 mV,V=20 mV", "V", "mV", [-40, 0, 20]),
        ("I_-40mV,I_0mV,I_20mV", "V", "mV", [-40, 0, 20]),
        ("I -40 mV,I 0 mV,I 20 mV", "V", "mV", [-40, 0, 20]),
        ('"0,5 µM",10 uM,1 mM', "concentration", "µM", [0.5, 10, 1000]),
        ("1 uM ATP,ATP 10 uM,ATP-100uM", "ATP", "uM", [1, 10, 100]),
    ],
)
def test_a_column_per_level(headers, name, unit, levels, table):
    data = table(f"time (ms),{headers}\n0,1,2,3\n1,4,5,6\n2,7,8\n")
    assert sweeps_of(data) == [[1, 4, 7], [2, 5, 8], [3, 6]]
    assert ([sweep.stimuli[name][0] for sweep in data], data.units[name]) == (levels, unit)


def test_levels_of_no_named_ligand_go_to_the_one_that_is_lacking(table):
    text, long = (
        "time (ms),10 uM,0.03 mM\n0,1,2\n1,3,4\n",
        "sweep,duration (ms),ATP,I\n0,1,10,1\n0,1,10,3\n1,1,30,2\n1,1,30,4\n",
    )
    expected = Likelihood(model(ATP="uM"), table(long))()
    assert Likelihood(model(ATP="uM"), table(text))() == pytest.approx(expected)
    both = model(ATP="uM", Mg="mM")
    assert Likelihood(both, table(text, stimuli={"Mg": 0}))() == pytest.approx(expected)
    with pytest.raises(InputError, match="needs the stimulus"):
        Likelihood(both, table(text))


def test_other_tables_of_levels(table):
    assert sweeps_of(table("-40 mV,0 mV\n1,2\n3,4\n", rate=1000)) == [[1, 3], [2, 4]]
    assert read({"time": [0, 1], "-40 mV": [1, 2]}).stimuli["V"].tolist() == [-40, -40]
    assert table("duration,I at -40 mV (pA)\n1,2\n").stimuli == {}
    assert table("duration,1 uM (nA),2 uM (pA)\n1,2,3\n").current.tolist() == [2, 0.003]
    assert sweeps_of(table("duration,-40 mV,0\nms,pA,pA\n1,2,3\n")) == [[2], [3]]
    assert table("duration,-40 mV (nA),0 mV\n1,2,3\n")[1].units["current"] == "nA"
    assert list(table("duration,I at 0 mV (pA),K 140 mM\n1,2,3\n").stimuli) == ["K 140 mM"]
    assert list(table("duration,Trace_1_1_1_1 (pA),10 uM\n1,2,3\n").stimuli) == ["10 uM"]
    assert list(table("duration,IN 0 (pA),340,380\n1,2,3,4\n").stimuli) == ["340", "380"]
    with pytest.warns(MacroirWarning, match="plain numbers are read as sweeps"):
        assert sweeps_of(table("time,-40,-20\n0,1,2\n1,3,4\n")) == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        ("10 uM,-40 mV", "not levels of one stimulus"),
        ("10 uM ATP,10 uM GABA", "not levels of one stimulus"),
        ("control (pA),10 uM (pA),30 uM (pA)", "could each be the current"),
        ("10 uM,30", "'30' needs a unit"),
        ('"1,000 uM",10 uM', "decimals or thousands"),
        ("control,10 uM,30 uM", "'control' has neither a level nor a unit"),
    ],
)
def test_bad_levels(headers, message, table):
    with pytest.raises(InputError, match=message):
        table(f"duration,{headers}\n1,2,3" + ",4" * headers.startswith("control") + "\n")


def test_patchmaster_labels_as_headers(table):
    data = table("time (s),Trace_1_1_1_1,Trace_1_1_2_1\n0,1e-12,2e-12\n1,3e-12,4e-12\n")
    assert (sweeps_of(data), data.units["current"]) == ([[1e-12, 3e-12], [2e-12, 4e-12]], "A")
    headers = [
        f"Trace_1_{series}_{sweep}_{trace}"
        for series in (1, 2)
        for sweep in (9, 10)
        for trace in ("1 (pA)", "2 (mV)")
    ]
    text = f"duration,{','.join(headers)}\n1,1,2,3,4,5,6,7,8\n"
    data = table(text, series="Series_1_2")
    assert (sweeps_of(data), data.stimuli["V"].tolist()) == ([[5], [7]], [6, 8])
    with pytest.raises(InputError, match="choose a series"):
        table(text)
    two_channels = "duration,Trace_1_1_1_1 (pA),Trace_1_1_1_2 (pA)\n1,5,6\n"
    assert sweeps_of(table(two_channels, channel=1)) == [[6]]
    with pytest.raises(InputError, match="choose a channel"):
        table(two_channels)


def export(series=(2,), sweeps=2, voltage=False):
    lines = []
    for number in series:
        lines.append(f"Series_1_{number}")
        for sweep in range(1, sweeps + 1):
            lines.append(f'Sweep_1_{number}_{sweep},  6.114596920E+04, 16:59:05.969, "X"')
            lines.append('"Index", "Time[s]"       , "I-mon[A]"      ' + ', "Time[s]" , "V-mon[V]"' * voltage)
            for i in range(3):
                cells = [i * 5e-5, number * sweep * 1e-12] + [i * 5e-5, -0.08 + 0.01 * i * sweep] * voltage
                lines.append(f"{i:7d}" + "".join(f", {cell:16.9E}" for cell in cells))
            lines.append("")
    return "\n".join(lines)


@pytest.mark.parametrize(
    "resave",
    [
        str.encode,
        lambda text: text.replace(', "Time[s]"       ,', '," ""Time[s]""   ",').encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", "\t").encode(),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: (
            text.replace("Sweep_1_2_1", "Trace_1_2_1_1").replace("Sweep_1_2_2", "Trace_1_2_2_1").encode()
        ),
    ],
)
def test_patchmaster_export(resave, table):
    data = table(resave(export()), "t.asc")
    assert (sweeps_of(data), data.stimuli, data.sample_rate) == ([[2e-12] * 3, [4e-12] * 3], {}, 20_000)
    assert data.units == {"time": "s", "current": "A"}


def test_patchmaster_export_with_series_and_a_voltage(table):
    text = export(series=(2, 3), voltage=True)
    data = table(text, "t.asc", series=1, stimuli={"V (mV)": "V-mon"})
    assert_allclose([data[1].current * 1e12, data[1].stimuli["V"]], [[6] * 3, [-80, -60, -40]])
    with pytest.raises(InputError, match="choose a series"):
        table(text, "t.asc")
    with pytest.raises(InputError, match="cut short"):
        table(export()[:-2], "t.asc")
    with pytest.raises(InputError, match="sweep 1_2_2: line 12, column 'I-mon.A.': 'x' is not a number"):
        table(export().replace("1.000000000E-04,  4.000000000E-12", "1E-4, x"), "t.asc")


def test_the_awkward_tables(shared):
    folder = shared / "data/awkward"
    assert sweeps_of(read(folder / "two_sweeps.asc")) == [[1e-12] * 3, [2e-12] * 3]
    data = read(folder / "labelled_sweeps.csv", protocol=folder / "labelled_protocol.csv")
    assert_array_equal(data.stimuli["ATP"], -data.current)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("1.5\n-2\n3e1\n", None),
        ("1,5\r\n-2\r\n30", None),
        ("  1.5  \n -2\n 30\n", None),
        ("1.5,\n-2,\n30,\n", None),
        ("# cell 3\ntrace\n1.5\n-2\n30\n", None),
        ("nA\n1.5\n-2\n30\n", "nA"),
    ],
)
def test_one_bare_column(text, unit, table):
    data = table(text, rate="10 kHz")
    assert (data.current.tolist(), data.rate, data.units.get("current")) == ([1.5, -2, 30], 10_000, unit)


@pytest.mark.parametrize("delimiter", [",", "\t", " ", ";", ", "])
@pytest.mark.parametrize(
    "columns",
    [
        {"0": "time (ms)", "1.5": "current"},
        {"#1": "time (ms)", "column 2": "current"},
        {"1": "time (ms)", "2": "current"},
        {"0": "time (ms)", "1": "current"},
        ["time (ms)", "current"],
    ],
)
def test_a_table_without_a_header_keeps_its_first_sample(columns, delimiter, table):
    data = table("0,1.5\n0.1,2\n0.2,3\n".replace(",", delimiter), columns=columns)
    assert (data.current.tolist(), data.rate) == ([1.5, 2, 3], 10_000)


def test_columns_that_pandas_numbered(table):
    names = {"0": "time", "1": "current"}
    assert table("0,1\n0.0,5\n0.1,6\n", columns=names).current.tolist() == [5, 6]
    assert table(",0,1\n0,0.0,5\n1,0.1,6\n", columns=names).current.tolist() == [5, 6]
    assert table("0,1\n0.1,5\n0.2,6\n", columns=names).current.tolist() == [1, 5, 6]
    with pytest.warns(MacroirWarning, match="first row, 0, is read as a sample"):
        assert table("0\n1.5\n", columns={"0": "current"}, rate=10).current.tolist() == [0, 1.5]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1\n2\n", {}, "no header row.*`rate`"),
        ("0,15\n1,17\n2,12\n", {"rate": 10}, "no header row.*by position"),
        ("V (mV)\n1\n2\n", {"rate": 10}, "a unit of current is needed"),
        ("0,5\n1,6\n", {"columns": {"#3": "time"}}, "no column '#3'"),
        ("0,5\n1,6\n", {"columns": {"#2": "current"}}, "do not include a 'time'"),
        ("0,5,7\n1,6,7\n", {"columns": {"1": "time", "2": "current"}}, "'1' names no column"),
        ("inf\n2\n3\n", {"rate": 10}, "line 1.*infinite"),
        ("0,1.5x\n1,2\n", {"columns": ["time", "current"]}, "line 1.*'1.5x' is not a number"),
        ("1\n2\nx\n", {"rate": 10}, "line 3.*'x' is not a number"),
    ],
)
def test_bad_tables_without_a_header(text, options, message, table):
    with pytest.raises(InputError, match=message):
        table(text, **options)


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def write(**sheets):
        book = openpyxl.Workbook()
        for title, cells in sheets.items():
            sheet = book.create_sheet(title)
            for row in cells:
                sheet.append(row)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return write


SHEET = [
    ['cell "3", day 2'],
    [],
    ["time (ms)", "ATP (µM)", "I (pA)"],
    [0, 0, 1.234],
    [0.1, 10],
    [0.2, 10, -1 / 4],
]


def test_a_workbook(workbook, cli):
    path = workbook(notes=[["temperature", 22]], cell=SHEET)
    data = read(path)
    assert_array_equal([data.current, data.stimuli["ATP"]], [[1.234, np.nan, -0.25], [0, 10, 10]])
    assert cli("info", path, "--json")[1]["rate"] == 10_000
    path = workbook(a=SHEET, b=[["duration", "current"], [1, 7]])
    assert read(path, series="b").current.tolist() == [7]
    with pytest.raises(InputError, match="(?s)choose a series.*1  a.*2  b"):
        read(path)
    with pytest.raises(InputError, match=r"t.xlsx: line 7, column 'I \(pA\)': 'x' is not a number"):
        read(workbook(a=[*SHEET, [0.3, 1, "x"]]))
    with pytest.warns(MacroirWarning, match="formulas have no stored result"):
        read(workbook(a=[*SHEET, [0.3, 1, "=C4"]]))


def test_protocols_and_dwells_in_a_workbook(workbook):
    protocol = workbook(a=[["time (ms)", "ATP"], [0, 0], [1, 5]])
    assert read({"duration (ms)": 1, "current": [1, 2]}, protocol=protocol).stimuli["ATP"].tolist() == [0, 5]
    assert macroir.read_dwells(workbook(a=[["class", "duration"], [0, 1.5], [1, 2]])).duration.tolist() == [
        1.5,
        2,
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xml: xml + b" " * (12 << 20), "unpacks to 12 MB"),
        (lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml, "XML entities"),
        (lambda xml: xml.replace(b'<row r="6"', b'<row r="999999999"'), "too large"),
        (lambda xml: xml[:-40], "cannot read it as a spreadsheet"),
    ],
)
def test_bad_workbooks(change, message, workbook):
    path = workbook(a=SHEET)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, change(content) if name.endswith("sheet2.xml") else content)
    with pytest.raises(InputError, match=f"t.xlsx: .*{message}"):
        read(path)


def labelled(labels):
    return "sweep,duration (ms),current\n" + "".join(f"{label},1,{i}\n" for i, label in enumerate(labels))


def doses(labels):
    return "sweep,time (ms),ATP\n" + "".join(f"{label},0,{10**i}\n" for i, label in enumerate(labels))


@pytest.mark.parametrize(
    ("recording", "protocol", "sweeps", "expected"),
    [
        (labelled("123"), doses("231"), None, [100, 1, 10]),
        (labelled("123"), doses(["2.0", "03", "1"]), [2, 0], [10, 100]),
        (labelled("bca"), doses("ABC"), None, [10, 100, 1]),
        (labelled("1234"), doses("42"), [1, 3], [10, 1]),
        (labelled("13"), doses("321"), None, [100, 1]),
        (labelled("12"), doses("7"), None, [1, 1]),
        ("duration (ms),I2,I1\n1,0,0\n", doses("12"), None, [10, 1]),
        ("duration (ms),I,I\n1,0,0\n", doses("01"), None, [1, 10]),
    ],
)
def test_sweeps_are_paired_by_label(recording, protocol, sweeps, expected, table):
    assert table(recording, protocol=protocol, sweeps=sweeps).stimuli["ATP"].tolist() == expected


@pytest.mark.parametrize(
    ("recording", "protocol"),
    [
        (labelled("012"), doses("123")),
        (labelled(["s9", "s10", "s11"]), doses("123")),
        ("duration (ms),I,I,I\n1,0,0,0\n", doses("123")),
        ("duration (ms),I,I,I\n1,0,0,0\n", doses(["low", "middle", "high"])),
    ],
)
def test_other_labels_are_paired_by_order_with_a_warning(recording, protocol, table):
    with pytest.warns(MacroirWarning, match="paired by order"):
        assert table(recording, protocol=protocol).stimuli["ATP"].tolist() == [1, 10, 100]


@pytest.mark.parametrize(
    ("recording", "protocol"),
    [
        (labelled("012"), doses("231")),
        (labelled("201"), doses("123")),
        ("duration (ms),I,I\n1,0,0\n", doses("21")),
    ],
)
def test_other_labels_out_of_order_are_refused(recording, protocol, table):
    with pytest.raises(InputError, match="not in ascending order"):
        table(recording, protocol=protocol)


def test_bare_times_of_a_protocol_are_in_the_unit_of_the_recording(table):
    protocol = "time,ATP\n0,0\n1,5\n"
    data = table("duration (ms),current\n1,0\n1,0\n", protocol=protocol)
    assert data.stimuli["ATP"].tolist() == [0, 5]
    with pytest.warns(MacroirWarning, match=r"recording's \(ms\), not the model's \(s\)"):
        warn_of_bare_times(model(ATP="uM"), data.bin(2))
    warn_of_bare_times(model(ATP="uM"), table("duration (s),current\n1,0\n1,0\n", protocol=protocol))
