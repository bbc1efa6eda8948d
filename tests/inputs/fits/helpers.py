"""What the tests of fits share."""

import warnings

import mintest


def said(fits, hypotheses=None, **options):
    """The result, and all of mintest's warnings in one string."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = mintest.combined_test(
            fits, hypotheses, **{"method": "bonferroni", **options}
        )
    ours = [str(w.message) for w in caught if w.category is mintest.MintestWarning]
    return result, " ".join(ours)


def frame_of(fits, hypotheses=None, **options):
    return said(fits, hypotheses, **options)[0].summary_frame()


def by(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
