"""Coverage-guided fuzzing of one reader: python tests/fuzz_instruments.py FORMAT [libFuzzer's options]."""

import logging
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

from abf_writer import COSINES, PULSES, RAMP, STEP, epoch, write_abf1, write_abf2
from instrument_writers import (
    VOLTAGE_MONITOR,
    output,
    segment,
    series,
    trace,
    write_axograph,
    write_heka,
    write_igor,
    write_winedr,
    write_winwcp,
)

with atheris.instrument_imports(include=["macroir"]):
    import macroir
    from macroir._io.instruments.series import to_recording
    from macroir._io.read import open_instrument

EPOCHS = [
    [epoch(STEP, 20, 10, level_increment=5), epoch(RAMP, 0, 10), epoch(PULSES, 9, 20, period=6, width=2)],
    [epoch(COSINES, 0, 30, period=8)],
]
ABF = {"sweeps": np.full((2, 2, 64), -80), "units": [b"pA", b"mV"], "outputs": EPOCHS}
SEGMENTS = [segment(0, 5, source=1), segment(0.02, 5, level_rule=(0, 1, 0.01)), segment(0, 5, kind=1)]
TRACES = [trace(np.zeros(15), dtype="i2", block=8), trace(np.zeros(15), label="V", kind=VOLTAGE_MONITOR)]
HEKA = series([TRACES] * 2, [output(*SEGMENTS)])
COLUMNS = [("I (pA)", [1, 2, 3], 0.5, 1), ("V (mV)", [0, 0, 0]), ("", [1, 2, 3]), ("", [0, 0, 0])]


def write_atf(path):
    head = 'ATF\t1.0\n1\t3\n"Signals="\t"Im"\t"Vm"\n"Time (ms)"\t"Trace #1 (pA)"\t"Trace #1 (mV)"\n'
    path.write_text(head + "\n".join(f"{row / 10}\t{row}\t-80.125" for row in range(14)))


# For each format: the name of the file, and functions that write valid ones to start from.
FORMATS = {
    "abf1": ("a.abf", [lambda path, old=old: write_abf1(path, **ABF, old=old) for old in (False, True)]),
    "abf2": ("a.abf", [lambda path, mode=mode: write_abf2(path, **ABF, mode=mode) for mode in (1, 3, 5)]),
    "atf": ("a.atf", [write_atf]),
    "heka": ("a.dat", [lambda path, v=v: write_heka(path, HEKA, version=v) for v in (9, 1000, 2000)]),
    "winedr": ("a.edr", [lambda path: write_winedr(path, np.ones((128, 2)))]),
    "winwcp": ("a.wcp", [lambda path: write_winwcp(path, np.ones((2, 128, 2)))]),
    "axograph": (
        "a.axgx",
        [lambda path, g=g: write_axograph(path, *COLUMNS, groups=g) for g in ([], [0, 1] * 2)],
    ),
    "igor": ("a.ibw", [lambda path: write_igor(path, [[1, 2], [3, 4]], step=0.1, time=b"msec")]),
}


def read_everything(path):
    for found in (open_instrument(path) or [])[:3]:
        str(found)
        for channel in range(min(len(found.channels), 3)):
            for stimuli in (None, {"V": "command"}, {"V (V)": "Cmd 1"}):
                with suppress(macroir.InputError):
                    data, _ = to_recording(found, channel=channel, stimuli=stimuli, name="a")
                    assert data._sizes() == found.channels[channel].sizes


if __name__ == "__main__":
    name, writers = FORMATS[sys.argv[1]]
    logging.disable()
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", macroir.MacroirWarning)
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder, "corpus")).mkdir()
        for index, write in enumerate(writers):
            write(corpus / str(index))

        def run(content):
            if name == "a.dat":  # Without its signature, the file would go to neo.
                content = b"DAT2\0" + content[5:]
            # The last file may still be mapped into memory, so it is replaced and not overwritten.
            Path(folder, name).unlink(missing_ok=True)
            Path(folder, name).write_bytes(content)
            with suppress(macroir.InputError):
                read_everything(Path(folder, name))

        atheris.Setup([sys.argv[0], str(corpus), "-timeout=20", *sys.argv[2:]], run)
        atheris.Fuzz()
