"""A digest that tells whether saved work belongs to the same model, data and settings."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def fingerprint(*parts: Any) -> str:
    """Of arrays, dataclasses, containers and anything whose str says what it is."""
    import hashlib

    digest = hashlib.sha256()

    def add(part: Any) -> None:
        if isinstance(part, np.ndarray):
            digest.update(f"array{part.shape}".encode())
            for start in range(0, len(part), 1 << 20):
                block = part[start : start + (1 << 20)].astype("<f8")
                digest.update(np.where(np.isnan(block), np.nan, block).tobytes())
        elif is_dataclass(part):
            add({field.name: getattr(part, field.name) for field in fields(part)})
        elif isinstance(part, Mapping):
            add(list(part.items()))
        elif isinstance(part, list | tuple):
            digest.update(f"list{len(part)}".encode())
            for item in part:
                add(item)
        else:
            digest.update(f"{len(str(part))}:{part}".encode(errors="replace"))

    add(parts)
    return digest.hexdigest()
