"""Finds the samples at which the amplifier or the digitiser clipped, and warns of them."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._errors import listed, warn
from ..._printing import counted
from .signals import Signal

_COARSEST_STEP = 16  # A converter of 12 bits that fills the upper bits of 16 counts in these steps.
_MOST_NAMED = 200


def at_limits(counts: np.ndarray, largest: int = 32767) -> np.ndarray:
    """Return the indices of the samples at either end of a converter's range, whose top is `largest`.

    Floats are samples that were scaled back to counts. Samples beyond that range show that it is not the
    converter's, and then only the range of their type is left.
    """
    if counts.dtype.kind == "u":  # Zero is the bottom of the range.
        counts = (counts ^ counts.dtype.type(1 << 8 * counts.itemsize - 1)).astype(f"i{counts.itemsize}")
    low, high = float(np.fmin.reduce(counts, initial=0)), float(np.fmax.reduce(counts, initial=0))
    step = 1
    if counts.dtype.kind == "i":
        if max(-low, high) > largest + 1 or counts.itemsize == 1:
            largest = int(np.iinfo(counts.dtype).max)
        if largest == 32767:
            used_bits = int(np.bitwise_or.reduce(counts)) | _COARSEST_STEP
            step = used_bits & -used_bits
    if not largest - step + 0.5 < max(-low, high) < largest + 1.5:
        return np.arange(0)
    return np.flatnonzero((counts > largest - step + 0.5) | (counts < 0.5 - largest))


def clipping_of(
    sweeps: Sequence[np.ndarray | None], largest: int = 32767
) -> Callable[[int], np.ndarray] | None:
    """Return `Signal.clipped` for these counts. None stands for a sweep whose counts are not known."""
    if all(counts is None for counts in sweeps):
        return None
    return lambda sweep: np.arange(0) if (counts := sweeps[sweep]) is None else at_limits(counts, largest)


def unclipped(signal: Signal, sweep: int, *, blank: bool) -> np.ndarray:
    """Return a copy of one sweep's samples, in which the clipped ones are NaN if they are to be blanked."""
    samples = np.array(signal.sweeps[sweep], dtype=float)
    if blank and signal.clipped:
        samples[signal.clipped(sweep)] = np.nan
    return samples


def warn_of_clipping(signal: Signal, chosen: Sequence[int], name: str, *, blanked: bool) -> None:
    """Warn of the chosen sweeps that still hold clipped samples. `name` is the file's."""
    if not signal.clipped:
        if blanked:
            warn_of_no_limits(name)
        return
    found = {sweep: indices for sweep in sorted(set(chosen)) if len(indices := signal.clipped(sweep))}
    hidden = sorted(signal.overloaded.intersection(chosen) - found.keys())
    unseen = (
        f"the amplifier flagged {_named(hidden)} as clipped, but no sample there is at the digitiser's "
        "limit, as when a filter has rounded off the peak. So `blank_clipped` cannot find those: hide "
        "capacitive transients with `blank_steps`, or choose other `sweeps`"
    )
    if found and not blanked:
        warn(
            "clipped",
            f"{name}: {signal.name} is clipped in {_named(sorted([*found, *hidden]))}, with "
            f"{counted(sum(map(len, found.values())), 'sample')} at the digitiser's limit; treat those as "
            "unobserved with `blank_clipped`" + (f". Of these, {unseen}" if hidden else ""),
        )
    elif hidden:
        warn("clipped-unseen", f"{name}: {unseen}")


def warn_of_no_limits(name: str) -> None:
    warn("idle-option", f"{name}: the digitiser's range is not known, so `blank_clipped` has no effect")


def _named(sweeps: list[int]) -> str:
    return f"sweep{'s' * (len(sweeps) > 1)} {listed(sweeps, _MOST_NAMED)}"
