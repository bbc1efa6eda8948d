"""The columns that a table can show."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from mintest._core.arrays import Floats
from mintest._core.facts import DIFFERENCE
from mintest._core.tolerances import SUMMED
from mintest._report.phrases import Latex, Markup, Phrase, join, phrase, prose
from mintest._report.view import ResultView

Kind = Literal[
    "effect",  # on the row's scale, as are the next two
    "interval",
    "estimate_ci",
    "mean",  # in the outcome's units
    "events",
    "statistic",
    "ratio",
    "percent",
    "count",
    "p",
    "q",
]
ESTIMATES = ("estimate", "estimate_ci", "estimate_ci_pointwise")
_VALUES = {
    kind: (
        Markup.of(rf"\mbox{{${kind}$-value}}", f"{kind}-value", f"<i>{kind}</i>-value"),
    )
    for kind in "pq"
}
_POWER = 0.8
_SIMULTANEOUS = (
    "Simultaneous confidence intervals (CI) allow for multiple testing, and may hold a "
    "value that the step-down rejects."
)
_POINTWISE = "Pointwise confidence intervals (CI) are not adjusted."
_EXPERIMENT = "a result of treatment_effects from this version of mintest"


@dataclass(frozen=True)
class Column:
    """A heading, where the numbers come from, and how the note explains them."""

    title: Phrase
    kind: Kind
    source: Callable[[ResultView], ArrayLike | None]
    meaning: str = ""
    plural: str = ""  # its numbers in the note, if they can go under an estimate
    needs: str = _EXPERIMENT  # empty if every result has it
    over: Phrase = ()  # a spanner
    renamed: bool = False  # by the user
    differences_only: bool = False  # it has no meaning on another scale

    @property
    def name(self) -> Phrase:
        """The heading, where there is no room for a spanner."""
        if self.renamed or not self.over:
            return self.title
        return join(" ", [self.title, _VALUES.get(self.kind, self.over)])

    def titled(self, title: str) -> Column:
        return replace(self, title=phrase(title), renamed=True)

    def values(self, result: ResultView) -> Floats | None:
        """One row a hypothesis, or None where the family has no such numbers."""
        found = self.source(result)
        if found is None:
            return None
        values = np.asarray(found, dtype=float).reshape(len(result.labels), -1)
        if self.differences_only:
            plain = np.array([scale == DIFFERENCE for scale in result.row_scales])
            values = np.where(plain[:, None], values, np.nan)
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
    needs = f"{_EXPERIMENT}, in which {unit} is not zero"
    plural = f"{title.lower()}s"
    return Column(
        phrase(title), kind, source, meaning, plural, needs, differences_only=True
    )


def _events(j: int, title: str) -> Column:
    def source(result: ResultView) -> Floats | None:
        means, sizes = result.arm_means, result.arm_sizes
        if means is None or sizes is None or result.binary is None or result.weights:
            return None
        both = np.column_stack([means[:, j], sizes[:, j]])
        return np.where((result.binary & ~np.isnan(means[:, j]))[:, None], both, np.nan)

    needs = f"{_EXPERIMENT}, with a 0/1 outcome and no weights"
    return Column(phrase(title), "events", source, needs=needs)


def _detectable(result: ResultView) -> Floats:
    """The true value at which the raw test rejects with 80% power."""
    sides = np.array(result.alternatives)
    df = np.inf if result.df is None else result.df
    tail = result.alpha / (1 + (sides == "two-sided"))
    reach = stats.t.isf(tail, df) + stats.t.ppf(_POWER, df)
    step = np.where(sides == "less", -reach, reach) * result.frame["std_err"].to_numpy()
    # Ratios are tested by their logarithms, and a percent change is a ratio less 100.
    units = np.array([scale.unit for scale in result.row_scales])
    zero = np.where(units == "percent", -100, 0)
    with np.errstate(all="ignore"):
        factor = np.exp(step / (result.frame["estimate"].to_numpy() - zero))
        ratios = (result.null_values - zero) * factor + zero
    return np.where(units == "outcome", result.null_values + step, ratios)


def _joint(result: ResultView) -> Floats | None:
    """Once for each outcome and subgroup."""
    if (pvalues := result.joint_pvalues()) is None:
        return None
    groups = [(label.outcome, label.subgroup) for label in result.labels]
    first = list({group: i for i, group in reversed([*enumerate(groups)])}.values())
    return np.where(np.isin(np.arange(len(groups)), first), pvalues, np.nan)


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
        phrase(title),
        "interval",
        lambda f: f.conf_int(adjust=adjust),
        meaning,
        needs="",
    )


def _with_interval(adjust: str | None, meaning: str) -> Column:
    def source(result: ResultView) -> Floats:
        return np.column_stack(
            [result.frame["estimate"], result.conf_int(adjust=adjust)]
        )

    return Column(phrase("Estimate (CI)"), "estimate_ci", source, meaning, needs="")


def _pvalue(name: str, title: str, meaning: str = "") -> Column:
    kind = title if name == "minp" else title.lower().replace(" ", "-")
    column = _stored(name, title, "p", meaning, f"{kind} p-values")
    return replace(column, needs="", over=prose("p-value"))


def _closed(local: str, name: str) -> Column:
    return Column(
        phrase(f"Closed {name}"),
        "p",
        lambda f: f.closed(local=local),
        f"Closed {name} p-values are from closed testing with {name} tests.",
        f"closed {name} p-values",
        needs="",
        over=prose("p-value"),
    )


def _qvalue(method: str, title: str, source: str) -> Column:
    return Column(
        phrase(title),
        "q",
        lambda f: f.qvalues(method=method),
        f"{title} q-values control the false discovery rate ({source}).",
        f"{title if title.isupper() else title.lower()} q-values",
        needs="",
        over=prose("q-value"),
    )


COLUMNS = {
    "control_mean": Column(
        phrase("Control mean"), "mean", lambda f: f.control_mean, plural="control means"
    ),
    "estimate": _stored("estimate", "Estimate", "effect"),
    "estimate_ci": _with_interval("first_step", _SIMULTANEOUS),
    "estimate_ci_pointwise": _with_interval(
        None, "Confidence intervals (CI) are not adjusted."
    ),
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
    "treated_mean": _of_arm("arm_means", 0, "Treated mean", "mean", "treated means"),
    "treated_sd": _of_arm(
        "arm_sds", 0, "Treated SD", "mean", "treated standard deviations"
    ),
    "control_sd": Column(phrase("Control SD"), "mean", _control_sd),
    "treated_events": _events(0, "Treated events"),
    "control_events": _events(1, "Control events"),
    "mde": Column(
        phrase("MDE"),
        "effect",
        _detectable,
        f"The MDE is the effect that the unadjusted test would find with "
        f"{_POWER:.0%} power.",
        "minimum detectable effects",
        needs="a standard error",
    ),
    "trimmed": replace(
        _stored(
            "trimmed",
            "Trimmed",
            "percent",
            "Trimmed is the share cut from the arm that responds more.",
            "shares trimmed",
        ),
        needs="treatment_effects with attrition='bounds'",
    ),
    "moderator_pvalue": replace(
        _stored(
            "moderator_pvalue",
            "Equal effects",
            "p",
            "The p-value for equal effects is that of Welch's test across a "
            "moderator's subgroups, and is not adjusted.",
        ),
        needs="treatment_effects with moderators=",
    ),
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
    "pvalue": _pvalue("pvalue", "Raw"),
    "minp": _pvalue(
        "minp",
        "MinP",
        "MinP p-values are those of the step-down without the joint test.",
    ),
    "first_step": _pvalue("first_step", "First step"),
    "step_down": _pvalue("step_down", "Step-down"),
    "joint_pvalue": Column(
        phrase("Joint"),
        "p",
        _joint,
        "A joint p-value, not adjusted, is that of the asymptotic Wald test that "
        "no arm differs on that outcome.",
        "joint p-values",
        needs="two-sided tests of no effect, none of which repeats another",
        over=prose("p-value"),
    ),
    "conf_int": _interval("first_step", "simultaneous CI", _SIMULTANEOUS),
    "conf_int_minp": _interval(
        "minp",
        "max-t CI",
        "Max-t confidence intervals (CI) are simultaneous, without the joint test.",
    ),
    "conf_int_pointwise": _interval(None, "pointwise CI", _POINTWISE),
    "closed": _closed("wald", "Wald"),
    "closed_minp": _closed("minp", "MinP"),
    "closed_combined": _closed("combined", "combined"),
    "qvalue": _qvalue("bh", "BH", "Benjamini and Hochberg"),
    "qvalue_by": _qvalue("by", "BY", "Benjamini and Yekutieli"),
    "qvalue_sharpened": _qvalue("sharpened", "Sharpened", "two-stage"),
}
