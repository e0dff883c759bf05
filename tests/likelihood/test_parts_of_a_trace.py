"""A long trace in pieces and a family in lanes, against one pass over each sweep."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from macroir import InputError, Likelihood, Model, Recording, _native, advance, simulate
from macroir._execution.runner import Runner
from macroir._likelihood.likelihood import compiled
from samples import changed, from_matrix, with_noises

pytestmark = pytest.mark.filterwarnings("ignore:The method 'trust' rejected")
METHODS = ["clamp", "trust", "covariance", "independent"]


def scheme(K, **sections):
    """Every state leads to every other, so the filter forgets within a few hundred samples."""
    Q = np.random.default_rng(K).uniform(1, 3, (K, K)) * 2000 / K * (1 - np.eye(K))
    return from_matrix(Q, np.append(np.zeros(K - 1), -1), channels=12, **sections)


def trace(model, count=200_000, levels=(0.5, 2, 1), stay=700):
    """A short simulation repeated, with gaps."""
    x = np.repeat(levels, stay)
    gaps = np.where(np.arange(len(x)) % 301 < 3, np.nan, 0)
    current = simulate(model, Recording(gaps, 1e-4, {"x": x}), 1).current
    return Recording(np.resize(current, count), 1e-4, {"x": np.resize(x, count)}, sample_rate=1e4)


def one_pass(like, values=None):
    return like.filter(values).loglik.sum()


def gradient_of_one_pass(like):
    """The pieces' own code, made to take each sweep whole by being told that the filter does not forget."""
    core, x = compiled(like).terms[0].core, compiled(like).slots.defaults
    results = [core.run_part(x, index, (0, []), True) for index in range(len(core.parts()))]
    return core.join(x, results, True)[1]


def pieces(like, gradient=True, run_in=None):
    core, x = compiled(like).terms[0].core, compiled(like).slots.defaults
    blocks, guess = core.probe(x)[0]
    return [
        core.run_part(x, index, (run_in or blocks, guess), gradient) for index in range(len(core.parts()))
    ]


def check(like):
    value, gradient = like.value_and_grad()
    tally, expected = (
        compiled(like).explained_tally(compiled(like).slots.defaults),
        compiled(like).filter(compiled(like).slots.defaults)[1],
    )
    assert value == like() == pytest.approx(expected.loglik, rel=1e-12)
    assert tally[1:] == expected[1:]
    scaled = compiled(like).slots.defaults * np.array([list(gradient.values()), gradient_of_one_pass(like)])
    assert_allclose(scaled[0], scaled[1], rtol=0, atol=1e-10 * np.abs(scaled[1]).max())
    assert like.value_and_grad(threads=3) == (value, gradient)
    assert like(threads=2) == like.batch([compiled(like).slots.defaults], threads=2)[0]


@pytest.mark.slow
@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize(
    ("K", "method"), [(2, "clamp"), (6, "clamp"), (9, "clamp"), *((3, m) for m in METHODS)]
)
def test_pieces_agree_with_one_pass(K, method):
    like = Likelihood(scheme(K), trace(scheme(K)), method)
    check(like)
    results = pieces(like)
    assert len(results) > 1
    assert all(own["has_gradient"] and len(own["end"]) for own in results)


@pytest.mark.slow
def test_the_gradient_of_the_pieces_matches_differences():
    like = Likelihood(scheme(3), trace(scheme(3)))
    x = compiled(like).slots.defaults
    direction = x * np.random.default_rng(0).normal(size=len(x))
    slope = (one_pass(like, x + 1e-6 * direction) - one_pass(like, x - 1e-6 * direction)) / 2e-6
    assert direction @ list(like.value_and_grad()[1].values()) == pytest.approx(slope, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["clamp", "covariance", "mean"])
def test_behind_an_amplifier(method):
    data = trace(scheme(3)).with_lowpass(2000, 4)
    like = Likelihood(with_noises(scheme(3), 1), data, method)
    check(like)
    assert all(len(own["end"]) for own in pieces(like))


@pytest.mark.slow
def test_in_the_eigenbasis():
    Q = np.diag(np.full(13, 2e4), 1) + np.diag(np.full(13, 1.8e4), -1)
    model = from_matrix(Q, np.append(np.zeros(13), -1), channels=12)
    like = Likelihood(model, trace(model, stay=100), "covariance")
    assert all(len(own["end"]) for own in pieces(like))
    assert like.value_and_grad()[0] == pytest.approx(one_pass(like), rel=1e-11)
    expected = gradient_of_one_pass(like)
    assert_allclose(list(like.value_and_grad()[1].values()), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("slow", ["an absorbing state", "slow noise"])
def test_a_trace_that_does_not_forget_is_not_cut(slow):
    if slow == "slow noise":
        model = changed(with_noises(scheme(3), 1), parameters={"v0": 1e-3, "vt0": 100})
    else:
        Q = [[0, 900, 1e-4], [800, 0, 1e-4], [0, 0, 0]]
        model = from_matrix(Q, [0, -1, 0], channels=12, initial={"equilibrium_without": ["S2"]})
    like = Likelihood(model, trace(scheme(3)))
    assert compiled(like).terms[0].core.probe(compiled(like).slots.defaults)[0][0] == 0
    check(like)


@pytest.mark.slow
@pytest.mark.parametrize("amplifier", [False, True])
def test_joins_that_fail_are_run_again(amplifier):
    # The first state hardly empties at the low level, which lasts everywhere but around the probe.
    model = changed(scheme(3), parameters={"k1_0": 1, "k2_0": 1})
    x = np.where(np.abs(np.arange(300_000) - 155_000) < 8_000, 1.0, 1e-3)
    data = Recording(np.resize(trace(model).current, len(x)), 1e-4, {"x": x}, sample_rate=1e4)
    like = Likelihood(model, data.with_lowpass(2000, 2) if amplifier else data)
    assert compiled(like).terms[0].core.probe(compiled(like).slots.defaults)[0][0] > 0
    check(like)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["start", "end_bar"])
def test_each_side_of_a_join_is_checked(name):
    like = Likelihood(with_noises(scheme(3), 1), trace(scheme(3)))
    core, x = compiled(like).terms[0].core, compiled(like).slots.defaults
    expected = like.value_and_grad()
    results = pieces(like)
    spoiled = results[1 if name == "start" else 0]
    spoiled[name][3] += 1e-6 * np.abs(spoiled[name]).max()  # the first of the instrument's states
    spoiled["gradient"] += 1
    if name == "start":
        spoiled["tally"] = (0.0, 0, 0, 0, 0)
    tally, gradient = core.join(x, results, True)
    assert tally[0] == pytest.approx(expected[0], rel=1e-13)
    assert_allclose(gradient, list(expected[1].values()), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["family", "amplifier"])
def test_workers_may_have_other_processors(kind, monkeypatch):
    data = trace(scheme(3))
    data = (
        Recording.combine([trace(scheme(3), 20_000)] * 11) if kind == "family" else data.with_lowpass(2000, 2)
    )
    like = Likelihood(scheme(3), data)
    monkeypatch.setattr(_native, "core", _native._module("baseline"))
    core, other, x = (
        compiled(like).terms[0].core,
        compiled(Likelihood(scheme(3), data)).terms[0].core,
        compiled(like).slots.defaults,
    )
    assert core.parts() == other.parts()
    run_ins = core.probe(x)
    results = [other.run_part(x, index, run_ins[sweep], True) for index, sweep in enumerate(core.parts())]
    tally, gradient = core.join(x, results, True)
    assert tally[0] == pytest.approx(like(), rel=1e-12)
    assert_allclose(gradient, list(like.value_and_grad()[1].values()), rtol=1e-8)


@pytest.mark.slow
def test_a_failure_names_its_interval():
    data = trace(scheme(3))
    current = data.current.copy()
    current[100_000] = 1e200
    like = Likelihood(scheme(3), data.with_current(current))
    assert like(threads=2) == like.value_and_grad()[0] == -np.inf
    with pytest.raises(InputError) as caught:
        like.filter()
    assert like.why() in str(caught.value)


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize(("K", "method"), [(6, "clamp"), (10, "clamp"), *((3, m) for m in METHODS)])
def test_a_family_in_lanes(K, method):
    model = scheme(K)
    sweeps = [
        Recording(
            None, 1e-4, {"x": np.repeat([0.1 * (s % 3 + 1), s + 1, 0.1], [100 + 7 * s, 700, 500 - 9 * s])}
        )
        for s in range(15)
    ]
    data = simulate(model, Recording.combine(sweeps), 1)
    like, singles = Likelihood(model, data, method), [Likelihood(model, data[s], method) for s in range(15)]
    value, gradient = like.value_and_grad()
    assert value == like() == pytest.approx(sum(own() for own in singles), rel=1e-12)
    expected = np.sum([list(own.value_and_grad()[1].values()) for own in singles], axis=0)
    assert_allclose(list(gradient.values()), expected, rtol=1e-8)
    assert like.value_and_grad(threads=2) == (value, gradient)


@pytest.mark.slow
def test_chunks_equal_the_pieces():
    model = Model.load("cco")
    current = np.resize(
        simulate(model, Recording(None, np.full(5000, 1e-4), {"agonist": 5}), 1).current, 400_000
    )
    data = Recording(current, 1e-4, {"agonist": 5})
    assert Likelihood(model, data)() == pytest.approx(advance(model, data).loglik, rel=1e-12)


def patches():
    """Recordings of unequal lengths, each with its own number of channels and so its own term."""
    model = changed("cco", parameters={"N": {"value": 200, "local": True}})
    jump = simulate(model, Recording(None, 1e-4, {"agonist": np.repeat([0.0, 5], 500)}), 1)
    sizes = (30_000, 200_000, 1000, 50_000)
    stimuli = [{"agonist": np.resize(jump.stimuli["agonist"], size)} for size in sizes]
    data = [Recording(np.resize(jump.current, len(own["agonist"])), 1e-4, own) for own in stimuli]
    return Likelihood(model, data), {f"N[{index}]": 190 + 7 * index for index in range(len(sizes))}


@pytest.mark.parametrize("way", ["threads", "executor"])
def test_recordings_with_local_parameters_run_side_by_side(way, monkeypatch):
    like, values = patches()
    expected = like(values), like.value_and_grad(values)
    assert expected[0] == pytest.approx(one_pass(like, values), rel=1e-12)
    sizes, original = [], Runner.map
    monkeypatch.setattr(Runner, "map", lambda *given: sizes.append(len(given[2])) or original(*given))
    with ThreadPoolExecutor(2) as pool:
        settings = {way: 2 if way == "threads" else pool}
        assert like(values, **settings) == expected[0]
        assert len(sizes) == 1 and sizes[0] >= len(like.data)
        assert like.value_and_grad(values, **settings) == expected[1]
        assert like(values | {"N[2]": -1}, **settings) == -np.inf
        assert like.value_and_grad(values | {"N[2]": -1}, **settings)[0] == -np.inf
