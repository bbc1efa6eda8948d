"""q-values: the smallest false discovery rate at which each hypothesis is rejected."""

import numpy as np
from statsmodels.stats.multitest import multipletests

from mintest._core.arrays import Floats
from mintest._core.messages import check_choice


def qvalues(pvalues: Floats, method: str) -> Floats:
    """Benjamini-Hochberg, Benjamini-Yekutieli or sharpened q-values, in input order."""
    check_choice("method", method, ["bh", "by", "sharpened"])
    rule = "fdr_by" if method == "by" else "fdr_bh"
    adjusted = multipletests(pvalues, method=rule)[1]
    return _sharpen(adjusted) if method == "sharpened" else adjusted


def _sharpen(bh: Floats) -> Floats:
    """Anderson's (2008) q-values, from the Benjamini-Hochberg (BH) ones.

    At level q, the two-stage procedure of Benjamini, Krieger and Yekutieli (2006) runs
    BH at t = q / (1 + q), counts its r rejections among the m hypotheses, and runs BH
    again at t m / (m - r). The first stage has r rejections once t reaches b(r), the
    r-th smallest BH value. So the smallest t that rejects a hypothesis of BH value b is

        min over r of max(b(r), b (m - r) / m).

    The first term rises with r and the second falls, so the minimum lies on one side or
    the other of their crossing, which a binary search finds.
    """
    m = len(bh)
    first_stage = np.sort(bh)
    second_stage = first_stage[:-1] * m / np.arange(m - 1, 0, -1)  # infinite at r = m
    r = np.searchsorted(second_stage, bh)  # the last r before the crossing
    t = np.minimum(first_stage[r], bh * (m - r) / m)
    t = np.minimum(t, 0.5)  # caps q at 1
    return t / (1 - t)
