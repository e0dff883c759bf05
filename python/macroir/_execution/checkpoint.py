"""A folder in which a long run keeps each finished task, so that it can resume after being killed."""

import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from .. import _checks as check
from .. import _legacy
from .._errors import InputError, warn
from .._files import PathLike, as_path, reading_document, replacing, write_document
from .._fingerprint import digest

Result = dict[str, np.ndarray]

_REVISION = 2  # the highest `revision` of any task; a checkpoint that states none has 1
_CHECKSUM = "checksum"


class Checkpoint:
    """A folder with checkpoint.json, which says what the work is for, and a file task-KEY.npz for each task.

    Parameters
    ----------
    folder
        Where the files are kept. It is refused if it holds tasks of another run.
    fingerprint
        The fingerprint of the model, the data and the method.
    earlier
        The fingerprints that earlier releases gave them. These are computed only if they are needed.
    probe
        One value of the log posterior, which shows whether this version still computes the same function.
    """

    def __init__(
        self, folder: PathLike, *, fingerprint: str, probe: float, earlier: Iterable[str] = ()
    ) -> None:
        self.folder = as_path(folder)
        manifest, self._body = self.folder / "checkpoint.json", {"fingerprint": fingerprint, "probe": probe}
        self._unread = {path.name for path in self.folder.glob("task-*.npz")}
        started, self._revision = bool(self._unread), _REVISION
        if started and not manifest.exists():
            raise InputError(
                f"{folder}: checkpoint.json is missing, so its tasks cannot be trusted; delete the folder"
            )
        if manifest.exists():
            with reading_document(manifest, "checkpoint") as body:
                advice = "choose another folder, or delete this one"
                if started and body["fingerprint"] != fingerprint and body["fingerprint"] not in earlier:
                    raise InputError(
                        f"this checkpoint was made for other data, another model or another method; {advice}"
                    )
                if started and not math.isclose(
                    probe, -math.inf if body["probe"] is None else body["probe"], rel_tol=1e-6
                ):
                    raise InputError(
                        "this checkpoint was made by a version of macroir that computed other "
                        f"values; {advice}"
                    )
                if started:
                    self._revision = check.integer(body.get("revision", 1), "revision")
                    self._body["fingerprint"] = body[
                        "fingerprint"
                    ]  # It says if the tasks all have checksums.
        if not started:
            self._write_manifest()

    def expect(self, revision: int) -> None:
        """Say once if tasks of this revision are about to replace some that an earlier release saved."""
        if revision > self._revision and self._unread:
            self._write_manifest()
            warn(
                "older-checkpoint",
                f"{self.folder}: an earlier release made this checkpoint, and some methods have changed. "
                "The tasks that they affect are redone, and the others are reused",
            )

    def _write_manifest(self) -> None:
        self._revision = _REVISION
        write_document(self.folder / "checkpoint.json", "checkpoint", self._body | {"revision": _REVISION})

    def get(self, key: str) -> Result | None:
        """A task's saved result. It is None if the file is absent or damaged, and the task is then rerun."""
        self._unread.discard(f"task-{key}.npz")
        try:
            with open(self.folder / f"task-{key}.npz", "rb") as file, np.load(file) as stored:
                result = dict(stored)
            if _CHECKSUM not in result and _legacy.is_legacy(str(self._body["fingerprint"])):
                return result
            return result if result.pop(_CHECKSUM) == _checksum(key, result) else None
        except Exception:  # A damaged archive fails in a dozen ways, in zipfile, zlib and NumPy.
            return None

    def put(self, key: str, result: Result) -> None:
        """Save a task's result, atomically."""
        with replacing(self.folder / f"task-{key}.npz") as temporary:
            np.savez(temporary, **cast(Any, result | {_CHECKSUM: _checksum(key, result)}))


def _checksum(key: str, result: Result) -> str:
    """It covers the key too, so that a file which was copied over another task's is not trusted."""
    return digest(key, [(name, np.shape(a), np.ravel(a)) for name, a in sorted(result.items())])


def discard(folders: Iterable[Path]) -> None:
    """Remove a finished run's checkpoints, and nothing else that may be in their folders."""
    for folder in folders:
        for path in [*folder.glob("task-*.npz"), folder / "checkpoint.json"]:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            folder.rmdir()
