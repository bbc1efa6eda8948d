"""The combined MinP test for statsmodels.

Importing mintest gives statsmodels results the method ``combined_test``. The names in
``__all__`` are the public interface.
"""

from mintest import datasets
from mintest._core.messages import MintestWarning
from mintest._inputs.fits.adapters.dispatch import attach as _attach
from mintest._report.phrases import Latex
from mintest.api import (
    combined_test,
    from_estimates,
    mean_test,
    summary_index,
    summary_table,
    treatment_effects,
)
from mintest.planning import power, sample_size
from mintest.results import CombinedMinPTest

__version__ = "0.2.0"

__all__ = [
    "CombinedMinPTest",
    "Latex",
    "MintestWarning",
    "combined_test",
    "datasets",
    "from_estimates",
    "mean_test",
    "power",
    "sample_size",
    "summary_index",
    "summary_table",
    "treatment_effects",
]

_attach("combined_test", combined_test)
