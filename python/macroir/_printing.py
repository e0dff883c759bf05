"""Formatting of tables and names for a terminal, and as data frames."""

import os
import shlex
from collections.abc import Iterable, Sequence
from typing import Any

from ._errors import optional


def printable(text: str) -> str:
    """Escape control characters, so that a name from a user's file cannot send commands to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def command_line(words: Sequence[str]) -> str:
    """The words as one line, quoted for this system's shell."""
    if os.name != "nt":
        return shlex.join(words)
    import subprocess

    # That function quotes only for the program, and a shell acts on these characters as well.
    texts = (subprocess.list2cmdline([word]) for word in words)
    return " ".join(f'"{t}"' if set(t) & set("&|<>^()#;,$'") and t[0] != '"' else t for t in texts)


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 sweep" or "1,200 sweeps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def cell(value: object) -> str:
    """The text of a table's cell: a float to five digits, and a dash for None or NaN."""
    if value is None or value != value:
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def text_table(rows: Iterable[Sequence[object]]) -> str:
    """The rows as lines of left-aligned columns."""
    cells = [[printable(cell(value)).replace("\n", " ") for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def data_frame(table: Any) -> Any:
    """A pandas table, from a mapping of columns or a list of rows that are mappings."""
    return optional("pandas", "formats").DataFrame(table)
