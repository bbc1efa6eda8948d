"""The forest plot."""

import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from mintest._report.phrases import Latex
from mintest._report.plot import forest_plot
from tests.report.helpers import experiment, view


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax, label):
    """The x coordinates of the intervals or points with this legend entry."""
    artist = next(a for a in ax.get_children() if str(a.get_label()).startswith(label))
    if hasattr(artist, "get_segments"):
        return np.array(artist.get_segments())[:, :, 0]
    return artist.get_xdata()


def test_it_draws_both_intervals_and_marks_rejections():
    settings = dict(matplotlib.rcParams)
    ax = forest_plot(view(["a", "b"]))
    np.testing.assert_allclose(drawn(ax, "95% pointwise"), [[0.5, 2.5], [-1.05, 0.55]])
    np.testing.assert_allclose(drawn(ax, "95% simultaneous"), [[0, 3], [-1.45, 0.95]])
    assert list(drawn(ax, "Rejected")) == [1.5]
    assert list(drawn(ax, "Not rejected")) == [-0.25]
    assert ax.yaxis_inverted()
    assert dict(matplotlib.rcParams) | {"backend": 0} == settings | {"backend": 0}


def test_outcomes_a_thousandfold_apart_are_both_readable():
    _, given = plt.subplots()
    family = experiment({"spending": 1000, "visits": 1}, arms=["25", "50"])
    ax = forest_plot(family, given, labels={"visits": "Visits", 0: "free"})
    assert ax is given
    ticks = [tick.get_text() for tick in ax.get_yticklabels()]
    assert ticks == ["spending", "25 vs free", "50 vs free", "Visits", *ticks[1:3]]
    lengths = np.ptp(drawn(ax, "95% simultaneous"), axis=1)
    assert lengths.min() > 0.1 * np.ptp(ax.get_xlim())
    assert "standard errors" in ax.get_xlabel()
    assert "250  [\N{MINUS SIGN}950, 1,450]" in [text.get_text() for text in ax.texts]


def test_one_sided_intervals_run_to_the_edge():
    ax = forest_plot(view(["a", "b"], alternatives=("greater", "less")))
    left, right = ax.get_xlim()
    np.testing.assert_allclose(drawn(ax, "95% simul"), [[0, right], [left, 0.95]])
    assert {"<", ">"} <= {line.get_marker() for line in ax.lines}


def test_rescaled_rows_are_measured_from_their_null_values():
    columns = {"estimate": [3000.0, 1.0], "std_err": [1000.0, 1.0], "step_down": 0.5}
    ax = forest_plot(view(["a", "b"], columns, null_values=np.array([1000.0, 2.0])))
    np.testing.assert_allclose(drawn(ax, "Not rejected"), [2, -1])
    assert "less null value" in ax.get_xlabel()


def test_dollars_start_mathematics_only_in_latex():
    broken = r"$\nonsense{ ^ _$"  # mathtext raises on this
    ax = forest_plot(view([broken, "b"]))
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[0].get_text() == broken
    forest_plot(experiment({broken: 1})).figure.canvas.draw()  # in the axis title
    mixed = {25: Latex(r"$\beta$"), 0: broken}
    forest_plot(experiment(), labels=mixed).figure.canvas.draw()
    with pytest.raises(ValueError, match="nonsense"):
        forest_plot(experiment(), labels={25: Latex(broken)}).figure.canvas.draw()


def test_bad_input_leaves_no_figure_open():
    with pytest.raises(ValueError, match="labels has the key 'c'"):
        forest_plot(view(["a"]), labels={"c": "C"})
    with pytest.raises(TypeError, match="one matplotlib Axes, not str"):
        forest_plot(view(["a"]), "left")
    assert not plt.get_fignums()


def test_without_matplotlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        forest_plot(view(["a"]))
