"""Reads the modes out of an earlier result, and checks that they belong to the scheme at hand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import InputError, Notice, listed, shown, within
from .._likelihood.compiled import CompiledLikelihood
from .._model.model import Model
from .._results import draws
from .._results.evidence import Comparison, Evidence
from .._results.fit import Fit, without_free_values


@dataclass(frozen=True, eq=False)
class Earlier:
    """What an earlier result says of its search.

    Attributes
    ----------
    name
        The name of its model.
    modes
        The free parameters' values at each mode.
    warnings
        All its warnings.
    model, data_fingerprint
        What it was made from. An evidence that the first release saved has neither.
    may_lack_modes
        Whether it is a fit that saw several modes or a ridge, and so may have left some modes out.
    least_squares
        The free parameters' values at its least-squares fit, if it kept them.
    """

    name: str
    modes: Sequence[Mapping[str, float]]
    warnings: Sequence[Notice]
    model: Model | None
    data_fingerprint: str | None
    may_lack_modes: bool = False
    least_squares: Mapping[str, float] | None = None


def is_result(start: Any) -> bool:
    """Whether `start` is what fit, evidence, compare or sample returned."""
    return isinstance(start, Fit | Evidence | Comparison) or draws.is_draws(start)


def earlier_for(like: CompiledLikelihood, result: Any) -> Earlier:
    """The search of this likelihood's scheme in a result. It is an error if the result has none."""
    (found,) = earlier_for_each([like], [result])
    assert found is not None
    return found


def earlier_for_each(likes: Sequence[CompiledLikelihood], results: Sequence[Any]) -> list[Earlier | None]:
    """The search of each likelihood's scheme, or None. It is an error if some result serves none of them."""
    searches = []
    with within("start"):
        for result in results:
            held = _searches(result)
            differences = [(search, like, _difference(search, like)) for search in held for like in likes]
            if all(difference for _, _, difference in differences):
                reasons = [
                    f"{shown(search.name)} is not {shown(like.model.name)}, because {difference}"
                    for search, like, difference in differences
                ]
                raise InputError(f"this result is of another model: {'; '.join(reasons[:3])}")
            searches += held
    return [_closest([s for s in searches if not _difference(s, like)], like) for like in likes]


def _searches(result: Any) -> list[Earlier]:
    if isinstance(result, Comparison):
        searches = [_of_evidence(entry) for entry in result.models]
    elif isinstance(result, Evidence):
        searches = [_of_evidence(result)]
    elif isinstance(result, Fit):
        searches = [_of_fit(result, result.warnings, len(result.modes) > 1 or bool(result.undetermined))]
    else:
        # Draws hold a fit, but one from the thorough search that an integral needs.
        searches = [_of_fit(draws.stored_fit(result), draws.summary(result)["warnings"], False)]
    if not searches or not all(search.modes for search in searches):
        raise InputError("this result holds no modes; nested sampling does not look for any")
    return searches


def _of_fit(fit: Fit, warnings: Sequence[Notice], may_lack_modes: bool) -> Earlier:
    modes = [mode.values for mode in fit.modes]
    return Earlier(
        fit.model.name,
        modes,
        warnings,
        model=fit.model,
        data_fingerprint=fit._data_fingerprint,
        may_lack_modes=may_lack_modes,
        least_squares=fit._least_squares_values,
    )


def _of_evidence(evidence: Evidence) -> Earlier:
    model = None if evidence._model_text is None else Model._restore(evidence._model_text)
    modes = [mode.values for mode in evidence.modes]
    return Earlier(evidence.name, modes, evidence.warnings, model, evidence._data_fingerprint)


def _difference(search: Earlier, like: CompiledLikelihood) -> str | None:
    """Why a search is of another scheme, or None. Values, priors, bounds, data and method may differ."""
    for values in search.modes:
        if missing := [name for name in like.names if name not in values]:
            return f"it lacks the free parameters {listed(missing)}"
        if extra := [name for name in values if name not in like.names]:
            return f"it has the further free parameters {listed(extra)}"
    if search.model is None:
        # A comparison adds " (file)" to the names of schemes that would otherwise share one.
        same_name = search.name == like.model.name or search.name.startswith(f"{like.model.name} (")
        return None if same_name else "it has another name"
    ours, theirs = like.model.to_dict(), search.model.to_dict()
    keys = [key for key in ours | theirs if key not in ("name", "parameters")]
    differing = [key for key in keys if ours.get(key) != theirs.get(key)]
    return f"they differ in {listed(differing)}" if differing else None


def _closest(searches: Sequence[Earlier], like: CompiledLikelihood) -> Earlier | None:
    """Among searches of one scheme, prefer that with the same priors and fixed values, then the same name."""

    def likeness(search: Earlier) -> tuple[bool, bool]:
        same = search.model is not None and without_free_values(search.model) == without_free_values(
            like.model
        )
        return same, search.name == like.model.name

    return max(searches, key=likeness, default=None)
