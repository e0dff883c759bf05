"""A beam search over graphs, which keeps the best few of each size.

A neighbour gets one ascent from its parent's rates. Before a scheme becomes a parent itself, it gets some
random starts, and each rate's dependence on the voltage and each extra term is tried with and without.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..._algorithms.modes import Mode
from ..._algorithms.search import Hop
from ..._algorithms.target import Target
from ..._algorithms.tasks import Task
from ..._errors import Failure, InputError
from ..._likelihood.compiled import CompiledLikelihood
from ..job import Job
from ..target import LikelihoodTarget
from .graphs import Graph, Limits, Rate, neighbours, state_names
from .models import Setting, with_fitted_rates

_BEAM = 3  # schemes of each size
_RANDOM_STARTS = 12
_RUNNERS_UP = 20  # that get random starts at the end, since a good graph may have had a poor ascent
_MOST_TRIES = 4  # ascents of one graph, from different parents
_MOST_PARENTS = 6  # of one size, apart from its best


@dataclass(frozen=True, eq=False)
class Candidate:
    """`values` has the parameters that are no rates. `score` is the log-likelihood less BIC's penalty."""

    graph: Graph
    extras: tuple[str, ...] = ()
    values: dict[str, float] = field(default_factory=dict)
    score: float = -math.inf

    def likelihood(self, setting: Setting, like: CompiledLikelihood) -> tuple[CompiledLikelihood, np.ndarray]:
        """That of its own model for the same data, and its vector there."""
        own = CompiledLikelihood(setting.model(self.graph, self.extras), like.data, like.options)
        return own, own.slots.vector({name: x for name, x in self.values.items() if name in own.names})

    def to_text(self) -> str:
        rates = [[*step, *rate] for step, rate in self.graph.rates.items()]
        return json.dumps([self.graph.is_open, rates, self.extras, self.values, self.score])

    @classmethod
    def from_text(cls, text: str) -> "Candidate":
        is_open, rates, extras, values, score = json.loads(text)
        graph = Graph(tuple(is_open), {(i, j): Rate(*rate) for i, j, *rate in rates})
        return cls(graph, tuple(extras), values, score)


def climbed(
    start: Candidate,
    setting: Setting,
    like: CompiledLikelihood,
    to_beat: float,
    starts: int = 1,
    seed: int = 0,
) -> Candidate:
    """The candidate after an ascent and any random starts. An ascent ends once it cannot beat that score."""
    try:
        own, vector = start.likelihood(setting, like)
        target, penalty = LikelihoodTarget(own, priors=False), len(own.names) * math.log(like.observed) / 2
        point = target.clip(target.space.point(vector[own.slots.free]))
        best = Mode(to_beat + penalty, point=point)
        hop = Hop(seed, chain=0, round=0, centre=point, scales=target.hints.scales, best=best, ascents=starts)
        ends = hop.run(target)
        values = target.space.named(ends.points[ends.values.argmax()])
        graph = with_fitted_rates(start.graph, setting, own, own.slots.vector(values))
    except (InputError, Failure):
        return replace(start, score=-math.inf)
    names = state_names(graph)
    of_rates = {f"{letter}_{names[i]}_{names[j]}" for i, j in graph.rates for letter in "kb"}
    others = {name: x for name, x in values.items() if name not in of_rates}
    return Candidate(graph, start.extras, others, float(ends.values.max() - penalty))


def _toggled(candidate: Candidate, choice: str | tuple[int, int]) -> Candidate:
    """With or without an extra term, or a rate's dependence on the voltage."""
    if isinstance(choice, str):
        return replace(candidate, extras=tuple(sorted({*candidate.extras} ^ {choice})))
    graph = candidate.graph
    rate = graph.rates[choice]._replace(slope=0.0 if graph.rates[choice].slope is None else None)
    return replace(candidate, graph=replace(graph, rates=graph.rates | {choice: rate}))


@dataclass(frozen=True, eq=False)
class _Outcome:
    text: np.ndarray  # of bytes, since a checkpoint holds only numbers


def _stored(candidate: Candidate) -> _Outcome:
    return _Outcome(np.frombuffer(candidate.to_text().encode(), np.uint8))


@dataclass(frozen=True, eq=False)
class _Try(Task[_Outcome]):
    """Fits one candidate to the data of the job's target. With a seed, it does so thoroughly."""

    setting: Setting
    start: Candidate
    to_beat: float
    seed: int | None

    stored_name = "_scheme"
    result_type = _Outcome
    divides = False

    def stored_key(self) -> tuple:
        return self.start.to_text(), self.to_beat, self.seed, repr(self.setting)

    def run(self, target: Target) -> _Outcome:
        assert isinstance(target, LikelihoodTarget)
        setting, like = self.setting, target.like
        if self.seed is None:
            return _stored(climbed(self.start, setting, like, self.to_beat))
        best = climbed(self.start, setting, like, -math.inf, 1 + _RANDOM_STARTS, self.seed)
        choices = [*setting.extras, *(best.graph.rates if setting.voltage else ())]
        for _ in range(3):
            before = best
            for choice in choices:
                other = climbed(_toggled(best, choice), setting, like, best.score)
                best = other if other.score > best.score else best
            if best is before:
                break
        return _stored(best)


class Beam:
    """The state of a search, which is whole after every round, and so can be read after an interrupt."""

    def __init__(self, job: Job, setting: Setting, limits: Limits) -> None:
        self.job, self.setting, self.limits = job, setting, limits
        self.found: dict[tuple, Candidate] = {}  # the best fit of each graph
        self._tries: Counter[tuple] = Counter()
        self._thorough: dict[tuple, float] = {}  # the score after the latest thorough fit
        self._expanded: dict[tuple, tuple[float, int]] = {}  # the score then, and the largest child allowed

    def ranked(self, size: int | None = None) -> list[Candidate]:
        some = (c for c in self.found.values() if size in (None, c.graph.size) and math.isfinite(c.score))
        return sorted(some, key=lambda candidate: -candidate.score)

    def fitted(self, candidate: Candidate, rank: int) -> tuple[CompiledLikelihood, dict[str, float]]:
        """The likelihood of a candidate's model with its fitted values, and the values of every copy."""
        like, vector = candidate.likelihood(self.setting, self.job.like)
        model = self.setting.model(candidate.graph, candidate.extras, f"scheme {rank}")
        model = model.with_values(like.slots.values_of(vector[like.slots.first_copies]))
        values = dict(zip(like.names, vector[like.slots.free].tolist(), strict=True))
        return CompiledLikelihood(model, like.data, like.options), values

    def fit(self, starts: Sequence[Candidate], thoroughly: bool) -> None:
        third = {
            k: [c.score for c in self.ranked(k)][_BEAM - 1 : _BEAM] for k in {c.graph.size for c in starts}
        }
        tasks = [
            _Try(
                self.setting,
                c,
                max(third[c.graph.size], default=-math.inf),
                self.job.seed + len(self._thorough) if thoroughly else None,
            )
            for c in starts
        ]
        label = f"{len(self.found):,} schemes so far" + "".join(
            f", BIC {-2 * c.score:.1f}" for c in self.ranked()[:1]
        )
        for outcome in self.job.stage(label, self.job.target, tasks):
            new = Candidate.from_text(outcome.text.tobytes().decode())
            old = self.found.setdefault(key := new.graph.key, new)
            self.found[key] = max(old, new, key=lambda candidate: candidate.score)
            if thoroughly:
                self._thorough[key] = self.found[key].score

    def rounds(self) -> Iterator[None]:
        """Go on until every scheme of the beam has been expanded."""
        while ranked := self.ranked():
            # A scheme two states larger than the best is worth a fit only if one state more has helped.
            size = ranked[0].graph.size
            largest = min(self.limits.states, max(3, size + 1))
            beams = [self.ranked(k)[:_BEAM] for k in range(max(2, size - 2), largest + 1)]
            parents = Counter(len(key[0]) for key in self._expanded)
            waiting = [
                candidate
                for beam in beams
                for candidate in beam[: 1 if beam and parents[beam[0].graph.size] >= _MOST_PARENTS else None]
                for score, grown in [self._expanded.get(candidate.graph.key, (-math.inf, 0))]
                if candidate.score > score + 2 or grown < min(largest, candidate.graph.size + 1)
            ]
            chosen = sorted(waiting, key=lambda candidate: -candidate.score)[:2]
            leading = chosen or ranked[:_RUNNERS_UP]
            if rough := [c for c in leading if c.score > self._thorough.get(c.graph.key, -math.inf) + 2]:
                self.fit(rough, thoroughly=True)
            elif not chosen:
                return
            else:
                self.fit([child for parent in chosen for child in self._children(parent, largest)], False)
            yield

    def _children(self, parent: Candidate, largest: int) -> Iterator[Candidate]:
        score, _ = self._expanded.get(parent.graph.key, (-math.inf, 0))
        is_repeat, self._expanded[parent.graph.key] = parent.score <= score + 2, (parent.score, largest)
        limits, setting = replace(self.limits, states=largest), self.setting
        for graph in neighbours(parent.graph, limits, setting.visible, bool(setting.voltage)):
            if self._tries[graph.key] < _MOST_TRIES and not (is_repeat and graph.size <= parent.graph.size):
                self._tries[graph.key] += 1
                yield replace(parent, graph=graph, score=-math.inf)
