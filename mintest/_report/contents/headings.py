"""Headings that depend on what stands under them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mintest._report import rounding
from mintest._report.contents.columns import Column
from mintest._report.contents.panel import Panel
from mintest._report.phrases import capitalised, phrase, prose


def headed(
    columns: Mapping[str, Column], panels: Sequence[Panel], unadjusted: bool
) -> dict[str, Column]:
    """The columns for panels that share their headings. The user's own headings stay.

    `unadjusted` if each family in the table is one hypothesis, with one p-value.
    """
    scale, level = panels[0].scale, rounding.percent(1 - panels[0].result.alpha)
    what = capitalised(phrase(scale.name if scale else "estimate"))
    simultaneous, usual = (
        f" ({level} simultaneous CI)",
        f" ({level}\N{NO-BREAK SPACE}CI)",
    )
    titles = {
        "estimate": what,
        "estimate_ci": phrase(what, simultaneous if not unadjusted else usual),
        "estimate_ci_pointwise": phrase(what, usual),
    }
    found = {k: replace(c, title=titles.get(k, c.title)) for k, c in columns.items()}
    pairs = {name.arms for panel in panels for name in panel.names}
    if len(pairs) == 1:
        over = phrase("Events/", prose("N"), " (%)")
        for key, arm in zip(("treated_events", "control_events"), *pairs, strict=False):
            if key in found:
                found[key] = replace(found[key], title=arm, over=over)
    pvalues = [key for key, column in columns.items() if column.kind == "p"]
    if unadjusted and len(pvalues) == 1:
        found[pvalues[0]] = replace(
            found[pvalues[0]], title=prose("p-value"), over=(), plural="p-values"
        )
    if unadjusted and "conf_int" in found:
        found["conf_int"] = replace(found["conf_int"], title=phrase("CI"))
    return {k: columns[k] if columns[k].renamed else c for k, c in found.items()}
