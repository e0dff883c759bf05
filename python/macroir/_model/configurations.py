"""Lists the configurations of a channel that is made of parts, and the rates between them.

A *configuration* gives the conformation of every copy of every part, as a tuple of indices. Their number
grows exponentially with the copies, so only one is listed of each set that an evident symmetry makes alike.
Parts that meet subunit by subunit form a *group*. A group's subunits can be turned as a ring if a coupling
links different subunits, and can otherwise be put in any order. `merge` finds the symmetries that remain.

An *instance* of a coupling is a choice of a copy for each of its members. If copy c goes from conformation a
to b, for which its part gives the rate k, then the channel's rate is

    q = k · ∏ g^(h − r)    over the instances that c belongs to,

where g = s if c enters the conformations that the instance names for it, g = s/F if it leaves them, and g = 1
otherwise. F is the coupling's factor and s is c's `on`. h is 1 if the other members are as named, r is 1 if
each of them names a conformation in c's `rates_when`, and otherwise these are 0. Since s cancels between a
step and its reverse, detailed balance holds for any values of the parameters.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

from .._checks import MAX_STATES
from .._errors import InputError, within
from .cancelling import product_text
from .entries import place_of
from .expression import Expression, Step, is_number, parse
from .parts import Coupling, Member, Part

Configuration = tuple[int, ...]
# A condition holds if the copy at each of these places of a configuration is in one of these conformations.
Condition = tuple[tuple[int, frozenset[int]], ...]

# These limits bound the time and the memory that it takes to refuse a scheme that is far too large.
_MOST_CONFIGURATIONS = 8 * MAX_STATES
_MOST_BEGINNINGS = 64 * MAX_STATES
_MOST_ENTRIES = 2_000_000  # in all the beginnings of configurations together
_MOST_COPIES = 2 * MAX_STATES
_MOST_INSTANCES = 100_000
_MOST_WORK = 5_000_000


@dataclass(frozen=True)
class Rate:
    """The rate of one copy's step: its part's own rate, times powers of the couplings' factors."""

    base: Expression
    powers: tuple[tuple[Expression, float], ...]


@dataclass(frozen=True)
class Group:
    """Parts that meet subunit by subunit. In a configuration, its subunits lie one after the other."""

    parts: tuple[int, ...]
    subunits: int
    start: int
    is_ring: bool

    @property
    def stop(self) -> int:
        return self.start + self.subunits * len(self.parts)

    def split(self, configuration: Configuration) -> list[Configuration]:
        """Return the conformations in each subunit, as far as the configuration goes."""
        width, stop = len(self.parts), min(self.stop, len(configuration))
        return [configuration[i : i + width] for i in range(self.start, stop, width)]

    def turns(self, configuration: Configuration) -> list[Configuration]:
        """Return the group's share of the configuration, in each rotation of the ring."""
        ring = configuration[self.start : self.stop]
        return [ring[i:] + ring[:i] for i in range(0, len(ring), len(self.parts))]

    def standardise(self, configuration: Configuration) -> Configuration:
        """Return the greatest configuration that turning or sorting this group's subunits can make."""
        if self.is_ring:
            greatest = max(self.turns(configuration))
        else:
            greatest = tuple(itertools.chain.from_iterable(sorted(self.split(configuration), reverse=True)))
        return configuration[: self.start] + greatest + configuration[self.stop :]

    def may_be_standard(self, beginning: Configuration) -> bool:
        """Return whether a standard configuration can begin so. The beginning ends with a whole subunit."""
        width, begun = len(self.parts), beginning[self.start :]
        if not self.is_ring:
            return len(begun) == width or begun[-width:] <= begun[-2 * width : -width]
        if len(beginning) == self.stop:
            return begun == max(self.turns(beginning))
        return all(begun[i:] <= begun[:-i] for i in range(width, len(begun), width))


@dataclass(frozen=True)
class _Influence:
    """The instances of one coupling in which one copy is one particular member."""

    factor: Expression
    member: Member
    is_reference: bool  # r in the formula above
    partners: list[Condition]


def too_many_states(amount: str) -> InputError:
    return InputError(
        f"[parts]: these parts make {amount}, but the limit is {MAX_STATES} states; "
        "use fewer copies, conformations or couplings within and between subunits"
    )


class Assembly:
    """The copies of all the parts, with the instances of the couplings between them."""

    def __init__(self, parts: Sequence[Part], couplings: Sequence[Coupling]) -> None:
        self.parts = parts
        if not any(coupling.forbids for coupling in couplings):
            _check_counts(parts)
        if (copies := sum(part.copies for part in parts)) > _MOST_COPIES:
            raise too_many_states(f"a channel of {copies:,} copies")
        self.groups = _groups(parts, couplings)
        # For each part, these are the places of its copies in a configuration.
        self.places = {
            part: range(group.start + column, group.stop, len(group.parts))
            for group in self.groups
            for column, part in enumerate(group.parts)
        }
        self._work = self._instances = 0
        self._spellings: dict[tuple[Step, ...], Expression] = {}
        self._forbidden: dict[int, list[Condition]] = defaultdict(list)  # by the last place that each tests
        self._influences: dict[int, list[_Influence]] = defaultdict(list)  # by the place of the copy
        self.repeated_couplings: list[tuple[str, str]] = []  # the keys of pairs that have the same instances
        keys: dict[frozenset[frozenset[tuple[int, frozenset[int]]]], str] = {}
        for coupling in couplings:
            with within(place_of("[couplings]", coupling.key)):
                instances = self._instances_of(coupling)
            self._add(coupling, instances)
            if (first := keys.setdefault(frozenset(map(frozenset, instances)), coupling.key)) != coupling.key:
                self.repeated_couplings.append((first, coupling.key))

    def configurations(self) -> list[Configuration]:
        """Return the standard configurations that no coupling forbids. They are built up copy by copy."""
        found: list[Configuration] = [()]
        for group in self.groups:
            for place in range(group.start, group.stop):
                column = (place - group.start) % len(group.parts)
                choices = range(len(self.parts[group.parts[column]].conformations))
                forbidden = self._forbidden[place]
                each = 1 + len(forbidden) + place // 50 + group.subunits * group.is_ring
                self._spend(len(found) * len(choices) * each)
                longer = ((*beginning, choice) for beginning in found for choice in choices)
                if column == len(group.parts) - 1:
                    longer = (x for x in longer if group.may_be_standard(x))
                allowed = (x for x in longer if not any(_holds(condition, x) for condition in forbidden))
                most = min(_MOST_BEGINNINGS, _MOST_ENTRIES // (place + 1))
                found = list(itertools.islice(allowed, most + 1))
                if len(found) > most:
                    raise too_many_states("too many arrangements to list")
        if len(found) > _MOST_CONFIGURATIONS:
            raise too_many_states(f"{len(found):,} arrangements")
        if not found:
            raise InputError("[couplings]: the factors of 0 leave no state")
        return found

    def standardise(self, configuration: Configuration) -> Configuration:
        for group in self.groups:
            configuration = group.standardise(configuration)
        return configuration

    def counts(self, configuration: Configuration) -> tuple[tuple[int, ...], ...]:
        """Return for each part the number of its copies in each conformation."""
        return tuple(
            tuple(map(copies.count, range(len(part.conformations))))
            for part, copies in zip(self.parts, self.by_part(configuration), strict=True)
        )

    def by_part(self, configuration: Configuration) -> tuple[Configuration, ...]:
        """Return for each part the conformations of its copies, in order round the ring."""
        places = (self.places[part] for part in range(len(self.parts)))
        return tuple(configuration[place.start : place.stop : place.step] for place in places)

    def steps(self, x: Configuration) -> Iterator[tuple[Configuration, Rate, int]]:
        """Yield each step out of x: its standard target, its rate, and how many copies can take it."""
        for group in self.groups:
            subunits = group.split(x)
            # Equal subunits of a sorted group take the same steps, so the first stands for them all.
            repeats = (
                dict.fromkeys(range(group.subunits), 1)
                if group.is_ring
                else {subunits.index(subunit): count for subunit, count in Counter(subunits).items()}
            )
            for (subunit, count), part in itertools.product(repeats.items(), group.parts):
                place = self.places[part][subunit]
                self._spend(1 + len(self.parts[part].rates) // 10)
                for (a, b), base in self.parts[part].rates.items():
                    if a == x[place]:
                        self._spend(10 + group.subunits + len(x) // 50)
                        y = group.standardise((*x[:place], b, *x[place + 1 :]))
                        yield y, Rate(base, self._powers(x, place, b)), count

    def _powers(self, x: Configuration, place: int, b: int) -> tuple[tuple[Expression, float], ...]:
        """Return the power of each factor in the rate at which the copy at `place` goes to conformation b."""
        powers: dict[Expression, float] = defaultdict(float)
        for influence in self._influences[place]:
            named, on = influence.member.conformations, influence.member.on
            self._spend(1 + len(influence.partners))
            if (x[place] in named) == (b in named):
                continue
            exponent = sum(_holds(partners, x) - influence.is_reference for partners in influence.partners)
            if on is None:
                powers[influence.factor] += exponent / 2
            else:
                powers[self._spelling(on)] += exponent
            if b not in named:
                powers[influence.factor] -= exponent
        kept = [(factor, power) for factor, power in powers.items() if power and not is_number(factor, 1)]
        return tuple(sorted(kept, key=lambda item: str(item[0])))

    def _spelling(self, expression: Expression) -> Expression:
        """Return the first spelling that was seen of this expression, so that spaces make no difference."""
        return self._spellings.setdefault(parse(expression), expression)

    def _add(self, coupling: Coupling, instances: list[Condition]) -> None:
        members = coupling.members
        partners: dict[tuple[int, int], list[Condition]] = defaultdict(list)
        for instance in instances:
            if coupling.forbids:
                self._forbidden[max(place for place, _ in instance)].append(instance)
                continue
            for index, (place, _) in enumerate(instance):
                partners[place, index].append(instance[:index] + instance[index + 1 :])
        names = [{self.parts[m.part].conformations[c] for c in m.conformations} for m in members]
        for (place, index), conditions in partners.items():
            rates_when = self.parts[members[index].part].rates_when
            is_reference = all(rates_when & other for other in names[:index] + names[index + 1 :])
            influence = _Influence(self._spelling(coupling.factor), members[index], is_reference, conditions)
            self._influences[place].append(influence)

    def _instances_of(self, coupling: Coupling) -> list[Condition]:
        """Return the distinct instances. Each has a place and conformations for each member, in order."""
        members = coupling.members
        subunits = max((self.parts[m.part].copies for m in members if m.shift is not None), default=1)
        self._instances += subunits * math.prod(self.parts[m.part].copies for m in members if m.shift is None)
        if self._instances > _MOST_INSTANCES:
            raise InputError(
                f"the couplings join over {_MOST_INSTANCES:,} sets of copies, which is the limit"
            )
        named = [member.conformations for member in members]
        on = [None if member.on is None else self._spelling(member.on) for member in members]
        found: dict[frozenset[tuple[int, frozenset[int]]], Condition] = {}
        for subunit in range(subunits):
            choices = [
                self.places[m.part]
                if m.shift is None
                else [self.places[m.part][(subunit + m.shift) % subunits]]
                for m in members
            ]
            for places in itertools.product(*choices):
                if len(set(places)) < len(places):
                    continue
                instance = tuple(zip(places, named, strict=True))
                first = found.setdefault(frozenset(instance), instance)
                if first is not instance and on != [on[first.index(member)] for member in instance]:
                    raise InputError("members that can change places must have the same factor in `on`")
        return list(found.values())

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _MOST_WORK:
            raise too_many_states("too many arrangements to list")


def _holds(condition: Condition, configuration: Configuration) -> bool:
    return all(configuration[place] in conformations for place, conformations in condition)


def _check_counts(parts: Sequence[Part]) -> None:
    """Refuse parts whose counts alone tell too many states apart. This needs no list of configurations."""
    least = 1
    for part in parts:
        least *= math.comb(part.copies + len(part.conformations) - 1, part.copies)
        if least > 10**9:
            raise too_many_states("over a billion states")
    if least > MAX_STATES:
        raise too_many_states(f"at least {least:,} states")


def _groups(parts: Sequence[Part], couplings: Sequence[Coupling]) -> list[Group]:
    """Sort the parts into groups, which are joined by the couplings that act subunit by subunit."""
    label = list(range(len(parts)))
    in_ring = set()
    for coupling in couplings:
        placed = [member for member in coupling.members if member.shift is not None]
        if joined := {label[member.part] for member in placed}:
            label = [min(joined) if old in joined else old for old in label]
        if len({member.shift for member in placed}) > 1:
            in_ring.add(placed[0].part)
    groups: list[Group] = []
    for first in sorted(set(label)):
        members = tuple(part for part, group in enumerate(label) if group == first)
        start = groups[-1].stop if groups else 0
        groups.append(Group(members, parts[first].copies, start, not in_ring.isdisjoint(members)))
    return groups


def merge(assembly: Assembly) -> tuple[list[list[Configuration]], dict[tuple[int, int], Expression]]:
    """Return the fewest states that tell the counts apart and that still form a Markov chain.

    Each state is a list of standard configurations. The rates between states follow, by pairs of indices.

    Configurations with equal counts start in one class, which is split until all its members have the same
    rate into every class. That is the condition for a chain to be *lumpable*, and the method is partition
    refinement. Rates are compared as expressions, so the result is exact at all values of the parameters.
    """
    configurations = assembly.configurations()
    label = _numbered([assembly.counts(x) for x in configurations])
    if max(label) >= MAX_STATES:
        raise too_many_states(f"at least {max(label) + 1:,} states")
    index = {x: i for i, x in enumerate(configurations)}
    distinct: dict[Rate, int] = {}
    # A step to a configuration that is not listed is one that a factor of 0 forbids.
    steps = [
        [
            (index[y], distinct.setdefault(rate, len(distinct)), count)
            for y, rate, count in assembly.steps(x)
            if y in index
        ]
        for x in configurations
    ]

    def exits(i: int) -> Counter[tuple[int, int]]:
        """Count the steps out of a configuration, by the class that they lead to and by their rate."""
        total: Counter[tuple[int, int]] = Counter()
        for target, rate, count in steps[i]:
            total[label[target], rate] += count
        return total

    while True:
        finer = _numbered([(old, frozenset(exits(i).items())) for i, old in enumerate(label)])
        if max(finer) >= MAX_STATES:
            raise too_many_states(f"at least {max(finer) + 1:,} states")
        if finer == label:
            break
        label = finer
    members: list[list[Configuration]] = [[] for _ in range(max(label) + 1)]
    for x, state in zip(configurations, label, strict=True):
        members[state].append(x)
    rates = list(distinct)
    terms: dict[tuple[int, int], list[Expression]] = defaultdict(list)
    for source, (first, *_) in enumerate(members):
        for (target, rate), count in exits(index[first]).items():
            terms[source, target].append(_term(rates[rate], count))
    sums = {step: each[0] if len(each) == 1 else " + ".join(map(str, each)) for step, each in terms.items()}
    return members, sums


def _numbered(keys: Sequence[Hashable]) -> list[int]:
    """Number the distinct keys in the order in which they first appear."""
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def _term(rate: Rate, count: int) -> Expression:
    if count == 1 and not rate.powers:
        return rate.base
    return product_text(count, [(rate.base, 1), *rate.powers])
