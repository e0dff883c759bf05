"""What the filter found in each interval."""

from dataclasses import dataclass

import numpy as np

from ..._data.recording import Recording
from ..._frozen import Frozen
from ..._model.model import Model
from ..._printing import counted


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Frozen):
    """The result of `Likelihood.filter`: a row per interval, through all sweeps, in the model's units.

    Attributes
    ----------
    current
        The observed current, or NaN where there is none.
    duration, time, sweep
        The interval's length, its start within its sweep, and the index of that sweep.
    mean, variance
        The mean and variance of the current, as predicted from the observations before it.
    gating_variance, open_channel_variance, instrument_variance
        The three components of `variance`. With a low-pass filter or coloured noise, each includes what its
        source has left uncertain from earlier intervals.
    sample_noise_variance, slow_noise_variance, rising_noise_variance
        The components of `instrument_variance` that are due to these noises. The rest is white and constant
        noise.
    loglik
        The interval's term of the log-likelihood, which is zero if it was not observed.
    occupancy
        The expected fraction of the channels in each state at the interval's end, of shape (n, K).
    covariance
        The covariance of the numbers of channels in each state, divided by the number of channels, of shape
        (n, K, K). It is None unless it was asked for.
    alpha
        The smallest fraction of its Kalman update that any state took. One means that none was held back.
    inflation
        The factor by which `variance` was multiplied in `loglik`. It is one except with the method ``trust``.
    rejected
        True where the method ``trust`` ignored the observation.
    converged
        False where the search of the method ``logit`` did not converge.

    Notes
    -----
    With the method ``hmm``, `instrument_variance` is the variance while no channel changes its class, and
    so includes the open-channel noise. Its components are NaN. Behind a low-pass filter, `occupancy` is that
    at the moment of the sample.
    """

    model: Model
    recordings: tuple[Recording, ...]
    current: np.ndarray
    duration: np.ndarray
    time: np.ndarray
    sweep: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    open_channel_variance: np.ndarray
    instrument_variance: np.ndarray
    sample_noise_variance: np.ndarray
    slow_noise_variance: np.ndarray
    rising_noise_variance: np.ndarray
    loglik: np.ndarray
    occupancy: np.ndarray
    alpha: np.ndarray
    inflation: np.ndarray
    rejected: np.ndarray
    converged: np.ndarray
    covariance: np.ndarray | None = None
    _normal_scores: np.ndarray | None = None  # if the predictions are not Gaussian

    @property
    def gating_variance(self) -> np.ndarray:
        """The component of `variance` that is due to the channels' opening and closing."""
        return np.maximum(self.variance - self.open_channel_variance - self.instrument_variance, 0)

    @property
    def clamped(self) -> np.ndarray:
        """True where the update of some occupancy was held back."""
        return self.alpha < 1

    @property
    def residual(self) -> np.ndarray:
        """The standardised residuals, white with unit variance if the model is right. NaN if unobserved.

        With the method ``hmm``, each is the normal quantile of its sample's place in the prediction.
        """
        if self._normal_scores is not None:
            return np.where(np.isnan(self.current), np.nan, self._normal_scores)
        return (self.current - self.mean) / np.sqrt(self.variance)

    def __repr__(self) -> str:
        return (
            f"<Filtered: {counted(len(self.mean), 'interval')}, log-likelihood {self.loglik.sum():.4f}, "
            f"{self.clamped.sum():,} clamped, {self.rejected.sum():,} rejected>"
        )
