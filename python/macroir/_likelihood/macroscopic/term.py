"""The likelihood of macroscopic recordings that share one set of parameter values."""

from collections.abc import Sequence

import numpy as np

from ... import _native, _units
from ..._data.recording import Recording
from ..._errors import InputError, listed
from ..._model.model import Model
from ..instrument import Instrument, scheme_for
from ..layout import Layout, make_layout
from ..options import Options
from ..term import Term


def _work(model: Model, layout: Layout, options: Options, instrument: Instrument) -> float:
    """The rough cost of a gradient: the steps, and the tables of the pieces."""
    K, steps, pieces = (
        len(model.states),
        sum(sweep.intervals for sweep in layout.sweeps),
        len(layout.piece_level),
    )
    states, poles = instrument.states(model), sum(own.poles for own in instrument.lowpass)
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

    def __init__(
        self, model: Model, recordings: Sequence[Recording], options: Options, instrument: Instrument
    ) -> None:
        model._require_channels()
        for recording in recordings:
            if not recording._has_current:
                raise InputError(
                    f"{recording._source or 'the recording'}: there is no 'current' column, so this is only "
                    f"a protocol; its other columns are: {listed(recording._names)}"
                )
        if options.method == "logit" and instrument.states(model):
            raise InputError(
                "the method 'logit' cannot model a low-pass filter, slow_noise or rising_noise; "
                "use the method 'clamp' or 'covariance'"
            )
        layout = make_layout(model, recordings, instrument)
        super().__init__(model, layout.levels)
        self.recordings, self.options = recordings, options
        self.work = _work(model, layout, options, instrument)
        self.core = _native.core.Likelihood(scheme_for(model, instrument), layout, options)

    def check(self, x: np.ndarray) -> None:
        self.core.check(x)

    def value(self, x: np.ndarray, threads: int = 1) -> tuple:
        return self.core.value(x, threads)

    def batch(self, rows: np.ndarray, threads: int) -> np.ndarray:
        return self.core.batch(rows, threads)

    def parts(self, x: np.ndarray) -> np.ndarray:
        return self.core.filter(x, False, False)[1]["loglik"]

    def value_and_gradient(self, x: np.ndarray, threads: int = 1) -> tuple[float, np.ndarray]:
        return (
            super().value_and_gradient(x, threads)
            if self.options.method == "logit"
            else self.core.value_and_gradient(x, threads)
        )

    def batch_gradient(self, rows: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
        if self.options.method == "logit":
            return super().batch_gradient(rows, threads)
        return self.core.batch_gradient(rows, threads)

    def filter(self, x: np.ndarray, covariance: bool) -> tuple[tuple, dict[str, np.ndarray]]:
        tally, found = self.core.filter(x, covariance, True)
        return tally, found | self._data_columns()

    def _data_columns(self) -> dict[str, np.ndarray]:
        """Each interval's current, duration and start, in the model's units."""

        def converted(attribute: str, kind: str) -> np.ndarray:
            factors = (_units.factor(r.units.get(kind), self.model.units[kind]) for r in self.recordings)
            return np.concatenate(
                [getattr(r, attribute) * np.float64(f) for r, f in zip(self.recordings, factors, strict=True)]
            )

        return {
            "current": converted("current", "current"),
            "duration": converted("duration", "time"),
            "time": converted("time", "time"),
        }
