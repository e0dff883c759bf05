"""Rebuilds the command of a PatchMaster series from its stimulus, a list of segments for each output."""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from ...._errors import InputError
from ..signals import Waveform
from .trees import Node

_STIMULATION = {
    "stDataStartSegment": (100, "i"),
    "stDataStartTime": (104, "d"),
    "stSampleInterval": (112, "d"),
    "stNumberSweeps": (144, "i"),
    "stUseScanRates": (166, "?"),
}
_CHANNEL = {
    "chCompressionFactor": (8, "i"),
    "chAmplMode": (25, "B"),
    "chSetLastSegVmemb": (27, "?"),
    "chDacChannel": (28, "h"),
    "chDacMode": (30, "B"),
    "chDacUnit": (40, "8s"),
    "chHolding": (48, "d"),
    "chStimToDacID": (76, "H"),
    "chDacOffset": (200, "d"),
}
_SEGMENT = {
    "seClass": (4, "B"),
    "seStoreKind": (5, "B"),
    "seVoltageIncMode": (6, "B"),
    "seDurationIncMode": (7, "B"),
    "seVoltage": (8, "d"),
    "seVoltageSource": (16, "i"),
    "seDeltaVFactor": (20, "d"),
    "seDeltaVIncrement": (28, "d"),
    "seDuration": (36, "d"),
    "seDurationSource": (44, "i"),
    "seDeltaTFactor": (48, "d"),
    "seDeltaTIncrement": (56, "d"),
}
_ANALOGUE = 1  # a value of chDacMode
_ANY_MODE = 0  # a value of chAmplMode
_CURRENT_CLAMP = 4  # a value of TrRecordingMode
# These are bits of chStimToDacID. The two that mark a channel for the lock-in or a chirp change no level.
_STIM_SCALE, _RELATIVE, _FILE_TEMPLATE, _HARMLESS = 1, 2, 4, 8 | 64
_CONSTANT, _RAMP, _CONTINUOUS = 0, 1, 2  # values of seClass; the others are periodic waves
_STORED, _FIRST_SWEEP_ONLY, _LAST_SWEEP_ONLY = 1, 2, 3  # values of seStoreKind; only the first is stored
_OWN_VALUE, _HOLDING = 0, 1  # values of seVoltageSource; higher ones name a parameter
_INCREASE, _DECREASE, _LOG_INCREASE, _LOG_DECREASE = 0, 1, 5, 6  # the other increment modes reorder sweeps


@dataclass(frozen=True)
class Stimulation:
    """The record of one stimulus, and that of the channel in it which drove the amplifier."""

    settings: SimpleNamespace
    channel: SimpleNamespace
    segments: list[SimpleNamespace]

    @property
    def unit(self) -> str:
        """The unit of the levels. A channel that is labelled in amperes has them in nanoamperes."""
        return "nA" if self.channel.chDacUnit == "A" else self.channel.chDacUnit


class StoredSweep(NamedTuple):
    """What the tree of traces says about one sweep."""

    stimulation: Stimulation
    number: int  # its place among the sweeps of the stimulus, counted from 0
    trace: SimpleNamespace


class _Piece(NamedTuple):
    """One segment in one sweep."""

    samples: int
    start: float
    end: float
    stored: bool


def find_stimulation(node: Node, *, linked: int, dac: int | None, only_that_dac: bool) -> Stimulation:
    """Return the channel of a stimulus that drove an amplifier.

    That is the one on the amplifier's own output, `dac`, if that is known. Failing that it is the channel to
    which the trace is `linked`, counted from 1, unless `only_that_dac` says that it drove another amplifier.
    """
    channels = [child.fields(_CHANNEL) for child in node.children]
    found = [i for i, c in enumerate(channels) if c.chDacMode == _ANALOGUE and c.chDacChannel == dac]
    if not found and only_that_dac:
        raise InputError("the stimulus went to another amplifier")
    index = linked - 1 if not found or linked - 1 in found else found[0]
    if not 0 <= index < len(channels):
        raise InputError("the trace is not linked to any output of the stimulus")
    segments = [child.fields(_SEGMENT) for child in node.children[index].children]
    return Stimulation(node.fields(_STIMULATION), channels[index], segments)


def was_compressed(node: Node, source: int) -> bool:
    """Return whether the samples of a stimulus's channel, counted from 1, were thinned out or averaged."""
    return (
        0 < source <= len(node.children)
        and node.children[source - 1].fields(_CHANNEL).chCompressionFactor > 1
    )


def skips_samples(stimulation: Stimulation) -> bool:
    """Return whether a segment between two stored ones was not stored, so that time jumps within a sweep."""
    played = [s for s in stimulation.segments if s.seDuration > 0 or s.seDeltaTIncrement > 0]
    stored = [index for index, s in enumerate(played) if s.seStoreKind == _STORED]
    return bool(stored) and stored[-1] - stored[0] >= len(stored)


def rebuild(sweeps: list[StoredSweep]) -> Waveform:
    """Rebuild the command of these sweeps, or raise InputError with the reason why it is uncertain."""
    found, is_new = [], False
    for position, sweep in enumerate(sweeps):
        stimulation, trace = sweep.stimulation, sweep.trace
        if reason := _why_uncertain(stimulation):
            raise InputError(reason)
        if stimulation.unit != sweeps[0].stimulation.unit:
            raise InputError("the command changes its unit from sweep to sweep")
        if trace.TrTrHolding != sweeps[0].trace.TrTrHolding and _uses_holding(stimulation):
            raise InputError("the holding level was changed during the series")
        if not math.isclose(trace.TrXInterval, stimulation.settings.stSampleInterval, rel_tol=1e-6):
            raise InputError("the trace was stored at another rate than that of the stimulus")
        if stimulation.channel.chAmplMode == _ANY_MODE and trace.TrRecordingMode == _CURRENT_CLAMP:
            raise InputError("the stimulus suits either mode, and the amplifier was in current clamp")
        pieces = _pieces(stimulation, sweep.number)
        skipped = _skipped_samples(stimulation, pieces)
        planned = sum(piece.samples for piece in pieces if piece.stored) - skipped
        # The last sweep is shorter if the user stopped it. The whole ones before it confirm the timing.
        was_stopped = 0 < position == len(sweeps) - 1 and planned > trace.TrDataPoints
        if planned != trace.TrDataPoints and not was_stopped:
            raise InputError("the command does not have the length of the sweeps")
        found.append(_levels(pieces, skipped, trace.TrDataPoints))
        is_new = is_new or was_stopped or skipped != 0 or _is_new(stimulation, pieces)
    return Waveform(found, is_new)


def _uses_holding(stimulation: Stimulation) -> bool:
    relative = bool(stimulation.channel.chStimToDacID & _RELATIVE)
    return relative or any(segment.seVoltageSource == _HOLDING for segment in stimulation.segments)


def _why_uncertain(stimulation: Stimulation) -> str | None:
    """Return why the segments may not describe what the output did, or None if they do."""
    channel, segments = stimulation.channel, stimulation.segments
    if channel.chDacMode != _ANALOGUE or not segments:
        return "the stimulus has no analogue output for this trace"
    if channel.chStimToDacID & _FILE_TEMPLATE:
        return "the waveform came from a separate stimulus file"
    if channel.chStimToDacID & 0xFF & ~(_RELATIVE | _HARMLESS) != _STIM_SCALE or channel.chDacOffset:
        return "the output is not scaled as the amplifier's stimulus"
    if any(segment.seClass not in (_CONSTANT, _RAMP, _CONTINUOUS) for segment in segments):
        return "the command has a sine, square or chirp wave"
    if stimulation.settings.stUseScanRates and any(segment.seClass == _RAMP for segment in segments):
        return "the command's ramps are given by their scan rates"
    if any(s.seVoltageSource not in (_OWN_VALUE, _HOLDING) or s.seDurationSource for s in segments):
        return "a level or a duration of the command comes from a parameter"
    if skips_samples(stimulation):
        return "a segment in the middle of each sweep was not stored"
    if channel.chSetLastSegVmemb and _uses_holding(stimulation) and segments[-1].seVoltageSource != _HOLDING:
        return "the last segment of each sweep changes the holding level"
    return None


def _is_new(stimulation: Stimulation, pieces: list[_Piece]) -> bool:
    """See `Waveform.is_new`."""
    return stimulation.channel.chAmplMode == _ANY_MODE or any(
        segment.seClass != _CONSTANT
        or (piece.samples and not piece.stored)
        or (segment.seDurationIncMode >= _LOG_INCREASE and segment.seDeltaTFactor != 1)
        for segment, piece in zip(stimulation.segments, pieces, strict=True)
    )


def _incremented(
    first: float, mode: int, increment: float, factor: float, *, index: int, count: int
) -> float:
    """Return a segment's level or duration in the sweep `index` of `count`."""
    is_logarithmic = mode >= _LOG_INCREASE
    if not increment and (factor == 1 or not is_logarithmic):
        return first
    if not 0 <= index < count:
        raise InputError("the series has sweeps that its stimulus does not have")
    steps = count - 1 - index if mode in (_DECREASE, _LOG_DECREASE) else index
    if mode in (_INCREASE, _DECREASE) and factor in (0, 1):
        return first + increment * steps
    if mode in (_LOG_INCREASE, _LOG_DECREASE) and not increment and factor > 0:
        return first * math.exp(min(steps * math.log(factor), 700))
    raise InputError("the command has interleaved, alternating or logarithmic increments")


def _pieces(stimulation: Stimulation, index: int) -> list[_Piece]:
    """Return the segments as they were played in one sweep."""
    channel, count = stimulation.channel, stimulation.settings.stNumberSweeps
    pieces, level = [], channel.chHolding
    for segment in stimulation.segments:
        before, level = level, channel.chHolding
        if segment.seVoltageSource == _OWN_VALUE:
            # The lengths of the sweeps confirm logarithmic durations, but nothing would confirm such levels.
            if segment.seVoltageIncMode >= _LOG_INCREASE and segment.seDeltaVFactor != 1:
                raise InputError("the command's levels have logarithmic increments")
            rule = segment.seVoltageIncMode, segment.seDeltaVIncrement, segment.seDeltaVFactor
            level = _incremented(segment.seVoltage, *rule, index=index, count=count)
            level = channel.chHolding + level if channel.chStimToDacID & _RELATIVE else level
        rule = segment.seDurationIncMode, segment.seDeltaTIncrement, segment.seDeltaTFactor
        duration = _incremented(segment.seDuration, *rule, index=index, count=count)
        only_in = {_FIRST_SWEEP_ONLY: 0, _LAST_SWEEP_ONLY: count - 1}.get(segment.seStoreKind, index)
        samples = _samples(duration, stimulation) if only_in == index else 0
        start = before if segment.seClass == _RAMP else level
        pieces.append(_Piece(samples, start, level, stored=segment.seStoreKind == _STORED))
    return pieces


def _samples(seconds: float, stimulation: Stimulation) -> int:
    samples = seconds / stimulation.settings.stSampleInterval
    if not -0.5 < samples < 1e12:
        raise InputError(f"a segment of the command lasts {seconds:g} s")
    return round(samples)


def _skipped_samples(stimulation: Stimulation, pieces: list[_Piece]) -> int:
    """Return how many samples of the stored segments came before storing began.

    What the cell saw before the first stored sample must have been that sample's level. A
    prepulse that is missing from the recording would leave the channels in a state that no model could know.
    """
    settings, skipped = stimulation.settings, 0
    if settings.stDataStartSegment > 0:
        skipped = sum(piece.samples for piece in pieces[: settings.stDataStartSegment - 1] if piece.stored)
        skipped += _samples(settings.stDataStartTime, stimulation)
    played = [piece for piece in pieces if piece.samples]
    unseen: set[float] = set()
    position = 0
    for piece in played:
        if not piece.stored or position < skipped:
            unseen |= {piece.start, piece.end}
        position += piece.samples * piece.stored
        if piece.stored and position > skipped:
            if unseen - {piece.start}:
                raise InputError("a prepulse, which the file does not sample, came before each sweep")
            break
    return skipped


def _levels(pieces: list[_Piece], skipped: int, size: int) -> np.ndarray:
    """Return the level at each of the `size` samples that were stored."""
    levels, position = np.empty(size), -skipped
    for piece in (piece for piece in pieces if piece.stored):
        first, last = max(position, 0), min(position + piece.samples, size)
        if first < last and piece.start == piece.end:
            levels[first:last] = piece.end
        elif first < last:
            share = (np.arange(first, last) - position + 0.5) / piece.samples
            levels[first:last] = piece.start + (piece.end - piece.start) * share
        position += piece.samples
    return levels
