"""Default least-squares fits of two problems of ionBench (Owen and Mirams 2025), from its random starts."""

import argparse
import time
import warnings

import numpy as np

import macroir
from timing import SHARED, machine, row, spell, table


def random_start(model: macroir.Model, rng: np.random.Generator) -> dict[str, float]:
    """Uniform within the bounds on each parameter's scale, until no rate is absurd."""
    entries = model.parameters.values()
    is_log, (low, high) = (
        np.array([p.scale == "log" for p in entries]),
        np.transpose([p.bounds for p in entries]),
    )
    while True:
        u = rng.random(len(low))
        start = np.where(is_log, low * (high / low) ** u, low + (high - low) * u)
        rates = model._rate_matrices(start, np.array([[-120.0], [60.0]])).max(axis=0)
        if rates[rates > 0].min() > 1.67e-5 and rates.max() < 1e3:
            return dict(zip(model.parameters, start.tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["hh", "markov"])
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 10], help="the range of the starts' seeds")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", macroir.MacroirWarning)
    print(machine())
    table("problem", "seed", "solved", "error over the truth's", "time on one core", "evaluations")
    for problem in arguments.problems:
        model = macroir.Model.load(SHARED / f"models/ionbench_{problem}.toml")
        data = macroir.read(SHARED / f"data/made/ionbench_{problem}.csv.gz")
        for seed in range(*arguments.seeds):
            start = model.with_values(random_start(model, np.random.default_rng(seed)))
            began = time.process_time()
            fit = macroir.fit(macroir.Likelihood(start, data, "mean"), threads=1, progress=False)
            seconds, ratio = time.process_time() - began, fit.mean_rms / macroir.predict(model, data).rms
            row(problem, seed, ratio < 1.001, f"{ratio:.4f}", spell(seconds), fit.evaluations)


if __name__ == "__main__":
    main()
