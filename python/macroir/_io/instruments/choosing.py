"""Chooses a series or a channel by its number or its name."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from ..._errors import InputError, shown


def pick(
    items: Sequence[Any], wanted: int | str | None, what: str, candidates: Sequence[Any] | None = None
) -> Any:
    """Choose a series or a channel by its index or its name. An error lists all the `items`.

    If nothing is `wanted`, there must be exactly one among the `candidates`, which default to all the items.
    """
    if wanted is None:
        found = list(items if candidates is None else candidates)
    elif isinstance(wanted, Integral):
        found = [items[int(wanted)]] if 0 <= int(wanted) < len(items) else []
    else:
        # The readers spell the micro sign as "u".
        spellings = (str(wanted).casefold(), str(wanted).replace("µ", "u").casefold())
        found = [item for item in items if item.name.casefold() in spellings]
    if len(found) == 1:
        return found[0]
    if wanted is not None:
        problem = f"{what} {shown(wanted)} matches {len(found) or 'none'} of these"
    elif found:
        problem = f"choose a {what}"
    else:
        problem = (
            f"no {what} has the unit and the size of a membrane current; give the unit, as in "
            f'`units={{"current": "pA"}}`, or choose a {what}'
        )
    choices = "".join(f"\n  {index}  {item}" for index, item in enumerate(items))
    raise InputError(f"{problem}, by number or name, with `{what}`:{choices}")
