"""Two ways to put families together: one under another, or side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isclose

from mintest._report.contents.panel import LaidOutPanel, Lines, Panel, Place
from mintest._report.model import Cell, Grid, Heading, Number, Row, cell_text
from mintest._report.phrases import Phrase, join, phrase, plain


def down(panels: Sequence[Panel], blocks: Sequence[LaidOutPanel]) -> Grid:
    """Each panel under its heading, parted from the last by a rule."""
    rows: list[Row] = []
    for panel, block in zip(panels, blocks, strict=True):
        part = [Row(panel.heading, style="panel")] if panel.heading else []
        part += [*_rows(block.entries), *_counts(block.counts), *block.tests]
        rows += [replace(part[0], above="rule" if rows else "nothing"), *part[1:]]
    return Grid(blocks[0].headings, tuple(rows))


def across(headings: Sequence[Phrase], blocks: Sequence[LaidOutPanel]) -> Grid:
    """Each block under its heading. Rows of one name share a line."""
    blanks: list[tuple[Cell, ...]] = [((),) * len(block.headings) for block in blocks]
    places_of = [_by_place(block) for block in blocks]
    entries = []
    for place in _matched([place for entries in places_of for place in entries]):
        parts = [found.get(place, []) for found in places_of]
        lines = [
            _chained([p[i] if i < len(p) else () for p in parts], blanks)
            for i in range(max(map(len, parts)))
        ]
        entries.append((place, lines))
    counts = {
        stub: _chained([block.counts.get(stub, ()) for block in blocks], blanks)
        for stub in dict.fromkeys(stub for block in blocks for stub in block.counts)
    }
    # Over a lone stack, the note names what "Estimate" would repeat.
    usual = (Heading(phrase("Estimate")),)
    alike = all(b.headings == usual and b.legend for b in blocks if not b.shared)
    titles = [
        Heading(top) if alike and top else replace(heading, top=top)
        for top, block in zip(headings, blocks, strict=True)
        for heading in block.headings
    ]
    return Grid(tuple(titles), (*_rows(entries), *_counts(counts)))


def in_common(blocks: Sequence[LaidOutPanel]) -> LaidOutPanel | None:
    """One block that stands for all, if they agree wherever they share a row."""
    entries: dict[Place, Lines] = {}
    for block in blocks:
        if block.headings != blocks[0].headings:
            return None
        for place, lines in _by_place(block).items():
            if any(lines[0]) and not _same(entries.setdefault(place, lines), lines):
                return None
    places = dict.fromkeys(place for block in blocks for place, _ in block.entries)
    found = [(place, entries.get(place, [])) for place in places]
    return LaidOutPanel(blocks[0].headings, found, [], shared=True)


def _same(first: Lines, second: Lines) -> bool:
    """They print alike, or differ only in their decimals."""

    def equal(one: Cell, other: Cell) -> bool:
        if isinstance(one, Number) and isinstance(other, Number) and not one.parts:
            return str(one) == str(other) or isclose(one.value or 0, other.value or 0)
        return cell_text(one) == cell_text(other)

    return all(map(equal, first[0], second[0]))


def with_foot(grid: Grid, foot: Mapping[Phrase, Sequence[Cell]]) -> Grid:
    """Each row of `foot` has a cell for each column."""
    rows = [
        Row(s, tuple(cells), continues=True, merged=True) for s, cells in foot.items()
    ]
    ruled = [replace(row, above="rule") for row in rows[:1]]
    return replace(grid, rows=(*grid.rows, *ruled, *rows[1:]))


def numbered(grid: Grid) -> Grid:
    headings = (
        replace(h, number=phrase(f"({j})")) for j, h in enumerate(grid.headings, 1)
    )
    return replace(grid, headings=tuple(headings))


def _by_place(block: LaidOutPanel) -> dict[Place, Lines]:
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


def _counts(counts: Mapping[Phrase, tuple[Cell, ...]]) -> list[Row]:
    rows = [Row(s, cells, continues=True) for s, cells in counts.items() if any(cells)]
    return [*(replace(row, above="space") for row in rows[:1]), *rows[1:]]
