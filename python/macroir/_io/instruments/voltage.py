"""Checks that a signal can be a membrane voltage, and that a command agrees with the recorded voltage."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import _units

# Membranes break down at a few hundred millivolts. An artefact can briefly drive the amplifier's monitor to
# the end of its range, which is about one volt.
_MOST_SUSTAINED_MV = 500
_MOST_BRIEF_MV = 1100
_BRIEF_SHARE = 0.01

# A voltage monitor has a small offset and error of gain, and its filter delays and rounds each step.
_OFFSET_MV = 2.0
_GAIN_ERROR = 0.02
_DELAY_SECONDS, _DELAY_SAMPLES = 0.35e-3, 2
_SETTLING_SECONDS, _SETTLING_SAMPLES = 1e-3, 4
_BLOCK_SECONDS = 0.5e-3  # Levels are compared as means over this time, to average the noise.
_LONGEST_DELAY_SECONDS = 0.05
_SEARCHED_SWEEPS, _SEARCHED_SAMPLES = 8, 1 << 16  # This much is enough to find a delay.


class Stimulus(NamedTuple):
    unit: str | None
    sweeps: Sequence[np.ndarray]

    def millivolts(self, sweep: int) -> np.ndarray:
        return np.asarray(self.sweeps[sweep], dtype=float) * _units.factor(self.unit, "mV")


def why_not_a_membrane_voltage(sweeps: Sequence[np.ndarray], unit: str | None) -> str | None:
    """Return why a signal in a unit of voltage cannot be a membrane's, to follow its name, or None."""
    to_millivolts = _units.factor(unit, "mV")
    peak, large, count = 0.0, 0, 0
    for sweep in sweeps:
        size = np.abs(np.asarray(sweep, dtype=float)) * to_millivolts
        if not np.isfinite(size).all():
            return "has missing values"
        peak = max(peak, size.max(initial=0))
        large += int(np.count_nonzero(size > _MOST_SUSTAINED_MV))
        count += len(size)
    if peak > _MOST_BRIEF_MV or large > _BRIEF_SHARE * count:
        return f"reaches {peak / 1000:.3g} V, which cannot be a membrane voltage"
    return None


def correlation(recorded: Sequence[np.ndarray], command: Sequence[np.ndarray]) -> float:
    """Return the size of the correlation between two signals, or 0 if they cannot be compared."""
    if list(map(len, recorded)) != list(map(len, command)) or sum(map(len, command)) < 2:
        return 0.0
    found = np.corrcoef(np.concatenate(list(recorded)), np.concatenate(list(command)))[0, 1]
    return float(np.nan_to_num(abs(found)))


def difference(command: Stimulus, recorded: Stimulus, *, step: float) -> str | None:
    """Return how the recorded voltage differs from the command, to follow its name, or None if they agree.

    `step` is the sampling interval in seconds.
    """
    lag = _lag(command, recorded, longest=round(_LONGEST_DELAY_SECONDS / step))
    found = []
    if abs(lag) > max(_DELAY_SAMPLES, _DELAY_SECONDS / step):
        found.append(f"comes {abs(lag) * step * 1000:.3g} ms {'later' if lag > 0 else 'earlier'}")
    for sweep in range(len(command.sweeps)):
        wanted = _delayed(command.millivolts(sweep), lag)
        if mismatch := _mismatch(wanted, recorded.millivolts(sweep), step):
            found.append(f"{mismatch} of sweep {sweep}")
            break
    return " and ".join(found) or None


def _delayed(levels: np.ndarray, lag: int) -> np.ndarray:
    return levels[np.clip(np.arange(len(levels)) - lag, 0, len(levels) - 1)] if lag else levels


def _lag(command: Stimulus, recorded: Stimulus, *, longest: int) -> int:
    """Return the number of samples by which the recorded voltage follows the command, or 0 if none is clear.

    It is the lag with the highest correlation in the sweeps whose commands vary most.
    """
    spans = [float(np.ptp(sweep)) if len(sweep) else 0.0 for sweep in command.sweeps]
    sweeps = [index for index in np.argsort(spans)[::-1][:_SEARCHED_SWEEPS].tolist() if spans[index] > 0]
    if not sweeps:
        return 0
    longest = min(longest, _SEARCHED_SAMPLES // 4, min(len(command.sweeps[index]) for index in sweeps) // 3)
    # Entry k of these sums belongs to the lag `longest` − k.
    covariance, variance, recorded_variance = np.zeros(2 * longest + 1), np.zeros(2 * longest + 1), 0.0
    for index in sweeps:
        wanted = command.millivolts(index)
        start = max(0, int(np.argmax(wanted != wanted[0])) - _SEARCHED_SAMPLES // 2)
        wanted = wanted[start : start + _SEARCHED_SAMPLES]
        actual = recorded.millivolts(index)[start : start + _SEARCHED_SAMPLES]
        actual, count = actual - actual.mean(), len(actual)
        padded = np.pad(wanted - wanted.mean(), longest, mode="edge")
        size = 1 << len(padded).bit_length()
        spectrum = np.fft.rfft(padded, size) * np.fft.rfft(actual, size).conj()
        covariance += np.fft.irfft(spectrum, size)[: 2 * longest + 1]
        sums, squares = (np.append(0, np.cumsum(padded**power)) for power in (1, 2))
        variance += squares[count:] - squares[:-count] - (sums[count:] - sums[:-count]) ** 2 / count
        recorded_variance += float(actual @ actual)
    if not recorded_variance or not variance.max() > 0:
        return 0
    match = covariance / np.sqrt(np.maximum(variance, 1e-9 * variance.max()) * recorded_variance)
    best = int(np.argmax(match))
    # A lag counts only if the shapes then match, and clearly better than without it. On a plain ramp, for
    # example, every lag is about as good as any other.
    unexplained = 1 - match**2
    is_clear = match[best] > 0.9 and unexplained[best] < 0.8 * unexplained[longest] - 1e-12
    return longest - best if is_clear else 0


def _mismatch(wanted: np.ndarray, actual: np.ndarray, step: float) -> str | None:
    """Describe the worst difference of level in one sweep, away from its steps, or return None."""
    width = max(2, min(round(_BLOCK_SECONDS / step), len(wanted)))
    count = len(wanted) // width
    if not count:
        return None
    # Each jump of the command opens a stretch in which the monitor may still be on its way.
    jumps = np.flatnonzero(np.abs(np.diff(wanted)) > _OFFSET_MV / 2) + 1
    settling = min(max(_SETTLING_SAMPLES, round(_SETTLING_SECONDS / step)), len(wanted))
    marks = np.zeros(len(wanted) + settling + 1)
    np.add.at(marks, np.maximum(jumps - settling // 2, 0), 1)
    np.add.at(marks, jumps + settling, -1)

    def blocks(values: np.ndarray) -> np.ndarray:
        return values[: count * width].reshape(count, width).mean(axis=1)

    settled = np.flatnonzero(blocks(np.cumsum(marks)) == 0)
    if not len(settled):
        return None
    wanted, actual = blocks(wanted)[settled], blocks(actual)[settled]
    error = actual - wanted
    # For Gaussian noise, the median size of these differences is about one standard deviation.
    noise = np.median(np.abs(np.diff(error))) if len(error) > 4 else 0.0
    excess = np.abs(error) - (_OFFSET_MV + _GAIN_ERROR * np.abs(wanted) + 6 * noise)
    worst = int(np.argmax(excess))
    if not excess[worst] > 0:
        return None
    return (
        f"is {actual[worst]:.1f} mV where the command is {wanted[worst]:.1f} mV, "
        f"at sample {settled[worst] * width:,}"
    )
