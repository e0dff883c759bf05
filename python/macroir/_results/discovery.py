"""The result of discover."""

from dataclasses import dataclass, field
from typing import Any

from .._errors import Notice
from .._files import PathLike, reading_document, write_document
from .._frozen import Frozen
from .._model.model import Model
from .._printing import data_frame, text_table
from . import fitted_data
from .stored import NOT_STORED, load_docs, restore, save_docs, to_entry

FINALISTS = 5  # the schemes that get an evidence, a model file and a section of the report


@dataclass(frozen=True, eq=False, repr=False)
class Scheme(Frozen):
    """One of the schemes that `discover` found.

    Attributes
    ----------
    rank, model, values
        Its place from 1, its model with the fitted values, and those of all the free parameters by name.
    loglik, bic
        Its greatest log-likelihood, and the Bayesian information criterion.
    log_evidence, evidence_error
        Under the priors in its model, with the standard error; or None if it was no finalist.
    equivalent
        The ranks of the schemes that these data cannot tell from it.
    """

    rank: int
    model: Model
    values: dict[str, float]
    loglik: float
    bic: float
    log_evidence: float | None
    evidence_error: float | None
    equivalent: tuple[int, ...]

    @property
    def _steps(self) -> str:
        """The scheme on one line, as in "C–AC–AO, AC–A2C"."""
        chains: list[list[str]] = []
        for a, b in [key.split(" -> ") for key in self.model.rates][::2]:
            chain = next((chain for chain in chains if chain[-1] == a), None)
            chain.append(b) if chain else chains.append([a, b])
        return ", ".join(map("–".join, chains))

    def __repr__(self) -> str:
        return f"<Scheme {self.rank}: {self._steps}; BIC {self.bic:.1f}>"


@dataclass(frozen=True, eq=False, repr=False)
class Discovery(Frozen):
    """The result of `discover`. Printing it gives a table.

    Attributes
    ----------
    schemes
        The best schemes by BIC, and the best of each size.
    shared
        What the good schemes have in common, in words.
    tried
        The number of states and the BIC of every scheme that was fitted.
    warnings
        The diagnostics, each with a `code`.
    method, seed
        The settings of the run.
    """

    schemes: tuple[Scheme, ...]
    shared: tuple[str, ...]
    tried: tuple[tuple[int, float], ...]
    warnings: tuple[Notice, ...]
    method: str
    seed: int
    _data_fingerprint: str
    _recordings: tuple[fitted_data.FittedRecording, ...]
    _data: tuple[Any, ...] = field(default=(), metadata=NOT_STORED)

    def to_dict(self) -> dict[str, Any]:
        """Return what `save` writes, with each model as its file's text."""
        return to_entry(self) | {
            "schemes": [to_entry(scheme) | {"model": str(scheme.model)} for scheme in self.schemes],
            "recordings": [recording.to_dict() for recording in self._recordings],
        }

    @save_docs
    def save(self, path: PathLike) -> None:
        """Write the result as JSON."""
        write_document(path, "discovery", self.to_dict(), self._inputs())

    @classmethod
    @load_docs
    def load(cls, path: PathLike) -> "Discovery":
        """Read a result that `save` wrote."""
        with reading_document(path, "discovery") as body:
            return restore(
                cls,
                body,
                schemes=lambda entries: [restore(Scheme, entry, model=Model._restore) for entry in entries],
                _recordings=fitted_data.from_entries,
            )

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each scheme, indexed by its rank."""
        keys = "rank", "_steps", "loglik", "bic", "log_evidence", "equivalent"
        return data_frame(
            {key.lstrip("_"): [getattr(s, key) for s in self.schemes] for key in keys}
        ).set_index("rank")

    def _inputs(self) -> list[str | None]:
        return [path for item in self._data for path in item._files]

    def _rows(self) -> list[list[str]]:
        rows = [
            ["rank", "steps", "parameters", "log-likelihood", "BIC over the best", "log evidence", "same as"]
        ]
        for s in self.schemes:
            evidence = "" if s.log_evidence is None else f"{s.log_evidence:.1f} ± {s.evidence_error:.1g}"
            scores = f"{s.loglik:.1f}", f"{s.bic - self.schemes[0].bic:.1f}", evidence
            rows.append(
                [str(s.rank), s._steps, str(len(s.values)), *scores, " ".join(map(str, s.equivalent))]
            )
        return rows

    def __repr__(self) -> str:
        return "\n".join(
            [text_table(self._rows()), "", f"{len(self.tried):,} schemes were fitted.", *self.shared]
        )
