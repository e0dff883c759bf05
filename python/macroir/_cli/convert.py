"""Write a recording or a dwell list as a CSV table, or a model spelled out or for a cell simulator."""

import os
from argparse import ArgumentParser, Namespace
from dataclasses import fields

from .._errors import InputError, listed, warn, within
from .._experiment.values import pairs
from .._files import note_inputs
from .._model.mmt import Options
from .._model.model import Model
from .._printing import counted
from .flags import add_data_options, data_options, flag, load_one
from .options import Output
from .predict import RESULTS, load_source

_MYOKIT_OPTIONS = tuple(field.name for field in fields(Options))
_MODEL_SUFFIXES = (".toml", ".mmt", ".cellml", ".mod")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "data",
        metavar="FILE",
        help="a recording or a dwell list, in any format that macroir reads; or a model file, a Myokit .mmt "
        "file, the name of a built-in scheme, a fit.json or a posterior.nc",
    )
    parser.add_argument(
        "--out",
        required=True,
        metavar="FILE",
        help="the .csv table to write, gzipped if it ends in .gz, or a .npy file for a long trace; "
        "or for a model a .toml file, or its export for Myokit (.mmt), as CellML (.cellml) or "
        "for NEURON (.mod)",
    )
    parser.add_argument(
        "--holding",
        action="append",
        metavar="NAME=LEVEL",
        help="the level at which a stimulus starts in an export; by default 0, or -80mV for the voltage",
    )
    add_data_options(parser)
    group = parser.add_argument_group("importing a Myokit model")
    group.add_argument("--component", metavar="NAME", help="the component that holds the channel")
    group.add_argument("--current", metavar="NAME", help="the variable that is its current, such as ina.i")
    group.add_argument("--channels", type=float, metavar="N", help="the number of channels that carry it")
    group.add_argument("--time-unit", metavar="UNIT", help="the unit of time, if the file states none")
    group.add_argument(
        "--current-unit", metavar="UNIT", help="the unit of current, if the file states none or a density"
    )


def run(arguments: Namespace) -> Output:
    name = arguments.data
    # A .toml file may also list data, so there the output says which is meant.
    is_builtin = not (os.path.exists(name) or "." in name or os.sep in name)
    is_scheme = name.lower().endswith(".toml") and arguments.out.lower().endswith(_MODEL_SUFFIXES)
    if is_builtin or is_scheme or name.lower().endswith((".mmt", *RESULTS)):
        return _convert_model(arguments)
    _refuse(_given(arguments, *_MYOKIT_OPTIONS, "holding"), name, "data")
    if arguments.out.lower().endswith(".npy"):
        from .._experiment.mapping import save_array

        rows = save_array(name, arguments.out, **data_options(arguments))
        text = f"wrote {rows:,} samples to {arguments.out}; give {arguments.out}.toml as the data"
        return {
            "out": arguments.out,
            "sweeps": 1,
            "intervals": rows,
            "experiment": f"{arguments.out}.toml",
        }, text
    data = load_one(arguments)
    data.save(arguments.out)
    rows = sum(data._sizes())
    text = f"wrote {counted(len(data), 'sweep')}, {rows:,} intervals or dwells, to {arguments.out}"
    return {"out": arguments.out, "sweeps": len(data), "intervals": rows}, text


def _convert_model(arguments: Namespace) -> Output:
    _refuse(list(data_options(arguments)), arguments.data, "a model")
    if not arguments.out.lower().endswith(_MODEL_SUFFIXES):
        raise InputError(
            f"--out {arguments.out}: a model is written to a file that ends in .toml, .mmt, .cellml or .mod"
        )
    if arguments.data.lower().endswith(RESULTS):
        _refuse(_given(arguments, *_MYOKIT_OPTIONS), arguments.data, "a fit")
        model = _fitted_model(arguments.data)
    else:
        model = Model.load(arguments.data, **{key: getattr(arguments, key) for key in _MYOKIT_OPTIONS})
    if arguments.out.lower().endswith(".toml"):
        _refuse(_given(arguments, "holding"), arguments.out, "a model file")
        model.spelled_out().save(arguments.out)
    else:
        with within("--holding"):
            holding = dict(pairs(arguments.holding or []))
        model.export(arguments.out, holding=holding)
    states, rates = len(model.states), len(model.rates)
    text = f"wrote {counted(states, 'state')} and {counted(rates, 'rate')} to {arguments.out}"
    return {"out": arguments.out, "states": states, "rates": rates}, text


def _fitted_model(path: str) -> Model:
    """The model of a fit, or that at the best mode of a posterior."""
    note_inputs(path)
    _, model = load_source(path)
    if local := [
        name for name, parameter in model.parameters.items() if parameter.local and not parameter.fixed
    ]:
        warn(
            "first-local-values",
            f"{path}: the first copy of each local parameter is written ({listed(local)}); for another "
            "recording's, convert the fitted-N.toml that a fit writes for it",
        )
    return model


def _given(arguments: Namespace, *keys: str) -> list[str]:
    return [key for key in keys if getattr(arguments, key) is not None]


def _refuse(given: list[str], path: str, subject: str) -> None:
    if given:
        raise InputError(f"{path}: {flag(given[0])} does not apply to {subject}")
