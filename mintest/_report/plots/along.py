"""Estimates along the x axis with their simultaneous band, as in an event study."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.facts import Scale
from mintest._report.contents.names import Namer
from mintest._report.phrases import Latex, Phrase, join, phrase, plain
from mintest._report.plots import shared
from mintest._report.plots.shared import Marks
from mintest._report.view import ResultView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 16
_LINE = 60  # characters of names that fit side by side under the axis
_MARKERS = "osD^vP"


def plot_along(
    result: ResultView,
    along: str,
    ax: Axes | None = None,
    *,
    labels: Mapping[Any, str] | None = None,
) -> Axes:
    """A panel for each outcome, or subgroup, and a line for each comparison."""
    namer = Namer([result], labels, marked=False)
    shared.check_axes(ax)
    names, by = namer.names(result), along == "by"
    steps = _subgroups(result) if by else _outcomes(result)
    ticks = {
        step: namer.level(result.by, step)
        if by
        else names[i].outcome or names[i].effect
        for i, step in steps.items()
    }
    places, x_title = _places(list(ticks)), namer.variable(result.by if by else None)
    if not by and (pattern := _one_pattern(ticks)):
        ticks, x_title = pattern
        places = {step: float(plain(tick)) for step, tick in ticks.items()}
    panels: dict[tuple[Phrase, Scale | None], dict[Phrase, list[int]]] = {}
    for i in steps:
        name = names[i]
        key = name.outcome if by else name.subgroup, result.row_scales[i]
        lines = panels.setdefault(key, {})
        lines.setdefault(name.comparison if name.outcome else (), []).append(i)
    if ax is not None and len(panels) > 1:
        panels = _on_one_axis(panels)
    axes = shared.new_axes(6.4, [2.4] * len(panels), 0.8) if ax is None else [ax]
    marks, entries = Marks.of(result), shared.legend_entries(result)
    series = list(dict.fromkeys(line for lines in panels.values() for line in lines))
    gap = np.diff(sorted(places.values())).min() if len(places) > 1 else 1
    for ax, ((title, scale), lines) in zip(axes, panels.items(), strict=True):
        drawn = marks.only([i for rows in lines.values() for i in rows])
        limits = shared.set_scale(ax, "y", scale, drawn)
        ax.axhline(drawn.no_effect[0], **shared.NO_EFFECT)
        for line, rows in lines.items():
            n = series.index(line)
            rows = sorted(rows, key=lambda i: places[steps[i]])
            x = np.array([places[steps[i]] for i in rows])
            x = x + gap * min(0.1, 0.5 / len(series)) * (n - (len(series) - 1) / 2)
            # A legend skips names that start with an underscore.
            label = "\N{ZERO WIDTH SPACE}" + shared.as_mathtext(line)
            _draw(ax, x, marks.only(rows), limits, n, label if series[1:] else None)
        _write_ticks(ax, ticks, places)
        details = [
            (),
            series[0] if len(series) == 1 else (),
            _reference(result, namer, steps) if by else (),
        ]
        shared.write(ax.set_ylabel, shared.axis_title(result, namer, scale, details))
        shared.write(
            ax.set_title, title, loc="left", fontsize="medium", fontweight="bold"
        )
        ax.spines[["right", "top"]].set_visible(False)
    shared.write(axes[-1].set_xlabel, x_title)
    _add_key(axes[0], entries, "0.15" if series[1:] else "C0")
    shared.add_legend(axes, above=16 * any(title for title, _ in panels))
    return axes[0]


def _subgroups(result: ResultView) -> dict[int, Hashable]:
    """The rows to draw, with their steps: the effects, or else their differences."""
    if result.by is None:
        raise ValueError(
            "along='by' runs over subgroups, so it needs a result of treatment_effects "
            "with by=. Leave along out for a forest plot."
        )
    rows = list(enumerate(result.labels))
    effects = {i: label.subgroup for i, label in rows if not label.subgroups}
    return effects or {i: label.subgroups[0] for i, label in rows if label.subgroups}


def _reference(
    result: ResultView, namer: Namer, steps: Mapping[int, Hashable]
) -> Phrase:
    pair = result.labels[next(iter(steps))].subgroups
    return phrase("relative to ", namer.level(result.by, pair[1])) if pair else ()


def _outcomes(result: ResultView) -> dict[int, Hashable]:
    steps = {i: label.outcome or label.name for i, label in enumerate(result.labels)}
    if len(set(steps.values())) < 2:
        raise ValueError(
            "along='outcome' needs several outcomes, such as a row of quantiles or "
            "thresholds. Leave along out for a forest plot."
        )
    return steps


def _places(steps: Sequence[Any]) -> dict[Hashable, float]:
    """Numbers keep their distances; anything else is evenly spaced."""
    numbers = [float(s) for s in steps if isinstance(s, Real)]
    return dict(
        zip(
            steps,
            numbers if len(numbers) == len(steps) else range(len(steps)),
            strict=True,
        )
    )


def _one_pattern(
    ticks: Mapping[Hashable, Phrase],
) -> tuple[dict[Hashable, Phrase], Phrase] | None:
    """If names such as "pay > 100" differ in one number: those, and "pay > x"."""
    if any(isinstance(piece, Latex) for tick in ticks.values() for piece in tick):
        return None
    cut = [re.split(r"((?<![\w.])-?\d*\.?\d+)", plain(tick)) for tick in ticks.values()]
    varied = [i for i, own in enumerate(zip(*cut, strict=False)) if len(set(own)) > 1]
    if len(set(map(len, cut))) > 1 or len(varied) != 1 or varied[0] % 2 == 0:
        return None
    (i,) = varied
    numbers = {step: phrase(own[i]) for step, own in zip(ticks, cut, strict=True)}
    return numbers, phrase(*cut[0][:i], "x", *cut[0][i + 1 :])


def _on_one_axis(
    panels: Mapping[tuple[Phrase, Scale | None], Mapping[Phrase, list[int]]],
) -> dict[tuple[Phrase, Scale | None], dict[Phrase, list[int]]]:
    scales = {scale for _, scale in panels}
    if len(scales) > 1:
        raise ValueError(
            "These estimates are on different scales, which cannot share the y axis of "
            "your ax. Leave ax out, and each gets a panel."
        )
    lines = {
        join(", ", [title, line]): rows
        for (title, _), own in panels.items()
        for line, rows in own.items()
    }
    return {((), scales.pop()): lines}


def _draw(
    ax: Axes,
    x: Floats,
    marks: Marks,
    limits: tuple[float, float],
    n: int,
    label: str | None,
) -> None:
    color, marker, y = f"C{n % 10}", _MARKERS[n % len(_MARKERS)], marks.estimates
    band = np.clip(marks.simultaneous, *limits).T
    ax.fill_between(x, *band, color=color, alpha=0.17, linewidth=0)
    ax.vlines(x, *np.clip(marks.pointwise, *limits).T, color=color, linewidth=1.4)
    ax.plot(x, y, color=color, linewidth=1, marker=marker, mfc="white", label=label)
    ax.plot(x[marks.reject], y[marks.reject], marker, color=color)
    if (margins := marks.nulls != marks.no_effect).any():
        nulls = np.where(margins, marks.nulls, np.nan)
        ax.plot(x, nulls, marker="_", label="Null value", **shared.MARGIN)


def _add_key(ax: Axes, entries: tuple[str, str, str], color: str) -> None:
    """Marks without data, which stand in the legend for those of every line."""
    pointwise, simultaneous, rejected = entries
    ax.fill_between([], [], color=color, alpha=0.17, linewidth=0, label=simultaneous)
    ax.plot([], [], "|", color=color, markersize=10, mew=1.4, label=pointwise)
    ax.plot([], [], "o", color=color, label=rejected)
    ax.plot([], [], "o", color=color, mfc="white", label="Not rejected")


def _write_ticks(
    ax: Axes, ticks: Mapping[Hashable, Phrase], places: Mapping[Hashable, float]
) -> None:
    steps = list(ticks)[:: -(-len(ticks) // _MOST_TICKS)]
    texts = [shared.literal(ticks[step]) for step in steps]
    shown = [re.sub(r"^-(?=\d)", "\N{MINUS SIGN}", text) for text, _ in texts]
    ax.set_xticks([places[step] for step in steps], shown)
    crowded = max(len(plain(ticks[step])) + 1 for step in steps) * len(steps) > _LINE
    slant = (
        {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    )
    for tick, (_, style) in zip(ax.get_xticklabels(), texts, strict=True):
        tick.set(**style, **slant)
