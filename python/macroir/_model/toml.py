"""Reads and writes TOML."""

import re
from collections.abc import Mapping
from typing import Any

from .._errors import InputError
from .expression import MINUS_SIGNS

MAX_BYTES = 8 << 20
BACKSLASHES = "a path with backslashes needs single quotes, as in 'C:\\Users\\cell.abf'"

# tomllib needs quadratic time and memory for a dotted key of many parts, so such a key is refused first.
# No key of a model file has more than four parts.
_LONG_KEY = re.compile(
    r"""(?<![\w-])(?:(?:[\w-]++|"(?:[^"\\\n]|\\.){0,99}+"|'[^'\n]{0,99}+')[ \t]*+\.[ \t]*+){32}"""
)
# This matches a string, a comment, or a pasted minus sign outside both.
_TEXT_OR_MINUS = re.compile(
    r'''"""(?:[^\\]|\\[\s\S])*?(?:"{3,5}|\\?\Z)|"(?:[^"\\\n]|\\.)*+"?|'''
    rf"""'''[\s\S]*?(?:'{{3,5}}|\Z)|'[^'\n]*+'?|#.*|(?P<minus>[{MINUS_SIGNS}])"""
)


def loads(text: str) -> dict[str, Any]:
    """Parse TOML, allowing pasted minus signs. An error has a hint if a word processor changed the line."""
    import tomllib  # It is slow to import, and a model that is built in code does not need it.

    if match := _LONG_KEY.search(text):
        raise InputError(f"line {text.count(chr(10), 0, match.start()) + 1}: a key has too many dotted parts")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not a valid model file: its lists or tables are nested too deeply") from None
    except ValueError as error:
        plain = _TEXT_OR_MINUS.sub(lambda match: "-" if match["minus"] else match[0], text)
        if plain != text:
            return loads(plain)
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hint = ""
        if set(line) & set("“”„‘’"):
            hint = "; use straight quotes"
        elif "\xa0" in line:
            hint = "; the line holds a no-break space"
        elif "\\" in line:
            hint = f"; {BACKSLASHES}"
        raise InputError(f"not valid TOML: {error}{hint}") from None


def dumps(description: Mapping[str, Any]) -> str:
    """Write a model file, with a line for each entry of a section. Empty sections are left out."""
    import tomlkit  # It is slow to import, and a model that is only evaluated does not need it.

    def filled(table: Any, entries: Mapping[str, Any]) -> Any:
        table.update({key: inline(value) for key, value in entries.items() if value is not None})
        return table

    def inline(value: Any) -> Any:
        if isinstance(value, Mapping):
            return filled(tomlkit.inline_table(), value)
        if isinstance(value, list | tuple):
            (array := tomlkit.array()).extend(map(inline, value))
            return array
        return value

    document = filled(
        tomlkit.document(), {k: v for k, v in description.items() if not isinstance(v, Mapping)}
    )
    for name, entries in description.items():
        if name == "parts":
            document[name] = {part: filled(tomlkit.table(), keys) for part, keys in entries.items()}
        elif isinstance(entries, Mapping) and (section := filled(tomlkit.table(), entries)):
            document[name] = section
    return tomlkit.dumps(document)
