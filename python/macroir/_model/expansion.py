"""Spells a model out: the states that its parts make, an entry for each state, and a rate for each "?"."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._checks import MAX_STATES
from .._errors import InputError, listed, shown
from .configurations import Assembly, merge, too_many_states
from .entries import BALANCE, Mistakes, arrow, ends_of, place_of
from .expression import Expression, names_in, substitute
from .loops import balance
from .naming import EVERY_STATE, PartStateNames, StateNames
from .parts import conformations_of, make_couplings, make_parts, part_entries, rates_of
from .sections import default_classes


@dataclass(frozen=True)
class Expansion:
    """What relates a model that is spelled out to the way in which it was written."""

    derived: dict[str, Expression]  # in working order
    part_rates: dict[str, dict[str, Expression]]  # the transitions of each part, with no "?" left
    part_entries: list[tuple[str, Expression]]  # those and the couplings' factors, each with its place
    counts: dict[str, dict[str, int]]  # for each state that the parts make, the copies in each conformation
    balanced: dict[str, Expression]  # what each "?" became, by its place in the file
    repeated_couplings: list[tuple[str, str]]  # the keys of couplings that say the same thing twice


def expand(sections: Mapping[str, Any], mistakes: Mistakes) -> tuple[dict[str, Any], Expansion] | None:
    """Spell out what `check_expressions` returned, and return the sections that refer to states.

    Return None if mistakes leave the states unknown.
    """
    balanced: dict[str, Expression] = {}

    def with_balance(rates: dict[str, Expression], section: str) -> dict[str, Expression]:
        found = balance(
            rates, section, derived=sections["derived"], stimuli=sections["stimuli"], mistakes=mistakes
        )
        balanced.update({f'{section} "{key}"': rate for key, rate in found.items()})
        return rates | found

    part_rates = {
        name: with_balance(rates_of(part), f"[parts.{name}]") for name, part in sections["parts"].items()
    }
    made = None
    with mistakes.noting():
        made = _states_and_rates(sections, part_rates, mistakes)
    if made is None:
        return None
    names, rates, repeated = made
    speller = _Speller(names, mistakes)
    spelled = {
        "states": names.states,
        "rates": with_balance(speller.rates(sections["rates"], rates), "[rates]"),
        "currents": speller.by_state("[currents]", sections["currents"]),
        "open_noise": speller.by_state("[open_noise]", sections["open_noise"]),
        "initial": speller.initial(sections["initial"]),
        "classes": {
            label: speller.union(f"[classes] {label}", texts) for label, texts in sections["classes"].items()
        },
    }
    # If one line gives every state a current, then nothing says which states are shut.
    if not spelled["classes"] and not (names.counts and EVERY_STATE in map(str.strip, sections["currents"])):
        spelled["classes"] = default_classes(names.states, spelled["currents"])
    entries = part_entries(part_rates, sections["couplings"])
    return spelled, Expansion(sections["derived"], part_rates, entries, names.counts, balanced, repeated)


def _states_and_rates(
    sections: Mapping[str, Any], part_rates: Mapping[str, Mapping[str, Expression]], mistakes: Mistakes
) -> tuple[StateNames, dict[str, Expression], list[tuple[str, str]]] | None:
    """Return the states and the rates that the parts make, and the couplings that repeat each other.

    Return None if they cannot be known.
    """
    extra, written = sections["states"], sections["parts"]
    if not written:
        if sections["couplings"]:
            mistakes.add("[couplings] joins the conformations of parts, but there are no [parts]")
        return (StateNames(extra), {}, []) if extra else None
    conformations = [name for part in written.values() for name in conformations_of(part)]
    if any(part.get("copies", 1) is None for part in written.values()):
        return None
    parts = make_parts(written, part_rates)
    couplings = make_couplings(sections["couplings"], parts, mistakes)
    if extra is None or not mistakes.faulty_names.isdisjoint(conformations):
        return None
    assembly = Assembly(parts, couplings)
    members, merged_rates = merge(assembly)
    if len(members) + len(extra) > MAX_STATES:
        raise too_many_states(f"{len(members)} states, beside the {len(extra)} that are listed")
    names = PartStateNames(assembly, members, extra)
    if clashes := names.clashes():
        raise InputError(
            f"states: {listed(map(shown, clashes))} would also name states that the parts make; "
            "with [parts], list only the extra states here"
        )
    position = {state: index for index, state in enumerate(names.states)}
    steps = {(names.by_index[i], names.by_index[j]): rate for (i, j), rate in merged_rates.items()}
    order = sorted(steps, key=lambda step: (position[step[0]], position[step[1]]))
    return names, {arrow(*step): steps[step] for step in order}, assembly.repeated_couplings


class _Speller:
    """Turns each line that selects states into an entry for each of them."""

    def __init__(self, names: StateNames, mistakes: Mistakes) -> None:
        self.names, self.mistakes = names, mistakes

    def with_counts(self, expression: Expression, state: str) -> Expression:
        """Put the state's count of each conformation in place of that conformation's name."""
        if not self.names.counts or expression == BALANCE:
            return expression
        any_counts = next(iter(self.names.counts.values()))
        used = [name for name in names_in(expression) if name in any_counts]
        if used and state not in self.names.counts:
            raise InputError(f"{state} is not made of parts, so it has no count of {used[0]}")
        return substitute(expression, self.names.counts[state]) if used else expression

    def by_state(self, section: str, lines: Mapping[str, Expression]) -> dict[str, Expression]:
        entries: dict[str, Expression] = {}
        origin: dict[str, str] = {}
        for text, expression in lines.items():
            with self.mistakes.noting(place_of(section, text) if self.names.counts else section):
                for state in self.names.select(text):
                    if origin.setdefault(state, text) != text:
                        raise InputError(f"the line for {shown(origin[state])} already sets {shown(state)}")
                    entries[state] = self.with_counts(expression, state)
        return entries

    def rates(
        self, lines: Mapping[str, Expression], generated: dict[str, Expression]
    ) -> dict[str, Expression]:
        rates = dict(generated)
        origin = dict.fromkeys(generated, "[parts]")
        for key, expression in lines.items():
            with self.mistakes.noting(place_of("[rates]", key)):
                sources, targets = (self.names.select(text) for text in ends_of(key))
                if len(targets) > 1:
                    some = listed(map(shown, targets), 4)
                    raise InputError(f"a rate must lead to one state, but {len(targets)} fit: {some}")
                if sources == targets:
                    raise InputError("a state has no rate to itself")
                for source in sources:
                    if source == targets[0]:
                        continue
                    step = arrow(source, targets[0])
                    if step in origin:
                        raise InputError(f"{origin[step]} already sets the rate {shown(step)}")
                    rates[step] = self.with_counts(expression, source)
                    origin[step] = f"the line for {shown(key)}"
        return rates

    def union(self, place: str, texts: list[str]) -> tuple[str, ...]:
        states = []
        for text in texts:
            with self.mistakes.noting(place):
                states += self.names.select(text)
        return tuple(dict.fromkeys(states))

    def initial(self, initial: Mapping[str, Any]) -> dict[str, Any]:
        if "occupancy" in initial:
            return {"occupancy": self.by_state("[initial] occupancy", initial["occupancy"])}
        dropped = self.union("[initial] equilibrium_without", initial.get("equilibrium_without", []))
        if len(dropped) == len(self.names.states):
            self.mistakes.add("[initial] equilibrium_without leaves no state")
            return {}
        return {"equilibrium_without": dropped} if dropped else {}
