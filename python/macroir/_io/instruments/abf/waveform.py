"""Rebuilds the command waveform of an ABF output from its table of epochs.

Time is counted in ticks, which are the samples of one channel at the full rate.
"""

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


def strides(header: Header, sizes: list[int]) -> list[np.ndarray] | None:
    """Return for each sweep how many ticks each sample lasts, or None if all were stored at the full rate."""
    planned = _planned_size(header, sizes)
    if not header.has_slow_epochs or set(sizes) == {planned}:
        return None
    epochs = [
        e for output in header.outputs if output.number == header.active_output for e in _epochs(output)
    ]
    found = []
    for sweep, size in enumerate(sizes):
        ticks = [
            _holding_ticks(planned),
            *(max(0, e.duration + e.duration_increment * sweep) for e in epochs),
        ]
        ticks.append(planned - sum(ticks))
        lengths = [1, *(epoch.stride for epoch in epochs), 1]
        counts, rests = np.divmod(ticks, lengths)
        # The last sweep is shorter if the user stopped it. The whole ones before it confirm the timing.
        fits = counts.sum() == size or (0 < sweep == len(sizes) - 1 and counts.sum() > size)
        if not fits or rests.any() or ticks[-1] < 0 or header.user_list or header.alternating:
            raise InputError(
                f"some of its epochs were sampled at a slower rate, but its table of epochs does not say "
                f"for certain which of the {size:,} samples of sweep {sweep} those are"
            )
        found.append(np.repeat(lengths, np.diff(np.minimum(np.cumsum(counts), size), prepend=0)))
    return found


def _holding_ticks(planned: int) -> int:
    return max(1, planned // _HOLDING_FRACTION)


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
    is_as_planned = set(sizes[:-1]) <= {planned} and sizes[-1] <= planned <= 1000 * sizes[0]
    if not is_as_planned and not header.has_slow_epochs:  # `strides` checks the lengths of those.
        return "the sweeps do not have the length that the protocol gives them"
    for epoch in _epochs(output):
        if epoch.kind not in (_STEP, _RAMP, _PULSES, *_RARE_TRAINS):
            return f"the waveform has an epoch of type {epoch.kind}, whose shape is not known"
        if epoch.stride > 1 and epoch.kind not in (_STEP, _RAMP):
            return "the waveform has a train in an epoch that was sampled at a slower rate"
        if (epoch.level_increment or epoch.duration_increment) and (
            header.first_sweep > 1 or 0 < header.sweeps_per_run < len(sizes)
        ):
            return "the waveform changes from sweep to sweep, but the sweeps are not those of one run"
    return None


def _rebuild(header: Header, output: Output, sizes: list[int]) -> Waveform:
    if reason := _why_uncertain(header, output, sizes):
        raise InputError(reason)
    planned, epochs = _planned_size(header, sizes), _epochs(output)
    sweeps, holding, lengths = [], output.holding, strides(header, sizes)
    for sweep, size in enumerate(sizes):
        # A slow sample gets the level at its middle.
        ticks = np.cumsum(lengths[sweep]) - (lengths[sweep] + 1) / 2 if lengths else np.arange(size)
        levels = np.full(size, holding)
        position, level = _holding_ticks(planned), holding
        # When the outputs alternate, output 0 plays the even sweeps and output 1 the odd ones.
        is_resting = header.alternating and sweep % 2 != output.number
        for epoch in [] if is_resting else epochs:
            duration = epoch.duration + epoch.duration_increment * sweep
            if duration <= 0:
                continue
            if position + duration > planned:
                raise InputError("the waveform is longer than the sweep")
            before, level = level, epoch.level + epoch.level_increment * sweep
            stored = slice(*np.searchsorted(ticks, [position, position + duration]))
            levels[stored] = _shape(epoch, duration, ticks[stored] - position, before=before, level=level)
            position += duration
        if output.keeps_last_level and epochs:
            holding = epochs[-1].level + epochs[-1].level_increment * sweep
            if holding != level:
                raise InputError("the level between sweeps is that of an epoch of no length")
        levels[np.searchsorted(ticks, position) :] = holding
        sweeps.append(levels)
    has_rare_train = any(epoch.kind in _RARE_TRAINS for epoch in epochs)
    return Waveform(sweeps, is_new=bool(header.alternating) or header.version < 1.6 or has_rare_train)


def _shape(epoch: Epoch, duration: int, index: np.ndarray, *, before: float, level: float) -> np.ndarray:
    """Return an epoch at the ticks `index`. A ramp starts from the level `before`; a train rests there."""
    if epoch.kind == _STEP or (epoch.kind == _RAMP and duration == 1):
        return np.full(len(index), level)
    if epoch.kind == _RAMP:
        return np.where(index == duration - 1, level, index * ((level - before) / (duration - 1)) + before)
    period, width = epoch.period, epoch.width
    if period <= 0 or (epoch.kind != _COSINES and not 0 <= width <= period):
        raise InputError(f"a train has a period of {period} samples and a width of {width}")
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
