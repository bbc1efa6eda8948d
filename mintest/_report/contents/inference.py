"""The covariance type and the reference law, in words."""

from collections.abc import Sequence

from mintest._core.facts import CovType
from mintest._report.view import Reference


def cov_types(kinds: Sequence[CovType]) -> str:
    """As in "HC2" or "CR2, 40 clusters"."""
    return "; ".join(
        ", ".join(
            filter(None, ["two-way " * kind.two_way + kind.name, *_details(kind)])
        )
        for kind in kinds
    )


def clustering(kind: CovType) -> str:
    """The same, after a sentence has said that the errors are clustered."""
    plain = kind.name == "cluster" and not kind.two_way
    return _details(kind)[0] if plain else cov_types([kind])


def _details(kind: CovType) -> tuple[str, str]:
    return f"{kind.n_clusters:,} clusters" if kind.n_clusters else "", kind.via or ""


def degrees_of_freedom(references: Sequence[Reference]) -> str:
    """As in " (9.5 to 120 df)", over all of these; nothing for a normal law."""
    dfs = sorted(df for reference in references for df in reference.df)
    ends = (f"{df:,.{int(df < 100)}f}".removesuffix(".0") for df in dfs[:1] + dfs[-1:])
    return f" ({' to '.join(dict.fromkeys(ends))} df)" * bool(dfs)
