"""Write a recording or a dwell list as a CSV table, or a model with its states and rates spelled out."""

import os
from argparse import ArgumentParser, Namespace
from dataclasses import fields

from .._errors import InputError
from .._model.mmt import Options
from .._model.model import Model
from .._printing import counted
from .flags import add_data_options, data_options, flag, load_one
from .options import Output

_MYOKIT_OPTIONS = tuple(field.name for field in fields(Options))


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "data",
        metavar="FILE",
        help="a recording or a dwell list, in any format that macroir reads; or a model file, a Myokit .mmt "
        "file, or the name of a built-in scheme",
    )
    parser.add_argument(
        "--out",
        required=True,
        metavar="FILE",
        help="the .csv table to write, gzipped if it ends in .gz; or for a model the .toml file",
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
    is_model = name.lower().endswith(".mmt") or not (os.path.exists(name) or "." in name or os.sep in name)
    if is_model or (name.lower().endswith(".toml") and arguments.out.lower().endswith(".toml")):
        return _convert_model(arguments)
    _refuse([key for key in _MYOKIT_OPTIONS if getattr(arguments, key) is not None], name, "data")
    data = load_one(arguments)
    data.save(arguments.out)
    rows = sum(data._sizes())
    text = f"wrote {counted(len(data), 'sweep')}, {rows:,} intervals or dwells, to {arguments.out}"
    return {"out": arguments.out, "sweeps": len(data), "intervals": rows}, text


def _convert_model(arguments: Namespace) -> Output:
    _refuse(list(data_options(arguments)), arguments.data, "a model")
    keywords = {key: getattr(arguments, key) for key in _MYOKIT_OPTIONS}
    model = Model.load(arguments.data, **keywords).spelled_out()
    if not arguments.out.lower().endswith(".toml"):
        raise InputError(f"--out {arguments.out}: a model is written to a file that ends in .toml")
    model.save(arguments.out)
    states, rates = len(model.states), len(model.rates)
    text = f"wrote {counted(states, 'state')} and {counted(rates, 'rate')} to {arguments.out}"
    return {"out": arguments.out, "states": states, "rates": rates}, text


def _refuse(given: list[str], path: str, subject: str) -> None:
    if given:
        raise InputError(f"{path}: {flag(given[0])} does not apply to {subject}")
