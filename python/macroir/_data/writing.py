"""Writes the CSV text behind `Recording.save` and `Dwells.save`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields

import numpy as np

from .. import _units
from .._files import csv_header, csv_rows
from .acquisition import row_interval, same
from .base import RecordingBase, stimulus_names
from .cells import is_numeric
from .whole_cell import UNITS, WholeCell

# Format 1 has only the intervals. Format 2 adds columns that say how they were acquired. Columns are used
# because, unlike a comment, they come through a spreadsheet or a data frame and do not disturb other
# programs. Format 3 adds the whole-cell settings. A table has the lowest format that holds it, and format 1
# has no mark.
FORMATS = (2, 3)
FORMAT_COLUMN = "macroir format"
RATE_COLUMN = "macroir sample rate"
INTERVAL_COLUMN = "macroir sample interval"
AVERAGED_COLUMN = "macroir averaged"
CUTOFF_COLUMN = "macroir lowpass"  # This and the next are followed by the filter's number, from 1.
POLES_COLUMN = "macroir poles"
PANEL_COLUMNS = {f.name: f"macroir {f.name.replace('_', ' ')}" for f in fields(WholeCell)}


def recording_text(data: RecordingBase) -> Iterator[str]:
    """Yield the header and then the rows, one for each piece of constant stimulus.

    The `sweep` and `interval` columns are written only where they are needed.
    """
    sweeps, units = data._sweeps, data.units
    several = len(sweeps) > 1
    has_pieces = any(len(s.schedule.duration) > len(s.schedule.repeat) for s in sweeps)
    names = ["duration", *stimulus_names(data)] + ["current"] * data._has_current
    headers = [_units.with_unit(name, units.get("time" if name == "duration" else name)) for name in names]
    acquisition = _acquisition_columns(data)
    yield csv_header(["sweep"] * several + ["interval"] * has_pieces + headers + list(acquisition))
    for index, sweep in enumerate(sweeps):
        duration, levels, interval = sweep.schedule.pieces()
        columns = [np.full(len(interval), index)] * several + [interval] * has_pieces + [duration, *levels.T]
        constants = "".join(f",{values[index]!r}".removesuffix(".0") for values in acquisition.values())
        for rows in csv_rows(columns if sweep.current is None else [*columns, sweep.current[interval]]):
            yield rows.replace("\n", constants + "\n")


def _acquisition_columns(data: RecordingBase) -> dict[str, Sequence[float]]:
    """Return the header of each column of a later format that is needed, and its value in each sweep."""
    unit, acquisitions = data.units.get("time"), data._acquisitions
    columns: dict[str, Sequence[float]] = {}
    rows_are_samples = all(
        same(a.interval(unit), row_interval(sweep))
        for a, sweep in zip(acquisitions, data._sweeps, strict=True)
    )
    # Zero stands for a value that is not known.
    if any(a.stated_rate for a in acquisitions) and (data.lowpass or not unit or not rows_are_samples):
        columns[f"{RATE_COLUMN} (Hz)"] = [a.stated_rate or 0 for a in acquisitions]
    if not rows_are_samples and not all(a.stated_rate for a in acquisitions):
        columns[_units.with_unit(INTERVAL_COLUMN, unit)] = [a.assumed_interval or 0 for a in acquisitions]
    for number, lowpass in enumerate(data.lowpass, start=1):
        columns[f"{CUTOFF_COLUMN} {number} (Hz)"] = [lowpass.cutoff_hz] * len(acquisitions)
        columns[f"{POLES_COLUMN} {number}"] = [lowpass.poles] * len(acquisitions)
    if any(a.averaged > 1 for a in acquisitions):
        columns[AVERAGED_COLUMN] = [a.averaged for a in acquisitions]
    for key, value in vars(data.whole_cell).items() if data.whole_cell else ():
        setting = float(value or (key == "leak_subtracted" and data._leak_subtracted))
        columns[_units.with_unit(PANEL_COLUMNS[key], UNITS.get(key))] = [setting] * len(acquisitions)
    return columns | {FORMAT_COLUMN: [FORMATS[bool(data.whole_cell)]] * len(acquisitions)} if columns else {}


def dwells_text(labels: Sequence[str], codes: np.ndarray, columns: Mapping[str, np.ndarray]) -> list[str]:
    """Return the header and the rows: each dwell's class, `labels[code]`, and then the numeric `columns`."""
    # A label that is text is quoted like a header, so that a spreadsheet does not run it as a formula.
    cells = [
        label if is_numeric(label) and "," not in label else csv_header([label])[:-1] for label in labels
    ]
    numbers = [map(repr, column.tolist()) for column in columns.values()]
    rows = zip([cells[code] for code in codes], *numbers, strict=True)
    return [csv_header(["class", *columns]), "".join(",".join(row) + "\n" for row in rows)]
