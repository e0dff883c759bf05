"""The dwells of a record whose length cannot be trusted, such as a stretch with two channels open.

They are not among the dwells of a `Dwells`, where a sweep ends at each. But imposing a resolution needs their
class and their stored length, so they are kept beside the list.
"""

from dataclasses import dataclass

import numpy as np

from .._frozen import Frozen


@dataclass(frozen=True, eq=False)
class Unusable(Frozen):
    """The unusable dwells, in order. Two sweeps with some of them in between are contiguous in time.

    Attributes
    ----------
    position
        The number of usable dwells before each.
    label
        The class of each. An empty label marks a gap in time.
    duration
        The stored length of each.
    """

    position: np.ndarray
    label: np.ndarray
    duration: np.ndarray

    def among(self, usable: np.ndarray, unusable: np.ndarray | float) -> np.ndarray:
        """Merge a column of the usable dwells with the same column of these, in the order of the record."""
        return np.insert(usable.astype(np.result_type(usable, np.asarray(unusable))), self.position, unusable)

    def around(self, starts: np.ndarray, ends: np.ndarray) -> "Unusable | None":
        """The ones that border the chosen sweeps, which hold the dwells from `starts` up to `ends`."""
        rows: list[tuple[int, str, float]] = []

        def run_at(position: int) -> list[tuple[str, float]]:
            run = slice(*np.searchsorted(self.position, [position, position + 1]))
            return list(zip(self.label[run].tolist(), self.duration[run].tolist(), strict=True))

        def up_to_gap(run: list[tuple[str, float]]) -> list[tuple[str, float]]:
            return run[: next((index for index, (label, _) in enumerate(run) if not label), len(run))]

        # Each boundary has the end of the sweep before it and the start of the one after. −1 is none.
        new_positions = [0, *np.cumsum(ends - starts).tolist()]
        for new, end, start in zip(new_positions, [-1, *ends], [*starts, -1], strict=True):
            if end == start:
                run = run_at(end)
            else:
                trailing, leading = up_to_gap(run_at(end)), up_to_gap(run_at(start)[::-1])[::-1]
                separated = min(end, start) >= 0 and bool(trailing or leading)
                run = trailing + [("", 0.0)] * separated + leading
            rows += [(new, label, duration) for label, duration in run]
        return Unusable(*(np.array(column) for column in zip(*rows, strict=True))) if rows else None
