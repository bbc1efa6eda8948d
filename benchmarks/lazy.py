"""Time and memory of treatment_effects on Parquet files that stay in their engine.

    python benchmarks/lazy.py [--rows 10 100] [--folder DIR]

Rows are in millions; 100 million take about 2 GB in DIR, by default a temporary folder.
Each run has a process of its own, and the best time of --repeat runs is shown with the
largest peak of resident memory, imports included. The yardstick is one GROUP BY of the
same columns' counts, means and products, written for the engine by hand; with clusters,
it groups by them too. tea-tasting analyses the same metrics, each alone. It and the
call with most clusters need memory in step with the rows, so they run on the fewest.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import combinations_with_replacement
from pathlib import Path

ROWS_A_FILE = 2_000_000
METRICS = ["converted", "revenue", "orders", "sessions", "minutes"]
RATIO = "converted + ratio(revenue, orders) + sessions + minutes + revenue"
CROWDED = "five means, a cluster for 20 rows"
CALLS = {
    "five means": (" + ".join(METRICS) + " ~ 1", {}),
    "a ratio, a control, percents": (
        RATIO + " ~ spend_before",
        {"scale": "percent"},
    ),
    "five means, 1,000 clusters": (" + ".join(METRICS) + " ~ 1", {"cluster": "store"}),
    CROWDED: (" + ".join(METRICS) + " ~ 1", {"cluster": "household"}),
}


def write(folder, number):
    import numpy as np
    import polars as pl

    rng, n = np.random.default_rng(number), ROWS_A_FILE
    household = rng.integers(n // 20, size=n) + number * (n // 20)
    treated, before = household % 2, rng.lognormal(2, 1, n)
    orders = rng.poisson(0.05 * np.sqrt(before) * (1 + 0.01 * treated))
    pl.DataFrame(
        {
            "variant": pl.Series(["control", "new"]).gather(treated),
            "household": household,
            "store": household % 1000,
            "spend_before": before,
            "converted": orders > 0,
            "orders": orders,
            "revenue": orders * rng.lognormal(3, 1, n),
            "sessions": 1 + rng.poisson(3, n),
            "minutes": rng.gamma(2, 5, n),
        }
    ).write_parquet(folder / f"{number}.parquet")


def group_by(engine, files, call):
    columns = METRICS + ["spend_before"] * ("spend_before" in CALLS[call][0])
    keys = ["variant", *filter(None, [CALLS[call][1].get("cluster")])]
    pairs = list(combinations_with_replacement(columns, 2))
    if engine == "polars":
        import polars as pl

        value = {name: pl.col(name).cast(pl.Float64) for name in columns}
        sums = [(value[a] * value[b]).sum().alias(a + b) for a, b in pairs]
        query = pl.scan_parquet(files).group_by(keys)
        query = query.agg(pl.len(), *(v.mean() for v in value.values()), *sums)
        return lambda: query.collect(engine="streaming")
    import duckdb

    sums = [f"avg({name}::DOUBLE)" for name in columns]
    sums += [f"sum({a}::DOUBLE * {b}::DOUBLE)" for a, b in pairs]
    rows = duckdb.read_parquet(files)
    return rows.aggregate(
        ", ".join(["count(*)", *sums]), ", ".join(keys)
    ).to_arrow_table


def by_mintest(engine, files, call):
    import mintest

    if engine == "polars":
        from polars import scan_parquet as read
    else:
        from duckdb import read_parquet as read
    formula, options = CALLS[call]
    return lambda: mintest.treatment_effects(formula, read(files), "variant", **options)


def by_tea_tasting(engine, files, call):
    import tea_tasting as tt

    if engine == "polars":
        import polars as pl

        rows = pl.scan_parquet(files).cast({"converted": pl.Float64})
    else:
        import duckdb

        rows = duckdb.read_parquet(files).project(
            "* REPLACE (converted::DOUBLE AS converted)"
        )
    control = "spend_before" if "spend_before" in CALLS[call][0] else None
    metrics = {name: tt.Mean(name, control) for name in METRICS}
    if control:
        metrics["orders"] = tt.RatioOfMeans("revenue", "orders", control)
    return lambda: tt.Experiment(metrics).analyze(rows)


TOOLS = {"GROUP BY": group_by, "mintest": by_mintest, "tea-tasting": by_tea_tasting}


def measure(tool, engine, files, call):
    run = TOOLS[tool](engine, files, call)
    start = time.perf_counter()
    run()
    seconds = time.perf_counter() - start
    status = Path("/proc/self/status").read_text()
    print(json.dumps([seconds, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9]))


def in_a_process(repeat, *task):
    """Seconds and gigabytes, or None if it failed."""
    found = []
    for _ in range(repeat):
        command = [sys.executable, __file__, "--task", json.dumps(task)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            print(f"{task[:2]} failed: {done.stderr[-300:]}", file=sys.stderr)
            return None
        found.append(json.loads(done.stdout))
    return min(s for s, _ in found), max(gb for _, gb in found)


def report(folder, options):
    print(f"{os.cpu_count()} cores\n")
    print("| Call | Engine | Rows | GROUP BY | mintest | Times | tea-tasting |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for call in CALLS:
        for engine in ("polars", "DuckDB"):
            for millions in options.rows:
                numbers = range(millions * 10**6 // ROWS_A_FILE)
                files = [str(folder / f"{number}.parquet") for number in numbers]
                # tea-tasting has no clustered errors.
                tools = list(TOOLS)[: 2 if "cluster" in CALLS[call][1] else 3]
                if millions > min(options.rows):
                    if call == CROWDED:
                        continue
                    tools = tools[:2]
                found = [
                    in_a_process(options.repeat, t, engine, files, call) for t in tools
                ]
                cells = [
                    "{:.1f} s, {:.2f} GB".format(*f) if f else "failed" for f in found
                ]
                times = f"{found[1][0] / found[0][0]:.1f}" if all(found[:2]) else ""
                row = [
                    call,
                    engine,
                    f"{millions}M",
                    *cells[:2],
                    times,
                    "".join(cells[2:]),
                ]
                print(f"| {' | '.join(row)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--repeat", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="keeps the files for another run")
    parser.add_argument("--task", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.task:
        return measure(*json.loads(options.task))
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(exist_ok=True)
        for number in range(max(options.rows) * 10**6 // ROWS_A_FILE):
            if not (folder / f"{number}.parquet").exists():
                write(folder, number)
        report(folder, options)


if __name__ == "__main__":
    main()
