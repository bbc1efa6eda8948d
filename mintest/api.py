"""The entry points. Each builds a family and hands it to Algorithm 1."""

import sys
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from mintest._automatic import run_as_asked
from mintest._core.messages import warn
from mintest._core.options import (
    Alternative,
    Comparisons,
    Correction,
    GlobalFunction,
    GlobalTest,
    MethodName,
    ModelName,
    Numbers,
    Options,
    ScaleName,
    Split,
    Tiers,
)
from mintest._docstrings import documented
from mintest._estimands.catalogue import Request, choose_estimands
from mintest._evidence import Evidence, Inputs
from mintest._experiment.study import Study
from mintest._inputs.estimates import family_of_estimates
from mintest._inputs.experiment.comparisons import as_bounds
from mintest._inputs.experiment.layout import read_layout
from mintest._inputs.experiment.moderators import read_moderators
from mintest._inputs.fits.joint import Fits
from mintest._inputs.formula.outcomes import read_formulas
from mintest._inputs.frames import Frame
from mintest._inputs.indices import summarise_items
from mintest._inputs.means import family_of_means
from mintest._keywords import read_options, suggesting
from mintest._lazy.detection import engine_of
from mintest._tables import summary_table as summary_table
from mintest.results import CombinedMinPTest


@suggesting
@documented
def combined_test(
    fit_or_fits: Any,
    hypotheses: Any = None,
    *,
    scale: ScaleName | Mapping[Any, ScaleName] = "difference",
    method: MethodName | None = "asymptotic",
    alternative: Alternative | None = "two-sided",
    alpha: float | None = 0.05,
    global_test: GlobalTest | GlobalFunction | None = "auto",
    split: Split | None = "hypotheses",
    importance: Numbers | None = None,
    tiers: Tiers | None = None,
    graph: tuple[Any, Any] | None = None,
    logical: bool | None = False,
    small_sample: bool | None = None,
    corrections: Sequence[Correction] | None = None,
    n_resamples: int | None = None,
    rng: int | np.random.Generator | None = None,
    resamples: Iterable[Any] | Callable[[np.random.Generator], Any] | None = None,
    add_one: bool | None = None,
    permute: str | None = None,
    strata: Any = None,
    prepivot: int | None = None,
    invert: bool | None = None,
    subsample_size: int | Callable[[int], float] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CombinedMinPTest:
    """Test hypotheses about one fit or several, jointly and one by one.

    Importing mintest also makes this a method of statsmodels results:
    ``fit.combined_test(hypotheses, **options)``.

    Parameters
    ----------
    fit_or_fits : result, list or dict
        A fit from statsmodels (marginal effects and `TreatmentEffect` too), pyfixest,
        linearmodels or DoubleML, or several. Rows are matched across fits by their
        labels.
    hypotheses : str, list, dict, array_like, tuple or function, optional
        By default, that every coefficient but the intercept is zero. Otherwise a
        coefficient's name, a term (``"C(arm)"`` or ``"arm"``), a constraint
        (``"x1 = x2, x3 = 0.5"``), a list of these, a matrix R, or a pair (R, q). A
        function gets the coefficients as a Series, and returns a number, a Series or a
        dict that is zero under the null. With a dict of fits, a dict gives each its
        own.
    scale : {"difference", "ratio", "percent", "odds_ratio"} or dict
        "ratio" shows the coefficients of a log, logit or Cox model as rate, odds or
        hazard ratios, and "percent" as percent changes. Hypotheses are still written in
        coefficients. By default they are shown as they are. A dict goes by fit.
    {method}
    small_sample : bool, optional
        Use HC2 or CR2 errors with matched degrees of freedom, in place of each fit's
        own. By default False, except under ``method="auto"``.
    {test}

    Returns
    -------
    CombinedMinPTest
        Print it, or see its `summary_frame`, `conf_int`, `to_latex` and `plot`.

    Other Parameters
    ----------------
    {resampling}
    strata : str, list of str or array_like, optional
        The strata within which units are permuted or drawn: columns of the fits' data,
        or a label for each row. Put their effects in the model yourself.

    Notes
    -----
    Let G be the null distribution function of the smallest of the k p-values and the
    global test's. The first-step p-values are G of each, and the least of them is the
    combined p-value. After the first rejection the usual MinP step-down goes on.

    References
    ----------
    Lu, Z.-H. Extending MinP tests for global and multiple testing. To appear in
    Econometric Reviews.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> import mintest
    >>> data = mintest.datasets.load_rand_hie()
    >>> model = smf.ols("any_spending ~ C(coinsurance) + C(site)", data)
    >>> fit = model.fit(cov_type="HC2")
    >>> fit.combined_test("coinsurance").summary_frame()["reject"].tolist()
    [True, True, True]
    """
    options = read_options(locals(), small_sample=False)
    if isinstance(hypotheses, Iterator):
        hypotheses = list(hypotheses)  # every fit and reading must see all of them
    return _run(Fits(fit_or_fits, hypotheses, scale, options), options)


@suggesting
@documented
def treatment_effects(
    formula: str | Sequence[str],
    data: Any,
    treatment: str | Sequence[str],
    *,
    control: Any = None,
    comparisons: Comparisons = "control",
    value: Any = None,
    scale: ScaleName | Mapping[str, ScaleName] = "difference",
    model: ModelName | Mapping[str, ModelName] = "linear",
    attrition: Literal["bounds"] | None = None,
    interact: bool = False,
    population: bool = False,
    takeup: str | None = None,
    by: str | Sequence[str] | None = None,
    moderators: str | Sequence[str] | None = None,
    subgroups: Literal["each", "differences", "both"] = "each",
    cluster: str | None = None,
    strata: str | Sequence[str] | None = None,
    weights: str | None = None,
    cov_type: str | None = None,
    method: MethodName | None = None,
    alternative: Alternative | None = "two-sided",
    alpha: float | None = 0.05,
    global_test: GlobalTest | GlobalFunction | None = "auto",
    split: Split | None = "hypotheses",
    importance: Numbers | None = None,
    tiers: Tiers | None = None,
    graph: tuple[Any, Any] | None = None,
    logical: bool | None = False,
    small_sample: bool | None = True,
    corrections: Sequence[Correction] | None = None,
    n_resamples: int | None = None,
    rng: int | np.random.Generator | None = None,
    resamples: Iterable[Any] | Callable[[np.random.Generator], Any] | None = None,
    add_one: bool | None = None,
    permute: str | None = None,
    prepivot: int | None = None,
    invert: bool | None = None,
    subsample_size: int | Callable[[int], float] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CombinedMinPTest:
    """Estimate and test the effects of an experiment's arms on many outcomes.

    Each outcome is regressed on the arms and its controls, on all the rows that are
    complete for it. Rows of the result go by outcome, subgroup and comparison. By
    default the method is chosen to suit the sample.

    The options come in this order: what is estimated (`control` to `subgroups`), the
    design (`cluster` to `cov_type`), the method, the test (`alternative` to `split`),
    an analysis plan (`importance` to `logical`), and resampling.

    Parameters
    ----------
    formula : str or list of str
        Outcomes on the left and controls on the right, as in
        ``"y1 + np.log1p(y2) ~ age + C(site)"``; ``"~ 1"`` for no controls. A list gives
        outcomes their own controls. Put unusual column names in backticks. On the left,
        ``ratio(a, b)`` is the ratio of two means and ``quantile(y, q)`` a quantile; on
        the right, ``ratio(a, b)`` is that ratio, linearised.
    data : DataFrame, dict or lazy table
        A pandas or polars frame, or a dict of arrays. With the extra ``lazy``, also a
        polars LazyFrame, a DuckDB relation, or a Dask or Spark frame. Past a million
        rows only sums come back from those, so the test is asymptotic.
    treatment : str or list of str
        The column that holds two or more arms, or columns whose combinations do.
    control : scalar or tuple, optional
        The arm to compare against. By default the first, in category or sort order.
    comparisons : {"control", "pairs", "factorial"}, list or dict, default "control"
        Each arm against the control; all pairs, later arm less earlier; or each
        factor's main effects and then the two-way interactions. A list gives pairs,
        ``[("b", "a")]`` for b less a, and a dict gives named contrasts their weights:
        ``{"any": {"a": 0.5, "b": 0.5, "control": -1}}``.
    value : float, array_like or dict, optional
        The effect under the null, on the estimate's scale: one number, one for each row
        of the result, or a dict by outcome, by comparison or by row. By default no
        effect, which is 1 for a ratio and otherwise 0.
    scale : {"difference", "ratio", "percent", "odds_ratio"} or dict
        How the arms' standardised means are compared; by default their difference. A
        dict by outcome leaves the rest at that.
    model : {"linear", "logit", "poisson"} or dict
        What predicts those means from the controls (g-computation); by default linear.
        The estimates are consistent even if the model is wrong.
    attrition : {"bounds"}, optional
        Give Lee's bounds on each effect, as two one-sided rows, in place of dropping
        the rows whose outcome is missing.
    interact : bool, default False
        Cross the arms with the centred controls and strata (Lin 2013), so that each
        effect is an average over all the rows.
    population : bool, default False
        With `interact`, count the variance that comes from having sampled the controls
        and strata, so that errors are for the population's average effect.
    takeup : str, optional
        Estimate the effect of this column, with assignment as its instrument.
    by : str or list of str, optional
        Estimate within the subgroups of this column.
    moderators : str or list of str, optional
        Columns whose subgroups are taken one column at a time, where `by` crosses them.
        A number with more than 20 values gives the change in the effect for one unit.
    subgroups : {"each", "differences", "both"}, default "each"
        Test each subgroup's effect, that effect less the first subgroup's, or both.
    cluster : str, optional
        The column of cluster labels.
    strata : str or list of str, optional
        The column of strata, which get fixed effects and bound any resampling.
    weights : str, optional
        The column of sampling or inverse-probability weights.
    cov_type : str, optional
        By default HC2, or CR2 with clusters. "HC1" and "cluster" match Stata; "HC0",
        "HC3" and "nonrobust" also work.
    {method}
    {test}

    Returns
    -------
    CombinedMinPTest
        Print it, or see its `summary_frame`, `conf_int`, `to_latex` and `plot`.

    Other Parameters
    ----------------
    {resampling}

    Examples
    --------
    >>> import mintest
    >>> data = mintest.datasets.load_rand_hie()
    >>> result = mintest.treatment_effects(
    ...     "any_spending + doctor_visits ~ age", data, "coinsurance", strata="site"
    ... )
    >>> result.summary_frame().loc["any_spending", "estimate"].round(2).to_dict()
    {'25 vs 0': -0.08, '50 vs 0': -0.1, '95 vs 0': -0.19}
    """
    arguments = dict(locals())
    # Whoever sets the corrections is matching a plan, or another tool's numbers.
    matching = corrections or not (small_sample is None or small_sample)
    usual = "asymptotic" if matching else "auto"
    options = read_options(
        arguments | {"strata": None}, small_sample=True, method=usual
    )
    options = _without_permute(options, "treatment_effects")
    caller = sys._getframe(1).f_back  # beyond `suggesting`; none if R calls it
    request = Request(
        interact=interact,
        population=population,
        takeup=takeup,
        scale=scale,
        model=model,
        attrition=attrition,
    )
    scope = ChainMap(caller.f_locals, caller.f_globals) if caller else {}
    if engine := engine_of(data):
        from mintest._lazy.reader import read_lazily  # which needs an extra

        frame = read_lazily(data, engine, arguments, scope, request, options)
        if isinstance(frame, Inputs):
            return _run(frame, options)
    else:
        frame = Frame(data)
    layout = read_layout(
        frame,
        treatment,
        control=control,
        comparisons=comparisons,
        cluster=cluster,
        strata=strata,
        weights=weights,
        cov_type=cov_type,
    )
    outcomes, warnings = read_formulas(formula, frame, layout.factors.columns, scope)
    layout = replace(layout, warnings=(*warnings, *layout.warnings))
    if attrition:
        layout = replace(
            layout, comparisons=as_bounds(layout.comparisons, options.alternative)
        )
    layouts = read_moderators(frame, layout, by, moderators, subgroups)
    estimands = [choose_estimands(request, outcomes, frame, own) for own in layouts]
    return _run(
        Study(outcomes, layouts, estimands, value, options.small_sample), options
    )


@suggesting
@documented
def mean_test(
    data: Any,
    value: Any = 0,
    *,
    method: MethodName | None = "asymptotic",
    alternative: Alternative | None = "two-sided",
    alpha: float | None = 0.05,
    global_test: GlobalTest | GlobalFunction | None = "auto",
    split: Split | None = "hypotheses",
    importance: Numbers | None = None,
    tiers: Tiers | None = None,
    graph: tuple[Any, Any] | None = None,
    logical: bool | None = False,
    small_sample: bool | None = True,
    corrections: Sequence[Correction] | None = None,
    n_resamples: int | None = None,
    rng: int | np.random.Generator | None = None,
    resamples: Iterable[Any] | Callable[[np.random.Generator], Any] | None = None,
    add_one: bool | None = None,
    permute: str | None = None,
    prepivot: int | None = None,
    invert: bool | None = None,
    subsample_size: int | Callable[[int], float] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CombinedMinPTest:
    """Test the means of several columns: Student's t for each, Hotelling's for all.

    ``method="permutation"`` flips signs, so it takes neither `resamples` nor
    `prepivot`.

    Parameters
    ----------
    data : DataFrame, dict or array_like
        One column for each variable. Each uses the rows in which it is not missing.
    value : float, array_like or dict, default 0
        The mean under the null: one number, or one for each column.
    {method}
    small_sample : bool, default True
        False gives normal and chi-square references in place of t and F.
    {test}

    Returns
    -------
    CombinedMinPTest
        Print it, or see its `summary_frame`, `conf_int`, `to_latex` and `plot`.

    Other Parameters
    ----------------
    {resampling}

    Examples
    --------
    >>> import mintest
    >>> result = mintest.mean_test({"a": [1, 2, 3, 4, 5], "b": [1, -1, 0, 2, -2]})
    >>> result.summary_frame()["pvalue"].round(4).tolist()
    [0.0132, 1.0]
    """
    options = _without_permute(read_options(locals(), small_sample=True), "mean_test")
    family, sample = family_of_means(data, value, options.small_sample)
    return _run(Inputs(Evidence.of(family, sample)), options)


@suggesting
@documented
def from_estimates(
    params: Any,
    cov: Any,
    df: float | None = None,
    *,
    method: MethodName | None = "asymptotic",
    alternative: Alternative | None = "two-sided",
    alpha: float | None = 0.05,
    global_test: GlobalTest | GlobalFunction | None = "auto",
    split: Split | None = "hypotheses",
    importance: Numbers | None = None,
    tiers: Tiers | None = None,
    graph: tuple[Any, Any] | None = None,
    logical: bool | None = False,
    small_sample: bool | None = None,
    corrections: Sequence[Correction] | None = None,
    n_resamples: int | None = None,
    rng: int | np.random.Generator | None = None,
    resamples: Iterable[Any] | Callable[[np.random.Generator], Any] | None = None,
    add_one: bool | None = None,
    permute: str | None = None,
    prepivot: int | None = None,
    invert: bool | None = None,
    subsample_size: int | Callable[[int], float] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CombinedMinPTest:
    """Test that estimates from anywhere are zero, given their covariance.

    Parameters
    ----------
    params : array_like, Series or dict
        The estimates, less their values under the null.
    cov : array_like or DataFrame
        Their covariance. If both have labels, they are matched by label.
    df : float, optional
        Degrees of freedom for a multivariate t law. By default, the normal.
    method : {"asymptotic", "bonferroni", "sidak", "simes", "auto"}
        "asymptotic", the default, integrates the estimates' joint law, and so does
        "auto". The others are bounds that ignore the correlations.
    {test}

    Returns
    -------
    CombinedMinPTest
        Print it, or see its `summary_frame`, `conf_int`, `to_latex` and `plot`.

    Other Parameters
    ----------------
    small_sample : bool, optional
        Only False, since the corrections need the data. Pass `df` instead.
    n_resamples, rng, resamples, add_one, permute, prepivot, subsample_size : optional
        Of no use here, since resampling needs the data: see `combined_test`.
    corrections, invert, n_jobs, progress : optional
        Likewise.

    Examples
    --------
    >>> import numpy as np
    >>> import mintest
    >>> result = mintest.from_estimates([3.2] + [0] * 9, np.eye(10))
    >>> print(f"Wald {result.global_pvalue:.2f}, combined {result.pvalue:.3f}")
    Wald 0.42, combined 0.014
    """
    options = read_options(locals(), small_sample=False)
    if options.small_sample:
        raise ValueError(
            "small_sample=True needs the data, and estimates alone have none. Pass "
            "df=, or pass the fits to combined_test."
        )
    family = family_of_estimates(params, cov, df)
    return _run(Inputs(Evidence.of(family)), options)


@suggesting
def summary_index(
    items: Any,
    weights: Literal["equal", "gls"] = "equal",
    flip: str | Iterable[str] | Mapping[str, bool] = (),
    reference: Any = None,
    min_items: int = 1,
) -> pd.Series:
    """One standardised index of many items, to use as an outcome.

    Each item is standardised, and a row's index is the mean of those that it has. The
    index is then standardised in turn.

    Parameters
    ----------
    items : DataFrame or dict
        One column for each item.
    weights : {"equal", "gls"}, default "equal"
        "gls" is Anderson's (2008) index, which gives less weight to items that repeat
        others: the row sums of their inverse covariance, on the complete rows.
    flip : str, list of str or dict
        The items on which less is better, or True or False for each by name.
    reference : array_like of bool, optional
        The rows that give the means and standard deviations, usually the control arm.
        By default all rows, which keeps a permutation test exact. The control arm's
        make the test a little too liberal: see "Experiments" in the manual.
    min_items : int, default 1
        The fewest items that a row must have.

    Returns
    -------
    pandas.Series
        Missing where a row has too few items, or its "gls" weights nearly cancel.

    Warns
    -----
    MintestWarning
        If an item that is not in `flip` runs against the rest, or "gls" gives an item
        a negative weight.

    Examples
    --------
    >>> import mintest
    >>> items = {"sleep": [6, 7, 8], "stress": [5, 3, 1]}
    >>> mintest.summary_index(items, flip="stress").tolist()
    [-1.0, 0.0, 1.0]
    """
    return summarise_items(items, weights, flip, reference, min_items)


def _without_permute(options: Options, entry_point: str) -> Options:
    if options.permute is not None:
        raise ValueError(
            f"permute is for fits: {entry_point} knows what to permute. Leave it out."
        )
    return options


def _run(inputs: Inputs, options: Options) -> CombinedMinPTest:
    record = run_as_asked(inputs, options)
    for message in record.warnings:
        warn(message)
    return CombinedMinPTest(record)
