"""Fits a long mapped trace from the shell, and measures the time, the use of the cores and the memory."""

import argparse
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
from distributed import LocalCluster

import macroir
import timing
from timing import row

TRUTH = timing.chain(6).with_values({"kon": 100, "up": 1000, "down": 950, "N": 100})
STAY, PIECE = 500, 10**6  # samples at each of two levels, and in one simulation


def record(folder: Path, count: int) -> list[str]:
    """Write the trace, its protocol and a model that starts off the truth. Return the arguments for them."""
    trace, protocol, model = folder / f"{count}.npy", folder / f"{count}.csv", folder / "chain.toml"
    if not trace.exists():
        # Each piece begins where one period of the protocol has already been run.
        levels = np.resize(np.repeat([2.0, 100.0], STAY), PIECE + 2 * STAY)
        current = np.lib.format.open_memmap(folder / "new.npy", "w+", np.float32, (count,))
        for first in range(0, count, PIECE):
            piece = macroir.simulate(TRUTH, macroir.Recording(None, 1e-4, {"ATP": levels}), seed=first)
            current[first : first + PIECE] = piece.current[2 * STAY * (first > 0) :][:PIECE]
        del current
        (folder / "new.npy").rename(trace)
    protocol.write_text("duration (s),ATP (uM)\n" + "0.05,2\n0.05,100\n" * (count // STAY // 2))
    TRUTH.with_values({"kon": 30, "up": 2000, "down": 500, "N": 200}).save(model)
    return [str(model), str(trace), "--rate", "10kHz", "--protocol", str(protocol)]


def measure(command: list[str]) -> tuple[float, float, float]:
    """The time, our processes' processor time, and the command's peak memory but for mapped files."""

    def busy() -> float:
        us = psutil.Process()
        return sum(us.cpu_times()[:4]) + sum(sum(child.cpu_times()[:2]) for child in us.children(True))

    start, before, peak = time.perf_counter(), busy(), 0
    process = psutil.Popen([sys.executable, "-m", "macroir", *command], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            memory = process.memory_info()
            peak = max(peak, memory.rss - memory.shared)
        time.sleep(0.05)
    assert process.returncode == 0
    return time.perf_counter() - start, busy() - before, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the traces are kept between runs")
    parser.add_argument("--samples", type=float, nargs="+", default=[1e7, 1e8])
    parser.add_argument("--effort", default="1")
    parser.add_argument("--method", default="clamp")
    parser.add_argument("--threads", default="2")
    parser.add_argument("--dask", action="store_true", help="use two Dask workers of 950 MB each")
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    print(timing.machine())
    timing.table("samples", "time", "cores busy", "memory", "errors, in half-widths of the 90% intervals")
    with ExitStack() as stack:
        settings = [
            "--effort",
            arguments.effort,
            "--threads",
            arguments.threads,
            "--method",
            arguments.method,
        ]
        if arguments.dask:
            limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "950MB"}
            cluster = stack.enter_context(LocalCluster(**limits, host="127.0.0.1", dashboard_address=None))
            settings += ["--scheduler", cluster.scheduler_address]
        for count in map(int, arguments.samples):
            out = arguments.folder / "out"
            seconds, busy, peak = measure(
                ["fit", *record(arguments.folder, count), *settings, "--out", str(out)]
            )
            errors = [
                f"{name} {2 * (e.value - TRUTH.values[name]) / (e.high - e.low):.1f}"
                for name, e in macroir.load_result(out / "fit.json").parameters.items()
            ]
            row(
                f"{count:.0e}",
                f"{seconds:.0f} s",
                f"{busy / seconds:.2f}",
                f"{peak / 1e6:.0f} MB",
                ", ".join(errors),
            )


if __name__ == "__main__":
    main()
