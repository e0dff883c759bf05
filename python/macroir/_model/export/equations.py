"""A model's equations, with the names, functions and units of another language.

A scheme does not say what dimension its parameters have, nor the 40 in exp(V / 40). So all stay plain
numbers, in the scheme's units, and units are converted where they meet the cell model: each stimulus is
divided by the scheme's unit for it, and the rates and the current are multiplied by theirs. That is exact for
any expression.
"""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from ... import _checks as check
from ... import _native
from ... import _units as units
from ..._errors import Failure, InputError, listed, warn
from ..compiled import CompiledModel
from ..definitions import check_expressions
from ..entries import Mistakes
from ..program import OPCODES, compile_sections
from ..sections import KEYS

_HOST_UNITS = {"voltage": "mV", "concentration": "mM"}
_HOLDING_POTENTIAL = -80.0  # mV
# Parsers limit the length of a line and the depth of an expression, so longer ones are broken up.
_LONGEST_NAME, _LONGEST_TERM, _MOST_ADDENDS = 40, 90, 16

_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly an expression binds
# For each operator: its spelling, how tightly it binds, and how tightly its operands must to need no
# brackets. The languages disagree on -a^b and a^b^c, so those always get them.
_OPERATORS = {
    "+": ("{0} + {1}", _SUM, (_SUM, _PRODUCT)),
    "-": ("{0} - {1}", _SUM, (_SUM, _PRODUCT)),
    "*": ("{0} * {1}", _PRODUCT, (_PRODUCT, _POWER)),
    "/": ("{0} / {1}", _PRODUCT, (_PRODUCT, _POWER)),
    "**": ("{0}^{1}", _POWER, (_ATOM, _ATOM)),
    "negate": ("-{0}", _SUM, (_ATOM, _ATOM)),
}


@dataclass(frozen=True)
class Language:
    """How a format spells things."""

    reserved: frozenset[str]
    functions: Mapping[str, str]  # the spelling of each function that is not simply f({0})
    quantity: str  # a number with its unit
    voltage: str  # the cell's membrane potential
    ligand: str = "{}"  # any other input, by its name
    with_state: Callable[[str], Iterable[str]] = lambda name: ()  # the further names that a state takes up


class Input(NamedTuple):
    """A stimulus other than the voltage, in the cell model's unit."""

    name: str
    level: float
    unit: str


class Equations:
    """The pieces of an exported file. Expressions are known by their registers in the compiled scheme."""

    def __init__(
        self, model: CompiledModel, stem: str, holding: Mapping[str, float | str] | None, language: Language
    ) -> None:
        self.model, self.language = model, language
        self._taken = set(language.reserved)
        self._texts: dict[int, tuple[str, int]] = {}  # each register's expression, and how tightly it binds
        self._definitions: dict[int, tuple[str, str]] = {}  # those that are variables: name and expression
        self._renamed: list[str] = []
        # The derived quantities are passed as further entries, so that each one's register is known.
        sections = check_expressions({key: getattr(model, key) for key in KEYS}, Mistakes())
        self.scheme = scheme = compile_sections(sections, [(n, n) for n in model.derived], Mistakes())
        self._first_result = scheme.parameters + scheme.stimuli + len(scheme.constants)
        self._conducting = [i for i, state in enumerate(model.states) if state in model.currents]
        if not self._conducting:
            raise InputError("the model has no [currents], so there is no current to export")
        self.current_registers = [scheme.channels, *scheme.currents[self._conducting]]
        self._needed = self._behind([*scheme.transitions[:, 2], *self.current_registers, *scheme.occupancy])

        parameters = {i: name for i, name in enumerate(model.parameters) if i in self._needed}
        derived = {
            int(register): name
            for register, name in zip(scheme.part_entries, model.derived, strict=True)
            if register in self._needed and register >= self._first_result
        }
        ligands = [name for name, unit in model.stimuli.items() if units.kind(unit) != "voltage"]
        names = self._claim_all([*parameters.values(), *ligands, *derived.values()])
        self.states = list(self._claim_all(model.states, language.with_state).values())
        self.name = self._claim_all([stem])[stem]
        self.parameters = {names[name]: model.parameters[name] for name in parameters.values()}
        self._texts |= {register: (names[name], _ATOM) for register, name in parameters.items()}
        self._read_stimuli(names, holding)
        self._spell({register: names[name] for register, name in derived.items()})
        per_time = self.quantity(units.factor(model.units["time"], "ms"), "ms")
        self.rates: dict[tuple[str, str], tuple[str, str]] = {}  # by source and target: name and expression
        for i, j, register in scheme.transitions:
            ends = self.states[i], self.states[j]
            rate = f"{self.text(register, _PRODUCT)} / {per_time}"
            self.rates[ends] = self.claim("k_" + "_".join(ends)), rate

    def claim(self, wanted: str, with_name: Callable[[str], Iterable[str]] = lambda name: ()) -> str:
        """Take a legal name that is still free, as near to the wanted one as can be."""
        base = _legal(wanted)
        choices = chain([base, f"{base}_"], (f"{base}_{number}" for number in count(2)))
        name = next(name for name in choices if self._taken.isdisjoint([name, *with_name(name)]))
        self._taken.update([name, *with_name(name)])
        return name

    def _claim_all(
        self, names: Iterable[str], with_name: Callable[[str], Iterable[str]] = lambda name: ()
    ) -> dict[str, str]:
        """Name the user's own things. Those whose names are legal go first, so that they keep them."""
        new = dict.fromkeys(names, "")
        for name in sorted(new, key=lambda name: name in self._taken or name != _legal(name)):
            new[name] = self.claim(name, with_name)
            if new[name] != name.replace(" ", "_"):
                self._renamed.append(f"'{name}' is {new[name]}")
        return new

    def _read_stimuli(self, names: Mapping[str, str], holding: Mapping[str, float | str] | None) -> None:
        """Find the starting levels, and define each stimulus as a plain number in the scheme's unit."""
        stimuli = self.model.stimuli
        given = check.table(holding, "`holding`", stimuli)
        if len(voltages := [name for name in stimuli if name not in names]) > 1:
            raise InputError(f"a cell has one membrane potential, but the model has {listed(voltages)}")
        self.voltage = _HOLDING_POTENTIAL
        self.inputs: list[Input] = []
        self._levels = []
        for register, (name, unit) in enumerate(stimuli.items(), self.scheme.parameters):
            kind = units.kind(unit) or ""
            if kind in _HOST_UNITS:
                start = given.get(name, f"{_HOLDING_POTENTIAL} mV" if name in voltages else 0)
                level = units.quantity(start, unit, f"`holding` {name}", of=kind)
                host_unit, size = _HOST_UNITS[kind], units.factor(unit, _HOST_UNITS[kind])
            else:
                start = given.get(name, 0)
                typed = units.split_quantity(start) if isinstance(start, str) else None
                level = check.number(typed[0] if typed and not typed[1] else start, f"`holding` {name}")
                host_unit, size = "1", 1
                warn(
                    "export-plain-input",
                    f"the stimulus {name} is neither a voltage nor a concentration, so it is exported as a "
                    f"plain number, for the cell model to set in the scheme's unit ({unit or 'none'})",
                )
            self._levels.append(level)
            if name in voltages:
                source, self.voltage = self.language.voltage, level * size
            else:
                source = self.language.ligand.format(names[name])
                self.inputs.append(Input(names[name], level * size, host_unit))
            plain = f"{source} / {self.quantity(size, host_unit)}"
            self._define(register, self.claim(f"{name}_{unit}"), plain)

    def _spell(self, derived: Mapping[int, str]) -> None:
        """Write out the instructions that are needed. The registers in `derived` become variables."""
        for register, value in enumerate(self.scheme.constants, self.scheme.parameters + self.scheme.stimuli):
            self._texts[register] = number(value), _ATOM if value >= 0 else _SUM
        for register, (opcode, *operands) in enumerate(self.scheme.instructions.tolist(), self._first_result):
            if register not in self._needed:
                continue
            operation = OPCODES[opcode]
            call = self.language.functions.get(operation, operation + "({0})")
            spelling, binding, tightest = _OPERATORS.get(operation, (call, _ATOM, (_SUM, _SUM)))
            for place, operand in enumerate(operands):
                if spelling.count(f"{{{place}}}") > 1 and " " in self.text(operand):
                    self._define(operand, self.claim("term"), self.text(operand))
            self._texts[register] = spelling.format(*map(self.text, operands, tightest)), binding
            if register in derived or len(self.text(register)) > _LONGEST_TERM:
                self._define(register, derived.get(register) or self.claim("term"), self.text(register))

    def _define(self, register: int, name: str, expression: str) -> None:
        self._definitions[register] = name, expression
        self._texts[register] = name, _ATOM

    def _behind(self, registers: Iterable[int]) -> set[int]:
        """These registers, and all that they depend on."""
        found = set(map(int, registers))
        for index in reversed(range(len(self.scheme.instructions))):
            if self._first_result + index in found:
                found.update(self.scheme.instructions[index, 1:].tolist())
        return found

    def text(self, register: int, binding: int = _SUM) -> str:
        """A register's expression, in brackets if it binds less tightly than this."""
        text, actual = self._texts[register]
        return text if actual >= binding else f"({text})"

    def quantity(self, value: float, unit: str) -> str:
        return self.language.quantity.format(number(value), unit)

    def definitions(self, registers: Iterable[int] | None = None) -> dict[str, str]:
        """The variables that these registers need, or all, each after those that it uses."""
        needed = self._needed if registers is None else self._behind(registers)
        return dict(self._definitions[register] for register in sorted(needed & self._definitions.keys()))

    def current(self, unit: str) -> tuple[dict[str, str], str]:
        """The current if all the channels were in each conducting state, and the weighted sum of those."""
        channels = self.text(self.scheme.channels, _PRODUCT)
        size = self.quantity(units.factor(self.model.units["current"], unit), unit)
        names: dict[int, str] = {}  # States with the same current share a variable.
        terms = []
        for index in self._conducting:
            if (register := self.scheme.currents[index]) not in names:
                names[register] = self.claim(f"i_{self.states[index]}")
            terms.append(f"{names[register]} * {self.states[index]}")
        levels = {name: f"{channels} * {self.text(r, _PRODUCT)} * {size}" for r, name in names.items()}
        return levels, total(terms)

    def occupancy(self) -> list[float]:
        """The model's initial state at the starting levels of the stimuli."""
        levels = np.array([self._levels], dtype=float)
        try:
            return _native.core.initial(self.scheme, self.model._vector(), levels)[0].tolist()
        except Failure as failure:
            problem = self.model._error(failure, levels)
            raise InputError(f"{problem}; `holding` chooses the levels at which the export starts") from None

    def header(self, mark: str, *notes: str) -> list[str]:
        """Lines of comment that say what the file holds, each after `mark`."""
        scheme_units = [*self.model.units.values(), *(f"{n} in {u}" for n, u in self.model.stimuli.items())]
        channels = "all the channels" if "channels" in self.model.recording else "one channel"
        paragraphs = [
            f"The kinetic scheme '{self.model.name}', exported by macroir.",
            f"The current is the mean current of {channels}, without the recording's baseline and noise.",
            f"Parameters are plain numbers in the scheme's units: {', '.join(scheme_units)}.",
            *notes,
            *([f"Renamed: {', '.join(self._renamed)}."] if self._renamed else []),
        ]
        return [f"{mark} {line}" for text in paragraphs for line in textwrap.wrap(_ascii(text), 100)]


def _legal(name: str) -> str:
    plain = re.sub(r"\W", "_", _ascii(name))[:_LONGEST_NAME]
    return plain if plain[:1].isalpha() else f"x{plain}"


def _ascii(text: str) -> str:
    """One line of printable ASCII, which no comment can be ended by. Greek letters are spelled out."""

    def plain(character: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
        if greek:
            word = greek[2].lower().replace("lamda", "lambda")  # Unicode's own spelling
            return word if greek[1] == "SMALL" else word.title()
        # A backslash could join the next line to this one.
        return character if " " <= character <= "~" and character != "\\" else "_"

    letters = unicodedata.normalize("NFKD", " ".join(text.split()))
    return "".join(plain(letter) for letter in letters if not unicodedata.combining(letter))


def remark(mark: str, text: str | None) -> str:
    """A comment for the end of a line, if there is any text."""
    return f"  {mark} {_ascii(text)[:_LONGEST_NAME]}" if text else ""


def number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def total(terms: list[str]) -> str:
    """The sum of these products, as a factor."""
    if len(terms) > _MOST_ADDENDS:
        return total([total(terms[i : i + _MOST_ADDENDS]) for i in range(0, len(terms), _MOST_ADDENDS)])
    return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"
