"""The package's imports follow the pipeline that docs/contributing.md draws, and never form a circle."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import macroir

ROOT = Path(__file__).parents[1]
PACKAGE = Path(macroir.__file__).parent
# A folder may import only the folders listed with it. The private modules at the top serve all.
ALLOWED = {
    "_model": set(),
    "_data": set(),
    "_io": {"_data"},
    "_experiment": {"_model", "_data", "_io"},
    "_execution": set(),
    "_likelihood": {"_model", "_data", "_execution"},
    "_toolkit": {"_likelihood"},
    "_algorithms": set(),
    "_results": {"_model", "_data", "_likelihood", "_algorithms"},
    "_diagnostics": {"_model", "_data", "_likelihood", "_algorithms", "_results"},
    "_workflows": {"_model", "_data", "_execution", "_likelihood", "_algorithms", "_results", "_diagnostics"},
    "_report": {"_model", "_data", "_likelihood", "_results", "_diagnostics"},
}
ALLOWED["_cli"] = set(ALLOWED) - {"_algorithms"}
PUBLIC_MODULES = {"", "__main__", "plot", "toolkit"}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix("__init__").rstrip(".")


PATHS = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(path):
    """The package's own modules and the outside ones, also those imported in a function or for typing."""
    own, outside = set(), set()
    folder = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            outside |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            outside.add(node.module.partition(".")[0])
        elif isinstance(node, ast.ImportFrom):
            source = [*folder[: len(folder) - node.level + 1], *filter(None, [node.module])]
            for alias in node.names:
                member = ".".join([*source, alias.name])
                own.add(member if member in PATHS else ".".join(source))
    return own, outside


IMPORTS = {name: imports_of(path) for name, path in PATHS.items()}


def folder_of(name):
    return name.partition(".")[0]


def test_every_folder_has_its_place_in_the_pipeline():
    assert {folder_of(name) for name in PATHS if "." in name} == set(ALLOWED)


@pytest.mark.parametrize("name", sorted(set(PATHS) - PUBLIC_MODULES))
def test_imports_follow_the_pipeline(name):
    used = set(map(folder_of, IMPORTS[name][0])) & set(ALLOWED)
    assert used - {folder_of(name)} <= ALLOWED.get(folder_of(name), set())
    assert not IMPORTS[name][0] & PUBLIC_MODULES
    assert "macroir" not in IMPORTS[name][1]


def test_no_imports_form_a_circle():
    graphlib.TopologicalSorter({name: own for name, (own, _) in IMPORTS.items()}).prepare()


def test_algorithms_know_nothing_of_files_or_progress_bars():
    names = [name for name in PATHS if folder_of(name) == "_algorithms"]
    assert names
    for name in names:
        own, outside = IMPORTS[name]
        assert set(map(folder_of, own)) <= {"_algorithms", "_errors"}, name
        assert not outside & {"tqdm", "os", "pathlib", "json", "pickle"}, name


def test_only_reports_draw_and_only_commands_parse_flags():
    for name, (_, outside) in IMPORTS.items():
        assert "matplotlib" not in outside or folder_of(name) == "_report", name
        assert "argparse" not in outside or folder_of(name) == "_cli", name


def test_the_headers_of_the_core_include_only_earlier_folders():
    order = ["runtime", "simd", "kinetics", "tables", "filter", "observation"]
    headers = ROOT / "cpp/include/macroir"
    includes = {
        path.relative_to(headers).as_posix(): re.findall(r'#include "macroir/(.*)"', path.read_text("utf-8"))
        for path in headers.rglob("*.hpp")
    }
    graphlib.TopologicalSorter(includes).prepare()
    assert {name for name in includes if "/" not in name} >= {
        f"{name}.hpp" for name in ("likelihood", "simulate", "dwells", "toolkit")
    }
    for name, included in includes.items():
        if (folder := name.partition("/")[0]) in order:
            assert {other.partition("/")[0] for other in included} <= set(order[: order.index(folder) + 1]), (
                name
            )


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"~macroir\.(\w+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8"))
    assert sorted([*listed, "instruction_set"]) == sorted(macroir.__all__)


def test_only_commands_name_flags():
    for name, path in PATHS.items():
        flags = re.findall(r"(?<![-\w])--[a-z][-a-z]+", path.read_text(encoding="utf-8"))
        assert folder_of(name) == "_cli" or flags == [], name


def test_the_manual_lists_every_code_of_a_warning():
    codes, texts = set(), set()
    for path in PATHS.values():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_warning = isinstance(node, ast.Call) and re.search(
                r"(\b|_)(warn|Notice)$", ast.unparse(node.func)
            )
            if is_warning and node.args and isinstance(node.args[0], ast.Constant):
                codes.add(node.args[0].value)
            if isinstance(node, ast.Constant):
                texts.add(node.value)
    listed = re.findall(r"(?m)^\| `([-a-z]+)` \|", (ROOT / "docs/warnings.md").read_text(encoding="utf-8"))
    assert len(set(listed)) == len(listed)
    assert (codes - set(listed), set(listed) - texts) == (set(), set())
