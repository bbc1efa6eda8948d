"""Rows whose outcome does not vary. They keep their estimates, and are not tested."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mintest._core.arrays import Bools
from mintest._core.family import Family
from mintest._core.labels import describe
from mintest._core.sample import LinearBlock, Sample
from mintest._core.tolerances import EXACT, ROUNDING
from mintest._covariance.references import vanished_variances
from mintest._estimands.least_squares import Fitted, lengths_of
from mintest._evidence import Evidence
from mintest._experiment.arms import Arms
from mintest._inputs.formula.outcomes import Outcome
from mintest._pivots.pivot import own_references

_MOST_NAMED = 5


def find_testable(
    table: Family,
    sample: Sample,
    fits: Sequence[Fitted],
    blocks: Sequence[LinearBlock],
    arms: Arms,
    outcomes: Sequence[Outcome],
) -> Bools:
    """It refuses an outcome that is constant, or that its regressors determine."""
    testable = arms.vary & ~vanished_variances(table.cov, sample)
    for fitted, block in zip(fits, blocks, strict=True):
        exact = ~(lengths_of(fitted.residuals) > EXACT * fitted.lengths)
        testable[block.positions[exact]] = False
    by_outcome = testable.reshape(len(outcomes), -1).any(axis=1)
    level = (~arms.vary & ~arms.differ).reshape(len(outcomes), -1)
    for number in np.flatnonzero(~by_outcome).tolist():
        outcome, flat = outcomes[number], level[number].all()
        low, high = np.nanmin(outcome.values), np.nanmax(outcome.values)
        constant = high - low <= 2 * ROUNDING * abs(high)
        if constant or not flat or not testable.any():
            fault = "constant" if flat else "fitted exactly by its regressors"
            raise ValueError(
                f"The outcome {outcome.name!r} is {fault}, so it has no variance to "
                "test against. Leave it out, or drop the column that determines it."
            )
    return testable


def with_every_row(family: Family, table: Family, testable: Bools) -> Family:
    """The family of the testable rows, with the others put back."""
    if testable.all():
        return family
    cov, df = np.full_like(table.cov, np.nan), np.full(len(table), np.nan)
    cov[np.ix_(testable, testable)], df[testable] = family.cov, family.df
    return replace(
        table,
        cov=cov,
        wald_variances=np.diag(cov).copy(),
        df=df,
        joint_df=family.joint_df,
        wald=replace(family.wald, by_subset=None),
    )


def with_scored_rows(evidence: Evidence) -> Evidence:
    """A score has a variance where the outcome has none: a margin and no events.

    Nothing shows such a row's correlations, so it counts as independent of the rest.
    """
    table, rows = evidence.table, evidence.tested_by_score_alone
    if not rows.any():
        return evidence
    assert evidence.score is not None
    errors = table.effects[rows] / evidence.score.statistic(table.null_values)[rows]
    testable = table.testable | rows
    cov = np.where(np.outer(testable, testable), np.nan_to_num(table.cov), np.nan)
    cov[rows, rows] = errors**2
    df = np.where(rows, own_references(evidence.score, len(table))[0], table.df)
    table = replace(
        table, cov=cov, wald_variances=np.diag(cov).copy(), df=df, joint_df=np.inf
    )
    return replace(evidence, table=table, family=table.only(testable), sample=None)


def warning(table: Family) -> list[str]:
    rows = np.flatnonzero(~table.testable)
    if not len(rows):
        return []
    names = "; ".join(describe(table.labels[row]) for row in rows[:_MOST_NAMED])
    names += f"; and {len(rows) - _MOST_NAMED:,} more" * (len(rows) > _MOST_NAMED)
    return [
        f"These rows cannot be tested, since the outcome does not vary in their arms: "
        f"{names}. They have no p-values, and do not count in the family."
        if len(rows) > 1
        else f"{names} cannot be tested, since the outcome does not vary in its arms. "
        "It has no p-value, and does not count in the family."
    ]
