"""NWB files that the tests write themselves, with pynwb."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from macroir import InputError, MacroirWarning, read

pynwb = pytest.importorskip("pynwb")
h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.slow


class Writer:
    def __init__(self, path):
        self.path, self.content = path, pynwb.NWBFile("cell", "1", datetime.datetime.now(datetime.UTC))
        device = self.content.create_device(name="amplifier")
        self.electrodes = {
            name: self.content.create_icephys_electrode(
                name=name, description=f"Headstage {n}", device=device
            )
            for n, name in enumerate("ab")
        }

    def series(self, kind, name, data, electrode="a", **options):
        timing = {} if "timestamps" in options else {"rate": 10_000.0, "starting_time": 0.0}
        if "sweep_number" in options:
            options["sweep_number"] = np.uint64(options["sweep_number"])
        made = getattr(pynwb.icephys, kind)
        return made(
            name=name, data=data, electrode=self.electrodes[electrode], **{"gain": 1.0} | timing | options
        )

    def sweep(self, name, current, voltage=None, *, stimulus=None, **options):
        self.content.add_acquisition(self.series("VoltageClampSeries", name, current, **options))
        if voltage is not None:
            shared = {
                key: options[key] for key in options if key in ("electrode", "sweep_number", "starting_time")
            }
            made = self.series("VoltageClampStimulusSeries", name[::-1], voltage, **shared | (stimulus or {}))
            self.content.add_stimulus(made)

    def save(self):
        with pynwb.NWBHDF5IO(self.path, "w") as file:
            file.write(self.content)
        return self.path


@pytest.fixture
def nwb(tmp_path):
    return Writer(tmp_path / "a.nwb")


@pytest.mark.parametrize("key", ["sweep_number", "starting_time"])
def test_sweeps_come_in_order_and_each_with_its_stimulus(nwb, key):
    for n in range(12):
        options = {key: n if key == "sweep_number" else float(n), "stimulus": {"conversion": 1e-3}}
        nwb.sweep(f"sweep{n}", np.full(4, n), np.full(4, -10 * n), conversion=1e-12, **options)
    data = read(nwb.save())
    assert (data.units, data.rate) == ({"time": "s", "current": "pA", "V": "mV"}, 10_000)
    assert [(sweep.current[0], sweep.stimuli["V"][0]) for sweep in data] == [(n, -10 * n) for n in range(12)]


def test_each_sweep_has_its_own_conversion_and_offset(nwb):
    counts = np.full(4, 1000, dtype=np.int16)
    nwb.sweep("s0", counts, counts, conversion=3.0517578e-13, sweep_number=0, stimulus={"conversion": 2e-5})
    stimulus = {"conversion": 1e-5, "offset": -0.08}
    nwb.sweep("s1", counts, counts, conversion=1e-12, offset=-5e-11, sweep_number=1, stimulus=stimulus)
    data = read(nwb.save())
    assert (data.units["current"], data.units["V"]) == ("A", "V")
    assert_allclose([data.current[::4], data.stimuli["V"][::4]], [[305.17578e-12, 950e-12], [0.02, -0.07]])


def test_electrodes_and_protocols_are_separate_series(nwb):
    for n, (electrode, protocol) in enumerate([("a", "IV"), ("b", "IV"), ("a", "ramp"), ("a", "IV")]):
        nwb.sweep(
            f"s{n}", np.full(4, n * 1e-12), electrode=electrode, sweep_number=n, stimulus_description=protocol
        )
    nwb.content.add_acquisition(nwb.series("CurrentClampSeries", "spikes", np.zeros(4)))
    path = nwb.save()
    with pytest.raises(
        InputError, match=r"(?s)0  a/IV: 2 sweeps.*1  b/IV: 1 sweep.*2  a/ramp: 1 sweep of s2 \(A\)$"
    ):
        read(path)
    assert read(path, series="a/IV").current[::4].tolist() == [0, 3e-12]


def test_the_table_of_recordings_cuts_and_pairs_sweeps(nwb):
    response = nwb.series("VoltageClampSeries", "all", np.arange(8.0), conversion=1e-12)
    for n in range(2):
        stimulus = nwb.series(
            "VoltageClampStimulusSeries", f"v{n}", np.full(4, 0.01 * n), starting_time=4e-4 * n
        )
        nwb.content.add_intracellular_recording(
            electrode=nwb.electrodes["a"],
            stimulus=stimulus,
            response=response,
            response_start_index=4 * n,
            response_index_count=4,
        )
    data = read(nwb.save())
    assert [(sweep.current[0], sweep.stimuli["V"][0]) for sweep in data] == [(0, 0), (4, 0.01)]


@pytest.mark.parametrize(
    ("reason", "voltage", "stimulus"),
    [
        ("no stimulus for sweep 1", None, {}),
        ("another rate", np.zeros(40), {"rate": 5000.0}),
        ("length of the sweeps", np.zeros(30), {}),
        ("starts 1 ms apart", np.zeros(40), {"starting_time": 0.001}),
    ],
)
def test_a_stimulus_that_does_not_fit_is_left_out(nwb, reason, voltage, stimulus):
    nwb.sweep("s0", np.zeros(40), np.zeros(40), sweep_number=0)
    nwb.sweep("s1", np.zeros(40), voltage, sweep_number=1, stimulus=stimulus)
    with pytest.warns(MacroirWarning, match=f"{reason}.*no stimulus"):
        assert not read(nwb.save()).stimuli


def holding(*levels, enabled="On"):
    """The comments of MIES, which has those of every headstage in each sweep."""
    return "".join(
        f"HS#{n}:V-Clamp Holding Enable: {enabled}\rHS#{n}:V-Clamp Holding Level: {level:.2f} mV\r"
        for n, level in enumerate(levels)
    )


@pytest.mark.parametrize(("conversion", "step"), [(1e-3, 30), (1.0, 0.03)])
def test_mies_keeps_the_holding_level_of_each_sweep_and_headstage_in_comments(nwb, conversion, step):
    comments = [holding(-70, -50), holding(-90, -55.5), holding(-70, -50, enabled="Off")]
    for n, text in enumerate(comments):
        for electrode in "ab":
            options = {"electrode": electrode, "sweep_number": n, "stimulus": {"conversion": conversion}}
            nwb.sweep(f"{electrode}{n}", np.zeros(2), np.array([0, step]), comments=text, **options)
    path = nwb.save()
    for series, levels in (("a", [-70, -40, -90, -60, 0, 30]), ("b", [-50, -20, -55.5, -25.5, 0, 30])):
        assert_allclose(read(path, series=series, stimuli={"V (mV)": "command"}).stimuli["V"], levels)


def test_the_last_entry_of_the_lab_notebook_counts_unless_it_is_a_test_pulse(nwb):
    for n in range(2):
        nwb.sweep(f"s{n}", np.zeros(2), np.array([0, 0.01]), sweep_number=n, electrode="b")
    path = nwb.save()
    # These are the sweep, the source, the switch and the level. Sweep 0 was recorded twice.
    entries = [(0, 0, 1, -20), (0, 0, 1, -69.993), (0, 1, 1, 5), (1, 0, 0, -60), (1, 0, np.nan, np.nan)]
    values = np.full((8, 4, 9), np.nan)
    values[:5, :, 1] = entries
    values[:5, :, 0] = [(sweep, source, 1, -33) for sweep, source, *_ in entries]
    keys = ["SweepNum", "EntrySourceType", "V-Clamp Holding Enable", "V-Clamp Holding Level"]
    with h5py.File(path, "r+") as file:
        file["general/labnotebook/Dev1/numericalKeys"] = [keys, ["", "", "On/Off", "mV"]]
        file["general/labnotebook/Dev1/numericalValues"] = values
    assert_allclose(read(path).stimuli["V"], [-0.069993, -0.059993, 0, 0.01])


def test_a_stimulus_of_mies_is_left_out_if_its_holding_level_is_not_known(nwb):
    nwb.sweep("s", np.zeros(2), np.zeros(2), comments="HS#0:DAC: 0.00 \r")
    with pytest.warns(MacroirWarning, match="without the holding level"):
        assert not read(nwb.save()).stimuli


@pytest.mark.parametrize("ending", ["nan", "only current", "shorter", "zeros", "never started"])
def test_a_sweep_that_was_stopped_keeps_its_voltage(nwb, ending):
    current, voltage = np.random.default_rng(0).normal(size=400), np.full(400, 0.03)
    nwb.sweep("s0", current * 1e-12, voltage.copy(), sweep_number=0, comments=holding(-70))
    end = 0 if ending == "never started" else 150
    current[end:] = 0 if ending == "zeros" else np.nan
    voltage[end:] = {"zeros": 0, "only current": 0.03, "shorter": 0.03}.get(ending, np.nan)
    current = current[:end] if ending == "shorter" else current
    nwb.sweep("s1", current * 1e-12, voltage, sweep_number=1, comments=holding(-70))
    data = read(nwb.save())
    assert [sweep.observed for sweep in data] == [400, end]
    assert_allclose(data.stimuli["V"][: 400 + end], -0.04)


def test_a_stimulus_that_ends_before_its_current_is_left_out(nwb):
    nwb.sweep("s", np.zeros(3), np.array([0, 0, np.nan]))
    with pytest.warns(MacroirWarning, match="not numbers"):
        assert not read(nwb.save()).stimuli


@pytest.mark.parametrize(
    ("samples", "options"),
    [
        (np.array([1, 32767, -32768, 32766], dtype=np.int16), {}),
        (
            np.array([1, 32767, -32768, 32766], dtype=np.float32) * 0.625,
            {"gain": 5e-4, "comments": holding(0)},
        ),
    ],
)
def test_clipping(nwb, samples, options):
    nwb.sweep("s", samples, conversion=1e-12, **options)
    assert_array_equal(np.isnan(read(nwb.save(), blank_clipped=True).current), [0, 1, 1, 0])


def test_an_array_that_is_far_larger_than_the_file_is_refused(nwb):
    nwb.sweep("s", pynwb.H5DataIO(np.zeros(4), maxshape=(None,), chunks=(1000,), compression="gzip"))
    with h5py.File(path := nwb.save(), "r+") as file:
        file["acquisition/s/data"].resize((10**9,))
    with pytest.raises(InputError, match="a.nwb: the file unpacks to too much"):
        read(path)


def test_timestamps(nwb):
    nwb.sweep("even", np.zeros(4), timestamps=5 + np.arange(4) / 2000)
    nwb.sweep("uneven", np.zeros(4), timestamps=np.array([9.0, 10, 12, 13]), electrode="b")
    path = nwb.save()
    assert read(path, series="a").rate == 2000
    with pytest.raises(InputError, match="not evenly spaced"):
        read(path, series="b")


def test_a_plain_time_series_and_a_file_that_is_cut_short(nwb):
    nwb.content.add_acquisition(pynwb.TimeSeries(name="I", data=[1.0, 2], unit="pA", offset=1.0, rate=100.0))
    path = nwb.save()
    assert_allclose(read(path).current, [2e-12, 3e-12])
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize(("ohms", "correction"), [(8e6, 75.0), (6e6, 0.75)], ids=["MIES", "from HEKA"])
def test_the_front_panel(nwb, ohms, correction):
    fields = {"whole_cell_series_resistance_comp": ohms, "whole_cell_capacitance_comp": 12e-12}
    fields |= {f"resistance_comp_{key}": correction for key in ("correction", "prediction")}
    nwb.sweep("s0", np.zeros(4), np.zeros(4), sweep_number=0, **fields)
    panel = read(nwb.save()).with_whole_cell("file").whole_cell
    assert (panel.resistance, panel.capacitance, panel.correction, panel.prediction) == (8, 12, 0.75, 0.75)
