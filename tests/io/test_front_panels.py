"""The whole-cell settings that users type, that amplifiers' files record, and that tables keep."""

import numpy as np
import pytest

from abf_writer import write_abf1, write_abf2
from instrument_writers import amplifier, output, segment, series, trace, write_heka
from macroir import InputError, Likelihood, Model, Recording, read, read_experiment, save_array
from samples import FIXTURES

DATA = Recording(np.arange(8.0), 0.1, {"V": -20}, units={"time": "ms", "V": "mV", "current": "pA"})
PANEL = {"resistance": "6 MOhm", "capacitance": "11 pF", "correction": 0.8, "prediction": 0.7, "lag": "20 us"}
STATED = DATA.with_whole_cell(**PANEL, leak_subtracted=True)


def settings(data):
    return list(vars(data.whole_cell).values())


def test_every_spelling_gives_the_same_settings(tmp_path):
    assert settings(STATED) == [6, 11, 0.8, 0.7, 20, True]
    typed = DATA.with_whole_cell("0.006GΩ", "0.011 nF", "80%", "70 %", "0.02ms", True)
    DATA.save(path := tmp_path / "a.csv")
    (from_options,) = read_experiment([path], **PANEL, leak_subtracted=True)
    assert typed.whole_cell == from_options.whole_cell == STATED.blank(0, 0.1).bin(0.2)[0].whole_cell


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (PANEL | {"correction": 80}, "for 80% give 0.8 or '80%'"),
        (PANEL | {"prediction": 1}, "`prediction` is a fraction from 0 to under 1"),
        (PANEL | {"correction": -0.1}, "`correction` is a fraction"),
        (PANEL | {"resistance": 6}, "needs a number with its unit, as in 6MOhm"),
        (PANEL | {"resistance": "6"}, "needs a number with its unit, as in 6MOhm"),
        (PANEL | {"resistance": "6 pF"}, "`resistance`"),
        (PANEL | {"lag": "0 us"}, "a usual one is 10us"),
        (PANEL | {"capacitance": None}, "prediction needs the amplifier's setting of the capacitance"),
        (PANEL | {"resistance": None}, "series resistance is needed too"),
        ({"resistance": "file"}, "the file records no single set"),
    ],
)
def test_impossible_settings_say_what_to_give(given, message):
    with pytest.raises(InputError, match=message):
        DATA.with_whole_cell(**given)


def test_a_circuit_needs_a_voltage():
    data = Recording(np.ones(8), 1e-4, {"agonist": 1}).with_whole_cell(**PANEL)
    with pytest.raises(InputError, match='as in V = "mV" under'):
        Likelihood(Model.load("cco"), data)


def test_sweeps_with_other_settings_are_not_combined():
    with pytest.raises(InputError, match="its whole-cell settings are not those of the first"):
        Recording.combine([STATED, DATA])


def test_tables_and_arrays_keep_the_settings(tmp_path):
    STATED.save(path := tmp_path / "a.csv")
    assert settings(read(path)) == settings(read(FIXTURES / "format3/whole_cell.csv")) == settings(STATED)
    save_array(path, tmp_path / "long.npy")
    assert settings(*read_experiment(tmp_path / "long.npy.toml")) == settings(STATED)


@pytest.mark.parametrize(("is_on", "fraction"), [(1, 0.85), (0, 0)])
def test_heka(tmp_path, cli, is_on, fraction):
    state = [(32, "dd", 6.8e6, 0.85), (80, "dd", 14e-12, 1 / 8e6), (240, "BB", is_on, 2), (304, "d", 1e-4)]
    sweeps = series([[trace(np.zeros(60))]], [output(segment(0, 60))], amplifiers=[amplifier() + state])
    data = read(path := write_heka(tmp_path / "a.dat", sweeps))
    assert data.whole_cell is None
    assert settings(data.with_whole_cell("file")) == [8, 14, fraction, fraction, 100, False]
    assert settings(data.with_whole_cell("file", prediction=0))[2:4] == [fraction, 0]
    assert "8 MΩ, 14 pF" in cli("info", path)[1]
    assert cli("info", path, "--whole-cell", "file", "--lag", "2us", "--json")[1]["whole_cell"]["lag"] == 2


@pytest.mark.parametrize(
    ("write", "edits"),
    [
        (write_abf1, [(4512, "h", 1), (4576, "f", 1), (4704, "f", 11.08)]),
        (write_abf2, {"inputs": [(2, "h", 1), (6, "f", 1), (14, "f", 11.08)]}),
    ],
)
def test_abf_has_only_the_capacitance(tmp_path, write, edits):
    write(path := tmp_path / "a.abf", [np.zeros((1, 64))], edits=edits)
    with pytest.raises(InputError, match="the file records only 11.08 pF"):
        read(path, stimuli={}).with_whole_cell("file")
    (data,) = read_experiment([path], whole_cell="file", resistance="5MOhm", stimulus={"V (mV)": 0})
    assert settings(data)[:2] == [5, 11.08]


@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
def test_a_real_patchmaster_file(shared):
    panels = [
        read(shared / "data/recordings/test2.dat", series=i).with_whole_cell("file").whole_cell
        for i in range(9)
    ]
    assert all(8.4 < p.resistance < 41 and 14 <= round(p.capacitance) <= 22 for p in panels)
    assert [p.lag for p in panels if p.correction] == [100] * 8
    assert {round(p.correction, 1) for p in panels} <= {0, 0.8, 0.9}
    assert panels[3].correction == 0
