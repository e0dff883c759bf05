"""Turns a model's expressions into the list of arithmetic instructions that the C++ core evaluates.

The program works on an array of numbers, its *registers*. In order, these hold the parameters, the stimuli,
the constants, and the result of each instruction. The instructions that depend on no stimulus come first, so
that the core runs them once for each set of parameters, and only the others for each level of the stimuli.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .entries import STAND_IN, Mistakes, ends_of, place_of
from .expression import Expression
from .graph import Graph
from .sections import CELL_KEYS, NOISE_TERMS, RECORDING_KEYS
from .singularities import without_singularities

# The order must match the enumeration Op in the core's program.hpp.
OPCODES = ("+", "-", "*", "/", "**", "negate", "exp", "log", "sqrt", "exprel", "tanh", "abs", "min", "max")


@dataclass(frozen=True, eq=False)
class Scheme:
    """A compiled model. The bindings copy it, by these field names, into the core's struct Scheme."""

    parameters: int  # the number of parameters
    stimuli: int  # the number of stimuli
    constants: np.ndarray
    instructions: np.ndarray  # (instructions, 3): the operation, and the registers of its two operands
    steady: int  # the number of leading instructions that depend on no stimulus
    transitions: np.ndarray  # (transitions, 3): the source state, the target state, and the rate's register
    dropped: np.ndarray  # the states that the initial equilibrium leaves out
    # These hold a register for each state. `occupancy` is empty if sweeps start at equilibrium.
    currents: np.ndarray
    open_noise: np.ndarray
    occupancy: np.ndarray
    # Each of these is one register.
    channels: int
    baseline: int
    white_noise: int
    constant_noise: int
    sample_noise: int  # −1 if the model has no such key
    # (terms, 2): the registers of each term's size, which is a variance or an intensity, and of its time
    slow_noise: np.ndarray
    rising_noise: np.ndarray
    cell: np.ndarray  # the register of each of CELL_KEYS, or −1 if the model leaves it out
    derived: Mapping[str, int]  # the register of each [derived] quantity that uses no stimulus
    part_entries: np.ndarray  # the registers of the parts' own rates, and then of the couplings' factors

    def driven(self, register: int) -> bool:
        """Return whether the register depends on a stimulus."""
        first_constant = self.parameters + self.stimuli
        first_driven = first_constant + len(self.constants) + self.steady
        return self.parameters <= register < first_constant or register >= first_driven

    def parameters_behind(self, registers: np.ndarray) -> np.ndarray:
        """Return a mask of the parameters that these registers depend on."""
        first = self.parameters + self.stimuli + len(self.constants)
        used = np.zeros(first + len(self.instructions), dtype=bool)
        used[registers] = True
        for index in range(len(self.instructions) - 1, -1, -1):
            used[self.instructions[index, 1:]] |= used[first + index]
        return used[: self.parameters]


class Builder(Graph):
    """Collects a model's expressions. `finish` sorts their nodes into the order of the registers."""

    def __init__(self, parameters: Sequence[str], stimuli: Sequence[str]) -> None:
        super().__init__(parameters, stimuli)
        self._inputs = len(parameters), len(stimuli)

    def finish(
        self,
        *,
        transitions: Sequence[tuple[int, int, int]],
        arrays: Mapping[str, Sequence[int] | np.ndarray],
        scalars: Mapping[str, int],
        derived: Mapping[str, int],
        dropped: Sequence[int],
    ) -> Scheme:
        """Number the registers. `arrays` and `scalars` give the nodes of Scheme's fields by name."""
        derived = {name: node for name, node in derived.items() if not self.driven[node]}
        wanted = [rate for _, _, rate in transitions] + [node for node in scalars.values() if node >= 0]
        wanted += [
            *derived.values(),
            *(node for nodes in arrays.values() for node in np.ravel(nodes).tolist() if node >= 0),
        ]
        replaced = without_singularities(self)
        needed = self.behind(replaced.get(node, node) for node in wanted)
        constants = [node for node in needed if node in self.constants]
        results = sorted(
            (node for node in needed if node in self.results), key=lambda node: self.driven[node]
        )
        order = [*range(sum(self._inputs)), *constants, *results]
        register = np.zeros(len(self.driven), dtype=np.intc)
        register[order] = np.arange(len(order))
        rows = [
            (OPCODES.index(operation), a, b) for operation, a, b in map(self.results.__getitem__, results)
        ]
        instructions = np.array(rows, dtype=np.intc).reshape(-1, 3)
        instructions[:, 1:] = register[instructions[:, 1:]]
        register[list(replaced)] = register[list(replaced.values())]
        edges = np.array(transitions, dtype=np.intc).reshape(-1, 3)
        edges[:, 2] = register[edges[:, 2]]
        register = np.append(register, np.intc(-1))  # The node −1 stands for none.
        outputs: dict = {name: register[np.array(nodes, dtype=int)] for name, nodes in arrays.items()}
        outputs |= {name: int(register[node]) for name, node in scalars.items()}
        return Scheme(
            parameters=self._inputs[0],
            stimuli=self._inputs[1],
            constants=np.array([self.constants[node] for node in constants]),
            instructions=instructions,
            steady=sum(not self.driven[node] for node in results),
            transitions=edges,
            dropped=np.array(dropped, dtype=np.intc),
            derived={name: int(register[node]) for name, node in derived.items()},
            **outputs,
        )


def compile_sections(
    sections: Mapping[str, Any], part_entries: Sequence[tuple[str, Expression]], mistakes: Mistakes
) -> Scheme:
    """Compile sections that are spelled out, and whose [derived] is in working order.

    `part_entries` are the rates and factors of the parts. They get registers so that they can be checked.
    """
    builder = Builder(list(sections["parameters"]), list(sections["stimuli"]))
    index = {state: i for i, state in enumerate(sections["states"])}

    def add(section: str, key: str, expression: Expression, *, allow_stimuli: bool = True) -> int:
        try:
            node = builder.add(expression)
            if builder.driven[node] and not allow_stimuli:
                raise InputError("this cannot depend on a stimulus")
        except InputError as error:
            mistakes.add(f"{place_of(section, key)}: {error}")
            return builder.add(STAND_IN)
        return node

    def by_state(section: str, entries: dict[str, Any], *, allow_stimuli: bool = True) -> list[int]:
        return [add(section, state, entries.get(state, 0.0), allow_stimuli=allow_stimuli) for state in index]

    for name, expression in sections["derived"].items():
        builder.names[name] = add("[derived]", name, expression)
    transitions = []
    for key, expression in sections["rates"].items():
        source, target = ends_of(key)
        transitions.append((index[source], index[target], add("[rates]", key, expression)))
    initial = sections["initial"]
    arrays: dict[str, Any] = {
        "currents": by_state("[currents]", sections["currents"]),
        "open_noise": by_state("[open_noise]", sections["open_noise"]),
        "occupancy": [],
        "part_entries": [builder.add(expression) for _, expression in part_entries],
    }
    cell = sections["cell"]
    arrays["cell"] = [
        add("[cell]", key, cell[key], allow_stimuli=False) if key in cell else -1 for key in CELL_KEYS
    ]
    if "occupancy" in initial:
        arrays["occupancy"] = by_state("[initial] occupancy", initial["occupancy"], allow_stimuli=False)
    # A model that is only for dwells has no number of channels. The core needs a register, but never uses it.
    recording = {"channels": 1.0} | sections["recording"]
    scalars = {
        key: add("[recording]", key, recording.get(key, 0.0), allow_stimuli=key == "baseline")
        for key in RECORDING_KEYS
    }
    if "sample_noise" not in recording:
        scalars["sample_noise"] = -1
    for key in NOISE_TERMS:
        nodes = [
            add(f"[recording] {key}[{number}]", name, expression, allow_stimuli=False)
            for number, term in enumerate(recording.get(key, ()))
            for name, expression in term.items()
        ]
        arrays[key] = np.array(nodes, dtype=int).reshape(-1, 2)
    return builder.finish(
        transitions=transitions,
        arrays=arrays,
        scalars=scalars,
        derived={name: builder.names[name] for name in sections["derived"]},
        dropped=[index[state] for state in initial.get("equilibrium_without", ())],
    )
