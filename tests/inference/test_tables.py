"""Derived quantities, and the tables and reports that people read."""

import csv
import html
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import macroir
from macroir import Fit, Likelihood, Model, Recording, fit, simulate
from macroir._results.tables import rounded
from samples import changed, jumps, only_free

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
DERIVED = {
    "Kd": "koff / kon",
    "half": "kon / (kon + koff)",
    "total": "N * i",
    "on": "kon * agonist",
    "one": "2 * i",
}
MODEL = changed(only_free("two_state", "kon", "koff", "N"), derived=DERIVED)
DATA = simulate(MODEL, jumps(), seed=1)


def ends(estimate):
    return [estimate.low, estimate.value, estimate.high]


def test_a_ratio_and_a_probability_have_their_exact_intervals(tmp_path):
    result = fit(Likelihood(MODEL, DATA), effort=0)
    assert list(result.derived) == ["Kd", "half", "total", "one"]
    sd = np.sqrt([-1, 1, 0] @ result.covariance @ [-1, 1, 0])
    log_ratio = np.log(result.values["koff"] / result.values["kon"]) + stats.norm.ppf([0.05, 0.5, 0.95]) * sd
    assert_allclose(ends(result.derived["Kd"]), np.exp(log_ratio), rtol=1e-7)
    assert_allclose(ends(result.derived["half"]), special.expit(-log_ratio[::-1]), rtol=1e-7)
    assert_allclose(ends(result.derived["total"]), ends(result.parameters["N"]), rtol=1e-7)
    assert ends(result.derived["one"]) == [2, 2, 2]
    result.save(tmp_path / "fit.json")
    loaded = Fit.load(tmp_path / "fit.json")
    assert (loaded.derived, loaded.mean_rms) == (result.derived, result.mean_rms)


def test_a_product_is_determined_where_its_factors_are_not(tmp_path):
    parameters = {"i": {"value": 1, "unit": "=pA"}, "kon": {"value": 20, "unit": "1/(uM s)"}}
    result = fit(Likelihood(changed(MODEL, parameters=parameters), DATA, "mean"), effort=0, priors=False)
    assert [name for name, own in result.derived.items() if not own.determined] == ["one"]
    assert result.derived["total"].high < 1.3 * result.derived["total"].low
    result.save_table(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8") as file:
        rows = {row["parameter"]: row for row in csv.DictReader(file)}
    assert [rows["N"]["90% low"], rows["N"]["90% high"], rows["i"]["unit"]] == ["not determined", "", "'=pA"]
    assert float(rows["kon"]["90% low"]) == pytest.approx(result.parameters["kon"].low, rel=0.02)
    assert rows["kon"]["unit"] == "1/(uM s)"
    macroir.report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    (estimates,) = re.findall("(?s)<h2>Estimates</h2>(.*?)</table>", page)
    cells = [re.findall("<t[dh]>(.*?)</t[dh]>", row) for row in estimates.split("<tr>")[1:]]
    assert [[html.unescape(cell).replace("µ", "u") for cell in row] for row in cells] == result._rows()
    (in_page,) = (row for row in cells if row[0] == "N")
    (printed,) = (line for line in str(result).splitlines() if line.startswith("N "))
    assert [cell for cell in in_page[2:] if cell] == ["not determined"]
    assert printed.split()[2:] == ["not", "determined"]


def test_a_quantity_of_a_local_parameter_has_copies():
    model = changed(MODEL, parameters={"N": {"value": 200, "local": True}})
    result = fit(Likelihood(model, [DATA, DATA[1:]]), effort=0)
    assert list(result.derived) == ["Kd", "half", "total[0]", "total[1]", "one"]
    assert_allclose(ends(result.derived["total[1]"]), ends(result.parameters["N[1]"]), rtol=1e-7)


@pytest.mark.parametrize(
    ("number", "error", "text"),
    [
        (21.13579, 1.7, "21.1"),
        (21.13579, 0.0123, "21.136"),
        (-0.99996, 0.05, "-1.000"),
        (123456.7, 12345, "123000"),
        (123456789, 1.2e6, "1.235e+08"),
        (2.3456e-7, 3e-8, "2.35e-07"),
        (0.0123, 5, "0.012"),
        (1.234567, np.nan, "1.2346"),
        (np.nan, 1, "-"),
    ],
)
def test_digits_suit_the_error(number, error, text):
    assert rounded(number, error) == text


def test_many_undetermined_parameters_make_a_short_list():
    names = [f"x{index}" for index in range(12)]
    model = Model(
        states=["C"],
        parameters=dict.fromkeys(names, 1.0),
        recording={"channels": 100, "baseline": " * ".join(names), "constant_noise": 1},
    )
    result = fit(Likelihood(model, Recording(np.random.default_rng(0).normal(5, 1, 100), 1)), effort=0)
    assert result.undetermined == ("combinations of x0, x1, x2, x3, x4, x5 and 6 more",)


@pytest.mark.slow
def test_the_commands_give_derived_quantities_and_tables(cli, tmp_path, monkeypatch):
    pytest.importorskip("nutpie")
    monkeypatch.chdir(tmp_path)
    MODEL.save("model.toml")
    DATA.save("data.csv")
    _, fitted, _ = cli("fit", "model.toml", "data.csv", "--effort", 0, "--json")
    assert fitted["least_squares_rms"] <= fitted["mean_rms"]
    _, drawn, _ = cli(
        "sample", "model.toml", "data.csv", "--effort", 0, "--draws", 300, "--out", "out", "--json"
    )
    keys = ("low", "value", "high")
    assert_allclose(*([own["derived"]["Kd"][key] for key in keys] for own in (drawn, fitted)), rtol=0.03)
    assert "\nKd," in (tmp_path / "out/parameters.csv").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_comparison_shows_each_scheme_and_changes_each_model(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.save("data.csv")
    command = ["compare", "two_state", "cco", "--data", "data.csv", "--effort", 0, "--draws", 500, "--json"]
    _, found, _ = cli(*command, "--fix", "beta=250", "--fix", "i", "--out", "out")
    assert not {"beta", "i"} & {name for own in found["models"] for name in own["modes"][0]["values"]}
    assert "did you mean 'beta'" in cli(*command, "--free", "betta")[2]

    loaded = macroir.Comparison.load("out/comparison.json")
    macroir.report(loaded, "bare.html")
    macroir.report(loaded, "with.html", Likelihood(MODEL, macroir.read("data.csv")))
    pages = [
        (tmp_path / name).read_text(encoding="utf-8")
        for name in ("out/report.html", "with.html", "bare.html")
    ]
    assert [page.count("<img") for page in pages] == [5, 5, 3]
    assert all("<td>alpha</td>" in page for page in pages)
    with pytest.raises(macroir.InputError, match="other data"):
        macroir.report(loaded, "other.html", Likelihood(MODEL, DATA[1:]))


@pytest.mark.slow
def test_sample_needs_no_writable_home(tmp_path):
    pytest.importorskip("nutpie")
    only_free("two_state", "kon").save(tmp_path / "model.toml")
    DATA[1].save(tmp_path / "data.csv")
    # Nothing can be made below a file, not even by root.
    home = tmp_path / "data.csv" / "home"
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPLCONFIG"))}
    command = [
        "-m",
        "macroir",
        "sample",
        "model.toml",
        "data.csv",
        "--effort",
        "0",
        "--draws",
        "20",
        "--tune",
        "20",
        "--out",
        "out",
    ]
    done = subprocess.run(
        [sys.executable, *command],
        cwd=tmp_path,
        env=kept | {"HOME": str(home)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out/report.html").exists()
