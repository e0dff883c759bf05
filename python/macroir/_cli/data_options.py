"""The options that say how to read a recording."""

from argparse import ArgumentParser, Namespace

from .._data.read import read
from .._data.recording import Recording
from .values import pairs


def add_data_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data")
    group.add_argument("--protocol", metavar="FILE", help="MacroDR's file of steps")
    group.add_argument("--rate", type=float, metavar="HZ", help="the sampling rate, for a file that has no times")
    group.add_argument("--column", action="append", default=[], metavar="OLD=NEW", help="rename a column, as in 'conc=ATP (uM)'; an empty NEW drops it")


def load_data(path: str, arguments: Namespace) -> Recording:
    return read(path, protocol=arguments.protocol, rate=arguments.rate, columns=pairs(arguments.column, "--column", "OLD=NEW"))
