"""The one interface to a kind of likelihood. A log-likelihood is a sum of terms."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Flag, auto
from typing import Any, ClassVar

import numpy as np

from .._errors import Failure
from .._model.model import Model
from .differences import central_gradient, steps_for


class Trait(Flag):
    """What a term offers or lacks. Code that uses terms asks for these, never for a class or a method."""

    MEAN_CURRENT = auto()  # It predicts and simulates a current, which least squares can check.
    KALMAN_FILTER = auto()  # It has `filter`, with residuals, and `core`, which can work in segments.
    LEAST_SQUARES = auto()  # It ignores channel noise, so only the sandwich gives its intervals.
    NO_MEMORY = auto()  # It ignores the correlation between intervals.
    CLAMPS = auto()  # It holds back an update that would make an occupancy negative.
    NOT_A_DENSITY = auto()  # Its integral over the priors is no evidence.
    MAY_SKIP_STEPS = auto()  # It may reject an observation or fail to converge, which only `value` counts.
    GRADIENT_BY_DIFFERENCES = auto()
    EIGENBASIS = auto()  # `Options.rough` makes it cheaper for a large scheme.


class Term(ABC):
    """The log-likelihood of some of the data.

    Every method takes all of the model's parameters, fixed ones too, in the order of the model file. Where
    the value cannot be computed, the batch methods give −inf and the others raise Failure.
    """

    kind: ClassVar[str]  # its key in the tables of checks and of a report's sections
    traits = Trait(0)
    work: float  # the rough cost of one gradient, in units that do not depend on the machine
    # A likelihood sets these, to say where in it the term stands.
    slots: np.ndarray  # the slots that hold its parameter values
    name = ""  # of its first recording, and of the sweep if it has only one of them
    first_sweep = 0  # among those of that recording

    def __init__(self, model: Model, data: Sequence[Any], levels: np.ndarray) -> None:
        self.model, self.data = model, data
        self.levels = levels  # the distinct sets of stimuli, which a Failure refers to by index
        self.uses = np.ones(len(model.parameters), dtype=bool)  # the parameters that the term depends on

    def located(self, failure: Failure) -> Failure:
        """The failure, with any sweep that it names counted from the start of the recording."""
        if failure.cause == "not_finite":
            failure.index += self.first_sweep
        return failure

    def check(self, x: np.ndarray) -> None:
        """Raise Failure if the model is invalid at some stimulus level of the data."""
        self.value(x)

    @abstractmethod
    def value(self, x: np.ndarray, threads: int = 1) -> tuple:
        """The log-likelihood and its counts, as the fields of a Tally."""

    @abstractmethod
    def batch(self, rows: np.ndarray, threads: int) -> np.ndarray:
        """The log-likelihood of each row."""

    @abstractmethod
    def predict(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Each observation's "loglik" and, with a mean current, its "mean", "variance" and "occupancy"."""

    def simulate(self, x: np.ndarray, rng: "np.random.Generator") -> Iterator[Any]:
        """With a mean current, a random repeat of each item of `data`."""
        raise NotImplementedError

    def value_and_gradient(self, x: np.ndarray, threads: int = 1) -> tuple[float, np.ndarray]:
        """This uses central differences. Terms that have a reverse pass override it."""
        parameters = self.model.parameters.values()
        steps = steps_for(
            x,
            np.array([p.value for p in parameters]),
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
