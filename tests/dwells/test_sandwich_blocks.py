"""The blocks of the sandwich estimator, for a dwell list whose sweeps are of very unequal size."""

import numpy as np

from dwell_samples import two_states
from macroir import Dwells, Likelihood
from macroir._likelihood.likelihood import compiled
from macroir._workflows.sandwich import _block_starts


def test_a_list_with_a_resolution_is_cut_evenly_and_one_without_by_its_sweeps():
    sweep = np.repeat(np.arange(26), [10] * 25 + [3750])
    dwells = Dwells(np.arange(4000) % 2, 1e-3, sweep=sweep)
    plain, corrected = (
        np.diff(
            _block_starts(compiled(Likelihood(two_states(900, 800), data)), cut_for_locals=True), append=4000
        )
        for data in (dwells, dwells.with_resolution(3e-5))
    )
    assert plain.tolist() == [10] * 25 + [3750]
    assert corrected.tolist() == [100] * 40
