"""The coverage of three kinds of interval, and how often a right scheme is said to miss the data.

These are the figures of docs/accuracy.md. The scheme and the jumps are those of calibration.py.
"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import macroir
from calibration import FREE, JUMPS, truth

DERIVED = {
    "Kd": "koff / kon",
    "efficacy": "beta / alpha",
    "most_open": "beta / (alpha + beta)",
    "EC50": "koff / kon / (1 + beta / alpha)",
    "total": "N * i",
}
PROTOCOL = JUMPS.sample(2e-3)


def model_with(channels: int, fixed: tuple[str, ...] = ()) -> macroir.Model:
    description = truth(channels).to_dict() | {"derived": DERIVED}
    for name in fixed:
        description["parameters"][name] = {"value": truth(channels).values[name], "fixed": True}
    return macroir.Model(**description)


def fitted(model: macroir.Model, data: macroir.Recording, method: str = "clamp") -> macroir.Fit:
    warnings.simplefilter("ignore", macroir.MacroirWarning)
    return macroir.fit(macroir.Likelihood(model, data, method), effort=0, threads=1, progress=False)


def covered(estimates: dict, true: dict[str, float]) -> list[bool]:
    return [estimates[name].low <= value <= estimates[name].high for name, value in true.items()]


def derived(channels: int, seed: int) -> list[bool]:
    model = model_with(channels)
    x = model.values
    gating = x["beta"] / x["alpha"]
    true = [
        x["koff"] / x["kon"],
        gating,
        gating / (1 + gating),
        x["koff"] / x["kon"] / (1 + gating),
        x["N"] * x["i"],
    ]
    result = fitted(model, macroir.simulate(model, PROTOCOL, seed, threads=1))
    return covered(result.derived, dict(zip(DERIVED, true, strict=True)))


def averages(channels: int, seed: int) -> list[bool]:
    """Twenty sweeps as in the plain study, each of which is the average of ten."""
    model = model_with(channels)
    repeats = macroir.Recording.combine([PROTOCOL[:5]] * 10)
    means = [macroir.simulate(model, repeats, 4 * seed + block, threads=1).average() for block in range(4)]
    result = fitted(model, macroir.Recording.combine(means))
    return covered(result.parameters, {name: model.values[name] for name in FREE})


def least_squares(sweeps: int, channels: int, seed: int) -> list[bool]:
    model = model_with(channels, fixed=("N",))
    result = fitted(model, macroir.simulate(model, PROTOCOL[:sweeps], seed, threads=1), "mean")
    return covered(
        result.parameters, {name: model.values[name] for name in FREE if name not in ("N", "eps2")}
    )


def false_alarm(sweeps: slice, channels: int, seed: int) -> list[bool]:
    model = model_with(channels)
    result = fitted(model, macroir.simulate(model, PROTOCOL[sweeps], seed, threads=1))
    return [any("misses the data" in warning for warning in result.warnings)]


STUDIES: dict[str, Callable[[int, int], list[bool]]] = {
    "derived": derived,
    "averages": averages,
    "mean": partial(least_squares, 20),
    "mean-5-sweeps": partial(least_squares, 5),
    "alarm": partial(false_alarm, slice(None)),
    "alarm-1-sweep": partial(false_alarm, slice(2, 3)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=200, help="the number of experiments at each N")
    parser.add_argument("--channels", type=int, nargs="+", default=[20, 100, 1000], help="the values of N")
    parser.add_argument("--studies", nargs="+", default=list(STUDIES), choices=STUDIES, help="which to run")
    parser.add_argument("--processes", type=int, help="the number of processes (default: one per core)")
    arguments = parser.parse_args()
    print("| study | N | average | each quantity |\n| --- | --- | --- | --- |")
    with ProcessPoolExecutor(arguments.processes) as pool:
        for name in arguments.studies:
            for channels in arguments.channels:
                seeds = range(1000 * channels, 1000 * channels + arguments.experiments)
                found = np.array(list(pool.map(partial(STUDIES[name], channels), seeds, chunksize=10)))
                each = ", ".join(f"{100 * share:.0f}" for share in found.mean(axis=0))
                print(f"| {name} | {channels} | {found.mean():.1%} | {each} |", flush=True)


if __name__ == "__main__":
    main()
