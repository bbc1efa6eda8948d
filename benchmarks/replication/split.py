"""What each value of `split` gains and loses over the paper's designs."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import mintest
from replication.designs import Design, designs_of
from replication.figures import save
from replication.tables import write_table

_NAMES = {
    "wald": "Wald alone, closed",
    "minp": "MinP alone",
    "hypotheses": '`split="hypotheses"`',
    "tests": '`split="tests"`',
}


def tasks(paper: pd.DataFrame) -> list[tuple[Design]]:
    """Each design with an effect, once: several tables share theirs."""
    return [(design,) for design in dict.fromkeys(designs_of(paper)) if design.nonzero]


def rates(design: Design) -> pd.DataFrame:
    arguments = design.means, design.corr, design.n
    table = mintest.power(*arguments).rename(index={"combined": "hypotheses"})
    table.loc["tests"] = mintest.power(*arguments, split="tests").loc["combined"]
    return table


def report(tables: list[pd.DataFrame], output: Path) -> None:
    power, ancr = (
        pd.DataFrame([table[column] for table in tables])[list(_NAMES)]
        for column in ("power", "ancr")
    )
    lost = 100 * power.rsub(power[["wald", "minp"]].max(axis=1), axis=0)
    missed = 100 * (1 - ancr.div(ancr["minp"], axis=0))
    summary = pd.DataFrame(
        {
            "Power lost, mean": lost.mean(),
            "Power lost, worst": lost.max(),
            "Rejections lost, mean": missed.mean(),
            "Rejections lost, worst": missed.max(),
        }
    ).apply(lambda column: column.map("{:.1f}".format))
    summary.insert(0, f"Over {len(tables)} designs", list(_NAMES.values()))
    write_table(summary, output / "split.txt")

    figure = Figure((8, 3.6), layout="constrained")
    panels, lead = figure.subplots(1, 2), 100 * (power["wald"] - power["minp"])
    for axes, losses, label in [
        (panels[0], lost, "Global power lost, points"),
        (panels[1], missed, "Correct rejections lost, %"),
    ]:
        for split, style in [("hypotheses", "oC0"), ("tests", "^C1")]:
            name = _NAMES[split].strip("`")
            axes.plot(lead, losses[split], style, markersize=3, label=name)
        axes.set(xlabel="Wald power less MinP power, points", ylabel=label)
    save(figure, output / "split.png")
