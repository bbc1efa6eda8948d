"""Draws from fits, with unusual data containers, streams and joblib settings."""

import contextlib
import io

import joblib
import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests.inputs.fits.helpers import frame_of
from tests.inputs.fits.test_fits import DATA

PERMUTE = {"method": "permutation", "permute": "treat", "n_resamples": 30, "rng": 0}


@pytest.mark.parametrize("progress", [False, None, True])
@pytest.mark.parametrize("stream", [None, io.StringIO()], ids=["none", "closed"])
def test_draws_need_no_stderr(stream, progress):
    fit = smf.ols("y ~ treat", DATA).fit()
    if stream:
        stream.close()
    with contextlib.redirect_stderr(stream):
        frame = frame_of(fit, progress=progress, **PERMUTE)
    assert frame.equals(frame_of(fit, **PERMUTE))


@pytest.mark.parametrize("config", [{"prefer": "processes"}, {"backend": "loky"}])
def test_a_formula_stays_in_this_process_whatever_joblib_prefers(config):
    term = "I(treat * x / np.std(treat * x))"
    fit = smf.ols(f"y ~ x + {term}", DATA).fit()
    with joblib.parallel_config(**config):
        frame = frame_of(fit, term, n_jobs=2, **PERMUTE)
    assert frame.equals(frame_of(fit, term, **PERMUTE))


def test_a_dict_of_data_with_other_entries():
    given = {name: DATA[name].to_numpy() for name in ("y", "treat", "x", "z")}
    others = {"knots": np.array([0.5]), "both": DATA[["x", "z"]].to_numpy()}
    try:
        fit = smf.ols("y ~ treat + both + I(x > knots[0])", given | others).fit()
    except ValueError:  # formulaic takes only columns and numbers
        fit = smf.ols("y ~ treat + x + z + I(x > knot)", given | {"knot": 0.5}).fit()
    plain = smf.ols("y ~ treat + x + z + I(x > 0.5)", DATA).fit()
    found, wanted = (frame_of(f, "treat", **PERMUTE)["pvalue"] for f in (fit, plain))
    assert found.equals(wanted)
