"""Checks the tables and entries of which each section is made, and collects all mistakes in one error."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .. import _checks as check
from .._errors import InputError, shown, unknown
from .expression import Expression

_MOST = 50  # The search ends at this many, because it takes a while to suggest a cure for each.
BALANCE = "?"  # This stands for the rate that balances its loop.
# A faulty expression is replaced by this, so that the search for other mistakes can go on.
STAND_IN = 1.0


class _TooManyError(InputError):
    """The report of so many mistakes that the search for more was given up."""


def place_of(section: str, key: str) -> str:
    """Name an entry for a message, as in ``[currents] O`` or ``[rates] 'C -> O'``."""
    return f"{section} {key if key.isidentifier() and len(key) < 70 else shown(key)}"


class Mistakes:
    """The mistakes found so far. It is true if there are any."""

    def __init__(self) -> None:
        self._messages: dict[str, None] = {}
        # These names have a faulty definition. Their uses are not reported as further mistakes.
        self.faulty_names: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._messages)

    def __len__(self) -> int:
        return len(self._messages)

    def add(self, message: str) -> None:
        self._messages[message] = None
        if len(self) >= _MOST:
            raise _TooManyError(self._report(f"the first {_MOST} mistakes"))

    @contextmanager
    def noting(self, place: str = "") -> Iterator[None]:
        """Note an InputError that the block raises, with `place` before it, and go on after the block."""
        try:
            yield
        except _TooManyError:
            raise
        except InputError as error:
            self.add(f"{place}: {error}" if place else str(error))

    def raise_any(self) -> None:
        """Raise one InputError with every mistake, if there is any."""
        if len(self) == 1:
            raise InputError(*self._messages)
        if self:
            raise InputError(self._report(f"{len(self)} mistakes"))

    def _report(self, heading: str) -> str:
        return "\n  ".join([f"{heading}:", *self._messages])


def read_table(
    entry: Any, what: str, mistakes: Mistakes, keys: Collection[str] | None = None
) -> dict[str, Any]:
    """Return a copy of a table, less the keys that are not among `keys`. A faulty table is empty."""
    table = {}
    with mistakes.noting():
        table = check.table(entry, what)
    if keys is None:
        return table
    for key in table:
        if key not in keys:
            mistakes.add(f"{what}: {unknown('key', key, keys)}")
    return {key: value for key, value in table.items() if key in keys}


def read_expression(entry: Any, place: str, mistakes: Mistakes) -> Expression:
    """Check that an entry is text or a number. The text is parsed later."""
    if isinstance(entry, str):
        return str(entry)
    with mistakes.noting():
        return check.number(entry, f"{place}: an expression without quotes")
    return STAND_IN


def read_expressions(
    entry: Any, section: str, mistakes: Mistakes, keys: Collection[str] | None = None
) -> dict[str, Expression]:
    table = read_table(entry, section, mistakes, keys)
    return {key: read_expression(value, f"{section} {key}", mistakes) for key, value in table.items()}


def read_rates(
    entry: Any, section: str, mistakes: Mistakes, states: Collection[str] = ()
) -> dict[str, Expression]:
    """Check the form of each transition, and spell its key as "A -> B"."""
    rates = {}
    for key, expression in read_expressions(entry, section, mistakes).items():
        with mistakes.noting(f"{section} {shown(key)}"):
            ends = [end.strip() for end in key.split("->")]
            if len(ends) != 2 or not all(ends) or (ends[0].endswith("<") and ends[0] not in states):
                raise InputError('a transition is written "A -> B", one direction at a time')
            if ends[0] == ends[1]:
                raise InputError("a state has no rate to itself")
            if arrow(*ends) in rates:
                raise InputError("this transition is given twice")
            rates[arrow(*ends)] = BALANCE if str(expression).strip() == BALANCE else expression
    return rates


def arrow(source: str, target: str) -> str:
    """Return the key of a transition."""
    return f"{source} -> {target}"


def ends_of(key: str) -> tuple[str, str]:
    """Return the source and the target of a transition's key."""
    source, target = key.split(" -> ")
    return source, target


def mutable_copy(value: Any) -> Any:
    """Return a copy made of plain dicts and lists, which the caller may change."""
    if isinstance(value, Mapping):
        return {key: mutable_copy(item) for key, item in value.items()}
    return [mutable_copy(item) for item in value] if isinstance(value, tuple | list) else value
