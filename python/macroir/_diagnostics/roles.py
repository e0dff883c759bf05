"""Which parameters do which job in a model, so that advice can name them and knows whether they are free."""

from dataclasses import dataclass

import numpy as np

from .._likelihood.kinetics import evaluate
from .._model.model import Model


@dataclass(frozen=True)
class Role:
    """The names of the parameters that some entry of a model depends on."""

    free: list[str]
    fixed: list[str]


def role(model: Model, job: str) -> Role:
    """`job` is "rates", "instrument_noise" or an entry of the compiled scheme, such as "baseline"."""
    scheme = model._scheme
    sizes = [np.reshape(terms, (-1, 2))[:, 0] for terms in (scheme.slow_noise, scheme.rising_noise)]
    noises: list = [scheme.white_noise, scheme.constant_noise, scheme.sample_noise, *sizes]
    combined = {"rates": scheme.transitions[:, 2], "instrument_noise": np.hstack(noises)}
    registers = np.ravel(combined[job] if job in combined else getattr(scheme, job)).astype(int)
    used = scheme.parameters_behind(registers[registers >= 0])
    names = [name for name, is_used in zip(model.parameters, used, strict=True) if is_used]
    fixed = [name for name in names if model.parameters[name].fixed]
    return Role([name for name in names if name not in fixed], fixed)


def counting(model: Model) -> list[str]:
    """The free parameters that set the number of channels in a first sweep, unlike those of its run-down."""

    def channels(changed: str | None) -> float:
        vector = model._vector() + [name == changed for name in model.parameters]
        return evaluate(model, np.zeros((1, len(model.stimuli))), "channels", vector=vector)[0][0]

    return [name for name in role(model, "channels").free if channels(name) != channels(None)]
