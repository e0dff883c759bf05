"""A dwell list matched to a model: each dwell's allowed states and stimuli, in the model's units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ... import _checks as check
from ... import _native, _units
from ..._data.dwells import Dwells, class_label
from ..._data.named import source_name
from ..._errors import Failure, InputError, shown, unknown, warn, within
from ..._model.model import Model
from ..layout import distinct_rows
from ..options import FIRST_DWELL, LAST_DWELL
from ..stimuli import find_stimuli


def as_model(
    scheme: Any,
    *,
    classes: Mapping[Any, Sequence[int]] | Sequence[Any] | None,
    initial: Any,
    time_unit: str | None,
) -> Model:
    """Return a model as it is, or make one from a rate matrix, with states called "0", "1" and so on."""
    if isinstance(scheme, Model):
        if classes is not None or initial is not None:
            raise InputError(
                "a model has its own classes and initial state; those arguments are for a bare rate matrix"
            )
        return scheme
    Q = check.rate_matrix(scheme, "the rate matrix")
    states = [str(index) for index in range(len(Q))]
    if (
        classes is None
        or isinstance(classes, str)
        or (not isinstance(classes, Mapping) and len(classes) != len(Q))
    ):
        raise InputError(
            "a bare rate matrix needs classes: a label for each state, "
            "or for each label the indices of its states"
        )
    if not isinstance(classes, Mapping):
        labels = [class_label(label) for label in classes]
        classes = {label: [i for i, of_state in enumerate(labels) if of_state == label] for label in labels}
    fractions = None if initial is None else check.occupancy(initial, "initial", len(Q))
    return Model(
        name="the rate matrix",
        reversible=False,
        states=states,
        units={"time": time_unit or "s"},
        rates={f"{i} -> {j}": Q[i, j] for i, j in np.argwhere(Q > 0)},
        classes={
            class_label(label): [str(index) for index in np.ravel(members)]
            for label, members in classes.items()
        },
        initial={} if fractions is None else {"occupancy": dict(zip(states, fractions, strict=True))},
    )


def without_resolution(dwells: Dwells) -> Dwells:
    """The list as it was stored, for the smoothers, with a warning if it had a resolution."""
    if (stored := dwells._stored) is None:
        return dwells
    warn(
        "missed-events",
        f"{source_name(dwells, 'the list')} has a resolution, but smooth does not correct for missed events. "
        "It uses the dwells as they were stored, and its log-likelihood is the uncorrected one",
    )
    return stored


def class_sets(model: Model) -> dict[str, np.ndarray]:
    """For each class label, a mask of the states that it allows. A gap has the label "" and allows all."""
    model._require_classes()
    sets = {class_label(label): np.isin(model.states, members) for label, members in model.classes.items()}
    return sets | {"": np.ones(len(model.states), dtype=bool)}


def class_states(model: Model, dwells: Dwells, label: str, dwell: int) -> np.ndarray:
    """The mask of the states that a label allows. An error points to `dwell`, which has that label."""
    known = class_sets(model)
    # A label may differ from the model's in letter case, unless two classes differ only in that.
    folded = {label.casefold(): allowed for label, allowed in known.items()}
    if label not in known and (label.casefold() not in folded or len(folded) < len(known)):
        raise InputError(
            f"{dwells._place(dwell)}: {unknown('class', label, model.classes)}; "
            "the model's [classes] say which states each label stands for"
        )
    return known.get(label, folded[label.casefold()])


def stimulus_levels(model: Model, dwells: Dwells, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of the model's stimuli in these dwells, as rows, and the row of each dwell."""
    names = list(dwells.stimuli)
    with within(dwells._source):
        columns, factors = find_stimuli(model, dwells)
    stimuli = [
        dwells.stimuli[names[column]][rows] * factor for column, factor in zip(columns, factors, strict=True)
    ]
    examples, level = distinct_rows(stimuli, len(rows))
    return np.array([column[examples] for column in stimuli]).reshape(len(stimuli), len(examples)).T, level


class Record:
    """The dwells of a record, sorted into kinds. A kind is one class at one level of the stimuli.

    Nothing here depends on the parameter values, so one Record serves a whole fit.

    Attributes
    ----------
    duration, kind
        Each dwell's length in the model's unit of time, and the index of its kind.
    first, last
        Mark the dwells that begin a sweep, and those that end one.
    sweep_end
        For each sweep, one past its last dwell.
    levels
        The distinct values of the model's stimuli, one row for each level.
    kind_level, sets
        For each kind, the index of its level and a mask of the states that it allows.
    starts_with_jump, ends_with_jump
        Whether each sweep begins at the instant of a jump between classes, and whether it ends at one.
    """

    def __init__(
        self, model: Model, dwells: Dwells, first_dwell: str = "initial", last_dwell: str = "cut"
    ) -> None:
        check.instance(dwells, Dwells, "dwells")
        self.model, self.dwells = model, dwells
        self.starts_with_jump = check.choice(first_dwell, "first_dwell", FIRST_DWELL) == "flux"
        self.ends_with_jump = check.choice(last_dwell, "last_dwell", LAST_DWELL) == "jump"
        count, class_codes = len(dwells.duration), dwells._codes
        self.levels, level = stimulus_levels(model, dwells, np.arange(count))
        with within(dwells._source):
            self.duration = dwells.duration * _units.factor(dwells.units.get("time"), model.units["time"])
        examples, self.kind = distinct_rows([class_codes, level], count)
        self.kind_level = level[examples]
        codes, first = np.unique(class_codes, return_index=True)
        by_code = {
            code: class_states(model, dwells, dwells._labels[code], dwell)
            for code, dwell in zip(codes, first, strict=True)
        }
        self.sets = np.array([by_code[code] for code in class_codes[examples]])
        self.last = np.append(np.diff(dwells.sweep) > 0, True)
        self.first = np.roll(self.last, 1)
        self.sweep_end = np.flatnonzero(self.last) + 1

    def occupancies(self, x: np.ndarray) -> np.ndarray:
        """Each sweep's initial occupancy, or its equilibrium occupancy if it starts with a jump."""
        levels, which = np.unique(self.kind_level[self.kind[self.first]], return_inverse=True)
        compiled = self.model._scheme
        if self.starts_with_jump:
            compiled = replace(compiled, occupancy=compiled.occupancy[:0])
        try:
            return _native.core.initial(compiled, x, self.levels[levels])[which]
        except Failure as failure:
            # The core counts only the levels that it was given, but the message needs the record's index.
            failure.level = levels[failure.level] if failure.level >= 0 else -1
            raise

    def starts(self, x: np.ndarray, Q: np.ndarray) -> np.ndarray:
        """Each sweep's first forward vector α, which is zero outside the first dwell's class."""
        kinds, occupancy = self.kind[self.first], self.occupancies(x)
        inside = self.sets[kinds]
        if self.starts_with_jump:
            flux = np.einsum("si,sij->sj", occupancy * ~inside, Q[self.kind_level[kinds]]) * inside
            # Nothing flows into a gap, which holds every state.
            shares = flux / np.maximum(flux.sum(axis=1, keepdims=True), 1e-300)
            occupancy = np.where(inside.all(axis=1, keepdims=True), occupancy, shares)
        return occupancy * inside

    def ends(self, Q: np.ndarray) -> np.ndarray:
        """Each sweep's last backward vector β: ones on its class, or the rates of leaving it by a jump."""
        kinds = self.kind[self.last]
        inside = self.sets[kinds]
        leaving = np.einsum("sij,sj->si", Q[self.kind_level[kinds]], ~inside)
        return inside * np.where(self.ends_with_jump & ~inside.all(axis=1, keepdims=True), leaving, 1.0)

    def link(self, Q: np.ndarray, before: int, after: int) -> np.ndarray:
        """The K × K matrix that carries α from a dwell of the kind `before` into one of the kind `after`.

        If the two share states, the state carries over and this is the identity on the shared ones. Otherwise
        the channel jumped, and this holds the rates from the one class to the other.
        """
        a, b = self.sets[before], self.sets[after]
        return np.diag(a & b).astype(float) if (a & b).any() else Q[self.kind_level[after]] * np.outer(a, b)

    def impossible(self, dwell: int, at_end: bool = False) -> Failure:
        """The failure that explains why the scheme cannot produce this dwell."""
        label = shown(self.dwells.classes[dwell])
        if at_end:
            problem = f"the last dwell is to end with a jump, but the scheme allows none out of class {label}"
        elif self.first[dwell]:
            problem = f"the sweep starts in class {label}, but the model's initial state has no channel there"
        else:
            problem = (
                f"the scheme allows no jump from class {shown(self.dwells.classes[dwell - 1])} to class "
                f"{label}, from any state that the channel could be in by then"
            )
        return self.failure(dwell, problem)

    def failure(self, dwell: int, problem: str) -> Failure:
        """A failure whose message names the dwell's place in its file."""
        return Failure("dwell", 0, text=f"{self.dwells._place(dwell)}: {problem}")

    def explained(self, failure: Failure) -> Failure:
        """Add the words to a failure of the core that is about one dwell."""
        if failure.cause == "impossible_dwell":
            return self.impossible(failure.index, at_end=failure.other == 1)
        if failure.cause == "improbable_dwell":
            return self.failure(
                failure.index, "the record is too improbable here to compute with, at these rates"
            )
        return failure
