"""Put the rows and clusters of several fits side by side, or refuse to guess."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mintest._core.arrays import Floats, Ints
from mintest._core.messages import listing
from mintest._core.tolerances import ITERATED
from mintest._inputs.fits.interface import Observations, Rows, Scores

_SAME_FRAME = (
    "Fit every model on one data frame with a unique index, and let the model drop "
    "the missing rows"
)


class CannotJoin(ValueError):
    """The fits have no joint covariance to trust, though each has its own."""


def align_rows(fits: Mapping[str, Rows], ordered: bool) -> tuple[list[Ints], int]:
    """Each fit's rows as positions in a common sample, and the size of that sample.

    Where the fits were given the same data, the positions are that data's. `ordered`
    asks that they keep the order of every fit, as time series need.
    """
    for name, rows in fits.items():
        if rows.why_not_align and len(fits) > 1:
            raise CannotJoin(
                f"The rows of {name!r} cannot be aligned: {rows.why_not_align}."
            )
    labelled = [rows for rows in fits.values() if rows.labels is not None]
    if not labelled or _share_positions(labelled):
        places, size = _by_position(fits)
    elif len(labelled) == len(fits):
        places, size = _by_label(fits)
    else:
        raise CannotJoin(
            "The rows of the fits cannot be aligned: some have no labels, and the "
            f"others were given different rows. {_SAME_FRAME}."
        )
    if ordered and any((np.diff(place) < 0).any() for place in places):
        raise CannotJoin(
            "The fits hold their rows in different orders, so no HAC covariance can "
            f"join them. {_SAME_FRAME}."
        )
    if len(fits) > 1:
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


def _by_position(fits: Mapping[str, Rows]) -> tuple[list[Ints], int]:
    lengths = {name: rows.n_given for name, rows in fits.items()}
    if len(set(lengths.values())) > 1:
        raise CannotJoin(
            "The rows of the fits cannot be aligned: some have no labels, and their "
            f"data differ in length ({lengths}). {_SAME_FRAME}."
        )
    return [rows.positions for rows in fits.values()], max(lengths.values())


def _by_label(fits: Mapping[str, Rows]) -> tuple[list[Ints], int]:
    indexes: list[Any] = [rows.labels for rows in fits.values()]
    # Equal labels that repeat can hide that each fit dropped a different row.
    dropped = {
        tuple(r.positions) for r in fits.values() if len(r.positions) < r.n_given
    }
    if len(dropped) < 2 and all(indexes[0].equals(index) for index in indexes):
        return [np.arange(len(indexes[0]))] * len(indexes), len(indexes[0])
    for name, index in zip(fits, indexes, strict=True):
        if not index.is_unique:
            raise CannotJoin(
                f"The rows of {name!r} cannot be aligned with the other fits: the "
                "index has duplicate labels, such as "
                f"{listing(index[index.duplicated()][:3])}. "
                "Call reset_index(drop=True) on the full data before fitting."
            )
    if len({_type_of_labels(index) for index in indexes}) > 1:
        raise CannotJoin(
            f"The rows of the fits {listing(fits)} cannot be aligned: their labels "
            f"differ in type, as in {listing(i[0] for i in indexes)}. {_SAME_FRAME}."
        )
    union = max(indexes, key=len).append(indexes).unique()
    if all(index.is_monotonic_increasing for index in indexes):
        union = union.sort_values()
    return [union.get_indexer(index) for index in indexes], len(union)


def _type_of_labels(index: pd.Index) -> tuple[str, ...]:
    levels = [np.asarray(index.get_level_values(i)) for i in range(index.nlevels)]
    return tuple(
        pd.api.types.infer_dtype(level).replace("floating", "integer")
        for level in levels
    )


def _check_regressors_agree(
    fits: Mapping[str, Rows], places: list[Ints], size: int
) -> None:
    """A reset index aligns without complaint; only the data can give it away."""
    seen: dict[str, Floats] = {}
    lengths: set[int] = set()  # of the data that are numbered from 0
    for (name, rows), place in zip(fits.items(), places, strict=True):
        verdicts = _verdicts(rows, place, seen, size)
        found = set(verdicts.values())
        if "moved" in found or ("differs" in found and "agrees" not in found):
            columns = [c for c, v in verdicts.items() if v in ("moved", "differs")]
            raise CannotJoin(
                f"The rows of {name!r} cannot be aligned with the earlier fits: "
                f"{listing(columns)} differs in rows with the same label, as happens "
                f"when the index is reset after dropping rows. {_SAME_FRAME}; or, if "
                "these are different variables, name them differently."
            )
        if rows.labels is None or not rows.labels.equals(pd.Index(rows.positions)):
            continue
        if lengths and rows.n_given not in lengths and "agrees" not in found:
            raise CannotJoin(
                f"The rows of {name!r} cannot be aligned with the earlier fits: their "
                "data are numbered from 0 but differ in length, as when the index is "
                "reset after dropping rows, and no shared regressor vouches for them. "
                f"{_SAME_FRAME}."
            )
        lengths.add(rows.n_given)


def _verdicts(
    rows: Rows, place: Ints, seen: dict[str, Floats], size: int
) -> dict[str, str | None]:
    """Compare each regressor with its namesake in `seen`, and add it there."""
    verdicts = {}
    for column, values in rows.regressors.items():
        known = seen.setdefault(column, np.full(size, np.nan))
        earlier, new = known[place], np.asarray(values, dtype=float)
        shared = ~np.isnan(earlier)
        verdicts[column] = _compare(earlier[shared], new[shared], rows.named)
        known[place] = np.where(shared, earlier, new)
    return verdicts


def _compare(old: Floats, new: Floats, named: bool) -> str | None:
    """What two fits' columns of one name say about the rows that they seem to share."""
    if not len(old) or np.ptp(old) == np.ptp(new) == 0 == old[0] - new[0]:
        return None
    same = np.isclose(old, new, rtol=ITERATED, atol=0)
    if same.all():
        return "agrees"
    # The same distinctive values in other rows outweigh a sorted dummy that agrees.
    moved = np.intersect1d(old[~same], new[~same])
    if len(moved) > max(10, 0.8 * np.count_nonzero(~same)):
        return "moved"
    return "differs" if named or np.array_equal(np.sort(old), np.sort(new)) else None


def check_repeats_agree(
    fits: Mapping[str, Observations], places: list[Ints], size: int
) -> None:
    """A row cannot stand for five observations in one fit and for one in another."""
    known = np.full(size, np.nan)
    for (name, fit), place in zip(fits.items(), places, strict=True):
        repeats = fit.model.repeats if isinstance(fit.model, Scores) else None
        repeats = np.ones(len(place)) if repeats is None else repeats
        if (np.abs(known[place] - repeats) > 0).any():
            raise CannotJoin(
                f"The fit of {name!r} differs from the earlier fits in its frequency "
                "weights. Give all fits the same ones, or repeat the rows instead."
            )
        known[place] = repeats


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
        _align_labels(
            {name: fit.clusters[d] for name, fit in fits.items()},
            places,
            size,
            _names_hold(list(fits.values()), d),
        )
        for d in range(max(dimensions.values()))
    ]


def _names_hold(fits: list[Observations], dimension: int) -> bool:
    """Whether clusters of different names are different clusters.

    Guessed names hold only if the fits share some: in a subgroup of men, each state
    can be one entity, and in a subgroup of women another.
    """
    return all(fit.clusters_named for fit in fits) and not any(
        (one.clusters_guessed or other.clusters_guessed)
        and set(one.clusters[dimension]).isdisjoint(other.clusters[dimension])
        for one, other in combinations(fits, 2)
    )


def common_lag_weights(fits: Mapping[str, Observations]) -> Floats | None:
    (first, fit), *others = fits.items()
    for name, other in others:
        if not np.array_equal(
            np.asarray(fit.lag_weights), np.asarray(other.lag_weights)
        ):
            raise CannotJoin(
                f"The fits of {first!r} and {name!r} allow for different serial "
                "correlation. Give all fits the same HAC lags and kernel, or none."
            )
    return fit.lag_weights


def _clustered_differently(first: str, second: str) -> CannotJoin:
    return CannotJoin(
        f"The fits of {first!r} and {second!r} are clustered differently. Cluster "
        "every fit on the same column, with its labels in the order of the fit's rows."
    )


def _align_labels(
    labels: Mapping[str, Any], places: list[Ints], size: int, named: bool
) -> Ints:
    coded = [pd.factorize(values) for values in labels.values()]
    names = np.concatenate([np.asarray(levels, dtype=object) for _, levels in coded])
    starts = np.cumsum([0, *(len(levels) for _, levels in coded)])
    nodes = [codes + start for (codes, _), start in zip(coded, starts, strict=False)]
    holder = np.full(size, -1)
    for node, place in zip(nodes, places, strict=True):
        holder[place] = np.where(holder[place] < 0, node, holder[place])
    own, other = np.concatenate(nodes), holder[np.concatenate(places)]

    cluster = pd.factorize(names)[0]
    if not named or (cluster[own] != cluster[other]).any():
        # The fits name their clusters differently; shared rows show which are the same.
        links = sparse.coo_matrix((np.ones(len(own)), (own, other)), (len(names),) * 2)
        cluster = connected_components(links, directed=False)[1]
        _check_links(list(labels), np.split(cluster, starts[1:-1]))
    clusters = np.full(size, -1)
    clusters[holder >= 0] = pd.factorize(cluster[holder[holder >= 0]])[0]
    return clusters


def _check_links(names: list[str], clusters: list[Ints]) -> None:
    for name, own in zip(names, clusters, strict=True):
        if len(np.unique(own)) < len(own):
            raise _clustered_differently(name, next(n for n in names if n != name))
    for (name, own), (rival, other) in combinations(
        zip(names, clusters, strict=True), 2
    ):
        if len(np.setdiff1d(own, other)) and len(np.setdiff1d(other, own)):
            raise CannotJoin(
                f"The fits of {name!r} and {rival!r} number clusters differently, "
                "and each has one that the other lacks, which could be the same. Pass "
                "the column's own labels as groups, or fit both on the same clusters. "
                "A linearmodels panel forgets those labels: use cluster_entity=True if "
                "the entities are the clusters, or else fit with statsmodels."
            )
