"""Slow, plain implementations that share no code with the core."""

import mpmath
import numpy as np
from scipy.linalg import expm, null_space


def generator(rates):
    Q = np.array(rates, dtype=float)
    np.fill_diagonal(Q, 0)
    return Q - np.diag(Q.sum(axis=1))


def equilibrium(Q):
    (vector,) = null_space(Q.T).T
    return vector / vector.sum()


def _block(Q, gamma, s):
    zero, Gamma = np.zeros_like(Q), np.diag(gamma)
    return np.block([[Q, Gamma, np.diag(s) / 2], [zero, Q, Gamma], [zero, zero, Q]])


def _top_row(whole, t):
    P, G, half_H = np.split(whole[: len(whole) // 3], 3, axis=1)
    return P, G / t, 2 * half_H / t**2


def tables(pieces):
    """(P, G, H) of pieces (Q, γ, s, t), from the exponential of the 3K × 3K matrix."""
    whole = np.eye(3 * len(pieces[0][0]))
    for Q, gamma, s, t in pieces:
        whole = whole @ expm(t * _block(Q, gamma, s))
    return _top_row(whole, sum(piece[3] for piece in pieces))


def precise_tables(pieces):
    """The same in 60 digits, with Q's diagonal summed in 60 digits too."""
    K = len(pieces[0][0])
    with mpmath.workdps(60):
        whole = mpmath.eye(3 * K)
        for Q, gamma, s, t in pieces:
            block = mpmath.matrix(_block(Q, np.array(gamma, float), np.array(s, float)).tolist())
            for i in range(3 * K):
                block[i, i] = -mpmath.fsum(Q[i % K, j] for j in range(K) if j != i % K)
            whole = whole * mpmath.expm(block * t)
        return _top_row(np.array(whole.tolist(), dtype=float), sum(piece[3] for piece in pieces))


def boundary_moments(mu, Sigma, P):
    """The mean (K²) and covariance (K², K²) per channel of the counts by start and end state."""
    K = len(mu)
    mean = (mu[:, None] * P).ravel()
    D = Sigma - np.diag(mu)
    return mean, np.einsum("ij,ik,kl->ijkl", P, D, P).reshape(K * K, K * K) + np.diag(mean)


def boundary_step(mu, Sigma, P, G, H, N, noise, y):
    """(ŷ, v, μ⁺, Σ⁺, ℓ) by conditioning the Gaussian of the boundary counts, then summing over the start."""
    K = len(mu)
    mean, covariance = boundary_moments(mu, Sigma, P)
    Gamma = (G / P).ravel()
    V = (H / P).ravel() - Gamma**2
    predicted, v = N * mean @ Gamma, noise + N * (Gamma @ covariance @ Gamma + mean @ V)
    cross = N * covariance @ Gamma
    counts = N * mean + cross * (y - predicted) / v
    spread = N * covariance - np.outer(cross, cross) / v
    end = np.tile(np.eye(K), K)
    return (
        predicted,
        v,
        end @ counts / N,
        end @ spread @ end.T / N,
        -(np.log(2 * np.pi * v) + (y - predicted) ** 2 / v) / 2,
    )


def record_moments(start, interval_tables, N, noises):
    """The exact mean and covariance matrix of a whole sweep."""
    n = len(interval_tables)
    mean, second, occupancy = np.zeros(n), np.zeros((n, n)), start
    for a, (P, G, H) in enumerate(interval_tables):
        mean[a], second[a, a] = (occupancy @ G).sum(), (occupancy @ H).sum()
        weighted = occupancy @ G
        for b in range(a + 1, n):
            second[a, b] = second[b, a] = (weighted @ interval_tables[b][1]).sum()
            weighted = weighted @ interval_tables[b][0]
        occupancy = occupancy @ P
    return N * mean, N * (second - np.outer(mean, mean)) + np.diag(noises)


def gradient(function, x, step=1e-4):
    """Five-point differences. The function may return an array, whose axes come last."""
    x = np.asarray(x, dtype=float)
    return np.array(
        [
            (8 * (function(x + h) - function(x - h)) - function(x + 2 * h) + function(x - 2 * h))
            / (12 * step)
            for h in step * np.eye(len(x))
        ]
    )
