"""The ratio whose logarithm a statsmodels model's coefficients are."""

from typing import Any

from statsmodels.discrete import discrete_model
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod import families

_COUNTS = (
    discrete_model.Poisson,
    discrete_model.NegativeBinomial,
    discrete_model.NegativeBinomialP,
    discrete_model.GeneralizedPoisson,
)


def ratio_of(model: Any) -> str | None:
    if isinstance(model, PHReg):
        return "hazard ratio"
    if isinstance(model, _COUNTS):
        return "rate ratio"
    if isinstance(model, discrete_model.Logit):
        return "odds ratio"
    family = getattr(model, "family", None)
    # By name, since the probit and other links inherit from the logit.
    link = type(getattr(family, "link", None)).__name__.lower()
    if link != "log":
        return "odds ratio" if link == "logit" else None
    if isinstance(family, families.Binomial):
        return "risk ratio"
    counts = isinstance(family, families.Poisson | families.NegativeBinomial)
    return "rate ratio" if counts else "ratio of means"
