"""The small syntaxes of option values."""

import re

from .._errors import InputError, shown


def pairs(items: list[str], flag: str, form: str) -> dict[str, str]:
    for item in items:
        if "=" not in item:
            raise InputError(f"{flag} {shown(item)}: expected {form}")
    return {name.strip(): value.strip() for name, _, value in (item.rpartition("=") for item in items)}


def to_number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag}: {shown(text)} is not a number") from None


def to_range(text: str) -> tuple[str | None, str | None]:
    """START:END, of which either may be left out."""
    if text.count(":") != 1:
        raise InputError(f"expected START:END, not {shown(text)}")
    start, end = text.split(":")
    return start.strip() or None, end.strip() or None


def to_indices(text: str, flag: str) -> list[int]:
    """A list such as 0,2,5-8."""
    if not re.fullmatch(r"[0-9]{1,6}(-[0-9]{1,6})?(,[0-9]{1,6}(-[0-9]{1,6})?)*", text.replace(" ", "")):
        raise InputError(f"{flag} {shown(text)}: expected numbers and ranges, such as 0,2,5-8")
    ends = [item.split("-") for item in text.split(",")]
    return [index for pair in ends for index in range(int(pair[0]), int(pair[-1]) + 1)]
