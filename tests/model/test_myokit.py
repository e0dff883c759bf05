"""Importing Myokit models, against Myokit's own simulations and equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from macroir import (
    InputError,
    Likelihood,
    MacroirWarning,
    Model,
    Protocol,
    Recording,
    _native,
    predict,
    simulate,
)
from reference import gradient

myokit = pytest.importorskip("myokit")

FRAME = """[[model]]
{initial}

[engine]
time = 0 bind time
    in [ms]

[membrane]
V = -80 label membrane_potential
    in [mV]

[c]
use membrane.V
g = 3
E = -90
{equations}
    in [nA]

[[script]]
raise SystemExit("the script was run")
"""
GATES = """
am = if(V == -40, 1, 0.1 * (V + 40) / (1 - exp(-(V + 40) / 10)))
bm = piecewise(V < -60 or V >= 30, 4, not (V > -20), 2 ^ -1, 0.5 + log(8, 2) * abs(V) / 100)
dot(m) = am * (1 - m) - bm * m
dot(h) = (inf - h) / tau
    inf = 1 / (1 + exp((V + 60) / k))
    tau = 2 - -(1 + sqrt(k))
k = 7
"""
MARKOV = """
a = p * exp(V / 30)
p = 0.3
b = 0.2 * exp(-V / 25)
dot(O) = a * C - (b + 0.5) * O + I / 8
dot(I) = 0.5 * O - I / 8
"""
NO_DRUG = """
D = 0
a = 0.1 * exp(V / 25)
b = 0.02 * exp(-V / 25)
dot(C) = b * O - a * C
dot(O) = a * C - (b + D) * O
dot(OB) = D * O + a * CB - b * OB
dot(CB) = b * OB - a * CB
"""


def write(tmp_path, equations, **initial):
    path = tmp_path / "channel.mmt"
    lines = "\n".join(f"c.{name} = {value}" for name, value in initial.items())
    path.write_text(FRAME.format(initial=lines, equations=equations.strip()), encoding="utf-8")
    return path


def mean_current(model, holding, step, times):
    start = _native.core.initial(model._scheme, model._vector(), np.array([[float(holding)]]))[0]
    registers = _native.core.registers(model._scheme, model._vector(), np.array([[float(step)]]))[0]
    currents = registers[model._scheme.currents] * model.values["N"]
    Q = model.rate_matrix({"V": step})
    return np.array([start @ expm(Q * t) @ currents for t in times]) + registers[model._scheme.baseline]


def integrated_currents(path, holding, steps, times):
    """Integrate the file's own equations, as Myokit evaluates them, after a long time at `holding`."""
    source = myokit.load_model(str(path))
    states, voltage = list(source.states()), myokit.Name(source.get("membrane.V"))

    def evaluate(variables, x, V):
        given = {myokit.Name(state): value for state, value in zip(states, x, strict=True)} | {voltage: V}
        return [variable.rhs().eval(given) for variable in variables]

    def solve(x, V, times):
        options = {"method": "LSODA", "t_eval": times, "rtol": 1e-9, "atol": 1e-12}
        return solve_ivp(lambda _, x: evaluate(states, x, V), (0, times[-1]), x, **options).y.T

    rest = solve(source.initial_values(True), holding, [400])[0]
    return {V: [evaluate([source.get("c.i")], x, V)[0] for x in solve(rest, V, times)] for V in steps}


@pytest.mark.parametrize("component", ["ina", "ina_ref"])
def test_clancy_has_the_mean_current_of_myokit(component, shared):
    from myokit.lib import markov

    path = shared / "data/clancy-1999.mmt"
    model = Model.load(path, component=component, channels=500, time_unit="ms", current_unit="nA")
    assert sorted(model.states) == ["C1", "C2", "C3", "IF", "IS", "O"]
    source = myokit.load_model(str(path))
    linear = markov.LinearModel.from_component(source.get(component), current=f"{component}.i")
    for step in (-50, -20, 30):
        simulation = markov.AnalyticalSimulation(linear)
        simulation.set_state(linear.steady_state(-120))
        simulation.set_membrane_potential(step)
        log = simulation.run(10, log_interval=0.25)
        expected = np.array(log[f"{component}.i"])
        ours = mean_current(model, -120, step, log.time())
        np.testing.assert_allclose(ours, expected, rtol=1e-7, atol=1e-9 * abs(expected).max())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
@pytest.mark.parametrize(
    ("equations", "initial", "states"),
    [
        (GATES + "i = g * m^3 * h * (V - E)", {"m": 0, "h": 1}, 8),
        (GATES + "i = g * (0.3 * m * m + 0.7 * m * (1 - h) + 0.01) * (V - E)", {"m": 0, "h": 1}, 6),
        (MARKOV + "C = 1 - (O + I)\ni = g * (O + I / 5) * (V - E)", {"O": 0, "I": 0}, 3),
        (
            MARKOV + GATES + "dot(C) = b * O - a * C\ni = g * O * m^2 * (V - E)",
            {"O": 0, "I": 0, "C": 1, "m": 0, "h": 1},
            9,
        ),
        (GATES + "i = g * m * h * (V - E)", {"m": -0.01, "h": 1.0005}, 4),
        (GATES.replace("inf = 1 /", "inf = 0.3 + 1 /") + "i = g * m * h^2 * (V - E)", {"m": 0, "h": 1}, 6),
        (MARKOV + "dot(C) = b * O - a * C\ni = g * O * (V - E)", {"O": 0.06, "I": 0.2, "C": 1}, 3),
        (MARKOV + "C = 1 - (O + I)\ni = g * O^2 * (V - E)", {"O": 0, "I": 0}, 6),
        (MARKOV + "C = 1 - (O + I)\ni = g * O * (O + I) * (V - E)", {"O": 0, "I": 0}, 6),
        (GATES + "i = if(k == 0, 0, g * m * (V - E) / k)", {"m": 0, "h": 1}, 2),
        (GATES + "i = if(V < -30, h, 1) * g * m * (V - E)", {"m": 0, "h": 1}, 4),
        (NO_DRUG + "i = g * O * (V - E)", {"C": 1, "O": 0, "OB": 0, "CB": 0}, 4),
        (
            GATES + "D = 0\ndot(B) = D * m * (1 - B) - B / 9\ni = g * m * (1 - B) * V",
            {"m": 0, "h": 1, "B": 0},
            4,
        ),
    ],
    ids=[
        *("gates", "sum of gates", "remainder", "scheme and gate", "start outside", "steady above one"),
        *("sum not one", "power of a state", "two states", "constant condition", "condition on V"),
        *("no drug", "no open-channel blocker"),
    ],
)
def test_the_mean_current_is_that_of_the_equations(equations, initial, states, tmp_path):
    path, times = write(tmp_path, equations, **initial), [0.1, 1, 5]
    model = Model.load(path, channels=40)
    assert (len(model.states), model.units) == (states, {"time": "ms", "current": "nA"})
    for step, expected in integrated_currents(path, -70, (-40, -20, 0, 30), times).items():
        np.testing.assert_allclose(mean_current(model, -70, step, times), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
@pytest.mark.parametrize(
    "factor",
    [
        "V / (1 - exp(-V / 25))",
        "if(V == 0, 25, V / (1 - exp(-V / 25)))",
        "if(abs(V) < 1e-7, 24, V / (1 - exp(-V / 25)))",
        "piecewise(V > -1e-3 and V < 1e-3, 25, V / (1 - exp(-V / 25)))",
        "V * if(exp(-V / 25) == 1, 1, 1 / (1 - exp(-V / 25)))",
    ],
)
def test_a_current_has_its_limit_at_a_singularity_whatever_guards_it(factor, tmp_path):
    model = Model.load(write(tmp_path, f"dot(x) = 0.5 - x\ni = g * x * {factor}", x=0), channels=1)
    for step in (0, 1e-15, -1e-9):
        assert mean_current(model, -70, step, [1.0])[0] == pytest.approx(3 * 0.5 * 25, rel=1e-9)


@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
@pytest.mark.parametrize(
    ("name", "step", "length", "expected"),
    [
        ("singular_rate", -55, 20, 38.3418),
        ("singular_rate", -0.05499999999999999 * 1000, 20, 38.3418),
        ("ghk_current", 0, 20, -84.1023),
        ("gate_starts_above_one", 10, 200, -1.30103),
        ("condition_around_current", 10, 200, 65.8412),
        ("no_drug", 10, 200, 348.667),
    ],
)
def test_the_awkward_files_have_their_known_currents(name, step, length, expected, shared):
    model = Model.load(shared / f"data/awkward/{name}.mmt", channels=100)
    protocol = Protocol({"V": "mV"}, time="ms").hold(length, V=-80).hold(length, V=step)
    assert predict(model, protocol.sample(length / 10)).mean[-1] == pytest.approx(expected, rel=1e-5)


def test_a_condition_leaves_the_gradient_finite(tmp_path):
    equations = GATES.replace("0.1 * (V + 40)", "k / 70 * (V + 40)") + "i = g * m * h * (V - E)"
    model = Model.load(write(tmp_path, equations, m=0, h=1), channels=200)
    assert [name for name, parameter in model.parameters.items() if parameter.fixed] == ["E"]
    protocol = Recording(None, 0.5, {"V": np.repeat([-70, -40, -20, 30], 4)})
    like = Likelihood(model, simulate(model, protocol, seed=1))
    expected = gradient(lambda x: like({"k": x[0]}), np.array([7.0]))[0]
    assert like.value_and_grad()[1]["k"] == pytest.approx(expected, rel=1e-5)


def test_what_the_file_leaves_open_is_asked_for(cli, tmp_path):
    equations = GATES + "other = g * h * V\n    in [nA]\ni = g * m * (V - E)"
    path, out = write(tmp_path, equations, m=0, h=1), tmp_path / "channel.toml"
    with pytest.raises(InputError, match='c.other, c.i, as in `current="c.other"`.*`channels=1000`'):
        Model.load(path)
    assert "c.other, c.i" in cli("convert", path, "--out", out)[2]
    assert "did you mean 'c.other'" in cli("convert", path, "--out", out, "--current", "c.othr")[2]
    assert "known: c.other, c.i\n" in cli("convert", path, "--out", out, "--current", "zz")[2]
    assert cli("convert", path, "--out", out, "--current", "c.i", "--channels", 20)[0] == 0
    assert Model.load(out) == Model.load(path, component="c", current="i", channels=20).spelled_out()
    with pytest.raises(InputError, match="is in nA, not pA"):
        Model.load(path, current="c.i", channels=20, current_unit="pA")


def test_the_number_of_channels_is_asked_for_but_does_not_stop_the_import(tmp_path):
    path = write(tmp_path, GATES + "i = g * m * (V - E)", m=0, h=1)
    with pytest.warns(MacroirWarning, match="`channels=1000`"):
        assert Model.load(path) == Model.load(path, channels=1000)


def test_guesses_are_warned_of(tmp_path):
    equations = GATES + "dot(K) = -i\ni = g * m * (V - 25 * log(5 / K))"
    path = write(tmp_path, equations, m=0, h=1, K=140)
    path.write_text(path.read_text().replace("[nA]", "[A/F]").replace("    in [ms]\n", ""))
    with pytest.warns(MacroirWarning) as caught:
        model = Model.load(path, channels=20)
    assert (model.parameters["K"].value, model.parameters["K"].fixed) == (140, True)
    assert [warning.message.code for warning in caught] == ["myokit-unit", "myokit-unit", "myokit-held"]
    for warning, words in zip(caught, ("read as ms", "read as pA", "initial values"), strict=True):
        assert words in str(warning.message)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ("dot(x) = 1 - x\ndot(y) = -y * x\ni = y * V", "c.y is not linear in the states"),
        ("dot(x) = y - x\ndot(y) = 2 * x - y\ni = y * V", "must be what arrives in the other states"),
        (
            "dot(x) = (0.3 - x) / if(x > 0.3, 4, 6)\ndot(y) = 1 - y\ni = x * y * V",
            "gate c.x depends on the gate itself",
        ),
        ("dot(x) = 1 - x\ndot(y) = 0\ni = if(g == 3, 0, x * V)", "with the file's constants"),
        ("dot(x) = sin(V) - x\ndot(y) = 0\ni = x * V", r"sin\(membrane.V\) cannot be written"),
        ("dot(x) = engine.time - x\ndot(y) = 0\ni = x * V", "the time itself"),
        ("dot(x) = 1 - x\ndot(y) = 0\ni = exp(x) * V", "not a sum of products"),
        ("dot(x) = 1 - x\ndot(y) = 0\ni = V", "no variable looks like a current"),
        ("dot(x) = 1 - \ndot(y) = 0\ni = x * V", "Myokit cannot read this model"),
    ],
)
def test_what_is_no_channel_is_refused(equations, message, tmp_path):
    with pytest.raises(InputError, match=f"(?s)channel.mmt: .*{message}"):
        Model.load(write(tmp_path, equations, x=0.5, y=0.5), channels=1)
