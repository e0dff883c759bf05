"""What the core computes from a model alone, and the words for its failures."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .. import _native
from .._errors import Failure
from .._model.model import Model


def source_of(model: Model) -> str:
    """What a message calls the model: its file, or else its name."""
    return model._source or model.name


@contextmanager
def explaining(model: Model, levels: np.ndarray) -> Iterator[None]:
    """Turn a failure of the core at these levels of the stimuli into an InputError in the model's terms."""
    try:
        yield
    except Failure as failure:
        raise model._error(failure, levels) from None


def evaluate(model: Model, levels: np.ndarray, *entries: str, vector: np.ndarray | None = None) -> list:
    """Entries of the compiled scheme, such as "currents", each with a row for each row of `levels`."""
    scheme = model._scheme
    registers = _native.core.registers(scheme, model._vector() if vector is None else vector, levels)
    return [registers[:, getattr(scheme, entry)] for entry in entries]
