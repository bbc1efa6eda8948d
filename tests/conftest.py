"""Settings and fixtures for the whole suite.

Three environment variables change a run:

MINTEST_DATA
    The folder of reference data. Tests that need it skip where it is unset.
MINTEST_NO_SKIPS
    Set to 1, a skipped test fails the run.
MINTEST_FORMULA_ENGINE
    "patsy" or "formulaic": the engine behind statsmodels' formulas (0.15 and later).
"""

import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
import statsmodels.formula
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

matplotlib.use("Agg")
# xdist's workers inherit this; with a thread pool each, they would fight over cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "mintest",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],  # depends on the machine's load
)
settings.load_profile("mintest")
# Hypothesis also draws from the constants of whichever modules a worker has imported,
# so that its examples would depend on how the tests happen to be shared out.
providers._get_local_constants = lambda: providers._local_constants

# Resolved now, since some tests change the working directory.
DATA = Path(folder).resolve() if (folder := os.environ.get("MINTEST_DATA")) else None


def pytest_configure():
    if engine := os.environ.get("MINTEST_FORMULA_ENGINE"):
        if not hasattr(statsmodels.formula, "options"):
            raise pytest.UsageError("MINTEST_FORMULA_ENGINE needs statsmodels 0.15.")
        statsmodels.formula.options.formula_engine = engine


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("MINTEST_NO_SKIPS") == "1" and reporter.stats.get("skipped"):
        reporter.write_line(
            "\nMINTEST_NO_SKIPS=1: skipped tests fail the run.", red=True
        )
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def reference_data():
    """A function that reads a reference data set: ``reference_data("karlan_list")``."""
    if DATA is None:
        pytest.skip("MINTEST_DATA does not name the folder of reference data")
    return lambda name: pd.read_csv(DATA / f"{name}.csv")
