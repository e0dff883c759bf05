"""Units that a file lacks and the user gives, and protocols whose times are in another unit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import instrument_writers as w
from abf_writer import STEP, epoch, write_abf1, write_abf2
from macroir import InputError, Protocol, Recording, read


def text(path, content):
    path.write_text(content)
    return path


ONES = np.ones(256)
WRITERS = {
    "1.abf": lambda path, unit: write_abf1(path, [ONES], units=[unit.encode()]),
    "2.abf": lambda path, unit: write_abf2(path, [ONES], units=[unit.encode()]),
    "a.edr": lambda path, unit: w.write_winedr(path, ONES[:, None], YU0=unit),
    "a.wcp": lambda path, unit: w.write_winwcp(path, ONES[None, :, None], YU0=unit, YG0=10 / 32767),
    "a.axgx": lambda path, unit: w.write_axograph(path, (f"I ({unit})", ONES)),
    "a.ibw": lambda path, unit: w.write_igor(path, ONES, step=1e-4, unit=unit.encode()),
    "a.atf": lambda path, unit: text(path, f'ATF\t1.0\n0\t2\n"Time (s)"\t"Trace #1 ({unit})"\n0\t1\n1\t1\n'),
    "a.dat": lambda path, unit: w.write_heka(
        path, w.series([[w.trace(ONES, edits=[(96, "8s", unit.encode())])]], [w.output(w.segment(0, 256))])
    ),
    "long.csv": lambda path, unit: text(path, f"time (s),I ({unit})\n0,1\n1,1\n"),
    "wide.csv": lambda path, unit: text(path, f"time (s),Sweep 1 ({unit}),Sweep 2 ({unit})\n0,1,1\n1,1,1\n"),
}


@pytest.mark.parametrize("unit", ["??", "", "Units"])
@pytest.mark.parametrize("name", WRITERS)
def test_an_unknown_unit_of_current_is_supplied(tmp_path, cli, name, unit):
    if name.endswith(".ibw"):
        pytest.importorskip("igor2")
    path = WRITERS[name](tmp_path / name, unit)
    data = read(path, units={"current": "nA"})
    assert data.units["current"] == "nA"
    assert_allclose(data.current, 1)
    assert cli("info", path, "--unit", "current=nA", "--json")[1]["current_unit"] == "nA"


def test_the_error_says_what_to_give_and_the_command_then_belongs_to_the_current(tmp_path):
    path = write_abf2(tmp_path / "a.abf", [ONES], units=[b"??"], outputs=[[epoch(STEP, 20, 40)]])
    for channel in (None, 0):
        with pytest.raises(InputError, match='units={"current": "pA"}'):
            read(path, channel=channel)
    assert set(read(path, units={"current": "pA"}).stimuli["V"]) == {-80, 20}


def test_a_known_unit_is_replaced_only_in_a_named_channel_and_with_a_warning(tmp_path, warned):
    path = w.write_winedr(tmp_path / "a.edr", ONES[:, None], YU0="mV")
    with pytest.raises(InputError, match="choose a channel"):
        read(path, units={"current": "pA"})
    data, found = warned(read, path, units={"current": "pA"}, channel=0, stimuli={})
    assert (data.units["current"], list(found)) == ("pA", ["unit-replaced"])


def test_unknown_units_of_time_and_of_a_stimulus(tmp_path):
    path = w.write_winedr(tmp_path / "a.edr", np.ones((4, 2)), YU1="??")
    assert read(path, stimuli={"V": "Ch1"}, units={"V": "mV"}).units["V"] == "mV"
    for path in (
        w.write_axograph(tmp_path / "a.axgx", ("I (pA)", ONES), time="Time (??)", step=0.1),
        text(tmp_path / "a.csv", "time (ticks),current\n0,1\n0.1,1\n"),
    ):
        assert read(path, units={"time": "ms"}).rate == pytest.approx(10_000)


def sweep(unit):
    """Two seconds at 1 kHz."""
    return {f"time ({unit})": np.arange(2000) * (1e-3 if unit == "s" else 1), "current": np.zeros(2000)}


def protocol(tmp_path, times, header="time"):
    rows = "".join(f"{time:.9g},{-80 + 10 * (n % 2)}\n" for n, time in enumerate(times))
    return text(tmp_path / "protocol.csv", f"{header},V\n{rows}")


@pytest.mark.parametrize(
    "seconds", [[0, 0.1, 0.6], [0, 1e-3, 1.5], np.arange(2000) / 1e3, np.arange(5000) / 1e3]
)
@pytest.mark.parametrize(("recorded", "meant", "scale"), [("ms", "s", 1), ("s", "ms", 1e3), ("s", "us", 1e6)])
def test_the_likely_unit_of_a_protocol_is_named_and_can_be_given(
    tmp_path, warned, seconds, recorded, meant, scale
):
    path = protocol(tmp_path, np.array(seconds) * scale)
    found = warned(read, sweep(recorded), protocol=path)[1]
    assert f'`protocol_units={{"time": "{meant}"}}`' in found["doubtful-unit"]
    data = read(sweep(recorded), protocol=path, protocol_units={"time": meant, "V": "mV"})
    assert data.units == {"time": recorded, "V": "mV"}
    assert np.argmax(data.stimuli["V"] != -80) == round(1000 * seconds[1])


@pytest.mark.parametrize("header", ["time", "time (ms)"])
@pytest.mark.parametrize("times", [[0], [0, 100, 600], [0, 10, 10.2], [0, 5], [0, 1000, 5000], range(100)])
def test_an_ordinary_protocol_is_not_doubted(tmp_path, times, header):
    assert read(sweep("ms"), protocol=protocol(tmp_path, times, header), units={"V": "mV"}).units["V"] == "mV"


def test_durations_and_objects_get_the_same_advice(tmp_path, warned):
    with pytest.raises(InputError, match='before the sweep does.*protocol_units={"time": "s"}'):
        read(sweep("ms"), protocol=protocol(tmp_path, [0.5, 1.5], "duration"))
    wave = Protocol({"V": "mV"}, time="ms").waveform(1e-3, V=np.arange(2000)).hold(np.inf)
    data = Recording(np.zeros(2000), 1, units={"time": "ms"})
    assert 'time="s"' in warned(data.with_protocol, wave)[1]["doubtful-unit"]


def test_the_flags_that_the_warning_names_put_it_right(tmp_path, cli):
    rows = "".join(f"{n},0\n" for n in range(2000))
    command = [
        "info",
        text(tmp_path / "a.csv", f"time,current\n{rows}"),
        "--protocol",
        protocol(tmp_path, [0, 1]),
    ]
    assert "give --protocol-units time=s and --unit time=ms" in cli(*command)[2]
    assert cli(*command, "--protocol-units", "time=s", "--unit", "time=ms")[::2] == (0, "")
    with pytest.raises(InputError, match="needs `protocol`"):
        read(sweep("s"), protocol_units={"time": "s"})
