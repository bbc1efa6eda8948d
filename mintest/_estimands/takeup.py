"""The effect of take-up, with assignment as the instrument.

With effect b and first stage f, the linearised outcome is (y - b takeup) / f. A
permutation reassigns y - value * takeup, as Anderson and Rubin's test does.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from mintest._core.algebra import divide
from mintest._core.arrays import Bools, Floats
from mintest._core.experiment import Statement
from mintest._core.labels import Label, describe
from mintest._core.messages import listing
from mintest._core.sample import Sample
from mintest._core.tolerances import EXACT, SAME_INPUT
from mintest._covariance.sandwich import joint_covariance
from mintest._estimands.estimand import Derived, Estimand, Measures, Piece, by_pair
from mintest._estimands.least_squares import Fitted, lengths_of
from mintest._estimands.regression import Regression
from mintest._inputs.experiment.layout import Layout
from mintest._inputs.frames import Frame, as_outcome
from mintest._inputs.spelling import as_number
from mintest._pivots.anderson_rubin import WEAK_FIRST_STAGE, AndersonRubin
from mintest._pivots.pivot import Pivot, Referred, Student

_CHANCE = 0.001  # that blanks which fall at random are taken to follow the arms


@dataclass(frozen=True, eq=False)
class TakeUp(Derived):
    name: str
    taken: Floats
    compares_subgroups: bool
    doubts: tuple[str, ...]

    @classmethod
    def read(
        cls, inner: Estimand, name: Any, frame: Frame, layout: Layout, answered: Bools
    ) -> TakeUp:
        """`answered` marks the rows that have some outcome."""
        for comparison in layout.comparisons:
            if not comparison.is_pair:
                raise ValueError(
                    f"takeup compares two arms, and {comparison.name!r} is no such "
                    "pair. Merge the arms in the data, or list pairs in comparisons."
                )
        column = frame.column(name, "takeup")
        title, taken = as_outcome(column, "takeup column")
        rows = np.flatnonzero(layout.complete & answered)
        doubts = (
            *_about_blanks(title, taken[rows], layout, rows),
            *_about_coding(title, title != str(column.name), taken[rows], layout, rows),
        )
        return cls(inner, title, taken, layout.compares_subgroups, doubts)

    def has_columns(self) -> Bools:
        return ~np.isnan(self.taken) & self.inner.has_columns()

    @property
    def pairwise(self) -> bool:
        return True

    def copies_of_controls(self, n_arms: int) -> int:
        return self.inner.copies_of_controls(n_arms) + n_arms - 1

    def fit(self, regression: Regression, values: Floats) -> Fitted:
        taken = self.taken[regression.rows]
        both = self.inner.fit(regression, np.vstack([values, taken]))
        stages = both.estimates[-1]
        self._check_moved(both, stages)
        effects, subgroups = (
            both.estimates[:-1] / stages,
            both.regression.subgroup_codes,
        )

        def linearised(series: Floats) -> Floats:
            return (series[:-1] - effects[:, subgroups] * series[-1]) / stages[
                subgroups
            ]

        fitted = both.mixed(linearised).estimating(effects)
        residuals = np.vstack([fitted.residuals, both.residuals[-1]])
        measures = _first_stage(replace(both, residuals=residuals))
        known = _sign_is_known(regression, taken, stages)
        return replace(
            fitted,
            lengths=both.lengths[:-1] / np.abs(stages).max(),
            measures={**measures, "sign_known": known * np.ones_like(effects)},
            null_scales=1 / stages,
        )

    def score_pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot:
        noise = measures["first_stage_f"] ** -0.5
        known = measures["sign_known"] == 1
        score = AndersonRubin(t, noise, measures["endogeneity"], known)
        never = np.full(len(df), np.nan)
        return Referred(score, df, never, False) if self.population else score

    def of_difference(self, name: str, by_subgroup: Floats) -> Floats:
        if name == "first_stage_f":
            return by_subgroup.min(axis=1)
        if name == "endogeneity":
            return (by_subgroup[:, 1] - by_subgroup[:, 0]) / 2
        return super().of_difference(name, by_subgroup)

    @property
    def has_null_columns(self) -> bool:
        return True

    @property
    def score_is_null_fit(self) -> bool:
        return True

    def fit_null(
        self, regression: Regression, values: Floats, null_values: Floats
    ) -> Fitted:
        effects = null_values[:, regression.subgroup_codes, 0]
        values -= effects * self.taken[regression.rows]
        return self.inner.fit_null(regression, values, 0 * null_values)

    def split_null(self, regression: Regression) -> list[Piece]:
        return by_pair(self, regression)

    def why_not_permuted(self, null_values: Floats, shared_draws: bool) -> str | None:
        if self.compares_subgroups:
            return (
                "A permutation or a score cannot test a difference between effects of "
                "take-up, since the null leaves those effects open. Use method='wild'."
            )
        if np.ptp(null_values, axis=1).any():
            return (
                "With takeup, a permutation needs one value for all the comparisons of "
                "an outcome. Give value by outcome, or use method='wild'."
            )
        return None

    @property
    def columns(self) -> tuple[str, ...]:
        return "first_stage", "first_stage_f"

    def statements(self, regression: Regression) -> list[Statement]:
        return [*describe_takeup(self.name), *self.inner.statements(regression)]

    def warnings(self, labels: Sequence[Label], measures: Measures) -> list[str]:
        statistics = measures["first_stage_f"]
        weakest = describe(labels[int(statistics.argmin())])
        weak = (
            f"The first stage is weak: assignment moves {self.name!r} with an F of "
            f"only {statistics.min():.1f} in {weakest}, "
            "so the estimate is biased. Only a permutation test's p-values and "
            "intervals hold however weak it is."
        )
        return [*self.doubts, *[weak] * bool(statistics.min() < WEAK_FIRST_STAGE)]

    def _check_moved(self, both: Fitted, stages: Floats) -> None:
        regression, spread = both.regression, both.lengths[-1]
        usual = spread * lengths_of(both.design.contrasts) / len(regression.rows) ** 0.5
        for subgroup in np.flatnonzero(np.abs(stages) <= SAME_INPUT * usual):
            arm, base = (regression.layout.arm_names[a] for a in regression.pairs[0])
            fault = "does not differ at all between" if spread else "is constant in"
            raise ValueError(
                f"takeup={self.name!r} {fault} arms {arm!r} and {base!r} for "
                f"{regression.where(int(subgroup))}, so its effect cannot be "
                "estimated. Check the column, that it has 0 and not a blank for those "
                "who did not take it up, and that it is not a control; or leave out "
                "takeup for the effect of assignment."
            )


def describe_takeup(name: str) -> list[Statement]:
    subject = (
        "Estimates are effects of {0}, instrumented by assignment to {assignment}."
    )
    return [
        Statement("head", "Take-up: {0}", (name,)),
        Statement("head", "First Stage: {first_stage:3}"),
        Statement("subject", subject, (name,)),
        Statement("estimates", "The first-stage F is {first_stage_f:1}."),
        Statement("foot", "Effect of take-up: {0}", (name,)),
        Statement("measure", "effect of {0}, instrumented", (name,)),
    ]


def _first_stage(both: Fitted) -> Measures:
    """From the regression of the linearised outcomes and, last, of take-up."""
    block, layout = both.block(), both.regression.layout
    cov = joint_covariance(Sample((block,), len(layout.arms), layout.clusters))
    positions = block.positions
    stages, errors = block.estimates[-1], np.sqrt(np.diag(cov))[positions]
    noise = errors[-1] * (errors[-1] > EXACT * np.abs(stages))  # 0 if all comply
    corr = divide(cov[positions[:-1], positions[-1]], errors[:-1] * noise)
    with np.errstate(divide="ignore"):
        statistics = (stages / noise) ** 2
    return {
        "first_stage": np.broadcast_to(stages, corr.shape),
        "first_stage_f": np.broadcast_to(statistics, corr.shape),
        "endogeneity": corr * np.sign(stages),
    }


def _sign_is_known(regression: Regression, taken: Floats, stages: Floats) -> Bools:
    """In each subgroup. If nobody in the reference arm takes it up, or everybody in the
    other, the offer raises take-up. The reverse is not trusted: where takers are few it
    arises by chance, and the two together would reject too often."""
    known = stages > 0
    for subgroup in np.flatnonzero(known):
        inside = regression.subgroup_codes == subgroup
        arm, base = (
            taken[inside & (regression.arms == a)] for a in regression.pairs[0]
        )
        known[subgroup] = base.max() <= arm.min()
    return known


def _about_blanks(name: str, taken: Floats, layout: Layout, rows: Any) -> Iterator[str]:
    """Rows without take-up are dropped, which selects on it if a blank means no."""
    arms, blank, n_arms = layout.arms[rows], np.isnan(taken), len(layout.arm_names)
    sizes, blanks = (
        np.bincount(codes, minlength=n_arms) for codes in (arms, arms[blank])
    )
    if not blanks.any():
        return
    for arm in np.flatnonzero((blanks == sizes) & (sizes > 0)):
        raise ValueError(
            f"Arm {layout.arm_names[arm]!r} of {layout.treatment!r} has no row to use: "
            f"takeup={name!r} is missing in all its rows. Fill in 0 for those who had "
            "no offer."
        )
    zeros = np.bincount(arms[taken == 0], minlength=n_arms)
    # An arm with blanks and no zero, beside one with zeros and no blank.
    instead = (blanks > 0) & (zeros == 0) & ((blanks == 0) & (zeros > 0)).any()
    tails = stats.hypergeom.sf(blanks - 1, sizes.sum(), blanks.sum(), sizes)
    if layout.clusters is not None:  # a whole cluster can go blank at once
        units = len(np.unique(layout.clusters[rows][blank]))
        tails **= units / blanks.sum()
    if instead.any() or tails.min() * n_arms < _CHANCE:
        arm = instead.argmax() if instead.any() else tails.argmin()
        others = (blanks.sum() - blanks[arm]) / (sizes.sum() - sizes[arm])
        yield (
            f"takeup={name!r} is missing in {blanks[arm] / sizes[arm]:.0%} of arm "
            f"{layout.arm_names[arm]!r} and {others:.0%} of the rest. Those rows were "
            "dropped, so the arms may no longer be comparable and the estimates may be "
            "far off. If a blank means that it was not taken up, fill in 0."
        )


def _about_coding(
    name: str, labelled: bool, taken: Floats, layout: Layout, rows: Any
) -> Iterator[str]:
    arms, taken = layout.arms[rows][~np.isnan(taken)], taken[~np.isnan(taken)]
    sizes = np.bincount(arms, minlength=len(layout.arm_names))
    means, values = (
        divide(np.bincount(arms, taken, len(sizes)), sizes),
        np.unique(taken),
    )
    coded = labelled or (len(values) == 2 and values.all())
    if coded and (means[1:] < means[0]).all():
        yield (
            f"Take-up is {name!r}"
            + f" at its higher value, {values[-1]:g}" * (not labelled)
            + f", which is commonest in the control arm {layout.arm_names[0]!r}. If "
            "that means not taking it up, every sign is reversed. Pass a column that "
            "is 1 for those who took it up and 0 for the rest."
        )
    codes: list[Any] = [as_number(arm) for arm in layout.arm_names]
    codes = list(range(len(codes))) if None in codes else sorted(codes)
    if (
        2 < len(values) <= len(codes)
        and np.array_equal(np.diff(codes), [1] * (len(codes) - 1))
        and np.isin(values, [0, *codes]).all()
    ):
        yield (
            f"takeup={name!r} holds {listing(values.astype(int))}, which look like the "
            "arms' own numbers, but it is read as a dose: each effect is for one unit "
            "of it. If it names the arm received, pass a column that is 1 for those "
            "who took up their own arm's treatment and 0 for the rest."
        )
