"""Times one long trace on two threads, and from a memory-mapped file on two Dask workers."""

import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import macroir
import timing
from timing import row, spell


def twice_at_once(function: Callable[[], object]) -> None:
    """Two calls that share nothing, which show the most that the machine's second core can give."""
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: function(), range(2)))


def compare(name: str, like: macroir.Likelihood, rounds: int, ways: dict[str, dict[str, object]]) -> None:
    """Print the times of a value and of a gradient in each of the `ways`, and their gains over one thread."""
    columns = []
    for function in (like, like.value_and_grad):
        calls = [partial(function, **settings) for settings in ways.values()]
        expected = function()
        assert all(call() == expected for call in calls)
        one, pair, *times = timing.timed([function, partial(twice_at_once, function), *calls], rounds)
        columns.append([f"{spell(time)}, {one / time:.2f}×" for time in (*times, pair / 2)])
    for way, *cells in zip([*ways, "each of two separate calls at once"], *columns, strict=True):
        row(f"{name}, {way}", *cells)


def main() -> None:
    print(timing.machine())
    timing.table("work", "value", "with gradient")
    data, threads = timing.long_trace(timing.FAST, 10**6), {"two threads": {"threads": 2}}
    compare("10⁶ intervals", macroir.Likelihood(timing.FAST, data), 25, threads)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "long.npy"), np.resize(data.current.astype(np.float32), 10**8))
        like = macroir.Likelihood(timing.FAST, macroir.Recording(np.load(path, mmap_mode="r"), 1e-4))
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        with cluster, Client(cluster) as client:
            compare("10⁸ intervals", like, 7, threads | {"two Dask workers": {"executor": client}})


if __name__ == "__main__":
    main()
