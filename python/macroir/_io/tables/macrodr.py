"""Reads the pair of files in which the program MacroDR keeps a recording.

One file has the average current of each step, which is our interval. The other has the length and the stimuli
of each sub-step, which is our piece.
"""

import re
from pathlib import Path

import numpy as np

from ..._data.recording import Recording
from ..._errors import InputError, within
from ..data_file import DataFile
from .delimited import read_sheet
from .sheet import Column, Renames, Sheet, TableKind

_HEAD = 2000  # The header is looked for in this many characters.
_NOT_STIMULI = ("i step", "time", "i sub step", "number of samples")


def is_macrodr(text: str) -> bool:
    """Return whether one of the first lines is the header of either file."""
    lines = (set(re.findall(r"\w+", line)) for line in text[:_HEAD].casefold().split("\n"))
    return any("i_step" in words and words & {"patch_current", "number_of_samples"} for words in lines)


def _sheet(text: str, renames: Renames, needed: str) -> tuple[Sheet, Column, Column]:
    """Read either file, and return it with its column of step numbers and the `needed` column."""
    keys = ("i step", needed.replace("_", " "))
    kind = TableKind(
        is_header=lambda columns: {column.key for column in columns} >= set(keys),
        needs=f"i_step and {needed}",
        must_be_numeric=lambda column: column.key in keys or bool(column.unit),
    )
    sheet = read_sheet(text, renames, kind)
    step, values = (next(column for column in sheet.columns if column.key == key) for key in keys)
    sheet.finite(step)
    return sheet, step, values


def parse_macrodr(
    text: str, path: Path, *, experiment: Path | None, rate: float | None, renames: Renames
) -> Recording:
    """Join the `text` of the file of currents, read from `path`, with the file of steps at `experiment`."""
    with within(path):
        if experiment is None or rate is None or "patch_current" not in text[:_HEAD].casefold():
            raise InputError(
                "this is one of MacroDR's pair of files; read the one with patch_current, and give the "
                "other as `protocol`, with the sampling `rate` and the name of each stimulus in `columns`"
            )
        observed, observed_step, current = _sheet(text, {}, "patch_current")
        observed.refuse(np.isinf(current.values), current, "the current is infinite")
    with within(experiment):
        sheet, step, samples = _sheet(
            DataFile(experiment, str(experiment)).checked_text(), renames, "number_of_samples"
        )
        duration = sheet.durations(samples) / rate
        stimuli = [column for column in sheet.columns if column.key not in _NOT_STIMULI]
        levels = sheet.stimuli(stimuli)
    with within(path):
        steps = step.values[np.append(True, np.diff(step.values) != 0)]
        if len(steps) != len(observed_step.values):
            raise InputError(
                f"there are {len(observed_step.values)} currents, but {experiment} has {len(steps)} steps"
            )
        observed.refuse(
            steps != observed_step.values, observed_step, "step {} is not the next step of the protocol"
        )
        units = {"time": "s"} | {column.name: column.unit for column in stimuli if column.unit}
        return Recording(
            current.values, duration, levels, interval=step.values, units=units, sample_rate=rate
        )
