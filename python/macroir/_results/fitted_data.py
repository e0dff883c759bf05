"""What a result remembers of its data, and how it knows them again."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any

from .. import _legacy
from .._data.acquisition import Lowpass, make_lowpass, same, signature
from .._data.canonical import data_fingerprint
from .._data.named import Identity, Label, distinct_names, identities
from .._data.recording import Recording
from .._data.whole_cell import WholeCell
from .._errors import InputError, listed
from .._fingerprint import fingerprint
from .._frozen import Frozen
from .._likelihood.compiled import Data
from .stored import restore, to_entry


@dataclass(frozen=True)
class FittedRecording(Frozen):
    """One of the recordings or dwell lists of a fit.

    Attributes
    ----------
    name, cell, labels
        What it had when it was fitted.
    lowpass
        The low-pass filters that the fit allowed for.
    sample_rate
        With such a filter, the digitiser's rate in Hz, if the time had a unit.
    fixed
        The parameter values that were held for it alone.
    whole_cell
        The amplifier's whole-cell settings, or None.
    """

    name: str | None
    cell: str | None
    labels: Mapping[str, Label]
    lowpass: tuple[Lowpass, ...]
    sample_rate: float | None
    _fingerprint: str
    _signatures: Sequence[Sequence[str]]  # for each sweep
    fixed: Mapping[str, float] = field(default_factory=dict)
    whole_cell: WholeCell | None = None

    def to_dict(self) -> dict[str, Any]:
        return to_entry(self) | {
            "lowpass": [vars(lowpass) for lowpass in self.lowpass],
            "whole_cell": self.whole_cell and vars(self.whole_cell),
        }


def from_entries(entries: list[dict[str, Any]]) -> tuple[FittedRecording, ...]:
    def filters(stored: list[dict[str, Any]]) -> list[Lowpass]:
        return [make_lowpass(entry["cutoff_hz"], entry["poles"]) for entry in stored]

    return tuple(
        restore(
            FittedRecording,
            entry,
            labels=dict,
            fixed=dict,
            lowpass=filters,
            whole_cell=lambda x: x and WholeCell(**x).checked(),
        )
        for entry in entries
    )


def describe(data: Sequence[Data]) -> tuple[FittedRecording, ...]:
    found = []
    for item, known in zip(data, identities(data), strict=True):
        marks = data_fingerprint(item), _signatures(item)
        found.append(
            FittedRecording(
                item.name, known.cell, known.labels, *_instrument(item), *marks, known.fixed, _panel(item)
            )
        )
    return tuple(found)


def identities_of(recordings: Sequence[FittedRecording]) -> list[Identity]:
    names = distinct_names(recordings)
    return [
        Identity(name, r.cell or name, r.labels, r.fixed) for name, r in zip(names, recordings, strict=True)
    ]


def joint_fingerprint(recordings: Sequence[FittedRecording]) -> str:
    """The fingerprint of all the data in their order, with their instruments."""
    return fingerprint(
        data=[
            (
                r._fingerprint,
                _in_order(r.lowpass),
                f"{r.sample_rate or 0:.9g}",
                *(astuple(r.whole_cell) if r.whole_cell else ()),
            )
            for r in recordings
        ]
    )


def is_same_data(stored: str, data: Sequence[Data]) -> bool:
    """Whether the data, as they are, have this joint fingerprint."""
    return stored == (
        _legacy.data_digest(data) if _legacy.is_legacy(stored) else joint_fingerprint(describe(data))
    )


def as_fitted(stored: str, recordings: Sequence[FittedRecording], data: Sequence[Data]) -> Sequence[Data]:
    """The data in the order, and with the names and instruments, that they had in a result.

    `stored` is the result's joint fingerprint. Other data are an error.
    """
    names = f"; it is of {listed(distinct_names(recordings))}" if any(r.name for r in recordings) else ""
    problem = "this result was made from other data, or from these chosen, blanked or binned in another way"
    if _legacy.is_legacy(stored):
        if found := _legacy.find_data(stored, data):
            return found
        raise InputError(f"{problem}, or with another low-pass filter")
    unused, ordered = [(data_fingerprint(item), item) for item in data], []
    for fitted in recordings:
        place = next((i for i, (mark, _) in enumerate(unused) if mark == fitted._fingerprint), None)
        if place is None or len(data) != len(recordings):
            raise InputError(problem + names)
        item = _with_instrument(unused.pop(place)[1], fitted)
        if not _has_instrument(item, fitted):
            ours, theirs = _words(fitted.lowpass, fitted.sample_rate), _words(*_instrument(item))
            raise InputError(
                f"this result was made from other data: they had {ours}, and these have {theirs}"
            )
        if _panel(item) != fitted.whole_cell:
            raise InputError(
                f"this result was made with other whole-cell settings: {fitted.whole_cell or 'none'}"
            )
        if item._identity.fixed not in ({}, fitted.fixed):
            raise InputError(f"this result was made with other values held for {fitted.name or 'its data'}")
        ordered.append(item.with_labels(fitted.name, fitted.cell, **fitted.labels).with_fixed(fitted.fixed))
    return ordered


def chosen_from(recordings: Sequence[FittedRecording], data: Sequence[Data]) -> list[Data]:
    """Those of a study's data that one of its fits was made from, as far as they are there."""
    names = {fitted.name for fitted in recordings}
    return [item for item, name in zip(data, distinct_names(data), strict=True) if name in names] or list(
        data
    )


def find_sweeps(recordings: Sequence[FittedRecording], data: Recording) -> list[list[int]]:
    """For each sweep of the data, the fitted sweeps that it may be, as counted through all the recordings.

    A name that the user gave decides first, then the samples, however they were prepared, and then the stem.
    """
    sweeps = [(fitted, marks) for fitted in recordings for marks in fitted._signatures]
    named = [index for index, (fitted, _) in enumerate(sweeps) if data.name and fitted.name == data.name]
    if sum(fitted.name == data.name for fitted in recordings) > 1:
        named = []
    is_named_by_user = bool(data._identity.name)
    among = named if named and is_named_by_user else range(len(sweeps))
    found = [[index for index in among if set(marks) & set(sweeps[index][1])] for marks in _signatures(data)]
    if any(found) or not named:
        return [indices[:1] or named for indices in found]
    if not is_named_by_user and data._has_current and len(recordings) > 1:
        data._warn(
            "same-name-other-samples",
            f"it has other samples than the fit's {data.name}, but is taken to be of the same cell. If it is "
            "not, give it another `name`",
        )
    return [[index] for index in named] if len(named) == len(data) else [named] * len(data)


def with_fitted_instrument(
    recordings: Sequence[FittedRecording], data: Recording, sweeps: list[list[int]]
) -> Recording:
    """Give data that were fitted the fit's filter and held values, and warn if the instruments differ.

    `sweeps` is from `find_sweeps`.
    """
    of_sweep = [fitted for fitted in recordings for _ in fitted._signatures]
    sources = [of_sweep[indices[0]] for indices in sweeps if indices]
    if sources:
        data = _with_instrument(data, sources[0]).with_fixed({**sources[0].fixed, **data._identity.fixed})
    elif data._has_current and not data.whole_cell and recordings and all(r.whole_cell for r in recordings):
        data._warn(
            "other-instrument",
            "the fit was made with whole-cell settings, and these data state none. If that is not meant, "
            "give them (`resistance` and `capacitance`)",
        )
    # A protocol without a filter asks for the channels' own current.
    candidates = (sources or recordings) if data._has_current or data.lowpass else []
    if candidates and not any(_in_order(data.lowpass) == _in_order(r.lowpass) for r in candidates):
        data._warn(
            "other-instrument",
            f"the prediction is for {_words(data.lowpass)}, but the fit was made with "
            f"{_words(candidates[0].lowpass)}. If that is not meant, state the filter (`lowpass`)",
        )
    return data


def _with_instrument(data: Any, fitted: FittedRecording) -> Any:
    """The data with the fit's filters and whole-cell settings, unless they state some themselves."""
    if fitted.whole_cell and not data.whole_cell:
        data._warn(
            "instrument-of-fit",
            f"no whole-cell settings are given, so the fit's are used: {fitted.whole_cell}",
        )
        data = data._with(whole_cell=fitted.whole_cell)
    if not fitted.lowpass or _instrument(data)[0]:
        return data
    if fitted.sample_rate and not data._acquisitions[0].stated_rate:
        data = data.with_sample_rate(fitted.sample_rate)
    data._warn("instrument-of-fit", f"no filter is given, so the fit's is used: {_words(fitted.lowpass)}")
    return data._with(lowpass=fitted.lowpass)


def _instrument(data: Data) -> tuple[tuple[Lowpass, ...], float | None]:
    return (data.lowpass, data.sample_rate) if isinstance(data, Recording) and data.lowpass else ((), None)


def _panel(data: Data) -> WholeCell | None:
    if not (isinstance(data, Recording) and data.whole_cell):
        return None
    return replace(data.whole_cell, leak_subtracted=data.whole_cell.leak_subtracted or data._leak_subtracted)


def _has_instrument(data: Data, fitted: FittedRecording) -> bool:
    filters, rate = _instrument(data)
    return _in_order(filters) == _in_order(fitted.lowpass) and same(rate, fitted.sample_rate)


def _in_order(filters: Sequence[Lowpass]) -> list[tuple[float, int]]:
    return sorted((lowpass.cutoff_hz, lowpass.poles) for lowpass in filters)


def _words(filters: Sequence[Lowpass], rate: float | None = None) -> str:
    sampling = f", sampled at {rate:g} Hz" if rate else ""
    if filters:
        return f"a low-pass filter ({' and '.join(map(str, filters))}){sampling}"
    return "no low-pass filter"


def _signatures(data: Data) -> list[list[str]]:
    """For each sweep, its signatures as it was recorded and as it is now."""
    if not isinstance(data, Recording):
        return [[]] * len(data)
    pairs = zip(data._acquisitions, data._sweeps, strict=True)
    return [sorted({a.signature or "", signature(sweep) or ""} - {""}) for a, sweep in pairs]
