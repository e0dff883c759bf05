"""Dwells: the idealised record of a single channel."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _units
from .._errors import InputError, listed, within
from .._files import PathLike, write_table
from .._printing import counted
from .arrays import checked_units, indexed
from .named import Named, format_time
from .resolution import GAP, OPEN, ROUND_OFF, SHUT, VECTORS, cut_into_groups, impose, shut_and_open
from .schedule import changes, ranges
from .unusable import Unusable
from .writing import dwells_text

# Format 1 of the dwell table has no mark. Format 2 adds these columns, and is written only if one is needed.
FORMAT = 2
FORMAT_COLUMN = "macroir format"
UNUSABLE_COLUMN = "macroir unusable"
RESOLUTION_COLUMN = "macroir resolution"
CRITICAL_TIME_COLUMN = "macroir critical time"
CHS_COLUMN = "macroir chs vectors"


def class_label(label: Any) -> str:
    """Return a label's standard text: "1" for 1, 1.0 and "1.0", and "" (a gap) for None and NaN."""
    text = "" if label is None else str(int(label) if isinstance(label, bool | np.bool_) else label).strip()
    try:
        number = float(text)
    except ValueError:
        return text
    return "" if number != number else f"{number + 0:.12g}"


class _Rows(NamedTuple):
    """Every dwell of a record, whether it is usable or not."""

    label: np.ndarray
    duration: np.ndarray
    unusable: np.ndarray
    afresh: np.ndarray  # whether there is a break in time before the row
    dwell: np.ndarray  # the index of the usable dwell, or for an unusable one of its neighbour


class Dwells(Named):
    """The idealised record of one channel: the class of states that it was in, and for how long.

    A class is a set of states that the recording cannot tell apart, such as all the shut states. A dwell is
    one stay in a class. Neighbours with the same class, stimuli and sweep are joined into one dwell, so an
    idealised trace can be given sample by sample, with the sampling interval as `duration`.

    The arguments can be read back as attributes. Indexing selects sweeps, and ``len`` counts them.

    Parameters
    ----------
    classes
        The label of each dwell's class, as in the model's ``[classes]``. By default a model calls shut 0 and
        open 1. None, NaN or ``""`` marks a gap, in which the class is not known.
    duration
        The length of each dwell, or one number for all.
    stimuli
        For each stimulus's name, its level in each dwell, or one number for all. By default there are none.
    sweep
        A label for each dwell. Wherever it changes, the channel starts again from the model's initial state.
        By default all dwells are one sweep.
    units
        The unit of ``"time"`` and of any stimulus. By default, numbers are in the model's units.

    Attributes
    ----------
    resolution, critical_time, vectors
        What `with_resolution` was given, with the times in the list's unit. Otherwise they are None.
    group
        With a resolution, the index of each dwell's group, or −1 for a dwell that is left out of the fit.

    See Also
    --------
    read_dwells : Read a dwell list from a file.
    smooth : Find the probability of each state at each time.

    Examples
    --------
    >>> dwells = macroir.Dwells([0, 1, 1, 0], [12.0, 0.5, 1.5, 30.0], units={"time": "ms"})
    >>> dwells.classes.tolist(), dwells.duration.tolist()
    (['0', '1', '0'], [12.0, 2.0, 30.0])
    """

    duration: np.ndarray
    stimuli: Mapping[str, np.ndarray]
    sweep: np.ndarray
    resolution: float | None = None
    critical_time: float | None = None
    vectors: str | None = None
    group: np.ndarray | None = None
    _stored: "Dwells | None" = None  # with a resolution, the list that it was imposed on
    _unusable: Unusable | None = None
    _labels: tuple[str, ...]
    _codes: np.ndarray  # each dwell's index in _labels
    # For messages, each dwell remembers where it was in the input: for example at "line" 17.
    _places: np.ndarray
    _place_word: str = "dwell"

    def __init__(
        self,
        classes: Sequence[Any] | np.ndarray,
        duration: ArrayLike,
        stimuli: Mapping[str, ArrayLike] | None = None,
        *,
        sweep: ArrayLike | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        given = np.asarray(classes)
        if given.ndim != 1 or not len(given):
            raise InputError("classes must hold one label per dwell, and at least one")
        count = len(given)
        if given.dtype == object:
            given = np.array([class_label(label) for label in given])
        distinct, codes = np.unique(given, return_inverse=True)
        labels, relabelled = np.unique([class_label(label) for label in distinct], return_inverse=True)
        levels = {
            name: check.floats(value, f"stimulus {name}")
            for name, value in check.table(stimuli, "stimuli").items()
        }
        lengths, sweeps = check.floats(duration, "duration"), np.asarray(0 if sweep is None else sweep)
        for name, column in (levels | {"duration": lengths, "sweep": sweeps}).items():
            if column.shape not in ((), (count,)):
                raise InputError(
                    f"{name} must be one value or one per dwell ({count}), not of shape {column.shape}"
                )
        if (lengths < 0).any():
            index = np.argmax(lengths < 0)
            raise InputError(f"duration is negative ({lengths.flat[index]:g}) at dwell {index}")
        # Each joined dwell begins where the class, the sweep or a stimulus changes.
        first = changes([relabelled[codes], sweeps, *levels.values()], count)
        self._set(
            duration=np.add.reduceat(lengths, first)
            if lengths.ndim
            else np.diff(first, append=count) * lengths,
            stimuli={name: np.broadcast_to(column, count)[first] for name, column in levels.items()},
            sweep=np.searchsorted(changes([sweeps], count), first, side="right") - 1,
            units=checked_units(units, levels),
            _labels=tuple(labels.tolist()),
            _codes=relabelled[codes[first]],
            _places=first,
        )

    @property
    def classes(self) -> np.ndarray:
        """The label of each dwell's class, which is empty in a gap."""
        return np.array(self._labels)[self._codes]

    @property
    def observed(self) -> int:
        """The number of dwells that are not gaps or, with a resolution, that are in a group."""
        return int(np.count_nonzero(self.classes != "" if self.group is None else self.group >= 0))

    @property
    def groups(self) -> int | None:
        """With a resolution, the number of bursts, clusters or unbroken stretches that are fitted."""
        return None if self.group is None else int(self.group.max()) + 1

    def with_resolution(
        self, resolution: float | str, critical_time: float | str | None = None, vectors: str = "equilibrium"
    ) -> "Dwells":
        """Return the apparent dwells at a fixed resolution. Their likelihood corrects for the missed events.

        Each dwell that is shorter than the resolution is added to the apparent dwell before it. The result is
        cut into groups, which start and end with an opening. It remembers the list that it came from, so
        another call replaces all three settings, and `save` loses nothing.

        Parameters
        ----------
        resolution
            The length from which on every opening and every shutting was detected. It is a number in the
            list's unit of time, or text such as ``"30 us"``.
        critical_time
            Shut times longer than this end a group, and are left out. Use it if the patch may hold several
            channels, or if the scheme lacks the states of the long shut times. By default there is none.
        vectors
            How a group starts and ends. ``"equilibrium"`` (the default) suits whole records and long
            clusters. ``"chs"`` suits short bursts: it uses that the channel was shut for over the critical
            time on each side, which must be at least three resolutions.

        See Also
        --------
        dwell_distributions : A scheme's time constants, and the critical times that they suggest.

        Examples
        --------
        >>> dwells = macroir.Dwells([1, 0, 1, 0, 1, 0], [2, 0.01, 3, 40, 1, 9], units={"time": "ms"})
        >>> seen = dwells.with_resolution("30 us", critical_time="5 ms")
        >>> seen.duration.tolist(), seen.group.tolist()
        ([5.01, 40.0, 1.0, 9.0], [0, -1, 1, -1])
        """
        unit = self.units.get("time")
        with within(self._source):
            resolution = _units.length(resolution, unit, "the resolution")
            if critical_time is not None:
                critical_time = _units.length(critical_time, unit, "the critical time")
            vectors = check.choice(check.text(vectors, "vectors").lower(), "vectors", VECTORS)
            if vectors == "chs" and (critical_time or 0) < 3 * resolution * (1 - ROUND_OFF):
                given = (
                    "none is given" if critical_time is None else f"it is {format_time(self, critical_time)}"
                )
                raise InputError(
                    "CHS vectors need a critical time of at least three resolutions "
                    f"({format_time(self, 3 * resolution)}), but {given}"
                )
        return self._original()._apparent(resolution, critical_time, vectors)

    def save(self, path: PathLike) -> None:
        """Write the dwells as a CSV table, which `read_dwells` reads back exactly.

        With a resolution, the table holds the list that it was imposed on, and the settings.

        Parameters
        ----------
        path
            The file to write. It is gzipped if its name ends in ``.gz``, and cannot be the file that these
            dwells were read from.
        """
        stored, unit = self._stored or self, self.units.get("time")
        rows = stored._rows()
        columns = {"sweep": stored.sweep[rows.dwell]} if len(self) > 1 else {}
        columns[_units.with_unit("duration", unit)] = rows.duration
        for name, levels in stored.stimuli.items():
            columns[_units.with_unit(name, self.units.get(name))] = levels[rows.dwell]
        added = {
            UNUSABLE_COLUMN: None if stored._unusable is None else rows.unusable.astype(int),
            _units.with_unit(RESOLUTION_COLUMN, unit): self.resolution,
            _units.with_unit(CRITICAL_TIME_COLUMN, unit): self.critical_time,
            CHS_COLUMN: 1 if self.vectors == "chs" else None,
        }
        if added := {name: value for name, value in added.items() if value is not None}:
            for name, value in (added | {FORMAT_COLUMN: FORMAT}).items():
                columns[name] = np.broadcast_to(value, len(rows.dwell))
        labels, codes = np.unique(rows.label, return_inverse=True)
        write_table(path, dwells_text(labels.tolist(), codes, columns), self._files)

    def __len__(self) -> int:
        return int(self.sweep[-1]) + 1 if self._stored is None else len(self._stored)

    def __getitem__(self, index: int | slice | Sequence[int]) -> "Dwells":
        if self._stored is not None:
            return self._original()[index]._apparent(*self._settings)
        chosen = indexed(len(self), index)
        sizes = np.array(self._sizes())
        starts = (np.cumsum(sizes) - sizes)[chosen]
        rows = ranges(starts, sizes[chosen])
        arrays = {name: getattr(self, name)[rows] for name in ("duration", "_codes", "_places")}
        stimuli = {name: levels[rows] for name, levels in self.stimuli.items()}
        return self._with(
            **arrays,
            stimuli=stimuli,
            sweep=np.repeat(np.arange(len(chosen)), sizes[chosen]),
            _unusable=self._unusable and self._unusable.around(starts, starts + sizes[chosen]),
        )

    def __repr__(self) -> str:
        return (
            f"<Dwells: {counted(len(self), 'sweep')}, {counted(len(self.duration), 'dwell')}; classes: "
            f"{listed(label or 'gap' for label in self._labels)}"
            f"{'' if self.resolution is None else '; ' + self._settings_text()}>"
        )

    @classmethod
    def _flagged(
        cls,
        classes: np.ndarray,
        duration: np.ndarray,
        stimuli: Mapping[str, np.ndarray],
        *,
        unusable: np.ndarray,
        sweep: np.ndarray,
        units: Mapping[str, str],
    ) -> Self:
        """Make a list from rows of which some are flagged as unusable. A sweep ends at each of those."""
        kept = np.flatnonzero(~unusable)
        if not len(kept):
            raise InputError("every dwell is flagged as unusable")
        dwells = cls(
            classes[kept],
            duration[kept],
            {name: levels[kept] for name, levels in stimuli.items()},
            sweep=(sweep + np.cumsum(unusable))[kept],
            units=units,
        )
        places = kept[dwells._places]
        if not unusable.any():
            return dwells
        lengths = duration[unusable].astype(float)
        # Without even a stored length, nothing is known about the time that an unusable dwell took.
        known = np.isfinite(lengths) & (lengths >= 0)
        labels = np.where(known, [class_label(label) for label in classes[unusable]], "")
        position = np.searchsorted(places, np.flatnonzero(unusable))
        return dwells._with(_places=places, _unusable=Unusable(position, labels, np.where(known, lengths, 0)))

    def _original(self) -> "Dwells":
        """The list before any resolution was imposed, with the names and files that it has now."""
        return (self._stored or self)._with(_identity=self._identity, _files=self._files)

    def _rows(self) -> "_Rows":
        """Return the usable and the unusable dwells together, in the order of the record."""
        count = len(self.duration)
        extra = self._unusable or Unusable(np.empty(0, int), np.empty(0, str), np.empty(0))
        afresh = np.diff(self.sweep, prepend=-1) > 0
        afresh[extra.position[extra.position < count]] = False
        return _Rows(
            label=extra.among(self.classes, extra.label),
            duration=extra.among(self.duration, extra.duration),
            unusable=extra.among(np.zeros(count, dtype=bool), True),
            afresh=extra.among(afresh, False),
            dwell=extra.among(np.arange(count), np.maximum(extra.position - 1, 0)),
        )

    def _apparent(self, resolution: float, critical_time: float | None, vectors: str) -> "Dwells":
        """Impose settings that were already checked, on a list that has no resolution."""
        rows = self._rows()
        with within(self._source):
            shut, opened = shut_and_open(np.unique(rows.label[~rows.unusable]).tolist())
            kind = np.select([rows.label == "", rows.label == shut], [GAP, SHUT], OPEN)
            found = impose(
                kind, rows.duration, unusable=rows.unusable, afresh=rows.afresh, resolution=resolution
            )
            group = cut_into_groups(found, critical_time)
            if not (group >= 0).any():
                raise InputError(
                    f"nothing is left to fit at a resolution of {format_time(self, resolution)}: there is no "
                    f"complete opening. The longest dwell lasts {format_time(self, self.duration.max())}; "
                    "check the units"
                )
        origin = rows.dwell[found.first]
        # A stimulus may change only where no group is under way, or at the row where one begins.
        starts_group = np.diff(group, prepend=-1) != 0
        for name, levels in self.stimuli.items():
            steps = changes([levels[rows.dwell]], len(kind))[1:]
            inside = np.maximum(np.searchsorted(found.first, steps, side="right") - 1, 0)
            is_within = (steps >= found.first[inside] + starts_group[inside]) & (steps < found.end[inside])
            bad = (group[inside] >= 0) & is_within
            if bad.any():
                raise InputError(
                    f"{self._place(rows.dwell[steps[bad][0]])}: the stimulus {name} changes inside a group, "
                    "but the correction for missed events needs it to be constant. Start a new sweep at "
                    "each change or, if the column is no stimulus, drop it"
                )
        return self._with(
            duration=found.duration,
            stimuli={name: levels[origin] for name, levels in self.stimuli.items()},
            sweep=self.sweep[origin],
            resolution=resolution,
            critical_time=critical_time,
            vectors=vectors,
            group=group,
            _stored=self,
            _unusable=None,
            _labels=(shut, opened),
            _codes=found.is_open.astype(np.intp),
            _places=self._places[origin],
        )

    @property
    def _settings(self) -> tuple[Any, Any, Any]:
        return self.resolution, self.critical_time, self.vectors

    def _settings_text(self) -> str:
        """The resolution, the critical time and the vectors, in words."""
        if self.resolution is None:
            return "no resolution"
        if self.critical_time is None:
            cut = "no critical time"
        else:
            cut = f"critical time {format_time(self, self.critical_time)}"
        vectors = "CHS" if self.vectors == "chs" else self.vectors
        return f"resolution {format_time(self, self.resolution)}, {cut}, {vectors} vectors"

    def _from_file(self, path: PathLike, word: str = "dwell", places: np.ndarray | None = None) -> Self:
        """Record the file, and where in it each dwell was before neighbours were joined."""
        places = self._places if places is None else places[self._places]
        return super()._from_file(path)._with(_place_word=word, _places=places)

    def _place(self, dwell: int) -> str:
        """Say where the user can find this dwell, for a message."""
        if self._place_word == "dwell":
            return f"{self._source + ': ' if self._source else ''}dwell {self._places[dwell]}"
        number = f"{'dwell' if self.resolution is None else 'apparent dwell'} {dwell}"
        return f"{self._source}: {self._place_word} {self._places[dwell]} ({number})"

    def _sizes(self) -> list[int]:
        """Return the number of dwells in each sweep."""
        sizes = np.bincount(self.sweep)
        return sizes[sizes > 0].tolist()  # A resolution can leave a sweep without any.
