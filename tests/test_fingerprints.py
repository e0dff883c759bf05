"""Stored fits, beliefs and checkpoints open only while their inputs keep the same fingerprints.

The digests in fixtures/format1/fingerprints.json were computed by the first release, and those in
fixtures/fingerprints2.json are of version 2. If one differs, users' stored work no longer opens: change the
code, never the digest. `python tests/test_fingerprints.py` adds the digests of new cases to the second.
"""

import json
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest

import macroir
from macroir import Dwells, InputError, Model, Parameter, Protocol, Recording, _fingerprint, _legacy
from macroir._data.canonical import data_fingerprint
from samples import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
STORED = FIXTURES / "format1"
RECORD = STORED / "fingerprints.json"
RECORD_2 = FIXTURES / "fingerprints2.json"
UNITS = {"time": "ms", "current": "pA", "V": "mV"}


def digest(thing):
    """The digest that the first release stored for data or a model, or that of anything else as it is."""
    if isinstance(thing, Recording | Dwells):
        return _legacy.data_digest([thing])
    return _fingerprint.digest(_legacy.model_text(thing) if isinstance(thing, Model) else thing)


def fingerprint(thing):
    if isinstance(thing, Model):
        return _fingerprint.fingerprint(model=thing._canonical())
    return data_fingerprint(thing)


def every_key():
    return Model(
        name='a "name" with µ, \\ and \x7f',
        states=["C", "O 1", "Ö2"],
        units={"current": "nA", "time": "ms"},
        stimuli={"V": "mV", "light": ""},
        parameters={
            "a": 1,
            "b": {"value": 1e-7, "bounds": [0, np.inf], "local": True},
            "c": Parameter(-1e22, "linear", True, (-np.inf, 0), {"mean": 0, "sd": 2.5}, True),
            "d": {"prior": {"gsd": 3, "median": 0.1}},
        },
        derived={"e": "a  *  exp(V/25)", "f": 2},
        rates={"C->O 1": "e", "O 1 -> Ö2": 0.1, "Ö2 -> C": "d + light"},
        currents={"O 1": "b", "Ö2": -1},
        open_noise={"Ö2": 1e-5},
        recording={"white_noise": 0, "channels": "f", "baseline": "V", "constant_noise": 1},
        initial={"occupancy": {"C": 0.75, "O 1": 0.25}},
        classes={"shut": ["C"], 1: ["O 1", "Ö2"], "never": []},
    )


def step(level=20):
    """Durations and currents are exact in binary, so that the digests are the same on every machine."""
    voltage = np.repeat([-80, level, -80], [8, 40, 16])
    return Recording((np.arange(64) * 37 % 64 - 20) / 4, 0.125, {"V": voltage}, units=UNITS)


def pulses():
    start = Protocol({"ATP": "uM"}, time="ms").hold(1.0625, ATP=0)
    return start.pulses(2, 0.25, 1, ATP=100).ramp(2, ATP=64).hold(np.inf)


def in_other_units():
    return Recording([1, 2], 1, {"V": [0, 0.5]}, units={"time": "s", "current": "nA", "V": "V"})


def dwells():
    units = {"time": "ms", "ATP": "uM"}
    classes, levels = [0, 1.0, "1", None, "sub", 0], [1, 1, 1, 1, 1, 5]
    return Dwells(classes, [1, 2, 0.5, 4, 8, 3], {"ATP": levels}, sweep=list("aaaabb"), units=units)


@dataclass(frozen=True)
class Settings:
    weights: np.ndarray
    count: int = 3
    label: str | None = None


CASES = {
    **{f"model {path.stem}": partial(Model.load, path) for path in sorted(STORED.glob("schemes/*.toml"))},
    "model with every key": every_key,
    "model with few keys": lambda: Model(states=["C", "O"], rates={"C -> O": 1, "O -> C": 2}),
    "model with new values": lambda: Model.load(STORED / "model.toml").with_values({"kon": 100 / 3}),
    "recording": step,
    "recording without units": lambda: Recording([1, np.nan, 3], [1, 2, 2]),
    "recording of float32": lambda: Recording(np.frombuffer(np.float32([0.1, 2]).tobytes(), np.float32), 1),
    "recording with pieces": lambda: Recording(
        [1, 2, np.nan], [1, 0.25, 0.75, 1], {"b": [0, 0, 5, 5], "a": 2}, interval=[0, 1, 1, 2]
    ),
    "recording without currents": lambda: Protocol({"V": "mV"}).hold(1, V=-80).hold(2, V=[0, 9]).sample(0.25),
    "recording combined": lambda: Recording.combine([step(), in_other_units(), step(40)]),
    "recording selected": lambda: Recording.combine([step(0), step(), step(40)])[[2, 0]],
    "recording blanked": lambda: step().blank(2, 3),
    "recording blanked after steps": lambda: step().blank_steps(0.25),
    "recording less its baseline": lambda: step().subtract_baseline(0, 1),
    "recording binned": lambda: step().bin(0.75),
    "recording in growing bins": lambda: step().bin_growing(0.125, factor=2, longest=1),
    "recording cropped": lambda: step().crop(2, 7),
    "recording cropped and restarted": lambda: step().crop(2, 7, restart=True),
    "recording with a protocol": lambda: step().with_protocol(pulses()),
    "recording with all of these": lambda: step().with_protocol(pulses()).blank(3, 4).crop(0.5).bin(0.5),
    "recording from a table": lambda: macroir.read(STORED / "recording.csv"),
    "dwells": dwells,
    "dwells selected": lambda: dwells()[1],
    "dwells from samples": lambda: Dwells([False, False, True, False], 0.25),
    "dwells from a table": lambda: macroir.read_dwells(STORED / "dwells.csv", stimuli={"V (mV)": -60}),
    # The keys of a checkpoint's tasks are made of such values.
    "plain values": lambda: ["task", (1, 2.5, None, True), {"b": [], "a": np.array([[1, -np.nan]])}],
    "dataclass": lambda: Settings(np.arange(3)),
}


def prepared(data):
    """Typical preparation, with times that suit a sweep of any length."""
    length, sample = data[0].duration.sum(), data.duration[0]
    data = data.subtract_baseline(0, length / 100).blank(0.5 * length, 0.52 * length)
    return data.crop(length / 200, 0.9 * length).bin(10 * sample)


def prepared_at_steps(data):
    return data.blank_steps(4 * data.duration[0]).bin_growing(2 * data.duration[0])


def real_case(name, prepare=None, **options):
    def load(shared):
        if name.endswith((".scn", ".dwt")):
            return macroir.read_dwells(shared / "data/dwells" / name, **options)
        data = macroir.read(shared / "data/recordings" / name, **options)
        return prepare(data) if prepare else data

    details = [key if key == "protocol" else f"{key}={value}" for key, value in options.items()]
    return ", ".join([name, *details, *([prepare.__name__] if prepare else [])]), load


WITH_STEPS = [
    *("18425108.abf", "18425108_abf1.abf", "18702001-step.abf", "abf-v1.abf", "abf-v2.abf"),
    *("user-list-durations.abf", "wcp-file.wcp"),
]
OTHERS = ["18702001-step.atf", "2020_06_16_0001.abf", "File_axon_7.abf"]
DWELL_LISTS = [
    *("A-10.scn", "B-30.scn", "C-100.scn", "D-1000.scn", "CH82.scn"),
    *("example1_qub.dwt", "example_multiple_segments.dwt"),
]
NMDA = Protocol({"NMDA": "uM"}).hold(0.53, NMDA=0).hold(2, NMDA=100).hold(np.inf, NMDA=0)
REAL_CASES = dict(
    [
        *(real_case(name) for name in WITH_STEPS + OTHERS + DWELL_LISTS),
        *(real_case(name, prepared) for name in WITH_STEPS + OTHERS),
        *(real_case(name, prepared_at_steps) for name in WITH_STEPS),
        *(real_case("test2.dat", series=series) for series in range(9)),
        real_case("test2.dat", prepared, series="E-26/IV"),
        real_case("test2.dat", prepared_at_steps, series="E-26/IV"),
        real_case("abf-v2.abf", sweeps=[3, 20], stimuli={"V (V)": "command", "ATP (uM)": 10}),
        real_case("wcp-file.wcp", stimuli={"V": "Vm"}),
        real_case("File_axon_7.abf", prepared_at_steps, sweeps=[1, 3], protocol=NMDA),
        real_case("A-10.scn", sweeps=[0, 5], stimuli={"glycine (uM)": 10}),
    ]
)


def recorded():
    return json.loads(RECORD.read_text(encoding="utf-8"))


def test_every_recorded_digest_has_its_case():
    assert set(recorded()) == {*CASES, *REAL_CASES}


@pytest.mark.parametrize("name", CASES)
def test_the_digest_is_that_of_the_release(name):
    assert digest(CASES[name]()) == recorded()[name]


@pytest.mark.parametrize("name", REAL_CASES)
def test_real_files_have_the_digests_of_the_release(name, shared):
    data = REAL_CASES[name](shared)
    as_released = getattr(data, "_as_released", None)
    assert digest(as_released() if as_released else data) == recorded()[name]


MODELS_AND_DATA = [name for name in CASES if name.startswith(("model", "recording", "dwells"))]


def test_fingerprints_of_version_2_stay_as_they_are():
    found = {name: fingerprint(CASES[name]()) for name in MODELS_AND_DATA}
    assert found == json.loads(RECORD_2.read_text(encoding="utf-8"))
    assert len(set(found.values())) == len(found)


def test_a_fingerprint_ignores_how_the_same_data_are_given():
    current, voltage = np.random.default_rng(0).normal(size=60), np.repeat([-80.0, 20], 30)
    data = Recording(current, 0.1, {"V": voltage, "ATP": 3}, units=UNITS | {"ATP": "uM"})
    lengths = np.diff(np.arange(61) * 1e-4)  # These differ by round-off, so no two make a run.
    units = {"time": "sec", "current": "nA", "V": "V", "ATP": "mM"}
    other = Recording(current / 1000, lengths, {"ATP": 0.003, "V": voltage / 1000}, units=units)
    assert fingerprint(other.with_labels(name="other")) == fingerprint(data)
    changed = [data.with_current(current * 1.0001), data.blank(0, 0.1), data.with_protocol(pulses())]
    changed += [Recording(current, 0.1, {"V": np.roll(voltage, 1), "ATP": 3}, units=data.units)]
    assert len({fingerprint(each) for each in [data, *changed]}) == 5


def test_a_later_entry_counts_only_where_it_is_used():
    of = _fingerprint.fingerprint
    assert of(a=1, b=None, c={}, d={"e": None}, f=[]) == of(a=1) and of(a=1, b=2) == of(b=2, a=1)
    assert len({of(), of(a=0), of(a=0.1), of(b=0.1)}) == 4


def test_an_unused_key_of_a_model_changes_nothing(monkeypatch):
    @dataclass(frozen=True)
    class LaterParameter(Parameter):
        later_field: str | None = None

    def later(model, unit=None, **keys):
        parameters = {n: LaterParameter(**vars(p), later_field=unit) for n, p in model.parameters.items()}
        return model._with(parameters=parameters, **{"later_key": None, "later_section": {}} | keys)

    model, released = every_key(), recorded()["model with every key"]
    plain, keys = fingerprint(model), (*macroir._model.model.KEYS, "later_key", "later_section")
    monkeypatch.setattr(macroir._model.model, "KEYS", keys)
    assert digest(later(model)) == digest(later(model, later_section={"entry": None})) == released
    for used in ({"unit": "1/s"}, {"later_key": 0}, {"later_section": {"entry": 0}}):
        assert digest(later(model, **used)) != released
        assert fingerprint(later(model, **used)) != fingerprint(later(model)) == plain


@pytest.fixture
def abf():
    """Simulated hh_potassium currents under three voltage steps, in a file from abf_writer.py."""
    return macroir.read(STORED / "steps.abf")


def test_the_stored_fit_of_an_abf_file_opens(abf):
    fit = macroir.Fit.load(STORED / "steps_fit.json", abf)
    assert fit.likelihood(fit.values) == pytest.approx(fit.loglik, rel=1e-10)
    with pytest.raises(InputError, match="other data"):
        macroir.Fit.load(STORED / "steps_fit.json", abf.blank("1 ms", "1.1 ms"))


@pytest.mark.slow
def test_the_stored_fit_of_an_abf_file_is_reported(abf, tmp_path):
    fit = macroir.Fit.load(STORED / "steps_fit.json", abf)
    macroir.report(fit, tmp_path / "report.html")
    assert "Hodgkin-Huxley potassium" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_stored_abf_file_is_what_the_writer_makes(abf, tmp_path):
    from abf_writer import write_abf

    command = {"holding": -80, "first_level": -40, "level_increment": 30, "step_samples": 150}
    write_abf(tmp_path / "copy.abf", abf.current.reshape(3, -1), rate=10_000, **command)
    assert (tmp_path / "copy.abf").read_bytes() == (STORED / "steps.abf").read_bytes()
    assert abf[2].stimuli["V"].tolist() == [-80] * 4 + [20] * 150 + [-80] * 102


if __name__ == "__main__":
    warnings.simplefilter("ignore", macroir.MacroirWarning)
    known = json.loads(RECORD_2.read_text(encoding="utf-8")) if RECORD_2.exists() else {}
    known |= {name: fingerprint(CASES[name]()) for name in MODELS_AND_DATA if name not in known}
    RECORD_2.write_text(json.dumps(known, indent=1) + "\n", encoding="utf-8")
