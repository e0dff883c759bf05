"""How an algorithm hands out independent pieces of work, and reports its progress.

An algorithm describes each piece as a `Task` and passes a list of them to a `TaskMap`. The default map runs
them in turn. A caller can supply one that runs them in parallel, saves their results or draws a progress bar.

Each task draws random numbers from a `Stream` of its own, which depends on the seed, the purpose and the
task's place in the algorithm. A result therefore does not depend on where or in what order the tasks run.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import Field, dataclass, fields
from enum import Enum, unique
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from .target import Target

Result = TypeVar("Result")


class Task(ABC, Generic[Result]):
    """A frozen dataclass whose result depends only on its fields and the target.

    A checkpoint finds a saved result by `stored_name` and `stored_key`, and holds one array for each field
    of the result. So that old checkpoints resume, these three must not change. To rename a field of a
    result, give it ``metadata={"stored_as": old_name}``. If a result changes its meaning, give the task a
    new `stored_name` and the next `revision`, so that a run says why an older checkpoint saves it less.
    """

    stored_name: ClassVar[str]
    result_type: ClassVar[type]  # a frozen dataclass of arrays and numbers
    revision: ClassVar[int] = 1
    divides: ClassVar[bool] = True  # whether its work is evaluating the target, which workers could share

    @abstractmethod
    def run(self, target: Target) -> Result:
        """Do the work."""

    def stored_key(self: Any) -> tuple:
        """Everything but the target that the result depends on, as numbers, arrays and containers of them.

        By default these are the fields, whose order must then not change.
        """
        return tuple(getattr(self, field.name) for field in fields(self))

    def to_arrays(self, result: Any) -> dict[str, np.ndarray]:
        """A result as named arrays. Fields that are None are left out."""
        values = {_stored_as(field): getattr(result, field.name) for field in fields(result)}
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    def from_arrays(self, arrays: Mapping[str, np.ndarray]) -> Result:
        """The inverse of `to_arrays`."""
        values = {}
        for field in fields(self.result_type):
            if (array := arrays.get(_stored_as(field))) is not None:
                values[field.name] = array if array.ndim else array.item()
        return self.result_type(**values)


@dataclass(frozen=True, eq=False)
class Evaluated:
    """The result of several kinds of task: points, and the target's value at each."""

    points: np.ndarray
    values: np.ndarray


def _stored_as(field: Field) -> str:
    return field.metadata.get("stored_as", field.name)


class Progress:
    """Receives the progress of one stage of an algorithm. This default ignores it."""

    def advance(self, amount: int = 1) -> None:
        """Count work as done."""

    def expect(self, total: int) -> None:
        """Revise the total amount of work."""

    def note(self, text: str) -> None:
        """Show a few words about the state of the work."""


class TaskMap:
    """Runs tasks. This default runs them one after another, and shows no progress."""

    def __call__(
        self, target: Target, tasks: Sequence[Task[Result]], done: Callable[[], None] = lambda: None
    ) -> list[Result]:
        """The results of the tasks, in order. `done` is called as each one finishes."""
        results = []
        for task in tasks:
            results.append(task.run(target))
            done()
        return results

    def progress(self, label: str, total: int | None) -> AbstractContextManager[Progress]:
        """Begin a stage with `total` units of work, or None if the amount is not known."""
        return nullcontext(Progress())

    def expect(self, revision: int) -> None:
        """Note that the tasks to come differ from those of any checkpoint of a lower revision."""

    def stage(self, label: str, target: Target, tasks: Sequence[Task[Result]]) -> list[Result]:
        """Run a stage that consists of just these tasks."""
        with self.progress(label, len(tasks)) as progress:
            return self(target, tasks, progress.advance)


SERIAL = TaskMap()


@dataclass(frozen=True)
class Stream:
    """One reproducible sequence of random numbers."""

    key: tuple[int, ...]

    def generator(self) -> np.random.Generator:
        """A generator at the start of the sequence."""
        # NumPy ignores trailing zeros in a short seed, so the length keeps (1,) and (1, 0) apart.
        return np.random.default_rng([len(self.key), *self.key])


@unique
class Streams(Enum):
    """The uses of random numbers, each with the indices that `at` takes.

    The values fix every seeded result and are part of the keys of checkpoints. Add new ones; change none.
    """

    SEARCH = ()  # chain, round
    IMPORTANCE = (1,)  # stage, task
    NESTED = (2, 0)  # run
    NUTS = (3,)  # region, chain, first draw
    COMBINING_CHAINS = (4, 0, 0)
    JUMPS = (5,)  # region, chain, first draw
    CHAIN_STARTS = (6,)  # region, chain
    ANNEALING_STARTS = (7, 0)
    # (8,) is taken: older checkpoints have it in their keys.
    PARTICLES = (9,)  # stage, replicate
    CORRECTION = (10,)  # attempt
    NEARBY = (11,)  # chain, round

    def at(self, seed: int, *indices: int) -> Stream:
        """The stream for this use, seed and place."""
        return Stream((seed, *self.value, *indices))


# The symmetries of a target are a fact about it, so the test for them does not depend on the seed.
SYMMETRY_PROBE = Stream((0,))
