"""The result of population."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .. import _units
from .._data.named import Label
from .._errors import Notice, listed
from .._files import PathLike, reading_document, write_document
from .._frozen import Frozen
from .._printing import cell, data_frame, text_table
from . import tables
from .fit import Fit
from .stored import load_docs, restore, save_docs, to_entry


@dataclass(frozen=True)
class Cell(Frozen):
    """One cell in one condition, whose recordings were fitted together.

    Attributes
    ----------
    name, cell, labels, group
        The name of its first recording, its cell, the labels that its recordings share, and its group.
    values, errors
        Each quantity, and its standard error on the scale on which it is averaged. The error is None if this
        cell does not determine the quantity. Both are empty if the fit failed.
    rms
        The error of the fit's own mean current, or None without currents.
    warning_codes
        Those of its fit, and any that say why it does not belong.
    excluded
        Whether it was left out of the groups on request.
    """

    name: str
    cell: str
    labels: Mapping[str, Label]
    group: Label
    values: Mapping[str, float]
    errors: Mapping[str, float | None]
    rms: float | None
    warning_codes: Sequence[str]
    excluded: bool


@dataclass(frozen=True)
class Mean:
    """A group's mean and its interval, the `spread` between its cells, and the number of those `cells`.

    On a log scale the mean and the standard deviation `spread` are geometric. One cell gives only a `value`.
    """

    value: float
    low: float
    high: float
    spread: float
    cells: int


@dataclass(frozen=True)
class Contrast:
    """A difference or a slope, or on a log scale a ratio, with its interval.

    `p` tests for none, and `adjusted_p` is Holm's for all the quantities. It is `paired` if it is within
    cells.
    """

    value: float
    low: float
    high: float
    p: float
    adjusted_p: float
    paired: bool


@dataclass(frozen=True, eq=False, repr=False)
class Population(Frozen):
    """The result of `population`. Printing it gives its tables.

    Attributes
    ----------
    cells
        A row for each fit, with its `name`, `cell`, `labels`, `group`, `values`, `errors`, `rms`,
        `warning_codes` and whether it is `excluded`.
    groups
        By the label's value, or ``"all"``, and then by quantity: `value`, `low`, `high`, `spread` and
        `cells`.
    contrasts
        By each group but the first, and then by quantity, its comparison with the first: `value`, `low`,
        `high`, `p`, `adjusted_p` and `paired`.
    slopes
        For a numeric label, the same by quantity for an increase of that label by one.
    q10
        For a label whose name begins with "temp", the same for an increase by ten.
    curves
        By curve and then by group, lists of the stimulus's `levels`, and of the mean's `value`, `low` and
        `high`.
    logarithmic
        The quantities that are averaged on a log scale.
    units
        The unit of each quantity and curve that has one.
    fits
        The `Fit` of each row of `cells` by its name, unless it failed.
    by, level
        The label that makes the groups, and the confidence level of the intervals.
    warnings
        The diagnostics of the study. Each has a `code`.
    """

    cells: tuple[Cell, ...]
    groups: Mapping[Label, Mapping[str, Mean]]
    contrasts: Mapping[Label, Mapping[str, Contrast]]
    slopes: Mapping[str, Contrast]
    q10: Mapping[str, Contrast]
    curves: Mapping[str, Mapping[Label, Mapping[str, Sequence[float]]]]
    logarithmic: Sequence[str]
    units: Mapping[str, str]
    by: str | None
    level: float
    warnings: tuple[Notice, ...]
    fits: Mapping[str, Fit] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return what `save` writes, as a dictionary."""

        def entries(quantities: Mapping[str, Any]) -> dict[str, Any]:
            return {name: to_entry(entry) for name, entry in quantities.items()}

        return to_entry(self) | {
            "cells": list(map(to_entry, self.cells)),
            "groups": {_key(group): entries(means) for group, means in self.groups.items()},
            "contrasts": {_key(group): entries(found) for group, found in self.contrasts.items()},
            "slopes": entries(self.slopes),
            "q10": entries(self.q10),
            "curves": {name: {_key(g): line for g, line in c.items()} for name, c in self.curves.items()},
            "excluded": self._excluded,
            "fits": {name: fit._to_stored() for name, fit in self.fits.items()},
        }

    @save_docs
    def save(self, path: PathLike) -> None:
        """Write the result, with each cell's fit, as JSON."""
        write_document(path, "population", self.to_dict(), self._inputs())

    @classmethod
    @load_docs
    def load(cls, path: PathLike) -> "Population":
        """Read a result that `save` wrote."""
        with reading_document(path, "population") as body:
            groups = {_key(row["group"]): row["group"] for row in body["cells"]}

            def each(kind: type, entries: dict[str, Any]) -> dict[str, Any]:
                return {name: restore(kind, entry) for name, entry in entries.items()}

            return restore(
                cls,
                body,
                cells=lambda rows: [restore(Cell, row) for row in rows],
                groups=lambda found: {groups[key]: each(Mean, entries) for key, entries in found.items()},
                contrasts=lambda found: {groups[key]: each(Contrast, e) for key, e in found.items()},
                slopes=partial(each, Contrast),
                q10=partial(each, Contrast),
                curves=lambda found: {name: {groups[k]: c[k] for k in c} for name, c in found.items()},
                fits=lambda found: {name: Fit._from_dict(entry) for name, entry in found.items()},
            )

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each of `cells`, and a column for each label and quantity."""
        keys = ("name", "cell", "group", "excluded", "rms")
        rows = [{key: getattr(row, key) for key in keys} for row in self.cells]
        return data_frame(
            [row | {**c.labels, **c.values} | row for row, c in zip(rows, self.cells, strict=True)]
        )

    def __repr__(self) -> str:
        blocks = [f"{title}\n{text_table(rows)}" for title, rows in self._tables(values=False).values()]
        return "\n\n".join([*blocks, self._exclusions()])

    def __str__(self) -> str:
        return "\n\n".join([repr(self), *(f"Warning: {text}" for text in self.warnings)])

    def _inputs(self) -> list[str | None]:
        return [path for fit in self.fits.values() for path in fit._inputs()]

    @property
    def _excluded(self) -> list[str]:
        return [row.name for row in self.cells if row.excluded]

    @property
    def _quantities(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.cells for name in row.values))

    def _exclusions(self) -> str:
        return f"Excluded: {listed(self._excluded, len(self.cells))}."

    def _tables(self, *, values: bool) -> dict[str, tuple[str, list[list[str]]]]:
        """The title and the rows of each table, by its name. Those of the cells may have their `values`."""
        level, names = f"{100 * self.level:g}%", self._quantities if values else []
        ends = [f"{level} low", f"{level} high"]
        unit = next((fit.model.units["current"] for fit in self.fits.values()), None)
        cells = [
            [
                "name",
                "cell",
                self.by or "group",
                _units.with_unit("rms", unit),
                "excluded",
                *names,
                "warnings",
            ]
        ]
        for row in self.cells:
            numbers = [cell(row.values.get(name)) for name in names]
            known = [row.name, row.cell, str(row.group), cell(row.rms), "excluded" * row.excluded]
            cells.append([*known, *numbers, " ".join(row.warning_codes)])
        means = [[self.by or "group", "quantity", "mean", "unit", *ends, "spread", "scale", "cells"]]
        for group, found in self.groups.items():
            for name, mean in found.items():
                value, *interval = _rounded(mean)
                scale = "log" if name in self.logarithmic else "linear"
                spread = tables.rounded(mean.spread, mean.spread / 30)
                means.append(
                    [
                        str(group),
                        name,
                        value,
                        self.units.get(name, ""),
                        *interval,
                        spread,
                        scale,
                        str(mean.cells),
                    ]
                )
        contrasts = [["contrast", "quantity", "kind", "value", *ends, "p", "adjusted p", "paired"]]
        for title, changes in self._contrasts().items():
            for name, change in changes.items():
                kind = "ratio" if name in self.logarithmic else "difference"
                chances = [cell(float(f"{p:.2g}")) for p in (change.p, change.adjusted_p)]
                contrasts.append(
                    [title, name, kind, *_rounded(change), *chances, "yes" if change.paired else "no"]
                )
        everything = {
            "cells": ("The cells", tables.without_empty_columns(cells, optional=[4])),
            "groups": ("The groups", tables.without_empty_columns(means, optional=[3])),
            "contrasts": ("The contrasts", contrasts),
        }
        return {name: table for name, table in everything.items() if len(table[1]) > 1}

    def _contrasts(self) -> dict[str, Mapping[str, Contrast]]:
        """All the comparisons, by their titles."""
        found = {f"{group} against {next(iter(self.groups))}": c for group, c in self.contrasts.items()}
        if self.slopes:
            found[f"{self.by} + {10 if self.q10 else 1}"] = self.q10 or self.slopes
        return found


def _key(group: Label) -> str:
    return group if isinstance(group, str) else json.dumps(group)


def _rounded(entry: Mean | Contrast) -> list[str]:
    error = tables.error_of(entry.value, entry.low, entry.high)
    return [tables.rounded(number, error) for number in (entry.value, entry.low, entry.high)]
