"""What an evidence says of itself: its error, its estimator, its evaluations and its ties."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from macroir import (
    Comparison,
    Evidence,
    Likelihood,
    MacroirWarning,
    Model,
    Recording,
    compare,
    evidence,
    read,
    report,
    simulate,
)
from macroir._algorithms.integral import integrate
from macroir._algorithms.settings import Settings
from macroir._workflows.target import LikelihoodTarget
from samples import FIXTURES, changed, jumps, only_free

PAIR = Likelihood(
    only_free("two_state", "kon", "N"), simulate(Model.load("two_state"), jumps([2, 30], 10), 1)
)


def two_gates(scale, bounded=False):
    """An open state that shuts by either of two voltage-dependent routes, which could change places."""
    prior = {"median": 0.03, "gsd": 3} if scale == "log" else {"mean": 0.03, "sd": 0.03}
    parameters = {
        name: {"value": k, "prior": {"median": 100, "gsd": 10}} for name, k in (("a", 30), ("b", 600))
    }
    parameters |= {
        name: {"value": z, "scale": scale, "prior": prior} for name, z in (("za", 0.01), ("zb", 0.04))
    }
    if bounded:  # to one of the two modes, without changing the priors' shapes there
        parameters["a"]["bounds"], parameters["b"]["bounds"] = [0, 100], [100, np.inf]
    return Model(
        states=["O", "A", "B"],
        stimuli={"V": "mV"},
        parameters=parameters,
        rates={"O -> A": 100, "O -> B": 100, "A -> O": "a * exp(za * V)", "B -> O": "b * exp(zb * V)"},
        currents={"O": 1},
        recording={"channels": 1000, "white_noise": 1e-5},
        initial={"occupancy": {"O": 1}},
    )


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["log", "linear"])
def test_mirror_modes_with_a_factor_in_an_exponent(scale):
    steps = Recording.combine([Recording(None, 5e-4, {"V": np.full(100, V)}) for V in (-80, -20, 60)])
    data = simulate(two_gates(scale), steps, 1)
    both, one = (evidence(Likelihood(two_gates(scale, bounded), data), effort=0) for bounded in (False, True))
    assert [mode.share for mode in both.modes] == pytest.approx([0.5, 0.5], abs=0.03)
    # The bounds halve each of two priors, so the one mode counts four times over.
    assert abs(both.log_evidence - np.log(2) - one.log_evidence + np.log(4)) < 3 * np.hypot(
        both.error, one.error
    )


def test_evaluations_count_the_search_and_do_not_depend_on_threads(monkeypatch):
    counts = []

    def counting(original):
        return lambda self, points: counts.append(len(np.atleast_2d(points))) or original(self, points)

    for name in ("logliks", "logliks_and_gradients", "loglik_and_gradient"):
        monkeypatch.setattr(LikelihoodTarget, name, counting(getattr(LikelihoodTarget, name)))
    found = evidence(PAIR, threads=1)
    assert (found.estimator, found.evaluations) == ("importance", sum(counts))
    assert evidence(PAIR, threads=2).evaluations == found.evaluations


@pytest.mark.slow
def test_nested_sampling_warns_about_the_data():
    pytest.importorskip("dynesty")
    wrong = Likelihood(changed(PAIR.model, currents={"O": "i"}), PAIR.data)
    with pytest.warns(MacroirWarning):
        ours, nested = evidence(wrong, draws=1000), evidence(wrong, algorithm="nested", draws=100)
    assert nested.estimator == "nested"
    about_data = [[text[:25] for text in own.warnings if "residuals" in text] for own in (ours, nested)]
    assert about_data[0] and about_data[0] == about_data[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
def test_the_final_weights_are_those_of_the_likelihood_that_was_asked_for():
    like = Likelihood(only_free("two_state", "kon"), PAIR.data, "logit")
    u = np.linspace(2.3, 3.7, 281)

    def exact(own):
        density = own.batch(np.exp(u)[:, None]) + stats.norm.logpdf(u, np.log(10), np.log(10))
        return special.logsumexp(density) + np.log(u[1] - u[0])

    found = evidence(like, effort=0)
    assert abs(found.log_evidence - exact(like)) < 3 * found.error < 0.03
    assert abs(exact(Likelihood(like.model, like.data)) - exact(like)) > 0.06


def test_schemes_that_cannot_be_told_apart_are_named(tmp_path):
    twin = Likelihood(changed(PAIR.model, name="twin"), PAIR.data)
    worse = Likelihood(
        changed(only_free("two_state", "N"), name="worse", parameters={"kon": {"value": 1, "fixed": True}}),
        PAIR.data,
    )
    with pytest.warns(MacroirWarning) as caught:
        found = compare([PAIR, twin, worse], effort=0, draws=2000)
    (tie,) = [str(own.message) for own in caught if "told apart" in str(own.message)]
    assert [{a.name, b.name} for a, b in found._close_pairs()] == [{entry.name for entry in found.models[:2]}]
    assert "twin" in tie and [w for w in found.warnings if w.code == "schemes-tied"] == [tie]
    assert repr(found).count("cannot be told from") == 1
    found.save(tmp_path / "all.json")
    assert [own["estimator"] for own in json.loads((tmp_path / "all.json").read_text())["models"]] == [
        "importance"
    ] * 3
    assert Comparison.load(tmp_path / "all.json").warnings == found.warnings
    report(found, tmp_path / "report.html")
    assert "cannot be told apart" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_an_older_checkpoint_finishes_with_a_notice_where_tasks_have_changed(tmp_path, monkeypatch):
    stored = FIXTURES / "format1"
    like = Likelihood(Model.load(stored / "model.toml"), read(stored / "recording.csv"))
    saved = shutil.copytree(stored / "checkpoint-evidence", tmp_path / "saved")
    shutil.copy(
        next((stored / "checkpoint-tasks").glob("task-0784*")), saved
    )  # one that this run has no use for
    monkeypatch.setitem(integrate.__kwdefaults__, "settings", Settings(least_efficiency=1))
    with pytest.warns(MacroirWarning) as caught:
        found = evidence(like, effort=0, draws=25_000, checkpoint=saved)
    assert sum("earlier release" in str(own.message) for own in caught) == 1
    assert (
        evidence(like, effort=0, draws=25_000, checkpoint=saved).to_dict() == found.to_dict()
    )  # no notice now
    before = Evidence.load(stored / "checkpoint-evidence.json")
    assert (before.estimator, found.estimator) == (None, "annealed")
    assert_allclose(
        found.log_evidence, before.log_evidence, rtol=0, atol=3 * np.hypot(found.error, before.error)
    )
