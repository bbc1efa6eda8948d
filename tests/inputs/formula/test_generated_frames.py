"""Any frame gives a valid table or one of the package's own errors."""

import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import event, given, settings
from hypothesis import strategies as st

import mintest

PACKAGE = Path(mintest.__file__).parent
SHAPES = [
    *[lambda rng, n: rng.normal(size=n)] * 8,
    lambda rng, n: rng.integers(3, size=n),
    lambda rng, n: rng.random(n) < 0.15,
    lambda rng, n: rng.lognormal(0, 8, n),
    lambda rng, n: rng.normal(size=n) * 10.0 ** rng.choice([-200, -55, 55, 200]),
    lambda rng, n: 1e15 + rng.integers(4, size=n),
    lambda rng, n: np.arange(n) % 2 + 1e-7 * rng.normal(size=n),
    lambda rng, n: np.arange(n) // 2,
]
FORMS = [
    *[lambda c: c] * 90,
    *[lambda c: c.mask(c.index % 5 == 0), lambda c: c.mask(c.index % 7 == 1)] * 10,
    lambda c: c.convert_dtypes().mask(c.index == 3),
    lambda c: c.convert_dtypes(dtype_backend="pyarrow"),
    lambda c: c.astype(object).mask(c.index == 0, None),
    lambda c: c.astype("category"),
    lambda c: c.astype(str),
    lambda c: c.mask(c.index > 1),
    lambda c: c * 0,
]
ODDITIES = [np.inf, -1, 1e300, 5e-324, "", "n/a", "a", pd.NA, pd.NaT, 1j, b"1", (1, 2)]
ODDITIES += [pd.Timestamp(2020, 1, 1), 10**400, [1]]
LEFT = [
    "y",
    "y + z",
    "y + z + I(y + z)",
    "y + y",
    "np.log(abs(y)) + z",
    "I(y > 0) + z + x",
]
RIGHT = ["1", "1", "x", "x + C(s)", "x * C(g)", "I(x ** 2) + x", "bs(x, df=3)"]


@st.composite
def frames(draw):
    n = draw(st.sampled_from([40, 90, 60, 40, 24, 24, 12, 8, 6, 4, 1]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))

    def pick(options):
        return options[rng.integers(len(options))]

    columns = {name: pick(SHAPES)(rng, n) for name in "yzx"}
    columns["w"] = abs(1.0 * pick(SHAPES)(rng, n))
    for name, most in {"arm": 3, "g": 2, "s": 12, "c": 20}.items():
        size = rng.integers(2, most + 1)
        patterns = [rng.integers(size, size=n), np.arange(n) % size]
        columns[name] = pick(patterns * 4 + [np.arange(n) * size // n])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for name, values in columns.items():
            columns[name] = pick(FORMS)(pd.Series(values))
    if rng.random() < 0.1:
        name = pick(list(columns))
        cells = [pick(ODDITIES), *columns[name][1:]]
        columns[name] = pd.Series(cells, dtype=object)
    return pd.DataFrame(columns).set_axis(rng.integers(n, size=n))


@st.composite
def calls(draw):
    choices = {
        "by": [None, None, "g"],
        "strata": [None, None, "s", ["s", "g"]],
        "weights": [None, None, "w"],
        "cluster": [None, None, "c"],
        "comparisons": ["control", "pairs"],
        "small_sample": [True, False],
        "alternative": ["two-sided", "two-sided", "greater"],
    }
    options = {name: draw(st.sampled_from(values)) for name, values in choices.items()}
    kinds = ["cluster"] if options["cluster"] else ["HC1", "HC3", "nonrobust"]
    formula = f"{draw(st.sampled_from(LEFT))} ~ {draw(st.sampled_from(RIGHT))}"
    return options | {
        "formula": formula,
        "cov_type": draw(st.sampled_from([None, None, *kinds])),
    }


def check(function, **arguments):
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("always", mintest.MintestWarning)
            result = function(**arguments)
    except (ValueError, TypeError) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        if not (
            PACKAGE in Path(last.filename).parents and last.line.startswith("raise")
        ):
            raise
        event(f"refused in {last.name}")
        return
    frame = result.summary_frame()
    assert np.isfinite(frame["estimate"]).all()
    untested = frame["pvalue"].isna()
    assert untested.any() == any("cannot be tested" in str(w.message) for w in said)
    assert not frame["reject"][untested].any()
    frame = frame[~untested]
    assert np.isfinite(frame.to_numpy(float)).all()
    assert (frame["std_err"] > 0).all()
    assert 0 <= result.pvalue <= frame["first_step"].min()
    assert result.global_pvalue is None or 0 <= result.global_pvalue <= 1
    assert ((frame["pvalue"] > 0) | (frame["statistic"].abs() > 30)).all()
    assert (frame["pvalue"] <= frame[["minp", "first_step"]].min(axis=1)).all()
    assert (frame["minp"] <= frame["step_down"]).all()
    assert (frame[["first_step", "step_down"]] <= 1).all(axis=None)
    assert "nan" not in result.summary().as_text().split()


@settings(max_examples=200)
@given(frames(), calls())
def test_treatment_effects(data, options):
    check(mintest.treatment_effects, data=data, treatment="arm", **options)


@settings(max_examples=60)
@given(frames(), st.booleans())
def test_mean_test(data, small_sample):
    check(mintest.mean_test, data=data[["y", "z", "x"]], small_sample=small_sample)
