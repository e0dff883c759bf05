"""One interval of the Kalman filter: its tables, their contractions, the prediction and the update."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _native
from .._docstrings import shared_parameters
from .._errors import Failure, InputError, within
from .._frozen import Frozen
from .._likelihood.options import Options, make_options
from . import arguments
from .arguments import Belief, Observation

_interval_docs = shared_parameters("""
    occupancy
        μ, the mean fraction of the channels in each state at the interval's start, of shape (K,).
    covariance
        Σ, the covariance per channel, of shape (K, K). None stands for independent channels, for which Σ =
        diag μ − μμᵀ.
    tables
        The interval's `Tables`.
    channels
        N, the number of channels.
    noise
        The variance that the instrument adds to this interval's current, ε²/t + ν². The default is 0.
    baseline
        The current without any channels. The default is 0.
    """)


def _transition_matrix(value: ArrayLike) -> np.ndarray:
    P = check.square(value, "P")
    if P.min() < -1e-12 or np.abs(P.sum(axis=1) - 1).max() > 1e-6:
        raise InputError("each row of P must be probabilities that add up to 1")
    return P


@dataclass(frozen=True, eq=False)
class Tables(Frozen):
    """What one channel does over one interval, for each start state i and end state j.

    Y is the channel's average current over the interval, and 1(end in j) is one if it ends in state j and
    zero otherwise. Each table has the shape (K, K).

    Attributes
    ----------
    P
        The transition probabilities, Pr(end in j | start in i).
    G
        The first moments, E[Y 1(end in j) | start in i].
    H
        The second moments, E[Y² 1(end in j) | start in i].
    """

    P: np.ndarray
    G: np.ndarray
    H: np.ndarray

    def __post_init__(self) -> None:
        P = _transition_matrix(self.P)
        self._set(P=P, G=check.square(self.G, "G", len(P)), H=check.square(self.H, "H", len(P)))

    @property
    def mean(self) -> np.ndarray:
        """Γ̄ = G/P, the mean of Y given the start and end states. It is zero where P is zero."""
        return np.divide(self.G, self.P, out=np.zeros_like(self.P), where=self.P > 0)

    @property
    def variance(self) -> np.ndarray:
        """V̄ = H/P − Γ̄², the variance of Y given the start and end states. It is zero where P is zero."""
        return np.maximum(
            np.divide(self.H, self.P, out=np.zeros_like(self.P), where=self.P > 0) - self.mean**2, 0
        )


def tables(
    rates: ArrayLike,
    currents: ArrayLike,
    pieces: float | Sequence[float] | np.ndarray,
    *,
    open_noise: ArrayLike = 0.0,
) -> Tables:
    """Compute one channel's transition probabilities over an interval, and the moments of its current.

    The interval is made of consecutive pieces, in each of which the rates and the currents are constant.

    Parameters
    ----------
    rates
        The rate matrix Q, of shape (K, K), or one such matrix for each piece. Its diagonal may be given as
        zero.
    currents
        γ, the current of each state, of shape (K,), or one such row for each piece.
    pieces
        The length of each piece, or one length for an interval of one piece.
    open_noise
        s, the intensity of each state's white open-channel noise, in current² × time. It is shaped like
        `currents`, or is one number for all states. The default is 0.

    Returns
    -------
    Tables
        P, G and H of the whole interval.

    Examples
    --------
    A channel opens at 200 per second and shuts at 100. If it starts shut, it is open after 1 ms with the
    probability 2/3 (1 − exp(−0.3)).

    >>> tables = macroir.toolkit.tables([[-200, 200], [100, -100]], currents=[0, -1], pieces=1e-3)
    >>> print(tables.P[0, 1].round(4))
    0.1728
    """
    durations = np.atleast_1d(check.floats(pieces, "pieces"))
    if durations.ndim != 1 or not durations.sum() > 0 or durations.min() < 0:
        raise InputError("pieces must be lengths that are not negative and not all zero")

    def per_piece(value: ArrayLike, what: str, dimensions: int) -> Sequence[Any]:
        array = check.floats(value, what)
        if array.ndim > dimensions and len(array) != len(durations):
            raise InputError(f"{what} is given for {len(array)} pieces, but there are {len(durations)}")
        return list(array) if array.ndim > dimensions else [array] * len(durations)

    described = []
    columns = (
        per_piece(rates, "rates", 2),
        per_piece(currents, "currents", 1),
        per_piece(open_noise, "open_noise", 1),
        durations,
    )
    for index, (Q, gamma, s, t) in enumerate(zip(*columns, strict=True)):
        with within(f"piece {index}" if len(durations) > 1 else None):
            Q = check.rate_matrix(Q, "rates")
            gamma = arguments.by_state(gamma, "currents", len(Q))
            described.append((Q, gamma, arguments.by_state(s, "open_noise", len(Q), signed=False), t))
    try:
        return Tables(*(table.reshape(Q.shape) for table in _native.core.tables(described)))
    except Failure as failure:
        raise InputError(
            f"the rates are too fast to compute with: rate times duration is {failure.value:g}"
        ) from None


@dataclass(frozen=True, eq=False)
class Contractions(Frozen):
    """The result of `contract`. All are moments per channel.

    Attributes
    ----------
    mean
        The mean occupancy at the interval's end, Pᵀμ.
    covariance
        Its covariance, PᵀDP + diag Pᵀμ.
    vector
        The covariance of the end state with U, PᵀDū + (U∘P)ᵀμ.
    scalar
        The covariance of U with W, ūᵀDw̄ + μᵀ(U∘W∘P)1.
    backward
        The covariance of the start state with U, Σū.
    """

    mean: np.ndarray
    covariance: np.ndarray
    vector: np.ndarray
    scalar: float
    backward: np.ndarray


@_interval_docs
def contract(
    occupancy: ArrayLike, covariance: ArrayLike | None, P: ArrayLike, U: ArrayLike, W: ArrayLike | None = None
) -> Contractions:
    """Compute the covariances of quantities that depend on a channel's start and end states.

    They are sums over the K² × K² covariance of the counts of channels by start and end state, but that
    matrix is never built. In the formulas of `Contractions`, D = Σ − diag μ, ū = (U∘P)1, w̄ = (W∘P)1, and ∘
    is the elementwise product.

    Parameters
    ----------
    P
        The interval's transition probabilities, of shape (K, K).
    U
        A quantity's value for each start state (row) and end state (column), such as `Tables.mean`.
    W
        A second such quantity. By default it is `U`.

    Returns
    -------
    Contractions
        The moments of the end state, and the covariances with U and W.

    Examples
    --------
    If U is one for a channel that ends open, its variance is p (1 − p), for the open probability p.

    >>> P, ends_open = [[0.9, 0.1], [0.3, 0.7]], [[0, 1], [0, 1]]
    >>> found = macroir.toolkit.contract([0.5, 0.5], None, P, ends_open)
    >>> print(found.mean, round(found.scalar, 6))
    [0.6 0.4] 0.24
    """
    checked = _transition_matrix(P)
    K = len(checked)
    first, second = check.square(U, "U", K), check.square(U if W is None else W, "W", K)
    mean, spread, *rest = _native.core.contract(
        arguments.belief(occupancy, covariance, K), checked, first, second
    )
    return Contractions(mean, spread.reshape(K, K), *rest)


@dataclass(frozen=True, eq=False)
class Prediction(Frozen):
    """The result of `predict`: what is expected of an interval before its current is seen.

    Attributes
    ----------
    occupancy, covariance
        The belief μ⁻ and Σ⁻ at the interval's end.
    unconditioned
        For the method ``covariance``, the occupancy m at the interval's end given no data, which the next
        step needs. For the other methods it equals `occupancy`.
    cross_covariance
        g, the covariance of one channel's end state with the current.
    mean, variance
        ŷ and v, the mean and the variance of the interval's average current.
    """

    occupancy: np.ndarray
    unconditioned: np.ndarray
    covariance: np.ndarray
    cross_covariance: np.ndarray
    mean: float
    variance: float


@dataclass(frozen=True, eq=False)
class Update(Prediction):
    """The result of `update`. It has the attributes of `Prediction`, and some more.

    Attributes
    ----------
    occupancy, covariance
        The belief μ⁺ and Σ⁺ at the interval's end, after its current is seen.
    loglik
        The interval's term of the log-likelihood, which is zero if it was not observed.
    alpha
        The smallest fraction of its Kalman correction that any state took.
    inflation
        The factor on `variance` in `loglik`. It is one for every method but ``trust``.
    rejected
        Whether the method ``trust`` ignored the observation.
    converged
        False if the minimisation of the method ``logit`` did not converge.
    """

    loglik: float
    alpha: float
    inflation: float
    rejected: bool
    converged: bool


def _step(belief: Belief, table: Tables, observation: Observation, rule: Options) -> Update:
    """Take one step of the filter. The core returns its results in the order of the fields of `Update`."""
    after, *found = _native.core.step(belief, (table.P, table.G, table.H), observation, rule)
    if not all(np.isfinite(value).all() for value in (*after, *found)) and not math.isnan(
        observation.current
    ):
        raise InputError("the predicted variance is zero or the numbers overflow; give some noise")
    return Update(*after, *found)


def _state_count(table: Tables) -> int:
    if not isinstance(table, Tables):
        raise InputError(f"tables must be a macroir.toolkit.Tables, not {type(table).__name__}")
    return len(table.P)


@_interval_docs
def predict(
    occupancy: ArrayLike,
    covariance: ArrayLike | None,
    tables: Tables,
    *,
    channels: float,
    noise: float = 0.0,
    baseline: float = 0.0,
    unconditioned: ArrayLike | None = None,
) -> Prediction:
    """Predict an interval's average current, and the belief at its end, from the belief at its start.

    With D = Σ − diag μ, γ̄ = G1 and h = H1, the current has the mean and the variance

        ŷ = N μᵀγ̄ + baseline        v = noise + N (γ̄ᵀDγ̄ + μᵀh)

    Parameters
    ----------
    unconditioned
        m, the occupancy given no data. If it is given, the prediction is that of the method ``covariance``.

    Returns
    -------
    Prediction
        The moments of the current and of the occupancy.

    Examples
    --------
    At equilibrium, two thirds of these 300 channels are open.

    >>> tables = macroir.toolkit.tables([[-200, 200], [100, -100]], currents=[0, -1], pieces=1e-3)
    >>> found = macroir.toolkit.predict([1 / 3, 2 / 3], None, tables, channels=300)
    >>> print(round(found.mean, 1), round(found.variance, 1))
    -200.0 60.5
    """
    belief = arguments.belief(occupancy, covariance, _state_count(tables), unconditioned)
    rule = Options("clamp" if unconditioned is None else "covariance")
    unobserved = arguments.observation(math.nan, channels=channels, baseline=baseline, noise=noise)
    step = _step(belief, tables, unobserved, rule)
    return Prediction(**{field.name: getattr(step, field.name) for field in fields(Prediction)})


@_interval_docs
def update(
    occupancy: ArrayLike,
    covariance: ArrayLike | None,
    tables: Tables,
    current: float,
    *,
    channels: float,
    noise: float = 0.0,
    baseline: float = 0.0,
    unconditioned: ArrayLike | None = None,
    method: str = "clamp",
    **options: Any,
) -> Update:
    """Take one whole step of the filter: predict an interval, and then condition on its observed current.

    In terms of `predict`'s results, and unless the method limits the correction,

        μ⁺ = μ⁻ + g (y − ŷ) / v        Σ⁺ = Σ⁻ − N ggᵀ / v

    Parameters
    ----------
    current
        y, the observed average current. NaN stands for an unobserved interval, which is only predicted.
    unconditioned
        For the method ``covariance``: the previous step's `unconditioned`. By default it is `occupancy`,
        which is right at the start of a sweep. The other methods ignore it.
    method
        ``"clamp"`` (the default), ``"trust"``, ``"covariance"``, ``"independent"`` or ``"logit"``.
    **options
        The method's options, as for `macroir.Likelihood`.

    Returns
    -------
    Update
        The new belief, and the interval's term of the log-likelihood.

    Examples
    --------
    A current of −215 where −200 was expected means that more than two thirds of the channels are open.

    >>> tables = macroir.toolkit.tables([[-200, 200], [100, -100]], currents=[0, -1], pieces=1e-3)
    >>> step = macroir.toolkit.update([1 / 3, 2 / 3], None, tables, -215.0, channels=300, noise=1.0)
    >>> print(step.occupancy.round(2))
    [0.29 0.71]
    """
    K = _state_count(tables)
    y = check.number(current, "current", finite=False)
    if math.isinf(y):
        raise InputError("current is infinite; use NaN where it was not observed")
    belief = arguments.belief(occupancy, covariance, K, unconditioned if method == "covariance" else None)
    observation = arguments.observation(y, channels=channels, baseline=baseline, noise=noise)
    if method == "mean":
        raise InputError("the method 'mean' never updates the occupancy; use toolkit.predict")
    return _step(belief, tables, observation, make_options(method, options, K))
