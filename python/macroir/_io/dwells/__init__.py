"""Readers of dwell lists, with one module for each format, and what they return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._data.dwells import Dwells


@dataclass(frozen=True)
class ParsedDwells:
    """A file's dwells, and where each was in the file, so that a later error can point to it."""

    dwells: Dwells
    places: np.ndarray  # a number for each dwell that was given to Dwells, before neighbours were joined
    place_word: str = "line"  # what those numbers count
    # The arguments of `Dwells.with_resolution` that were saved with the list, if any were.
    settings: dict[str, Any] = field(default_factory=dict)
