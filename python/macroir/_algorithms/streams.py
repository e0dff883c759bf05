"""Named streams of random numbers.

Each task draws from a stream of its own, which depends on the seed, the purpose and the task's place in the
algorithm. A result therefore does not depend on where or in what order the tasks run.
"""

from dataclasses import dataclass
from enum import Enum, unique

import numpy as np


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
    # (8,) belongs to the annealing of the first release.
    PARTICLES = (9,)  # stage, replicate
    CORRECTION = (10,)  # attempt
    NEARBY = (11,)  # chain, round

    def at(self, seed: int, *indices: int) -> Stream:
        """The stream for this use, seed and place."""
        return Stream((seed, *self.value, *indices))


# The symmetries of a target are a fact about it, so the test for them does not depend on the seed.
SYMMETRY_PROBE = Stream((0,))
