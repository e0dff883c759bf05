"""Imports run one way, and what is public is what the reference lists."""

import ast
import re
from pathlib import Path

import macroir

PACKAGE = Path(macroir.__file__).parent
# A package may import only those listed with it. The modules at the top serve all.
ALLOWED = {
    "_model": set(),
    "_data": set(),
    "_terms": {"_model", "_data"},
    "_dwells": {"_model", "_data", "_terms"},
    "_likelihood": {"_model", "_data", "_terms", "_dwells"},
    "_toolkit": {"_terms"},
    "_inference": {"_model", "_data", "_terms", "_likelihood"},
    "_report": {"_model", "_data", "_terms", "_dwells", "_likelihood", "_inference"},
    "_cli": {"_model", "_data", "_terms", "_dwells", "_likelihood", "_inference", "_report"},
}


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).parts
        if len(parts) == 1 and (not parts[0].startswith("_") or parts[0].startswith("__")):
            continue
        nodes = [
            node
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
        ]
        used = {node.module.partition(".")[0] for node in nodes if node.level == len(parts) and node.module}
        assert used & set(ALLOWED) <= ALLOWED.get(parts[0], set()), path


def test_the_reference_lists_every_public_name():
    text = (Path(__file__).parents[1] / "docs/reference.md").read_text(encoding="utf-8")
    names = [
        name
        for module in (macroir, macroir.plot, macroir.toolkit)
        for name in module.__all__
        if getattr(module, name)
    ]
    for kind in (
        macroir.Model,
        macroir.Recording,
        macroir.Protocol,
        macroir.Likelihood,
        macroir.Smoothed,
        macroir.Posterior,
    ):
        names += [name for name in vars(kind) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
