"""The bias and coverage of fits to simulated single channels, as in docs/accuracy.md."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import macroir
from timing import row, table

# The rates are made up. Shuttings within a burst last about 60 µs, so that many are missed.
MODEL = macroir.Model(
    name="brief shuttings",
    states=["C", "AC", "O"],
    parameters={"k_on": 500, "k_off": 2000, "beta": 15000, "alpha": 500},
    rates={"C -> AC": "k_on", "AC -> C": "k_off", "AC -> O": "beta", "O -> AC": "alpha"},
    currents={"O": -2},
    # Behind a 4-pole filter at 10 kHz, this noise has a standard deviation of 0.2 pA.
    recording={"channels": 1, "white_noise": 1.91e-6},
)
DWELLS = 20_000


def errors(dwells: macroir.Dwells) -> list[list[float]]:
    """For each rate, the estimate over the true value, and whether its 90% interval holds that value."""
    warnings.simplefilter("ignore", macroir.MacroirWarning)
    found = macroir.fit(macroir.Likelihood(MODEL, dwells), effort=0, threads=1, progress=False).parameters
    return [
        [found[name].value / x, found[name].low <= x <= found[name].high] for name, x in MODEL.values.items()
    ]


def from_lists(seed: int) -> dict[str, list[list[float]]]:
    """Fit one list at each resolution, and at the first also without the correction."""
    whole = macroir.simulate_channel(MODEL, DWELLS * 1.3e-3, seed).dwells
    true = macroir.Dwells(whole.classes[:DWELLS], whole.duration[:DWELLS], units=whole.units)
    seen = true.with_resolution("30 us")
    return {
        "30 µs, not corrected": errors(macroir.Dwells(seen.classes, seen.duration, units=seen.units)),
        "30 µs": errors(seen),
        "50 µs": errors(true.with_resolution("50 us")),
    }


def from_traces(seed: int) -> dict[str, list[list[float]]]:
    """Idealise a trace with about as many dwells, and fit it at the suggested resolution."""
    samples = macroir.Protocol({}).hold(DWELLS * 1.2e-3).sample(1e-5).with_lowpass("10 kHz")
    dwells = macroir.idealize(macroir.simulate_channel(MODEL, samples, seed, trace=True).trace)
    return {"a trace, through `idealize`": errors(dwells.with_resolution(dwells.suggested_resolution))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=200, help="the number of simulated lists")
    parser.add_argument("--traces", type=int, default=10, help="the number of simulated traces")
    parser.add_argument("--processes", type=int, help="the number of processes (default: one per core)")
    arguments = parser.parse_args()
    table("data", *(f"bias of `{name}`" for name in MODEL.values), "mean coverage", "largest error")
    with ProcessPoolExecutor(arguments.processes) as pool:
        for study, count in ((from_lists, arguments.records), (from_traces, arguments.traces)):
            found = list(pool.map(study, range(count)))
            for name in found[0] if found else ():
                ratios, covered = np.moveaxis([own[name] for own in found], 2, 0)
                biases = (f"{bias:+.1%}" for bias in ratios.mean(axis=0) - 1)
                row(name, *biases, f"{covered.mean():.1%}", f"{np.abs(ratios - 1).max():.0%}")


if __name__ == "__main__":
    main()
