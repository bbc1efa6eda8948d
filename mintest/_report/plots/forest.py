"""The forest plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mintest._core.arrays import Floats
from mintest._report import rounding
from mintest._report.contents import wording
from mintest._report.contents.names import Namer, Outline
from mintest._report.contents.panel import Panel, with_range
from mintest._report.model import cell_text
from mintest._report.phrases import Phrase, phrase, plain
from mintest._report.plots import shared
from mintest._report.plots.shared import Marks
from mintest._report.view import ResultView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST_RATIO = 5  # between the standard errors that may share an axis
_INCHES_A_ROW = 0.25
_Line = tuple[Phrase, str, str]  # a name, with its font's weight and style


def forest_plot(
    result: ResultView,
    ax: Axes | None = None,
    *,
    labels: Mapping[Any, str] | None = None,
    numbers: bool = True,
) -> Axes:
    """Draw each estimate with its pointwise and simultaneous intervals."""
    namer = Namer([result], labels, marked=ax is not None)
    shared.check_axes(ax)
    outline, marks = namer.outline(result), Marks.of(result)
    groups = _by_unit(result) if ax is None else [list(range(len(result.labels)))]
    listed = [_lines(outline, wording.tiers(result), rows) for rows in groups]
    longest = max(len(plain(name)) for name in outline.stubs + outline.groups)
    heights = [_INCHES_A_ROW * (len(lines) + 0.6) for lines, _ in listed]
    beside = 1.9 + 1.5 * ("moderator_pvalue" in result.frame)
    width = 4.4 + beside * numbers + 0.09 * longest
    axes = shared.new_axes(width, heights, 0.75) if ax is None else [ax]
    pointwise, simultaneous, rejected = shared.legend_entries(result)
    for ax, rows, (lines, y) in zip(axes, groups, listed, strict=True):
        drawn, scales = marks.only(rows), {result.row_scales[i] for i in rows}
        scale = scales.pop() if len(scales) == 1 else None
        limits = shared.set_scale(ax, "x", scale, drawn)
        _draw_nulls(ax, drawn, y)
        if not result.unadjusted:
            _draw_intervals(ax, drawn.pointwise, y, limits, pointwise, 4.5, "0.72")
        joint = pointwise if result.unadjusted else simultaneous
        _draw_intervals(ax, drawn.simultaneous, y, limits, joint, 1.2, "0.15")
        _draw_estimates(ax, drawn, y, limits, rejected)
        _write_names(ax, lines)
        ax.set_ylim(len(lines) - 0.2, -0.8)
        title = shared.axis_title(
            result, namer, scale, [outline.outcome, outline.effect]
        )
        shared.write(ax.set_xlabel, title)
        ax.spines[["left", "right", "top"]].set_visible(False)
    if numbers:
        figures = _figures(Panel.plain(result, namer, outline), marks)
        for i, (ax, rows, (_, y)) in enumerate(zip(axes, groups, listed, strict=True)):
            texts = {at: figures[row] for at, row in zip(y, rows, strict=True)}
            interval = "CI" if result.unadjusted else "simultaneous CI"
            _write_figures(
                ax, texts if i else {y.min() - 1: f"Estimate ({interval})"} | texts
            )
    shared.add_legend(axes)
    return axes[0]


def _by_unit(result: ResultView) -> list[list[int]]:
    """The rows of each panel. Errors of like size are taken to have like units.

    Tiers come in order, so each has panels of its own.
    """
    errors = result.frame["std_err"].to_numpy(dtype=float)
    binary = [False] * len(errors) if result.binary is None else result.binary
    tiers = wording.tiers(result)
    units: dict[tuple[Any, ...], list[int]] = {}
    for i, (label, scale) in enumerate(
        zip(result.labels, result.row_scales, strict=True)
    ):
        if scale.unit != "outcome":
            units.setdefault((scale, True, tiers[i]), []).append(i)
        else:
            key = scale, bool(binary[i]), tiers[i], rounding.unit_of(label, result)
            units.setdefault(key, []).append(i)

    def typical(key: tuple[Any, ...]) -> float:
        known = errors[units[key]][errors[units[key]] > 0]
        return float(np.median(known)) if len(known) else np.inf

    panels: list[list[int]] = []
    last: dict[object, tuple[float, list[int]]] = {}
    for key in sorted(units, key=typical):
        alike, error = key[:3], typical(key)
        one_unit = key[1]  # as ratios and shares have, whatever their errors
        if alike not in last or (
            not one_unit and _WIDEST_RATIO * last[alike][0] < error < np.inf
        ):
            last[alike] = error, []
            panels.append(last[alike][1])
        last[alike][1].extend(units[key])
    return sorted(
        map(sorted, panels), key=lambda rows: min((tiers[i], i) for i in rows)
    )


def _lines(
    outline: Outline, tiers: list[int], rows: Sequence[int]
) -> tuple[list[_Line], Floats]:
    """The names down the side, tier by tier, and the line of each of these rows."""
    lines: list[_Line] = []
    y = {}
    last: tuple[int, Phrase] = (0, ())
    for i in sorted(rows, key=tiers.__getitem__):
        tier, group = tiers[i], outline.groups[i]
        if tier != last[0]:
            lines.append((phrase(f"Tier {tier}"), "bold", "italic"))
        if group and (tier, group) != last:
            lines.append((group, "bold", "normal"))
        y[i], last = len(lines), (tier, group)
        lines.append((outline.stubs[i], "normal", "normal"))
    return lines, np.array([y[i] for i in rows], dtype=float)


def _draw_nulls(ax: Axes, marks: Marks, y: Floats) -> None:
    margins = marks.nulls != marks.no_effect
    for values, rows, style in (
        (marks.no_effect, np.ones_like(margins), shared.NO_EFFECT),
        (marks.nulls, margins, shared.MARGIN | {"label": "Null value"}),
    ):
        if rows.all() and np.ptp(values) == 0:
            ax.axvline(values[0], **style)
        elif rows.any():
            ax.vlines(values[rows], y[rows] - 0.5, y[rows] + 0.5, **style)


def _draw_intervals(
    ax: Axes,
    ends: Floats,
    y: Floats,
    limits: tuple[float, float],
    label: str,
    width: float,
    color: str,
) -> None:
    """An end beyond the axis runs to the edge, where an arrowhead says so."""
    lower, upper = np.clip(ends, *limits).T
    ax.hlines(y, lower, upper, color=color, linewidth=width, label=label)
    for end, limit, marker in zip((lower, upper), limits, "<>", strict=True):
        if len(rows := y[end == limit]):
            x = np.full_like(rows, limit)
            ax.plot(x, rows, linestyle="", marker=marker, color=color, clip_on=False)


def _draw_estimates(
    ax: Axes, marks: Marks, y: Floats, limits: tuple[float, float], rejected: str
) -> None:
    """A ratio of zero or infinity has no place on the axis, and only its interval."""
    x = marks.estimates
    shown = (limits[0] <= x) & (x <= limits[1])
    for rows, label, face, edge in (
        (shown & marks.reject, rejected, "C3", "C3"),
        (shown & ~marks.reject, "Not rejected", "white", "0.15"),
    ):
        if rows.any():
            ax.plot(x[rows], y[rows], "o", mfc=face, mec=edge, label=label, zorder=3)


def _write_names(ax: Axes, lines: list[_Line]) -> None:
    texts = [shared.literal(name) for name, _, _ in lines]
    ax.set_yticks(range(len(lines)), [text for text, _ in texts])
    ax.tick_params(axis="y", length=0, pad=8)
    ticks = ax.get_yticklabels()
    for tick, (_, style), (_, weight, slant) in zip(ticks, texts, lines, strict=False):
        tick.set(fontweight=weight, fontstyle=slant, **style)


def _figures(panel: Panel, marks: Marks) -> list[str]:
    rows = enumerate(np.column_stack([marks.estimates, marks.simultaneous]))
    cells = (
        with_range(*(panel.in_row(i, x, "effect") for x in row)) for i, row in rows
    )
    texts = [rounding.with_symbols(cell_text(cell)) for cell in cells]
    # A moderator's own test stands beside its first subgroup.
    for row, p in wording.moderator_tests(panel.result, 3).items():
        texts[row] += f"; equal effects, {plain(p)}"
    return texts


def _write_figures(ax: Axes, texts: Mapping[float, str]) -> None:
    for at, text in texts.items():
        ax.annotate(
            text,
            xy=(1, at),
            xycoords=("axes fraction", "data"),
            xytext=(10, 0),
            textcoords="offset points",
            verticalalignment="center",
            fontsize="small",
            annotation_clip=False,
            usetex=False,
        )
