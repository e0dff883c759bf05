"""Imports every current of some Myokit models, and compares it with the file's equations under voltage clamp.

    python bench/myokit_models.py FOLDER [WORD ...]

FOLDER holds .mmt files, such as those of github.com/myokit/models. With words, only the files whose names
have one are run. The reference shares nothing with the importer: Myokit writes the equations as NumPy code,
which is solved in long doubles from the file's initial values. It is kept in FOLDER for the next run.
"""

import functools
import re
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import myokit
import numpy as np
from myokit.formats.python import NumPyExpressionWriter

import macroir
from macroir import _native
from macroir._model.mmt import channel, kinetics

LEVELS = np.array([-80, *range(-120, 61, 5)], dtype=np.longdouble)  # in mV; the first is the holding level
TIMES = 0.05 * 4.0 ** np.arange(8)  # in ms
TOLERANCE = 1e-4  # of the largest current in each step
myokit.parse_model = functools.lru_cache(1)(myokit.parse_model)


class Writer(NumPyExpressionWriter):
    def _ex_number(self, number: Any) -> str:
        return f"numpy.longdouble({float(number)!r})"


def inputs(variable: Any, voltage: Any, found: dict) -> dict:
    """Add to `found` all that the variable's equation needs, in working order."""
    for other in sorted(variable.refs_to(True), key=str) + sorted(variable.refs_to(), key=str):
        if other not in found:
            if not other.is_state() and other is not voltage:
                inputs(other, voltage, found)
            found[other] = None
    return found


def moving_states(current: Any, voltage: Any) -> list:
    """Return the states that the current needs. Concentrations and the kinases that they drive are held."""
    states = [current]
    for state in states:
        for other in inputs(state, voltage, {}):
            if other.is_state() and other is not voltage and other not in states:
                has_unit = other.unit() is not None and any(other.unit().exponents())
                if not has_unit and not re.match(
                    r"(sodium|potassium|calcium)\.|camk\.(?!f_)|.*\.f_(ina|ikur)$", str(other).lower()
                ):
                    states.append(other)
    return states[1:]


def powers(matrices: np.ndarray, time: float, count: int) -> list[np.ndarray]:
    """Return exp(A t) for t = time, 4 time, 16 time and so on, by squaring exp(A t) - I."""
    halvings = max(0, int(np.log2(1 + time * np.nanmax(abs(matrices))))) + 12
    small, identity = matrices * time / 2**halvings, np.eye(matrices.shape[-1])
    step, results = small @ (identity + small / 2 @ (identity + small / 3)), []
    for index in range(-halvings, 2 * count - 1):
        if index >= 0 and index % 2 == 0:
            results.append(identity + step)
        step = 2 * step + step @ step
    return results


def reference(source: Any, current: Any, voltage: Any, mV: float, ms: float) -> np.ndarray:
    """Return the current at each level and time, or NaN if the equations are not linear in the states."""
    states, writer = moving_states(current, voltage), Writer()
    writer.set_lhs_function(lambda name: f"values[{name.var().qname()!r}]")
    needed: dict = {}
    for variable in [current, *states]:
        inputs(variable, voltage, needed)
    code = {v: compile(writer.ex(v.rhs()), "", "eval") for v in [*needed, current] if v is not voltage}

    def at(V: np.ndarray, x: np.ndarray, outputs: list) -> np.ndarray:
        values = {s.qname(): np.longdouble(s.initial_value(True)) for s in source.states()}
        values |= {s.qname(): x[..., i] for i, s in enumerate(states)} | {voltage.qname(): V[:, None] * mV}
        scope = {"numpy": np, "values": values}
        for variable in needed:
            if not variable.is_state() and variable is not voltage:
                values[variable.qname()] = eval(code[variable], scope)
        zeros = np.zeros((len(V), x.shape[-2], 1))
        return np.concatenate(
            [zeros + np.asarray(eval(code[v], scope))[..., None] for v in outputs] or [zeros[..., :0]], -1
        )

    def limit(x: np.ndarray, outputs: list) -> np.ndarray:
        """Where the value is that of neither side, it is at a 0/0, and the mean of the sides is taken."""
        below, middle, above = (at(LEVELS + step, x, outputs) for step in (-2e-5, 0, 2e-5))
        is_sound = np.isclose(middle, below, 2e-5, 0) | np.isclose(middle, above, 2e-5, 0)
        return np.where(is_sound, middle, (below + above) / 2)

    n = len(states)
    rows = limit(np.vstack([np.eye(n), np.zeros(n), np.linspace(0.2, 0.7, n)]).astype(np.longdouble), states)
    system = np.zeros((len(LEVELS), n + 1, n + 1), dtype=np.longdouble)
    system[:, :n, :n], system[:, n, :n] = rows[:, :n] - rows[:, [n]], rows[:, n]
    if (
        abs((np.append(np.linspace(0.2, 0.7, n), 1) @ system)[:, :n] - rows[:, -1])
        > 1e-5 * abs(rows).max(1, initial=0)
    ).any():
        return np.full((len(LEVELS), len(TIMES)), np.nan)
    rest = np.array([*(s.initial_value(True) for s in states), 1]) @ powers(system[0], 1e9 * ms, 1)[0]
    path = np.stack([rest @ step for step in powers(system, TIMES[0] * ms, len(TIMES))], 1)
    return limit(path[..., :n], [current])[..., 0].astype(float)


def imported(model: macroir.Model, mV: float, ms: float) -> np.ndarray:
    levels = LEVELS.astype(float) * mV
    rates = np.array([model.rate_matrix({"V": V}) for V in levels])
    scheme, values = model._scheme, model._vector()
    rest = _native.core.initial(scheme, values, levels[:1, None])[0]
    registers = _native.core.registers(scheme, values, levels[:, None])
    path = np.stack([rest @ step for step in powers(rates, TIMES[0] * ms, len(TIMES))], 1)
    currents = registers[:, [scheme.channels]] * registers[:, scheme.currents]
    return np.einsum("lts,ls->lt", path, currents) + registers[:, [scheme.baseline]]


def outcome(path: Path, source: Any, current: Any, voltage: Any) -> tuple[str, str]:
    mV = 1e-3 if voltage.unit() == myokit.units.V else 1.0
    ms = 1e-3 if source.time_unit() == myokit.units.s else 1.0
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = macroir.Model.load(path, current=current.qname(), channels=1)
    except macroir.InputError as error:
        return "refused", str(error).removeprefix(f"{path}: ")
    try:
        ours = imported(model, mV, ms)
    except (macroir.InputError, macroir._errors.Failure) as error:
        return "fails in use", str(error).removeprefix(f"{path}: ")
    if not np.isfinite(ours).all():
        return "fails in use", "the current is not finite"
    cache = path.with_suffix(f".{current.qname()}.npy")
    if not cache.exists():
        np.save(cache, reference(source, current, voltage, mV, ms))
    expected = np.load(cache)
    errors = abs(ours - expected).max(1) / (abs(expected).max(1) + 1e-6 * abs(expected).max() + 1e-300)
    if not errors.max() <= TOLERANCE:
        return "differs", f"by {errors.max():.2g} at {LEVELS[errors.argmax()]:g} mV"
    codes = [getattr(warning.message, "code", "") for warning in caught]
    return "agrees", " ".join(code for code in codes if code in ("myokit-guard", "myokit-total"))


def main(folder: str, *words: str) -> None:
    counts = Counter[str]()
    for path in sorted(Path(folder).glob("*.mmt")):
        if words and not any(word in path.name for word in words):
            continue
        try:
            text = re.split(r"^\[\[(?:protocol|script)\]\]", path.read_text("utf-8"), flags=re.MULTILINE)[0]
            source = myokit.parse_model(text)
            voltage = channel.find_voltage(source)
        except (myokit.MyokitError, macroir.InputError):
            counts["files that Myokit cannot read, or without a voltage"] += 1
            continue
        # These are the currents that the importer offers.
        gating = [state for state in source.states() if kinetics.is_gating(state, voltage)]
        counts["models"] += 1
        for current in channel._currents(source.variables(), gating, voltage):
            verdict, detail = outcome(path, source, current, voltage)
            counts[verdict] += 1
            if detail:
                print(f"{path.name} {current.qname()} {verdict}: {detail}", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main(*sys.argv[1:])
