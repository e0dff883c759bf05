import csv
import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import macroir
from macroir import InputError, Likelihood, Model, Protocol, population, simulate
from samples import only_free

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
MODEL = only_free(Model.load("two_state").with_values({"N": 1e5, "i": 0.01}), "kon", "koff", "N")
JUMPS = Protocol({"agonist": "uM"}).hold(0.005, agonist=0).hold(0.02, agonist=[2, 20]).hold(0.03, agonist=0)
JUMPS = JUMPS.sample(1e-3)
WT, MUTANT = [80, 100, 130, 115], [20, 45, 31, 26]


def recorded(name, koff, cell=None, **labels):
    data = simulate(MODEL.with_values({"koff": koff}), JUMPS, seed=int(1000 * koff))
    return data.with_labels(name, cell, **labels)


def two_groups(paired=False):
    return [
        recorded(f"{group} {i}", koff, f"cell {i}" if paired else None, group=group)
        for group, rates in (("WT", WT), ("mutant", MUTANT))
        for i, koff in enumerate(rates)
    ]


def study(data, model=MODEL, **options):
    return population(Likelihood(model, data), **({"effort": 0} | options))


def logs(result, group):
    return np.log([row.values["koff"] for row in result.cells if row.group == group and not row.excluded])


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.fixture(scope="module")
def unpaired():
    return study(two_groups(), by="group", time_constants={"agonist": [0, 10]})


@pytest.mark.parametrize("paired", [False, True])
def test_precise_cells_give_the_tests_of_scipy(paired, unpaired):
    result = study(two_groups(True), by="group") if paired else unpaired
    a, b = logs(result, "WT"), logs(result, "mutant")
    assert np.exp(a) == pytest.approx(WT, rel=0.02)
    mean, contrast = result.groups["WT"]["koff"], result.contrasts["mutant"]["koff"]
    ends = np.exp(stats.ttest_1samp(a, 0).confidence_interval(0.9))
    assert (mean.low, mean.high, mean.spread) == pytest.approx((*ends, np.exp(a.std(ddof=1))), rel=1e-3)
    test = stats.ttest_rel(b, a) if paired else stats.ttest_ind(b, a, equal_var=False)
    assert (contrast.low, contrast.high) == pytest.approx(np.exp(test.confidence_interval(0.9)), rel=1e-3)
    assert contrast.p == pytest.approx(test.pvalue, rel=1e-2)
    assert (contrast.paired, mean.cells, list(result.contrasts)) == (paired, 4, ["mutant"])


def test_time_constants_and_curves_are_computed_in_each_cell(unpaired):
    for row in unpaired.cells:
        kon, koff = row.values["kon"], row.values["koff"]
        assert row.values["tau1(agonist=10)"] == pytest.approx(1 / (10 * kon + koff))
    ratios = unpaired.contrasts["mutant"]
    assert ratios["tau1(agonist=0)"].value == pytest.approx(1 / ratios["koff"].value)
    line = unpaired.curves["open probability against agonist (uM)"]["WT"]
    odds = np.array(line["levels"]) * unpaired.groups["WT"]["kon"].value / unpaired.groups["WT"]["koff"].value
    assert line["value"] == pytest.approx(odds / (1 + odds), rel=0.01)


@pytest.mark.parametrize("repeated", [False, True])
def test_a_temperature_gives_a_q10(repeated):
    data = [
        recorded(f"{T} {i}", size * 2.5 ** (T / 10 - 2), f"c{i}" if repeated else None, temperature=T)
        for T in (20, 25, 32)
        for i, size in enumerate((50, 60, 70))
    ]
    result = study(data, by="temperature")
    q10 = result.q10["koff"]
    assert (q10.value, q10.paired) == (pytest.approx(2.5, rel=0.02), repeated)
    assert q10.low < 2.5 * 1.01 and q10.high > 2.5 / 1.01
    assert result.slopes["koff"].value ** 10 == pytest.approx(q10.value)


def test_dwell_lists_are_cells_too():
    model, hold = Model.load("two_state"), Protocol({"agonist": "uM"}).hold(20, agonist=5).sample(1)
    data = [
        macroir.simulate_channel(model.with_values({"koff": koff}), hold, seed=koff).dwells.with_labels(
            drug=koff < 60
        )
        for koff in WT + MUTANT
    ]
    ratio = study(data, model, by="drug").contrasts[True]["koff"]
    assert ratio.value == pytest.approx(stats.gmean(MUTANT) / stats.gmean(WT), rel=0.1)


def test_mirror_modes_are_brought_together():
    gates = {
        "C -> A": "a * agonist",
        "B -> O": "a * agonist",
        "C -> B": "b * agonist",
        "A -> O": "b * agonist",
    }
    model = Model(
        states=["C", "A", "B", "O"],
        stimuli={"agonist": "uM"},
        parameters={"a": 10, "b": 10.1, "N": {"value": 1e5, "fixed": True}},
        rates=gates | dict.fromkeys(["A -> C", "O -> B", "B -> C", "O -> A"], 50),
        currents={"O": -0.01},
        recording={"channels": "N", "white_noise": 1e-4},
    )
    data = [simulate(model.with_values({"a": 4 + i, "b": 40 + i}), JUMPS, seed=i) for i in range(6)]
    assert len({row.values["a"] < row.values["b"] for row in study(data, model, effort=0.3).cells}) == 1


def test_a_bad_cell_is_flagged_and_counts_until_it_is_excluded(tmp_path):
    data = two_groups()
    data[1] = data[1].with_current(data[1].current + np.linspace(0, 60, data[1].intervals))
    kept, left = (study(data, by="group", exclude=names) for names in ([], ["WT 1"]))
    assert [row.name for row in kept.cells if "outlying-cell" in row.warning_codes] == ["WT 1"]
    assert (kept.groups["WT"]["koff"].cells, left.groups["WT"]["koff"].cells) == (4, 3)
    assert "Excluded: WT 1" in str(left) and left.to_dict()["excluded"] == ["WT 1"]
    macroir.save_result(left, tmp_path)
    for name in ("groups.csv", "contrasts.csv", "report.html", "figures/contrasts.svg"):
        assert "WT 1" in (tmp_path / name).read_text(encoding="utf-8")


def test_a_failed_fit_loses_no_other(monkeypatch):
    from macroir._workflows.population import fitting

    def find_modes(job, *arguments, usual=fitting.find_modes, **options):
        if job.like.data[0].name == "WT 2":
            raise np.linalg.LinAlgError("singular")
        return usual(job, *arguments, **options)

    monkeypatch.setattr(fitting, "find_modes", find_modes)
    result = study(two_groups(), by="group")
    assert "failed-cell" in codes(result) and result.cells[2].values == {}
    assert result.groups["WT"]["koff"].cells == 3


def test_awkward_designs_get_a_notice():
    alone = study(two_groups()[:5], by="group")
    assert "one-cell" in codes(alone) and math.isnan(alone.contrasts["mutant"]["koff"].p)
    partly = study(two_groups(True)[:-1], by="group")
    test = stats.ttest_rel(logs(partly, "mutant"), logs(partly, "WT")[:3])
    assert "incomplete-pairs" in codes(partly)
    assert partly.contrasts["mutant"]["koff"].p == pytest.approx(test.pvalue, rel=1e-2)
    same = study([recorded("cell", koff) for koff in WT])
    assert "repeated-names" in codes(same) and same.groups["all"]["koff"].cells == 4


def test_recordings_of_one_cell_count_once():
    data = [recorded(f"{i}{part}", koff + part, f"c{i}") for i, koff in enumerate(WT) for part in (0, 1)]
    assert study(data).groups["all"]["koff"].cells == 4


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        ({}, {"by": "group"}, "missing for extra"),
        ({"group": "wt"}, {"by": "group"}, "spelt both"),
        ({}, {"by": "gruop"}, "group"),
        ({}, {"exclude": ["WT 9"]}, "WT 9"),
        ({}, {"time_constants": {"V": 0}}, "time_constants"),
    ],
)
def test_bad_input_is_refused(extra, options, message):
    with pytest.raises(InputError, match=message):
        study([*two_groups(), recorded("extra", 90, **extra)], **options)


def test_the_result_is_stored_whole_and_does_not_depend_on_threads_or_resuming(unpaired, tmp_path):
    def text(result):
        result.save(tmp_path / "study.json")
        return json.loads((tmp_path / "study.json").read_text(encoding="utf-8"))

    first = text(unpaired)
    assert text(macroir.load_result(tmp_path / "study.json")) == first
    assert text(pickle.loads(pickle.dumps(unpaired))) == first
    options = {"by": "group", "time_constants": {"agonist": [0, 10]}, "checkpoint": tmp_path / "saved"}
    for threads in (1, 2):
        assert text(study(two_groups(), threads=threads, **options))["contrasts"] == first["contrasts"]


def test_results_become_frames(unpaired):
    pytest.importorskip("pandas")
    assert list(unpaired.to_frame()["koff"]) == [row.values["koff"] for row in unpaired.cells]
    fit, data = unpaired.fits["WT 0"], two_groups()[0]
    assert fit.to_frame().loc["koff", "low"] == fit.parameters["koff"].low
    assert list(data.to_frame()["current (pA)"]) == list(data.current)
    assert len(macroir.predict(fit, data).to_frame()) == data.intervals


def test_the_command_writes_a_study_in_which_names_stay_text(cli, tmp_path):
    names = ["=1+1", "<b>$x$", "µ", "d", "e", "f", "g", "h"]
    entries = []
    for index, (name, data) in enumerate(zip(names, two_groups(), strict=True)):
        data.save(tmp_path / f"{index}.csv")
        group = data.labels["group"]
        entries.append(f'[[data]]\nfile = "{index}.csv"\nname = "{name}"\nlabels = {{ group = "{group}" }}\n')
    (tmp_path / "study.toml").write_text("".join(entries), encoding="utf-8")
    MODEL.save(tmp_path / "model.toml")
    out, study_file = tmp_path / "out", tmp_path / "study.toml"
    status, found, _ = cli(
        *("population", tmp_path / "model.toml", study_file, "--by", "group", "--exclude", "d"),
        *("--time-constants", "agonist=0,10", "--effort", 0, "--out", out, "--figures", "pdf", "--json"),
    )
    assert status == 0 and found["contrasts"]["mutant"]["tau1(agonist=0)"]["low"] > 1
    assert [row["excluded"] for row in found["cells"]] == [name == "d" for name in names]
    with (out / "cells.csv").open(encoding="utf-8-sig") as file:
        assert not any(row[0].startswith("=") for row in csv.reader(file))
    assert "<b>" not in (out / "report.html").read_text(encoding="utf-8")
    assert (out / "figures/cells.pdf").read_bytes().startswith(b"%PDF")
    assert cli("report", out / "population.json", study_file, "--out", tmp_path / "again.html")[0] == 0
