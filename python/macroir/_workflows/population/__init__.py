"""A study of many cells.

`design` sorts the recordings into cells and groups, `fitting` fits each cell and brings them into one mode,
`quantities` measures each fit, and `groups` summarises and compares those measurements.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from ... import _checks as check
from ..._errors import InputError, unknown
from ..._files import PathLike
from ..._likelihood.compiled import CompiledLikelihood
from ..._likelihood.likelihood import Likelihood, compiled, public
from ..._results.population import Population
from ..job import jobs_for, run_docs
from ..search import Start
from .design import design
from .fitting import fit_cells
from .groups import summarise
from .quantities import Quantities


@run_docs
def population(
    like: Likelihood,
    *,
    by: str | None = None,
    exclude: Sequence[str] = (),
    time_constants: Mapping[str, float | Sequence[float]] | None = None,
    start: Start = "model",
    effort: float = 1.0,
    priors: bool = True,
    profile: Sequence[str] = (),
    level: float = 0.9,
    seed: int | None = 0,
    threads: int | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Population:
    """Fit every cell, and give each group's mean, its spread between cells, and the contrasts between groups.

    The cell is the unit of replication. Recordings with the same `cell` and labels are fitted together.

    Parameters
    ----------
    by
        The label whose values are the groups. Each is compared with the first, within cells where those are
        the same. A numeric label also gives a slope. By default there is one group.
    exclude
        The names of recordings or cells to leave out of the groups. They are still fitted and listed.
    time_constants
        The levels at which to add the scheme's time constants to the quantities, as in ``{"V": [-80, 0]}``.
        They are named ``tau1(V=-80)`` and so on, from the slowest. By default there are none.
    start
        Where each search begins, ``"model"`` by default; see `fit`. With an earlier result of `population`,
        each cell that it holds reuses its modes.
    priors
        Whether to use the model's priors (default True).
    profile
        The parameters whose profile likelihoods each fit should have. By default there are none.
    level
        The confidence level of the intervals, 0.9 by default.

    Returns
    -------
    Population
        The `cells`, `groups` and `contrasts`, and warnings, which are also raised as `MacroirWarning`.

    See Also
    --------
    fit : One joint fit, for cells of which none determines the scheme alone.

    Examples
    --------
    >>> model = macroir.Model.load("two_state")
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.03, agonist=[2, 20])
    >>> jumps = jumps.hold(0.05, agonist=0).sample(1e-3)
    >>> cells = [
    ...     macroir.simulate(model.with_values({"koff": koff}), jumps, seed=koff).with_labels(drug=koff < 60)
    ...     for koff in (80, 100, 130, 20, 25, 31)
    ... ]
    >>> study = macroir.population(macroir.Likelihood(model, cells), by="drug", effort=0)
    >>> study.contrasts[True]["koff"].high < 0.5
    True
    """
    whole, level = compiled(like), check.probability(level, "level")
    profiled = [profile] if isinstance(profile, str) else list(profile)
    for name in set(profiled) - set(whole.model.parameters):
        raise unknown("parameter", name, whole.model.parameters)
    members, notices = design(whole, by, [exclude] if isinstance(exclude, str) else list(exclude))
    quantities = Quantities(whole, time_constants)
    likes = [public(CompiledLikelihood(whole.model, member.data, whole.options)) for member in members]
    settings = {"seed": seed, "threads": threads, "executor": executor, "checkpoint": checkpoint}
    pool, jobs = jobs_for(likes, priors=priors, progress=False, **settings)
    starts = [start.fits.get(m.name, "model") if isinstance(start, Population) else start for m in members]
    with pool:
        fits = fit_cells(
            members, jobs, starts, effort=effort, level=level, profiled=profiled, progress=progress
        )
    if all(isinstance(fit, str) for fit in fits):
        raise InputError(f"no cell could be fitted; {members[0].name}: {fits[0]}")
    result = summarise(members, fits, quantities, by=by, level=level, notices=notices)
    for warning in result.warnings:
        warning.warn()
    return result
