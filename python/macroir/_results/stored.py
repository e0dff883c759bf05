"""Converts results to and from the entries of their JSON files, so that old files open in new releases.

To add a field to a result, give it a default. A file that lacks the field then loads with that default, and
a file that lacks a field without a default is damaged. Entries that no field matches are ignored. A private
field is stored without its leading underscore.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import MISSING, Field, fields
from typing import Any, TypeVar

from .. import _legacy
from .._algorithms.modes import Mode
from .._docstrings import shared_parameters
from .._errors import Notice
from .._frozen import FrozenDict

Kind = TypeVar("Kind")

NOT_STORED = FrozenDict(stored=False)  # the metadata of a field that is left out of the file


def _stored_fields(kind: Any) -> dict[str, Field]:
    return {field.name.lstrip("_"): field for field in fields(kind) if field.metadata.get("stored", True)}


def to_entry(result: Any) -> dict[str, Any]:
    """The stored fields of a dataclass."""
    entry = {key: getattr(result, field.name) for key, field in _stored_fields(result).items()}
    return entry | warning_entries(entry["warnings"]) if "warnings" in entry else entry


def warning_entries(warnings: Sequence[Notice]) -> dict[str, Any]:
    return {"warnings": warnings, "warning_codes": [warning.code for warning in warnings]}


def _warnings(entry: Mapping[str, Any]) -> list[Notice]:
    codes = entry.get("warning_codes") or map(_legacy.warning_code, entry["warnings"])
    return [Notice(code, text) for code, text in zip(codes, entry["warnings"], strict=True)]


def restore(
    kind: type[Kind],
    entry: Mapping[str, Any],
    *,
    required: Collection[str] = (),
    **decoders: Callable[[Any], Any],
) -> Kind:
    """Make a dataclass from a stored entry. A missing key raises KeyError, which callers report as damage.

    Parameters
    ----------
    required
        The keys that have a default but have been in every file, so that their absence is damage too.
    **decoders
        By the name of a field, a function that makes its value from what is stored.
    """
    values = {}
    for key, field in _stored_fields(kind).items():
        has_default = field.default is not MISSING or field.default_factory is not MISSING
        if has_default and key not in required and key not in entry:
            continue
        value = _warnings(entry) if key == "warnings" else entry[key]
        if value is None and field.type is float:
            value = math.nan  # JSON stores a number that is not finite as null.
        values[field.name] = decoders[field.name](value) if field.name in decoders else value
    return kind(**values)


def mode_to_entry(mode: Mode, keys: Collection[str]) -> dict[str, Any]:
    """The fields of a mode that one kind of result stores."""
    return {key: getattr(mode, key) for key in keys}


def mode_from_entry(entry: Mapping[str, Any], *, required: Collection[str]) -> Mode:
    """The inverse of `mode_to_entry`. `required` are the keys that this kind of result has always had."""
    return restore(Mode, entry, required=required, values=FrozenDict)


save_docs = shared_parameters("""
    path
        The file to write. It is replaced if it exists, unless it is the model's or the data's file.
    """)
load_docs = shared_parameters("""
    path
        The JSON file, which may come from an earlier release.
    """)
