"""The `macroir` command.

Each subcommand is a module, whose docstring is its help. `configure(parser)` adds its options.
`run(arguments)` returns its result twice: as a dict for --json, and as text. To add a subcommand, write such
a module and list it in `_NAMES`.
"""

import argparse
import atexit
import gc
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Any

from .._errors import InputError, MacroirWarning, MissingExtra, respell_options
from .._files import plain, protecting_inputs
from .._native import instruction_set
from .._printing import printable
from .._version import __version__
from .flags import with_flags

_NAMES = (
    "demo loglik simulate fit population predict sample compare discover fluctuations report idealize "
    "channels histograms smooth info convert"
)
_COMMANDS = {name: import_module(f".{name}", __name__) for name in _NAMES.split()}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="macroir", description="Fit and compare kinetic mechanisms of ion-channel recordings."
    )
    parser.add_argument("--version", action="version", version=f"macroir {__version__} ({instruction_set})")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.configure(command)
        command.add_argument("--json", action="store_true", help="print one JSON object instead of a table")
        command.set_defaults(run=module.run)
    return parser


@cache
def _all_flags() -> set[str]:
    parsers = [argparse.ArgumentParser() for _ in _COMMANDS]
    for module, parser in zip(_COMMANDS.values(), parsers, strict=True):
        module.configure(parser)
    return {flag for parser in parsers for flag in re.findall("--[a-z-]+", parser.format_usage())}


def _respelled(message: str) -> str:
    return with_flags(message, _all_flags()) if "`" in message else message


def _print_message(kind: str, message: object) -> None:
    print(f"macroir: {kind}: {printable(_respelled(str(message)))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. Bad input gives a message and not a traceback."""
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        # Importing and drawing make a million objects that stay. Searching those for garbage so often, and
        # once more at exit, takes a tenth of a short command.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    arguments = make_parser().parse_args(words, argparse.Namespace(words=words))
    shown: dict[str, str | None] = {}  # the code of each warning, by its text

    def show_once(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown[str(message)] = getattr(message, "code", None)
            _print_message("warning", message)

    token = respell_options.set(_respelled)
    try:
        with warnings.catch_warnings(), protecting_inputs():
            warnings.simplefilter("always", MacroirWarning)
            warnings.showwarning = show_once
            result, text = arguments.run(arguments)
        if (coded := {text: code for text, code in shown.items() if code}) and "warnings" not in result:
            result |= {"warnings": list(coded), "warning_codes": list(coded.values())}
        output = json.dumps(plain(result)) if arguments.json else printable(text)
        encoding = sys.stdout.encoding or "utf-8"
        # A terminal that lacks a character, such as µ, gets its escape code instead of an error.
        print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except (InputError, MissingExtra) as error:
        _print_message("error", error)
        return 2
    except MemoryError:
        _print_message("error", "out of memory; bin or crop the recording, or use a smaller scheme")
        return 1
    except KeyboardInterrupt:
        _print_message("error", "interrupted")
        return 130
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Without this, Python fails again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        respell_options.reset(token)
    return 0
