"""Reports of real results, made as a user makes them."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf

import mintest
from tests.report.helpers import PLAIN_COLUMNS, needs_pdflatex, typeset, words


@pytest.fixture(scope="module")
def data():
    return mintest.datasets.load_rand_hie()


@pytest.fixture(scope="module")
def effects(data):
    formula = "doctor_visits + outpatient_spending ~ 1"
    return mintest.treatment_effects(formula, data, "coinsurance")


@pytest.fixture(scope="module")
def fit(data):
    return smf.ols("doctor_visits ~ C(coinsurance)", data).fit(cov_type="HC2")


def test_the_wide_table_holds_the_datas_means(data, effects):
    means = data.groupby("coinsurance")["doctor_visits"].mean()
    differences = " ".join(f"{d:.3f}" for d in means[1:] - means[0])
    table = mintest.summary_table({"Use": effects}, layout="wide")
    assert f"doctor_visits {means[0]:.3f} {differences} 4,149" in words(table)


def test_a_fit_has_arms_in_the_table_and_coefficients_in_the_summary(fit):
    result = fit.combined_test()
    estimate = f"{fit.params.iloc[1]:.3f}"
    assert f"C(coinsurance)[T.25] {estimate}" in words(result.summary())
    assert f"25 vs 0 & $-${estimate[1:]}" in result.to_latex()


def test_many_small_effects_name_none():
    summary = mintest.from_estimates(np.full(10, 1.8), np.eye(10)).summary()
    assert words(summary).endswith("but no single effect can be named.")


@pytest.mark.filterwarnings("ignore::mintest.MintestWarning")
def test_a_pvalue_of_zero_prints_as_the_draws_allow(data):
    result = mintest.treatment_effects(
        "any_spending ~ 1",
        data,
        "coinsurance",
        method="bootstrap",
        n_resamples=200,
        add_one=False,
        rng=5,
    )
    assert result.summary_frame()["pvalue"].min() == 0
    for text in (words(result.summary()), words(mintest.summary_table({"A": result}))):
        assert "<0.005" in text
        assert "0.000" not in text
    assert "200 draws and seed 5." in result.to_latex(default_note="full")


@needs_pdflatex
def test_every_column_and_layout_compiles(effects, fit, tmp_path):
    panels = {"Experiment": effects, "One fit": fit.combined_test()}
    sources = [
        effects.summary().as_latex(),
        mintest.summary_table(panels, caption="Panels", stars=True).as_latex(),
        effects.to_latex(layout="wide"),
        effects.to_latex(columns=PLAIN_COLUMNS, environment="longtable"),
        r"\noindent" + effects.to_latex(environment="tabular"),
    ]
    text = typeset(tmp_path, "\\clearpage\n".join(sources), "booktabs,longtable")
    assert "Table 1: Panels" in text
    assert "Sharpened" in text


def test_options_are_checked_before_the_file_is_touched(effects, tmp_path):
    path = tmp_path / "t.tex"
    path.write_text("old")
    with pytest.raises(TypeError, match=r"no option 'star'\. Did you mean 'stars'"):
        effects.to_latex(path, star=True)
    assert path.read_text() == "old"


def test_a_warning_points_at_the_users_line(effects):
    with pytest.warns(mintest.MintestWarning, match="cannot set") as caught:
        effects.to_latex(caption="收入")
    assert caught[0].filename == __file__


def test_the_plot_draws_the_results_intervals(fit):
    result = fit.combined_test()
    ax = result.plot()
    plt.close(ax.figure)
    lines = next(c for c in ax.collections if "simultaneous" in c.get_label())
    np.testing.assert_allclose(
        np.array(lines.get_segments())[:, :, 0], result.conf_int()
    )


@pytest.mark.recent
def test_results_are_maketables_columns(effects, fit):
    maketables = pytest.importorskip("maketables")
    options = {"coef_fmt": "p:.6f", "model_stats": ["N"]}
    column = maketables.ETable([effects], **options).df.iloc[:, 0]
    assert column["stats", "Observations"] == "4,149"
    assert column["coef"].index[0] == "doctor_visits, 25 vs 0"
    printed = column["coef"].to_numpy(dtype=float)
    np.testing.assert_allclose(printed, effects.summary_frame()["step_down"], atol=1e-6)
    # Beside its own fit, a result adds no rows.
    beside = maketables.ETable([fit, fit.combined_test()], **options).df
    assert len(beside.loc["coef"]) == len(fit.params)


@pytest.mark.recent
def test_maketables_prints_the_intervals(fit):
    maketables = pytest.importorskip("maketables")
    result = fit.combined_test("C(coinsurance)[T.25]")
    table = maketables.ETable([result], coef_fmt="ci95l:.5f ci95u:.5f ci90l:.5f").df
    printed = np.array(table.iloc[0, 0].split(), dtype=float)
    expected = [*fit.conf_int().iloc[1], fit.conf_int(0.1).iloc[1, 0]]
    np.testing.assert_allclose(printed, expected, atol=1e-3)


def test_tables_that_cannot_be_made(effects):
    with pytest.raises(TypeError, match=r"no option 'captoin'.*'caption'"):
        mintest.summary_table({"A": effects}, captoin="x")
    with pytest.raises(ValueError, match="empty dict"):
        mintest.summary_table({})
    with pytest.raises(ValueError, match="panel 'B' is empty"):
        mintest.summary_table({"B": []})
