"""The likelihood of the raw trace of a few channels, which the core's hmm_likelihood.hpp computes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .. import _native
from .._data.acquisition import is_observed, row_interval
from .._data.named import source_name
from .._data.recording import Recording
from .._errors import InputError, Notice, listed, within
from .._model.model import Model
from .instrument import scheme_for
from .kinetics import evaluate
from .layout import Layout
from .macroscopic.term import CurrentTerm
from .options import Options
from .slots import Slots
from .tally import Tally

_MOST_INSTRUMENT_STATES = 23
_INSTANT = 0.15  # With fewer samples for each cycle, each is the current of an instant, which is exact.
_MANY_SAMPLES = 500_000  # from which on a search takes minutes
_SAMPLES_PER_CYCLE = 5  # of the cut-off; at half as many, rates erred by up to 22%


def require_fixed_channels(model: Model, slots: Slots, used: np.ndarray) -> None:
    """Refuse a number of channels that depends on a free one of the `used` slots."""
    behind = model._scheme.parameters_behind(np.array([model._scheme.channels]))
    free = [
        name
        for name, slot in zip(np.array(list(model.parameters))[behind], used[behind], strict=True)
        if slots.coordinates[slot] >= 0
    ]
    if free:
        raise InputError(
            f"the method 'hmm' needs a fixed whole number of channels, but that depends on the free "
            f"{listed(map(str, free))}; fix it (`with_fixed`), or find it with `macroir channels` or "
            "`count_channels`"
        )


def classes_of(model: Model, levels: np.ndarray) -> np.ndarray:
    """Each state's class, by increasing size of its current where that is largest, then by first state."""
    scheme = model._scheme
    pairs = np.column_stack([scheme.currents, scheme.open_noise])
    _, first, which = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    sizes = np.abs(evaluate(model, levels, "currents")[0][:, first])
    order = np.lexsort([first, sizes[sizes.max(axis=1).argmax()]])
    return np.argsort(order)[which.ravel()]


def sampling_warnings(recordings: Sequence[Recording]) -> Iterator[Notice]:
    """A warning if the samples are too far apart to follow the low-pass filter, or needlessly many."""
    for data in recordings:
        if data.lowpass and data.sample_rate:
            cutoff = sum(lowpass.cutoff_hz**-2 for lowpass in data.lowpass) ** -0.5
            if _INSTANT < (ratio := data.sample_rate / cutoff) < 0.99 * _SAMPLES_PER_CYCLE:
                yield Notice(
                    "slow-sampling",
                    f"{source_name(data, 'The recording')} is sampled at only {ratio:.2g} times its filter's "
                    "cut-off. The method 'hmm' can then miss fast rates by 20%. Record at 5 times the "
                    "cut-off or more, or trust only rates that are far below the sampling rate.",
                )
                return
            if (factor := int(ratio / _SAMPLES_PER_CYCLE)) > 2 and data.intervals > _MANY_SAMPLES:
                yield Notice(
                    "fast-sampling",
                    f"{source_name(data, 'The recording')} has {data.intervals:,} samples, at {ratio:.0f} "
                    f"times its filter's cut-off. With `decimate({factor})` a fit is {factor} times as fast, "
                    "and about as precise. A short stretch (`crop`) is quicker still, for a first try.",
                )
                return


class HmmTerm(CurrentTerm):
    """Hands the recordings to the core's switching filter.

    `classes` has the class of each state. A level is the number of channels in each class.
    """

    def _make_core(self, layout: Layout) -> None:
        model, instrument = self.model, self.instrument
        for data in self.data:
            with within(source_name(data, "the recording")):
                _require_samples(data, model)
        if (states := instrument.states(model)) > _MOST_INSTRUMENT_STATES:
            raise InputError(
                f"the method 'hmm' takes at most {_MOST_INSTRUMENT_STATES} poles and terms of coloured noise "
                f"together, not {states}"
            )
        self.classes = classes_of(model, layout.levels)
        self._core = _native.core.HmmLikelihood(
            scheme_for(model, instrument),
            layout,
            self.classes,
            not self.options.rough,
            self.options.most_channels,
        )
        scheme = model._scheme
        self._rates = scheme.parameters_behind(np.append(scheme.transitions[:, 2], scheme.occupancy))
        self._rates &= np.array([not parameter.fixed for parameter in model.parameters.values()], dtype=bool)
        self.work = _work(model, layout, self.classes.max() + 1, max(states, 1), self.options)

    def check(self, x: np.ndarray) -> None:
        self.levels_of(x)

    def levels_of(self, x: np.ndarray) -> np.ndarray:
        """A row for each level."""
        return self.core.levels(x)

    def smooth(self, x: np.ndarray) -> np.ndarray:
        """The probability of each level at each sample, given the whole of its sweep."""
        return self.core.smooth(x)

    def value(self, x: np.ndarray, threads: int = 1) -> tuple:
        return Tally(self.core.value(x, threads))

    def batch(self, rows: np.ndarray, threads: int) -> np.ndarray:
        return self.core.batch(rows, False, threads)[0]

    def predict(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.core.filter(x, False)

    # The core leaves out the paths through a rate that is exactly zero, so differences take over there.
    def value_and_gradient(self, x: np.ndarray, threads: int = 1) -> tuple[float, np.ndarray]:
        if x[self._rates].all():
            return self.core.value_and_gradient(x, threads)
        return super(CurrentTerm, self).value_and_gradient(x, threads)

    def batch_gradient(self, rows: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
        if rows[:, self._rates].all():
            return self.core.batch(rows, True, threads)
        return super(CurrentTerm, self).batch_gradient(rows, threads)

    def filter(self, x: np.ndarray, covariance: bool) -> tuple[tuple, dict[str, np.ndarray]]:
        from scipy.special import ndtri  # A likelihood alone loads only NumPy.

        if covariance:
            raise InputError("the method 'hmm' keeps no covariance of the occupancies")
        columns = self.core.filter(x, True)
        tail = columns.pop("tail")
        columns["_normal_scores"] = np.copysign(ndtri(np.maximum(np.abs(tail), 1e-300)), tail)
        constants = {"open_channel_variance": 0.0, "alpha": 1.0, "inflation": 1.0}
        constants |= {"rejected": False, "converged": True}
        constants |= {f"{kind}_noise_variance": np.nan for kind in ("sample", "slow", "rising")}
        columns |= {name: np.full(len(tail), value) for name, value in constants.items()}
        return Tally(columns["loglik"].sum()), columns


def _require_samples(data: Recording, model: Model) -> None:
    if data.averaged.max() > 1:
        raise InputError("the method 'hmm' needs single sweeps, so do not average them (`average`)")
    sample = data._sample_interval_in(data.units.get("time", model.units["time"]))
    for sweep in filter(is_observed, data._sweeps):
        row = row_interval(sweep)
        if row is None or (sample and abs(row / sample - 1) > 1e-4):
            raise InputError(
                "the method 'hmm' needs the evenly spaced samples themselves, so leave out `bin` and "
                "`bin_growing`; to save time, use fewer samples (`decimate`, `crop`)"
            )


def _work(model: Model, layout: Layout, classes: int, n: int, options: Options) -> float:
    """The rough cost of a gradient, for an instrument of n states."""
    K, N = len(model.states), int(np.clip(model._channels(model._vector()), 1, options.most_channels))
    M, L = (math.comb(N + kinds - 1, N) for kinds in (K, classes))
    step = 300 + M * M + L * (L + 4) * (50 + 5 * n * n) * (0.5 if options.rough else 1)
    piece = 2e4 + 20 * K * (M * M + n * n * (M * L + 20 * K * K))
    return sum(sweep.intervals for sweep in layout.sweeps) * step + len(layout.piece_level) * piece
