"""The bias and coverage of fits to simulated experiments, as in docs/accuracy.md."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import macroir

FREE = ("kon", "koff", "beta", "alpha", "i", "N", "eps2")
METHODS = ("clamp", "logit", "covariance", "trust", "independent")
# Twenty jumps from rest to five concentrations, and back, in intervals of 2 ms.
JUMPS = (
    macroir.Protocol({"agonist": "uM"})
    .hold(0.004, agonist=0)
    .hold(0.026, agonist=[1, 3, 10, 30, 100] * 4)
    .hold(0.03, agonist=0)
)


def truth(channels: int, scheme: str = "cco") -> macroir.Model:
    """A scheme without priors. Its white noise has an SD of half a unitary current per interval."""
    model, values = macroir.Model.load(scheme), {"N": channels, "eps2": 5e-4, "s_open": 0, "nu2": 0, "i0": 0}
    description = model.with_values({name: x for name, x in values.items() if name in model.values}).to_dict()
    description["parameters"] = {
        name: {"value": p["value"], "fixed": name not in FREE}
        for name, p in description["parameters"].items()
    }
    return macroir.Model(**description)


def plain_study(channels: int, seed: int) -> Iterator[tuple[str, macroir.Likelihood]]:
    """One experiment with an ideal instrument, under each method."""
    model = truth(channels)
    data = macroir.simulate(model, JUMPS.sample(2e-3), seed=1000 * channels + seed, threads=1)
    for method in METHODS:
        yield method, macroir.Likelihood(model, data, method)


def amplifier_study(channels: int, seed: int) -> Iterator[tuple[str, macroir.Likelihood]]:
    """Ten jumps of a fast scheme, sampled at 10 kHz behind four poles at 2 kHz."""
    fast = {"kon": 20, "koff": 600, "beta": 2000, "alpha": 800, "i": 1, "eps2": 2e-5}
    model = truth(channels).with_values(fast)
    jumps = (
        macroir.Protocol({"agonist": "uM"})
        .hold(0.002, agonist=[0, 0, 5, 0, 0] * 2)
        .hold(0.02, agonist=[3, 10, 30, 100, 300] * 2)
        .hold(0.018, agonist=0)
        .sample(1e-4)
    )
    data = macroir.simulate(model, jumps.with_lowpass("2 kHz"), seed=1000 * channels + seed, threads=1)
    ignored = macroir.Recording.combine(
        macroir.Recording(sweep.current, 1e-4, sweep.stimuli) for sweep in data
    )
    for name, own in (("filter ignored", ignored), ("with the filter", data)):
        yield f"{name}, samples", macroir.Likelihood(model, own)
        yield f"{name}, bins of 5", macroir.Likelihood(model, own.bin(5e-4))
    yield "with the filter, samples, covariance", macroir.Likelihood(model, data, "covariance")


STUDIES = {"plain": (plain_study, [3, 10, 20, 100, 1000]), "amplifier": (amplifier_study, [10, 100, 1000])}


def experiment(study: Callable, channels: int, only: list[str] | None, seed: int) -> dict[str, list]:
    """Simulate one experiment, and fit each of its likelihoods.

    For each parameter, the result has the error of the logarithm of the estimate, and whether the curvature
    interval and the sandwich interval cover the true value.
    """
    warnings.simplefilter("ignore", macroir.MacroirWarning)
    rows = {}
    for label, like in study(channels, seed):
        if only is None or label in only:
            found = macroir.fit(like, effort=0, threads=1, progress=False).parameters
            pairs = [(found[name], like.model.values[name]) for name in FREE]
            rows[label] = [
                [np.log(e.value / x), e.low <= x <= e.high, e.sandwich_low <= x <= e.sandwich_high]
                for e, x in pairs
            ]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", default="plain", choices=STUDIES)
    parser.add_argument("--experiments", type=int, default=200, help="the number of experiments at each N")
    parser.add_argument("--channels", type=int, nargs="+", help="the values of N")
    parser.add_argument("--methods", nargs="+", help="only the rows with these names")
    parser.add_argument("--processes", type=int, help="the number of processes (default: one per core)")
    arguments = parser.parse_args()
    study, usual_channels = STUDIES[arguments.study]
    columns = ["N", "likelihood", *FREE, "mean coverage", "sandwich", "spread"]
    print(f"| {' | '.join(columns)} |\n{'| --- ' * len(columns)}|")
    with ProcessPoolExecutor(arguments.processes) as pool:
        for channels in arguments.channels or usual_channels:
            run = partial(experiment, study, channels, arguments.methods)
            found = list(pool.map(run, range(arguments.experiments)))
            for label in found[0]:
                errors, covered, robust = np.array([rows[label] for rows in found]).transpose(2, 0, 1)
                cells = [
                    f"{np.expm1(b):+.0%}, {100 * c:.0f}"
                    for b, c in zip(np.median(errors, axis=0), covered.mean(axis=0), strict=True)
                ]
                spread = np.mean(np.diff(np.quantile(errors, [0.16, 0.84], axis=0), axis=0)) / 2
                print(
                    f"| {channels} | {label} | {' | '.join(cells)} | {covered.mean():.1%} | "
                    f"{robust.mean():.1%} | {spread:.1%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
