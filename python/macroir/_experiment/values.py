"""Parses the values of options, which may be text from a command line, or TOML's or Python's values."""

import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

from .._errors import InputError, shown


def text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real | os.PathLike):
        raise InputError(f"expected text or a number, not {shown(value)}")
    if isinstance(value, int) and abs(value) > 10**100:
        raise InputError("the number is too large")
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def number(value: Any) -> float:
    spelling = text(value)
    try:
        return float(spelling)
    except ValueError:
        raise InputError(f"{shown(value)} is not a number") from None


def switch(value: Any) -> bool:
    if value is not True:
        raise InputError(f"expected true or false, not {shown(value)}")
    return True


def number_or_name(value: Any) -> int | str:
    return int(text(value)) if text(value).isdecimal() else text(value)


def several(value: Any) -> list[str]:
    """One value or a list of them. A table gives NAME=VALUE for each of its entries."""
    if isinstance(value, Mapping):
        return [f"{name}={'' if item is None else text(item)}" for name, item in value.items()]
    return list(map(text, value if isinstance(value, list | tuple) else [value]))


def pairs(value: Any) -> list[tuple[str, str]]:
    """Split each NAME=VALUE at its last equals sign."""
    split = [item.rpartition("=") for item in several(value)]
    for _, equals, rest in split:
        if not equals:
            raise InputError(f"expected NAME=VALUE, not {shown(rest)}")
    return [(name.strip(), rest.strip()) for name, _, rest in split]


def numbers_by_name(value: Any) -> list[tuple[str, float]]:
    return [(name, number(spelling)) for name, spelling in pairs(value)]


def labels(value: Any) -> list[tuple[str, Any]]:
    """Like `pairs`, but the values of a table keep their types, and other numbers become numbers."""
    if isinstance(value, Mapping):
        return [(text(name), label) for name, label in value.items()]
    return [
        (name, float(v) if re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?", v) else v)
        for name, v in pairs(value)
    ]


def lowpass(value: Any) -> list[tuple[str, int | None]]:
    """Split each CUTOFF:POLES, with None for poles that are left out."""
    split = [item.partition(":") for item in several(value)]
    for cutoff, colon, poles in split:
        if colon and not re.fullmatch(r"\s*[-+]?[0-9]{1,6}\s*", poles):
            raise InputError(
                f"expected a cut-off and 1 to 8 poles, as in 10kHz:3, not {shown(f'{cutoff}:{poles}')}"
            )
    return [(cutoff, int(poles) if colon else None) for cutoff, colon, poles in split]


def time_range(value: Any) -> tuple[str | None, str | None]:
    """Split START:END or [START, END], with None for an end that is left out."""
    is_list = isinstance(value, list | tuple)
    ends = ["" if end is None else text(end) for end in value] if is_list else text(value).split(":")
    if len(ends) != 2:
        raise InputError(f"expected START:END, not {shown(value)}")
    return ends[0].strip() or None, ends[1].strip() or None


def time_ranges(value: Any) -> list[tuple[str | None, str | None]]:
    """One range of time, or a list of them."""
    is_list = isinstance(value, list | tuple)
    if is_list and (len(value) != 2 or any(isinstance(v, list | tuple) or ":" in str(v) for v in value)):
        return list(map(time_range, value))
    return [time_range(value)]


def indices(value: Any) -> list[int]:
    """Parse a list such as 0,2,5-8, in which a range includes both its ends."""
    spelling = ",".join(several(list(value) if isinstance(value, range) else value))
    if not re.fullmatch(r"[0-9]{1,6}(-[0-9]{1,6})?(,[0-9]{1,6}(-[0-9]{1,6})?)*", spelling.replace(" ", "")):
        raise InputError(f"expected numbers and ranges, such as 0,2,5-8, not {shown(spelling)}")
    ends = [[int(end) for end in item.split("-")] for item in spelling.split(",")]
    if any(pair[0] > pair[-1] for pair in ends):
        raise InputError(f"a range must go from the lower number to the higher, unlike {shown(spelling)}")
    return [index for pair in ends for index in range(pair[0], pair[-1] + 1)]
