"""A lazy table, collected if it is small and otherwise summed in three passes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats
from mintest._core.messages import listing
from mintest._core.options import Obstacle, Options
from mintest._estimands.catalogue import Request, choose_estimands
from mintest._estimands.estimand import Estimand
from mintest._evidence import Evidence, Inputs
from mintest._experiment import untestable
from mintest._experiment.hypotheses import Hypotheses
from mintest._experiment.regressions import check_arms, dropped, no_rows
from mintest._inputs.experiment.layout import (
    Layout,
    read_cov_type,
    read_layout,
    with_subgroups,
)
from mintest._inputs.formula.controls import Controls
from mintest._inputs.formula.outcomes import Outcome
from mintest._inputs.frames import Frame
from mintest._lazy.census import MOST_CELLS, Census, check_values, take_census
from mintest._lazy.estimation import SummedEstimation
from mintest._lazy.fits import Cells, Fit, fit_all
from mintest._lazy.influences import sum_influences
from mintest._lazy.moments import Moments, share_variables, sum_moments
from mintest._lazy.query import Source
from mintest._lazy.request import Needs, read_needs
from mintest._lazy.table import Collected, Table

MOST_TO_COLLECT = 1_000_000  # rows


class SummedStudy(Inputs):
    def prepare(self, options: Options) -> tuple[Evidence, Options] | Obstacle:
        if options.method.resamples:
            return Obstacle("only sums of the rows came back from the lazy table")
        self.check(options)
        evidence = self.evidence
        if "score" in options.corrections:
            evidence = untestable.with_scored_rows(evidence)
        return evidence, options


def read_lazily(
    data: Any,
    engine: str,
    arguments: Mapping[str, Any],
    scope: Mapping[str, Any],
    request: Request,
    options: Options,
) -> Frame | Inputs:
    """`arguments` are those of `treatment_effects`."""
    table = Table(data, engine)
    needs = read_needs(table, arguments["formula"], scope, arguments, request, options)
    read_cov_type(arguments["cov_type"], needs.cluster is not None)
    with table.running("the first pass (counts and means)"):
        census = None if needs.obstacles else take_census(table, needs)
    if census and census.sizes.sum() > MOST_TO_COLLECT:
        check_values(census, table, needs)
        return SummedStudy(_summed(table, needs, census, arguments, request, options))
    with table.running("the count of rows"):
        if not census and table.has_more_rows(MOST_TO_COLLECT, needs.keys[0]):
            raise _refusal(table, needs)
    with table.running("collecting the rows"):
        collected = table.collect(table.select(needs.columns))
    if not len(collected):
        raise ValueError("data has no rows. Check any filter on the rows.")
    return Collected(table.in_memory(collected, needs.columns), table)


def _refusal(table: Table, needs: Needs) -> ValueError:
    large = f"a lazy table of more than {MOST_TO_COLLECT:,} rows"
    for what, remedy in needs.obstacles:
        return ValueError(
            f"{what} needs the rows, and only sums come back from {large}. {remedy}, "
            "or collect the table, or a sample of it, first."
        )
    return ValueError(
        f"The columns {listing(map(table.name, needs.keys))} make more than "
        f"{MOST_CELLS:,} cells of an arm, a stratum and a subgroup, which is the limit "
        f"for {large}. Group their values, or collect the table."
    )


def _summed(
    table: Table,
    needs: Needs,
    census: Census,
    arguments: Mapping[str, Any],
    request: Request,
    options: Options,
) -> Evidence:
    placed = census.placed
    # Two rows stand for each cell, so that labels are read just as they are in memory.
    order = np.repeat(np.argsort(~placed, kind="stable"), 2)
    frame = Frame(census.labels.iloc[order].reset_index(drop=True))
    layout = _read_layout(table, needs, frame, arguments)
    outcomes = _outcomes(needs, census)
    estimands: list[Estimand] = choose_estimands(request, outcomes, frame, layout)
    hypotheses = Hypotheses(
        outcomes, [layout], [estimands], arguments["value"], options.small_sample
    )
    if not placed.any():
        raise no_rows(outcomes[0])

    cells = Cells(layout, int(placed.sum()))
    cluster = needs.cluster and f"label_{needs.cluster}"
    source = Source(
        table, census.rows, census.keys[np.flatnonzero(placed)], census.sizes[placed]
    )
    variables = share_variables(needs, census)
    with table.running("the second pass (centred products)"):
        shared, usage = sum_moments(source, census, variables, cluster)
    if usage[2].any():
        raise ValueError(
            f"The cluster column {layout.cluster!r} is missing in "
            f"{usage[2].sum():,.0f} of the rows. Fill in the labels, or drop them."
        )
    _check_units(cells, shared, outcomes, source.sizes)
    fits = [
        fit
        for moments in shared
        for fit in fit_all(cells, moments, outcomes, estimands)
    ]
    unclustered = (
        (source.sizes - census.found["count", cluster][placed]).sum() if cluster else 0
    )
    with table.running("the third pass (products of the influences)"):
        influences = sum_influences(source, fits, cluster, unclustered)
    estimation = SummedEstimation(
        hypotheses, estimands, fits, influences, options.small_sample
    )
    return estimation.evidence(*_count_rows(fits, usage, int(census.sizes.sum())))


def _read_layout(
    table: Table, needs: Needs, frame: Frame, arguments: Mapping[str, Any]
) -> Layout:
    layout = read_layout(
        frame,
        arguments["treatment"],
        **{name: arguments[name] for name in ("control", "comparisons", "strata")},
        **dict.fromkeys(("cluster", "weights", "cov_type")),
    )
    layout = replace(
        layout,
        cluster=needs.cluster and table.name(needs.cluster),
        weights_column=needs.weights and table.name(needs.weights),
        cov_type=read_cov_type(arguments["cov_type"], needs.cluster is not None),
    )
    return with_subgroups(layout, frame, arguments["by"], arguments["subgroups"])


def _outcomes(needs: Needs, census: Census) -> list[Outcome]:
    """Their values are only examples, and their controls only names."""
    outcomes = []
    for term, controls in needs.outcomes:
        names = tuple(control.name for control in controls)
        named = Controls(
            np.empty((len(names), 0)), np.empty(0, bool), names, (1,) * len(names), {}
        )
        function = "ratio" if len(term.columns) == 2 else None
        outcomes.append(
            Outcome(
                term.name, term.name, census.examples(term.columns[0]), named, function
            )
        )
    return outcomes


def _check_units(
    cells: Cells, shared: Sequence[Moments], outcomes: Sequence[Outcome], sizes: Floats
) -> None:
    """Each of a cell's two rows in the layout stands for one of its units."""
    layout, n = cells.layout, 2 * cells.count
    second = np.arange(n) % 2

    def padded(values: Any) -> Any:
        return np.pad(values, (0, len(layout.arms) - n))

    if layout.cluster is not None:
        several = np.repeat(
            np.max([moments.units for moments in shared], axis=0) > 1, 2
        )
        layout = replace(layout, clusters=padded(np.arange(n) - second * ~several))
    if layout.weights_column is not None:
        layout = replace(layout, weights=padded(np.ones(n)))
    layout = replace(
        layout, arms=np.where(padded(np.repeat(sizes, 2) <= second), -1, layout.arms)
    )
    for moments in shared:
        number = min(moments.variables.outcomes)
        if not moments.sizes.any():
            raise no_rows(outcomes[number])
        rows = np.flatnonzero(np.repeat(moments.units, 2) > second)
        whole = cells.regression({number: outcomes[number]}, [], rows)
        check_arms(replace(whole, layout=layout))


def _count_rows(fits: Sequence[Fit], usage: Floats, n_rows: int) -> tuple[int, int]:
    """Those that some outcome uses, and those that count as dropped."""
    in_use = (
        pd.DataFrame(
            [fit.active | (fit.moments.sizes == 0) for fit in fits for _ in fit.series],
            [number for fit in fits for number in fit.series],
        )
        .groupby(level=0)
        .any()
        .to_numpy()
    )
    by_all = int(usage[0] @ in_use.all(axis=0))
    by_some = int(usage[1] @ np.any([fit.active for fit in fits], axis=0))
    return by_some, dropped(n_rows - by_all, n_rows - by_some, n_rows)
