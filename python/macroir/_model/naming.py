"""Names the states that parts make, and finds the states that some words select.

A name gives the conformation of each single part, and for a part with copies the count in each conformation
but the resting one, as in ``bound2 flipped open``. If several states share those, an arrangement follows,
with a digit for each copy and a slash between parts, as in ``bound2 rotated1 110/001``.
"""

import itertools
import re
import string
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

from .._errors import InputError, shown, unknown
from .configurations import Assembly, Configuration

EVERY_STATE = "*"
_DIGITS = string.digits + string.ascii_letters


class StateNames:
    """The states of a scheme that lists them all by hand. A name selects just that state."""

    def __init__(self, listed: Sequence[str]) -> None:
        self.states = list(listed)
        self.listed = set(listed)
        # For each state that the parts make, this has the number of copies in each conformation.
        self.counts: dict[str, dict[str, int]] = {}

    def select(self, text: str) -> list[str]:
        """Return the states that the text stands for, in their order. There is at least one."""
        if text not in self.listed:
            raise unknown("state", text, self.states)
        return [text]


class PartStateNames(StateNames):
    """The states that parts make, in order of their counts, and then those that are listed by hand."""

    def __init__(
        self, assembly: Assembly, members: Sequence[Sequence[Configuration]], listed: Sequence[str]
    ) -> None:
        super().__init__(listed)
        self._assembly = assembly
        parts = assembly.parts
        self._repeated = [index for index, part in enumerate(parts) if part.copies > 1]
        self._words = self._vocabulary()
        counts = [assembly.counts(configurations[0]) for configurations in members]
        sharing = Counter(counts)
        self.by_index: list[str] = []  # the name of each entry of `members`
        for configurations, count in zip(members, counts, strict=True):
            words = []
            for part, numbers in zip(parts, count, strict=True):
                if part.copies == 1:
                    words.append(part.conformations[numbers.index(1)])
                else:
                    words += [f"{c}{n}" for c, n in zip(part.conformations[1:], numbers[1:], strict=True)]
            if sharing[count] > 1:
                words.append(max(map(self._arrangement, configurations)))
            self.by_index.append(" ".join(words))
        self._with_arrangement = {
            name for name, count in zip(self.by_index, counts, strict=True) if sharing[count] > 1
        }
        conformations = [name for part in parts for name in part.conformations]
        for index in sorted(range(len(members)), key=lambda i: [numbers[::-1] for numbers in counts[i]]):
            self.counts[self.by_index[index]] = dict(
                zip(conformations, itertools.chain(*counts[index]), strict=True)
            )
        self.states = [*self.counts, *listed]
        self._by_arrangement: dict[tuple[Configuration, ...], set[str]] = defaultdict(set)
        for name, configurations in zip(self.by_index, members, strict=True):
            for x in configurations:
                self._by_arrangement[self._of_repeated_parts(x)].add(name)

    def clashes(self) -> list[str]:
        """Return the listed states whose names would also select states that the parts make."""
        taken = {EVERY_STATE, *self._words, *(c for part in self._assembly.parts for c in part.conformations)}
        return [
            state
            for state in self.states[len(self.counts) :]
            if state in self.counts or taken.issuperset(state.split())
        ]

    def select(self, text: str) -> list[str]:
        if text in self.listed or text in self.counts:
            return [text]
        chosen = list(self.counts)
        words = re.sub(r"\s*\|\s*", "|", text).split() or [text]
        choices = [word.split("|") for word in dict.fromkeys(words) if word != EVERY_STATE]
        for alternatives in choices:
            having = {state for word in alternatives for state in self._having(word)}
            chosen = [state for state in chosen if state in having]
        if not chosen:
            raise InputError(f"no state is {shown(text)}")
        # Otherwise a line that is meant for one arrangement would hold for all that were merged with it.
        merged = [state for state in chosen if state not in self._with_arrangement]
        if merged and any(word not in self._words for word in itertools.chain(*choices)):
            raise InputError(
                f"the arrangements of {shown(merged[0])} are one state, since no coupling tells them apart; "
                "give the counts alone"
            )
        return chosen

    def _having(self, word: str) -> Collection[str]:
        if word in self._words:
            conformation, number = self._words[word]
            return {state for state, counts in self.counts.items() if counts[conformation] == number}
        if (configuration := self._read_arrangement(word)) is not None:
            return self._by_arrangement.get(self._of_repeated_parts(configuration), ())
        for part in self._assembly.parts:
            if word in part.conformations:
                raise InputError(
                    f"{part.name} has {part.copies} copies, so say how many are {word}, "
                    f"from {word}0 to {word}{part.copies}"
                )
            if (stem := word.rstrip(string.digits)) in part.conformations:
                raise InputError(f"no state is {shown(word)}: the count of {stem} is from 0 to {part.copies}")
        raise unknown("state or conformation", word, [*self.states[len(self.counts) :], *self._words])

    def _vocabulary(self) -> dict[str, tuple[str, int]]:
        """Return for each word the conformation that it is about, and the count that it asks for."""
        parts = self._assembly.parts
        singles = [name for part in parts if part.copies == 1 for name in part.conformations]
        words = {name: (name, 1) for name in singles}
        for part in (parts[index] for index in self._repeated):
            if len(part.conformations) > len(_DIGITS):
                raise InputError(
                    f"[parts.{part.name}]: a part with copies can have at most {len(_DIGITS)} conformations"
                )
            for name, number in itertools.product(part.conformations, range(part.copies + 1)):
                other = words.setdefault(f"{name}{number}", (name, number))[0]
                if other != name:
                    raise InputError(
                        f"[parts.{part.name}] {name}: in the name of a state, {name}{number} could mean this "
                        f"conformation or {other}; rename one of them"
                    )
        # These let a file keep working when a part's copies are changed to 1.
        for name, number in itertools.product(singles, (0, 1)):
            words.setdefault(f"{name}{number}", (name, number))
        return words

    def _of_repeated_parts(self, configuration: Configuration) -> tuple[Configuration, ...]:
        by_part = self._assembly.by_part(configuration)
        return tuple(by_part[index] for index in self._repeated)

    def _arrangement(self, configuration: Configuration) -> str:
        """Write a configuration's digits, with each ring turned so that its first part's are greatest."""
        digits: dict[int, Configuration] = {}
        for group in self._assembly.groups:
            width = len(group.parts)
            turns = group.turns(configuration) if group.is_ring else [configuration[group.start : group.stop]]
            best = max([turn[column::width] for column in range(width)] for turn in turns)
            digits |= zip(group.parts, best, strict=True)
        return "/".join("".join(_DIGITS[digit] for digit in digits[index]) for index in self._repeated)

    def _read_arrangement(self, word: str) -> Configuration | None:
        """Return the standard configuration with these digits, or None if the word is no arrangement."""
        parts, pieces = self._assembly.parts, word.split("/")
        if [len(piece) for piece in pieces] != [parts[index].copies for index in self._repeated]:
            return None
        configuration = [0] * sum(part.copies for part in parts)
        for index, piece in zip(self._repeated, pieces, strict=True):
            for place, digit in zip(self._assembly.places[index], piece, strict=True):
                if digit not in _DIGITS[: len(parts[index].conformations)]:
                    return None
                configuration[place] = _DIGITS.index(digit)
        return self._assembly.standardise(tuple(configuration))
