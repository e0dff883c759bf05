"""The commands show the library's options as flags."""

import pytest

import macroir
from abf_writer import STEP, epoch, write_abf2
from macroir._cli import _respelled, make_parser
from macroir._experiment.options import OPTIONS


@pytest.mark.parametrize(
    ("library", "command"),
    [
        ("give `resolution` or `blank_steps`", "give --resolution or --blank-steps"),
        ("`with_lowpass('file')`, `add_noise('sample,rising')`", "--lowpass file, --add-noise sample,rising"),
        ('`units={"time": "ms"}` and `stimuli={"V": "IN 1"}`', "--unit time=ms and --stimulus 'V=IN 1'"),
        ("`with_fixed(['N', 'i'])`, `with_free(['g'])`", "--fix N --fix i, --free g"),
        (
            '`method="mean"`, `channels=1000`, `time_unit="ms"`',
            "--method mean, --channels 1000, --time-unit ms",
        ),
        ("the file `mine`.csv, `bin=[`", "the file `mine`.csv, `bin=[`"),
    ],
)
def test_messages_get_flags(library, command):
    assert _respelled(library) == command


def test_every_command_that_reads_recordings_has_every_data_option():
    commands = make_parser()._subparsers._group_actions[0].choices
    for name in commands.keys() - {"demo", "smooth", "histograms"}:
        assert OPTIONS.keys() - {"set"} <= {action.dest for action in commands[name]._actions}, name


def test_python_lists_the_series_as_info_does(tmp_path, cli):
    path = write_abf2(tmp_path / "a.abf", [[0.0] * 64] * 3, outputs=[[epoch(STEP, 0, 20)]])
    (series,) = listed = macroir.list_series(path)
    assert (series["sweeps"], series["channels"], series["outputs"]) == (3, ["IN 0 (pA)"], ["Cmd 0"])
    assert cli("info", path, "--json")[1]["series"] == listed


def test_json_has_the_codes_of_a_commands_warnings(tmp_path, cli):
    (tmp_path / "a.csv").write_text("time (ms),current (pA)\n0,1\n1,2\n2,1\n")
    _, result, errors = cli("info", tmp_path / "a.csv", "--bin", "1s", "--json")
    assert result["warning_codes"] == ["doubtful-unit"] and result["warnings"][0] in errors
