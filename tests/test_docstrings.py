"""Every public function explains each of its arguments, and the examples in the docstrings run."""

import doctest
import inspect
import re

import matplotlib
import numpy as np
import pytest

import macroir
from test_surface import BUILT_BY_USERS

NEED_EXAMPLES = [
    *("Model", "Recording", "Protocol", "Dwells", "Likelihood", "Posterior", "read", "read_dwells"),
    *("simulate", "simulate_channel", "advance", "smooth", "fit", "sample", "evidence", "compare", "report"),
]


def public_objects():
    for module in (macroir, macroir.plot, macroir.toolkit):
        for key in module.__all__:
            thing, name = getattr(module, key), f"{module.__name__}.{key}"
            if callable(thing):
                yield name, thing
            for member in vars(thing) if inspect.isclass(thing) else ():
                value = getattr(thing, member)
                if (member == "__call__" or not member.startswith("_")) and (
                    inspect.isroutine(value) or isinstance(value, property)
                ):
                    yield f"{name}.{member}", value


PUBLIC = dict(public_objects())


def arguments(thing):
    if isinstance(thing, property) or (inspect.isclass(thing) and thing.__name__ not in BUILT_BY_USERS):
        return []
    return [name for name in inspect.signature(thing).parameters if name != "self"]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_has_its_own_entry(name):
    text = inspect.getdoc(PUBLIC[name])
    assert text
    # In NumPy's style an entry is the name alone on a line, with its explanation indented below.
    entries = re.findall(r"^\*{0,2}(\w+)(?: : .*)?\n    \S", text, re.MULTILINE)
    assert [argument for argument in arguments(PUBLIC[name]) if argument not in entries] == []


@pytest.mark.parametrize("name", NEED_EXAMPLES)
def test_the_main_functions_have_examples(name):
    assert ">>> " in inspect.getdoc(getattr(macroir, name))


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>> " in (inspect.getdoc(PUBLIC[name]) or "")])
def test_examples_run(name, tmp_path, monkeypatch):
    if name in ("macroir.sample", "macroir.summary"):
        pytest.importorskip("nutpie")
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"macroir": macroir, "np": np}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
