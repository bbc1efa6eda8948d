"""Power and sample size, for a study that has no data yet."""

from math import inf
from numbers import Real
from typing import Any, Literal

import pandas as pd

from mintest._core.messages import warn
from mintest._core.options import (
    Alternative,
    GlobalFunction,
    GlobalTest,
    Numbers,
    Split,
    Tiers,
)
from mintest._docstrings import documented
from mintest._keywords import read_options, suggesting
from mintest._planning.closed_test import MOST_TO_PLAN_CLOSED
from mintest._planning.rates import rates
from mintest._planning.search import smallest_size
from mintest._planning.study import read_study

__all__ = ["power", "sample_size"]


@suggesting
@documented
def power(
    effects: Any,
    cov: Any,
    nobs: float = 1,
    *,
    success: Literal["any", "all"] | None = "any",
    method: Literal["asymptotic", "bonferroni", "sidak", "auto"] | None = "asymptotic",
    alternative: Alternative | None = "two-sided",
    alpha: float | None = 0.05,
    global_test: GlobalTest | GlobalFunction | None = "auto",
    split: Split | None = "hypotheses",
    importance: Numbers | None = None,
    tiers: Tiers | None = None,
    graph: tuple[Any, Any] | None = None,
    logical: bool | None = False,
) -> pd.DataFrame:
    """How often the combined, MinP and Wald tests would reject.

    The estimates are taken to be normal, with mean `effects` and the known covariance
    ``cov / nobs``.

    Parameters
    ----------
    effects : array_like, Series or dict
        The true effects, less their values under the null.
    cov : array_like or DataFrame
        The covariance of their estimates, times `nobs`. It may be singular. If both
        have labels, they are matched by label.
    nobs : float, default 1
        The sample size. Leave it at 1 if `cov` is the estimates' own covariance.
    success : {"any", "all"}, default "any"
        What the power is the chance of: rejecting the global null, or that the
        step-down names every real effect.
    method : {"asymptotic", "bonferroni", "sidak", "auto"}
        How the test will find its null distribution: from the estimates' joint law
        ("asymptotic", the default, or "auto"), or by a bound without the correlations.
    {test}
    logical : bool
        Only False: the power of logical constraints is not worked out.

    Returns
    -------
    pandas.DataFrame
        The rows `combined`, `minp` and `wald`, and the columns `power` (the chance of
        `success`), `fwer` (the chance of rejecting a true hypothesis) and `ancr` (the
        average number of correct rejections). For `wald` the last two are those of its
        closed test. That test knows no sides, weights, tiers or graphs, so with any of
        those its row is left out.

    Warns
    -----
    MintestWarning
        With more than 16 hypotheses the closed test has too many subsets, and its
        `fwer` and `ancr` are NaN. So is its `power` under ``success="all"``.

    See Also
    --------
    sample_size : The smallest sample that gives a power.

    Notes
    -----
    The Wald test's power is the noncentral chi-square value. The rest is integrated
    over fixed quasi-random points, so the same call always gives the same answer.
    Expect errors up to 0.002 in `power`; "Power and sample size" in the manual has
    more. A one-sided hypothesis counts as true if its effect points the other way.

    Examples
    --------
    >>> import numpy as np
    >>> import mintest
    >>> mintest.power([0.3, 0, 0, 0], np.eye(4), nobs=120).round(1)
              power  fwer  ancr
    combined    0.8   0.0   0.8
    minp        0.8   0.0   0.8
    wald        0.8   0.0   0.7
    """
    if isinstance(nobs, bool) or not (isinstance(nobs, Real) and 0 < float(nobs) < inf):
        raise ValueError(
            f"nobs must be one positive, finite number; got {nobs!r}. For several "
            "sample sizes, call power once for each."
        )
    study = read_study(
        effects, cov, success, read_options(locals(), small_sample=False)
    )
    table = rates(study, float(nobs))
    if "wald" in table and len(study.family) > MOST_TO_PLAN_CLOSED:
        warn(
            f"The closed Wald test of {len(study.family)} hypotheses has too many "
            f"subsets (the limit is {MOST_TO_PLAN_CLOSED} hypotheses), so "
            f"{'power, ' * study.needs_all}fwer and ancr are NaN in the row 'wald'. "
            "The rest of the table is complete."
        )
    return pd.DataFrame.from_dict(
        table, orient="index", columns=["power", "fwer", "ancr"]
    )


@suggesting
@documented
def sample_size(
    effects: Any,
    cov: Any,
    power: float = 0.8,
    *,
    success: Literal["any", "all"] | None = "any",
    method: Literal["asymptotic", "bonferroni", "sidak", "auto"] | None = "asymptotic",
    alternative: Alternative | None = "two-sided",
    alpha: float | None = 0.05,
    global_test: GlobalTest | GlobalFunction | None = "auto",
    split: Split | None = "hypotheses",
    importance: Numbers | None = None,
    tiers: Tiers | None = None,
    graph: tuple[Any, Any] | None = None,
    logical: bool | None = False,
) -> int:
    """The smallest sample in which the combined test reaches a power.

    Parameters
    ----------
    effects : array_like, Series or dict
        The true effects, less their values under the null.
    cov : array_like or DataFrame
        The covariance of their estimates, times the sample size.
    power : float, default 0.8
        The chance wanted of `success`: by default, of rejecting the global null, that
        every hypothesis is true. With `tiers`, that is the null of the first.
    success : {"any", "all"}, default "any"
        What the power is the chance of: rejecting the global null, or that the
        step-down names every real effect.
    method : {"asymptotic", "bonferroni", "sidak", "auto"}
        How the test will find its null distribution: from the estimates' joint law
        ("asymptotic", the default, or "auto"), or by a bound without the correlations.
    {test}
    logical : bool
        Only False: the power of logical constraints is not worked out.

    Returns
    -------
    int
        The `nobs` at which the function `power` first gives the combined test at
        least this power.

    Raises
    ------
    ValueError
        If no sample size reaches it, as when every effect is zero or points away from
        its one-sided alternative.

    Examples
    --------
    One effect of half a standard deviation, in two arms of equal size:

    >>> import mintest
    >>> mintest.sample_size([0.5], [[4]])
    126
    """
    if not (isinstance(power, Real) and 0 < float(power) < 1):
        raise ValueError(
            "power must lie strictly between 0 and 1, such as 0.8, since no sample "
            f"size can reach a power of 1 or more; got {power!r}."
        )
    study = read_study(
        effects, cov, success, read_options(locals(), small_sample=False)
    )
    return smallest_size(study, float(power))
