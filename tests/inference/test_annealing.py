"""An evidence that needs annealing, against quadrature."""

import numpy as np
import pytest
from scipy import special, stats

from macroir import Likelihood, Model, Recording, evidence
from macroir._algorithms.integral import integrate
from macroir._algorithms.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:The residuals are")


@pytest.fixture(scope="module")
def curved():
    """A bent posterior that a bound cuts off, with its log evidence."""
    y = np.random.default_rng(0).normal(size=9)
    prior = {"value": 0.5, "scale": "linear", "prior": {"mean": 0, "sd": 1}}
    model = Model(
        states=["C"],
        parameters={"x": prior | {"bounds": [-0.6, 5]}, "w": prior},
        recording={"channels": 100, "baseline": "w - x**2", "constant_noise": 1},
    )
    x, w = np.meshgrid(np.arange(-0.595, 5, 0.01), np.arange(-5, 8, 0.01))
    density = stats.norm.logpdf([x, w, *(y[:, None, None] - w + x**2)]).sum(axis=0) - stats.norm.logsf(-0.6)
    return Likelihood(model, Recording(y, 1)), special.logsumexp(density) + np.log(1e-4)


@pytest.mark.slow
def test_evidence_anneals_when_the_draws_are_inefficient(curved, monkeypatch):
    like, exact = curved
    monkeypatch.setitem(integrate.__kwdefaults__, "settings", Settings(least_efficiency=1))
    found = evidence(like, effort=0, threads=1)
    assert found.reliable
    assert (found.algorithm, found.estimator) == ("importance", "annealed")
    assert abs(found.log_evidence - exact) < 3 * found.error < 0.15
