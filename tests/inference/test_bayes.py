"""Evidence, posterior draws and comparisons of models, against quadrature."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import reference
from macroir import (
    Comparison,
    Evidence,
    InputError,
    Likelihood,
    MacroirWarning,
    Model,
    Posterior,
    Recording,
    compare,
    evidence,
    report,
    sample,
    simulate,
    summary,
)
from macroir._likelihood.likelihood import compiled
from macroir._workflows.target import LikelihoodTarget
from samples import changed, jumps, only_free

pytestmark = pytest.mark.filterwarnings("ignore:.*residuals")
PAIR = Likelihood(
    only_free("two_state", "kon", "N"), simulate(Model.load("two_state"), jumps([2, 30], 10), 1)
)


def on_a_grid(like, *axes):
    """The log posterior, with the priors written out here."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    priors = stats.norm.logpdf(points, np.log([10, 300]), np.log(10)).sum(axis=-1)
    return like.batch(np.exp(points).reshape(-1, 2)).reshape(priors.shape) + priors


AXES = np.linspace(2, 4, 400), np.linspace(4.8, 5.8, 400)
GRID = on_a_grid(PAIR, *AXES)
QUADRATURE = special.logsumexp(GRID) + np.log(np.diff(AXES[0])[0] * np.diff(AXES[1])[0])


def one_dimension(baseline, **parameter):
    """A likelihood of one parameter x, and its log posterior written out here."""
    y = np.random.default_rng(0).normal(size=9)
    described = {"value": 1, "scale": "linear", "prior": {"mean": 1, "sd": 2}} | parameter
    model = Model(
        states=["C"],
        parameters={"x": described},
        recording={"channels": 100, "baseline": baseline, "constant_noise": 1},
    )
    low, high = described.get("bounds", (-12, 12))
    x = np.linspace(low, high, 20_001)
    mean = {"x": x, "x**2 - 4": x**2 - 4}[baseline]
    prior = stats.truncnorm.pdf(x, (low - 1) / 2, (high - 1) / 2, 1, 2)
    return Likelihood(model, Recording(y, 1)), x, prior * stats.norm.pdf(y[:, None], mean).prod(axis=0)


def test_importance_sampling_matches_quadrature():
    found = evidence(PAIR)
    assert found.reliable
    assert abs(found.log_evidence - QUADRATURE) < 3 * found.error < 0.06


@pytest.mark.slow
def test_nested_sampling_matches_quadrature():
    pytest.importorskip("dynesty")
    found = evidence(PAIR, algorithm="nested", draws=160, threads=1)
    assert abs(found.log_evidence - QUADRATURE) < 3 * found.error < 1


@pytest.mark.slow
def test_importance_sampling_matches_nested_sampling_on_cco():
    pytest.importorskip("dynesty")
    model = only_free("cco", "kon", "koff", "beta", "alpha")
    like = Likelihood(model, simulate(model, jumps(samples=15), 1))
    ours, theirs = evidence(like), evidence(like, algorithm="nested", draws=200, threads=1)
    assert abs(ours.log_evidence - theirs.log_evidence) < 3 * np.hypot(ours.error, theirs.error) < 1.5


@pytest.mark.parametrize(
    ("baseline", "parameter"),
    [("x**2 - 4", {}), ("x", {"bounds": [0.5, 3]})],
    ids=["two modes", "on a bound"],
)
@pytest.mark.slow
def test_evidence_and_draws_in_one_dimension(baseline, parameter):
    like, x, density = one_dimension(baseline, **parameter)
    total = integrate.trapezoid(density, x)
    found = evidence(like)
    assert abs(found.log_evidence - np.log(total)) < 3 * found.error < 0.07
    pytest.importorskip("nutpie")
    draws = sample(like, threads=1).posterior["x"].values.ravel()
    assert (
        stats.kstest(
            draws, lambda v: np.interp(v, x, integrate.cumulative_trapezoid(density, x, initial=0) / total)
        ).statistic
        < 0.06
    )


@pytest.mark.slow
def test_draws_match_quadrature_and_survive_netcdf(tmp_path):
    arviz = pytest.importorskip("arviz")
    pytest.importorskip("nutpie")
    draws = sample(PAIR, threads=1)
    found = summary(draws)
    for name, axis, marginal in zip(
        PAIR.names, AXES, (special.softmax(GRID).sum(axis=a) for a in (1, 0)), strict=True
    ):
        own = found["parameters"][name]
        levels = np.interp(
            np.log([own["low"], own["median"], own["high"]]), axis, np.cumsum(marginal) - marginal / 2
        )
        assert_allclose(levels, [0.05, 0.5, 0.95], atol=0.04)
        assert own["rhat"] < 1.01
        assert own["ess"] > 400
    draws.to_netcdf(str(tmp_path / "draws.nc"))
    loaded = arviz.from_netcdf(str(tmp_path / "draws.nc"))
    assert summary(loaded) == found
    report(loaded, tmp_path / "report.html", PAIR)
    assert "The chains agree" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_too_few_draws_are_called_out():
    pytest.importorskip("nutpie")
    with pytest.warns(MacroirWarning) as caught:
        sample(PAIR, draws=20, tune=30, chains=2)
    assert any("worth only" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
@pytest.mark.slow
def test_compare_prefers_the_scheme_that_made_the_data(tmp_path):
    fixed = {
        name: {"value": value, "fixed": True} for name, value in {"s_open": 0, "nu2": 0, "i0": 0}.items()
    }
    truth = changed("cco", parameters=fixed)
    prior = {"value": 100, "prior": {"median": 100, "gsd": 10}}
    larger = changed(
        truth,
        name="larger",
        states=["C", "AC", "AF", "AO"],
        parameters={"flip": prior, "unflip": prior},
        rates={"AC -> AF": "flip", "AF -> AC": "unflip"},
    )
    data = simulate(truth, jumps(repeats=2), 1)
    found = compare(
        [
            Likelihood(model, data)
            for model in (changed("two_state", parameters={"i0": fixed["i0"]}), larger, truth)
        ],
        effort=0.3,
        draws=20_000,
    )
    assert [entry.name for entry in found.models] == ["CCO", "larger", "two-state"]
    assert found.log_bayes_factors[1] < -3 * found._errors()[1]
    found.save(tmp_path / "all.json")
    found.models[0].save(tmp_path / "one.json")
    assert repr(Comparison.load(tmp_path / "all.json")) == repr(found)
    assert Evidence.load(tmp_path / "one.json").to_dict() == found.models[0].to_dict()


def test_evidence_warns_about_trust():
    with pytest.warns(MacroirWarning, match="not a density"):
        evidence(Likelihood(PAIR.model, PAIR.data, "trust"), effort=0)


def test_unlike_things_are_not_compared():
    with pytest.raises(InputError, match="data differ"):
        compare([PAIR, Likelihood(PAIR.model, PAIR.data[0].bin(2e-3))])
    with pytest.raises(InputError, match="unit of current is nA"):
        compare([PAIR, Likelihood(changed(PAIR.model, units={"current": "nA"}), PAIR.data)])
    bare = Recording([1.0, 2.0], 1e-3, {"agonist": 1})
    for key, entry in {"units": {"time": "ms"}, "stimuli": {"agonist": "mM"}}.items():
        with pytest.raises(InputError, match=f"the data state no unit of {next(iter(entry))}"):
            compare([Likelihood(model, bare) for model in (PAIR.model, changed(PAIR.model, **{key: entry}))])
    with pytest.raises(InputError, match="score different observations"):
        compare([PAIR, Likelihood(PAIR.model, PAIR.data, "trust", score_rejected=False)])


@pytest.mark.parametrize("function", [sample, evidence, Posterior])
def test_a_missing_prior_shows_the_line_to_add(function):
    with pytest.raises(InputError, match=r"kon = \{ value = 20, prior = \{ median = 20, gsd = 10 \} \}"):
        function(Likelihood(changed(PAIR.model, parameters={"kon": 20}), PAIR.data))


@pytest.mark.parametrize("scale", ["log", "linear"])
@pytest.mark.parametrize("prior", [{"median": 10, "gsd": 2}, {"mean": 10, "sd": 8}, {"mean": -90, "sd": 8}])
def test_the_prior_is_normalised_and_its_transform_inverts_it(scale, prior):
    model = changed(
        only_free("two_state"),
        parameters={"kon": {"value": 20, "scale": scale, "prior": prior, "bounds": [2, 40]}},
    )
    posterior = Posterior(Likelihood(model, PAIR.data))
    log_prior, transform, gradient = pickle.loads(
        pickle.dumps((posterior.log_prior, posterior.prior_transform, posterior.gradient))
    )
    low = posterior.point({"kon": 2})[0]
    for share in (0.2, 0.9):
        assert integrate.quad(lambda u: np.exp(log_prior([u])), low, transform([share])[0])[
            0
        ] == pytest.approx(share)
    u = posterior.point()
    assert posterior.values(u) == pytest.approx({"kon": 20})
    assert posterior.log_posterior(u) == pytest.approx(log_prior(u) + posterior.loglik(u))
    assert_allclose(gradient(u), reference.gradient(posterior.log_posterior, u), rtol=1e-6)
    assert posterior.log_posterior([low - 0.1]) == posterior.value_and_grad([np.nan])[0] == -np.inf


def test_the_batched_gradient_of_a_likelihood_target():
    target = LikelihoodTarget(compiled(Likelihood(only_free("two_state", "kon", "N", "i0"), PAIR.data)))
    points = target.model_point + 0.1 * np.random.default_rng(0).normal(size=(11, 3))
    points[4, 0] = np.nan
    values, gradients = target.values_and_gradients(points)
    assert_allclose(values, target.values(points), rtol=1e-10)
    assert not gradients[4].any()
    for row in (0, 10):
        assert_allclose(gradients[row], reference.gradient(target.value, points[row]), rtol=1e-5)
