"""Experiment files, which list data files with their options."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from macroir import InputError, Likelihood, Model, Recording, read, read_experiment
from macroir._experiment.entries import is_experiment
from macroir._files import note_inputs, protecting_inputs, write_text

FIRST = '[[data]]\nfile = "cells/a.csv"\n'
TWO_CELLS = """format = 1
bin = "1ms"
blank = "0:1ms"
lowpass = "2kHz"
stimulus = "V (mV)=-60"

[[data]]
file = "cells/a.csv"
stimulus = ["agonist (uM)=10"]
sweeps = [1, 0]

[[data]]
file = 'cells\\b.csv'
protocol = "jump.csv"
lowpass = ["4kHz:3", 1000]
blank = ["5:6"]
bin-growing = 0.2
average = true
"""


@pytest.fixture
def experiment(tmp_path):
    rng = np.random.default_rng(0)
    for name in "ab":
        sweeps = [Recording(rng.normal(-5, size=100), 0.1, units={"time": "ms"}) for _ in range(2)]
        Recording.combine(sweeps).save(tmp_path / f"cells/{name}.csv")
    (tmp_path / "jump.csv").write_text("time (ms),agonist (uM)\n0,0\n2,5\n")
    (tmp_path / "dwells.csv").write_text("class,duration (ms)\n0,1\n1,2\n0,3\n")

    def write(text):
        (tmp_path / "day.toml").write_text(text)
        return tmp_path / "day.toml"

    return write


def by_hand(folder):
    a = read(folder / "cells/a.csv", stimuli={"V (mV)": -60, "agonist (uM)": 10}, sweeps=[1, 0])
    b = read(folder / "cells/b.csv", stimuli={"V (mV)": -60}, protocol=folder / "jump.csv")
    b = b.with_lowpass(4000, poles=3).with_lowpass(1000).average().blank(0, 1).blank(5, 6)
    return [a.with_lowpass(2000).blank(0, 1).bin(1), b.bin_growing(0.2)]


def test_the_keys_do_what_the_methods_do(experiment, tmp_path, cli):
    path = experiment(TWO_CELLS)
    for data, expected in zip(read_experiment(path), by_hand(tmp_path), strict=True):
        assert_array_equal(data.current, expected.current)
        assert (data.lowpass, data.units) == (expected.lowpass, expected.units)
    assert (
        cli("loglik", "cco", path, "--json")[1]["loglik"]
        == Likelihood(Model.load("cco"), by_hand(tmp_path))()
    )


def test_the_command_line_has_the_last_word(experiment, tmp_path, cli):
    path = experiment('bin = "1ms"\n[[data]]\nfile = "cells/a.csv"\ncrop = ":6"\n')
    assert cli("convert", path, "--bin", "2ms", "--out", tmp_path / "out.csv")[0] == 0
    assert read(tmp_path / "out.csv").duration == pytest.approx([2] * 6)


def test_python_takes_the_same_options(experiment, tmp_path):
    path, expected = experiment(TWO_CELLS), by_hand(tmp_path)[0]
    options = {"stimulus": {"V (mV)": -60, "agonist (uM)": 10}, "sweeps": [1, 0], "blank": (None, 1)}
    (alone,) = read_experiment(tmp_path / "cells/a.csv", lowpass=2000, bin="1 ms", **options)
    assert_array_equal(alone.current, expected.current)
    assert [data.intervals for data in read_experiment([path], bin=5, blank=False)] == [4, 2]
    with pytest.raises(InputError, match="unknown option 'bins'; did you mean 'bin'"):
        read_experiment(path, bins=1)
    with pytest.raises(InputError, match="`bin_factor` needs `bin_growing`"):
        read_experiment(tmp_path / "cells/a.csv", bin_factor=2)


def test_names_and_labels(experiment, tmp_path, cli):
    text = 'labels = { genotype = "WT", temperature = 37 }\n' + FIRST + FIRST
    text += 'name = "a in drug"\ncell = "a"\nlabels = { drug = "E-4031", temperature = 22.5 }\n'
    found = read_experiment(experiment(text + '[[data]]\nfile = "dwells.csv"\nname = 7\nresolution = 0.5\n'))
    assert [(data.name, data.cell) for data in found] == [("a", "a"), ("a in drug", "a"), ("7", "7")]
    assert found[0].labels == found[2][0].with_resolution(0.2).labels == {"genotype": "WT", "temperature": 37}
    assert found[1].bin(1)[0].labels == {"genotype": "WT", "temperature": 22.5, "drug": "E-4031"}
    assert Recording.combine(found[:2]).labels == {"genotype": "WT"}
    entries = cli("info", experiment(text), "--labels", "day=3", "--labels", "rig=007", "--json")[1]["data"]
    assert entries[0]["labels"] == {"genotype": "WT", "temperature": 37, "day": 3, "rig": "007"}
    for bad, message in [({"name": " "}, "name cannot be empty"), ({"dose": [1]}, "text or a finite number")]:
        with pytest.raises(InputError, match=message):
            found[0].with_labels(**bad)


def test_a_pattern_lists_each_file_in_the_order_of_its_number(experiment, tmp_path):
    for name in ("10", "9", "[9]", ".hidden"):
        (tmp_path / f"cells/{name}.csv").write_bytes((tmp_path / "cells/a.csv").read_bytes())
    halves = [f"[[data]]\nfile = 'cells\\*.csv'\nsweeps = [{k}]\nlabels = {{half = {k}}}\n" for k in (0, 1)]
    found = read_experiment(experiment("".join(halves)))
    expected = [(name, half) for half in (0, 1) for name in ("9", "10", "[9]", "a", "b")]
    assert [(item.cell, item.labels["half"]) for item in found] == expected
    assert [item.name for item in read_experiment(experiment('[[data]]\nfile = "cells/[9].csv"'))] == ["[9]"]


def test_false_switches_off_a_shared_option(experiment):
    text = 'bin-growing = 1\nbin-factor = 2\n[[data]]\nfile = "cells/a.csv"\nbin-growing = false\n'
    assert read_experiment(experiment(text))[0].intervals == 200


def test_shared_options_skip_the_files_of_the_other_kind(experiment):
    text = 'bin = 1\nstimulus = {"ATP (uM)" = 3}\n' + FIRST + '[[data]]\nfile = "dwells.csv"'
    recording, dwells = read_experiment(experiment(text))
    assert (recording.intervals, dwells.stimuli["ATP"].tolist()) == (20, [3] * 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            FIRST + FIRST + "blank_steps = 1",
            r"entry 2 \(cells/a.csv\): unknown key 'blank_steps'.*'blank-steps'",
        ),
        ("bins = 1\n" + FIRST, "above the first .* unknown key 'bins'"),
        ('[[data]]\nfiel = "x"', "entry 1: unknown key 'fiel'; did you mean 'file'"),
        (FIRST + '[[data]]\nfile = "c.csv"', r"entry 2 \(c.csv\): file: there is no file"),
        (FIRST + 'protocol = "c.csv"', "entry 1 .*: protocol: there is no file"),
        ('[[data]]\nfile = "cells/*.abf"', "there is no file"),
        ('[[data]]\nfile = "cells/[a].csv"', "there is no file"),
        (FIRST + '[[data]]\nfile = "cells/*.csv"', "a.csv is also listed by 'cells/a.csv'"),
        ("[[data]]\nbin = 1", "entry 1: it has no file"),
        ('[[data]]\nfile = "day.toml"', "cannot list another"),
        (FIRST + "bin = [1, 2]", "entry 1 .*`bin`: expected text or a number"),
        (FIRST + "average = 1", "`average`: expected true or false"),
        (FIRST + 'threshold = "x"', "entry 1 .*`threshold`: 'x' is not a number"),
        (FIRST + "bin = 1\nbin-growing = 1", "not allowed with"),
        (FIRST + 'crop = "50:60"', "entry 1 .*`crop`: sweep 0: no interval"),
        (FIRST + '[[data]]\nfile = "dwells.csv"\nbin = 1', "entry 2 .*does not apply to a dwell list"),
        ("format = 2\n" + FIRST, "format 2 is not known"),
        ("format = 1", "needs a ..data.. entry"),
        (str(Model.load("cco")), "looks like a model file"),
        ("[[data]\n", "not valid TOML"),
    ],
    ids=lambda value: value[-20:],
)
def test_errors_name_the_entry(text, message, experiment):
    with pytest.raises(InputError, match=f"day.toml: .*{message}"):
        read_experiment(experiment(text))


def test_an_experiment_file_is_told_from_a_model_file(experiment):
    assert is_experiment(experiment(TWO_CELLS)) and is_experiment(experiment('data = [{file = "a"}]'))
    assert not is_experiment(experiment(str(Model.load("cco")))) and not is_experiment("cco")


def test_the_files_that_it_names_are_never_overwritten(experiment, tmp_path, cli):
    path = experiment(FIRST + 'protocol = "jump.csv"')
    for name in ("cells/a.csv", "jump.csv"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(InputError, match="is an input"):
            read_experiment(path)[0].save(tmp_path / name)
        for command in (["convert"], ["simulate", "cco"]):
            assert "is an input" in cli(*command, path, "--out", tmp_path / name)[2]
        assert (tmp_path / name).read_bytes() == before


def test_noted_inputs_are_protected_only_within_the_block(tmp_path):
    write_text(path := tmp_path / "a.txt", "input")
    with protecting_inputs(), pytest.raises(InputError, match="is an input"):
        note_inputs(path)
        write_text(path, "lost")
    write_text(path, "new")
    assert path.read_text() == "new"
