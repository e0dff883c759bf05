"""The likelihood of macroscopic recordings that share one set of parameter values."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ... import _native, _units
from ..._data.base import stimulus_names
from ..._data.named import source_name
from ..._data.recording import Recording
from ..._errors import InputError, listed
from ..._files import mapping_of, require_unshrunk
from ..._model.model import Model
from .. import circuit
from ..instrument import Instrument, scheme_for
from ..layout import Layout, make_layout
from ..options import METHODS, Options
from ..term import Term, Trait
from .simulate import simulate


def _work(model: Model, layout: Layout, options: Options, instrument: Instrument) -> float:
    """The rough cost of a gradient: the steps, and the tables of the pieces."""
    K = len(model.states)
    steps = sum(sweep.intervals for sweep in layout.sweeps)
    pieces = len(layout.piece_level)
    states, poles = instrument.states(model), sum(lowpass.poles for lowpass in instrument.lowpass)
    step: float
    if instrument.circuit:
        # The tables at about a hundred voltages, and fifty short sub-steps for each step of a protocol.
        size = K + states + 4
        step, node = (size * K + 400, 2 * size**3) if options.method == "mean" else (size**3, 2 * K * size**3)
        samples = layout.piece_duration.sum() / (layout.sample_interval or np.inf)
        return (
            max(steps, min(samples, 1e6)) + 100 * len(layout.sweeps)
        ) * 2**options.halvings * step + 100 * node
    if options.method == "mean":
        step, piece = K**2 / 10 + 20 + (states**3 / 10 + 200) * (states > 0), 2 * (K**3 / 10 + 60)
    elif states:
        step, piece = (K + states) ** 3 / 10 + 120, 3 * (K**3 / 10 + 60)
    else:
        return (steps + 3 * pieces) * (K**3 / 10 + 60) * (0.5 if options.rough else 1)
    if poles:
        piece = (1 if options.method == "mean" else 2 * poles) * (K * (K + poles) ** 2 + 800)
    return steps * step + pieces * piece


class CurrentTerm(Term):
    """Hands the recordings to the core's filter. Only the method logit has no reverse pass there."""

    kind = "current"

    def __init__(
        self, model: Model, recordings: Sequence[Recording], options: Options, instrument: Instrument
    ) -> None:
        model._require_channels()
        for recording in recordings:
            if not recording._has_current:
                raise InputError(
                    f"{source_name(recording, 'the recording')}: there is no 'current' column, so this is "
                    f"only a protocol; its other columns are: {listed(stimulus_names(recording))}"
                )
        if options.method == "logit" and instrument.states(model):
            raise InputError(
                "the method 'logit' cannot model a low-pass filter, slow_noise or rising_noise; "
                "use the method 'clamp' or 'covariance'"
            )
        is_other_method = options.method not in circuit.METHODS and not options.predicts
        if instrument.circuit and (is_other_method or options.clip_eigenvalues):
            raise InputError(
                f"{f'the method {options.method!r}' if is_other_method else '`clip_eigenvalues`'} "
                f"cannot model a series resistance; use one of the plain methods {listed(circuit.METHODS)}"
            )
        currents = (sweep.current for recording in recordings for sweep in recording._sweeps)
        self._mapped = list({id(mapping): x for x in currents if (mapping := mapping_of(x))}.values())
        self._require_unshrunk()
        layout = make_layout(model, recordings, instrument)
        super().__init__(model, recordings, layout.levels)
        self.options, self.instrument = options, instrument
        self.traits = Trait.MEAN_CURRENT | Trait.KALMAN_FILTER | METHODS[options.method]
        self._has_reverse_pass = Trait.GRADIENT_BY_DIFFERENCES not in self.traits
        self._make_core(layout)

    def _make_core(self, layout: Layout) -> None:
        model, options, instrument = self.model, self.options, self.instrument
        self.traits |= Trait.SEGMENTS
        self.work = _work(model, layout, options, instrument)
        try:
            self._core = _native.core.Likelihood(scheme_for(model, instrument), layout, options)
        except ValueError:
            if not instrument.circuit:
                raise
            raise InputError(
                f"{source_name(self.data[0], 'the recording')}: behind a series resistance, an "
                "interval can have at most 131,072 sub-steps; use narrower bins or fewer `halvings`"
            ) from None
        if instrument.circuit:
            self.traits = self.traits & ~Trait.EIGENBASIS | Trait.CIRCUIT
        if self._core.interpolates():
            self.traits |= Trait.GRID

    @property
    def core(self) -> Any:
        """The core's likelihood, which reads the currents in place."""
        self._require_unshrunk()
        return self._core

    def _require_unshrunk(self) -> None:
        for current in self._mapped:
            require_unshrunk(current)

    def check(self, x: np.ndarray) -> None:
        self.core.check(x)

    def value(self, x: np.ndarray, threads: int = 1) -> tuple:
        return self.core.value(x, threads)

    def batch(self, rows: np.ndarray, threads: int) -> np.ndarray:
        return self.core.batch(rows, threads)

    def predict(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.core.filter(x, False, False)[1]  # This skips the costly components of the variance.

    def simulate(self, x: np.ndarray, rng: "np.random.Generator") -> Iterator[Recording]:
        values = dict(zip(self.model.parameters, x, strict=True))
        return (simulate(self.model, data, int(rng.integers(2**32)), values=values) for data in self.data)

    def value_and_gradient(self, x: np.ndarray, threads: int = 1) -> tuple[float, np.ndarray]:
        if self._has_reverse_pass:
            return self.core.value_and_gradient(x, threads)
        return super().value_and_gradient(x, threads)

    def batch_gradient(self, rows: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
        if self._has_reverse_pass:
            return self.core.batch_gradient(rows, threads)
        return super().batch_gradient(rows, threads)

    def filter(self, x: np.ndarray, covariance: bool) -> tuple[tuple, dict[str, np.ndarray]]:
        tally, columns = self.core.filter(x, covariance, True)
        return tally, {key: column for key, column in columns.items() if key != "voltage"}


def converted(model: Model, recordings: Sequence[Recording], column: str) -> np.ndarray:
    """The "current", the "duration" or the "time" of all the intervals, in the model's unit."""
    kind = "current" if column == "current" else "time"
    factors = (np.float64(_units.factor(data.units.get(kind), model.units[kind])) for data in recordings)
    return np.concatenate([getattr(data, column) * f for data, f in zip(recordings, factors, strict=True)])


def in_model_units(model: Model, recordings: Sequence[Recording]) -> dict[str, Any]:
    """Each interval's current, duration and start, and its sweep as counted through all the recordings."""
    sizes = [size for data in recordings for size in data._sizes()]
    columns = {column: converted(model, recordings, column) for column in ("current", "duration", "time")}
    return columns | {"sweep": np.repeat(np.arange(len(sizes)), sizes)}
