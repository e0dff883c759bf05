import json
import os
import warnings
from pathlib import Path

import pytest

from macroir import MacroirWarning, _native
from macroir._cli import main


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's recordings, which cannot be part of the project."""
    folder = Path(os.environ.get("MACROIR_SHARED") or Path(__file__).parents[2] / "shared")
    if not (folder / "expected.json").exists():
        pytest.skip("the real recordings were not found; set MACROIR_SHARED to their folder")
    return folder


@pytest.fixture(params=_native.available())
def each_module(request, monkeypatch):
    """Runs a test once for each instruction set of this machine."""
    monkeypatch.setattr(_native, "core", _native._module(request.param))


@pytest.fixture
def warned():
    """Calls a function, and returns its result and the text of each of its warnings by their code."""

    def call(function, *arguments, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MacroirWarning)
            result = function(*arguments, **options)
        return result, {warning.message.code: str(warning.message) for warning in caught}

    return call


@pytest.fixture
def cli(capsys):
    """Runs a command, and returns its status, its output (parsed, with --json) and its standard error."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in arguments and status == 0 else out, err

    return run
