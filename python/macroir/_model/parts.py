"""Reads [parts] and [couplings], the compact way to write an allosteric scheme.

A *part* is a small scheme of its own, such as a gate or a binding site, of which a channel has some *copies*.
Its states are called *conformations*. A *coupling* multiplies the equilibrium weight of the channel by a
factor whenever its two or three *members* are in the conformations that it names.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .. import _checks as check
from .._checks import MAX_STATES
from .._errors import InputError, shown, unknown
from .entries import STAND_IN, Mistakes, ends_of, place_of, read_expression, read_rates, read_table
from .expression import PLAIN_MINUS, Expression, is_number

_OPTIONS = ("copies", "rates_when")
_MEMBER = re.compile(r"(?P<names>[^\[\]]+)(?:\[\s*(?P<copy>any|[-+]?[0-9]{1,6})\s*\])?")


@dataclass(frozen=True)
class Part:
    name: str
    copies: int
    conformations: tuple[str, ...]  # The resting one is first.
    rates: Mapping[tuple[int, int], Expression]  # by the indices of the two conformations
    rates_when: frozenset[str]  # The rates hold as written when the part's partners are in these.


@dataclass(frozen=True)
class Member:
    """One of the things that a coupling joins."""

    part: int  # an index into the parts
    conformations: frozenset[int]
    shift: int | None  # how many subunits further round the ring it is, or None for any copy of the part
    on: Expression | None  # its factor on the rate that completes the coupling; None for the square root


@dataclass(frozen=True)
class Coupling:
    key: str
    members: tuple[Member, ...]
    factor: Expression

    @property
    def forbids(self) -> bool:
        """Whether the factor is written as 0, which removes the configurations in which it would apply."""
        return is_number(self.factor, 0)


def rates_of(part: Mapping[str, Any]) -> dict[str, Expression]:
    """Return the transitions of a part as `read_parts` gave it."""
    return {key: rate for key, rate in part.items() if key not in _OPTIONS}


def conformations_of(part: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the conformations of a part as `read_parts` gave it, in the order in which they appear."""
    return tuple(dict.fromkeys(end for key in rates_of(part) for end in ends_of(key)))


def read_parts(entry: Any, mistakes: Mistakes) -> dict[str, dict[str, Any]]:
    """Check the form of [parts]. The `copies` of a part that cannot be used are None."""
    parts: dict[str, dict[str, Any]] = {}
    for name, given in read_table(entry, "[parts]", mistakes).items():
        section, before = f"[parts.{name}]", len(mistakes)
        if not name or not name.isprintable():
            mistakes.add(f"[parts] {shown(name)}: a part's name must be plain text")
        table = read_table(given, section, mistakes)
        part = parts[name] = {}
        with mistakes.noting():
            copies = check.integer(table.get("copies", 1), f"{section} copies")
            if copies >= MAX_STATES:
                raise InputError(
                    f"{section} copies: {shown(copies)} are too many, since each adds a state, "
                    f"and the limit is {MAX_STATES} states"
                )
            if copies > 1:
                part["copies"] = copies
        for key in table:
            if key not in _OPTIONS and ">" not in key:
                mistakes.add(f'{section}: {unknown("key", key, _OPTIONS)} (a transition is written "A -> B")')
        part |= read_rates({key: rate for key, rate in table.items() if ">" in key}, section, mistakes)
        if len(mistakes) == before and not rates_of(part):
            mistakes.add(f'{section}: a part needs transitions, such as "shut -> open" = "beta"')
        if len(mistakes) > before:
            part["copies"] = None
        with mistakes.noting():
            if words := _read_words(table.get("rates_when", ""), f"{section} rates_when"):
                part["rates_when"] = " ".join(words)
    return parts


def _read_words(entry: Any, what: str) -> list[str]:
    texts = entry if isinstance(entry, list | tuple) else [entry]
    return [word for text in texts for word in re.findall(r"[^\s,|&]+", check.text(text, what))]


def read_couplings(entry: Any, mistakes: Mistakes) -> dict[str, Any]:
    """Check the form of [couplings]. Each is a factor, or a table of `factor` and `on`."""
    couplings: dict[str, Any] = {}
    for key, given in read_table(entry, "[couplings]", mistakes).items():
        place = place_of("[couplings]", key)
        if not isinstance(given, Mapping):
            couplings[key] = read_expression(given, place, mistakes)
            continue
        before = len(mistakes)
        table = read_table(given, place, mistakes, ("factor", "on"))
        if "factor" not in table and len(mistakes) == before:
            mistakes.add(f"{place}: the coupling needs a factor")
        couplings[key] = factor = read_expression(table.get("factor", STAND_IN), f"{place} factor", mistakes)
        on, members = table.get("on"), key.count("&") + 1
        if isinstance(on, list | tuple) and len(on) == members:
            on = [read_expression(item, f"{place} on", mistakes) for item in on]
            couplings[key] = {"factor": factor, "on": on}
        elif on is not None:
            mistakes.add(f"{place}: on must list a factor for each of the {members} members, not {shown(on)}")
    return couplings


def part_entries(
    rates: Mapping[str, Mapping[str, Expression]], couplings: Mapping[str, Any]
) -> list[tuple[str, Expression]]:
    """Return each rate of a part and then each factor of a coupling, with its place in the file."""
    entries = [
        (place_of(f"[parts.{name}]", key), rate)
        for name, steps in rates.items()
        for key, rate in steps.items()
    ]
    for key, coupling in couplings.items():
        place = place_of("[couplings]", key)
        if isinstance(coupling, Mapping):
            entries.append((f"{place} factor", coupling["factor"]))
            entries += [(f"{place} on[{index}]", on) for index, on in enumerate(coupling["on"])]
        else:
            entries.append((place, coupling))
    return entries


def make_parts(written: Mapping[str, Any], rates: Mapping[str, Mapping[str, Expression]]) -> list[Part]:
    """Return the parts that `read_parts` checked. `rates` has the transitions of each, with no "?" left."""
    parts = []
    for name, part in written.items():
        index = {conformation: i for i, conformation in enumerate(conformations_of(part))}
        steps = {(index[a], index[b]): rate for key, rate in rates[name].items() for a, b in [ends_of(key)]}
        rates_when = frozenset(part.get("rates_when", "").split())
        parts.append(Part(name, part.get("copies") or 1, tuple(index), steps, rates_when))
    return parts


def make_couplings(written: Mapping[str, Any], parts: Sequence[Part], mistakes: Mistakes) -> list[Coupling]:
    """Return the couplings that `read_couplings` checked, and check the conformations that are named."""
    owners = {name: (p, c) for p, part in enumerate(parts) for c, name in enumerate(part.conformations)}
    for part in parts:
        for name in sorted(part.rates_when - owners.keys()):
            mistakes.add(f"[parts.{part.name}] rates_when: {unknown('conformation', name, owners)}")
    couplings = []
    for key, given in written.items():
        texts, place = key.split("&"), place_of("[couplings]", key)
        if not 2 <= len(texts) <= 3:
            mistakes.add(f'{place}: a coupling joins two or three members with &, as in "bound & open"')
            continue
        table = given if isinstance(given, Mapping) else {"factor": given, "on": [None] * len(texts)}
        members = []
        for text, on in zip(texts, table["on"], strict=True):
            with mistakes.noting(place):
                members.append(_member(text.strip(), on, owners, parts))
        if len(members) == len(texts):
            with mistakes.noting(place):
                _check_subunits(members, parts)
                couplings.append(Coupling(key, tuple(members), table["factor"]))
    return couplings


def _member(
    text: str, on: Expression | None, owners: Mapping[str, tuple[int, int]], parts: Sequence[Part]
) -> Member:
    match = _MEMBER.fullmatch(text.translate(PLAIN_MINUS))
    if not match:
        raise InputError(
            f"{shown(text)} is not a member; write one as bound, flipped|open, bound[+1] or bound[any]"
        )
    names = [name.strip() for name in match["names"].split("|")]
    for name in names:
        if name not in owners:
            raise unknown("conformation", name, owners)
    part = owners[names[0]][0]
    if any(owners[name][0] != part for name in names):
        raise InputError(f"the conformations in {shown(text)} must belong to one part")
    copies = parts[part].copies
    shift = None if match["copy"] == "any" or copies == 1 else int(match["copy"] or 0) % copies
    return Member(part, frozenset(owners[name][1] for name in names), shift, on)


def _check_subunits(members: Sequence[Member], parts: Sequence[Part]) -> None:
    """Check that the members can be matched up subunit by subunit, each with a copy of its own."""
    placed = [member for member in members if member.shift is not None]
    if len({parts[member.part].copies for member in placed}) > 1:
        sizes = " and ".join(f"{parts[m.part].name} has {parts[m.part].copies}" for m in placed)
        raise InputError(
            f"these parts cannot meet within a subunit, since their copies differ: {sizes}; "
            "write [any] after a member to couple each of its copies"
        )
    for index in {member.part for member in members}:
        shifts = [member.shift for member in placed if member.part == index]
        uses, part = sum(member.part == index for member in members), parts[index]
        if uses > part.copies:
            raise InputError(
                f"a copy of {part.name} would be coupled to itself, as it has only {part.copies}"
            )
        if len(set(shifts)) < len(shifts):
            raise InputError(
                f"a copy of {part.name} would be coupled to itself; "
                "write [+1] after a member for its neighbour, or [any] for every other copy"
            )
