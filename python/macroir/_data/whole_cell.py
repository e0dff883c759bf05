"""The front panel of a whole-cell amplifier: its settings of resistance, capacitance and compensation."""

from dataclasses import dataclass, replace
from typing import Any

from .. import _checks as check
from .. import _units
from .._errors import InputError, shown

UNITS = {"resistance": "MOhm", "capacitance": "pF", "lag": "us"}
_EXAMPLES = {"resistance": "6MOhm", "capacitance": "11pF", "lag": "10us"}
_LARGEST = {"resistance": 1e3, "capacitance": 1e7, "lag": 1e4}  # Beyond these, the unit must be a slip.


@dataclass(frozen=True)
class WholeCell:
    """The settings in MΩ, pF and µs, and as fractions. A resistance or capacitance of zero is off."""

    resistance: float = 0.0
    capacitance: float = 0.0
    correction: float = 0.0
    prediction: float = 0.0
    lag: float = 10.0
    leak_subtracted: bool = False

    def __str__(self) -> str:
        words = [f"{self.resistance:.4g} MΩ"] * bool(self.resistance or not self.capacitance)
        words += [f"{self.capacitance:.4g} pF"] * bool(self.capacitance)
        words += [f"{key} {x:.0%}" for key in ("correction", "prediction") if (x := getattr(self, key))]
        words += [f"lag {self.lag:.4g} µs"] * bool(self.correction)
        return ", ".join(words + ["leak subtracted"] * self.leak_subtracted)

    def checked(self) -> "WholeCell":
        """Refuse settings that no amplifier can have together."""
        for key in ("correction", "prediction"):
            if not 0 <= (fraction := getattr(self, key)) < 1:
                hint = f"; for {fraction:g}% give {fraction / 100:g} or '{fraction:g}%'" * (
                    1 < fraction < 100
                )
                raise InputError(f"`{key}` is a fraction from 0 to under 1, not {fraction:g}{hint}")
        for key, largest in _LARGEST.items():
            if not 0 <= getattr(self, key) <= largest or (key, self.lag) == ("lag", 0):
                raise InputError(
                    f"`{key}` cannot be {getattr(self, key):g} {UNITS[key]}; a usual one is {_EXAMPLES[key]}"
                )
        if not self.resistance and (self.capacitance or self.correction or self.prediction):
            raise InputError("the amplifier's series resistance is needed too, as in `resistance='6MOhm'`")
        if self.prediction and not self.capacitance:
            raise InputError(
                "prediction needs the amplifier's setting of the capacitance, as in `capacitance='11pF'`"
            )
        return self


def _setting(key: str, value: Any) -> Any:
    if key == "leak_subtracted":
        return check.flag(value, f"`{key}`")
    if key in UNITS:
        parts = _units.split_quantity(value) if isinstance(value, str) else (value, None)
        if not parts or not (parts[1] or parts[0] == 0):
            raise InputError(
                f"`{key}` needs a number with its unit, as in {_EXAMPLES[key]}, not {shown(value)}"
            )
        return float(
            f"{_units.quantity(value, UNITS[key], f'`{key}`', of=str(_units.kind(UNITS[key]))):.12g}"
        )
    if not isinstance(value, str):
        return check.number(value, f"`{key}`")
    try:
        return float(value.strip().removesuffix("%")) / (100 if value.strip().endswith("%") else 1)
    except ValueError:
        raise InputError(f"`{key}` must be a fraction, such as 0.8 or 80%, not {shown(value)}") from None


def make_whole_cell(base: WholeCell, **given: Any) -> WholeCell:
    """The `base` with the settings that a user gave, of which None is none."""
    return replace(base, **{key: _setting(key, x) for key, x in given.items() if x is not None}).checked()


def recorded(**settings: float) -> WholeCell | None:
    """What a file holds, without any number that cannot be a setting. None if that leaves nothing."""
    known = {key: float(f"{x:.6g}") for key, x in settings.items() if 1e-3 < x < _LARGEST.get(key, 1)}
    return replace(WholeCell(), **known) if known.keys() & {"resistance", "capacitance"} else None  # type: ignore[arg-type]
