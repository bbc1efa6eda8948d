"""Rows whose outcome does not vary. They keep their estimates, and are not tested."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family
from mintest._core.labels import describe
from mintest._core.sample import LinearBlock, Sample
from mintest._core.scales import to_working
from mintest._core.tolerances import EXACT, ROUNDING
from mintest._covariance.references import vanished_variances
from mintest._estimands.least_squares import Fitted, lengths_of
from mintest._evidence import Evidence
from mintest._experiment.arms import Arms
from mintest._inputs.formula.outcomes import Outcome
from mintest._pivots.pivot import own_references

_MOST_NAMED = 5


def has_noise(
    table: Family, sample: Sample, fits: Sequence[tuple[Fitted, LinearBlock]]
) -> Bools:
    """The rows whose residuals and variance are more than rounding error."""
    noisy = ~vanished_variances(table.cov, sample)
    for fitted, block in fits:
        exact = ~(lengths_of(fitted.residuals) > EXACT * fitted.lengths)
        # Nearly collinear controls can magnify a saturated model's rounding error.
        exact |= block.design.rank >= block.design.n_rows
        noisy[block.positions[exact]] = False
    return noisy


def find_testable(
    noisy: Bools, arms: Arms, outcomes: Sequence[Outcome], allowed: Bools
) -> Bools:
    """It refuses an outcome that is constant, or that its regressors determine.

    `allowed` leaves out the rows that their estimands cannot test.
    """
    testable = arms.vary & noisy & allowed
    by_outcome = testable.reshape(len(outcomes), -1).any(axis=1)
    level = ((~arms.vary & ~arms.differ) | ~allowed).reshape(len(outcomes), -1)
    for number in np.flatnonzero(~by_outcome).tolist():
        outcome, flat = outcomes[number], level[number].all()
        low, high = np.nanmin(outcome.values), np.nanmax(outcome.values)
        constant = high - low <= 2 * ROUNDING * abs(high)
        if constant or not flat or not testable.any():
            fault = "constant" if flat else "fitted exactly by its regressors"
            fault += " where it is compared" * bool(flat and not constant)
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
    score, k = evidence.score, len(table)
    errors = table.effects[rows] / score.statistic(table.null_values)[rows]
    df = np.where(rows, own_references(score, k)[0], table.df)
    testable, before = table.testable | rows, np.ix_(table.testable, table.testable)

    def padded(family: Family, tested_cov: Floats) -> Family:
        cov = np.where(np.outer(testable, testable), 0.0, np.nan)
        cov[before], cov[rows, rows] = tested_cov, errors**2
        return replace(
            family, cov=cov, wald_variances=np.diag(cov).copy(), df=df, joint_df=np.inf
        )

    working = table
    if table.scales is not None:
        estimates, null_values = (
            table.estimates.copy(),
            to_working(table.null_values, table.scales),
        )
        estimates[table.testable] = evidence.family.estimates
        working = replace(
            table, estimates=estimates, null_values=null_values, scales=None
        )
    family = padded(working, evidence.family.cov).only(testable)
    return replace(
        evidence,
        table=padded(table, table.cov[before]),
        family=family,
        sample=None,
        summed=None,
    )


def warning(table: Family) -> list[str]:
    rows = np.flatnonzero(~table.testable)
    if not len(rows):
        return []
    names = "; ".join(describe(table.labels[row]) for row in rows[:_MOST_NAMED])
    names += f"; and {len(rows) - _MOST_NAMED:,} more" * (len(rows) > _MOST_NAMED)
    return [
        f"These rows cannot be tested, since the outcome does not vary there: "
        f"{names}. They have no p-values, and do not count in the family."
        if len(rows) > 1
        else f"{names} cannot be tested, since the outcome does not vary there. "
        "It has no p-value, and does not count in the family."
    ]
