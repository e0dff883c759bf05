"""The report of a search for the scheme."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from .._data.dwells import Dwells
from .._data.named import identities
from .._likelihood.compiled import Data
from .._likelihood.macroscopic.prediction import Predictor, overview_of
from .._likelihood.slots import Slots
from .._results import fitted_data, tables
from .._results.discovery import FINALISTS, Discovery
from . import canvas, currents, figures
from .dwell_section import dwell_figure
from .html import Page


def _scores(result: Discovery, ax: Axes) -> None:
    sizes, bic = np.transpose(result.tried)
    excess, jitter = bic - bic.min(), np.random.default_rng(0).uniform(-0.2, 0.2, len(sizes))
    canvas.axes(ax).plot(sizes + jitter, excess, ".", color=canvas.DATA, alpha=0.4, markersize=4)
    ax.plot(
        each := np.unique(sizes), [excess[sizes == size].min() for size in each], "o-", color=canvas.MODEL
    )
    ax.set_yscale("symlog", linthresh=10)
    ax.set(xticks=each, xlabel="states", ylabel="BIC over the best", ylim=(-1, None))


def discovery_page(result: Discovery, data: Sequence[Data]) -> Page:
    """`data` are needed for the fits of a result that was loaded from a file."""
    data = fitted_data.as_fitted(result._data_fingerprint, result._recordings, data) if data else result._data
    page = Page("The search for a scheme")
    page.warnings(result.warnings)
    page.paragraph(" ".join(result.shared))
    page.table(result._rows())
    page.note(
        "C is shut, O is open, and A2 holds two ligands. The evidence is under the priors in each model "
        "file. Between schemes that are the same on these data, it reflects only those priors."
    )
    page.figure(
        figures.grid([partial(_scores, result)], 1, 3),
        f"All {len(result.tried):,} schemes that were fitted, and the best of each size. Lower is better.",
    )
    for scheme in result.schemes[:FINALISTS]:
        model = scheme.model
        page.heading(f"{scheme.rank}. {scheme._steps}")
        page.figure(*figures.of_scheme(model))
        slots = Slots(model, [len(item) for item in data], identities(data)) if data else None
        if slots and not all(isinstance(item, Dwells) for item in data):
            currents.at_best_mode(
                page, Predictor(model, overview_of(data)).prediction(slots.vector(scheme.values))
            )
        for dwells in [item for item in data if isinstance(item, Dwells)][: 4 if scheme.rank == 1 else 1]:
            page.figure(dwell_figure(dwells, model), f"{dwells.name or 'The dwells'}, and this scheme's fit.")
        rows = [[name, tables.rounded(x), tables.unit_of(model, name)] for name, x in scheme.values.items()]
        with page.folded("Its values"):
            page.table([["parameter", "value", "unit"], *rows])
        page.listing("Its model file", str(model))
    return page
