"""Rows whose p-value is the larger of the draws' and of their pivot's own."""

import numpy as np

from mintest._core.options import Options
from mintest._null import margins
from mintest._null.problem import Problem
from mintest._pivots.pivot import own_references
from mintest._resampling.engines.batch import DrawBatch
from mintest._resampling.summaries import Arrays, Summariser


def apply_floors(
    kept: Arrays, problem: Problem, summarise: Summariser, options: Options
) -> None:
    """Lower the sample's statistics, in row 0, until they rank no higher than that."""
    family, plan, null_values = problem.family, problem.plan, problem.null_values
    df, sharp = own_references(problem.pivot, len(family))
    floored = ~np.isnan(df) & ~((null_values == sharp) & options.method.permutes)
    if not floored.any():
        return
    oriented = plan.oriented(problem.pivot.statistic(null_values))
    pvalues = margins.pvalues_of(oriented, plan.two_sided, np.nan_to_num(df, nan=1))
    observed, draws = kept["statistics"][0], kept["statistics"][1:]
    beyond = np.ceil(pvalues * (len(draws) + 1)).astype(np.intp) - bool(options.add_one)
    caps = np.full(len(family), np.inf)
    for row in np.flatnonzero(floored & (beyond > 0)):
        caps[row] = np.sort(draws[:, row])[-min(beyond[row], len(draws))]
    if (caps >= observed).all():
        return
    np.minimum(observed, caps, out=observed)
    signs = np.where(plan.two_sided, 1 - 2.0 * kept["negative"][0], plan.signs)
    if "effects" in kept:
        kept["effects"][0] = signs * observed * np.sqrt(kept["variances"][0])
    if "global" in kept:
        errors = family.std_err[None]
        lowered = DrawBatch(signs * observed * errors, errors**2, family.cov[None])
        kept["global"][0] = min(kept["global"][0], summarise(lowered)["global"][0])
