"""Matches how a recording was acquired with a model: its low-pass filters, its sampling and its averaging."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache

import numpy as np

from .. import _units
from .._data.acquisition import Lowpass
from .._data.recording import Recording
from .._errors import InputError, within
from .._model.model import Model
from .._model.program import Scheme
from .circuit import Circuit, circuit_for

_MULTIPLY, _DIVIDE = 2, 3  # their places in the core's Op
_WHOLE = 1e-4  # an interval may miss a whole number of samples by this fraction, as in the core's SampleClock


@dataclass(frozen=True)
class Instrument:
    """What the likelihood needs to know of the acquisition. Sweeps with the same one can share tables."""

    lowpass: tuple[Lowpass, ...] = ()
    sample_interval: float = 0.0  # in the model's unit, or zero if nothing depends on it
    averaged: int = 1  # the number of recorded sweeps behind each sweep
    circuit: Circuit | None = None

    def poles(self, time_unit: str) -> np.ndarray:
        """The poles of all the filters, in radians per unit of time."""
        seconds = _units.factor(time_unit, "s")
        poles = [
            2 * math.pi * lowpass.cutoff_hz * seconds * pole
            for lowpass in self.lowpass
            for pole in bessel_poles(lowpass.poles)
        ]
        return np.array(poles, dtype=complex)

    def states(self, model: Model) -> int:
        """How many states the filters and the model's coloured noises add to the Kalman filter."""
        scheme = model._scheme
        noises = len(scheme.slow_noise) + len(scheme.rising_noise)
        return sum(lowpass.poles for lowpass in self.lowpass) + noises


def split_by_instrument(model: Model, data: Recording) -> Iterator[tuple[Instrument, Recording]]:
    """Check the instrument, and give the runs of sweeps that share one. There is nearly always one run."""
    circuit = circuit_for(model, data)
    interval = (circuit and data._sample_interval_in(model.units["time"])) or 0.0
    if data.lowpass or "sample_noise" in model.recording:
        with within(data._source):
            interval = _checked_sample_interval(model, data)
    first = 0
    for averaged, run in itertools.groupby(data.averaged.tolist()):
        end = first + len(list(run))
        yield (
            Instrument(data.lowpass, interval, averaged, circuit),
            data if end - first == len(data) else data[first:end],
        )
        first = end


def _checked_sample_interval(model: Model, data: Recording) -> float:
    unit, needs = model.units["time"], "a low-pass filter" if data.lowpass else "the model's sample_noise"
    interval = data._sample_interval_in(unit)
    if interval is None:
        raise InputError(
            f"{needs} needs the digitiser's sampling rate, which is not known because the intervals are "
            "uneven; give it, as in `with_sample_rate('20 kHz')`"
        )
    if "time" not in data.units:
        data._warn_if_rows_may_be_bins(data.lowpass, unit)
    for index, sweep in enumerate(data._sweeps):
        repeat = sweep.schedule.repeat
        samples = sweep.schedule.run_duration * (_units.factor(data.units.get("time"), unit) / interval)
        if samples.max() > 1e14:
            raise InputError(
                f"sweep {index} has an interval of {samples.max():.3g} samples; check the sampling rate"
            )
        broken = np.abs(samples - np.round(samples)) > _WHOLE * np.round(samples)
        starts = np.cumsum(repeat) - repeat
        # An unobserved interval holds no sample that counts, so it may have any length.
        if broken.any() and sweep.current is not None:
            broken &= np.logical_or.reduceat(~np.isnan(sweep.current), starts)
        if broken.any():
            run = int(np.argmax(broken))
            rate = _units.format_frequency(1 / (interval * _units.factor(unit, "s")))
            raise InputError(
                f"{needs} needs intervals that are whole numbers of samples, but interval {starts[run]} of "
                f"sweep {index} is {samples[run]:.6g} samples at {rate}; give the digitiser's true rate "
                "(`sample_rate`), or bin the samples themselves"
            )
    return interval


def scheme_for(model: Model, instrument: Instrument) -> Scheme:
    """The model's scheme, adjusted if each sweep is the mean of M recorded ones.

    That mean is one sweep of MN channels with currents γ/M and open-channel noise s/M². The instrument's
    variances are divided by M, and the baseline stays as it is.
    """
    scheme = model._scheme
    if instrument.averaged == 1:
        return scheme
    # The program gains the constant M, some instructions that use no stimulus, and some that may. Each group
    # has its own place, so the registers after it move up.
    M_register = scheme.parameters + scheme.stimuli + len(scheme.constants)
    variances = [scheme.white_noise, scheme.constant_noise, max(scheme.sample_noise, 0)]
    variances += [*scheme.slow_noise[:, 0], *scheme.rising_noise[:, 0]]
    K, added = len(scheme.currents), 1 + len(variances)

    def moved(registers: object) -> np.ndarray:
        old = np.asarray(registers, dtype=np.intc)
        return old + (old >= M_register) + added * (old >= M_register + scheme.steady)

    def each(operation: int, registers: np.ndarray) -> list[list[int]]:
        return [[operation, register, M_register] for register in registers]

    old = np.column_stack([scheme.instructions[:, 0], moved(scheme.instructions[:, 1:])]).tolist()
    steady = M_register + 1 + scheme.steady + np.arange(added)
    currents, once, twice = (M_register + 1 + len(old) + added + np.arange(3 * K)).reshape(3, K)
    instructions = [
        *old[: scheme.steady],
        *each(_MULTIPLY, moved([scheme.channels])),
        *each(_DIVIDE, moved(variances)),
        *old[scheme.steady :],
        *each(_DIVIDE, np.concatenate([moved(scheme.currents), moved(scheme.open_noise), once])),
    ]
    slow, rising = np.split(steady[4:], [len(scheme.slow_noise)])
    return replace(
        scheme,
        constants=np.append(scheme.constants, instrument.averaged),
        instructions=np.array(instructions, dtype=np.intc),
        steady=scheme.steady + added,
        transitions=np.column_stack([scheme.transitions[:, :2], moved(scheme.transitions[:, 2])]),
        currents=currents,
        open_noise=twice,
        occupancy=moved(scheme.occupancy),
        baseline=int(moved(scheme.baseline)),
        channels=int(steady[0]),
        white_noise=int(steady[1]),
        constant_noise=int(steady[2]),
        sample_noise=int(steady[3]) if scheme.sample_noise >= 0 else -1,
        slow_noise=np.column_stack([slow, moved(scheme.slow_noise[:, 1])]),
        rising_noise=np.column_stack([rising, moved(scheme.rising_noise[:, 1])]),
        cell=moved(scheme.cell),
        derived={},
    )


@cache
def bessel_poles(order: int) -> tuple[complex, ...]:
    """The poles of the filter whose gain is −3 dB at 1 rad/s, with only the upper of a conjugate pair.

    SciPy has them too, but a likelihood loads only NumPy.
    """
    f = math.factorial
    denominator = [f(2 * order - k) // (2 ** (order - k) * f(k) * f(order - k)) for k in range(order, -1, -1)]
    poles = [_polished(complex(root), denominator) for root in np.roots(denominator)]
    poles.sort(key=lambda pole: (pole.real, pole.imag))

    # The gain falls steadily with the frequency, so bisection finds the cut-off.
    low, high = 0.0, 2.0 * order
    for _ in range(60):
        middle = (low + high) / 2
        passes = math.prod(abs(1 - 1j * middle / pole) for pole in poles) < math.sqrt(2)
        low, high = (middle, high) if passes else (low, middle)
    return tuple(pole / low for pole in poles if pole.imag >= 0)


def _polished(root: complex, coefficients: list[int]) -> complex:
    """Newton's method with exact residuals. The last digits of `np.roots` depend on NumPy's version."""
    for _ in range(2):
        x, y, real, imag = Fraction(root.real), Fraction(root.imag), Fraction(0), Fraction(0)
        for coefficient in coefficients:
            real, imag = real * x - imag * y + coefficient, real * y + imag * x
        root -= complex(real, imag) / complex(np.polyval(np.polyder(coefficients), root))
    return root
