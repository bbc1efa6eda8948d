"""The effect of take-up, with assignment as the instrument.

With effect b and first stage f, the errors are those of the ordinary regression of
(y - b takeup) / f. So that regression stands for it, in the covariance and the draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mintest._core.algebra import divide
from mintest._core.arrays import Floats
from mintest._core.experiment import WEAK_FIRST_STAGE
from mintest._core.family import Family
from mintest._core.labels import describe
from mintest._core.sample import Interacted, LinearBlock, Sample
from mintest._core.tolerances import EXACT, SAME_INPUT
from mintest._covariance.sandwich import joint_covariance
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.experiment.partialling import Fitted, lengths_of
from mintest._inputs.experiment.rows import Regression
from mintest._inputs.formula.outcomes import Outcome


@dataclass(frozen=True)
class FirstStage:
    """In each subgroup of one regression."""

    estimates: Floats
    f_statistics: Floats
    correlations: Floats  # by outcome too: of its effect's error with the stage's


def instrumented(
    both: Fitted, layout: Layout, group: Regression, kind: str
) -> tuple[Fitted, FirstStage]:
    """From the regression of the outcomes and, last, of take-up."""
    effects, stages = both.estimates[:-1], both.estimates[-1]
    _check_moved(both, stages, layout, group)
    effects, layers = effects / stages, group.layers(layout)

    def linearised(series: Floats) -> Floats:
        return (series[:-1] - effects[:, layers] * series[-1]) / stages[layers]

    coefficients = effects @ np.linalg.pinv(both.treated.restrictions).T
    treated = replace(both.treated, coefficients=coefficients)
    if isinstance(treated, Interacted):
        treated = replace(treated, variation=linearised(treated.variation))
    lengths = both.lengths[:-1] / np.abs(stages).max()
    fitted = Fitted(both.design, treated, linearised(both.residuals), lengths)
    residuals = np.vstack([fitted.residuals, both.residuals[-1]])
    return fitted, _first_stage(replace(both, residuals=residuals), layout, group, kind)


def _check_moved(
    both: Fitted, stages: Floats, layout: Layout, group: Regression
) -> None:
    usual = (
        both.lengths[-1] * lengths_of(both.design.contrasts) / len(group.rows) ** 0.5
    )
    for layer in np.flatnonzero(np.abs(stages) <= SAME_INPUT * usual):
        arm, base = (
            layout.arm_names[a] for a in layout.comparisons[group.comparisons[0]]
        )
        fault = (
            "does not differ at all between" if both.lengths[-1] else "is constant in"
        )
        raise ValueError(
            f"takeup={layout.takeup_column!r} {fault} arms {arm!r} and {base!r} for "
            f"{group.where(layout, group.subgroups[layer])}, so its effect cannot be "
            "estimated. Check the column, and that it is not a control; or leave out "
            "takeup for the effect of assignment."
        )


def _first_stage(
    both: Fitted, layout: Layout, group: Regression, kind: str
) -> FirstStage:
    estimates = both.estimates
    positions = np.arange(estimates.size).reshape(estimates.shape)
    block = LinearBlock(
        rows=group.rows,
        clusters=None if layout.clusters is None else layout.clusters[group.rows],
        positions=positions,
        estimates=estimates,
        null_values=0 * estimates,
        kind=kind,
        design=both.design,
        residuals=both.residuals,
    )
    cov = joint_covariance(Sample((block,), len(layout.arms), layout.clusters))
    stages, errors = estimates[-1], np.sqrt(np.diag(cov))[positions]
    own = errors[-1] * (errors[-1] > EXACT * np.abs(stages))  # 0 under full compliance
    corr = divide(cov[positions[:-1], positions[-1]], errors[:-1] * own)
    with np.errstate(divide="ignore"):
        return FirstStage(stages, (stages / own) ** 2, corr * np.sign(stages))


def weak_first_stage(family: Family) -> list[str]:
    assert family.experiment is not None
    statistics, column = family.experiment.first_stage_f, family.experiment.takeup
    if statistics is None or statistics.min() >= WEAK_FIRST_STAGE:
        return []
    return [
        f"The first stage is weak: assignment moves {column!r} with an F of only "
        f"{statistics.min():.1f} in {describe(family.labels[statistics.argmin()])}, so "
        "the estimate is biased. Only a permutation test's p-values and intervals hold "
        "however weak it is."
    ]


def without_hypothesised(
    outcomes: Sequence[Outcome], layout: Layout, null_values: Floats
) -> list[Outcome]:
    """Anderson and Rubin's outcomes, which assignment does not move under the null."""
    assert layout.takeup is not None
    if layout.subgroup_tests != "each":
        raise ValueError(
            "A permutation cannot test a difference between effects of take-up, since "
            "the null leaves those effects open. Use method='wild'."
        )
    values = null_values.reshape(len(outcomes), len(layout.subgroup_names), -1)
    if np.ptp(values, axis=2).any():
        raise ValueError(
            "With takeup, a permutation needs one value for all the comparisons of an "
            "outcome. Give value by outcome, or use method='wild'."
        )
    return [
        replace(outcome, values=outcome.values - own[layout.subgroups] * layout.takeup)
        for outcome, own in zip(outcomes, values[..., 0], strict=True)
    ]
