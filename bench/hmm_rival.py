"""The step of the method hmm in JAX, for a steady stimulus behind a low-pass filter.

Its tables are made once in NumPy, free of charge, from the equations of the whole patch.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg, signal, stats

import macroir
from rivals import Array, load_jax


def tables(model: macroir.Model, step: float, cutoff: float) -> dict[str, np.ndarray]:
    """For a scheme whose last state has the current −i, with the noises `white` and `digitiser`."""
    Q1, N, values = model.rate_matrix(), int(model.values["N"]), model.values
    K, n = len(Q1), 4
    states = np.array([c for c in itertools.product(range(N + 1), repeat=K) if sum(c) == N])
    change = states[None] - states[:, None]
    M, is_step = len(states), np.abs(change).sum(axis=2) == 2
    source, target = change.argmin(axis=2), change.argmax(axis=2)
    Q = is_step * np.take_along_axis(states, source, axis=1) * Q1[source, target] * step
    Q -= np.diag(Q.sum(axis=1))
    # Time is in samples, and the output is made the first state.
    A, b, c, _ = signal.tf2ss(*signal.bessel(n, 2 * np.pi * cutoff * step, analog=True, norm="mag"))
    basis = np.vstack([c @ np.linalg.matrix_power(A, k) for k in range(n)])
    A, b, eye = basis @ A @ np.linalg.inv(basis), basis @ b, np.eye(n)
    drift = linalg.block_diag(0, A, np.kron(A, eye) + np.kron(eye, A))
    driven = np.zeros_like(drift)
    driven[1 : 1 + n, :1], driven[1 + n :, 1 : 1 + n] = b, np.kron(b, eye) + np.kron(eye, b)
    gamma = -values["i"] * states[:, -1]
    whole = np.kron(np.eye(len(drift)), Q.T) + np.kron(drift, np.eye(M)) + np.kron(driven, np.diag(gamma))
    moments = linalg.expm(whole)[:, :M].reshape(-1, M, M).transpose(2, 1, 0)  # start, end, moment
    level = states[:, -1, None] == np.arange(N + 1)
    stationary, F = linalg.solve_continuous_lyapunov(A, -b @ b.T * values["white"] / step), linalg.expm(A)
    occupancy = linalg.null_space(Q1.T)[:, 0]
    return {
        "P": moments[..., 0],
        "by_level": np.einsum("ijm,je->iem", moments, level),
        "level": level,
        "F": F,
        "W": stationary - F @ stationary @ F.T,
        "p": stats.multinomial.pmf(states, N, occupancy / occupancy.sum()),
        "z": np.outer(-values["i"] * np.arange(N + 1), -np.linalg.solve(A, b)),
        "S": stationary,
    }


def jax_value(model: macroir.Model, data: macroir.Recording, fused: bool) -> Callable[[], float]:
    """With `fused`, products are written as sums, which XLA keeps inside the loop's one kernel."""
    jax = load_jax()
    xp, t = jax.numpy, tables(model, data.duration[0], data.lowpass[0].cutoff_hz)
    L, n, F = t["level"].shape[1], 4, t["F"]
    # Only the states of its own level enter a branch's sums, so they are gathered by level.
    members = [np.flatnonzero(column) for column in t["level"].T]
    place = np.array([np.resize(own, max(map(len, members))) for own in members])
    real = np.arange(place.shape[1]) < np.array([len(own) for own in members])[:, None]
    by_level = (t["by_level"][place] * real[..., None, None]).reshape(L, place.shape[1], -1)
    own_level = t["level"].argmax(axis=1)
    marks = 1.0 * (np.sign(np.arange(L)[:, None] - np.arange(L)) + 1 == np.arange(3)[:, None, None])
    marked = marks[:, own_level][:, :, own_level] * t["P"]

    def product(a: Array, B: Array) -> Array:
        return (a[..., None] * B[..., None, :, :]).sum(-2) if fused else a @ B

    def step(belief: tuple, y: Array) -> tuple:
        p, z, S = belief  # (3, M), (L, 3, n) and (L, 3, n, n)
        sums = product(p[:, place].swapaxes(0, 1), by_level).reshape(L, 3, L, -1)
        w = sums[..., 0]
        per_w = xp.where(w > 1e-200, 1 / w, 0)[..., None]
        g, H = sums[..., 1 : 1 + n] * per_w, (sums[..., 1 + n :] * per_w).reshape(L, 3, L, n, n)
        z = product(z, F.T)[:, :, None] + g
        S = (product(F, product(S, F.T)) + t["W"])[:, :, None] + H - g[..., None] * g[..., None, :]
        k = S[..., 0]
        v, delta = k[..., 0] + model.values["digitiser"], y - z[..., 0]
        exponent = xp.where(w > 1e-200, -0.5 * delta**2 / v, -xp.inf)
        f = xp.exp(exponent - (largest := exponent.max())) / xp.sqrt(2 * np.pi * v)
        z = z + k * (delta / v)[..., None]
        S = S - k[..., None] * (k / v[..., None])[..., None, :] + z[..., None] * z[..., None, :]
        moments = xp.concatenate([xp.ones((L, 3, L, 1)), z, S.reshape(L, 3, L, -1)], axis=-1)
        merged = (
            marks.transpose(1, 2, 0)[..., None] * ((w * f)[..., None] * moments).sum(1)[:, :, None]
        ).sum(0)
        total = merged[..., 0].sum()
        merged = merged * xp.where(merged[..., :1] > 1e-280, 1 / merged[..., :1], 0)
        z = merged[..., 1 : 1 + n]
        S = merged[..., 1 + n :].reshape(L, 3, n, n) - z[..., None] * z[..., None, :]
        p = (marked * (f[own_level] * p.T[..., None]).sum(1)[:, own_level]).sum(1) / total
        return (p, z, S), xp.log(total) + largest

    # The first sample follows no span, and is taken here.
    v = t["S"][0, 0] + model.values["digitiser"]
    f = stats.norm.pdf(data.current[0], t["z"][:, 0], np.sqrt(v))[own_level] * t["p"]
    z = t["z"] + np.outer(data.current[0] - t["z"][:, 0], t["S"][0]) / v
    S = t["S"] - np.outer(t["S"][0], t["S"][0]) / v
    start = np.outer([0, 1, 0], f / f.sum()), np.repeat(z[:, None], 3, axis=1), np.tile(S, (L, 3, 1, 1))
    current = xp.asarray(data.current[1:])
    run = jax.jit(lambda y: jax.lax.scan(step, start, y)[1].sum()).lower(current).compile()
    return lambda: float(run(current)) + np.log(f.sum())
