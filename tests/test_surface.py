"""What was released keeps working. `python tests/test_surface.py` adds new names to the record."""

import inspect
import json

import macroir
from macroir._cli import make_parser
from samples import FIXTURES

RECORD = FIXTURES / "surface.json"
BUILT_BY_USERS = {"Dwells", "Likelihood", "Model", "Parameter", "Posterior", "Protocol", "Recording"}


def arguments(name, function):
    """A line for each promise: a place, a keyword, a default, and the number of required arguments."""
    own = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    named = [p for p in own if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    yield f"{name} requires {sum(p.default is p.empty for p in named)}"
    for place, p in enumerate(named):
        default = "" if p.default is p.empty else f"={p.default!r}"
        yield f"{name} {p.name}{default}" + ("" if p.kind == p.KEYWORD_ONLY else f" at {place}")


def members(name, kind):
    if kind.__name__ in BUILT_BY_USERS:
        yield from arguments(name, kind)
    fields = {key for base in kind.__mro__ for key in inspect.get_annotations(base)}
    defined = {key for base in kind.__mro__ if base.__module__.startswith("macroir") for key in vars(base)}
    for key in sorted(fields | defined):
        if not key.startswith("_"):
            yield f"{name}.{key}"
            if inspect.isfunction(member := getattr(kind, key, None)) or inspect.ismethod(member):
                yield from arguments(f"{name}.{key}", member)


def promises():
    for module in (macroir, macroir.plot, macroir.toolkit):
        for key in module.__all__:
            yield (name := f"{module.__name__}.{key}")
            if inspect.isclass(thing := getattr(module, key)):
                yield from members(name, thing)
            elif callable(thing):
                yield from arguments(name, thing)
    for command, parser in make_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            yield from (f"macroir {command} {flag}" for flag in action.option_strings)


def recorded():
    return set(json.loads(RECORD.read_text(encoding="utf-8")))


def test_nothing_released_is_gone_or_changed():
    assert sorted(recorded() - set(promises())) == []


def test_nothing_is_public_by_accident():
    assert sorted(set(promises()) - recorded()) == []


if __name__ == "__main__":
    RECORD.write_text(json.dumps(sorted(recorded() | set(promises())), indent=0) + "\n", encoding="utf-8")
