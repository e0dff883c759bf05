"""The parameters of a likelihood: the model's, with the copies of each local one."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .. import _checks as check
from .._data.named import Identity
from .._errors import InputError, listed, shown, unknown, within
from .._model.model import Model
from .._model.parameter import ORDER, Parameter, read_parameter

Values = Mapping[str, float] | np.ndarray | list[float] | tuple[float, ...] | None


class Slots:
    """Maps names to places in a parameter vector, which has a slot for each parameter, even a fixed one."""

    def __init__(self, model: Model, sweeps: Sequence[int], identities: Sequence[Identity]) -> None:
        """For each recording, `sweeps` has its number of sweeps, and `identities` its name and labels."""
        self.parameters: dict[str, Parameter] = {}
        self.owners: dict[str, str] = {}  # for each of several copies, its recording, sweep or group in words
        self._places: dict[str, int | slice] = {}
        self._model_names = dict.fromkeys(model.parameters)
        # Row s lists the slot of each of the model's parameters for sweep s, counted through all the
        # recordings.
        self.by_sweep = np.empty((sum(sweeps), len(model.parameters)), dtype=np.intp)
        for column, (name, parameter) in enumerate(model.parameters.items()):
            with within(f"{name} is local"):
                copy, owners = _copies(parameter.local, sweeps, identities)
            first = len(self.parameters)
            names = [f"{name}[{index}]" for index in range(len(owners))] if len(owners) > 1 else [name]
            self._places[name] = slice(first, first + len(names))
            self._places |= {copy_name: first + index for index, copy_name in enumerate(names)}
            self.parameters |= dict.fromkeys(names, parameter)
            if parameter.local == ORDER and len(names) > 1:
                places = zip(names, _places_in_cells(sweeps, identities), strict=True)
                self.parameters |= {key: replace(parameter, value=place, fixed=True) for key, place in places}
            self.owners |= dict(zip(names, owners, strict=True)) if len(owners) > 1 else {}
            self.by_sweep[:, column] = first + copy
        self.first_copies = self.by_sweep[0].copy()
        starts = np.cumsum(sweeps) - sweeps
        self._hold(model, identities, list(map(slice, starts, starts + sweeps)))
        self.by_recording = self.by_sweep[starts]  # the rows of their first sweeps
        self.shared = len(self.parameters) == len(model.parameters)
        self.defaults = np.array([parameter.value for parameter in self.parameters.values()])
        self.free = np.flatnonzero([not parameter.fixed for parameter in self.parameters.values()])
        self.names = tuple(name for name, parameter in self.parameters.items() if not parameter.fixed)
        # For each slot, these give the index of its model's parameter, and its place in `free` or else −1.
        self.columns, self.coordinates = np.zeros((2, len(self.defaults)), dtype=np.intp)
        self.columns[self.by_sweep] = np.arange(len(model.parameters))
        self.coordinates -= 1
        self.coordinates[self.free] = np.arange(len(self.free))
        local = {
            p.local
            for name, p in self.parameters.items()
            if self.is_local(name) and (not p.fixed or p.local == ORDER)
        }
        self.varies_by_sweep = bool(local & {"sweep", ORDER})
        # A fit has a model for each of these rows.
        differ = local or any(identity.fixed for identity in identities)
        self.by_model = self.by_sweep if self.varies_by_sweep else self.by_recording[: None if differ else 1]
        self.model_owners = _copies("sweep" if self.varies_by_sweep else True, sweeps, identities)[1]

    def _hold(self, model: Model, identities: Sequence[Identity], rows: Sequence[slice]) -> None:
        """Add a fixed slot for each value that is held for one recording. An unused slot becomes fixed."""
        for identity, sweeps in zip(identities, rows, strict=True):
            for name, value in identity.fixed.items():
                with within(f"{identity.name}: the value that is held for it"):
                    parameter = model.parameters[check.choice(name, "parameter", model.parameters)]
                    held = read_parameter(replace(parameter, value=value, fixed=True))
                self.by_sweep[sweeps, list(model.parameters).index(name)] = len(self.parameters)
                self.parameters[key := f"{name} of {identity.name}"] = held
                self.owners[key] = str(identity.name)
        uses = np.bincount(self.by_sweep.ravel(), minlength=len(self.parameters))
        for name in [name for name, count in zip(self.parameters, uses, strict=True) if not count]:
            self.parameters[name] = replace(self.parameters[name], fixed=True)

    def is_local(self, name: str) -> bool:
        """Whether this is one of several copies of a parameter."""
        return name in self.owners

    def vector(self, values: Values) -> np.ndarray:
        """The model's values with these in their place, given by name or as one number per free parameter."""
        if values is None:
            return self.defaults
        vector = self.defaults.copy()
        if type(values) is not dict and not isinstance(values, Mapping):
            array = check.numeric(values, "values")
            if array.shape != self.free.shape:
                raise InputError(
                    f"values must be a mapping, or {len(self.free)} numbers in the order of names; "
                    f"got shape {array.shape}"
                )
            vector[self.free] = array
            return vector
        # "N" sets all the copies of a local parameter, so it goes first and "N[0]" can override it.
        for name in values if self.shared else sorted(values, key=lambda name: name in self.parameters):
            place, value = self._places.get(name), values[name]
            if place is None:
                raise unknown("parameter", name, self._places)
            vector[place] = value if isinstance(value, float) else check.number(value, name, finite=False)
        return vector

    def values_of(self, vector: np.ndarray) -> dict[str, float]:
        """The model's parameters by name, from a vector that holds one copy of each."""
        return dict(zip(self._model_names, vector.tolist(), strict=True))

    def rows(self, values: object) -> np.ndarray:
        """A parameter vector for each row of values of the free parameters."""
        array = check.numeric(values, "values")
        if array.ndim != 2 or array.shape[1] != len(self.free):
            raise InputError(
                f"values must have shape (n, {len(self.free)}), a column for each of names; got {array.shape}"
            )
        rows = np.tile(self.defaults, (len(array), 1))
        rows[:, self.free] = array
        return rows


def group_of(identity: Identity, local: str) -> object:
    """The cell of a recording, or its value of the label `local`. It is None if it has no such label."""
    return identity.cell if local == "cell" else identity.labels.get(local)


def _places_in_cells(sweeps: Sequence[int], identities: Sequence[Identity]) -> list[float]:
    """How far each sweep is through those of its cell, from 0 to 1."""
    cells = [identity.cell for identity, count in zip(identities, sweeps, strict=True) for _ in range(count)]
    totals, seen = Counter(cells), {cell: itertools.count() for cell in cells}
    return [next(seen[cell]) / max(1, totals[cell] - 1) for cell in cells]


def _copies(
    local: bool | str, sweeps: Sequence[int], identities: Sequence[Identity]
) -> tuple[np.ndarray, list[str]]:
    """Which copy of a parameter each sweep uses, and whose each copy is. Groups count as they appear."""
    names = [str(identity.name) for identity in identities]
    if local in ("sweep", ORDER):
        owners = [
            f"{name}, sweep {s}" for name, count in zip(names, sweeps, strict=True) for s in range(count)
        ]
        return np.arange(len(owners)), owners
    if isinstance(local, bool):
        return np.repeat(np.arange(len(names)) * local, sweeps), names if local else [""]
    groups = [group_of(identity, local) for identity in identities]
    if lacking := [name for name, group in zip(names, groups, strict=True) if group is None]:
        raise InputError(
            f"it has a copy for each value of the label {shown(local)}, which is missing for "
            f"{listed(lacking)}"
        )
    numbers = {group: number for number, group in enumerate(dict.fromkeys(groups))}
    return np.repeat([numbers[group] for group in groups], sweeps), [f"{local} {group}" for group in numbers]
