"""The adapter for pyfixest, which keeps what it needs in private attributes."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats, Ints
from mintest._core.facts import CovType
from mintest._core.tolerances import AS_PRINTED
from mintest._inputs.fits.adapters.terms import labels_of, terms_of
from mintest._inputs.fits.coefficients import Coefficients
from mintest._inputs.fits.estimability import projected
from mintest._inputs.fits.interface import (
    INTERCEPTS,
    Equation,
    Fit,
    Instrumented,
    LeastSquares,
    Observations,
    Rows,
    Sandwich,
    Scores,
    changed_by_dropping,
    check_not_exact,
    count_clusters,
    not_converged,
)
from mintest._inputs.fits.witnesses import as_numbers

_WITH_ROWS = ("Feols", "Feiv", "Fepois", "Felogit", "Feprobit", "Fegaussian")
_KINDS = {
    "iid": "classical",
    "hetero": "HC1",
    "HC1": "HC1",
    "HC2": "HC2",
    "HC3": "HC3",
    "CRV1": "CR1",
}
_RATIOS = {"fepois": "rate ratio", "feglm-logit": "odds ratio"}


def read_fixest_multi(multi: Any) -> list[tuple[str, Fit]]:
    """Each fit under its outcome or, if outcomes repeat, pyfixest's name for it."""
    results = multi.all_fitted_models
    fits = [read_fixest(r, getattr(multi, "_data", None)) for r in results.values()]
    outcomes = [fit.outcome for fit in fits]
    names = outcomes if len(set(outcomes)) == len(fits) else results
    return list(zip(names, fits, strict=True))


def read_fixest(result: Any, unsplit: pd.DataFrame | None = None) -> Fit:
    """`unsplit` is the whole data of a fit that was made with `split`."""
    outcome = str(result._depvar)
    if result._lean:
        raise ValueError(
            f"The fit of {outcome!r} was made with lean=True, which deletes its scores "
            "and rows. Fit it again with lean=False."
        )
    if len(result._X) > len(result._Y_untransformed):
        raise ValueError(
            f"The fit of {outcome!r} has changed by update(inplace=True), which leaves "
            "its covariance as it was. Fit it again, on all the rows."
        )
    names = [str(name) for name in result._coefnames]
    spec = result._model_spec["second_stage"].rhs
    default = [i for i, name in enumerate(names) if name not in INTERCEPTS]
    clusters = ()
    if result._is_clustered:  # a third column holds the intersection of two
        clusters = tuple(v.to_numpy() for _, v in result._cluster_df.items())[:2]
    n_clusters = count_clusters(clusters)
    likelihood = result._method.startswith(("fepois", "feglm"))
    return Fit(
        outcome=outcome,
        coefficients=Coefficients(
            names, default, terms_of(spec, names), labels_of(spec, names)
        ),
        params=np.asarray(result._beta_hat, dtype=float).ravel(),
        cov=np.asarray(result._vcov, dtype=float),
        df=np.inf if likelihood else float(getattr(result, "_df_t", np.inf)),
        nobs=float(result._N),
        covariance=CovType(result._vcov_type_detail, n_clusters, len(clusters) == 2),
        observations=_observations(result, clusters, spec, unsplit),
        n_clusters=n_clusters,
        n_dropped=_count_dropped(result),
        sandwich=_sandwich(result, clusters) if names else None,
        instrumented=(_instrumented(result, clusters),) if result._is_iv else (),
        warnings=tuple(_pitfalls(result)) if likelihood else (),
        caveats=_caveats(result, spec),
        ratio=_RATIOS.get(result._method),
        cluster_names=tuple(result._clustervar) if clusters else (),
        absorbed=tuple(re.findall(r"[^+\s]+", result._fixef or "")),
    )


def _pitfalls(result: Any) -> Iterator[str]:
    outcome = str(result._depvar)
    if not result.convergence:
        yield not_converged(outcome)
    if result._method == "feglm-gaussian" and np.allclose(
        result._vcov, result._bread * np.max(result._ssc), atol=0
    ):
        yield (
            "With vcov='iid', pyfixest's Gaussian feglm takes the errors' variance to "
            f"be 1, so the standard errors of {outcome!r} are wrong unless it is. Use "
            "feols, or a robust vcov."
        )


def _sandwich(result: Any, clusters: tuple[Any, ...]) -> Sandwich:
    regressors = np.asarray(result._X, dtype=float).T
    if result._is_iv:
        regressors = projected(regressors, np.asarray(result._Z, dtype=float).T)
    root_weights = np.sqrt(np.ravel(result._weights).astype(float))
    effects = tuple(pd.factorize(codes)[0] for codes in _fixed_effects(result))
    equation = Equation(np.arange(len(regressors)), regressors, root_weights, effects)
    detail, clusters = result._vcov_type_detail, clusters or _unrecorded_units(result)
    copies = result._has_weights and result._weights_type == "fweights" and not clusters
    unbiased = copies or detail in ("HC2", "HC3", "CRV3")
    correction = np.inf if unbiased else float(np.max(result._ssc, initial=1))
    return Sandwich((equation,), clusters, correction, detail not in ("iid", "nid"))


def _unrecorded_units(result: Any) -> tuple[Any, ...]:
    """Driscoll-Kraay sums by period, and did2s by clusters that it only counts."""
    data = getattr(result, "_data", pd.DataFrame())
    names = []
    if result._vcov_type_detail == "DK":
        names = [name for name in data if name == result._time_id]
    elif result._method == "did2s":
        names = [name for name in data if data[name].nunique() == np.min(result._G)]
    codes = [pd.factorize(data[name])[0] for name in names]
    certain = all(np.array_equal(other, codes[0]) for other in codes)
    return tuple(codes[:1]) if certain and len(data) == len(result._X) else ()


def _caveats(result: Any, spec: Any) -> dict[int, str]:
    """A collinear column is dropped, and its effect falls to those that it repeats."""
    dropped = [str(name) for name in getattr(result, "_collin_vars", None) or []]
    names = [str(name) for name in result._coefnames]
    if not (dropped and names):
        return {}
    swept = getattr(result, "_Xd", None)
    if isinstance(swept, pd.DataFrame):
        kept, collinear = swept[names].to_numpy(float), swept[dropped].to_numpy(float)
        lengths = np.linalg.norm(kept, axis=0)
        parts = np.abs(np.linalg.lstsq(kept / lengths, collinear, rcond=None)[0])
        # Of a column that the fixed effects absorb whole, only rounding error is left.
        repeats = parts > AS_PRINTED * np.maximum(np.linalg.norm(collinear, axis=0), 1)
    else:  # a likelihood fit keeps no such columns, so suspect the rest of the term
        columns = [*names, *dropped]
        together = np.zeros((len(columns), len(columns)), dtype=bool)
        for term in terms_of(spec, columns).values():
            together[np.ix_(term, term)] = True
        repeats = together[: len(names), len(names) :]
    return {
        i: changed_by_dropping(str(result._depvar), name, list(compress(dropped, row)))
        for i, (name, row) in enumerate(zip(names, repeats, strict=True))
        if row.any()
    }


def _count_dropped(result: Any) -> int:
    """Missing rows and singletons, and the rows dropped for separation."""
    return len(result._na_index) + int(result.n_separation_na)


def _observations(
    result: Any, clusters: tuple[Any, ...], spec: Any, unsplit: pd.DataFrame | None
) -> Observations | str:
    # did2s gives a Feols whose covariance also allows for its first stage.
    plain = result._method.startswith(("feols", "fepois", "feglm"))
    if not (plain and type(result).__name__ in _WITH_ROWS):
        return (
            "of pyfixest's models only feols, fepois and feglm, without compression, "
            "give their influence row by row"
        )
    if not result._coefnames:
        return "it has no coefficients"
    sandwich = _KINDS.get(result._vcov_type_detail)
    if sandwich is None:
        return (
            f"vcov={result._vcov_type_detail!r} is not supported; use iid, hetero, "
            "HC2, HC3 or CRV1"
        )
    if len(clusters) == 2 and np.ptp(np.abs(result._ssc)) == 0:
        sandwich = (
            "CR0"  # all three terms have one factor, which the correlations ignore
        )
    model = _model(result, clustered=bool(clusters))
    why_not_refit = None
    if isinstance(model, Scores):
        why_not_refit = "it is a pyfixest fit other than plain least squares"
    elif model.fixed_effects:
        why_not_refit = "pyfixest has swept out its fixed effects"
    return Observations(
        model=model,
        rows=_rows(result, spec, unsplit),
        cov_type=sandwich,
        clusters=clusters,
        why_not_refit=why_not_refit,
    )


def _repeats(result: Any, clustered: bool) -> Floats | None:
    if result._has_weights and result._weights_type == "fweights" and not clustered:
        return np.ravel(result._weights_df).astype(float)
    return None


def _instrumented(result: Any, clusters: tuple[Any, ...]) -> Instrumented:
    return Instrumented(
        positions=np.arange(len(result._coefnames)),
        regressors=np.asarray(result._X, dtype=float).T,
        instruments=np.asarray(result._Z, dtype=float).T,
        residuals=np.ravel(result._u_hat),
        robust=result._vcov_type_detail != "iid",
        clusters=clusters or _unrecorded_units(result),
        repeats=_repeats(result, bool(clusters)),
        reported_cov="same" if result._vcov_type_detail in _KINDS else "similar",
    )


def _model(result: Any, clustered: bool) -> LeastSquares | Scores:
    repeats = _repeats(result, clustered)
    # A likelihood fit keeps those of its last weighted regression.
    root_weights = np.sqrt(np.ravel(result._weights).astype(float))
    regression = LeastSquares(
        np.asarray(result._X, dtype=float).T,
        result._u_hat,
        root_weights,
        tuple(pd.factorize(codes)[0] for codes in _fixed_effects(result)),
    )
    if result._method == "feols":
        values = np.ravel(result._Y_untransformed) * root_weights
        check_not_exact(result._depvar, result._u_hat, values)
        if not result._is_iv and repeats is None:
            return regression
    scores = result._scores.T
    if result._is_iv:
        scores = result._tXZ @ result._tZZinv @ scores
    # Fixed effects shrink the scores, and the score bootstrap cannot fit them again.
    shrinkage = 1 - float(result._df_k - result._k) / float(result._N)
    enlarged = shrinkage**-0.5
    return Scores(
        result._bread @ scores * enlarged,
        repeats=repeats,
        enlarged=enlarged,
        working=regression if clustered and not result._is_iv else None,
    )


def _fixed_effects(result: Any) -> list[Ints]:
    return list(np.asarray(result._fe).T) if result._has_fixef else []


def _rows(result: Any, spec: Any, unsplit: pd.DataFrame | None) -> Rows:
    """pyfixest resets the index, so its labels are positions in the data."""
    positions = np.setdiff1d(result._Y_untransformed.index, result.na_index)
    n_given = len(positions) + _count_dropped(result)
    rows = Rows(positions, n_given, None, _witnesses(result, spec))
    outcome = np.ravel(result._Y_untransformed.loc[positions])
    rows = replace(rows, outcomes={str(result._depvar): outcome})
    if len(getattr(result, "_data", ())) == len(positions):
        rows = replace(rows, source=(result._data, np.arange(len(positions))))
    if result._sample_split_var is None:
        return rows
    if unsplit is not None:
        groups, value = unsplit[result._sample_split_var], result._sample_split_value
        # fsplit adds a fit to all rows, whose value is a sentinel.
        whole = not pd.api.types.is_scalar(value)
        members = groups.notna() if whole else groups.isin([value])
        within = np.flatnonzero(members)
        if len(within) == n_given:
            return replace(rows, positions=within[positions], n_given=len(groups))
    return replace(
        rows,
        why_not_align="it was made with split or fsplit, and counts its rows within "
        "the subgroup. Pass the whole FixestMulti, not its fits one by one",
    )


def _witnesses(result: Any, spec: Any) -> dict[str, Floats]:
    """Columns that must agree wherever two fits share a row; swept ones need not."""
    if not result._has_fixef and result._method == "feols":
        return {str(name): v.to_numpy(float) for name, v in result._Xd.items()}
    data = getattr(result, "_data", None)
    if data is None and result._sample_split_var is not None:
        return {}  # each subgroup numbers its fixed effects afresh
    if data is None:  # store_data=False
        names = [
            f"fixed effect {name.strip()}" for name in (result._fixef or "").split("+")
        ]
        return dict(zip(names, np.array(_fixed_effects(result), float), strict=False))
    variables = {str(variable) for variable in spec.variables}
    return {str(name): as_numbers(v) for name, v in data.items() if name in variables}
