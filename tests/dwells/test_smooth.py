"""The single-channel smoother, against closed forms, 50-digit arithmetic and exact simulation."""

import json
import pickle
from itertools import product

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.linalg import expm

import reference
from macroir import (
    Dwells,
    InputError,
    Model,
    Recording,
    read_dwells,
    simulate_channel,
    smooth,
    smooth_discrete,
)
from samples import FIXTURES, changed

CFTR = Model.load("cftr")


class Precise:
    """The forward-backward equations of docs/single-channel-methods.md, in 50 digits without rescaling.

    Each dwell is a tuple of its rate matrix, the indices of its allowed states, and its length.
    """

    def __init__(self, dwells, start):
        self.dwells, self.start = dwells, start
        self.edges = np.append(0, np.cumsum([d for _, _, d in dwells]))

    def _within_dwell(self, k, t):
        Q, allowed, _ = self.dwells[k]
        inside = mpmath.diag([int(i in allowed) for i in range(len(Q))])
        return inside * mpmath.expm(inside * mpmath.matrix(Q.tolist()) * inside * t) * inside

    def _link(self, k):
        Q, allowed, _ = self.dwells[k + 1]
        return mpmath.eye(len(Q)) if set(allowed) & set(self.dwells[k][1]) else mpmath.matrix(Q.tolist())

    def at(self, t):
        """The smoothed and the filtered probabilities at the time t, and the log-likelihood ln αᵀβ."""
        k = min(np.searchsorted(self.edges, t, side="right"), len(self.dwells)) - 1
        with mpmath.workdps(50):
            alpha, beta = mpmath.matrix([list(self.start)]), mpmath.ones(len(self.start), 1)
            for j in range(k):
                alpha = alpha * self._within_dwell(j, self.dwells[j][2]) * self._link(j)
            for j in range(len(self.dwells) - 1, k, -1):
                beta = self._link(j - 1) * self._within_dwell(j, self.dwells[j][2]) * beta
            tau = t - self.edges[k]
            alpha, beta = (
                alpha * self._within_dwell(k, tau),
                self._within_dwell(k, self.dwells[k][2] - tau) * beta,
            )
            total = (alpha * beta)[0]
            return (
                [float(a * b / total) for a, b in zip(alpha, beta, strict=True)],
                [float(a / sum(alpha)) for a in alpha],
                float(mpmath.log(total)),
            )


def check_against_precise(model, labels, durations, levels=None, start=None):
    """Smooth a record, and compare it with `Precise` at two times in each dwell."""
    levels = levels or [0] * len(labels)
    stimuli = dict.fromkeys(model.stimuli, levels)
    result = smooth(model, Dwells(labels, durations, stimuli))
    Qs = [model.rate_matrix(dict.fromkeys(stimuli, levels[k])) for k in range(len(labels))]
    sets = [[model.states.index(s) for s in model.classes.get(label, model.states)] for label in labels]
    precise = Precise(
        list(zip(Qs, sets, durations, strict=True)), reference.equilibrium(Qs[0]) if start is None else start
    )
    for t in np.concatenate([precise.edges[:-1] + share * np.array(durations) for share in (0.01, 0.6)]):
        smoothed, filtered, loglik = precise.at(t)
        assert_allclose(result(t), smoothed, atol=1e-8)
        assert_allclose(result.filtered(t), filtered, atol=1e-8)
        # This holds at every time, because αᵀβ is constant.
        assert result.loglik == pytest.approx(loglik, rel=1e-10, abs=1e-9)
    assert sum(result.time_in_states().values()) == pytest.approx(sum(durations))
    return result


def one_shut_dwell(model, T):
    """Smooth a shut dwell between two openings. Also return p as a function of the time into it."""
    result = smooth(model, Dwells([1, 0, 1], [0.25, T, 0.25]))
    return result, lambda tau: result(0.25 + tau)


def test_a_three_state_chain_has_the_known_eigenvalues_and_is_symmetric_in_time():
    a, c, T = 10, 20 / (2 * 10), 0.4
    result, p = one_shut_dwell(Model.load("chain"), T)
    eigenvalues = a * (-1 - c + np.array([-1, 1]) * np.sqrt(1 + c**2))
    assert_allclose(np.sort(result.solution(1).exponents), eigenvalues - eigenvalues.max(), atol=1e-12)
    tau = np.linspace(0.01, T - 0.01, 9)
    assert_allclose(p(tau), p(T - tau), atol=1e-13)


@pytest.mark.parametrize("gap", [23, 1e-2, 1e-4, 1e-7, 1e-11, 0])
def test_a_one_way_loop_matches_its_closed_form_as_its_rates_become_equal(gap):
    a, b, T = 17, 17 + gap, 0.2
    result, p = one_shut_dwell(Model.load("chr2").with_values({"b": b}), T)
    tau = np.linspace(0, T, 9)[:-1]
    # The closed form, rearranged so that it does not cancel.
    expected = np.expm1((a - b) * (T - tau)) / np.expm1((a - b) * T) if gap else 1 - tau / T
    assert_allclose(p(tau)[:, 1], expected, atol=1e-10)
    spent = T / 2 if gap < 1e-6 else 1 / (a - b) - T / np.expm1((a - b) * T)
    assert result.time_in_states()["D2"] == pytest.approx(spent, rel=1e-7)


def test_with_two_eigenvalues_p_obeys_a_second_order_differential_equation():
    result, p = one_shut_dwell(Model.load("chain"), 0.4)
    solution = result.solution(1)
    constant = np.einsum("iaa,a->i", solution.coefficients, np.exp(solution.exponents * 0.4))
    tau, h = np.array([0.05, 0.2, 0.33]), 1e-5
    assert_allclose(
        (p(tau + h) - 2 * p(tau) + p(tau - h)) / h**2,
        np.ptp(solution.exponents) ** 2 * (p(tau) - constant),
        atol=1e-4,
    )


def test_the_discrete_algorithm_converges_in_proportion_to_its_step():
    dwells = read_dwells(FIXTURES / "cftr_dwells.csv")
    exact = smooth(CFTR, dwells)
    errors = []
    for step in (1e-3, 1e-4):
        found = smooth_discrete(CFTR, dwells, step)
        assert len(found.times) == round(4.02 / step)
        errors.append(np.abs(found.occupancy - exact(found.times + 1e-12)).max())
        assert found.loglik - 6 * np.log(step) == pytest.approx(exact.loglik, abs=50 * step)
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.1)


def test_the_discrete_algorithm_equals_a_sum_over_all_paths():
    Q, labels = Model.load("chain").rate_matrix(), [0, 0, 1, None, 0]
    P, allowed = expm(Q * 0.05), [{0: (0, 1), 1: (2,), None: (0, 1, 2)}[label] for label in labels]
    paths = np.array(list(product(*allowed)))
    weights = reference.equilibrium(Q)[paths[:, 0]] * P[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    found = smooth_discrete(Q, Dwells(labels, 0.05), 0.05, classes=[0, 0, 1])
    assert found.loglik == pytest.approx(np.log(weights.sum()))
    assert_allclose(found.occupancy, np.einsum("p,ptk->tk", weights / weights.sum(), np.eye(3)[paths]))


def ring(K):
    """A one-way cycle of K states, of which only the first is open."""
    states = [f"S{i}" for i in range(K)]
    return Model(
        states=states, rates={f"S{i} -> S{(i + 1) % K}": 10 + i for i in range(K)}, currents={"S0": 1}
    )


def test_complex_eigenvalues():
    model = changed(ring(4), rates={"S3 -> S0": 1, "S3 -> S1": 12})
    result = check_against_precise(model, ["0", "1", "0", "1"], [0.3, 0.1, 0.5, 0.2])
    solution = result.solution(2)
    assert np.iscomplex(solution.exponents).any()
    explicit = np.einsum(
        "iab,a,b->i",
        solution.coefficients,
        np.exp(solution.exponents * 0.2),
        np.exp(solution.exponents * 0.3),
    )
    assert_allclose(explicit, result(solution.start + 0.2), atol=1e-12)
    tau = np.linspace(0, 1, 2001)[1:-1]
    spent = sum(
        simpson(result(start + tau * d), x=tau * d, axis=0)
        for start, d in zip(result.edges, result.dwells.duration, strict=False)
    )
    assert_allclose(list(result.time_in_states().values()), spent, atol=1e-3)


def test_a_very_brief_dwell_that_needs_many_transitions():
    check_against_precise(ring(6), ["1", "0", "1"], [0.1, 1e-6, 0.1])


@pytest.mark.slow
def test_a_shut_time_of_5000_seconds():
    check_against_precise(CFTR, ["1", "0", "1", "0"], [0.1, 5000, 0.2, 5000])


def test_a_long_shut_time_beside_an_absorbing_state():
    model = changed(
        "chain", states=["C1", "C2", "O3", "I"], rates={"C1 -> I": 0.1}, initial={"occupancy": {"C1": 1}}
    )
    result = check_against_precise(
        model, ["0", "1", "0", "1", "0"], [1, 0.1, 5000, 0.1, 5000], start=[1, 0, 0, 0]
    )
    assert (result(2500)[3], result.filtered(2500)[3]) == (0, pytest.approx(1))


@pytest.mark.slow
def test_overlaps_gaps_three_classes_and_steps_of_the_stimulus():
    model = changed(
        "cco", classes={"rest": ["C"], "shut": ["C", "AC"], "bound": ["AC", "AO"], "open": ["AO"]}
    )
    labels = ["rest", "bound", "open", "", "shut", "shut", "open", "shut"]
    check_against_precise(
        model, labels, [0.01, 0.003, 0.01, 0.02, 0.004, 0.01, 0.002, 0.05], [2, 9, 9, 9, 9, 1, 5, 0]
    )


def test_sweeps_start_afresh():
    a, b = Dwells([0, 1], [0.5, 0.1]), Dwells([1, 0, 1], [0.2, 0.3, 0.1])
    both = smooth(CFTR, Dwells([0, 1, 1, 0, 1], [0.5, 0.1, 0.2, 0.3, 0.1], sweep=list("aabbb")))
    assert both.loglik == pytest.approx(smooth(CFTR, a).loglik + smooth(CFTR, b).loglik)
    assert_allclose(both([0, 0.3], sweep=1), smooth(CFTR, b)([0, 0.3]))
    assert_allclose(both(0.9), smooth(CFTR, b)(0.3))
    assert_allclose(both(0.6, sweep=0), smooth(CFTR, a)(0.6))


def test_a_rate_matrix_serves_as_a_model_and_times_may_have_any_shape():
    dwells = read_dwells(FIXTURES / "cftr_dwells.csv")
    times = np.linspace(0, 4.02, 12).reshape(3, 4)
    result = pickle.loads(pickle.dumps(smooth(CFTR, dwells)))
    assert result.loglik == pytest.approx(-6.887191322)
    assert result(times).shape == (3, 4, 7)
    assert result([]).shape == (0, 7)
    assert result(0.84)[3:5].sum() == pytest.approx(1)  # An edge belongs to the dwell that starts there.
    for classes in ([0, 0, 0, 1, 1, 0, 0], {"0": [0, 1, 2, 5, 6], "1": [3, 4]}):
        assert_allclose(smooth(CFTR.rate_matrix(), dwells, classes=classes)(times), result(times))


def test_flux_and_jump_give_the_likelihood_of_hjcfit():
    dwells = Dwells([1, 0, 1], [1, 0.2, 3], units={"time": "ms"})
    assert smooth(Model.load("ch82"), dwells, first_dwell="flux", last_dwell="jump").loglik == pytest.approx(
        16.1892770677, abs=1e-9
    )


@pytest.mark.filterwarnings("ignore:.*microscopic reversibility")
def test_results_match_an_independent_implementation(shared):
    for case in json.loads((shared / "expected.json").read_text())["smoother"]:
        result = smooth(Model.load(shared / case["model"]), read_dwells(shared / case["dwells"]))
        assert result.loglik == pytest.approx(case["loglik"], abs=1e-6)
        assert_allclose(result(case["times"]), case["occupancy"], atol=1e-6)
    whole = read_dwells(shared / "data/dwells/CH82.scn")
    rest = Dwells(whole.classes[1:], whole.duration[1:], units=whole.units)
    assert smooth(Model.load("ch82"), rest, first_dwell="flux", last_dwell="jump").loglik == pytest.approx(
        21665.00514, abs=1e-5
    )


@pytest.mark.slow
def test_a_million_dwells():
    # With one open state the dwells are independent, so the result follows from that of a short record.
    model, n = Model.load("chain"), 500_000
    result = smooth(
        model, Dwells(np.tile([1, 0], n), np.tile([0.25, 0.5], n)), first_dwell="flux", last_dwell="jump"
    )
    short = smooth(model, Dwells([1, 0], [0.25, 0.5]), first_dwell="flux", last_dwell="jump")
    assert result.loglik == pytest.approx(n * short.loglik, rel=1e-12)
    assert_allclose(result(0.75 * (n - 1) + 0.4), short(0.4), atol=1e-9)
    assert_allclose(
        list(result.time_in_states().values()), n * np.array(list(short.time_in_states().values()))
    )


def test_the_probabilities_are_calibrated_on_simulated_paths():
    path = simulate_channel(CFTR, 20_000, seed=1)
    times = np.arange(1, 20_000, 2.0)
    p, truth = smooth(CFTR, path.dwells)(times), np.eye(7)[path(times)]
    assert_allclose(truth.mean(axis=0), reference.equilibrium(CFTR.rate_matrix()), atol=0.015)
    for low in np.arange(0, 1, 0.2):
        chosen = (p > low) & (p <= low + 0.2)
        assert abs(truth[chosen].mean() - p[chosen].mean()) < 2 / np.sqrt(chosen.sum())


def test_a_simulated_channel_follows_its_protocol():
    protocol = Recording.combine([Recording(None, [1, 5], {"agonist": [0, 50]})] * 2)
    path = simulate_channel(Model.load("cco"), protocol, seed=2)
    assert np.array_equal(path.times, simulate_channel(Model.load("cco"), protocol, seed=2).times)
    assert (len(path.dwells), path.dwells.duration.sum()) == (2, pytest.approx(12))
    assert not path(np.array([0.5, 0.99, 6.5])).any()
    assert path.dwells.stimuli["agonist"][:2].tolist() == [0, 50]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smooth(CFTR, Dwells([0, 1, 2], 1)), "dwell 2: unknown class '2'"),
        (
            lambda: smooth(
                changed("cco", classes={"a": ["C"], "b": ["AO"]}), Dwells(["a", "b"], 1, {"agonist": 1})
            ),
            "dwell 1: the scheme allows no jump from class 'a' to class 'b'",
        ),
        (
            lambda: smooth(Model.load("cco"), Dwells([0, 1], 1, {"agonist": 0})),
            "dwell 1: the scheme allows no jump",
        ),
        (
            lambda: smooth(Model.load("cco"), Dwells([1], 1, {"agonist": 0})),
            "dwell 0: the sweep starts in class '1'",
        ),
        (
            lambda: smooth(Model.load("cco"), Dwells([0], 1, {"agonist": 0}), last_dwell="jump"),
            "dwell 0: the last dwell is to end",
        ),
        (lambda: smooth(Model.load("cco"), Dwells([0], 1)), "needs the stimulus 'agonist'"),
        (
            lambda: smooth(CFTR, Dwells([0], 1))([0.5, 1.5]),
            "the time 1.5 is outside the record, which runs from 0 to 1 s",
        ),
        (lambda: smooth(CFTR, Dwells([0], 1))(-1e-9), "outside the record"),
        (lambda: smooth(CFTR.rate_matrix(), Dwells([0], 1)), "needs classes"),
        (
            lambda: smooth(Model.load("chr2").with_values({"b": 17}), Dwells([1, 0, 1], 1)).solution(1),
            "eigenvalues coincide",
        ),
        (lambda: Dwells([0, 1], [1, -1]), "negative"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
