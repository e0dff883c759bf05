"""`predict`: the model's own current, with the band that the uncertainty of its parameters gives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _legacy
from .._data.parts import LONG, is_long, keeping, overview
from .._data.recording import Recording
from .._errors import InputError, listed, warn
from .._files import PathLike, csv_header, csv_rows, write_table
from .._likelihood.macroscopic.prediction import MOST_REFINEMENTS, PredictedCurrent, Predictor
from .._likelihood.slots import Slots, group_of
from .._likelihood.stimuli import warn_of_ignored_stimuli
from .._model.model import Model
from .._model.parameter import ORDER
from . import draws, fitted_data
from .fit import Fit
from .propagation import Coordinates

_MOST_DRAWS = 400
_MOST_NUMBERS = 20_000_000  # A long recording gets fewer draws, so that their means fit in memory.


def predict(
    model: Model | Fit | Any,
    data: Recording | Sequence[Recording] | None = None,
    *,
    values: Mapping[str, float] | None = None,
    level: float | None = None,
    out: PathLike | None = None,
) -> PredictedCurrent:
    """Compute a model's own mean current, its spread and its occupancies, under any protocol.

    Unlike the predictions of `Likelihood.filter`, these are never corrected by the observed current. They
    pass through the recording's low-pass filters, and are averaged over its intervals.

    Parameters
    ----------
    model
        A `Model`, or what `fit` or `sample` returned. A result also gives the band `low` to `high`: for a fit
        by linearising the mean in the parameters (the delta method), and for draws from their quantiles.
    data
        A recording, or a list of them. It needs no currents, and `Protocol.sample` makes such a one. By
        default it is the data of the fit.
    values
        For a `Model`, parameter values that replace its own. By default there are none.
    level
        The probability of the band. By default it is that of the result's intervals.
    out
        A CSV file to write, as `PredictedCurrent.save` would (default None). For over 500,000 intervals
        that is done piece by piece, in little memory, and what is returned is an overview in wide bins.

    Returns
    -------
    PredictedCurrent
        Its `mean`, `sd` and `occupancy` have a row for each interval, and `rms` is the error of `mean`.

    Notes
    -----
    A result knows its recordings again by their names, or else by their samples, however those were binned,
    blanked or chosen. Each gets its own copy of a local parameter, and the fit's low-pass filter if it states
    none. Other recordings get the average of the copies, with a warning; just as many recordings without
    names or currents get them in order.

    See Also
    --------
    curves : Peak and steady currents of a prediction, beside those of the data.
    simulate : One random repeat of the experiment.

    Examples
    --------
    >>> jump = macroir.Protocol({"agonist": "uM"}).hold(0.01, agonist=0).hold(0.2, agonist=5)
    >>> prediction = macroir.predict(macroir.Model.load("two_state"), jump.sample(1e-3))
    >>> print(f"{prediction.mean[-1]:.1f} ± {prediction.sd[-1]:.1f} pA")
    -100.0 ± 6.9 pA
    """
    if isinstance(model, Model):
        if level is not None:
            raise InputError("a model has no band, so level needs the result of fit or sample")
        predictor = Predictor(model, _checked(model, data))
        vector = predictor.like.slots.vector(values)
        return _predicted(_refined(predictor, vector), lambda some: some.prediction(vector), out)
    if not isinstance(model, Fit) and not draws.is_draws(model):
        raise InputError(
            f"model must be a macroir.Model or what fit or sample returned, not {type(model).__name__}"
        )
    if values is not None:
        raise InputError("values cannot replace those of a result; pass the result's model in its place")
    fit = model if isinstance(model, Fit) else draws.stored_fit(model)
    level = fit.level if level is None else check.probability(level, "level")
    halvings = fit.options.get("halvings", 0)
    if data is None and fit.likelihood is not None:
        transfer = Transfer(fit, Predictor(fit.model, fit.likelihood.data, halvings))
    else:
        recordings, fitted = _checked(fit.model, data), fit.recordings
        if not fitted and (found := _legacy.find_data(fit._data_fingerprint, recordings)):
            fitted = fitted_data.describe(found)
        sweeps = [fitted_data.find_sweeps(fitted, recording) for recording in recordings]
        recordings = list(map(partial(fitted_data.with_fitted_instrument, fitted), recordings, sweeps))
        # Recordings with other names than the fit's are of other cells.
        are_others = any(r.name for r in fitted) and any(r.name and r._has_current for r in recordings)
        transfer = Transfer(
            fit,
            Predictor(_for_any_data(fit.model), recordings, halvings),
            list(chain(*sweeps)),
            by_order=not are_others,
        )

    def with_band(some: Predictor) -> PredictedCurrent:
        transfer.predictor = some
        return (
            from_fit(transfer, level) if model is fit else from_draws(transfer, draws.values_of(model), level)
        )

    refined = _refined(transfer.predictor, transfer.vector(transfer.coordinates.point))
    return _predicted(refined, with_band, out)


def _refined(predictor: Predictor, vector: np.ndarray) -> Predictor:
    """The predictor with sub-steps that are short enough at this vector, if it has a circuit."""
    for _ in range(MOST_REFINEMENTS):
        with suppress(
            InputError
        ):  # Too long a sub-step may fail outright. Any other error comes again below.
            if not list(predictor.substep_warnings(vector, variances=True)):
                return predictor
        predictor = predictor.halved()
    for warning in predictor.substep_warnings(vector, variances=True):
        warning.warn()
    return predictor


def _predicted(
    predictor: Predictor, compute: Callable[[Predictor], PredictedCurrent], out: PathLike | None
) -> PredictedCurrent:
    """What `compute` gives for the predictor, or piece by piece if long data go to a file."""
    model, recordings = predictor.like.model, predictor.recordings
    if out is None or not is_long(recordings) or len(recordings) < len(predictor.data):
        found = compute(predictor)
        if out is not None:
            found.save(out)
        return found
    sizes = np.concatenate([data._sizes() for data in recordings])
    starts, observed, squares = np.cumsum(sizes) - sizes, sum(data.observed for data in recordings), 0.0
    step = LONG // 8

    def text() -> Iterator[str]:
        nonlocal squares
        for first in range(0, sizes.sum(), step):
            ends = np.clip([first - starts, first + step - starts], 0, sizes).T.tolist()
            spans = {sweep: [(a, b)] for sweep, (a, b) in enumerate(ends) if b > a}
            found = compute(predictor.on(keeping(recordings, spans, exact=True)))  # type: ignore[arg-type]
            sweeps = found._rows_of_sweeps()
            rows = np.concatenate([np.arange(a - b, 0) + sweeps[i].stop for i, [(a, b)] in spans.items()])
            squares += np.nansum((found.current[rows] - found.mean[rows]) ** 2)
            columns = found._columns(has_current=observed > 0)
            yield csv_header(columns) * (first == 0)
            yield from csv_rows(column[rows] for column in columns.values())

    write_table(out, text(), [model._file, *(file for data in recordings for file in data._files)])
    found = compute(predictor.on(overview(recordings)))
    return replace(found, _rms=float(np.sqrt(squares / observed)) if observed else None)


def _for_any_data(model: Model) -> Model:
    """The model with a copy for each recording in place of each group, since other data may lack labels."""
    return model.with_local(
        [name for name, p in model.parameters.items() if p.local not in (False, "sweep", ORDER)]
    )


def _checked(model: Model, data: Any) -> list[Recording]:
    recordings = [] if data is None else list(data) if isinstance(data, list | tuple) else [data]
    if not recordings:
        raise InputError("there is nothing to predict: give a recording, or a protocol.sample(step)")
    for recording in recordings:
        check.instance(recording, Recording, "data")
        warn_of_ignored_stimuli(model, recording)
    return recordings


class Transfer:
    """Takes a fit's parameters to a predictor's data, which may need other copies of a local one.

    For each sweep of those data, `sources` lists the fitted sweeps that it may be, or none if it is not
    known. By default the data are the fit's. If `by_order`, data of which none is known may take the copies
    in order.
    """

    def __init__(
        self, fit: Fit, predictor: Predictor, sources: list[list[int]] | None = None, by_order: bool = False
    ) -> None:
        self.fit, self.predictor, self.coordinates = fit, predictor, Coordinates.of(fit.model, fit.values)
        ours, theirs = fit._slots(), predictor.like.slots
        self._weights, self._defaults = np.eye(len(ours.free)), theirs.defaults.copy()
        if sources is None:
            return
        weights, ordered, averaged = np.zeros((len(theirs.defaults), len(ours.defaults))), [], []
        for column, name in enumerate(fit.model.parameters):
            if fit.model.parameters[name].local == ORDER:  # A fitted sweep keeps its place in its cell.
                for slot, sweeps in zip(theirs.by_sweep[:, column], sources, strict=True):
                    self._defaults[slot] = ours.defaults[ours.by_sweep[sweeps or slice(None), column]].mean()
            # A value that is held for one recording belongs to no other.
            copies, wanted = (np.intersect1d(s.by_sweep[:, column], s.free) for s in (ours, theirs))
            groups = _copies_of_groups(fit, ours, predictor, column)
            if by_order and not any(sources) and not any(groups) and len(copies) == len(wanted) > 1:
                weights[wanted, copies] = 1
                ordered.append(name)
                continue
            for slot, sweeps, group in zip(theirs.by_sweep[:, column], sources, groups, strict=True):
                known = group or np.intersect1d(ours.by_sweep[sweeps, column], copies)
                weights[slot, known if len(known) else copies] = 1
            if weights[wanted].sum(axis=1).max(initial=0) > 1:
                averaged.append(name)
            if len(wanted) and not len(copies):
                raise InputError(
                    f"{name} was held for each fitted recording, so these data need a value of it too (`set`)"
                )
        weights = weights[np.ix_(theirs.free, ours.free)]
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        if ordered:
            warn(
                "local-values-in-order",
                f"neither names nor samples show which of the fitted recordings these are, so they get the "
                f"copies of {listed(ordered)} in order. To be sure, give each its `name`",
            )
        if averaged:
            warn(
                "local-values-averaged",
                f"the result has copies of {listed(averaged)} for other recordings or sweeps than these, "
                "so their average is used. A recording of a fitted cell gets its copy if it has that `name`",
            )

    def vector(self, point: np.ndarray) -> np.ndarray:
        """The predictor's vector for a point in the fit's coordinates."""
        return self._vector(self._weights @ point)

    def _vector(self, mixed: np.ndarray) -> np.ndarray:
        vector, logarithmic = self._defaults.copy(), self._weights @ self.coordinates.logarithmic > 0
        vector[self.predictor.like.slots.free] = np.exp(mixed, out=mixed.copy(), where=logarithmic)
        return vector

    def mean_variance(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The variance of the predicted `mean` that a covariance of the fit's coordinates gives.

        No interval depends on two copies of one parameter, so a single difference serves them all.
        """
        like, coordinates = self.predictor.like, self.coordinates
        steps = coordinates.steps(self.fit.covariance) / 100
        steps = self._weights @ np.where(coordinates.point + steps > coordinates.high, -steps, steps)
        point, columns = self._weights @ coordinates.point, like.slots.columns[like.slots.free]
        changes = []
        for column in np.unique(columns):
            shift = steps * (columns == column)
            try:
                changes.append(self.predictor.mean(self._vector(point + shift)) - mean)
            except InputError:
                changes.append(mean - self.predictor.mean(self._vector(point - shift)))
        scaled = np.pad(self._weights @ covariance @ self._weights.T / np.outer(steps, steps), (0, 1))
        edges = np.cumsum([sum(data.intervals for data in term.data) for term in like.terms])
        variances = []
        for term, rows in zip(
            like.terms, np.split(np.reshape(changes, (-1, len(mean))), edges, axis=1), strict=False
        ):
            used = like.slots.coordinates[term.slots[np.unique(columns)]]
            variances.append(np.sum(scaled[np.ix_(used, used)] @ rows * rows, axis=0))
        return np.abs(np.concatenate(variances))


def _copies_of_groups(fit: Fit, ours: Slots, predictor: Predictor, column: int) -> list[list[int]]:
    """For each predicted sweep, the slot of a parameter's copy for its cell or its label, if it has one."""
    local, slots = list(fit.model.parameters.values())[column].local, {}
    if isinstance(local, bool) or local == "sweep":
        return [[]] * sum(map(len, predictor.data))
    for identity, slot in zip(
        fitted_data.identities_of(fit.recordings), ours.by_recording[:, column], strict=True
    ):
        if slot in ours.free:
            slots[group_of(identity, local)] = [int(slot)]
    # Only a cell that the user named counts, and not the default.
    return [
        slots.get(group_of(data._identity, local), []) for data in predictor.data for _ in range(len(data))
    ]


def from_fit(transfer: Transfer, level: float) -> PredictedCurrent:
    """The prediction at the estimates. Its band is from the covariance behind the fit's `low` and `high`."""
    fit, predictor, coordinates = transfer.fit, transfer.predictor, transfer.coordinates
    found = predictor.prediction(transfer.vector(coordinates.point))
    covariance, width = fit._spread(level)
    half_width = width * np.sqrt(transfer.mean_variance(found.mean, covariance))
    return replace(
        found, model=fit.model, low=found.mean - half_width, high=found.mean + half_width, level=level
    )


def from_draws(transfer: Transfer, values: Mapping[str, np.ndarray], level: float) -> PredictedCurrent:
    """The posterior predictive mean and spread, from evenly spaced draws."""
    fit, predictor, coordinates = transfer.fit, transfer.predictor, transfer.coordinates
    best = predictor.prediction(transfer.vector(coordinates.point))
    rows = np.column_stack([values[name] for name in fit.parameters])
    count = min(len(rows), _MOST_DRAWS, max(40, _MOST_NUMBERS // len(best.mean)))
    means, variance, occupancy = [], np.zeros(best.mean.shape), np.zeros(best.occupancy.shape)
    for row in rows[np.linspace(0, len(rows) - 1, count).astype(int)]:
        drawn = predictor.prediction(transfer.vector(coordinates.point_of(row)))
        means.append(drawn.mean)
        variance += drawn.sd**2 / count
        occupancy += drawn.occupancy / count
    low, high = np.quantile(means, [(1 - level) / 2, (1 + level) / 2], axis=0)
    mean, sd = np.mean(means, axis=0), np.sqrt(variance + np.var(means, axis=0))
    return replace(
        best, model=fit.model, mean=mean, sd=sd, occupancy=occupancy, low=low, high=high, level=level
    )
