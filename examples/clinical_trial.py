"""The tables and the figure of a clinical trial. The data are simulated.

Writes trial_*.tex, trial_*.docx and trial_subgroups.pdf; needs the extras "office" and
"plot".
"""

import numpy as np
import pandas as pd

import mintest

# Each event's display name, and its risk under placebo and under the drug.
EFFICACY = {
    "composite": ("Death or readmission", 0.24, 0.15),
    "dialysis": ("New dialysis", 0.09, 0.07),
    "ventilated": ("Mechanical ventilation", 0.16, 0.11),
}
SAFETY = {
    "nausea": ("Nausea", 0.06, 0.12),
    "headache": ("Headache", 0.1, 0.1),
    "rash": ("Rash", 0.02, 0.03),
    "bleeding": ("Major bleeding", 0, 0.006),
}
LABELS = {name: described[0] for name, described in (EFFICACY | SAFETY).items()} | {
    "age": "Age, years",
    "sex": "Sex",
    "diabetes": "Diabetes",
    ("diabetes", 0): "No",
    ("diabetes", 1): "Yes",
    "pressure": "Systolic pressure, mmHg",
    "creatinine": "Creatinine, \N{MICRO SIGN}mol/L",
    "region": "Region",
}


def simulate(rng, n=1600):
    drug = rng.permutation(np.arange(n) % 2)
    data = pd.DataFrame(
        {
            "arm": pd.Categorical.from_codes(drug, ["Placebo", "Drug"]),
            "age": rng.normal(66, 11, n),
            "sex": rng.choice(["Female", "Male"], n),
            "diabetes": 1 * (rng.random(n) < 0.3),
            "pressure": rng.normal(128, 17, n),
            "creatinine": rng.lognormal(4.5, 0.35, n),
            "region": rng.choice(["Americas", "Asia", "Europe"], n),
        }
    )
    for name, (_, *risks) in (EFFICACY | SAFETY).items():
        data[name] = 1 * (rng.random(n) < np.take(risks, drug))
    return data


def write(name, result, **options):
    notes = "The data are simulated."
    result.to_latex(f"trial_{name}.tex", labels=LABELS, notes=notes, **options)
    result.to_docx(f"trial_{name}.docx", labels=LABELS, notes=notes, **options)


data = simulate(np.random.default_rng(2))
design = {"data": data, "treatment": "arm"}

baseline = "age + C(sex) + C(region) + diabetes + pressure + creatinine ~ 1"
write(
    "baseline",
    mintest.treatment_effects(baseline, **design),
    caption="Characteristics of the patients at baseline",
    layout="balance",
    columns=[],
    total=True,
    median=["creatinine"],
)

events = ["treated_events", "control_events"]
write(
    "efficacy",
    mintest.treatment_effects(" + ".join(EFFICACY) + " ~ 1", scale="ratio", **design),
    caption="Efficacy outcomes at 90 days",
    columns=[*events, "estimate_ci", "step_down"],
)

# Harms are screened one at a time: an adjustment would hide them.
write(
    "safety",
    mintest.treatment_effects(" + ".join(SAFETY) + " ~ 1", scale="ratio", **design),
    caption="Adverse events",
    columns=[*events, "estimate_ci_pointwise", "pvalue"],
)

subgroups = mintest.treatment_effects(
    "composite ~ 1", scale="ratio", moderators=["sex", "diabetes", "region"], **design
)
subgroups.plot(labels=LABELS).figure.savefig("trial_subgroups.pdf")
