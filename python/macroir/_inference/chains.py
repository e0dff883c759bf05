"""Runs each region's chains, a stretch at a time, until they agree."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .draws import ESS, RHAT, convergence
from .job import Job, generator
from .jumps import covering, run_jumps
from .nuts import run_chain
from .regions import Region, bulk_root

_STRETCH = 500  # draws of one task, and so of one checkpoint
_MOST_DRAWS = 3000

Run = dict[str, np.ndarray]  # arrays by chain and draw


@dataclass
class Chains:
    """The chains of one region."""

    region: Region
    run: Run
    jumping: tuple | None = None  # the arguments that run_jumps shares, once NUTS alone has failed
    ends: list[tuple[np.ndarray, float | None]] | None = None  # each chain's last point and its step

    @property
    def length(self) -> int:
        return self.run["lp"].shape[1]

    def checks(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's R-hat and effective sample size, in the worst of the mirror images."""
        rhat, ess = convergence(self.run["points"])
        return rhat[self.region.orders].max(axis=0), ess[self.region.orders].min(axis=0)

    def agree(self) -> bool:
        rhat, ess = self.checks()
        return bool(rhat.max() < RHAT and ess.min() > ESS)

    def missed_a_tail(self) -> bool:
        """Chains can agree because none has found it. The importance sample may have."""
        region = self.region
        beyond = region.distances(region.points) > region.distances(self.run["points"]).max()
        return bool(region.weights[beyond].sum() > 0.02)

    def begin_jumping(self) -> None:
        """What NUTS drew becomes the warm-up."""
        points = np.concatenate(self.run["points"])
        root = bulk_root(points, np.full(len(points), 1 / len(points)), self.region.root)
        mixture = covering(self.region, points, self.run["lp"].ravel())
        self.jumping = (
            self.region.centre,
            root,
            mixture,
            np.maximum(self.run["n_steps"].ravel(), 1).astype(int),
        )
        self.ends = [(chain[-1], None) for chain in self.run["points"]]
        self.run = {key: array[:, :0] for key, array in self.run.items()}

    def extend(self, stretches: list[Run]) -> None:
        self.run = {k: np.concatenate([a, [s[k] for s in stretches]], axis=1) for k, a in self.run.items()}
        self.ends = [(s["points"][-1], float(s["step"]) if "step" in s else None) for s in stretches]


def run_chains(
    job: Job, regions: list[Region], chains: int, tune: int, draws: int | None, accept: float
) -> list[Chains]:
    """Without a number of `draws`, each region goes on until its chains agree."""
    most = draws or _MOST_DRAWS
    with job.bar("sampling", 0) as bar:

        def stretch(task: Any, arguments: list[list[tuple]]) -> list[list[Run]]:
            bar.total += chains * len(arguments)
            found = job.runner.map(task, [own for group in arguments for own in group], bar.update)
            return [found[first : first + chains] for first in range(0, len(found), chains)]

        def nuts(index: int, done: int, starts: list[np.ndarray]) -> list[tuple]:
            region, count = regions[index], min(_STRETCH, most - done)
            shared = region.centre, region.root, min(tune, 80) if done else tune, count, accept
            return [
                ((job.seed, 3, index, c, done), region.orders, start, *shared)
                for c, start in enumerate(starts)
            ]

        def jumps(index: int, own: Chains) -> list[tuple]:
            count = min(_STRETCH, most - own.length)
            return [
                (
                    (job.seed, 5, index, c, own.length),
                    own.region.orders,
                    start,
                    *(own.jumping or ()),
                    step,
                    count,
                    accept,
                )
                for c, (start, step) in enumerate(own.ends or ())
            ]

        starts = [
            [_dispersed(job, r, generator(job.seed, 6, i, c)) for c in range(chains)]
            for i, r in enumerate(regions)
        ]
        first = stretch(run_chain, [nuts(index, 0, own) for index, own in enumerate(starts)])
        found = [
            Chains(r, {k: np.array([s[k] for s in own]) for k in own[0]})
            for r, own in zip(regions, first, strict=True)
        ]
        for own in found:
            if own.length == _STRETCH and (not own.agree() or own.missed_a_tail()):
                own.begin_jumping()
        while going := {
            index: own
            for index, own in enumerate(found)
            if own.length < most and (draws or not own.length or not own.agree())
        }:
            plain = {
                i: nuts(i, own.length, list(own.run["points"][:, -1]))
                for i, own in going.items()
                if not own.jumping
            }
            jumping = {i: jumps(i, own) for i, own in going.items() if own.jumping}
            for task, arguments in ((run_chain, plain), (run_jumps, jumping)):
                for index, stretches in zip(arguments, stretch(task, list(arguments.values())), strict=True):
                    found[index].extend(stretches)
    return found


def _dispersed(job: Job, region: Region, rng: np.random.Generator) -> np.ndarray:
    """A start away from the mode, so that R-hat has something to test, but not off in the wild."""
    centre = region.centre
    points = job.space.clip(
        centre + np.outer([1, 0.5, 0.2, 0.02], region.root @ rng.standard_normal(len(centre)))
    )
    values = job.objective.values(points)
    return points[np.argmax(values >= values.max() - 3 * len(centre))]
