"""Settings of the site: `sphinx-build docs site`. It needs no network, to be built or to be read."""

import sys
from pathlib import Path

import macroir

sys.path.insert(0, str(Path(__file__).parent))

project, release, copyright = "macroir", macroir.__version__, "the macroir authors"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "extensions",
]
html_theme, html_math_renderer = "furo", "mathml"
html_show_sourcelink = False
highlight_language, smartquotes = "none", False

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_execution_in_temp = "force", True
nb_execution_raise_on_error, nb_execution_timeout = True, 300

default_role, templates_path = "py:obj", ["templates"]
autodoc_member_order, autodoc_typehints = "bysource", "none"
autosummary_ignore_module_all, autosummary_imported_members = False, True
# Windows and macOS would take the pages of `fit` and `Fit` for one file.
autosummary_filename_map = {f"macroir.{n}": f"class-{n}" for n in macroir.__all__ if n[0].isupper()}
napoleon_custom_sections, napoleon_use_rtype = [("Attributes", "params_style")], False
exclude_patterns = ["templates"]
