"""The whole-cell circuit as differential equations, for a stiff solver. Units: ms, mV, pA, GΩ, pF, nS."""

import numpy as np
from scipy import integrate, linalg, optimize, signal

from macroir import Model, Recording

SODIUM = {
    "states": ["C1", "C2", "O", "I"],
    "rates": {
        "C1 -> C2": "2 * a * exp(V/25)",
        "C2 -> C1": "b * exp(-V/25)",
        "C2 -> O": "a * exp(V/25)",
        "O -> C2": "2 * b * exp(-V/25)",
        "O -> I": "k * exp(V/60)",
        "I -> C2": "0.002 * exp(-V/25)",
    },
    "currents": {"O": "g * (V - 60)"},
    "parameters": {"a": 8, "b": 0.3, "k": 2, "g": 0.02},
}


def model_of(scheme, N, clamp, **recording):
    """`clamp` has the keys of `solved`."""
    cell = {
        "resistance": 1000 * clamp["R"],
        "capacitance": clamp["C"],
        "leak": clamp["g_leak"],
        "leak_reversal": clamp["E_leak"],
        "offset": clamp["offset"],
        "stray_capacitance": clamp["stray"],
    }
    parameters = {**scheme.get("parameters", {}), "N": N, **cell, **recording}
    return Model(
        **scheme | {"parameters": parameters},
        units={"time": "ms"},
        stimuli={"V": "mV", "agonist": "uM"},
        cell={key: key for key in cell},
        recording={"channels": "N"} | {key: key for key in recording},
    )


def recording_of(clamp, period, sweep, current=None):
    counts, V, agonist = np.transpose(sweep)
    stimuli = {"V": np.repeat(V, counts.astype(int)), "agonist": np.repeat(agonist, counts.astype(int))}
    data = Recording(current, period, stimuli, units={"time": "ms", "V": "mV", "current": "pA"})
    if clamp["poles"]:
        data = data.with_lowpass(f"{clamp['cutoff']} kHz", clamp["poles"]).with_sample_rate(1000 / period)
    if not clamp["R_set"]:
        return data
    settings = f"{clamp['R_set']} GOhm", f"{clamp['C_set']} pF", clamp["correction"], clamp["prediction"]
    return data.with_whole_cell(*settings, lag=f"{clamp['lag']} ms")


def solved(model, unitary, N, clamp, period, sweep):
    """The recorded current, and the mean voltage, of each sample. `unitary(V)` has each state's current."""
    R, C, R_set, C_set, alpha, beta, lag, offset, g, E, stray, poles, cutoff = (
        clamp[key]
        for key in "R C R_set C_set correction prediction lag offset g_leak E_leak stray poles cutoff".split()  # noqa: SIM905
    )
    K = len(model.states)
    # The filter's time is scaled by its frequency. Without one, the last state integrates the current.
    A, b, c, _ = signal.tf2ss(*signal.bessel(poles or 1, 1, analog=True, norm="mag"))
    omega, b, c = 2 * np.pi * cutoff, b[:, 0], c[0]

    def rates(V, agonist):
        return model.rate_matrix({"V": V, "agonist": agonist})

    def membrane(V, occupancy):
        return N * occupancy @ unitary(V) + g * (V - E)

    def resting(V):
        occupancy = linalg.null_space(rates(V, sweep[0][2]).T)[:, 0]
        return occupancy / occupancy.sum()

    def slopes(_, x, command, agonist):
        occupancy, (V, U, J), z = x[:K], x[K : K + 3], x[K + 3 : -2]
        dU = (command - U) / ((1 - beta) * R_set * C_set) if C_set else 0
        series = (command + alpha * R_set * J + beta * R_set * C_set * dU + offset - V) / R
        recorded = series - C_set * dU
        circuit = [(series - membrane(V, occupancy)) / C, dU, (recorded - J) / lag]
        return np.hstack(
            [occupancy @ rates(V, agonist), circuit, omega * (A @ z + b * recorded), V, recorded]
        )

    last = sweep[0][1]
    V = optimize.newton(lambda V: last + offset - (R - alpha * R_set) * membrane(V, resting(V)) - V, last)
    J = membrane(V, resting(V))
    x, samples, voltages = np.hstack([resting(V), V, last, J, -np.linalg.solve(A, b) * J, 0, 0]), [], []
    for count, command, agonist in sweep:
        charge, first, x[-2:] = stray * (command - last), c @ x[K + 3 : -2], 0
        x[K + 3 : -2] += omega * b * charge
        times = period * np.arange(count + 1)
        path = integrate.odeint(slopes, x, times, (command, agonist), rtol=1e-8, atol=1e-9, tfirst=True).T
        voltages += list(np.diff(path[-2]) / period)
        if poles:
            samples += [first, *c @ path[K + 3 : -2, 1:-1]]
        else:
            samples += list((np.diff(path[-1]) + charge * (times[:-1] == 0)) / period)
        x, last = path[:, -1], command
    return np.array(samples), np.array(voltages)


def random_clamp(rng):
    R, C = rng.uniform(0.003, 0.012), rng.uniform(5, 30)
    clamp = {"R": R, "C": C, "R_set": R * rng.uniform(0.9, 1.1), "C_set": C * rng.uniform(0.9, 1.1)}
    clamp |= {
        "correction": rng.uniform(0, 0.8),
        "prediction": rng.uniform(0, 0.8),
        "lag": rng.uniform(0.005, 0.05),
    }
    clamp |= {"offset": rng.normal(0, 3), "g_leak": rng.uniform(0.1, 3), "E_leak": rng.normal(0, 10)}
    return clamp | {"stray": rng.normal(), "poles": int(rng.choice([0, 1, 4, 4, 6])), "cutoff": 5}
