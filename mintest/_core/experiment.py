"""What a result remembers of an experiment."""

from dataclasses import dataclass
from typing import Literal

from mintest._core.arrays import Bools, Floats

# Rows. In more, sorting for the quartiles would slow every call for one table's sake.
MOST_TO_SORT = 200_000

Place = Literal[
    "head",  # of the summary, as "Name: value"
    "subject",  # says what is estimated, in place of naming the treatment
    "estimates",  # says more about that
    "strata",  # says how the strata are used, if not as fixed effects
    "design",  # joins the sentences on controls, strata and weights
    "means",  # says what stands in the columns of the arms' means, if not a mean
    "remark",  # on what the estimates leave out, or why this estimator ran
    "advice",  # follows a remark in the summary, but not in a table
    "foot",  # the stub of a row of Yes and No under results side by side
    "measure",  # names estimates that are not differences between the assigned arms
]


@dataclass(frozen=True)
class Statement:
    """How an estimand describes itself to a reader, and where.

    In `text`, {0}, {1} and so on stand for `variables`, {assignment} for the
    treatment, and {name:2} for the range of that column of the result, to two decimals.
    """

    place: Place
    text: str
    variables: tuple[str, ...] = ()
    rows: tuple[int, ...] = ()  # those of which it is true, unless that is all


@dataclass(frozen=True)
class Experiment:
    """What `treatment_effects` knows beyond the estimates."""

    treatment: str
    control: str
    by: str | None
    control_mean: Floats
    arm_sizes: Floats
    # Names of terms and columns: empty if there are none, and None if not recorded.
    controls: tuple[tuple[str, ...], ...] | None = None  # for each outcome
    strata: tuple[str, ...] | None = None
    cluster: tuple[str, ...] | None = None
    weights: tuple[str, ...] | None = None
    # (k, 2), as the sizes; NaN for a difference between subgroups.
    arm_means: Floats | None = None
    arm_sds: Floats | None = None
    binary: Bools | None = None  # the outcome is 0 or 1
    statements: tuple[Statement, ...] = ()
    columns: tuple[tuple[str, Floats], ...] = ()  # that the estimands add to the table
    arm_clusters: Floats | None = None  # (k, 2); NaN without clusters
    arm_quartiles: Floats | None = None  # (k, 2, 3); NaN in very large data
    # All the arms together, in each row's outcome and subgroup.
    totals: Floats | None = None  # (k, 4): mean, standard deviation, rows, clusters
    total_quartiles: Floats | None = None  # (k, 3)
