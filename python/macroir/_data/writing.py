"""Writes sweeps as a recording table."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .. import _units
from .._files import csv_header, csv_rows
from .schedule import Sweep


def table_text(sweeps: Sequence[Sweep], stimuli: Sequence[str], units: Mapping[str, str]) -> Iterator[str]:
    """The header and then the rows. A column of labels is there only if it is needed."""
    several = len(sweeps) > 1
    pieced = any(len(s.schedule.duration) > len(s.schedule.repeat) for s in sweeps)
    names = ["duration", *stimuli] + ["current"] * (sweeps[0].current is not None)
    headers = [_units.with_unit(name, units.get("time" if name == "duration" else name)) for name in names]
    yield csv_header(["sweep"] * several + ["interval"] * pieced + headers)
    for index, sweep in enumerate(sweeps):
        duration, levels, interval = sweep.schedule.pieces()
        columns = [np.full(len(interval), index)] * several + [interval] * pieced + [duration, *levels.T]
        yield from csv_rows(columns if sweep.current is None else [*columns, sweep.current[interval]])
