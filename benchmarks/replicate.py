"""Replicate Lu, "Extending MinP Tests for Global and Multiple Testing".

Writes the tables and figures of docs/replication.md, using mintest's public interface
alone. MINTEST_DATA must name a folder with paper_monte_carlo.csv and karlan_list.csv.
The exit status is 1 if a Monte Carlo cell lies beyond its allowed distance.
"""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

import pandas as pd
from replication import comparison, donations, figures, illustrations, simulation, split
from replication.runner import Runner
from replication.tables import write_table

DOCS = Path(__file__).resolve().parents[1] / "docs" / "replication"
FILES = ("paper_monte_carlo.csv", "karlan_list.csv")


def main() -> int:
    arguments, (paper, donors) = read_arguments()
    output, run = arguments.output, Runner(arguments.jobs, arguments.cache)
    output.mkdir(parents=True, exist_ok=True)

    designs = paper if arguments.all else simulation.default_subset(paper)
    tasks = simulation.tasks(designs, arguments.replications)
    outcomes = run("Monte Carlo tables", simulation.simulate, tasks)
    misses = comparison.report(designs, outcomes, output)

    results = run("Matching donations", donations.panel, donations.tasks(donors))
    donations.report(results, output)

    write_table(illustrations.quoted_numbers(), output / "numbers.txt")
    figures.regions(output)
    figures.directions(
        run("Two hypotheses", illustrations.rates, figures.DIRECTIONS), output
    )
    figures.growth(run("Growing families", illustrations.rates, figures.GROWTH), output)

    split.report(run("The two splits", split.rates, split.tasks(paper)), output)

    write_table(run.times(), output / "times.txt")
    print(run.times().to_string(index=False))
    return 1 if misses else 0


def read_arguments() -> tuple[argparse.Namespace, list[pd.DataFrame]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="simulate every design")
    parser.add_argument("--replications", type=int, default=1000, help="default: 1000")
    parser.add_argument("--jobs", type=int, default=2, help="processes; default: 2")
    parser.add_argument(
        "--output", type=Path, default=DOCS, help="default: docs/replication"
    )
    parser.add_argument(
        "--cache",
        type=Path,
        help="a folder in which to keep raw results, and from which to reuse them; "
        "empty it when the code changes",
    )
    arguments = parser.parse_args()
    if arguments.replications < 2:
        parser.error("--replications must be at least 2, to give standard errors")
    paths = [Path(os.environ.get("MINTEST_DATA", "")) / name for name in FILES]
    if not all(path.is_file() for path in paths):
        parser.error(f"set MINTEST_DATA to a folder with {' and '.join(FILES)}")
    return arguments, [pd.read_csv(path) for path in paths]


if __name__ == "__main__":
    sys.exit(main())
