"""Recovers the sampling interval from a column of start times, which were rounded when they were saved."""

import numpy as np


def _resolution(times: np.ndarray) -> np.ndarray:
    """Estimate how coarsely each time was rounded: to decimals, to significant digits, or to float32."""
    sample = np.abs(np.concatenate([times[:200], times[:: len(times) // 200 + 1], times[-200:]]))
    spelled = [f"{value:.13e}".split("e") for value in sample[sample > 0]]
    digits = [len(mantissa.rstrip("0")) - 1 for mantissa, _ in spelled]
    last_place = min(int(exponent) - count + 1 for (_, exponent), count in zip(spelled, digits, strict=True))
    with np.errstate(all="ignore"):
        places = np.maximum(np.floor(np.log10(np.abs(times))) - max(digits) + 1, last_place)
        single = np.abs(times).astype(np.float32)
        if max(digits) > 6 and np.array_equal(single, np.abs(times)):
            return np.spacing(single).astype(float) * 2
    return 10.0**places


def even_step(times: np.ndarray) -> float | None:
    """Return the sampling interval if these times rise evenly but for rounding, or else None.

    The result is the interval, or the inverse of the rate, with the fewest digits that explains every time.
    """
    count = len(times)
    if count < 2 or not (np.abs(times).max() <= 1e100 and np.diff(times).min() >= 1e-100):
        return None
    index = np.arange(count) - (count - 1) / 2
    elapsed = times - times[0]
    slope = float(index @ elapsed / (index @ index))  # the least-squares estimate of the interval
    resolution = _resolution(times)
    noise = 1e-6 * slope + 1e-14 * np.abs(times).max()
    # Times that are few or very coarse are taken as exact: 0, 10, 21 are not rounded multiples of 10.5.
    coarse = resolution.max() > (0.5 if count >= 10 else 1e-3) * slope
    allowed = noise + (0 if coarse else resolution / 2)
    # Rounding makes differences vary by at most one unit of the last digit, so 9 and 11 cannot both occur.
    if np.ptp(np.diff(times)) > 2 * np.max(allowed) * (1.001 if np.ptp(resolution) == 0 else 2):
        return None
    for digits in range(15):
        for step in (float(f"{slope:.{digits}e}"), 1 / float(f"{1 / slope:.{digits}e}")):
            if abs(step - slope) * (count - 1) <= 3 * np.max(allowed):
                error = elapsed - np.arange(count) * step
                if (error - allowed).max() <= (error + allowed).min():
                    return step
    return None


def uneven_steps(times: np.ndarray) -> np.ndarray:
    """Return the differences without the round-off of subtraction, so that equal steps are equal numbers."""
    steps = np.diff(times)
    with np.errstate(all="ignore"):
        rounded = np.round(steps, 14 - int(np.ceil(np.log10(np.abs(times).max()))))
    return np.where(np.abs(rounded - steps) <= 1e-6 * steps, rounded, steps)
