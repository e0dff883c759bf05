"""Measures the memory of one gradient of sixty hERG cells, each with a filtered ramp and its own N.

It reads the peak from /proc, and so needs Linux.
"""

import re
import subprocess
import sys
import time
from pathlib import Path

import macroir
import timing


def resident(field: str) -> float:
    """In MB: the memory of this process now (VmRSS), or at its peak (VmHWM)."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text("ascii"))[0]) / 1024


def measure(cells: int, threads: int) -> None:
    """Print one row. Call this in a new process, since a peak never falls."""
    description = macroir.Model.load("herg").to_dict()
    description["parameters"]["N"] = {"value": 20000, "local": True}
    model = macroir.Model(**description)
    ramp = macroir.Protocol({"V": "mV"}, time="ms").hold(50, V=-80).ramp(500, V=40).sample(0.1)
    cell = macroir.simulate(model, ramp.with_lowpass("2 kHz", 4), seed=1)
    recordings = [cell.with_current(cell.current * (1 + k / 1000)) for k in range(cells)]
    with_data = resident("VmRSS")
    like = macroir.Likelihood(model, recordings)
    built, start = resident("VmRSS"), time.process_time()
    value, _ = like.value_and_grad(threads=threads)
    spent = timing.spell(time.process_time() - start)
    sizes = (built - with_data, resident("VmHWM") - with_data)
    timing.row(cells, threads, *(f"{size:.0f} MB" for size in sizes), spent, repr(value))


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*map(int, sys.argv[1:]))
    else:
        print(timing.machine())
        timing.table("cells", "threads", "once built", "peak", "processor time", "log-likelihood")
        sys.stdout.flush()
        for case in (("1", "1"), ("60", "1"), ("60", "2")):
            subprocess.run([sys.executable, __file__, *case], check=True)
