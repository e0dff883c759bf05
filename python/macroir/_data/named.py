"""What recordings and dwell lists have in common: a name, labels, and the files that they came from."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any, Self

from .. import _checks as check
from .._errors import InputError, shown, warn
from .._files import PathLike
from .._frozen import Frozen

Label = str | float | bool


@dataclass(frozen=True)
class Identity(Frozen):
    """What the user has said of the data. None is unsaid."""

    name: str | None = None
    cell: str | None = None
    labels: Mapping[str, Label] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)  # parameters that are held for these data alone


class Named(Frozen):
    """The base class of `Recording` and `Dwells`."""

    units: Mapping[str, str]
    _identity = Identity()
    _source: str | None = None  # the path as the user gave it, for messages
    _files: tuple[str, ...] = ()  # the absolute path of every input, so that none is ever overwritten
    _as_released: Callable[[], Any] | None = None  # see `replayed` in _legacy.py

    @property
    def name(self) -> str | None:
        """The name in reports and warnings. By default it is the file's stem, or None without a file."""
        if self._identity.name or not self._source:
            return self._identity.name
        path = PurePath(self._source)
        return PurePath(path.stem).stem if path.suffix.lower() == ".gz" else path.stem

    @property
    def cell(self) -> str | None:
        """The cell or patch that was recorded. By default it is the same as `name`."""
        return self._identity.cell or self.name

    @property
    def labels(self) -> Mapping[str, Label]:
        """The conditions of the recording, such as its genotype or temperature."""
        return self._identity.labels

    def with_labels(self, /, name: str | None = None, cell: str | None = None, **labels: Label) -> Self:
        """Return a copy with a name, a cell or labels. A fit's local values follow the name.

        Parameters
        ----------
        name
            The name in reports and warnings. By default it stays as it is.
        cell
            The cell or patch, which several recordings may share. By default it stays as it is.
        **labels
            Conditions such as ``genotype="WT"`` or ``temperature=37``, which are added to those it has.

        Examples
        --------
        >>> data = macroir.Recording([1.0, 2.0], 0.1).with_labels(name="WT 1", genotype="WT")
        >>> data.name, data.cell, data.labels
        ('WT 1', 'WT 1', {'genotype': 'WT'})
        """
        for what, text in (("name", name), ("cell", cell)):
            if text is not None and not check.text(text, what).strip():
                raise InputError(f"{what} cannot be empty")
        known = self._identity
        checked = {key: _label(value, f"the label {shown(key)}") for key, value in labels.items()}
        named = replace(known, name=name or known.name, cell=cell or known.cell)
        return self._with(_identity=replace(named, labels={**known.labels, **checked}))

    def with_fixed(self, values: Mapping[str, float]) -> Self:
        """Return a copy for which a likelihood holds some of its model's parameters at these values.

        Parameters
        ----------
        values
            By the parameter's name, such as ``{"EK": -91.6}``. Other recordings keep the model's parameter,
            whether that is fixed or free.
        """
        given = {name: check.number(value, name) for name, value in check.table(values, "values").items()}
        return self._with(_identity=replace(self._identity, fixed={**self._identity.fixed, **given}))

    def _from_file(self, path: PathLike) -> Self:
        return self._with(_source=str(path))._also_from(path)

    def _also_from(self, *paths: PathLike | None) -> Self:
        known = [*self._files, *(os.path.abspath(path) for path in paths if path is not None)]
        return self._with(_files=tuple(dict.fromkeys(known)))

    def _warn(self, code: str, problem: str) -> None:
        place = self._identity.name or self._source
        warn(code, f"{place}: {problem}" if place else problem)


def _label(value: Any, what: str) -> Label:
    if isinstance(value, str | bool):
        return value
    try:
        number = check.number(value, what)
    except InputError:
        raise InputError(f"{what} must be text or a finite number, not {shown(value)}") from None
    return int(number) if number.is_integer() else number


def distinct_names(data: Sequence[Any]) -> list[str]:
    """A name for each of several recordings. One that is missing or repeated is completed by its number."""
    counts = Counter(item.name for item in data)
    return [
        f"recording {index}" if not item.name else item.name + f" ({index})" * (counts[item.name] > 1)
        for index, item in enumerate(data)
    ]


def format_time(data: Named, time: float) -> str:
    """A time in the data's unit, as text."""
    return f"{time:g} {data.units.get('time', '')}".rstrip()


def source_name(data: Named, default: str = "") -> str:
    """The path of the data's file as the user gave it, for a message, or `default` if there is none."""
    return data._source or default


def identities(data: Sequence[Named]) -> list[Identity]:
    """The identity of each of several recordings, with a distinct name, and with that as its default cell."""
    pairs = zip((item._identity for item in data), distinct_names(data), strict=True)
    return [replace(known, name=name, cell=known.cell or name) for known, name in pairs]
