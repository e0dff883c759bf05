"""The state of the Kalman filter between two chunks of a sweep."""

from dataclasses import dataclass

import numpy as np

from ... import _checks as check
from ..._files import PathLike, reading_document, write_document
from ..._frozen import Frozen
from ..._printing import counted


@dataclass(frozen=True, eq=False, repr=False)
class Belief(Frozen):
    """The result of `macroir.advance`.

    Attributes
    ----------
    loglik
        The log-likelihood of all the chunks so far.
    intervals
        The number of intervals in them.
    occupancy
        The expected fraction of the channels in each state (μ), at the end of the last chunk.
    covariance
        The covariance of the numbers of channels in each state, divided by the number of channels (Σ).
    """

    loglik: float
    intervals: int
    occupancy: np.ndarray
    covariance: np.ndarray
    _unconditioned: np.ndarray
    _fingerprint: str  # of the model, its values, the method and the instrument, which chunks must share
    # The states of the low-pass filter and of coloured noise, if there are any. See the core's PlainBelief.
    _instrument_mean: np.ndarray | None = None
    _instrument_covariance: np.ndarray | None = None

    def save(self, path: PathLike) -> None:
        """Write the belief as JSON, without rounding.

        Parameters
        ----------
        path
            The file to write.
        """
        body = {name.lstrip("_"): value for name, value in vars(self).items() if value is not None}
        write_document(path, "belief", body)

    @classmethod
    def load(cls, path: PathLike) -> "Belief":
        """Read a belief, to pass to `macroir.advance`.

        Parameters
        ----------
        path
            A file that `save` wrote.
        """
        with reading_document(path, "belief") as body:
            occupancy = check.floats(body["occupancy"], "occupancy", (None,))
            instrument = []
            if "instrument_mean" in body:
                mean = check.floats(body["instrument_mean"], "instrument_mean", (None,))
                shape = len(mean), len(occupancy) + len(mean)
                instrument = [
                    mean,
                    check.floats(body["instrument_covariance"], "instrument_covariance", shape),
                ]
            return cls(
                check.number(body["loglik"], "loglik"),
                check.integer(body["intervals"], "intervals"),
                occupancy,
                check.square(body["covariance"], "covariance", len(occupancy)),
                check.floats(body["unconditioned"], "unconditioned", occupancy.shape),
                check.text(body["fingerprint"], "fingerprint"),
                *instrument,
            )

    def _arrays(self) -> tuple[np.ndarray, ...]:
        """The arrays of the core's PlainBelief."""
        instrument = self._instrument_mean, self._instrument_covariance
        return self.occupancy, self._unconditioned, self.covariance, *(a for a in instrument if a is not None)

    def _continues(self, fingerprint: str, *, states: int, instrument_states: int) -> bool:
        sizes = len(self.occupancy), 0 if self._instrument_mean is None else len(self._instrument_mean)
        return (self._fingerprint, *sizes) == (fingerprint, states, instrument_states)

    def __repr__(self) -> str:
        return f"<Belief after {counted(self.intervals, 'interval')}: log-likelihood {self.loglik:.4f}>"
