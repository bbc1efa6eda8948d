"""The columns that a table can show."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mintest._core.arrays import Floats
from mintest._report.phrases import Latex, Phrase, phrase, prose
from mintest._report.view import ResultView

# "effect" and "interval" are in the outcome's units.
Kind = Literal["effect", "interval", "statistic", "ratio", "percent", "count", "p", "q"]


@dataclass(frozen=True)
class Column:
    """A heading, where the numbers come from, and how the note explains them."""

    title: Phrase
    kind: Kind
    source: Callable[[ResultView], ArrayLike | None]
    meaning: str = ""
    plural: str = ""  # its numbers in the note, if they can go under an estimate

    def titled(self, title: str) -> Column:
        return replace(self, title=phrase(title))

    def values(self, result: ResultView) -> Floats | None:
        """One row a hypothesis, or None where the family has no such numbers."""
        found = self.source(result)
        if found is None:
            return None
        values = np.asarray(found, dtype=float).reshape(len(result.labels), -1)
        return None if np.isnan(values).all() else values


def _stored(
    name: str, title: str | Phrase, kind: Kind, meaning: str = "", plural: str = ""
) -> Column:
    return Column(
        phrase(title),
        kind,
        lambda f: f.frame[name].to_numpy(dtype=float, na_value=np.nan),
        meaning,
        plural,
    )


def _arm_size(j: int, title: str) -> Column:
    return Column(
        phrase(prose("N"), " ", title),
        "count",
        lambda f: None if f.arm_sizes is None else f.arm_sizes[:, j],
    )


def _interval(adjust: str | None, title: str, meaning: str) -> Column:
    return Column(
        phrase(title), "interval", lambda f: f.conf_int(adjust=adjust), meaning
    )


def _closed(local: str, name: str) -> Column:
    return Column(
        phrase(f"Closed {name}"),
        "p",
        lambda f: f.closed(local=local),
        f"Closed {name} p-values are from closed testing with {name} tests.",
    )


def _qvalue(method: str, title: str, source: str) -> Column:
    return Column(
        phrase(title),
        "q",
        lambda f: f.qvalues(method=method),
        f"{title} q-values control the false discovery rate ({source}).",
    )


COLUMNS = {
    "control_mean": Column(phrase("Control mean"), "effect", lambda f: f.control_mean),
    "estimate": _stored("estimate", "Estimate", "effect"),
    "std_err": _stored(
        "std_err",
        Latex(r"Std.\ error", "Std. error"),
        "effect",
        plural="standard errors",
    ),
    "statistic": _stored(
        "statistic", "Statistic", "statistic", plural="test statistics"
    ),
    "null_value": Column(phrase("Null value"), "effect", lambda f: f.null_values),
    "nobs": _stored("nobs", prose("N"), "count"),
    "n_treated": _arm_size(0, "treated"),
    "n_control": _arm_size(1, "control"),
    "pvalue": _stored("pvalue", "Raw", "p"),
    "minp": _stored(
        "minp",
        "MinP",
        "p",
        "MinP p-values are those of the step-down without the joint test.",
    ),
    "first_step": _stored("first_step", "First step", "p"),
    "step_down": _stored("step_down", "Step-down", "p"),
    "conf_int": _interval(
        "first_step",
        "simultaneous CI",
        "Simultaneous confidence intervals (CI) cover all the effects at once, and may "
        "hold a value that the step-down rejects.",
    ),
    "conf_int_minp": _interval(
        "minp",
        "max-t CI",
        "Max-t confidence intervals (CI) are simultaneous, without the joint test.",
    ),
    "conf_int_pointwise": _interval(
        None, "pointwise CI", "Pointwise confidence intervals (CI) are not adjusted."
    ),
    "closed": _closed("wald", "Wald"),
    "closed_minp": _closed("minp", "MinP"),
    "closed_combined": _closed("combined", "combined"),
    "qvalue": _qvalue("bh", "BH", "Benjamini and Hochberg"),
    "qvalue_by": _qvalue("by", "BY", "Benjamini and Yekutieli"),
    "qvalue_sharpened": _qvalue("sharpened", "Sharpened", "two-stage"),
}
