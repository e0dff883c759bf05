"""What must hold for any input: files read back as they were saved, and the likelihood has its invariances.

Hypothesis draws the inputs, and the same ones in every run.
"""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from macroir import Dwells, Likelihood, Model, Recording, read, read_dwells


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def saved_and_read(value, reader, name):
    with tempfile.TemporaryDirectory() as folder:
        value.save(Path(folder, name))
        return reader(Path(folder, name))


def several(elements, count):
    return st.lists(elements, min_size=count, max_size=count)


def close_to(value):
    return pytest.approx(value, rel=1e-8, abs=1e-8)


# Saving and reading back

TEXT = st.text(st.one_of(st.sampled_from("\"'\\#=[].,\n\tµ"), st.characters(codec="utf-8")), max_size=8)
PLAIN_TEXT = st.text("aO01 *'\"\\#=.,;µ²é门", min_size=1, max_size=6).filter(
    lambda text: text == text.strip()
)
NAMES = st.builds("{}{}".format, st.sampled_from("kKαé_"), st.text("aZ0_β", max_size=3))
POSITIVE = st.floats(1e-9, 1e9)
TIME_UNITS = st.sampled_from(["s", "ms", "us"])
CURRENT_UNITS = st.sampled_from(["pA", "nA", "A"])
FILE_NAMES = st.sampled_from(["data.csv", "data.csv.gz"])


@st.composite
def parameters(draw):
    value = draw(POSITIVE)
    log_normal = st.fixed_dictionaries({"median": st.just(value * 1.1), "gsd": st.floats(1.5, 100)})
    normal = st.fixed_dictionaries({"mean": st.just(value), "sd": POSITIVE})
    linear = draw(st.booleans())
    optional = {
        "fixed": st.booleans(),
        "bounds": st.sampled_from([[value / 3, value * 7], [value / 3, np.inf]]),
        "prior": normal if linear else log_normal,
        "local": st.sampled_from([False, True, "sweep"]),
        "unit": PLAIN_TEXT,
    }
    return {"value": value, "scale": "linear" if linear else "log"} | draw(
        st.fixed_dictionaries({}, optional=optional)
    )


@st.composite
def written_models(draw):
    """A ring of states that a "?" balances, or coupled parts."""
    names = draw(st.lists(NAMES, min_size=2, max_size=4, unique=True))
    rate = st.one_of(st.sampled_from(names), st.floats(1e-3, 1e3), st.just(f"2 * {names[0]}^2 / {names[1]}"))
    if draw(st.booleans()):
        states = draw(st.lists(PLAIN_TEXT, min_size=3, max_size=5, unique=True))
        ring = list(zip(states, [*states[1:], states[0]], strict=True))
        rates = {f"{a} -> {b}": draw(rate) for step in ring for a, b in (step, step[::-1])}
        rates[draw(st.sampled_from(list(rates)))] = "?"
        scheme = {"states": states, "rates": rates, "currents": {states[0]: draw(rate)}}
    else:
        site = {
            "copies": draw(st.integers(1, 3)),
            "empty -> bound": f"{names[0]} * L",
            "bound -> empty": draw(rate),
        }
        gate = {"shut -> open": draw(rate), "open -> shut": draw(rate)}
        scheme = {
            "parts": dict(
                zip(
                    draw(st.lists(PLAIN_TEXT, min_size=2, max_size=2, unique=True)), (site, gate), strict=True
                )
            ),
            "couplings": {"bound & open": draw(rate)},
            "currents": {"open": -1},
        }
    return Model(
        name=draw(TEXT),
        units={"time": draw(TIME_UNITS), "current": draw(CURRENT_UNITS)},
        stimuli={"L": draw(st.sampled_from(["uM", "µM", "mW/mm²", ""]))},
        parameters={name: draw(parameters()) for name in names},
        recording={"channels": names[-1]},
        **scheme,
    )


@seeded(60)
@given(written_models())
def test_a_model_reads_back(model):
    for copy in (saved_and_read(model, Model.load, "model.toml"), Model(**model.to_dict())):
        assert copy == model
        for key in ("name", "states", "units", "stimuli", "parameters", "parts", "rates", "currents"):
            assert getattr(copy, key) == getattr(model, key), key
        assert_array_equal(copy.rate_matrix({"L": 2}), model.rate_matrix({"L": 2}))


@st.composite
def prepared_recordings(draw):
    """Sweeps of even samples or of uneven pieces, which may be blanked, filtered, averaged and binned."""
    count, step = draw(st.integers(4, 10)), draw(st.floats(1e-5, 10))
    units = {"time": draw(TIME_UNITS), "current": draw(CURRENT_UNITS), "V": "mV"}
    even = draw(st.booleans())
    labels = np.repeat(np.arange(count), 1 if even else draw(several(st.integers(1, 3), count)))
    durations = step if even else step * np.array(draw(several(st.floats(0.1, 10), len(labels))))
    levels = {"V": draw(several(st.sampled_from([-80, 0, 1 / 3]), len(labels)))}
    currents = draw(st.lists(several(st.floats(-1e9, 1e9), count), min_size=1, max_size=3))
    data = Recording.combine(
        Recording(current, durations, levels, interval=None if even else labels, units=units)
        for current in currents
    )
    if draw(st.booleans()):
        data = data.blank(0, step / 20)
    if draw(st.booleans()):
        seconds = step * {"s": 1, "ms": 1e-3, "us": 1e-6}[units["time"]]
        data = data.with_lowpass(0.2 / seconds, draw(st.integers(1, 8))) if even else data
    if len(data) > 1 and draw(st.booleans()):
        data = data.average()
    return data.bin(2 * step) if even and draw(st.booleans()) else data


def assert_same_attributes(found, expected, names):
    assert (len(found), dict(found.units)) == (len(expected), dict(expected.units))
    np.testing.assert_equal(dict(found.stimuli), dict(expected.stimuli))
    for name in names:
        np.testing.assert_equal(getattr(found, name), getattr(expected, name), err_msg=name)


@seeded(80)
@given(prepared_recordings(), FILE_NAMES)
def test_a_recording_reads_back(data, name):
    copy = saved_and_read(data, read, name)
    assert_same_attributes(copy, data, ("current", "duration", "sweep", "lowpass", "sample_rate", "averaged"))
    # This also depends on the pieces within the intervals, which no attribute shows.
    model = Model(
        states=["C", "O"],
        units={"time": data.units["time"], "current": data.units["current"]},
        stimuli={"V": "mV"},
        rates={"C -> O": "exp(V / 50)", "O -> C": 1},
        currents={"O": 1e8},
        recording={"channels": 10, "constant_noise": 1e16},
    )
    assert Likelihood(model, copy)() == close_to(Likelihood(model, data)())


@st.composite
def dwell_lists(draw, gaps=True, unit=TIME_UNITS):
    """One to three sweeps, each at its own concentration, with durations from 0.2 to 3."""
    classes, sweep = [], []
    for index in range(draw(st.integers(1, 3))):
        labels = [1, 0] * draw(st.integers(2, 4)) + [1]
        if gaps and draw(st.booleans()):
            labels.insert(draw(st.integers(1, len(labels) - 1)), None)
        classes += labels
        sweep += [index] * len(labels)
    durations = draw(several(st.floats(0.2, 3), len(classes)))
    levels = np.array(draw(several(st.floats(0.1, 5), 3)))[sweep]
    return Dwells(classes, durations, {"L": levels}, sweep=sweep, units={"time": draw(unit), "L": "uM"})


@seeded(60)
@given(dwell_lists(), st.sampled_from([None, (0.1,), (0.3,), (0.15, 2.0), (0.15, 2.0, "chs")]), FILE_NAMES)
def test_dwells_read_back(dwells, resolution, name):
    if resolution:
        dwells = dwells.with_resolution(*resolution)
    names = ("classes", "duration", "sweep", "resolution", "critical_time", "vectors", "group")
    assert_same_attributes(saved_and_read(dwells, read_dwells, name), dwells, names)


# Invariances of the likelihood

METHODS = st.sampled_from(["clamp", "covariance", "independent", "mean"])
RESOLUTIONS = st.sampled_from([None, 0.1])


@st.composite
def schemes(draw):
    """The keys of a model in seconds and pA: a chain of states, of which some of the last are open."""
    states = [f"S{index}" for index in range(draw(st.integers(2, 5)))]
    steps = [step for a, b in itertools.pairwise(states) for step in (f"{a} -> {b}", f"{b} -> {a}")]
    rates = {step: f"{draw(st.floats(0.2, 4))} * k" for step in steps}
    rates[steps[0]] += " * L"
    conducting = states[draw(st.integers(1, len(states) - 1)) :]
    return {
        "states": states,
        "stimuli": {"L": "uM"},
        "parameters": {
            "k": 1,
            "i": 1,
            "white": 0.3,
            "flicker": 0.01,
            "base": {"value": 0.5, "scale": "linear"},
        },
        "rates": rates,
        "currents": {state: f"{draw(st.floats(0.3, 1))} * i" for state in conducting},
        "open_noise": {states[-1]: "flicker"},
        "recording": {"channels": draw(st.sampled_from([5, 20])), "baseline": "base", "white_noise": "white"},
    }


# An interval of one piece: its current, which may be unobserved, its duration and its concentration.
INTERVALS = st.tuples(
    st.one_of(st.floats(0, 10), st.floats(0, 10), st.just(np.nan)), st.floats(0.05, 2), st.floats(0.1, 5)
)
SWEEPS = st.lists(INTERVALS, min_size=1, max_size=8).map(lambda rows: np.array([*rows, (3.0, 0.5, 1.0)]))


def recording(rows, **options):
    return Recording(rows[:, 0], rows[:, 1], {"L": rows[:, 2]}, **options)


def loglik(scheme, data, method="clamp", **values):
    value = Likelihood(Model(**scheme).with_values(values), data, method)()
    assert np.isfinite(value)
    return value


def resolved(dwells, resolution):
    return dwells.with_resolution(resolution) if resolution else dwells


@seeded(25)
@given(schemes(), SWEEPS, METHODS, dwell_lists(unit=st.just("s")), RESOLUTIONS, st.data())
def test_the_order_of_the_states_does_not_matter(scheme, rows, method, dwells, resolution, more):
    shuffled = scheme | {"states": more.draw(st.permutations(scheme["states"]))}
    assert loglik(shuffled, recording(rows), method) == close_to(loglik(scheme, recording(rows), method))
    dwells = resolved(dwells, resolution)
    assert loglik(shuffled, dwells) == close_to(loglik(scheme, dwells))


@seeded(25)
@given(schemes(), st.lists(SWEEPS, min_size=2, max_size=4), METHODS, st.data())
def test_sweeps_and_recordings_add_up_in_any_order(scheme, sweeps, method, more):
    total = sum(loglik(scheme, recording(rows), method) for rows in sweeps)
    shuffled = [recording(rows) for rows in more.draw(st.permutations(sweeps))]
    assert loglik(scheme, shuffled, method) == close_to(total)
    assert loglik(scheme, Recording.combine(shuffled), method) == close_to(total)


@seeded(25)
@given(schemes(), dwell_lists(unit=st.just("s")), RESOLUTIONS, st.data())
def test_sweeps_of_dwells_add_up_in_any_order(scheme, dwells, resolution, more):
    sweeps = [resolved(dwells[index], resolution) for index in more.draw(st.permutations(range(len(dwells))))]
    total = sum(loglik(scheme, sweep) for sweep in sweeps)
    assert loglik(scheme, sweeps) == close_to(total)
    assert loglik(scheme, resolved(dwells, resolution)) == close_to(total)


@seeded(25)
@given(
    schemes(),
    SWEEPS,
    METHODS,
    st.sampled_from([("ms", 1e3), ("us", 1e6)]),
    st.sampled_from([("nA", 1e-3), ("A", 1e-12)]),
)
def test_the_units_change_only_the_jacobian(scheme, rows, method, time, current):
    (time_unit, per_second), (current_unit, per_pA) = time, current
    data = recording(rows, units={"time": "s", "current": "pA"})
    expected = loglik(scheme, data, method)
    units = {"time": time_unit, "current": current_unit}
    assert loglik(scheme, recording(rows * [per_pA, per_second, 1], units=units), method) == close_to(
        expected
    )
    intensity = per_pA**2 * per_second
    values = {
        "k": 1 / per_second,
        "i": per_pA,
        "base": 0.5 * per_pA,
        "white": 0.3 * intensity,
        "flicker": 0.01 * intensity,
    }
    found = loglik(scheme | {"units": units}, data, method, **values)
    assert found + data.observed * np.log(per_pA) == close_to(expected)


@seeded(25)
@given(schemes(), dwell_lists(gaps=False, unit=st.just("s")), RESOLUTIONS)
def test_the_unit_of_dwells_changes_only_the_jacobian(scheme, dwells, resolution):
    dwells = resolved(dwells, resolution)
    # Without a resolution, the last dwell of a sweep is cut short, so it has a probability and no density.
    densities = np.sum(dwells.group >= 0) if resolution else len(dwells.duration) - len(dwells)
    found = loglik(scheme | {"units": {"time": "ms"}}, dwells, k=1e-3)
    assert found + densities * np.log(1e3) == close_to(loglik(scheme, dwells))


@seeded(25)
@given(schemes(), SWEEPS, METHODS, st.floats(0.01, 0.99), st.data())
def test_splitting_a_piece_or_an_unobserved_interval(scheme, rows, method, fraction, more):
    index = more.draw(st.integers(0, len(rows) - 2))
    labels = np.insert(np.arange(len(rows)), index, index)
    split = rows[labels]
    split[index : index + 2, 1] *= [fraction, 1 - fraction]
    pieces = Recording(rows[:, 0], split[:, 1], {"L": split[:, 2]}, interval=labels)
    assert loglik(scheme, pieces, method) == close_to(loglik(scheme, recording(rows), method))
    unobserved = rows.copy()
    unobserved[index, 0] = split[index : index + 2, 0] = np.nan
    assert loglik(scheme, recording(split), method) == close_to(loglik(scheme, recording(unobserved), method))


@seeded(25)
@given(schemes(), SWEEPS, METHODS, st.floats(-1000, 1000))
def test_shifting_the_baseline_with_the_data(scheme, rows, method, shift):
    found = loglik(scheme, recording(rows + np.array([shift, 0, 0])), method, base=0.5 + shift)
    assert found == close_to(loglik(scheme, recording(rows), method))
