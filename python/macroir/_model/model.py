"""Model: a kinetic scheme, with its parameters, currents and noise."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._errors import Failure, InputError, unknown, within
from .._files import PathLike, as_path, read_text, write_text
from .._printing import counted
from . import mmt, toml
from .compiled import CompiledModel
from .definitions import check_expressions
from .entries import Mistakes, mutable_copy
from .expansion import expand
from .parameter import ORDER, Parameter, describe_parameter, needs_linear_scale, read_parameter, states_scale
from .parts import conformations_of
from .program import compile_sections
from .reversibility import imbalance
from .sections import FORMAT, KEYS, default_classes, read_sections

_SCHEMES = Path(__file__).with_name("schemes")


class Model(CompiledModel):
    """A kinetic scheme: a Markov model of one channel, with its parameters, currents and noise.

    A model cannot be changed. ``str(model)`` is the text of its file, and two models are equal if their texts
    are. Rates and currents are numbers, or expressions of the parameters and stimuli such as ``"kon * ATP"``.

    Parameters
    ----------
    **description
        The keys of a model file, which are listed below. Only `states` or `parts` is required. Each but
        `format` can be read back as an attribute, in which the states that parts make are spelled out.

    Other Parameters
    ----------------
    name
        A name for tables and figures. The default is ``"model"``.
    states
        The names of the states. With `parts`, these are extra states.
    reversible
        If True, a loop that breaks microscopic reversibility is an error, and if False it is accepted. By
        default it gives a warning.
    units
        The units of ``"time"`` and ``"current"``, to which data are converted. The defaults are s and pA.
    stimuli
        The name and the unit of each stimulus, such as ``{"V": "mV"}``.
    parameters
        For each name a number, a `Parameter`, or a mapping with the arguments of `Parameter`.
    derived
        Named expressions. Each can use the parameters, the stimuli and the other entries.
    parts
        For each part, such as a gate or a binding site, the rates between its conformations under keys such
        as ``"empty -> bound"``. ``"copies"`` is their number (default 1), and ``"rates_when"`` names the
        conformations of coupled parts in which those rates hold (default none).
    couplings
        Under a key such as ``"bound & open"``, the factor by which those conformations favour each other, or
        ``{"factor": f, "on": [...]}`` with each member's factor on its forward rate (default √f).
    rates
        The rate of each transition, under a key such as ``"C -> O"``. ``"?"`` is the rate that balances its
        loop.
    currents
        The current through one channel in each state. It is zero in states that are left out.
    open_noise
        The white noise of one channel in each state, in current² × time. The default is zero.
    recording
        The number of ``"channels"``, which macroscopic currents need, and the ``"baseline"`` current, the
        ``"white_noise"`` (current² × time) and the ``"constant_noise"`` (current²), which default to zero.
        The amplifier's further noises are ``"sample_noise"``, a variance, ``"slow_noise"``, a list of
        ``{"variance": v, "time": t}``, and ``"rising_noise"``, a list of ``{"intensity": s, "time": t}``.
    cell
        The true cell behind a series resistance: its ``"resistance"`` (MΩ) and ``"capacitance"`` (pF), by
        default the amplifier's settings, and its ``"leak"`` (nS), ``"leak_reversal"`` (mV), ``"offset"`` (mV)
        and ``"stray_capacitance"`` (pF), which default to zero.
    initial
        How a sweep starts. The default is the equilibrium at its first stimulus. ``"equilibrium_without"``
        lists states to leave out of that, and ``"occupancy"`` instead gives the fraction in each state.
    classes
        For dwells, the states of each class. By default class 1 is the states in `currents`, and 0 the rest.
    format
        The version of the file format, which is 1.

    See Also
    --------
    Model.load : Read a model file or a built-in scheme.

    Examples
    --------
    >>> model = macroir.Model(
    ...     states=["C", "O"],
    ...     parameters={"beta": 200, "alpha": 100},
    ...     rates={"C -> O": "beta", "O -> C": "alpha"},
    ...     currents={"O": -1.5},
    ...     recording={"channels": 100, "white_noise": 1e-4},
    ... )
    >>> model.with_values({"alpha": 50}).rate_matrix().tolist()
    [[-200.0, 200.0], [50.0, -50.0]]
    """

    _written: Mapping[str, Any]  # the sections that were written more briefly than their attributes are
    _implied_linear: frozenset[str]  # the parameters that are linear only because their values asked for it
    _file: str | None = None  # the absolute path, so that it is never overwritten

    def __init__(self, /, **description: Any) -> None:
        self._build(description)
        self._check_mechanism()

    @classmethod
    def load(
        cls,
        source: PathLike,
        *,
        component: str | None = None,
        current: str | None = None,
        channels: float | None = None,
        time_unit: str | None = None,
        current_unit: str | None = None,
    ) -> "Model":
        """Read a model file, a built-in scheme, or one channel of a Myokit model.

        The keywords are only for a Myokit model. An error says which of them are needed, and lists the
        choices.

        Parameters
        ----------
        source
            The path of a TOML file or of a Myokit ``.mmt`` file, or one of the names from `Model.builtins`,
            such as ``"cco"``. If a file has that name, the file is read.
        component
            The component that holds the channel, such as ``"ina"``. By default the file must have just one.
        current
            The variable that is the channel's current, such as ``"ina.i"``. By default the component must
            have just one.
        channels
            The number of channels that carry that current together. Without it, 1000 is taken with a warning.
        time_unit
            The unit of the file's times, if it states none. The default is ms, with a warning.
        current_unit
            The unit in which to read the current's numbers, if the file states none or gives a density. The
            default is pA, with a warning.
        """
        path = as_path(source)
        if not os.path.isfile(path) and path.name == str(source) and not path.suffix:
            known = {name.casefold(): name for name in cls.builtins()}
            if (name := known.get(path.name.casefold().replace("-", "_"))) is None:
                raise InputError(
                    f"{source}: no such file, and an {unknown('built-in scheme', source, known.values())}"
                )
            path = _SCHEMES / f"{name}.toml"
        options = mmt.Options(component, current, channels, time_unit, current_unit)
        with within(source):
            if mmt.is_mmt(path):
                description = mmt.read(path, options, cls._restore)
            elif options != mmt.Options():
                raise InputError(f"{', '.join(options.given())} can be given only for a Myokit .mmt file")
            elif path.parent == _SCHEMES:  # These are known to be UTF-8, so the decoder need not be loaded.
                description = toml.loads(path.read_text("utf-8"))
            else:
                description = toml.loads(read_text(path, toml.MAX_BYTES))
            model = cls._restore({"name": path.stem} | description)
            model._set(_source=str(source), _file=os.path.abspath(path))
            model._check_mechanism()
        return model

    @classmethod
    def _restore(cls, description: Mapping[str, Any] | str) -> "Model":
        """Build a model from its keys or its text, without checking its couplings and loops.

        This is for a model that was stored or that the package made, which the user should not be warned of.
        """
        model = object.__new__(cls)
        model._build(toml.loads(description) if isinstance(description, str) else description)
        return model

    def _build(self, description: Mapping[str, Any]) -> None:
        mistakes = Mistakes()
        written = read_sections(description, mistakes)
        sound = check_expressions(written, mistakes)
        if expanded := expand(sound, mistakes):
            spelled, expansion = expanded
            scheme = compile_sections(sound | spelled, expansion.part_entries, mistakes)
            self._set(**written | spelled, _scheme=scheme, _expansion=expansion)
            self._check_constants(mistakes)
        mistakes.raise_any()
        brief = list(spelled) if self.parts else ["rates"] if expansion.balanced else []
        linear = [name for name, parameter in self.parameters.items() if parameter.scale == "linear"]
        self._set(
            _written={key: written[key] for key in brief},
            _implied_linear=frozenset(n for n in linear if not states_scale(description["parameters"][n])),
        )

    @staticmethod
    def builtins() -> tuple[str, ...]:
        """Return the names of the built-in schemes."""
        return tuple(sorted(path.stem for path in _SCHEMES.glob("*.toml")))

    @property
    def values(self) -> dict[str, float]:
        """The value of every parameter, fixed or free."""
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def with_values(self, values: Mapping[str, float]) -> "Model":
        """Return a copy of the model in which some parameters have new values.

        Parameters
        ----------
        values
            The new values by name. Other parameters keep theirs, and priors and bounds stay as they are.
        """
        vector = self._vector(values).tolist()
        return self._with_parameters(
            {
                name: replace(p, value=value)
                for (name, p), value in zip(self.parameters.items(), vector, strict=True)
            }
        )

    def with_fixed(self, parameters: str | Collection[str] | Mapping[str, float]) -> "Model":
        """Return a copy of the model in which fits leave some parameters alone.

        Parameters
        ----------
        parameters
            A name, a list of names, or a mapping that also gives the value at which each is held.

        Examples
        --------
        >>> model = macroir.Model.load("cco").with_fixed({"i": 1.2})
        >>> model.parameters["i"].fixed, model.with_free("i").parameters["i"].fixed
        (True, False)
        """
        model = self.with_values(parameters) if isinstance(parameters, Mapping) else self
        return model._with_parameters(
            {n: replace(p, fixed=True) for n, p in model._named(parameters).items()}
        )

    def with_free(self, parameters: str | Collection[str]) -> "Model":
        """Return a copy of the model in which some fixed parameters are fitted.

        Parameters
        ----------
        parameters
            A name or a list of names. One whose value is not positive is fitted on a linear scale.
        """
        freed = {name: replace(p, fixed=False) for name, p in self._named(parameters).items() if p.fixed}
        model = self._with_parameters(
            {name: replace(p, scale="linear") if needs_linear_scale(p) else p for name, p in freed.items()}
        )
        # A parameter that is set free may unbalance a loop, and the user has not yet been told of that.
        if freed and not imbalance(self, self._scheme, self._expansion):
            with within(self._source):
                model._check_loops()
        return model

    def with_local(self, parameters: str | Collection[str], local: bool | str = True) -> "Model":
        """Return a copy of the model in which some parameters have a copy for each recording, cell or sweep.

        Parameters
        ----------
        parameters
            A name or a list of names.
        local
            True (the default) for each recording, ``"sweep"``, ``"cell"``, the name of a label, or False.
        """
        return self._with_parameters({n: replace(p, local=local) for n, p in self._named(parameters).items()})

    def with_run_down(self) -> "Model":
        """Return a copy in which the number of channels follows a smooth trend through each cell's sweeps.

        The number is multiplied by ``exp(-run_down * s - run_down_bend * s * (1 - s))``, where s goes from 0
        in the first sweep to 1 in the last. Each cell has its own two parameters, and run-up makes `run_down`
        negative. The derived quantity `channels_left` is the last sweep's number as a fraction of the
        first's.
        """
        self._require_channels()
        description = self.to_dict()
        coefficient = {"value": 0.0, "scale": "linear", "prior": {"mean": 0, "sd": 1}, "local": "cell"}
        added = {
            "run_down": coefficient,
            "run_down_bend": coefficient,
            "progress": {"value": 0, "local": ORDER},
        }
        if taken := {*added, "channels_left"} & {*self.parameters, *self.derived, *self.stimuli}:
            raise InputError(
                f"{self._source or self.name}: `with_run_down` needs the name {min(taken)}, which is taken"
            )
        description["parameters"] |= added
        description["derived"]["channels_left"] = "exp(-run_down)"
        trend = "exp(-progress * (run_down + run_down_bend * (1 - progress)))"
        description["recording"]["channels"] = f"({self.recording['channels']}) * {trend}"
        return self._restore(description)._with(_source=self._source, _file=self._file)

    def _named(self, names: Any) -> dict[str, Parameter]:
        names = names if isinstance(names, Collection) and not isinstance(names, str) else [names]
        return {check.choice(name, "parameter", self.parameters): self.parameters[name] for name in names}

    def _with_parameters(self, parameters: Mapping[str, Parameter]) -> "Model":
        """Return a copy with other settings of some parameters. Nothing is expanded or compiled again."""
        mistakes = Mistakes()
        changed = {name: p for name, p in parameters.items() if p != self.parameters[name]}
        for name, parameter in changed.items():
            with mistakes.noting(f"[parameters] {name}"):
                read_parameter(parameter)
        model = self._with(parameters={**self.parameters, **changed})
        model._check_constants(mistakes)
        with within(self._source):
            mistakes.raise_any()
            # The check on loading has already allowed for any values of the free parameters.
            if self.reversible and any(self.parameters[name].fixed for name in changed):
                model._check_loops()
        return model

    def sum_by_part(self, occupancy: ArrayLike) -> dict[str, dict[str, np.ndarray]]:
        """Turn the occupancies of the states into the fraction of each part's copies in each conformation.

        Parameters
        ----------
        occupancy
            An array whose last axis runs over the states, such as `Filtered.occupancy`.

        Returns
        -------
        dict
            For each part, and for each of its conformations, an array without that last axis. A part's
            fractions add up to 1, less the occupancy of any extra states. A model without parts gives none.

        Examples
        --------
        >>> model = macroir.Model.load("hh_sodium")
        >>> occupancy = [state == "m2 h" for state in model.states]
        >>> print(model.sum_by_part(occupancy)["activation"]["m"].round(3))
        0.667
        """
        array = check.numeric(occupancy, "occupancy")
        if array.shape[-1:] != (len(self.states),):
            raise InputError(
                f"occupancy needs a last axis of {len(self.states)} states, but has shape {array.shape}"
            )
        counts = self._expansion.counts.values()
        of_parts = array[..., : len(counts)]
        return {
            name: {
                conformation: of_parts @ [count[conformation] / part.get("copies", 1) for count in counts]
                for conformation in conformations_of(part)
            }
            for name, part in self.parts.items()
        }

    def rate_matrix(self, stimuli: Mapping[str, float] | None = None) -> np.ndarray:
        """Return the Q matrix: ``Q[i, j]`` is the rate from state i to state j, and rows add up to zero.

        Parameters
        ----------
        stimuli
            The level of every stimulus by name, in the model's units. The default suits a model without any.
        """
        given = check.table(stimuli, "stimuli", self.stimuli)
        if missing := [name for name in self.stimuli if name not in given]:
            raise InputError(f"stimuli: a value is needed for {', '.join(missing)}")
        levels = np.array([[check.number(given[name], name) for name in self.stimuli]])
        try:
            return self._rate_matrices(self._vector(), levels)[0]
        except Failure as failure:
            raise self._error(failure, levels) from None

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of the model file, so that ``Model(**model.to_dict())`` is the same model.

        Parts and ``"?"`` rates are given as they were written. The attributes have them spelled out.
        """
        description: dict[str, Any] = {"format": FORMAT}
        description |= {key: mutable_copy(self._written.get(key, getattr(self, key))) for key in KEYS}
        parameters = {}
        for name, parameter in self.parameters.items():
            # A free parameter that is not positive is read as linear unless it states its scale.
            is_implied = name in self._implied_linear or parameter.scale == "log"
            usual = "linear" if is_implied and needs_linear_scale(parameter) else "log"
            parameters[name] = mutable_copy(describe_parameter(parameter, usual_scale=usual))
        unused = [key for key in ("states", "parts", "couplings", "cell") if not description[key]]
        unused += ["reversible"] if self.reversible is None else []
        has_default_classes = not self.parts and self.classes == default_classes(self.states, self.currents)
        description |= {"parameters": parameters} | ({"classes": {}} if has_default_classes else {})
        return {key: entry for key, entry in description.items() if key not in unused}

    def _canonical(self) -> dict[str, Any]:
        """What a fingerprint covers: all but the name, and not how a parameter's keys were written."""
        parameters = {name: describe_parameter(p) for name, p in self.parameters.items()}
        return dict(sorted((self.to_dict() | {"name": None, "parameters": parameters}).items()))

    def spelled_out(self) -> "Model":
        """Return the same model with every state and rate listed, and so with no parts and no ``"?"``."""
        description = self.to_dict() | {key: getattr(self, key) for key in self._written}
        model = self._restore(description | {"parts": None, "couplings": None})
        return model._with(_source=self._source, _file=self._file)

    def save(self, path: PathLike) -> None:
        """Write a model file, which `Model.load` reads. Parts and ``"?"`` rates stay as they were written.

        Parameters
        ----------
        path
            The TOML file to write. It cannot be the file that this model was read from.
        """
        write_text(path, str(self), [self._file])

    def export(self, path: PathLike, *, holding: Mapping[str, float | str] | None = None) -> None:
        """Write the channel for use in a cell model, with Myokit, a CellML tool or NEURON.

        The current is the mean of all the channels, without the baseline. The file works in ms, mV and mM,
        and its parameters keep the values that they have here.

        Parameters
        ----------
        path
            The file to write, which ends in ``.mmt``, ``.cellml`` or ``.mod``. Its stem names the channel.
        holding
            The levels at which the stimuli start, in the model's units or as text such as ``"-65 mV"``. By
            default the voltage is −80 mV, and the others are zero. NEURON starts at its own voltage.

        Examples
        --------
        >>> macroir.Model.load("hh_potassium").export("potassium.mmt", holding={"V": -65})
        """
        from .export import exported  # Few programs need this, so it is not loaded with the package.

        write_text(path, exported(self, path, holding), [self._file])

    def __str__(self) -> str:
        return toml.dumps(self.to_dict())

    def __repr__(self) -> str:
        free = sum(not parameter.fixed for parameter in self.parameters.values())
        sizes = (
            counted(len(self.states), "state"),
            counted(len(self.rates), "rate"),
            counted(free, "free parameter"),
        )
        return f"<Model {self.name!r}: {', '.join(sizes)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and repr(self.to_dict()) == repr(other.to_dict())

    def __hash__(self) -> int:
        return hash(repr(self.to_dict()))
