"""Starting from the modes of an earlier result, in place of a search."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from macroir import (
    Comparison,
    Evidence,
    Fit,
    InputError,
    Likelihood,
    MacroirWarning,
    Model,
    Recording,
    compare,
    evidence,
    fit,
    read,
    sample,
    summary,
)
from macroir._algorithms.search import Hop
from macroir._errors import Notice
from samples import FIXTURES, changed, only_free

STORED = FIXTURES / "format1"
FILES = STORED / "model.toml", STORED / "recording.csv"
LIKE = Likelihood(Model.load(FILES[0]), read(FILES[1]))
FIT = Fit.load(STORED / "fit.json")

# The data see only the square of x, so it has two modes. The file's value leads to the lower one.
SQUARE = Model(
    name="square",
    states=["C"],
    parameters={"x": {"value": -2, "scale": "linear", "prior": {"mean": 1, "sd": 3}}},
    recording={"channels": 100, "baseline": "x**2", "constant_noise": 1},
)
TWO_MODES = Likelihood(SQUARE, Recording(np.random.default_rng(0).normal(4, 1, 9), 1))


@pytest.fixture(scope="module")
def searched():
    return evidence(TWO_MODES, draws=4000)


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr(Hop, "run", lambda *_: pytest.fail("a search was made"))


@pytest.mark.parametrize("kind", [Fit, Evidence, Comparison])
def test_a_stored_result_of_the_release_is_a_start(kind, no_search):
    start = kind.load(STORED / f"{kind.__name__.lower()}.json")
    found = fit(LIKE, start=start)
    assert found.values == pytest.approx(FIT.values, rel=1e-4)
    assert_allclose(found.covariance, FIT.covariance, rtol=1e-3)
    assert "1 mode, from an earlier result" in str(found)
    again, stored = evidence(LIKE, start=start, draws=2000), Evidence.load(STORED / "evidence.json")
    assert abs(again.log_evidence - stored.log_evidence) < 4 * again.error


def test_every_mode_is_carried_over(searched, no_search, tmp_path):
    searched.save(tmp_path / "evidence.json")
    again = evidence(TWO_MODES, start=Evidence.load(tmp_path / "evidence.json"), draws=4000, seed=1)
    assert [mode.share for mode in again.modes] == pytest.approx([m.share for m in searched.modes], abs=0.03)
    assert abs(again.log_evidence - searched.log_evidence) < 4 * np.hypot(again.error, searched.error)
    with pytest.warns(MacroirWarning, match="Another mode"):
        assert np.sign([mode.values["x"] for mode in fit(TWO_MODES, start=searched).modes]).tolist() == [
            1,
            -1,
        ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (chains|draws of)")
def test_draws_start_from_a_result_and_are_one(searched, no_search):
    pytest.importorskip("nutpie")
    draws = sample(TWO_MODES, start=searched, draws=50, tune=30, chains=2)
    shares = pytest.approx([mode.share for mode in searched.modes], abs=0.03)
    assert [mode["share"] for mode in summary(draws)["modes"]] == shares
    assert [mode.share for mode in evidence(TWO_MODES, start=draws, draws=4000).modes] == shares


@pytest.mark.filterwarnings("ignore:On a bound")
def test_the_modes_are_polished_for_other_priors_and_bounds(searched, no_search):
    x = {"value": 1, "scale": "linear", "prior": {"mean": 0, "sd": 0.5}, "bounds": [0, 1.5]}
    found = fit(
        Likelihood(changed(SQUARE, name="narrow", parameters={"x": x}), TWO_MODES.data), start=searched
    )
    assert found.values["x"] == 1.5


def test_an_evidence_says_when_a_fit_may_lack_modes():
    with pytest.warns(MacroirWarning, match="Another mode"):
        several = fit(TWO_MODES)
    with pytest.warns(MacroirWarning, match="The modes come from a fit"):
        first = evidence(TWO_MODES, start=several, draws=2000)
    with pytest.warns(MacroirWarning, match="The modes come from a fit"):
        evidence(TWO_MODES, start=first, draws=2000)


def test_the_doubts_of_the_earlier_search_are_kept():
    doubt = Notice("best-mode-once", "A doubt, in whatever words.")
    with pytest.warns(MacroirWarning, match=doubt):
        assert fit(
            LIKE, start=FIT._with(warnings=(doubt, Notice("outliers", "Something else.")))
        ).warnings == (doubt,)
    incomplete = Evidence.load(STORED / "evidence.json")._with(
        warnings=(Notice("too-many-modes", "In whatever words."),)
    )
    with pytest.warns(MacroirWarning, match="only the best were summed"):
        assert not evidence(LIKE, start=incomplete, draws=2000).reliable


def test_other_data_and_an_idle_effort_are_called_out(searched):
    with pytest.warns(MacroirWarning, match="from a result for other data"):
        evidence(Likelihood(SQUARE, Recording(TWO_MODES.data[0].current + 1, 1)), start=searched, draws=2000)
    with pytest.warns(MacroirWarning, match="effort has no effect"):
        fit(LIKE, start=FIT, effort=4)


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [
        (only_free(LIKE.model, "kon", "N", "i"), FIT, "lacks the free parameters i"),
        (only_free(LIKE.model, "kon"), FIT, "has the further free parameters N"),
        (changed(LIKE.model, rates={"O -> C": "2 * koff"}), FIT, "they differ in rates"),
        (changed(LIKE.model, name="other"), Evidence.load(STORED / "evidence.json"), "has another name"),
    ],
)
def test_a_result_of_another_model_is_refused(model, start, message):
    like = Likelihood(model, LIKE.data)
    for run, subject in ((fit, like), (evidence, like), (compare, [like])):
        with pytest.raises(InputError, match=f"start: this result is of another model.*{message}"):
            run(subject, start=start)


def test_a_new_evidence_knows_its_scheme_and_a_nested_one_has_no_modes(searched):
    with pytest.raises(InputError, match="they differ in recording"):
        fit(Likelihood(changed(SQUARE, recording={"baseline": "x"}), TWO_MODES.data), start=searched)
    with pytest.raises(InputError, match="holds no modes"):
        fit(TWO_MODES, start=searched._with(modes=()))


def test_compare_searches_only_the_schemes_that_are_new(searched, monkeypatch):
    line = Likelihood(changed(SQUARE, name="line", recording={"baseline": "x"}), TWO_MODES.data)
    names, run = set(), Hop.run
    monkeypatch.setattr(Hop, "run", lambda task, target: names.add(target.name) or run(task, target))
    first = compare([line, TWO_MODES], start=searched, effort=0, draws=2000)
    assert names == {"line"}
    names.clear()
    for start in (first, list(first.models)):
        again = compare([TWO_MODES, line], start=start, draws=2000)
        assert {entry.name: len(entry.modes) for entry in again.models} == {"square": 2, "line": 1}
    assert not names


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit.json", "evidence.json", "comparison.json", "posterior.nc"])
def test_the_commands_start_from_a_file(name, cli, no_search):
    if name.endswith(".nc"):
        pytest.importorskip("arviz")
    found = cli("fit", *FILES, "--start", STORED / name, "--json")[1]
    assert (found["ascents"], found["loglik"]) == (0, pytest.approx(FIT.loglik, abs=1e-3))
    assert cli("compare", FILES[0], "--data", FILES[1], "--start", STORED / name, "--draws", 500)[0] == 0
    status, _, error = cli("fit", "cco", FILES[1], "--start", STORED / name)
    assert (status, "this result is of another model" in error) == (2, True)


@pytest.mark.slow
def test_a_command_never_overwrites_its_start(cli, tmp_path):
    pytest.importorskip("nutpie")
    start = shutil.copy(STORED / "fit.json", tmp_path / "fit.json")
    status, _, error = cli("fit", *FILES, "--start", start, "--out", tmp_path)
    assert (status, "this is an input, and is not overwritten" in error) == (2, True)
    short = "--draws", 20, "--tune", 20, "--chains", 2
    assert cli("sample", *FILES, *short, "--start", start, "--out", tmp_path)[0] == 0
    assert start.read_bytes() == (STORED / "fit.json").read_bytes()
    assert cli("sample", *FILES, "--start", tmp_path / "posterior.nc", "--out", tmp_path)[0] == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file; give model, prior"),
        (b"", "the file is empty"),
        (FILES[0].read_bytes(), "this is not a saved fit"),
        ((STORED / "belief.json").read_bytes(), "this is not a saved fit"),
        ((STORED / "fit.json").read_bytes()[:900], "cut short or damaged"),
        pytest.param((STORED / "posterior.nc").read_bytes()[:9000], "cut short", marks=pytest.mark.slow),
    ],
    ids=["absent", "empty", "a model", "a belief", "cut JSON", "cut netCDF"],
)
def test_a_bad_start_file_is_named(content, message, cli, tmp_path):
    if content is not None:
        if content.startswith(b"\x89HDF"):
            pytest.importorskip("arviz")
        (tmp_path / "earlier").write_bytes(content)
    status, _, error = cli("fit", *FILES, "--start", tmp_path / "earlier")
    assert (status, "earlier: " in error, message in error) == (2, True, True)
