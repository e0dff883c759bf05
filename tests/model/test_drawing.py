"""The diagram of a scheme that is made of parts, and its occupancies summed by part."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from macroir import InputError, Model, plot
from macroir._report.diagram import draw_occupancies_by


def test_the_diagram_shows_parts_and_couplings():
    ax = plot.scheme(Model.load("bk"), Figure().subplots())
    texts = [text.get_text() for text in ax.texts]
    assert len(texts) == 7
    assert {"sensor × 4\nresting ⇌ active", "bound & active  × E"} <= set(texts)
    assert ax.texts[-1].get_text() == "70 states"


def test_occupancies_are_drawn_by_part():
    model, ax = Model.load("p2x2_V"), Figure().subplots()
    occupancy = np.eye(9)[[model.states.index(state) for state in ("bound1 shut", "bound3 open", "Inact")]]
    draw_occupancies_by(ax, np.arange(3), occupancy, model)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["bound", "open", "Inact"]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [[1 / 3, 1, 0], [0, 1, 0], [0, 0, 1]])
    with pytest.raises(InputError, match=r"needs a model with \[parts\]"):
        draw_occupancies_by(ax, np.arange(3), np.eye(3), Model.load("cco"), "part")


def test_a_long_rate_is_written_out_below_the_diagram():
    rates = {"C -> O": "0.1 * exp(-(V + 100) / 10)", "O -> C": 3}
    model = Model(states=["C", "O"], stimuli={"V": "mV"}, rates=rates, currents={"O": 1})
    ax = plot.scheme(model, Figure().subplots())
    assert ax.texts[-1].get_text() == "C → O:  0.1·exp(-(V + 100) / 10)"
    assert {text.get_text() for text in ax.texts[:-1]} == {"C", "O", "3", ""}
