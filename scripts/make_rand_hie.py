"""Make mintest/datasets/rand_hie.csv from statsmodels' copy of the RAND data.

Run it as ``python scripts/make_rand_hie.py``. It needs statsmodels 0.15, whose wheel
holds the full file and its codebook; ``randhie.load_pandas()`` has no spending.
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from statsmodels.datasets import randhie

SOURCE = Path(randhie.__file__).parent / "src" / "randhie.csv"
TARGET = Path(__file__).resolve().parents[1] / "mintest" / "datasets" / "rand_hie.csv"

NAMES = {
    "coins": "coinsurance",
    "site": "site",
    "meddol": "spending",
    "outpdol": "outpatient_spending",
    "drugdol": "drug_spending",
    "inpdol": "inpatient_spending",
    "binexp": "any_spending",
    "mdvis": "doctor_visits",
    "notmdvis": "other_visits",
    "totadm": "admissions",
    "xage": "age",
    "female": "female",
    "child": "child",
    "num": "family_size",
    "income": "income",
    "educdec": "education",
    "disea": "chronic_diseases",
    "physlm": "physical_limitation",
}
DOLLARS = ["meddol", "outpdol", "drugdol", "inpdol", "income"]


def extract(source: pd.DataFrame) -> pd.DataFrame:
    """The first year of the four plans without an individual deductible."""
    # Most people with an individual deductible are coded coins == 0, like free care.
    rows = source[(source["year"] == 1) & (source["idp"] == 0)]
    decimals = {name: 2 if name in DOLLARS else 3 for name in NAMES}
    return rows[list(NAMES)].round(decimals).rename(columns=NAMES)


def main() -> None:
    if not SOURCE.exists():
        raise SystemExit(f"{SOURCE} is missing. Install statsmodels 0.15.")
    table = extract(pd.read_csv(SOURCE))
    table.to_csv(TARGET, index=False, float_format="%.10g", lineterminator="\n")
    print(f"Wrote {len(table)} rows to {TARGET}")


if __name__ == "__main__":
    main()
