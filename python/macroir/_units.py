"""Units, and their conversion. A unit that is not known here converts only to itself.

Letter case counts where it tells two units apart: nS is not ns, and MOhm is not mOhm. Elsewhere it is
ignored, since no recording is in megavolts or petaamperes.
"""

import math
import re
from contextlib import suppress

from ._checks import number, positive
from ._errors import InputError, shown

_POWERS = {"": 0, "k": 3, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15}
_WORDS = {"milli": -3, "micro": -6, "nano": -9, "pico": -12, "femto": -15}
_Units = dict[str, tuple[str, int]]  # for each spelling, what it measures and its size


def _prefixed(kind: str, prefixes: dict[str, int], *bases: str) -> _Units:
    """Sizes are whole multiples of the femto unit, so that a ratio of two is rounded only once."""
    return {prefix + base: (kind, 10 ** (power + 15)) for base in bases for prefix, power in prefixes.items()}


_ANY_CASE: _Units = {
    **_prefixed("time", _POWERS | _WORDS, "s", "sec", "secs", "second", "seconds"),
    "min": ("time", 60 * 10**15),
    "h": ("time", 3600 * 10**15),
    **_prefixed("current", _POWERS | _WORDS, "a", "amp", "amps", "ampere", "amperes"),
    # A current density has the size of the current through 1 pF, so that pA/pF is converted like pA.
    **_prefixed("current density", {"pa/p": -12, "na/p": -9, "na/n": -12, "ua/u": -12, "a/": -12}, "f"),
    **_prefixed("voltage", _POWERS | _WORDS, "v", "volt", "volts"),
    **_prefixed("concentration", _POWERS | _WORDS, "m", "molar", "mol/l"),
    **_prefixed("conductance", {"": 0} | _WORDS, "siemens"),
    **_prefixed("capacitance", _POWERS | _WORDS, "f", "farad", "farads"),
    **_prefixed("resistance", {"": 0, "k": 3, "kilo": 3, "mega": 6, "g": 9, "giga": 9}, "ohm", "ohms", "ω"),
}
# These come first. "mohm" is in neither table, because whoever types it rarely means milliohms.
_EXACT_CASE: _Units = {
    **_prefixed("conductance", _POWERS, "S"),
    **_prefixed("resistance", {"M": 6}, "Ohm", "Ohms", "ohm", "ohms", "OHM", "OHMS", "Ω"),
    **_prefixed("resistance", {"m": -3}, "Ohm", "Ohms", "Ω"),
}
_MISTYPED_TIMES = ("S", "mS", "uS")  # These are times wherever a conductance cannot be meant.
_EXAMPLES = {
    "time": "s or ms",
    "current": "pA or nA",
    "current density": "pA/pF",
    "voltage": "mV",
    "concentration": "uM",
    "conductance": "nS",
    "capacitance": "pF",
    "resistance": "MOhm",
}
UNNAMED_LIGAND = "concentration"  # the stimulus of a table that gives concentrations, but not of what
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6}
_QUANTITY = re.compile(r"\s*([-+]?(?:inf|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?))\s*(\S*)\s*")
# East Asian keyboards type full-width letters and brackets. This table translates them to ASCII.
_FULL_WIDTH_TO_ASCII = {0xFF00 + code: 0x20 + code for code in range(1, 0x5F)}


def _spelled(unit: str | None) -> str:
    """The unit with "u" for micro, and with one character for the two that Unicode has for the ohm."""
    plain = (unit or "").translate(_FULL_WIDTH_TO_ASCII).strip().replace("\N{OHM SIGN}", "Ω")
    return re.sub("(?:^|(?<=/))μ", "u", plain, flags=re.IGNORECASE)


def _meanings(unit: str | None) -> dict[str, int]:
    """The unit's size for each kind of quantity that it can measure, beginning with the proper one."""
    spelled = _spelled(unit)
    exact, any_case = _EXACT_CASE.get(spelled), _ANY_CASE.get(spelled.casefold())
    return dict(filter(None, [exact, any_case if not exact or spelled in _MISTYPED_TIMES else None]))


def kind(unit: str | None) -> str | None:
    """What a unit measures, such as "time" or "current", or None if the unit is not known."""
    return next(iter(_meanings(unit)), None)


def can_measure(unit: str | None, expected: str) -> bool:
    """Whether the unit suits a quantity that is known to be of this kind, as S does in "Time (S)"."""
    return expected in _meanings(unit) or (expected == "current" and is_current(unit))


def needs_no_brackets(word: str) -> bool:
    """Whether this word is a unit even at the end of a name. The F of "dF/F" and the f of "I_f" are none."""
    return kind(word) not in (None, "capacitance", "resistance")


def is_current(unit: str | None) -> bool:
    """Whether this is a unit of current or of current density."""
    return kind(unit) in ("current", "current density")


def require_kind(unit: str, expected: str) -> None:
    if not can_measure(unit, expected):
        what = f"a unit of {kind(unit)}" if kind(unit) else "not a known unit"
        raise InputError(
            f"{shown(unit)} is {what}; a unit of {expected} is needed, such as {_EXAMPLES[expected]}"
        )


def factor(source: str | None, target: str | None) -> float:
    """The factor that converts a number from the unit `source` to `target`. It is 1 if either is None."""
    if source is None or target is None or same(source, target):
        return 1.0
    if not (targets := _meanings(target)):
        raise InputError(f"{shown(source)} cannot be converted to {shown(target)}")
    expected = next((name for name in targets if can_measure(source, name)), next(iter(targets)))
    require_kind(source, expected)
    sizes = _meanings(source)
    return (sizes.get(expected) or sizes["current density"]) / targets[expected]


def same(a: str, b: str) -> bool:
    """Whether two spellings, such as "ms" and "msec", can be the same unit."""
    if kind(a) or kind(b):
        return bool(_meanings(a).items() & _meanings(b).items())
    a, b = _spelled(a), _spelled(b)
    is_milli_and_mega = {a[:1], b[:1]} == {"m", "M"} and a[1:] == b[1:]
    return a.casefold() == b.casefold() and not is_milli_and_mega


def split_header(header: str) -> tuple[str, str | None]:
    """Split a column header such as `current (nA)`, `time [ms]` or `time / ms` into its name and unit.

    Acquisition programs write "??" for no unit.
    """
    header = " ".join(header.translate(_FULL_WIDTH_TO_ASCII).split())
    if header.endswith((")", "]")):
        start = header.rfind("(" if header.endswith(")") else "[")
        if start >= 0:
            return header[:start].strip(), header[start + 1 : -1].strip(" ?") or None
    name, slash, unit = header.rpartition("/")
    return (name.strip(), unit.strip()) if slash and needs_no_brackets(unit) else (header, None)


def split_suffix(name: str) -> tuple[str, str | None]:
    """Split a name that ends in a known unit without brackets, such as `V_mV` or `ATP in uM`."""
    match = re.fullmatch(r"(.*?[^ _])(?:[ _]in)?[ _](pA_pF|[^ _]+)", name[:200])
    # The m of V_m stands for the membrane, the a of Ca_a for a name, and the Na of I_Na for sodium. As units
    # they are written M, A and nA.
    if match and needs_no_brackets(unit := match[2].replace("_", "/")) and unit not in ("m", "a", "h", "Na"):
        return match[1], unit
    return name, None


def split_quantity(text: str) -> tuple[float, str | None] | None:
    """Split text such as "-40 mV" or "10" into its number and known unit. Any other text gives None."""
    match = _QUANTITY.fullmatch(text[:100])
    return (float(match[1]), match[2] or None) if match and (not match[2] or kind(match[2])) else None


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def quantity(value: object, unit: str | None, what: str, *, of: str, finite: bool = True) -> float:
    """A quantity `of` one kind in `unit`, from a number in that unit or from text such as "5 ms"."""
    if isinstance(value, str):
        match = _QUANTITY.fullmatch(value[:100])
        if not match or (match[2] and not can_measure(match[2], of)):
            example = f"0.5 or 5{_EXAMPLES[of].split()[-1]}"
            raise InputError(f"{what} must be a {of}, such as {example}, not {shown(value)}")
        if match[2] and unit is None:
            raise InputError(
                f"{what} is {shown(value)}, but the recording's {of} has no unit; give a plain number"
            )
        value = float(match[1]) * factor(match[2] or None, unit)
    if math.isnan(result := number(value, what, finite=finite)):
        raise InputError(f"{what} must be a {of}, not nan")
    return result


def instant(value: object, unit: str | None, what: str) -> float:
    """A time in `unit`, from a number in that unit or from text such as "5 ms". It may be infinite."""
    return quantity(value, unit, what, of="time", finite=False)


def length(value: object, unit: str | None, what: str) -> float:
    """A length of time, given as for `instant`. It must be positive and finite."""
    return positive(instant(value, unit, what), what)


def frequency(value: object, what: str) -> float:
    """A positive frequency in Hz, from a number in Hz or from text such as "2 kHz"."""
    hertz = math.nan
    if not isinstance(value, str):
        with suppress(InputError):
            hertz = number(value, what)
    # Letter case is ignored, but mHz is not taken for MHz.
    elif (match := _QUANTITY.fullmatch(value[:100])) and match[2] != "mHz":
        # Rounding makes "2.01 kHz" the same number as 2010.
        hertz = float(f"{float(match[1]) * _HERTZ.get(_spelled(match[2]).casefold(), math.nan):.15g}")
    if not 1e-100 < hertz < 1e100:
        raise InputError(f"{what} must be a positive frequency, such as 2000 or 2kHz, not {shown(value)}")
    return hertz


def format_frequency(hertz: float) -> str:
    return f"{hertz / 1000:g} kHz" if hertz >= 1000 else f"{hertz:g} Hz"
