"""Two ways to put families together: one under another, or side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mintest._report.contents.panel import Block, Lines, Panel, Place
from mintest._report.model import Cell, Grid, Heading, Row
from mintest._report.phrases import Phrase, join, phrase, plain, prose


def down(panels: Sequence[Panel], blocks: Sequence[Block]) -> Grid:
    """Each panel under its heading, parted from the last by a rule."""
    rows: list[Row] = []
    for panel, block in zip(panels, blocks, strict=True):
        part = [Row(panel.heading, style="panel")] if panel.heading else []
        part += [*_rows(block.entries), *_sizes(block.sizes), *block.tests]
        rows += [replace(part[0], above="rule" if rows else "nothing"), *part[1:]]
    return Grid(blocks[0].headings, tuple(rows))


def across(
    panels: Sequence[Panel],
    blocks: Sequence[Block],
    foot: Mapping[Phrase, Sequence[Cell]],
) -> Grid:
    """Rows of one name share a line. Each row of `foot` has a cell for each panel."""
    blanks: list[tuple[Cell, ...]] = [((),) * len(block.headings) for block in blocks]
    own = [_by_place(block) for block in blocks]
    entries = []
    for place in _matched([place for entries in own for place in entries]):
        parts = [found.get(place, []) for found in own]
        lines = [
            _chained([p[i] if i < len(p) else () for p in parts], blanks)
            for i in range(max(map(len, parts)))
        ]
        entries.append((place, lines))
    rows = _rows(entries) + _sizes(_chained([b.sizes for b in blocks], blanks))
    for i, (stub, cells) in enumerate(foot.items()):
        line = _chained([(cell,) for cell in cells], blanks)
        row = Row(stub, line, continues=True, merged=True)
        rows.append(row if i else replace(row, above="rule"))
    headings = [
        replace(heading, top=panel.heading)
        for panel, block in zip(panels, blocks, strict=True)
        for heading in block.headings
    ]
    alike = len(headings) == len(panels) and len({h.text for h in headings}) == 1
    if alike and blocks[0].legend:
        # The note names what every column would repeat.
        headings = [Heading(h.top or h.text) for h in headings]
    return Grid(tuple(headings), tuple(rows))


def _by_place(block: Block) -> dict[Place, Lines]:
    entries: dict[Place, Lines] = {}
    for place, lines in block.entries:
        if entries.setdefault(place, lines) is not lines:
            name = plain(join(", ", [place.group, place.stub]))
            raise ValueError(
                f"arrange='across' matches rows by name, and one result has two called "
                f"{name!r}. Give them different labels."
            )
    return entries


def _matched(places: Sequence[Place]) -> list[Place]:
    """Each place once, in order of appearance, with those of a group together."""
    groups: dict[Phrase, dict[Place, None]] = {}
    for place in places:
        groups.setdefault(place.group or place.stub, {})[place] = None
    return [place for group in groups.values() for place in group]


def _chained(
    parts: Sequence[tuple[Cell, ...]], blanks: Sequence[tuple[Cell, ...]]
) -> tuple[Cell, ...]:
    """Each panel's cells, filled up to its width."""
    filled = (p + blank[len(p) :] for p, blank in zip(parts, blanks, strict=True))
    return tuple(cell for part in filled for cell in part)


def _rows(entries: Sequence[tuple[Place, Lines]]) -> list[Row]:
    """The entries by tier, with a heading wherever a tier or a group begins."""
    rows: list[Row] = []
    last = Place(0, (), ())
    for place, (first, *rest) in sorted(entries, key=lambda entry: entry[0].tier):
        new_tier, indented = place.tier != last.tier, bool(place.group)
        part = [Row(phrase(f"Tier {place.tier}"), style="tier")] * new_tier
        if place.group and (new_tier or place.group != last.group):
            part.append(Row(place.group, style="group"))
        part.append(Row(place.stub, first, indented=indented))
        part += [Row((), c, indented=indented, continues=True) for c in rest if any(c)]
        if rows and (rest or new_tier):
            part[0] = replace(part[0], above="space")
        rows += part
        last = place
    return rows


def _sizes(cells: tuple[Cell, ...]) -> list[Row]:
    return [Row(prose("N"), cells, above="space", continues=True)] * any(cells)
