"""The support of each dwell: the states that the channel can be in, judged by which rates are not zero.

Leaving out the other states keeps long dwells accurate. Take a shut class with an absorbing state. In a long
shut dwell nearly all of the forward probability drains into that state, and the rest underflows. But if an
opening follows, the channel cannot have been absorbed, and the part that underflowed is all that matters.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from .record import Record


class Subset(NamedTuple):
    """Some of the states that one kind of dwell allows (see `Record`), as a mask over all the states."""

    kind: int
    states: np.ndarray


class _Memo(dict):
    """A dict that computes a missing value from its key. A look-up in it is cheaper than a cached call."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute = compute

    def __missing__(self, key: Hashable) -> Any:
        self[key] = self.compute(key)
        return self[key]


def _closure(origin: np.ndarray, adjacency: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The states that any number of transitions lead to from `origin`, without leaving the set `inside`."""
    reached = origin & inside
    while (grown := reached | (reached @ adjacency & inside)).sum() > reached.sum():
        reached = grown
    return reached


class Support:
    """The possible states of every dwell of a record. It raises Failure if some dwell has none.

    A record may have a million dwells, but has few distinct sets of states. So each set is stored once, in
    `subsets`, and a dwell has only its index. The step from one dwell to the next is memoised, with the pair
    of indices that it depends on packed into one integer.

    Attributes
    ----------
    reachable
        For each dwell, the subset of the states that the record up to that dwell allows.
    """

    def __init__(self, record: Record, Q: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
        self.record, self.Q, self.ends = record, Q, ends > 0
        self.subsets: list[Subset] = []
        self._indices: dict[tuple[int, bytes], int] = {}
        self._kind_count = len(record.sets)
        firsts, lasts = np.flatnonzero(record.first), np.flatnonzero(record.last)
        self._sweep_bounds = list(zip(firsts.tolist(), (lasts + 1).tolist(), strict=True))
        self.reachable = self._forward(starts > 0)
        impossible = np.array([not subset.states.any() for subset in self.subsets])[self.reachable]
        if impossible.any():
            raise record.impossible(int(impossible.argmax()))

    def _index(self, kind: int, states: np.ndarray) -> int:
        """The index of this subset, which is added if it is new."""
        if self._indices.setdefault((kind, states.tobytes()), len(self.subsets)) == len(self.subsets):
            self.subsets.append(Subset(kind, states))
        return self._indices[kind, states.tobytes()]

    def _adjacency(self, kind: int) -> np.ndarray:
        return self.Q[self.record.kind_level[kind]] > 0

    def _reachable_from(self, kind: int, entries: np.ndarray) -> int:
        """The subset of the states that a dwell of this kind can visit, if it starts in one of `entries`."""
        return self._index(kind, _closure(entries, self._adjacency(kind), self.record.sets[kind]))

    def _leading_to(self, subset: int, exits: np.ndarray) -> int:
        """The part of a subset from which the channel can get to one of `exits` within the dwell."""
        kind, states = self.subsets[subset]
        return self._index(kind, _closure(exits, self._adjacency(kind).T, states))

    def _forward(self, starts: np.ndarray) -> np.ndarray:
        """Go forward through each sweep, and return each dwell's subset of reachable states."""

        def step_forward(key: int) -> int:
            before, kind = self.subsets[key // count], key % count
            entries = before.states @ (self.record.link(self.Q, before.kind, kind) > 0)
            return self._reachable_from(kind, entries)

        count, kinds, following = self._kind_count, self.record.kind.tolist(), _Memo(step_forward)
        found: list[int] = []
        for (first, end), start in zip(self._sweep_bounds, starts, strict=True):
            found.append(subset := self._reachable_from(kinds[first], start))
            found += [subset := following[subset * count + kind] for kind in kinds[first + 1 : end]]
        return np.array(found)

    def feasible(self) -> np.ndarray:
        """Go backward, and return each dwell's subset of the states on some path through the whole sweep."""

        def step_back(key: int) -> int:
            after, index = self.subsets[key // count], key % count
            exits = (self.record.link(self.Q, self.subsets[index].kind, after.kind) > 0) @ after.states
            return self._leading_to(index, exits)

        count, reachable, preceding = len(self.subsets), self.reachable.tolist(), _Memo(step_back)
        found: list[int] = []
        for (first, end), last in zip(self._sweep_bounds[::-1], self.ends[::-1], strict=True):
            found.append(subset := self._leading_to(reachable[end - 1], last))
            if not self.subsets[subset].states.any():
                raise self.record.impossible(end - 1, at_end=True)
            found += [
                subset := preceding[subset * count + index] for index in reachable[first : end - 1][::-1]
            ]
        return np.array(found[::-1])

    def able_to_jump(self) -> np.ndarray:
        """Each dwell's subset of the reachable states that can lead to the jump, if any, that ends it."""

        def restrict(key: int) -> int:
            index, next_kind = divmod(key, self._kind_count)
            kind = self.subsets[index].kind
            if (self.record.sets[kind] & self.record.sets[next_kind]).any():
                return index
            return self._leading_to(index, self.record.link(self.Q, kind, next_kind).sum(axis=1) > 0)

        # No jump follows a sweep's last dwell, which is expressed by having its own kind follow it.
        next_kinds = np.where(self.record.last, self.record.kind, np.roll(self.record.kind, -1))
        distinct, which = np.unique(self.reachable * self._kind_count + next_kinds, return_inverse=True)
        return np.array([restrict(key) for key in distinct.tolist()])[which]
