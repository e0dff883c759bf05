"""Rebuilds the command waveform of an ABF output from its table of epochs."""

from functools import partial

import numpy as np

from ...._errors import InputError
from ..signals import Command, Waveform
from .header import Epoch, Header, Output

_NO_SOURCE, _FROM_EPOCHS = 0, 1  # values of nWaveformSource
_OFF, _STEP, _RAMP, _PULSES, _TRIANGLES, _COSINES, _BIPHASIC = 0, 1, 2, 3, 4, 5, 7  # values of nEpochType
_RARE_TRAINS = (_TRIANGLES, _COSINES, _BIPHASIC)
_HOLDING_FRACTION = 64  # The first 64th of a sweep is at the holding level, and then the epochs begin.


def command(header: Header, output: Output, sizes: list[int]) -> Command:
    """Describe one output. `sizes` has the number of samples of one channel in each sweep."""
    moves = any(epoch.level != output.holding or epoch.level_increment for epoch in _epochs(output))
    live = output.enabled and output.source != _NO_SOURCE and (moves or output.source != _FROM_EPOCHS)
    name = output.name or f"Cmd {output.number}"
    return Command(name, output.unit or None, partial(_rebuild, header, output, sizes), live=bool(live))


def _epochs(output: Output) -> list[Epoch]:
    return [epoch for epoch in output.epochs if epoch.kind != _OFF]


def _planned_size(header: Header, sizes: list[int]) -> int:
    return header.samples_per_sweep // len(header.inputs) or sizes[0]


def _why_uncertain(header: Header, output: Output, sizes: list[int]) -> str | None:
    """Return why the epoch table may not describe what this output did, or None if it does."""
    if not output.enabled:
        return "the file's waveform is switched off, and the amplifier may have set the holding level"
    if output.source == _NO_SOURCE:
        return "the file no longer holds its waveform, as happens when it is edited"
    if output.source != _FROM_EPOCHS:
        return "the waveform came from a separate stimulus file"
    if header.user_list:
        return "a user list changes the waveform from sweep to sweep"
    if output.conditioning:
        return "a conditioning train, which the file does not sample, came before each sweep"
    if output.number < 4 and header.changed(output.number):
        return "the holding level was changed during the recording"
    if output.amplifier_holding:
        return f"the amplifier had a holding level of its own ({output.amplifier_holding:g} {output.unit})"
    if header.alternating and (output.number > 1 or output.keeps_last_level):
        return "the outputs alternate from sweep to sweep"
    # Only the last sweep can be shorter than planned, if the recording was stopped.
    planned = _planned_size(header, sizes)
    if set(sizes[:-1]) - {planned} or not sizes[-1] <= planned <= 1000 * sizes[0]:
        return "the sweeps do not have the length that the protocol gives them"
    for epoch in _epochs(output):
        if epoch.kind not in (_STEP, _RAMP, _PULSES, *_RARE_TRAINS):
            return f"the waveform has an epoch of type {epoch.kind}, whose shape is not known"
        if (epoch.level_increment or epoch.duration_increment) and (
            header.first_sweep > 1 or 0 < header.sweeps_per_run < len(sizes)
        ):
            return "the waveform changes from sweep to sweep, but the sweeps are not those of one run"
    return None


def _rebuild(header: Header, output: Output, sizes: list[int]) -> Waveform:
    if reason := _why_uncertain(header, output, sizes):
        raise InputError(reason)
    planned, epochs = _planned_size(header, sizes), _epochs(output)
    sweeps, holding = [], output.holding
    for sweep, size in enumerate(sizes):
        levels = np.full(planned, holding)
        position, level = max(1, planned // _HOLDING_FRACTION), holding
        # When the outputs alternate, output 0 plays the even sweeps and output 1 the odd ones.
        is_resting = header.alternating and sweep % 2 != output.number
        for epoch in [] if is_resting else epochs:
            duration = epoch.duration + epoch.duration_increment * sweep
            if duration <= 0:
                continue
            if position + duration > planned:
                raise InputError("the waveform is longer than the sweep")
            before, level = level, epoch.level + epoch.level_increment * sweep
            levels[position : position + duration] = _shape(epoch, duration, before=before, level=level)
            position += duration
        if output.keeps_last_level and epochs:
            holding = epochs[-1].level + epochs[-1].level_increment * sweep
            if holding != level:
                raise InputError("the level between sweeps is that of an epoch of no length")
        levels[position:] = holding
        sweeps.append(levels[:size])
    has_rare_train = any(epoch.kind in _RARE_TRAINS for epoch in epochs)
    return Waveform(sweeps, is_new=bool(header.alternating) or header.version < 1.6 or has_rare_train)


def _shape(epoch: Epoch, duration: int, *, before: float, level: float) -> np.ndarray:
    """Return the samples of one epoch. A ramp starts from the level `before` it, and a train rests there."""
    if epoch.kind == _STEP or (epoch.kind == _RAMP and duration == 1):
        return np.full(duration, level)
    if epoch.kind == _RAMP:
        return np.linspace(before, level, duration)
    period, width = epoch.period, epoch.width
    if period <= 0 or (epoch.kind != _COSINES and not 0 <= width <= period):
        raise InputError(f"a train has a period of {period} samples and a width of {width}")
    index = np.arange(duration)
    phase = index % period
    if epoch.kind == _PULSES:
        shape = np.where(phase < width, level, before)
    elif epoch.kind == _BIPHASIC:
        shape = np.select([phase < width // 2, phase < width], [level, 2 * before - level], before)
    elif epoch.kind == _TRIANGLES:
        rise, fall = phase / max(width, 1), (period - phase) / max(period - width, 1)
        shape = before + (level - before) * np.where(phase < width, rise, fall)
    else:
        shape = before + (level - before) * (1 - np.cos(2 * np.pi * phase / period)) / 2
    # The last pulse is given only if all of it fits. A triangle or a cosine takes its whole period.
    needed = width if epoch.kind in (_PULSES, _BIPHASIC) else period
    return np.where(index - phase + needed <= duration, shape, before)
