"""Times this version of macroir beside another, through the public interface, and compares their results.

Each version runs in its own process on the same core, and they take turns.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

import macroir
import timing
from timing import row, spell


def _likelihood(states: int, count: int, method: str = "clamp") -> macroir.Likelihood:
    model = timing.chain(states)
    return macroir.Likelihood(model, timing.two_levels(model, count), method)


def _on_p2x2(name: str, method: str = "clamp") -> macroir.Likelihood:
    return macroir.Likelihood(macroir.Model.load(name), timing.p2x2_record(), method)


def _family() -> macroir.Likelihood:
    model, levels = timing.chain(6), np.geomspace(1, 100, 16)
    sweeps = [
        macroir.Recording(None, 1e-4, {"ATP": np.repeat([0, ATP, 0], [500, 2500, 2000])}) for ATP in levels
    ]
    return macroir.Likelihood(model, macroir.simulate(model, macroir.Recording.combine(sweeps), seed=1))


def _unforgetting() -> macroir.Likelihood:
    model = macroir.Model.load("p2x2_I")
    return macroir.Likelihood(model, timing.long_trace(model, 10**6, {"ATP": 20}))


def _sweeps(states: int, sweeps: int, levels: np.ndarray, method: str, filtered: bool) -> macroir.Likelihood:
    model = timing.chain(states).with_values({"kon": 100, "up": 1000, "down": 950})
    protocol = macroir.Recording.combine([macroir.Recording(None, 1e-4, {"ATP": levels})] * sweeps)
    data = macroir.simulate(model, protocol.with_lowpass("2 kHz") if filtered else protocol, seed=1)
    return macroir.Likelihood(model, data, method)


def _steady(filtered: bool) -> macroir.Likelihood:
    data = timing.long_trace(timing.FAST, 10**6)
    return macroir.Likelihood(timing.FAST, data.with_lowpass("2 kHz") if filtered else data, "covariance")


def _action_potentials(method: str) -> macroir.Likelihood:
    data = timing.herg_record("action_potentials")
    data = data.bin("5 ms") if method == "mean" else data.with_lowpass("2 kHz")
    return macroir.Likelihood(macroir.Model.load("herg"), data, method)


_JUMP, _STEPS = np.repeat([2, 20, 2], [200, 1000, 800]), np.repeat(np.geomspace(1, 100, 20), 5000)
LIKELIHOODS: dict[str, Callable[[], macroir.Likelihood]] = {
    **{f"P2X2 record, scheme {n}": partial(_on_p2x2, f"p2x2_{n}") for n in ("I", "IX")},
    "P2X2 record, scheme IX, `covariance`": partial(_on_p2x2, "p2x2_IX", "covariance"),
    "hERG sine wave": lambda: macroir.Likelihood(macroir.Model.load("herg"), timing.herg_record()),
    **{f"10⁴ intervals, K = {K}": partial(_likelihood, K, 10**4) for K in (4, 8, 9, 10, 12, 16, 32)},
    **{
        f"10⁴ intervals, K = {K}, `covariance`": partial(_likelihood, K, 10**4, "covariance")
        for K in (16, 48)
    },
    "16 sweeps of 5,000 intervals, K = 6": _family,
    "10⁶ intervals, K = 6": lambda: macroir.Likelihood(timing.FAST, timing.long_trace(timing.FAST, 10**6)),
    "10⁶ intervals, scheme I, which never forgets": _unforgetting,
    "64 sweeps of 2,000, K = 12, `covariance`": partial(_sweeps, 12, 64, _JUMP, "covariance", False),
    "64 sweeps of 2,000, K = 6, filtered, `covariance`": partial(_sweeps, 6, 64, _JUMP, "covariance", True),
    "10⁶ steady samples, K = 6, `covariance`": partial(_steady, False),
    "10⁶ steady samples, K = 6, filtered, `covariance`": partial(_steady, True),
    "10⁵ samples in 20 steps, K = 6, filtered, `mean`": partial(_sweeps, 6, 1, _STEPS, "mean", True),
    "16 sweeps of 5,000, K = 6, filtered": partial(_sweeps, 6, 16, _STEPS[::20] // 30 + 5, "clamp", True),
    "hERG action potentials, filtered": partial(_action_potentials, "clamp"),
    "hERG action potentials in 5 ms bins, `mean`": partial(_action_potentials, "mean"),
}


def serve() -> None:
    """For each name on standard input, print the results and the least times of three kinds of call."""
    built = {}
    for name in map(json.loads, sys.stdin):
        if name not in built:
            built[name] = LIKELIHOODS[name]()
        like = built[name]
        values = np.array([like.model.values[own] for own in like.names])
        rows = np.tile(values, (8, 1))
        calls = [like, like.value_and_grad, partial(like.batch, rows, 1)]
        slopes = values * list(like.value_and_grad()[1].values())
        results = [[like(), like.batch(rows, 1)[0]], slopes.tolist()]
        print(json.dumps([results, list(map(timing.least_cpu_time, calls))]), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter of an environment that has the other version")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", default="", help="a regular expression that chooses the rows")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    without_path = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    servers = [
        subprocess.Popen(
            [python, __file__, "--serve"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env
        )
        for python, env in ((sys.executable, None), (arguments.python, without_path))
    ]

    def ask(server: subprocess.Popen, name: str) -> list[list[float]]:
        print(json.dumps(name), file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    print(timing.machine(), "; each time is followed by how many times as fast it is as the other's", sep="")
    timing.table("work", "value", "with gradient", "batch of 8", "difference in value", "in gradient")
    for name in (name for name in LIKELIHOODS if re.search(arguments.only, name)):
        answers = [[ask(server, name) for server in servers] for _ in range(arguments.rounds)]
        ours, theirs = np.min([[times for _, times in pair] for pair in answers], axis=0)
        cells = (f"{spell(own)}, {other / own:.2f}×" for own, other in zip(ours, theirs, strict=True))
        differences = (
            np.abs(np.subtract(new, old)).max() / np.abs(old).max()
            for new, old in zip(answers[0][0][0], answers[0][1][0], strict=True)
        )
        row(name, *cells, *(f"{own:.0e}" if own else "0" for own in differences))
    for server in servers:
        server.communicate()


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
