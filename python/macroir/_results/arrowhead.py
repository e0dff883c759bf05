"""Stores the covariance of many local parameters in space that grows only with their number.

The inverse of such a covariance is an arrowhead matrix: given the shared parameters, the local ones of
different recordings are independent. So the shared rows and the blocks on the diagonal determine the rest.
"""

from typing import Any

import numpy as np

from .._likelihood.slots import Slots

_MOST_COPIES = 64  # With fewer, the whole matrix is small enough.


def local_blocks(slots: Slots) -> list[list[int]]:
    """The coordinates of the parameters that have the most copies, by their recording or sweep."""
    copies = np.bincount(slots.columns[slots.free], minlength=slots.by_sweep.shape[1])
    if copies.max() <= _MOST_COPIES:
        return []
    rows = np.unique(slots.coordinates[slots.by_sweep[:, copies == copies.max()]], axis=0)
    return [row[row >= 0].tolist() for row in rows if row.max() >= 0]


def regression(covariance: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """How much each coordinate is expected to move with each shared one, given only their rows."""
    sd = np.sqrt(np.abs(covariance[np.arange(len(shared)), shared])) + 1e-300
    scaled = np.nan_to_num(covariance[:, shared] / np.outer(sd, sd))
    return covariance.T / sd @ np.linalg.pinv(scaled, rcond=1e-14, hermitian=True) / sd


def packed(covariance: np.ndarray, blocks: list[list[int]]) -> dict[str, Any]:
    shared = np.setdiff1d(np.arange(len(covariance)), np.concatenate(blocks))
    return {
        "shared": shared,
        "rows": covariance[shared],
        "blocks": [{"local": block, "covariance": covariance[np.ix_(block, block)]} for block in blocks],
    }


def unpacked(entry: Any, size: int) -> np.ndarray:
    """The matrix from what `packed` returned, or from its rows."""
    if not isinstance(entry, dict):
        return np.array(entry, dtype=float).reshape(size, size)
    shared, rows = (
        np.array(entry["shared"], dtype=int),
        np.array(entry["rows"], dtype=float).reshape(-1, size),
    )
    covariance = regression(rows, shared) @ rows
    covariance = (covariance + covariance.T) / 2
    covariance[shared], covariance[:, shared] = rows, rows.T
    for block in entry["blocks"]:
        covariance[np.ix_(block["local"], block["local"])] = np.array(block["covariance"], dtype=float)
    return covariance
