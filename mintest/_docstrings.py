"""The docstring entries of options that several public functions share."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

_F = TypeVar("_F", bound=Callable[..., Any])

_GROUPS = {
    "method": """
method : str, optional
    How the null distribution is obtained. "asymptotic" integrates the estimates'
    joint normal or t law. "bonferroni", "sidak" and "simes" are bounds that ignore
    the correlations. "permutation", "wild", "bootstrap" and "subsample" resample.
    "auto" picks one that suits the sample, and says why in the result's `reason`.
    The default is "auto" in `treatment_effects`, unless `small_sample` is False or
    `corrections` are given, and "asymptotic" elsewhere.
small_sample : bool, default True
    Use HC2 or CR2 errors with matched degrees of freedom. False gives the
    references that most other tools use.
corrections : list of {"skew", "score", "spread"}, optional
    What "auto" may add to a method, asked for by name. "skew" is Hall's correction
    of each statistic for skewness. "score" takes each variance under the
    hypothesised value: Miettinen and Nurminen's test for 0/1 outcomes, and
    Anderson and Rubin's for effects of take-up. "spread" takes the degrees of
    freedom of the smaller arm alone, which hold however much more it varies.
""",
    "test": """
alternative : str, list or dict, default "two-sided"
    "two-sided", "greater" or "less": one for all, one for each hypothesis, or a dict
    by outcome or by hypothesis.
alpha : float, default 0.05
    The familywise error rate, which decides rejections and intervals.
global_test : {"auto", "wald", "sum", "squares"}, function or None, default "auto"
    The joint test that is combined with MinP. "auto" is the Wald test for two-sided
    hypotheses, the sum test for one-sided ones, and none for a mixture. None gives
    plain MinP. A function gets the estimates less their null values, and their
    covariance, and returns a number that is large against the null.
split : {"hypotheses", "tests"}, default "hypotheses"
    Whether the global test counts as one more hypothesis, or weighs as much as the
    whole MinP test.
importance : list or dict, optional
    A positive weight for each hypothesis; those that a dict leaves out have 1. Each
    p-value is divided by its weight before the smallest is taken.
tiers : list of lists, optional
    The outcomes or hypotheses in groups that are tested in turn, the most important
    first. One failure stops all later tiers. The global test covers the first.
graph : (weights, transitions), optional
    Bretz and others' graphical procedure: each hypothesis's share of alpha, and the
    share that it passes to each other one when it is rejected. Give arrays in the
    order of the result's rows, or dicts by hypothesis. It has no global test.
logical : bool, default False
    Let later steps range only over hypotheses that can be true together, as with
    all pairs of arms. It never raises a p-value.
""",
    "resampling": """
n_resamples : int, optional
    The number of draws: by default 9,999, or fewer where "auto" meets a large
    problem. If there are no more patterns than this, each is used once. This and
    the options below are for resampling; a method that would ignore one refuses it.
rng : int or numpy.random.Generator, optional
    The seed. By default 0 under "auto", and otherwise a fresh one, which the result
    keeps as `seed`.
resamples : iterable of array_like or function, optional
    Your own draws for "bootstrap" or "permutation": each holds positions of rows, or
    of clusters in order of first appearance, counted from 0. For a permutation, also a
    function that gets a `numpy.random.Generator` and returns the treatment column of
    one fresh assignment, made as the real one was.
add_one : bool, default True
    Count the sample as a draw, so that no p-value is 0.
permute : str, optional
    Only for `combined_test`: the column of the fits' data to permute.
prepivot : int, optional
    The number of bootstrap samples inside each permutation, at least 19.
invert : bool, default False
    For a permutation of least squares: make each interval the constant effects that
    the test does not reject, on the same draws. Under "auto" it asks for a
    permutation.
subsample_size : int or function, optional
    The units in each draw of "subsample", or a function from n to that number. By
    default n ** 0.75, raised to four a stratum, and at most n / 2.
n_jobs : int, optional
    The joblib workers: -1 for all cores, 1 for none. By default, large least-squares
    runs share up to four threads. It never changes the result.
progress : bool, optional
    Show a bar. By default, on a terminal or in a notebook after two seconds.
""",
    "table": """
columns : list, dict or "brief", optional
    What to show, in order, such as "estimate", "std_err", "nobs", "pvalue",
    "step_down", "conf_int", "estimate_ci", "control_mean", "control_events",
    "treated_events", "relative", "mde", "joint_pvalue" and "qvalue". A dict also
    gives the headings. "brief" is the estimate, its simultaneous interval and the
    step-down p-value. A balance table takes [], for no tests.
layout : {"list", "wide", "balance"}, default "list"
    One row a hypothesis; outcomes down and arms across; or each arm's mean and
    standard deviation, then the differences.
total : bool, default False
    In a balance table, add a column for all the arms together.
median : list of str, optional
    In a balance table, the outcomes to show as a median with its quartiles.
digits : int or dict, optional
    Decimals of the estimates, or a dict of them by outcome or coefficient. By
    default they suit each standard error.
p_digits : int, default 3
    Decimals of the p-values; fewer where the draws allow no more.
stars : bool or sequence of float, default False
    Star the estimates by their step-down p-values, at 0.1, 0.05 and 0.01 or at the
    cut-offs given.
caption : str, optional
    The table's title.
labels : dict, optional
    Display names for outcomes, coefficients, arms, subgroups and variables. It may
    be a whole codebook.
notes : str or list of str, optional
    Paragraphs to put under the default note.
default_note : bool or "full", default True
    True states briefly what is estimated, the errors and the method. "full" gives
    the whole account, with every control and the seed, for a methods section.
foot : dict, optional
    Your own rows at the foot, such as ``{"District effects": ["No", "Yes"]}``: a
    cell for each result that stands side by side, or else for each column.
numbered : bool, default False
    Number the columns (1), (2) and so on.
label : str, optional
    The key for LaTeX's references.
environment : {"table", "longtable", "tabular"}, default "table"
    In LaTeX: a float, a table that breaks across pages, or a bare tabular.
""",
}
# A line with a name and a type, and the indented lines below it.
_ENTRY = re.compile(r"^(\w+) : .*(?:\n    .*)+", re.MULTILINE)


def documented(function: _F) -> _F:
    """Replace each line such as ``{test}`` in a docstring with that group's entries.

    Those that the function does not take, or describes itself, are left out.
    """
    if function.__doc__ is None:  # under python -OO
        return function
    text = inspect.cleandoc(function.__doc__)
    described = set(_ENTRY.findall(text))
    lacking = inspect.signature(function).parameters.keys() - described

    def entries(group: re.Match[str]) -> str:
        found = _ENTRY.finditer(_GROUPS[group[1]])
        return "\n".join(entry[0] for entry in found if entry[1] in lacking)

    function.__doc__ = re.sub(r"^\{(\w+)\}$", entries, text, flags=re.MULTILINE)
    return function
