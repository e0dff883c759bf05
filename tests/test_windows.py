"""What differs on Windows, as far as any system can check it."""

import builtins
import gc
import mmap
import os
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

import macroir
from instrument_writers import output, segment, series, trace, write_heka
from macroir import InputError, _printing
from samples import jumps


def test_a_command_is_quoted_for_the_systems_shell(monkeypatch):
    words = ["macroir", r"C:\my data\a.abf", r"C:\b.abf", "ATP (uM)=10", "a&b"]
    monkeypatch.setattr(_printing, "os", SimpleNamespace(name="nt"))
    assert _printing.command_line(words) == r'macroir "C:\my data\a.abf" C:\b.abf "ATP (uM)=10" "a&b"'
    monkeypatch.setattr(_printing, "os", SimpleNamespace(name="posix"))
    assert _printing.command_line(words[3:]) == "'ATP (uM)=10' 'a&b'"


@pytest.mark.parametrize("path", [r"C:\Users\me\a.abf", r"data\new.abf"])
def test_backslashes_between_double_quotes_get_a_hint(tmp_path, path):
    (tmp_path / "day.toml").write_text(f'[[data]]\nfile = "{path}"\n')
    with pytest.raises(InputError, match="single quotes"):
        macroir.read_experiment(tmp_path / "day.toml")


def test_a_locked_results_file_is_refused_before_the_fit(tmp_path, cli, monkeypatch):
    macroir.simulate(macroir.Model.load("two_state"), jumps(), seed=1).save(tmp_path / "a.csv")
    (tmp_path / "parameters.csv").write_text("open in Excel")
    real = builtins.open

    def locked(path, *arguments, **options):
        if isinstance(path, os.PathLike) and path.name == "parameters.csv":
            raise PermissionError(13, "Permission denied")
        return real(path, *arguments, **options)

    monkeypatch.setattr(builtins, "open", locked)
    status, _, error = cli("fit", "two_state", tmp_path / "a.csv", "--out", tmp_path)
    assert status == 2 and "parameters.csv" in error and "Excel" in error
    assert sorted(os.listdir(tmp_path)) == ["a.csv", "parameters.csv"]


def test_a_patchmaster_file_is_not_left_mapped(tmp_path, monkeypatch):
    """Windows cannot move or delete a file while it is mapped."""
    maps = weakref.WeakSet()

    class Counted(mmap.mmap):
        def __init__(self, *arguments, **options):
            maps.add(self)
            made.append(True)

    made = []
    monkeypatch.setattr(mmap, "mmap", Counted)
    path = write_heka(tmp_path / "a.dat", series([[trace(np.zeros(20))]], [output(segment(-0.1, 20))]))
    gc.disable()
    try:
        data = macroir.read(path)
        assert data.intervals == 20 and made and not maps
    finally:
        gc.enable()
