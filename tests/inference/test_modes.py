"""The evidence sums every mode that matters, or says that it may not have."""

import numpy as np
import pytest
from scipy import special, stats

from macroir import Likelihood, MacroirWarning, Model, Recording, evidence, fit, simulate
from macroir._algorithms import polish


def signs(count, mean):
    """Each recording sees the square of its own x, so there are 2 ** count modes. Also their exact sum."""
    x = {"value": 2, "scale": "linear", "local": True, "prior": {"mean": mean, "sd": 2}}
    model = Model(
        states=["C"],
        parameters={"x": x},
        recording={"channels": 100, "baseline": "x**2", "constant_noise": 1},
    )
    currents = np.random.default_rng(0).normal(3 + np.arange(count)[:, None], 1, (count, 9))
    grid = np.linspace(-6, 6, 6001)
    densities = stats.norm.logpdf(currents[..., None], grid**2).sum(axis=1) + stats.norm.logpdf(grid, mean, 2)
    exact = special.logsumexp(densities + np.log(grid[1] - grid[0]), axis=1).sum()
    return Likelihood(model, [Recording(y, 1) for y in currents]), exact


def test_modes_of_equal_height_are_both_counted():
    like, exact = signs(1, mean=0)
    found = evidence(like)
    assert abs(found.log_evidence - exact) < 4 * found.error
    assert [mode.share for mode in found.modes] == pytest.approx([0.5, 0.5], abs=0.03)
    with pytest.warns(MacroirWarning, match="Another mode is only 0.00"):
        assert len(fit(like).modes) == 2


@pytest.mark.filterwarnings("ignore:.*reached only once")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mean", [0, 0.3])
@pytest.mark.slow
def test_sixteen_modes(mean, seed):
    like, exact = signs(4, mean)
    found = evidence(like, seed=seed)  # the rarest mode draws one ascent in fifty
    assert found.reliable
    assert len(found.modes) == 16
    assert abs(found.log_evidence - exact) < 3 * found.error


@pytest.mark.slow
def test_modes_that_were_probably_missed_are_called_out():
    with pytest.warns(MacroirWarning, match="reached only once"):
        evidence(signs(6, 0.1)[0], draws=2000)


def test_modes_that_were_left_out_are_called_out(monkeypatch):
    monkeypatch.setattr(polish, "MOST_MODES", 2)
    with pytest.warns(MacroirWarning, match="only the best were summed"):
        assert not evidence(signs(2, 0.3)[0], effort=9).reliable


def test_three_exchangeable_rates_make_six_modes():
    rates = {"a": 10, "b": 200, "c": 4000}
    model = Model(
        states=["O", "A", "B", "C"],
        parameters={
            name: {"value": rate, "prior": {"median": 300, "gsd": 10}} for name, rate in rates.items()
        },
        rates={f"O -> {name.upper()}": 100 for name in rates}
        | {f"{name.upper()} -> O": name for name in rates},
        currents={"O": 1},
        recording={"channels": 1000, "white_noise": 1e-5},
        initial={"occupancy": {"O": 1}},
    )
    found = evidence(Likelihood(model, simulate(model, Recording(np.zeros(300), 2e-4), 1)), effort=0)
    assert [mode.share for mode in found.modes] == pytest.approx([1 / 6] * 6, abs=0.02)


def test_steps_that_nearly_commute_are_summed_in_both_orders():
    model = Model(
        states=["A", "B", "O"],
        parameters={
            "a": {"value": 100, "prior": {"median": 200, "gsd": 5}},
            "b": {"value": 900, "prior": {"median": 400, "gsd": 5}},
        },
        rates={"A -> B": "a", "B -> A": 5, "B -> O": "b", "O -> B": 1},
        currents={"O": 1},
        recording={"channels": 1000, "white_noise": 1e-3},
        initial={"occupancy": {"A": 1}},
    )
    like = Likelihood(model, simulate(model, Recording(None, np.full(100, 3e-4)), 1))
    axis = np.linspace(4, 8, 501)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    density = like.batch(np.exp(grid).reshape(-1, 2)).reshape(501, 501)
    density += stats.norm.logpdf(grid, np.log([200, 400]), np.log(5)).sum(axis=-1)
    found, share = evidence(like, effort=0), np.triu(special.softmax(density)).sum()
    assert 0.5 < share < 0.9
    assert [mode.share for mode in found.modes] == pytest.approx([share, 1 - share], abs=0.03)
    exact = special.logsumexp(density) + 2 * np.log(axis[1] - axis[0])
    assert abs(found.log_evidence - exact) < 4 * found.error


@pytest.mark.filterwarnings("ignore:The residuals are")
def test_the_plateau_where_a_parameter_ceases_to_matter():
    # The data fix w + 100 k sharply, and k at three standard errors above zero.
    model = Model(
        states=["C"],
        stimuli={"s": ""},
        parameters={
            "k": {"value": 1, "prior": {"median": 0.01, "gsd": 100}},
            "w": {"value": 0, "scale": "linear", "prior": {"mean": 0, "sd": 300}},
        },
        recording={"channels": 100, "baseline": "w + k * (100 + s)", "constant_noise": 1},
    )
    s = np.resize([-1.0, 1.0], 10)
    y, grid = 100 + s, np.linspace(-35, 3, 20_001)
    given_k = stats.multivariate_normal(cov=np.eye(10) + 300**2).logpdf(y - np.exp(grid)[:, None] * (100 + s))
    density = given_k + stats.norm.logpdf(grid, np.log(0.01), np.log(100))
    assert special.softmax(density)[grid < -3].sum() > 0.03
    found = evidence(Likelihood(model, Recording(y, 1, {"s": s})), effort=0)
    assert (
        abs(found.log_evidence - special.logsumexp(density) - np.log(grid[1] - grid[0]))
        < 3 * found.error
        < 0.06
    )


@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
def test_a_mode_far_out_in_the_prior_is_found_by_an_evidence_and_by_a_fit_with_more_effort():
    depths = {0: 0.5, 2: 0.5, 4: 0.55, 6: 1}
    model = Model(
        states=["C"],
        parameters={"x": {"value": 0, "scale": "linear", "prior": {"mean": 0, "sd": 1.5}}},
        recording={
            "channels": 100,
            "baseline": "1" + "".join(f" - {depth} * exp(-3 * (x - {x})**2)" for x, depth in depths.items()),
            "constant_noise": 1,
        },
    )
    current = np.resize([1.0, -1.0], 100)
    like, grid = Likelihood(model, Recording(current, 1)), np.linspace(-8, 10, 9001)
    baseline = 1 - sum(depth * np.exp(-3 * (grid - x) ** 2) for x, depth in depths.items())
    density = stats.norm.logpdf(current[:, None], baseline).sum(axis=0) + stats.norm.logpdf(grid, 0, 1.5)
    assert fit(like, seed=1).values["x"] == pytest.approx(0, abs=0.01)  # so this seed needs more than hopping
    assert fit(like, seed=1, effort=1.01).values["x"] == pytest.approx(grid[density.argmax()], abs=0.01)
    found = evidence(like, seed=1)
    assert abs(found.log_evidence - special.logsumexp(density) - np.log(grid[1] - grid[0])) < 3 * found.error
