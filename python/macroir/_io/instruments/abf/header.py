"""What an ABF header says, in the same terms for both versions of the format.

The layouts in `version1.py` and `version2.py` are keyed by these fields. A switch is on if it is not 0.
"""

from dataclasses import dataclass

import numpy as np

from ..binary import Content, array

BLOCK = 512  # Sections of the file are located by their number of blocks of this many bytes.
VARIABLE_EVENTS, GAP_FREE, EPISODIC = 1, 3, 5  # values of nOperationMode; the others record fixed events


@dataclass(frozen=True)
class Input:
    """One recorded channel."""

    number: int  # of the digitiser's socket
    name: str
    unit: str
    volts_per_unit: float
    offset: float
    digitiser_gain: float
    telegraphed: int  # whether the amplifier reported the next settings
    telegraph_gain: float
    telegraph_hz: float
    telegraph_mode: int
    conditioner_gain: float  # These four count only if `Header.conditioned`.
    conditioner_offset: float
    conditioner_hz: float
    conditioner_lowpass_type: int
    later_lowpass_type: int  # of a filter that Clampfit applied afterwards, or 0
    later_lowpass_hz: float
    telegraph_pf: float  # the cell's capacitance


@dataclass(frozen=True)
class Epoch:
    """One column of the waveform table. Times are in samples of one channel, and increments are per sweep."""

    kind: int
    level: float
    level_increment: float
    duration: int
    duration_increment: int
    period: int = 0
    width: int = 0
    stride: int = 1  # ABF 2 can store only one in this many of the epoch's samples.


@dataclass(frozen=True)
class Output:
    """One analogue output."""

    number: int
    name: str
    unit: str
    holding: float
    amplifier_holding: float
    enabled: int
    source: int
    keeps_last_level: int  # whether it stays at the last epoch's level between sweeps
    conditioning: int
    epochs: tuple[Epoch, ...]


@dataclass(frozen=True)
class Header:
    """Counts of samples are totals over all channels, as in the file."""

    version: float
    mode: int
    data_start: int
    data_format: int
    samples: int
    sweeps: int
    samples_per_sweep: int
    sweeps_per_run: int
    first_sweep: int
    interval_us: float  # between two samples of one channel
    second_interval_us: float  # from the sample `clock_change` of each sweep on, or 0
    clock_change: int
    synch: np.ndarray  # a row for each stretch of samples, with its start time and its length
    synch_unit_us: float
    range_volts: float
    resolution: int
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    conditioned: int  # whether a signal conditioner, such as a CyberAmp, came before the digitiser
    user_list: bool
    alternating: int
    active_output: int
    changes: np.ndarray  # a row for each setting changed during the recording: a time, its ID and a value

    @property
    def has_slow_epochs(self) -> bool:
        """Whether some epochs are sampled more slowly than the rest of the sweep."""
        epochs = (epoch for output in self.outputs for epoch in output.epochs)
        return self.mode == EPISODIC and any(epoch.kind and epoch.stride > 1 for epoch in epochs)

    def changed(self, *settings: int) -> bool:
        """Return whether any setting with one of these IDs was changed during the recording."""
        return bool(np.isin(self.changes[:, 1], settings).any())


def table(content: Content, place: tuple[int, ...], columns: int) -> np.ndarray:
    """Read the integers at a `place` after the samples, which is a block and a number of rows.

    Programs that copy only the samples leave such a table out.
    """
    block, rows = place
    if block <= 0 or rows <= 0 or block * BLOCK + 4 * rows * columns > len(content):
        return np.empty((0, columns), dtype=np.int64)
    return array(content, block * BLOCK, rows * columns, "<u4", "a table").reshape(rows, -1).astype(np.int64)
