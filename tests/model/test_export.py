"""Exported channels, run in Myokit and in NEURON and checked by libcellml, against `predict`."""

import importlib.util
import json
import math
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.linalg import expm

import macroir
from macroir import InputError, MacroirWarning, Model

FIXTURES = Path(__file__).parents[1] / "fixtures"
TEXT = 'µ\n[[script]]\r"""\u2028ENDCOMMENT\nVERBATIM\nabort();\nENDVERBATIM --> <a> ---- & \0 \\'
# This has the least usual units, every function, and names that some format cannot take.
AWKWARD = Model(
    name=TEXT,
    states=["y", "C", "C0", "DC", "open 1", "open_1", "開", "in"],
    reversible=False,
    units={"time": "s", "current": "nA"},
    stimuli={"v": "V", "Ca²": "nM"},
    parameters={
        "α": {"value": 300, "unit": TEXT},
        "alpha": 70,
        "t": 0.02,
        "i": 2e-3,
        "double": 40,
        "_k": 0.5,
        "time": 90,
        "current": 150,
        "use": 3,
        "awkward": 25,
        "term": 2,
        "y0": -0.09,
        "unused": 1,
    },
    derived={
        "exp": "α / exprel(-(v + shift) / t)",
        "shift": "0.05",
        "rates": "max(min(Ca², 200), -term^2 + 9)",
    },
    rates={
        "y -> C": "exp",
        "C -> y": "alpha * (1.5 + tanh((v + shift) / t))",
        "C -> C0": "_k * rates",
        "C0 -> C": "double * 2^-term^0.5 * abs(v / t - 0.3)",
        "C0 -> DC": "time - (use - sqrt(awkward))",
        "DC -> open 1": "current / (use / log10(awkward))",
        "open 1 -> open_1": " + ".join(f"{n} * exp(v / {n})" for n in range(1, 20)),
        "open_1 -> 開": "(term^use)^2 * ln(use)",
        "開 -> y": "60 * (v / t) / (1 - exp(-v / t))",
        "open 1 -> in": 30,
    },
    currents={"open 1": "i * (v - y0) / t", "open_1": -1e-3, "開": "i * (v - y0) / t"},
    recording={"channels": 500, "baseline": "unused"},
    initial={"equilibrium_without": ["in"]},
)
STARTED = Model(
    states=["A", "B", "alone"],
    units={"time": "us"},
    parameters={"share": 0.2},
    rates={"A -> B": 1e-4},
    currents={"B": 2, "alone": 1},
    recording={"channels": 10},
    initial={"occupancy": {"A": "0.9 - share", "B": "share", "alone": 0.1}},
)
# For each channel: its model, the size of its units of time and current in ms and pA, and its steps of 5 ms.
# A step gives the voltage in mV and the ligand in mM. At −55 and −50 mV, an exprel has the argument zero.
CASES = {
    "potassium": (Model.load("hh_potassium"), 1, 1, [(-65, 0), (-55, 0), (20, 0), (-100, 0)]),
    "receptor": (Model.load("cco"), 1000, 1, [(-80, 1e-3), (-80, 0.03), (-80, 0)]),
    "bk": (Model.load("bk"), 1, 1, [(-20, 1e-3), (100, 0.01), (-60, 0.1)]),
    "awkward": (AWKWARD, 1000, 1000, [(-70, 0), (-50, 1e-4), (30, 1e-3)]),
    "started": (STARTED, 1e-3, 1, [(-80, 0), (-80, 0)]),
}
SAMPLE, SAMPLES = 0.25, 20  # ms, and their number in a step


def levels_of(model, step):
    voltage, ligand = step
    sizes = {"mV": voltage, "V": voltage / 1000, "uM": ligand * 1e3, "nM": ligand * 1e6}
    return {name: sizes[unit] for name, unit in model.stimuli.items()}


def predicted(case, model=None, **values):
    """The current in pA at the end of each sample, as `predict`'s mean over a very short interval there."""
    original, ms, pA, steps = CASES[case]
    model = model or Model(**original.to_dict() | {"recording": {"channels": original.recording["channels"]}})
    durations = np.tile([SAMPLE - 1e-8, 1e-8], SAMPLES * len(steps)) / ms
    stimuli = {n: np.repeat([levels_of(model, s)[n] for s in steps], 2 * SAMPLES) for n in model.stimuli}
    data = macroir.Recording(None, durations, stimuli, units={**model.units, **model.stimuli})
    return macroir.predict(model, data, values=values).mean[1::2] * pA


def error(found, expected):
    return np.abs(np.subtract(found, expected)).max() / np.abs(expected).max()


def export(case, folder, suffix):
    model, *_, steps = CASES[case]
    model.export(path := folder / f"{case}{suffix}", holding=levels_of(model, steps[0]))
    return path


def in_myokit(model, steps):
    """Myokit evaluates the equations. Its own solver needs a compiler, so they are solved exactly here."""
    from myokit.formats.python import PythonExpressionWriter

    writer, states = PythonExpressionWriter(), list(model.states())
    writer.set_lhs_function(lambda lhs: re.sub(r"\W", "__", lhs.code()))
    occupancy, currents = model.initial_values(True), []
    for voltage, ligand in steps:
        model.get("membrane.V").set_rhs(voltage)
        for variable in model.get("inputs") if "inputs" in model else ():
            variable.set_rhs(ligand)
        # With a row of the identity for each state, each derivative comes out as a row of the rate matrix.
        rows = zip(states, np.eye(len(states)), strict=True)
        values = {"math": math} | {state.qname().replace(".", "__"): row for state, row in rows}
        for equations in model.solvable_order().values():
            for equation in equations:
                values[writer.ex(equation.lhs)] = eval(writer.ex(equation.rhs), values)
        transition = expm(np.array([values[writer.ex(state.lhs())] for state in states]) * SAMPLE)
        for _ in range(SAMPLES):
            occupancy = transition @ occupancy
            currents.append(values["membrane__i_ion"] @ occupancy)
    return currents


@pytest.mark.parametrize("case", [pytest.param(c, marks=[pytest.mark.slow] * (c == "bk")) for c in CASES])
@pytest.mark.parametrize("suffix", [".mmt", ".cellml"])
def test_myokit_gives_the_predicted_current(case, suffix, tmp_path):
    myokit = pytest.importorskip("myokit")
    path = str(export(case, tmp_path, suffix))
    model = myokit.load_model(path) if suffix == ".mmt" else myokit.formats.importer("cellml").model(path)
    model.check_units(myokit.UNIT_STRICT)
    stated = [model.time().unit(), model.get("membrane.V").unit(), model.get("membrane.i_ion").unit()]
    assert stated == [myokit.parse_unit(unit) for unit in ("ms", "mV", "pA")]
    assert error(in_myokit(model, CASES[case][3]), predicted(case)) < 1e-6


@pytest.mark.parametrize("case", [pytest.param(c, marks=[pytest.mark.slow] * (c == "bk")) for c in CASES])
def test_libcellml_finds_nothing_wrong(case, tmp_path):
    pytest.importorskip("myokit")
    libcellml = pytest.importorskip("libcellml")
    parser, validator, analyser = libcellml.Parser(), libcellml.Validator(), libcellml.Analyser()
    model = parser.parseModel(export(case, tmp_path, ".cellml").read_text())
    validator.validateModel(model)
    analyser.analyseModel(model)
    tools = parser, validator, analyser
    assert [tool.issue(i).description() for tool in tools for i in range(tool.issueCount())] == []


IN_NEURON = """
import json, sys
from neuron import h
h.CVode().active(1)
h.CVode().atol(1e-9)
cell = h.Section()
cell.cm = 1e15  # This clamps the voltage.
runs, sample, samples = json.loads(sys.argv[1])
found = []
for name, ligand, values, steps in runs:
    channel = getattr(h, name)(cell(0.5))
    for key, value in values.items():
        setattr(channel, key, value)
    found.append([])
    for index, (voltage, level) in enumerate(steps):
        cell.v = voltage
        if ligand:
            setattr(channel, ligand, level)
        h.CVode().re_init() if index else h.finitialize(voltage)
        for _ in range(samples):
            h.CVode().solve(h.t + sample)
            h.fcurrent()
            found[-1].append(channel.i * 1000)
print(json.dumps(found))
"""


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("neuron"), reason="NEURON is not installed")
def test_neuron_gives_the_predicted_current(tmp_path):
    def run(program, *arguments):
        path = shutil.which(program, path=sysconfig.get_path("scripts")) or program
        options = {"env": os.environ | {"NEURON_MODULE_OPTIONS": "-nogui"}, "cwd": tmp_path}
        done = subprocess.run([path, *arguments], capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    for case in CASES:
        run("modlunit", export(case, tmp_path, ".mod").name)
    run("nrnivmodl", "-incflags", "-O0")  # Optimising the 70 states would take a minute.
    names = {"receptor": ("receptor", "agonist"), "bk": ("bk", "Ca"), "awkward": ("awkward_", "Ca2")}
    # The initial state must follow a parameter that is changed in NEURON.
    cases = [*((case, {}) for case in CASES), ("receptor", {"koff": 7, "N": 3}), ("started", {"share": 0.6})]
    runs = [(*names.get(case, (case, None)), values, CASES[case][3]) for case, values in cases]
    found = run(sys.executable, "-c", IN_NEURON, json.dumps([runs, SAMPLE, SAMPLES]))
    for (case, values), currents in zip(cases, json.loads(found.splitlines()[-1]), strict=True):
        assert error(currents, predicted(case, **values)) < 1e-4, case


@pytest.mark.parametrize("case", ["potassium", "receptor", "awkward"])
@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
def test_an_export_loads_again(case, tmp_path):
    pytest.importorskip("myokit")
    model, ms, _, steps = CASES[case]
    # The importer knows a current by its driving force, so any other is named.
    current = "receptor.current" if case == "receptor" else None
    again = Model.load(export(case, tmp_path, ".mmt"), channels=10, current=current)
    for voltage, _ in steps:
        expected = model.rate_matrix(levels_of(model, (voltage, steps[0][1]))) / ms
        assert again.rate_matrix({"V": voltage}) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_every_built_in_scheme_is_exported(tmp_path):
    myokit = pytest.importorskip("myokit")
    for name in Model.builtins():
        model = Model.load(name)
        model.export(tmp_path / "channel.mod")
        model.export(tmp_path / "channel.mmt")
        read = myokit.load_model(str(tmp_path / "channel.mmt"))
        read.check_units(myokit.UNIT_STRICT)
        assert np.sum(read.initial_values(True)) == pytest.approx(1)
        kept = {v.name(): v.eval() for v in read.get("channel") if type(v.rhs()) is myokit.Number}
        assert kept.items() <= model.values.items()


@pytest.mark.parametrize(("suffix", "mark"), [(".mmt", "#"), (".mod", ":")])
def test_text_stays_in_comments(suffix, mark, tmp_path):
    text = export("awkward", tmp_path, suffix).read_text("ascii")
    assert re.fullmatch(r"[ -\[\]-~\n]*", text)
    code = re.sub(f"{mark}.*", "", text)
    for word in ("script", '"""', "ENDCOMMENT", "VERBATIM"):
        assert word in text and word not in code
    # The parameter whose name was legal keeps it.
    assert "alpha = 70\n" in text and "alpha_ = 300" in text and "unused" not in text


def test_text_stays_in_a_comment_of_the_xml(tmp_path):
    pytest.importorskip("myokit")
    path = export("awkward", tmp_path, ".cellml")
    assert "VERBATIM" in path.read_text()
    assert "VERBATIM" not in ElementTree.tostring(ElementTree.parse(path).getroot(), "unicode")


def test_myokit_takes_it_for_a_markov_model(tmp_path):
    myokit, markov = pytest.importorskip("myokit"), pytest.importorskip("myokit.lib.markov")
    Model.load("hh_sodium").export(path := tmp_path / "ina.mmt")
    model = myokit.load_model(str(path))
    linear = markov.LinearModel.from_component(model.get("ina"), current="ina.current")
    assert linear.steady_state(-80) == pytest.approx(linear.default_state(), abs=1e-10)


def gate(**keys):
    return Model(**{"states": ["C", "O"], "rates": {"C -> O": 1, "O -> C": 2}, "currents": {"O": 1}} | keys)


@pytest.mark.parametrize(
    ("keys", "name", "holding", "message"),
    [
        ({}, "a.toml", None, "ends in .mmt, .cellml or .mod"),
        ({"units": {"current": "pA/pF"}}, "a.mod", None, "density"),
        ({"stimuli": {"V": "mV", "U": "V"}}, "a.mmt", None, "one membrane potential"),
        ({"currents": {}}, "a.mod", None, r"no \[currents\]"),
        ({"rates": {}}, "a.mod", None, "equilibrium"),
        ({"stimuli": {"A": "uM"}, "rates": {"C -> O": "1 / A"}}, "a.mmt", None, "`holding`"),
        ({"stimuli": {"A": "uM"}}, "a.mmt", {"a": 1}, "did you mean 'A'"),
        ({"stimuli": {"A": "uM"}}, "a.mmt", {"A": "5 mV"}, "must be a concentration"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(keys, name, holding, message, tmp_path):
    with pytest.raises(InputError, match=message):
        gate(**keys).export(tmp_path / name, holding=holding)
    assert list(tmp_path.iterdir()) == []


def test_a_density_and_a_stimulus_of_another_kind(tmp_path):
    myokit = pytest.importorskip("myokit")
    rates = {"C -> O": "light", "O -> C": 2}
    model = gate(units={"current": "nA/pF"}, stimuli={"light": "mW/mm2"}, rates=rates)
    with pytest.warns(MacroirWarning) as caught:
        model.export(tmp_path / "a.mmt", holding={"light": "6"})
    assert [warning.message.code for warning in caught] == ["export-plain-input"]
    current = myokit.load_model(str(tmp_path / "a.mmt")).get("a.current")
    assert (current.eval(), current.unit()) == (pytest.approx(750), myokit.parse_unit("A/F"))


def test_a_file_name_that_neuron_cannot_compile(tmp_path):
    with pytest.warns(MacroirWarning, match="my_gate.mod") as caught:
        gate().export(tmp_path / "my-gate.mod")
    assert [warning.message.code for warning in caught] == ["mod-file-name"]


def test_convert_exports_a_model_file(cli, tmp_path):
    Model.load("hh_potassium").save(source := tmp_path / "k.toml")
    out = tmp_path / "k.mmt"
    printed = cli("convert", source, "--out", out, "--holding", "V=-0.055V", "--json")[1]
    assert printed == {"out": str(out), "states": 5, "rates": 8}
    assert "V = -55 [mV]" in out.read_text()
    assert "--holding does not apply" in cli("convert", "cco", "--out", source, "--holding", "V=0")[2]
    if importlib.util.find_spec("myokit"):
        assert "is an input" in cli("convert", out, "--out", out, "--channels", 5)[2]


def test_convert_takes_a_fit(cli, tmp_path):
    path = FIXTURES / "format2/fit.json"
    fit = macroir.load_result(path)
    assert len(fit.models) > 1
    printed = cli("convert", path, "--out", tmp_path / "fitted.toml", "--json")[1]
    assert printed["warning_codes"] == ["first-local-values"]
    assert Model.load(tmp_path / "fitted.toml").values == fit.models[0].values
    cli("convert", path, "--out", tmp_path / "fitted.mod")
    assert f"N = {fit.values['N[0]']!r}\n" in (tmp_path / "fitted.mod").read_text()
    assert "not a fit" in cli("convert", FIXTURES / "format2/evidence.json", "--out", tmp_path / "a.mod")[2]
