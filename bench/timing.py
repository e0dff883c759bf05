"""What the benchmarks share: the recordings to time, a timer for a busy machine, and Markdown tables."""

import os
import platform
import re
import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

import macroir

SHARED = Path(os.environ.get("MACROIR_SHARED") or Path(__file__).resolve().parents[2] / "shared")


def machine() -> str:
    """The processor, macroir's version and its instruction set, to print above the results."""
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{name[1] if name else platform.processor()}; "
        f"macroir {macroir.__version__} ({macroir.instruction_set})"
    )


def timed(
    functions: Sequence[Callable[[], object]], rounds: int = 5, seconds: float = 0.1, pause: float = 0
) -> np.ndarray:
    """Return the median time of a call to each function, in seconds.

    In each of the `rounds`, every function is called repeatedly for `seconds`, and at least once. They take
    turns, so that other load on the machine slows them all alike. Each round begins with a `pause`, because
    JAX frees its memory in the background on the same core.
    """
    samples: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        time.sleep(pause)
        for function, times in zip(functions, samples, strict=True):
            calls, end = [], time.perf_counter() + seconds
            while not calls or time.perf_counter() < end:
                start = time.perf_counter()
                function()
                calls.append(time.perf_counter() - start)
            times.append(float(np.median(calls)))
    return np.median(samples, axis=1)


def least_cpu_time(function: Callable[[], object], seconds: float = 0.05) -> float:
    """The processor time of the fastest call. Other processes disturb this less than they do a median."""
    calls: list[float] = []
    while sum(calls) < seconds:
        start = time.process_time()
        function()
        calls.append(time.process_time() - start)
    return min(calls)


def spell(seconds: float) -> str:
    """A time with a convenient unit, as in "1.27 ms"."""
    unit, size = next(
        pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= 0.9995 * pair[1]
    )
    return f"{seconds / (size or 1e-9):.3g} {unit}"


def table(*header: str) -> None:
    """Print the header of a Markdown table, whose rows `row` then prints."""
    print()
    row(*header)
    row(*["---"] * len(header))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def p2x2_record() -> macroir.Recording:
    """The P2X2 recording of Moffatt and Hume (2007), or without it a simulation of similar shape."""
    if (path := SHARED / "data/p2x2/p2x2.csv").exists():
        return macroir.read(path)
    growing = np.unique(np.round(np.geomspace(1, 30_000, 50))) * 2e-5
    pieces = []  # Each is a duration, a concentration, and a current that is NaN if it is not observed.
    for ATP in np.geomspace(100, 10_000, 7):
        pieces += (
            [(0.0137, 0, 0)] * 73 + [(2e-5, 0, 0)] * 20 + [(2e-5, ATP, 0)] * 10 + [(t, 0, 0) for t in growing]
        )
        pieces += [(57, 0, np.nan), (5e-3, 1000, np.nan), (5e-3, 1000, 0), (60, 0, np.nan)]
    duration, ATP, current = np.array(pieces).T
    return macroir.simulate(
        macroir.Model.load("p2x2_IX"), macroir.Recording(current, duration, {"ATP": ATP}), seed=1
    )


def herg_record(protocol: str = "sine_wave") -> macroir.Recording:
    """A hERG recording of Beattie et al. (2018), or without it a simulation like their sine wave."""
    if (path := SHARED / f"data/herg/{protocol}.csv.gz").exists():
        return macroir.read(path)
    t = np.arange(35_000) * 0.1
    wave = -30 + 54 * np.sin(0.007 * t) + 26 * np.sin(0.037 * t) + 10 * np.sin(0.19 * t)
    V = np.concatenate([np.repeat([-80, 40, -120], 10_000), wave, np.full(15_000, -80)])
    return macroir.simulate(macroir.Model.load("herg"), macroir.Recording(None, 0.1, {"V": V}), seed=1)


def two_levels(model: macroir.Model, count: int) -> macroir.Recording:
    """Simulate `count` intervals of 0.1 ms, in which ATP alternates between 5 and 100 µM every 500."""
    levels = np.where(np.arange(count) // 500 % 2, 100.0, 5.0)
    return macroir.simulate(model, macroir.Recording(None, 1e-4, {"ATP": levels}), seed=1)


def chain(states: int) -> macroir.Model:
    """A linear scheme with this many states, in which the first step binds ATP and the last state is open."""
    names = [f"S{i}" for i in range(states)]
    rates = {f"{a} -> {b}": "up" for a, b in pairwise(names)} | {"S0 -> S1": "kon * ATP"}
    return macroir.Model(
        states=names,
        stimuli={"ATP": "uM"},
        parameters={"kon": 10, "up": 700, "down": 600, "i": 1, "N": 300, "eps2": 3e-4},
        rates=rates | {f"{b} -> {a}": "down" for a, b in pairwise(names)},
        currents={names[-1]: "-i"},
        recording={"channels": "N", "white_noise": "eps2"},
    )


# A reversible chain of six states with rates near 1,000/s, which forgets within about 0.1 s.
FAST = macroir.Model(
    states=[f"S{i}" for i in range(6)],
    parameters={f"up{i}": 900 + 50 * i for i in range(5)}
    | {f"down{i}": 1100 - 30 * i for i in range(5)}
    | {"i": 1, "N": 300, "eps2": 3e-4},
    rates={f"S{i} -> S{i + 1}": f"up{i}" for i in range(5)}
    | {f"S{i + 1} -> S{i}": f"down{i}" for i in range(5)},
    currents={"S5": "-i"},
    recording={"channels": "N", "white_noise": "eps2"},
)


def long_trace(
    model: macroir.Model, count: int, stimuli: dict[str, float] | None = None
) -> macroir.Recording:
    """`count` intervals of 0.1 ms, made by repeating a simulation of 10⁵."""
    short = macroir.simulate(model, macroir.Recording(None, np.full(10**5, 1e-4), stimuli), seed=1)
    return macroir.Recording(np.resize(short.current, count), 1e-4, stimuli)
