"""The folder of files that is written for a result."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .. import _checks as check
from .._errors import InputError, listed, warn
from .._files import PathLike, as_path, protect, replacing, writable, write_text
from .._likelihood.compiled import Data
from .._likelihood.likelihood import Likelihood
from .._results import draws
from .._results.discovery import FINALISTS, Discovery
from .._results.evidence import Comparison, Evidence
from .._results.fit import Fit
from .._results.population import Population
from .._results.tables import write_csv

DRAWS_FILES = ("posterior.nc", "parameters.csv")
POPULATION_FILES = ("population.json", "cells.csv", "groups.csv", "contrasts.csv")
DISCOVERY_FILES = ("discovery.json", *(f"scheme-{rank}.toml" for rank in range(1, FINALISTS + 1)))
_RESULT = re.compile(
    r"(fit|evidence|comparison|population|discovery)\.json|(parameters|contrasts)\.csv|posterior\.nc"
    r"|(fitted|scheme)(-\d+)?\.toml"
)


def save_result(
    result: Any,
    folder: PathLike,
    like: Likelihood | Data | Sequence[Data] | None = None,
    *,
    figures: str | None = None,
) -> None:
    """Write a result and its report in a folder, as a command does with its output folder.

    A fit gives ``fit.json``, ``parameters.csv`` and ``fitted.toml``, or with local parameters
    ``fitted-0.toml`` and so on. Draws give ``posterior.nc`` and ``parameters.csv``, an evidence
    ``evidence.json``, and a comparison ``comparison.json``. A population gives ``population.json``,
    ``cells.csv``, ``groups.csv`` and any ``contrasts.csv``. A search gives ``discovery.json``, and
    ``scheme-1.toml`` to ``scheme-5.toml``. Each gives ``report.html``.

    Parameters
    ----------
    result
        What `fit`, `sample`, `evidence`, `compare`, `population`, `discover` or `load_result` returned.
    folder
        It is made if it does not exist. Files of these names in it are replaced, unless they are inputs.
    like
        The data that the result came from, or their likelihood, where `report` needs them.
    figures
        ``"svg"``, ``"pdf"`` or ``"png"`` also writes the report's figures, in a folder ``figures``. By
        default only a population's main figures are written, as SVG.

    See Also
    --------
    load_result : Read the result again.

    Examples
    --------
    >>> model = macroir.Model.load("two_state")
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.03, agonist=[2, 20])
    >>> data = macroir.simulate(model, jumps.hold(0.03, agonist=0).sample(1e-3), seed=1)
    >>> macroir.save_result(macroir.fit(macroir.Likelihood(model, data), effort=0), "results")
    """
    from .page import input_files, make_page  # A command that writes no folder does not wait for matplotlib.

    inputs = input_files(result, like)
    kind = figures and check.choice(figures, "`figures`", check.FIGURE_FORMATS)
    if isinstance(result, Fit):
        models = result.models
        saved, table, *files = _paths(folder, fit_files(len(models)), inputs)
        result.save(saved)
        result.save_table(table)
        for model, path in zip(models, files, strict=True):
            model.save(path)
    elif isinstance(result, Evidence | Comparison):
        result.save(*_paths(folder, [f"{type(result).__name__.lower()}.json"], inputs))
    elif isinstance(result, Discovery):
        saved, *files = _paths(folder, DISCOVERY_FILES[: 1 + len(result.schemes)], inputs)
        result.save(saved)
        for scheme, path in zip(result.schemes, files, strict=False):
            scheme.model.save(path)
    elif isinstance(result, Population):
        tables = result._tables(values=True)
        saved, *files = _paths(folder, [POPULATION_FILES[0], *(f"{name}.csv" for name in tables)], inputs)
        result.save(saved)
        for (name, (_, (header, *rows))), path in zip(tables.items(), files, strict=True):
            if name != "cells" and result._excluded:  # The table may be used without the others.
                header, rows = [*header, "excluded"], [[*row, "; ".join(result._excluded)] for row in rows]
            write_csv(path, [header, *rows], inputs)
    else:
        rows = draws.summary_rows(result)
        saved, table = _paths(folder, DRAWS_FILES, inputs)
        with replacing(saved) as temporary:
            result.to_netcdf(str(temporary), engine="h5netcdf")
        write_csv(table, rows, inputs)
    # The report comes last, so that the numbers are safe whatever happens to it.
    try:
        page = make_page(result, like)
    except MemoryError:
        warn(
            "check-failed",
            f"{folder}: the results are written, but there is too little memory for the report",
        )
        return
    write_text(as_path(folder) / "report.html", str(page))
    if kind or isinstance(result, Population):
        page.save_figures(as_path(folder) / "figures", kind or "svg", inputs, only_named=not kind)


def fit_files(models: int) -> list[str]:
    """The files of a fit with so many fitted models."""
    numbered = [f"fitted-{index}.toml" for index in range(models)]
    return ["fit.json", "parameters.csv", *(numbered if models > 1 else ["fitted.toml"])]


def prepare_folder(path: PathLike, names: Sequence[str], inputs: Iterable[PathLike | None]) -> Path:
    """Make a result's folder, and check that these files and the report can be written in it."""
    folder, inputs = as_path(path), list(inputs)
    for name in (*names, "report.html"):
        protect(folder / name, inputs)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: the folder cannot be made: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: the folder cannot be written to")
    for name in (*names, "report.html"):
        writable(folder / name)
    if stale := sorted(name for name in os.listdir(folder) if _RESULT.fullmatch(name) and name not in names):
        warn(
            "stale-files",
            f"{folder} holds {listed(stale)} from an earlier run, which this one does not update",
        )
    return folder


def _paths(folder: PathLike, names: Sequence[str], inputs: Iterable[PathLike | None]) -> list[Path]:
    prepared = prepare_folder(folder, names, inputs)
    return [prepared / name for name in names]
