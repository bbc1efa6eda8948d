"""What the benchmarks share: data, clocks, R and tables."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd


def reference_data(name):
    folder = os.environ.get("MINTEST_DATA")
    if not folder:
        sys.exit(f"Set MINTEST_DATA to the folder that holds {name}.csv.")
    return pd.read_csv(Path(folder) / f"{name}.csv")


def experiment(n_rows, n_outcomes, n_controls=0, n_arms=2, n_clusters=0, n_strata=0):
    """A trial with small effects on correlated outcomes, and its formula."""
    rng = np.random.default_rng(0)
    units = np.arange(n_rows) % (n_clusters or n_rows)
    n_units, size = units.max() + 1, max(n_strata, 1)
    # Units take turns within each stratum, so that every stratum holds every arm.
    arm = (np.arange(n_units) // size % n_arms)[units]
    columns = {"arm": arm, "cluster": units, "stratum": units % size}
    controls = [f"x{i}" for i in range(n_controls)]
    columns |= {name: rng.standard_normal(n_rows) for name in controls}
    shared = 0.3 * rng.standard_normal(n_units)[units] + 0.6 * rng.standard_normal(
        n_rows
    )
    shared += 0.2 * sum(columns[name] for name in controls) + arm / np.sqrt(n_units)
    outcomes = [f"y{i}" for i in range(n_outcomes)]
    columns |= {name: shared + rng.standard_normal(n_rows) for name in outcomes}
    formula = f"{' + '.join(outcomes)} ~ {' + '.join(controls) or 1}"
    return pd.DataFrame(columns), formula, outcomes, controls


def seconds(call, repeats=3):
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def run_r(code):
    """Run R code, and return the numbers on the last line that it prints."""
    if not shutil.which("Rscript"):
        sys.exit("This needs R with multcomp, multtest and coin.")
    done = subprocess.run(["Rscript", "-"], input=code, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return np.array(done.stdout.splitlines()[-1].split(), dtype=float)


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print("|" + "---|" * len(cells))
