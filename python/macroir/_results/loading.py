"""Opens a saved result of whatever kind."""

import json
from typing import Any

from .._errors import InputError, optional, within
from .._files import PathLike, as_path, read_bytes, read_text
from .discovery import Discovery
from .draws import container, stored_fit, summary
from .evidence import Comparison, Evidence
from .fit import Fit
from .population import Population

_HDF5 = b"\x89HDF"
_KINDS: dict[str, Any] = {
    "macroir fit": Fit,
    "macroir evidence": Evidence,
    "macroir comparison": Comparison,
    "macroir discovery": Discovery,
    "macroir population": Population,
}


def load_result(path: PathLike) -> Any:
    """Read a stored result of any kind, from this release or an earlier one.

    Parameters
    ----------
    path
        A file such as ``fit.json``, ``comparison.json`` or ``posterior.nc``.

    Returns
    -------
    Fit, Evidence, Comparison, Population, Discovery or ArviZ data
        Whichever the file holds. `report` takes it together with its data.

    See Also
    --------
    save_result : Write a result's files in a folder.

    Examples
    --------
    >>> model = macroir.Model.load("two_state")
    >>> jumps = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.03, agonist=[2, 20])
    >>> data = macroir.simulate(model, jumps.hold(0.03, agonist=0).sample(1e-3), seed=1)
    >>> macroir.fit(macroir.Likelihood(model, data), effort=0).save("fit.json")
    >>> macroir.load_result("fit.json").model.name
    'two-state'
    """
    with within(path):
        if read_bytes(as_path(path), head=len(_HDF5)) == _HDF5:
            return _load_draws(path)
        text = read_text(as_path(path))
        try:
            kind = _KINDS[json.loads(text)["kind"]]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise InputError(
                "this is not a saved fit, evidence, comparison, population or posterior, or it is cut short "
                "or damaged"
            ) from None
    return kind.load(path)


def _load_draws(path: PathLike) -> Any:
    xarray = optional("xarray", "bayes")
    try:
        # The draws are read into memory, so that the file does not stay open.
        names = ("posterior", "sample_stats")
        groups = {name: xarray.load_dataset(path, group=name, engine="h5netcdf") for name in names}
    except (OSError, ValueError, LookupError, RuntimeError) as error:
        raise InputError(f"this is not a saved posterior, or it is cut short or damaged ({error})") from None
    draws = container(groups)
    # Reading both attributes now reports any damage in them under the file's name.
    summary(draws)
    stored_fit(draws)
    return draws
