"""The balance table: each arm described, then the differences between the arms."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mintest._core.facts import DIFFERENCE
from mintest._report.contents import global_tests, layouts, specification
from mintest._report.contents.columns import Column
from mintest._report.contents.names import Namer
from mintest._report.contents.panel import LaidOutPanel, Panel, Place
from mintest._report.contents.profiles import TOTAL, Profile, beneath, describe
from mintest._report.model import Cell, Heading
from mintest._report.phrases import Phrase, join, phrase, plain, prose
from mintest._report.view import ResultView

_MOST_ON_A_LINE = 4  # arms, each with its mean beside its standard deviation
_Arms = dict[Phrase, Profile]


def check_balance(result: ResultView) -> None:
    if result.treatment and not any(label.arms for label in result.labels):
        raise ValueError(
            "layout='balance' describes each arm, which contrasts of several arms do "
            "not. Compare the arms in pairs, or use layout='wide'."
        )
    if result.arm_means is not None and np.isnan(result.arm_means).all():
        raise ValueError(
            "layout='balance' describes each arm, which differences between subgroups "
            "do not. Use subgroups='both', or layout='wide'."
        )
    if result.arm_means is None:
        raise ValueError(
            "layout='balance' describes each arm, so it needs a result of "
            "treatment_effects from this version of mintest. Run that, or use "
            "layout='list'."
        )
    measures = [*map(plain, specification.stated(result, "measure", Namer([result])))]
    measures += [scale.name for scale in result.row_scales if scale != DIFFERENCE]
    if measures:
        raise ValueError(
            "layout='balance' shows differences between the assigned arms, and an "
            f"estimate here is the {measures[0]}. Test plain differences, or use "
            "layout='wide'."
        )


def balance_layout(
    panels: Sequence[Panel], columns: Mapping[str, Column], total: bool = False
) -> list[LaidOutPanel]:
    """Two arms take a line for each outcome. More take a stack, to fit the page."""
    effects = layouts.effects_in(panels)
    arms = list(dict.fromkeys(a for p in panels for n in p.names for a in n.arms[::-1]))
    arms += [TOTAL] * total
    described = [describe(panel, total) for panel in panels]
    # Where some outcomes lack some rows, one count at the foot would not be true.
    sized = any(len(sizes) > 1 for own in described for sizes in _sizes(own).values())
    flat, medians = len(effects) == 1, any(any(panel.medians) for panel in panels)
    tested = {
        key: column.titled("Difference")
        if key == "estimate" and not column.renamed
        else column
        for key, column in columns.items()
        if flat or key != "joint_pvalue"
    }
    beside = {key: column for key, column in columns.items() if key not in tested}
    one_line = flat or medians or (not tested and len(arms) <= _MOST_ON_A_LINE)
    width = 1 + (one_line and sized)

    title, legend = _title(panels, one_line), _legend(panels, tested)
    headings = [Heading(arm, title) for arm in arms]
    if width == 2:
        headings = [Heading(text, arm) for arm in arms for text in (title, prose("N"))]
    elif sized:
        legend = join(" ", [legend, "An arm's third line counts its observations."])
    if flat:
        headings += [heading for _, heading in layouts.in_a_row(tested, panels[0])]
    elif tested:
        lead = "estimate" if "estimate" in tested else next(iter(tested))
        layouts.check_stack(tested, "balance", lead)
        headings += [Heading(effect, tested[lead].name) for effect in effects]
        legend = join(" ", [legend, layouts.legend(tested, "differences", lead)])
    headings += [Heading(column.name) for column in beside.values()]

    blocks = []
    for panel, own in zip(panels, described, strict=True):
        compared: Sequence[Sequence[Cell]] = []
        if tested:
            compared = (
                layouts.rows_of(panel, tested)
                if flat
                else layouts.stacks_of(panel, tested, lead)
            )
        joint = layouts.rows_of(panel, beside)
        entries, levels = [], defaultdict(set)
        for variable, value in (name.level for name in panel.names if name.level):
            levels[variable].add(value)
        for place, found in layouts.by_outcome(panel, "balance").items():
            rows = list(found.values())
            known = _merged([own[i] for i in rows])
            if not (known or tested):  # as for a difference between subgroups
                continue
            stacks = [
                s for arm in arms for s in _stacks(known.get(arm), one_line, sized)
            ]
            if flat and tested:
                stacks += [[cell] for cell in compared[rows[0]]]
            elif tested:
                stacks += [
                    list(compared[found[e]]) if e in found else [] for e in effects
                ]
            stacks += [[layouts.as_range(joint[i][0] for i in rows)] for _ in beside]
            if panel.medians[rows[0]] and not _all_medians(panels):
                place = _as_median(place)
            elif (
                (level := panel.names[rows[0]].level)
                and not place.group
                and len(levels[level[0]]) > 1
            ):
                place = Place(place.tier, *level)
            entries.append((place, layouts.side_by_side(stacks)))
        counts = {} if sized else {prose("N"): _sizes(own)}
        counts[phrase("Clusters")] = _sizes(own, "clusters")
        totals = {}
        for stub, by_arm in counts.items():
            cells: list[Cell] = [()] * len(headings)
            for arm, values in by_arm.items():
                cell = layouts.as_range(values)
                cells[(arms.index(arm) + 1) * width - 1] = (
                    cell if one_line else beneath(cell)
                )
            totals[stub] = tuple(cells)
        tests = global_tests.on_a_line(panel)
        blocks.append(LaidOutPanel(tuple(headings), entries, tests, legend, totals))
    return blocks


def _stacks(profile: Profile | None, one_line: bool, sized: bool) -> list[list[Cell]]:
    """An arm's columns for one outcome."""
    if profile is None:
        return [[]] * (1 + (one_line and sized))
    if one_line:
        return [[profile.line], *[[profile.size]] * sized]
    return [[*profile.stack, *[beneath(profile.size)] * sized]]


def _as_median(place: Place) -> Place:
    if place.group:  # the outcome heads its subgroups
        return replace(place, group=phrase(place.group, ", median (IQR)"))
    return replace(place, stub=phrase(place.stub, ", median (IQR)"))


def _merged(comparisons: Sequence[_Arms]) -> _Arms:
    """The arms of one outcome, each of which has one column for all its comparisons."""
    for arm, sizes in _sizes(comparisons).items():
        if len(sizes) > 1:
            raise ValueError(
                "layout='balance' describes each arm once, but under interact=True the "
                f"comparisons use different rows of arm {plain(arm)!r}, since some "
                "strata lack an arm. Drop interact=True, or use layout='list' with "
                "'control_mean' and 'treated_mean' among the columns."
            )
    return {arm: cells for arms in comparisons for arm, cells in arms.items()}


def _sizes(described: Sequence[_Arms], of: str = "size") -> dict[Phrase, set[Cell]]:
    sizes: dict[Phrase, set[Cell]] = {}
    for arms in described:
        for arm, profile in arms.items():
            sizes.setdefault(arm, set()).add(getattr(profile, of))
    return sizes


def _all_medians(panels: Sequence[Panel]) -> bool:
    return all(all(panel.medians) for panel in panels)


def _title(panels: Sequence[Panel], one_line: bool) -> Phrase:
    if _all_medians(panels):
        return phrase("Median (IQR)")
    counted = "count (%)" if one_line else "percent (count)"
    kinds = {
        (
            share,
            ("percent" if panel.result.weights else counted) if share else "mean (SD)",
        )
        for panel in panels
        for share, median in zip(panel.percentages, panel.medians, strict=True)
        if not median
    }
    text = " or ".join(kind for _, kind in sorted(kinds))
    return phrase(text[0].upper() + text[1:])


def _legend(panels: Sequence[Panel], tested: Mapping[str, Column]) -> Phrase:
    rows = [r for p in panels for r in zip(p.percentages, p.medians, strict=True)]
    medians, shown = any(median for _, median in rows), "estimate" in tested
    sentences = [
        "SD is the standard deviation." * any(not any(row) for row in rows),
        "IQR is the interquartile range." * medians,
        "Differences and tests are those of means." * (medians and bool(tested)),
        "Differences between percentages are in points."
        * (shown and any(share for share, _ in rows)),
        "Differences are regression estimates, not those of the means shown."
        * (
            shown
            and any(p.result.strata or any(p.result.controls or ()) for p in panels)
        ),
    ]
    return join(" ", sentences)
