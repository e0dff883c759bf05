"""read_dwells: opens a dwell list in any of the formats that `formats.py` lists, or as a table."""

from collections.abc import Mapping, Sequence

import numpy as np

from .. import _checks as check
from .. import _units
from .._data.arrays import chosen_sweeps, relabelled
from .._data.dwells import Dwells
from .._errors import InputError, shown, within
from .._files import PathLike, as_path
from .data_file import DataFile
from .dwells.table import is_dwell_table, parse_table
from .formats import DWELL_FORMATS, find_format
from .tables.sheet import Renames


def read_dwells(
    path: PathLike,
    *,
    sweeps: int | Sequence[int] | slice | None = None,
    stimuli: Mapping[str, float] | None = None,
    columns: Mapping[str, str | None] | None = None,
    units: Mapping[str, str] | None = None,
) -> Dwells:
    """Read a single channel's dwells from a table, a QuB ``.dwt`` file or a DCPROGS ``.scn`` file.

    Parameters
    ----------
    path
        The file, which may be gzipped. A table needs the columns ``class`` and ``duration``. It may also have
        a ``sweep`` column and a column for each stimulus. Clampfit's table of events, with the columns
        ``Level`` and ``Dwell Time``, is also read.
    sweeps
        The sweeps to keep, counted from 0. The default is all. A DWT segment is a sweep, and in an SCN file a
        sweep ends at each dwell that is flagged as unusable.
    stimuli
        Constant stimuli that the file does not hold, such as ``{"glycine (uM)": 10}``. The default is none.
    columns
        New names for a table's columns, where None drops the column. By default all keep their names.
    units
        The unit of ``"time"`` or of a stimulus, where the file has none or a wrong one. The numbers are not
        converted. The default is what the file states.

    Returns
    -------
    Dwells
        The dwells, in which neighbours of the same class are joined. If they were saved with a resolution,
        they have it again.

    See Also
    --------
    read : Read a recording of currents.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("patch.dwt").write_text("Segment: 1 Dwells: 3\\n1 0.5\\n0 12.5\\n1 2\\n")
    >>> dwells = macroir.read_dwells("patch.dwt", stimuli={"glycine (uM)": 10})
    >>> dwells.duration.tolist(), dwells.units
    ([0.5, 12.5, 2.0], {'time': 'ms', 'glycine': 'uM'})
    """
    file, renames = DataFile(as_path(path), name=str(path)), check.table(columns, "columns")
    with within(path):
        known = find_format(DWELL_FORMATS, file)
        parsed = known.read(file) if known else parse_table(file.checked_text(), renames)
        dwells = parsed.dwells
        for header, value in check.table(stimuli, "stimuli").items():
            name, unit = _units.split_header(header)
            if name in dwells.stimuli:
                raise InputError(f"the file already has the stimulus {shown(name)}")
            levels = np.full(len(dwells.duration), check.number(value, f"stimulus {name}"))
            dwells = dwells._with(
                stimuli={**dwells.stimuli, name: levels},
                units={**dwells.units} | ({name: unit} if unit else {}),
            )
        if units is not None:
            dwells = dwells._with(units=relabelled(dwells.units, units, dwells.stimuli, str(path)))
        dwells = chosen_sweeps(dwells._from_file(path, parsed.place_word, parsed.places), sweeps)
    return dwells.with_resolution(**parsed.settings) if parsed.settings else dwells


def holds_dwells(path: PathLike, renames: Renames) -> bool:
    """Return whether the file is a dwell list, judging by its name or its first lines.

    A file that cannot be read gives False, so that `read` gets to say what is wrong with it.
    """
    file = DataFile(as_path(path), name=str(path), text_limit=1 << 16)
    try:
        return find_format(DWELL_FORMATS, file) is not None or is_dwell_table(file.text, renames)
    except InputError:
        return False
