"""The result of counting the channels of a patch."""

from dataclasses import dataclass

from .._frozen import Frozen
from .._printing import text_table
from .fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class ChannelCount(Frozen):
    """The result of `count_channels`.

    Attributes
    ----------
    channels
        The least number of channels that fits about as well as any.
    is_lower_bound
        Whether one more fits about as well, so that the patch may hold any larger number.
    logliks
        The greatest log-likelihood for each number that was tried.
    fit
        The fit with that many channels.
    """

    channels: int
    is_lower_bound: bool
    logliks: dict[int, float]
    fit: Fit

    def __repr__(self) -> str:
        best = max(self.logliks.values())
        rows = [(str(n), f"{value:.2f}", f"{value - best:.2f}") for n, value in self.logliks.items()]
        table = text_table([("channels", "log-likelihood", "below the best"), *rows])
        return f"{table}\n\nchannels: {'at least ' * self.is_lower_bound}{self.channels}"
