"""Guards calls to other libraries' readers."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError, MacroirWarning, MissingExtra, optional
from ..._files import check_unpacked_size


@contextmanager
def foreign_reader(library: str, kind: str) -> Iterator[None]:
    """Turn any exception of the `library` into an InputError. `kind` names the format: "an NWB file".

    The error does not call the file damaged, because a library also fails on sound files that it does not
    support. The library's warnings are hidden, and any change that it makes to NumPy's print options is
    undone.
    """
    try:
        with warnings.catch_warnings(), np.printoptions():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", MacroirWarning)
            yield
    except (InputError, MissingExtra):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:300]}"
        raise InputError(f"{library} cannot read it as {kind} ({cause})") from None


def check_hdf5(path: Path) -> None:
    """Refuse an HDF5 file whose arrays are far larger than itself, being compressed or never written."""
    sizes = []

    def add(_: str, item: Any) -> None:
        if hasattr(item, "dtype"):
            sizes.append(max(math.prod(item.shape or ()), math.prod(item.chunks or ())) * item.dtype.itemsize)

    with optional("h5py", "formats").File(path, "r") as content:
        content.visititems(add)
    check_unpacked_size(sum(sizes), path.stat().st_size, read_whole=False)
