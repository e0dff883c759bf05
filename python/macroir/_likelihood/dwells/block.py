"""The matrix exponential exp(Ut) within one dwell, where U is the rate matrix's block for its states.

It is computed in one of two ways. The eigendecomposition is fast, because all dwells with the same block
share it. The series of `exponentials` is slower, but is accurate where the eigenvectors are not.
"""

from typing import NamedTuple

import numpy as np

# Eigenvectors with a larger condition number are not used. The error of `time_in_states` grows as its square.
_MAX_CONDITION = 1e4
# Round-off in exp(Ut) is magnified by the condition number divided by the overlap αᵀ exp(Ut) β. An overlap of
# at least this times the condition number keeps the relative error below 1e-10.
_MIN_OVERLAP = 1e-6


def eigensystem(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors, as real arrays if they are real, which NumPy 2.5 does not do."""
    values, vectors = np.linalg.eig(matrix)
    return (values, vectors) if values.imag.any() else (values.real.copy(), vectors.real.copy())


class RealEigensystem(NamedTuple):
    """A block's eigendecomposition without complex numbers, as the C++ struct DwellBlock takes it.

    A pair of eigenvalues a ± ib takes two neighbouring columns of V, and has the frequency b at the first.
    """

    states: np.ndarray
    rates: np.ndarray
    frequencies: np.ndarray
    V: np.ndarray
    inverse: np.ndarray

    @classmethod
    def identity(cls, states: np.ndarray) -> "RealEigensystem":
        """The system for which exp(Ut) is the identity, also used where the core will not read it."""
        zeros, eye = np.zeros(len(states)), np.eye(len(states))
        return cls(states, rates=zeros, frequencies=zeros, V=eye, inverse=eye)


def exponentials(U: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute exp(Ut) for each time, by uniformisation with scaling and squaring.

    U is one matrix, or a stack with one for each time, and has no negative entry off its diagonal. With c its
    fastest exit rate, exp(Ut) = exp(−ct) exp((U + cI)t). The Taylor series of the second factor has no
    negative terms, so even its smallest entries are accurate.

    To avoid underflow the result is a pair (E, logs), with exp(U t[n]) = E[n] exp(logs[n]). The largest entry
    of each E[n] is one.
    """
    size = U.shape[-1]
    shift = -U.diagonal(axis1=-2, axis2=-1).min()
    A = U + shift * np.eye(size)
    with np.errstate(divide="ignore"):
        squarings = np.maximum(0, np.ceil(np.log2(A.sum(axis=-1).max(axis=-1) * times))).astype(int)
    step = np.ldexp(times, -squarings)
    scaled = A * step[:, None, None]
    E = np.broadcast_to(np.eye(size), scaled.shape)
    # Horner's rule. A large block gets more terms, since a state n steps away first appears in term n.
    for n in range(18 + min(size, 30), 0, -1):
        E = np.eye(size) + scaled @ E / n
    logs = -shift * step
    for squaring in range(squarings.max(initial=0) + 1):
        active = np.flatnonzero(squarings >= squaring)
        if squaring:
            E[active], logs[active] = E[active] @ E[active], 2 * logs[active]
        largest = E[active].max(axis=(1, 2))
        E[active], logs[active] = E[active] / largest[:, None, None], logs[active] + np.log(largest)
    return E, logs


def _integral(first: np.ndarray, second: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The integral of exp(first τ + second (d − τ)) over τ from 0 to d.

    The slower exponential is factored out and expm1 is used, so nearly equal exponents do not cancel.
    """
    swap = first.real < second.real
    slow, gap = np.where(swap, second, first), np.where(swap, first - second, second - first) * d
    return d * np.exp(slow * d) * np.where(gap == 0, 1, np.expm1(gap) / np.where(gap == 0, 1, gap))


class Block:
    """The block U of a rate matrix for some of its states, with the eigendecomposition U = V Λ V⁻¹.

    Attributes
    ----------
    slowest
        The largest real part of an eigenvalue.
    rates
        The eigenvalues less `slowest`. Leaving out the factor exp(slowest t) keeps long dwells from
        underflowing.
    well_conditioned
        Whether the eigenvectors are accurate enough to use at all.
    min_overlap
        The smallest αᵀ exp(Ut) β of a dwell for which they are accurate enough.
    """

    def __init__(self, Q: np.ndarray, states: np.ndarray) -> None:
        self.states, self.U = states, Q[np.ix_(states, states)]
        values, self.V = eigensystem(self.U)
        self.slowest = float(values.real.max())
        self.rates = values - self.slowest
        with np.errstate(all="ignore"):
            self.condition = float(np.linalg.cond(self.V))
        if not self.condition < 1e12:  # There is no basis of eigenvectors, so V cannot be inverted.
            self.condition, self.V = np.inf, np.eye(len(states))
        self.inverse = np.linalg.inv(self.V)
        self.well_conditioned = self.condition < _MAX_CONDITION
        self.min_overlap = _MIN_OVERLAP * self.condition

    def real_form(self) -> RealEigensystem:
        """The eigendecomposition in the form that the compiled core takes."""
        if not self.well_conditioned:
            return RealEigensystem.identity(self.states)
        # Of a complex pair, LAPACK puts the eigenvalue with the positive imaginary part first.
        V = np.where(self.rates.imag < 0, -self.V.imag, self.V.real)
        return RealEigensystem(
            self.states,
            rates=self.rates.real,
            frequencies=np.maximum(self.rates.imag, 0),
            V=V,
            inverse=np.linalg.inv(V),
        )

    def propagate(
        self, messages: np.ndarray, times: np.ndarray, *, by_series: np.ndarray, forward: bool
    ) -> np.ndarray:
        """Compute αᵀ exp(Ut) for each row α of `messages` if `forward`, and otherwise exp(Ut) β.

        Each row has its own time, and its result is right only up to a positive factor. The rows marked in
        `by_series` use the series instead of the eigenvectors.
        """
        into, back = (self.V, self.inverse) if forward else (self.inverse.T, self.V.T)
        out = np.maximum((((messages @ into) * np.exp(np.multiply.outer(times, self.rates))) @ back).real, 0)
        if by_series.any():
            E = exponentials(self.U if forward else self.U.T, times[by_series])[0]
            out[by_series] = np.einsum("ni,nij->nj", messages[by_series], E)
        return out

    def in_eigenbasis(
        self, alpha: np.ndarray, beta: np.ndarray, d: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Transform α and β of dwells of length d to the eigenbasis, scaled so that αᵀ exp(Ud) β = 1."""
        a, b = alpha @ self.V, beta @ self.inverse.T
        return a / np.sum(a * b * np.exp(np.multiply.outer(d, self.rates)), axis=-1, keepdims=True), b

    def time_in_states(
        self, alpha: np.ndarray, beta: np.ndarray, d: np.ndarray, by_series: np.ndarray
    ) -> np.ndarray:
        """The expected time in each state, summed over dwells of the lengths `d`.

        It is the integral of the smoothed probability p(τ). `alpha` has a row for the start of each dwell,
        and `beta` one for its end.
        """
        a, b = self.in_eigenbasis(alpha[~by_series], beta[~by_series], d[~by_series])
        sums = np.einsum(
            "na,nb,nab->ab", a, b, _integral(self.rates[:, None], self.rates, d[~by_series, None, None])
        )
        total = np.einsum("ai,ib,ab->i", self.inverse, self.V, sums).real
        if (by_series := by_series & (d > 0)).any():
            # The top right block of exp(d [U βαᵀ; 0 U]) is ∫ exp(U(d − τ)) βαᵀ exp(Uτ) dτ (Van Loan, 1978).
            # Its diagonal is proportional to the time in each state.
            size = len(self.states)
            doubled = np.tile(np.kron(np.eye(2), self.U), (by_series.sum(), 1, 1))
            doubled[:, :size, size:] = (
                beta[by_series, :, None] * alpha[by_series, None, :] / d[by_series, None, None]
            )
            shares = exponentials(doubled, d[by_series])[0][:, :size, size:].diagonal(axis1=1, axis2=2)
            total = total + d[by_series] @ (shares / shares.sum(axis=1, keepdims=True))
        return total
