"""What the rest of the package asks of a model: its entries at some values, and errors in its own names."""

from collections.abc import Mapping

import numpy as np

from .. import _checks as check
from .. import _native
from .._errors import Failure, InputError, listed, shown, unknown, warn
from .._printing import counted
from .entries import Mistakes
from .expansion import Expansion
from .parameter import split_copy
from .program import Scheme
from .reasons import check_constants, reason
from .reversibility import imbalance
from .sections import Sections


class CompiledModel(Sections):
    """A model's sections, with the program that evaluates them. `Model` adds the public methods."""

    _scheme: Scheme
    _expansion: Expansion
    _source: str | None = None  # the path as the user gave it, for messages

    def _vector(self, values: Mapping[str, float] | None = None) -> np.ndarray:
        """Return the values of all parameters in order, with `values` in place of the model's own."""
        merged = {name: parameter.value for name, parameter in self.parameters.items()}
        for name, value in check.table(values, "values").items():
            if split_copy(name)[0] in merged and name not in merged:
                raise InputError(
                    f"{name} is one recording's copy of a parameter, and a model has just one; "
                    "a fit's `models` are by recording, one model for each"
                )
            if name not in merged:
                raise unknown("parameter", name, merged)
            merged[name] = check.number(value, name)
        return np.array(list(merged.values()))

    def _rate_matrices(self, vector: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the Q matrix at each row of `levels`, with shape (levels, states, states)."""
        source, target, register = self._scheme.transitions.T
        rates = _native.core.registers(self._scheme, vector, levels)[:, register]
        invalid = ~(np.isfinite(rates) & (rates >= 0))
        if invalid.any():
            level, index = np.argwhere(invalid)[0]
            raise Failure("rate", rates[level, index], level, index)
        diagonal = np.arange(len(self.states))
        matrices = np.zeros((len(levels), len(diagonal), len(diagonal)))
        matrices[:, source, target] = rates
        matrices[:, diagonal, diagonal] = 0.0 - matrices.sum(axis=2)
        return matrices

    def _steady(self, vector: np.ndarray) -> np.ndarray:
        """Evaluate every register with the stimuli at zero, to read those that depend on no stimulus."""
        return _native.core.registers(self._scheme, vector, np.zeros((1, len(self.stimuli))))[0]

    def _channels(self, vector: np.ndarray) -> float:
        """Return the number of channels at these parameter values."""
        return float(self._steady(vector)[self._scheme.channels])

    def _error(self, failure: Failure, levels: np.ndarray | None = None) -> InputError:
        """Turn a failure of the core into an error that names this model's file and entry."""
        return InputError(failure.text or f"{self._source or self.name}: {reason(failure, self, levels)}")

    def _explanation(self) -> str:
        """Return TOML comments that say which states the parts make, and what each "?" stands for."""
        lines = []
        if made := self._expansion.counts:
            lines += [f"The parts make {counted(len(made), 'state')}: {listed(made, 6)}"]
            lines += ["macroir convert writes them all, with their rates."]
        if self._expansion.balanced:
            lines += ['Each "?" stands for the rate that balances its loop:']
            lines += [f'{place} = "{rate}"' for place, rate in self._expansion.balanced.items()]
        return "\n".join(f"# {line}" for line in lines)

    def _require_channels(self) -> None:
        if "channels" not in self.recording:
            raise InputError(
                f"{self._source or self.name}: [recording] channels is missing; "
                'a recording of currents needs the number of channels, as in channels = "N"'
            )

    def _require_classes(self) -> None:
        if not self.classes:
            raise InputError(
                f'{self._source or self.name}: [classes] is missing; with a current for "*", dwells need the '
                'states of each class, as in 0 = ["shut"] and 1 = ["open"]'
            )

    def _check_constants(self, mistakes: Mistakes) -> None:
        registers = self._steady(self._vector())
        check_constants(self, self._scheme, registers, self._expansion.part_entries, mistakes)

    def _check_mechanism(self) -> None:
        """Tell the user of what can be computed with, but is probably not the mechanism that was meant."""
        for first, second in self._expansion.repeated_couplings:
            warn(
                "repeated-coupling",
                f"{self._source or self.name}: [couplings] {shown(first)} and {shown(second)} join the same "
                "copies in the same conformations, so both factors apply; a coupling acts both ways, and "
                "needs only one line",
            )
        self._check_loops()

    def _check_loops(self) -> None:
        """Warn of a loop that breaks microscopic reversibility, or refuse it if the model is `reversible`."""
        if self.reversible is not False and (problem := imbalance(self, self._scheme, self._expansion)):
            if self.reversible:
                raise InputError(problem)
            warn("unbalanced-loop", f"{self._source or self.name}: {problem}")
