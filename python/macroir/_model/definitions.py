"""Checks that each expression parses and that its names are defined, and orders [derived] by dependence."""

from collections.abc import Collection, Mapping
from typing import Any

from .._errors import shown, unknown
from .entries import BALANCE, STAND_IN, Mistakes, mutable_copy, place_of
from .expression import Expression, names_in
from .parts import conformations_of, rates_of
from .sections import NOISE_TERMS

_SUPERSCRIPTS = frozenset("⁰¹²³⁴⁵⁶⁷⁸⁹ⁿ")


class _Checker:
    def __init__(self, sections: Mapping[str, Any], mistakes: Mistakes) -> None:
        self.mistakes = mistakes
        self.names = dict.fromkeys([*sections["parameters"], *sections["stimuli"], *sections["derived"]])
        self.conformations = dict.fromkeys(
            name for part in sections["parts"].values() for name in conformations_of(part)
        )

    def is_sound(self, place: str, expression: Expression, *, counts: bool = False) -> bool:
        """Note what is wrong with the expression. With `counts`, it may name conformations."""
        used = None
        with self.mistakes.noting(place):
            used = names_in(expression)
        if used is None:
            return False
        undefined = [n for n in used if n not in self.names and not (counts and n in self.conformations)]
        for name in undefined:
            if name in self.conformations:
                self.mistakes.add(
                    f"{place}: {name} is a conformation, whose count can be used only in [currents], "
                    "[open_noise] and [rates]"
                )
            elif not _SUPERSCRIPTS.isdisjoint(name):
                # The nearest name is not suggested, since k for k² would give a wrong rate.
                self.mistakes.add(f"{place}: unknown name {shown(name)}; a power is written as in k^2")
            else:
                known = [*self.names, *self.conformations]
                self.mistakes.add(f"{place}: {unknown('name', name, known)}")
        return not undefined and self.mistakes.faulty_names.isdisjoint(used)

    def checked(self, place: str, expression: Expression, *, counts: bool = False) -> Expression:
        return expression if self.is_sound(place, expression, counts=counts) else STAND_IN

    def table(
        self, section: str, entries: Mapping[str, Any], *, counts: bool = False, rates: bool = False
    ) -> dict[str, Expression]:
        return {
            key: entry
            if rates and entry == BALANCE
            else self.checked(place_of(section, key), entry, counts=counts)
            for key, entry in entries.items()
        }


def check_expressions(written: Mapping[str, Any], mistakes: Mistakes) -> dict[str, Any]:
    """Return a copy of the sections in which every expression is sound, and [derived] is in working order."""
    sections, checker = mutable_copy(written), _Checker(written, mistakes)
    sections["derived"] = _ordered_derived(written["derived"], checker)
    for name, part in sections["parts"].items():
        part |= checker.table(f"[parts.{name}]", rates_of(part), rates=True)
    for key, coupling in written["couplings"].items():
        place = place_of("[couplings]", key)
        if isinstance(coupling, Mapping):
            sections["couplings"][key] = {
                "factor": checker.checked(f"{place} factor", coupling["factor"]),
                "on": [checker.checked(f"{place} on[{i}]", on) for i, on in enumerate(coupling["on"])],
            }
        else:
            sections["couplings"][key] = checker.checked(place, coupling)
    for key in ("rates", "currents", "open_noise"):
        sections[key] = checker.table(f"[{key}]", written[key], counts=True, rates=key == "rates")
    for key, entry in written["recording"].items():
        sections["recording"][key] = (
            [checker.table(f"[recording] {key}[{index}]", term) for index, term in enumerate(entry)]
            if key in NOISE_TERMS
            else checker.checked(f"[recording] {key}", entry)
        )
    sections["cell"] = checker.table("[cell]", written["cell"])
    if "occupancy" in written["initial"]:
        sections["initial"]["occupancy"] = checker.table(
            "[initial] occupancy", written["initial"]["occupancy"]
        )
    return sections


def _ordered_derived(derived: Mapping[str, Expression], checker: _Checker) -> dict[str, Expression]:
    """Return the entries so that each comes after those that it uses, and otherwise in the file's order."""
    faulty = checker.mistakes.faulty_names
    uses: dict[str, list[str]] = {}
    for name, expression in derived.items():
        sound = checker.is_sound(place_of("[derived]", name), expression)
        uses[name] = [used for used in names_in(expression) if used in derived] if sound else []
        if not sound:
            faulty.add(name)
    ordered: dict[str, Expression] = {}
    # This is a depth-first search. `path` holds the entries under way, each with the uses yet to be followed.
    for start in derived:
        path = {} if start in ordered else {start: iter(uses[start])}
        while path:
            name = next(reversed(path))
            used = next(path[name], None)
            if used is None:
                del path[name]
                if not faulty.isdisjoint(uses[name]):
                    faulty.add(name)
                ordered[name] = STAND_IN if name in faulty else derived[name]
            elif used in path:
                if used not in faulty:
                    checker.mistakes.add(_cycle(used, path))
                faulty.add(used)
            elif used not in ordered:
                path[used] = iter(uses[used])
    return ordered


def _cycle(name: str, path: Collection[str]) -> str:
    names = list(path)
    others = names[names.index(name) + 1 :]
    steps = [*others, name] if len(others) < 12 else [*others[:10], "...", name]
    return f"[derived] {name}: the definitions form a cycle: {name} uses {', which uses '.join(steps)}"
