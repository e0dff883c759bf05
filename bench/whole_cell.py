"""The figures of docs/accuracy.md: bias and coverage behind a series resistance, and speed.

The comparison with Myokit needs SUNDIALS and a C compiler (on Debian, libsundials-dev).
"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import linalg, signal

import macroir
import timing
from timing import row, spell, table

warnings.simplefilter("ignore", macroir.MacroirWarning)
FREE = {"a": 8, "b": 0.3, "k": 2, "g": 0.02, "N": 5000}
RATES = {
    "C1 -> C2": "2 * a * exp(V / 25)",
    "C2 -> C1": "b * exp(-V / 25)",
    "C2 -> O": "a * exp(V / 25)",
    "O -> C2": "2 * b * exp(-V / 25)",
    "O -> I": "k * exp(V / 60)",
    "I -> C2": "0.002 * exp(-V / 25)",
}
SODIUM = macroir.Model(
    states=["C1", "C2", "O", "I"],
    units={"time": "ms"},
    stimuli={"V": "mV"},
    parameters=FREE | {"noise": 2.0, "digitiser": {"value": 1.0, "fixed": True}},
    rates=RATES,
    currents={"O": "g * (V - 60)"},
    recording={"channels": "N", "white_noise": "noise", "sample_noise": "digitiser"},
)
LEVELS, PERIOD, CUTOFF = list(range(-60, 50, 10)), 0.04, 5  # mV, ms, kHz


def steps(repeats: int, duration: float) -> macroir.Recording:
    rest = macroir.Protocol({"V": "mV"}, time="ms").hold(0.4, V=-100)
    return rest.hold(duration, V=LEVELS * repeats).sample(PERIOD).with_lowpass(f"{CUTOFF} kHz")


def one_record(seed: int) -> tuple[float, np.ndarray]:
    """The largest voltage error, and each estimate's ratio to the truth and whether it is covered."""
    rng, protocol = np.random.default_rng(seed), steps(4, 3.6)
    correction = rng.uniform(0, 0.6)
    panel = (
        f"{rng.uniform(3, 9.3) / (1 - correction)} MOhm",
        f"{rng.uniform(6, 12)} pF",
        correction,
        correction,
    )
    data = macroir.simulate(SODIUM, protocol.with_whole_cell(*panel, leak_subtracted=True), seed, threads=1)
    mean = macroir.predict(SODIUM, data)
    error = 1e-3 * np.abs(mean.mean).max() * data.whole_cell.resistance * (1 - correction)
    found = []
    for stated in (data, protocol.with_current(data.current)):
        fit = macroir.fit(macroir.Likelihood(SODIUM, stated), effort=0, threads=1, progress=False)
        pairs = [(fit.parameters[name], x) for name, x in FREE.items()]
        found.append([[e.value / x, e.low <= x <= e.high] for e, x in pairs])
    return error, np.array(found)


def coverage(count: int) -> None:
    with ProcessPoolExecutor() as pool:
        errors, found = map(np.array, zip(*pool.map(one_record, range(count)), strict=True))
    print(f"The largest voltage errors are {errors.min():.0f} to {errors.max():.0f} mV.")
    table("parameter", "bias", "scatter", "covered", "bias with an ideal clamp", "covered")
    for name, (ours, ideal) in zip(FREE, found.transpose(2, 1, 3, 0), strict=True):
        cells = f"{ours[0].mean() - 1:+.1%}", f"{ours[0].std():.1%}", f"{ours[1].mean():.0%}"
        row(f"`{name}`", *cells, f"{ideal[0].mean() - 1:+.0%}", f"{ideal[1].mean():.0%}")


def equations() -> str:
    """The scheme, the circuit and the filter as a Myokit model, in ms, mV, pA, GΩ and pF."""
    flows = dict.fromkeys(SODIUM.states, "0")
    for key, rate in RATES.items():
        start, end = key.split(" -> ")
        flows[start] += f" - {rate} * {start}"
        flows[end] += f" + {rate} * {start}"
    rest = linalg.null_space(SODIUM.rate_matrix({"V": -100}).T)[:, 0]
    _, poles = signal.bessel(4, 1, analog=True, norm="mag")
    flows |= {f"z{i}": f"omega * z{i + 1}" for i in range(3)}
    flows["z3"] = f"omega * ({poles[4]} * Iout" + "".join(f" - {poles[4 - i]} * z{i}" for i in range(4)) + ")"
    flows |= {"V": "(Is - N * O * g * (V - 60)) / C", "U": "dU", "J": "(Iout - J) / 0.01"}
    initial = dict(zip(SODIUM.states, rest / rest.sum(), strict=True)) | {"V": -100, "U": -100}
    constants = FREE | {"R": 0.008, "C": 12, "fraction": 0.6, "omega": 2 * np.pi * CUTOFF, "level": 0}
    return "\n".join(
        [
            "[[model]]",
            *(f"c.{name} = {initial.get(name, 0)}" for name in flows),
            "[c]\nt = 0 bind time\nstep = 0 bind pace\ncommand = if(step == 0, -100, level)",
            "dU = (command - U) / ((1 - fraction) * R * C)",
            "Is = (command + fraction * R * (J + C * dU) - V) / R\nIout = Is - C * dU",
            *(f"{name} = {value}" for name, value in constants.items()),
            *(f"dot({name}) = {flow}" for name, flow in flows.items()),
        ]
    )


def speed(_: int) -> None:
    import myokit

    protocol = myokit.Protocol()
    protocol.schedule(1, 0.4, 100)
    simulation, times = myokit.Simulation(myokit.parse_model(equations()), protocol), PERIOD * np.arange(500)
    simulation.set_constant("c.level", -100)
    simulation.set_tolerance(1e-10, 1e-10)
    simulation.pre(20)  # The circuit and the filter settle at the holding current.

    def solver(tolerance: float) -> Callable[[], np.ndarray]:
        def run() -> np.ndarray:
            simulation.set_tolerance(tolerance, tolerance)
            currents = []
            for level in LEVELS:
                simulation.reset()
                simulation.set_constant("c.level", level)
                currents.append(simulation.run(20, log=["c.z0"], log_times=times)["c.z0"])
            return np.concatenate(currents)

        return run

    exact = solver(1e-10)()
    data = steps(1, 19.6).with_whole_cell("8 MOhm", "12 pF", 0.6, 0.6).with_current(exact)

    def error(current: np.ndarray) -> float:
        return np.abs(current - exact).max() / np.abs(exact).max()

    print(timing.machine(), f"; Myokit {myokit.__version__}", sep="")
    table("halvings", "error", "value", "gradient in values", "Myokit's error", "its time", "over Myokit")
    for halvings in (0, 1):
        like = macroir.Likelihood(SODIUM, data, "mean", halvings=halvings)
        ours = error(like.filter().mean)
        rival = next(run for run in map(solver, np.logspace(-2, -8, 19)) if error(run()) <= ours)
        a, b, c = timing.timed([like, like.value_and_grad, rival])
        row(
            halvings,
            f"{ours:.1e}",
            spell(a),
            f"{b / a:.1f}",
            f"{error(rival()):.1e}",
            spell(c),
            f"{c / a:.1f}×",
        )


def main() -> None:
    studies = {"coverage": coverage, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--repeats", type=int, default=200, help="the number of simulated records")
    arguments = parser.parse_args()
    studies[arguments.study](arguments.repeats)


if __name__ == "__main__":
    main()
