"""Reads the state of HEKA's amplifiers, and from it the filters and the front panel of a current."""

import math
from types import SimpleNamespace

from ...._data.acquisition import Lowpass
from ...._data.whole_cell import WholeCell, recorded
from ..signals import Filters
from .trees import Node

_SERIES = {"SeAmplStateFlag": (124, "i"), "SeAmplStateRef": (128, "i")}
_STATE_IN_SERIES, _STATE_IN_AMPLIFIER_TREE = 472, 112  # the byte of the record at which the state begins
_STATE = {
    "sF2Bandwidth": (16, "d"),
    "sF2Frequency": (24, "d"),
    "sRsFraction": (40, "d"),
    "sCSlow": (80, "d"),
    "sGSeries": (88, "d"),
    "sStimDac": (220, "h"),
    "sAmplKind": (232, "B"),
    "sMode": (237, "B"),
    "sF2Response": (239, "B"),
    "sRsOn": (240, "B"),
    "sCSlowRange": (241, "B"),
    "sFilter1": (281, "B"),
    "sRsTau": (304, "d"),
}
_EPC9 = 2  # a value of sAmplKind. Lower ones are set by hand, so their state is not known; higher are EPC 10.
_NO_MODE = 3  # the sMode of a state that is not valid
_BESSEL, _BUTTERWORTH, _BYPASS = 0, 1, 2  # values of sF2Response
_FILTER_1_HZ = {0: 100_000.0, 1: 30_000.0, 2: 10_000.0}  # by sFilter1
_FILTER_1_HIGH_Q = 3
_FILTER_2_POLES = 4


def amplifier_states(series: Node, tree: Node | None) -> list[SimpleNamespace]:
    """Return the state of each amplifier during a series. `tree` is the file's .amp tree, if it has one."""
    where = series.fields(_SERIES)
    if tree and 0 < where.SeAmplStateRef <= len(tree.children):
        records = tree.children[where.SeAmplStateRef - 1].children
        return [record.fields(_STATE, _STATE_IN_AMPLIFIER_TREE) for record in records]
    if where.SeAmplStateFlag > 0 or where.SeAmplStateRef == 0:
        return [series.fields(_STATE, _STATE_IN_SERIES)]
    return []


def state_of(states: list[SimpleNamespace], amplifier: int) -> SimpleNamespace | None:
    """Return the state of an amplifier if it is known. They count from 1, but a lone one may have 0."""
    if max(amplifier, 1) > len(states):
        return None
    state = states[max(amplifier, 1) - 1]
    return state if state.sAmplKind >= _EPC9 and state.sMode != _NO_MODE else None


def current_filters(state: SimpleNamespace, bandwidths: set[float]) -> Filters:
    """Return the filters of a current monitor, given the TrBandwidth of its sweeps.

    Filter 1 is always in use. Filter 2 follows it on the second monitor, unless it is bypassed.
    """
    if len(bandwidths) > 1:
        return Filters(obstacle="a filter that was changed between sweeps")
    if state.sFilter1 == _FILTER_1_HIGH_Q:
        return Filters(obstacle="filter 1 set to HQ 30 kHz, which is not a Bessel filter")
    if state.sFilter1 not in _FILTER_1_HZ:
        return Filters()
    first = Lowpass(cutoff_hz=_FILTER_1_HZ[state.sFilter1], poles=3 if state.sAmplKind == _EPC9 else 6)
    # At 100 kHz, filter 1 is as good as absent, and its poles would only slow the likelihood down.
    found = (first,) if first.cutoff_hz < 100_000 else ()
    is_first_monitor = math.isclose(min(bandwidths), first.cutoff_hz, rel_tol=1e-3) and not math.isclose(
        state.sF2Bandwidth, first.cutoff_hz, rel_tol=1e-3
    )
    if is_first_monitor or state.sF2Response == _BYPASS:
        return Filters(found)
    if not 10 <= state.sF2Frequency < 100_000 or state.sF2Response not in (_BESSEL, _BUTTERWORTH):
        return Filters()
    if state.sF2Response == _BUTTERWORTH:
        return Filters(obstacle=f"a Butterworth filter at {state.sF2Frequency:g} Hz")
    return Filters((*found, Lowpass(cutoff_hz=float(f"{state.sF2Frequency:.7g}"), poles=_FILTER_2_POLES)))


def front_panel(state: SimpleNamespace) -> WholeCell | None:
    """A setting keeps its number when it is switched off. One control sets correction and prediction."""
    if not (state.sCSlowRange and state.sGSeries > 0):
        return None
    fraction = state.sRsFraction * bool(state.sRsOn)
    return recorded(
        resistance=1e-6 / state.sGSeries,
        capacitance=1e12 * state.sCSlow,
        correction=fraction,
        prediction=fraction,
        lag=1e6 * state.sRsTau,
    )
