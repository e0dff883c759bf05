"""Times one long trace on two threads, and from a memory-mapped file on two Dask workers."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import macroir
import timing
from timing import row, spell


def compare(name: str, like: macroir.Likelihood, rounds: int, **settings: object) -> None:
    """Print the times of a value and of a gradient with these settings, and their gains over one thread."""
    cells = []
    for function in (like, like.value_and_grad):
        assert function(**settings) == function()
        slow, fast = timing.timed([function, partial(function, **settings)], rounds)
        cells.append(f"{spell(fast)}, {slow / fast:.2f}×")
    row(name, *cells)


def main() -> None:
    print(timing.machine())
    timing.table("work", "value", "with gradient")
    data = timing.long_trace(timing.FAST, 10**6)
    compare("10⁶ intervals, two threads", macroir.Likelihood(timing.FAST, data), 15, threads=2)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "long.npy"), np.resize(data.current.astype(np.float32), 10**8))
        like = macroir.Likelihood(timing.FAST, macroir.Recording(np.load(path, mmap_mode="r"), 1e-4))
        compare("10⁸ intervals, two threads", like, 3, threads=2)
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        with cluster, Client(cluster) as client:
            compare("10⁸ intervals, two Dask workers", like, 3, executor=client)


if __name__ == "__main__":
    main()
