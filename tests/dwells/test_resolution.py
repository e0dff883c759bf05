"""Imposing a resolution and cutting into groups, against a plain loop, and keeping them in a table."""

import pickle
import struct
from itertools import groupby

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dwell_samples import alternating
from macroir import Dwells, InputError, read_dwells
from macroir._results.fitted_data import describe, joint_fingerprint


def write_scn(path, rows):
    """Each row is a class, a length in ms, and whether it is unusable."""
    classes, lengths, flags = zip(*rows, strict=True)
    n = len(rows)
    path.write_bytes(struct.pack(f"<3i{n}f{n}h{n}b", 103, 13, n, *lengths, *classes, *(8 * f for f in flags)))
    return path


def random_rows(seed, count=300):
    rng = np.random.default_rng(seed)
    columns = rng.integers(0, 2, count), rng.integers(1, 40, count) / 8, rng.random(count) < 0.06
    return list(zip(*(column.tolist() for column in columns), strict=True))


def by_a_loop(rows, resolution, critical_time):
    """The lengths of each group of one unbroken record, found a dwell at a time."""
    apparent = []
    for kind, run in groupby(rows, lambda row: row[0]):
        _, lengths, flags = zip(*run, strict=True)
        if sum(lengths) >= resolution and (not apparent or apparent[-1][0] != kind):
            apparent.append([kind, 0, False])
        if apparent:
            apparent[-1][1:] = apparent[-1][1] + sum(lengths), apparent[-1][2] or any(flags)
    groups = []
    for cut, piece in groupby(apparent[:-1], lambda d: d[2] or (d[0] == 0 and d[1] > critical_time)):
        piece = list(piece)
        openings = [index for index, dwell in enumerate(piece) if dwell[0]]
        if openings and not cut:
            groups.append([dwell[1] for dwell in piece[openings[0] : openings[-1] + 1]])
    return groups


def groups_of(dwells):
    return [dwells.duration[dwells.group == group].tolist() for group in range(dwells.groups)]


def digest(dwells):
    return joint_fingerprint(describe([dwells]))


@pytest.mark.parametrize("seed", range(8))
def test_groups_match_a_plain_loop_and_survive_saving(seed, tmp_path):
    rows = random_rows(seed)
    rows[0], rows[-1] = (*rows[0][:2], seed % 2), (*rows[-1][:2], seed // 2 % 2)
    stored = read_dwells(write_scn(tmp_path / "a.scn", rows), stimuli={"ATP (uM)": 3})
    assert groups_of(stored.with_resolution(2)) == by_a_loop(rows, 2, np.inf)
    dwells = stored.with_resolution("2000 us", 9, "CHS")
    assert groups_of(dwells) == by_a_loop(rows, 2, 9)

    stored.save(tmp_path / "stored.csv")
    dwells.save(tmp_path / "resolved.csv")
    again, resolved = read_dwells(tmp_path / "stored.csv"), read_dwells(tmp_path / "resolved.csv")
    assert (digest(again), again.resolution) == (digest(stored), None)
    assert (resolved.resolution, resolved.critical_time, resolved.vectors) == (2, 9, "chs")
    for same in (resolved, again.with_resolution(2, 9, "chs"), pickle.loads(pickle.dumps(dwells)), dwells[:]):
        assert digest(same) == digest(dwells)
    assert digest(resolved.with_resolution(1)) == digest(stored.with_resolution(1))


def test_the_opening_before_a_long_unusable_shutting_is_complete(tmp_path):
    rows = [
        (1, 1, 0),
        (0, 2, 0),
        (1, 3, 0),
        (0, 50, 1),
        (1, 4, 0),
        (0, 5, 0),
        (1, 6, 0),
        (0, 0.25, 1),
        (1, 7, 0),
        (0, 8, 0),
        (1, 9, 0),
        (0, 1, 0),
    ]
    stored = read_dwells(write_scn(tmp_path / "a.scn", rows))
    assert len(stored) == 3
    assert groups_of(stored.with_resolution(1)) == [[1, 2, 3], [4], [9]]
    # Chosen sweeps keep the unusable dwells beside them, and are joined only if they were neighbours.
    assert groups_of(stored[0].with_resolution(1)) == [[1, 2, 3]]
    chosen = stored.with_resolution(1)[[0, 2]]
    assert (groups_of(chosen), len(chosen)) == ([[1, 2, 3], [7, 8, 9]], 2)
    chosen.save(tmp_path / "chosen.csv")
    assert digest(read_dwells(tmp_path / "chosen.csv")) == digest(chosen)


def test_gaps_and_sweeps_start_afresh():
    dwells = Dwells(
        [0, 1, 0, 1, None, 0, 1, 0, 1, 0], [0.1, 2, 3, 4, 9, 0.1, 5, 6, 7, 8], sweep=[0] * 8 + [1] * 2
    )
    seen = dwells.with_resolution(1)
    assert seen.duration.tolist() == [2, 3, 4, 5, 6, 7, 8]
    assert (groups_of(seen), seen.observed) == ([[2], [5], [7]], 3)


def test_a_dwell_of_exactly_the_resolution_is_seen_in_spite_of_round_off():
    samples = Dwells(np.repeat([1, 0, 1, 0], [9, 3, 9, 9]), 0.7, units={"time": "ms"})
    assert_allclose(groups_of(samples.with_resolution("2.1 ms", "6.3 ms", "chs")), [[6.3, 2.1, 6.3]])


@pytest.mark.parametrize("labels", [("open", "shut"), ("O", "C"), (2, 0), ("Open", "resting")])
def test_the_classes_may_have_names(labels):
    assert groups_of(Dwells(labels * 2, [1, 2, 3, 4]).with_resolution(0.5)) == [[1, 2, 3]]


def test_a_stimulus_may_change_between_groups():
    dwells = Dwells([1, 0, 0, 1, 0], [1, 5, 5, 2, 1], {"ATP": [1, 1, 2, 2, 2]}).with_resolution(0.5, 8)
    assert dwells.stimuli["ATP"][dwells.group >= 0].tolist() == [1, 2]


def test_each_setting_is_in_the_fingerprint_and_a_plain_list_is_saved_as_before(tmp_path):
    dwells = alternating([1, 2, 3, 4])
    settings = [(0.5,), (0.6,), (0.5, 9), (0.5, 9, "chs")]
    assert len({digest(dwells), *(digest(dwells.with_resolution(*s)) for s in settings)}) == 5
    dwells.save(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[:2] == ["class,duration (s)", "1,1.0"]


LIST = alternating([1, 2, 3, 4], "ms")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Dwells([0, 1, 0.5, 0], 1).with_resolution(0.1), "just two classes.*are 3: 0, 0.5, 1"),
        (lambda: Dwells([1, 2, 1, 2], 1).with_resolution(0.1), "not clear which class is shut"),
        (
            lambda: Dwells([1, 0, 1, 0], 1, {"V": [0, 0, 5, 5]}).with_resolution(0.1),
            "dwell 2: the stimulus V changes inside",
        ),
        (
            lambda: Dwells([1, 1, 0], 1, {"V": [0, 5, 5]}).with_resolution(0.1),
            "dwell 1: the stimulus V changes inside",
        ),
        (
            lambda: LIST.with_resolution("30 us", vectors="chs"),
            r"three resolutions \(0.09 ms\), but none is given",
        ),
        (lambda: LIST.with_resolution("30 us", "89 us", "chs"), "but it is 0.089 ms"),
        (lambda: LIST.with_resolution(30), "nothing is left to fit at a resolution of 30 ms"),
        (lambda: Dwells([None], 1).with_resolution(0.1), "nothing is left"),
        (lambda: Dwells([0], 1).with_resolution(0.1), "nothing is left"),
        (lambda: LIST.with_resolution(0), "the resolution must be positive"),
        (lambda: LIST.with_resolution("30 uM"), "the resolution must be a time"),
        (lambda: LIST.with_resolution(0.1, -1), "the critical time must be positive"),
        (lambda: LIST.with_resolution(0.1, 1, "burst"), "unknown vectors 'burst'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("macroir format", "3333", "format 3 of the dwell table is not known"),
        ("macroir resolution (ms)", "1121", "line 4, column 'macroir resolution .ms.': .* changes to 2.0"),
        ("macroir critical time (ms)", "1111", "needs a column 'macroir resolution'"),
        ("macroir unusable", "0020", "line 4.*neither 0 nor 1"),
        ("macroir unusable", "1111", "every dwell is flagged"),
    ],
)
def test_a_damaged_table_is_refused(column, cells, message, tmp_path):
    rows = "".join(f"{1 - n % 2},5,{cell}\n" for n, cell in enumerate(cells))
    (tmp_path / "a.csv").write_text(f"class,duration (ms),{column}\n{rows}")
    with pytest.raises(InputError, match=message):
        read_dwells(tmp_path / "a.csv")
