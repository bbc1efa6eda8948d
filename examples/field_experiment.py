"""The tables and the figure of a field experiment. The data are simulated.

Villages are assigned within districts to a control arm or to one of four programmes.
Writes field_*.tex, field_*.docx and field_event_study.pdf; needs the extras "office"
and "plot".
"""

import numpy as np
import pandas as pd

import mintest

ARMS = ["Control", "Cash", "Training", "Both", "Mentoring"]
# Each outcome's display name, mean, standard deviation and effect in those.
OUTCOMES = {
    "income": ("Monthly income ($)", 1350, 420, 0.25),
    "consumption": ("Monthly consumption ($)", 980, 260, 0.2),
    "assets": ("Value of assets ($)", 12400, 3100, 0.2),
    "savings": ("Savings ($)", 640, 150, 0.1),
    "hours": ("Hours worked a week", 38, 9, 0.15),
    "profit": ("Business profit ($)", 310, 85, 0.3),
    "food": ("Food security index", 0, 1, 0.1),
    "health": ("Health index", 0, 1, 0),
    "wellbeing": ("Well-being index", 0, 1, 0.15),
    "schooling": ("Children's school attendance", 0.8, 0.06, 0),
}
CONTROLS = ["age", "female", "schooled", "members", *(f"item{i}" for i in range(16))]
LABELS = {name: described[0] for name, described in OUTCOMES.items()} | {
    "age": "Age of head",
    "female": "Female head",
    "schooled": "Head finished school",
    "members": "Household size",
    "land": "Land (hectares)",
    "joined": "joining a programme",
    "offered": "the offer",
    ("offered", 0): "Control",
    ("offered", 1): "Offered",
    ("female", 0): "No",
    ("female", 1): "Yes",
    "quarter": "Quarters since the offer",
}


def simulate(rng, villages=200, households=8):
    n = villages * households
    village = np.arange(n) // households
    data = pd.DataFrame({"village": village, "district": village // 20})
    blocks = [rng.permutation(np.arange(20) % 5) for _ in range(villages // 20)]
    data["arm"] = pd.Categorical.from_codes(np.concatenate(blocks)[village], ARMS)
    data["offered"] = 1 * (data.arm != "Control")
    data["joined"] = data.offered * (rng.random(n) < 0.7)
    data["age"], data["members"] = rng.normal(44, 11, n), 1 + rng.poisson(4, n)
    data["female"], data["schooled"] = 1 * (rng.random((2, n)) < [[0.3], [0.55]])
    data["land"] = rng.gamma(4, 0.4, n)
    data[CONTROLS[4:]] = items = rng.normal(size=(n, 16))
    for name, (_, mean, sd, effect) in OUTCOMES.items():
        shared = 0.2 * rng.normal(size=villages)[village] + items.sum(axis=1) / 8
        gain = effect * data.joined * (1 + data.female)
        data[name] = mean + sd * (gain + shared + 0.8 * rng.normal(size=n))
    return data


def write(name, results, **options):
    notes = "The data are simulated."
    table = mintest.summary_table(results, labels=LABELS, notes=notes, **options)
    table.to_latex(f"field_{name}.tex")
    table.to_docx(f"field_{name}.docx")


rng = np.random.default_rng(1)
data = simulate(rng)
clustered = {"cluster": "village", "method": "asymptotic"}
blocked = {"strata": "district", **clustered}

baseline = "age + female + schooled + members + land ~ 1"
write(
    "balance",
    {None: mintest.treatment_effects(baseline, data, "arm", **blocked)},
    caption="Balance at baseline",
    layout="balance",
    columns=["joint_pvalue"],
    total=True,
)

plain = " + ".join(OUTCOMES) + " ~ 1"
adjusted = " + ".join([plain, *CONTROLS])
write(
    "effects",
    {
        "Unadjusted": mintest.treatment_effects(plain, data, "offered", **clustered),
        "Districts": mintest.treatment_effects(plain, data, "offered", **blocked),
        "Full": mintest.treatment_effects(adjusted, data, "offered", **blocked),
    },
    caption="Effects of the offer of a programme",
    arrange="across",
    columns=["control_mean", "estimate", "std_err", "step_down"],
    numbered=True,
    stars=True,
)

main = "income + consumption + profit ~ age"
write(
    "arms",
    {None: mintest.treatment_effects(main, data, "arm", **blocked)},
    caption="Effects by programme",
    layout="wide",
)
write(
    "takeup",
    {
        None: mintest.treatment_effects(
            main, data, "offered", takeup="joined", **blocked
        )
    },
    caption="Effects of joining a programme",
    columns=["estimate", "std_err", "first_stage", "step_down"],
)

two = "income + profit ~ 1"
later = data.copy()
later.loc[rng.random(len(data)) > 0.88 + 0.04 * data.offered, list(OUTCOMES)] = np.nan
bounds = mintest.treatment_effects(
    two, later, "offered", attrition="bounds", **clustered
)
write(
    "bounds",
    {None: bounds},
    caption="Bounds on the effects under attrition",
    columns=["estimate", "std_err", "trimmed", "step_down"],
)

moderated = mintest.treatment_effects(
    two, data, "offered", moderators=["female", "age"], subgroups="both", **blocked
)
write("moderators", {None: moderated}, caption="Who gains most", columns="brief")

quarters = pd.DataFrame({"quarter": range(-4, 7)})
panel = data[["village", "offered"]].merge(quarters, how="cross")
gain = 25 * panel.quarter.clip(0, 4) * panel.offered
panel["income"] = 1350 + gain + rng.normal(0, 300, len(panel))
study = mintest.treatment_effects(
    "income ~ 1", panel, "offered", by="quarter", **clustered
)
study.plot(along="by", labels=LABELS).figure.savefig("field_event_study.pdf")
