"""What the site needs beyond Sphinx's own extensions."""

import re
from argparse import HelpFormatter, _ArgumentGroup, _SubParsersAction
from collections import Counter
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

from macroir._cli import make_parser


def _table(groups: list[_ArgumentGroup]) -> str:
    formatter, rows = HelpFormatter("macroir"), ["| option | meaning |", "| --- | --- |"]
    for action in (action for group in groups for action in group._group_actions if action.dest != "help"):
        option = formatter._format_action_invocation(action).replace("|", r"\|")
        meaning = re.sub(r"([*_|<$])", r"\\\1", formatter._expand_help(action))
        rows.append(f"| `{option}` | {meaning} |")
    return "\n".join(rows)


def _add_commands(app: Sphinx, page: str, source: list[str]) -> None:
    """Append each command's help to its page. A group of options that several share is listed once."""
    if page != "commands":
        return
    (commands,) = (
        action.choices for action in make_parser()._actions if isinstance(action, _SubParsersAction)
    )
    uses = Counter(group.title for command in commands.values() for group in command._action_groups[2:])
    parts, shared = [], {}
    for name, command in commands.items():
        common = [group for group in command._action_groups if uses[group.title] > 1]
        parts += [
            f"## `{name}`",
            command.description,
            _table([g for g in command._action_groups if g not in common]),
        ]
        if common:
            parts.append(f"It also takes the options for {'; '.join(group.title for group in common)}.")
        for group in common:
            shared[group.title] = max(
                shared.get(group.title, group), group, key=lambda g: len(g._group_actions)
            )
    for title, group in shared.items():
        parts += [f"## Options for {title}", group.description or "", _table([group])]
    source[0] = "\n\n".join([source[0], *parts])


def _mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    if isinstance(node, nodes.math):
        translator.body.append(convert(node.astext()))
    else:
        translator.body.append(
            f'<div style="padding: 0.6em 0">{convert(node.astext(), display="block")}</div>'
        )
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("source-read", _add_commands)
