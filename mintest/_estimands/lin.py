"""Lin's (2013) estimator: the controls and strata, centred and crossed with the arms.

A stratum's own mean for each arm needs two units, and is biased where few units weigh
unequally. So `Lin` hands each regression to one of three estimators.
"""

from dataclasses import dataclass, replace

import numpy as np

from mintest._core.algebra import crossed, divide
from mintest._core.arrays import Floats, Ints
from mintest._core.experiment import Statement
from mintest._core.messages import listing
from mintest._estimands.assignment import HARMLESS_BIAS, Assignment, with_weight
from mintest._estimands.crossing import (
    describe_crossing,
    regress_by_arm,
    regress_with_slopes,
)
from mintest._estimands.estimand import Estimand, Piece, Weighting
from mintest._estimands.inverse_shares import InverseShares
from mintest._estimands.least_squares import Fitted, Partialled
from mintest._estimands.regression import Regression, count_units


@dataclass(frozen=True, eq=False)
class Lin(Estimand):
    """A regression for each arm, whose predictions are averaged over all the rows."""

    # Whether plain fixed effects may stand in where attrition has upset equal shares.
    bears_attrition: bool = True

    def split(self, regression: Regression) -> list[Piece]:
        if regression.layout.strata is None:
            return [Piece(self, regression)]
        pieces, weighted = [], []
        for part in _in_shared_strata(regression):
            if estimand := self._with_fixed_effects(part):
                pieces.append(Piece(estimand, part))
            else:
                weighted += part.comparisons
        if weighted:
            rest = replace(regression, comparisons=sorted(weighted))
            pieces += InverseShares.pieces(rest)
        return pieces

    def weighting(self, regression: Regression) -> Weighting:
        given = super().weighting(regression)
        cells = crossed(regression.strata, regression.arms)
        of_stratum, of_cell = (
            np.bincount(own, given.overall)[own] for own in (regression.strata, cells)
        )
        return given._replace(within=given.overall * divide(of_stratum, of_cell))

    def copies_of_controls(self, n_arms: int) -> int:
        return 1 + n_arms

    def fit(self, regression: Regression, values: Floats) -> Fitted:
        fitted = regress_by_arm(values, Partialled(regression))
        return replace(fitted, crossed=regression.controls.groupings)

    def statements(self, regression: Regression) -> list[Statement]:
        return describe_crossing(
            bool(regression.controls.names),
            with_strata=regression.layout.strata is not None,
        )

    def _with_fixed_effects(self, regression: Regression) -> Estimand | None:
        layout, arms = regression.layout, np.unique(regression.pairs)
        observed = Assignment(layout, with_weight(layout, regression.rows))
        if observed.bias_bound(regression.pairs) > HARMLESS_BIAS:
            return None
        counts = count_units(layout, regression.rows, regression.strata)[:, arms]
        if not (counts == 1).any():
            # Errors by stratum could not see past each stratum's own effect.
            return None if layout.clustered_by_strata else self
        equal = observed.has_equal_shares(arms)
        equal = equal or (self.bears_attrition and _assigned_equally(regression, arms))
        return PlainStrata() if equal else None


@dataclass(frozen=True, eq=False)
class PlainStrata(Estimand):
    """Plain fixed effects, which count strata with equal shares by their size too."""

    def fit(self, regression: Regression, values: Floats) -> Fitted:
        fitted = regress_with_slopes(values, regression)
        return replace(fitted, crossed=regression.controls.groupings)

    def statements(self, regression: Regression) -> list[Statement]:
        remark = (
            "The strata have equal shares and some hold one unit of an arm, so they "
            "keep plain fixed effects."
        )
        return [
            *describe_crossing(bool(regression.controls.names), with_strata=False),
            Statement("remark", remark),
        ]


def _assigned_equally(regression: Regression, arms: Ints) -> bool:
    """In the whole of each stratum in use, whatever the subgroups and the attrition."""
    layout = replace(regression.layout, subgroups=0 * regression.layout.subgroups)
    assert layout.strata is not None
    in_use = layout.assigned & np.isin(layout.strata, layout.strata[regression.rows])
    return Assignment(layout, np.flatnonzero(in_use)).has_equal_shares(arms)


def _in_shared_strata(whole: Regression) -> list[Regression]:
    """Each comparison uses the strata that hold both its arms."""
    layout, strata = whole.layout, whole.strata
    held = count_units(layout, whole.rows, strata) > 0
    found: dict[bytes, Regression] = {}
    for number, weights in zip(whole.comparisons, whole.contrasts, strict=True):
        both = ~(~held @ (weights != 0))
        if both.tobytes() not in found:
            left_out = int((held.any(axis=1) & ~both).sum())
            found[both.tobytes()] = replace(
                whole, comparisons=[], rows=whole.rows[both[strata]], left_out=left_out
            )
        part = found[both.tobytes()]
        part.comparisons.append(number)
        present = np.bincount(part.subgroup_codes, minlength=len(whole.subgroups))
        if not present.all():
            names = [
                layout.arm_names[arm] for arm in np.argsort(-weights) if weights[arm]
            ]
            arms = (
                "both {!r} and {!r}".format(*names)
                if len(names) == 2
                else f"all of {listing(names)}"
            )
            raise ValueError(
                f"No stratum of {listing(layout.strata_columns)} holds {arms} "
                f"for {whole.where(int(present.argmin()))}, so "
                "interact=True has nothing to compare. Use coarser strata, or test "
                "together only arms that share their strata."
            )
    return list(found.values())
