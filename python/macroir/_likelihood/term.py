"""The one interface to a kind of likelihood. A log-likelihood is a sum of terms."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from enum import Flag, auto
from typing import Any, ClassVar

import numpy as np

from .._errors import Failure
from .._model.model import Model


class Trait(Flag):
    """What a term offers or lacks. Code that uses terms asks for these, never for a class or a method."""

    MEAN_CURRENT = auto()  # It predicts and simulates a current, which least squares can check.
    KALMAN_FILTER = auto()  # It has `filter`, with residuals.
    SEGMENTS = auto()  # Its `core` can work in segments, and share its tables between numbers of channels.
    WHOLE_CHANNELS = auto()  # It follows each of a few channels, more coarsely with `Options.rough`.
    LEAST_SQUARES = auto()  # It ignores channel noise, so only the sandwich gives its intervals.
    NO_MEMORY = auto()  # It ignores the correlation between intervals.
    CLAMPS = auto()  # It holds back an update that would make an occupancy negative.
    NOT_A_DENSITY = auto()  # Its integral over the priors is no evidence.
    MAY_SKIP_STEPS = auto()  # It may reject an observation or fail to converge, which only `value` counts.
    GRADIENT_BY_DIFFERENCES = auto()
    EIGENBASIS = auto()  # `Options.rough` makes it cheaper for a large scheme.
    GRID = auto()  # It interpolates the tables of a waveform, more coarsely with `Options.rough`.
    CIRCUIT = auto()  # It models a series resistance, in sub-steps that `Options.halvings` shortens.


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
    cell: str | None = None  # of that recording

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
        free = np.array([not p.fixed for p in parameters], dtype=bool) & self.uses
        linear = np.array([p.scale == "linear" for p in parameters], dtype=bool)
        steps = steps_for(x, np.array([p.value for p in parameters]), free, linear)
        value = self.value(x)[0]
        return value, central_gradient(lambda rows: self.batch(rows, threads), x, value, steps)

    def batch_gradient(self, rows: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and the gradient of each row."""
        logliks, gradients = np.full(len(rows), -np.inf), np.zeros(rows.shape)
        for index, row in enumerate(rows):
            with suppress(Failure):
                logliks[index], gradients[index] = self.value_and_gradient(row, threads)
        return logliks, gradients


def central_gradient(
    rows_to_values: Callable[[np.ndarray], np.ndarray], x: np.ndarray, value: float, steps: np.ndarray
) -> np.ndarray:
    """The gradient at x, where the function has this value, for a term that has no reverse pass.

    Entries whose step is zero are skipped. Where one side cannot be computed, the difference is one-sided.
    """
    moved = np.flatnonzero(steps)
    for attempt in range(6):
        shifts = np.diag(steps)[moved]
        above, below = rows_to_values(np.concatenate([x + shifts, x - shifts])).reshape(2, -1)
        # In small units, such as amperes, a step may span many standard deviations. The second difference
        # shows that, and the step is then shortened.
        bend = np.abs(above + below - 2 * value)
        wide = np.isfinite(bend) & (bend > 1e-2 + 1e-9 * abs(value))
        if attempt == 5 or not wide.any():
            break
        steps = steps.copy()
        steps[moved[wide]] *= np.maximum(np.sqrt(1e-4 / bend[wide]), 1e-4)
    sides = np.isfinite(above).astype(int) + np.isfinite(below)
    if not sides.all():
        raise Failure("gradient", np.nan, -1, moved[sides == 0][0])
    gradient = np.zeros(len(x))
    rise = np.where(np.isfinite(above), above, value) - np.where(np.isfinite(below), below, value)
    gradient[moved] = rise / (sides * steps[moved])
    return gradient


def steps_for(x: np.ndarray, typical: np.ndarray, free: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Steps in proportion to x, with a lower limit for a parameter that may pass through zero."""
    least = 1e-2 * np.where(typical == 0, 1, np.abs(typical))
    return 1e-5 * free * np.where(linear | (x == 0), np.maximum(np.abs(x), least), np.abs(x))
