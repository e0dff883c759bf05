"""Lists what an acquisition program's file holds, without reading its samples."""

from collections.abc import Sequence
from typing import Any

from .._errors import within
from .._files import PathLike, as_path
from .instruments.signals import Filters, Series, bandwidth
from .read import open_instrument


def list_series(path: PathLike) -> list[dict[str, Any]]:
    """List the series of an acquisition program's file, to choose the `series` and `channel` of `read`.

    Parameters
    ----------
    path
        A file such as ABF, PatchMaster or NWB. A table or a dwell list has no series.

    Returns
    -------
    list of dict
        For each series in the order of their numbers: its ``name``, its number of ``sweeps``, its input
        ``channels``, the ``outputs`` that have a waveform, and ``lowpass_hz``, the bandwidth of the filters
        that the file records for all its currents, or None.

    Examples
    --------
    >>> macroir.Recording([1.0, 2.0], 0.1).save("cell.csv")
    >>> macroir.list_series("cell.csv")
    []
    """
    with within(path):
        return list(map(describe_series, open_instrument(as_path(path)) or []))


def describe_series(series: Series) -> dict[str, Any]:
    return {
        "name": series.name,
        "sweeps": len(series.sizes),
        "channels": list(map(str, series.channels)),
        "outputs": [command.name for command in series.commands if command.live],
        "lowpass_hz": bandwidth(common_filters([series]).bessel),
    }


def common_filters(all_series: Sequence[Series]) -> Filters:
    """Return the filters that all the currents share, or none if they differ."""
    found = {current.filters for series in all_series for current in series.currents}
    return found.pop() if len(found) == 1 else Filters()
