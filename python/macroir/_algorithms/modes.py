"""The modes that a search has found, and the test of whether two of them are the same."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .curvature import Curvature
from .target import Target

SAME_HEIGHT = 0.02  # log units
MOST_MODES = 64


@dataclass(frozen=True, eq=False, repr=False)
class Mode:
    """A local maximum of the posterior.

    Attributes
    ----------
    log_posterior
        The log-likelihood plus the log prior.
    values
        In a result, the value of each free parameter.
    loglik
        In a fit, the log-likelihood alone.
    found
        In a fit, the number of local optimisations that ended here. It is zero for a mode that was derived
        from another by symmetry, or taken from an earlier result.
    share
        In an evidence, the fraction of the evidence that lies around this mode.
    """

    log_posterior: float
    values: Mapping[str, float] = field(default_factory=dict)
    loglik: float = math.nan
    found: int = 0
    share: float = math.nan

    # The algorithms work with the fields below, which results do not keep.
    point: np.ndarray = field(default_factory=lambda: np.empty(0))
    converged: bool = False
    chains: frozenset[int] = frozenset()  # those of the search that reached it, or a mode that implies it
    ties: tuple["Mode", ...] = ()  # modes of the same height across a valley, which `found` includes
    implied: bool = False  # whether exchanging two coordinates of another found mode leads here
    curvature: Curvature | None = None  # measured when the mode is polished

    @property
    def measured(self) -> Curvature:
        """The curvature of a mode that has been polished."""
        assert self.curvature is not None, "the mode has not been polished"
        return self.curvature

    def without_ties(self) -> "Mode":
        """This mode alone."""
        return replace(self, found=self.found - sum(tie.found for tie in self.ties), ties=())

    def __repr__(self) -> str:
        weight = (
            f"loglik={self.loglik}, found={self.found}" if math.isnan(self.share) else f"share={self.share}"
        )
        return f"Mode(log_posterior={self.log_posterior}, {weight}, values={self.values or self.point})"


@dataclass(frozen=True, eq=False)
class Search:
    """The modes of a target, and the work that it took to find them.

    Attributes
    ----------
    modes
        The distinct modes, best first.
    ascents
        The number of local optimisations in the global search, or zero if the modes were given.
    chains
        The number of its independent chains.
    evaluations
        The number of evaluations of the target.
    symmetries
        Permutations of the coordinates that leave the likelihood unchanged.
    complete
        False if there were too many important modes to polish them all.
    """

    modes: tuple[Mode, ...]
    ascents: int = 0
    chains: int = 0
    evaluations: int = 0
    symmetries: tuple[np.ndarray, ...] = ()
    complete: bool = True

    @property
    def best(self) -> Mode:
        return self.modes[0]

    @property
    def polished(self) -> list[Mode]:
        """The modes whose curvature has been measured, which come first in `modes`."""
        return [mode for mode in self.modes if mode.curvature is not None]


def separate_ties(modes: Iterable[Mode]) -> list[Mode]:
    """Each mode alone, followed by its ties."""
    return [member for mode in modes for member in (mode.without_ties(), *mode.ties)]


def connected(target: Target, a: Mode, b: Mode) -> bool:
    """Whether no valley separates two points: their midpoint is within a log unit of the lower one."""
    return bool(target.value((a.point + b.point) / 2) > min(a.log_posterior, b.log_posterior) - 1)


def lies_at(target: Target, mode: Mode, point: np.ndarray) -> bool:
    """Whether a point of unknown height, such as another mode's mirror image, belongs to this mode."""
    return connected(target, mode, Mode(mode.log_posterior - 1, point=point))


def merge(target: Target, modes: Iterable[Mode], *, by_height: bool) -> list[Mode]:
    """Combine the modes that are connected and of similar height, and sort them best first.

    With `by_height`, modes of the same height are combined even across a valley, because they may lie on one
    curved ridge. They are then kept as `ties`, in case they prove distinct.
    """
    merged: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_posterior):
        for index, higher in enumerate(merged):
            gap = higher.log_posterior - mode.log_posterior
            same = gap < 1 and connected(target, higher, mode)
            if same or (by_height and gap < SAME_HEIGHT):
                new_ties = mode.ties if same else (mode.without_ties(), *mode.ties)
                merged[index] = replace(
                    higher,
                    found=higher.found + mode.found,
                    chains=higher.chains | mode.chains if same else higher.chains,
                    implied=higher.implied or mode.implied,
                    ties=_merge_ties(target, higher.ties, new_ties),
                )
                break
        else:
            merged.append(mode)
    return merged


def _merge_ties(target: Target, known: Iterable[Mode], new: Iterable[Mode]) -> tuple[Mode, ...]:
    ties = list(known)
    for mode in new:
        for index, tie in enumerate(ties):
            if connected(target, tie, mode):
                ties[index] = replace(tie, found=tie.found + mode.found, chains=tie.chains | mode.chains)
                break
        else:
            if len(ties) < MOST_MODES:
                ties.append(mode)
    return tuple(ties)
