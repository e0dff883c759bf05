"""The forward-backward pass over a record's dwells.

The forward vector α is the probability of the record so far and of each state. The backward vector β is the
probability of the rest of the record, given each state. As usual for hidden Markov models, both are called
messages.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ... import _native
from ..._errors import Failure
from .block import Block, RealEigensystem, exponentials
from .record import Record
from .support import Support

_BATCH_BYTES = 1 << 19  # Temporary arrays of this size stay in the processor's cache.
_MAX_STIFFNESS = 1e15  # Beyond this rate times duration, round-off leaves no correct digit.


def groups(labels: np.ndarray, entries: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each integer label with the indices that have it, in batches.

    The caller makes arrays of `entries` numbers for each index, and the batches keep those arrays small.
    """
    order = np.argsort(labels.astype(np.min_scalar_type(labels.max(initial=0))), kind="stable")
    size, start = max(1, _BATCH_BYTES // entries // 8), 0
    for label, count in enumerate(np.bincount(labels).tolist()):
        for first in range(start, start + count, size):
            yield label, order[first : min(first + size, start + count)]
        start += count


def require_moderate_rates(Q: np.ndarray, duration: float) -> float:
    """Return the fastest exit rate times `duration`, or raise Failure if it is too large to compute with."""
    stiffness = float(-Q.min()) * duration
    if not stiffness < _MAX_STIFFNESS:
        raise Failure("too_fast", stiffness)
    return stiffness


class Messages:
    """The result of one forward-backward pass.

    Parameters
    ----------
    solver
        The record, with its rate matrices and its support.
    subsets
        For each dwell, the index in `Support.subsets` of the states that the channel moves among.
    entry
        For each dwell, the subset on which α is kept at its start. It contains that of `subsets`.
    ends
        The last β of each sweep.

    Attributes
    ----------
    alpha, beta
        α at the start of each dwell and β at its end, each scaled to add up to one; shape (dwells, K).
    logliks
        Each dwell's term of the log-likelihood.
    blocks
        The `Block` of each subset that is in use.
    by_series
        Marks the dwells for which the eigenvectors are not accurate enough.
    """

    def __init__(self, solver: "Solver", *, subsets: np.ndarray, entry: np.ndarray, ends: np.ndarray) -> None:
        record, support = solver.record, solver.support
        self.subsets = subsets
        self.blocks = {index: solver.block(index) for index in np.flatnonzero(np.bincount(subsets)).tolist()}

        # Consecutive dwells with the same pair of subsets share the matrix that links them.
        count = len(support.subsets)
        pairs, link_of_dwell = np.unique(subsets * count + np.roll(entry, -1), return_inverse=True)
        links = []
        for pair in pairs.tolist():
            before, after = support.subsets[pair // count], support.subsets[pair % count]
            link = record.link(solver.Q, before.kind, after.kind)
            links.append(link * np.outer(before.states, after.states))
        self._links, self._link_of_dwell = np.array(links), np.where(record.last, -1, link_of_dwell)
        states = np.array([subset.states for subset in support.subsets])
        self._starts = solver.starts * states[entry[record.first]]
        self._ends = ends * states[subsets[record.last]]

        def per_dwell(attribute: str) -> np.ndarray:
            return np.array([getattr(self.blocks.get(i), attribute, 0) for i in range(count)])[subsets]

        # Only a pass can show where the eigenvectors are too inaccurate. Those dwells change to the series,
        # and the pass is repeated. If three attempts do not settle it, the fourth uses the series throughout.
        self.by_series = per_dwell("well_conditioned") == 0
        for attempt in range(4):
            logliks, overlap = self._forward_backward(record.duration, per_dwell("slowest") * record.duration)
            inaccurate = ~self.by_series & ~(overlap > per_dwell("min_overlap"))
            if not inaccurate.any():
                break
            self.by_series |= inaccurate if attempt < 2 else True
        underflowed = ~(overlap > 1e-280) | ~np.isfinite(logliks)
        if underflowed.any():
            raise record.failure(
                int(underflowed.argmax()), "the record is too improbable here to compute with, at these rates"
            )
        self.logliks = logliks

    def _forward_backward(
        self, duration: np.ndarray, log_factor: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Set `alpha` and `beta`, and return each dwell's log-likelihood and its overlap αᵀ exp(Ut) β.

        `log_factor` is the logarithm of the factor that each dwell's exp(Ut) leaves out. It is overwritten
        for the dwells that use the series.
        """
        # The series' matrices go to the core in one flat array. An offset of −1 means to use eigenvectors.
        offsets, flat_matrices, size = np.full(len(duration), -1), [np.empty(0)], 0
        series_dwells = np.flatnonzero(self.by_series)
        for subset, batch in groups(self.subsets[series_dwells], self._links[0].size):
            dwells = series_dwells[batch]
            matrices, log_factor[dwells] = exponentials(self.blocks[subset].U, duration[dwells])
            offsets[dwells] = size + np.arange(len(dwells)) * matrices[0].size
            flat_matrices.append(matrices.ravel())
            size += matrices.size
        unused = RealEigensystem.identity(np.empty(0, dtype=int))
        eigensystems = [
            self.blocks[subset].real_form() if subset in self.blocks else unused
            for subset in range(max(self.blocks) + 1)
        ]
        self.alpha, self.beta, log_scale, overlap = _native.core.pass_dwells(
            eigensystems,
            self.subsets,
            duration,
            self._link_of_dwell,
            offsets,
            np.concatenate(flat_matrices),
            self._links,
            self._starts,
            self._ends,
        )
        return log_scale + log_factor, overlap


# A record's support and its feasible subsets, by the pattern of the rates that are not zero.
SupportCache = dict[bytes, tuple[Support, np.ndarray]]


class Solver:
    """A record solved at the parameter vector `x`. It raises Failure if the scheme cannot produce the record.

    The support depends only on which rates are zero, so a caller that solves one record many times can pass
    a `cache` to keep it between calls.

    Attributes
    ----------
    Q
        The rate matrix at each level of the stimuli.
    starts, ends
        The first α and the last β of each sweep.
    stiffness
        The fastest exit rate times the longest dwell. Round-off grows in proportion to it.
    smoothing
        The messages given the whole record.
    """

    def __init__(self, record: Record, x: np.ndarray, cache: SupportCache | None = None) -> None:
        self.record, self.Q = record, record.model._rate_matrices(x, record.levels)
        self.stiffness = require_moderate_rates(self.Q, float(record.duration.max()))
        self.starts, self.ends = record.starts(x, self.Q), record.ends(self.Q)
        pattern = b"".join((array > 0).tobytes() for array in (self.Q, self.starts, self.ends))
        found = None if cache is None else cache.get(pattern)
        if found is None:
            support = Support(record, self.Q, self.starts, self.ends)
            found = support, support.feasible()
            if cache is not None and len(cache) < 8:
                cache[pattern] = found
        self.support, feasible = found
        self._blocks: dict[int, Block] = {}
        self.smoothing = Messages(self, subsets=feasible, entry=feasible, ends=self.ends)

    def block(self, subset: int) -> Block:
        """The diagonalised block for one of `Support.subsets`, computed when it is first needed."""
        if subset not in self._blocks:
            kind, states = self.support.subsets[subset]
            self._blocks[subset] = Block(self.Q[self.record.kind_level[kind]], np.flatnonzero(states))
        return self._blocks[subset]

    @cached_property
    def filtering(self) -> Messages:
        """The messages given only the past, whose α includes the states that later dwells rule out."""
        subsets, ends = self.support.able_to_jump(), np.ones_like(self.ends)
        return Messages(self, subsets=subsets, entry=self.support.reachable, ends=ends)
