"""What the site needs beyond Sphinx's own extensions."""

from argparse import ArgumentParser, _SubParsersAction
from collections import Counter
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

from macroir._cli import make_parser


def commands() -> ArgumentParser:
    """The commands' parser, in which a group of options that several share is listed only once."""
    parser = make_parser()
    (choice,) = (action for action in parser._actions if isinstance(action, _SubParsersAction))
    uses = Counter(group.title for one in choice.choices.values() for group in one._action_groups[2:])
    shared = {}
    for one in choice.choices.values():
        common = [group for group in one._action_groups[2:] if uses[group.title] > 1]
        for group in common:
            one._action_groups.remove(group)
            shared[group.title] = max(
                shared.get(group.title, group), group, key=lambda g: len(g._group_actions)
            )
        positional = " ".join(
            str(a.metavar) + "..." * (a.nargs in ("+", "*")) for a in one._get_positional_actions()
        )
        one.usage = f"%(prog)s {positional} [options]"
        if common:
            one.description += f" It also takes the options for {'; '.join(g.title for g in common)}."
    parser._action_groups += shared.values()
    return parser


def _mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    translator.body.append(
        convert(node.astext(), display="inline" if isinstance(node, nodes.math) else "block")
    )
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
