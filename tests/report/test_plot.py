"""The forest plot."""

import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from mintest import treatment_effects
from mintest._core.facts import DIFFERENCE, Scale
from mintest._report.phrases import Latex
from mintest._report.plots.forest import forest_plot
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


def names(ax):
    return [tick.get_text() for tick in ax.get_yticklabels()]


def test_outcomes_a_thousandfold_apart_get_a_panel_each():
    family = experiment({"spending": 1000, "visits": 1, "cost": 900}, arms=["25", "50"])
    ax = forest_plot(family, labels={"visits": "Visits", 0: "free"})
    first, second = ax.figure.axes
    assert ax is first
    arms = ["25 vs free", "50 vs free"]
    assert names(first) == ["spending", *arms, "cost", *arms]
    assert names(second) == ["Visits", *arms]
    assert list(drawn(second, "Rejected")) == [-12, 0.8]
    assert "250 (\N{MINUS SIGN}950 to 1,450)" in [text.get_text() for text in ax.texts]
    _, given = plt.subplots()
    assert forest_plot(family, given, numbers=False) is given
    assert (len(given.figure.axes), len(names(given)), len(given.texts)) == (1, 9, 0)


def test_ratios_get_a_log_axis_and_an_open_end_at_zero():
    ratio = Scale("risk ratio", 1, True, "ratio")
    columns = {"estimate": [2.0, 0.0, 1.0], "std_err": [0.1, 0.2, 0.1]}
    scaled = {
        "scales": (ratio, ratio, DIFFERENCE),
        "null_values": np.array([1, 1, 0.0]),
    }
    family = view(["a", "b", "c"], columns, **scaled)
    ratios, difference = forest_plot(family).figure.axes
    assert (ratios.get_xscale(), ratios.get_xlabel()) == ("log", "Risk ratio")
    assert (difference.get_xscale(), difference.get_xlabel()) == (
        "linear",
        "Difference",
    )
    assert drawn(ratios, "95% simul")[1].tolist() == pytest.approx(
        [ratios.get_xlim()[0], 0.6]
    )
    assert list(ratios.lines[0].get_xdata()) == [1, 1]
    together = forest_plot(family, plt.subplots()[1])
    assert names(together) == ["a (risk ratio)", "b (risk ratio)", "c (difference)"]


def test_one_sided_intervals_run_to_the_edge():
    ax = forest_plot(view(["a", "b"], alternatives=("greater", "less")))
    left, right = ax.get_xlim()
    np.testing.assert_allclose(drawn(ax, "95% simul"), [[0, right], [left, 0.95]])
    assert {"<", ">"} <= {line.get_marker() for line in ax.lines}


def test_no_effect_is_drawn_as_well_as_a_margin():
    ax = forest_plot(view(["a", "b"], null_values=np.array([-3.0, -3.0])))
    assert [line.get_xdata()[0] for line in ax.lines[:2]] == [0, -3]


def panel_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 2)), columns=["y", "z"])
    return data.assign(t=np.arange(400) % 2, year=np.repeat([-2, 0, 1, 5], 100))


@pytest.mark.parametrize("subgroups", ["each", "both", "differences"])
def test_an_event_study_runs_along_the_subgroups(subgroups):
    design = {"by": "year", "subgroups": subgroups, "method": "bonferroni"}
    result = treatment_effects("y + z ~ 1", panel_data(), "t", **design)
    axes = result.plot(along="by", labels={"z": "$z_"}).figure.axes
    assert [ax.get_title("left") for ax in axes] == ["y", "$z_"]
    years = [0, 1, 5] if subgroups == "differences" else [-2, 0, 1, 5]
    assert ("relative to -2" in axes[1].get_ylabel()) == (subgroups == "differences")
    own = result.summary_frame().join(result.conf_int()).loc["z"].iloc[: len(years)]
    np.testing.assert_allclose(axes[1].lines[1].get_xydata().T, [years, own.estimate])
    band = {tuple(point) for point in axes[1].collections[0].get_paths()[0].vertices}
    assert band == {
        (x, y)
        for end in ("lower", "upper")
        for x, y in zip(years, own[end], strict=True)
    }
    axes[0].figure.canvas.draw()


def test_along_the_outcomes_and_what_cannot_be_plotted():
    result = treatment_effects("y + z ~ 1", panel_data(), "t", method="bonferroni")
    ax = result.plot(along="outcome")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["y", "z"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), result.summary_frame().estimate)
    named = result.plot(along="outcome", labels={"y": "Pay > 20", "z": "Pay > 2.5"})
    assert (named.get_xlabel(), [*named.lines[1].get_xdata()]) == ("Pay > x", [2.5, 20])
    with pytest.raises(ValueError, match=r"along='by'.*with by="):
        result.plot(along="by")
    with pytest.raises(ValueError, match="along='year'"):
        result.plot(along="year")
    with pytest.raises(TypeError, match="numbers must be True or False"):
        result.plot(numbers="no")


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
    before = plt.get_fignums()
    with pytest.raises(ValueError, match="labels has the key 'c'"):
        forest_plot(view(["a"]), labels={"c": "C"})
    with pytest.raises(TypeError, match="one matplotlib Axes, not str"):
        forest_plot(view(["a"]), "left")
    assert plt.get_fignums() == before


def test_without_matplotlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        forest_plot(view(["a"]))
