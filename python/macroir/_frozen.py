"""Read-only objects, dicts and arrays, which are still read-only after pickling."""

from importlib import import_module
from typing import Any, NoReturn, Self, TypeVar

import numpy as np

Key = TypeVar("Key")
Value = TypeVar("Value")


class FrozenDict(dict[Key, Value]):
    """A dict that cannot be changed. Unlike types.MappingProxyType, it can be pickled."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("this mapping is read-only")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type[Self], tuple[dict[Key, Value]]]:
        return type(self), (dict(self),)


def freeze(value: Any) -> Any:
    """Return a read-only form of an array, dict or list. An array is not copied, but viewed read-only."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif type(value) is dict:
        value = FrozenDict({key: freeze(item) for key, item in value.items()})
    elif type(value) is list:
        value = tuple(freeze(item) for item in value)
    return value


class Frozen:
    """The base class of objects that cannot be changed, so that threads and caches can safely share them.

    A frozen dataclass only stops assignment to its fields. Inheriting from this also makes the arrays, dicts
    and lists in those fields read-only.
    """

    def _set(self, **fields: Any) -> None:
        """Set fields while the object is being built."""
        self.__dict__.update({name: freeze(value) for name, value in fields.items()})

    def _with(self, **fields: Any) -> Self:
        """Return a copy with some fields replaced, without running the constructor's checks."""
        other = object.__new__(type(self))
        other._set(**vars(self) | fields)
        return other

    def _repr_html_(self) -> str | None:
        """What a notebook shows. Reports come last in the pipeline, so they are loaded only now."""
        return import_module("macroir._report.notebook").as_html(self)

    def __post_init__(self) -> None:
        self._set(**self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")
