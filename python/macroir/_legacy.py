"""What is needed only to open the files of earlier releases. None of it may change.

Their fingerprints have no version. They cover a model's text as those releases wrote it, and the data as
they read and stored them. Their warnings have no codes.
"""

import functools
import itertools
import json
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar, cast

from ._errors import InputError
from ._fingerprint import digest

Method = TypeVar("Method", bound=Callable[..., Any])

_MOST_HASHED = 20_000_000  # observations, in a search for the order in which recordings were fitted
# These are the warnings on which a later run or a report acts.
_CODES = {
    "own mean current misses the data": "misses-the-data",
    "The residuals are correlated": "correlated-residuals",
    "The best mode was reached only once": "best-mode-once",
    "Modes that were reached only once": "modes-once",
    "modes matter, and only the best were summed": "too-many-modes",
    "The modes come from a result for other data": "modes-of-other-data",
    "The modes come from a fit": "modes-of-a-fit",
}


def warning_code(text: str) -> str:
    return next((code for words, code in _CODES.items() if words in text), "uncoded")


def is_legacy(stored: str) -> bool:
    return ":" not in stored


def data_digest(data: Sequence[Any]) -> str:
    """The digest of a list of recordings and dwell lists."""
    return digest([_dwells(item) if hasattr(item, "classes") else _recording(item) for item in data])


def belief_digest(model: Any, options: Any, instrument: Any) -> str:
    filters = [(lowpass.cutoff_hz, lowpass.poles) for lowpass in instrument.lowpass]
    is_plain = (filters, instrument.sample_interval, instrument.averaged) == ([], 0, 1)
    content = None if is_plain else (filters, f"{instrument.sample_interval:.6g}", instrument.averaged)
    return digest(model_text(model), options.method, options.changed, *_in_use(instrument=content))


def checkpoint_digests(model: Any, data: Sequence[Any], options: Any, priors: bool) -> Iterator[str]:
    for reading in _readings(data):
        yield digest(model_text(model), data_digest(reading), options.method, options.changed, priors)


def find_data(stored: str, data: Sequence[Any]) -> tuple[Any, ...] | None:
    """The data as they were fitted and in that order, or None if they do not have the `stored` digest."""
    tries = max(1, _MOST_HASHED // sum(1000 + sum(item._sizes()) for item in data))
    for reading in _readings(data):
        for order in itertools.islice(itertools.permutations(reading), min(tries, 120)):
            if data_digest(order) == stored:
                return order
    return None


def replayed(method: Method) -> Method:
    """Make a method that prepares a recording prepare, if ever needed, what earlier releases read as well.

    They left out some kinds of command waveform. For such a file, `read` sets `_as_released` to a function
    that reads it in their way.
    """

    @functools.wraps(method)
    def prepare(data: Any, *args: Any, **kwargs: Any) -> Any:
        result = method(data, *args, **kwargs)
        if data._as_released is None:
            return result
        again = functools.partial(_replay, data._as_released, method.__name__, args, kwargs)
        return result._with(_as_released=again)

    return cast(Method, prepare)


def _replay(read: Callable[[], Any], name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
    return getattr(read(), name)(*args, **kwargs)


def combined(recordings: Sequence[Any]) -> Callable[[], Any] | None:
    """`_as_released` for the recording that joins these."""
    return functools.partial(_combine, recordings) if any(r._as_released for r in recordings) else None


def _combine(recordings: Sequence[Any]) -> Any:
    return recordings[0].combine(map(_as_released, recordings))


def _as_released(data: Any) -> Any:
    return data._as_released()._with(_identity=data._identity) if data._as_released else data


def _readings(data: Sequence[Any]) -> Iterator[Sequence[Any]]:
    yield data
    released = None
    if any(item._as_released for item in data):
        # The user has had the warnings of these steps, and a step that fails was not taken then either.
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            released = list(map(_as_released, data))
    if released:
        yield released


def _in_use(**fields: Any) -> list[tuple[str, Any]]:
    return [(name, fields[name]) for name in sorted(fields) if fields[name] is not None]


def _recording(data: Any) -> tuple:
    keys = ("duration", "levels", "first", "repeat")
    sweeps = [
        {"schedule": {key: getattr(sweep.schedule, key) for key in keys}, "current": sweep.current}
        for sweep in data._sweeps
    ]
    rate, interval = (data.sample_rate, data._sample_interval) if data.lowpass else (None, None)
    instrument = _in_use(
        lowpass=[(lowpass.cutoff_hz, lowpass.poles) for lowpass in data.lowpass] or None,
        sample_rate=rate,
        sample_interval=float(f"{interval:.12g}") if interval and not rate else None,
        averaged=data.averaged.tolist() if data.averaged.max() > 1 else None,
    )
    return data._names, sorted(data.units.items()), sweeps, *instrument


def _dwells(data: Any) -> tuple:
    rows = data._labels, data._codes, data.duration, data.stimuli, data.sweep, sorted(data.units.items())
    keys = ("resolution", "critical_time", "vectors", "group")
    return *rows, *_in_use(**{key: getattr(data, key) for key in keys})


def model_text(model: Any) -> str:
    """A model's text as the releases wrote it, which never said that a scale is logarithmic."""

    def key(text: str) -> str:
        return text if re.fullmatch("[A-Za-z0-9_]+", text) else value(text)

    def pairs(table: Mapping[str, Any]) -> list[str]:
        return [f"{key(name)} = {value(entry)}" for name, entry in table.items() if entry is not None]

    def value(entry: Any) -> str:
        if isinstance(entry, Mapping):
            return "{ " + ", ".join(pairs(entry)) + " }"
        if isinstance(entry, list | tuple):
            return "[" + ", ".join(map(value, entry)) + "]"
        if isinstance(entry, str):
            return json.dumps(entry, ensure_ascii=False).replace("\x7f", "\\u007f")
        return repr(entry).lower()

    description = model.to_dict()
    for name, keys in description["parameters"].items():
        if isinstance(keys, dict) and keys.get("scale") == "log":
            del keys["scale"]
            description["parameters"][name] = keys if len(keys) > 1 else keys["value"]
    lines = pairs({name: entry for name, entry in description.items() if not isinstance(entry, Mapping)})
    for section, entries in description.items():
        if section == "parts":
            for name, part in entries.items():
                lines += ["", f"[parts.{key(name)}]", *pairs(part)]
        elif isinstance(entries, Mapping) and pairs(entries):
            lines += ["", f"[{section}]", *pairs(entries)]
    return "\n".join(lines) + "\n"
