"""The small syntaxes of option values."""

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
