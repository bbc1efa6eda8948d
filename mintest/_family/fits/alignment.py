"""Put the rows and clusters of several fits side by side, or refuse to guess."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mintest._common import Floats, Ints, listing
from mintest._family.fits.fit import Observations, Rows

_SAME_FRAME = (
    "Fit every model on one data frame with a unique index, and let statsmodels drop "
    "the missing rows"
)


def align_rows(fits: Mapping[str, Rows], ordered: bool) -> tuple[list[Ints], int]:
    """Each fit's rows as positions in a common sample, and the size of that sample.

    Where the fits were given the same data, the positions are that data's. `ordered`
    asks that they keep the order of every fit, as time series need.
    """
    rows = list(fits.values())
    if all(r.labels is not None for r in rows) and not _share_positions(rows):
        places, size = _by_label(fits)
    else:
        lengths = {name: r.n_given for name, r in fits.items() if r.n_given is not None}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                "The rows of the fits cannot be aligned: some have no labels, and "
                f"their data differ in length ({lengths}). {_SAME_FRAME}."
            )
        places = [r.positions for r in rows]
        size = max([*lengths.values(), *(int(p.max()) + 1 for p in places)])
    if ordered and any((np.diff(place) < 0).any() for place in places):
        raise ValueError(
            "The fits hold their rows in different orders, so no HAC covariance can "
            f"join them. {_SAME_FRAME}."
        )
    _check_regressors_agree(fits, places, size)
    return places, size


def _share_positions(rows: list[Rows]) -> bool:
    """Whether the labels show that all the fits were given the same rows."""
    first: Any = rows[0].labels
    if len({r.n_given for r in rows}) > 1:
        return False
    if all(
        first.equals(r.labels) and np.array_equal(r.positions, rows[0].positions)
        for r in rows
    ):
        return True
    codes = pd.factorize(first.append([r.labels for r in rows[1:]]))[0]
    positions = np.concatenate([r.positions for r in rows])
    pairs = np.unique(codes.astype(np.int64) * (positions.max() + 1) + positions)
    return len(pairs) == codes.max() + 1 == len(np.unique(positions))


def _by_label(fits: Mapping[str, Rows]) -> tuple[list[Ints], int]:
    indexes: list[Any] = [rows.labels for rows in fits.values()]
    if all(indexes[0].equals(index) for index in indexes):
        return [np.arange(len(indexes[0]))] * len(indexes), len(indexes[0])
    for name, index in zip(fits, indexes, strict=True):
        if not index.is_unique:
            raise ValueError(
                f"The rows of {name!r} cannot be aligned with the other fits: the index "
                f"has duplicate labels, such as {listing(index[index.duplicated()][:3])}. "
                "Call reset_index(drop=True) on the full data before fitting."
            )
    if len({pd.api.types.is_numeric_dtype(index) for index in indexes}) > 1:
        raise ValueError(
            f"The rows of the fits {listing(fits)} cannot be aligned: some are labelled "
            f"by numbers and some are not. {_SAME_FRAME}."
        )
    longest = max(indexes, key=len)
    union = longest.append(indexes).unique()
    if all(index.is_monotonic_increasing for index in indexes):
        union = union.sort_values()
    return [union.get_indexer(index) for index in indexes], len(union)


def _check_regressors_agree(
    fits: Mapping[str, Rows], places: list[Ints], size: int
) -> None:
    """A reset index aligns without complaint; only the data can give it away."""
    if len(fits) == 1:
        return
    seen: dict[str, Floats] = {}
    for (name, rows), place in zip(fits.items(), places, strict=True):
        agree, differ = [], []
        for column, values in rows.regressors.items():
            known = seen.setdefault(column, np.full(size, np.nan))
            earlier = known[place]
            shared = ~np.isnan(earlier)
            old, new = earlier[shared], np.asarray(values, dtype=float)[shared]
            known[place] = np.where(shared, earlier, values)
            if not len(old) or np.ptp(old) == np.ptp(new) == 0 == old[0] - new[0]:
                continue
            if np.array_equal(old, new) or np.allclose(old, new, rtol=1e-6, atol=0):
                agree.append(column)
            elif rows.named or np.array_equal(np.sort(old), np.sort(new)):
                differ.append(column)
        if differ and not agree:
            raise ValueError(
                f"The rows of {name!r} cannot be aligned with the earlier fits: "
                f"{listing(differ)} differs in rows with the same label, as happens "
                f"when the index is reset after dropping rows. {_SAME_FRAME}."
            )


def align_clusters(
    fits: Mapping[str, Observations], places: list[Ints], size: int
) -> list[Ints]:
    """Each row's cluster in each dimension, numbered by first appearance."""
    dimensions = {name: len(fit.clusters) for name, fit in fits.items()}
    if len(set(dimensions.values())) > 1:
        raise _clustered_differently(
            max(fits, key=dimensions.__getitem__), min(fits, key=dimensions.__getitem__)
        )
    return [
        _align_labels({n: f.clusters[d] for n, f in fits.items()}, places, size)
        for d in range(max(dimensions.values()))
    ]


def common_lag_weights(fits: Mapping[str, Observations]) -> Floats | None:
    (first, fit), *others = fits.items()
    for name, other in others:
        if not np.array_equal(fit.lag_weights, other.lag_weights):  # type: ignore[arg-type]
            raise ValueError(
                f"The fits of {first!r} and {name!r} allow for different serial "
                "correlation. Give all fits the same HAC lags and kernel, or none."
            )
    return fit.lag_weights


def _clustered_differently(first: str, second: str) -> ValueError:
    return ValueError(
        f"The fits of {first!r} and {second!r} are clustered differently. Cluster "
        "every fit on the same column, with its labels in the order of the fit's rows."
    )


def _align_labels(labels: Mapping[str, Any], places: list[Ints], size: int) -> Ints:
    coded = [pd.factorize(values) for values in labels.values()]
    names = np.concatenate([np.asarray(levels, dtype=object) for _, levels in coded])
    starts = np.cumsum([0, *(len(levels) for _, levels in coded)])
    nodes = [codes + start for (codes, _), start in zip(coded, starts, strict=False)]
    holder = np.full(size, -1)
    for node, place in zip(nodes, places, strict=True):
        holder[place] = np.where(holder[place] < 0, node, holder[place])
    own, other = np.concatenate(nodes), holder[np.concatenate(places)]

    cluster = pd.factorize(names)[0]
    if (cluster[own] != cluster[other]).any():
        # The fits name their clusters differently; shared rows show which are the same.
        links = sparse.coo_matrix((np.ones(len(own)), (own, other)), (len(names),) * 2)
        cluster = connected_components(links, directed=False)[1]
        _check_links(list(labels), np.split(cluster, starts[1:-1]))
    clusters = np.full(size, -1)
    clusters[holder >= 0] = pd.factorize(cluster[holder[holder >= 0]])[0]
    return clusters


def _check_links(names: list[str], clusters: list[Ints]) -> None:
    for name, own in zip(names, clusters, strict=True):
        rival = names[name == names[0]]
        if len(np.unique(own)) < len(own):
            raise _clustered_differently(name, rival)
        # If each has a cluster that the other lacks, those two could be one.
        for rival, other in zip(names, clusters, strict=True):
            if len(np.setdiff1d(own, other)) and len(np.setdiff1d(other, own)):
                raise _clustered_differently(name, rival)
