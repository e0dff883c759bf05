"""Opens a recording, whatever its format."""

from collections.abc import Mapping

from .. import _checks as check
from .._errors import InputError, within
from .._files import PathLike, as_path, read_text
from .macrodr import is_macrodr, parse_macrodr
from .recording import Recording
from .table import parse_table


def read(
    source: PathLike,
    *,
    protocol: PathLike | None = None,
    rate: float | None = None,
    columns: Mapping[str, str | None] | None = None,
) -> Recording:
    """Read a recording table, or MacroDR's pair of files."""
    path = as_path(source)
    rate = None if rate is None else check.positive(rate, "rate")
    renames = check.table(columns, "columns")
    with within(source):
        text = read_text(path)
    if is_macrodr(text):
        return parse_macrodr(text, path, protocol and as_path(protocol), rate, renames)._from_file(source)
    with within(source):
        if protocol is not None:
            raise InputError("only MacroDR's files take a protocol")
        return parse_table(text, renames, rate, str(source))._from_file(source)
