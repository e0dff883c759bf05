"""Reads the header of ABF 1, which is one record of 2,048 bytes, extended to 6,144 from version 1.6 on."""

from typing import Any

from ...._errors import InputError
from ..binary import Content, Layout, damaged, fields, slice_of
from .header import BLOCK, EPISODIC, GAP_FREE, Epoch, Header, Input, Output, table

_BASIC_SIZE, _EXTENDED_SIZE = 2048, 6144
_INPUTS, _EPOCHS = 16, 10
_SETTINGS = {
    "mode": (8, "h"),  # nOperationMode
    "samples": (10, "i"),  # lActualAcqLength
    "sweeps": (16, "i"),  # lActualEpisodes
    "data_format": (100, "h"),  # nDataFormat
    "synch_unit_us": (130, "f"),  # fSynchTimeUnit
    "samples_per_sweep": (138, "i"),  # lNumSamplesPerEpisode
    "sweeps_per_run": (146, "i"),  # lEpisodesPerRun
    "first_sweep": (162, "h"),  # nFirstEpisodeInRun
    "range_volts": (244, "f"),  # fADCRange
    "resolution": (252, "i"),  # lADCResolution
    "conditioned": (1410, "h"),  # nSignalType
    "alternating": (5876, "h"),  # nAlternateDACOutputState
}
# A name that begins with an underscore was superseded by a field of the extension.
_OTHERS = {
    "fFileVersionNumber": (4, "f"),
    "nNumPointsIgnored": (14, "h"),
    "nMSBinFormat": (38, "h"),
    "lDataSectionPtr": (40, "i"),
    "DeltaArray": (72, "2i"),  # its block and its length, as for the next
    "SynchArray": (92, "2i"),
    "nADCNumChannels": (120, "h"),
    "fADCSampleInterval": (122, "f"),
    "fADCSecondSampleInterval": (126, "f"),
    "lClockChange": (194, "i"),
    "_nAutosampleEnable": (262, "h"),
    "_nAutosampleADCNum": (264, "h"),
    "_fAutosampleAdditGain": (268, "f"),
    "_fAutosampleFilter": (272, "f"),
    "nADCSamplingSeq": (410, "16h"),
    "_nWaveformSource": (1438, "h"),
    "nActiveDACChannel": (1440, "h"),
    "_nInterEpisodeLevel": (1442, "h"),
    "_nConditEnable": (1718, "h"),
    "_nListEnable": (1966, "h"),
    "nULEnable": (3360, "4h"),
}
# Each of these fields is an array, with an entry for each input, output or epoch.
_INPUT = {
    "name": (442, "10s" * _INPUTS),  # sADCChannelName
    "unit": (602, "8s" * _INPUTS),  # sADCUnits
    "digitiser_gain": (730, "16f"),  # fADCProgrammableGain
    "volts_per_unit": (922, "16f"),  # fInstrumentScaleFactor
    "offset": (986, "16f"),  # fInstrumentOffset
    "conditioner_gain": (1050, "16f"),  # fSignalGain
    "conditioner_offset": (1114, "16f"),  # fSignalOffset
    "conditioner_hz": (1178, "16f"),  # fSignalLowpassFilter
    "conditioner_lowpass_type": (1988, "16b"),  # nLowpassFilterType
    "telegraphed": (4512, "16h"),  # nTelegraphEnable
    "telegraph_gain": (4576, "16f"),  # fTelegraphAdditGain
    "telegraph_hz": (4640, "16f"),  # fTelegraphFilter
    "telegraph_pf": (4704, "16f"),  # fTelegraphMembraneCap
    "telegraph_mode": (4768, "16h"),  # nTelegraphMode
    "later_lowpass_hz": (5934, "16f"),  # fPostProcessLowpassFilter
    "later_lowpass_type": (5998, "16b"),  # nPostProcessLowpassFilterType
}
_OUTPUT = {
    "name": (1306, "10s" * 2),  # sDACChannelName
    "unit": (1346, "8s" * 2),  # sDACChannelUnits
    "holding": (1394, "2f"),  # fDACHoldingLevel
    "enabled": (2296, "2h"),  # nWaveformEnable
    "source": (2300, "2h"),  # nWaveformSource
    "keeps_last_level": (2304, "2h"),  # nInterEpisodeLevel
    "conditioning": (3260, "2h"),  # nConditEnable
    "amplifier_holding": (5298, "2f"),  # fInstrumentHoldingLevel
}
_EPOCH = {
    "period": (2136, "20i"),  # lEpochPulsePeriod
    "width": (2216, "20i"),  # lEpochPulseWidth
    "kind": (2308, "20h"),  # nEpochType
    "level": (2348, "20f"),  # fEpochInitLevel
    "level_increment": (2428, "20f"),  # fEpochLevelInc
    "duration": (2508, "20i"),  # lEpochInitDuration
    "duration_increment": (2588, "20i"),  # lEpochDurationInc
}
_OLD_EPOCH = {
    "kind": (1444, "10h"),
    "level": (1464, "10f"),
    "level_increment": (1504, "10f"),
    "duration": (1544, "10h"),
    "duration_increment": (1564, "10h"),
}


def _entries(record: bytes, layout: Layout) -> list[dict[str, Any]]:
    """Return the fields of each input, output or epoch."""
    arrays = vars(fields(record, layout))
    return [dict(zip(arrays, values, strict=True)) for values in zip(*arrays.values(), strict=True)]


def read_header(content: Content) -> Header:
    """Read the header of a file that begins with the signature of ABF 1."""
    record = slice_of(content, 0, _BASIC_SIZE, "the header")
    basic = fields(record, _OTHERS)
    if basic.nMSBinFormat:
        raise InputError("its numbers are in Microsoft Binary Format, which is not supported")
    version, count = round(basic.fFileVersionNumber, 3), basic.nADCNumChannels
    sockets = basic.nADCSamplingSeq[:count]
    if not 1 <= count <= _INPUTS or not all(0 <= socket < _INPUTS for socket in sockets):
        raise damaged("its list of channels is not valid")
    # Where a later version has more of the header, an earlier one already has samples.
    start, extended = basic.lDataSectionPtr * BLOCK, version >= 1.6
    if extended and start > _BASIC_SIZE:
        record = slice_of(content, 0, min(_EXTENDED_SIZE, start), "the header")
    settings = fields(record, _SETTINGS)
    if settings.mode == GAP_FREE:
        start += basic.nNumPointsIgnored * (4 if settings.data_format else 2)

    inputs = _entries(record, _INPUT)
    # Until version 1.65 there was one telegraph. The user could also type in its settings, which is value 2.
    if version < 1.65 and basic._nAutosampleEnable in (1, 2) and basic._nAutosampleADCNum in sockets:
        entry = inputs[basic._nAutosampleADCNum]
        if not entry["telegraphed"]:
            entry.update(telegraph_gain=basic._fAutosampleAdditGain, telegraph_hz=basic._fAutosampleFilter)
            entry.update(telegraphed=1, telegraph_mode=0)
    epochs = tuple(Epoch(**entry) for entry in _entries(record, _EPOCH if extended else _OLD_EPOCH))
    outputs = []
    for number, entry in enumerate(_entries(record, _OUTPUT)):
        if not extended:  # There was one waveform, which went to the active output.
            entry["enabled"] = number == basic.nActiveDACChannel and basic._nWaveformSource
            entry.update(source=basic._nWaveformSource, conditioning=basic._nConditEnable)
            entry["keeps_last_level"] = basic._nInterEpisodeLevel
        first = number * _EPOCHS if extended else 0
        outputs.append(Output(number=number, epochs=epochs[first : first + _EPOCHS], **entry))
    return Header(
        **vars(settings),
        version=version,
        active_output=basic.nActiveDACChannel,
        data_start=start,
        interval_us=basic.fADCSampleInterval * count,
        second_interval_us=basic.fADCSecondSampleInterval * count if settings.mode == EPISODIC else 0,
        # Zero stands for the middle of the sweep.
        clock_change=basic.lClockChange if basic.lClockChange > 0 else settings.samples_per_sweep // 2,
        synch=table(content, basic.SynchArray, columns=2),
        inputs=tuple(Input(number=socket, **inputs[socket]) for socket in sockets),
        outputs=tuple(outputs),
        user_list=any(fields(record, _OTHERS).nULEnable) if extended else bool(basic._nListEnable),
        changes=table(content, basic.DeltaArray, columns=3),
    )
