"""`smooth`: the hidden states of a single channel, in continuous time."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ... import _checks as check
from ..._data.dwells import Dwells
from ..._errors import Failure, warn
from ..._model.model import Model
from .messages import Solver
from .record import Record, as_model, without_resolution
from .smoothed import Smoothed


def smooth(
    model: Model | ArrayLike,
    dwells: Dwells,
    *,
    classes: Mapping[Any, Sequence[int]] | Sequence[Any] | None = None,
    initial: ArrayLike | None = None,
    first_dwell: str = "initial",
    last_dwell: str = "cut",
) -> Smoothed:
    """Find the probability of each hidden state of one channel at any instant, given its dwells.

    This is the forward-backward algorithm in continuous time (Chen, Strang, Eckford and Thomas, 2023). It is
    exact, and needs no time grid.

    Parameters
    ----------
    model
        A `Model`, or a rate matrix Q in which ``Q[i, j]`` is the rate from state i to state j. A matrix's
        rates are per the dwells' own unit of time.
    dwells
        The channel's open and shut times. They are not corrected for missed brief events: a list with a
        resolution gives a warning, and is smoothed as it was before that was imposed.
    classes
        Needed with a rate matrix, and not allowed with a model. It is either a class label for each state, as
        in ``[0, 0, 1]``, or a mapping from each label to the indices of its states.
    initial
        Only with a rate matrix: the occupancy at the start of each sweep. By default it is the equilibrium.
    first_dwell
        With ``"initial"`` (the default), each sweep starts from the model's initial occupancy. With
        ``"flux"``, it starts at the instant of a jump into its first class, at equilibrium.
    last_dwell
        With ``"cut"`` (the default), the end of the sweep cuts its last dwell short. With ``"jump"``, that
        dwell ends with a jump. HJCFIT's convention is ``"flux"`` and ``"jump"``.

    Returns
    -------
    Smoothed
        Call it with times to get the probabilities. It also holds the log-likelihood.

    See Also
    --------
    smooth_discrete : The same for classes that were seen only at evenly spaced times.
    simulate_channel : Simulates dwells, along with the true states.

    Examples
    --------
    In the scheme C1 ⇄ C2 ⇄ O3, a shut time must begin in C2. By its middle, C1 is more probable.

    >>> dwells = macroir.Dwells([1, 0, 1], [0.1, 0.4, 0.1])  # open, shut, open
    >>> result = macroir.smooth(macroir.Model.load("chain"), dwells)
    >>> result.states
    ('C1', 'C2', 'O3')
    >>> result([0.1, 0.3]).round(2)
    array([[0.  , 1.  , 0.  ],
           [0.85, 0.15, 0.  ]])
    """
    check.instance(dwells, Dwells, "dwells")
    dwells = without_resolution(dwells)
    scheme = as_model(model, classes=classes, initial=initial, time_unit=dwells.units.get("time"))
    record = Record(scheme, dwells, first_dwell=first_dwell, last_dwell=last_dwell)
    try:
        solver = Solver(record, scheme._vector())
    except Failure as failure:
        raise scheme._error(failure, record.levels) from None
    if solver.stiffness > 1e10:
        warn(
            "round-off",
            f"the fastest rate times the longest dwell is {solver.stiffness:.2g}, "
            f"so round-off gives the results a relative error of about {solver.stiffness * 1e-16:.0e}",
        )
    return Smoothed(solver)
