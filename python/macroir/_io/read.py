"""read: opens a recording in any of the formats that `formats.py` lists, or as a table."""

import copy
import os
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _units
from .._data.arrays import chosen_sweeps, relabelled
from .._data.protocol import Protocol
from .._data.recording import Recording
from .._data.schedule import Sweep
from .._errors import InputError, MacroirWarning, shown, warn, within
from .._files import PathLike, as_path
from .data_file import DataFile
from .dwell_files import holds_dwells
from .formats import INSTRUMENT_FORMATS, find_format, is_dwell_file
from .instruments import neo
from .instruments.choosing import pick
from .instruments.clipping import warn_of_no_limits
from .instruments.series import to_recording
from .instruments.signals import NO_UNIT_OF_TIME, Series
from .pairing import Labels, chosen_with_protocol
from .tables import frames, matlab, roles, table
from .tables.macrodr import is_macrodr, parse_macrodr
from .tables.sheet import Renames
from .tables.workbook import is_workbook, worksheet_text
from .windows import windows

_IS_DWELL_LIST = "this is a dwell list; open it with read_dwells"


@dataclass(frozen=True)
class _Options:
    """The arguments of `read`, checked and copied."""

    series: int | str | None
    channel: int | str | None
    sweeps: int | Sequence[int] | slice | None
    stimuli: dict[str, str | float] | None
    protocol: Protocol | PathLike | None
    rate: float | None
    sample_rate: float | str | None
    renames: Renames
    units: dict[str, str]
    protocol_units: dict[str, str]
    blank_clipped: bool


def read(
    source: Any,
    *,
    series: int | str | None = None,
    channel: int | str | None = None,
    sweeps: int | Sequence[int] | slice | None = None,
    stimuli: Mapping[str, str | float] | None = None,
    protocol: Protocol | PathLike | None = None,
    rate: float | str | None = None,
    sample_rate: float | str | None = None,
    columns: Mapping[str, str | None] | Sequence[str | None] | None = None,
    units: Mapping[str, str] | None = None,
    protocol_units: Mapping[str, str] | None = None,
    blank_clipped: bool = False,
) -> Recording:
    """Read a recording of currents from a file or from another library's object.

    Parameters
    ----------
    source
        The path of a table (text or ``.xlsx``), of an acquisition program's file (such as ABF, ATF or
        PatchMaster), or of a ``.npy``, ``.npz`` or ``.mat`` file. It may also be a neo object, a data frame,
        or a mapping of columns.
    series
        The series to read from an acquisition program's file, or the worksheet of a workbook, by number or
        name. By default there must be only one; otherwise the error lists them.
    channel
        The input channel that holds the current, by number or name. By default only one channel may hold a
        current; otherwise the error lists them.
    sweeps
        The sweeps to keep, counted from 0. The default is all.
    stimuli
        For each name, such as ``"V"`` or ``"ATP (uM)"``, its source: a constant such as ``-40`` or
        ``"-40 mV"``, the name of a recorded channel or of an output, or ``"command"`` for the command
        waveform. By default a table's stimuli are its columns, and an acquisition program's file gives ``V``:
        its command if that is known for certain, or else, with a warning, its one recorded voltage if that
        can be a membrane's.
    protocol
        A `Protocol`, or the path of a table of stimuli, to add to the recording. For MacroDR's file of
        currents, this is its file of steps. A table's sweeps are paired with the recording's by their labels.
        The default is none.
    rate
        The rate of the rows, for data that have no times. It is in Hz, or text such as ``"20 kHz"``. By
        default the data must have times.
    sample_rate
        The digitiser's rate, given likewise, if the rows are bins of several samples. By default it is what
        the file states, or else even rows are taken to be samples.
    columns
        New names for a table's columns, such as ``{"conc": "ATP (uM)"}``, where None drops the column. By
        default all keep their names. If the table has no header, give a list of names, or refer to its
        columns as ``"#1"``, ``"#2"`` and so on.
    units
        The unit of ``"current"``, of ``"time"`` or of a stimulus, where the file has none or a wrong one. The
        numbers are not converted. The default is what the file states.
    protocol_units
        The same for the protocol's table, such as ``{"time": "s"}``. By default, times without a unit are in
        that of the recording.
    blank_clipped
        Whether to treat the samples at the digitiser's limits as unobserved. By default they are kept, with a
        warning.

    Returns
    -------
    Recording
        The chosen sweeps, in the file's own units.

    See Also
    --------
    read_dwells : Read the idealised record of a single channel.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("cell.csv").write_text("time (ms),current (pA)\\n0,-1.5\\n0.1,-20\\n0.2,-31\\n")
    >>> data = macroir.read("cell.csv", stimuli={"ATP (uM)": 10})
    >>> data
    <Recording: 1 sweep, 3 intervals; stimuli: ATP (uM)>
    >>> data.rate
    10000.0
    """
    if not isinstance(protocol, str | os.PathLike | Protocol | None):
        raise InputError(f"protocol must be a Protocol or the path of a table, not {type(protocol).__name__}")
    options = _Options(
        series=series,
        channel=channel,
        sweeps=copy.copy(sweeps) if isinstance(sweeps, list | np.ndarray) else sweeps,
        stimuli=None if stimuli is None else dict(check.table(stimuli, "stimuli")),
        protocol=protocol,
        rate=None if rate is None else _units.frequency(rate, "rate"),
        sample_rate=sample_rate,
        renames=_as_renames(columns),
        units=dict(check.table(units, "units")),
        protocol_units=dict(check.table(protocol_units, "protocol_units")),
        blank_clipped=bool(blank_clipped),
    )
    if options.protocol_units and not isinstance(protocol, str | os.PathLike):
        raise InputError("`protocol_units` needs `protocol` to be the path of a table")
    return _read(source, options)


def read_in_windows(path: PathLike, **options: Any) -> Iterator[Recording]:
    """Yield consecutive stretches of a long file. The options are those of `read`, but for a protocol."""
    file, rate = DataFile(as_path(path), str(path)), options.get("rate")
    found = windows(file, _as_renames(options.get("columns")), rate and _units.frequency(rate, "rate"))
    while True:
        with within(path):
            window, is_continued = next(found, (None, False))
        if window is None:
            return
        data = read(window, **options)
        if is_continued and len(data) == 1:
            kept = data.intervals - 1
            data = data._of([Sweep(data._sweeps[0].schedule.between(0, kept), data.current[:kept])])
        yield data


def _read_as_released(path: str, options: _Options) -> Recording:
    """Read a file as the first two releases did. The fits that they stored know their data only so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MacroirWarning)
        return _read(path, options, as_released=True)


def _read(source: Any, options: _Options, *, as_released: bool = False) -> Recording:
    file = DataFile(as_path(source), str(source)) if isinstance(source, str | os.PathLike) else None
    if isinstance(source, DataFile):
        file, source = source, source.name
    name = file.name if file else type(source).__name__
    place = source if file else None  # Errors name the file, if there is one.
    protocol_file = options.protocol if isinstance(options.protocol, str | os.PathLike) else None
    protocol = options.protocol if isinstance(options.protocol, Protocol) else None
    constants, sources = split_stimuli(options.stimuli)
    labels: Labels = None
    protocol_labels: Labels = None
    units, differs_from_releases = options.units, False
    with within(place):
        if file and is_workbook(file.path, file.head):
            suits = partial(table.has_header, renames=options.renames, rate=options.rate)
            content = worksheet_text(file.path, wanted=options.series, suits=suits)
            options = replace(options, series=None)
        else:
            content = _open_file(file) if file else _open_object(source)
    if file and isinstance(content, str) and is_macrodr(content):
        _refuse("MacroDR's files", protocol_units=options.protocol_units or None)
        steps = None if options.protocol is None else as_path(options.protocol)
        data = parse_macrodr(content, file.path, experiment=steps, rate=options.rate, renames=options.renames)
    else:
        if protocol_file is not None:
            protocol, protocol_labels = _read_protocol(protocol_file, options)
            units = {key: unit for key, unit in options.units.items() if key not in protocol.stimuli}
        with within(place):
            if isinstance(content, list):
                _refuse("an amplifier's file", rate=options.rate, columns=options.renames or None)
                given = [_units.split_header(header)[0] for header in constants]
                given += protocol.stimuli if protocol else ()
                # The file's default voltage is not wanted if the user gives V, or asks for no stimuli.
                use_default = not sources and options.stimuli != {} and "v" not in map(str.casefold, given)
                data, differs_from_releases = to_recording(
                    pick(content, options.series, "series"),
                    channel=options.channel,
                    stimuli=None if use_default else sources,
                    name=name,
                    sweeps=options.sweeps,
                    given_units=units,
                    blank_clipped=options.blank_clipped,
                    has_protocol=protocol is not None,
                    as_released=as_released,
                )
            elif file and isinstance(content, str) and _is_only_dwell_table(content, file.path, options):
                raise InputError(_IS_DWELL_LIST)
            elif sources:
                raise InputError(
                    f"the option stimuli = {shown(sources)} does not apply to a table; give a constant "
                    "such as -40mV, or rename a column with `columns`"
                )
            else:
                data, labels = _from_table(content, options, name, file.first_line if file else 1)
                if file and matlab.is_matlab(file) and "time" not in {*data.units, *units}:
                    warn(
                        "assumed-unit", f'{name}: {NO_UNIT_OF_TIME}; state it, as in `units={{"time": "s"}}`'
                    )
                    units = units | {"time": "s"}
    if options.blank_clipped and not isinstance(content, list):
        warn_of_no_limits(name)
    with within(place):
        data = _with_units(data._from_file(source) if file else data, units, name)
        if options.sample_rate is not None:
            data = data.with_sample_rate(options.sample_rate)
        elif isinstance(content, list):
            data = data._as_samples()
        if constants:
            data = _with_constants(data, constants, taken=() if protocol is None else protocol.stimuli)
        if protocol is None:
            data = chosen_sweeps(data, options.sweeps)
        else:
            data = chosen_with_protocol(
                data,
                protocol,
                sweeps=options.sweeps,
                labels=labels,
                protocol_labels=protocol_labels,
                name=name,
            )
            if protocol_file and not protocol.time and any(len(c.duration) > 1 for c in protocol._courses):
                data = data._with(_unit_of_bare_times=data.units.get("time"))
    data = data._also_from(protocol_file)
    if differs_from_releases:
        options = replace(options, protocol=os.path.abspath(protocol_file) if protocol_file else protocol)
        data = data._with(_as_released=partial(_read_as_released, os.path.abspath(source), options))
    return data


def _with_units(data: Recording, units: Mapping[str, str], name: str) -> Recording:
    """Apply the user's units, and warn if the current is then a density."""
    # A known unit that replaces an unknown one contradicts nothing.
    known = {key for key, unit in units.items() if isinstance(unit, str) and _units.kind(unit)}
    stated = {key: unit for key, unit in data.units.items() if _units.kind(unit) or key not in known}
    data = data._with(units={**data.units, **relabelled(stated, units, data._names, name)})
    if _units.kind(unit := data.units.get("current")) == "current density":
        warn(
            "current-density",
            f"{name}: the current is a density ({unit}), and is read as that of a cell of 1 pF. Its "
            "fluctuations then give a unitary current that is too small by the factor of the capacitance; "
            "multiply the current by that in pF to get the true one",
        )
    return data


def _is_only_dwell_table(text: str, path: Path, options: _Options) -> bool:
    is_recording = table.has_header(text, renames=options.renames, rate=options.rate)
    return not is_recording and holds_dwells(path, options.renames)


def _read_protocol(path: PathLike, options: _Options) -> tuple[Protocol, Labels]:
    """Read a table of stimuli, and the labels of its sweeps. Either option of units can name its stimuli."""
    with within(path):
        sheet = table.parse_sheet(DataFile(as_path(path), str(path)).checked_text(), renames={}, rate=None)
        sheet = replace(sheet, columns=roles.without_unknown_units(sheet.columns, options.protocol_units))
        protocol = table.to_protocol(sheet)
        given = {key: unit for key, unit in options.units.items() if key in protocol.stimuli}
        stated = {key: unit for key, unit in {"time": protocol.time, **protocol.stimuli}.items() if unit}
        units = relabelled(stated, given | options.protocol_units, protocol.stimuli, str(path))
        stimuli = {name: units.get(name, "") for name in protocol.stimuli}
        return protocol._with(stimuli=stimuli, time=units.get("time"), _is_table=True), table.sweep_labels(
            sheet
        )


def open_instrument(path: Path) -> list[Series] | None:
    """Return all that an acquisition program's file holds, or None if it is another kind of file."""
    file = DataFile(path, name=str(path))
    # The head is read first, so that a missing or empty file gets the same error in every format.
    return None if is_workbook(path, file.head) or is_dwell_file(file) else _all_series(file)


def _all_series(file: DataFile) -> list[Series] | None:
    known = find_format(INSTRUMENT_FORMATS, file)
    return _nonempty(known.read(file)) if known else None


def _open_file(file: DataFile) -> Any:
    """Return a list of Series, the text of a table, or the arrays of NumPy or MATLAB."""
    if is_dwell_file(file):
        raise InputError(_IS_DWELL_LIST)
    if all_series := _all_series(file):
        return all_series
    if matlab.is_matlab(file):
        return matlab.load_matlab(file)
    return (
        frames.load_numpy(file.path) if file.path.suffix.lower() in (".npy", ".npz") else file.checked_text()
    )


def _open_object(source: Any) -> Any:
    """Return a list of Series for a neo object. Arrays and columns are returned as they are."""
    if neo.is_neo(source):
        return _nonempty(neo.from_neo(source))
    if isinstance(source, Mapping | np.ndarray) or hasattr(source, "columns"):
        return source
    raise InputError(
        f"expected a file's path, a neo object, a data frame or a mapping of columns, not {shown(source)}"
    )


def split_stimuli(stimuli: Any) -> tuple[dict[str, float], dict[str, str]]:
    """Check the `stimuli` argument, and return its constants and the names of its other sources.

    The unit of a constant such as "-40 mV" moves to its key, as in "V (mV)".
    """
    constants, sources = {}, {}
    for header, value in check.table(stimuli, "stimuli").items():
        if isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
            raise InputError(f"stimulus {header} must be one number; for a level per sweep, give a protocol")
        if not isinstance(value, str):
            constants[header] = check.number(value, f"stimulus {header}")
        elif quantity := _units.split_quantity(value):
            (name, wanted), (level, unit) = _units.split_header(header), quantity
            with within(f"stimulus {header}"):
                level = check.number(level * _units.factor(unit, wanted), "its level")
            constants[_units.with_unit(name, wanted or unit)] = level
        else:
            sources[header] = value
    return constants, sources


def _with_constants(data: Recording, constants: Mapping[str, float], *, taken: Collection[str]) -> Recording:
    """Add constant stimuli, whose keys may carry a unit. `taken` has the names that the protocol gives."""
    units, levels = {}, {}
    for header, value in constants.items():
        name, unit = _units.split_header(header)
        if name.casefold() in map(str.casefold, taken):
            raise InputError(f"the stimulus {name} is given both as a constant and by the protocol")
        units[name], levels[name] = unit or "", value
    return data.with_protocol(Protocol(units, time=None).hold(np.inf, **levels))


def _nonempty(found: list[Series]) -> list[Series]:
    if not found:
        raise InputError("it holds no evenly sampled signal")
    return found


def _refuse(kind: str, **options: Any) -> None:
    """Refuse any of these options that was given, so that none is silently ignored."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"the option {name} = {shown(value)} does not apply to {kind}")


def _from_table(content: Any, options: _Options, name: str, first_line: int) -> tuple[Recording, Labels]:
    """Read the text of a table, an array, a data frame or a mapping of columns, and its sweeps' labels."""
    renames, rate, series, channel = options.renames, options.rate, options.series, options.channel
    if isinstance(content, str):
        sheet = table.parse_sheet(content, renames=renames, rate=rate, first_line=first_line)
    elif isinstance(content, np.ndarray) and content.ndim == 1 and not content.dtype.names and rate:
        _refuse("a table", series=series, channel=channel)
        # This shortcut keeps a memory-mapped file from being copied into memory.
        return Recording(content, 1 / rate, units={"time": "s"}), None
    else:
        columns = []
        for header, value in frames.as_columns(content):
            if _units.split_header(header)[0].casefold() == "rate" and np.ndim(value) == 0:
                rate = rate or check.positive(value, "rate")
            else:
                columns.append((header, value))
        sheet = frames.to_sheet(columns, renames)
    sheet = replace(sheet, columns=roles.without_unknown_units(sheet.columns, options.units))
    if not table.has_traces(sheet):
        _refuse("a table", series=series, channel=channel)
    sheet = table.with_sweep_columns(sheet, series=series, channel=channel, name=name)
    data = table.to_recording(sheet, rate=rate, name=name)
    if roles.myokit_times(sheet.columns) and "time" not in {*data.units, *options.units}:
        warn(
            "assumed-unit",
            f"{name}: Myokit's tables state no units, so the model's are assumed, but Myokit's time is "
            'usually in ms; state the unit, as in `units={"time": "ms"}`',
        )
    return data, table.sweep_labels(sheet)


def _as_renames(columns: Any) -> Renames:
    """Check the `columns` argument. A list names the columns of a table without a header in their order."""
    if isinstance(columns, list | tuple):
        columns = {f"#{position}": name for position, name in enumerate(columns, start=1)}
    renames = check.table(columns, "columns")
    for old, new in renames.items():
        if new is not None:
            check.text(new, f"the new name of column {old}")
    return renames
