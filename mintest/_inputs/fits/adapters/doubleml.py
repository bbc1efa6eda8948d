"""The adapter for DoubleML's fitted models."""

import re
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd

from mintest._core.algebra import divide, orthonormalise, sum_by
from mintest._core.arrays import Floats
from mintest._core.facts import CovType
from mintest._inputs.fits.adapters.terms import terms_in_names
from mintest._inputs.fits.coefficients import Coefficients
from mintest._inputs.fits.interface import (
    Equation,
    Fit,
    Instrumented,
    Observations,
    Rows,
    Sandwich,
    Scores,
    count_clusters,
)

_WITH_INSTRUMENTS = ("DoubleMLPLIV", "DoubleMLIIVM")


def read_doubleml(model: Any) -> Fit:
    data, framework = model._dml_data, model.framework
    if framework is None:
        raise TypeError(
            f"A {type(model).__name__} has no estimates. Call .fit() first."
        )
    # Potential outcomes and quantile effects come several to a treatment.
    whole = hasattr(model, "psi")
    # The data may since have been set up for another model; the framework is its own.
    if whole:
        names = [str(name) for name in framework.treatment_names]
    else:
        names = [f"{data.d_cols[0]}[{name}]" for name in model.summary.index]
    clusters: tuple[Any, ...] = ()
    if framework.is_cluster_data:
        clusters = tuple(framework.cluster_dict["cluster_vars"].T)
    influence = _influence(framework, len(clusters) == 1)
    # As DoubleML does, two dimensions are added without taking off their overlap.
    totals = [sum_by(influence, pd.factorize(c)[0], len(set(c))) for c in clusters]
    cov = sum(part @ part.T for part in totals or [influence])
    # The draws and the joint covariance must have the model's own standard errors.
    scale = divide(np.asarray(model.se, dtype=float), np.sqrt(np.diag(cov)))
    observations: Observations | str = Observations(
        model=Scores(influence * scale[:, None]),
        rows=_rows(data),
        cov_type="CR0" if clusters else "HC0",
        clusters=clusters,
        overlap_twice=len(clusters) == 2,
        why_not_refit="it is a DoubleML model, whose learners are not trained again",
    )
    sandwich = None
    if hasattr(data, "id_col"):
        observations = "DoubleML rearranges the rows of a DoubleMLPanelData"
    elif whole:
        sandwich = _sandwich(data, names, clusters)
    n_clusters = count_clusters(clusters)
    words = "cross-fitted" + f" {model.n_rep} times" * (model.n_rep > 1)
    return Fit(
        outcome=_outcome(model),
        coefficients=Coefficients(names, range(len(names)), terms_in_names(names)),
        params=np.array(model.coef, dtype=float),
        cov=cov * np.outer(scale, scale),
        df=np.inf,
        nobs=float(influence.shape[1]),
        covariance=CovType(
            f"{'cluster' if clusters else 'HC0'} ({words})",
            n_clusters,
            len(clusters) == 2,
        ),
        observations=observations,
        n_clusters=n_clusters,
        sandwich=sandwich,
        instrumented=tuple(_instrumented(model, clusters)),
    )


def _influence(framework: Any, one_way: bool) -> Floats:
    """Up to a factor for each estimate, and averaged over the sample splits."""
    scores = -framework.scaled_psi * _fold_weights(framework, one_way)[:, None]
    # The score of a quantile jumps, so it does not quite sum to zero.
    return (scores - scores.mean(axis=0)).mean(axis=2).T


def _fold_weights(framework: Any, one_way: bool) -> Floats:
    """(rows, splits). Each fold counts equally, however many clusters it has."""
    weights = np.ones(framework.scaled_psi.shape[::2])
    if one_way:
        folds = framework.cluster_dict
        for split, by_row in enumerate(folds["smpls"]):
            by_cluster = folds["smpls_cluster"][split]
            for (_, rows), (_, held_out) in zip(by_row, by_cluster, strict=True):
                weights[rows, split] /= len(held_out[0])
    return weights


def _instrumented(model: Any, clusters: tuple[Any, ...]) -> Iterator[Instrumented]:
    model_class, data = type(model).__name__, model._dml_data
    if data.z_cols is None or (
        model_class not in _WITH_INSTRUMENTS and model.score != "LPQ"
    ):
        return
    weights = _fold_weights(model.framework, len(clusters) == 1)
    several = model_class == "DoubleMLPLIV" and data.n_instr > 1 and not model.partialZ
    exact = model.n_rep == 1 and len(clusters) < 2
    reported_cov: Literal["same", "similar", "wrong"]
    for i in range(len(model.coef)):
        if several or model.score == "LPQ":
            treatment, instruments, residuals = _partialled(model, i)
            reported_cov = "wrong"
        else:
            # A score a * coef + b is that of a regression of b on -a, with a constant
            # as the instrument.
            treatment, residuals = (
                (part[:, :, i] * weights).mean(axis=1)
                for part in (-model.psi_deriv, model.psi)
            )
            instruments = np.ones((1, len(weights)))
            reported_cov = "same" if exact else "similar"
        yield Instrumented(
            positions=np.array([i]),
            regressors=treatment[None],
            instruments=instruments,
            residuals=residuals,
            clusters=clusters,
            reported_cov=reported_cov,
        )


def _partialled(model: Any, i: int) -> tuple[Floats, Floats, Floats]:
    """A treatment, the instruments and the errors, less what the controls predict:
    by the model's learners if it kept their predictions, or else linearly."""
    data, learnt = model._dml_data, getattr(model, "predictions", None) or {}
    name = data.d_cols[min(i, len(data.d_cols) - 1)]
    series = data.data[[data.y_col, name, *data.z_cols]].to_numpy(float).T
    learners = ["ml_l", "ml_r", *(f"ml_m_{z}" for z in data.z_cols)]
    if all(learner in learnt for learner in learners):
        series = series - [learnt[learner][:, 0, i] for learner in learners]
        controls = np.empty((0, series.shape[1]))
    else:
        controls = data.data[data.x_cols].dropna(axis=1).to_numpy(float).T
        controls = controls[: series.shape[1] // 10]
    basis = orthonormalise(np.vstack([np.ones(series.shape[1]), controls]))[0]
    series = series - series @ basis.T @ basis
    return series[1], series[2:], series[0] - model.coef[i] * series[1]


def _columns(data: Any) -> pd.DataFrame:
    """The controls and treatments as they were fitted; the user's frame can change."""
    return pd.concat([data._X, data._d], axis=1).select_dtypes(["number", "bool"])


def _outcome(model: Any) -> str:
    """The column that the first learner predicted, if y_col has been set anew."""
    data, targets = model._dml_data, getattr(model, "nuisance_targets", None) or {}
    for target in list(targets.values())[:1]:
        known = np.isfinite(target[:, 0, 0])
        if known.any() and len(known) == len(data.data):
            for name in [data.y_col, *data.data.columns.difference(data.d_cols)]:
                if np.array_equal(data.data[name][known], target[known, 0, 0]):
                    return str(name)
    return str(data.y_col)


def _rows(data: Any) -> Rows:
    columns, size = _columns(data), len(data.y)
    # from_arrays makes up the labels, and these names, which a frame can have too.
    made_up = columns.index.equals(pd.RangeIndex(size)) and all(
        re.fullmatch(r"y|X\d+|(d|z|cluster_var)\d*|[ts]", str(name))
        for name in data.data
    )
    rows = Rows(
        positions=np.arange(size),
        n_given=size,
        labels=columns.index,
        regressors={
            str(n): v.to_numpy(float, na_value=np.nan) for n, v in columns.items()
        },
        named=not made_up,
        source=(data.data, np.arange(size)) if len(data.data) == size else None,
    )
    return rows.unlabelled() if made_up else rows


def _sandwich(data: Any, names: list[str], clusters: tuple[Any, ...]) -> Sandwich:
    """The treatments alone, which show an effect that rests on very few units."""
    columns, ones = _columns(data), np.ones(len(data.y))
    equations = tuple(
        Equation(np.array([i]), np.array([columns[name].to_numpy(float), ones]), ones)
        for i, name in enumerate(names)
        if name in columns
    )
    return Sandwich(equations, clusters, 1.0, in_use=True)
