"""For docs/accuracy.md: coverage across cells, run-down, real null splits, and growth of the work."""

import argparse
import itertools
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import calibration
import macroir
from timing import SHARED, row, spell, table

RATES = ("kon", "koff", "beta", "alpha")
EFFECT = {"kon": 1, "koff": 0.5, "beta": 1, "alpha": 2}
QUIET = {"effort": 0, "threads": 1, "progress": False}
warnings.simplefilter("ignore", macroir.MacroirWarning)


def jumps(levels: list[float]) -> macroir.Recording:
    rest = macroir.Protocol({"agonist": "uM"}).hold(0.004, agonist=0)
    return rest.hold(0.03, agonist=levels).hold(0.05, agonist=0).sample(1e-3)


def recorded(rng: np.random.Generator, factors: np.ndarray, levels: list[float], N: int) -> macroir.Recording:
    model = calibration.truth(N)
    values = {name: model.values[name] * x for name, x in zip(RATES, factors, strict=True)}
    return macroir.simulate(model.with_values(values), jumps(levels), int(rng.integers(2**31)), threads=1)


def varied(rng: np.random.Generator, gsd: float = 1.4) -> np.ndarray:
    return gsd ** rng.normal(size=len(RATES))


def two_groups(design: str, seed: int) -> list[float]:
    """The shares of the first group's means, and of the contrasts, whose intervals cover the truth."""
    rng, model, data = np.random.default_rng(seed), calibration.truth(1000), []
    for index in range(5):
        first = varied(rng)
        second = first * varied(rng, 1.2) if design == "paired" else varied(rng)
        repeats = 4 if design != "one precise cell" else 1 if index else 100
        for drug, factors in enumerate([first, second * list(EFFECT.values())]):
            cell = f"{index}" if design == "paired" else f"{index} {drug}"
            sweeps = recorded(rng, factors, [1, 5, 30, 300] * repeats, 1000)
            data.append(sweeps.with_labels(f"{index} {drug}", cell, drug=bool(drug)))
    found = macroir.population(macroir.Likelihood(model, data), by="drug", **QUIET)
    return [
        np.mean([entries[name].low <= truth[name] <= entries[name].high for name in RATES])
        for entries, truth in ((found.groups[False], model.values), (found.contrasts[True], EFFECT))
    ]


def one_level_each(scheme: str, seed: int) -> np.ndarray:
    """For each rate: the log error and whether intervals cover, for the joint fit and for mixed effects."""
    rng, model = np.random.default_rng(seed), calibration.truth(1000, scheme)
    rates, data = [name for name in RATES if name in model.values], []
    for index, level in enumerate([1, 3, 10, 30, 100] * 2):
        own = model.with_values({name: model.values[name] * 1.4 ** rng.normal() for name in rates})
        sweeps = macroir.simulate(own, jumps([level] * 10), int(rng.integers(2**31)), threads=1)
        data.append(sweeps.with_labels(cell=f"{index}"))
    found = macroir.fit(macroir.Likelihood(model.with_local("N", "cell"), data), **QUIET).parameters
    return np.array(
        [
            [
                np.log(e.value / x),
                e.low <= x <= e.high,
                e.within_low <= x <= e.within_high,
                np.log(e.mixed / x),
                e.mixed_low <= x <= e.mixed_high,
            ]
            for e, x in ((found[name], model.values[name]) for name in rates)
        ]
    )


def losing(rng: np.random.Generator, N: int, loss: float, sweeps: int = 40) -> macroir.Recording:
    counts = np.round(N * np.linspace(1, 1 - loss, sweeps))
    return macroir.Recording.combine(recorded(rng, np.ones(4), [30], count) for count in counts)


def run_down(N: int, loss: float, seed: int) -> list[float]:
    """Whether a trend is named, and the unitary current without a cure and with each."""
    model, data = calibration.truth(N), losing(np.random.default_rng(seed), N, loss)
    models = [model, model.with_run_down(), model.with_local("N", "sweep")]
    fits = [macroir.fit(macroir.Likelihood(variant, data), **QUIET) for variant in models]
    return [any(w.code == "run-down" for w in fits[0].warnings), *(fit.values["i"] for fit in fits)]


def repeated(function: Callable[[int], ArrayLike], count: int) -> np.ndarray:
    with ProcessPoolExecutor() as pool:
        return np.mean(list(pool.map(function, range(count))), axis=0)


def coverage(count: int) -> None:
    table("design", "a group's mean", "the contrast")
    for design in ("unpaired", "paired", "one precise cell"):
        row(design, *(f"{x:.1%}" for x in repeated(partial(two_groups, design), count)))


def joint(count: int) -> None:
    table(
        "scheme", "worst bias of a rate", "covered", "covered within", "mixed effects: worst bias", "covered"
    )
    for scheme in ("two_state", "cco"):
        means = repeated(partial(one_level_each, scheme), count)
        bias, covered = np.exp(np.abs(means).max(axis=0)), means.mean(axis=0)
        cells = f"{bias[0]:.2f}×", f"{covered[1]:.0%}", f"{covered[2]:.0%}"
        row(f"`{scheme}`", *cells, f"{bias[3]:.2f}×", f"{covered[4]:.0%}")


def trends(count: int) -> None:
    table("channels", "loss", "named", "unitary current, uncured", "smooth trend", "N for each sweep")
    for N, loss in itertools.product((200, 1000), (0.2, 0)):
        named, *currents = repeated(partial(run_down, N, loss), count)
        row(N, f"{loss:.0%}", f"{named:.0%}", *(f"{x:.3f}" for x in currents))


def null_splits(_: int) -> None:
    """Split the six R56Q cells three against three in all ten ways."""
    folder = SHARED / "data/r56q"
    cells = macroir.read_experiment(
        sorted(folder.glob("R56Q-*")),
        protocol=folder / "protocol.csv.gz",
        protocol_units={"time": "s", "voltage": "mV"},
        unit={"time": "ms", "current": "pA"},
        junction="4.5mV",
        blank_steps="5ms",
        bin="2ms",
    )
    model = macroir.Model.load("herg").with_values({"EK": -93.04}).with_fixed("N")
    study = macroir.population(macroir.Likelihood(model, cells, "mean"))
    called = 0
    for others in itertools.combinations(range(1, 6), 3):
        data = [cell.with_labels(half=index in others) for index, cell in enumerate(cells)]
        split = macroir.population(macroir.Likelihood(model, data, "mean"), by="half", start=study)
        called += sum(split.contrasts[True][f"p{k}"].p < 0.1 for k in range(1, 9))
    print(f"{called} of 80 ratios are significant at 90%.")


def growth(_: int) -> None:
    rng, model = np.random.default_rng(0), calibration.truth(1000)
    cells = [
        recorded(rng, varied(rng), [1, 5, 30, 300] * 2, 1000).with_labels(cell=f"{i}") for i in range(60)
    ]
    sweeps = losing(rng, 1000, 0.2, 400)
    table("work", "time", "ten times as much", "ratio", "ratio of peak memory", "of the file")
    for name, function, variant, data in (
        ("`population`, 6 cells", macroir.population, model, cells),
        ("a joint fit, 6 cells", macroir.fit, model.with_local("N", "cell"), cells),
        ("an N for each of 40 sweeps", macroir.fit, model.with_local("N", "sweep"), sweeps),
        ("a trend over 40 sweeps", macroir.fit, model.with_run_down(), sweeps),
    ):
        costs = []
        for some in (data[::10], data):
            start = time.process_time()
            result = function(macroir.Likelihood(variant, some), threads=1)
            seconds = time.process_time() - start
            tracemalloc.start()
            function(macroir.Likelihood(variant, some), **QUIET)
            with tempfile.TemporaryDirectory() as folder:
                result.save(path := Path(folder, "result.json"))
                costs.append([seconds, tracemalloc.get_traced_memory()[1], path.stat().st_size])
            tracemalloc.stop()
        row(name, spell(costs[0][0]), spell(costs[1][0]), *(f"{x:.1f}" for x in np.divide(*costs[::-1])))


def main() -> None:
    studies = {
        "coverage": coverage,
        "joint": joint,
        "run-down": trends,
        "null-splits": null_splits,
        "growth": growth,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--repeats", type=int, default=200, help="the number of simulated studies")
    arguments = parser.parse_args()
    studies[arguments.study](arguments.repeats)


if __name__ == "__main__":
    main()
