"""What the plots have in common: axes, marks, and text that stays text."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mintest._core.arrays import Bools, Floats
from mintest._core.facts import Scale
from mintest._report import rounding
from mintest._report.contents import specification, wording
from mintest._report.contents.names import Namer
from mintest._report.phrases import Latex, Phrase, capitalised, join, phrase, plain
from mintest._report.view import ResultView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TALLEST = 200  # inches; matplotlib cannot save much more
NO_EFFECT: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}
MARGIN: dict[str, Any] = NO_EFFECT | {
    "color": "C0",
    "linestyle": "--",
    "linewidth": 1.1,
}


@dataclass(frozen=True)
class Marks:
    """The numbers to draw, a row for each hypothesis."""

    estimates: Floats
    no_effect: Floats
    nulls: Floats
    simultaneous: Floats  # (k, 2)
    pointwise: Floats
    reject: Bools

    @classmethod
    def of(cls, result: ResultView) -> Marks:
        return cls(
            result.frame["estimate"].to_numpy(dtype=float),
            result.no_effect,
            result.null_values,
            result.conf_int().to_numpy(dtype=float),
            result.conf_int(adjust=None).to_numpy(dtype=float),
            result.frame["reject"].to_numpy(dtype=bool),
        )

    def only(self, rows: Sequence[int]) -> Marks:
        return Marks(*(values[list(rows)] for values in vars(self).values()))

    def limits(self, logarithmic: bool) -> tuple[float, float]:
        """Those of an axis that shows every finite number."""
        points = self.estimates, self.no_effect, self.nulls
        values = np.column_stack([*points, self.simultaneous, self.pointwise])
        values = np.log(values[values > 0]) if logarithmic else values
        finite = values[np.isfinite(values)]
        margin = 0.06 * (np.ptp(finite) or 1.0)
        ends = np.array([finite.min() - margin, finite.max() + margin])
        low, high = np.exp(ends) if logarithmic else ends
        return low, high


def legend_entries(result: ResultView) -> tuple[str, str, str]:
    """For the pointwise interval, the simultaneous one, and a rejection."""
    level = rounding.percent(1 - result.alpha)
    joint = f"{level} simultaneous" + " within a tier" * any(wording.tiers(result))
    rejected = f"Rejected at {rounding.percent(result.alpha)}"
    return (
        f"{level} pointwise",
        joint,
        rejected + " (step-down)" * (not result.unadjusted),
    )


def check_axes(ax: object) -> None:
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is not installed. Install it with "
            '`pip install matplotlib` or, in a clone, `pip install ".[plot]"`.'
        ) from error
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")


def new_axes(width: float, heights: Sequence[float], around: float) -> list[Axes]:
    """Panels one under another, each with `around` inches more for its titles."""
    import matplotlib.pyplot as plt

    size = width, min(0.6 + sum(heights) + around * len(heights), _TALLEST)
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    return [figure.add_subplot(grid[i]) for i in range(len(heights))]


def set_scale(
    ax: Axes, side: str, scale: Scale | None, marks: Marks
) -> tuple[float, float]:
    """Make the x or y axis that of the estimates, and return its limits."""
    from matplotlib import ticker

    logarithmic = bool(scale and scale.logarithmic)
    low, high = limits = marks.limits(logarithmic)
    axis = getattr(ax, f"{side}axis")
    if logarithmic:
        ax.set(**{f"{side}scale": "log"})
        if high < 4 * low:
            axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
        else:
            steps = (1, 2, 5) if high < 300 * low else (1,)
            axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=9))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())
    ax.set(**{f"{side}lim": limits})
    return limits


def axis_title(
    result: ResultView, namer: Namer, scale: Scale | None, shared: Sequence[Phrase]
) -> Phrase:
    """What is estimated, and in brackets what all the rows have in common."""
    what = scale.name if scale and result.scales else "estimate"
    measures = specification.stated(result, "measure", namer)
    details = join(", ", [shared[0], *measures, *shared[1:]])
    return phrase(capitalised((what,)), phrase(" (", details, ")") if details else ())


def add_legend(axes: Sequence[Axes], above: float = 0) -> None:
    """Over the first panel, by so many points, for the marks of all."""
    from matplotlib.transforms import offset_copy

    entries: dict[str, Any] = {}
    for ax in axes:
        for artist in (*ax.collections, *ax.lines):
            entries.setdefault(str(artist.get_label()), artist)
    entries = {text: art for text, art in entries.items() if not text.startswith("_")}
    first: Any = axes[0]
    legend = first.legend(
        list(entries.values()),
        list(entries),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        bbox_transform=offset_copy(
            first.transAxes, first.figure, y=above, units="points"
        ),
        ncols=2,
        frameon=False,
        fontsize="small",
    )
    for text in legend.get_texts():
        text.set_usetex(False)


def literal(text: Phrase) -> tuple[str, dict[str, Any]]:
    """A string and its properties, such that only `Latex` pieces are mathematics."""
    if not any(isinstance(piece, Latex) and piece.text is None for piece in text):
        return plain(text), {"parse_math": False, "usetex": False}
    return as_mathtext(text), {"parse_math": True}


def as_mathtext(text: Phrase) -> str:
    return "".join(
        piece
        if isinstance(piece, Latex) and piece.text is None
        else plain((piece,)).replace("$", r"\$")
        for piece in text
    )


def write(setter: Any, text: Phrase, **style: Any) -> None:
    string, properties = literal(text)
    setter(string, **properties, **style)
