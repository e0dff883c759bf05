"""Coverage-guided fuzzing of parts, couplings and loops: python tests/fuzz_schemes.py [libFuzzer's options].

Most changes to the bytes of a TOML file only break its syntax. So the input is instead a list of edits to a
valid description, each of which sets or removes one entry. `fuzz.py` covers the text itself.
"""

import copy
import sys
import warnings

import atheris
import numpy as np

with atheris.instrument_imports(include=["macroir._model"]):
    from macroir import InputError, MacroirWarning, Model
    from macroir._model import toml

START = {
    "states": ["D", "E"],
    "stimuli": {"A": "uM", "V": "mV"},
    "parameters": {"k": 2, "F": 3, "z": -0.01},
    "derived": {"u": "k * w", "w": "exp(z * V)"},
    "parts": {
        "site": {"copies": 2, "empty -> bound": "k * A", "bound -> empty": 1},
        "gate": {"C -> O": "u", "O -> C": 1, "O -> I": 2, "I -> O": "k", "I -> C": 3, "C -> I": "?"},
    },
    "couplings": {"bound & O": "F"},
    "rates": {"O -> D": 1, "D -> E": 1, "E -> D": "k"},
    "currents": {"O": "bound - V"},
}
CONFORMATIONS = ["empty", "bound", "C", "O", "I", "a", "b", "O|I", "bound2", "D"]
PLACES = ["", "", "", "[+1]", "[-1]", "[any]", "[2]", "[", "[any][any]"]
WORDS = ["*", "D", "E", "O", "C", "I", "bound0", "bound1", "empty2", "b1", "10", "10/01", "110", "bound", ""]
ATOMS = ["k", "F", "z", "A", "V", "u", "w", "bound", "O", "0", "1", "2", "0.5", "1e300", "1e-300", "?", "x"]
FORMS = ["{} * {}", "{} / {}", "({} + {})", "{} − {}", "{}^{}", "-{}", "sqrt({})", "min({}, {})", "log10({})"]
ODD_VALUES = [0, 1, 2, 3, 4, -1, 0.5, 10**6, 10**400, True, [], ["O"], {}, [[1]], float("nan"), "", "?"]


class Editor:
    def __init__(self, content):
        self.input = atheris.FuzzedDataProvider(content)
        self.pick = self.input.PickValueInList

    def text(self, depth=0):
        if depth > 3 or self.pick([True, False]):
            return self.pick(ATOMS)
        form = self.pick(FORMS)
        return form.format(*(self.text(depth + 1) for _ in range(form.count("{}"))))

    def value(self):
        kind = self.pick(["text"] * 5 + ["odd", "odd", "raw"])
        if kind == "raw":
            return self.input.ConsumeUnicodeNoSurrogates(8)
        return self.text() if kind == "text" else copy.deepcopy(self.pick(ODD_VALUES))

    def selector(self):
        return " ".join(self.pick(WORDS) for _ in range(self.pick([1, 1, 2, 3])))

    def entry(self):
        """Return the keys that lead to an entry, and its new value."""
        pick, part = self.pick, self.pick(["site", "gate", "third"])
        match pick(["step", "copies", "when", "coupling", "on", "rate", "state", "list", "derived", "top"]):
            case "step":
                return ("parts", part, f"{pick(CONFORMATIONS)} -> {pick(CONFORMATIONS)}"), self.value()
            case "copies":
                return ("parts", part, "copies"), pick(ODD_VALUES[:10])
            case "when":
                return ("parts", part, "rates_when"), pick([*CONFORMATIONS, 1])
            case "coupling" | "on" as kind:
                members = [pick(CONFORMATIONS) + pick(PLACES) for _ in range(pick([2, 2, 3, 1]))]
                table = {"factor": self.value(), "on": [self.value() for _ in members]}
                return ("couplings", " & ".join(members)), table if kind == "on" else table["factor"]
            case "rate":
                return ("rates", f"{self.selector()} -> {self.selector()}"), self.value()
            case "state":
                section = pick([("currents",), ("open_noise",), ("initial", "occupancy")])
                return (*section, self.selector()), self.value()
            case "list":
                return pick([("classes", "0"), ("initial", "equilibrium_without"), ("states",)]), [
                    self.selector()
                ]
            case "derived":
                return (pick(["derived", "parameters"]), pick(ATOMS)), self.value()
        return (pick([*START, "reversible"]),), self.value()

    def description(self):
        description = copy.deepcopy(START)
        for _ in range(12):
            if not self.input.remaining_bytes():
                break
            (*path, key), value = self.entry()
            table = description
            for step in path:
                if not isinstance(table.get(step), dict):
                    table[step] = {}
                table = table[step]
            table[key] = value
            if self.pick([False] * 7 + [True]):
                del table[key]
        return description


def run(content):
    try:
        model = Model(**Editor(content).description())
    except InputError:
        return
    assert Model(**toml.loads(toml.dumps(model.to_dict()))) == model
    explicit = model.spelled_out()
    assert (explicit.states, explicit.rates) == (model.states, model.rates)
    stimuli = dict.fromkeys(model.stimuli, 1.5)
    try:
        Q = model.rate_matrix(stimuli)
    except InputError:
        return
    assert np.array_equal(Q, explicit.rate_matrix(stimuli))


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", MacroirWarning)
    atheris.Setup([sys.argv[0], "-timeout=20", "-max_len=120", "-len_control=0", *sys.argv[1:]], run)
    atheris.Fuzz()
