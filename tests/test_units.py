"""Units: where letter case counts, and where it does not."""

import pytest

from macroir import InputError, _units, read


@pytest.mark.parametrize(
    ("spellings", "unit", "kind"),
    [
        ("MV mv Mv millivolts", "mV", "voltage"),
        ("PA pa Pa picoamps", "pA", "current"),
        ("UM um µM μM µm micromolar umol/L", "uM", "concentration"),
        ("MS Ms MSEC msec", "ms", "time"),
        ("Sec SEC seconds", "s", "time"),
        ("NS", "ns", "time"),
        ("PA/PF A/F µA/µF", "pA/pF", "current density"),
        ("nanosiemens", "nS", "conductance"),
        ("PF pf picofarad", "pF", "capacitance"),
        ("Mohm MOHM MΩ M\N{OHM SIGN} MOhms megaohm", "MOhm", "resistance"),
        ("GΩ Gohm gohm", "GOhm", "resistance"),
    ],
)
def test_spellings_with_one_meaning(spellings, unit, kind):
    for spelling in spellings.split():
        assert _units.kind(spelling) == kind
        assert _units.factor(spelling, unit) == _units.factor(unit, spelling) == 1


@pytest.mark.parametrize(
    ("large", "small", "ratio"),
    [
        *[("MOhm", "mOhm", 1e9), ("GOhm", "MΩ", 1e3), ("Mohm", "kOhm", 1e3), ("nF", "pF", 1e3)],
        *[("nS", "pS", 1e3), ("mS", "nS", 1e6), ("S", "µS", 1e6)],
        *[("S", "ms", 1e3), ("s", "mS", 1e3), ("min", "uS", 6e7), ("nA/pF", "pA/pF", 1e3)],
    ],
)
def test_conversions(large, small, ratio):
    assert _units.factor(large, small) == ratio
    assert _units.factor(small, large) == pytest.approx(1 / ratio, rel=1e-15)
    assert not _units.same(large, small)


@pytest.mark.parametrize("pair", [("nS", "ns"), ("pS", "ms"), ("mohm", "MOhm"), ("MPa", "mPa"), ("pF", "pA")])
def test_units_that_do_not_convert(pair):
    for source, target in (pair, pair[::-1]):
        with pytest.raises(InputError):
            _units.factor(source, target)


def test_a_conductance_is_a_time_only_where_that_is_the_likely_slip():
    assert [_units.kind(unit) for unit in ("S", "mS", "uS", "nS", "pS")] == ["conductance"] * 5
    assert [_units.instant(text, "ms", "start") for text in ("5 mS", "2 S", "500 µS")] == [5, 2000, 0.5]
    with pytest.raises(InputError, match="start must be a time"):
        _units.instant("5 nS", "ms", "start")


def test_frequencies():
    assert [_units.frequency(text, "rate") for text in ("2 KHZ", "2khz", "0.002 MHz")] == [2000] * 3
    with pytest.raises(InputError):
        _units.frequency("2 mHz", "rate")


@pytest.mark.parametrize(
    ("header", "rate"), [("Time (S)", 1), ("TIME (MS)", 1000), ("t (mS)", 1000), ("t_S", 1), ("Time/S", 1)]
)
def test_a_column_of_times_in_any_case(header, rate):
    assert read({header: [0, 1, 2], "I (PA)": [1, 2, 3]}).rate == rate


def test_a_conductance_is_no_column_of_times():
    with pytest.raises(InputError, match="a unit of conductance; a unit of time is needed"):
        read({"time (nS)": [0, 1, 2], "current": [1, 2, 3]})


def test_names_that_only_seem_to_end_in_a_unit():
    data = read({"duration": 1, "current": [1, 2], "dF/F": 0, "Rs (MOhm)": 5})
    assert (list(data.stimuli), data.units) == (["dF/F", "Rs"], {"Rs": "MOhm"})
    assert _units.split_suffix("I_f") == ("I_f", None)
