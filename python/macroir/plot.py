"""Plots of recordings, schemes and results.

Each function draws on the matplotlib axes `ax`, or by default on those of a new figure, and returns the axes.
All but those whose colours stand for states or values take ``color`` and ``label``. Save a plot with
``ax.figure.savefig(path)``.

The plots along a recording take ``axis="time"`` or ``axis="interval"``. The second gives each interval the
same width. It is the default when the intervals are very uneven, so that brief responses between long waits
stay visible.
"""

from ._report.diagram import scheme
from ._report.dwell_plots import adjacent_dwells, dwell_histogram, dwells, smoothed, stability
from ._report.estimates import bayes_factors, correlation, pair, posterior, predictive, profile
from ._report.idealized import all_points, idealized
from ._report.overlay import mean
from ._report.population import cells, contrasts
from ._report.summaries import curve, fluctuations, open_probability, time_constants
from ._report.traces import (
    autocorrelation,
    occupancy,
    prediction,
    recording,
    residuals,
    responses,
    spectrum,
    stimulus,
    variance,
)

__all__ = [
    "adjacent_dwells",
    "all_points",
    "autocorrelation",
    "bayes_factors",
    "cells",
    "contrasts",
    "correlation",
    "curve",
    "dwell_histogram",
    "dwells",
    "fluctuations",
    "idealized",
    "mean",
    "occupancy",
    "open_probability",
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
    "spectrum",
    "stability",
    "stimulus",
    "time_constants",
    "variance",
]
