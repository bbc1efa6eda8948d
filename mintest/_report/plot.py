"""The forest plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mintest._core.arrays import Floats
from mintest._report import rounding
from mintest._report.contents import specification, wording
from mintest._report.contents.names import Namer, Outline
from mintest._report.phrases import Latex, Phrase, join, phrase, plain
from mintest._report.view import ResultView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST_RATIO = 10  # between the standard errors that may share a scale
_INCHES_A_ROW = 0.27
_TALLEST = 200  # inches; matplotlib cannot save much more
_Line = tuple[Phrase, str, str]  # a name, with its font's weight and style


def forest_plot(
    result: ResultView,
    ax: Axes | None = None,
    *,
    labels: Mapping[Any, str] | None = None,
) -> Axes:
    """Draw each estimate with its pointwise and simultaneous intervals."""
    namer = Namer([result], labels)
    outline = namer.outline(result)
    simultaneous = result.conf_int().to_numpy(dtype=float)
    pointwise = result.conf_int(adjust=None).to_numpy(dtype=float)
    estimates = result.frame["estimate"].to_numpy(dtype=float)
    lines, y = _lines(outline, wording.tiers(result))
    ax = _axes(ax, outline, len(lines))

    origin, scale, axis_label = _scale(result)
    columns = [estimates, result.null_values, simultaneous, pointwise]
    x = (np.column_stack(columns) - origin[:, None]) / scale[:, None]
    finite = x[np.isfinite(x)]
    margin = 0.06 * (np.ptp(finite) or 1.0)
    limits = (finite.min() - margin, finite.max() + margin)

    level = rounding.percent(1 - result.alpha)
    _draw_nulls(ax, x[:, 1], y)
    _draw_intervals(ax, x[:, 4:6], y, limits, f"{level} pointwise", 4.5, "0.72")
    joint = f"{level} simultaneous" + " within a tier" * any(wording.tiers(result))
    _draw_intervals(ax, x[:, 2:4], y, limits, joint, 1.2, "0.15")
    _draw_estimates(ax, x[:, 0], y, result)
    _write_names(ax, lines)
    _write_numbers(ax, result, estimates, simultaneous, y)

    ax.set(xlim=limits, ylim=(y.max() + 0.7, min(y.min() - 1.6, -0.6)))
    measures = specification.stated(result, "measure", namer)
    shared = join(", ", [outline.outcome, *measures, outline.effect])
    title, style = _literal(
        phrase(axis_label, phrase(" (", shared, ")") if shared else ())
    )
    ax.set_xlabel(title, **style)
    ax.spines[["left", "right", "top"]].set_visible(False)
    legend = ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=2,
        frameon=False,
        fontsize="small",
    )
    for text in legend.get_texts():
        text.set_usetex(False)
    return ax


def _lines(outline: Outline, tiers: list[int]) -> tuple[list[_Line], Floats]:
    """The names down the side, tier by tier, and the line of each hypothesis."""
    lines: list[_Line] = []
    y = np.empty(len(tiers))
    last: tuple[int, Phrase] = (0, ())
    for i in sorted(range(len(tiers)), key=tiers.__getitem__):
        tier, group = tiers[i], outline.groups[i]
        if tier != last[0]:
            lines.append((phrase(f"Tier {tier}"), "bold", "italic"))
        if group and (tier, group) != last:
            lines.append((group, "bold", "normal"))
        y[i], last = len(lines), (tier, group)
        lines.append((outline.stubs[i], "normal", "normal"))
    return lines, y


def _axes(ax: Axes | None, outline: Outline, n_lines: float) -> Axes:
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is not installed. Install it with "
            '`pip install matplotlib` or, in a clone, `pip install ".[plot]"`.'
        ) from error
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    import matplotlib.pyplot as plt

    longest = max(len(plain(name)) for name in outline.stubs + outline.groups)
    size = (6 + 0.09 * longest, min(1.4 + _INCHES_A_ROW * n_lines, _TALLEST))
    return plt.subplots(figsize=size, layout="constrained")[1]


def _scale(result: ResultView) -> tuple[Floats, Floats, str]:
    """Each row's origin and unit: the data's own, unless some would be specks."""
    errors = result.frame["std_err"].to_numpy(dtype=float)
    errors = np.where(np.isnan(errors), np.nanmedian(errors), errors)  # untested rows
    if errors.max() <= _WIDEST_RATIO * errors.min():
        return np.zeros_like(errors), np.ones_like(errors), "Estimate"
    what = "Estimate less null value" if result.null_values.any() else "Estimate"
    outcomes = [str(label.outcome) for label in result.labels]
    by_outcome = pd.Series(errors).groupby(np.array(outcomes))
    typical = by_outcome.transform("median").to_numpy()
    ratios = errors / typical
    if ratios.max() > _WIDEST_RATIO * ratios.min() or len(set(outcomes)) == len(errors):
        return result.null_values, errors, f"{what}, in standard errors"
    title = f"{what}, in median standard errors of its outcome"
    return result.null_values, typical, title


def _draw_nulls(ax: Axes, nulls: Floats, y: Floats) -> None:
    style: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}
    if np.ptp(nulls) == 0:
        ax.axvline(nulls[0], linestyle="--", **style)
    else:
        ax.vlines(nulls, y - 0.4, y + 0.4, label="Null value", **style)


def _draw_intervals(
    ax: Axes,
    ends: Floats,
    y: Floats,
    limits: tuple[float, float],
    label: str,
    width: float,
    color: str,
) -> None:
    """An end at infinity runs to the edge, where an arrowhead says so."""
    lower, upper = np.clip(ends, *limits).T
    ax.hlines(y, lower, upper, color=color, linewidth=width, label=label)
    for end, limit, marker in zip(ends.T, limits, "<>", strict=True):
        rows = y[np.isinf(end)]
        if len(rows):
            x = np.full_like(rows, limit)
            ax.plot(x, rows, linestyle="", marker=marker, color=color, clip_on=False)


def _draw_estimates(ax: Axes, x: Floats, y: Floats, result: ResultView) -> None:
    reject = result.frame["reject"].to_numpy(dtype=bool)
    rejected = f"Rejected at {rounding.percent(result.alpha)} (step-down)"
    kinds = [(reject, rejected, "C3", "C3"), (~reject, "Not rejected", "white", "0.15")]
    for rows, label, face, edge in kinds:
        if rows.any():
            ax.plot(x[rows], y[rows], "o", mfc=face, mec=edge, label=label, zorder=3)


def _write_names(ax: Axes, lines: list[_Line]) -> None:
    texts = [_literal(name) for name, _, _ in lines]
    ax.set_yticks(range(len(lines)), [text for text, _ in texts])
    ax.tick_params(axis="y", length=0, pad=8)
    ticks = ax.get_yticklabels()
    for tick, (_, style), (_, weight, slant) in zip(ticks, texts, lines, strict=False):
        tick.set(fontweight=weight, fontstyle=slant, **style)


def _write_numbers(
    ax: Axes, result: ResultView, estimates: Floats, ends: Floats, y: Floats
) -> None:
    """The numbers in their own units, whatever the axis shows."""
    lines = {y.min() - 1: "Estimate  [simultaneous]"}
    for i, decimals in enumerate(rounding.row_decimals(result)):
        b, low, high = (rounding.number(x, decimals) for x in (estimates[i], *ends[i]))
        text = f"{b}  [{low}, {high}]".replace("[-inf", "(-inf").replace("inf]", "inf)")
        lines[y[i]] = rounding.with_symbols(b if np.isnan(ends[i]).all() else text)
    for at, text in lines.items():
        ax.annotate(
            text,
            xy=(1, at),
            xycoords=("axes fraction", "data"),
            xytext=(10, 0),
            textcoords="offset points",
            verticalalignment="center",
            fontsize="small",
            usetex=False,
        )


def _literal(text: Phrase) -> tuple[str, dict[str, Any]]:
    """A string and its properties, such that only `Latex` pieces are mathematics."""
    raw = [isinstance(piece, Latex) and piece.text is None for piece in text]
    if not any(raw):
        return plain(text), {"parse_math": False, "usetex": False}
    pieces = (
        piece if is_raw else plain((piece,)).replace("$", r"\$")
        for piece, is_raw in zip(text, raw, strict=True)
    )
    return "".join(pieces), {"parse_math": True}
