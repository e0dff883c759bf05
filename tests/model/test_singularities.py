"""Rates and currents at and beside their 0/0, against the same text evaluated to 120 digits."""

import re

import mpmath
import numpy as np
import pytest

import macroir
from macroir import InputError, Likelihood, Model, Recording, _native, simulate

VALUES = {"a": 0.01, "s": 55.0, "k": 10.0, "z": 0.075, "ci": 1e-4, "co": 2.0}
DERIVED = {"x": "(V + s) / k", "w": "z * V", "e": "exp(-x)", "below": "1 - e", "pole": "1 / (exp(w) - 1)"}
AT_MINUS_55 = [
    "a * (V + 55) / (1 - exp(-(V + 55) / 10))",
    "-(0.01 * V + 0.55) / (exp(-0.1 * V - 5.5) - 1)",
    "a * (V + s) / (1 - exp(-(V + s) / k))",
    "(a * V + a * s) / (1 - exp(-V / k - s / k))",
    "a * x / below",
    "a * x * below ^ -1",
    "1 / below * a * (s + V)",
    "below / (a * (V + s))",
    "1 / (a * x / below + 0.125 * exp(-(V + 65) / 80))",
    "1 / (a * x / below + z * x / (exp(x) - 1))",
    "(x / below) ^ 2",
    "(V + s) ^ 2 / below ^ 2",
    "(V * V + 110 * V + 3025) / (1 - exp(-(V + 55) / k)) ^ 2",
    "sqrt(x / below)",
    "x / (1 - 1 / exp(x))",
    "x * exp(x) / (exp(x) - 1)",
    "x / (exp(x / 2) - exp(-x / 2))",
    "x / (exp(z * x) - exp((z - 1) * x))",
    "(V + s) / (exp(V / k) - exp(-s / k))",
    "(V + 55) / (1 - exp(-V / 10) * exp(-5.5))",
    "x / (k - k * e)",
    "x / (1 - 10 ^ -x)",
    "x / tanh(x)",
    "x * (1 + e) / (1 - e * e)",
    "(1 - exp(-2 * x)) / below",
    "V / below + s / below",
    "x * x / (x - x * e)",
    "(V + s) / (1 - exp(-(V + s) / (k + z)))",
    "(V + 60 - 5) / (1 - exp((-50 - V - 5) * (z + a)))",
    "max(0.1, x / below)",
]
AT_ZERO = [
    "V * (ci * exp(z * V) - co) / (exp(z * V) - 1)",
    "(ci - co * exp(-w)) * w / (1 - exp(-w))",
    "(V * ci * exp(w) - V * co) * pole",
    "w * (ci / (1 - exp(-w)) - co * pole)",
    "4 * V * 96485 ^ 2 / (8314 * 310) * (0.0001 * exp(2 * V * 96485 / 8314 / 310) - 2) / (exp(V * 2 * "
    "96485 / (8314 * 310)) - 1)",
    "V / (exp(V / k) - exp(-z * V))",
    "V * (1 - exp(-z * (V + s))) / (1 - exp(-w))",
]


def exact(text, V, values):
    """Evaluate the text as it is written. The tiny step off a 0/0 changes no digit that is compared."""
    names = {name: getattr(mpmath, name) for name in ("exp", "tanh", "sqrt", "mpf")}
    names |= {name: mpmath.mpf(value) for name, value in values.items()} | {"V": V + mpmath.mpf("1.234e-45")}
    for name, expression in (DERIVED | {"result": text}).items():
        names[name] = eval(re.sub(r"\b\d+\.?\d*", r"mpf('\g<0>')", expression).replace("^", "**"), names)
    return names["result"]


def channel(rate=1, current=1, values=VALUES):
    return Model(
        states=["C", "O"],
        stimuli={"V": "mV"},
        parameters={name: {"value": value, "scale": "linear"} for name, value in values.items()},
        derived=DERIVED,
        rates={"C -> O": rate, "O -> C": 1},
        currents={"O": current},
        recording={"channels": 100, "white_noise": 1},
    )


def around(point):
    steps = [sign * step for step in (0, 1e-12, 1e-9, 1e-6, 1e-3, 0.1, 3, 90) for sign in (1, -1)]
    return [np.nextafter(point, 99) + 1e-20, np.nextafter(point, -99) - 1e-20, *(point + np.array(steps))]


def check(text, point, values=VALUES):
    """As the baseline under a noise of variance 1, the text f gives a zero sample the score -f² / 2."""
    model = channel(current=text, values=values)
    levels = np.array(around(point))
    ours = _native.core.registers(model._scheme, model._vector(), levels[:, None])[
        :, model._scheme.currents[1]
    ]
    model = Model(
        **model.to_dict() | {"currents": {"O": 0}, "recording": model.recording | {"baseline": text}}
    )
    with mpmath.workdps(150):
        np.testing.assert_allclose(
            ours, [float(exact(text, V, values)) for V in levels], rtol=1e-12, err_msg=text
        )
        for V, value in zip(levels[[0, 2, 4, 8, 10]], ours[[0, 2, 4, 8, 10]], strict=True):
            gradient = Likelihood(model, Recording([0.0], 1.0, {"V": [V]})).value_and_grad()[1]
            step, middle = mpmath.mpf("1e-25"), exact(text, V, values)
            for name, number in values.items():
                slope = float((exact(text, V, values | {name: number + step}) - middle) / step)
                assert -gradient[name] / value == pytest.approx(slope, rel=1e-9, abs=1e-12 * abs(value)), text


@pytest.mark.parametrize(("text", "point"), [(t, -55.0) for t in AT_MINUS_55] + [(t, 0.0) for t in AT_ZERO])
def test_the_value_and_the_gradient_are_right_at_every_distance(text, point):
    check(text, point)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_spellings(seed):
    rng = np.random.default_rng(seed)

    def line(shift):
        slope = rng.choice([0.1, 0.04, 0.25, 0.08, 0.125])
        if shift == "s":
            forms = [
                "(V + s) / k",
                "V / k + s / k",
                "z * s + V * z",
                "-(-s - V) * {m}",
                "x",
                "(V + s) / (2 * k)",
            ]
        else:
            forms = [
                "{m} * V + {c:.10g}",
                "(V + {b}) / k",
                "z * ({b} + V)",
                "V / 7 + {b} / 7",
                "-{c:.10g} - V * {m}",
            ]
        return f"({rng.choice(forms)})".format(
            m=slope, b=shift, c=0 if shift == "s" else slope * float(shift)
        )

    differences = [
        "1 - exp({0})",
        "exp(-{0}) - 1",
        "-1 + 1 / exp({0})",
        "exp({0}) - exp({1})",
        "a * exp({0}) - a",
    ]
    ratios = [
        "{0} / ({1})",
        "({1}) / {0}",
        "a / ({1}) * {0}",
        "{0} * {0} / ({1}) ^ 2",
        "1 / (({1}) / {0}) + z",
    ]
    for _ in range(12):
        number = round(rng.uniform(5, 80), rng.integers(3))
        shift = rng.choice(["s", repr(number)])
        u = line(shift)
        difference = rng.choice(differences).format(u, f"-2 * {u}")
        check(rng.choice(ratios).format(line(shift), difference), -number, VALUES | {"s": number})


def test_a_singularity_in_a_parameter_alone():
    model = channel("s / (1 - exp(-s / k))", values=VALUES | {"s": 0.0})
    assert model.rate_matrix({"V": 1})[0, 1] == pytest.approx(10, rel=1e-15)


def test_two_parameters_that_happen_to_be_equal_lose_no_digits():
    model = channel("(V + co) / (1 - exp(-(V + s) / k))", values=VALUES | {"co": 55.0})
    assert model.rate_matrix({"V": np.nextafter(-55, 0)})[0, 1] == pytest.approx(10, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "1 / below",
        "(V + 56) / below",
        "x / below ^ 2",
        "(V + 55.0000001) / (1 - exp(-(V + 55) / 10))",
        "x / below / x",
    ],
)
def test_a_true_pole_is_an_error(text):
    with pytest.raises(InputError, match="at V = -55 mV, but a rate must be finite"):
        channel(text).rate_matrix({"V": -55})


def test_every_use_of_a_model_has_the_limit():
    text = "100 * a * (V + s) / (1 - exp(-(V + s) / k))"
    typed, smooth = channel(text), channel("100 * a * k / exprel(-x)")
    assert typed.to_dict()["rates"]["C -> O"] == text
    protocol = Recording(None, 0.1, {"V": np.repeat([-80, -55, np.nextafter(-55, 0)], 5)})
    data = simulate(typed, protocol, seed=1)
    np.testing.assert_allclose(data.current, simulate(smooth, protocol, seed=1).current)
    dwells = macroir.Dwells([1, 0, 1], [0.1, 0.4, 0.2], stimuli={"V": -55})
    for record in (data, dwells):
        ours, expected = (Likelihood(model, record).value_and_grad() for model in (typed, smooth))
        assert ours[0] == pytest.approx(expected[0], rel=1e-12)
        assert ours[1] == pytest.approx(expected[1], rel=1e-10)
