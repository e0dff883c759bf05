"""Plots of the uncertainty of a fit, of a posterior, and of a comparison of schemes."""

from itertools import chain, islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter
from scipy import special

from .. import _checks as check
from .._data.recording import Recording
from .._errors import InputError, unknown
from .._likelihood.likelihood import Likelihood, compiled
from .._likelihood.term import Trait
from .._model.parameter import prior_of
from .._results.draws import stored_fit, values_of
from .._results.evidence import Comparison
from .._results.fit import Fit
from . import canvas
from .canvas import ACCENT, DATA, FAINT, MODEL, literal, plot_docs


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
@canvas.styled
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


def _draws_of(draws: Any, name: str) -> np.ndarray:
    if name not in (values := values_of(draws)):
        raise unknown("parameter", name, values)
    return values[name]


@plot_docs
@canvas.styled
def posterior(draws: Any, name: str, ax: Axes | None = None) -> Axes:
    """Plot one parameter's posterior over its prior, each scaled to the same height.

    Parameters
    ----------
    name
        The name of the parameter.
    """
    ax, values = canvas.axes(ax), _draws_of(draws, name)
    prior = prior_of(stored_fit(draws).model.parameters[name.partition("[")[0]])
    assert prior is not None
    to_normal, from_normal = (np.log, np.exp) if prior.logarithmic else (np.asarray, np.asarray)
    transformed = to_normal(values)
    low, high = prior.mean - 2.5 * prior.sd, prior.mean + 2.5 * prior.sd
    grid = np.linspace(min(low, transformed.min()), max(high, transformed.max()), 200)
    height = np.exp(-0.5 * ((grid - prior.mean) / prior.sd) ** 2)
    ax.fill_between(from_normal(grid), height, color=FAINT, alpha=0.5, linewidth=0)
    counts, edges = np.histogram(transformed, 30)
    ax.stairs(
        counts / counts.max(), from_normal(edges), fill=True, facecolor=MODEL, edgecolor=MODEL, linewidth=0.8
    )
    parameter_axis(ax, name, from_normal(grid))
    ax.set_yticks([])
    return ax


@plot_docs
@canvas.styled
def pair(draws: Any, x: str, y: str, ax: Axes | None = None) -> Axes:
    """Plot the draws of two parameters against each other. Divergent draws are orange.

    Parameters
    ----------
    x
        The name of the parameter on the horizontal axis.
    y
        The name of the parameter on the vertical axis.
    """
    ax, across, up = canvas.axes(ax), _draws_of(draws, x), _draws_of(draws, y)
    diverged = draws.sample_stats["diverging"].values.ravel().astype(bool)
    ax.plot(across, up, ".", markersize=1.5, alpha=0.3, color=MODEL)
    ax.plot(across[diverged], up[diverged], ".", markersize=3, color=ACCENT)
    parameter_axis(ax, x, across)
    ax.set(ylabel=literal(y), yscale="log" if up.min() > 0 and up.max() > 10 * up.min() else "linear")
    return ax


@plot_docs
@canvas.styled
def predictive(
    draws: Any, like: Likelihood, ax: Axes | None = None, *, count: int = 8, seed: int = 0, axis: str = "auto"
) -> Axes:
    """Plot the first recording over simulations of it at draws from the posterior.

    This is a posterior predictive check: the data should look like one of the simulations.

    Parameters
    ----------
    like
        The likelihood that was sampled.
    count
        The number of simulations, 8 by default.
    seed
        The seed of the simulations, 0 by default.
    axis
        What the horizontal axis shows: ``"time"`` or ``"interval"``. The default, ``"auto"``, shows the
        interval's number if the intervals differ much in length.
    """
    currents = compiled(like).only(Trait.MEAN_CURRENT)
    if not currents.terms:
        raise InputError("the data are all dwell lists, and have no current to predict")
    ax, values, data = canvas.axes(ax), values_of(draws), currents.data[0]
    x = canvas.abscissa(ax, data.duration, data.sweep, data.units.get("time"), axis)
    rng = np.random.default_rng(seed)
    for index in rng.integers(len(values[like.names[0]]), size=check.integer(count, "count", most=1000)):
        vector = currents.slots.vector({name: float(column[index]) for name, column in values.items()})
        repeats = (repeat for term in currents.terms for repeat in term.simulate(vector[term.slots], rng))
        simulated = Recording.combine(islice(chain.from_iterable(repeats), len(data)))
        handle = canvas.line(ax, x, simulated.current, color=MODEL, alpha=0.35, linewidth=0.6)
    canvas.legend(ax, [(canvas.points(ax, x, data.current, color=DATA), "data"), (handle, "simulations")])
    ax.set_ylabel(literal(f"current ({simulated.units['current']})"))
    return ax


@plot_docs
@canvas.styled
def bayes_factors(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Plot each scheme's log Bayes factor against the best.

    Left of the dashed line, a scheme is over 100 times less likely than the best.

    Parameters
    ----------
    comparison
        The result of `compare`.
    """
    check.instance(comparison, Comparison, "comparison")
    ax, factors = canvas.axes(ax), comparison.log_bayes_factors
    rows = np.arange(len(factors))
    ax.hlines(rows, factors, 0, color=FAINT, linewidth=0.8)
    ax.errorbar(factors, rows, xerr=comparison._errors(), fmt="o", color=MODEL)
    ax.axvline(-np.log(100), color=ACCENT, linewidth=0.8, linestyle="--")
    ax.set_xscale("symlog", linthresh=10, linscale=1.5)
    decades = range(1, 2 + int(np.log10(max(1, -factors.min()))))
    ax.set_xticks([0, -2, -5, *(-step * 10**power for power in decades for step in (1, 3))])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_yticks(rows, [literal(entry.name, 40) for entry in comparison.models])
    ax.set(xlim=(min(-12, 1.5 * factors.min()), 1), ylim=(len(rows) - 0.5, -0.5))
    ax.set_xlabel("log Bayes factor against the best")
    return ax
