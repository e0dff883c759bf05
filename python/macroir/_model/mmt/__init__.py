"""Imports one ion channel from a Myokit model (.mmt), which Myokit's own parser reads.

`equations` writes Myokit's equations as polynomials in the gating variables, `kinetics` finds the gates and
Markov schemes in those, and `channel` picks the current and describes it as a model. The file's
protocol is ignored, and its script is never run.
"""

from pathlib import Path
from typing import Any

from .options import Options


def is_mmt(path: Path) -> bool:
    return path.suffix.lower() == ".mmt"


def read(path: Path, options: Options) -> dict[str, Any]:
    """Return the keys of a model file that describe one channel of the Myokit model."""
    from .channel import describe  # Few programs need this, so it is not loaded with the package.

    return describe(path, options)
