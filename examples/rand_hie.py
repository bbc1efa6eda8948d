"""Does cost sharing change the use of medical care? The RAND experiment."""

import mintest

result = mintest.treatment_effects(
    "spending + doctor_visits + admissions ~ 1",
    mintest.datasets.load_rand_hie(),
    treatment="coinsurance",
    strata="site",
)
print(result.summary())

labels = {
    "spending": "Spending ($)",
    "doctor_visits": "Doctor visits",
    "admissions": "Admissions",
}
result.to_latex(
    "rand_hie.tex",
    caption="Effects of coinsurance in the RAND Health Insurance Experiment",
    labels=labels,
    notes="The data do not identify families, so people are treated as independent.",
)
print("\nThe table is in rand_hie.tex.")
