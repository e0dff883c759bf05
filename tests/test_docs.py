"""Runs the examples of the README and of each page of the manual, and checks their links.

A page's examples run in order, in an empty folder. A comment on the line above a block changes that: `<!--
not run: why -->` only checks its syntax, `<!-- file: name -->` saves it as a file, and `<!-- needs: path -->`
first copies that file from the folder of real recordings.
"""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest

from macroir._cli import make_parser

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:<!-- (not run|needs|file): ([^\n]*) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def commands(block):
    """The arguments of each macroir command in a shell block. Other programs are not run."""
    lines = block.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("macroir ")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_that_exist(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, cli, tmp_path, monkeypatch, request):
    text = page.read_text(encoding="utf-8")
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    names = {}
    for mark, argument, language, block in BLOCK.findall(text):
        if mark == "needs":
            shutil.copy(request.getfixturevalue("shared") / argument, tmp_path)
        if mark == "file":
            Path(argument).write_text(block, encoding="utf-8")
        elif language == "python":
            code = compile(block, page.name, "exec")
            if mark != "not run":
                exec(code, names)
        elif language == "sh":
            for arguments in commands(block):
                make_parser().parse_args(arguments)
                if mark != "not run":
                    status, _, error = cli(*arguments)
                    assert status == 0, error
