"""Single passes over a long trace, chunk by chunk on all the workers, for its residuals and gradients."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._algorithms.target import Target
from .._algorithms.tasks import Task
from .._data.parts import is_long
from .._diagnostics.data import LongResiduals
from .._diagnostics.sums import ResidualSums
from .._execution.runner import check_stop
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.macroscopic.chunks import Chunks, chunk_edges
from .job import Job
from .target import LikelihoodTarget

_MOST_TASKS, _LEAST_CHUNKS = 256, 4


def takes_chunks(like: CompiledLikelihood) -> bool:
    return like.kinds == ["current"] and is_long(like.data)


def _shares(edges: np.ndarray) -> list[np.ndarray]:
    """The edges of the chunks of each task."""
    step = max(_LEAST_CHUNKS, len(edges) // _MOST_TASKS)
    return [edges[first : first + step + 1] for first in range(0, len(edges) - 1, step)]


@dataclass(frozen=True, eq=False)
class _Residuals(Task[ResidualSums]):
    vector: np.ndarray
    edges: np.ndarray

    stored_name = "_residual_sums"
    result_type = ResidualSums
    divides = False

    def run(self, target: Target) -> ResidualSums:
        assert isinstance(target, LikelihoodTarget)
        chunks, sums = Chunks(target.like, self.vector), []
        for rows in pairwise(self.edges.tolist()):
            check_stop()
            sums.append(ResidualSums.of(chunks.filtered(*rows)))
        return ResidualSums.joined(sums)


def long_residuals(job: Job, vector: np.ndarray) -> LongResiduals | None:
    """What the checks need to know of all the residuals, or None if those fit in memory."""
    if not takes_chunks(job.like):
        return None
    edges, chunks = chunk_edges(job.like), Chunks(job.like, vector)
    tasks = [_Residuals(vector, share) for share in _shares(edges)]
    sums = ResidualSums.joined(job.stage("checking the residuals", job.target, tasks))
    first, end = edges[sums.largest.argmax() :][:2].tolist()
    tally = job.like.explained_tally(vector, **job.target.division())
    return LongResiduals(sums, chunks.filtered(first, end), chunks.sweep_at(first), tally)


@dataclass(frozen=True, eq=False)
class _Slopes:
    gradients: np.ndarray  # (chunks, vectors, the model's parameters)


@dataclass(frozen=True, eq=False)
class _Gradients(Task[_Slopes]):
    vectors: np.ndarray
    edges: np.ndarray

    stored_name = "_chunk_gradients"
    result_type = _Slopes
    divides = False

    def run(self, target: Target) -> _Slopes:
        assert isinstance(target, LikelihoodTarget)
        chunks, found = Chunks(target.like, self.vectors[0]), []
        for rows in pairwise(self.edges.tolist()):
            check_stop()
            found.append(chunks.gradients(rows[0], rows[1], self.vectors))
        return _Slopes(np.array(found))


def block_gradients(job: Job, points: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """By block and point, the gradient of the block's log-likelihood by each family's member that it uses."""
    like, space, edges = job.like, job.target.space, chunk_edges(job.like, starts)
    vectors = like.slots.rows(space.natural(points))
    results = job.stage("comparing stretches", job.target, [_Gradients(vectors, s) for s in _shares(edges)])
    gradients = np.concatenate([result.gradients for result in results])
    gradients = np.add.reduceat(gradients, np.searchsorted(edges, starts))[
        ..., np.unique(like.slots.columns[like.slots.free])
    ]
    # A value that is held has the coordinate −1, and so the factor 0.
    factors = np.pad(np.where(space.log_scale, space.natural(points), 1), ((0, 0), (0, 1)))
    return gradients * factors[:, job.target.coordinates_at(starts)].swapaxes(0, 1)
