"""The results of evidence and compare."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from .. import _checks as check
from .._algorithms.modes import Mode
from .._errors import Notice
from .._files import PathLike, reading_document, write_document
from .._frozen import Frozen
from .._model.model import Model
from .._printing import data_frame, text_table
from . import fitted_data
from .fit import Fit
from .stored import (
    NOT_STORED,
    load_docs,
    mode_from_entry,
    mode_to_entry,
    restore,
    save_docs,
    to_entry,
    warning_entries,
)

_MODE_KEYS = ("share", "log_posterior", "values")


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(Frozen):
    """The result of `evidence`.

    Attributes
    ----------
    name
        The name of the model.
    log_evidence
        The natural logarithm of the evidence, with the current in the model's unit.
    error
        The standard error of `log_evidence`. It includes the scatter between the chains of the search.
    reliable
        Whether the checks of the sampling passed. They cannot see a mode that the search never found.
    warnings
        The diagnostics, in words. Each has a `code`.
    algorithm, method, seed
        The settings of the run and of the likelihood.
    estimator
        What gave the estimate: ``"importance"``, ``"annealed"`` or ``"nested"``. The algorithm
        ``"importance"`` may end in either of the first two, and in an older file this is then None.
    evaluations
        The number of evaluations of the likelihood, with or without its gradient, the search included.
    effective_draws
        The effective sample size of the importance weights, or None for nested sampling. After annealing
        these are the weights of bridge sampling.
    pareto_k
        The Pareto k diagnostic of those weights, as in Pareto smoothed importance sampling. Above 0.7 their
        tail is too heavy for their mean to be trusted. It is None for nested sampling.
    modes
        The modes, best first. Each has its `share` of the evidence, its `log_posterior` and its `values`.
    """

    name: str
    log_evidence: float
    error: float
    reliable: bool
    warnings: tuple[Notice, ...]
    algorithm: str
    method: str
    seed: int
    evaluations: int
    effective_draws: float | None = None
    pareto_k: float | None = None
    modes: tuple[Mode, ...] = ()
    estimator: str | None = None
    # A run that starts from these modes checks its own model and data against these. Older files lack them.
    _model_text: str | None = None
    _data_fingerprint: str | None = None
    _recordings: tuple[fitted_data.FittedRecording, ...] = ()
    _fit: Fit | None = field(default=None, metadata=NOT_STORED)  # at the best mode, for the report

    def to_dict(self) -> dict[str, Any]:
        """Return what `save` writes, as a dictionary."""
        return to_entry(self) | {
            "modes": [mode_to_entry(mode, _MODE_KEYS) for mode in self.modes],
            "recordings": [recording.to_dict() for recording in self._recordings],
        }

    @save_docs
    def save(self, path: PathLike) -> None:
        """Write the result as JSON."""
        write_document(path, "evidence", self.to_dict(), self._inputs())

    @classmethod
    @load_docs
    def load(cls, path: PathLike) -> "Evidence":
        """Read a result that `save` wrote."""
        with reading_document(path, "evidence") as body:
            return _from_dict(body)

    def _inputs(self) -> list[str | None]:
        return self._fit._inputs() if self._fit else []

    def __repr__(self) -> str:
        doubt = "" if self.reliable else ", not reliable"
        return f"<Evidence of {self.name!r}: log evidence {self.log_evidence:.2f} ± {self.error:.2g}{doubt}>"


def model_of(evidence: Evidence) -> Model | None:
    """The model of an evidence. The first release did not save it."""
    return None if (text := evidence._model_text) is None else Model._restore(text)


def _from_dict(body: dict[str, Any]) -> Evidence:
    for key in ("log_evidence", "error"):
        check.number(body[key], key)
    known = {"estimator": "nested"} if body.get("algorithm") == "nested" else {}
    return restore(
        Evidence,
        known | body,
        required=("effective_draws", "pareto_k", "modes"),
        modes=lambda entries: [mode_from_entry(entry, required=_MODE_KEYS) for entry in entries],
        _recordings=fitted_data.from_entries,
        _model_text=lambda text: None if text is None else check.text(text, "model_text"),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Frozen):
    """The result of `compare`. Printing it gives a table.

    Attributes
    ----------
    models
        The `Evidence` of each scheme, best first.
    """

    models: tuple[Evidence, ...]

    @property
    def log_bayes_factors(self) -> np.ndarray:
        """Each scheme's log evidence minus that of the best."""
        return np.array([entry.log_evidence - self.models[0].log_evidence for entry in self.models])

    @property
    def probabilities(self) -> np.ndarray:
        """Each scheme's posterior probability, if one is right and all were equally likely beforehand."""
        return special.softmax(self.log_bayes_factors)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """Each scheme's warnings, preceded by its name, and then any about their order."""
        named = (Notice(w.code, f"{entry.name}: {w}") for entry in self.models for w in entry.warnings)
        return (*named, *self._ties())

    def to_dict(self) -> dict[str, Any]:
        """Return what `save` writes, as a dictionary."""
        rows = zip(self.models, self.log_bayes_factors, self.probabilities, strict=True)
        return to_entry(self) | {
            "models": [entry.to_dict() | {"log_bayes_factor": b, "probability": p} for entry, b, p in rows],
            **warning_entries(self.warnings),
        }

    @save_docs
    def save(self, path: PathLike) -> None:
        """Write the result as JSON."""
        write_document(path, "comparison", self.to_dict(), self._inputs())

    @classmethod
    @load_docs
    def load(cls, path: PathLike) -> "Comparison":
        """Read a result that `save` wrote."""
        with reading_document(path, "comparison") as body:
            return restore(cls, body, models=lambda entries: tuple(map(_from_dict, entries)))

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each scheme, indexed by its name."""
        columns = {
            key: [getattr(e, key) for e in self.models]
            for key in ("name", "log_evidence", "error", "reliable")
        }
        more = {"log_bayes_factor": self.log_bayes_factors, "probability": self.probabilities}
        return data_frame(columns | more).set_index("name")

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _inputs(self) -> list[str | None]:
        return [path for entry in self.models for path in entry._inputs()]

    def _errors(self) -> list[float]:
        """The standard errors of the log Bayes factors."""
        return [0.0] + [math.hypot(entry.error, self.models[0].error) for entry in self.models[1:]]

    def _close_pairs(self) -> list[tuple[Evidence, Evidence]]:
        """The neighbours in the ranking that are within three standard errors of each other."""
        pairs = itertools.pairwise(self.models)
        return [
            (a, b) for a, b in pairs if a.log_evidence - b.log_evidence < 3 * math.hypot(a.error, b.error)
        ]

    def _ties(self) -> list[Notice]:
        return [
            Notice(
                "schemes-tied",
                f"{a.name} and {b.name} cannot be told apart: their log evidences differ by "
                f"{a.log_evidence - b.log_evidence:.2f} ± {math.hypot(a.error, b.error):.2g}.",
            )
            for a, b in self._close_pairs()
        ]

    def _rows(self) -> list[list[str]]:
        rows = [["scheme", "log evidence", "log Bayes factor", "probability", ""]]
        for entry, factor, error, p in zip(
            self.models, self.log_bayes_factors, self._errors(), self.probabilities, strict=True
        ):
            against = f"{factor:.2f} ± {error:.2g}" if entry is not self.models[0] else "best"
            notes = [f"cannot be told from {a.name}" for a, b in self._close_pairs() if b is entry]
            notes += [] if entry.reliable else ["not reliable"]
            estimate = f"{entry.log_evidence:.2f} ± {entry.error:.2g}"
            rows.append([entry.name, estimate, against, f"{p:.3g}", "; ".join(notes)])
        return rows
