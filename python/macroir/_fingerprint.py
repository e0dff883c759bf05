"""Fingerprints: SHA-256 digests that tell whether stored work belongs to the same model, data and settings.

A stored fingerprint begins with its version, and covers a canonical form of its subject: numbers in standard
units and without their round-off, and entries by name. How a file is read or written therefore does not
matter. To change a canonical form, raise `VERSION` and move the old form to `_legacy.py`.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

VERSION = 2
_BLOCK = 1 << 20  # A long array may be a memory-mapped file, so it is converted this many rows at a time.


def fingerprint(**entries: Any) -> str:
    """The versioned digest of these entries. An unused one is left out, so a new entry changes no digest."""
    return f"{VERSION}:{digest(_in_use(dict(sorted(entries.items()))))}"


def _in_use(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    entries = {key: _in_use(entry) for key, entry in value.items() if entry is not None}
    return {key: entry for key, entry in entries.items() if not isinstance(entry, dict | list) or entry}


def rounded(values: Any, bits: int = 30) -> np.ndarray:
    """The numbers to so many binary digits, which is far finer than any measurement but hides round-off."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2**bits), exponent - bits) + 0.0  # Adding zero turns −0 into 0.


def digest(*items: Any) -> str:
    """Return the hexadecimal digest of arrays, mappings, sequences, dataclasses and other values.

    An array counts by its shape and its values as float64, a mapping by its items in order, a dataclass as
    the mapping of its fields, and any other value by its `str`. This encoding names the files of
    checkpoints, and never changes.
    """
    import hashlib

    sha = hashlib.sha256()

    def add(item: Any) -> None:
        if isinstance(item, np.ndarray):
            sha.update(f"array{item.shape}".encode())
            for start in range(0, len(item), _BLOCK):
                block = item[start : start + _BLOCK].astype("<f8")
                # NaN has many bit patterns, and all of them mean the same.
                sha.update(np.where(np.isnan(block), np.nan, block).tobytes())
        elif is_dataclass(item):
            add({field.name: getattr(item, field.name) for field in fields(item)})
        elif isinstance(item, Mapping):
            add(list(item.items()))
        elif isinstance(item, list | tuple):
            sha.update(f"list{len(item)}".encode())
            for member in item:
                add(member)
        else:
            sha.update(f"{len(str(item))}:{item}".encode(errors="replace"))

    add(items)
    return sha.hexdigest()
