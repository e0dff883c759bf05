"""Least squares on the hERG sine wave, beside Myokit's CVODES simulation and its forward sensitivities.

Myokit gets the protocol as its authors wrote it: steps, and a formula for the wave. It needs SUNDIALS and a
C compiler (on Debian, libsundials-dev).
"""

from collections.abc import Callable
from typing import Any

import myokit
import numpy as np

import macroir
import timing
from timing import row, spell

MODEL = macroir.Model.load("herg").with_fixed("N")
NAMES = [*(f"p{k}" for k in range(1, 9)), "g_total"]
STEPS = [
    (-80, 250.1),
    (-120, 50),
    (-80, 200),
    (40, 1000),
    (-120, 500),
    (-80, 1000),
    (0, 3500),
    (-120, 500),
    (-80, 1000),
]
CONSTANTS = "\n".join(f"{name} = {value}" for name, value in MODEL.values.items())
EQUATIONS = f"""[[model]]
c.a = 3.0907e-4
c.r = 0.60073
[c]
t = 0 bind time
step = 0 bind pace
s = t - 2500.1
V = if(step == 0, -30 + 54 * sin(0.007 * s) + 26 * sin(0.037 * s) + 10 * sin(0.19 * s), step)
{CONSTANTS}
dot(a) = p1 * exp(p2 * V) * (1 - a) - p3 * exp(-p4 * V) * a
dot(r) = p7 * exp(-p8 * V) * (1 - r) - p5 * exp(p6 * V) * r
I = g_total * a * r * (V - EK)
"""


def simulator(times: np.ndarray, sensitivities: bool) -> Callable[[], Any]:
    protocol = myokit.Protocol()
    for level, duration in STEPS:
        protocol.add_step(level, duration)
    wanted = (["c.I"], [f"c.{name}" for name in NAMES]) if sensitivities else None
    simulation = myokit.Simulation(myokit.parse_model(EQUATIONS), protocol, wanted)
    simulation.set_tolerance(1e-8, 1e-8)

    def run() -> object:
        simulation.reset()
        return simulation.run(8000, log=["c.I"], log_times=times)

    return run


def main() -> None:
    print(timing.machine(), f"; Myokit {myokit.__version__}", sep="")
    timing.table(
        "work", "value", "Myokit", "over Myokit", "with gradient", "Myokit", "over Myokit", "difference"
    )
    record = timing.herg_record()
    for name, data in (("by samples", record), ("in 1 ms bins", record.bin("1 ms"))):
        like, times = macroir.Likelihood(MODEL, data, "mean"), data.time + data.duration / 2
        value, gradient = simulator(times, False), simulator(times, True)
        mean = like.filter().mean
        difference = np.nanmedian(np.abs(value()["c.I"] - mean)) / np.nanstd(mean)
        a, b, c, d = timing.timed([like, value, like.value_and_grad, gradient])
        row(
            name,
            spell(a),
            spell(b),
            f"{b / a:.1f}×",
            spell(c),
            spell(d),
            f"{d / c:.1f}×",
            f"{difference:.0e}",
        )


if __name__ == "__main__":
    main()
