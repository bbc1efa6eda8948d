"""Does cost sharing change the use of medical care? The RAND experiment."""

import mintest

result = mintest.treatment_effects(
    "any_spending + doctor_visits + admissions ~ 1",
    mintest.datasets.load_rand_hie(),
    treatment="coinsurance",
    strata="site",
)
print(result.summary())

labels = {
    "any_spending": "Any spending",
    "doctor_visits": "Doctor visits",
    "admissions": "Hospital admissions",
    0: "free",
    **{share: f"{share}%" for share in (25, 50, 95)},
}
result.to_latex(
    "rand_hie.tex",
    caption="Effects of coinsurance in the RAND Health Insurance Experiment",
    labels=labels,
    layout="wide",
    stars=True,
    notes="The data do not identify families, so people are treated as independent.",
)
print("\nThe table is in rand_hie.tex.")
