"""A result knows its recordings again: their local values, their filter and their names."""

import json
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import macroir
from macroir import Fit, InputError, Likelihood, Recording, fit, predict, simulate
from samples import FIXTURES, changed, jumps, only_free

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
PROTOCOL = jumps(step=2e-4)._with(units={"time": "s"}).with_lowpass("500 Hz")


def model(local):
    return changed(only_free("two_state", "kon"), parameters={"N": {"value": 200, "local": local}})


A, B, C = (simulate(model(True), PROTOCOL, seed, values={"N": N}) for seed, N in enumerate([100, 900, 400]))


@pytest.fixture(scope="module")
def result():
    return fit(Likelihood(model(True), [A.with_labels(name="a"), B.with_labels(name="b", drug=3)]), effort=0)


def used(result, data):
    """The N that a prediction gives each sweep, and the codes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = predict(result, data)
    column = list(result.model.parameters).index("N")
    return found._vectors[:, column], sorted({warning.message.code for warning in caught})


@pytest.mark.parametrize(
    ("data", "copies"),
    [
        ([B, A], [1, 1, 1, 0, 0, 0]),
        ([B], [1, 1, 1]),
        ([B[2], A[[1, 0]], B[0]], [1, 0, 0, 1]),
        ([B.blank(0, 1e-3).bin(1e-3), A.crop(2e-3).subtract_baseline(2e-3, 3e-3)], [1, 1, 1, 0, 0, 0]),
        ([C[0].with_labels(name="b"), PROTOCOL[:2].with_labels(name="a")], [1, 0, 0]),
    ],
)
def test_local_values_follow_their_recording(result, data, copies, tmp_path):
    result.save(tmp_path / "fit.json")
    for each in (result, macroir.load_result(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result))):
        values, codes = used(each, data)
        assert_allclose(values, [result.values[f"N[{copy}]"] for copy in copies], rtol=1e-12)
        assert codes == []


def test_other_recordings_get_the_average_or_the_order_with_a_warning(result, tmp_path):
    N = [result.values["N[0]"], result.values["N[1]"]]
    mean = np.sqrt(np.prod(N))
    for data, expected, code in [
        ([C[0], A[0]], [mean, N[0]], "local-values-averaged"),
        ([C[0].with_labels(name="c"), C[1].with_labels(name="d")], [mean, mean], "local-values-averaged"),
        ([Recording.combine([A[0], B[0]])], [mean, mean], "local-values-averaged"),
        ([A.with_current(C.current)], [mean] * 3, "local-values-averaged"),
        ([PROTOCOL[0], PROTOCOL[1]], N, "local-values-in-order"),
    ]:
        values, codes = used(result, data)
        assert_allclose(values, expected, rtol=1e-12)
        assert codes == [code]
    C[0].save(tmp_path / "b.csv")
    values, codes = used(result, macroir.read(tmp_path / "b.csv"))
    assert (values.tolist(), codes) == ([pytest.approx(N[1])], ["same-name-other-samples"])


def test_values_of_sweeps_follow_their_sweeps():
    result = fit(Likelihood(model("sweep"), [A.with_labels(name="a"), B.bin(1e-3)]), effort=0)
    values, codes = used(result, Recording.combine([B[[2, 0]], A[1]]))
    assert_allclose(values, [result.values[name] for name in ("N[5]", "N[3]", "N[1]")], rtol=1e-12)
    assert codes == []
    assert [row[-1] for row in result._rows()[3:6]] == ["a, sweep 1", "a, sweep 2", "recording 1, sweep 0"]


def test_the_same_data_get_the_filter_of_the_fit(result):
    bare = [data._with(lowpass=()) for data in (A, B)]
    assert predict(result, bare).rms == pytest.approx(result.mean_rms, rel=1e-6)
    assert used(result, bare)[1] == ["instrument-of-fit"]
    assert used(result, [bare[0].with_lowpass(2000)])[1] == ["other-instrument"]
    assert used(result, [C._with(lowpass=())])[1] == ["local-values-averaged", "other-instrument"]


def test_a_stored_fit_takes_its_data_in_any_order_and_without_their_filter(result, tmp_path):
    result.save(path := tmp_path / "fit.json")
    loaded = Fit.load(path, [B._with(lowpass=()), A])
    assert loaded.likelihood(loaded.values) == pytest.approx(result.loglik, rel=1e-12)
    assert [(data.name, data.labels) for data in loaded.likelihood.data] == [("a", {}), ("b", {"drug": 3})]
    assert loaded.recordings == result.recordings
    for data in (
        [A],
        [A, C],
        [A, A],
        [A, B, C],
        [A, B.bin(1e-3)],
        [A, B._with(lowpass=()).with_lowpass(600)],
    ):
        with pytest.raises(InputError, match="fit.json: this result was made from other data"):
            Fit.load(path, data)


def test_a_fit_of_an_earlier_release_finds_the_order_of_its_data():
    folder = FIXTURES / "format2"
    stored, data = Fit.load(folder / "fit.json"), macroir.read_experiment(folder / "experiment.toml")[::-1]
    values, codes = used(stored, data)
    assert (values.round().tolist(), codes) == ([596, 596, 154, 154], [])
    assert [r.name for r in Fit.load(folder / "fit.json", data).recordings] == ["cell-a", "cell-b"]
    assert [w.code for w in Fit.load(folder / "poor_fit.json").warnings] == [
        "correlated-residuals",
        "uncoded",
    ]


def test_warnings_keep_their_codes(tmp_path):
    with pytest.warns(macroir.MacroirWarning) as caught:
        poor = fit(Likelihood(model(False), [A, B]), effort=0)
    codes = [warning.code for warning in poor.warnings]
    assert "correlated-residuals" in codes and [warning.message.code for warning in caught] == codes
    poor.save(path := tmp_path / "fit.json")
    stored = json.loads(path.read_text(encoding="utf-8"))
    assert (stored["warnings"], stored["warning_codes"]) == (list(poor.warnings), codes)
    for again in (Fit.load(path), pickle.loads(pickle.dumps(poor))):
        assert [warning.code for warning in again.warnings] == codes
    assert macroir.MacroirWarning("a user's own").code is None


@pytest.mark.slow
def test_python_writes_the_folder_of_a_command_and_a_command_its_report(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model(True).save("model.toml")
    A.save("<b>a.csv")
    B.save("b.csv")
    options = ["<b>a.csv", "b.csv", "--bin", "1ms"]
    assert cli("fit", "model.toml", *options, "--effort", 0, "--fix", "kon=21", "--out", "shell")[0] == 0
    held, data = (
        macroir.Model.load("model.toml").with_fixed({"kon": 21}),
        macroir.read_experiment(options[:2], bin="1ms"),
    )
    macroir.save_result(fit(Likelihood(held, data), effort=0), "python")
    written = sorted(path.name for path in (tmp_path / "python").iterdir())
    assert written == ["fit.json", "fitted-0.toml", "fitted-1.toml", "parameters.csv", "report.html"]
    for name in written[:-1]:
        assert (tmp_path / "python" / name).read_bytes() == (tmp_path / "shell" / name).read_bytes()
    assert cli("report", "python/fit.json", *options[1::-1], "--bin", "1ms", "--out", "again.html")[0] == 0
    page = (tmp_path / "again.html").read_text(encoding="utf-8")
    assert page == (tmp_path / "shell/report.html").read_text(encoding="utf-8")
    assert "<td>&lt;b&gt;a</td>" in page and "The fitted model file of b<" in page
    assert (
        "needs the data that were fitted (<b>a, b)" in cli("report", "python/fit.json", "--out", "x.html")[2]
    )


STUDY = [
    A.with_labels(name="a", drug="none"),
    B.with_labels(name="b", drug="none"),
    C.with_labels(name="a in drug", cell="a", drug="blocker"),
]


def test_copies_for_cells_and_labels_and_held_values_match_separate_models():
    scheme = model("cell").with_local("kon", "drug").with_free("koff")
    data = [STUDY[0], STUDY[1].with_fixed({"koff": 70, "i": 1.5}), STUDY[2]]
    like = Likelihood(scheme, data)
    assert like.names == ["kon[0]", "kon[1]", "koff", "N[0]", "N[1]"]
    values = dict(zip(like.names, [18, 25, 110, 150, 600], strict=True))
    each = [(18, 110, 1, 150), (18, 70, 1.5, 600), (25, 110, 1, 150)]
    plain = model(False).with_free("koff")
    alone = [
        Likelihood(plain, item).value_and_grad(dict(zip(("kon", "koff", "i", "N"), row, strict=True)))
        for item, row in zip((A, B, C), each, strict=True)
    ]
    value, gradient = like.value_and_grad(values)
    a, b, c = (slopes for _, slopes in alone)
    assert value == pytest.approx(sum(value for value, _ in alone), rel=1e-12)
    expected = [a["kon"] + b["kon"], c["kon"], a["koff"] + c["koff"], a["N"] + c["N"], b["N"]]
    assert_allclose(list(gradient.values()), expected, rtol=1e-9)
    assert Likelihood(plain, data[1]).names == ["kon", "N"]
    assert Likelihood(plain, data[1]).value_and_grad({"kon": 18, "N": 600})[0] == pytest.approx(alone[1][0])
    with pytest.raises(InputError, match="kon is local: .* label 'drug', which is missing for recording 1"):
        Likelihood(scheme, [STUDY[0], B])
    with pytest.raises(InputError, match="a: .*unknown parameter 'Koff'"):
        Likelihood(scheme, STUDY[0].with_fixed({"Koff": 1}))


def test_a_fit_keeps_its_groups_and_held_values(tmp_path):
    data = [STUDY[0].with_fixed({"i": 0.5}), *STUDY[1:]]
    result = fit(Likelihood(model("drug"), data), effort=0)
    result.save(path := tmp_path / "fit.json")
    stored = Fit.load(path)
    assert [row[-1] for row in stored._rows()] == ["of", "", "drug none", "drug blocker"]
    assert [each.values["i"] for each in (stored.model, *stored.models)] == [1, 0.5, 1, 1]
    assert Fit.load(path, [C, B, A]).likelihood(result.values) == pytest.approx(result.loglik, rel=1e-12)
    assert_allclose(predict(stored, [A, B, C]).mean, predict(result).mean, rtol=1e-12)
    values, codes = used(stored, [PROTOCOL[0].with_labels(drug="blocker"), B[0]])
    assert (values.tolist(), codes) == (pytest.approx([result.values["N[1]"], result.values["N[0]"]]), [])


def test_the_flag_and_the_key(tmp_path, cli):
    A.save(tmp_path / "a.csv")
    (path := tmp_path / "day.toml").write_text(
        '[[data]]\nfile = "a.csv"\nset = { N = 90 }\n[[data]]\nfile = "a.csv"\n'
    )
    found = cli("loglik", "two_state", path, "--local", "kon", "--local", "i=sweep", "--grad", "--json")[1]
    assert {"kon[1]", "i[5]", "N"} <= found["gradient"].keys()
    two_state = macroir.Model.load("two_state")
    assert found["loglik"] == pytest.approx(Likelihood(two_state, A)({"N": 90}) + Likelihood(two_state, A)())
