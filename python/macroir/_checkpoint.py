"""A folder in which a long run keeps each finished task, so that it can resume after being killed."""

import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from ._errors import InputError
from ._files import PathLike, as_path, reading_document, replacing, write_document

Result = dict[str, np.ndarray]


class Checkpoint:
    """`mark` is the fingerprint of the model, the data and the method.

    A task's key is that of its own inputs.
    """

    def __init__(self, folder: PathLike, mark: str) -> None:
        self.folder = as_path(folder)
        manifest = self.folder / "checkpoint.json"
        if not manifest.exists():
            if any(self.folder.glob("task-*.npz")):
                raise InputError(
                    f"{folder}: checkpoint.json is missing, so its tasks cannot be trusted; delete the folder"
                )
            write_document(manifest, "checkpoint", {"fingerprint": mark})
        with reading_document(manifest, "checkpoint") as body:
            if body["fingerprint"] != mark:
                raise InputError(
                    "this checkpoint was made for other data, another model or another method; "
                    "choose another folder, or delete this one"
                )

    def get(self, key: str) -> Result | None:
        try:
            with (
                open(self.folder / f"task-{key}.npz", "rb") as file,
                np.load(file, allow_pickle=False) as stored,
            ):
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None  # absent or damaged, and so simply done again

    def put(self, key: str, result: Result) -> None:
        with replacing(self.folder / f"task-{key}.npz") as temporary:
            np.savez(temporary, **cast(Any, result))


def discard(folder: Path) -> None:
    """Remove a finished run's checkpoints, and nothing else that may be in their folders."""
    for manifest in sorted(folder.glob("**/checkpoint.json"), reverse=True):
        for path in [*manifest.parent.glob("task-*.npz"), manifest]:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            manifest.parent.rmdir()
    with suppress(OSError):
        folder.rmdir()
