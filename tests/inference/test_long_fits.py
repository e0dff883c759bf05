"""A long trace is searched in parts and checked in chunks. That must give what the whole at once gives."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest

from macroir import InputError, Likelihood, Model, Recording, fit, predict, report, simulate
from macroir._data import parts
from macroir._likelihood.likelihood import compiled
from macroir._likelihood.macroscopic.chunks import Chunks, chunk_edges
from macroir._workflows import fit as workflow
from samples import jumps, only_free

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
MODEL = only_free("cco", "kon", "koff", "N")
COUNT, STEP = 600_000, 2e-4


def protocol(count=COUNT):
    return Recording(None, STEP, {"agonist": np.where(np.arange(count) // 500 % 2, 30.0, 2.0)})


@pytest.fixture(scope="module")
def trace():
    return simulate(MODEL, protocol(), 1)


@pytest.fixture
def at_once(monkeypatch):
    """Calls a function as if no data were long."""

    def call(function, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(parts, "LONG", 10**12)
            return function(*arguments, **options)

    return call


def assert_agree(ours, whole):
    assert [w.code for w in ours.warnings] == [w.code for w in whole.warnings]
    assert ours.loglik == pytest.approx(whole.loglik, abs=0.02)
    assert ours.mean_rms == pytest.approx(whole.mean_rms, rel=1e-4)
    for name, theirs in whole.parameters.items():
        width = theirs.high - theirs.low
        for end in ("value", "low", "high", "sandwich_low", "sandwich_high"):
            assert getattr(ours.parameters[name], end) == pytest.approx(
                getattr(theirs, end), abs=0.05 * width
            )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["clamp", "mean"])
def test_a_long_fit_agrees_with_that_of_the_whole(trace, at_once, method):
    like = Likelihood(MODEL.with_values({"kon": 3, "koff": 300}), trace, method)
    assert_agree(fit(like, effort=0), at_once(fit, like, effort=0))


@pytest.mark.slow
def test_so_does_one_of_many_filtered_sweeps_with_local_values(at_once):
    model, sweeps = only_free("two_state", "kon", "N"), Recording.combine([protocol(9000)] * 30)
    data = [simulate(model.with_values({"N": N}), sweeps.with_lowpass("1 kHz"), N) for N in (100, 200)]
    like = Likelihood(model.with_local("N"), data)
    assert parts.is_long(like.data)
    assert_agree(fit(like, effort=0), at_once(fit, like, effort=0))


@pytest.mark.slow
def test_one_outlier_in_a_long_trace_is_found_and_placed(trace, at_once):
    current = trace.current.copy()
    current[412_345] += 200
    like = Likelihood(MODEL, trace.with_current(current))
    found, whole = (
        next(w for w in result.warnings if w.code == "outliers")
        for result in (fit(like, effort=0), at_once(fit, like, effort=0))
    )
    assert f"{412_345 * STEP:g} s" in found
    assert found == whole


@pytest.mark.slow
def test_the_result_is_the_same_on_any_number_of_threads(trace):
    like = Likelihood(MODEL, trace)
    np.testing.assert_equal(*(fit(like, effort=0, threads=threads).to_dict() for threads in (1, 3)))


@pytest.mark.slow
def test_more_effort_makes_no_more_passes_over_the_whole(trace, monkeypatch):
    like, passes = Likelihood(MODEL, trace), []
    kind = type(compiled(like))
    original = kind.value_and_gradient

    def counted(self, *arguments, **options):
        passes[-1] += self.observed == COUNT
        return original(self, *arguments, **options)

    monkeypatch.setattr(kind, "value_and_gradient", counted)
    for effort in (0, 0.5):
        passes.append(0)
        fit(like, effort=effort, threads=1)
    assert 0 < passes[1] <= passes[0] + 3 < 25


@pytest.mark.slow
def test_a_fit_and_its_report_take_no_more_memory_for_a_longer_trace(trace, tmp_path):
    peaks = []
    for count in (COUNT, 4 * COUNT):
        np.save(path := tmp_path / f"{count}.npy", np.resize(trace.current.astype(np.float32), count))
        like = Likelihood(MODEL, Recording(np.load(path, mmap_mode="r"), STEP, protocol(count).stimuli))
        tracemalloc.start()
        report(fit(like, effort=0, threads=1), tmp_path / "report.html")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "warns"), [(30, True), (3000, False)])
def test_intervals_that_are_narrower_than_the_bias_are_named(monkeypatch, channels, warns):
    monkeypatch.setattr("macroir._diagnostics.data._PRECISE", 10**5)
    model = only_free("cco", "alpha", "N").with_values({"N": channels})
    data = simulate(model, protocol(200_000), 1)
    found = fit(Likelihood(model, data), effort=0).warnings
    assert ("narrower-than-bias" in [w.code for w in found]) == warns


def test_a_part_shows_a_stimulus_that_is_given_only_once():
    levels = np.full(4_000_000, 2.0)
    levels[2_345_678:2_345_978] = 100
    data = Recording(np.arange(len(levels), dtype=np.float32), STEP, {"agonist": levels})
    (part,) = parts.part([data], 2**17, [0])
    seen = ~np.isnan(part.current)
    assert 2**17 <= part.observed < 1.2 * 2**17
    assert np.sum(part.stimuli["agonist"][seen] == 100) == 300
    np.testing.assert_allclose(part.time[seen], part.current[seen].astype(float) * STEP, atol=1e-7)


@pytest.mark.parametrize("method", ["clamp", "covariance"])
def test_the_chunks_have_the_residuals_and_the_gradient_of_the_whole(trace, method):
    like = Likelihood(MODEL, trace.crop(0, 60), method)
    inner, whole = compiled(like), like.filter().residual
    vector, edges = inner.slots.vector(None), chunk_edges(inner).tolist()
    chunks, rows = Chunks(inner, vector), list(pairwise(edges))
    assert len(rows) == 3
    residuals = np.concatenate([chunks.filtered(a, b).residual[a - b :] for a, b in rows])
    np.testing.assert_allclose(residuals, whole, atol=1e-8)
    gradient = sum(chunks.gradients(a, b, vector[None])[0] for a, b in rows)[inner.slots.free]
    np.testing.assert_allclose(gradient, list(like.value_and_grad()[1].values()), rtol=1e-6)


@pytest.mark.slow
def test_a_long_prediction_is_written_as_the_whole_would_be(trace, at_once, tmp_path):
    data = trace.with_lowpass("1 kHz")
    found = predict(MODEL, data, out=tmp_path / "pieces.csv")
    whole = at_once(predict, MODEL, data, out=tmp_path / "whole.csv")
    assert len(found.mean) < COUNT / 4
    assert found.rms == pytest.approx(whole.rms, rel=1e-9)
    ours, theirs = ((tmp_path / name).read_text().splitlines() for name in ("pieces.csv", "whole.csv"))
    assert (len(ours), ours[0]) == (len(theirs), theirs[0])
    numbers = [np.loadtxt(lines[1::97], delimiter=",") for lines in (ours, theirs)]
    np.testing.assert_allclose(*numbers, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("check", ["sandwich_covariance", "data_warnings"])
def test_a_check_that_runs_out_of_memory_leaves_the_estimates(monkeypatch, tmp_path, check):
    like = Likelihood(MODEL, simulate(MODEL, jumps(), 1))
    expected = fit(like, effort=0)

    def fail(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(workflow, check, fail)
    result = fit(like, effort=0)
    assert [w.code for w in result.warnings] == ["check-failed"]
    assert (result.values, result.parameters["kon"].low) == (expected.values, expected.parameters["kon"].low)
    result.save(tmp_path / "fit.json")
    assert type(result).load(tmp_path / "fit.json").values == result.values


def test_a_mapped_file_that_has_shrunk_is_an_error(tmp_path):
    np.save(path := tmp_path / "long.npy", np.zeros(100_000, np.float32))
    like = Likelihood(Model.load("cco"), Recording(np.load(path, mmap_mode="r"), STEP, {"agonist": 5}))
    with open(path, "r+b") as file:
        file.truncate(50_000)
    for call in (
        like,
        like.value_and_grad,
        like.filter,
        lambda: fit(like),
        lambda: predict(MODEL, like.data),
    ):
        with pytest.raises(InputError, match=r"long.npy: the file has shrunk from 400,128 to 50,000 bytes"):
            call()
