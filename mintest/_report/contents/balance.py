"""The balance table: each arm described, then the differences between the arms."""

from collections.abc import Mapping, Sequence

import numpy as np

from mintest._report.contents import global_tests, layouts, specification
from mintest._report.contents.columns import COLUMNS, Column
from mintest._report.contents.names import Namer
from mintest._report.contents.panel import Block, Panel, marked
from mintest._report.model import Cell, Heading
from mintest._report.phrases import Phrase, join, phrase, plain, prose
from mintest._report.view import ResultView

# For each arm: its mean, its standard deviation and its size, or what replaces them.
_Arms = dict[Phrase, tuple[Cell, ...]]


def check_balance(result: ResultView) -> None:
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
    for measure in specification.stated(result, "measure", Namer([result])):
        raise ValueError(
            "layout='balance' shows differences between the assigned arms, and each of "
            f"these is the {plain(measure)}. Test plain differences, or use "
            "layout='wide'."
        )


def balance_layout(
    panels: Sequence[Panel], columns: Mapping[str, Column]
) -> list[Block]:
    """Two arms take a line for each outcome. More take a stack, to fit the page."""
    effects = layouts.effects_in(panels)
    arms = list(dict.fromkeys(a for p in panels for n in p.names for a in n.arms[::-1]))
    described = [_described(panel) for panel in panels]
    # Where some outcomes lack some rows, one count at the foot would not be true.
    sized = any(len(sizes) > 1 for own in described for sizes in _sizes(own).values())
    depth, flat = 2 + sized, len(effects) == 1
    titles = _titles(panels)[:depth]
    usual = COLUMNS["estimate"]
    columns = {
        k: c.titled("Difference") if c is usual else c for k, c in columns.items()
    }
    if flat:
        headings = [Heading(title, arm) for arm in arms for title in titles]
        headings += [heading for _, heading in layouts.in_a_row(columns, panels[0])]
        legend = _legend(panels)
    else:
        layouts.check_stack(columns, "balance")
        headings = [Heading(arm, join(" ", titles[:2])) for arm in arms]
        headings += [Heading(effect, columns["estimate"].title) for effect in effects]
        counts = "An arm's third line counts its observations." * sized
        beneath = layouts.legend(columns, "differences")
        legend = join(" ", [_legend(panels), counts, beneath])

    blocks = []
    for panel, own in zip(panels, described, strict=True):
        tested = (layouts.rows_of if flat else layouts.stacks_of)(panel, columns)
        entries = []
        for place, found in layouts.by_outcome(panel, "balance").items():
            known = _merged([own[i] for i in found.values()])
            parts = [known.get(arm, ((), (), ()))[:depth] for arm in arms]
            parts += [tuple(tested[found[e]]) if e in found else () for e in effects]
            lines = [sum(parts, ())] if flat else layouts.side_by_side(parts)
            entries.append((place, lines))
        sizes: list[Cell] = []
        if not sized:
            sizes = [()] * len(headings)
            for arm, (size,) in _sizes(own).items():
                sizes[arms.index(arm) * (depth if flat else 1)] = size
        tests = global_tests.on_a_line(panel)
        blocks.append(Block(tuple(headings), entries, tests, legend, tuple(sizes)))
    return blocks


def _described(panel: Panel) -> list[_Arms]:
    """The two arms of each hypothesis; none for a difference between subgroups."""
    result = panel.result
    assert result.arm_means is not None and result.arm_sds is not None
    assert result.arm_sizes is not None
    rows = []
    for i, name in enumerate(panel.names):
        arms: _Arms = {}
        numbers = result.arm_means[i], result.arm_sds[i], result.arm_sizes[i]
        for arm, mean, sd, size in zip(name.arms, *numbers, strict=True):
            if not (centre := panel.in_row(i, mean, "effect")):
                continue
            spread = panel.in_row(i, sd, "effect")
            if panel.percentages[i] and result.weights:  # such a share counts no one
                spread = ()
            elif panel.percentages[i]:
                centre, spread = panel.number(round(mean * size), "count"), centre
            arms[arm] = (centre, marked(spread, "(", ")"), panel.number(size, "count"))
        rows.append(arms)
    return rows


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


def _sizes(described: Sequence[_Arms]) -> dict[Phrase, set[Cell]]:
    sizes: dict[Phrase, set[Cell]] = {}
    for arms in described:
        for arm, (_, _, size) in arms.items():
            sizes.setdefault(arm, set()).add(size)
    return sizes


def _titles(panels: Sequence[Panel]) -> list[Phrase]:
    counted = {c and not p.result.weights for p in panels for c in p.percentages}
    pairs = [("Count", "%") if count else ("Mean", "SD") for count in sorted(counted)]
    centre, spread = (" or ".join(words) for words in zip(*pairs, strict=True))
    return [phrase(centre.capitalize()), phrase(f"({spread})"), prose("N")]


def _legend(panels: Sequence[Panel]) -> Phrase:
    sentences = [
        "SD is the standard deviation." * any(not all(p.percentages) for p in panels),
        "Differences between percentages are in points."
        * any(any(panel.percentages) for panel in panels),
        "Differences are regression estimates, not those of the means shown."
        * any(p.result.strata or any(p.result.controls or ()) for p in panels),
    ]
    return join(" ", sentences)
