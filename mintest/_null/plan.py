"""Which way each hypothesis is tested, and by which global test."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.algebra import correlation, spectrum
from mintest._core.arrays import Bools, Floats
from mintest._core.family import Family
from mintest._core.messages import check_choice, listing
from mintest._core.options import Options
from mintest._core.tolerances import AS_PRINTED, CANCELLED, ITERATED

_ALTERNATIVES = {
    "two-sided": "two-sided",
    "greater": "greater",
    "larger": "greater",
    "less": "less",
    "smaller": "less",
}


@dataclass(frozen=True)
class Plan:
    alternatives: tuple[str, ...]
    global_test: str | None  # "wald", "sum", "squares" or "custom"
    warnings: tuple[str, ...] = ()

    @property
    def two_sided(self) -> Bools:
        return np.array(self.alternatives) == "two-sided"

    @property
    def signs(self) -> Floats:
        return np.where(np.array(self.alternatives) == "less", -1.0, 1.0)

    def oriented(self, statistics: Floats) -> Floats:
        """Statistics turned so that large values speak against the null."""
        return np.where(self.two_sided, np.abs(statistics), statistics * self.signs)

    def subset(self, members: Bools) -> Plan:
        kept = tuple(a for a, m in zip(self.alternatives, members, strict=True) if m)
        return replace(self, alternatives=kept)


def make_plan(family: Family, options: Options, thin_draws: str | None = None) -> Plan:
    """`thin_draws` says why a typical draw would hold too few units for a Wald test."""
    plan = Plan(_read_alternatives(options.alternative, family), None)
    asked = "custom" if callable(options.global_test) else options.global_test
    two_sided = plan.two_sided
    chosen = asked
    if asked == "auto":
        chosen = "wald" if two_sided.all() else None if two_sided.any() else "sum"
    mixed = two_sided.any() and not two_sided.all()
    if chosen is None and options.split == "tests":
        test = "give a function as" if mixed else "name a"
        raise ValueError(
            "split='tests' shares alpha with a global test, and there is none here. "
            f"Leave split out, or {test} global_test."
        )
    if chosen in ("wald", "squares") and not two_sided.all():
        others = "None" if mixed else "'sum' or None"
        raise ValueError(
            f"global_test={chosen!r} ignores direction, so it cannot test one-sided "
            f"hypotheses. Use global_test={others}."
        )
    if chosen == "sum":
        _check_sum(family, plan)
    plan = replace(plan, global_test=chosen)
    if chosen != "wald":
        return plan

    resampled = options.method.resamples
    weak = thin_draws if resampled else family.wald.weak
    reason = why_no_wald(family, resampled)
    if reason is None and weak is None:
        _check_null_is_possible(family)
        return plan
    if asked == "auto":
        warning = (
            f"The Wald test cannot be used: {reason or weak}. The global test changed "
            "to 'squares', the sum of the squared statistics."
        )
        return replace(plan, global_test="squares", warnings=(warning,))
    if reason is not None:
        raise ValueError(
            f"The Wald test does not exist: {reason}. Use global_test='squares', or "
            "test fewer hypotheses."
        )
    warning = f"The Wald test has little power: {weak}. Try global_test='squares'."
    return replace(plan, warnings=(warning,))


def why_no_wald(family: Family, resampled: bool) -> str | None:
    """Resampling needs the statistic to exist; the other methods its F law too."""
    wald = family.wald
    no_df_left = wald.hotelling and wald.df - family.rank + 1 < ITERATED
    return wald.missing or (wald.weak if no_df_left and not resampled else None)


def _read_alternatives(given: Any, family: Family) -> tuple[str, ...]:
    if isinstance(given, str) or not np.iterable(given):
        given = [given] * len(family)
    elif isinstance(given, dict | pd.Series):
        given = _by_name(given, family)
    given = list(given)
    if len(given) != len(family):
        raise ValueError(
            f"alternative has {len(given)} entries, but the family has {len(family)} "
            "hypotheses. Give one value, or one for each row of the table."
        )
    for value in given:
        check_choice("alternative", value, _ALTERNATIVES)
    return tuple(_ALTERNATIVES[value] for value in given)


def _by_name(given: dict[Any, str] | pd.Series, family: Family) -> list[str]:
    """Alternatives keyed by outcome, by hypothesis, or by the result's own index."""
    if isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex):
        return list(given)
    for keys in (
        family.keys,
        [label.outcome for label in family.labels],
        [label.name for label in family.labels],
    ):
        if set(keys) == set(given.keys()):
            return [given[key] for key in keys]
    raise ValueError(
        f"The keys of alternative, {listing(given.keys())}, must be all the outcomes "
        f"or all the hypotheses: {listing(family.keys)}."
    )


def _check_sum(family: Family, plan: Plan) -> None:
    if plan.two_sided.any() and not plan.two_sided.all():
        raise ValueError(
            "global_test='sum' needs hypotheses that are all one-sided or all "
            "two-sided. Use global_test=None, or a function of your own."
        )
    if plan.signs @ family.corr @ plan.signs < CANCELLED:
        raise ValueError(
            "The statistics, signed toward their alternatives, always sum to zero, so "
            "the sum test does not exist. Use global_test=None."
        )


def _check_null_is_possible(family: Family) -> None:
    """In a singular family, the null values must obey what the estimates obey."""
    (values, vectors), variances = family.spectrum, family.wald_variances
    if family.common_cov is not None:
        values, vectors = spectrum(correlation(family.common_cov))
        variances = np.diag(family.common_cov)
    statistics = family.effects / np.sqrt(variances)
    scores = statistics @ vectors[:, values == 0]
    size = max(1.0, float(np.abs(statistics).max()))
    if len(scores) and np.abs(scores).max() > 10 * AS_PRINTED * size:
        misfit = np.abs(vectors[:, values == 0] @ scores)
        names = [family.keys[i] for i in np.flatnonzero(misfit > 0.01 * misfit.max())]
        raise ValueError(
            f"The hypotheses {listing(names)} contradict each other: by their singular "
            "covariance some determine the rest, but the estimates less their null "
            "values do not agree. Drop a redundant one, or use global_test=None."
        )
