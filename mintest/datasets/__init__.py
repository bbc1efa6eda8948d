"""Data that ships with mintest."""

from importlib.resources import files

import pandas as pd

__all__ = ["load_rand_hie"]


def load_rand_hie() -> pd.DataFrame:
    """Load the first year of the RAND Health Insurance Experiment.

    Families were assigned to insurance plans that left them a different share of their
    medical bills to pay. The extract has the 4,149 people on the four plans without an
    individual deductible.

    Returns
    -------
    pandas.DataFrame
        One row a person, with no missing values. Each call returns a new frame.

        ======================= ======================================================
        Column                  Meaning
        ======================= ======================================================
        ``coinsurance``         The treatment: percent paid, 0 (free), 25, 50 or 95
        ``site``                Study site, 1 to 6
        ``spending``            Medical spending in the year, in dollars
        ``outpatient_spending`` The part spent on outpatient services
        ``drug_spending``       The part spent on outpatient drugs
        ``inpatient_spending``  The part spent on hospital stays
        ``any_spending``        1 if ``spending`` is positive
        ``doctor_visits``       Face-to-face visits to a physician
        ``other_visits``        Face-to-face visits to other providers
        ``admissions``          Hospital admissions
        ``age``                 Age in years
        ``female``              1 if female
        ``child``               1 if younger than 18
        ``family_size``         People in the family
        ``income``              Annual family income, in dollars
        ``education``           Years of schooling of the family's decision maker
        ``chronic_diseases``    Chronic disease score at baseline, 0 to 58.6
        ``physical_limitation`` 1 if physically limited at baseline; a few fractions
        ======================= ======================================================

    Notes
    -----
    Plans were assigned to whole families, but the source has no family identifier, so
    standard errors cannot be clustered by family. Relatives' outcomes tend to move
    together, which makes standard errors and p-values from this extract too small,
    under resampling too. Use it to learn the package, not to draw conclusions on health
    insurance.

    The mix of plans differs by site, so compare plans within sites: ``strata="site"``.

    The RAND Corporation collected the data, which are in the public domain. The extract
    is made from statsmodels' copy of the file used by A. C. Cameron and P. K. Trivedi,
    *Microeconometrics: Methods and Applications* (Cambridge, 2005).

    Examples
    --------
    >>> from mintest.datasets import load_rand_hie
    >>> data = load_rand_hie()
    >>> data.groupby("coinsurance")["doctor_visits"].mean().round(2).to_dict()
    {0: 3.42, 25: 2.85, 50: 2.72, 95: 2.16}
    """
    with (files(__name__) / "rand_hie.csv").open("rb") as file:
        return pd.read_csv(file)
