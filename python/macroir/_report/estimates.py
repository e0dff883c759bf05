"""Plots of a fit's uncertainty."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter
from scipy import special

from .. import _checks as check
from .._errors import unknown
from .._results.fit import Fit
from . import canvas
from .canvas import FAINT, MODEL, literal, plot_docs


def parameter_axis(ax: Axes, name: str, values: np.ndarray) -> None:
    """Label the horizontal axis, and make it logarithmic if the values span more than a factor of ten."""
    if values.min() > 0 and values.max() > 10 * values.min():
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=3)
        ax.xaxis.set_major_formatter(FormatStrFormatter("%.4g"))
    ax.set_xlabel(literal(name))


@plot_docs
def correlation(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot the matrix of correlations between the estimates."""
    check.instance(fit, Fit, "fit")
    ax = canvas.axes(ax)
    names = [literal(name, 20) for name in fit.parameters]
    image = ax.imshow(fit.correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize="small")
    ax.set_yticks(range(len(names)), names, fontsize="small")
    ax.figure.colorbar(image, ax=ax, label="correlation", shrink=0.8)
    return ax


@plot_docs
def profile(fit: Fit, name: str, ax: Axes | None = None) -> Axes:
    """Plot one parameter's profile likelihood. Its interval is where the curve is above the line.

    Parameters
    ----------
    name
        The name of a parameter that was in the fit's `profile` argument.
    """
    check.instance(fit, Fit, "fit")
    if name not in fit.profiles:
        raise unknown("profile", name, fit.profiles)
    ax, curve = canvas.axes(ax), fit.profiles[name]
    ax.plot(curve.values, -np.array(curve.drops), ".-", color=MODEL)
    ax.axhline(-(special.ndtri((1 + fit.level) / 2) ** 2) / 2, color=FAINT)
    parameter_axis(ax, name, np.array(curve.values))
    ax.set_ylabel("log units from the best")
    return ax
