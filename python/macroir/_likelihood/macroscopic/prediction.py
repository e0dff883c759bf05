"""The model's own current: its mean and spread under a protocol, never corrected by the data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _units
from ..._data.base import schedules
from ..._data.parts import overview
from ..._data.recording import Recording
from ..._data.schedule import Sweep
from ..._errors import InputError, Notice
from ..._files import PathLike, csv_header, csv_rows, write_table
from ..._frozen import Frozen
from ..._model.model import Model
from ..._printing import counted, data_frame
from ..circuit import circuit_for, voltages_of
from ..compiled import CompiledLikelihood, Data, concatenated, require_room
from ..instrument import split_by_instrument
from ..kinetics import evaluate
from ..options import Options
from ..stimuli import mean_stimuli
from ..term import Trait
from .term import in_model_units

_MOST_CHANGE = 0.005
MOST_REFINEMENTS = 5  # halvings that are made unasked


@dataclass(frozen=True, eq=False, repr=False)
class PredictedCurrent(Frozen):
    """The result of `predict`: a row for each interval, through all sweeps, in the model's units.

    Attributes
    ----------
    model, recordings
        The model, and the recordings or protocols that were predicted.
    mean
        The mean current over many repeats of the experiment. It is NaN for an interval of zero length.
    sd
        The standard deviation of the current between those repeats, from the channels and the instrument.
    occupancy
        The expected fraction of the channels in each state at the interval's end, of shape (n, K).
    current
        The observed current, or NaN where there is none.
    duration, time, sweep
        The interval's length, its start within its sweep, and the index of that sweep.
    low, high
        The band of `mean` that is due to the uncertainty of the parameters. Both are None unless the
        prediction is from a fit or from draws.
    level
        The probability of that band, or None.
    """

    model: Model
    recordings: tuple[Recording, ...]
    mean: np.ndarray
    sd: np.ndarray
    occupancy: np.ndarray
    current: np.ndarray
    duration: np.ndarray
    time: np.ndarray
    sweep: np.ndarray
    _vectors: np.ndarray  # for each sweep, the values of all the model's parameters
    low: np.ndarray | None = None
    high: np.ndarray | None = None
    level: float | None = None
    _rms: float | None = None  # that of all the intervals, if these are only an overview
    _voltage: np.ndarray | None = None  # if any recording has a circuit

    @property
    def rms(self) -> float | None:
        """The unweighted root mean square of the observed current less `mean`, or None without a current."""
        if self._rms is not None:
            return self._rms
        errors = (self.current - self.mean)[~np.isnan(self.current)]
        return math.sqrt(np.mean(errors**2)) if len(errors) else None

    @property
    def open_probability(self) -> np.ndarray:
        """The sum of `occupancy` over the states that carry a current."""
        return self.occupancy @ conducting(self.model)

    @property
    def stimuli(self) -> dict[str, np.ndarray]:
        """Each of the model's stimuli, averaged over each interval."""
        return mean_stimuli(self.model, self.recordings)

    @property
    def voltage(self) -> np.ndarray | None:
        """The membrane's voltage in the unit of that stimulus, averaged over each interval."""
        if self._voltage is not None:
            return self._voltage
        return self.stimuli[names[0]] if len(names := voltages_of(self.model)) == 1 else None

    def save(self, path: PathLike) -> None:
        """Write a CSV table with a row for each interval.

        Parameters
        ----------
        path
            The file to write. It is gzipped if its name ends in ``.gz``, and cannot be one of the inputs.
        """
        columns = self._columns()

        def text() -> Iterator[str]:
            yield csv_header(columns)
            yield from csv_rows(columns.values())

        inputs = [file for data in self.recordings for file in data._files]
        write_table(path, text(), [self.model._file, *inputs])

    def to_frame(self) -> Any:
        """Return the table that `save` writes, as a pandas data frame."""
        return data_frame(self._columns())

    def _columns(self, has_current: bool = False) -> dict[str, np.ndarray]:
        time, current = self.model.units["time"], self.model.units["current"]
        columns = [("sweep", None, self.sweep), ("time", time, self.time), ("duration", time, self.duration)]
        columns += [(name, self.model.stimuli[name], levels) for name, levels in self.stimuli.items()]
        if has_current or self.rms is not None:
            columns.append(("current", current, self.current))
        columns += [("mean", current, self.mean), ("sd", current, self.sd)]
        if self._voltage is not None:
            columns.append(
                ("membrane voltage", self.model.stimuli[voltages_of(self.model)[0]], self._voltage)
            )
        if self.low is not None and self.high is not None:
            columns += [("low", current, self.low), ("high", current, self.high)]
        states = zip(self.model.states, self.occupancy.T, strict=True)
        columns += [(f"occupancy of {state}", None, fractions) for state, fractions in states]
        return {_units.with_unit(name, unit): values for name, unit, values in columns}

    def __repr__(self) -> str:
        error = "" if self.rms is None else f", rms error {self.rms:.4g} {self.model.units['current']}"
        return f"<PredictedCurrent of {self.model.name!r}: {counted(len(self.mean), 'interval')}{error}>"

    def _rows_of_sweeps(self) -> list[slice]:
        edges = np.searchsorted(self.sweep, np.arange(len(self._vectors) + 1)).tolist()
        return list(map(slice, edges[:-1], edges[1:]))

    def _without_gaps(self) -> "PredictedCurrent":
        """For one recording, the sweeps that are more than a single gap, as an overview leaves the others."""
        kept = [
            i
            for i, rows in enumerate(self._rows_of_sweeps())
            if rows.stop - rows.start > 1 or not np.isnan(self.current[rows.start])
        ]
        if not 0 < len(kept) < len(self._vectors):
            return self
        rows = np.isin(self.sweep, kept)
        arrays = {
            name: a[rows]
            for name, a in vars(self).items()
            if isinstance(a, np.ndarray) and name != "_vectors"
        }
        arrays |= {"sweep": np.searchsorted(kept, self.sweep[rows]), "_vectors": self._vectors[kept]}
        return self._with(recordings=(self.recordings[0]._chosen(kept),), **arrays)

    def _of_recording(self, index: int) -> "PredictedCurrent":
        """The rows that belong to one of the recordings."""
        first = sum(map(len, self.recordings[:index]))
        sweeps = slice(first, first + len(self.recordings[index]))
        rows = slice(*np.searchsorted(self.sweep, [sweeps.start, sweeps.stop]))
        arrays = {name: a[rows] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        arrays |= {"sweep": self.sweep[rows] - first, "_vectors": self._vectors[sweeps]}
        return self._with(recordings=(self.recordings[index],), **arrays)


def conducting(model: Model) -> np.ndarray:
    """Which states carry a current. It is tried at two odd levels, since one may be a reversal potential."""
    levels = np.outer([0.731, 17.3], np.ones(len(model.stimuli)))
    return (evaluate(model, levels, "currents")[0] != 0).any(axis=0)


class Predictor:
    """Computes predictions for the same data at any values of the parameters.

    It runs the filter with every current unobserved, so that the belief is only propagated. Dwell lists among
    the data are not predicted, but keep their places so that local parameters keep their names.
    """

    def __init__(self, model: Model, data: Sequence[Data], halvings: int = 0) -> None:
        is_recording = [isinstance(item, Recording) for item in data]
        self.data, self.recordings = data, tuple(item for item in data if isinstance(item, Recording))
        if not self.recordings:
            raise InputError("the data are all dwell lists, and have no current to predict")
        for recording in self.recordings:
            list(split_by_instrument(model, recording))  # It checks the sampling only where that is observed.
        unobserved = [_unobserved(model, item) if isinstance(item, Recording) else item for item in data]
        options = Options("independent", halvings=halvings, predicts=True)
        self.like = CompiledLikelihood(model, unobserved, options).only(Trait.MEAN_CURRENT)
        self._slots_of_sweeps = self.like.slots.by_sweep[np.repeat(is_recording, list(map(len, data)))]

    @classmethod
    def of(cls, like: CompiledLikelihood) -> "Predictor":
        """The predictor that takes a likelihood's vectors, even if that has only some of its terms.

        For long recordings it predicts an overview of them.
        """
        return cls(like.model, overview_of(like.whole.data), like.options.halvings)

    def on(self, data: Sequence[Data]) -> "Predictor":
        """The same for other data."""
        return Predictor(self.like.model, data, self.like.options.halvings)

    def halved(self) -> "Predictor":
        """The same with sub-steps that are half as long."""
        return Predictor(self.like.model, self.data, self.like.options.halvings + 1)

    def substep_warnings(self, vector: np.ndarray, *, variances: bool) -> Iterator[Notice]:
        """A warning if halving the sub-steps of a circuit changes the mean, or if asked the variances."""
        if not self.like.has(Trait.CIRCUIT):
            return
        # The passive response is exact, and its transients would hide the channels' error.
        coarse = self.on(
            [
                d._with(_leak_subtracted=True) if isinstance(d, Recording) else d
                for d in overview_of(self.data)
            ]
        )
        a, b = coarse.prediction(vector), coarse.halved().prediction(vector)
        errors = [(0.0, 0.0)]
        for x, y in ((a._of_recording(i), b._of_recording(i)) for i in range(len(a.recordings))):
            if (seen := (x.duration > 0) & ~(np.isnan(x.current) & x.recordings[0]._has_current)).any():
                mean = np.abs(x.mean - y.mean)[seen].max() / (np.abs(y.mean[seen]).max() + 1e-300)
                errors.append(
                    (mean, np.abs(x.sd**2 - y.sd**2)[seen].sum() / (y.sd[seen] @ y.sd[seen] + 1e-300))
                )
        mean, variance = np.max(errors, axis=0)
        if mean > _MOST_CHANGE or (variances and variance > 4 * _MOST_CHANGE):
            yield Notice(
                "long-sub-steps",
                f"Halving the circuit's sub-steps still changes the mean current by {mean:.1%} of its "
                f"peak, the variances by {variance:.1%}. Use `halvings={self.like.options.halvings + 2}`.",
            )

    def mean(self, vector: np.ndarray) -> np.ndarray:
        """The mean current alone, for a vector of the likelihood's slots."""
        return np.concatenate([columns["mean"] for columns in self.like.predict(vector)])

    def prediction(self, vector: np.ndarray) -> PredictedCurrent:
        """The whole prediction, for a vector of the likelihood's slots."""
        require_room(self.recordings, len(self.like.model.states))
        by_term, voltage = self.like.predict(vector), None
        found = concatenated(by_term)
        if self.like.has(Trait.CIRCUIT):
            name = voltages_of(self.like.model)[0]
            pairs = zip(by_term, self.like.terms, strict=True)
            voltage = np.concatenate(
                [c["voltage"] if "voltage" in c else mean_stimuli(t.model, t.data)[name] for c, t in pairs]
            )
        data = in_model_units(self.like.model, self.recordings)
        return PredictedCurrent(
            model=self.like.model,
            recordings=self.recordings,
            mean=np.where(data["duration"] > 0, found["mean"], np.nan),
            sd=np.sqrt(np.where(data["duration"] > 0, found["variance"], np.nan)),
            occupancy=found["occupancy"],
            _vectors=vector[self._slots_of_sweeps],
            _voltage=voltage,
            **data,
        )


def overview_of(data: Sequence[Data]) -> Sequence[Data]:
    """The data, with an overview in place of the recordings if those are long."""
    recordings = iter(overview([item for item in data if isinstance(item, Recording)]))
    return [next(recordings) if isinstance(item, Recording) else item for item in data]


def _unobserved(model: Model, data: Recording) -> Recording:
    """A circuit ignores the currents itself, and must see the gaps, in which it takes longer sub-steps."""
    has_circuit = circuit_for(model, data)
    if has_circuit and data._has_current:
        return data
    return data._of(
        Sweep(s, np.broadcast_to(0.0 if has_circuit else np.nan, s.intervals)) for s in schedules(data)
    )
