"""The paper's five figures, from their designs in its text."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from replication.illustrations import cut_off

STYLES: dict[str, dict[str, Any]] = {
    "combined": {"color": "#0072b2", "linewidth": 2.2, "label": "Combined"},
    "minp": {"color": "#d55e00", "linestyle": "--", "label": "MinP"},
    "wald": {"color": "#333333", "linestyle": ":", "label": "Wald (LR) or closed"},
}

# The paper's means from 90 to 180 degrees mirror these. The ends are left out: there a
# mean can be exactly zero, and so drop out of the count of correct rejections.
_DEGREES = np.linspace(1, 89, 17)
_RHOS = (-0.9, 0.0, 0.5, 0.9)
DIRECTIONS = [
    (
        (2 * np.cos(phi), 2 * (rho * np.cos(phi) + np.sqrt(1 - rho**2) * np.sin(phi))),
        rho,
    )
    for rho in _RHOS
    for phi in np.radians(_DEGREES)
]
_SIZES = (2, 3, 4, 6, 8, 10, 12, 16, 20, 30)
GROWTH = [
    *(((3.0,) + (0.0,) * (k - 1), 0.0) for k in _SIZES),
    *(((3.0,) * k, 0.9) for k in _SIZES),
]


def regions(output: Path) -> None:
    angles = np.linspace(0, 2 * np.pi, 1441)
    x, y = np.cos(angles), np.sin(angles)
    square, cut = 1 / np.maximum(np.abs(x), np.abs(y)), cut_off("first_step")
    combined_circle = np.sqrt(stats.chi2.isf(2 * stats.norm.sf(cut), 2))
    radii = {
        "combined": np.minimum(cut * square, combined_circle),
        "minp": cut_off("minp") * square,
        "wald": np.full(len(angles), np.sqrt(stats.chi2.isf(0.05, 2))),
    }
    figure = Figure((6.6, 4.4), layout="constrained")
    axes = figure.subplots()
    inner = np.minimum(radii["minp"], radii["wald"])
    for outer, colour, label in [
        (radii["minp"], "#dddddd", "A: Wald rejects, MinP not"),
        (radii["wald"], "#f6d5bd", "B: MinP rejects, Wald not"),
    ]:
        ring = [np.append(outer * side, (inner * side)[::-1]) for side in (x, y)]
        axes.fill(*ring, color=colour, linewidth=0, label=label)
    for test, radius in radii.items():
        style = dict(STYLES[test])
        style["label"] = style["label"].removesuffix(" or closed")
        axes.plot(radius * x, radius * y, **style)
    axes.set(aspect="equal", xlabel="$X_1$", ylabel="$X_2$")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(output / "regions.png", dpi=130, bbox_inches="tight")


def directions(tables: list[pd.DataFrame], output: Path) -> None:
    for column, label in [("power", "Global power"), ("ancr", "Correct rejections")]:
        values = pd.DataFrame([table[column] for table in tables])
        figure = Figure((9, 3.2), layout="constrained")
        panels = figure.subplots(1, len(_RHOS), sharey=True)
        for number, (axes, rho) in enumerate(zip(panels, _RHOS, strict=True)):
            own = values.iloc[number * len(_DEGREES) : (number + 1) * len(_DEGREES)]
            for test, style in STYLES.items():
                axes.plot(_DEGREES, own[test], **style)
            axes.set(title=rf"$\rho = {rho:g}$", xlabel=r"$\varphi$, degrees")
            axes.set_xticks([0, 30, 60, 90])
        panels[0].set_ylabel(label)
        save(figure, output / f"directions_{column}.png")


def growth(tables: list[pd.DataFrame], output: Path) -> None:
    count = len(_SIZES)
    for name, own, false in [
        ("one_effect", tables[:count], 1),
        ("equal_effects", tables[count:], np.array(_SIZES)),
    ]:
        figure = Figure((8, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2, sharey=True)
        for test, style in STYLES.items():
            rates = pd.DataFrame([table.loc[test] for table in own])
            left.plot(_SIZES, rates["power"], **style)
            # The false hypotheses are exchangeable, so each has the same chance.
            right.plot(_SIZES, rates["ancr"] / false, **style)
        left.set(title="Global power", xlabel="Hypotheses, $k$", ylabel="Probability")
        right.set(title="Rejecting $H_1$", xlabel="Hypotheses, $k$")
        save(figure, output / f"growth_{name}.png")


def save(figure: Figure, path: Path) -> None:
    """Save, with the first panel's legend below all of them."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)
