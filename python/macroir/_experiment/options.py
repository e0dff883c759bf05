"""The table of data options. To add one, add its line, with the step that it takes if it prepares data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from .._data.recording import Recording
from .._data.whole_cell import WholeCell
from .._errors import InputError
from . import values

Settings = Mapping[str, Any]  # the parsed value of each option that was given, by its name


@dataclass(frozen=True)
class Option:
    """A data option, whose flag and whose key in an experiment file have hyphens for the underscores."""

    form: str | None  # how its value is written, or None for a switch
    help: str
    parse: Callable[[Any], Any] = values.text
    # What happens to a value that is given again. A "list" replaces a shared one, and "adding" adds to it.
    repeated: Literal["refused", "last", "list", "adding"] = "last"
    step: Callable[[Recording, Any, Settings], Recording] | None = None
    needs: tuple[str, ...] = ()  # It has an effect only together with one of these.
    replaces: str | None = None  # an option that cannot be used with it


def _lowpass(data: Recording, filters: list[tuple[str, int | None]], _: Settings) -> Recording:
    filtered = data._with_filters(filters)
    # Another cut-off may be meant to replace the table's. An equal one has had its own warning.
    if data.lowpass and {f.cutoff_hz for f in filtered.lowpass} != {f.cutoff_hz for f in data.lowpass}:
        stated = "; ".join(map(str, data.lowpass))
        data._warn(
            "second-filter",
            f"the table already has a low-pass filter ({stated}), and `lowpass` adds another in series",
        )
    return filtered


def _whole_cell(data: Recording, _: Any, given: Settings) -> Recording:
    """The step of each of the panel's options takes them all, since they are checked together."""
    if given.get("whole_cell", "file").strip().casefold() != "file":
        raise InputError("the only choice is 'file'; give other settings with `resistance` and `capacitance`")
    return data._with_panel("whole_cell" in given, **{key: given.get(key) for key in vars(WholeCell())})


def sweeps_to_read(given: Settings) -> list[int] | None:
    """The file's sweeps to read: those to keep, and then any others that measure the leak."""
    kept = given.get("sweeps")
    return kept and kept + sorted(set(given.get("leak_sweeps", ())) - set(kept))


def _leak(data: Recording, _: Any, given: Settings) -> Recording:
    """The leak sweeps count among the file's sweeps, whichever of those are kept."""
    read, chosen = sweeps_to_read(given), given.get("leak_sweeps")
    if chosen and read:
        chosen = [place for place, index in enumerate(read) if index in chosen]
    data = data.subtract_leak(chosen, given.get("leak_range"))
    return data[: len(given["sweeps"])] if read and "leak_range" in given else data


def _blank(data: Recording, ranges: list[tuple[str | None, str | None]], _: Settings) -> Recording:
    for start, end in ranges:
        data = data.blank(start, end)
    return data


def _bin_growing(data: Recording, first: str, given: Settings) -> Recording:
    names = {"bin_factor": "factor", "bin_longest": "longest", "threshold": "threshold"}
    return data.bin_growing(first, **{names[name]: given[name] for name in names.keys() & given.keys()})


def _exchange_time(data: Recording, items: list[str], _: Settings) -> Recording:
    times = {
        name.strip().casefold(): (time, name.strip() or None)
        for name, _, time in (i.rpartition("=") for i in items)
    }
    if len(times) < len(items) or ("" in times and len(times) > 1):
        raise InputError("it can be repeated only with another NAME= each time")
    for time, stimulus in times.values():
        data = data.with_exchange_time(time, stimulus)
    return data


FOR_ALL_DATA = {
    "sweeps": Option(
        "LIST", "the sweeps to keep, counted from 0, as in 0,2,5-8 (default: all)", values.indices, "refused"
    ),
    "stimulus": Option(
        "NAME=SOURCE",
        "take a stimulus from a constant, a recorded channel or the file's 'command' waveform, as in "
        "'ATP (uM)=10' or 'V=IN 1'",
        values.pairs,
        "adding",
    ),
    "column": Option(
        "OLD=NEW",
        "rename a table's column, as in 'conc=ATP (uM)', or drop it with an empty NEW; without a header, OLD "
        "is a position such as #1",
        values.pairs,
        "adding",
    ),
    "unit": Option(
        "NAME=UNIT",
        "state a unit where the file has none or a wrong one, as in current=pA or time=ms; the numbers are "
        "not converted",
        values.pairs,
        "adding",
    ),
    "name": Option(
        "TEXT", "the name in reports, which a fit's local values follow (default: the file's stem)"
    ),
    "cell": Option("TEXT", "the cell or patch, which several recordings may share (default: the name)"),
    "labels": Option(
        "NAME=VALUE", "a condition of the recording, as in genotype=WT", values.labels, "adding"
    ),
}
FOR_DWELLS = {
    "resolution": Option("TIME", "the length from which on every dwell was detected, as in 30us"),
    "critical_time": Option(
        "TIME", "cut the record into groups at the shut times that are longer than this (default: no cut)"
    ),
    "vectors": Option(
        "equilibrium|chs",
        "how a group starts and ends: equilibrium (default) for whole records and long clusters, or chs for "
        "short bursts",
    ),
}
READING = {
    "series": Option(
        "SERIES",
        "the series or the worksheet, by number or name, if there are several",
        values.number_or_name,
        "refused",
    ),
    "channel": Option(
        "CHANNEL", "the input that holds the current, by number or name", values.number_or_name, "refused"
    ),
    "protocol": Option("FILE", "a table of stimuli to add, or MacroDR's file of steps", repeated="refused"),
    "protocol_units": Option(
        "NAME=UNIT",
        "state a unit of the protocol's table, as in time=s (default: bare times are in the recording's "
        "unit)",
        values.pairs,
        "adding",
        needs=("protocol",),
    ),
    "rate": Option("HZ", "the rate of the rows, as in 20kHz, for a file that has no times"),
    "blank_clipped": Option(None, "treat the samples at the digitiser's limits as unobserved", values.switch),
}
# The steps are taken in this order.
PREPARING = {
    "sample_rate": Option(
        "HZ",
        "the digitiser's rate, as in 20kHz, if the rows are bins (default: even rows are samples)",
        repeated="refused",
        step=lambda data, rate, _: data.with_sample_rate(rate),
    ),
    "lowpass": Option(
        "CUTOFF[:POLES]",
        "a Bessel filter that the current has passed, as in 2kHz or 10kHz:3 (default: 4 poles), or 'file' "
        "for the one that the amplifier's file records; several are in series",
        values.lowpass,
        "list",
        _lowpass,
    ),
    "whole_cell": Option(
        "file",
        "model the series resistance, with the amplifier's settings that the file records",
        step=_whole_cell,
    ),
    "resistance": Option(
        "OHMS", "the amplifier's setting of the whole series resistance, as in 6MOhm", step=_whole_cell
    ),
    "capacitance": Option("FARADS", "its setting of the cell's capacitance, as in 11pF", step=_whole_cell),
    "correction": Option(
        "FRACTION", "its correction of that resistance, as in 80% (default: 0)", step=_whole_cell
    ),
    "prediction": Option("FRACTION", "its prediction, or supercharging (default: 0)", step=_whole_cell),
    "lag": Option("TIME", "the lag of that correction (default: 10us)", step=_whole_cell),
    "leak_subtracted": Option(
        None,
        "the leak and the capacitive transients were already subtracted",
        values.switch,
        step=_whole_cell,
    ),
    "junction": Option(
        "VOLTAGE",
        "take this liquid junction potential off every voltage, as in 4.5mV",
        step=lambda data, potential, _: data.with_junction(potential),
    ),
    "hum": Option(
        "HZ|auto",
        "subtract the hum of the mains and its harmonics, as in 50Hz; auto tries 50 and 60 Hz",
        repeated="refused",
        step=lambda data, frequency, _: data.without_hum(frequency),
    ),
    "decimate": Option(
        "FACTOR",
        "keep only one sample in so many, to save time where they are far closer than the filter needs",
        values.number_or_name,
        "refused",
        lambda data, factor, _: data.decimate(factor),
    ),
    "leak_sweeps": Option(
        "LIST",
        "scale these sweeps of the file to the steps of each other sweep, and subtract them as its leak; "
        "with `leak_range`, fit the line to these sweeps only",
        values.indices,
        "refused",
        lambda data, sweeps, given: data if "leak_range" in given else _leak(data, sweeps, given),
    ),
    "leak_range": Option(
        "START:END",
        "subtract a leak that is a straight line in the voltage, fitted to this range of time",
        values.time_ranges,
        "adding",
        _leak,
    ),
    "subtract_baseline": Option(
        "START:END",
        "subtract from each sweep its mean current over this range of time",
        values.time_range,
        "refused",
        lambda data, ends, _: data.subtract_baseline(*ends),
    ),
    "average": Option(
        None,
        "replace the sweeps that have the same timing and stimuli by their mean",
        values.switch,
        step=lambda data, *_: data.average(),
    ),
    "blank": Option(
        "START:END", "treat this range of time as unobserved", values.time_ranges, "adding", _blank
    ),
    "blank_steps": Option(
        "TIME",
        "treat this much time after each step of a stimulus as unobserved, to hide capacitive transients",
        step=lambda data, time, given: data.blank_steps(time, threshold=given.get("threshold")),
    ),
    "crop": Option(
        "START:END",
        "keep only this range of time",
        values.time_range,
        "refused",
        lambda data, ends, given: data.crop(*ends, restart="restart" in given),
    ),
    "restart": Option(
        None,
        "with `crop`, ignore the stimuli before the range, and begin at the model's initial state",
        values.switch,
        needs=("crop",),
    ),
    "bin": Option(
        "TIME",
        "average the current into bins of this width",
        step=lambda data, width, _: data.bin(width),
        replaces="bin_growing",
    ),
    "bin_growing": Option(
        "TIME",
        "average the current into bins that have this width after each step of a stimulus, and then grow",
        step=_bin_growing,
        replaces="bin",
    ),
    "bin_factor": Option(
        "FACTOR",
        "how many times wider each growing bin is (default: 1.2)",
        values.number,
        needs=("bin_growing",),
    ),
    "bin_longest": Option(
        "TIME", "the greatest width of a growing bin (default: no limit)", needs=("bin_growing",)
    ),
    "threshold": Option(
        "CHANGE",
        "a stimulus must change by more than this to count as a step (default: from its range and noise)",
        values.number,
        needs=("blank_steps", "bin_growing"),
    ),
    "exchange_time": Option(
        "[NAME=]TIME",
        "the 10-90% rise time of the solution's exchange after each jump of every concentration, or of one",
        values.several,
        "list",
        _exchange_time,
    ),
    "subtract": Option(
        "FILE",
        "prepare this recording, such as one in a blocker, in the same way, and subtract it",
        repeated="refused",
    ),
}
# On a command line, the flag of this name sets the model's value for all the data.
WITHOUT_FLAG = {
    "set": Option("NAME=VALUE", "hold a parameter at this value", values.numbers_by_name, "adding")
}
FOR_RECORDINGS = READING | PREPARING
OPTIONS = FOR_ALL_DATA | WITHOUT_FLAG | FOR_DWELLS | FOR_RECORDINGS
