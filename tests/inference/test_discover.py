"""The search for a scheme: its graphs and moves without a likelihood, and then whole searches."""

import itertools
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import macroir
from macroir import InputError, Likelihood, Model, Protocol, Recording, discover
from macroir._likelihood.compiled import CompiledLikelihood
from macroir._likelihood.options import Options
from macroir._workflows.discover import search
from macroir._workflows.discover.graphs import Graph, Limits, Rate, features, neighbours, state_names
from macroir._workflows.discover.models import make_setting, with_fitted_rates

VISIBLE = (2.0, 8.0)
TWO = Graph((False, True), {}).with_step(0, 1, Rate(5), Rate(4), 0)
CCO = Model.load("cco")
JUMPS = Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.04, agonist=[1, 5, 30]).hold(0.04, agonist=0)
DATA = macroir.simulate(CCO, JUMPS.sample(5e-4), seed=1)


def reachable(limits, has_voltage=False):
    found, waiting = {TWO.key: TWO}, [TWO]
    while waiting:
        for graph in neighbours(waiting.pop(), limits, VISIBLE, has_voltage):
            if found.setdefault(graph.key, graph) is graph:
                waiting.append(graph)
    return list(found.values())


def by_brute_force(size, bindings):
    """The number of schemes of this size, from every labelled graph in every order of its states."""
    pairs, seen = list(itertools.combinations(range(size), 2)), set()
    for labels in itertools.combinations_with_replacement(
        itertools.product((0, 1), range(bindings + 1)), size
    ):
        opened, bound = np.transpose(labels)
        allowed = [(i, j) for i, j in pairs if abs(bound[i] - bound[j]) <= 1]
        for chosen in (
            itertools.product((0, 1), repeat=len(allowed))
            if 0 < opened.sum() < size and not bound.min()
            else ()
        ):
            linked = np.eye(size, dtype=int)
            for i, j in itertools.compress(allowed, chosen):
                linked[i, j] = linked[j, i] = 1
            # Without ligand, every state must lead to each of those that hold none.
            if np.linalg.matrix_power(linked * (bound[:, None] >= bound), size)[:, bound == 0].all():
                orders = map(list, itertools.permutations(range(size)))
                seen.add(min((tuple(labels[s] for s in o), linked[np.ix_(o, o)].tobytes()) for o in orders))
    return len(seen)


@pytest.mark.slow
@pytest.mark.parametrize("bindings", [0, 2])
def test_the_moves_reach_every_scheme_once(bindings):
    sizes = [graph.size for graph in reachable(Limits(4, 4, bindings, 3))]
    assert [sizes.count(size) for size in (2, 3, 4)] == [by_brute_force(size, bindings) for size in (2, 3, 4)]


def test_the_limits_hold_and_names_tell_the_states_apart():
    for graph in reachable(Limits(states=4, open=1, bindings=1, loops=0)):
        counts = features(graph, True, False)
        assert (counts["open state"], counts["loop"]) == (1, 0)
        assert counts["binding step before opening"] <= counts["binding step"] <= 1
        assert len(set(state_names(graph).values())) == graph.size


@pytest.mark.slow
def test_every_graph_is_a_balanced_model_that_gives_its_rates_back():
    steps = Protocol({"A": "uM", "V": "mV"}).hold(0.01, A=0, V=-80).hold(0.02, A=7, V=20).sample(1e-3)
    data = [steps.with_current(np.random.default_rng(0).normal(size=30))]
    setting, rng = make_setting(data, None, "clamp")[0], np.random.default_rng(1)
    for graph in reachable(Limits(4, 2, 1, 2), True)[::7]:
        rates = {
            s: Rate(rng.normal(5), rng.choice([None, 0.02, -0.01]), r.binds) for s, r in graph.rates.items()
        }
        model = setting.model(graph := Graph(graph.is_open, rates))
        Model(**model.to_dict() | {"reversible": True})  # This refuses a loop that is not balanced.
        like = CompiledLikelihood(model, data, Options())
        back = with_fitted_rates(graph, setting, like, like.slots.defaults).rates
        changed = [
            step
            for step in rates
            if not np.allclose(np.array(back[step], float), np.array(rates[step], float), equal_nan=True)
        ]
        assert len(changed) == graph.loops


@pytest.fixture(scope="module")
def found():
    return discover(DATA, max_states=4, threads=2)


@pytest.mark.slow
def test_the_true_scheme_is_found_and_its_models_are_ordinary(found, tmp_path):
    best = found.schemes[0]
    assert (best.model.states, found.warnings) == (("C", "AC", "AO"), ())
    true = macroir.fit(Likelihood(CCO.with_fixed({"nu2": 0}), DATA), priors=False).model
    assert_allclose(best.model.rate_matrix({"agonist": 1}), true.rate_matrix({"agonist": 1}), rtol=0.03)
    assert "1 binding step before opening" in " ".join(found.shared)
    assert [s.bic for s in found.schemes] == sorted(s.bic for s in found.schemes)
    assert [s.log_evidence is not None for s in found.schemes[:6]] == [True] * 5 + [False]
    assert all(s.rank in found.schemes[other - 1].equivalent for s in found.schemes for other in s.equivalent)
    assert (found.schemes[-1].equivalent, len(found.schemes[-1].model.states)) == ((), 2)
    best.model.save(tmp_path / "a.toml")
    like = Likelihood(Model.load(tmp_path / "a.toml"), DATA)
    fit = macroir.fit(like, effort=0, priors=False)
    assert (like(), fit.loglik, fit.bic) == pytest.approx((best.loglik, best.loglik, best.bic), abs=0.1)
    assert macroir.evidence(like).log_evidence == pytest.approx(best.log_evidence, abs=0.2)


@pytest.mark.slow
def test_the_result_is_stored_and_reported(found, tmp_path):
    macroir.save_result(found, tmp_path)
    loaded = macroir.load_result(tmp_path / "discovery.json")
    assert (repr(loaded), loaded.schemes[0].model) == (repr(found), Model.load(tmp_path / "scheme-1.toml"))
    assert loaded.to_frame().loc[1, "steps"] == "C–AC–AO"
    macroir.report(loaded, tmp_path / "again.html", DATA)
    for name in ("report.html", "again.html"):
        assert (tmp_path / name).read_text("utf-8").count("<figure>") == 11


@pytest.mark.slow
def test_a_search_is_the_same_anywhere_and_resumes_after_an_interrupt(tmp_path, monkeypatch, warned):
    whole, said = warned(discover, DATA, max_states=3, threads=1)
    assert list(said) == ["size-limit"]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert warned(discover, DATA, max_states=3, executor=pool)[0].to_dict() == whole.to_dict()
    run, calls = search._Try.run, itertools.count()

    def interrupted(task, target):
        if next(calls) == 30:
            raise KeyboardInterrupt
        return run(task, target)

    monkeypatch.setattr(search._Try, "run", interrupted)
    part, said = warned(discover, DATA, max_states=3, threads=1, checkpoint=tmp_path)
    assert ("interrupted" in said, part.schemes[0].log_evidence) == (True, None)
    assert len(part.schemes[0].model.states) == 2
    assert len(list(tmp_path.glob("task-*"))) == 30
    assert (
        warned(discover, DATA, max_states=3, threads=1, checkpoint=tmp_path)[0].to_dict() == whole.to_dict()
    )
    monkeypatch.setattr("macroir._workflows.discover.estimate_evidence", Mock(side_effect=KeyboardInterrupt))
    part, said = warned(discover, DATA, max_states=3, threads=1, checkpoint=tmp_path)
    assert "its ranking stands" in said["interrupted"]
    assert [scheme.bic for scheme in part.schemes] == [scheme.bic for scheme in whole.schemes]


@pytest.mark.slow
def test_only_the_rates_that_need_the_voltage_depend_on_it(cli, tmp_path):
    model = Model(
        states=["C", "O"],
        stimuli={"V": "mV"},
        rates={"C -> O": "200 * exp(0.04 * V)", "O -> C": 100},
        currents={"O": "0.02 * (V + 70)"},
        recording={"channels": 400, "white_noise": 1e-3},
    )
    steps = Protocol({"V": "mV"}).hold(0.005, V=-90).hold(0.03, V=[-30, 0, 40]).hold(0.03, V=-110)
    macroir.simulate(model, steps.sample(5e-4), seed=1).save(source := tmp_path / "a.csv")
    _, result, _ = cli("discover", source, "--max-states", "3", "--out", tmp_path / "out", "--json")
    best = Model.load(tmp_path / "out/scheme-1.toml")
    assert (best.rates["O -> C"], best.values["E"]) == ("k_O_C", pytest.approx(-70, abs=1))
    assert_allclose(best.rate_matrix({"V": 20}), model.rate_matrix({"V": 20}), rtol=0.15)
    assert {"model", "loglik", "bic", "log_evidence", "equivalent"} <= set(result["schemes"][0])
    assert not [path for path in (tmp_path / "out").iterdir() if path.is_dir()]


@pytest.mark.slow
def test_steady_dwells_cannot_tell_where_the_second_shut_state_is(warned):
    rates = {"C1 -> C2": 50, "C2 -> C1": 400, "C2 -> O": 2000, "O -> C2": 300}
    dwells = macroir.simulate_channel(
        Model(states=["C1", "C2", "O"], rates=rates, currents={"O": 1}), 10, 1
    ).dwells
    result = warned(discover, dwells.with_resolution("20 us"), max_states=4, max_loops=0)[0]
    first, second = result.schemes[:2]
    assert {first._steps, second._steps} == {"C1–C2–O", "C1–O–C2"}
    assert (2 in first.equivalent, first.loglik) == (True, pytest.approx(second.loglik, abs=0.05))
    assert "1 open state, no loops." in result.shared[1]


@pytest.mark.slow
def test_a_start_keeps_its_instrument_and_its_local_parameters(warned):
    truth = CCO.with_values({"s_open": 0, "i0": 0})
    cells = [macroir.simulate(truth, JUMPS.sample(1e-3), seed=n, values={"N": n}) for n in (200, 900)]
    start = Model.load("two_state").with_local("N").with_fixed("i0")
    best = warned(discover, cells, start, max_states=3)[0].schemes[0]
    assert (best.model.states, best.model.recording) == (("C", "AC", "AO"), start.recording)
    assert best.values["N[1]"] / best.values["N[0]"] == pytest.approx(4.5, rel=0.1)
    assert best.model.parameters["i0"].fixed


def faulty(fault):
    model = Model.load("two_state").with_fixed("i0")
    jumps = Protocol({"agonist": "uM"}).hold(0.02, agonist=0).hold(0.03, agonist=[2, 20] * 4)
    samples = jumps.hold(0.03, agonist=0).sample(5e-4)
    if fault == "run-down":
        return Recording.combine(
            macroir.simulate(model, s, seed=n, values={"N": 200 - 12 * n}) for n, s in enumerate(samples)
        )
    if fault == "drift":
        recording = dict(model.recording) | {"slow_noise": [{"variance": 30, "time": 0.03}]}
        return macroir.simulate(Model(**model.to_dict() | {"recording": recording}), samples, seed=1)
    filtered = macroir.simulate(model, samples.with_lowpass("400 Hz"), seed=1)
    return samples.with_current(filtered.current)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["run-down", "drift", "unstated-filter"])
def test_a_fault_of_the_recording_is_named_and_not_taken_for_states(fault, warned):
    result, said = warned(discover, faulty(fault), max_states=3)
    assert fault in said
    assert fault == "unstated-filter" or result.schemes[0].model.states == ("C", "AO")


NOISE = np.random.default_rng(0).normal(size=DATA.intervals)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        pytest.param(DATA.with_current(NOISE + 3), {}, "show no signal", marks=pytest.mark.slow),
        (DATA.with_current(0 * NOISE), {}, "there is no signal"),
        (
            Recording(NOISE, 1, {"A": NOISE > 0, "B": NOISE > 1}),
            {},
            "one ligand and one voltage, but these all vary: A, B",
        ),
        (Recording(NOISE, 1, {"U": NOISE}), {}, "U is negative, so it is no ligand"),
        (DATA, {"max_states": 30}, "can be at most 10"),
        (DATA, {"start": CCO, "max_states": 2}, "the start must be one connected scheme"),
        (DATA, {"start": "cco"}, "start must be a macroir.Model"),
        (JUMPS.sample(1e-3), {}, "there is no signal"),
    ],
)
def test_what_cannot_be_searched_is_refused_with_its_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        discover(data, **options)
