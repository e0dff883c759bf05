"""What a notebook shows, plots on a caller's axes, and a report's figures as files."""

import base64
import re

import numpy as np
import pytest
from matplotlib.colors import same_color
from matplotlib.figure import Figure

import macroir
from macroir import InputError, plot
from samples import changed, jumps

pytestmark = pytest.mark.filterwarnings("ignore::macroir.MacroirWarning")
TEXT = "<script>$x^$ & y</script>"


@pytest.fixture(scope="module")
def result():
    model = changed(macroir.Model.load("two_state"), name=TEXT)
    data = macroir.simulate(model, jumps(repeats=2), seed=1).with_labels(TEXT)
    spiked = np.array(data.current)
    spiked[40] += 500
    return macroir.fit(macroir.Likelihood(model, data.with_current(spiked)), effort=0)


@pytest.fixture(scope="module")
def shown(result):
    model = changed(macroir.Model.load("two_state"), name=TEXT)
    data = macroir.simulate(model, jumps(repeats=6), seed=2).with_labels(TEXT)
    channel = macroir.Model.load("cftr")
    dwells = macroir.simulate_channel(channel, 20, seed=1).dwells.with_labels(TEXT)
    cells = [macroir.simulate(model, jumps(), seed=k).with_labels(f"{TEXT}{k}", g=TEXT) for k in range(3)]
    return {
        "model": model,
        "recording": data,
        "dwells": dwells,
        "smoothed": macroir.smooth(channel, dwells),
        "prediction": macroir.predict(model, data),
        "curve": macroir.curves(macroir.predict(model, data))["peak"],
        "fluctuations": macroir.fluctuations(data),
        "fit": result,
        "population": macroir.population(macroir.Likelihood(model, cells), by="g", effort=0),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["model", "recording", "dwells", "smoothed", "prediction", "curve", "fluctuations"]
)
def test_what_is_drawn_holds_an_image_and_no_markup_of_the_users(shown, kind):
    html = shown[kind]._repr_html_()
    assert base64.b64decode(re.search('base64,([^"]+)', html)[1]).startswith(b"\x89PNG")
    assert "<script" not in html


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fit", "population"])
def test_a_result_is_a_table_in_which_users_text_stays_text(shown, kind):
    html = shown[kind]._repr_html_()
    assert "<table" in html and "koff" in html and "&lt;script&gt;" in html and "<script" not in html


def test_a_fit_shows_its_estimates_and_its_warnings(result):
    assert result.warnings and result._repr_html_().count('class="warning"') == len(result.warnings)
    assert all(name in repr(result) for name in result.parameters) and repr(result) == str(result)


def test_what_cannot_be_drawn_falls_back_to_its_text():
    assert macroir.Dwells([0, 1, 2, 1], [1, 1, 1, 1])._repr_html_() is None


def test_plots_share_axes_by_colour_and_label_and_keep_the_title(result):
    ax = Figure().subplots()
    ax.set_title("mine")
    for colour, name in (("red", "control"), ("green", "$5 drug")):
        plot.open_probability(result.model, {"agonist": [1, 10, 100]}, ax, color=colour, label=name)
    assert same_color([line.get_color() for line in ax.lines], ["red", "green"])
    assert [text.get_text() for text in ax.get_legend().texts] == ["control", r"\$5 drug"]
    ax.set_xscale("linear")
    plot.mean(macroir.predict(result), ax)
    plot.scheme(result.model, ax)
    assert [ax.get_title(side) for side in ("left", "center", "right")] == ["", "mine", ""]
    with pytest.raises(InputError, match="color"):
        plot.mean(macroir.predict(result), color="no colour")


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_a_report_gives_each_of_its_figures_as_a_file(result, tmp_path, kind, start):
    macroir.report(result, tmp_path / "a.html", figures=kind)
    files = list((tmp_path / "a-figures").iterdir())
    assert len(files) == (tmp_path / "a.html").read_text(encoding="utf-8").count("<figure>") > 2
    assert all(file.read_bytes().startswith(start) for file in files)
