"""Measures the same quantities and curves on each cell's fit, with their variances."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ... import _checks as check
from ... import _native, _units
from ..._data.parts import is_long
from ..._errors import Failure, InputError, within
from ..._likelihood.compiled import CompiledLikelihood
from ..._likelihood.likelihood import compiled
from ..._likelihood.macroscopic.prediction import Predictor, conducting
from ..._likelihood.term import Trait
from ..._model.parameter import split_copy
from ..._results.curves import curves
from ..._results.fit import Fit
from ..._results.propagation import Coordinates
from ..._results.relaxations import closed_classes
from ..derived import Derived

_MOST_TIME_CONSTANTS = 10
_CURVE_POINTS = 15
# For each scale, the transformation, its derivative and its inverse.
SCALES: dict[str, tuple[Callable[[Any], Any], ...]] = {
    "linear": (np.asarray, np.ones_like, np.asarray),
    "log": (np.log, np.reciprocal, np.exp),
    "logit": (special.logit, lambda p: 1 / (p * (1 - p)), special.expit),
}


class Key(NamedTuple):
    """A quantity, or with a `level` one point of a curve. A scale of None is logarithmic if it can be."""

    name: str
    scale: str | None
    unit: str = ""
    level: float | None = None


Measurements = dict[Key, tuple[float, float]]  # each value, and its variance, which is NaN if it is vague
Values = Iterator[tuple[Key, float]]


class Quantities:
    """What is measured in a study, of which `like` has all the data."""

    def __init__(self, like: CompiledLikelihood, time_constants: Mapping[str, Any] | None) -> None:
        self.model = model = like.model
        self.asked: dict[str, np.ndarray] = {}
        if time_constants is not None:
            with within("`time_constants`"):
                given = check.table(time_constants, "the levels", model.stimuli)
                lists = [check.floats(levels, name).ravel().tolist() for name, levels in given.items()]
                for combination in itertools.islice(itertools.product(*lists), 1000):
                    at = dict(zip(given, combination, strict=True))
                    model.rate_matrix(at)
                    place = ", ".join(f"{name}={value:g}" for name, value in at.items())
                    self.asked[f"({place})" * bool(at)] = np.array([at[name] for name in model.stimuli])
        self.derived = list(dict.fromkeys(split_copy(name)[0] for name in Derived(like).uses))
        # The curves span the first stimulus that the study varies, with the others at their highest.
        levels = np.vstack([term.levels for term in like.terms])
        self.grid = np.empty((0, len(model.stimuli)))
        for index in np.flatnonzero(np.ptp(levels, axis=0))[:1]:
            name, unit = list(model.stimuli.items())[index]
            low, high = levels[:, index].min(), levels[:, index].max()
            if _units.kind(unit) != "voltage" and low >= 0:
                points = np.geomspace(
                    max(levels[levels[:, index] > 0, index].min() / 3, high / 1e4), high, _CURVE_POINTS
                )
            else:
                points = np.linspace(low, high, _CURVE_POINTS)
            self.grid = np.tile(levels.max(axis=0), (_CURVE_POINTS, 1))
            self.grid[:, index], self.points, self.against = points, points, _units.with_unit(name, unit)
        self.conducting = conducting(model)

    def measure(self, fit: Fit) -> Measurements:
        """The quantities of one cell. The copies of a local parameter are averaged on their scale."""
        like = compiled(fit.likelihood)  # type: ignore[arg-type]
        slots, names = like.slots, list(self.model.parameters)
        columns = np.unique(slots.columns[slots.free])
        weights = (slots.columns[slots.free] == columns[:, None]).astype(float)
        weights /= weights.sum(axis=1, keepdims=True)
        coordinates = Coordinates.of(fit.model, {names[c]: fit.model.values[names[c]] for c in columns})
        coordinates.point[:] = weights @ Coordinates.of(fit.model, fit.values).point
        first = slots.vector(fit.values)[slots.by_sweep[0]]
        currents = like.only(Trait.MEAN_CURRENT).data
        predictor = (
            Predictor(self.model, currents[:1], like.options.halvings)
            if currents and len(currents[0]) > 1 and not is_long(currents[:1])
            else None
        )
        zeros: dict[bytes, int] = {}

        def everything(point: np.ndarray) -> dict[Key, float]:
            vector = first.copy()
            vector[columns] = coordinates.natural(point)
            found = {
                Key(name, p.scale, p.unit or ""): value
                for name, value in zip(coordinates.names, vector[columns], strict=True)
                for p in [self.model.parameters[name]]
            }
            steady = self.model._steady(vector)
            found |= {Key(name, None): steady[self.model._scheme.derived[name]] for name in self.derived}
            with suppress(Failure):
                found.update(self._kinetics(vector, zeros))
            with suppress(InputError):
                values = dict(zip(coordinates.names, vector[columns].tolist(), strict=True))
                found.update(_summaries(predictor, values) if predictor else ())
            return found

        centre = everything(coordinates.point)
        if not any(key.name.startswith("peak") and key.level is not None for key in centre):
            predictor = None
        slopes = coordinates.jacobian(
            lambda point: np.array(
                [found.get(key, np.nan) for found in [everything(point)] for key in centre]
            ),
            weights @ fit.covariance @ weights.T,
        )
        # The sandwich is the larger if the scheme misfits, and the curvature may be if the blocks are few.
        variances = np.fmax(
            *(
                np.sum(weights @ c @ weights.T @ slopes * slopes, axis=0)
                for c in (fit.covariance, fit.sandwich_covariance)
            )
        )
        vague = {
            split_copy(name)[0] for name, e in {**fit.parameters, **fit.derived}.items() if not e.determined
        }
        return {
            key: (float(value), np.nan if key.name in vague else float(variance))
            for (key, value), variance in zip(centre.items(), variances, strict=True)
        }

    def _kinetics(self, vector: np.ndarray, zeros: dict[bytes, int]) -> Values:
        """The time constants and the open probability. `zeros` counts each level's zero eigenvalues."""
        model, unit = self.model, self.model.units["time"]
        levels = np.vstack([*self.asked.values(), self.grid])
        matrices = model._rate_matrices(vector, levels)
        taus = []
        for level, rates, speeds in zip(
            levels, matrices, np.sort(np.abs(np.linalg.eigvals(matrices).real)), strict=True
        ):
            if level.tobytes() not in zeros:
                zeros[level.tobytes()] = len(closed_classes(rates))
            taus.append(1 / np.maximum(speeds[zeros[level.tobytes()] :][:_MOST_TIME_CONSTANTS], 1e-300))
        for place, found in zip(self.asked, taus, strict=False):
            yield from ((Key(f"tau{rank}{place}", "log", unit), tau) for rank, tau in enumerate(found, 1))
        if not len(self.grid):
            return
        for level, found in zip(self.points, taus[len(self.asked) :], strict=True):
            for rank, tau in enumerate(found[:2], 1):
                yield Key(f"tau{rank} against {self.against}", "log", unit, level), tau
        if not model._scheme.occupancy.size:
            occupancy = _native.core.initial(model._scheme, vector, self.grid)
            for level, p in zip(self.points, occupancy @ self.conducting, strict=True):
                yield Key(f"open probability against {self.against}", "logit", "", level), p


def _summaries(predictor: Predictor, values: Mapping[str, float]) -> Values:
    """The points of `curves` for the scheme's own mean, if the recording is a family of steps."""
    for name, curve in curves(predictor.prediction(predictor.like.slots.vector(values))).items():
        if curve.against != "sweep" and name != "open probability":
            title = f"{curve.name} against {_units.with_unit(curve.against, curve.against_unit)}"
            for level, value in zip(curve.levels.tolist(), curve.model, strict=True):
                yield Key(title, "linear", curve.unit, float(f"{level:.3g}")), value
