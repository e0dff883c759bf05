import math
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import macroir
from macroir import InputError, Likelihood, MacroirWarning, Model, Recording, read, simulate
from macroir._likelihood.likelihood import compiled
from samples import FIXTURES, changed, jumps, random_case

MODEL = Model.load("cco")
DATA = read(FIXTURES / "cco_200.csv")
LIKE = Likelihood(MODEL, DATA)


def test_values_replace_the_models():
    assert LIKE.names == ["kon", "koff", "beta", "alpha", "i", "N", "eps2", "s_open", "i0"]
    assert (
        LIKE({"kon": 6.5, "nu2": 1})
        == Likelihood(MODEL.with_values({"kon": 6.5, "nu2": 1}), DATA)()
        != LIKE()
    )
    assert LIKE([MODEL.values[name] for name in LIKE.names]) == LIKE()
    with pytest.raises(InputError, match="unknown parameter 'konn'; did you mean 'kon'"):
        LIKE({"konn": 1})
    with pytest.raises(InputError, match="kon must be a number"):
        LIKE({"kon": "1"})


def test_sweeps_and_recordings_add_up():
    assert Likelihood(MODEL, list(DATA))() == pytest.approx(sum(Likelihood(MODEL, sweep)() for sweep in DATA))
    assert compiled(LIKE).tally(MODEL._vector(), threads=2) == compiled(LIKE).tally(MODEL._vector())


def test_local_parameters():
    like = Likelihood(changed("cco", parameters={"N": {"value": 200, "local": True}}), [DATA, DATA])
    assert like({"N[1]": 150, "N": 180}) == pytest.approx(LIKE({"N": 180}) + LIKE({"N": 150}))


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"koff": -1}, "'AC -> C': 'koff' is -1 at agonist = 0 uM, but a rate cannot be negative"),
        ({"kon": math.nan}, "'C -> AC': 'kon \\* agonist' is undefined"),
        ({"i": math.inf}, r"\[currents\] AO"),
        ({"N": 0}, "channels: 'N' is 0"),
        ({"eps2": -1}, "white_noise"),
        ({"s_open": -1}, r"\[open_noise\] AO"),
        ({"koff": 0}, "equilibrium at agonist = 0 uM is not unique"),
        ({"beta": 1e200}, "too fast"),
        ({"i": 1e200}, "overflow"),
        ({"eps2": 0, "nu2": 0, "i": 0, "s_open": 0}, "variance is zero"),
    ],
)
def test_what_cannot_be_computed_is_minus_infinity_with_a_reason(values, reason):
    assert LIKE(values) == -math.inf
    assert LIKE.value_and_grad(values) == (-math.inf, dict.fromkeys(LIKE.names, 0))
    with pytest.raises(InputError, match=reason):
        LIKE.filter(values)
    assert LIKE.why(values)
    assert LIKE.why() is None


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("method", ["clamp", "covariance", "logit"])
@pytest.mark.parametrize("K", [3, 6, 9])
@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
def test_an_overflow_leaves_nothing_behind(K, method):
    like = Likelihood(*random_case(0, K, 12), method)
    before = like.value_and_grad()
    for name in like.names:
        for extreme in (1e300, 1e150, 1e-300):
            assert (
                like({name: extreme}) if method == "logit" else like.value_and_grad({name: extreme})[0]
            ) < math.inf
            assert like() == before[0]
    assert like.value_and_grad() == before


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: Likelihood(MODEL, Recording([1.0], 1, {"ATP": 1})),
            "needs the stimulus 'agonist'.*here are: ATP",
        ),
        (
            lambda: Likelihood(MODEL, Recording([1.0], 1, {"agonist": 1}, units={"agonist": "mV"})),
            "agonist: 'mV' is a unit of voltage",
        ),
        (lambda: Likelihood(MODEL, Recording([1.0], 1, {"agonist": -1})), "'C -> AC'.* at agonist = -1 uM"),
        (lambda: Likelihood(MODEL.with_values({"koff": 0}), DATA), "not unique"),
        (lambda: Likelihood(MODEL, jumps()), "only a protocol"),
        (lambda: Likelihood(Model.load("cftr"), DATA), "channels is missing"),
        (lambda: Likelihood(MODEL, DATA, "clmap"), "did you mean 'clamp'"),
        (lambda: Likelihood(MODEL, DATA, p_min=1e-3), "option of the method 'trust'"),
        (lambda: Likelihood(MODEL, DATA, "trust", p_min=0.5), "below 1/3"),
        (lambda: Likelihood(MODEL, []), "empty"),
        (lambda: Likelihood("cco", DATA), "must be a macroir.Model"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_data_are_converted_to_the_models_units():
    data = simulate(MODEL, jumps([5]), 1)
    other = Recording(
        data.current * 1e-12,
        1.0,
        {"Agonist": data.stimuli["agonist"] / 1000},
        units={"current": "A", "time": "ms", "Agonist": "mM"},
    )
    assert Likelihood(MODEL, other)() == pytest.approx(Likelihood(MODEL, data)(), rel=1e-12)
    np.testing.assert_allclose(Likelihood(MODEL, other).filter().current, data.current)


def test_objects_pickle_print_and_cannot_be_changed():
    for thing in (MODEL, DATA, LIKE, LIKE.filter()):
        copy = pickle.loads(pickle.dumps(thing))
        assert repr(copy) == repr(thing)
        assert type(thing).__name__ in repr(thing)
        with pytest.raises(AttributeError):
            copy.model = None
    assert pickle.loads(pickle.dumps(LIKE))() == LIKE()
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(DATA))[0].current[0] = 1
    with pytest.raises(TypeError, match="read-only"):
        MODEL.rates["C -> AO"] = 1


def test_many_threads_share_one_likelihood():
    values = [{"kon": kon} for kon in range(1, 200)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(LIKE.value_and_grad, values)) == list(map(LIKE.value_and_grad, values))


def test_denormals_survive_a_call():
    LIKE()
    assert np.float64(1e-308) / 1e10 > 0


def endless():
    model, _ = random_case(0, 64)
    samples = np.broadcast_to(np.zeros(1), 10**8)
    return model, Recording(samples, 1e-4, {"x": 1})


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("work", ["value", "batch", "simulate"])
@pytest.mark.slow
def test_ctrl_c_stops_the_loop_which_holds_no_gil(work):
    model, data = endless()
    like = Likelihood(model, data)
    rows = np.tile(list(model.values.values()), (4, 1))
    long_intervals = Recording(None, np.full(1000, 1e4), {"x": 1})
    call = {
        "value": like,
        "batch": lambda: like.batch(rows, threads=2),
        "simulate": lambda: simulate(model, long_intervals, 1),
    }[work]
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])  # it needs the GIL to run
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            call()
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)


def test_a_likelihood_loads_only_numpy_and_obeys_the_override():
    code = (
        "import sys, macroir as m; m.Likelihood(m.Model.load('cco'), m.read(sys.argv[1]))();"
        "print(m.instruction_set, {'scipy', 'matplotlib', 'tqdm'} & set(sys.modules))"
    )
    environment = os.environ | {"MACROIR_INSTRUCTION_SET": "baseline"}
    output = subprocess.check_output(
        [sys.executable, "-c", code, FIXTURES / "cco_200.csv"], env=environment, text=True
    )
    assert output.split() == ["baseline", "set()"]
    assert macroir.instruction_set in macroir._native.available()


def test_a_stimulus_that_changes_unused_is_noticed():
    model = Model.load("cco")
    Likelihood(model, Recording([0, 1], 1e-3, {"agonist": 1, "drug": 5}))
    with pytest.warns(MacroirWarning, match="CCO has no stimulus drug, so its changes are ignored"):
        like = Likelihood(model, Recording([0, 1], 1e-3, {"agonist": 1, "drug": [0, 5]}))
    assert pickle.loads(pickle.dumps(like))() == like()


def test_rejections_are_counted_over_all_recordings():
    model = changed("cco", parameters={"N": {"value": 200, "local": True}})
    like = Likelihood(model, [simulate(model, jumps(), 1)] * 50, "trust", alpha_min=1)
    with pytest.warns(MacroirWarning, match="rejected"):
        like({"N": 20})


@pytest.mark.parametrize(
    "call",
    [
        lambda like: like.value_and_grad(),
        lambda like: like.batch([[like.model.parameters[n].value for n in like.names]]),
    ],
)
def test_gradients_and_batches_warn_of_rejections_too(call):
    with pytest.warns(MacroirWarning, match="rejected"):
        call(Likelihood(MODEL.with_values({"N": 20}), DATA, "trust", alpha_min=1))


def test_settings_without_effect_are_named():
    cftr, dwells = Model.load("cftr"), macroir.read_dwells(FIXTURES / "cftr_dwells.csv")
    with pytest.warns(MacroirWarning, match="no currents, so these have no effect: method, kappa$"):
        Likelihood(cftr, dwells, "trust", kappa=1, last_dwell="jump")
    with pytest.warns(MacroirWarning, match="no dwell list, so these have no effect: first_dwell$"):
        Likelihood(MODEL, DATA, "logit", first_dwell="flux")
