"""The columns that a table can show."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mintest._core.arrays import Floats
from mintest._core.tolerances import SUMMED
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
    needs: str = "a result of treatment_effects from this version of mintest"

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
        lambda f: (
            f.frame[name].to_numpy(dtype=float, na_value=np.nan)
            if name in f.frame
            else None
        ),
        meaning,
        plural,
    )


def _of_arm(
    field: str, j: int, title: str | Phrase, kind: Kind, plural: str = ""
) -> Column:
    """From a field with a column for the compared arm, and one for its reference."""

    def source(result: ResultView) -> Floats | None:
        both = getattr(result, field)
        return None if both is None else both[:, j]

    return Column(phrase(title), kind, source, plural=plural)


def _scaled(
    title: str, kind: Kind, scale: Callable[[ResultView], Floats | None], unit: str
) -> Column:
    """The estimate over something; blank where that is unknown or zero."""

    def source(result: ResultView) -> Floats | None:
        if (by := scale(result)) is None:
            return None
        return result.frame["estimate"].to_numpy() / np.where(by == 0, np.nan, by)

    meaning = f"The {title.lower()} is the estimate over {unit}."
    column = Column(phrase(title), kind, source, meaning, f"{title.lower()}s")
    return replace(column, needs=f"{column.needs}, in which {unit} is not zero")


def _control_size(result: ResultView) -> Floats | None:
    """The control mean without its sign, so that a rise is positive."""
    if result.control_mean is None:
        return None
    size, sd = np.abs(result.control_mean), _control_sd(result)
    if sd is None or result.arm_sizes is None:
        return size
    # Centring leaves a mean far inside its standard error; counts and amounts never do.
    return np.where(size < 0.1 * sd / np.sqrt(result.arm_sizes[:, 1]), 0, size)


def _control_sd(result: ResultView) -> Floats | None:
    if result.arm_sds is None or result.control_mean is None:
        return None
    sd = result.arm_sds[:, 1]
    return np.where(sd < SUMMED * np.abs(result.control_mean), 0, sd)


def _pooled_sd(result: ResultView) -> Floats | None:
    return None if result.arm_sds is None else np.hypot(*result.arm_sds.T) / np.sqrt(2)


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
    "n_treated": _of_arm("arm_sizes", 0, phrase(prose("N"), " treated"), "count"),
    "n_control": _of_arm("arm_sizes", 1, phrase(prose("N"), " control"), "count"),
    "treated_mean": _of_arm("arm_means", 0, "Treated mean", "effect", "treated means"),
    "treated_sd": _of_arm(
        "arm_sds", 0, "Treated SD", "effect", "treated standard deviations"
    ),
    "control_sd": Column(phrase("Control SD"), "effect", _control_sd),
    "relative": _scaled(
        "Relative effect", "percent", _control_size, "the absolute control mean"
    ),
    "effect_size": _scaled(
        "Effect size", "ratio", _control_sd, "the control standard deviation"
    ),
    "normalized_difference": _scaled(
        "Normalized difference",
        "ratio",
        _pooled_sd,
        "the root of the two arms' mean variance",
    ),
    "first_stage": replace(
        _stored(
            "first_stage",
            "First stage",
            "ratio",
            "The first stage is the effect of assignment on take-up.",
            "first stages",
        ),
        needs="treatment_effects with takeup=",
    ),
    "first_stage_f": replace(
        _stored("first_stage_f", "First-stage F", "statistic", "", "first-stage Fs"),
        needs="treatment_effects with takeup=",
    ),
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
        "Simultaneous confidence intervals (CI) allow for multiple testing, and may "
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
