"""The commands, run as a user would: their output, the files that they write, and their errors."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from macroir import Fit, Model, read, read_dwells
from samples import FIXTURES, changed

DATA, DWELLS = FIXTURES / "cco_200.csv", FIXTURES / "cftr_dwells.csv"


def test_loglik_prints_known_values(cli):
    _, found, _ = cli("loglik", "cco", DATA, "--grad", "--json", "--threads", 2)
    assert found["loglik"] == pytest.approx(-391.222366501)
    assert found["gradient"]["kon"] == pytest.approx(-1.5803829)
    assert (found["intervals"], found["observed"], found["rejected"]) == (
        read(DATA).intervals,
        read(DATA).observed,
        0,
    )
    assert (
        "-218.9572" in cli("loglik", "cco", FIXTURES / "cco_10.csv", "--set", "N=10", "--method", "trust")[1]
    )
    assert cli("loglik", "cftr", DWELLS, DWELLS, "--json")[1]["loglik"] == pytest.approx(2 * -6.887191322)


def test_data_options_apply_to_a_dwell_list_or_give_a_warning(cli, tmp_path):
    (tmp_path / "bare.csv").write_text("class,duration,agonist\n0,3,1\n1,2,1\n")
    (tmp_path / "ms.csv").write_text("class,duration (ms),agonist\n0,3,1\n1,2,1\n")
    for command in ("loglik", "smooth"):
        with_flag = cli(command, "cco", tmp_path / "bare.csv", "--unit", "time=ms", "--json")[1]
        assert with_flag["loglik"] == cli(command, "cco", tmp_path / "ms.csv", "--json")[1]["loglik"]
    status, _, messages = cli("loglik", "cco", DATA, tmp_path / "ms.csv", "--crop", ":0.05")
    assert status == 0 and "only the recordings get it" in messages


@pytest.mark.slow
def test_simulate_info_and_convert(cli, tmp_path):
    (tmp_path / "protocol.csv").write_text(
        "time (ms),agonist (mM)\n" + "".join(f"{t},{0.01 * (t > 9)}\n" for t in range(40))
    )
    for name in ("a.csv", "b.csv"):
        assert (
            cli("simulate", "cco", tmp_path / "protocol.csv", "--out", tmp_path / name, "--seed", 1)[0] == 0
        )
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()
    _, found, _ = cli("info", tmp_path / "a.csv", "--json", "--plot", tmp_path / "a.png")
    assert (found["sweeps"][0]["samples"], found["rate"], found["current_unit"], list(found["stimuli"])) == (
        40,
        1000,
        "pA",
        ["agonist"],
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    cli(
        "convert",
        tmp_path / "a.csv",
        "--out",
        tmp_path / "c.csv",
        "--subtract-baseline",
        ":10",
        "--blank-steps",
        "0.002s",
        "--crop",
        ":30",
        "--bin",
        5,
    )
    expected = read(tmp_path / "a.csv").subtract_baseline(None, 10).blank_steps(2).crop(None, 30).bin(5)
    np.testing.assert_array_equal(read(tmp_path / "c.csv").current, expected.current)
    cli("convert", DWELLS, "--out", tmp_path / "d.csv")
    assert (
        len(read_dwells(tmp_path / "d.csv").duration)
        == cli("info", DWELLS, "--json")[1]["sweeps"][0]["samples"]
        == 7
    )
    assert "Colquhoun and Hawkes" in cli("info", "ch82")[1]


@pytest.mark.slow
def test_fit_writes_files_that_load_and_escapes_names(cli, tmp_path):
    # The name holds an HTML tag, broken TeX and a terminal escape code, none of which may take effect.
    name = "<script>$\\frac$\x1b[31m"
    changed("cco", name=name, states=["C", "AC", "AO", "<b>$_$"], rates={"<b>$_$ -> C": 1}).save(
        tmp_path / "model.toml"
    )
    status, text, _ = cli(
        "fit", tmp_path / "model.toml", DATA, "--out", tmp_path / "out", "--effort", 0, "--profile", "N"
    )
    assert (status, "\x1b" in text) == (0, False)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "command.txt",
        "fit.json",
        "fitted.toml",
        "parameters.csv",
        "report.html",
    ]
    assert Fit.load(tmp_path / "out/fit.json").model == Model.load(tmp_path / "out/fitted.toml")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") >= 4
    assert "<script" not in page
    assert "<b>" not in page
    status, _, error = cli("fit", tmp_path / "out/fitted.toml", DATA, "--out", tmp_path / "out")
    assert (status, "is an input" in error) == (2, True)


@pytest.mark.slow
def test_a_fit_of_dwells_warns_of_missed_events(cli, tmp_path):
    _, found, error = cli("fit", "chain", DWELLS, "--json", "--effort", 0, "--out", tmp_path)
    assert {"loglik", "converged", "parameters", "modes", "warnings"} <= set(found)
    assert found["parameters"]["closing"]["low"] < found["parameters"]["closing"]["value"]
    assert "Missed brief events" in error
    assert "Missed brief events" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_sample_prints_a_summary_and_writes_its_files(cli, tmp_path):
    pytest.importorskip("nutpie")
    _, found, _ = cli(
        "sample",
        "two_state",
        DATA,
        "--json",
        "--effort",
        0,
        "--draws",
        30,
        "--tune",
        40,
        "--chains",
        2,
        "--out",
        tmp_path,
    )
    assert set(found["parameters"]["kon"]) == {"median", "low", "high", "rhat", "ess"}
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "command.txt",
        "parameters.csv",
        "posterior.nc",
        "report.html",
    ]


def test_smooth_prints_and_writes_known_probabilities(cli, tmp_path):
    _, found, _ = cli(
        "smooth",
        "cftr",
        DWELLS,
        "--at",
        "0,0.86",
        "--json",
        "--out",
        tmp_path / "p.csv",
        "--plot",
        tmp_path / "p.svg",
    )
    assert (found["states"][3], found["times"]) == ("O4", [0, 0.86])
    assert found["occupancy"][1][3] == pytest.approx(0.72772256615)
    np.testing.assert_array_equal(
        np.loadtxt(tmp_path / "p.csv", delimiter=",", skiprows=1)[:, 1:], found["occupancy"]
    )
    assert "time in state" in cli("smooth", "cftr", DWELLS)[1]


@pytest.mark.slow
def test_the_demo_recovers_the_true_parameters(cli, tmp_path):
    _, found, _ = cli("demo", "--out", tmp_path, "--json")
    for name in ("kon", "koff", "beta", "alpha", "i", "N"):
        assert found["parameters"][name]["value"] == pytest.approx(found["true"][name], rel=0.3)
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["loglik", "cco", "absent.csv"], "absent.csv: cannot be read"),
        (["loglik", "absent.toml", DATA], "absent.toml: cannot be read"),
        (["loglik", "ccoo", DATA], "did you mean 'cco'"),
        (["loglik", "cco", FIXTURES], "cannot be read"),
        (["loglik", "herg", DATA], "cco_200.csv: the model needs the stimulus 'V'"),
        (["loglik", "cco", DATA, "--set", "kon"], "NAME=VALUE"),
        (["loglik", "cco", DATA, "--set", "kon=x"], "not a number"),
        (["loglik", "cco", DATA, "--set", "kn=1"], "did you mean 'kon'"),
        (["loglik", "cco", DATA, "--set", "kon=-1"], "cannot be negative"),
        (["loglik", "cco", DATA, "--set", "i=1e200"], "overflow"),
        (["loglik", "cco", DATA, "--threads", "0"], "at least 1"),
        (["loglik", "cco", DATA, "--crop", "5"], "START:END"),
        (["smooth", "cftr", DWELLS, "--at", "9"], "the time 9 is outside"),
        (["info", DWELLS, "--bin", "1"], "does not apply to a dwell list"),
        (["loglik", "cftr", DWELLS, DWELLS, "--crop", ":1"], "--crop does not apply to a dwell list"),
        (["loglik", "cco", DATA, "--stimulus", "agonst=1"], "--stimulus: unknown stimulus 'agonst'; did you"),
        (["loglik", "cco", DATA, "--stimulus", "agonist=1", "--protocol", DATA], "both as a constant and"),
        (["loglik", "cco", DATA, "--restart"], "--restart needs --crop"),
        (["smooth", "cftr", DWELLS, "--window", "0:1"], "--window needs --plot"),
        (["loglik", "cco", DATA, "--bin-longest", "1"], "--bin-longest needs --bin-growing"),
        (["loglik", "cco", DATA, "--bin", "1", "--bin-factor", "2"], "--bin-factor needs --bin-growing"),
        (["compare", "cco", "cftr", "--data", DATA], "channels is missing"),
    ],
)
def test_bad_input_exits_with_2(arguments, message, cli):
    status, out, error = cli(*arguments)
    assert (status, out) == (2, "")
    assert message in error


@pytest.mark.parametrize("command", [["convert"], ["simulate", "cco"]])
def test_an_input_is_never_overwritten(command, cli, tmp_path):
    path = shutil.copy(DATA, tmp_path)
    (tmp_path / "link.csv").hardlink_to(path)  # On Windows, only an administrator can make a symbolic one.
    assert cli(*command, path, "--out", tmp_path / "link.csv")[0] == 2
    assert read(path).current[0] == 0.6071


def test_a_missing_extra_says_how_to_install_it(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pynwb", None)
    (tmp_path / "a.nwb").write_bytes(b"\x89HDF\0\0")
    assert 'pip install "macroir[formats]"' in cli("info", tmp_path / "a.nwb")[2]


def test_a_real_process_shows_no_traceback():
    done = subprocess.run(
        [sys.executable, "-m", "macroir", "info", "absent.csv"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


def test_simulate_samples_a_table_of_steps(cli, tmp_path):
    (tmp_path / "steps.csv").write_text("duration (ms),agonist\n5,0\n30,10\n")
    cli("simulate", "cco", tmp_path / "steps.csv", "--step", "0.5ms", "--out", tmp_path / "a.csv")
    assert read(tmp_path / "a.csv").stimuli["agonist"].tolist() == [0] * 10 + [10] * 60


def test_restart_and_threshold_act_as_in_python(cli, tmp_path):
    cli(
        "convert",
        DATA,
        "--crop",
        "10ms:",
        "--restart",
        "--bin-growing",
        "2ms",
        "--threshold",
        1e6,
        "--out",
        tmp_path / "a.csv",
    )
    expected = read(DATA).crop("10ms", restart=True).bin_growing("2ms", threshold=1e6)
    assert read(tmp_path / "a.csv").current == pytest.approx(expected.current, nan_ok=True)


def test_sweeps_cannot_be_given_twice(cli, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli("loglik", "cco", DATA, "--sweeps", 0, "--sweeps", 1)
    assert "--sweeps can be given only once" in capsys.readouterr().err


def test_smooth_takes_times_with_units(cli):
    assert cli("smooth", "cftr", DWELLS, "--at", "100ms,0.2", "--json")[1]["times"] == [0.1, 0.2]


@pytest.mark.slow
def test_fit_records_its_command_and_warns_of_files_from_an_earlier_run(cli, tmp_path):
    (tmp_path / "fitted-3.toml").write_text("old")
    messages = cli("fit", "cco", DATA, "--effort", 0, "--crop", ":1 s", "--out", tmp_path)[2]
    assert "holds fitted-3.toml from an earlier run" in messages
    assert "--crop ':1 s'" in (tmp_path / "command.txt").read_text()
