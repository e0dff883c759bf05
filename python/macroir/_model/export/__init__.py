"""Writes a model as a channel for a cell model: for Myokit, as CellML, or for NEURON.

`equations` has what the formats share: legal names, units, and expressions. `mmt` and `nmodl` lay those out.
"""

from collections.abc import Mapping

from ..._errors import InputError, within
from ..._files import PathLike, as_path
from ..compiled import CompiledModel
from . import mmt, nmodl

WRITERS = {".mmt": mmt.text, ".cellml": mmt.cellml, ".mod": nmodl.text}


def exported(model: CompiledModel, path: PathLike, holding: Mapping[str, float | str] | None) -> str:
    """Return the text of the file, in the format of its suffix. The channel is named after the file."""
    file = as_path(path)
    with within(path):
        if file.suffix.lower() not in WRITERS:
            raise InputError("an export ends in .mmt, .cellml or .mod; a model's own file is written by save")
        return WRITERS[file.suffix.lower()](model, file.stem, holding)
