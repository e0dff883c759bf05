"""Imports one ion channel from a Myokit model (.mmt), which Myokit's own parser reads.

`equations` writes Myokit's equations as polynomials in the gating variables, `kinetics` finds the gates and
Markov schemes in those, and `channel` picks the current and describes it as a model, which
`comparison` checks against the file. The file's protocol is ignored, and its script is never run.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..compiled import CompiledModel
from .options import Options


def is_mmt(path: Path) -> bool:
    return path.suffix.lower() == ".mmt"


def read(path: Path, options: Options, build: Callable[[dict[str, Any]], CompiledModel]) -> dict[str, Any]:
    """Return the keys of a model file that describe one channel of the Myokit model.

    `build` makes a model of such keys, so that it can be compared with the file.
    """
    from .channel import describe  # Few programs need this, so it is not loaded with the package.

    return describe(path, options, build)
