"""Checks of the plain values that users pass in.

Each check raises `InputError` or returns the value in a standard type. Its argument `what` is the name by
which the user knows the value, for the message.
"""

import math
import numbers
import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ._errors import InputError, shown, unknown

MAX_STATES = 512
# Hints for common mix-ups, by the class that was needed and the class that was given.
_CONVERSIONS = {
    ("Recording", "Protocol"): "; give it a sampling interval with protocol.sample(step)",
    ("Filtered", "Fit"): "; use like.filter(result.values)",
    ("Filtered", "Likelihood"): "; use like.filter()",
    ("Model", "Fit"): "; use result.model",
    ("Smoothed", "Dwells"): "; use macroir.smooth(model, dwells)",
}

FIGURE_FORMATS = ("svg", "pdf", "png")


def number(value: Any, what: str, *, finite: bool = True) -> float:
    """A real number as a float. A bool is refused, and so are NaN and infinity if `finite`."""
    if isinstance(value, np.ndarray) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a number, not {shown(value)}")
    try:
        result = float(value)
    except OverflowError:
        raise InputError(f"{what} is too large") from None
    if finite and not math.isfinite(result):
        raise InputError(f"{what} must be finite, not {result}")
    return result


def positive(value: Any, what: str) -> float:
    result = number(value, what)
    if result <= 0:
        raise InputError(f"{what} must be positive, not {result:g}")
    return result


def probability(value: Any, what: str) -> float:
    if not 0 < number(value, what) < 1:
        raise InputError(f"{what} must be between 0 and 1, not {value:g}")
    return float(value)


def integer(value: Any, what: str, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {shown(value)}")
    return int(at_most(int(value), what, most))


def at_most(value: float, what: str, most: float) -> float:
    """Refuse a size that would only exhaust the memory or the user's patience. docs/limits.md lists them."""
    if value > most:
        raise InputError(f"{what} is {shown(value)}, and the limit is {most:,.0f}")
    return value


def flag(value: Any, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be true or false, not {shown(value)}")
    return bool(value)


def text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{what} must be text, not {shown(value)}")
    return str(value)


def choice(value: Any, what: str, known: Collection[str]) -> str:
    """One of the `known` words. The error for any other suggests the nearest."""
    if text(value, what) not in known:
        raise unknown(what, value, known)
    return str(value)


def table(value: Any, what: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A copy of a mapping with text keys, which must be among `keys` if those are given. None is empty."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table of names and values, not {shown(value)}")
    for key in value:
        text(key, f"a key of {what}")
        if keys is not None and key not in keys:
            raise InputError(f"{what}: {unknown('key', key, keys)}")
    return dict(value)


def instance(value: Any, kind: type, what: str) -> None:
    if not isinstance(value, kind):
        names = kind.__name__, type(value).__name__
        raise InputError(f"{what} must be a macroir.{names[0]}, not {names[1]}{_CONVERSIONS.get(names, '')}")


def numeric(value: Any, what: str) -> np.ndarray:
    """An array of real numbers, without a copy or a change of type if possible. Masked entries become NaN."""
    try:
        if isinstance(value, np.ndarray) and hasattr(value, "mask"):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        array = np.array("")  # This is refused below, with the same message as any other text.
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {shown(value)}")
    return array


def floats(value: Any, what: str, shape: tuple[int | None, ...] | None = None) -> np.ndarray:
    """A new array of finite float64. None in `shape` matches any length."""
    array = np.array(numeric(value, what), dtype=float, order="C")
    if shape is not None and (
        array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True))
    ):
        raise InputError(f"{what} must have shape {str(shape).replace('None', 'n')}, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, but holds {array[~np.isfinite(array)][0]}")
    return array


def thread_count(threads: int | None) -> int:
    """The number of threads to use. None means one for each core that this process may run on."""
    if threads is not None:
        return min(integer(threads, "threads"), 4096)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def seed_value(seed: int | None) -> int:
    """The checked seed, or for None a new one from the operating system."""
    if seed is None:
        return int.from_bytes(os.urandom(4), "little")
    if integer(seed, "seed", 0) >= 2**64:
        raise InputError("seed must be below 2**64")
    return int(seed)


def not_negative(value: Any, what: str) -> float:
    result = number(value, what)
    if result < 0:
        raise InputError(f"{what} cannot be negative, as {result:g} is")
    return result


def square(value: Any, what: str, size: int | None = None) -> np.ndarray:
    """A new square matrix of finite numbers, with a row for each state."""
    matrix = floats(value, what, (size, size))
    if not 0 < len(matrix) == matrix.shape[1]:
        raise InputError(f"{what} must be a square matrix, not of shape {matrix.shape}")
    if len(matrix) > MAX_STATES:
        raise InputError(f"{what} has {len(matrix):,} states; the limit is {MAX_STATES}")
    return matrix


def rate_matrix(value: Any, what: str, size: int | None = None) -> np.ndarray:
    """A new rate matrix Q. Its diagonal may be given as zero, and is set so that each row adds up to zero."""
    matrix = square(value, what, size)
    given = matrix.diagonal().copy()
    np.fill_diagonal(matrix, 0)
    if (matrix < 0).any():
        i, j = np.argwhere(matrix < 0)[0]
        raise InputError(f"{what}[{i}, {j}] is {matrix[i, j]:g}, but a rate cannot be negative")
    exits = matrix.sum(axis=1)
    unbalanced = np.abs(given + exits) > 1e-6 * exits
    if given.any() and unbalanced.any():
        i = unbalanced.argmax()
        raise InputError(
            f"row {i} of {what} adds up to {given[i] + exits[i]:g}, not 0; [i, j] is the rate from i to j"
        )
    np.fill_diagonal(matrix, -exits)
    return matrix


def occupancy(value: Any, what: str, size: int | None = None, signed: bool = False) -> np.ndarray:
    """Fractions of the channels that add up to one. They may be negative only if `signed`."""
    fractions = floats(value, what, (size,))
    if abs(fractions.sum() - 1) > 1e-6 or (fractions.min() < 0 and not signed):
        raise InputError(
            f"{what} must be fractions that add up to 1 and are not negative, not {shown(fractions.tolist())}"
        )
    return fractions
