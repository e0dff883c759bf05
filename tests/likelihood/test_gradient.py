import numpy as np
import pytest

import reference
from macroir import Likelihood, Model, Recording, _native, simulate
from macroir._likelihood.layout import make_layout
from macroir._likelihood.likelihood import compiled
from samples import changed, from_matrix, jumps, random_case, random_protocol

pytestmark = pytest.mark.filterwarnings("ignore:The method 'trust' rejected")
METHODS = ["clamp", "trust", "covariance", "independent"]


def check_gradient(like, tolerance=1e-7, step=1e-5):
    """Per log-parameter, relative to the largest component."""
    x = compiled(like).slots.defaults[compiled(like).slots.free]
    value, gradient = like.value_and_grad()
    expected = reference.gradient(lambda u: like(x * np.exp(u)), np.zeros(len(x)), step)
    assert value == like()
    np.testing.assert_allclose(
        x * list(gradient.values()), expected, rtol=0, atol=tolerance * np.abs(expected).max()
    )


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("K", [2, 3, 4, 5, 6, 7, 8, 9, 18])
@pytest.mark.slow
def test_random_schemes(K, method):
    check_gradient(Likelihood(*random_case(K, K, channels=15), method))


HARD = {
    "stiff": ([[0, 1e9, 0, 0], [2e9, 0, 30, 0], [0, 1e-3, 0, 1e8], [0, 20, 3e8, 0]], {}),
    "cyclic": ([[0, 300, 0, 0], [0, 0, 400, 0], [0, 0, 0, 500], [350, 0, 0, 0]], {}),
    "defective": (
        [[0, 50, 0, 0], [0, 0, 50, 0], [0, 0, 0, 50], [0, 0, 0, 0]],
        {"initial": {"occupancy": {"S0": 1}}},
    ),
    "absorbing": (
        [[0, 50, 0, 2], [80, 0, 50, 2], [0, 70, 0, 2], [0, 0, 0, 0]],
        {"initial": {"equilibrium_without": ["S3"]}},
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", HARD)
def test_hard_schemes(kind, method):
    Q, sections = HARD[kind]
    model = from_matrix(Q, [0, -0.3, 0.5, -1], **sections)
    gentle = from_matrix(np.minimum(Q, 1e3), [0, -0.3, 0.5, -1], **sections)
    check_gradient(
        Likelihood(model, simulate(gentle, random_protocol(np.random.default_rng(0)), 1), method),
        step=1e-6 if method == "trust" else 1e-5,
    )


def test_every_operation_of_the_rate_program():
    model = changed(
        "cco",
        parameters={"n": 0.7, "p": 0.8},
        derived={"x": "(agonist / kon) ** n + sqrt(n * agonist)"},
        rates={"C -> AC": "50 * x", "AC -> C": "koff / exprel(-n * agonist / 500) - log(beta) * exp(-n)"},
        initial={"occupancy": {"C": "p", "AO": "1 - p"}},
    )
    check_gradient(Likelihood(model, simulate(model, jumps(), 1)))


@pytest.mark.parametrize(
    "options",
    [{"clip_eigenvalues": True}, {"p_min": 0.01, "kappa": 6.0}, {"alpha_min": 0.9, "score_rejected": False}],
)
def test_options(options):
    check_gradient(Likelihood(*random_case(5, 4, 100, channels=6), "trust", **options))


def test_logit():
    check_gradient(Likelihood(*random_case(5, 3), "logit"), 1e-4, 1e-3)


@pytest.mark.filterwarnings("ignore:.*floor")
def test_the_floor():
    model = Model(
        states=["O"], parameters={"i": 2, "N": 10}, currents={"O": "i"}, recording={"channels": "N"}
    )
    check_gradient(Likelihood(model, Recording([21.0], 1e-3)))


@pytest.mark.parametrize("method", METHODS)
def test_a_long_trace_is_checkpointed(method):
    model = Model.load("cco")
    data = simulate(
        model, Recording(None, 1e-4, {"agonist": np.repeat(np.tile([1, 10], 50), 1000)}), 1, values={"N": 150}
    )
    check_gradient(Likelihood(model, data, method), step=1e-6 if method == "trust" else 1e-4, tolerance=1e-6)


def test_local_parameters():
    model = changed("cco", parameters={"N": {"value": 100, "local": True}})
    like = Likelihood(
        model, [simulate(model, jumps(), seed, values={"N": N}) for seed, N in enumerate([80, 130])]
    )
    assert [name for name in like.names if name.startswith("N")] == ["N[0]", "N[1]"]
    check_gradient(like)


@pytest.mark.parametrize("K", [4, 10])
def test_a_small_cache_changes_nothing(K):
    model, _ = random_case(1, K)
    wave = Recording(None, 1e-4, {"x": 1.5 + np.sin(np.arange(900) / 9)}, interval=np.arange(900) // 3)
    like = Likelihood(model, simulate(model, Recording.combine([wave, wave]), 1))
    small = _native.core.Likelihood(
        model._scheme, make_layout(model, like.data), compiled(like).options, cache_bytes=1
    )
    value, gradient = small.value_and_gradient(model._vector())
    assert value == pytest.approx(like(), rel=1e-13)
    np.testing.assert_allclose(gradient, list(like.value_and_grad()[1].values()), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("baseline", [0, 1e-13])
def test_differences_do_not_depend_on_the_units(baseline):
    def gradient(unit, scale):
        model = Model(
            states=["C", "O"],
            units={"current": unit},
            parameters={
                "i": {"value": 1.02e-12 * scale, "scale": "linear"},
                "b": {"value": baseline * scale, "scale": "linear"},
            },
            rates={"C -> O": 200, "O -> C": 100},
            currents={"O": "i"},
            recording={"channels": 100, "white_noise": 1e-27 * scale**2, "baseline": "b"},
        )
        data = Recording(np.random.default_rng(0).normal(66, 2, 50), 1e-3, units={"current": "pA"})
        return np.array(list(Likelihood(model, data, "logit").value_and_grad()[1].values())) * scale

    assert gradient("A", 1) == pytest.approx(gradient("pA", 1e12), rel=1e-4)
