"""Data and formulas as people have them: the clean result, or a message."""

import io
import re
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mintest

pytestmark = pytest.mark.filterwarnings("ignore::mintest.MintestWarning")

N = 120
OPTIONS = {"cluster": "village", "strata": "site", "weights": "w"}


@pytest.fixture
def data():
    """Small whole numbers, which every numeric type holds exactly."""
    rng = np.random.default_rng(0)
    columns = {"y": 120, "z": 2, "x": 100, "arm": 2, "village": 25, "site": 3, "w": 4}
    frame = pd.DataFrame(
        {name: rng.integers(top, size=N) for name, top in columns.items()}
    )
    frame["w"] += 1
    frame["region"] = rng.choice(["north", "south  east", "west (a+b)"], N)
    frame["day"] = pd.Timestamp("2020-06-01") + pd.to_timedelta(
        rng.integers(900, size=N), "D"
    )
    return frame


@pytest.fixture
def gappy(data):
    for row, name in enumerate(["y", "z", "x", "arm", "site", "w", "region"]):
        data[name] = data[name].mask(data.index % 40 == row)
    return data


def run(data, formula="y + z + I(y * y) ~ x + region", treatment="arm", **options):
    return mintest.treatment_effects(
        formula, data, treatment, method="bonferroni", **options
    )


def assert_same(result, expected):
    columns = ["estimate", "std_err", "nobs", "pvalue", "step_down"]
    assert_allclose(*(r.summary_frame()[columns] for r in (result, expected)), 1e-8)


def numbers_as(dtype):
    return lambda d: d.astype(dict.fromkeys(d.select_dtypes("number"), dtype))


def arrow(data):
    return pa.Table.from_pandas(data.convert_dtypes())


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "Float32": numbers_as("Float32"),
    "Int8": numbers_as("Int8"),
    "float32": numbers_as("float32"),
    "float16": numbers_as("float16"),
    "big-endian": lambda d: numbers_as(">f8")(d).astype({"village": ">i4"}),
    "sparse": numbers_as(pd.SparseDtype(float)),
    "objects": lambda d: d.astype(object).where(d.notna(), None),
    "objects with NA": lambda d: d.convert_dtypes().astype(object),
    "decimals": lambda d: d.assign(
        y=d.y.map(Decimal, "ignore"), x=d.x.map(Decimal, "ignore")
    ),
    "booleans": lambda d: d.astype({"z": "boolean", "arm": "boolean"}),
    "Arrow dtypes": lambda d: arrow(d).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow NaN": lambda d: d.assign(
        **{
            name: pd.arrays.ArrowExtensionArray(pa.array(d[name].to_numpy()))
            for name in ("y", "arm", "site")
        }
    ),
    "Arrow dictionary": lambda d: arrow(d.astype({"region": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "Arrow table": arrow,
    "polars": lambda d: pl.from_arrow(arrow(d)),
    "polars types": lambda d: pl.from_arrow(arrow(d)).cast(
        {"region": pl.Categorical, "z": pl.Boolean, "arm": pl.Boolean, "y": pl.Int8}
    ),
    "long identifiers": lambda d: pl.from_arrow(arrow(d)).with_columns(
        pl.col("site") + 2**60
    ),
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "dict of lists": lambda d: d.to_dict("list"),
    "unused levels": lambda d: d.assign(
        arm=pd.Categorical(d.arm, [-1, 0, 1, 2]),
        site=pd.Categorical(d.site, [9, 2, 1, 0]),
        region=pd.Categorical(d.region, ["none", *d.region.dropna().unique()]),
    ),
    "duplicate labels": lambda d: d.set_axis(np.arange(N)[::-1] % 7),
    "MultiIndex": lambda d: d.set_index(["village", "site"], drop=False),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "empty rows": lambda d: d.reindex(range(-3, N + 3)),
    "stray marks": lambda d: d.rename(
        columns={"y": "\ufeffy", "x": " x ", "arm": "arm\xa0"}
    ),
    "unused duplicates": lambda d: pd.concat([d, d[["day"]]], axis=1),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_data_does_not_matter(gappy, form):
    assert_same(run(FORMS[form](gappy), **OPTIONS), run(gappy, **OPTIONS))


@pytest.mark.recent
def test_polars_widest_integers(gappy):
    wide = pl.from_arrow(arrow(gappy)).cast({"x": pl.Int128, "village": pl.Int128})
    assert_same(run(wide, **OPTIONS), run(gappy, **OPTIONS))


def test_small_types_do_not_overflow(data):
    small = numbers_as("int8")(data).astype({"z": bool, "arm": bool})
    formula = "I(y * y) + np.log1p(z) + I(z + z) ~ I(x ** 2) + x:y"
    assert_same(run(small, formula, control=False), run(data, formula))


def test_a_stata_file(gappy):
    file = io.BytesIO()
    labels = {"arm": {0: "placebo", 1: "drug", 9: "unused"}}
    gappy.to_stata(file, value_labels=labels, write_index=False)
    read = pd.read_stata(io.BytesIO(file.getvalue()))
    result = run(read, "y ~ x", **OPTIONS)
    assert_same(result, run(gappy, "y ~ x", **OPTIONS))
    assert result.summary_frame().index.tolist() == [("y", "drug vs placebo")]
    with pytest.raises(
        ValueError, match="'region' holds '', which looks like a missing"
    ):
        run(read)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("total spend", "`total spend`"),
        ("total spend", 'Q("total spend")'),
        ("it's a~b (%)", "`it's a~b (%)`"),
        ("class", "Q('class')"),
        ("2020", "`2020`"),
        ("spend.2020", "spend.2020"),
        ("d\xe9pense", "d\xe9pense"),
        (unicodedata.normalize("NFD", "d\xe9pense"), "d\xe9pense"),
        ("\xb5g", "\xb5g"),
        ("C", "C"),
        ("I", "I"),
    ],
)
def test_unusual_names(data, name, written):
    renamed = data.rename(columns={"x": name})
    for formula in ("{0} + I({0}.clip(9) * 2) ~ C(site)", "y ~ {0}:z + np.log1p({0})"):
        assert_same(
            run(renamed, formula.format(written)), run(data, formula.format("x"))
        )
    outcome = run(renamed, f"{written} ~ 1").summary_frame().index[0][0]
    assert outcome == unicodedata.normalize("NFC", name)


@pytest.mark.parametrize("text", ["1,5", "1,234.50", ".", "n/a", "$12", "12 %", "<5"])
@pytest.mark.parametrize(
    "formula", ["x ~ 1", "y ~ x", "np.log1p(x) ~ 1", "y ~ I(x * 2)"]
)
def test_numbers_as_text_are_refused(data, text, formula):
    data["x"] = [text, *data["x"].astype(str)[1:]]
    with pytest.raises(
        ValueError, match=f"'x' holds numbers as text.*{re.escape(text)}"
    ):
        run(data, formula)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d.x.astype(str) + " kg",
        lambda d: d.day.dt.strftime("%d/%m/%Y"),
        lambda d: d.day,
        lambda d: d.day.dt.date,
        lambda d: d.day - d.day.min(),
        lambda d: pd.Categorical([*d.x[1:], "Refused"]),
    ],
)
def test_amounts_and_dates_do_not_become_dummies(data, spoil):
    with pytest.raises(ValueError, match=r"control 'x' .* write C\(x\)"):
        run(data.assign(x=spoil), "y ~ x")


@pytest.mark.parametrize("option", ["treatment", "by", "strata", "cluster"])
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Control", "control ", "CONTROL", "t"], "several ways: .*'control '"),
        ([1, "1", 0, 0], "several ways"),
        (["low", "low.", "high", "high"], "several ways"),
        (["low", "<b>low</b>", "high", "high"], "several ways"),
        (["low", "**low**", "high", "high"], "several ways"),
        (["low", "lo\tw\u200b", "high", "high"], "several ways"),
        (["a", "b", " ", "a"], "' ', which looks like a missing value"),
        (["a", "b", "nan", "a"], "'nan', which looks like a missing value"),
        (["a", "b", "#N/A", "a"], "'#N/A', which looks like a missing value"),
        ([0, 1, np.inf, 0], "infinite in the rows at positions 2, 6"),
        ([[0], [1], [0], [1]], "cannot be labels"),
    ],
)
def test_doubtful_labels_are_refused(data, option, labels, message):
    with pytest.raises(ValueError, match=f"'g' .*{message}"):
        run(data.assign(g=labels * (N // 4)), **{option: "g"})


@pytest.mark.parametrize(
    ("arms", "control", "name"),
    [
        ([1.0, np.nan, 0.0], None, "1 vs 0"),
        ([True, None, False], False, "True vs False"),
        ([True, False], True, "False vs True"),
        (np.float32([0.1, 0.7]), 0.7, "0.1 vs 0.7"),
        ([" t", "c "], None, "t vs c"),
        ([" t", "c "], "t", "c vs t"),
        (["A", "A*"], None, "A* vs A"),
        (["10", "5"], None, "10 vs 5"),
        (["None", "Some"], None, "Some vs None"),
    ],
)
def test_arms_of_any_type(data, arms, control, name):
    data["arm"] = np.resize(np.array(arms), N)
    assert run(data, "y ~ 1", control=control).summary_frame().index[0][1] == name


@pytest.mark.parametrize("arms", [[0, 0.3, 0.1 + 0.2], ["0", "1", "1.0"]])
def test_one_dose_is_never_two_arms(data, arms):
    with pytest.raises(ValueError, match="'arm' spells one value in several ways"):
        run(data.assign(arm=arms * (N // 3)))


def test_ambiguous_containers_are_refused(data):
    with pytest.raises(ValueError, match="2 columns are called 'x'"):
        run(data.rename(columns={"w": "x "}))
    with pytest.raises(ValueError, match=r"'arm'\. It is in the index"):
        run(data.set_index("arm"))
    with pytest.raises(ValueError, match="different indexes"):
        run({"y": data["y"][::-1], "arm": data["arm"]}, "y ~ 1")
    with pytest.raises(TypeError, match="got a LazyFrame"):
        mintest.summary_index(pl.LazyFrame({"y": [1]}))


READERS = [
    lambda data: mintest.treatment_effects("y ~ 1", data, "arm"),
    lambda data: mintest.summary_index(data, flip="y"),
    mintest.summary_index,
    mintest.mean_test,
]


@pytest.mark.parametrize("call", READERS)
@pytest.mark.parametrize(
    ("title", "written", "read", "remedy"),
    [
        ("", {"sep": ";"}, {}, "sep=';'"),
        ("", {"sep": ";", "decimal": ","}, {}, "sep=';'"),
        ("", {"sep": "\t"}, {}, r"sep='\\t'"),
        ("", {}, {"sep": ";"}, "sep=','"),
        ("Trial report,,\n", {}, {}, "skiprows= or header="),
        ("Trial report,,\n,,\n", {}, {}, "skiprows= or header="),
        ("Trial report\n", {}, {}, "skiprows= or header="),
        ("", {}, {"header": None}, "skiprows= or header="),
    ],
)
def test_a_misread_file_is_named_as_the_cause(call, title, written, read, remedy):
    rows = np.arange(20)
    data = pd.DataFrame({"arm": rows % 2, "x": np.cos(rows + 1), "y": np.sin(rows + 1)})
    text = title + data.to_csv(index=False, **written)
    with pytest.raises(ValueError, match=remedy):
        call(pd.read_csv(io.StringIO(text), **read))


@pytest.mark.parametrize("name", ["Pay, net", "a|b", "Unnamed: 0", 0])
def test_an_odd_name_is_no_misreading(name):
    result = mintest.mean_test(pd.DataFrame({name: [1.0, 2.0, 6.0]}))
    assert result.summary_frame().estimate.tolist() == [3]


def test_a_file_read_with_the_wrong_separator(data):
    text = data.to_csv(sep=";", index=False)
    with pytest.raises(ValueError, match="read the file with sep=';'"):
        run(pd.read_csv(io.StringIO(text)))
    assert_same(run(pd.read_csv(io.StringIO(text), sep=";")), run(data))


def test_dropped_rows_are_counted(gappy):
    dropped = gappy[["y", "z", "x", "arm", "site"]].isna().any(axis=1).sum()
    summary = run(gappy, "y + z ~ x", strata="site").summary().as_text()
    assert re.search(rf"Rows Dropped:? +{dropped}\b", summary)


def test_the_data_are_left_unchanged(gappy):
    def spoil(column):
        column.iloc[20] = 0
        return column

    before = gappy.copy(deep=True)
    formula = "y + spoil(z) ~ x + region"
    mintest.treatment_effects(formula, gappy, "arm", **OPTIONS)
    mintest.mean_test(gappy[["y", "x"]])
    assert_frame_equal(gappy, before)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(site, Treatment(2)) + C(region, Treatment(reference='north'))",
        "y ~ C(site, Sum) * x + region:z",
        "y ~ C(site):C(z) + region / x",
        "y ~ (x + z + w) ** 2 - x:w",
        "y ~ bs(village, df=5) + x",
        "y ~ cr(village, df=4) + z",
        "y ~ I(village > village.median()) + x",
        "y ~ x.fillna(0) + x.isna()",
        "y ~ day.dt.year + C(day.dt.quarter)",
        "y ~ pd.cut(village, [-1, 5, 15, 30])",
        "y ~ outside + I(x / scale)",
        "np.sqrt(y) ~ halve(x)\n + w",
        "np.log(y.where(y > 9)) ~ 1",
        "standardize(village) ~ x",
        "np.where(village > 9, y, 0) ~ 1",
        "I(y.fillna(0) + x) ~ 1",
    ],
)
@pytest.mark.filterwarnings("ignore:.*rank-deficient")
def test_formulas_agree_with_statsmodels(gappy, formula):
    def halve(values):
        return values / 2

    gappy = gappy.astype({"region": object}).dropna(subset="arm")[::-1]
    outside, scale = np.sin(gappy["village"]), 10  # noqa: F841
    # formulaic cannot read a chain of attributes, so the reference gets columns.
    plain = f"{formula} + arm".replace("\n", "").replace("day.dt.", "day_")
    dates = {"day_year": gappy["day"].dt.year, "day_quarter": gappy["day"].dt.quarter}
    fit = smf.ols(plain, gappy.assign(**dates)).fit(cov_type="HC2")
    row = mintest.treatment_effects(formula, gappy, "arm").summary_frame().iloc[0]
    assert row["nobs"] == fit.nobs
    assert row["estimate"] == pytest.approx(fit.params["arm"])
    assert row["std_err"] == pytest.approx(fit.bse["arm"])


@pytest.mark.parametrize(
    ("formula", "made"),
    [
        ("I(x > 50)", lambda d: (d.x > 50).where(d.x.notna())),
        ("np.where(x > 50, 1, 0)", lambda d: (d.x > 50).where(d.x.notna())),
        ("x.between(20, 50)", lambda d: d.x.between(20, 50).where(d.x.notna())),
        (
            "I((x > 50) + (w > 2))",
            lambda d: np.sign(d.x - 50.5) / 2 + np.sign(d.w - 2.5) / 2,
        ),
        ("I(~z & (village > 9))", lambda d: (1 - d.z) * (d.village > 9)),
        ("I(x.fillna(0) > w)", lambda d: (d.x > d.w).where(d.w.notna())),
        ("center(x)", lambda d: d.x),
        (
            "I(region == 'south  east')",
            lambda d: (d.region == "south  east").where(d.region.notna()),
        ),
        (
            "I(region == 'west (a+b)')",
            lambda d: (d.region == "west (a+b)").where(d.region.notna()),
        ),
    ],
)
def test_missing_stays_missing_in_expressions(gappy, formula, made):
    gappy["made"] = made(gappy)
    for template in ("{} ~ 1", "y ~ {}"):
        expected = run(gappy, template.format("made"))
        for form in (gappy, gappy.convert_dtypes()):
            assert_same(run(form, template.format(formula)), expected)


def test_missing_stays_missing_in_the_callers_arrays(gappy):
    result = mintest.treatment_effects("I(gappy.x + 1 > 51) ~ 1", gappy, "arm")
    assert_same(result, mintest.treatment_effects("I(x > 50) ~ 1", gappy, "arm"))


@pytest.mark.parametrize(
    "right", ["x - 1", "0 + x", "-1 + x", "arm + x", "C(arm, Treatment(1)) + x + x"]
)
def test_the_constant_and_the_treatment_are_always_there(data, right):
    assert_same(run(data, f"(y + z) ~ {right}"), run(data, "y + z ~ x"))


def test_a_formula_with_a_thousand_terms(data):
    assert_same(run(data, "y ~ " + "x + " * 1000 + "z"), run(data, "y ~ x + z"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("np.log(z) ~ 1", r"'np.log\(z\)' is infinite"),
        ("y ~ np.log(z)", r"'np.log\(z\)' is infinite"),
        ("np.log(y - 9.5) ~ 1", "undefined in the rows"),
        ("y ~ np.sqrt(x - 50)", "undefined in the rows"),
        ("I(z / z) ~ 1", "undefined in the rows"),
        ("high(x) ~ 1", "gives a value where 'x' is missing"),
        ("y ~ backwards", "another index"),
        ("y ~ x + x**2", r"Write I\(x\*\*2\)"),
        ("y ~ I(x^2)", "Write a power"),
        ("y ~ x | site", "strata="),
        ("y - z ~ 1", "ambiguous"),
        ("y ~ arm * x", "interacts the treatment"),
        ("y ~ arm:backwards", "interacts the treatment"),
        ("arm ~ x", "cannot also be an outcome"),
        ("y ~ arm.shift(1)", "treatment of other rows"),
        ("I(y > np.percentile(y, 50)) ~ 1", r"is NaN .* of y\.dropna\(\)"),
        ("I(y == np.nan) ~ 1", r"write y\.isna\(\)"),
        ("y ~ x.clip(lower=z)", "gives a value where .*'x'.* is missing"),
        ("I(1 < y < 9) ~ 1", "Join conditions with &"),
        ("y ~ vilage", "Did you mean 'village'"),
        ("y ~ id", "names 'id', but data has no such column"),
        ("y ~ 2", "one value for each"),
        ("y, z ~ 1", "one value for each"),
        ("y ~ my column", "backticks"),
        ("y ~ np.log(x", "cannot be read"),
        ("y ~ C(site, [[1], [2], [4]])", "contrasts of its own"),
        ("C(arm) ~ 1", "cannot also be an outcome"),
        ("day ~ 1", "'day' holds values that are not numbers"),
        ("region ~ 1", "'region' holds values that are not numbers"),
        ("y + z", "needs outcomes on the left"),
        ("y + ~ x", "needs outcomes on the left"),
    ],
)
def test_doubtful_formulas_are_refused(gappy, formula, message):
    def high(values):
        return values > 50

    backwards = gappy["village"][::-1]  # noqa: F841
    with pytest.raises(ValueError, match=message):
        mintest.treatment_effects(formula, gappy, "arm")
