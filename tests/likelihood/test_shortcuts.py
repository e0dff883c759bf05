"""The grid, repeats, steady stretches, shared tables and the amplifier's lanes, against the plain loop."""

from dataclasses import replace

import numpy as np
import pytest

from macroir import Likelihood, Model, Recording, simulate
from macroir._likelihood.compiled import CompiledLikelihood
from macroir._likelihood.likelihood import compiled
from samples import changed, from_matrix, random_model

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
COLOURED = {"slow_noise": [{"variance": "0.3 * nu2", "time": "10 * eps2"}], "sample_noise": "nu2"}


def assert_as_plain(model, data, method, tolerance=1e-11):
    """Returns whether the gradient differs at all, as a shortcut makes it do."""
    fast = compiled(Likelihood(model, data, method))
    plain = CompiledLikelihood(model, fast.data, replace(fast.options, shortcuts=False))
    x = fast.slots.defaults
    (value, gradient), (expected, slopes) = fast.value_and_gradient(x), plain.value_and_gradient(x)
    assert np.isfinite(expected)
    found = [value, fast.tally(x)[0], fast.tally(x, 2)[0], *fast.batch(np.tile(x, (4, 1)))]
    assert found == pytest.approx([expected] * 7, rel=tolerance)
    sizes = np.where(x == 0, 1, np.abs(x))[fast.slots.free]
    assert gradient * sizes == pytest.approx(
        slopes * sizes, abs=1e3 * tolerance * np.abs(slopes * sizes).max()
    )
    return (gradient != slopes).any()


def case(K, instrument, levels, sweeps=1, seed=0):
    model = random_model(np.random.default_rng(seed), K, 300.0)
    model = changed(model, recording=COLOURED) if instrument == "coloured" else model
    protocol = Recording.combine([Recording(None, 5e-4, {"x": levels})] * sweeps)
    return model, simulate(model, protocol.with_lowpass("400 Hz") if instrument else protocol, seed)


def blanked(data, where):
    current = data.current.copy()
    current[where] = np.nan
    return data.with_current(current)


INSTRUMENTS = [None, "filter", "coloured"]


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("instrument", INSTRUMENTS)
@pytest.mark.parametrize("method", ["covariance", "mean"])
@pytest.mark.parametrize("K", [2, 5, 11])
def test_repeated_sweeps(K, method, instrument):
    model, data = case(K, instrument, np.repeat([0.2, 4, 1], [30, 270, 45]), 19)
    others = simulate(model, data[:7].crop(0, 0.05, restart=True), 1)
    # Seven sweeps share their blanks, one has others, and another protocol comes between them.
    data = blanked(data, [345 * s + i for s in range(0, 14, 2) for i in (0, 31, 32, 344)] + [400])
    assert_as_plain(model, [data[:9], others, data[9:]], method)


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("instrument", INSTRUMENTS)
@pytest.mark.parametrize("method", ["covariance", "mean"])
@pytest.mark.parametrize("K", [3, 7])
def test_steady_stretches_between_edges_and_blanks(K, method, instrument):
    model, data = case(K, instrument, np.repeat([0.2, 4, 1, 4], [5120, 9000, 30, 7001]))
    assert assert_as_plain(model, blanked(data, [9000, 9001, 19000]), method)


@pytest.mark.parametrize("method", ["covariance", "mean"])
@pytest.mark.parametrize(("K", "instrument"), [(4, None), (4, "filter"), (10, None)])
def test_steady_stretches_in_the_pieces_of_a_long_sweep(K, instrument, method):
    model, data = case(K, instrument, np.ones(2000))
    # The error is judged against the largest slope, which many repeats keep from being small by chance.
    data = Recording(np.tile(data.current, 300), 5e-4, {"x": 1.0})
    assert assert_as_plain(model, data.with_lowpass("400 Hz") if instrument else data, method)


def test_the_gains_of_least_squares_follow_a_change_of_the_interval_at_the_edge_of_a_block():
    model, data = case(3, "coloured", np.ones(4096 + 8192))
    assert_as_plain(model, Recording.combine([data]).bin_growing(5e-4, factor=1.0001), "mean")
    durations = np.repeat([5e-4, 1e-3], [4096, 8192])
    assert_as_plain(model, Recording(data.current, durations, {"x": 1.0}).with_sample_rate(2000), "mean")


def test_a_step_that_changes_only_the_derivative_of_the_gains():
    model = changed(
        from_matrix([[0, 20], [30, 0]], [0, 1]),
        parameters={"z": {"value": 0.0, "scale": "linear"}},
        rates={"S0 -> S1": "k0_1 * exp(z * x)"},
        recording={"baseline": 0},
    )
    data = simulate(model, Recording(None, 1e-4, {"x": np.repeat([0, 1, 3], 9000)}), 0)
    assert_as_plain(model, data, "covariance")


@pytest.mark.parametrize("method", ["covariance", "mean"])
def test_a_scheme_with_an_absorbing_state_and_empty_ones(method):
    model = Model.load("p2x2_I")
    sweep = Recording(None, 1e-4, {"ATP": np.repeat([0, 1000, 0], 3000)})
    for count in (1, 8):
        assert_as_plain(model, simulate(model, Recording.combine([sweep] * count), 0), method)


def wave(count=12_000):
    t = np.arange(count) * 0.2
    return Recording(
        None, 0.2, {"V": -30 + 60 * np.sin(0.01 * t) + 25 * np.sin(0.13 * t)}, units={"time": "ms"}
    )


@pytest.mark.parametrize("method", ["clamp", "covariance", "mean"])
@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize(
    "recover",
    ["p7 * exp(-p8 * V)", "p7 * exp(-0.2 * V)", "p7 * exp(-p8 * max(V, -37.3)) + p7 * abs(V - 11) / 9"],
)
def test_the_grid(recover, filtered, method):
    model = changed("herg", derived={"recover": recover}, recording={"baseline": "1e-3 * p5 * V"})
    protocol = wave().with_lowpass("1 kHz") if filtered else wave()
    mean = Likelihood(model, protocol.with_current(np.zeros(12_000)), "mean").filter().mean
    data = protocol.with_current(mean + np.random.default_rng(0).normal(0, 0.004, 12_000)).blank(500, 510)
    for prepared in (data, data.bin(3.0)):
        assert assert_as_plain(model, prepared, method, 1e-8)


def test_the_grid_keeps_a_second_stimulus_apart_and_reports_a_bad_rate_at_a_level_of_the_data():
    model = changed("herg", stimuli={"drug": "uM"}, derived={"recover": "p7 * exp(-p8 * V) * (1 + drug)"})
    V = np.tile(wave(3000).stimuli["V"], 2)
    data = Recording(np.zeros(6000), 0.2, {"V": V, "drug": np.repeat([0, 3], 3000)}, units={"time": "ms"})
    assert assert_as_plain(model, data, "mean", 1e-8)
    like = Likelihood(changed(model, derived={"recover": "p7 + p8 * V * 1e-3"}), data)
    assert like({"p8": 0.1}) == -np.inf and "V = -" in like.why({"p8": 0.1})


@pytest.mark.usefixtures("each_module")
@pytest.mark.parametrize("method", ["clamp", "trust", "independent"])
@pytest.mark.parametrize(
    ("K", "instrument"), [(2, "filter"), (4, "filter"), (6, "filter"), (6, "coloured"), (9, "filter")]
)
def test_lanes_behind_the_amplifier(K, instrument, method):
    model, data = case(K, instrument, np.repeat([0.2, 4, 1], [300, 700, 500]), 8)
    data = blanked(data, [3, 1700, 1701])
    like, each = Likelihood(model, data, method), [Likelihood(model, sweep, method) for sweep in data]
    x = np.array([model.values[name] for name in like.names])
    value, gradient = like.value_and_grad()
    assert value == pytest.approx(sum(one() for one in each), rel=1e-10)
    expected = x * np.sum([list(one.value_and_grad()[1].values()) for one in each], axis=0)
    assert x * list(gradient.values()) == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())
    rows = x * np.random.default_rng(0).uniform(0.9, 1.1, (5, len(x)))
    assert each[0].batch(rows) == pytest.approx([each[0](row) for row in rows], rel=1e-10)


@pytest.mark.parametrize("instrument", INSTRUMENTS)
@pytest.mark.parametrize(("K", "method"), [(3, "clamp"), (3, "mean"), (14, "covariance")])
def test_sweeps_with_their_own_number_of_channels_share_their_tables(K, method, instrument):
    model, data = case(K, instrument, np.repeat([0.2, 4], [10, 90]), 35)
    like = compiled(Likelihood(model.with_local("N", "sweep").with_run_down(), data, method))
    x = like.slots.defaults * np.random.default_rng(0).uniform(0.9, 1.1, len(like.slots.defaults))
    (expected,), (slopes,) = like.batch_gradient(x[None])
    value, gradient = like.value_and_gradient(x)
    assert len(like._summands) == 2 and [value, like.tally(x)[0]] == pytest.approx([expected] * 2, rel=1e-10)
    assert gradient == pytest.approx(slopes, rel=1e-7)
