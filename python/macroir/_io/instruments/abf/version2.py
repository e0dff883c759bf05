"""Reads the header of ABF 2, which begins with a table of sections. Each section is a list of records."""

from typing import Any

from ..binary import Content, Layout, damaged, fields, slice_of, text
from .header import BLOCK, Epoch, Header, Input, Output, table

_MOST_RECORDS = 1000  # No digitiser has nearly as many channels, nor a protocol as many epochs.
_STRINGS_HEADER = 44  # the number of bytes before the first string

# Each section has its first block, the size of a record and the number of records.
_FILE_INFO = {
    "uActualEpisodes": (12, "I"),
    "nDataFormat": (30, "h"),
    "ProtocolSection": (76, "IIq"),
    "ADCSection": (92, "IIq"),
    "DACSection": (108, "IIq"),
    "EpochSection": (124, "IIq"),
    "EpochPerDACSection": (156, "IIq"),
    "UserListSection": (172, "IIq"),
    "StringsSection": (220, "IIq"),
    "DataSection": (236, "IIq"),
    "DeltaSection": (284, "IIq"),
    "SynchArraySection": (316, "IIq"),
}
_PROTOCOL = {
    "mode": (0, "h"),  # nOperationMode
    "interval_us": (2, "f"),  # fADCSequenceInterval
    "compressed": (6, "?"),  # bEnableFileCompression
    "compression": (10, "I"),  # uFileCompressionRatio
    "synch_unit_us": (14, "f"),  # fSynchTimeUnit
    "samples_per_sweep": (22, "i"),  # lNumSamplesPerEpisode
    "sweeps_per_run": (30, "i"),  # lEpisodesPerRun
    "first_sweep": (46, "h"),  # nFirstEpisodeInRun
    "range_volts": (110, "f"),  # fADCRange
    "resolution": (118, "i"),  # lADCResolution
    "conditioned": (138, "h"),  # nSignalType
    "active_output": (142, "h"),  # nActiveDACChannel
    "alternating": (182, "h"),  # nAlternateDACOutputState
}
_ADC = {
    "number": (0, "h"),  # nADCNum
    "telegraphed": (2, "h"),  # nTelegraphEnable
    "telegraph_gain": (6, "f"),  # fTelegraphAdditGain
    "telegraph_hz": (10, "f"),  # fTelegraphFilter
    "telegraph_pf": (14, "f"),  # fTelegraphMembraneCap
    "telegraph_mode": (18, "h"),  # nTelegraphMode
    "digitiser_gain": (28, "f"),  # fADCProgrammableGain
    "volts_per_unit": (40, "f"),  # fInstrumentScaleFactor
    "offset": (44, "f"),  # fInstrumentOffset
    "conditioner_gain": (48, "f"),  # fSignalGain
    "conditioner_offset": (52, "f"),  # fSignalOffset
    "conditioner_hz": (56, "f"),  # fSignalLowpassFilter
    "conditioner_lowpass_type": (64, "b"),  # nLowpassFilterType
    "later_lowpass_hz": (66, "f"),  # fPostProcessLowpassFilter
    "later_lowpass_type": (70, "b"),  # nPostProcessLowpassFilterType
    "name": (74, "i"),  # lADCChannelNameIndex
    "unit": (78, "i"),  # lADCUnitsIndex
}
_DAC = {
    "number": (0, "h"),  # nDACNum
    "amplifier_holding": (4, "f"),  # fInstrumentHoldingLevel
    "holding": (12, "f"),  # fDACHoldingLevel
    "name": (24, "i"),  # lDACChannelNameIndex
    "unit": (28, "i"),  # lDACChannelUnitsIndex
    "enabled": (40, "h"),  # nWaveformEnable
    "source": (42, "h"),  # nWaveformSource
    "keeps_last_level": (44, "h"),  # nInterEpisodeLevel
    "conditioning": (60, "h"),  # nConditEnable
}
_EPOCH_PER_DAC = {
    "number": (0, "h"),  # nEpochNum
    "output": (2, "h"),  # nDACNum
    "kind": (4, "h"),  # nEpochType
    "level": (6, "f"),  # fEpochInitLevel
    "level_increment": (10, "f"),  # fEpochLevelInc
    "duration": (14, "i"),  # lEpochInitDuration
    "duration_increment": (18, "i"),  # lEpochDurationInc
    "period": (22, "i"),  # lEpochPulsePeriod
    "width": (26, "i"),  # lEpochPulseWidth
}
_EPOCH = {"number": (0, "h"), "compressed": (10, "?")}  # nEpochNum, bEpochCompression


def _records(
    content: Content, section: tuple[int, int, int], layout: Layout, what: str
) -> list[dict[str, Any]]:
    block, size, count = section
    if not block:
        return []
    if count > _MOST_RECORDS:
        raise damaged(f"it claims {count:,} records of {what}")
    raw = slice_of(content, block * BLOCK, size * count, what)
    return [vars(fields(raw[n * size : (n + 1) * size], layout)) for n in range(count)]


def read_header(content: Content) -> Header:
    """Read the header of a file that begins with the signature of ABF 2."""
    info = fields(slice_of(content, 0, BLOCK, "the header"), _FILE_INFO)
    protocols = _records(content, info.ProtocolSection, _PROTOCOL, "the protocol")
    inputs = _records(content, info.ADCSection, _ADC, "the inputs")
    if not protocols or not inputs:
        raise damaged("it describes no protocol or no channels")
    settings = protocols[0]
    compressed, compression = settings.pop("compressed"), settings.pop("compression")
    timing = (
        _records(content, info.EpochSection, _EPOCH, "the epochs") if compressed and compression > 1 else []
    )
    strides = {epoch["number"]: compression for epoch in timing if epoch["compressed"]}

    block, size, _ = info.StringsSection
    raw = slice_of(content, block * BLOCK, size, "the names of the channels")[_STRINGS_HEADER:]
    strings = dict(enumerate(raw.split(b"\0", _MOST_RECORDS), start=1))
    outputs = _records(content, info.DACSection, _DAC, "the outputs")
    for record in inputs + outputs:
        record.update({key: text(strings.get(record[key], b"")) for key in ("name", "unit")})
    for record in outputs:
        if 0 < abs(record["holding"]) < 1e-6:  # A level of zero is sometimes stored with round-off.
            record["holding"] = 0.0
    epochs: dict[int, list[Epoch]] = {}
    for record in sorted(
        _records(content, info.EpochPerDACSection, _EPOCH_PER_DAC, "the epochs"),
        key=lambda r: r["number"],
    ):
        record["stride"] = strides.get(record.pop("number"), 1)
        epochs.setdefault(record.pop("output"), []).append(Epoch(**record))
    return Header(
        **settings,
        version=2,
        data_start=info.DataSection[0] * BLOCK,
        data_format=info.nDataFormat,
        samples=info.DataSection[2],
        sweeps=info.uActualEpisodes,
        second_interval_us=0,
        clock_change=0,
        synch=table(content, info.SynchArraySection[::2], columns=2),
        inputs=tuple(Input(**record) for record in inputs),
        outputs=tuple(Output(epochs=tuple(epochs.get(r["number"], ())), **r) for r in outputs),
        # Only the lists that are in use are stored, and their nULEnable is not set.
        user_list=all(info.UserListSection[::2]),
        changes=table(content, info.DeltaSection[::2], columns=3),
    )
