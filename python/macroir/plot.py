"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them.

Those along a recording take ``axis="time"`` or ``"interval"``. By default, very uneven intervals each get
equal room, so that brief responses between long waits stay visible.
"""

from ._report.bayes import bayes_factors, pair, posterior, predictive
from ._report.diagram import scheme
from ._report.estimates import correlation, profile
from ._report.single_channel import dwells, smoothed
from ._report.traces import (
    autocorrelation,
    occupancy,
    prediction,
    recording,
    residuals,
    responses,
    stimulus,
    variance,
)

__all__ = [
    "autocorrelation",
    "bayes_factors",
    "correlation",
    "dwells",
    "occupancy",
    "pair",
    "posterior",
    "prediction",
    "predictive",
    "profile",
    "recording",
    "residuals",
    "responses",
    "scheme",
    "smoothed",
    "stimulus",
    "variance",
]
