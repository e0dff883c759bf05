"""Schemes from parts, against closed forms, their explicit twins, and the unmerged chain."""

import itertools
import math
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from macroir import InputError, Likelihood, MacroirWarning, Model, Recording, simulate
from reference import equilibrium
from samples import changed

SITE = {"empty -> bound": "2 * A", "bound -> empty": 3}
GATE = {"shut -> open": 5, "open -> shut": 7}


def receptor(copies=3, couplings=None, **sections):
    parts = {"site": {"copies": copies, **SITE}, "gate": GATE}
    return Model(**{"stimuli": {"A": "uM"}, "parts": parts, "couplings": couplings} | sections)


def fractions(model, **stimuli):
    by_part = model.sum_by_part(equilibrium(model.rate_matrix(stimuli)))
    return {name: fraction for part in by_part.values() for name, fraction in part.items()}


def test_sodium_gates_relax_as_m_cubed_h():
    from scipy.linalg import expm

    def gate(alpha, beta, t):
        start, end = (alpha(V) / (alpha(V) + beta(V)) for V in (-80, -10))
        return end + (start - end) * np.exp(-(alpha(-10) + beta(-10)) * t)

    model = Model.load("hh_sodium")
    assert list(model.currents) == ["m3 h"]
    for t in (0, 0.3, 2):
        m = gate(
            lambda V: 0.1 * (V + 40) / -np.expm1(-(V + 40) / 10), lambda V: 4 * np.exp(-(V + 65) / 18), t
        )
        h = gate(lambda V: 0.07 * np.exp(-(V + 65) / 20), lambda V: 1 / (1 + np.exp(-(V + 35) / 10)), t)
        occupancy = equilibrium(model.rate_matrix({"V": -80})) @ expm(model.rate_matrix({"V": -10}) * t)
        assert occupancy[model.states.index("m3 h")] == pytest.approx(m**3 * h, rel=1e-9)


@pytest.mark.parametrize("A", [0, 3, 40, 1000])
def test_mwc_and_knf_have_their_binding_polynomials(A):
    R, T = (1 + A / 100 / 0.02) ** 4, 1e4 * (1 + A / 100) ** 4
    assert fractions(Model.load("mwc"), A=A)["R"] == pytest.approx(R / (R + T), rel=1e-9)
    x, K = A / 100, 5
    square = [1, 4 * x, (4 * K + 2) * x**2, 4 * K**2 * x**3, K**4 * x**4]
    tetrahedron = [math.comb(4, n) * K ** math.comb(n, 2) * x**n for n in range(5)]
    knf = Model.load("knf")
    for key, weights in (("bound & bound[+1]", square), ("bound & bound[any]", tetrahedron)):
        model = Model(**knf.to_dict() | {"couplings": {key: "KBB"}})
        assert len(model.states) == (6 if weights is square else 5)
        saturation = np.dot(weights, range(5)) / 4 / sum(weights)
        assert fractions(model, A=A)["bound"] == pytest.approx(saturation, rel=1e-9, abs=1e-14)


@pytest.mark.parametrize(("E", "states"), [(2.4, 70), (1, 50)])
def test_bk_has_the_open_probability_of_horrigan_and_aldrich(E, states):
    description = Model.load("bk").to_dict()
    if E == 1:
        del description["couplings"]["bound & active"]
    model = Model(**description)
    assert len(model.states) == states
    for V, Ca in [(200, 0), (80, 1), (0, 10), (-50, 100)]:
        L, J, K = 9.8e-7 * np.exp(0.3 * V / 25.26), np.exp(0.58 * (V - 150) / 25.26), Ca / 11
        opened, shut = L * (1 + 8 * K + 25 * J + 200 * E * J * K) ** 4, (1 + K + J + E * J * K) ** 4
        assert fractions(model, V=V, Ca=Ca)["open"] == pytest.approx(opened / (opened + shut), rel=1e-8)


def assert_same_likelihood(compact, explicit):
    rng = np.random.default_rng(1)
    data = simulate(explicit, Recording(None, 2e-3, {"ATP": np.repeat([0, 30, 1000, 0], 5)}), seed=1)
    ours, theirs = Likelihood(compact, data), Likelihood(explicit, data)
    for _ in range(3):
        values = {name: value * np.exp(0.3 * rng.normal()) for name, value in explicit.values.items()}
        (value, slopes), (expected, their_slopes) = ours.value_and_grad(values), theirs.value_and_grad(values)
        assert value == pytest.approx(expected, rel=1e-9)
        by_log = {name: slope * values[name] for name, slope in their_slopes.items()}
        tolerance = 1e-9 * max(map(abs, by_log.values()))
        assert {name: slopes[name] * values[name] for name in slopes} == pytest.approx(by_log, abs=tolerance)


def test_the_example_is_the_twin_of_scheme_ix():
    assert_same_likelihood(
        Model.load(Path(__file__).parents[2] / "docs/p2x2_IX_parts.toml"), Model.load("p2x2_IX")
    )


@pytest.mark.parametrize("numeral", ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX"])
def test_each_p2x2_scheme_is_its_explicit_twin(numeral, shared):
    builtin, explicit = Model.load(f"p2x2_{numeral}"), Model.load(shared / f"models/p2x2_{numeral}.toml")
    assert (len(builtin.states), builtin.parameters) == (len(explicit.states), explicit.parameters)
    assert_same_likelihood(builtin, explicit)


class RandomParts:
    """Random parts and couplings, with the chain of all their configurations built from the definition."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(2, 5))
        self.copies = [[n], [n, 1], [n, n], [n, n, 1], [2, 3], [n, 1, 1]][seed % 6]
        sizes = [3 if copies < 3 and rng.random() < 0.4 else 2 for copies in self.copies]
        self.names = [[f"{'pqr'[p]}{'abc'[c]}" for c in range(size)] for p, size in enumerate(sizes)]
        self.values, self.rng = {}, rng
        self.parts = {}
        for p, names in enumerate(self.names):
            part = self.parts["pqr"[p]] = {"copies": self.copies[p]}
            for a, b in itertools.pairwise(names):
                part |= {f"{a} -> {b}": self.parameter(), f"{b} -> {a}": self.parameter()}
            part["rates_when"] = " ".join(
                str(rng.choice(names)) for names in self.names if rng.random() < 0.4
            )
        self.slots = [(p, i) for p, copies in enumerate(self.copies) for i in range(copies)]
        self.couplings, self.instances = {}, []
        while len(self.couplings) < 1 + seed % 3:
            self.add_coupling(may_forbid=seed % 5 == 4 and not self.couplings)

    def parameter(self):
        self.values[name := f"k{len(self.values)}"] = float(np.exp(self.rng.normal()))
        return name

    def add_coupling(self, may_forbid):
        rng, members = self.rng, []
        for _ in range(2 + (rng.random() < 0.3)):
            p = int(rng.integers(len(self.copies)))
            choices = self.names[p][1:] if may_forbid else self.names[p]
            named = sorted(set(map(str, rng.choice(choices, len(self.names[p]) - 1))))
            shift = rng.choice([0, 0, 1, -1, None]) if self.copies != [2, 3] or not members else None
            members.append((p, tuple(named), shift))
        key = " & ".join("|".join(named) + {0: "", None: "[any]"}.get(s, f"[{s}]") for _, named, s in members)
        found = {}
        for subunit in range(12):
            options = [
                range(self.copies[p]) if s is None else [(subunit + s) % self.copies[p]]
                for p, _, s in members
            ]
            for chosen in itertools.product(*options):
                instance = [
                    (self.slots.index((p, i)), named)
                    for (p, named, _), i in zip(members, chosen, strict=True)
                ]
                if len({slot for slot, _ in instance}) == len(members):
                    found[frozenset(instance)] = instance
        if not found or key in self.couplings:
            return
        factor, on_of = (
            0 if may_forbid else self.parameter(),
            {named: self.parameter() for _, named, _ in members},
        )
        on = [on_of[named] for _, named, _ in members] if rng.random() < 0.6 and factor else None
        self.couplings[key] = {"factor": factor, "on": on} if on else factor
        F = self.values.get(factor, 0)
        speeds = [self.values[name] for name in on] if on else [F**0.5] * len(members)
        self.instances += [(instance, F, speeds) for instance in found.values()]

    def chain(self):
        everything = itertools.product(*(self.names[p] for p, _ in self.slots))
        removing = [instance for instance, F, _ in self.instances if F == 0]
        configurations = [
            x
            for x in everything
            if not any(all(x[c] in named for c, named in instance) for instance in removing)
        ]
        index = {x: i for i, x in enumerate(configurations)}
        Q = np.zeros((len(index), len(index)))
        for x, (c, (p, _)) in itertools.product(configurations, enumerate(self.slots)):
            part = self.parts["pqr"[p]]
            for b in self.names[p]:
                y = (*x[:c], b, *x[c + 1 :])
                if f"{x[c]} -> {b}" in part and y in index:
                    k = self.values[part[f"{x[c]} -> {b}"]]
                    Q[index[x], index[y]] = k * self.effect(x, c, b, set(part["rates_when"].split()))
        return configurations, Q - np.diag(Q.sum(axis=1))

    def effect(self, x, c, b, rates_when):
        product = 1
        for instance, F, speeds in self.instances:
            for (slot, named), s in zip(instance, speeds, strict=True):
                if slot == c and F and (x[c] in named) != (b in named):
                    others = [member for member in instance if member[0] != c]
                    h = all(x[other] in theirs for other, theirs in others)
                    r = all(rates_when & set(theirs) for _, theirs in others)
                    product *= (s if b in named else s / F) ** (h - r)
        return product

    def selector(self, x, model):
        """The words for a configuration: its counts, and its arrangement if several states have those."""
        counts = {name: x.count(name) for names in self.names for name in names}
        words = [f"{name}{count}" for name, count in counts.items()]
        if list(model._expansion.counts.values()).count(counts) == 1:
            return " ".join(words)
        digits = [
            "".join(str(names.index(name)) for name in x if name in names)
            for names, copies in zip(self.names, self.copies, strict=True)
            if copies > 1
        ]
        return " ".join([*words, "/".join(digits)])


@pytest.mark.filterwarnings("ignore:.*both factors apply")
@pytest.mark.parametrize("seed", range(60))
def test_merging_random_parts_changes_nothing_and_keeps_detailed_balance(seed):
    case = RandomParts(seed)
    configurations, Q = case.chain()
    model = Model(parameters=case.values, parts=case.parts, couplings=case.couplings, reversible=True)
    # A class for each configuration tells which state the model has merged it into.
    classes = {str(i): [case.selector(x, model)] for i, x in enumerate(configurations)}
    model = Model(**model.to_dict() | {"classes": classes})
    member = np.array([[state in model.classes[label] for state in model.states] for label in classes])
    assert (member.sum(axis=1) == 1).all()
    assert member.any(axis=0).all()
    merged = model.rate_matrix()
    np.testing.assert_allclose(Q @ member, member @ merged, rtol=1e-11, atol=1e-13 * abs(Q).max())
    # The weights follow from the rates along any tree, and must then balance every other step.
    weight = {0: 1.0}
    for _ in model.states:
        weight |= {
            j: weight[i] * merged[i, j] / merged[j, i]
            for i in weight
            for j in np.flatnonzero(merged[i] > 0)
            if j not in weight
        }
    flux = np.array([weight[i] for i in range(len(merged))])[:, None] * merged
    np.testing.assert_allclose(flux, flux.T, rtol=1e-11)


def test_names_of_states():
    assert receptor(1).states == ("empty shut", "empty open", "bound shut", "bound open")
    assert Model.load("flip").states[7] == "bound2 flipped"
    ring = Model.load(Path(__file__).parents[2] / "docs/p2x2_IX_parts.toml")
    assert {"bound2 rotated1 110/001", "bound3 rotated1", "Inact"} <= set(ring.states)


def test_a_factor_of_zero_makes_a_chain():
    description = Model.load("flip").to_dict()
    description["parts"]["site"]["copies"] = 1
    description["couplings"]["empty & flipped|open"] = "0"
    model = Model(**description)
    assert model.states == ("empty resting", "bound resting", "bound flipped", "bound open")
    Q = model.rate_matrix({"A": 10})
    assert (np.diag(Q, 1).tolist(), np.diag(Q, -1).tolist()) == ([6, 2e4, 1e5], [300, 900, 7000])


def test_words_select_states_and_conformations_are_counts():
    model = receptor(
        2,
        states=["D"],
        rates={"open -> D": "10 * bound + 1", "D -> empty2 shut": 4},
        currents={"open bound2": -2, "open bound1": "-exp(empty)"},
        open_noise={"*": "open * 1e-3"},
        initial={"occupancy": {"bound0": 0.5}},
        classes={"0": ["shut", "D"], "1": ["open", "bound2 open"]},
    )
    assert model.rate_matrix({"A": 1})[:-1, -1].tolist() == [0, 1, 0, 11, 0, 21]
    assert model.rates["D -> bound0 shut"] == 4
    assert model.currents == {"bound2 open": -2, "bound1 open": "-exp(1)"}
    assert model.open_noise["bound1 shut"] == "0 * 1e-3"
    assert "D" not in model.open_noise
    assert model.initial == {"occupancy": {"bound0 shut": 0.5, "bound0 open": 0.5}}
    assert model.classes["1"] == ("bound0 open", "bound1 open", "bound2 open")
    assert model.sum_by_part([0, 0, 0, 0.5, 0, 0, 0.5]) == {
        "site": {"empty": 0.25, "bound": 0.25},
        "gate": {"shut": 0, "open": 0.5},
    }
    assert Model(**model.to_dict()) == model
    assert model.spelled_out().classes == model.classes
    with pytest.raises(InputError, match="last axis of 7 states"):
        model.sum_by_part([1, 0])


def test_a_bar_selects_either_word():
    assert list(receptor(currents={"bound2 | bound3 open": 1}).currents) == ["bound2 open", "bound3 open"]


@pytest.mark.parametrize(
    "keys", [("bound & open", "open & bound"), ("bound & bound[+1]", "bound & bound[-1]")]
)
def test_a_coupling_that_is_given_twice_is_warned_of(keys):
    with pytest.warns(MacroirWarning, match="both factors apply"):
        twice = receptor(couplings=dict.fromkeys(keys, 3))
    once = receptor(couplings={keys[0]: 9})
    np.testing.assert_allclose(twice.rate_matrix({"A": 1}), once.rate_matrix({"A": 1}))


def test_a_rate_that_parts_make_is_not_blamed_on_the_rates_section():
    with pytest.raises(
        InputError, match=r"^model: the rate 'bound1 open -> bound0 open': .* is inf at A = 0"
    ):
        receptor(couplings={"bound & open": "A"}).rate_matrix({"A": 0})


def test_the_compact_form_is_what_is_kept(tmp_path):
    model = Model.load("p2x2_VIII").with_values({"RB": 10})
    model.save(tmp_path / "fitted.toml")
    text = (tmp_path / "fitted.toml").read_text(encoding="utf-8")
    assert "[parts.site]" in text
    assert "bound1" not in text
    for copy in (Model.load(tmp_path / "fitted.toml"), pickle.loads(pickle.dumps(model))):
        assert (str(copy), copy.states, copy.rates) == (text, model.states, model.rates)
        assert (copy.rate_matrix({"ATP": 3}) == model.rate_matrix({"ATP": 3})).all()


def test_convert_spells_a_model_out(cli, tmp_path):
    out = tmp_path / "bk.toml"
    assert cli("convert", "bk", "--out", out, "--json")[1] == {"out": str(out), "states": 70, "rates": 390}
    compact, explicit = Model.load("bk"), Model.load(out)
    assert (explicit.parts, explicit.states, explicit.currents) == ({}, compact.states, compact.currents)
    assert (explicit.rate_matrix({"V": 20, "Ca": 3}) == compact.rate_matrix({"V": 20, "Ca": 3})).all()
    assert "is an input" in cli("convert", out, "--out", out)[2]
    assert "--bin does not apply to a model" in cli("convert", "bk", "--out", out, "--bin", "1ms")[2]
    assert "ends in .toml" in cli("convert", "bk", "--out", tmp_path / "bk.csv")[2]
    assert "only for a Myokit" in cli("convert", "bk", "--out", out, "--channels", 5)[2]


@pytest.mark.parametrize(
    ("couplings", "states"),
    [({}, 26), ({"bound & open": 2}, 26), ({"bound & bound[any]": 2}, 26), ({"bound & bound[+1]": 2}, 448)],
)
def test_twelve_copies_merge(couplings, states):
    assert len(receptor(12, couplings).states) == states


def test_the_largest_count_of_copies():
    assert len(receptor(255, {"bound & open": 1.01}).states) == 512


def many_parts(count, copies):
    return {f"p{i}": {"copies": copies, f"a{i}_ -> b{i}_": 1, f"b{i}_ -> a{i}_": 1} for i in range(count)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "couplings"),
    [
        (many_parts(1, 10**6), {}),
        (many_parts(1, 10**6), {"b0_ & b0_[+1]": 0}),
        (many_parts(1000, 1), {}),
        (many_parts(1000, 1), {"b0_ & b1_": 0}),
        (many_parts(1, 14), {"b0_ & b0_[+1]": 2}),
        (many_parts(1, 500), {"b0_ & b0_[+1]": 2}),
        (many_parts(2, 13), {"b0_ & b1_": 2}),
    ],
    ids=range(7),
)
def test_too_many_states_are_refused_in_little_memory(parts, couplings):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit is 512 states"):
            Model(parts=parts, couplings=couplings)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (
            {"couplings": {"bound & opne": 2}},
            "'bound & opne': unknown conformation 'opne'; did you mean 'open'",
        ),
        ({"couplings": {"bound & empty": 2}}, "'bound & empty': a copy of site would be coupled to itself"),
        ({"couplings": {"bound & bound[+3]": 2}}, "coupled to itself"),
        ({"couplings": {"open & shut[any]": 2}}, "a copy of gate would be coupled to itself"),
        ({"couplings": {"bound": 2}}, "two or three members"),
        ({"couplings": {"bound[next] & open": 2}}, "is not a member"),
        ({"couplings": {"bound|open & shut": 2}}, "must belong to one part"),
        ({"couplings": {"bound & open": {"on": [1, 1]}}}, "needs a factor"),
        ({"couplings": {"bound & open": {"factor": 2, "on": [1]}}}, "each of the 2 members"),
        ({"couplings": {"bound & bound[any]": {"factor": 2, "on": [1, 2]}}}, "must have the same factor"),
        ({"couplings": {"bound & open": -2}}, "^.couplings. 'bound & open': it is -2"),
        ({"couplings": {"bound & open": "2**bound"}}, "bound is a conformation, whose count"),
        ({"couplings": {"bound|empty & shut|open": 0}}, "leave no state"),
        ({"parts": {"gate": GATE | {"rates_when": "bond"}}}, "rates_when: unknown conformation 'bond'"),
        ({"parts": {"gate": GATE | {"copies": 0}}}, "copies must be a whole number"),
        ({"parts": {"gate": GATE | {"copys": 2}}}, "did you mean 'copies'"),
        ({"parts": {"gate": {}}}, "a part needs transitions"),
        ({"parts": {"gate": {"shut -> open": "k"}}}, r"^\[parts.gate\] 'shut -> open': unknown name 'k'"),
        ({"parts": {"gate": {"shut -> bound": 1}}}, r"bound: the name is already used in \[parts.site\]"),
        ({"parts": {"gate": {"shut -> bound2": 1}}}, "bound2 could mean"),
        ({"parts": {"gate": GATE | {"copies": 2}}, "couplings": {"bound & open": 2}}, "copies differ"),
        ({"parameters": {"open": 1}}, r"already used in \[parameters\]"),
        ({"states": ["open"]}, "list only the extra states"),
        ({"currents": {"bound": 1}}, "say how many are bound"),
        ({"currents": {"bound4": 1}}, "from 0 to 3"),
        ({"currents": {"shut open": 1}}, "no state is 'shut open'"),
        ({"currents": {"bound2 110": 1}}, "arrangements of 'bound2 shut' are one state"),
        ({"initial": {"occupancy": {"shut": 1}}}, "add up to 4, not 1; a line gives its fraction to each"),
        ({"currents": {"opened": 1}}, "did you mean 'open"),
        ({"currents": {"*": 1, "open": 2}}, "already sets 'bound0 open'"),
        ({"states": ["D"], "rates": {"D -> open": 1}}, "must lead to one state, but 4 fit"),
        ({"states": ["D"], "rates": {"* -> D": 1, "open -> D": 1}}, "already sets"),
        ({"states": ["D"], "currents": {"D": "bound"}}, "D is not made of parts"),
        ({"rates": {"bound0 shut -> bound0 open": 1}}, r"\[parts\] already sets"),
    ],
)
def test_bad_parts(sections, message):
    with pytest.raises(InputError, match=message):
        changed(receptor(), **sections)
