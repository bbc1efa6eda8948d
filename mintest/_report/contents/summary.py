"""The summary of one family: the facts, the table, the warnings, the decision."""

import math
from dataclasses import replace

from mintest._core.drawn import Drawn
from mintest._report import rounding
from mintest._report.contents import inference, specification, structure, wording
from mintest._report.contents.arrangements import down
from mintest._report.contents.columns import COLUMNS, Column
from mintest._report.contents.layouts import list_layout
from mintest._report.contents.names import Namer, Outline
from mintest._report.contents.panel import Panel
from mintest._report.documents import Summary
from mintest._report.model import Sheet
from mintest._report.phrases import Phrase, join, phrase, plain, prose
from mintest._report.view import ResultView

_P_DIGITS = 4
_MOST_NAMED = 10
# Hypotheses. The simultaneous intervals of more could keep the reader waiting.
_MOST_SIMULTANEOUS = 50
_HEADINGS = {
    "estimate": "coef",
    "std_err": "std err",
    "conf_int": "simult. CI",
    "conf_int_pointwise": "pointwise CI",
    "pvalue": "raw",
    "minp": "MinP",
    "first_step": "first step",
    "step_down": "step-down",
}


def summarise(result: ResultView) -> Summary:
    """Everything about a result, in the manner of statsmodels' `fit.summary()`."""
    namer = Namer([result])
    outline = namer.outline(result, by_arms=False)
    panel = replace(Panel.plain(result, namer, outline), p_digits=_P_DIGITS)
    columns = _columns(panel, namer)
    facts = _family_facts(result, outline, namer) + _method_facts(result)
    if result.global_test and not (result.unadjusted or "minp" in columns):
        facts.append(
            (
                "MinP Test",
                plain(wording.p_equals(result.minp_pvalue, _P_DIGITS, result)),
            )
        )
    remarks = specification.stated(result, "remark", namer)
    remarks += specification.stated(result, "advice", namer)
    paragraphs = [
        specification.estimand(result, namer, namer.variable(result.treatment)),
        join(" ", remarks),
        join(" ", structure.sentences(panel)),
        _equal_effects(result),
        wording.alternatives(result, outline),
        wording.about_method(result),
        _monte_carlo_error(result),
        *(phrase("Warning: ", message) for message in result.warnings),
        _decision(result, outline),
    ]
    title = "Combined MinP Test" if result.global_test else "MinP Test"
    sheet = Sheet(
        title=phrase(title, " Results"),
        facts=tuple((phrase(name, ":"), phrase(value)) for name, value in facts),
        grid=down([panel], list_layout([panel], columns)),
        notes=tuple(paragraph for paragraph in paragraphs if paragraph),
    )
    return Summary(sheet)


def _columns(panel: Panel, namer: Namer) -> dict[str, Column]:
    result = panel.result
    columns = {key: COLUMNS[key].titled(text) for key, text in _HEADINGS.items()}
    many = len(result.labels) > _MOST_SIMULTANEOUS
    del columns["conf_int" if many else "conf_int_pointwise"]
    minp, step_down = (
        [str(panel.number(p, "p")) for p in result.frame[key]]
        for key in ("minp", "step_down")
    )
    if result.global_test is None or minp == step_down:
        del columns["minp"]
    if result.graph:
        del columns["first_step"]
    if scale := namer.headed_scale(result):
        columns["estimate"] = columns["estimate"].titled(scale.name)
    if result.single:
        columns.pop("first_step", None)
    if result.unadjusted:
        columns = {key: c for key, c in columns.items() if c.kind != "p"}
        columns["conf_int"] = columns["conf_int"].titled("CI")
        columns["step_down"] = replace(
            COLUMNS["step_down"], title=prose("p-value"), over=()
        )
    return columns


def _family_facts(
    result: ResultView, outline: Outline, namer: Namer
) -> list[tuple[str, str]]:
    sizes = result.frame["nobs"].dropna()
    counts = sorted({sizes.min(), sizes.max()}) if len(sizes) else []
    facts = {
        "Dep. Variable": plain(outline.outcome),
        "Treatment": result.treatment,
        "Control Arm": result.control,
        "Comparison" if result.treatment else "Coefficient": plain(outline.effect),
        **specification.facts(result, namer),
        "No. Hypotheses": f"{len(result.labels):,}",
        "No. Observations": " to ".join(f"{n:,.0f}" for n in counts),
        **_arm_sizes(result),
        "Rows Dropped": f"{result.n_dropped:,}" if result.n_dropped else None,
    }
    return [(name, value) for name, value in facts.items() if value]


def _arm_sizes(result: ResultView) -> dict[str, str]:
    """A range, where an arm's size differs between outcomes or subgroups."""
    if result.arm_sizes is None:
        return {}
    rows = list(zip(result.labels, result.arm_sizes, strict=True))
    sizes: dict[str, set[float]] = {}
    for label, both in [row for row in rows if not row[0].subgroups] or rows:
        for arm, size in reversed([*zip(label.arms or (), both, strict=False)]):
            sizes.setdefault(arm, set()).add(size)
    parts = (
        " to ".join(f"{n:,.0f}" for n in sorted({min(own), max(own)})) + f" in {arm}"
        for arm, own in sizes.items()
    )
    within = any(label.subgroup is not None for label in result.labels)
    return {"Arm Sizes" + " by Subgroup" * within: "; ".join(parts)}


def _method_facts(result: ResultView) -> list[tuple[str, str]]:
    df = inference.degrees_of_freedom([result.reference])
    facts = [
        ("Method", result.method),
        ("Covariance Type", inference.cov_types(result.cov_types)),
        ("Reference", result.reference.law + df),
    ]
    if result.corrections:
        facts.append(("Corrections", ", ".join(result.corrections)))
    if result.global_test is not None:
        name = wording.GLOBAL_TESTS[result.global_test]
        statistic = f"{result.global_statistic:.5g}"
        if result.global_df is not None:
            statistic += f" ({result.global_df} df)"
        facts += [("Split", result.split), ("Global Test", name)]
        facts.append(("Global Statistic", statistic))
    if result.resampling is not None:
        facts += _resampling_facts(result.resampling)
    return facts


def _resampling_facts(draws: Drawn) -> list[tuple[str, str]]:
    if draws.seed is not None:
        seed = str(draws.seed)
    else:
        seed = "none (enumerated)" if draws.enumerated else "none (your own draws)"
    return [
        ("Resampling", draws.scheme),
        ("Units", rounding.counted(draws.n_units, draws.unit)),
        ("No. Draws", f"{draws.n_draws:,}"),
        ("Seed", seed),
        ("Degenerate Draws", f"{draws.n_degenerate:,}"),
    ]


def _equal_effects(result: ResultView) -> Phrase:
    tests = []
    for row, p in wording.moderator_tests(result, _P_DIGITS).items():
        label = result.labels[row]
        moderator, _, level = str(label.subgroup).partition(" = ")
        if not level:  # a slope, whose own row has the test
            continue
        which = [
            str(getattr(label, part))
            for part in ("outcome", "name")
            if len({getattr(other, part) for other in result.labels}) > 1
        ]
        tests.append(phrase(", ".join([*which, f"by {moderator}"]), ": ", p))
    start = "Tests that the effects are equal, not adjusted: "
    return phrase(start, join("; ", tests), ".") if tests else ()


def _monte_carlo_error(result: ResultView) -> Phrase:
    draws, alpha = result.resampling, result.alpha
    if draws is None:
        return ()
    if draws.enumerated:
        return phrase("Every possible draw was used, so there is no Monte Carlo error.")
    near, worst = (math.sqrt(p * (1 - p) / draws.n_draws) for p in (alpha, 0.5))
    return prose(
        f"Monte Carlo error (one standard error): about {near:#.2g} for a p-value "
        f"near {alpha:g}, and {worst:#.2g} for one near 0.5."
    )


def _decision(result: ResultView, outline: Outline) -> Phrase:
    k = len(result.labels)
    named = [i for i, reject in enumerate(result.frame["reject"]) if reject]
    rejected = result.pvalue <= result.alpha
    if result.single and rejected == bool(named):
        level, verdict = rounding.percent(result.alpha), "not " * (not rejected)
        return phrase(
            f"At the {level} level, the null hypothesis is {verdict}rejected."
        )
    start = phrase(
        f"At the {rounding.percent(result.alpha)} level, the ",
        "global null" if k > 1 else "null hypothesis",
        " of tier 1" * any(wording.tiers(result)),
        " is rejected (" if rejected else " is not rejected (",
        "combined " if result.global_test else "",
        wording.p_equals(result.pvalue, _P_DIGITS, result),
        ")",
    )
    if k > 1 and len(named) == k:
        every = "both" if k == 2 else f"all {k:,}"
        return phrase(start, f". The step-down rejects {every} hypotheses (*).")
    if named:
        return phrase(
            start,
            f". The step-down rejects {len(named):,} of the {k:,} hypotheses (*): ",
            wording.name_rows(outline, named, _MOST_NAMED),
            ".",
        )
    if rejected:
        return phrase(start, ", but no single effect can be named.")
    return phrase(start, ", and neither is any single hypothesis.")
