"""The arms' standardised means, by a linear, logit or Poisson model, on any scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mintest._core.arrays import Bools, Floats
from mintest._core.experiment import Statement
from mintest._core.labels import Label
from mintest._core.messages import listing
from mintest._estimands.adjustment import ArmEstimates
from mintest._estimands.estimand import Measures
from mintest._estimands.events import as_independent_rows, few_events, scored_rows
from mintest._estimands.regression import Regression
from mintest._estimands.standardised import ArmSample, Standardised
from mintest._pivots.logarithm import RatioScore
from mintest._pivots.pivot import Pivot, Student, spliced
from mintest._pivots.score import Score


@dataclass(frozen=True, eq=False)
class Means(Standardised):
    model: str
    binary: bool

    @property
    def names(self) -> tuple[str, str]:
        return "difference", "risk ratio" if self.binary else "ratio of means"

    def linearise(self, arms: ArmSample) -> tuple[ArmEstimates, Measures]:
        adjusted, separated = self._adjusted(arms)
        contrasts = arms.regression.contrasts
        measures = {"separated": np.full(len(contrasts), 1.0 * separated)}
        if not self.binary:
            if self.scale_name != "difference":
                if adjusted.theta.min() <= 0:
                    adjusted = arms.adjustment.of_same_sign(arms.values)
                adjusted = arms.adjustment.as_divisor(adjusted, arms.values)
            return self.linked(arms, adjusted, "mean"), measures

        # Controls cannot make events where there are none, nor a share that is none.
        adjustment, values = arms.adjustment, arms.values
        raw, (events, sizes) = adjustment.unadjusted(values), adjustment.events(values)
        fewest = np.minimum(events, sizes - events)
        inside = (fewest > 0) & (adjusted.theta > 0) & (adjusted.theta < 1)
        if not inside[sizes > 0].all():
            adjusted = replace(raw, theta=np.where(fewest > 0, raw.theta, events > 0))
        shares = adjusted.theta
        squares = adjustment.squared_weights()
        by_arm = np.array(
            [shares, squares, adjustment.variances(adjusted, False), fewest]
        )
        by_pair = by_arm[:, np.column_stack([contrasts.argmax(1), contrasts.argmin(1)])]
        for name, found in as_independent_rows(*by_pair).items():
            measures[name] = np.where(arms.regression.are_pairs, found, np.nan)
        if self.scale_name == "difference":
            return adjusted, measures
        with np.errstate(all="ignore"):
            logs = np.log(shares) - np.log1p(
                -shares * (self.scale_name == "odds_ratio")
            )
            measures["estimate"] = np.where(contrasts != 0, contrasts * logs, 0).sum(
                axis=1
            )
        # Half an event keeps such an arm's column finite. Only a score tests it.
        finite = np.where(np.isfinite(logs), shares, (events + 0.5) / (sizes + 1))
        return self.linked(arms, replace(adjusted, theta=finite), "share"), measures

    def score(self, arms: ArmSample) -> Floats:
        return self._adjusted(arms)[0].residuals

    def pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot:
        without_events = np.isinf(measures.get("estimate", t.estimates))
        return self._with_scores(t, df, measures, without_events)

    def score_pivot(self, t: Student, df: Floats, measures: Measures) -> Pivot | None:
        return self._with_scores(t, df, measures, True) if self.binary else None

    def needs_score(self, measures: Measures) -> Bools | bool:
        return few_events(measures)

    def testable(self, measures: Measures) -> Bools | bool:
        if "estimate" not in measures:
            return True
        scored = np.isinf(measures["estimate"]) & ~np.isnan(measures["share_1"])
        return np.isfinite(measures["estimate"]) | scored

    def of_difference(self, name: str, by_subgroup: Floats) -> Floats:
        if name == "estimate":
            with np.errstate(invalid="ignore"):
                return by_subgroup[:, 1] - by_subgroup[:, 0]
        if name == "separated":
            return by_subgroup.max(axis=1)
        return super().of_difference(name, by_subgroup)

    def statements(self, regression: Regression) -> list[Statement]:
        found = super().statements(regression)
        if self.model == "linear":
            return found
        name = {"logit": "logit", "poisson": "Poisson"}[self.model]
        text = f"Means are predicted by a {name} model (g-computation)."
        return [
            Statement("head", f"{name.capitalize()} Model: g-computation"),
            Statement("design", text),
            Statement("foot", f"Standardised by a {name} model"),
            *found,
        ]

    def warnings(self, labels: Sequence[Label], measures: Measures) -> list[str]:
        rows = np.flatnonzero(measures["separated"]).tolist()
        names = dict.fromkeys(labels[row].outcome for row in rows)
        warning = (
            f"The {self.model} model has no finite fit for {listing(names)} "
            "(separation), so the linear model was used there. Its estimates are valid."
        )
        return [warning] * bool(rows)

    def _adjusted(self, arms: ArmSample) -> tuple[ArmEstimates, bool]:
        """Also whether the model failed, and the linear one stood in."""
        regression = arms.regression
        plain = (
            not len(regression.controls.columns) and regression.layout.strata is None
        )
        if self.model == "linear" or plain:
            return arms.adjustment.linear(arms.values), False
        adjusted = arms.adjustment.modelled(arms.values, self.model)
        return adjusted or arms.adjustment.linear(arms.values), adjusted is None

    def _with_scores(
        self, t: Student, df: Floats, measures: Measures, among: Bools | bool
    ) -> Pivot:
        rest = self.referred(t, df)
        if not (self.binary and np.any(among)):
            return rest
        rows, shares, sizes, df = scored_rows(measures, df, among)
        score: Pivot = Score(t.estimates[rows], shares, sizes)
        if self.scale_name != "difference":
            score = RatioScore(shares, sizes, self.scale_name == "odds_ratio")
        return spliced(rest, [(rows, self.referred(score, df, alone=True))])
