"""Non-stationary fluctuation analysis: the variance of repeated sweeps against their mean.

References:
Sigworth (1980), The variance of sodium current fluctuations at the node of Ranvier, J. Physiol. 307, 97.
Heinemann and Conti (1992), Nonstationary noise analysis and application to patch clamp recordings, Methods
Enzymol. 207, 131.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._data import prepare
from .._data.combining import protocol_key
from .._data.leak import voltage_of
from .._data.recording import Recording
from .._data.schedule import Sweep
from .._errors import InputError, Notice, within
from .._frozen import Frozen
from .._printing import text_table
from . import tables
from .propagation import quantile
from .stored import to_entry

_LEAST_SWEEPS = 5
_RESAMPLES = 1000


@dataclass(frozen=True)
class Interval:
    """A `value`, with its confidence interval from `low` to `high`."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False, repr=False)
class Fluctuations(Frozen):
    """The result of `fluctuations`, in the recording's unit of current. Printing it gives a table.

    Attributes
    ----------
    unitary_current, channels, background
        The i, N and background variance of the parabola, each with `value`, `low` and `high`. The current is
        negative if it is inward. N is infinite where the variance does not bend.
    open_probability
        The largest mean current, as a fraction of N i.
    mean, variance
        At each time that was used, the mean less the baseline, and the variance.
    baseline
        The mean before the first step of a stimulus, or zero if there is none.
    unit, sweeps, level
        The unit of current, the number of sweeps used, and the confidence level.
    warnings
        The diagnostics, in words. Each has a `code`.
    """

    unitary_current: Interval
    channels: Interval
    background: Interval
    open_probability: float
    mean: np.ndarray
    variance: np.ndarray
    baseline: float
    unit: str | None
    sweeps: int
    level: float
    warnings: tuple[Notice, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as a dictionary."""
        return to_entry(self) | {key: vars(x) for key, x in vars(self).items() if isinstance(x, Interval)}

    def __repr__(self) -> str:
        level, unit = f"{100 * self.level:g}%", self.unit or ""
        rows = [["", "value", "unit", f"{level} low", f"{level} high"]]
        for name, its_unit in {
            "unitary_current": unit,
            "channels": "",
            "background": unit and f"{unit}²",
        }.items():
            x = getattr(self, name)
            value, low, high = (
                tables.rounded(n, tables.error_of(x.value, x.low, x.high)) for n in vars(x).values()
            )
            rows.append([name.replace("_", " "), value, its_unit, low, high])
        return (
            f"{text_table(rows)}\n\n{self.sweeps} sweeps; largest open probability "
            f"{self.open_probability:.2g}"
        )


def fluctuations(
    data: Recording | Sequence[Recording], *, level: float = 0.9, seed: int | None = 0
) -> Fluctuations:
    """Estimate the unitary current and the number of channels from repeated sweeps, without a scheme.

    For one open level, the variance is i I − I² / N + background, where I is the mean. The variance comes
    from the differences between successive sweeps, which removes slow run-down. Gating that is faster than
    the filter or the bins lowers i. If the voltage changes, only that at which the current is largest is
    used.

    Parameters
    ----------
    data
        Sweeps of one patch, in their order. Each protocol that is repeated five times or more is used.
    level
        The confidence level of the intervals, 0.9 by default. They come from resampling blocks of sweeps.
    seed
        The seed of that resampling, 0 by default.

    Examples
    --------
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.005, agonist=0).hold(0.01, agonist=[45] * 200)
    >>> jumps = jumps.hold(0.03, agonist=0).sample(1e-4)
    >>> data = macroir.simulate(macroir.Model.load("two_state"), jumps, seed=1)
    >>> found = macroir.fluctuations(data)
    >>> round(found.unitary_current.value), round(found.channels.value, -2)
    (-1, 200.0)
    """
    data = Recording.combine(data) if isinstance(data, list | tuple) else data
    check.instance(data, Recording, "data")
    assert isinstance(data, Recording)
    level, rng = check.probability(level, "level"), np.random.default_rng(check.seed_value(seed))
    with within(data._source):
        baseline, groups = _repeats(data)
    mean = np.concatenate([currents.mean(axis=0) for currents in groups]) - baseline
    squares = [np.diff(currents, axis=0) ** 2 / 2 for currents in groups]
    variance = np.concatenate([rows.mean(axis=0) for rows in squares])
    pairs = np.concatenate([np.full(rows.shape[1], len(rows)) for rows in squares])
    peak = float(mean[np.abs(mean).argmax()])
    if not np.ptp(mean) > 8 * math.sqrt(np.median(variance / pairs)) or not variance.any():
        raise InputError("the mean current hardly changes, so its variance shows no parabola")

    # The error of a variance is in proportion to that variance, so the weights come from the fitted curve.
    X, expected = np.vander(mean / peak, 3, increasing=True), np.ones(len(mean))
    for _ in range(4):
        weights = np.sqrt(pairs) / expected
        solver = np.linalg.pinv(X * weights[:, None]) * weights
        expected = np.maximum(X @ (solver @ variance), 0.05 * variance.mean())
    coefficients = solver @ variance
    edges = np.cumsum([rows.shape[1] for rows in squares])[:-1]
    shares = [
        rows @ columns.T for rows, columns in zip(squares, np.split(solver, edges, axis=1), strict=True)
    ]
    errors = np.sqrt(sum(_variance_of_mean(share, rng) for share in shares))
    degrees = sum(1.5 * len(share) / _block_length(len(share)) - 1 for share in shares)
    background, linear, bend = coefficients[:, None] + np.outer(errors * quantile(level, degrees), [0, -1, 1])
    with np.errstate(divide="ignore"):
        channels = peak**2 / np.maximum(-bend, 0)
    opened = float(-bend[0] / linear[0]) if linear[0] > 0 and bend[0] < 0 else math.nan
    result = Fluctuations(
        unitary_current=Interval(float(linear[0] / peak), *np.sort(linear[1:] / peak).tolist()),
        channels=Interval(*channels.tolist()),
        background=Interval(*background.tolist()),
        open_probability=opened,
        mean=mean,
        variance=variance,
        baseline=baseline,
        unit=data.units.get("current"),
        sweeps=sum(map(len, groups)),
        level=level,
        warnings=tuple(_warnings(opened, channels[2])),
    )
    for warning in result.warnings:
        warning.warn()
    return result


def _repeats(data: Recording) -> tuple[float, list[np.ndarray]]:
    """The baseline, and for each repeated protocol its sweeps' currents at the times that can be used."""
    if not data._has_current or data.averaged.max() > 1:
        raise InputError("this needs the currents of single sweeps, which have not been averaged")
    by_protocol: dict[tuple, list[Sweep]] = defaultdict(list)
    for sweep in data._sweeps:
        by_protocol[protocol_key(sweep)].append(sweep)
    if not (repeated := [sweeps for sweeps in by_protocol.values() if len(sweeps) >= _LEAST_SWEEPS]):
        raise InputError(
            f"no protocol is repeated {_LEAST_SWEEPS} times. A recorded voltage differs in every sweep, so "
            "use the command or a protocol in its place"
        )
    schedules = [sweeps[0].schedule for sweeps in repeated]
    currents = [np.array([sweep.current for sweep in sweeps], dtype=float) for sweeps in repeated]
    mean = np.concatenate([rows.mean(axis=0) for rows in currents])
    used = np.isfinite(mean)
    if not used.any():
        raise InputError("no time is observed in every sweep")
    before = (
        np.concatenate([s.edges()[1:] <= (*prepare.step_times(s), 0)[0] * (1 + 1e-9) for s in schedules])
        & used
    )
    baseline = float(mean[before].mean()) if before.any() else 0.0
    lengths = np.concatenate([np.diff(s.edges()) for s in schedules])[used]
    if np.ptp(lengths) > 1e-3 * lengths.max():
        raise InputError("the intervals differ in length, and so in their variance; use samples or even bins")
    with suppress(InputError):  # The unitary current depends on the voltage, if there is one.
        voltage = np.concatenate([s.mean_levels()[:, voltage_of(data)[0]] for s in schedules])
        levels, which = np.unique(voltage, return_inverse=True)
        energy = np.bincount(which, np.where(used, mean - baseline, 0) ** 2)
        used &= before | np.isclose(voltage, levels[energy.argmax()], rtol=1e-9, atol=0)
    masks = np.split(used, np.cumsum([s.intervals for s in schedules])[:-1])
    return baseline, [rows[:, mask] for rows, mask in zip(currents, masks, strict=True) if mask.any()]


def _block_length(count: int) -> int:
    return max(2, round(count ** (1 / 3)))


def _variance_of_mean(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By the circular block bootstrap, since successive differences share a sweep."""
    count, length = len(rows), _block_length(len(rows))
    starts = rng.integers(count, size=(_RESAMPLES, -(-count // length), 1))
    drawn = (starts + np.arange(length)).reshape(_RESAMPLES, -1)[:, :count] % count
    return rows[drawn].mean(axis=1).var(axis=0) * count / (count - length)


def _warnings(open_probability: float, most_channels: float) -> Iterator[Notice]:
    if not (open_probability > 0.5 and math.isfinite(most_channels)):
        yield Notice(
            "no-parabola",
            "The variance does not clearly pass its maximum, which needs an open probability of over a half. "
            "So the number of channels is an extrapolation, and only the unitary current can be trusted.",
        )
