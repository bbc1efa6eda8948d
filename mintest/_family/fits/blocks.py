"""From fits and their restrictions to one sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mintest._common import Floats, Ints
from mintest._family.algebra import orthonormalise
from mintest._family.design import Design
from mintest._family.fits.alignment import (
    align_clusters,
    align_rows,
    common_lag_weights,
)
from mintest._family.fits.fit import Fit, Observations
from mintest._family.fits.reassignment import Regressors, read_treatment
from mintest._family.hypotheses import Restrictions
from mintest._family.sample import LinearBlock, Refit, Sample, ScoreBlock, Treated


@dataclass(frozen=True)
class Tested:
    """A fit and what is asked of it."""

    fit: Fit
    restrictions: Restrictions
    positions: Ints  # in the family


def sample_of_fits(
    tested: Mapping[str, Tested], small_sample: bool, permute: str | None
) -> Sample:
    """Every fit must have its observations."""
    observed = {
        name: item.fit.observations
        for name, item in tested.items()
        if isinstance(item.fit.observations, Observations)
    }
    lag_weights = common_lag_weights(observed)
    places, size = align_rows(
        {name: data.rows for name, data in observed.items()}, lag_weights is not None
    )
    clusters = [*align_clusters(observed, places, size), None, None]
    arms, regressors = None, [None] * len(places)
    if permute is not None:
        arms, regressors = read_treatment(observed, places, size, permute)  # type: ignore[assignment]

    blocks: list[LinearBlock | ScoreBlock] = []
    sources: list[tuple[Observations, Restrictions]] = []
    for (name, item), rows, follow in zip(
        tested.items(), places, regressors, strict=True
    ):
        data = observed[name]
        if small_sample:
            data = _with_small_sample_kind(name, data)
        twin = _twin(data, item.restrictions, rows, blocks, sources)
        design = None if twin is None else blocks[twin].design  # type: ignore[union-attr]
        block = _block(name, item, data, rows, clusters[0], follow, design)
        if twin is None:
            blocks.append(block)
            sources.append((data, item.restrictions))
        else:
            blocks[twin] = _merged(blocks[twin], block)  # type: ignore[arg-type]
    return Sample(
        tuple(blocks),
        n_rows=size,
        clusters=clusters[0],
        second_clusters=clusters[1],
        lag_weights=lag_weights,
        arms=arms,
        treatment=permute,
        portable=not any(follow and follow.rebuild for follow in regressors),
    )


def _with_small_sample_kind(name: str, data: Observations) -> Observations:
    if data.regressors is None or data.absorbed:
        fault = "is not a least-squares fit with all its regressors in view"
    elif len(data.clusters) > 1 or data.lag_weights is not None:
        fault = "has a HAC or two-way covariance"
    else:
        return replace(data, kind="CR2" if data.clusters else "HC2")
    raise ValueError(
        f"small_sample=True means HC2 or CR2, but the fit of {name!r} {fault}. Leave "
        "small_sample out; with rows or one-way clusters, method='wild' also helps."
    )


def _twin(
    data: Observations,
    restrictions: Restrictions,
    rows: Ints,
    blocks: list[LinearBlock | ScoreBlock],
    sources: list[tuple[Observations, Restrictions]],
) -> int | None:
    """The earlier block, if any, that differs from this fit only in its outcome."""
    for number, (block, (other, asked)) in enumerate(zip(blocks, sources, strict=True)):
        if (
            data.regressors is not None
            and other.regressors is not None
            and (data.kind, data.why_not_refit) == (other.kind, other.why_not_refit)
            and np.array_equal(restrictions.matrix, asked.matrix)
            and np.array_equal(rows, block.rows)
            and np.array_equal(data.regressors, other.regressors)
        ):
            return number
    return None


def _merged(first: LinearBlock, second: LinearBlock) -> LinearBlock:
    treated = first.treated
    if treated and second.treated:
        coefficients = np.vstack([treated.coefficients, second.treated.coefficients])
        treated = replace(treated, coefficients=coefficients)
    stacked = {
        name: np.vstack([getattr(first, name), getattr(second, name)])
        for name in ("positions", "estimates", "null_values", "residuals")
    }
    return replace(first, treated=treated, **stacked)


def _block(
    name: str,
    item: Tested,
    data: Observations,
    rows: Ints,
    clusters: Ints | None,
    follow: Regressors | None,
    design: Design | None,
) -> LinearBlock | ScoreBlock:
    matrix, params = item.restrictions.matrix, item.fit.params
    common: dict[str, Any] = {
        "rows": rows,
        "clusters": None if clusters is None else clusters[rows],
        "positions": item.positions[None],
        "estimates": (matrix @ params)[None],
        "null_values": item.restrictions.values[None],
        "kind": data.kind,
        "why_not_refit": data.why_not_refit
        and f"the fit of {name!r}: {data.why_not_refit}",
    }
    if follow is not None:
        _check_permutation_moves(name, item, follow, linear=data.regressors is not None)
        # Fold each parameter onto its regressor, as a multinomial model has several.
        onto = np.equal.outer(item.fit.regressor_of, np.flatnonzero(follow.moving))
        common["compared"] = follow.compared(matrix @ onto)
    if data.regressors is None or data.residuals is None:
        assert data.influence is not None
        return ScoreBlock(
            **common,
            influence=matrix @ data.influence,
            n_columns=len(params),
            refit=data.refit and partial(_restricted_refit, data.refit, matrix, follow),
        )

    if design is None:
        basis, mixing = orthonormalise(data.regressors)
        design = Design(basis, matrix @ mixing.T, None, len(params))
    treated = None
    if follow is not None:
        treated = Treated(
            columns=partial(_whitened, follow, data.root_weights),
            rowwise=follow.tables is not None,
            controls=orthonormalise(data.regressors[~follow.moving])[0],
            restrictions=matrix[:, follow.moving],
            coefficients=params[None, follow.moving],
        )
    return LinearBlock(
        **common,
        design=design,
        residuals=data.residuals[None],
        treated=treated,
    )


def _whitened(follow: Regressors, root_weights: Floats | float, arms: Ints) -> Floats:
    return follow.moved(arms) * root_weights


def _restricted_refit(
    refit: Callable[[Ints, Floats | None], Refit | None],
    matrix: Floats,
    follow: Regressors | None,
    rows: Ints,
    arms: Ints | None,
) -> Refit | None:
    result = refit(rows, None if arms is None or follow is None else follow.whole(arms))
    if result is None:
        return None
    own_cov = None if result.own_cov is None else matrix @ result.own_cov @ matrix.T
    return Refit(matrix @ result.estimates, matrix @ result.influence, own_cov)


def _check_permutation_moves(
    name: str, item: Tested, follow: Regressors, linear: bool
) -> None:
    restrictions = item.restrictions
    if not linear and restrictions.values.any():
        raise ValueError(
            f"A permutation can test only zero effects in the fit of {name!r}, which "
            "is not least squares. Use method='bootstrap' or 'wild'."
        )
    # A parameter that belongs to no regressor has -1, and does not move.
    moving = np.append(follow.moving, False)[item.fit.regressor_of]
    fixed = restrictions.matrix[:, ~moving].any(axis=1)
    if fixed.any():
        raise ValueError(
            f"{restrictions.labels[fixed.argmax()].name!r} in the fit of {name!r} does "
            "not depend on the permuted column, so a permutation cannot test it. Name "
            "only the treatment's terms in hypotheses, or use method='wild'."
        )
