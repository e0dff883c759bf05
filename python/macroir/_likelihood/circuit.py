"""Joins a model's [cell] and a recording's front panel into the circuit that the core needs."""

from dataclasses import dataclass, replace

from .. import _units
from .._data.recording import Recording
from .._data.whole_cell import WholeCell
from .._errors import InputError, listed, within
from .._model.model import Model

METHODS = ("clamp", "covariance", "mean")


@dataclass(frozen=True)
class Circuit:
    """The core's Circuit (tables/layout.hpp)."""

    panel: WholeCell
    voltage: int
    millivolt: float
    microsecond: float
    megaohm: float


def voltages_of(model: Model) -> list[str]:
    return [name for name, unit in model.stimuli.items() if _units.kind(unit) == "voltage"]


def circuit_for(model: Model, data: Recording) -> Circuit | None:
    """None for an ideal clamp. A resistance alone makes no circuit, but lets a fit say what it ignores."""
    panel = data.whole_cell or WholeCell()
    if not (model.cell or panel.capacitance):
        return None
    with within(data._source):
        for key, example in (("resistance", "6MOhm"), ("capacitance", "11pF")):
            if key not in model.cell and not getattr(panel, key):
                raise InputError(
                    f"the model has a [cell], but its {key} is not known; give it there, or give the "
                    f"amplifier's setting, as in `{key}={example!r}`"
                )
    with within(model._source or model.name):
        if len(voltages := voltages_of(model)) != 1:
            raise InputError(
                'a series resistance needs one stimulus that is the voltage, as in V = "mV" under [stimuli], '
                f'and currents that depend on it, as in "g * (V - E)"; '
                f"the stimuli are: {listed(model.stimuli)}"
            )
        if _units.kind(model.units["current"]) != "current":
            raise InputError("a series resistance needs a current in a unit such as pA, and not a density")
    return Circuit(
        replace(panel, leak_subtracted=panel.leak_subtracted or data._leak_subtracted),
        voltage=list(model.stimuli).index(voltages[0]),
        millivolt=_units.factor("mV", model.stimuli[voltages[0]]),
        microsecond=_units.factor("us", model.units["time"]),
        megaohm=_units.factor(model.units["current"], "nA"),
    )


def with_ideal_clamp(model: Model, data: Recording) -> tuple[Model, Recording]:
    """The same channels and protocol without the circuit."""
    return Model._restore(model.to_dict() | {"cell": {}}), data._with(whole_cell=None)
