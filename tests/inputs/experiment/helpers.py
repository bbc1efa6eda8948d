"""What the tests of experiments share."""

import warnings

import numpy as np
import pandas as pd

import mintest


def heard(*arguments, **options):
    """The result of `treatment_effects`, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Older pandas calls what NumPy has since deprecated.
        warnings.filterwarnings("ignore", "", DeprecationWarning, "pandas")
        result = mintest.treatment_effects(*arguments, **options)
    assert all(warning.category is mintest.MintestWarning for warning in caught)
    return result, " ".join(str(warning.message) for warning in caught)


def table(formula, data, treatment="arm", method="asymptotic", **options):
    return heard(formula, data, treatment, method=method, **options)[0].summary_frame()


def trial(seed=0, n=240, arms=2):
    """Whole villages are assigned within sites, and every outcome is positive."""
    rng = np.random.default_rng(seed)
    village = np.arange(n) // 4
    data = pd.DataFrame({"village": village, "arm": village % arms})
    data["site"], data["sex"] = village * 2 // (n // 4), rng.choice(["Boy", "Girl"], n)
    data["x"], data["w"] = rng.normal(size=n), rng.uniform(0.5, 2, n)
    data["y"] = 8 + data.x + data.site + 0.5 * data.arm + rng.normal(size=n)
    data["event"] = 1.0 * (data.x + rng.logistic(size=n) > 0.5 - 0.4 * data.arm)
    data["orders"] = rng.poisson(2 + data.arm)
    data["revenue"] = data.orders * data.y
    data["seen"] = data.y.mask(rng.random(n) < 0.3 - 0.05 * data.arm)
    return data
