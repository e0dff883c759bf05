"""The speed, memory and calibration of the method hmm, and the accuracy of idealize: docs/accuracy.md."""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import macroir
from timing import SHARED, machine, row, spell, table, timed

# Shuttings within a burst last 33 µs, and the rise time of four poles at 10 kHz is 34 µs.
RATES = {"kon": 1000, "koff": 5000, "beta": 25000, "alpha": 3000}


def scheme(channels: int, signal_to_noise: float = 4) -> macroir.Model:
    variance = signal_to_noise**-2
    return macroir.Model(
        states=["C", "AC", "O"],
        parameters=RATES
        | {
            "i": 1,
            "N": {"value": channels, "fixed": True},
            "white": variance / 20_900,
            "digitiser": variance / 300,
        },
        rates={"C -> AC": "kon", "AC -> C": "koff", "AC -> O": "beta", "O -> AC": "alpha"},
        currents={"O": "-i"},
        recording={"channels": "N", "white_noise": "white", "sample_noise": "digitiser"},
    )


def trace(model: macroir.Model, seconds: float, seed: int) -> macroir.Recording:
    samples = macroir.Protocol({}).hold(seconds).sample(2e-5).with_lowpass("10 kHz")
    return macroir.simulate(model, samples, seed=seed)


def speed(_: argparse.Namespace) -> None:
    from hmm_rival import jax_value

    table("channels", "value, for each sample", "gradient, in values", "JAX's value", "times as fast")
    for channels in (1, 2, 4, 8):
        data = trace(model := scheme(channels), 0.5, 1)
        like, rivals = (
            macroir.Likelihood(model, data, "hmm"),
            [jax_value(model, data, f) for f in (True, False)],
        )
        assert all(abs(rival() - like()) < 1e-4 for rival in rivals)
        value, gradient, *others = timed([like, like.value_and_grad, *rivals]) / data.intervals
        row(
            channels,
            spell(value),
            f"{gradient / value:.1f}",
            spell(min(others)),
            f"{min(others) / value:.1f}",
        )


def memory(_: argparse.Namespace) -> None:
    short = trace(model := scheme(4), 2, 1)
    current = np.resize(short.current, 10**7)
    table("samples", "a gradient", "peak memory beyond the data")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for count in (10**6, 10**7):
        data = macroir.Recording(current[:count], 2e-5, units=short.units).with_lowpass("10 kHz")
        start = time.perf_counter()
        macroir.Likelihood(model, data, "hmm").value_and_grad()
        grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
        row(f"{count:,}", spell(time.perf_counter() - start), f"{grown / 1024:.0f} MB")


def idealize(_: argparse.Namespace) -> None:
    table("trace", "channels", "samples right", "macro-F1", "time")
    for name in ("one", "one_hum", "three", "five", "five_drift"):
        _, current, true = np.loadtxt(SHARED / f"data/few_channels/{name}.csv.gz", delimiter=",").T
        start = time.perf_counter()
        found = macroir.idealize(macroir.Recording(current, 1e-4, units={"time": "s"}), baseline=-2.7)
        spent, pairs = time.perf_counter() - start, [(found.levels == k, true == k) for k in np.unique(true)]
        score = np.mean([2 * np.sum(a & b) / (a.sum() + b.sum()) for a, b in pairs])
        row(f"`{name}`", found.channels, f"{np.mean(found.levels == true):.2%}", f"{score:.3f}", spell(spent))


def errors(channels: int, signal_to_noise: float, by_threshold: bool, seconds: float, seed: int) -> list:
    """For each rate, the estimate over the true value, and whether its 90% interval holds that value."""
    warnings.simplefilter("ignore", macroir.MacroirWarning)
    data = trace(model := scheme(channels, signal_to_noise), seconds, seed)
    if by_threshold:
        # A threshold needs a signal of about 8 times the noise, which takes a further filter.
        smoothing = {"gaussian": "2.5 kHz"} if signal_to_noise < 8 else {}
        dwells = macroir.idealize(data, method="threshold", amplitude=-1, baseline=0, **smoothing)
        seen = dwells.with_resolution(dwells.suggested_resolution)
        like = macroir.Likelihood(model.with_fixed(["i", "white", "digitiser"]), seen)
    else:
        like = macroir.Likelihood(model, data, "hmm")
    found = macroir.fit(like, effort=0, threads=1, progress=False).parameters
    return [[found[name].value / x, found[name].low <= x <= found[name].high] for name, x in RATES.items()]


def study(arguments: argparse.Namespace) -> None:
    table("method", "channels", "signal to noise", *(f"`{name}`" for name in RATES), "coverage", "least")
    with ProcessPoolExecutor(arguments.processes) as pool:
        for channels, by_threshold in ((1, True), (1, False), (2, False), (4, False)):
            for ratio in (4, 10):
                fit = partial(errors, channels, ratio, by_threshold, arguments.seconds)
                ratios, covered = np.moveaxis(list(pool.map(fit, range(arguments.records))), 2, 0)
                biases = (f"{bias:+.1%}" for bias in np.median(ratios, axis=0) - 1)
                coverage = f"{covered.mean():.0%}", f"{covered.mean(axis=0).min():.0%}"
                row("threshold" if by_threshold else "`hmm`", channels, ratio, *biases, *coverage)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, memory, idealize, study)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "--records", type=int, default=100, help="the number of records in each row of the study"
    )
    parser.add_argument("--seconds", type=float, default=0.3, help="the length of each")
    parser.add_argument("--processes", type=int, help="the number of processes (default: one per core)")
    arguments = parser.parse_args()
    print(machine())
    parts[arguments.part](arguments)
