"""The update rule and its options."""

from dataclasses import dataclass, fields
from typing import Any

from .. import _checks as check
from .._errors import InputError, unknown
from .term import Trait

METHODS = {
    "clamp": Trait.CLAMPS | Trait.EIGENBASIS,
    "trust": Trait.NOT_A_DENSITY | Trait.MAY_SKIP_STEPS,
    "covariance": Trait.EIGENBASIS,
    "independent": Trait.NO_MEMORY,
    "logit": Trait.GRADIENT_BY_DIFFERENCES | Trait.MAY_SKIP_STEPS,
    "mean": Trait.LEAST_SQUARES,
    "hmm": Trait.WHOLE_CHANNELS,
}
FIRST_DWELL = ("initial", "flux")
LAST_DWELL = ("cut", "jump")
MOST_HALVINGS = 10
_TRUST_ONLY = ("p_min", "alpha_min", "score_rejected", "kappa")


@dataclass(frozen=True)
class Options:
    """The core's Options (filter/options.hpp), and the two settings for the ends of a dwell list."""

    method: str = "clamp"
    clip_eigenvalues: bool = False
    p_min: float = 1e-10
    alpha_min: float = 1e-3
    score_rejected: bool = True
    kappa: float = 0.0
    halvings: int = 0
    first_dwell: str = FIRST_DWELL[0]
    last_dwell: str = LAST_DWELL[0]
    predicts: bool = False  # This is for `Predictor`, whose method may have a circuit.
    rough: bool = False  # This is for searches, and users cannot set it.
    most_channels: int = 8  # This is for `idealize`, which may follow more than the method hmm.
    shortcuts: bool = True  # This is for tests.

    @property
    def ends(self) -> dict[str, Any]:
        return {"first_dwell": self.first_dwell, "last_dwell": self.last_dwell}

    @property
    def changed(self) -> dict[str, Any]:
        """The settings that differ from their defaults, apart from the method."""
        return {f.name: getattr(self, f.name) for f in fields(self)[1:] if getattr(self, f.name) != f.default}

    def idle(self, currents: bool, dwells: bool) -> list[str]:
        """The settings that were changed, but have no effect on data of these kinds."""
        changed = ["method"] * (self.method != Options.method) + list(self.changed)
        return [name for name in changed if not (dwells if name in self.ends else currents)]


def make_options(method: str, options: dict[str, Any], states: int) -> Options:
    check.choice(method, "method", METHODS)
    defaults = {
        field.name: field.default
        for field in fields(Options)
        if field.name not in ("method", "predicts", "rough", "most_channels", "shortcuts")
    }
    given: dict[str, Any] = {}
    for name, value in options.items():
        if name not in defaults:
            raise unknown("option", name, defaults)
        if name in _TRUST_ONLY and method != "trust":
            raise InputError(f"{name} is an option of the method 'trust', not of {method!r}")
        if name == "clip_eigenvalues" and value and method == "hmm":
            raise InputError("`clip_eigenvalues` is not an option of the method 'hmm'")
        if isinstance(defaults[name], str):
            given[name] = check.choice(value, name, FIRST_DWELL if name == "first_dwell" else LAST_DWELL)
        elif name == "halvings":
            given[name] = check.integer(value, "`halvings`", 0, MOST_HALVINGS)
        else:
            given[name] = (check.flag if isinstance(defaults[name], bool) else check.number)(value, name)
    chosen = Options(method, **given)
    if not 0 <= chosen.p_min < 1 / states:
        raise InputError(f"p_min must be at least 0 and below 1/{states}, not {chosen.p_min:g}")
    if not 0 <= chosen.alpha_min <= 1:
        raise InputError(f"alpha_min must be from 0 to 1, not {chosen.alpha_min:g}")
    if chosen.kappa < 0:
        raise InputError(f"kappa cannot be negative, as {chosen.kappa:g} is")
    return chosen
