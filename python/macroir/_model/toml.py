"""The text of a model file."""

import json
import re
from collections.abc import Mapping
from typing import Any

from .._errors import InputError

MAX_BYTES = 8 << 20

# tomllib takes quadratic time and memory over a key of many parts, and no key of ours has over four.
_LONG_KEY = re.compile(
    r"""(?<![\w-])(?:(?:[\w-]++|"(?:[^"\\\n]|\\.){0,99}+"|'[^'\n]{0,99}+')[ \t]*+\.[ \t]*+){32}"""
)


def loads(text: str) -> dict[str, Any]:
    import tomllib  # slow to import, and a model built in code does without

    if match := _LONG_KEY.search(text):
        raise InputError(f"line {text.count(chr(10), 0, match.start()) + 1}: a key has too many dotted parts")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not a valid model file: its lists or tables are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hint = ""
        if set(line) & set("“”„‘’"):
            hint = "; use straight quotes"
        elif "\xa0" in line:
            hint = "; the line holds a no-break space"
        raise InputError(f"not valid TOML: {error}{hint}") from None


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else _string(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_pair(*item) for item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    return _string(value) if isinstance(value, str) else repr(value).lower()


def dumps(description: Mapping[str, Any]) -> str:
    lines = [_pair(key, value) for key, value in description.items() if not isinstance(value, Mapping)]
    for section, entries in description.items():
        if isinstance(entries, Mapping) and entries:
            lines += ["", f"[{section}]", *(_pair(*item) for item in entries.items())]
    return "\n".join(lines) + "\n"
