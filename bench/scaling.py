"""Times batches and threads, Python's overhead, very long traces and very long CSV files. Linux only."""

import argparse
import itertools
import re
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import macroir
import timing
from macroir._likelihood.likelihood import compiled
from timing import row, spell

_LONG = {"scheme I": macroir.Model.load("p2x2_I"), "the chain": timing.FAST}


def batches() -> None:
    """Compare single calls with `Likelihood.batch`, on one thread and on two."""
    timing.table("work", "single call", "a row of a batch", "gain", "on two threads")
    small = macroir.Model.load("p2x2_I")
    cases = [
        (f"2 × 10⁴ even intervals, K = {K}", model := timing.chain(K), timing.two_levels(model, 20_000))
        for K in (2, 3, 4, 5, 7, 8)
    ]
    cases += [("10⁵ even intervals, scheme I", small, timing.two_levels(small, 10**5))]
    cases += [("P2X2 record, scheme IX", macroir.Model.load("p2x2_IX"), timing.p2x2_record())]
    for name, model, data in cases:
        like = macroir.Likelihood(model, data)
        # A batch takes about half a second, and is a multiple of 16 rows so that it fills the vector lanes.
        count = 16 * max(4, round(0.03 / timing.timed([like], 1)[0]))
        rows = [model.values[n] for n in like.names] * np.exp(
            0.05 * np.random.default_rng(0).normal(size=(count, len(like.names)))
        )
        calls = [lambda like=like, rows=rows: [like(values) for values in rows]]
        calls += [
            lambda like=like, rows=rows, threads=threads: like.batch(rows, threads=threads)
            for threads in (1, 2)
        ]
        single, one, two = timing.timed(calls, 5, 0) / count
        row(name, spell(single), spell(one), f"{single / one:.2f}×", f"{one / two:.2f}×")


def overheads() -> None:
    """Time what Python adds to a call of the compiled core, and the import of macroir."""
    like = macroir.Likelihood(macroir.Model.load("p2x2_I"), macroir.Recording([0.0], 1e-4, {"ATP": 1}))
    values = like.model.values
    calls = timing.timed(
        [
            lambda: like(values),
            lambda: like.value_and_grad(values),
            lambda: compiled(like).terms[0].core.value_and_gradient(compiled(like).slots.defaults),
        ]
    )
    code = "import numpy, time; t = time.perf_counter(); import macroir; print(time.perf_counter() - t)"
    importing = np.median([float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(9)])
    print(f"\nA whole call on one interval, with ten values replaced: {spell(calls[0])}.")
    print(
        f"Python's share of a call with the gradient: {spell(calls[1] - calls[2])}. Importing after numpy: "
        f"{spell(importing)}."
    )


def _memory() -> float:
    """This process's resident memory in MB, not counting memory-mapped files."""
    return int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _long_trace(scheme: str, folder: str, count: int, gradient: bool) -> tuple[float, float]:
    """Return the time per interval, and the peak of the added memory, for a trace of `count` intervals."""
    before = peak = _memory()
    finished = threading.Event()

    def watch() -> None:
        nonlocal peak
        while not finished.wait(0.005):
            peak = max(peak, _memory())

    threading.Thread(target=watch, daemon=True).start()
    arrays = {path.stem: np.load(path, mmap_mode="r")[:count] for path in Path(folder).iterdir()}
    like = macroir.Likelihood(_LONG[scheme], macroir.Recording(arrays.pop("current"), 1e-4, arrays))
    (seconds,) = timing.timed([like.value_and_grad if gradient else like], 1, 1)
    finished.set()
    return seconds / count, max(peak, _memory()) - before


def long_traces() -> None:
    """Time memory-mapped traces, each in a new process so that its memory is measured alone."""
    timing.table("scheme", "intervals", "work", "per interval", "memory beyond the mapped data")
    for scheme, model in _LONG.items():
        part = (timing.long_trace if model is timing.FAST else timing.two_levels)(model, 10**5)
        with tempfile.TemporaryDirectory() as folder:
            for name, values in {"current": part.current, **part.stimuli}.items():
                whole = np.lib.format.open_memmap(f"{folder}/{name}.npy", "w+", np.float32, (10**8,))
                whole.reshape(-1, len(values))[:] = values
            for gradient, power in itertools.product((False, True), (6, 7, 8)):
                with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                    each, memory = fresh.submit(_long_trace, scheme, folder, 10**power, gradient).result()
                row(
                    scheme, f"1e{power}", "gradient" if gradient else "value", spell(each), f"{memory:.0f} MB"
                )


def long_tables() -> None:
    """Time the reading of long CSV files."""
    timing.table("rows of time, voltage and current", "reading")
    rng = np.random.default_rng(0)
    tails = [f",{V},{y:.4f}\n" for V, y in zip(np.repeat([-80, 0], 500), rng.normal(size=1000), strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        for power in (6, 7):
            with open(path := Path(folder, "long.csv"), "w") as file:
                file.write("time (s),V (mV),current (pA)\n")
                file.writelines(f"{i / 1e4}{tails[i % 1000]}" for i in range(10**power))
            start = time.perf_counter()
            assert macroir.read(path).rate == 1e4
            row(f"1e{power}", spell(time.perf_counter() - start))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (batches, overheads, long_traces, long_tables)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    chosen = parser.parse_args().parts or parts
    print(timing.machine())
    for name in chosen:
        parts[name]()
