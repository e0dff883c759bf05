"""The parameters of a likelihood: the model's, with a copy of each local one per recording or per sweep."""

from collections.abc import Mapping, Sequence

import numpy as np

from .. import _checks as check
from .._errors import InputError, unknown
from .._model.model import Model
from .._model.parameter import Parameter

Values = Mapping[str, float] | np.ndarray | list[float] | tuple[float, ...] | None


class Slots:
    """Maps names to places in a parameter vector, which has a slot for each parameter, even a fixed one."""

    def __init__(self, model: Model, sweeps: Sequence[int]) -> None:
        """`sweeps` has the number of sweeps of each recording."""
        self.parameters: dict[str, Parameter] = {}
        self._places: dict[str, int | slice] = {}
        # Row s lists the slot of each of the model's parameters for sweep s, counted through all the
        # recordings.
        self.by_sweep = np.empty((sum(sweeps), len(model.parameters)), dtype=np.intp)
        copy_of_sweep = {
            False: np.zeros(sum(sweeps), dtype=int),
            True: np.repeat(np.arange(len(sweeps)), sweeps),
            "sweep": np.arange(sum(sweeps)),
        }
        for column, (name, parameter) in enumerate(model.parameters.items()):
            first, copy = len(self.parameters), copy_of_sweep[parameter.local]
            names = [f"{name}[{index}]" for index in range(copy[-1] + 1)] if copy[-1] else [name]
            self._places[name] = slice(first, first + len(names))
            for copy_name in names:
                self._places[copy_name] = len(self.parameters)
                self.parameters[copy_name] = parameter
            self.by_sweep[:, column] = first + copy
        self.by_recording = self.by_sweep[np.cumsum(sweeps) - sweeps]  # the rows of their first sweeps
        self._model_names = dict.fromkeys(model.parameters)
        self.shared = len(self.parameters) == len(model.parameters)
        local = {p.local for name, p in self.parameters.items() if self.is_local(name) and not p.fixed}
        self.varies_by_sweep = "sweep" in local
        # A fit has a model for each of these rows.
        self.by_model = self.by_sweep if "sweep" in local else self.by_recording[: None if local else 1]
        self.defaults = np.array([parameter.value for parameter in self.parameters.values()])
        self.free = np.flatnonzero([not parameter.fixed for parameter in self.parameters.values()])
        self.names = tuple(name for name, parameter in self.parameters.items() if not parameter.fixed)

    def is_local(self, name: str) -> bool:
        """Whether this is one of several copies of a parameter."""
        return name not in self._model_names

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
