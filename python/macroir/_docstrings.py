"""Lets several public functions share the description of a parameter, so that it is written once."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
_HEADING = "Parameters\n----------\n"


def _entries(text: str) -> dict[str, str]:
    """By the name of each parameter, its line and the indented lines below it."""
    return {match[1]: match[0] for match in re.finditer(r"^\**(\w+).*(?:\n    .*)+", text, re.MULTILINE)}


def shared_parameters(text: str, returns: str = "") -> Callable[[Function], Function]:
    """Make a decorator that completes a docstring with the entries in `text`, which is in NumPy's style.

    A function gets the entries of the arguments that it takes and does not describe itself, in the order of
    its signature. `returns` is the body of a section Returns, which is then added too.
    """
    shared = _entries(inspect.cleandoc(text))

    def complete(function: Function) -> Function:
        blocks = inspect.cleandoc(function.__doc__ or "").split("\n\n")
        place = next((i for i, block in enumerate(blocks) if "\n---" in block), len(blocks))
        has_section = place < len(blocks) and blocks[place].startswith(_HEADING)
        entries = shared | (_entries(blocks.pop(place)) if has_section else {})
        chosen = [entries[name] for name in inspect.signature(function).parameters if name in entries]
        sections = [_HEADING + "\n".join(chosen), *([f"Returns\n-------\n{returns}"] if returns else [])]
        function.__doc__ = "\n\n".join(blocks[:place] + sections + blocks[place:])
        return function

    return complete
