"""The summary of one family: the facts, the table, the warnings, the decision."""

from __future__ import annotations

import math

from mintest._report import formats, wording
from mintest._report.columns import COLUMNS
from mintest._report.documents import Summary
from mintest._report.findings import Findings, Resampling
from mintest._report.layouts import Panel, list_layout
from mintest._report.model import Sheet
from mintest._report.names import Namer, Outline
from mintest._report.phrases import Phrase, phrase, plain, prose

_P_DIGITS = 4
_MOST_NAMED = 10
_HEADINGS = {
    "estimate": "coef",
    "std_err": "std err",
    "statistic": "stat",
    "pvalue": "raw",
    "minp": "MinP",
    "first_step": "first step",
    "step_down": "step-down",
}


def summarise(findings: Findings) -> Summary:
    """Everything about a result, in the manner of statsmodels' `fit.summary()`."""
    namer = Namer([findings])
    outline = namer.outline(findings, by_arms=False)
    panel = Panel(
        heading=(),
        findings=findings,
        names=namer.names(findings, by_arms=False),
        outline=outline,
        decimals=formats.row_decimals(findings),
        p_digits=_P_DIGITS,
        stars=["*" * bool(reject) for reject in findings.frame["reject"]],
    )
    columns = {key: COLUMNS[key].titled(text) for key, text in _HEADINGS.items()}
    if findings.global_test is None:
        del columns["minp"]  # it would repeat the step-down column
    facts = _family_facts(findings, outline) + _method_facts(findings)
    paragraphs = [
        wording.alternatives(findings, outline),
        _monte_carlo_error(findings),
        *(phrase("Warning: ", message) for message in findings.warnings),
        _decision(findings, outline),
    ]
    title = "Combined MinP Test" if findings.global_test else "MinP Test"
    sheet = Sheet(
        title=phrase(title, " Results"),
        facts=tuple((phrase(name, ":"), phrase(value)) for name, value in facts),
        grid=list_layout([panel], columns, starred="step_down"),
        notes=tuple(paragraph for paragraph in paragraphs if paragraph),
    )
    return Summary(sheet)


def _family_facts(findings: Findings, outline: Outline) -> list[tuple[str, str]]:
    sizes = findings.frame["nobs"].dropna()
    counts = sorted({sizes.min(), sizes.max()}) if len(sizes) else []
    facts = {
        "Dep. Variable": plain(outline.outcome),
        "Treatment": findings.treatment,
        "Control Arm": findings.control,
        "Comparison" if findings.treatment else "Coefficient": plain(outline.effect),
        "No. Hypotheses": f"{len(findings.labels):,}",
        "No. Observations": " to ".join(f"{n:,.0f}" for n in counts),
        "Rows Dropped": f"{findings.n_dropped:,}" if findings.n_dropped else None,
    }
    return [(name, value) for name, value in facts.items() if value]


def _method_facts(findings: Findings) -> list[tuple[str, str]]:
    facts = [
        ("Method", findings.method),
        ("Covariance Type", findings.covariance),
        ("Reference", findings.reference),
    ]
    if findings.global_test is not None:
        name = wording.GLOBAL_TESTS[findings.global_test]
        statistic = f"{findings.global_statistic:.5g}"
        if findings.global_df is not None:
            statistic += f" ({findings.global_df} df)"
        facts += [("Split", findings.split), ("Global Test", name)]
        facts.append(("Global Statistic", statistic))
    if findings.resampling is not None:
        facts += _resampling_facts(findings.resampling)
    return facts


def _resampling_facts(draws: Resampling) -> list[tuple[str, str]]:
    if draws.seed is not None:
        seed = str(draws.seed)
    else:
        seed = "none (enumerated)" if draws.enumerated else "none (your own draws)"
    return [
        ("Resampling", draws.scheme),
        ("Units", formats.counted(draws.n_units, draws.unit)),
        ("No. Draws", f"{draws.n_draws:,}"),
        ("Seed", seed),
        ("Degenerate Draws", f"{draws.n_degenerate:,}"),
    ]


def _monte_carlo_error(findings: Findings) -> Phrase:
    draws, alpha = findings.resampling, findings.alpha
    if draws is None:
        return ()
    if draws.enumerated:
        return phrase("Every possible draw was used, so there is no Monte Carlo error.")
    near, worst = (math.sqrt(p * (1 - p) / draws.n_draws) for p in (alpha, 0.5))
    return prose(
        f"Monte Carlo error (one standard error): about {near:#.2g} for a p-value "
        f"near {alpha:g}, and {worst:#.2g} for one near 0.5."
    )


def _decision(findings: Findings, outline: Outline) -> Phrase:
    k = len(findings.labels)
    named = [i for i, reject in enumerate(findings.frame["reject"]) if reject]
    rejected = findings.pvalue <= findings.alpha
    start = phrase(
        f"At the {formats.percent(findings.alpha)} level, the ",
        "global null" if k > 1 else "null hypothesis",
        " is rejected (" if rejected else " is not rejected (",
        "combined " if findings.global_test else "",
        wording.p_equals(findings.pvalue, _P_DIGITS, findings),
        ")",
    )
    if k == 1 and rejected == bool(named):
        return phrase(start, ".")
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
