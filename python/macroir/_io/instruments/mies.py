"""Reads what the acquisition program MIES adds to an NWB file.

MIES stores each stimulus without the holding level, which the amplifier added. That level is in its lab
notebook and, rounded, in the comments of each sweep. The reference is its documentation of the lab notebook.
"""

import math
import re
from typing import Any

import numpy as np

from ..._errors import InputError

_ENABLED, _LEVEL = "V-Clamp Holding Enable", "V-Clamp Holding Level"
_COMMENT = re.compile(r"(?:HS#(\d):)?(V-Clamp Holding \w+): *(On|Off|[-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")
_TEST_PULSE = 1  # a value of EntrySourceType
_COUNTS_PER_VOLT = 3200  # The ITC digitisers span ±10.24 V in 16 bits.
_SHORTEST_PADDING = 100  # No noisy current is exactly zero for this many samples.


class Notebook:
    """The lab notebooks of an open HDF5 file, of which each digitiser has one. Other programs write none."""

    def __init__(self, file: Any) -> None:
        # For each digitiser, the last value of each setting by its sweep, its headstage and its name.
        self._devices: dict[str, dict[tuple[int, int, str], float]] = {}
        for device, group in file.get("general/labnotebook", {}).items():
            settings = self._devices[device] = {}
            keys = group["numericalKeys"].asstr()[0].tolist() if "numericalKeys" in group else []
            if not {"SweepNum", _ENABLED, _LEVEL} <= set(keys):
                continue
            values = group["numericalValues"]  # (entries, keys, headstages)
            sweeps = values[:, keys.index("SweepNum"), 0]
            if "EntrySourceType" in keys:
                sweeps = np.where(values[:, keys.index("EntrySourceType"), 0] == _TEST_PULSE, np.nan, sweeps)
            for key in (_ENABLED, _LEVEL):
                column = values[:, keys.index(key)]
                for entry, headstage in np.argwhere(np.isfinite(column + sweeps[:, None])).tolist():
                    settings[int(sweeps[entry]), headstage, key] = float(column[entry, headstage])

    def wrote(self, series: Any) -> bool:
        """Return whether MIES wrote this time series."""
        return bool(self._devices or re.search("HS#[0-9]:|V-Clamp Holding", series.comments or ""))

    def holding_millivolts(self, response: Any, stimulus: Any) -> float:
        """Return the level that a sweep's stimulus lacks, or raise InputError if that is not known."""
        if not self.wrote(response) and not self.wrote(stimulus):
            return 0.0
        device = getattr(response.electrode.device, "name", "").removeprefix("device_")
        notebooks = [self._devices[device]] if device in self._devices else list(self._devices.values())
        stated = {
            (int(headstage or 0), key): float({"On": 1, "Off": 0}.get(value, value))
            for headstage, key, value in _COMMENT.findall(f"{stimulus.comments}\r{response.comments}")
        }
        if len(notebooks) == 1:
            for place in ((headstage, key) for headstage in range(8) for key in (_ENABLED, _LEVEL)):
                if (value := notebooks[0].get((response.sweep_number, *place))) is not None:
                    stated[place] = value
        headstage = _headstage(response.electrode, {headstage for headstage, _ in stated})
        enabled, level = (stated.get((headstage, key), math.nan) for key in (_ENABLED, _LEVEL))
        if enabled == 0:
            return 0.0
        if not math.isfinite(enabled + level):
            raise InputError(
                f"MIES stores a stimulus without the holding level, and that of {response.name} is not "
                "recorded"
            )
        # A program that converted the file may have put the level into the stimulus's offset.
        return 0.0 if math.isclose(1000 * float(stimulus.offset or 0), level, abs_tol=0.01) else level


def _headstage(electrode: Any, used: set[int]) -> int:
    """Return the number of an electrode's headstage, or −1. Users can rename an electrode."""
    if described := re.search(r"Headstage (\d)", str(electrode.description)):
        return int(described[1])
    if len(used) == 1:
        return min(used)
    named = re.fullmatch(r"electrode_(\d)", electrode.name)
    return int(named[1]) if named else -1


def counts(samples: np.ndarray, series: Any) -> np.ndarray:
    """Scale a response back to the digitiser's counts. Its gain is in volts per unit of the samples."""
    return samples * (np.asarray(series.gain or 0).item() * _COUNTS_PER_VOLT)


def without_padding(samples: np.ndarray) -> np.ndarray:
    """Put NaN in place of the zeros with which early versions filled a sweep that was stopped."""
    end = len(samples) - int(np.argmax(samples[::-1] != 0))
    is_noisy = np.count_nonzero(np.diff(samples[:end][-_SHORTEST_PADDING:])) > _SHORTEST_PADDING / 2
    if len(samples) - end < _SHORTEST_PADDING or not is_noisy:
        return samples
    return np.where(np.arange(len(samples)) < end, samples, np.nan)
