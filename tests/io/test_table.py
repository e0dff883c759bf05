import gzip
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from macroir import InputError, MacroirWarning, Recording, read
from macroir._files import read_text
from macroir._io.tables import delimited
from samples import FIXTURES

CLEAN = "time (ms),ATP (µM),current (pA)\n0,0,1.5\n0.5,10,\n1,10,-1234.25\n"


@pytest.fixture
def table(tmp_path):
    def load(content, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(tmp_path / "t.csv", **options)

    return load


RESAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
    },
    "title in another code page": "細胞、1\n".encode("shift_jis") + CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",\n", ",nan\n").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "titles": "Current, patch 3\nTime,12:30\nsep=,\n,,\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN.replace("\n0.5", "\n# ATP on\n0.5"),
    "numpy header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "index column": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "notes": "".join(
        f"{line},{note}\n"
        for line, note in zip(CLEAN.splitlines(), ["notes", "ok", "", '"a, b"'], strict=True)
    ),
    "upper case": CLEAN.upper(),
    "greek mu": CLEAN.replace("µ", "μ"),
    "minus sign": CLEAN.replace("-", "−"),
    "row of units": CLEAN.replace("time (ms),ATP (µM),current (pA)", "time,ATP,current\nms,µM,pA"),
    "units twice": CLEAN.replace("(pA)\n", "(pA)\nms,uM,pA\n"),
    "full-width brackets": CLEAN.replace("(", "（").replace(")", "）"),
    "common names": CLEAN.replace("time (ms)", "t [ms]").replace("current (pA)", "Im/pA"),
    "suffixed units": CLEAN.replace("time (ms)", "time_ms").replace("current (pA)", "I_pA"),
    "any name with a unit of current": CLEAN.replace("current", "IN 0"),
    **{
        f"missing as {word}": CLEAN.replace(",\n", f",{word}\n")
        for word in ("NaN", "NA", "#N/A", "null", "-", " ")
    },
}


@pytest.mark.parametrize("kind", RESAVED)
def test_resaved_tables(kind, table):
    data = table(RESAVED[kind])
    data = Recording.combine([table(CLEAN), data])[1]
    assert_array_equal(
        [data.current, data.stimuli["ATP"], data.duration], [[1.5, np.nan, -1234.25], [0, 10, 10], [0.5] * 3]
    )


def test_a_column_without_any_current_is_called_out(table):
    with pytest.warns(MacroirWarning, match="nothing is observed"):
        table("duration,current\n1,\n")


def test_other_names_are_mapped(table):
    data = table(
        "Zeit,c,x,junk\n0,1,2,3\n1,1,2,\n",
        columns={"zeit": "time (ms)", "c": "ATP (mM)", "x": "current", "junk": None},
    )
    assert (data.units, list(data.stimuli)) == ({"time": "ms", "ATP": "mM"}, ["ATP"])
    with pytest.raises(InputError, match="unknown column 'ATPP'"):
        table(CLEAN, columns={"ATPP": "x"})


@pytest.mark.parametrize(
    "names",
    ["sweep 1,sweep 2", "Trace #1 (pA),Trace #2 (pA)", "current,current", "current,current.1", "I1,I2"],
)
def test_a_column_per_sweep(names, table):
    data = table(f"time,{names},V1 (mV),V2 (mV),ATP\n0,1,4,-80,-70,9\n1,2,5,-80,-70,9\n2,3,,-80,,9\n")
    assert [sweep.current.tolist() for sweep in data] == [[1, 2, 3], [4, 5]]
    assert_array_equal([data.stimuli["V"], data.stimuli["ATP"]], [[-80] * 3 + [-70] * 2, [9] * 5])


def test_a_rate_stands_in_for_times(table):
    assert table("current\n1\n2\n", rate=2e4).rate == 2e4
    with pytest.raises(InputError, match="already sets the timing"):
        table(CLEAN, rate=2e4)
    with pytest.raises(InputError, match="line 4.*may be a missing sample"):
        table("current\n1\n\n2\n", rate=2e4)


@pytest.mark.parametrize(
    ("step", "start", "spell"),
    [
        (1e-4, 0, repr),
        (1e-4, 1234.5, repr),
        (1 / 30000, 0, "{:.6f}".format),
        (1 / 30000, 0, "{:.5f}".format),
        (1 / 3000, 2, "{:g}".format),
        (2.5e-4, 0, "{:.4f}".format),
        (1 / 44100, 0, "{:.6e}".format),
        (5e-5, 0, lambda t: repr(float(np.float32(t)))),
        (5e-5, 0, lambda t: str(np.float32(t))),
    ],
)
def test_rounded_times_give_one_exact_step(step, start, spell, table):
    data = table("time (s),current\n" + "".join(f"{spell(start + i * step)},0\n" for i in range(5000)))
    assert set(data.duration) == {step}


@pytest.mark.parametrize(
    "times", [[0, 10, 21], [0, 1, 2, 4, 5, 6, 7, 8, 9, 10, 11], [0, 10, 21, *range(30, 200, 10)]]
)
def test_uneven_times_are_kept_with_a_warning(times, table):
    with pytest.warns(MacroirWarning, match="uneven"):
        data = table("time,current\n" + "".join(f"{t / 1000},0\n" for t in times))
    assert_allclose(data.time * 1000, times)


def test_a_table_longer_than_one_chunk(table):
    rows = [f"{i // 100_000},0.001,{i}.5" for i in range(200_000)]
    assert_array_equal(table("sweep,duration,current\n" + "\n".join(rows)).current, np.arange(200_000) + 0.5)
    with pytest.raises(InputError, match="line 200002, column 'current': 'x' is not"):
        table("sweep,duration,current\n" + "\n".join([*rows, "1,1,x"]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("duration,current\n", "no rows"),
        ("1,2\n3,4\n", "no header row"),
        (b"\x00\x00\x02\xff" * 9, "not a text file"),
        (b"PK\x03\x04", "spreadsheet"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (CLEAN + "1.5,1", "line 5: the row has 2 cells.*cut short"),
        ("duration,current\n0,5,1,5\n", "line 2.*decimal comma"),
        ('duration,current\n1,"2\n', "quoting is broken"),
        ("duration\tcurrent\n1\t1,234\n", "'1,234' is ambiguous"),
        ("duration;current\n0,5;1.5\n", "line 2, column 'current'.*decimal mark"),
        ("duration,current\n1,1\n-1,1\n", "line 3, column 'duration': the duration -1.0 is negative"),
        ("duration,current\n0,1\n", "line 2.*duration is zero"),
        ("duration,current\n1,inf\n", "line 2.*infinite"),
        ("duration,current\n1,1_0\n", "'1_0' is not a number"),
        ("duration,V,current\n1,1,1\n1,,1\n", "line 3, column 'V': the value is missing"),
        ("duration,V,current\n1,1O,1\n1,10,1\n", "line 2, column 'V': '1O' is not a number"),
        ("duration (pA),current\n1,1\n", "'pA' is a unit of current"),
        ("duration,V,V,current\n1,1,1,1\n", "could each be the stimulus V"),
        ("duration,a (pA),b (pA)\n1,1,1\n", "could each be the current"),
        ("duration (s),current\nms,pA\n1,1\n", "has another unit"),
        ("time,current\n0,1\n", "one time alone"),
        ("time,current\n0,1\n1,1\n0,1\n", "line 4.*add a sweep column"),
        ("time,duration,current\n0,1,1\n1,1,1\n5,1,1\n", "line 4.*does not follow from the durations"),
        ("interval,duration,current\n0,1,1\n0,1,2\n", "line 3.*must repeat its current"),
        ("sweep,duration,current\n0,1,1\n1,1,1\n0,1,1\n", "line 4.*starts again"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_bad_tables_are_named(content, message, table):
    with pytest.raises(InputError, match=f"t.csv: .*{message}"):
        table(content)


def test_macrodr_files_must_agree(table, tmp_path):
    steps = tmp_path / "steps.txt"
    steps.write_text("i_step,time,i_sub_step,number_of_samples,c\n0,0,0,2,0\n1,0,0,0.5,0\n1,0,1,1.5,8\n")
    options = {"protocol": steps, "rate": 1000, "columns": {"c": "ATP"}}
    data = table("i_step,patch_current\n0,1\n1,nan\n", **options)
    assert_allclose([data.duration, data.stimuli["ATP"], data.current], [[2e-3, 2e-3], [0, 6], [1, np.nan]])
    reordered = table("A title\npatch_current,remark,i_step\n1,good,0\nnan,lost,1\n", **options)
    assert_array_equal(reordered.current, data.current)
    with pytest.raises(InputError, match="1 currents, but .* has 2 steps"):
        table("i_step,patch_current\n0,1\n", **options)
    with pytest.raises(InputError, match="pair of files"):
        table("i_step,patch_current\n0,1\n")


@pytest.mark.slow
def test_a_table_may_be_wide_up_to_a_limit(table):
    def wide(sweeps):
        return (
            "time"
            + "".join(f",I{i}" for i in range(sweeps))
            + "".join(f"\n{t}" + ",1" * sweeps for t in (0, 1))
        )

    assert len(table(wide(2000))) == 2000
    with pytest.raises(InputError, match="line 2: the row has 20,001 cells; the limit is 20,000"):
        table("a title\n" + wide(20_000))


def test_a_markdown_fence_is_no_row(table):
    assert_array_equal(table(f"```csv\n{CLEAN}```\n").current, table(CLEAN).current)


@pytest.mark.parametrize("header", ["Sweep #", "Episode", "sweep_number", "Sweep No."])
def test_other_names_of_the_sweep_column(header, table):
    assert len(table(f"{header},duration,current\n1,1,0\n2,1,0\n")) == 2


def test_a_unit_that_contradicts_the_file_is_noticed(table):
    table(CLEAN, units={"ATP": "uM"})
    with pytest.warns(MacroirWarning, match="current is stated to be in pA, but .* nA"):
        assert table(CLEAN, units={"current": "nA"}).units["current"] == "nA"


def test_a_saved_result_is_not_taken_for_a_table():
    with pytest.raises(InputError, match="fit.json: this is a saved fit, not a table"):
        read(FIXTURES / "format1" / "fit.json")


@pytest.mark.parametrize(
    "text",
    ["1.\n2.\n", "t,I (µA)\n0,1\n", "Ячейка\nt;I (µA)\n0;1\n", "t,−40mV\n0,1\n", "% é\n1.5\n", "#*#\n.1\n"],
)
def test_short_texts_are_not_taken_for_another_encoding(text, tmp_path):
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-32"] + ["cp1252"] * (max(text) < "\u0100")
    for encoding, end in itertools.product(encodings, ["", "\n"]):
        (tmp_path / "t").write_bytes((text + end).encode(encoding))
        assert read_text(tmp_path / "t") == text + end


def test_a_micro_sign_in_another_code_page_is_never_converted_wrongly(table):
    data = table(CLEAN.encode("cp850"))
    assert data.stimuli["ATP"].tolist() == [0, 10, 10]
    with pytest.raises(InputError, match="not a known unit"):
        Recording.combine([table(CLEAN), data])


def test_a_short_last_number_is_read_and_doubted_only_if_it_begins_like_those_above(table):
    text = "duration,current\n" + "1,-12.345\n" * 20
    assert table(text + "1,0").current[19:].tolist() == [-12.345, 0]
    assert table(text + "1,-1\n").current[-1] == -1
    with pytest.warns(MacroirWarning) as caught:
        assert table(text + "1,-1").current[-1] == -1
    assert [warning.message.code for warning in caught] == ["cut-short"]


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")])
def test_later_chunks_of_a_table_are_read_like_the_first(delimiter, mark, table, monkeypatch):
    rng = np.random.default_rng(0)
    current = np.where(rng.random(400) < 0.2, np.nan, rng.normal(size=400))
    lines = [f"s{row // 100}.5|0.5|{value!r}|{row}" for row, value in enumerate(current.tolist())]
    lines.insert(250, "|||")
    text = "\n".join(["sweep|duration|current|V", *lines]).replace(".", mark).replace("|", delimiter)
    monkeypatch.setattr(delimited, "_CHUNK", 300)
    data = table(text if delimiter == " " else text.replace("nan", ""))
    assert_array_equal([data.current, data.stimuli["V"]], [current, np.arange(400)])
    assert len(data) == 4


def test_columns_that_are_empty_or_text_in_the_first_chunks(table, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK", 100)
    rows = [f"0.5,{row if row > 50 else ''},{row},{'on' * (row % 30 == 3)},\n" for row in range(100)]
    text = "duration,Im,V,note,unused\n" + "".join(rows)
    data = table(text)
    assert_array_equal(data.current, np.where(np.arange(100) > 50, np.arange(100), np.nan))
    assert list(data.stimuli) == ["V"]
    with pytest.raises(InputError, match="line 5, column 'note': 'on' is not a number"):
        table(text + "0.5,1,1,7,\n")
    with pytest.raises(InputError, match="line 42, column 'sweep': the label is missing"):
        table("duration,current,sweep\n" + "0.5,,a\n" * 40 + "0.5,1,\n" * 40)
