"""Summarises the cells' measurements by group, compares the groups, and flags cells that do not belong."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._algorithms import random_effects as statistics
from ..._algorithms.random_effects import Effect
from ..._data.named import Label
from ..._diagnostics.estimates import VAGUE
from ..._errors import Notice, listed
from ..._results.fit import Fit
from ..._results.population import Cell, Contrast, Mean, Population
from .design import Member
from .quantities import SCALES, Key, Measurements, Quantities

_MOST_ERROR = 3  # times the median of the other cells in the group
Points = dict[str, tuple[float, float]]  # by cell, a value on its scale and its variance


@dataclass(frozen=True, eq=False)
class _Quantity:
    """One quantity on its scale: by member, and by group for those that count."""

    key: Key
    of_members: list[tuple[float, float] | None]
    of_groups: dict[Label, Points]

    def natural(self, *values: float) -> list[float]:
        with np.errstate(over="ignore"):
            return SCALES[str(self.key.scale)][2](np.array(values)).tolist()


def summarise(
    members: Sequence[Member],
    fits: Sequence[Fit | str],
    quantities: Quantities,
    *,
    by: str | None,
    level: float,
    notices: Sequence[Notice],
) -> Population:
    measured = [quantities.measure(fit) if isinstance(fit, Fit) else {} for fit in fits]
    counted = [m for m, found in zip(members, measured, strict=True) if found and not m.excluded]
    cells = {
        group: [m.cell for m in counted if m.group == group]
        for group in dict.fromkeys(m.group for m in counted)
    }
    keys = list(dict.fromkeys(key for found in measured for key in found))
    everything = [_on_scale(key, members, measured, list(cells)) for key in keys]
    scalars = {q.key.name: q for q in everything if q.key.level is None}

    contrasts, notices = {}, list(notices)
    for group in list(cells)[1:]:
        contrasts[group] = _contrast(scalars, cells, group, level, notices)
    is_numeric = len(cells) > 1 and all(type(group) in (int, float) for group in cells)
    is_temperature = is_numeric and str(by).casefold().startswith("temp")
    flags = list(_flags(members, fits, scalars))
    rows = [
        Cell(
            name=member.name,
            cell=member.cell,
            labels=member.labels,
            group=member.group,
            values={key.name: value for key, (value, _) in found.items() if key.level is None},
            errors={
                name: p and math.sqrt(p[1]) for name, q in scalars.items() if found for p in [q.of_members[i]]
            },
            rms=getattr(fit, "mean_rms", None),
            warning_codes=list(
                dict.fromkeys(
                    [w.code for j, w in flags if j == i] + [w.code for w in getattr(fit, "warnings", ())]
                )
            ),
            excluded=member.excluded,
        )
        for i, (member, fit, found) in enumerate(zip(members, fits, measured, strict=True))
    ]
    return Population(
        cells=tuple(rows),
        groups={group: {name: _mean(q, group, level) for name, q in scalars.items()} for group in cells},
        contrasts=contrasts,
        slopes=_slopes(scalars, 1, level) if is_numeric else {},
        q10=_slopes(scalars, 10, level) if is_temperature else {},
        curves=_curves([q for q in everything if q.key.level is not None], level),
        logarithmic=[name for name, q in scalars.items() if q.key.scale == "log"],
        units={q.key.name: q.key.unit for q in everything if q.key.unit},
        by=by,
        level=level,
        warnings=(
            *(warning for index, warning in flags if not members[index].excluded),
            *notices,
            *_study_warnings(members, fits, scalars, cells, is_numeric),
        ),
        fits={member.name: fit for member, fit in zip(members, fits, strict=True) if isinstance(fit, Fit)},
    )


def _on_scale(
    key: Key, members: Sequence[Member], measured: Sequence[Measurements], groups: list[Label]
) -> _Quantity:
    values, variances = np.transpose([found.get(key, (np.nan, np.nan)) for found in measured])
    scale = key.scale or ("linear" if (values <= 0).any() else "log")
    with np.errstate(all="ignore"):
        y, v = SCALES[scale][0](values), variances * SCALES[scale][1](values) ** 2
    known = np.isfinite(y + v) & ((scale == "linear") | (v < VAGUE**2))
    points = [(float(y[i]), float(v[i])) if known[i] else None for i in range(len(members))]
    by_group: dict[Label, Points] = {group: {} for group in groups}
    for member, point in zip(members, points, strict=True):
        if point and not member.excluded:
            by_group[member.group][member.cell] = point
    return _Quantity(key._replace(scale=scale), points, by_group)


def _effect(points: Sequence[tuple[float, float]]) -> Effect:
    return statistics.mean(*np.reshape(points, (-1, 2)).T)


def _mean(quantity: _Quantity, group: Label, level: float) -> Mean:
    effect = _effect(list(quantity.of_groups[group].values()))
    value, low, high, spread = quantity.natural(effect.value, *effect.interval(level), effect.spread)
    return Mean(value, low, high, spread, len(quantity.of_groups[group]))


def _tested(effects: Mapping[_Quantity, Effect], level: float, paired: bool) -> dict[str, Contrast]:
    adjusted = statistics.holm(np.array([effect.p for effect in effects.values()]))
    return {
        quantity.key.name: Contrast(value, low, high, effect.p, float(p), paired)
        for (quantity, effect), p in zip(effects.items(), adjusted, strict=True)
        for value, low, high in [quantity.natural(effect.value, *effect.interval(level))]
    }


def _contrast(
    scalars: Mapping[str, _Quantity],
    cells: Mapping[Label, list[str]],
    group: Label,
    level: float,
    notices: list[Notice],
) -> dict[str, Contrast]:
    """A group against the first. It is within cells, unless only a few of them are in both."""
    reference = next(iter(cells))
    smaller, larger = sorted([reference, group], key=lambda name: len(cells[name]))
    both = [cell for cell in cells[reference] if cell in cells[group]]
    paired = len(both) >= max(2, len(cells[smaller]) / 2)
    single = [cell for cell in cells[reference] + cells[group] if cell not in both]
    if both and single:
        how = (
            f"the contrast is within the {len(both)} cells that are in both, and leaves out {listed(single)}"
            if paired
            else f"the contrast is between cells, and counts {listed(both)} only in {smaller}"
        )
        notices.append(
            Notice("incomplete-pairs", f"Only some cells are in both {reference} and {group}, so {how}.")
        )

    def effect(quantity: _Quantity) -> Effect:
        first, second = quantity.of_groups[reference], quantity.of_groups[group]
        if paired:
            return _effect(
                [(second[c][0] - y, second[c][1] + v) for c, (y, v) in first.items() if c in second]
            )
        kept = [
            [point for cell, point in quantity.of_groups[name].items() if name != larger or cell not in both]
            for name in (reference, group)
        ]
        return statistics.difference(*map(_effect, kept))

    return _tested({quantity: effect(quantity) for quantity in scalars.values()}, level, paired)


def _slopes(scalars: Mapping[str, _Quantity], step: float, level: float) -> dict[str, Contrast]:
    """Each quantity's change with a `step` of the label. Each cell gives one slope, or else one point."""
    effects, paired = {}, False
    for quantity in scalars.values():
        by_cell = defaultdict(list)
        for x, points in quantity.of_groups.items():
            for cell, point in points.items():
                by_cell[cell].append((float(x) / step, *point))
        tables = [np.transpose(rows) for rows in by_cell.values()]
        repeated = [(x - x.mean(), y, v) for x, y, v in tables if len(x) > 1]
        if len(repeated) >= max(2, len(tables) / 2):
            paired = True
            effects[quantity] = _effect([(x @ y / (x @ x), x**2 @ v / (x @ x) ** 2) for x, y, v in repeated])
        else:
            means = [(x.mean(), y.mean(), v.mean() / len(v)) for x, y, v in tables]
            effects[quantity] = statistics.slope(*np.reshape(means, (-1, 3)).T)
    return _tested(effects, level, paired)


def _curves(points: Sequence[_Quantity], level: float) -> dict[str, dict[Label, dict[str, list[float]]]]:
    found: dict[str, dict] = {}
    for quantity in sorted(points, key=lambda quantity: (quantity.key.name, quantity.key.level)):
        for group in (group for group, cells in quantity.of_groups.items() if cells):
            mean = _mean(quantity, group, level)
            line = found.setdefault(quantity.key.name, {}).setdefault(group, {})
            for key, number in {
                "levels": quantity.key.level,
                "value": mean.value,
                "low": mean.low,
                "high": mean.high,
            }.items():
                line.setdefault(key, []).append(number)
    return found


def _flags(
    members: Sequence[Member], fits: Sequence[Fit | str], scalars: Mapping[str, _Quantity]
) -> Iterator[tuple[int, Notice]]:
    """The index of each member that failed or does not belong, with the reason."""
    errors: dict[Label, dict[str, float]] = defaultdict(dict)
    for member, fit in zip(members, fits, strict=True):
        if isinstance(fit, Fit) and fit.mean_rms and not member.excluded:
            errors[member.group][member.cell] = fit.mean_rms
    for index, (member, fit) in enumerate(zip(members, fits, strict=True)):
        if isinstance(fit, str):
            yield index, Notice("failed-cell", f"{member.name} is left out, because its fit failed: {fit}")
            continue
        reasons = []
        others = [rms for cell, rms in errors[member.group].items() if cell != member.cell]
        if fit.mean_rms and len(others) > 1 and (ratio := fit.mean_rms / np.median(others)) > _MOST_ERROR:
            reasons.append(f"its fit has {ratio:.1f} times the error of the others")
        if far := [
            name
            for name, q in scalars.items()
            if _is_far(q, index, member, 0.01 / len(members) / len(scalars))
        ]:
            reasons.append(f"it is far from the others in {listed(far)}")
        if reasons:
            text = (
                f"{member.name} does not look like the other cells of its group: {', and '.join(reasons)}. "
                f"It still counts. Look at its fit, and `exclude({[member.name]})` if the recording is at "
                f"fault."
            )
            yield index, Notice("outlying-cell", text)


def _is_far(quantity: _Quantity, index: int, member: Member, chance: float) -> bool:
    """Whether a value is outside the interval that the rest of its group predicts for one more cell."""
    point = quantity.of_members[index]
    others = np.array(
        [p for cell, p in quantity.of_groups.get(member.group, {}).items() if cell != member.cell]
    )
    if point is None or len(others) < 3:
        return False
    count, (y, v) = len(others), others.T
    variance = max(y.var(ddof=1), v.mean()) * (1 + 1 / count) + point[1]
    return bool(abs(point[0] - y.mean()) > -special.stdtrit(count - 1, chance / 2) * math.sqrt(variance))


def _study_warnings(
    members: Sequence[Member],
    fits: Sequence[Fit | str],
    scalars: Mapping[str, _Quantity],
    cells: Mapping[Label, list[str]],
    has_slopes: bool,
) -> Iterator[Notice]:
    if (alone := [group for group, its in cells.items() if len(its) == 1]) and not (
        has_slopes and len(alone) > 2
    ):
        yield Notice(
            "one-cell",
            f"There is only one cell in {listed(alone)}. That shows nothing of how cells differ, so its mean "
            "and its contrasts have no intervals.",
        )
    total = sum(map(len, cells.values()))
    lost = {name: total - sum(map(len, quantity.of_groups.values())) for name, quantity in scalars.items()}
    if any(lost.values()):
        yield Notice(
            "cells-left-out",
            "A cell that does not determine a quantity is left out of its mean, which can bias the rest: "
            f"{listed(f'{name} ({count} of {total})' for name, count in lost.items() if count)}.",
        )
    # What a single fit is warned of is said once, with the first cell's words.
    warned: dict[str, list[tuple[str, Notice]]] = defaultdict(list)
    for member, fit in zip(members, fits, strict=True):
        for warning in fit.warnings if isinstance(fit, Fit) and not member.excluded else ():
            warned[warning.code].append((member.name, warning))
    for code, found in warned.items():
        # The spread between the cells, or the notice above, covers these two.
        if code not in ("few-sweeps", "undetermined"):
            names = list(dict.fromkeys(name for name, _ in found))
            yield Notice(
                code,
                names[0] + f" (and likewise {listed(names[1:])})" * (len(names) > 1) + f": {found[0][1]}",
            )
