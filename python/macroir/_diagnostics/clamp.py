"""Checks of the voltage clamp: what an ideal one ignores, and whether a circuit's sub-steps suffice."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import _units
from .._data.named import distinct_names
from .._data.recording import Recording
from .._data.schedule import CHUNK
from .._data.whole_cell import WholeCell
from .._errors import Notice, listed
from .._likelihood.circuit import circuit_for, voltages_of
from .._likelihood.compiled import CompiledLikelihood
from .._likelihood.macroscopic.prediction import Predictor
from .._likelihood.term import Trait

_NOTABLE_ERROR = 3.0  # mV
_NOTABLE_SHARE = 0.2  # of the time that the open probability takes for its range, at its fastest
_LARGE_CURRENT = 1.0  # nA


class ClampError(NamedTuple):
    """What an ideal clamp ignores in one recording. All but `current` are zero where they are not known."""

    name: str
    data: Recording
    panel: WholeCell | None
    current: float  # the largest, in nA
    voltage: float  # mV
    time_constant: float  # ms

    def __str__(self) -> str:
        lag = f", and follows it with a time constant of {self.time_constant:.2g} ms" * bool(
            self.time_constant
        )
        return f"the membrane is up to {self.voltage:.2g} mV from the command{lag}"


def clamp_errors(like: CompiledLikelihood) -> list[ClampError]:
    """For the recordings without a circuit, the worst first."""
    found = []
    for name, data in zip(distinct_names(like.data), like.data, strict=True):
        if not isinstance(data, Recording) or data._is_simulated or circuit_for(like.model, data):
            continue
        if _units.kind(unit := data.units.get("current", like.model.units["current"])) != "current":
            continue
        chunks = (s.current[i : i + CHUNK] for s in data._sweeps for i in range(0, len(s.current), CHUNK))  # type: ignore[index, arg-type]
        current = max(np.fmax.reduce(np.abs(x, dtype=float), initial=0) for x in chunks) * _units.factor(
            unit, "nA"
        )
        panel = data.whole_cell or data._recorded_whole_cell
        left = panel.resistance * (1 - panel.correction) if panel else 0
        lag = (
            panel.resistance * panel.capacitance * (1 - max(panel.correction, panel.prediction))
            if panel
            else 0
        )
        found.append(ClampError(name, data, panel, float(current), float(current * left), lag / 1000))
    return sorted(found, key=lambda error: (-error.voltage, -error.current))


def ideal_clamp_warnings(like: CompiledLikelihood, vector: np.ndarray) -> Iterator[Notice]:
    errors = clamp_errors(like)
    if bad := [e for e in errors if e.voltage > _NOTABLE_ERROR or _is_slow(like, vector, e)]:
        worst = bad[0]
        if worst.data.whole_cell or not (worst.panel and worst.panel.capacitance):
            cure = "Give the capacitance too, as in `capacitance='11pF'`, to model the circuit."
        else:
            cure = "Model the circuit with the file's settings: `with_whole_cell('file')`."
        cure += " The model then needs the voltage as a stimulus." * (not voltages_of(like.model))
        where = f" in {worst.name}" + f" (and less in {listed(e.name for e in bad[1:])})" * (len(bad) > 1)
        yield Notice(
            "series-resistance",
            f"This fit takes the clamp to be ideal, but with the amplifier's settings ({worst.panel}) "
            f"{worst}{where * (len(like.data) > 1)}. That distorts the rates and the conductance. {cure}",
        )
    unknown = [e for e in errors if not (e.data.whole_cell or e.voltage) and e.current > _LARGE_CURRENT]
    if unknown and voltages_of(like.model):
        yield Notice(
            "unknown-resistance",
            f"The current reaches {unknown[0].current:.2g} nA, so each MΩ of uncompensated series "
            f"resistance moves the membrane by {unknown[0].current:.2g} mV, which this fit ignores. Give the "
            "amplifier's settings, as in `resistance='6MOhm'`, `capacitance='11pF'` and `correction='80%'`, "
            "or `resistance=0` for an ideal clamp.",
        )


def _is_slow(like: CompiledLikelihood, vector: np.ndarray, error: ClampError) -> bool:
    """Whether the membrane follows steps of voltage too slowly for the fastest gating."""
    if not error.time_constant or not voltages_of(like.model):
        return False
    found = Predictor.of(like).prediction(vector)
    seen = ~np.isnan(found.current + found.mean)
    pairs = seen[1:] & seen[:-1] & (np.diff(found.sweep) == 0)
    if not pairs.any() or not np.ptp(found.stimuli[voltages_of(like.model)[0]]):
        return False
    # A step of the driving force changes the current at once, so the occupancies are what is timed.
    opened, lengths = (
        found.open_probability,
        found.duration[1:] * _units.factor(like.model.units["time"], "ms"),
    )
    speed = np.max(np.abs(np.diff(opened))[pairs] / lengths[pairs])
    return bool(error.time_constant * speed > _NOTABLE_SHARE * np.ptp(opened[seen]))


def substep_warnings(like: CompiledLikelihood, vector: np.ndarray) -> Iterator[Notice]:
    if like.has(Trait.CIRCUIT):
        yield from Predictor.of(like).substep_warnings(vector, variances=not like.has(Trait.LEAST_SQUARES))
