"""Turns a graph into a model of the data, and a fitted model back into a graph."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import _units
from ..._data.base import schedules, stimulus_names
from ..._data.named import identities
from ..._data.recording import Recording
from ..._errors import InputError, listed, warn
from ..._likelihood.compiled import CompiledLikelihood, Data
from ..._likelihood.macroscopic.add_noise import add_noise
from ..._likelihood.macroscopic.term import converted
from ..._likelihood.options import Options
from ..._model.expression import names_in
from ..._model.model import Model
from .graphs import Graph, Rate, state_names

# The default priors. A rate's has its median in the middle of those that the data can show.
RATE_GSD, OTHER_GSD, SLOPE_SD = 20, 10, 0.05
_BEYOND, _STEEPEST = math.log(1e5), 0.3  # the bounds: beyond the visible rates, and per mV


@dataclass(frozen=True, eq=False)
class Setting:
    """What all the schemes of a search share.

    Attributes
    ----------
    description
        A model with one shut and one open state, and no rates.
    extras
        For each term that the search may add to the instrument, its parameters and its entries under
        [recording], or "open_noise".
    ligand, voltage
        The name of that stimulus if it varies, with its usual level.
    visible
        The logarithms of the slowest and the fastest rate that the data can show.
    """

    description: dict[str, Any]
    extras: dict[str, tuple[dict[str, Any], dict[str, Any]]]
    ligand: tuple[str, float] | None
    voltage: tuple[str, float] | None
    visible: tuple[float, float]

    @property
    def millivolt(self) -> float:
        return _units.factor("mV", self.description["stimuli"][self.voltage[0]]) if self.voltage else 1

    def model(self, graph: Graph, extras: Sequence[str] = (), name: str | None = None) -> Model:
        names, base = state_names(graph), self.description
        parameters: dict[str, Any] = {}
        rates, recording = {}, dict(base["recording"])
        tree = {frozenset(step) for step in graph.tree()}
        for i, j in itertools.combinations(names, 2):
            pair = [step for step in ((i, j), (j, i)) if step in graph.rates]
            # A loop's charges add up to zero, so its balanced rate must be one that may have a charge.
            balanced = max(pair[::-1], key=lambda step: graph.rates[step].slope is not None, default=None)
            for step in pair:
                arrow, label = " -> ".join(names[s] for s in step), "_".join(names[s] for s in step)
                if step == balanced and frozenset(step) not in tree:
                    rates[arrow] = "?"
                else:
                    rates[arrow], own = self._rate(graph.rates[step], label)
                    parameters |= own
        parameters |= base["parameters"]
        for extra in extras:
            parameters, recording = parameters | self.extras[extra][0], recording | self.extras[extra][1]
        entries = {"currents": base["currents"]["O"], "open_noise": base["open_noise"].get("O")}
        entries["open_noise"] = recording.pop("open_noise", entries["open_noise"])
        opened = [name for state, name in names.items() if graph.is_open[state]]
        by_state = {key: dict.fromkeys(opened if entry else (), entry) for key, entry in entries.items()}
        changed = {
            "states": list(names.values()),
            "parameters": parameters,
            "rates": rates,
            "recording": recording,
        }
        return Model._restore(base | changed | by_state | {"name": name or " ".join(names.values())})

    def _rate(self, rate: Rate, label: str) -> tuple[str, dict[str, Any]]:
        """Its expression and its parameters."""
        text, per, unit = f"k_{label}", 1.0, self.description["units"]["time"]
        if rate.binds > 0 and self.ligand:
            text, per = f"{text} * {self.ligand[0]}", self.ligand[1]
            unit = f"({self.description['stimuli'][self.ligand[0]]} {unit})"
        low, high, median = (
            float(f"{math.exp(x) / per:.1g}")
            for x in (self.visible[0] - _BEYOND, self.visible[1] + _BEYOND / 2, sum(self.visible) / 2)
        )
        value = float(np.clip(math.exp(min(rate.log, 600)) / per, low, high))
        prior = {"median": median, "gsd": RATE_GSD}
        parameters = {
            f"k_{label}": {"value": value, "bounds": [low, high], "prior": prior, "unit": f"1/{unit}"}
        }
        if rate.slope is not None and self.voltage:
            (name, middle), steepest = self.voltage, _STEEPEST / self.millivolt
            text += f" * exp(b_{label} * ({name} {'+-'[middle > 0]} {abs(middle):g}))"
            parameters[f"b_{label}"] = {
                "value": float(np.clip(rate.slope, -_STEEPEST, _STEEPEST)) / self.millivolt,
                "scale": "linear",
                "bounds": [-steepest, steepest],
                "prior": {"mean": 0, "sd": SLOPE_SD / self.millivolt},
                "unit": f"1/{self.description['stimuli'][name]}",
            }
        return text, parameters

    def rates_of(self, model: Model, vector: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The logarithms of a model's rates, their slopes per mV, and their orders in the ligand: (3, K, K).

        `others` has a level for each stimulus, which those that do not vary keep.
        """
        levels, columns = np.tile(others, (3, 1)), list(model.stimuli)
        if self.voltage:
            levels[:, columns.index(self.voltage[0])] = self.voltage[1] + np.array([0, self.millivolt, 0])
        if self.ligand:
            levels[:, columns.index(self.ligand[0])] = self.ligand[1] * np.array([1, 1, math.e])
        logs = np.log(np.maximum(model._rate_matrices(vector, levels), 1e-300))
        return np.array([logs[0], logs[1] - logs[0], logs[2] - logs[0]])


def _levels(data: Sequence[Data]) -> dict[str, tuple[str, np.ndarray]]:
    """Each stimulus that all the data have: its unit, and its levels."""
    found = {}
    for name in stimulus_names(data[0]):
        unit, levels = data[0].units.get(name), []
        for item in data:
            if name not in (names := stimulus_names(item)):
                raise InputError(
                    f"only some of the data have the stimulus {name}; give it to all (`stimuli`)"
                )
            own = (
                [s.levels[:, names.index(name)] for s in schedules(item)]
                if isinstance(item, Recording)
                else [item.stimuli[name]]
            )
            levels.append(np.concatenate(own) * _units.factor(item.units.get(name), unit))
        found[name] = unit or "", np.unique(np.concatenate(levels))
    return found


def _visible(data: Sequence[Data], unit: str) -> tuple[float, float]:
    longest, briefest = [], []
    for item in data:
        factor = _units.factor(item.units.get("time"), unit)
        lengths = item.duration[~np.isnan(item.current)] if isinstance(item, Recording) else item.duration
        whole = lengths.sum() / len(item) if isinstance(item, Recording) else np.quantile(lengths, 0.999)
        longest.append(factor * whole)
        briefest.append(factor * np.quantile(lengths[lengths > 0], 0.02))
    return -math.log(max(longest)), -math.log(min(briefest))


def _free(value: float, **more: Any) -> dict[str, Any]:
    value = float(f"{value:.2g}")
    return {"value": value, "prior": {"median": value, "gsd": OTHER_GSD}} | more


def _linear(value: float, sd: float, **more: Any) -> dict[str, Any]:
    prior = {"mean": float(f"{value:.2g}"), "sd": float(f"{sd:.2g}")}
    return {"value": prior["mean"], "scale": "linear", "prior": prior} | more


def _from_data(data: Sequence[Data], stimuli: dict[str, str], voltage: str | None, method: str) -> Model:
    """The channel's current and the plainest instrument, with values that suit the data."""
    recordings = [item for item in data if isinstance(item, Recording)]
    units = {
        "time": data[0].units.get("time", "s"),
        "current": (recordings or data)[0].units.get("current", "pA"),
    }
    model = Model(
        states=["C", "O"], units=units, stimuli=stimuli, currents={"O": 1}, initial={"occupancy": {"C": 1}}
    )
    if not recordings:
        return model
    current = converted(model, recordings, "current")
    seen, local = (
        ~np.isnan(current),
        {"local": "cell"} if len({i.cell for i in identities(recordings)}) > 1 else {},
    )
    peak = max(np.quantile(current[seen], [0.01, 0.99]), key=abs) or 1.0
    parameters = {"N": _free(1000, fixed=method == "mean" and not local, **local)}
    if voltage:
        V = np.concatenate(
            [r.stimuli[voltage] * _units.factor(r.units.get(voltage), stimuli[voltage]) for r in recordings]
        )[seen]
        # The reversal potential is where the current's sign is best told from the voltage's.
        trials, sd = (
            np.linspace(V.min() - np.ptp(V) / 2, V.max() + np.ptp(V) / 2, 81),
            50 * _units.factor("mV", stimuli[voltage]),
        )
        agreement = np.array([np.sum(current[seen] * np.sign(V - E)) for E in trials])
        E = np.median(trials[agreement >= agreement.max() - 0.003 * np.abs(current[seen]).sum()])
        size = np.quantile(np.abs(current[seen]) / np.maximum(np.abs(V - E), sd / 2), 0.99)
        name, text, parameters["E"] = "g", f"g * ({voltage} - E)", _linear(E, sd, unit=stimuli[voltage])
    else:
        name, text, size = "i", "i" if peak > 0 else "-i", abs(peak)
    parameters[name] = _free(size / 700, fixed=method == "mean" and bool(local))
    changed = {"parameters": parameters, "currents": {"O": text}, "recording": {"channels": "N"}}
    return add_noise(Model(**model.to_dict() | changed), recordings, "white")


def _from_start(start: Model) -> Model:
    """The start's current and instrument, with the parameters that these need."""
    description, opened = start.spelled_out().to_dict(), list(start.currents)
    if (
        not opened
        or len({str(start.currents[state]) for state in opened}) > 1
        or set(start.classes) != {"0", "1"}
    ):
        raise InputError(
            f"{start.name}: the search needs open states that all have the same current, and no [classes]"
        )
    for key in ("currents", "open_noise"):
        description[key] = {"O": entry} if (entry := description.get(key, {}).get(opened[0])) else {}
    description |= {"states": ["C", "O"], "rates": {}, "classes": {}, "initial": {"occupancy": {"C": 1}}}
    scheme = Model._restore(description)._scheme
    registers = np.hstack(
        [
            *(getattr(scheme, key) for key in ("currents", "open_noise", "cell", "channels", "baseline")),
            scheme.white_noise,
            scheme.constant_noise,
            scheme.sample_noise,
            scheme.slow_noise.ravel(),
            scheme.rising_noise.ravel(),
        ]
    ).astype(int)
    used = list(itertools.compress(start.parameters, scheme.parameters_behind(registers[registers >= 0])))
    parameters = {name: description["parameters"][name] for name in used}
    for name in used:
        if not ((old := start.parameters[name]).fixed or old.prior):
            prior = (_free(old.value) if old.scale == "log" else _linear(old.value, abs(old.value) or 1))[
                "prior"
            ]
            parameters[name] = (
                parameters[name] if isinstance(parameters[name], dict) else {"value": old.value}
            ) | {"prior": prior}
    derived: dict[str, Any] = {}
    for _ in description.get("derived", ()):
        derived = {
            n: e
            for n, e in description["derived"].items()
            if set(names_in(e)) <= {*used, *start.stimuli, *derived}
        }
    return Model._restore(description | {"parameters": parameters, "derived": derived})


def _extras(base: Model, data: Sequence[Data], is_users: bool) -> dict[str, tuple[dict, dict]]:
    """What may look like states. A user's own instrument gets no further baseline or white noise."""
    recordings, found = [item for item in data if isinstance(item, Recording)], {}
    if not recordings:
        return {}
    others = {} if base.recording.get("slow_noise") else {"drift": add_noise(base, recordings, "slow")}
    if max(map(len, recordings)) > 3 and "run_down" not in base.parameters:
        others["run-down"] = base.with_run_down()
    white = list(add_noise(base, recordings, "rising").values.values())[-2]  # the size of the fast noise
    if not base.open_noise:  # It would pass for a flickering state.
        found["open noise"] = {"open_intensity": _free(white / 100)}, {"open_noise": "open_intensity"}
    if not is_users:
        if all(item.lowpass for item in recordings):
            others["sample noise"] = add_noise(base, recordings, "sample")
        spread = float(np.nanstd(converted(base, recordings, "current")))
        local = {"local": base.parameters["N"].local}
        found["baseline"] = (
            {"baseline": _linear(0, spread / 3, unit=base.units["current"], **local)},
            {"baseline": "baseline"},
        )
        if np.ptp(lengths := converted(base, recordings, "duration")) > np.median(lengths) / 2:
            found["constant noise"] = (
                {"nu2": _free(white / np.median(lengths) / 10)},
                {"constant_noise": "nu2"},
            )
    for extra, model in others.items():
        description = model.to_dict()
        found[extra] = (
            {name: entry for name, entry in description["parameters"].items() if name not in base.parameters},
            {
                key: entry
                for key, entry in description["recording"].items()
                if entry != base.to_dict()["recording"].get(key)
            },
        )
    return found


def make_setting(data: Sequence[Data], start: Model | None, method: str) -> tuple[Setting, Graph | None]:
    """The setting, and the graph of the start if there is one."""
    if start is None:
        levels = _levels(data)
    else:
        like = CompiledLikelihood(start, data, Options(method))
        columns = np.concatenate([term.levels for term in like.terms]).T
        levels = {
            name: (unit, np.unique(x)) for (name, unit), x in zip(start.stimuli.items(), columns, strict=True)
        }
    voltages = [name for name, (unit, _) in levels.items() if _units.kind(unit) == "voltage"]
    # A recorded voltage has some noise even if it is steady.
    moving = [name for name in voltages if np.ptp(levels[name][1]) > 5 * _units.factor("mV", levels[name][0])]
    ligands = [name for name, (_, x) in levels.items() if len(x) > 1 and name not in voltages]
    if len(ligands) > 1 or len(moving) > 1:
        raise InputError(
            f"the search takes one ligand and one voltage, but these all vary: {listed(ligands + moving)}. "
            "Choose data in which the others are constant, or write the schemes yourself and compare them"
        )
    if ligands and levels[ligands[0]][1].min() < 0:
        raise InputError(
            f"{ligands[0]} is negative, so it is no ligand; if it is the voltage, state its unit (`units`)"
        )
    if start is None:
        has_circuit = any(isinstance(item, Recording) and item.whole_cell for item in data)
        voltage = next(iter(voltages if has_circuit else moving), None)
        base = _from_data(
            data, {name: levels[name][0] for name in [*ligands, *filter(None, [voltage])]}, voltage, method
        )
    else:
        base = _from_start(start)
    setting = Setting(
        description={
            key: entry for key, entry in base.to_dict().items() if key not in ("initial", "classes")
        },
        extras=_extras(base, data, start is not None),
        ligand=next(
            ((n, float(np.exp(np.log(x[x > 0]).mean()))) for n in ligands for x in [levels[n][1]]), None
        ),
        voltage=next(((n, float(f"{(x[0] + x[-1]) / 2:.1g}")) for n in moving for x in [levels[n][1]]), None),
        visible=_visible(data, base.units["time"]),
    )
    return setting, None if start is None else _graph_of(start, setting, like.terms[0].levels[0])


def _graph_of(start: Model, setting: Setting, levels: np.ndarray) -> Graph:
    """The nearest graph, in which every rate is free and every step can be reversed."""
    logs, slopes, orders = setting.rates_of(start, start._vector(), levels)
    kept = [s for s in range(len(start.states)) if s not in start._scheme.dropped]
    if len(kept) < len(start.states) or start.initial.get("occupancy"):
        warn(
            "start-simplified",
            f"{start.name}: the search starts each sweep at equilibrium, and leaves out the states and "
            "the occupancy under [initial]",
        )
    rates = {}
    for (a, i), (b, j) in itertools.permutations(enumerate(kept), 2):
        if max(logs[i, j], logs[j, i]) > -600:
            slope = float(slopes[i, j]) if abs(slopes[i, j]) > 1e-9 else None
            rates[a, b] = Rate(float(logs[i, j]), slope, int(orders[i, j] > 0.5) - int(orders[j, i] > 0.5))
    return Graph(tuple(start.states[s] in start.currents for s in kept), rates)


def with_fitted_rates(graph: Graph, setting: Setting, like: CompiledLikelihood, vector: np.ndarray) -> Graph:
    term, place = like.terms[0], {state: index for index, state in enumerate(state_names(graph))}
    logs, slopes, _ = setting.rates_of(like.model, vector[term.slots], term.levels[0])
    rates = {
        (i, j): Rate(float(logs[at]), None if rate.slope is None else float(slopes[at]), rate.binds)
        for (i, j), rate in graph.rates.items()
        for at in [(place[i], place[j])]
    }
    return replace(graph, rates=rates)
