"""The base class of the terms that a log-likelihood is the sum of."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._errors import Failure
from .._model.model import Model
from .differences import central_gradient, steps_for


class Term(ABC):
    """The log-likelihood of some of the data.

    Every method takes all of the model's parameters, fixed ones too, in the order of the model file. Where
    the value cannot be computed, the batch methods give −inf and the others raise Failure.
    """

    work: float  # the rough cost of one gradient, in units that do not depend on the machine

    first_sweep = 0  # among those of its recording, if the term holds only some of them

    def __init__(self, model: Model, levels: np.ndarray) -> None:
        self.model = model
        self.levels = levels  # the distinct sets of stimuli, which a Failure refers to by index
        self.uses = np.ones(len(model.parameters), dtype=bool)  # the parameters that the term depends on

    def located(self, failure: Failure) -> Failure:
        """The failure, with any sweep that it names counted from the start of the recording."""
        if failure.cause == "not_finite":
            failure.index += self.first_sweep
        return failure

    @abstractmethod
    def check(self, x: np.ndarray) -> None:
        """Raise Failure if the model is invalid at some stimulus level of the data."""

    @abstractmethod
    def value(self, x: np.ndarray, threads: int = 1) -> tuple:
        """The log-likelihood and its counts, as the fields of a Tally."""

    @abstractmethod
    def batch(self, rows: np.ndarray, threads: int) -> np.ndarray:
        """The log-likelihood of each row."""

    @abstractmethod
    def parts(self, x: np.ndarray) -> np.ndarray:
        """The log-likelihood of each interval or dwell."""

    def value_and_gradient(self, x: np.ndarray, threads: int = 1) -> tuple[float, np.ndarray]:
        """This uses central differences. Terms that have a reverse pass override it."""
        parameters = self.model.parameters.values()
        steps = steps_for(
            x,
            self.model._vector(),
            np.array([not p.fixed for p in parameters], dtype=bool) & self.uses,
            np.array([p.scale == "linear" for p in parameters], dtype=bool),
        )
        value = self.value(x)[0]
        return value, central_gradient(lambda rows: self.batch(rows, threads), x, value, steps)

    def batch_gradient(self, rows: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and the gradient of each row."""
        logliks, gradients = np.full(len(rows), -np.inf), np.zeros(rows.shape)
        for index, row in enumerate(rows):
            with suppress(Failure):
                logliks[index], gradients[index] = self.value_and_gradient(row, threads)
        return logliks, gradients


Terms = Sequence[tuple[Term, np.ndarray]]  # each with the slots that hold its parameter values
