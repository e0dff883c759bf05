"""Sizes past a limit are refused at once, damaged checkpoints are redone, and broken imports are named."""

import shutil
import sys

import numpy as np
import pytest

import macroir
from macroir import InputError, Likelihood, Protocol, Recording
from macroir._errors import MissingExtra, optional
from samples import FIXTURES, jumps, only_free

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
MODEL = only_free("two_state", "kon", "N")
LIKE = Likelihood(MODEL, macroir.simulate(MODEL, jumps(), seed=1))
LONG = Recording(None, np.broadcast_to(1e-5, 10**6), {"agonist": 5})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: macroir.fit(LIKE, effort=1e12), "`effort` is 1000000000000.0, and the limit is 1,000"),
        (lambda: macroir.compare([LIKE, LIKE], effort=1e12), "`effort`"),
        (lambda: macroir.evidence(LIKE, draws=10**12), "`draws` .* limit is 10,000,000"),
        (lambda: macroir.evidence(LIKE, algorithm="nested", draws=10**6), "`draws` .* limit is 100,000"),
        (lambda: macroir.sample(LIKE, draws=10**12), "`draws` .* limit is 2,500,000"),
        (lambda: macroir.sample(LIKE, tune=10**12), "`tune`"),
        (lambda: macroir.sample(LIKE, chains=10**12), "`chains`"),
        (lambda: Protocol({"V": "mV"}).hold(1, V=[0, 1, 2]).sample(1e-8), "`step` .* limit is 100,000,000"),
        (lambda: Protocol({"V": "mV"}).hold(1, V=0).pulses(10**12, 1, 1, V=1), "count .* limit is 10,000"),
        (lambda: macroir.predict(MODEL, [LONG] * 300), "300,000,000 intervals, and the limit"),
    ],
)
def test_a_size_past_its_limit_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_command_names_the_flag(cli, tmp_path):
    (path := tmp_path / "step.csv").write_text("duration (s),agonist (uM)\n1,0\n2,5\n")
    status, _, error = cli("predict", "cco", path, "--step", "0.01us")
    assert status == 2 and "samples at this --step is 300000000, and the limit" in error
    LIKE.data[0].save(path)
    assert "--effort is 1000000000000.0, and the limit" in cli("fit", "cco", path, "--effort", "1e12")[2]


def rewritten(change):
    def damage(path, _):
        with np.load(path) as stored:
            arrays = change(dict(stored))
        np.savez(path, **arrays)

    return damage


def flipped(fraction):
    def damage(path, _):
        content = bytearray(path.read_bytes())
        content[int(fraction * len(content))] ^= 0x55
        path.write_bytes(content)

    return damage


ANY_FILE = [
    lambda path, _: path.write_bytes(b""),
    lambda path, _: path.write_bytes(path.read_bytes()[:200]),
    lambda path, _: path.write_bytes(b"\x93NUMPY\x01\x00\x10\x00{'descr': (((((\n"),
    rewritten(lambda arrays: {}),
    *(flipped(fraction) for fraction in np.linspace(0.002, 0.998, 23)),
]
WITH_CHECKSUM = [
    rewritten(lambda arrays: {name: a for name, a in arrays.items() if name != "checksum"}),
    rewritten(lambda arrays: {name: a + 1 if a.dtype == float else a for name, a in arrays.items()}),
    lambda path, other: shutil.copy(other, path),
]


def test_a_damaged_task_is_redone(tmp_path):
    expected = macroir.fit(LIKE, effort=0, checkpoint=tmp_path).values
    tasks = sorted(tmp_path.glob("task-*"))
    for index, damage in enumerate(ANY_FILE + WITH_CHECKSUM):
        damage(tasks[index % 2], tasks[1 - index % 2])
        assert macroir.fit(LIKE, effort=0, checkpoint=tmp_path).values == expected, index


@pytest.mark.parametrize("damage", ANY_FILE[:8])
def test_so_is_one_of_an_earlier_release(damage, tmp_path):
    stored = FIXTURES / "format1"
    like = Likelihood(macroir.Model.load(stored / "model.toml"), macroir.read(stored / "recording.csv"))
    for path in shutil.copytree(stored / "checkpoint", tmp_path / "saved").glob("task-*"):
        damage(path, None)
    found = macroir.fit(like, effort=0, checkpoint=tmp_path / "saved")
    assert found.values == pytest.approx(macroir.Fit.load(stored / "fit.json").values, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, r'run pip install "macroir\[bayes\]"'),
        ("import its_dependency", "installed, but fails to load .*its_dependency"),
        ("raise ImportError('needs NumPy 2')", "installed, but fails to load .*needs NumPy 2"),
        ("raise ValueError('numpy.dtype size changed')", "installed, but fails to load .*size changed"),
    ],
)
def test_a_broken_library_is_told_from_a_missing_one(source, message, tmp_path, monkeypatch):
    if source:
        (tmp_path / "some_library.py").write_text(source)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(MissingExtra, match=f"this needs some_library: (it is )?{message}"):
        optional("some_library", "bayes")
