"""Makes a recording from one series of an acquisition program's file: chooses its current and stimuli."""

from collections.abc import Mapping, Sequence

import numpy as np

from ... import _units
from ..._data.arrays import chosen_indices
from ..._data.recording import Recording
from ..._errors import InputError, listed, warn
from . import clipping, voltage
from .choosing import pick
from .signals import Command, Series, Signal, Waveform
from .voltage import Stimulus

_HOW_TO_GIVE_A_STIMULUS = 'give it in a `protocol`, or name a recorded channel, as in `stimuli={"V": "IN 1"}`'
_FOLLOWS = 0.95  # A sensor has at least this correlation with the output that drives it, despite its lag.


def to_recording(
    series: Series,
    *,
    channel: int | str | None,
    stimuli: Mapping[str, str] | None,
    name: str,
    sweeps: int | Sequence[int] | slice | None,
    given_units: Mapping[str, str],
    blank_clipped: bool,
    has_protocol: bool = False,
    as_released: bool = False,
) -> tuple[Recording, bool]:
    """Make a recording of one channel's current, and say whether the first two releases gave it another V.

    `stimuli` gives the source of each stimulus, and None asks for the default. `name` is the file's name,
    `sweeps` are those that will be kept, and `has_protocol` says whether the user gives a protocol too. These
    are for warnings. A unit that the file lacks is left out if it is among the `given_units`. `as_released`
    asks for the default of those releases.
    """
    unit_is_given = bool(given_units.get("current"))
    current: Signal = pick(
        series.channels, channel, "channel", series.candidates(unit_is_given=unit_is_given)
    )
    if current.problem:
        raise InputError(f"{series.name}, channel {current.name}: {current.problem}")
    units = {"time": "s", "current": current.unit or ""}
    if current.unit and _units.kind(current.unit) != "current":
        if not unit_is_given:
            raise InputError(
                f"the channel {current} is not a current, which has a unit such as pA or nA; if its unit is "
                'wrong, give the right one, as in `units={"current": "pA"}`'
            )
        if _units.kind(current.unit):
            warn("unit-replaced", f"{name}: {current} is now taken to be in {given_units['current']}")
        units["current"] = ""
    for caution in current.cautions:
        if caution.code == "assumed-unit" and given_units.get("time"):
            units["time"] = ""
        else:
            warn(caution.code, f"{name}: {caution}")
    clipping.warn_of_clipping(
        current, chosen_indices(len(current.sweeps), sweeps), name, blanked=blank_clipped
    )
    with np.errstate(all="ignore"):  # Recording refuses what is not finite, and says where it is.
        if stimuli is None:
            chosen, is_new = _default_stimuli(
                series, current, name, has_protocol=has_protocol, as_released=as_released
            )
        else:
            chosen, is_new = _named_stimuli(series, current, stimuli, name), False
        units |= {key: stimulus.unit or "" for key, stimulus in chosen.items()}
        data = Recording.combine(
            Recording(
                clipping.unclipped(current, index, blank=blank_clipped),
                step,
                {key: stimulus.sweeps[index] for key, stimulus in chosen.items()},
                units=units,
            )
            for index, step in enumerate(current.steps)
        )
    return data._with(
        _recorded_lowpass=current.filters.bessel, _recorded_whole_cell=current.whole_cell
    ), is_new


def _default_stimuli(
    series: Series, current: Signal, name: str, *, has_protocol: bool, as_released: bool
) -> tuple[dict[str, Stimulus], bool]:
    """Return V from the command, or failing that from the only recorded voltage, or else no stimulus.

    Also return whether the first two releases left this command out.
    """
    alternatives = [output.name for output in _live_voltages(series) if output is not current.command]
    try:
        command = _command_of(series, current)
        waveform = _built(command, current)
        stimulus = Stimulus(command.unit, waveform.sweeps)
        if _units.kind(command.unit) != "voltage":
            raise InputError(f"the command is in {command.unit or 'no unit'}")
        if flaw := voltage.why_not_a_membrane_voltage(waveform.sweeps, command.unit):
            raise InputError(f"the command {flaw}")
        is_first = current in series.currents[:1]
        is_new = waveform.is_new or not is_first
        is_presumed = current in series.candidates(unit_is_given=True)[:1]
        if not (is_presumed or command.is_wired) or (as_released and is_new):
            alternatives.insert(0, "command")
            raise InputError(f"the file does not say that the command belongs to {current.name}")
    except InputError as error:
        found = _recorded_voltage(
            series, current, name, reason=str(error), alternatives=alternatives, has_protocol=has_protocol
        )
        return found, False
    _warn_of_other_outputs(series, command, stimulus, name)
    _warn_if_not_as_recorded(series, current, stimulus, name)
    return {"V": stimulus}, is_new


def _named_stimuli(
    series: Series, current: Signal, sources: Mapping[str, str], name: str
) -> dict[str, Stimulus]:
    """Return the stimuli that the user named. A key of `sources` may carry a unit, as in "V (mV)"."""
    chosen = {}
    for header, wanted in sources.items():
        key, unit = _units.split_header(header)
        source = _named_source(series, current, wanted)
        if isinstance(source, Command):
            try:
                stimulus = Stimulus(source.unit, _built(source, current).sweeps)
            except InputError as error:
                raise InputError(f"{error}; {_HOW_TO_GIVE_A_STIMULUS}") from None
            if wanted == "command":
                _warn_of_other_outputs(series, source, stimulus, name)
        else:
            stimulus = _from_channel(source, current, name)
        if key.casefold() in ("v", "vm") and _units.kind(stimulus.unit) == "voltage":
            if flaw := voltage.why_not_a_membrane_voltage(stimulus.sweeps, stimulus.unit):
                warn(
                    "implausible-voltage",
                    f"{name}: {key} is taken from {source.name} as asked, but that {flaw}",
                )
            elif isinstance(source, Command):
                _warn_if_not_as_recorded(series, current, stimulus, name)
        if unit and _units.kind(unit) == _units.kind(stimulus.unit) is not None:
            factor = _units.factor(stimulus.unit, unit)
            stimulus = Stimulus(unit, [sweep * factor for sweep in stimulus.sweeps])
        chosen[key] = Stimulus(unit or stimulus.unit, stimulus.sweeps)
    return chosen


def _option(source: str) -> str:
    return f'`stimuli={{"V": "{source}"}}`'


def _named_source(series: Series, current: Signal, wanted: str) -> Command | Signal:
    """Return what the user named. A recorded channel wins over a command with the same name."""
    if wanted == "command":
        try:
            return _command_of(series, current)
        except InputError as error:
            raise InputError(f"{error}; {_HOW_TO_GIVE_A_STIMULUS}") from None
    commands = [output for output in series.commands if output.name.casefold() == wanted.casefold()]
    if commands and not any(channel.name.casefold() == wanted.casefold() for channel in series.channels):
        return commands[0]
    try:
        return pick(series.channels, wanted, "channel")
    except InputError as error:
        outputs = f"\nor name an output: {listed(c.name for c in series.commands)}" if series.commands else ""
        raise InputError(f"{error}{outputs}") from None


def _command_of(series: Series, current: Signal) -> Command:
    if current.command:
        return current.command
    if not series.commands:
        raise InputError("the file holds no command waveform")
    names = listed(command.name for command in series.commands)
    raise InputError(f"it is not known which command ({names}) belongs to {current.name}")


def _built(command: Command, current: Signal) -> Waveform:
    waveform = command.build()
    if list(map(len, waveform.sweeps)) != current.sizes:
        raise InputError("the command does not have the length of the sweeps")
    if all(np.isfinite(sweep).all() for sweep in waveform.sweeps):
        return waveform
    held = _held_after_stopping(waveform.sweeps, current)
    if not all(np.isfinite(sweep).all() for sweep in held):
        raise InputError("the command has levels that are not numbers")
    return Waveform(held, is_new=True)


def _held_after_stopping(sweeps: Sequence[np.ndarray], current: Signal) -> list[np.ndarray]:
    """Replace the NaN at the end of a stimulus by its last level, if the current was no longer recorded."""
    held = list(sweeps)
    for index, levels in enumerate(held):
        end = np.flatnonzero(~np.isnan(levels)).max(initial=-1) + 1
        if end < len(levels) and np.isnan(current.sweeps[index][end:]).all():
            # The level of a sweep without any sample has no effect.
            held[index] = np.append(levels[:end], np.full(len(levels) - end, levels[end - 1] if end else 0))
    return held


def _from_channel(channel: Signal, current: Signal, name: str) -> Stimulus:
    if channel.problem:
        raise InputError(f"channel {channel.name}: {channel.problem}")
    if not channel.is_simultaneous(current):
        raise InputError(f"{channel.name} and {current.name} do not have the same samples")
    for caution in channel.cautions:
        if caution not in current.cautions:
            warn(caution.code, f"{name}: {caution}")
    return Stimulus(channel.unit, _held_after_stopping(channel.sweeps, current))


def _voltages(series: Series) -> list[Signal]:
    return [
        channel
        for channel in series.channels
        if _units.kind(channel.unit) == "voltage" and not channel.auxiliary
    ]


def _live_voltages(series: Series) -> list[Command]:
    return [output for output in series.commands if output.live and _units.kind(output.unit) == "voltage"]


def _why_not_its_voltage(channel: Signal, current: Signal) -> str | None:
    """Return why this recorded voltage cannot be that of the membrane which passed the current, or None."""
    if channel.problem:
        return "cannot be read"
    if not channel.is_simultaneous(current):
        return "was not sampled at the same times as the current"
    if None not in (channel.amplifier, current.amplifier) and channel.amplifier != current.amplifier:
        return "came from another amplifier"
    return voltage.why_not_a_membrane_voltage(channel.sweeps, channel.unit)


def _recorded_voltage(
    series: Series, current: Signal, name: str, *, reason: str, alternatives: list[str], has_protocol: bool
) -> dict[str, Stimulus]:
    """Return V from the only recorded voltage, or no stimulus, and warn with the `reason` why.

    `alternatives` names the commands that the user could ask for.
    """
    offer = ""
    if alternatives:
        names = " or ".join("the command" if output == "command" else output for output in alternatives)
        offer = f"; to use {names}, give {_option(alternatives[0])}"
    voltages = _voltages(series)
    if len(voltages) == 1:
        flaw = _why_not_its_voltage(voltages[0], current)
        if not flaw:
            warn(
                "recorded-voltage",
                f"{name}: {reason}, so V is taken from the recorded channel {voltages[0]}; "
                f"name it as the stimulus to silence this{offer}",
            )
            return {"V": _from_channel(voltages[0], current, name)}
        reason += f", and the recorded channel {voltages[0]} {flaw}"
    elif voltages:
        reason += f", and several voltages were recorded ({listed(channel.name for channel in voltages)})"
    # Beside a protocol of other stimuli, the lack of V is news only if the file has a voltage to offer.
    if offer or voltages or ((series.commands or current.command) and not has_protocol):
        advice = offer or f"; if the model needs V, {_HOW_TO_GIVE_A_STIMULUS}"
        warn("no-voltage", f"{name}: {reason}, so no stimulus is taken from the file{advice}")
    return {}


def _warn_of_other_outputs(series: Series, command: Command, waveform: Stimulus, name: str) -> None:
    """Warn if another output could just as well have driven the cell, since no file records the wiring."""
    others = [
        output.name
        for output in _live_voltages(series)
        if output is not command and not _drives_another_device(series, output, unlike=waveform)
    ]
    if others:
        warn(
            "several-outputs",
            f"{name}: the command is taken to be {command.name}, but there is also a waveform on "
            f"{listed(others)}; name the output that drove the cell, as in "
            f"{_option(command.name)}",
        )


def _drives_another_device(series: Series, output: Command, *, unlike: Stimulus) -> bool:
    """Return whether a sensor, which records no current or voltage, follows this output and not the other."""
    try:
        sweeps = output.build().sweeps
    except InputError:
        return False
    return any(
        voltage.correlation(channel.sweeps, sweeps)
        > _FOLLOWS
        > voltage.correlation(channel.sweeps, unlike.sweeps)
        for channel in series.channels
        if not channel.problem and not channel.is_current() and _units.kind(channel.unit) != "voltage"
    )


def _warn_if_not_as_recorded(series: Series, current: Signal, command: Stimulus, name: str) -> None:
    """Warn if the membrane voltage may have been recorded, but no such channel agrees with the command."""
    channels = [channel for channel in _voltages(series) if not _why_not_its_voltage(channel, current)]
    step = float(np.min(current.steps[0]))
    differences = [voltage.difference(command, Stimulus(c.unit, c.sweeps), step=step) for c in channels]
    if differences and all(differences):
        found = "; ".join(f"{channel} {how}" for channel, how in zip(channels[:4], differences, strict=False))
        warn(
            "command-differs",
            f"{name}: the command differs from the recorded voltage: {found}. The command is used; to use "
            f"the recorded one, give {_option(channels[0].name)}",
        )
