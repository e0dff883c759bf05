"""What a scheme does at a constant stimulus: its open probability, and how its current relaxes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from .. import _checks as check
from .. import _native
from .._errors import InputError, listed
from .._frozen import Frozen
from .._likelihood.kinetics import evaluate, explaining
from .._likelihood.macroscopic.prediction import conducting
from .._model.model import Model
from .._model.parameter import split_copy
from .._printing import cell, text_table
from .fit import Fit
from .propagation import Coordinates

_WORST_CONDITION = 1e6  # Beyond this, the amplitudes are huge numbers that cancel.


@dataclass(frozen=True, eq=False, repr=False)
class Relaxations(Frozen):
    """The result of `relaxations`, in the model's units. Printing it gives a table.

    At a time t after the step, the channels' mean current is `steady` plus the sum of
    ``amplitudes * exp(-t / time_constants) * cos(2 * pi * frequencies * t + phases)``.

    Attributes
    ----------
    time_constants
        From the slowest to the fastest.
    amplitudes
        The current of each component at the step. It is NaN for components with equal time constants in a
        row, whose relaxation is not a sum of exponentials.
    frequencies, phases
        These are zero unless a cycle that breaks microscopic reversibility makes a component oscillate.
    steady
        The current in the end. Like the amplitudes, it leaves out the baseline.
    open_probability
        The probability in the end of the states that carry a current.
    units
        The units of ``"time"`` and ``"current"``.
    low, high
        For a fit, the ends of the interval of each of the above, as two more `Relaxations`. Otherwise None.
    """

    time_constants: np.ndarray
    amplitudes: np.ndarray
    frequencies: np.ndarray
    phases: np.ndarray
    steady: float
    open_probability: float
    units: Mapping[str, str]
    low: "Relaxations | None" = None
    high: "Relaxations | None" = None

    def __repr__(self) -> str:
        time, current = self.units["time"], self.units["current"]

        def text(name: str, index: Any = ()) -> str:
            value, *ends = (
                cell(float(np.array(getattr(x, name))[index])) for x in (self, self.low, self.high) if x
            )
            return f"{value} ({' to '.join(ends)})" if ends else value

        rows = [[f"time constant ({time})", f"amplitude ({current})", ""]]
        for index, frequency in enumerate(self.frequencies):
            note = f"oscillates at {frequency:.3g} per {time}" if frequency else ""
            rows.append([text("time_constants", index), text("amplitudes", index), note])
        return text_table([*rows, ["steady", text("steady"), f"open probability {text('open_probability')}"]])


def relaxations(
    model: Model | Fit,
    stimuli: Mapping[str, float] | None = None,
    *,
    before: Mapping[str, float] | None = None,
) -> Relaxations:
    """Compute the time constants and amplitudes with which the mean current relaxes after a step.

    The time constants are those of the eigenvalues of the rate matrix. No low-pass filter is applied.

    Parameters
    ----------
    model
        The scheme, or a fit, which also gives intervals and uses the first copy of a local parameter. If it
        has no number of channels, the currents are those of one channel.
    stimuli
        The level of every stimulus after the step, in the model's units. The default suits a model without
        any.
    before
        The levels before the step, at which the channels are in the model's initial state. By default every
        stimulus is zero, so give the holding potential of a voltage-gated channel.

    Returns
    -------
    Relaxations
        The `time_constants` with their `amplitudes`, and the `steady` current.

    Examples
    --------
    >>> macroir.relaxations(macroir.Model.load("two_state"), {"agonist": 5})
    time constant (s)  amplitude (pA)
    0.005              100
    steady             -100            open probability 0.5
    """
    if isinstance(model, Fit):
        return _with_intervals(model, partial(relaxations, stimuli=stimuli, before=before))
    check.instance(model, Model, "model")
    rates = model.rate_matrix(stimuli)
    start = _initial_occupancy(
        model, dict.fromkeys(model.stimuli, 0.0) | check.table(before, "before", model.stimuli)
    )
    level = np.array([[(stimuli or {})[name] for name in model.stimuli]], dtype=float)
    count, unitary = (rows[0] for rows in evaluate(model, level, "channels", "currents"))
    currents, end = (count if "channels" in model.recording else 1.0) * unitary, _limit(rates, start)

    # Each group of states that cannot be left has one zero eigenvalue, which is no relaxation.
    eigenvalues, left, right = linalg.eig(rates, left=True)
    kept = np.argsort(np.abs(eigenvalues))[len(closed_classes(rates)) :]
    kept = kept[eigenvalues[kept].imag >= 0]
    kept = kept[np.argsort(-eigenvalues[kept].real)]
    overlaps = np.abs(np.sum(left.conj() * right, axis=0))
    weights = ((start - end) @ right * np.linalg.lstsq(right, currents, rcond=1e-15)[0])[kept]
    weights[overlaps[kept] < 1 / _WORST_CONDITION] = np.nan
    oscillates = eigenvalues[kept].imag > 1e-6 * np.abs(eigenvalues[kept].real)
    # A complex eigenvalue stands for its conjugate too.
    weights *= np.where(eigenvalues[kept].imag > 0, 2, 1)
    with np.errstate(divide="ignore"):
        time_constants = 1 / np.abs(eigenvalues[kept].real)
    return Relaxations(
        time_constants=time_constants,
        amplitudes=np.where(oscillates, np.abs(weights), weights.real),
        frequencies=np.where(oscillates, eigenvalues[kept].imag / (2 * np.pi), 0),
        phases=np.where(oscillates, np.angle(weights), 0),
        steady=float(end @ currents),
        open_probability=float(end @ conducting(model)),
        units=dict(model.units),
    )


def _with_intervals(fit: Fit, measure: Callable[[Model], Relaxations]) -> Relaxations:
    found, slots = measure(fit.model), fit._slots()
    used = np.setdiff1d(slots.coordinates[slots.first_copies], -1)
    coordinates, square = Coordinates.of(fit.model, fit.values).only(used), np.ix_(used, used)
    names = [split_copy(name)[0] for name in coordinates.names]
    keys, count = ("time_constants", "amplitudes", "frequencies", "phases"), len(found.time_constants)

    def function(point: np.ndarray) -> np.ndarray:
        other = measure(fit.model.with_values(dict(zip(names, coordinates.natural(point), strict=True))))
        if len(other.time_constants) != count:  # Two components have begun or ceased to oscillate.
            return np.full(4 * count + 2, np.nan)
        return np.hstack([*(getattr(other, key) for key in keys), other.steady, other.open_probability])

    covariance, width = fit._spread(fit.level)
    slopes = coordinates.jacobian(function, fit.covariance[square])
    low, high = (
        replace(
            found,
            **dict[str, Any](zip(keys, end[:-2].reshape(4, count), strict=True)),
            steady=float(end[-2]),
            open_probability=float(end[-1]),
        )
        for end in coordinates.intervals(function, slopes, covariance[square], width)
    )
    return replace(found, low=low, high=high)


def open_probability(model: Model, stimuli: Mapping[str, ArrayLike] | None = None) -> np.ndarray:
    """Compute the probability at equilibrium of the states that carry a current.

    Parameters
    ----------
    model
        The scheme, such as the `model` of a fit.
    stimuli
        For every stimulus, a level or an array of levels in the model's units. The default suits a model
        without any.

    Returns
    -------
    numpy.ndarray
        In the shape of the levels. Where the equilibrium is not unique, it is the one that is reached from
        the model's initial state.

    Examples
    --------
    >>> macroir.open_probability(macroir.Model.load("two_state"), {"agonist": [0, 5, 45]}).round(3).tolist()
    [0.0, 0.5, 0.9]
    """
    check.instance(model, Model, "model")
    given = {
        name: check.floats(levels, name)
        for name, levels in check.table(stimuli, "stimuli", model.stimuli).items()
    }
    try:
        levels = np.broadcast(0, *given.values())
    except ValueError:
        raise InputError(f"stimuli: the levels of {listed(given)} differ in number") from None
    found = []
    for _, *level in levels:
        at = dict(zip(given, level, strict=True))
        found.append(_limit(model.rate_matrix(at), _initial_occupancy(model, at)) @ conducting(model))
    return np.reshape(found, levels.shape)


def _initial_occupancy(model: Model, stimuli: Mapping[str, float]) -> np.ndarray:
    """The occupancy with which the likelihood would start a sweep at these stimuli."""
    model.rate_matrix(stimuli)  # This checks the levels.
    levels = np.array([[stimuli[name] for name in model.stimuli]], dtype=float)
    with explaining(model, levels):
        return _native.core.initial(model._scheme, model._vector(), levels)[0]


def closed_classes(rates: np.ndarray) -> list[np.ndarray]:
    """The groups of states that lead to each other and to no other state."""
    count, labels = connected_components(rates > 0, connection="strong")
    groups = [labels == label for label in range(count)]
    return [np.flatnonzero(group) for group in groups if not (rates[group][:, ~group] > 0).any()]


def _limit(rates: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The occupancy after an infinite time, by squaring the matrix of one step of the uniformised chain."""
    step = np.eye(len(rates)) + rates / (2 * np.abs(rates.diagonal()).max() or 1)
    for _ in range(200):
        step = step @ step
        step /= step.sum(axis=1, keepdims=True)
    return start @ step
