"""How often `discover` does as well as the true scheme, and how often it invents states: docs/discover.md."""

import argparse
import itertools
import time
import warnings

import numpy as np

import macroir
from timing import machine, row, table

KINDS = ("ligand", "voltage", "ligand", "dwells", "voltage")


def random_scheme(kind: str, size: int, has_loop: bool, rng: np.random.Generator) -> macroir.Model:
    """A random tree whose last state is open, perhaps with another open state and a loop."""
    parents = [int(rng.integers(max(0, state - 2), state)) for state in range(1, size)]
    binds = (rng.random(size - 1) < 0.4) | (np.arange(size - 1) == 0)
    bound = [0]
    for parent, more in zip(parents, binds, strict=True):
        bound.append(bound[parent] + int(more and kind != "voltage"))
    opened = {size - 1, *([int(rng.integers(2, size))] if size > 3 and rng.random() < 0.4 else [])}
    names = [f"{'O' if state in opened else 'C'}{state}" for state in range(size)]
    steps = list(zip(parents, range(1, size), strict=True))
    spare = [
        (i, j)
        for i, j in itertools.combinations(range(size), 2)
        if (i, j) not in steps and 0 <= bound[j] - bound[i] <= 1
    ]
    closing = [spare[rng.integers(len(spare))]] if has_loop and spare else []
    parameters, rates = {}, {}
    for i, j in steps + closing:
        for a, b, sign in ((i, j, 1), (j, i, -1)):
            if (b, a) in closing:
                rates[f"{names[a]} -> {names[b]}"] = "?"
                continue
            text, value = f"k{a}{b}", float(np.exp(rng.uniform(np.log(50), np.log(2000))))
            if bound[b] > bound[a]:
                text, value = f"{text} * A", value / 10
            if kind == "voltage" and rng.random() < 0.75:
                text += f" * exp(b{a}{b} * V)"
                parameters[f"b{a}{b}"] = {"value": sign * rng.uniform(0.01, 0.035), "scale": "linear"}
            parameters[f"k{a}{b}"], rates[f"{names[a]} -> {names[b]}"] = value, text
    current, recording = "1", {}
    if kind != "dwells":
        current, recording = "-i", {"channels": "N", "white_noise": "white"}
        parameters |= {"N": 500, "white": 5e-4, "i": 1}
    if kind == "voltage":
        current = "i * (V - E)"
        parameters |= {"i": 0.01, "E": {"value": -85, "scale": "linear"}}
    return macroir.Model(
        states=names,
        stimuli={"V": "mV"} if kind == "voltage" else {"A": "uM"},
        parameters=parameters,
        rates=rates,
        currents={names[state]: current for state in opened},
        recording=recording,
    )


def record(kind: str, model: macroir.Model, seed: int) -> list:
    """Six sweeps of 404 intervals, or 2,000 dwells at each of three concentrations."""
    if kind == "dwells":
        lists = []
        for index, level in enumerate((3, 15, 80)):
            whole = macroir.simulate_channel(
                model, macroir.Protocol({"A": "uM"}).hold(60, A=level).sample(60), 3 * seed + index
            ).dwells
            some = macroir.Dwells(
                whole.classes[:2000], whole.duration[:2000], {"A": level}, units=whole.units
            )
            lists.append(some.with_resolution("30 us"))
        return lists
    if kind == "voltage":
        steps = macroir.Protocol({"V": "mV"}).hold(1e-3, V=-80).hold(0.05, V=[-50, -30, -10, 10, 30, 50])
        steps = steps.hold(0.05, V=[-130, -20, -120, -60, -110, -40])
    else:
        steps = (
            macroir.Protocol({"A": "uM"})
            .hold(1e-3, A=0)
            .hold(0.05, A=[1, 3, 10, 30, 100, 300])
            .hold(0.05, A=0)
        )
    return [macroir.simulate(model, steps.sample(2.5e-4), seed=seed)]


def recovery(seeds: range) -> None:
    table(
        "seed", "data", "states", "loop", "states found", "score over the true scheme's", "schemes", "seconds"
    )
    for seed in seeds:
        kind, size = KINDS[seed % 5], 3 + seed % 4
        model = random_scheme(kind, size, seed % 3 == 0, np.random.default_rng(seed))
        data = record(kind, model, seed)
        true = macroir.fit(macroir.Likelihood(model, data), effort=0, priors=False, progress=False)
        start = time.perf_counter()
        found = macroir.discover(data, seed=seed, progress=False)
        best, spent = found.schemes[0], f"{time.perf_counter() - start:.0f}"
        loop = "yes" * (len(model.rates) >= 2 * size)
        row(
            seed,
            kind,
            size,
            loop,
            len(best.model.states),
            f"{(true.bic - best.bic) / 2:+.1f}",
            len(found.tried),
            spent,
        )


def invention(seeds: range) -> None:
    model, sizes = macroir.Model.load("cco"), []
    jumps = (
        macroir.Protocol({"agonist": "uM"}).hold(1e-3, agonist=0).hold(0.05, agonist=[1, 3, 10, 30, 100, 300])
    )
    for seed in seeds:
        data = macroir.simulate(model, jumps.hold(0.05, agonist=0).sample(2.5e-4), seed=seed)
        sizes.append(len(macroir.discover(data, seed=seed, progress=False).schemes[0].model.states))
        print(f"seed {seed}: {sizes[-1]} states", flush=True)
    print(f"A larger scheme was preferred in {sum(size > 3 for size in sizes)} of {len(sizes)}.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recovery, invention)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "--first", type=int, default=100, help="the first seed; those below 100 served for tuning"
    )
    parser.add_argument("--count", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", macroir.MacroirWarning)
    print(machine())
    parts[arguments.part](range(arguments.first, arguments.first + arguments.count))
