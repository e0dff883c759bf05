"""Coverage-guided fuzzing of one parser: python tests/fuzz.py PARSER [libFuzzer's options]."""

import io
import struct
import sys
import tempfile
import warnings
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["macroir"]):
    import macroir
    from macroir._experiment.loading import read_experiment  # It is loaded here so that it is instrumented.

FIXTURES = Path(__file__).with_name("fixtures")
WORKSHEET = "xl/worksheets/sheet1.xml"


def expression(path):
    text = path.read_bytes().decode(errors="replace")
    model = macroir.Model(states=["A", "B"], stimuli={"V": "mV"}, parameters={"k": 2}, rates={"A -> B": text})
    model.rate_matrix({"V": -3})


def model(path):
    loaded = macroir.Model.load(path)
    assert macroir.Model(**loaded.to_dict()) == loaded


def table(path, **options):
    data = macroir.read(path, **options)
    assert len(data.current) == len(data.duration) == data.intervals


def headerless(path):
    with suppress(macroir.InputError):
        table(path, rate=1000)
    table(path, columns={"#1": "time", "2": "current"})


def protocol(path):
    table({"sweep": [1, 1, 2, 2], "duration (ms)": 1, "current": [1, 2, 3, 4]}, protocol=path)


def workbook(path):
    """The input is the worksheet's XML, since a mutated archive would only ever fail its checksums."""
    sheet = path.read_bytes()
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (workbook_parts() | {WORKSHEET: sheet}).items():
            archive.writestr(name, content)
    table(path)


@cache
def workbook_parts():
    import openpyxl

    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [["a title"], ["time (ms)", "-40 mV", "0 mV"], [0, 1.5, "#N/A"], [0.5, 2, "=B4"], [1, 3]]:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def experiment(path):
    """A name with a folder is skipped, so that only the files beside the experiment file are ever opened."""
    if not set(path.read_bytes()) & set(b"/\\~"):
        rows = "".join(f"{s},1,{s * 20 * (i > 2)},{i > 2:d},{i}\n" for s in (1, 2) for i in range(6))
        path.with_name("a.csv").write_text("sweep,duration (ms),V (mV),ATP (uM),current\n" + rows)
        path.with_name("b.csv").write_text("class,duration (ms)\n0,1\n1,2\n0,3\n1,4\n0,2\n")
        assert read_experiment(path)


def dwells(path):
    found = macroir.read_dwells(path)
    assert found.duration.min() >= 0
    assert found.with_resolution(0.5, 20).duration.min() > 0.49


# For each parser: the function to run, the name of the file that it reads, and valid inputs to start from.
PARSERS = {
    "expression": (expression, "a.txt", ["k * exp(-V / 2.5e1) ** 2 + sqrt(k) - log(exprel(V))"]),
    "model": (model, "a.toml", [str(macroir.Model.load(name)) for name in ("cco", "herg", "p2x2_I")]),
    "table": (
        table,
        "a.csv",
        [
            (FIXTURES / "cco_10.csv").read_text()[:300],
            'title\nt;V1 [mV];V2 [mV];I1;I2\nms;;;pA;pA\n0;1;2;"1.234,5";#N/A\n0,5;1;2;3;4\n',
            "time (s)\tcurrent\n" + "".join(f"{i / 3000:.5f}\t1\n" for i in range(12)),
            "t,-40 mV,I (+20mV),0\n0,1,2,3\n1,1,2,\n",
            "time_ms,10 uM ATP (pA),1 mM ATP (pA)\n0,1,2\n1,1,2\n",
            "time,Trace_1_1_1_1,Trace_1_1_1_2 (V),Trace_1_1_2_1,Trace_1_1_2_2 (V)\n0,1e-9,1,0,1\n1,0,1,0,1\n",
            '"engine.time","membrane.V","ikr.IKr",I (pA/pF)\n0,1,2,3\n1,1,2,3\n',
            "duration (ms),current,macroir sample rate (Hz),macroir sample "
            "interval (ms),macroir lowpass 1 (Hz),"
            "macroir poles 1,macroir averaged,macroir format\n1,1,1e4,0,2000,4,3,2\n",
        ],
    ),
    "headerless": (headerless, "a.txt", ["pA\n1,5\n-2,25\n", "0 1.5\n1 2\n", ",0,1\n0,0,5\n1,1,6\n2,2,7\n"]),
    "protocol": (protocol, "a.csv", ["sweep,time (ms),ATP (uM)\n2,0,0\n2,1,1\n1.0,0,0\n1.0,0.5,10\n"]),
    "patchmaster": (
        table,
        "a.asc",
        [
            "Series_1_2\n"
            + "".join(
                f'Sweep_1_2_{n}, 6.1E+04\n"Index", "Time[s]", "I-mon[A]", "Time[s]", "V-mon[V]"\n'
                "0, 0, 1E-12, 0, -8E-02\n1, 5E-05, 2E-12, 5E-05, 0\n\n"
                for n in (1, 2)
            )
        ],
    ),
    "workbook": (workbook, "a.xlsx", [workbook_parts()[WORKSHEET]]),
    "experiment": (
        experiment,
        "a.toml",
        [
            'format = 1\nbin = "2ms"\nresolution = "30us"\n[[data]]\nfile = "b.csv"\nstimulus = {x = 1}\n'
            '[[data]]\nfile = "a.csv"\nlowpass = ["100:3", 200]\nsample-rate = 1e4\naverage = true\n',
            '[[data]]\nfile = "a.csv"\nsweeps = [1]\nleak-sweeps = '
            '0\nexchange-time = "ATP=1ms"\ncrop = "1:5"\n',
            '[[data]]\nfile = "a.csv"\nleak-range = [":2", "4:"]\nbin-growing = 1\nblank-steps = 0.5\n',
        ],
    ),
    "dwells": (
        dwells,
        "a.csv",
        [
            "sweep,class,duration (ms),ATP\n0,0,1.5,1\n0,1,2,1\n1,,3,2\n",
            "class,duration (ms),macroir unusable,macroir resolution (us),macroir critical time,macroir "
            "chs vectors,macroir format\n" + "".join(f"{n % 2},2,{int(n == 3)},30,4,1,2\n" for n in range(6)),
            "Trace,State,Level,Event Start Time (ms),Amplitude (pA),Dwell Time (ms),ATP "
            "(uM)\n1,A,1,0,N/A,2,1\n1,A,0,2,3,1,1\n2,B,1,9,N/A,4,1\n",
        ],
    ),
    "dwt": (dwells, "a.dwt", ["Segment: 1 Dwells: 2 Sampling(ms): 0.1\n\t1\t1.5\n\t0\t20.25\n"]),
    "scn": (dwells, "a.scn", [struct.pack("<3i3f3h3b", 103, 13, 3, 1, 2, 3, 0, 9, 0, 0, 8, 0)]),
}

if __name__ == "__main__":
    parse, name, seeds = PARSERS[sys.argv[1]]
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", macroir.MacroirWarning)
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder, "corpus")).mkdir()
        for index, seed in enumerate(seeds):
            (corpus / str(index)).write_bytes(seed if isinstance(seed, bytes) else seed.encode())

        def run(content):
            Path(folder, name).write_bytes(content)
            with suppress(macroir.InputError):
                parse(Path(folder, name))

        atheris.Setup([sys.argv[0], str(corpus), "-timeout=10", *sys.argv[2:]], run)
        atheris.Fuzz()
