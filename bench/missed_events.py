"""The speed of the missed-event likelihood beside HJCFIT, as in docs/performance.md.

It needs `pip install hjcfit`. Both programs run on one thread, on the same groups of dwells.
"""

import argparse
import os
import time

os.environ["OMP_NUM_THREADS"] = "1"  # HJCFIT reads this when it is loaded.

import numpy as np
from HJCFIT.likelihood import Log10Likelihood

import macroir
from timing import SHARED, least_cpu_time, machine, row, spell, table

MODEL = macroir.Model.load("glycine")
# Each record's file, its concentration in µM, its critical time and its vectors.
RECORDS = (
    ("A-10.scn", 10, "4 ms", "chs"),
    ("B-30.scn", 30, "1 s", "equilibrium"),
    ("C-100.scn", 100, "60 ms", "equilibrium"),
    ("D-1000.scn", 1000, "20 ms", "equilibrium"),
)
FAR_START = {"alpha1": 5000, "beta1": 500, "alpha2": 2700, "beta2": 2000, "alpha3": 800, "beta3": 15000}
FAR_START |= {"delta1": 1200, "gamma2": 1500, "delta2": 12000, "gamma3": 300}
FAR_START |= {"k_on": 4.5, "k_off": 1000, "kf_on": 450, "kf_off": 2000}


def stored_dwells(name: str, glycine: float) -> macroir.Dwells:
    """A record of Burzomato et al. (2004), or without it a simulation of similar size."""
    if (path := SHARED / "data/dwells" / name).exists():
        return macroir.read_dwells(path, stimuli={"glycine (uM)": glycine})
    seconds = 20_000 * macroir.dwell_distributions(MODEL, {"glycine": glycine}).shut.mean + 5
    return macroir.simulate_channel(MODEL, macroir.Recording(None, seconds, {"glycine": glycine}), 1).dwells


def hjcfit(dwells: macroir.Dwells) -> Log10Likelihood:
    """HJCFIT's likelihood of the same groups, at its fastest setting."""
    seconds = {"s": 1, "ms": 1e-3}[dwells.units["time"]]
    lengths, group = seconds * dwells.duration[dwells.group >= 0], dwells.group[dwells.group >= 0]
    groups = [own.tolist() for own in np.split(lengths, np.flatnonzero(np.diff(group)) + 1)]
    critical_time = seconds * dwells.critical_time if dwells.vectors == "chs" else None
    return Log10Likelihood(
        groups, len(MODEL.classes["1"]), seconds * dwells.resolution, critical_time, nmax=2
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true", help="also time the default fit from a far start")
    arguments = parser.parse_args()
    stored = [stored_dwells(name, glycine) for name, glycine, _, _ in RECORDS]
    records = [own.with_resolution("30 us", *record[2:]) for own, record in zip(stored, RECORDS, strict=True)]
    like, plain = macroir.Likelihood(MODEL, records), macroir.Likelihood(MODEL, stored)
    # HJCFIT needs the open states first.
    order = np.argsort([state not in MODEL.classes["1"] for state in MODEL.states], kind="stable")
    matrices = [MODEL.rate_matrix({"glycine": record[1]})[np.ix_(order, order)] for record in RECORDS]
    rivals = list(zip(map(hjcfit, records), matrices, strict=True))

    def rival_value() -> float:
        return np.log(10) * sum(rival(Q) for rival, Q in rivals)

    calls = {
        "HJCFIT, a value": rival_value,
        "macroir, a value": like,
        "macroir, a value and its gradient": like.value_and_grad,
        "macroir without a resolution, a value": plain,
        "macroir without a resolution, a value and its gradient": plain.value_and_grad,
    }
    times = np.min([[least_cpu_time(call) for call in calls.values()] for _ in range(30)], axis=0)
    print(f"{machine()}\n{sum(own.observed for own in records):,} dwells in groups")
    print(f"log-likelihood: macroir {like():.3f}, HJCFIT {rival_value():.3f}")
    table("call", "time")
    for name, seconds in zip(calls, times, strict=True):
        row(name, spell(seconds))
    if arguments.fit:
        clock, processor = time.perf_counter(), time.process_time()
        found = macroir.fit(macroir.Likelihood(MODEL.with_values(FAR_START), records), threads=2)
        print(
            f"\nThe fit reached {found.loglik:.3f} with {found.evaluations:,} evaluations, in "
            f"{time.perf_counter() - clock:.0f} s on two threads ({time.process_time() - processor:.0f} s "
            "of processor time)."
        )


if __name__ == "__main__":
    main()
