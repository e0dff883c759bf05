"""Which parameters do which job in a model, so that advice can name them and knows whether they are free."""

from dataclasses import dataclass

import numpy as np

from .._model.model import Model


@dataclass(frozen=True)
class Role:
    """The names of the parameters that some entry of a model depends on."""

    free: list[str]
    fixed: list[str]


def _role(model: Model, *registers: np.ndarray | int) -> Role:
    flat = np.concatenate([np.ravel(group) for group in registers]).astype(int)
    used = model._scheme.parameters_behind(flat[flat >= 0])
    names = [name for name, is_used in zip(model.parameters, used, strict=True) if is_used]
    fixed = [name for name in names if model.parameters[name].fixed]
    return Role([name for name in names if name not in fixed], fixed)


def baseline(model: Model) -> Role:
    return _role(model, model._scheme.baseline)


def channels(model: Model) -> Role:
    return _role(model, model._scheme.channels)


def instrument_noise(model: Model) -> Role:
    scheme = model._scheme
    sizes = [np.reshape(terms, (-1, 2))[:, 0] for terms in (scheme.slow_noise, scheme.rising_noise)]
    return _role(model, scheme.white_noise, scheme.constant_noise, scheme.sample_noise, *sizes)


def open_noise(model: Model) -> Role:
    return _role(model, model._scheme.open_noise)


def currents(model: Model) -> Role:
    return _role(model, model._scheme.currents)


def rates(model: Model) -> Role:
    return _role(model, model._scheme.transitions[:, 2])
