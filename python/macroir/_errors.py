"""The package's errors and warnings, and helpers for writing their messages.

A message names no flag. It gives an option as Python spells it, between backticks: `resolution`,
`units={"time": "ms"}` or `with_lowpass("file")`. A command shows these as its flags (`_cli/flags.py`).
"""

import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Self, TypeVar

Result = TypeVar("Result")

# A command sets this, so that the reports which it writes show options as its flags.
respell_options: ContextVar[Callable[[str], str]] = ContextVar("respell_options", default=str)


class InputError(ValueError):
    """A model, recording or argument that cannot be used. The message names the place and the cause."""

    __module__ = "macroir"


class WorkersLost(InputError):
    """A cluster cannot go on. Nothing catches this, since the same call can resume from its checkpoint."""


class MacroirWarning(UserWarning):
    """A result that may mislead, or a guess that was made about a file."""

    __module__ = "macroir"

    @property
    def code(self) -> str | None:
        """The short name of this kind of warning, which stays the same when its words change."""
        return getattr(self.args[0], "code", None) if self.args else None


class Notice(str):
    """The text of a warning, with the `code` by which a program tells its kind. docs/warnings.md has all."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def warn(self) -> None:
        warn(self.code, self)

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.code, str(self))


class MissingExtra(ImportError):
    """An optional dependency is not installed, or cannot be imported."""


class Failure(Exception):
    """A model cannot be computed at some parameter values. Users never see this exception.

    The compiled core knows no names, so it reports only numbers. A caller either turns the failure into a
    log-likelihood of −inf, or into an `InputError` that names the rate or state at fault.

    Attributes
    ----------
    cause
        A name from the C++ enum Cause, which also says what `index` and `other` refer to.
    value
        The offending number.
    level
        The index of the level of the stimuli at which it failed.
    index, other
        The indices of the things at fault. These and `level` are −1 where they do not apply.
    text
        The finished message, for a failure that was found in Python.
    """

    def __init__(
        self, cause: str, value: float, level: int = -1, index: int = -1, other: int = -1, text: str = ""
    ) -> None:
        super().__init__(cause, value, level, index, other, text)
        self.text = text
        self.cause, self.value, self.level, self.index, self.other = cause, value, level, index, other


def warn(code: str, text: str) -> None:
    """Issue a `MacroirWarning` that points at the user's line of code, not at a line of this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        level, frame = level + 1, frame.f_back
    warnings.warn(MacroirWarning(Notice(code, text)), stacklevel=level)


@contextmanager
def within(place: object) -> Iterator[None]:
    """Put `place`, such as a file name, before the message of any InputError that the block raises."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise InputError(f"{place}: {error}") from None


def shown(value: object) -> str:
    """A user's value, quoted, escaped and cut to a length that fits in a message."""
    try:
        text = repr(str(value) if isinstance(value, str) else value)
    except (ValueError, RecursionError):
        return "a value too large to show"
    return text if len(text) <= 70 else f"{text[:66]}...{text[-1]}"


def listed(names: Iterable[object], most: int = 12) -> str:
    """The names joined by commas for a message, cut off after the first `most`."""
    items = [str(name) for name in names]
    return ", ".join(items[:most]) + (", ..." if len(items) > most else "") if items else "none"


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Make the error for a name that is not among `known`. It suggests the nearest, or else lists them."""
    import difflib

    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names[:2000]}
    near = difflib.get_close_matches(str(name).casefold()[:100], folded, n=1)
    hint = f"did you mean {shown(folded[near[0]])}?" if near else f"known: {listed(names)}"
    return InputError(f"unknown {kind} {shown(name)}; {hint}")


@contextmanager
def _temporary_home() -> Iterator[None]:
    """Point the home and cache folders at a new one, which lasts until the program ends."""
    import atexit
    import shutil
    import tempfile

    folder = tempfile.mkdtemp(prefix="macroir-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    before = {name: os.environ.get(name) for name in ("HOME", "USERPROFILE", "XDG_CACHE_HOME")}
    os.environ.update(dict.fromkeys(before, folder))
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise `MissingExtra` with what to do about it."""
    try:
        try:
            return importlib.import_module(module)
        except OSError:
            # ArviZ 0.x writes to the home folder when it is imported, and on a cluster that may be read-only.
            with _temporary_home():
                return importlib.import_module(module)
    # A library that was built for another NumPy fails in any of these ways.
    except (ImportError, AttributeError, ValueError) as error:
        package = module.partition(".")[0]
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            problem = f'run pip install "macroir[{extra}]", or pip install ".[{extra}]" in a clone'
        else:
            problem = f"it is installed, but fails to load ({error!r}); upgrade what that names"
        raise MissingExtra(f"this needs {package}: {problem}") from error


def attempt(what: str, failures: list[Notice], function: Callable[[], Result], otherwise: Result) -> Result:
    """The result of a check that a fit can do without. If it fails, `failures` gains a warning."""
    try:
        return function()
    except WorkersLost:
        raise
    except (MemoryError, ValueError, ArithmeticError) as error:
        reason = "there is too little memory" if isinstance(error, MemoryError) else str(error)
        failures.append(Notice("check-failed", f"The estimates are kept, but {what} failed: {reason}."))
        return otherwise
