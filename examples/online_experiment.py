"""The report of an online experiment, in Markdown. The data are simulated.

Writes online_report.md.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import mintest

LABELS = {
    "converted": "Conversion",
    "revenue": "Revenue per user ($)",
    "ratio(revenue, orders)": "Revenue per order ($)",
    "latency": "Page load (ms)",
    "past_revenue": "revenue before the test",
}


def simulate(rng, n=60_000):
    new, appetite = rng.integers(0, 2, n), rng.gamma(2, 0.5, n)
    orders = rng.poisson(0.5 * appetite * (1 + 0.05 * new))
    return pd.DataFrame(
        {
            "variant": pd.Categorical.from_codes(new, ["Old", "New"]),
            "orders": orders,
            "converted": 1 * (orders > 0),
            "revenue": rng.gamma(8 * orders, 5),
            "past_revenue": rng.gamma(8 * rng.poisson(3 * appetite), 5),
            "latency": rng.gamma(16, 25, n) + new,
        }
    )


data = simulate(np.random.default_rng(3))
design = {"data": data, "treatment": "variant", "scale": "percent"}

lift = mintest.treatment_effects(
    "converted + revenue + ratio(revenue, orders) ~ past_revenue", **design
)
# The guardrail holds if pages are shown to slow down by less than 1%.
guardrail = mintest.treatment_effects(
    "latency ~ 1", value=1, alternative="less", **design
)

means = ["control_mean", "treated_mean"]
sections = [
    "# The new checkout\n\nThe data are simulated.\n",
    lift.to_markdown(
        caption="Lift",
        labels=LABELS,
        columns=[*means, "estimate_ci", "mde", "step_down"],
    ),
    guardrail.to_markdown(
        caption="Guardrail", labels=LABELS, columns=[*means, "estimate_ci", "step_down"]
    ),
]
Path("online_report.md").write_text("\n".join(sections), encoding="utf-8")
