"""Says which entry of a model has an impossible value. The C++ core knows only indices, and no names.

Entries that depend on no stimulus are checked at once, and the others when data give the stimuli.
"""

from collections.abc import Sequence

import numpy as np

from .._errors import Failure, shown
from .entries import Mistakes, place_of
from .expression import Expression
from .program import Scheme
from .sections import CELL_KEYS, NOISE_TERMS, RECORDING_KEYS, Sections

_TINY = np.finfo(float).tiny
_LEAST = {"current": -np.inf, "baseline": -np.inf, "channels": _TINY}  # The least of all others is zero.


def reason(failure: Failure, model: Sections, levels: np.ndarray | None = None) -> str:
    """Say what went wrong, and in which entry of the model.

    `levels` has a row for each combination of stimuli, and `failure.level` is an index into it.
    """
    if failure.text:
        return failure.text
    at = ""
    if levels is not None and failure.level >= 0 and model.stimuli:
        pairs = zip(model.stimuli.items(), levels[failure.level], strict=True)
        at = " at " + ", ".join(f"{name} = {value:g} {unit}".strip() for (name, unit), value in pairs)
    value = f"{failure.value:g}" if failure.value == failure.value else "undefined"
    problem = "cannot be negative" if failure.value < 0 else "must be finite"
    state = model.states[failure.index] if 0 <= failure.index < len(model.states) else ""

    def entry(place: str, expression: object, rule: str) -> str:
        said = f"{shown(expression)} is {value}" if isinstance(expression, str) else f"it is {value}"
        return f"{place}: {said}{at}, but {rule}"

    match failure.cause:
        case "rate":
            key = list(model.rates)[failure.index]
            # With parts, the file has no such line under [rates].
            place = f"{'the rate' if model.parts else '[rates]'} {shown(key)}"
            return entry(place, model.rates[key], f"a rate {problem}")
        case "current":
            return entry(place_of("[currents]", state), model.currents.get(state), "a current must be finite")
        case "open_noise":
            return entry(
                place_of("[open_noise]", state), model.open_noise.get(state), f"a variance {problem}"
            )
        case key if key in RECORDING_KEYS:
            rules = {
                "channels": "it must be positive and finite, and from 1 to 1e15 in a simulation",
                "baseline": "it must be finite",
            }
            return entry(
                f"[recording] {key}", model.recording.get(key), rules.get(key, f"a variance {problem}")
            )
        case "slow_noise" | "rising_noise":
            key = NOISE_TERMS[failure.cause][failure.other]
            rule = "a time must be positive and finite" if key == "time" else f"the {key} {problem}"
            term = model.recording[failure.cause][failure.index]
            return entry(f"[recording] {failure.cause}[{failure.index}] {key}", term[key], rule)
        case "rising_time":
            return entry(
                f"[recording] rising_noise[{failure.index}] time",
                model.recording["rising_noise"][failure.index]["time"],
                "that is under a millionth of the low-pass filter's time constant, too short to compute with",
            )
        case "occupancy" if state:
            return entry(
                f"[initial] occupancy {state}", model.initial["occupancy"].get(state), f"a fraction {problem}"
            )
        case "occupancy":
            hint = "; a line gives its fraction to each of the states that it selects" if model.parts else ""
            return f"[initial] occupancy: the fractions add up to {value}, not 1{hint}"
        case "equilibrium":
            return (
                f"the equilibrium{at} is not unique: states {state} and {model.states[failure.other]} never "
                "reach each other; under [initial], give equilibrium_without = [states] or an occupancy"
            )
        case "cell":
            key = CELL_KEYS[failure.index]
            rule = (
                "must be positive and finite"
                if failure.index < 2
                else problem
                if key == "leak"
                else "must be finite"
            )
            return entry(f"[cell] {key}", model.cell.get(key), f"it {rule}")
        case "overcompensated":
            return (
                f"[cell] resistance is {value} MΩ, and the amplifier corrects for that much or more, so the "
                "clamp would oscillate; give a larger one, or check `resistance` and `correction`"
            )
        case "membrane_voltage":
            return f"the membrane's voltage runs off to {value} mV{at}; check the units of the model"
        case "escapes_clamp":
            return (
                f"the current escapes the clamp within one sub-step{at}, with the membrane at {value} mV; "
                "the sub-steps must be shorter, so raise `halvings`"
            )
        case "whole_channels":
            rule = "the method 'hmm' needs a whole number from 1 to 8. With more, use the method 'clamp'"
            return entry("[recording] channels", model.recording.get("channels"), rule)
        case "patch_states":
            return (
                f"{failure.other} channels of this scheme make {failure.value:,.0f} patch states and "
                f"{failure.index:,} levels, but the method 'hmm' takes at most 1,500 and 200; use a scheme "
                "with fewer states or sublevels, a patch with fewer channels, or the method 'clamp'"
            )
        case "too_fast":
            return f"the rates{at} are too fast to compute with: rate times duration is {value}"
        case "too_many_events":
            return (
                f"simulating one interval{at} would take about {value} transitions; "
                "use fewer channels or slower rates"
            )
        case "gradient":
            return f"the derivative by {list(model.parameters)[failure.index]} is not finite"
    # What remains is a failure of the filter itself, whose indices are a sweep and an interval.
    return (
        f"sweep {failure.index}, from interval {failure.other}: "
        "the predicted variance is zero or the numbers overflow; "
        "check that the model has instrument noise and that its currents are in the right unit"
    )


def check_constants(
    model: Sections,
    scheme: Scheme,
    value: np.ndarray,
    part_entries: Sequence[tuple[str, Expression]],
    mistakes: Mistakes,
) -> None:
    """Note each entry whose value is impossible. `value` holds the registers, at any level of the stimuli."""
    was_sound = not mistakes

    def invalid(registers: np.ndarray, least: float = 0) -> list[int]:
        wrong = np.flatnonzero(~(np.isfinite(value[registers]) & (value[registers] >= least)))
        return [int(index) for index in wrong if not scheme.driven(registers[index])]

    faulty_parts = invalid(scheme.part_entries)
    for index in faulty_parts:
        (place, expression), number = part_entries[index], value[scheme.part_entries[index]]
        said = shown(expression) if isinstance(expression, str) else "it"
        mistakes.add(f"{place}: {said} is {number:g}, but it must be finite and cannot be negative")
    groups = {} if faulty_parts else {"rate": scheme.transitions[:, 2]}
    groups |= {"current": scheme.currents, "open_noise": scheme.open_noise, "occupancy": scheme.occupancy}
    groups |= {key: np.array([getattr(scheme, key)]) for key in RECORDING_KEYS if key in model.recording}
    for cause, registers in groups.items():
        indices = invalid(registers, _LEAST.get(cause, 0))
        # With parts, one line of the file may have made all of these entries.
        for index in indices[:1] if model.parts else indices:
            mistakes.add(reason(Failure(cause, value[registers[index]], index=index), model))
    for cause in NOISE_TERMS:
        for column, least in enumerate((0, _TINY)):
            registers = getattr(scheme, cause)[:, column]
            for term in invalid(registers, least):
                mistakes.add(reason(Failure(cause, value[registers[term]], index=term, other=column), model))
    for index, register in enumerate(scheme.cell):
        if register >= 0 and invalid(np.array([register]), [_TINY, _TINY, 0, *[-np.inf] * 3][index]):
            mistakes.add(reason(Failure("cell", value[register], index=index), model))
    total = sum(value[scheme.occupancy].tolist())
    if was_sound and len(scheme.occupancy) and not invalid(scheme.occupancy) and abs(total - 1) > 1e-5:
        mistakes.add(reason(Failure("occupancy", total), model))
