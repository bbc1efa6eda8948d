"""For each outcome and subgroup, the test that no arm differs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mintest._core.arrays import Bools, Floats
from mintest._core.facts import NONROBUST
from mintest._core.family import Family, WaldReference
from mintest._core.labels import Label


def joint_pvalues(family: Family, two_sided: Bools, pvalues: Floats) -> Floats:
    """Each row gets its group's Wald p-value, or a lone row its own from `pvalues`.

    NaN unless the group's rows are all two-sided tests of no effect.
    """
    no_effect = [scale.no_effect for scale in family.scales or ()] or 0
    usual, testable = two_sided & (family.null_values == no_effect), family.testable
    groups = defaultdict(list)
    for row, label in enumerate(family.labels):
        groups[label.outcome, label.subgroup].append(row)
    found = np.full(len(family), np.nan)
    for rows in groups.values():
        tested = _spanning([row for row in rows if testable[row]], family.labels)
        if tested and usual[rows].all():
            alone = len(tested) == 1
            found[rows] = pvalues[tested[0]] if alone else _wald(family, tested)
    return found


def _spanning(rows: list[int], labels: Sequence[Label]) -> list[int]:
    """Without comparisons that the earlier ones imply, as among all pairs of arms."""
    linked: dict[object, set[object]] = {}
    kept, first_names = [], dict[object, str]()
    for row in rows:
        label = labels[row]
        # Several coefficients of a fit may compare the same two levels.
        name = first_names.setdefault((label.factor, label.arms), label.name)
        if label.arms and name == label.name:
            arms = [(label.factor, arm) for arm in label.arms]
            one, other = (linked.get(arm, {arm}) for arm in arms)
            if one == other:
                continue
            linked.update(dict.fromkeys(one | other, one | other))
        kept.append(row)
    return kept


def _wald(family: Family, rows: list[int]) -> float:
    members = np.isin(np.arange(len(family)), rows)
    part, wald = family.only(members), family.wald
    df = float(part.df.min())  # which errs on the safe side
    if wald.by_subset is not None:
        df = float(
            wald.by_subset.degrees_of_freedom(members[None], members[None] * 1.0)[0]
        )
    hotelling = wald.hotelling and family.cov_types != (NONROBUST,)
    # The statistics are on the scale on which the estimates are nearest to normal.
    standardised = replace(
        part,
        estimates=family.statistics[rows],
        null_values=np.zeros(len(rows)),
        cov=part.corr,
        wald_variances=np.ones(len(rows)),
        wald=WaldReference(df, hotelling),
        common_cov=None,
        scales=None,
    )
    if not np.isfinite(part.corr).all() or standardised.rank < len(rows):
        return np.nan
    return standardised.wald_test[1]
